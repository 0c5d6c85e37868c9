"""Tensor functions for hand-written PyMC models."""

from pmc_markov.cohort.graph.ops import occupancy
from pmc_markov.cycle.graph.ops import matrix_power
from pmc_markov.graph.matrix_ops import expm
from pmc_markov.hidden.graph.ops import (
    hidden_log_likelihood,
    hidden_sample,
    hidden_state_probabilities,
    hidden_viterbi,
)

__all__ = [
    "expm",
    "hidden_log_likelihood",
    "hidden_sample",
    "hidden_state_probabilities",
    "hidden_viterbi",
    "matrix_power",
    "occupancy",
]
