"""Numba kernels for multi-state models: likelihoods, estimators and random paths, on arrays."""
