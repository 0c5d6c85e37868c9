"""Projecting a cohort forward in time, for every family's predictions and decision analyses."""
