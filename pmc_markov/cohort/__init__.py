"""Cohort models, calibrated to shares of a population over time."""
