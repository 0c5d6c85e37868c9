"""The Aalen-Johansen recursion, with Greenwood's covariance."""

import numpy as np

from pmc_markov.compute.jit import kernel
from pmc_markov.core.types import Array


@kernel
def product_limit(
    first: Array,
    count: float,
    moment: Array,
    ends: Array,
    weight: Array,
    at_risk: Array,
    marks: Array,
) -> tuple[Array, Array]:
    """The shares and their variances, once each of `marks` moves have been made.

    `first` is the shares among `count` subjects at the start. Moves are sorted, and simultaneous
    ones have one `moment`. Each has its `ends`, its `weight`, and those `at_risk` in its source.
    """
    n, shares = len(first), first.copy()
    estimates, variances = np.empty((len(marks), n)), np.empty((len(marks), n))
    covariance, step, half = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    risk, later, move = np.empty(n), np.empty(n), 0
    for i in range(n):
        for j in range(n):
            covariance[i, j] = first[i] * ((i == j) - first[j]) / count
    for mark in range(len(marks)):
        while move < marks[mark]:
            step[:], risk[:], now = 0.0, np.inf, moment[move]
            for i in range(n):
                step[i, i] = 1.0
            while move < len(moment) and moment[move] == now:
                source, chance = ends[move, 0], weight[move] / at_risk[move]
                step[source, ends[move, 1]] += chance
                step[source, source] -= chance
                risk[source], move = at_risk[move], move + 1
            half[:], later[:] = 0.0, 0.0
            for i in range(n):
                for j in range(n):
                    later[j] += shares[i] * step[i, j]
                    for k in range(n):
                        half[i, j] += covariance[i, k] * step[k, j]
            covariance[:] = 0.0
            for i in range(n):
                for j in range(n):
                    for k in range(n):  # the old error carried on, and this step's multinomial one
                        own = shares[k] ** 2 / risk[k] * ((i == j) - step[k, j])
                        covariance[i, j] += step[k, i] * (half[k, j] + own)
            for i in range(n):
                shares[i] = later[i]
        for i in range(n):
            estimates[mark, i], variances[mark, i] = shares[i], covariance[i, i]
    return estimates, variances
