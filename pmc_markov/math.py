"""Tensor functions for hand-written PyMC models."""

from pmc_markov.core.matrix_ops import expm

__all__ = ["expm"]
