"""Solve the Markov renewal equation, for rates that depend on the time since entering a state.

Time is cut into steps, and a *cohort* is those who entered their state in the same step.
"""

import math

import numpy as np

from pmc_markov.compute.jit import inlined, kernel
from pmc_markov.core.types import Array

_MOST_HOPS, _NOBODY = 200, 1e-14  # moves by one person within a step


@inlined
def _fates(
    hazards: Array, lengths: Array, ends: Array, kept: Array, mean: Array, exits: Array, work: Array
) -> None:
    """Follow a cohort through the pieces of one step, each with its `hazards` (pieces, arrows).

    `lengths` are the pieces' shares of the whole. By state, `kept` gets the share who stay
    throughout and `mean` the mean share that is left. `exits` gets the share who take each arrow.
    """
    for i in range(len(kept)):
        kept[i], mean[i] = 1.0, 0.0
    for a in range(len(ends)):
        exits[a] = 0.0
    for piece in range(len(lengths)):
        for i in range(len(kept)):
            work[i] = 0.0
        for a in range(len(ends)):
            work[ends[a, 0]] += hazards[piece, a]
        for i in range(len(kept)):
            total = work[i]
            if total < 1e-2:  # most are so small that a short series is exact
                within = 1 - total * (1 / 2 - total * (1 / 6 - total * (1 / 24 - total / 120)))
                left = 1 - total * within
            else:
                left = math.exp(-total)
                within = (1 - left) / total
            work[i] = kept[i] * within
            mean[i] += work[i] * lengths[piece]
            kept[i] *= left
        for a in range(len(ends)):
            exits[a] += hazards[piece, a] * work[ends[a, 0]]


@kernel
def renew(
    hazards: Array, first_piece: Array, lengths: Array, ends: Array, initial: Array, steps: int
) -> tuple[Array, Array, Array]:
    """Return the occupancy at each step's end, its mean over the step, and the expected moves.

    The first two are (batch, steps, sources, n), and the moves are (batch, steps, sources, arrows).
    `initial` is (sources, n), with a starting distribution in each row. `ends` is (arrows, 2): each
    arrow's source and target state.

    For each step in turn there is a *pair* for those who have not moved, and then one for those who
    entered in the middle of each step up to this one. A pair's pieces begin at `first_piece`.
    `hazards` (batch, pieces, arrows) has their integrated rates, and `lengths` (people, pieces)
    their shares of the pair. The batch runs over the people fastest.
    """
    sources, n = initial.shape
    shares = np.zeros((len(hazards), steps, sources, n))
    means = np.zeros_like(shares)
    moves = np.zeros((len(hazards), steps, sources, len(ends)))
    cohorts, moving = np.empty((steps + 1, sources, n)), np.empty(n)
    kept, mean, hop = np.empty(n), np.empty(n), np.empty(n)
    exits = np.empty(len(ends))
    for b in range(len(hazards)):
        pair, person = 0, b % len(lengths)
        cohorts[:] = 0.0
        for s in range(sources):
            for i in range(n):
                cohorts[0, s, i] = initial[s, i]
        for step in range(steps):
            arriving = cohorts[step + 1]
            for cohort in range(step + 2):
                low, high, new = first_piece[pair], first_piece[pair + 1], cohort > step
                pieces = hazards[b, low:high], lengths[person, low:high]
                _fates(*pieces, ends, kept, mean, exits, hop)
                pair += 1
                for s in range(sources):
                    if not new:
                        for a in range(len(ends)):
                            moved = cohorts[cohort, s, ends[a, 0]] * exits[a]
                            moves[b, step, s, a] += moved
                            arriving[s, ends[a, 1]] += moved
                        for i in range(n):
                            means[b, step, s, i] += cohorts[cohort, s, i] * mean[i]
                            cohorts[cohort, s, i] *= kept[i]
                            shares[b, step, s, i] += cohorts[cohort, s, i]
                        continue
                    # The newest may move again, and are then among the newest once more.
                    for i in range(n):
                        moving[i], arriving[s, i] = arriving[s, i], 0.0
                    for _ in range(_MOST_HOPS):
                        hop[:], left = 0.0, 0.0
                        for a in range(len(ends)):
                            moved = moving[ends[a, 0]] * exits[a]
                            moves[b, step, s, a] += moved
                            hop[ends[a, 1]] += moved
                            left += moved
                        for i in range(n):
                            means[b, step, s, i] += moving[i] * mean[i] / 2
                            arriving[s, i] += moving[i] * kept[i]
                            moving[i] = hop[i]
                        if left < _NOBODY:
                            break
                    for i in range(n):
                        arriving[s, i] += moving[i]
                        shares[b, step, s, i] += arriving[s, i]
    return shares, means, moves
