"""Projecting a course: where its cohorts are, how long they spend there, and their moves.

A *course* holds cohorts' starting shares, and the rates or probabilities of all moves in each time
step. Moves join *cells*, which are states or parts of states. Steps with equal rates share a
*period*, and the final period holds for ever after the last step.

Answers are taken at *marks*: numbers of steps, or `ENDLESS` for infinite time. They have the shape
(..., marks, cohorts, states), where the first axes are the course's batch, such as draws. Time t
has the weight exp(-discount t), so a discount that is given as a share for each unit of time comes
here as `log1p` of it.
"""

from collections.abc import Callable

import numpy as np

from pmc_markov.compute import sparse_kernels
from pmc_markov.core.types import Array, Numbers
from pmc_markov.projection.corrections import cycle_weights
from pmc_markov.projection.course import Course
from pmc_markov.tables.states import Graph

ENDLESS = -1
# With no discount, a tiny one keeps the sum over all time finite. It is a share of the fastest
# rate in continuous time, and a share for each cycle in discrete time.
_LEAK, _CYCLE_LEAK = 1e-14, 1e-13


def _with_stays(course: Course, chances: Array) -> tuple[Array, Array]:
    """Return a cycle's transition matrix in sparse form, from the `chances` (..., moves).

    The results are the entries' source and target cells (entries, 2), and their probabilities (...,
    entries). The moves come first, and then each cell's probability of making none.
    """
    cells, every = course.cells, np.arange(len(course.cells.state))
    staying = np.maximum(1 - chances @ (cells.ends[:, :1] == every).astype(float), 0)
    return np.r_[cells.ends, np.c_[every, cells.stay]], np.concatenate([chances, staying], axis=-1)


def cycles(course: Course) -> Array:
    """Return the shares at every time of a discrete course: (draws, cycles + 1, cohorts, cells)."""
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
    """Return the discounted time that `shares` will spend in each cell under the final period.

    With `occupancy`, return instead the shares in which they end up. The shape is (..., cohorts,
    cells), and the result is NaN where the rates are not finite.
    """
    final, eye = course.rates_in(course.final), np.eye(len(course.cells.state))
    if course.lengths is None:
        ends, values = _with_stays(course, final)
        loss = eye - Graph(course.cells.graph.states, ends).matrix(values) * np.exp(-discount)
    else:
        loss = discount * eye - course.cells.graph.generator(final)
    known = np.isfinite(loss).all(axis=(-1, -2), keepdims=True)
    loss = np.where(known, loss, eye)
    fastest = np.abs(loss).max(axis=(-1, -2), keepdims=True) + 1e-200
    leak = 0.0 if discount else _CYCLE_LEAK if course.lengths is None else _LEAK * fastest
    solved = shares[..., None, :] @ np.linalg.inv(loss + leak * eye)
    time = np.where(known, solved, np.nan)[..., 0, :]
    return time / time.sum(axis=-1, keepdims=True) if occupancy else time


def _at_marks(course: Course, marks: Array, totals: list[Array], unending: Array) -> Array:
    """Stack the marks' `totals` by cell, and return them as (..., marks, cohorts, states).

    At an `ENDLESS` mark, a total is 0 in each cell that the cohort cannot reach, and infinite in
    each `unending` cell that it can.
    """
    answer = np.maximum(np.stack(totals, axis=-3), 0)
    if (marks == ENDLESS).any():
        reached = ((course.initial > 0) @ course.cells.reach)[..., None, :, :]
        answer[..., marks == ENDLESS, :, :] *= reached
        answer[..., marks == ENDLESS, :, :] += np.where(reached & unending, np.inf, 0)
    return course.cells.by_state(answer)


def occupancy(course: Course, marks: Array) -> Array:
    """Return the share in each state at each mark. Only continuous time takes `ENDLESS`."""
    if course.lengths is None:
        return course.cells.by_state(cycles(course)[:, marks])
    path = [shares for shares, _ in course.walk()]
    if (marks == ENDLESS).any():
        path.append(_ever_after(course, path[-1], 0.0, occupancy=True))
    shares = np.maximum(np.stack([path[mark] for mark in marks], axis=-3), 0)
    return course.cells.by_state(shares / shares.sum(axis=-1, keepdims=True))


def at_times(at_marks: Callable[[Array], Array], edges: Array, marks: Array, times: Array) -> Array:
    """Return an answer at `times`, by interpolation for any that is not one of the `edges`.

    `marks` has the mark of each edge. `at_marks` gives the answer at some marks, and the last of
    the times may be infinite.
    """
    after = np.searchsorted(edges, times)
    answer = at_marks(np.r_[marks, ENDLESS][after])
    if len(inside := np.flatnonzero(~np.isin(times, [*edges, np.inf]))):
        after = after[inside]
        share = (edges[after] - times[inside]) / (edges[after] - edges[after - 1])
        earlier = at_marks(marks[after - 1])
        answer[..., inside, :, :] += share[:, None, None] * (earlier - answer[..., inside, :, :])
    return answer


def _integrals(
    course: Course, marks: Array, discount: float, gain: Callable[[Array, int | Array], Array]
) -> list[Array]:
    """In continuous time, return for each mark the sum of `gain` over the steps before it.

    `gain` takes a step's discounted time in each cell, and its period. Its result, like each sum,
    is (..., cohorts, cells).
    """
    steps = course.walk(discount)
    shares, nothing = next(steps)
    totals = [nothing]
    for period in course.step:
        shares, spent = next(steps)
        totals.append(totals[-1] + gain(spent, period))
    if (marks == ENDLESS).any():
        totals.append(totals[-1] + gain(_ever_after(course, shares, discount), course.final))
    return [totals[mark] for mark in marks]


def _sums(course: Course, marks: Array, discount: float, correction: str | Numbers) -> list[Array]:
    """In discrete time, return for each mark the discounted time in each cell up to it.

    Each is a sum of the shares with the weights of the `correction`, shaped (draws, cohorts,
    cells).
    """
    last = len(course.step)
    shares = cycles(course) * np.exp(-discount * np.arange(last + 1.0))[:, None, None]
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
    """Return the discounted time spent in each state up to each mark.

    Continuous time is integrated. Cycles are summed, with the weights of the `correction`.
    """
    if course.lengths is None:
        totals = _sums(course, marks, discount, correction)
    else:
        totals = _integrals(course, marks, discount, lambda spent, period: spent)
    return _at_marks(course, marks, totals, course.cells.recurrent & (not discount))


def entries(course: Course, marks: Array, discount: float) -> Array:
    """Return the discounted number of moves into each state from another, up to each mark.

    The course must be in continuous time.
    """
    cells = course.cells
    source, target = cells.ends.T
    into = np.eye(len(cells.state))[target] * (cells.state[source] != cells.state[target])[:, None]

    def made(spent: Array, period: int | Array) -> Array:
        return (spent[..., source] * course.rates_in(period)) @ into

    totals = _integrals(course, marks, discount, made)
    unending = cells.recurrent & ~cells.graph.absorbing & (not discount)
    return _at_marks(course, marks, totals, unending)
