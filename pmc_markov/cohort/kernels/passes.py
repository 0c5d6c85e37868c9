"""Kernels that build a cohort's matrices from its formulas, and give its targets' means.

Matrices are sparse, as in `compute.sparse_kernels`: an *edge* is one entry. A *slot* is an arrow's
formula at one time in state. A *period* stands for all the steps that have the same matrix.
"""

import math

import numpy as np

from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.sparse_kernels import add_steps, by_column
from pmc_markov.core.types import Array

LINKS = ("sigmoid", "softplus", "exp")


@inner
def _link(kind: int, predictor: float) -> tuple[float, float]:
    """Apply the link `LINKS[kind]` to a linear predictor. Return the weight and its derivative."""
    odds = math.exp(min(max(predictor, -600.0), 300.0))  # never 0, and its square is finite
    if kind == 0:
        return odds / (1 + odds), odds / (1 + odds) ** 2
    if kind == 1:
        return (predictor if predictor > 40 else math.log1p(odds)), odds / (1 + odds)
    return odds, odds


@kernel
def edge_values(
    edges: Array, fixed: Array, slots: Array, columns: Array, xs: Array, width: int
) -> tuple[Array, Array]:
    """Return the edges' values (rows of xs, periods, edges) and slopes (periods, edges, width).

    A row of `edges` is (source, target, slot or -1, whether it counts in its row's sum). If any
    edge counts, each row of the matrix is divided by its sum. An edge without a slot has its weight
    in `fixed`. A row of `slots` is a link, and then the coefficient of each term in `columns`,
    which is shaped (periods, slots, terms).

    `width` is 0 for no derivatives. Otherwise it is the number of coefficients, and `xs` must have
    one row.
    """
    periods, n = len(columns), edges[:, 0].max() + 1
    values = np.empty((len(xs), periods, len(edges)))
    slopes = np.zeros((periods, len(edges), width))
    total = np.empty(n)
    change = np.empty((n, width))
    normalise = edges[:, 3].any()
    for d in range(len(xs)):
        for u in range(periods):
            total[:], change[:] = 0.0, 0.0
            for e in range(len(edges)):
                source, slot, weight = edges[e, 0], edges[e, 2], fixed[e]
                if slot >= 0:
                    predictor = 0.0
                    for k in range(columns.shape[2]):
                        predictor += columns[u, slot, k] * xs[d, slots[slot, 1 + k]]
                    weight, slope = _link(slots[slot, 0], predictor)
                    for k in range(columns.shape[2] if width else 0):
                        j, term = slots[slot, 1 + k], slope * columns[u, slot, k]
                        slopes[u, e, j] += term
                        change[source, j] += edges[e, 3] * term
                values[d, u, e] = weight
                total[source] += edges[e, 3] * weight
            for e in range(len(edges) if normalise else 0):
                source, scale = edges[e, 0], 1 / total[edges[e, 0]]
                values[d, u, e] *= scale
                for k in range(width):
                    slopes[u, e, k] -= values[d, u, e] * change[source, k]
                    slopes[u, e, k] *= scale
    return values, slopes


@kernel
def read_targets(
    ends: Array,
    step: Array,
    values: Array,
    slopes: Array,
    initial: Array,
    readout: Array,
    sums: Array,
) -> tuple[Array, Array]:
    """Run the cohort, and return the targets' means (targets,) and Jacobian (targets, width).

    With x[t + 1] = x[t] A[t], the derivatives follow dx[t + 1] = dx[t] A[t] + x[t] dA[t]. `values`
    (periods, edges) holds A at the rows and columns in `ends`, `slopes` (periods, edges, width)
    holds dA, and `step` holds the period of each step.

    A row of `readout` is (time, earlier time or -1, numerator, time of the denominator, denominator
    or -1). The numerator and the denominator are rows of `sums`, which weigh the entries of x. The
    numerator's value at the earlier time is subtracted from it.
    """
    n, width = len(initial), slopes.shape[2]
    x = np.zeros((len(step) + 1, n))
    dx = np.zeros((len(step) + 1, n, width))
    x[0] = initial
    add_steps(by_column(ends[:, 0], ends[:, 1], n), step, values, x, x, np.int64(0))
    for t in range(len(step) if width else 0):
        now, rate = values[step[t]], slopes[step[t]]
        before, after = dx[t], dx[t + 1]
        for e in range(len(ends)):
            i, j = np.uint64(ends[e, 0]), np.uint64(ends[e, 1])
            value, mass = now[e], x[t, i]
            for k in range(width):
                after[j, k] += before[i, k] * value + mass * rate[e, k]
    means = np.empty(len(readout))
    jacobian = np.zeros((len(readout), width))
    for r in range(len(readout)):
        t, since, top, when, bottom = readout[r]
        above = 0.0
        below = 0.0 if bottom >= 0 else 1.0
        earlier = 1.0 if since >= 0 else 0.0
        for s in range(n):
            above += sums[top, s] * (x[t, s] - earlier * x[since, s])
            below += sums[bottom, s] * x[when, s] if bottom >= 0 else 0.0
        means[r] = above / below
        for s in range(n):
            weight = sums[top, s]
            share = means[r] * sums[bottom, s] if bottom >= 0 else 0.0
            for k in range(width if weight or share else 0):
                change = weight * (dx[t, s, k] - earlier * dx[since, s, k]) - share * dx[when, s, k]
                jacobian[r, k] += change / below
    return means, jacobian
