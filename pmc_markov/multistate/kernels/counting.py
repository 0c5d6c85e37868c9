"""The Aalen-Johansen estimator of state occupancy, with Greenwood's covariance or a robust one."""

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
    """Return the estimated share in each state, and its variance, both shaped (marks, n).

    Each of `marks` is a number of moves after which to report. `first` (n,) is the shares among
    `count` subjects at the start. The moves are sorted by their time, `moment`, and those with
    equal times are made together. Each has its source and target in `ends` (moves, 2), its
    `weight`, and the number `at_risk` in its source.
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
                        added = shares[k] ** 2 / risk[k] * ((i == j) - step[k, j])
                        covariance[i, j] += step[k, i] * (half[k, j] + added)
            for i in range(n):
                shares[i] = later[i]
        for i in range(n):
            estimates[mark, i], variances[mark, i] = shares[i], covariance[i, i]
    return estimates, variances


@kernel
def consequences(moment: Array, ends: Array, chance: Array, n: int) -> tuple[Array, Array]:
    """Return how each move, and each first state, bears on the shares after the last move.

    The moves are as in `product_limit`, and `chance` is each one's weight over the number at risk.
    The first result (moves, n) is the final shares of those who make a move, less those of others
    who stay in its source. The second (n, n) is the final shares from each first state.
    """
    changes, onward = np.empty((len(moment), n)), np.zeros((n, n))
    for i in range(n):
        onward[i, i] = 1.0
    after = len(moment)
    while after:
        first = after - 1
        while first and moment[first - 1] == moment[first]:
            first -= 1
        for move in range(first, after):
            for j in range(n):
                changes[move, j] = onward[ends[move, 1], j] - onward[ends[move, 0], j]
        for move in range(first, after):
            for j in range(n):
                onward[ends[move, 0], j] += chance[move] * changes[move, j]
        after = first
    return changes, onward
