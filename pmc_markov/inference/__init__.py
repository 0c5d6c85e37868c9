"""Optimisers, uncertainty, sampling and the `Fit` that every family returns."""
