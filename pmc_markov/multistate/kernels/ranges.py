"""Sums over ranges of quadrature nodes by running totals, and the transpose of that map.

They integrate a rate over each stay in a state. A *curve* is a run of nodes that belong to one
function of time, which many stays may share. A running total starts afresh at each curve, so that
one curve's size costs another no digits.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute.jit import kernel
from pmc_markov.core.types import Array


class Ranges(NamedTuple):
    """Ranges of nodes, each from `low` to just before `high`. None crosses the start of a curve."""

    low: Array
    high: Array
    fresh: Array  # (nodes,): 1 at the first of each curve


@kernel
def range_sums(ranges: Ranges, values: Array) -> tuple[Array]:
    """Return, in a tuple, the sums (ranges, columns) of `values` (nodes, columns) by range."""
    totals, sums = values.copy(), np.zeros((len(ranges.low), values.shape[1]))
    for node in range(1, len(values)):
        for k in range(0 if ranges.fresh[node] else values.shape[1]):
            totals[node, k] += totals[node - 1, k]
    for r in range(len(sums)):
        low, high = ranges.low[r], ranges.high[r]
        for k in range(values.shape[1] if high > low else 0):
            sums[r, k] = totals[high - 1, k] - (0.0 if ranges.fresh[low] else totals[low - 1, k])
    return (sums,)


@kernel
def range_spread(ranges: Ranges, values: Array) -> tuple[Array]:
    """Return, in a tuple, the sum at each node of the values of the ranges that hold it.

    `values` is (ranges, columns) and the result (nodes, columns). It is the transpose of
    `range_sums`.
    """
    sums = np.zeros((len(ranges.fresh), values.shape[1]))
    for r in range(len(values)):
        low, high = ranges.low[r], ranges.high[r]
        for k in range(values.shape[1] if high > low else 0):
            sums[high - 1, k] += values[r, k]
            if not ranges.fresh[low]:
                sums[low - 1, k] -= values[r, k]
    for node in range(len(sums) - 1, 0, -1):
        for k in range(0 if ranges.fresh[node] else sums.shape[1]):
            sums[node - 1, k] += sums[node, k]
    return (sums,)
