"""Sparse products that sum each element in a register, which saves a store for every entry."""

from typing import Any

import numpy as np

from pmc_markov.compute.jit import allocating, inner
from pmc_markov.core.types import Array


@allocating
def by_column(rows: Array, columns: Array, n: int) -> tuple[Array, Array]:
    """The *ways* into each column, as (entry, row) pairs; and where each column's ways begin."""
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
def gather(ways: Array, first: Array, column: int, matrix: Any, vector: Any, entry: Any) -> Any:
    """`entry`, plus one element of vector @ matrix, for floats or for lanes."""
    for w in range(np.uint64(first[column]), np.uint64(first[column + 1])):
        entry += vector[ways[w, 1]] * matrix[ways[w, 0]]
    return entry
