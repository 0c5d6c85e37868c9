"""Events that parameters or states move, and the jumps that they cause in the sensitivities.

Each such switch in the rates has a *guard*, such as `time - day`, and a *level*, which is the
switch's value: whether the guard is above zero, or its floor. The equations write the guard among
their slopes, and read the level from `y`. So they are smooth during a step, and the solver changes
a level only once it has stepped up to the event. `program.guards` writes those equations.

A threshold may push its own state back from both sides, as a lockdown above some prevalence does.
The state then *slides* along it (Filippov, 1988). For so long the level is `SLIDING`, and the rates
pass smoothly from one side's to the other's across a narrow *band* of the guard.

A row of `Equations.guards` has the slots of a guard, its level, its band and its first sensitivity
(or -1 if it has none), and then 1 if the level is a floor.
"""

import numpy as np

from pmc_markov.compartment.kernels.ode.equations import (
    STAGES,
    SolverWork,
    Stretch,
    copy,
    margin,
    slopes,
)
from pmc_markov.compute.jit import inlined, inner
from pmc_markov.core.types import Array

GUARD, LEVEL, BAND, SENSITIVITY, IS_FLOOR = range(5)
SLIDING = 0.5
_PROBE = 1e-6  # of an interval: the time over which a guard's speed is measured
_NEAR = 1e3  # margins: a guard that is further from its threshold has jumped past it


@inlined
def _level(guard: float, band: float, is_floor: int, old: float) -> float:
    """Return the level that a guard gives. One that is not finite leaves the `old` level."""
    if not np.isfinite(guard) or (old == SLIDING and abs(guard) <= band):
        return old
    return np.floor(guard) if is_floor else 1.0 * (guard > 0)


@inner
def first_crossing(stretch: Stretch, work: SolverWork, y: Array, nodes: Array) -> float:
    """Return the share of a trial step at which a guard first leaves its level, or else 2.

    `nodes` has the share of the step for each row of `work.stages`, or 0 if that row is not in use.
    """
    guards, stages, share = stretch.equations.guards, work.stages, 2.0
    for first in range(0, len(y), stretch.equations.slots.width):
        for k in range(len(guards)):
            i, old = first + guards[k, GUARD], y[first + guards[k, LEVEL]]
            for s in range(STAGES - 1, 0, -1):
                band = stages[s, first + guards[k, BAND]]
                new = _level(stages[s, i], band, guards[k, IS_FLOOR], old)
                if nodes[s] and new != old:
                    threshold = (old + (new > old)) * guards[k, IS_FLOOR]
                    if old == SLIDING:
                        threshold = band if new > old else -band
                    part = (threshold - stages[0, i]) / (stages[s, i] - stages[0, i])
                    share = min(share, nodes[s] * (part if part > 0 else 0.0))
    return share


@inner
def _speed(stretch: Stretch, work: SolverWork, y: Array, elapsed: float, slot: int) -> float:
    """Return how fast the guard in `slot` is changing, at the slopes `work.stages[0]`."""
    now, probe, length = work.stages[0], work.error, stretch.interval[1]
    h = max(_PROBE * length, 4 * margin(stretch)) * (1 if elapsed < length / 2 else -1)
    elapsed = min(max(elapsed, margin(stretch)), length - margin(stretch))
    for i in range(len(y)):
        probe[i] = y[i] + h * now[i]
    slopes(stretch, elapsed + h, probe)
    return (probe[slot] - now[slot]) / h


@inlined
def _note_delays(
    stretch: Stretch, work: SolverWork, y: Array, elapsed: float, first: int, guard: Array
) -> None:
    """Set `work.delays` to the derivatives of the time at which a guard has just been crossed.

    A guard that jumped past its threshold was moved by the event before, whose delays then stand.
    """
    now = work.stages[0]
    value = now[first + guard[GUARD]]
    speed = _speed(stretch, work, y, elapsed, first + guard[GUARD])
    if abs(value - np.rint(value) * guard[IS_FLOOR]) < _NEAR * margin(stretch) * abs(speed):
        for p in range(len(work.delays)):
            is_moved = guard[SENSITIVITY] >= 0
            work.delays[p] = -now[first + guard[SENSITIVITY] + p] / speed if is_moved else 0.0


@inlined
def _jump(stretch: Stretch, work: SolverWork, y: Array, before: Array) -> None:
    """Add to the sensitivities what a delay gains: the slopes `before` an event, less the new."""
    equations, after = stretch.equations, work.stages[0]
    for first in range(0, len(y), equations.slots.width):
        for k in range(len(equations.carried)):
            gain = before[first + k] - after[first + k]
            for p in range(len(work.delays) * (gain != 0)):
                y[first + equations.carried[k] + p] += gain * work.delays[p]


@inner
def set_levels(
    stretch: Stretch, work: SolverWork, y: Array, elapsed: float, is_start: bool
) -> None:
    """Bring every level into line with its guard, and `work.stages[0]` with the new levels.

    They change one at a time, so that events which fall together each have their own gradient. At a
    solution's start they only take their first values.
    """
    guards, now, before = stretch.equations.guards, work.stages[0], work.stages[1]
    has_gradient, has_changed = len(work.delays) > 0 and not is_start, False
    for p in range(len(work.delays)):
        work.delays[p] = 0.0
    for k in range(len(guards)):  # a guard comes after any whose level it reads
        for first in range(0, len(y), stretch.equations.slots.width):
            guard, level = first + guards[k, GUARD], first + guards[k, LEVEL]
            band = now[first + guards[k, BAND]]
            new = _level(now[guard], band, guards[k, IS_FLOOR], y[level])
            if new == y[level]:
                continue
            if has_gradient:
                _note_delays(stretch, work, y, elapsed, first, guards[k])
            y[level], has_changed = new, True
            copy(before, now)
            copy(now, y)
            slopes(stretch, elapsed, now)
            may_slide = abs(now[guard]) < band / 2 and not is_start
            if may_slide and _speed(stretch, work, y, elapsed, guard) * (new - SLIDING) < 0:
                y[level] = SLIDING
                copy(now, y)
                slopes(stretch, elapsed, now)
            if has_gradient:
                _jump(stretch, work, y, before)
    if has_changed and has_gradient:
        copy(now, y)
        slopes(stretch, elapsed, now)
