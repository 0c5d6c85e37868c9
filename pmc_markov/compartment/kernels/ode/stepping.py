"""Crossing one interval of the timeline, by adaptive steps of an explicit or an implicit method.

Steps are explicit until stability, and not accuracy, is what keeps them short. They also stop at
each event that `switches` watches for. A *fault* is 0 for success, or else `TOO_MANY` or
`EXPLODES`.
"""

import math

import numpy as np

from pmc_markov.compartment.kernels.ode import explicit, implicit, switches
from pmc_markov.compartment.kernels.ode.equations import (
    STAGES,
    SolverWork,
    Stretch,
    copy,
    margin,
    population,
    set_floors,
    slopes,
)
from pmc_markov.compute.jit import inlined, inner
from pmc_markov.core.types import Array

TOO_MANY, EXPLODES = -1, -2  # too many steps, or a step that shrinks to nothing
PACE_SIZE = 7
# The entries of `pace`, which carries the solver's progress from one interval to the next.
(
    LENGTH,  # of the next step
    TAKEN,  # steps so far, beyond one for each interval
    LEFT,  # the time to go, when the interval began
    LEFT_AT_REVIEW,
    IS_IMPLICIT,
    WAIT,  # steps until the choice of method is next looked at
    PATIENCE,  # what the wait is set to, for the explicit method
) = range(PACE_SIZE)
_FIRST_PATIENCE, _TRIAL = 20.0, 10.0  # the second is the wait after turning implicit
_REVIEW = 10_000  # steps between looks at whether the end can be reached in time
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.9, 0.2, 5.0  # of a step's length
# No growth can hide in a very short step. So once several tries in a row have failed, such a step's
# floors rise to a share of the population. That lets a compartment that has emptied fill again.
_SHORT, _FAILURES, _SHORT_FLOOR = 1e-6, 4, 1e-7
_HOP = 4.0  # margins: an event this near is crossed by one of Euler's steps
_FEW_STEPS = 12  # in an interval: so few explicit ones cost less than an implicit one, stiff or not
_STRETCH = 0.99  # a step may be so much longer than planned, if that saves a sliver at the end
_WELL_SHORT = 0.9  # of the way to an event, after a step that aimed just short of it overshot
_VANISHING = 1e-15  # of an interval: a step this short makes no progress


@inlined
def set_first_pace(pace: Array, span: float) -> None:
    """Fill in a `pace` of zeros, for a solution that has the time `span` to go."""
    pace[LENGTH], pace[LEFT], pace[LEFT_AT_REVIEW] = span + 1e-300, span, span
    pace[WAIT] = pace[PATIENCE] = _FIRST_PATIENCE


@inlined
def _implicit_cost(work: SolverWork) -> float:
    """Return roughly how many explicit steps cost as much as an implicit one."""
    return 10 + (implicit.probes(work) + work.jacobian.shape[1] ** 2) / 8


@inlined
def _consider_implicit(
    stretch: Stretch, work: SolverWork, pace: Array, y: Array, elapsed: float
) -> None:
    """Turn to the implicit method, if the fastest rate limits the steps and it has room to gain."""
    fastest = implicit.find_jacobian(stretch, work, y, elapsed)
    pace[WAIT] = pace[PATIENCE] + implicit.probes(work)
    if pace[LENGTH] * fastest > 1 and stretch.interval[1] * fastest > 4 * _implicit_cost(work):
        pace[IS_IMPLICIT], pace[WAIT] = 1, _TRIAL
        pace[LENGTH] *= _implicit_cost(work)


@inlined
def _consider_explicit(stretch: Stretch, work: SolverWork, pace: Array, fastest: float) -> None:
    """Turn back to the explicit method, if implicit steps are too short to repay their cost."""
    explicit_steps = min(pace[LENGTH], stretch.interval[1]) * fastest
    if pace[WAIT] <= 0 and explicit_steps < 2 * _implicit_cost(work):
        # After a trial that failed at once, the next is put off for longer.
        pace[PATIENCE] = 2 * pace[PATIENCE] if pace[WAIT] > -_TRIAL else _FIRST_PATIENCE
        pace[IS_IMPLICIT], pace[WAIT] = 0, pace[PATIENCE]


@inlined
def _is_too_slow(stretch: Stretch, pace: Array, elapsed: float) -> bool:
    """Count a step, and return whether the solution would take more than are allowed."""
    pace[TAKEN] += 1
    expected = pace[TAKEN]
    if np.int64(pace[TAKEN]) % _REVIEW == 0:
        left = pace[LEFT] - elapsed
        expected += _REVIEW * left / (pace[LEFT_AT_REVIEW] - left)
        pace[LEFT_AT_REVIEW] = left
    return expected > stretch.equations.most_steps


@inlined
def _change(error: float, order: int) -> float:
    """Return the factor for the next step's length, given the last one's `error_ratio`."""
    ideal = (error + 1e-300) ** (-1 / order)
    return min(max(_SAFETY * ideal, _LEAST_CHANGE), _MOST_CHANGE)


@inlined
def _hop(stretch: Stretch, work: SolverWork, y: Array, h: float, elapsed: float) -> None:
    """Cross an event by one of Euler's steps, of length `h`, that ends at `elapsed`."""
    now = work.stages[0]
    for i in range(len(y)):
        now[i] = y[i] = y[i] + h * now[i]
    slopes(stretch, elapsed, now)
    switches.set_levels(stretch, work, y, elapsed, np.bool_(False))


@inner
def cross(stretch: Stretch, work: SolverWork, pace: Array, y: Array, is_start: bool) -> int:
    """Integrate `y` over one interval, and return any fault."""
    equations, stages, length = stretch.equations, work.stages, stretch.interval[1]
    has_guards, hop = len(equations.guards) > 0, _HOP * margin(stretch)
    copy(stages[0], y)
    slopes(stretch, 0.0, stages[0])
    if has_guards:
        switches.set_levels(stretch, work, y, 0.0, is_start)
    total = population(equations, y, stages[0], length)
    set_floors(equations, work, y, total)
    elapsed, limit, overshot = 0.0, math.inf, False  # the limit keeps a step short of an event
    failures = 0
    while elapsed < length:
        left = length - elapsed
        h = min(left / max(np.ceil(left * _STRETCH / pace[LENGTH]), 1.0), limit)
        least = _SHORT_FLOOR * total if h < _SHORT * length and failures >= _FAILURES else 0.0
        is_implicit, fastest = pace[IS_IMPLICIT] > 0, 0.0
        if is_implicit:
            fastest = implicit.find_jacobian(stretch, work, y, elapsed)
            error, order = implicit.step(stretch, work, y, elapsed, h, least), implicit.ORDER
        else:
            error, order = explicit.step(stretch, work, y, elapsed, h, least), explicit.ORDER
        change = _change(error, order)
        # A step that an event or the interval's end cut short is no reason for short ones after it.
        pace[LENGTH] = max(h * change, pace[LENGTH]) if change > 1 else h * change
        failures, to_event = failures + 1 if error > 1 else 0, math.inf
        if has_guards and error <= 1:
            nodes = implicit.NODES if is_implicit else explicit.NODES
            to_event = h * switches.first_crossing(stretch, work, y, nodes)
        elif has_guards and error == math.inf and h < hop:  # past an event, a rate may be NaN
            to_event = 0.0
        if to_event <= min(hop, h):
            h = min(2 * hop, left)
            elapsed = length if h == left else elapsed + h
            _hop(stretch, work, y, h, elapsed)
            limit, overshot = math.inf, False
        elif to_event <= h:  # aim just short of it, or well short if that has failed once
            limit, overshot = _WELL_SHORT * to_event if overshot else to_event - hop / 2, True
        elif error <= 1:
            elapsed = length if h == left else elapsed + h
            copy(y, stages[STAGES])
            copy(stages[0], stages[STAGES - 1])
            set_floors(equations, work, y, total)
            limit, overshot = max(h / 4, 2 * hop) if overshot else math.inf, False
        if pace[LENGTH] < _VANISHING * length:
            return EXPLODES
        if elapsed < length and _is_too_slow(stretch, pace, elapsed):
            return TOO_MANY
        if is_implicit or _FEW_STEPS * pace[LENGTH] < length:
            pace[WAIT] -= 1
        if is_implicit:
            _consider_explicit(stretch, work, pace, fastest)
        elif pace[WAIT] <= 0:
            _consider_implicit(stretch, work, pace, y, elapsed)
    pace[LEFT] -= length
    for first in range(0, len(y), equations.slots.width):
        for i in range(first, first + equations.counts):
            y[i] = max(y[i], 0.0)
    return 0
