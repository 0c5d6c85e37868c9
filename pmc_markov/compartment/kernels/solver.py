"""Solve a model's ODE with its forward sensitivities, by Dormand and Prince's (1980) pair.

The solution vector `y` is laid out by `records.Slots`, with the strata end to end. So the
derivatives with respect to the parameters are more equations of the same system. Only the states
choose the steps, which makes the value the same with a gradient or without. Steps end at every
interval of the timeline, and so at rows of data and at jumps.

A *moment* is the vector (time, dt, columns...) that the equations read. A *fault* is 0 for success,
the number of a model's check that failed, or `STIFF` or `EXPLODES`.
"""

import math
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.records import Point, Slots, Timeline
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import allocating, inlined, inner, kernel
from pmc_markov.core.types import Array

_SLOPES, _OPENING, _MEASURE, _START = range(4)  # what the generated equations can be asked for
STIFF, EXPLODES = -1, -2  # the solver's faults: too many steps, or a step that shrinks to nothing
MOST_STEPS = 200_000  # beyond one for each interval
_REVIEW = 2_000  # steps between looks at whether the end can be reached in time
_INSIDE = 1e-10  # time stays so far within an interval, so that a jump at its end is not felt
_VANISHED = 1e-30  # the error that a falling count may have, beside its relative one
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_STAGES = len(_NODES)
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.9, 0.2, 5.0  # of a step's length


class Equations(NamedTuple):
    """A model's compiled equations, and how closely to solve them."""

    address: int
    slots: Slots
    states: int  # in each stratum: those that are integrated
    counts: int  # the first so many cannot be negative
    relative: float
    absolute: float
    most_steps: int


class Bundle(NamedTuple):
    """Several series end to end, each of which is a `Timeline` and a `Point`."""

    first_row: Array  # (series + 1,)
    first_interval: Array  # (series + 1,)
    timeline: Timeline
    drifts: Array  # like `steps`: how fast each part of a moment changes
    values: Array  # (series, strata, parameters and then constants); the former are left to fill
    places: Array  # (strata, parameters)
    matrices: Array  # (series, matrices, strata, strata)
    positions: Array  # (series, parameters of one): where each is among all


@inlined
def _slopes(
    equations: Equations,
    point: Point,
    interval: Array,
    drift: Array,
    elapsed: float,
    moment: Array,
    y: Array,
) -> None:
    """Replace `y` by its time derivative, at the time `elapsed` after an interval's start.

    `interval` is the moment at that start, `drift` its rate of change, and `moment` scratch space.
    """
    margin = _INSIDE * max(abs(interval[0]), interval[1])
    elapsed = min(max(elapsed, margin), interval[1] - margin)
    for k in range(len(interval)):
        moment[0, k] = interval[k] + elapsed * drift[k]
    call(equations.address, (np.int64(_SLOPES), moment, np.int64(0), drift, point, y, y))


@inlined
def _error(equations: Equations, y: Array, stages: Array, h: float) -> float:
    """Return a step's largest error over its tolerance. The last row of `stages` is its end."""
    worst = 0.0
    for first in range(0, len(y), equations.slots.width):
        for i in range(first, first + equations.states):
            error = 0.0
            for s in range(_STAGES):
                error += _ERRORS[s] * stages[s, i]
            old, new = abs(y[i]), abs(stages[_STAGES, i])
            # A count that dies away must keep its digits, as a likelihood takes its logarithm.
            dying = i - first < equations.counts and new < old
            absolute = _VANISHED if dying else equations.absolute
            ratio = abs(h * error) / (absolute + equations.relative * max(old, new))
            worst = max(worst, ratio) if ratio == ratio else math.inf
    return worst


@inlined
def _combine(y: Array, stages: Array, s: int, h: float) -> None:
    """Write to `stages[s]` the point at which Runge-Kutta stage s is evaluated."""
    stage = stages[s]
    for i in range(len(y)):
        total = _WEIGHTS[s, 0] * stages[0, i]
        for j in range(1, s):
            total += _WEIGHTS[s, j] * stages[j, i]
        stage[i] = y[i] + h * total


@inlined
def _copy(out: Array, source: Array) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@inner
def _cross(
    equations: Equations,
    point: Point,
    interval: Array,
    drift: Array,
    y: Array,
    room: tuple[Array, Array, Array],
) -> int:
    """Integrate `y` over one interval, in place and with adaptive steps, and return any fault.

    `room` holds the Runge-Kutta stages, a moment, and `pace`. The four entries of `pace` are the
    step's length, the number of steps so far, the time left when the interval began, and the time
    left at the last review of progress.
    """
    stages, moment, pace = room
    length, elapsed = interval[1], 0.0
    _copy(stages[0], y)
    _slopes(equations, point, interval, drift, 0.0, moment, stages[0])
    while elapsed < length:
        pieces = math.ceil((length - elapsed) / pace[0] * 0.99)
        h = (length - elapsed) / max(pieces, 1)
        place = equations, point, interval, drift
        # Written out, so that each sum has a fixed length and runs on vectors.
        _combine(y, stages, np.int64(1), h)
        _slopes(*place, elapsed + _NODES[1] * h, moment, stages[1])
        _combine(y, stages, np.int64(2), h)
        _slopes(*place, elapsed + _NODES[2] * h, moment, stages[2])
        _combine(y, stages, np.int64(3), h)
        _slopes(*place, elapsed + _NODES[3] * h, moment, stages[3])
        _combine(y, stages, np.int64(4), h)
        _slopes(*place, elapsed + _NODES[4] * h, moment, stages[4])
        _combine(y, stages, np.int64(5), h)
        _slopes(*place, elapsed + h, moment, stages[5])
        _combine(y, stages, np.int64(6), h)
        _copy(stages[_STAGES], stages[6])
        _slopes(*place, elapsed + h, moment, stages[6])
        error = _error(equations, y, stages, h)
        change = min(max(_SAFETY * (error + 1e-300) ** -0.2, _LEAST_CHANGE), _MOST_CHANGE)
        # A step that the interval's end cut short is no reason for short ones afterwards.
        pace[0] = max(h * change, pace[0]) if change > 1 else h * change
        if error <= 1:
            elapsed = length if pieces <= 1 else elapsed + h
            _copy(y, stages[_STAGES])
            _copy(stages[0], stages[_STAGES - 1])
        if pace[0] < 1e-15 * length:
            return EXPLODES
        pace[1] += elapsed < length
        if pace[1] > equations.most_steps:
            return STIFF
        if elapsed < length and pace[1] % _REVIEW == 0:
            left = pace[2] - elapsed
            if pace[1] + _REVIEW * left / (pace[3] - left) > equations.most_steps:
                return STIFF
            pace[3] = left
    pace[2] -= length
    for first in range(0, len(y), equations.slots.width):
        for i in range(first, first + equations.counts):
            y[i] = max(y[i], 0.0)
    return 0


@kernel
def solve(
    equations: Equations,
    timeline: Timeline,
    drifts: Array,
    point: Point,
    first: int,
    path: Array,
    terms: Array,
) -> tuple[int, int]:
    """Solve one series from row `first` on, and return any fault and the row that was reached.

    It fills in `path` (rows, strata, states), and `terms` (rows, 1 + derivatives) with each row's
    log-likelihood and its gradient. Either may have no rows, and is then skipped. If `first` is
    above 0, the solution starts from `path[first - 1]`.
    """
    first_step, steps, moments, observed = timeline
    slots, strata, rows = equations.slots, len(point.theta), len(observed)
    y, density = np.zeros(strata * slots.width), np.zeros(strata * slots.reports)
    span = moments[rows - 1, 0] - moments[first - 1, 0]  # the start's moment is the last
    pace = np.array([span + 1e-300, 0.0, span, span])
    room = np.zeros((_STAGES + 1, len(y))), np.zeros((1, steps.shape[1])), pace
    fault = 0
    if first == 0:
        fault = call(equations.address, (np.int64(_START), moments, rows, y, point, y, density))
    for a in range(strata * (first > 0)):
        for k in range(equations.states):
            y[a * slots.width + k] = path[first - 1, a, k]
    for row in range(first, rows):
        for m in range(first_step[row], first_step[row + 1]):
            if not fault:
                fault = call(
                    equations.address, (np.int64(_OPENING), steps, m, y, point, y, density)
                )
            if not fault:
                fault = _cross(equations, point, steps[m], drifts[m], y, room)
        if fault:
            return fault, row
        for a in range(strata * (len(path) > 0)):
            for k in range(equations.states):
                path[row, a, k] = y[a * slots.width + k]
        if len(terms):
            given = np.int64(_MEASURE), moments, row, observed[row], point, y, density
            call(equations.address, given)
            for k in range(terms.shape[1]):
                terms[row, k] = 0.0
                for a in range(strata):
                    terms[row, k] += density[a * slots.reports + 1 + k]
    return 0, rows


@allocating
def _solve_series(
    equations: Equations, bundle: Bundle, s: int, theta: Array, terms: Array
) -> tuple[int, int]:
    """Solve series s of the bundle, fill in its rows of `terms`, and return (fault, row)."""
    low, high = bundle.first_row[s], bundle.first_row[s + 1]
    begin, end = bundle.first_interval[s], bundle.first_interval[s + 1]
    first_step, steps, moments, observed = bundle.timeline
    timeline = Timeline(
        first_step[low + s : high + s + 1],
        steps[begin:end],
        moments[low + s : high + s + 1],
        observed[low:high],
    )
    values, places = bundle.values[s].copy(), bundle.places
    for a in range(places.shape[0]):
        for k in range(places.shape[1]):
            values[a, k] = theta[bundle.positions[s, places[a, k]]]
    # An ODE ignores the last three fields. Literals there would give the point another type.
    point = Point(values, values, places, bundle.matrices[s], s, 0.0, s >= 0)
    path, drifts = np.zeros((0, 0, 0)), bundle.drifts[begin:end]
    return solve(equations, timeline, drifts, point, np.int64(0), path, terms[low:high])


@kernel
def solve_all(
    equations: Equations, bundle: Bundle, theta: Array, terms: Array
) -> tuple[int, int, int]:
    """Fill in the `terms` of every series, and return any fault with its series and its row.

    `terms` is (rows of all series, 1 + derivatives): each row's log-likelihood and its gradient.
    """
    for s in range(len(bundle.positions)):
        fault, row = _solve_series(equations, bundle, s, theta, terms)
        if fault:
            return fault, s, row
    return 0, 0, 0


@kernel
def log_likelihood(data: tuple[Equations, Bundle, Array], theta: Array, terms: Array) -> int:
    """Fill in `terms` as `solve_all` does, but safely for a sampler. Returns any fault.

    The last of `data` is the parameters' bounds. Outside those, or where the solver fails, each
    row's log-likelihood is -inf. A derivative that is not finite becomes zero.
    """
    equations, bundle, bounds = data
    fault = 0
    for k in range(len(theta)):
        if not (bounds[k, 0] <= theta[k] <= bounds[k, 1] and np.isfinite(theta[k])):
            fault = EXPLODES
    fault = fault or solve_all(equations, bundle, theta, terms)[0]
    for row in range(len(terms)):
        for k in range(terms.shape[1]):
            if fault or not np.isfinite(terms[row, k]):
                terms[row, k] = 0.0 if k else -np.inf
    return fault
