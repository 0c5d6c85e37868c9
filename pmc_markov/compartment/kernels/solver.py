"""Solve a model's ODE with its forward sensitivities, and give each row's log-likelihood.

The solution vector `y` is laid out by `records.Slots`, with the strata end to end. Steps end at
every interval of the timeline, and so at rows of data and at jumps; `ode.stepping` takes them.

A *moment* is the vector (time, dt, columns...) that the equations read. A *fault* is 0 for success,
the number of a model's check that failed, or `TOO_MANY` or `EXPLODES`.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.ode.equations import (
    MEASURE,
    OPENING,
    STAGES,
    START,
    Equations,
    SolverWork,
    Stretch,
)
from pmc_markov.compartment.kernels.ode.stepping import EXPLODES, PACE_SIZE, cross, set_first_pace
from pmc_markov.compartment.kernels.records import Point, Timeline
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.core.types import Array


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


@allocating
def _new_work(equations: Equations, point: Point, y: Array) -> SolverWork:
    """Return the working arrays for a solution that starts from `y`."""
    rows, parameters = np.zeros((STAGES + 4, len(y))), np.zeros((2, equations.slots.derivatives))
    error, floors, peaks, scales = rows[-3], rows[-2], rows[-1], parameters[0]
    for a in range(len(point.theta)):
        for i in range(a * equations.slots.width, a * equations.slots.width + equations.counts):
            peaks[i] = np.inf if y[i] > 0 else 0.0  # however small a seed is, it is meant
        for k in range(point.places.shape[1] * (len(scales) > 0)):
            scales[point.places[a, k]] = 1 / max(abs(point.theta[a, k]), 1.0)
    systems, n = len(point.theta) // equations.together, len(equations.carried) * equations.together
    jacobian, inverses = np.empty((systems, n, n)), np.empty((2, systems, n, n), np.complex128)
    newton = np.empty((4, len(y)), np.complex128)
    return SolverWork(
        rows[:-3], error, floors, peaks, scales, parameters[1], jacobian, inverses, newton
    )


@inner
def _through_rows(
    equations: Equations,
    point: Point,
    timeline: Timeline,
    drifts: Array,
    work: SolverWork,
    running: tuple[Array, Array, Array, Array],
    first: int,
    path: Array,
    terms: Array,
) -> tuple[int, int]:
    """Do the work of `solve`, once its arrays are made. Here their references are not counted."""
    first_step, steps, moments, observed = timeline
    pace, y, density, moment = running
    slots, strata, rows = equations.slots, len(point.theta), len(observed)
    states, fault, moving = path.shape[2], 0, y[: equations.solved or len(y)]
    for row in range(first, rows):
        for m in range(first_step[row], first_step[row + 1]):
            if not fault:
                fault = call(equations.address, (np.int64(OPENING), steps, m, y, point, y, density))
            if not fault:
                stretch = Stretch(equations, point, steps[m], drifts[m], moment)
                fault = cross(stretch, work, pace, moving, m == first_step[first])
        if fault:
            return fault, row
        for a in range(strata * (len(path) > 0)):
            for k in range(states):
                path[row, a, k] = y[a * slots.width + k]
        if len(terms):
            given = np.int64(MEASURE), moments, row, observed[row], point, y, density
            call(equations.address, given)
            for k in range(terms.shape[1]):
                terms[row, k] = 0.0
                for a in range(strata):
                    terms[row, k] += density[a * slots.reports + 1 + k]
    return 0, rows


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
    _, steps, moments, observed = timeline
    slots, strata, rows = equations.slots, len(point.theta), len(observed)
    y, density = np.zeros(strata * slots.width), np.zeros(strata * slots.reports)
    span = moments[rows - 1, 0] - moments[first - 1, 0]  # the start's moment is the last
    pace = np.zeros(PACE_SIZE)
    set_first_pace(pace, span)
    states, moment = path.shape[2], np.zeros((1, steps.shape[1]))
    fault = 0
    if first == 0:
        fault = call(equations.address, (np.int64(START), moments, rows, y, point, y, density))
    for a in range(strata * (first > 0)):
        for k in range(states):
            y[a * slots.width + k] = path[first - 1, a, k]
    if fault:
        return fault, first
    work, running = (
        _new_work(equations, point, y[: equations.solved or len(y)]),
        (pace, y, density, moment),
    )
    return _through_rows(equations, point, timeline, drifts, work, running, first, path, terms)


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
def totals(equations: Equations, bundle: Bundle, thetas: Array, out: Array) -> None:
    """Fill `out` with the first series' log-likelihood and gradient at each row of `thetas`.

    The log-likelihood is -inf where the solver fails.
    """
    terms = np.zeros((bundle.first_row[1], out.shape[1]))
    for k in range(len(thetas)):
        fault = _solve_series(equations, bundle, np.int64(0), thetas[k], terms)[0]
        for j in range(out.shape[1]):
            out[k, j] = 0.0
            for row in range(len(terms)):
                out[k, j] += terms[row, j]
        if fault:
            out[k, 0] = -np.inf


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
