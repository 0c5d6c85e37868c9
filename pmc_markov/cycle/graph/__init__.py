"""Counts of moves as Ops and as a PyMC variable."""
