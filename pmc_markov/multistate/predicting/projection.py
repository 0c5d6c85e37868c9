"""From people, some steps through time, and draws of the parameters to a `Course`.

Every question, plot and decision about a multi-state fit gets its course from `project`. A course
has a batch of (people, draws), and one cohort for each state that people may start in. It is
therefore averaged over the people afterwards, with the weights of `People.at_start`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmc_markov.compute.threads import in_order
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.renewal import Renewal
from pmc_markov.projection.course import Cells, Course
from pmc_markov.tables.codes import first_of_each, row_codes

# From rates (draws, ..., moves), and the time and the person of each, to other rates.
Change = Callable[[Array, Array, Array], Array]

# The fourth-order commutator-free Magnus rule of Blanes and Moan (2006): each step is two halves
# of constant rates, which mix the rates at the two Gauss nodes.
_GAUSS = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MIX = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
_SLOWEST, _FASTEST = -60.0, 20.0  # log rates, in moves across the data's span
_BLOCK = 600_000  # cost times draws, in one task for a thread


@dataclass(frozen=True)
class FollowedMoves:
    """The moves that are followed: the model's own, or fewer, or ones that lead to other cells."""

    cells: Cells  # the model's cells come first
    arrows: Array  # the model's arrow between cells, whose rate each move has

    @classmethod
    def of(cls, people: People) -> "FollowedMoves":
        """All of the model's moves, as they are."""
        cells = people.record.study.space.projected
        return cls(cells, np.arange(len(cells.ends)))


class Projection(Protocol):
    """Steps that are laid out for some people, and ready for any draws."""

    cost: int  # roughly, the arithmetic for one draw
    parts: int  # how many of the course's steps lie between two edges

    def __call__(self, draws: Draws, initial: Array, change: Change | None = None) -> Course:
        """The course from `initial`, the shares by cell (draws, people, cohorts, cells)."""


class _MarkovSteps:
    """Steps of constant rates. Those that are alike share a period, and so one exponential."""

    def __init__(
        self, people: People, edges: Array, moves: FollowedMoves, rule: str, endless: bool
    ) -> None:
        self._people, self._moves, self.parts = people, moves, 2 if rule == "gauss" else 1
        fractions = {"gauss": _GAUSS, "midpoint": [0.5], "start": [0.0]}[rule]
        count, lengths = len(edges), np.diff(edges)
        times = (edges[:, :-1, None] + lengths[..., None] * fractions).reshape(count, -1)
        lengths, steps = np.repeat(lengths / self.parts, self.parts, axis=1), times.shape[1]
        if endless or not steps:  # the rates at the last edge hold for ever
            times, lengths = np.c_[times, edges[:, -1]], np.c_[lengths, np.ones(count)]
        check_limit("values in one result", times.size * len(people.record.design.names))
        columns = people.columns(times).reshape(times.size, -1)
        self._times, self._owner = times.ravel(), np.repeat(np.arange(count), times.shape[1])
        self._columns, self._lengths, self._steps = columns, lengths.ravel(), steps
        self._shape, self._periods = times.shape, np.arange(times.size)
        if rule != "gauss":
            length = np.round(self._lengths / (np.ptp(edges) or 1), 13)
            shifts = people.shifts
            effects = [] if shifts is None else np.c_[shifts.level, shifts.node][self._owner].T
            self._periods = row_codes(length, *columns.T * (self._lengths > 0), *effects)
        self.cost = (self._periods.max() + 1 + count) * len(moves.cells.state) ** 2

    def __call__(self, draws: Draws, initial: Array, change: Change | None = None) -> Course:
        # A change may depend on the time, so then no two steps are alike.
        periods = np.arange(len(self._periods)) if change else self._periods
        kept, scale = first_of_each(periods), -np.log(self._people.span)
        log_rates = self._people.log_rates(self._columns[kept], draws, self._owner[kept])
        rates = np.exp(
            np.clip(log_rates[..., self._moves.arrows], scale + _SLOWEST, scale + _FASTEST)
        )
        rates = change(rates, self._times, self._owner) if change else rates
        if self.parts == 2:
            inside = rates.reshape(len(rates), *self._shape, -1)[:, :, : self._steps]
            pairs = inside.reshape(*inside.shape[:2], -1, 2, inside.shape[-1])
            inside[:] = np.maximum(_MIX @ pairs, 0).reshape(inside.shape)
        step = periods.reshape(self._shape).T
        given = rates.swapaxes(0, 1), step[: self._steps], self._lengths[kept], step[-1]
        return Course(self._moves.cells, initial.swapaxes(0, 1), *given)


class _RenewalSteps:
    """Steps for a clock that resets, where rates depend on when the state was entered."""

    parts = 1

    def __init__(self, people: People, edges: Array, moves: FollowedMoves) -> None:
        self._people, self._moves = people, moves
        self._renewal = Renewal(edges, people.already)
        self._columns = people.columns(self._renewal.times, self._renewal.stayed)
        self.cost = 10 * self._renewal.times.size

    def __call__(self, draws: Draws, initial: Array, change: Change | None = None) -> Course:
        log_rates = self._people.log_rates(self._columns, draws)[..., self._moves.arrows]
        rates, times = np.exp(np.minimum(log_rates, 300)), self._renewal.times
        if change:
            rates = change(rates, times, np.arange(len(times))[:, None])
        # A clock that resets rules out phases, so the initial shares are the same for everyone.
        return self._renewal.course(self._moves.cells, initial[0, 0], rates)


def project(
    people: People,
    edges: Array,
    moves: FollowedMoves | None = None,
    rule: str = "midpoint",
    endless: bool = False,
) -> Projection:
    """Lay out the steps between `edges`, and return the function from draws to their course.

    The `rule` takes each step's rates at its "start", its "midpoint" or its "gauss" nodes. Nobody
    moves before their entry. If the course is `endless`, it can be followed beyond its last edge,
    at the rates that then hold.
    """
    edges, moves = np.maximum(edges, people.entry[:, None]), moves or FollowedMoves.of(people)
    if people.record.study.clock.resets:
        return _RenewalSteps(people, edges, moves)
    return _MarkovSteps(people, edges, moves, rule, endless)


def pooled(course: Course, weights: Array) -> tuple[Array, Array]:
    """One Markov course for all of a course's people and cohorts, with `weights` for each draw.

    Its rates are their moves over their time at risk, so it keeps their shares. Returns the initial
    shares, shaped (1, cells) or (draws, 1, cells), and the rates (steps, draws, moves).
    """
    weights = weights.swapaxes(0, 1)[..., None]
    initial = (course.initial * weights).sum(axis=(0, 2))
    initial = initial if len(initial) == 1 else initial[:, None]
    if course.step.shape[1:] == (1,):  # one person's Markov chain, whose cohorts share its rates
        return initial, course.values[course.step[:, 0]]
    rates = []
    for period, (_, spent) in zip(course.step, list(course.walk(0.0))[1:], strict=True):
        at_risk = spent[..., course.cells.ends[:, 0]] * weights
        made = (at_risk * course.rates_in(period)).sum(axis=(0, 2))
        rates.append(np.maximum(made, 0) / np.maximum(at_risk.sum(axis=(0, 2)), 1e-200))
    return initial, np.array(rates)


def in_blocks(function: Callable[[Draws], Array], draws: Draws, cost: int) -> Array:
    """A function's results for all the draws, found on threads in blocks that suit its `cost`."""
    parts = []
    with Progress("Predicting, draws", len(draws)) as progress:
        for part in in_order(function, draws.in_blocks(_BLOCK // cost)):
            parts.append(part)
            progress.advance(len(part))
    return np.concatenate(parts)
