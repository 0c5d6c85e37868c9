"""Approximate the likelihood of the later rows given the present states, for a twisted filter.

The model is linearised about a path of its n states. A *node* of the path is the states before a
step, or at a row of data. A backward information pass gives, at each node, log psi(d) = pull.d -
d'(stiffness)d / 2: the log-likelihood of all later rows, if the states lie d from the path. An
array `psi` is (n, 1 + n), with the vector `pull` in its first column and the precision matrix
`stiffness` in the rest.

A forward pass then moves the path to the smoothed mean, and the model is linearised about that
again. The twisted particle filter that uses psi is that of Guarniero, Johansen and Lee (2017). A
*stage* is a generated function for the linearised step or observation; see `kalman.Stages`.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.kalman import FARTHEST, LEAST_COUNT, MEASURE, STEP, Stages
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compute import lanes
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array

LOOSENING = 1.5  # of every variance: a psi that is too broad costs far less than one too narrow


class Backward(NamedTuple):
    """The results of a backward pass. Step m, which leads to row r, starts from node m + r.

    The row's node follows that of its last step. J and L are a step's Jacobians with respect to the
    states and to the noises.
    """

    slopes: Array  # (steps, n, 1 + n + noises): the mean less the next node, then J, then L
    ahead: Array  # (steps, n, 1 + n): psi after a step, with the step's noise integrated out
    psi: Array  # (rows, n, 1 + n): psi at each row, for the rows after it
    first: Array  # (n, 1 + n): psi at the start


@inner
def _evaluate(
    address: int, moment: Array, theta: Array, at: Array, room: Array, out: Array
) -> None:
    """Run the stage at `address` on the states `at`, copied to every SIMD lane of `room`."""
    for i in range(len(at)):
        lanes.as_lanes(room)[i] = at[i]
    call(address, (moment, theta, room, out))


@inner
def _observe(psi: Array, y: float, report: Array) -> None:
    """Multiply psi, in place, by the density of the observation y.

    `report` is the observation's mean, then its derivatives by the states and by the noises.
    """
    n, variance, miss = len(psi), 1e-300, y - report[0, 0]
    for k in range(1 + n, len(report)):
        variance += LOOSENING * report[k, 0] ** 2
    variance *= max(1.0, miss * miss / variance / FARTHEST**2)  # a wild row pulls ever less
    for i in range(n):
        share = report[1 + i, 0] / variance
        psi[i, 0] += share * miss
        for j in range(n):
            psi[i, 1 + j] += share * report[1 + j, 0]


@inner
def _blur(psi: Array, noise: Array, room: Array) -> None:
    """Integrate psi, in place, over one normal noise that moves the states by `noise` per sd."""
    n, precision = len(psi), 1 / LOOSENING
    for j in range(1 + n):
        room[j] = 0.0
    for i in range(n):
        if noise[i] != 0.0:
            for j in range(1 + n):
                room[j] += noise[i] * psi[i, j]
    for i in range(n):
        precision += noise[i] * room[1 + i]
    for i in range(n):
        share = room[1 + i] / precision
        for j in range(1 + n):
            psi[i, j] -= share * room[j]


@inner
def _pull_back(after: Array, slopes: Array, half: Array, psi: Array) -> None:
    """Set `psi` to its value before a step, from its value `after` it. `half` is scratch space."""
    n = len(psi)
    for i in range(n):
        for j in range(1 + n):
            entry = 0.0
            for k in range(n):
                entry += after[i, 1 + k] * slopes[k, j]
            half[i, j] = entry
        half[i, 0] = after[i, 0] - half[i, 0]
    for i in range(n):
        for j in range(1 + n):
            entry = 0.0
            for k in range(n):
                entry += slopes[k, 1 + i] * half[k, j]
            psi[i, j] = entry
        for j in range(i):  # rounding must not break the symmetry
            psi[i, 1 + j] = psi[j, 1 + i]


@inner
def _across_reset(psi: Array, reset: Array, here: Array, after: Array) -> None:
    """Carry psi back from the node `after` a row to the row's node, `here`, in place.

    Between the two, the states that are `reset` are zeroed and the others do not change.
    """
    n = len(psi)
    for j in range(n):
        miss = (0.0 if reset[j] else here[j]) - after[j]
        for i in range(n):
            psi[i, 0] -= psi[i, 1 + j] * miss
    for i in range(n):
        if reset[i]:
            psi[i, 0] = 0.0
            for j in range(n):
                psi[i, 1 + j], psi[j, 1 + i] = 0.0, 0.0


@inner
def _take_slopes(results: Array, target: Array, slopes: Array) -> None:
    """Copy the first lane of a step's results to `slopes`, and take `target` from the means."""
    for i in range(slopes.shape[0]):
        for j in range(slopes.shape[1]):
            slopes[i, j] = results[i, j, 0]
        slopes[i, 0] -= target[i]


@inner
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@kernel
def backward(stages: Stages, timeline: Timeline, theta: Array, path: Array) -> Backward:
    """Linearise the model about `path`, and return psi at every step and row.

    `path` is (nodes, n), and `theta` is (parameters, WIDTH).
    """
    n, (rows, columns), steps = len(stages.reset), timeline.observed.shape, len(timeline.steps)
    width = 1 + n + stages.noises[STEP]
    found = Backward(
        np.zeros((steps, n, width)),
        np.zeros((steps, n, 1 + n)),
        np.zeros((rows, n, 1 + n)),
        np.zeros((n, 1 + n)),
    )
    psi, half, room = found.first, np.zeros((n, 1 + n)), np.zeros(1 + n)
    state, step = np.zeros((n, WIDTH)), np.zeros((n, width, WIDTH))
    reports = np.zeros((columns, 1 + n + stages.noises[MEASURE], WIDTH))
    for row in range(rows - 1, -1, -1):
        first, last = timeline.first_step[row], timeline.first_step[row + 1]
        node = last + row
        if row < rows - 1:
            _across_reset(psi, stages.reset, path[node], path[node + 1])
        _copy(psi, found.psi[row])
        moment = timeline.moments[row]
        _evaluate(stages.addresses[MEASURE], moment, theta, path[node], state, reports)
        for c in range(columns):
            y = timeline.observed[row, c]
            if y == y:
                _observe(psi, y, reports[c])
        for m in range(last - 1, first - 1, -1):
            _evaluate(stages.addresses[STEP], timeline.steps[m], theta, path[m + row], state, step)
            slopes = found.slopes[m]
            _take_slopes(step, path[m + row + 1], slopes)
            for column in range(1 + n, width):
                _blur(psi, slopes[:, column], room)
            _copy(psi, found.ahead[m])
            _pull_back(found.ahead[m], slopes, half, psi)
    return found


@kernel
def smooth(stages: Stages, timeline: Timeline, found: Backward, offset: Array, path: Array) -> None:
    """Move `path` (nodes, n) to the smoothed mean, in place, by a forward pass over `found`.

    `offset` (n,) is the smoothed mean less the path at the first node. It is overwritten.
    """
    n = len(offset)
    drift, pull = np.zeros(n), np.zeros(n)
    for row in range(len(timeline.observed)):
        last = timeline.first_step[row + 1]
        for m in range(timeline.first_step[row], last + 1):
            for i in range(n):
                moved = path[m + row, i] + offset[i]
                path[m + row, i] = max(moved, LEAST_COUNT) if stages.counts[i] else moved
                drift[i] = moved
            if m == last:
                break
            slopes, ahead = found.slopes[m], found.ahead[m]
            for i in range(n):
                drift[i] = slopes[i, 0]
                for j in range(n):
                    drift[i] += slopes[i, 1 + j] * offset[j]
            for i in range(n):
                offset[i], pull[i] = drift[i], ahead[i, 0]
                for j in range(n):
                    pull[i] -= ahead[i, 1 + j] * drift[j]
            for k in range(1 + n, slopes.shape[1]):
                noise = 0.0
                for i in range(n):
                    noise += LOOSENING * slopes[i, k] * pull[i]
                for i in range(n):
                    offset[i] += slopes[i, k] * noise
        for i in range(n if last + row + 1 < len(path) else 0):
            offset[i] = (0.0 if stages.reset[i] else drift[i]) - path[last + row + 1, i]
