"""A model's compiled ODE, the solver's working space, and the measure of a step's error.

The solution vector `y` is laid out by `records.Slots`, with the strata end to end. So the
derivatives with respect to the parameters, or *sensitivities*, are more equations of one system. A
*moment* is the vector (time, dt, columns...) that the equations read.

Errors are relative to each state, so a model in shares is solved just as one in counts. A state is
judged as if it were at least its *floor*, since nothing that starts from zero could otherwise move.
"""

import math
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.records import Point, Slots
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import inlined
from pmc_markov.core.types import Array

SLOPES, OPENING, MEASURE, START = range(4)  # what the generated equations can be asked for
STAGES = 7  # the last holds the slopes at a step's end, and the row after it the end itself
RELATIVE = 1e-6  # the error that a step may make
_LOOSER = 10.0  # for sensitivities, which then seldom choose a step where the states are sound
_INSIDE = 1e-10  # time stays so far within an interval, so that a jump at its end is not felt
# Floors. A compartment that has held people is followed down to underflow, as it may grow again
# from any trough. The others' floors are a share of the population, or of their largest value.
_UNDERFLOW, _UNPEOPLED, _OF_PEAK = 1e-270, 1e-10, 1e-3


class Equations(NamedTuple):
    """A model's compiled equations, and where things lie in one stratum's part of `y`."""

    address: int
    slots: Slots
    counts: int  # the first states are compartments; then come latent states, and then counters
    carried: Array  # for each state that is integrated, the slot of its first sensitivity
    guards: Array  # (guards, 5); see `switches`
    solved: int  # how much of `y` the steps carry; 0 for all of it
    together: int  # how many strata the implicit method takes as one system
    most_steps: int


class Stretch(NamedTuple):
    """The equations at some parameters, in one interval of the timeline."""

    equations: Equations
    point: Point
    interval: Array  # the moment at its start
    drift: Array  # how fast each entry of that moment changes
    moment: Array  # (1, entries): scratch space


class SolverWork(NamedTuple):
    """The solver's arrays. Unless a comment says otherwise, the last axis is like that of `y`."""

    stages: Array  # (STAGES + 1, ...)
    error: Array
    floors: Array
    peaks: Array  # the largest size that each state has had
    scales: Array  # (parameters,): a state's size times this is the floor of its sensitivity
    delays: Array  # (parameters,): the derivatives of the latest event's time
    jacobian: Array  # (systems, n, n)
    inverses: Array  # (2, systems, n, n), complex
    newton: Array  # (4, ...), complex: the implicit method's two unknowns, a residual and a change


@inlined
def margin(stretch: Stretch) -> float:
    """Return how far within its interval the time is kept."""
    return _INSIDE * max(abs(stretch.interval[0]), stretch.interval[1])


@inlined
def slopes(stretch: Stretch, elapsed: float, y: Array) -> None:
    """Replace `y` by its time derivative, at the time `elapsed` after the interval's start."""
    equations, point, interval, drift, moment = stretch
    inside = margin(stretch)
    elapsed = min(max(elapsed, inside), interval[1] - inside)
    for k in range(len(interval)):
        moment[0, k] = interval[k] + elapsed * drift[k]
    call(equations.address, (np.int64(SLOPES), moment, np.int64(0), drift, point, y, y))


@inlined
def copy(out: Array, source: Array) -> None:
    """Set `out` to `source`."""
    for i in range(len(out)):
        out[i] = source[i]


@inlined
def population(equations: Equations, y: Array, change: Array, length: float) -> float:
    """Return the number in all compartments or, if there is none, what `change` would bring."""
    present = coming = 0.0
    for first in range(0, len(y), equations.slots.width):
        for i in range(first, first + equations.counts):
            present += abs(y[i])
            coming += abs(change[i])
    return present if present > 0 else coming * length if coming > 0 else 1.0


@inlined
def set_floors(equations: Equations, work: SolverWork, y: Array, total: float) -> None:
    """Note each state's peak, and set its floor, in a population of this `total`."""
    floors, peaks, unpeopled = work.floors, work.peaks, _UNPEOPLED * total
    for first in range(0, len(y), equations.slots.width):
        for k in range(len(equations.carried)):
            i = np.uint64(first + k)
            peak = peaks[i] = max(peaks[i], abs(y[i]))
            if k < equations.counts:
                floors[i] = _UNDERFLOW if peak > unpeopled else unpeopled
            elif k < equations.slots.shown and peak > 0:
                floors[i] = _OF_PEAK * peak
            else:
                floors[i] = max(_OF_PEAK * peak, unpeopled)


@inlined
def error_ratio(equations: Equations, work: SolverWork, y: Array, least: float) -> float:
    """Return the largest entry of `work.error` over its tolerance, for a step from `y`.

    No floor is taken to be below `least`. A state that is NaN gives infinity, and a sensitivity
    that is NaN is passed over.
    """
    error, end, scales, worst = work.error, work.stages[STAGES], work.scales, 0.0
    for first in range(0, len(y), equations.slots.width):
        for k in range(len(equations.carried)):
            i = np.uint64(first + k)
            size = max(abs(y[i]), abs(end[i])) + max(work.floors[i], least)
            ratio = abs(error[i]) / size
            worst = max(worst, ratio) if ratio == ratio else math.inf
            for p in range(len(scales)):
                j = np.uint64(first + equations.carried[k] + p)
                allowed = _LOOSER * (max(abs(y[j]), abs(end[j])) + size * scales[p])
                if abs(error[j]) > worst * allowed:
                    worst = abs(error[j]) / allowed
    return worst / RELATIVE
