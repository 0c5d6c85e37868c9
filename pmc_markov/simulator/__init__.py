"""Calibration of a stochastic simulator that can be run, but has no likelihood or gradient."""
