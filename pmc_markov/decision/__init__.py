"""Cost-effectiveness analysis, for any model family that can project a cohort through states."""
