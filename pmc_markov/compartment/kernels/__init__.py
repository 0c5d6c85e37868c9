"""Numba kernels for compartment models: random draws, filters and the ODE solver."""
