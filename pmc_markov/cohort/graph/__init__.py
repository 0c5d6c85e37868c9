"""A cohort as Ops and as a PyMC model."""
