"""The likeliest path through a chain of hidden states."""

import numpy as np

from pmc_markov.compute.jit import kernel
from pmc_markov.core.types import Array


@kernel
def likeliest_path(log_steps: Array, first: Array) -> Array:
    """Return the likeliest state at each row, shaped (rows,), by Viterbi's recursion.

    The rows hold several chains end to end, and `first` (rows,) marks the row that starts each.
    `log_steps[row, i, j]` is the log score of being in state j at this row after state i at the row
    before. In a chain's first row it scores j alone, and the largest value over i is used.
    """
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
