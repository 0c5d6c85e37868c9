"""Solve the Markov renewal equation, for rates that depend on the time since entering a state.

Time is cut into steps, and a *cohort* is those who entered their state in the same step.
"""

import math

import numpy as np

from pmc_markov.compute.jit import kernel
from pmc_markov.core.types import Array

_MOST_HOPS, _NOBODY = 200, 1e-14  # moves by one person within a step


@kernel
def renew(hazards: Array, ends: Array, initial: Array, steps: int) -> tuple[Array, Array, Array]:
    """Return the occupancy at each step's end, its mean over the step, and the expected moves.

    The first two are (batch, steps, sources, n), and the moves are (batch, steps, sources, arrows).
    `initial` is (sources, n), with a starting distribution in each row. `ends` is (arrows, 2): each
    arrow's source and target state.

    `hazards` is (batch, pairs of step and cohort, arrows). For each step in turn it has the
    integrated rates of those who have not moved, and then of those who entered in the middle of
    each step up to this one.
    """
    sources, n = initial.shape
    shares = np.zeros((len(hazards), steps, sources, n))
    means = np.zeros_like(shares)
    moves = np.zeros((len(hazards), steps, sources, len(ends)))
    cohorts, moving = np.empty((steps + 1, sources, n)), np.empty(n)
    kept, mean, hop = np.empty(n), np.empty(n), np.empty(n)
    for b in range(len(hazards)):
        pair = 0
        cohorts[:] = 0.0
        for s in range(sources):
            for i in range(n):
                cohorts[0, s, i] = initial[s, i]
        for step in range(steps):
            arriving = cohorts[step + 1]
            for cohort in range(step + 2):
                hazard, new = hazards[b, pair], cohort > step
                pair, kept[:] = pair + 1, 0.0
                for a in range(len(ends)):
                    kept[ends[a, 0]] += hazard[a]
                for i in range(n):
                    total = kept[i]
                    if total < 1e-2:  # most are so small that a short series is exact
                        mean[i] = 1 - total * (
                            1 / 2 - total * (1 / 6 - total * (1 / 24 - total / 120))
                        )
                        kept[i] = 1 - total * mean[i]
                    else:
                        kept[i] = math.exp(-total)
                        mean[i] = (1 - kept[i]) / total
                for s in range(sources):
                    if not new:
                        for a in range(len(ends)):
                            moved = cohorts[cohort, s, ends[a, 0]] * hazard[a] * mean[ends[a, 0]]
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
                            moved = moving[ends[a, 0]] * hazard[a] * mean[ends[a, 0]]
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
