"""Projecting a cohort forward for a decision analysis, under a fit or under given values."""
