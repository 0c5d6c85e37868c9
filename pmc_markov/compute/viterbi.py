"""The likeliest path through a chain of hidden states."""

import numpy as np

from pmc_markov.compute.jit import kernel
from pmc_markov.core.types import Array


@kernel
def likeliest_path(log_steps: Array, first: Array) -> Array:
    """Viterbi's recursion. `log_steps[row, i, j]` scores i, then j; in a first row, j alone."""
    rows, n, _ = log_steps.shape
    best, back = np.empty((rows, n)), np.zeros((rows, n), np.int64)
    for row in range(rows):
        for j in range(n):
            best[row, j] = -np.inf
            for i in range(n):
                score = log_steps[row, i, j] + (0.0 if first[row] else best[row - 1, i])
                if score > best[row, j]:
                    best[row, j], back[row, j] = score, i
    path = np.empty(rows, np.int64)
    for row in range(rows - 1, -1, -1):
        last = row == rows - 1 or first[row + 1]
        path[row] = np.argmax(best[row]) if last else back[row + 1, path[row + 1]]
    return path
