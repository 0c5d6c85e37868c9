"""Kernels that take a vector through a sequence of sparse matrices, forwards or backwards.

The matrices share one pattern of entries, called *edges*: `ends` (edges, 2) holds the row and the
column of each. `values` (matrices, edges) holds the distinct matrices. In run b of a batch, the
matrix A[t] of step t is row `step[b, t]` of `values`, so a matrix that holds for many steps is
built once. Products sum each element in a register, which saves a store for every entry.
"""

import numpy as np

from pmc_markov.compute import dense_rows
from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.core.types import Array, Lanes

FORWARDS, BACKWARDS = np.array([0]), np.array([1])


@allocating
def by_column(rows: Array, columns: Array, n: int) -> tuple[Array, Array]:
    """Group the entries of a sparse n by n matrix by column, and return `ways` and `first`.

    `ways` (edges, 2) holds the index and the row of each entry. The entries of column s are
    `ways[first[s] : first[s + 1]]`.
    """
    ways = np.empty((len(rows), 2), np.uint64)
    first = np.zeros(n + 2, np.int64)
    for column in columns:
        first[column + 2] += 1
    for s in range(n):
        first[s + 2] += first[s + 1]
    for m in range(len(rows)):
        ways[first[columns[m] + 1], 0], ways[first[columns[m] + 1], 1] = m, rows[m]
        first[columns[m] + 1] += 1
    return ways, first


@inner
def gather(
    ways: Array, first: Array, column: int, matrix: Array, vector: Array, entry: Lanes
) -> Lanes:
    """Return `entry` plus element `column` of vector @ matrix, for floats or for SIMD lanes.

    `matrix` (edges,) holds the sparse matrix's values. `ways` and `first` come from `by_column`.
    """
    for w in range(np.uint64(first[column]), np.uint64(first[column + 1])):
        entry += vector[ways[w, 1]] * matrix[ways[w, 0]]
    return entry


@inner
def add_steps(
    into: tuple[Array, Array], step: Array, values: Array, x: Array, out: Array, back: int
) -> None:
    """Add x[t] A[t] to out[t + 1] at each step of one run, for arrays shaped (T + 1, n).

    `into` comes from `by_column`. If `back` is 1, time runs backwards, and x[t + 1] A[t] is added
    to out[t]. The steps are taken in order, so `x` may be `out`.
    """
    for k in range(len(step)):
        t = len(step) - 1 - k if back else k
        matrix = values[np.uint64(step[t])]
        before = x[t + back]
        after = out[t + 1 - back]
        for s in range(len(after)):
            after[s] = gather(into[0], into[1], s, matrix, before, after[s])


@inner
def _is_small(step: Array, values: Array, x: Array) -> bool:
    """Check the shapes, and return whether the kernels of `dense_rows` would be quicker.

    They are when the vector is short, and each matrix serves several steps.
    """
    if len(x) != len(step) or x.shape[1] != step.shape[1] + 1:
        raise ValueError("The states and the steps differ in shape.")
    return x.shape[2] <= dense_rows.SIZE and 3 * len(values) <= step.size


@kernel
def recur(ends: Array, step: Array, values: Array, inflow: Array, back: Array) -> tuple[Array]:
    """Return x (batch, T + 1, n), with x[0] = inflow[0] and x[t + 1] = x[t] A[t] + inflow[t + 1].

    If `back[0]` is 1 it is the adjoint, the backward sweep: x[t] = A[t] x[t + 1] + inflow[t].
    """
    x = inflow.copy()
    rows = ends[:, back[0]]
    columns = ends[:, 1 - back[0]]
    if _is_small(step, values, x):
        dense_rows.recur(rows, columns, step, values, x, back[0])
        return (x,)
    into = by_column(rows, columns, x.shape[2])
    for b in range(len(x)):
        add_steps(into, step[b], values, x[b], x[b], back[0])
    return (x,)


@kernel
def advance(ends: Array, step: Array, values: Array, x: Array, back: Array) -> tuple[Array]:
    """Return out (batch, T + 1, n), with out[0] = 0 and out[t + 1] = x[t] A[t].

    If `back[0]` is 1 it is the adjoint: out[T] = 0 and out[t] = A[t] x[t + 1].
    """
    out = np.zeros_like(x)
    into = by_column(ends[:, back[0]], ends[:, 1 - back[0]], x.shape[2])
    for b in range(len(x)):
        add_steps(into, step[b], values, x[b], out[b], back[0])
    return (out,)


@kernel
def pair(ends: Array, step: Array, values: Array, x: Array, y: Array) -> tuple[Array]:
    """Return the gradient of sum(y * advance(x)) with respect to `values`, (matrices, edges).

    Only the shape of `values` is used.
    """
    out = np.zeros_like(values)
    if _is_small(step, values, x):
        dense_rows.pair(ends, step, x, y, out)
        return (out,)
    for b in range(len(x)):
        for t in range(step.shape[1]):
            row, before, after = out[step[b, t]], x[b, t], y[b, t + 1]
            for e in range(len(ends)):
                row[e] += before[np.uint64(ends[e, 0])] * after[np.uint64(ends[e, 1])]
    return (out,)
