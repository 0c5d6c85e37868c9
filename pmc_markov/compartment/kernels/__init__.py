"""Draws, densities and resampling in Numba, for generated code to call."""
