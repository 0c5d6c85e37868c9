"""From a course to where its cohorts are, how long they spend there, and the moves they make.

Answers are taken at *marks*: numbers of steps, or `ENDLESS`. They have the shape (..., marks,
cohorts, states), after the course's batch. Time t has the weight exp(-discount t), so a discount
that is given as a share for each unit of time comes here as `log1p` of it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pmc_markov.compute import sparse_kernels
from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.types import Array, Numbers
from pmc_markov.projection.corrections import cycle_weights
from pmc_markov.projection.course import Cells, Course
from pmc_markov.tables.states import Graph

ENDLESS = -1
# With no discount a tiny one lets all time be summed: a share of the fastest rate, or for a cycle.
_LEAK, _CYCLE_LEAK = 1e-14, 1e-13
_SMALL = 2.0**-4  # the block that gathers time: a larger one would cost the exponential squarings


def walk(course: Course, discount: float | None = None) -> Iterator[tuple[Array, Array]]:
    """In continuous time: the shares by cell at the start, and then after each step.

    With a `discount` they are discounted, and come with the time spent in each cell in that step.
    Both are blocks of the exponential of [[Q - discount, I], [0, 0]] (Van Loan, 1978).
    """
    assert course.lengths is not None
    used, n = course.step.max(initial=-1) + 1, len(course.cells.state)
    flows = course.cells.graph.generator(course.values[:used])
    lengths = course.lengths[:used].reshape(-1, *[1] * (flows.ndim - 1))
    if discount is None:
        steps = expm(flows * lengths)
    else:
        wide = np.zeros((*flows.shape[:-2], 2 * n, 2 * n))
        wide[..., :n, :n] = (flows - discount * np.eye(n)) * lengths
        wide[..., :n, n:] = _SMALL * np.eye(n)
        steps = expm(wide)[..., :n, :]
        steps[..., n:] *= lengths / _SMALL
    batch = *course.step.shape[1:], *flows.shape[1:-2]
    shares = np.broadcast_to(course.initial, (*batch, *course.initial.shape[-2:]))
    yield shares, np.zeros(shares.shape)
    for period in course.step:
        both = shares @ steps[period]
        shares = both[..., :n]
        yield shares, both[..., n:]


def _with_stays(course: Course, chances: Array) -> tuple[Array, Array]:
    """A cycle's matrix as its entries' ends and values: the moves, and then the stays."""
    cells, every = course.cells, np.arange(len(course.cells.state))
    staying = np.maximum(1 - chances @ (cells.ends[:, :1] == every).astype(float), 0)
    return np.r_[cells.ends, np.c_[every, cells.stay]], np.concatenate([chances, staying], axis=-1)


def _cycles(course: Course) -> Array:
    """In discrete time: (draws, cycles + 1, cohorts, cells), the shares."""
    ends, values = _with_stays(course, course.values.swapaxes(0, 1))
    draws, periods, entries = values.shape
    step, values = course.step + periods * np.arange(draws)[:, None], values.reshape(-1, entries)
    runs = []
    for initial in course.initial:
        inflow = np.zeros((draws, len(course.step) + 1, len(initial)))
        inflow[:, 0] = initial
        runs.append(sparse_kernels.recur(ends, step, values, inflow, sparse_kernels.FORWARDS)[0])
    return np.stack(runs, axis=2) if len(runs) > 1 else runs[0][:, :, None]


def _ever_after(course: Course, shares: Array, discount: float, occupancy: bool = False) -> Array:
    """The time that `shares` will spend in each cell under the final period; NaN if impossible.

    With `occupancy` it is instead where they end up.
    """
    final, eye = course.values[course.final], np.eye(len(course.cells.state))
    if course.lengths is None:
        ends, values = _with_stays(course, final)
        loss = eye - Graph(course.cells.graph.states, ends).matrix(values) * np.exp(-discount)
    else:
        loss = discount * eye - course.cells.graph.generator(final)
    known = np.isfinite(loss).all(axis=(-1, -2), keepdims=True)
    loss = np.where(known, loss, eye)
    fastest = np.abs(loss).max(axis=(-1, -2), keepdims=True) + 1e-200
    leak = 0.0 if discount else _CYCLE_LEAK if course.lengths is None else _LEAK * fastest
    time = np.where(known, shares @ np.linalg.inv(loss + leak * eye), np.nan)
    return time / time.sum(axis=-1, keepdims=True) if occupancy else time


def at_marks(cells: Cells, initial: Array, marks: Array, totals: Array, unending: Array) -> Array:
    """Totals by state. At an `ENDLESS` mark they are infinite in each `unending` cell reached."""
    answer = np.maximum(totals, 0)
    if (marks == ENDLESS).any():
        reached = ((initial > 0) @ cells.reach)[..., None, :, :]
        answer[..., marks == ENDLESS, :, :] *= reached
        answer[..., marks == ENDLESS, :, :] += np.where(reached & unending, np.inf, 0)
    return cells.by_state(answer)


def _at_marks(course: Course, marks: Array, totals: list[Array], unending: Array) -> Array:
    return at_marks(course.cells, course.initial, marks, np.stack(totals, axis=-3), unending)


def occupancy(course: Course, marks: Array) -> Array:
    """The share in each state. Only continuous time takes an `ENDLESS` mark."""
    if course.lengths is None:
        return course.cells.by_state(_cycles(course)[:, marks])
    path = [shares for shares, _ in walk(course)]
    if (marks == ENDLESS).any():
        path.append(_ever_after(course, path[-1], 0.0, occupancy=True))
    shares = np.maximum(np.stack([path[mark] for mark in marks], axis=-3), 0)
    return course.cells.by_state(shares / shares.sum(axis=-1, keepdims=True))


def _integrals(
    course: Course, marks: Array, discount: float, gain: Callable[[Array, Any], Array]
) -> list[Array]:
    """At each mark, the sum so far of `gain(time in cells, period)`."""
    steps = walk(course, discount)
    shares, nothing = next(steps)
    totals = [nothing]
    for period in course.step:
        shares, spent = next(steps)
        totals.append(totals[-1] + gain(spent, period))
    if (marks == ENDLESS).any():
        totals.append(totals[-1] + gain(_ever_after(course, shares, discount), course.final))
    return [totals[mark] for mark in marks]


def _sums(course: Course, marks: Array, discount: float, correction: str | Numbers) -> list[Array]:
    """At each mark, the weighted sum of the cycles' discounted shares."""
    last = len(course.step)
    shares = _cycles(course) * np.exp(-discount * np.arange(last + 1.0))[:, None, None]
    totals = []
    for mark in marks:
        if mark != ENDLESS:
            weights = cycle_weights(correction, mark)
            totals.append(weights @ shares[:, : mark + 1].swapaxes(1, 2))
            continue
        first = cycle_weights(correction, 1)[0] - 1  # with no end, only the first time is corrected
        later = _ever_after(course, shares[:, last], discount)
        totals.append(shares[:, :last].sum(axis=1) + first * shares[:, 0] + later)
    return totals


def time_in_states(
    course: Course, marks: Array, discount: float, correction: str | Numbers = "half"
) -> Array:
    """The discounted time in each state: integrated, or summed over cycles with a `correction`."""
    if course.lengths is None:
        totals = _sums(course, marks, discount, correction)
    else:
        totals = _integrals(course, marks, discount, lambda spent, period: spent)
    return _at_marks(course, marks, totals, course.cells.recurrent & (not discount))


def entries(course: Course, marks: Array, discount: float) -> Array:
    """In continuous time: the discounted number of moves into each state from another."""
    cells = course.cells
    between = cells.state[cells.ends[:, 0]] != cells.state[cells.ends[:, 1]]
    rates = cells.graph.matrix(course.values * between)
    totals = _integrals(course, marks, discount, lambda spent, period: spent @ rates[period])
    unending = cells.recurrent & ~cells.graph.absorbing & (not discount)
    return _at_marks(course, marks, totals, unending)
