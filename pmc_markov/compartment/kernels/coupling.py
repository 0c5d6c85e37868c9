"""Kernels that pass values between the strata of a compartment model, such as its age groups.

The array `state` holds each stratum's numbers, or *slots*, end to end. They are floats for an ODE,
and SIMD lanes with one value per particle for a filter. A `Transfer` says which slots of each
stratum are read, its *source*, and which are written, its *target*.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels import draws
from pmc_markov.compute import lane_streams, lanes
from pmc_markov.compute.jit import inlined, reusable
from pmc_markov.core.types import Array, Lanes


class Transfer(NamedTuple):
    """The first slot to read and to write, and how many `slots`, in strata of `width` slots."""

    width: int
    source: int
    target: int
    slots: int


@inlined
def _add(state: Array, route: Transfer, giver: int, taker: int, weight: float) -> None:
    """Add `weight` times the source of stratum `giver` to the target of stratum `taker`."""
    source = np.uint64(giver * route.width + route.source)
    target = np.uint64(taker * route.width + route.target)
    for k in range(np.uint64(route.slots)):
        state[target + k] += weight * state[source + k]


@inlined
def _clear(state: Array, route: Transfer, stratum: int) -> None:
    """Set one stratum's target to zero."""
    for k in range(route.slots):
        state[stratum * route.width + route.target + k] = 0.0


@reusable
def copy_first(strata: int, state: Array, route: Transfer) -> None:
    """Set every stratum's target to the first one's."""
    for a in range(1, strata):
        for k in range(route.target, route.target + route.slots):
            state[a * route.width + k] = state[k]


@reusable
def total(strata: int, state: Array, route: Transfer) -> None:
    """Set every stratum's target to the sum of their sources."""
    first = np.int64(0)
    _clear(state, route, first)
    for b in range(strata):
        _add(state, route, b, first, 1.0)
    copy_first(strata, state, route)


@reusable
def product(matrix: Array, state: Array, route: Transfer) -> None:
    """Set the targets to the matrix times the sources."""
    for a in range(len(matrix)):
        _clear(state, route, a)
        for b in range(len(matrix)):
            if matrix[a, b] != 0.0:
                _add(state, route, b, a, matrix[a, b])


@inlined
def _rate(matrix: Array, skips_diagonal: bool, a: int, b: int) -> float:
    """Return `matrix[a, b]`, or zero on a diagonal that is skipped."""
    return 0.0 if skips_diagonal and a == b else matrix[a, b]


@reusable
def spread(matrix: Array, skips_diagonal: bool, state: Array, route: Transfer) -> None:
    """Add each source to the targets, in proportion to its row of the matrix."""
    for a in range(len(matrix)):
        whole = 0.0
        for b in range(len(matrix)):
            whole += _rate(matrix, skips_diagonal, a, b)
        for b in range(len(matrix)):
            rate = _rate(matrix, skips_diagonal, a, b)
            if rate > 0.0:
                _add(state, route, a, b, rate / whole)


@reusable
def scatter(
    matrix: Array,
    skips_diagonal: bool,
    state: Lanes,
    route: Transfer,
    seed: int,
    serial: int,
    first: int,
) -> None:
    """Add each source's count to the targets, by a multinomial draw with its row of the matrix."""
    streams = lane_streams.new_streams()
    lane_streams.restart(streams, seed, serial, first)
    for a in range(len(matrix)):
        rest, last = 0.0, 0
        for b in range(len(matrix)):
            rate = _rate(matrix, skips_diagonal, a, b)
            if rate > 0.0:
                rest, last = rest + rate, b
        left = state[a * route.width + route.source]
        for b in range(last):
            rate = _rate(matrix, skips_diagonal, a, b)
            if rate > 0.0:
                rest = max(rest - rate, 0.0)
                moved = draws.share(streams, left, lanes.fill(rate), lanes.fill(rest))
                state[b * route.width + route.target] += moved
                left -= moved
        state[last * route.width + route.target] += left
