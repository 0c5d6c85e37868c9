"""Kernels for a cohort's costs and effects in discrete time, and for many cells in continuous time.

A *cell* is a state or a part of one, and a *move* joins two cells. Draws are processed `WIDTH` at a
time, one in each *lane* of a SIMD vector, and each such set is a *group*.
"""

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.elementary import generic
from pmc_markov.compute.jit import kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array


@kernel
def total_rewards(
    pool: Array,
    chances: Array,
    rewards: Array,
    ends: Array,
    stay: Array,
    initial: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """Run a cohort through its cycles, and return its totals and its least probability.

    The total costs and effects are (2, groups, WIDTH). Each draw's least probability, of a move or
    of making none, is (groups, WIDTH); it is capped at 0, so only a negative one shows.

    Every number is a row of `pool` (rows, groups, WIDTH), with a value for each draw, so what does
    not change with time is stored once. `chances` (cycles, moves), `rewards` (cycles + 1, 2, cells
    + moves) and `initial` (cells,) hold positions in it. `ends` (moves, 2) are source and target
    cells, and `stay` (cells,) is where those who do not move from a cell are next. `weights` (4,
    cycles + 1) weighs the costs and effects of time in states, and then those of moves. A move's
    reward counts at the time that it is complete.
    """
    n, groups = len(initial), pool.shape[1]
    totals, least = np.zeros((2, groups, WIDTH)), np.zeros((groups, WIDTH))
    work = lanes.empty((groups, 3, n))
    numbers, sums, lowest = lanes.as_lanes(pool), lanes.as_lanes(totals), lanes.as_lanes(least)
    for group in range(groups):
        for c in range(n):
            work[group, 0, c] = numbers[initial[c], group]
    last = len(chances)
    # Time is the outer loop, so that each row of the pool is read from end to end.
    for t in range(last + 1):
        for g in range(groups):
            now, after, rest = work[g, t % 2], work[g, 1 - t % 2], work[g, 2]
            cost, effect, low = lanes.fill(0.0), lanes.fill(0.0), lowest[g]
            for c in range(n):
                cost += numbers[np.uint64(rewards[t, 0, c]), g] * now[c]
                effect += numbers[np.uint64(rewards[t, 1, c]), g] * now[c]
                after[c], rest[c] = 0.0, 1.0
            sums[0, g] += weights[0, t] * cost
            sums[1, g] += weights[1, t] * effect
            if t == last:
                continue
            cost, effect = lanes.fill(0.0), lanes.fill(0.0)
            for m in range(len(ends)):
                source, chance = np.uint64(ends[m, 0]), numbers[np.uint64(chances[t, m]), g]
                moved = now[source] * chance
                after[np.uint64(ends[m, 1])] += moved
                rest[source] -= chance
                low = lanes.minimum(low, chance)
                cost += numbers[np.uint64(rewards[t + 1, 0, n + m]), g] * moved
                effect += numbers[np.uint64(rewards[t + 1, 1, n + m]), g] * moved
            for c in range(n):
                after[np.uint64(stay[c])] += now[c] * rest[c]
                low = lanes.minimum(low, rest[c])
            sums[0, g] += weights[2, t + 1] * cost
            sums[1, g] += weights[3, t + 1] * effect
            lowest[g] = low
    return totals, least


@generic
def series_terms(moves: float) -> int:
    """Return how many terms of a Poisson series with this mean leave out only rounding error."""
    return int(moves + 8 * np.sqrt(moves)) + 14


@kernel
def cross_sparsely(
    ends: Array, rates: Array, lengths: Array, shares: Array, discount: float
) -> tuple[Array, Array]:
    """Take `shares` (batch, cohorts, cells) through one step of constant `rates` (batch, moves).

    Return the shares after it and the time spent in each cell, both discounted. This is Jensen's
    (1953) uniformisation: the cohort meets a Poisson number of chances to move, at the fastest rate
    of leaving any cell. So no matrix is formed, but the work grows with that rate.
    """
    n = shares.shape[2]
    after, spent = np.zeros(shares.shape), np.zeros(shares.shape)
    leaving, now, later = np.empty(n), np.empty(n), np.empty(n)
    for b in range(len(shares)):
        leaving[:] = discount
        for m in range(len(ends)):
            leaving[ends[m, 0]] += rates[b, m]
        fastest = np.abs(leaving).max() + 1e-100
        if not np.isfinite(leaving.sum()):
            after[b], spent[b] = np.nan, np.nan
            continue
        chances = np.empty(series_terms(fastest * lengths[b]))
        chances[0] = np.exp(-fastest * lengths[b])
        for k in range(1, len(chances)):
            chances[k] = chances[k - 1] * fastest * lengths[b] / k
        waits = np.zeros(len(chances))  # the mean time between one chance and the next
        for k in range(len(chances) - 1, 0, -1):
            waits[k - 1] = waits[k] + chances[k] / fastest
        for c in range(shares.shape[1]):
            for i in range(n):
                now[i] = shares[b, c, i]
            for k in range(len(chances)):
                for i in range(n):
                    after[b, c, i] += chances[k] * now[i]
                    spent[b, c, i] += waits[k] * now[i]
                    later[i] = now[i] * (1 - leaving[i] / fastest)
                for m in range(len(ends)):
                    later[np.uint64(ends[m, 1])] += now[np.uint64(ends[m, 0])] * (
                        rates[b, m] / fastest
                    )
                now, later = later, now
    return after, spent
