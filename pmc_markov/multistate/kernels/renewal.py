"""Solve the Markov renewal equation, for rates that depend on the time since entering a state.

Time is cut into steps, and a *cohort* is those who entered their state in the same step. A *pair*
is one cohort in one step, and is made of *pieces*. Each SIMD lane holds one person at one draw.

An arrow from a state to itself is a *tally*: its expected number is counted, but nobody moves.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import compact, inlined, inner
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.references import keep, refer
from pmc_markov.core.types import Array, Lanes
from pmc_markov.multistate.kernels.piece import clear

_MOST_HOPS, _NOBODY = 200, 1e-14  # moves by one person within a step
_SMALL = 1e-2  # most hazards are below this, where a short series is exact


class Hazards(NamedTuple):
    """The rates' integrals over each piece, which several people may share up to a factor.

    For each step in turn there is a pair for those who have not moved, and then one for those who
    entered in the middle of each step up to this one. The last three arrays have a last axis of
    `WIDTH`, and the first axis of blocks.
    """

    integrals: Array  # (rows, pieces, arrows)
    lengths: Array  # (people, pieces): each piece's share of its pair
    first_piece: Array  # of each pair
    ends: Array  # (arrows, 2): each one's source and target state
    row: Array  # of `integrals`, for each lane
    person: Array  # the row of `lengths`
    factors: Array  # (blocks, arrows, WIDTH)


class _Fates(NamedTuple):
    """What becomes of a cohort in one step."""

    kept: Lanes  # by state: the share who stay throughout
    mean: Lanes  # by state: the mean share that is left
    exits: Lanes  # the share who take each arrow
    hazards: Lanes  # scratch space, by arrow
    scratch: Lanes  # and by state


@inlined
def _read(table: Array, rows: Lanes, is_shared: bool, width: int, place: int) -> Lanes:
    """Return entry `place` of each lane's row, in a table whose rows have `width` entries."""
    if is_shared:
        return lanes.fill(table.flat[np.int64(lanes.unpack(rows)[0]) * width + place])
    return lanes.take(table, rows * float(width), place)


@inner
def _follow(given: Hazards, block: int, is_shared: bool, pair: int, fates: _Fates) -> None:
    """Fill in the `fates` of one pair. `is_shared` says that all the lanes read the same rows."""
    kept, mean, exits, hazards, leaving = (
        fates.kept,
        fates.mean,
        fates.exits,
        fates.hazards,
        fates.scratch,
    )
    ends, factors, pieces = given.ends, lanes.as_lanes(given.factors)[block], given.lengths.shape[1]
    row, person = lanes.as_lanes(given.row)[block], lanes.as_lanes(given.person)[block]
    for i in range(len(kept)):
        kept[i], mean[i] = 1.0, 0.0
    for a in range(len(ends)):
        exits[a] = 0.0
    for piece in range(given.first_piece[pair], given.first_piece[pair + 1]):
        length = _read(given.lengths, person, is_shared, pieces, piece)
        for i in range(len(kept)):
            leaving[i] = 0.0
        for a in range(len(ends)):
            place = piece * len(ends) + a
            hazards[a] = factors[a] * _read(
                given.integrals, row, is_shared, pieces * len(ends), place
            )
            if ends[a, 0] != ends[a, 1]:
                leaving[ends[a, 0]] += hazards[a]
        for i in range(len(kept)):
            total = leaving[i]
            within = 1.0 - total * (1 / 2 - total * (1 / 6 - total * (1 / 24 - total * (1 / 120))))
            left = 1.0 - total * within
            if lanes.anywhere(total >= _SMALL):
                left = lanes.where(total >= _SMALL, lanes.exp(-total), left)
                within = lanes.where(total >= _SMALL, (1.0 - left) / total, within)
            leaving[i] = kept[i] * within  # from here on, the mean share at risk
            mean[i] += leaving[i] * length
            kept[i] *= left
        for a in range(len(ends)):
            exits[a] += hazards[a] * leaving[ends[a, 0]]


@inlined
def _pass_step(ends: Array, fates: _Fates, cohort: Lanes, arriving: Lanes, totals: Lanes) -> None:
    """Take a cohort through a step, and add it to the `totals`. Those who move are `arriving`."""
    n = len(cohort)
    for a in range(len(ends)):
        moved = cohort[ends[a, 0]] * fates.exits[a]
        totals[2 * n + a] += moved
        if ends[a, 0] != ends[a, 1]:
            arriving[ends[a, 1]] += moved
    for i in range(n):
        totals[n + i] += cohort[i] * fates.mean[i]
        cohort[i] *= fates.kept[i]
        totals[i] += cohort[i]


@inner
def _arrive(ends: Array, fates: _Fates, arriving: Lanes, moving: Lanes, totals: Lanes) -> None:
    """Take the newest cohort to the step's end. Those who move again are among the newest again."""
    n, hop = len(arriving), fates.scratch
    for i in range(n):
        moving[i], arriving[i] = arriving[i], 0.0
    for _ in range(_MOST_HOPS):
        left = lanes.fill(0.0)
        for i in range(n):
            hop[i] = 0.0
        for a in range(len(ends)):
            moved = moving[ends[a, 0]] * fates.exits[a]
            totals[2 * n + a] += moved
            if ends[a, 0] != ends[a, 1]:
                hop[ends[a, 1]] += moved
                left += moved
        for i in range(n):
            totals[n + i] += moving[i] * fates.mean[i] * 0.5
            arriving[i] += moving[i] * fates.kept[i]
            moving[i] = hop[i]
        if not lanes.anywhere(left >= _NOBODY):
            break
    for i in range(n):
        arriving[i] += moving[i]
        totals[i] += arriving[i]


@compact
def renew(record: Hazards, initial: Array, steps: int) -> Array:
    """Return the shares at each step's end, their means over the step, and the expected moves.

    They lie end to end, in an array (steps, sources, 2 n + arrows, blocks, WIDTH). `initial` is
    (sources, n), with a starting distribution in each row.
    """
    (sources, n), ends, blocks = initial.shape, record.ends, len(record.row)
    result, width = np.empty((steps, sources, 2 * n + len(ends), blocks, WIDTH)), 2 * n + len(ends)
    cohorts, totals = lanes.empty((steps + 1, sources, n)), lanes.empty((sources, width))
    by_state, by_arrow = lanes.empty((4, n)), lanes.empty((2, len(ends)))
    memory = _Fates(by_state[0], by_state[1], by_arrow[0], by_arrow[1], by_state[2])
    given, fates, moving = refer(record), refer(memory), by_state[3]
    for block in range(blocks):
        pair, row = np.int64(0), lanes.as_lanes(record.row)[block]
        is_shared = not lanes.anywhere(row != record.row[block, 0])
        for s in range(sources):
            for i in range(n):
                cohorts[0, s, i] = initial[s, i]
        for step in range(steps):
            arriving = cohorts[step + 1]
            for s in range(sources):
                clear(arriving[s])
                clear(totals[s])
            for cohort in range(step + 2):
                _follow(given, block, is_shared, pair, fates)
                pair += 1
                for s in range(sources):
                    if cohort <= step:
                        _pass_step(ends, fates, cohorts[cohort, s], arriving[s], totals[s])
                    else:
                        _arrive(ends, fates, arriving[s], moving, totals[s])
            for s in range(sources):
                for k in range(width):
                    lanes.as_lanes(result)[step, s, k, block] = totals[s, k]
    keep(memory)
    return result
