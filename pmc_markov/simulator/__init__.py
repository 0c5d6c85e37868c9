"""Calibrating a stochastic simulator that can only be run."""
