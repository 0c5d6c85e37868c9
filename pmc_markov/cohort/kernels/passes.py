"""Kernels that build a cohort's matrices from its formulas, and give its targets' means.

Matrices are sparse, as in `compute.sparse_kernels`: an *edge* is one entry. A *slot* is an arrow's
formula at one time in state. A *period* stands for all the steps that have the same matrix.
The inner functions serve floats, or SIMD lanes that each hold a different group.
"""

import numpy as np

from pmc_markov.compute import elementary as f, lanes
from pmc_markov.compute.jit import compact, inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.sparse_kernels import add_steps, by_column
from pmc_markov.core.types import Array, Lanes

LINKS = ("sigmoid", "softplus", "exp")


@inner
def _link(kind: int, predictor: Lanes) -> tuple[Lanes, Lanes]:
    """Apply the link `LINKS[kind]` to a linear predictor. Return the weight and its derivative."""
    odds = f.exp(f.minimum(f.maximum(predictor, -600.0), 300.0))  # never 0; its square is finite
    if kind == 0:
        return odds / (1.0 + odds), odds / ((1.0 + odds) * (1.0 + odds))
    if kind == 1:
        return f.where(predictor > 40.0, predictor, f.log1p(odds)), odds / (1.0 + odds)
    return odds, odds


@inner
def _clear(rows: Lanes) -> None:
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            rows[i, k] = 0.0


@inner
def _fill_period(
    chain: tuple[Array, Array, Array],
    columns: Lanes,
    x: Lanes,
    sums: Lanes,
    values: Lanes,
    slopes: Lanes,
) -> None:
    """Fill in one period of `edge_values`. `sums` (cells, width + 1) is scratch space."""
    (edges, fixed, slots), width, normalise = chain, slopes.shape[1], False
    _clear(sums)
    _clear(slopes)
    for e in range(len(edges)):
        source, slot, counts = edges[e, 0], edges[e, 2], float(edges[e, 3])
        values[e], normalise = fixed[e], normalise or counts > 0
        if slot >= 0:
            predictor = columns[slot, 0] * x[slots[slot, 1]]
            for k in range(1, columns.shape[1]):
                predictor += columns[slot, k] * x[slots[slot, 1 + k]]
            values[e], slope = _link(slots[slot, 0], predictor)
            for k in range(columns.shape[1] if width else 0):
                j, term = slots[slot, 1 + k], slope * columns[slot, k]
                slopes[e, j] += term
                sums[source, j] += counts * term
        sums[source, width] += counts * values[e]
    for e in range(len(edges) if normalise else 0):
        source, scale = edges[e, 0], 1.0 / sums[edges[e, 0], width]
        values[e] *= scale
        for k in range(width):
            slopes[e, k] = (slopes[e, k] - values[e] * sums[source, k]) * scale


@inner
def _run_slopes(
    ends: Array, step: Array, values: Lanes, slopes: Lanes, x: Lanes, dx: Lanes
) -> None:
    """Fill in the derivatives `dx` (steps + 1, cells, width) of a cohort's shares `x`."""
    width = dx.shape[2]
    _clear(dx[0])
    for t in range(len(step) if width else 0):
        now, rate = values[step[t]], slopes[step[t]]
        before, after = dx[t], dx[t + 1]
        _clear(after)
        for e in range(len(ends)):
            i, j = np.uint64(ends[e, 0]), np.uint64(ends[e, 1])
            value, mass = now[e], x[t, i]
            for k in range(width):
                after[j, k] += before[i, k] * value + mass * rate[e, k]


@inner
def _read(readout: Array, sums: Array, x: Lanes, dx: Lanes, means: Lanes, jacobian: Lanes) -> None:
    """Fill in the targets' means and their Jacobian, as `read_targets` describes."""
    _clear(jacobian)
    for r in range(len(readout)):
        t, since, top, when, bottom = readout[r]
        above, below = 0.0, 0.0 if bottom >= 0 else 1.0
        earlier = 1.0 if since >= 0 else 0.0
        for s in range(x.shape[1]):
            above += sums[top, s] * (x[t, s] - earlier * x[since, s])
            if bottom >= 0:
                below += sums[bottom, s] * x[when, s]
        means[r] = above / below
        for s in range(x.shape[1]):
            weight, share = sums[top, s], sums[bottom, s] if bottom >= 0 else 0.0
            for k in range(dx.shape[2] if weight or share else 0):
                change = weight * (dx[t, s, k] - earlier * dx[since, s, k])
                jacobian[r, k] += (change - share * means[r] * dx[when, s, k]) / below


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
    values = np.empty((len(xs), len(columns), len(edges)))
    slopes = np.empty((len(columns), len(edges), width))
    sums = np.empty((edges[:, 0].max() + 1, width + 1))
    for d in range(len(xs)):
        for u in range(len(columns)):
            _fill_period((edges, fixed, slots), columns[u], xs[d], sums, values[d, u], slopes[u])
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
    x, dx = np.zeros((len(step) + 1, n)), np.empty((len(step) + 1, n, width))
    means, jacobian = np.empty(len(readout)), np.empty((len(readout), width))
    x[0] = initial
    add_steps(by_column(ends[:, 0], ends[:, 1], n), step, values, x, x, np.int64(0))
    _run_slopes(ends, step, values, slopes, x, dx)
    _read(readout, sums, x, dx, means, jacobian)
    return means, jacobian


@compact
def read_in_lanes(
    edges: Array,
    fixed: Array,
    slots: Array,
    columns: Array,
    xs: Array,
    ends: Array,
    step: Array,
    initial: Array,
    readout: Array,
    sums: Array,
) -> tuple[Array, Array]:
    """Do `edge_values` and `read_targets` for many groups, which have the same steps and readout.

    `columns`, `xs`, `initial` and the results have a first axis of blocks, and a last of `WIDTH`.
    """
    blocks, periods, n, width = len(xs), columns.shape[1], initial.shape[1], xs.shape[1]
    means = np.empty((blocks, len(readout), WIDTH))
    jacobian = np.empty((blocks, len(readout), width, WIDTH))
    values, slopes = lanes.empty((periods, len(edges))), lanes.empty((periods, len(edges), width))
    x, dx = lanes.empty((len(step) + 1, n)), lanes.empty((len(step) + 1, n, width))
    totals, into = lanes.empty((n, width + 1)), by_column(ends[:, 0], ends[:, 1], n)
    for b in range(blocks):
        for u in range(periods):
            given = lanes.as_lanes(columns)[b, u], lanes.as_lanes(xs)[b]
            _fill_period((edges, fixed, slots), given[0], given[1], totals, values[u], slopes[u])
        _clear(x)
        for s in range(n):
            x[0, s] = lanes.as_lanes(initial)[b, s]
        add_steps(into, step, values, x, x, np.int64(0))
        _run_slopes(ends, step, values, slopes, x, dx)
        _read(readout, sums, x, dx, lanes.as_lanes(means)[b], lanes.as_lanes(jacobian)[b])
    return means, jacobian
