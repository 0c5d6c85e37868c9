"""Tensor functions for hand-written PyMC models."""

from pmc_markov.cohort.graph.ops import occupancy
from pmc_markov.cycle.graph.ops import matrix_power
from pmc_markov.graph.matrix_ops import expm

__all__ = ["expm", "matrix_power", "occupancy"]
