"""Tensor functions for hand-written PyMC models."""

from pmc_markov.cohort.ops import occupancy
from pmc_markov.core.matrix_ops import expm
from pmc_markov.cycle.ops import matrix_power

__all__ = ["expm", "matrix_power", "occupancy"]
