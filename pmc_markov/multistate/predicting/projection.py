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
from pmc_markov.multistate.predicting.itinerary import Itinerary
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.renewal import Renewal
from pmc_markov.projection.course import Cells, Course
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.timing.rules import Rule

# From rates (draws, ..., moves), and the time, the person and any time in state of each, to other
# rates. Where a clock resets, these may be followed by those of tallies.
Change = Callable[[Array, Array, Array, Array | None], Array]

_SLOWEST, _FASTEST = -60.0, 20.0  # log rates, in moves across the data's span or a shorter step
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
    marks: Array  # how many of the course's steps lead up to each edge of the grid

    def __call__(self, draws: Draws, initial: Array, change: Change | None = None) -> Course:
        """The course from `initial`, the shares by cell (draws, people, cohorts, cells)."""


class _MarkovSteps:
    """Steps of constant rates. Those that are alike share a period, and so one exponential."""

    def __init__(
        self,
        people: People,
        edges: Array,
        marks: Array,
        moves: FollowedMoves,
        rule: Rule,
        endless: bool,
    ) -> None:
        self._people, self._moves, self._rule, self.marks = people, moves, rule, rule.parts * marks
        times, lengths, weights = rule.nodes(edges), rule.lengths(edges), rule.weights(edges)
        count, self._steps = lengths.shape
        if endless or not self._steps:  # the rates at the last edge hold for ever
            last, one = edges[:, [-1, -1]], np.tile([0.0, 1.0], (count, 1))
            times, lengths = np.c_[times, rule.nodes(last)], np.c_[lengths, rule.lengths(one)]
            weights = np.c_[weights, rule.weights(people.span * one)]
        check_limit("values in one result", times.size * len(people.record.design.names))
        originals, which = people.originals
        columns = originals.columns(times[first_of_each(which)])[which].reshape(times.size, -1)
        self._times, self._owner = times.ravel(), np.repeat(np.arange(count), times.shape[1])
        self._columns, self._lengths = columns, lengths.ravel()
        self._fastest = _FASTEST - np.log(np.clip(weights.reshape(-1, 1), 1e-100, people.span))
        self._periods = np.arange(lengths.size)
        if len(rule.fractions) == 1:
            length = np.round(self._lengths / (np.ptp(edges) or 1), 13)
            shifts = people.shifts
            effects = [] if shifts is None else shifts.keys[self._owner].T
            self._periods = row_codes(length, *columns.T * (self._lengths > 0), *effects)
        self.cost = (self._periods.max() + 1 + count) * len(moves.cells.state) ** 2

    def __call__(self, draws: Draws, initial: Array, change: Change | None = None) -> Course:
        # A change may depend on the time, so then no two steps are alike.
        periods = np.arange(len(self._periods)) if change else self._periods
        kept = first_of_each(periods)
        nodes = kept if len(self._rule.fractions) == 1 else slice(None)
        log_rates = self._people.log_rates(self._columns[nodes], draws, self._owner[nodes])
        slowest = _SLOWEST - np.log(self._people.span)
        rates = np.exp(np.clip(log_rates[..., self._moves.arrows], slowest, self._fastest[nodes]))
        rates = change(rates, self._times, self._owner, None) if change else rates
        step = periods.reshape(len(self._people.share), -1).T
        moves = self._rule.steady_rates(rates.swapaxes(0, 1))
        given = moves, step[: self._steps], self._lengths[kept], step[-1]
        return Course(self._moves.cells, initial.swapaxes(0, 1), *given)


class _RenewalSteps:
    """Steps for a clock that resets, where rates depend on when the state was entered.

    People whose rates differ only by a factor share their integrals, as the copies of one do. The
    first of each such kind is its *example*.
    """

    def __init__(
        self, people: People, edges: Array, marks: Array, moves: FollowedMoves, stays: Array
    ) -> None:
        self._people, self._moves, self.marks = people, moves, marks
        originals, which = people.originals
        edges = edges[first_of_each(which)]
        kinds = row_codes(
            originals.proportional, np.unique(edges, axis=0, return_inverse=True)[1].ravel()
        )
        examples = first_of_each(kinds)
        self._examples, self._kind = originals.only(examples), kinds[which]
        self._renewal = Renewal(edges[examples], self._examples.already, stays)
        self._columns = self._examples.columns(self._renewal.times, self._renewal.stayed)
        at_end = originals.columns(edges[:, -1:])
        self._differences = (at_end - at_end[examples][kinds])[which]
        # The rates are found once for each example, and the rest runs in SIMD lanes.
        self.cost = (4 * len(self._columns) + len(which) // 4) * self._renewal.times.shape[1]

    def __call__(self, draws: Draws, initial: Array, change: Change | None = None) -> Course:
        renewal, arrows, kind = self._renewal, self._moves.arrows, self._kind
        logs = (
            self._examples.log_rates(self._columns, draws),
            self._people.log_rates(self._differences, draws),
        )
        rates, factors = (np.exp(np.minimum(x[..., arrows], 300)) for x in logs)
        if change:
            row = np.arange(len(kind))
            nodes = renewal.times[kind], row[:, None], renewal.stayed[kind]
            rates = change(rates[:, kind] * factors, *nodes)
            hazards, factors = renewal.hazards(rates, kind), np.ones(rates[:, :, :1].shape)
        else:
            row, hazards = kind, renewal.hazards(rates, np.arange(rates.shape[1]))
        # A clock that resets rules out phases, so the initial shares are the same for everyone.
        return renewal.course(
            self._moves.cells, initial[0, 0], hazards, row, kind, factors[:, :, 0]
        )


def project(
    people: People, itinerary: Itinerary, moves: FollowedMoves | None = None, endless: bool = False
) -> Projection:
    """Lay out an itinerary's steps, and return the function from draws to their course.

    Nobody moves before their entry. If the course is `endless`, it can be followed beyond its last
    edge, at the rates that then hold.
    """
    (originals, which), grid = people.originals, itinerary.grid
    edges, marks = grid.for_each(itinerary.cuts, len(originals.share))
    edges, moves = (
        np.maximum(edges[which], people.entry[:, None]),
        moves or FollowedMoves.of(people),
    )
    if people.record.study.clock.resets and grid.steps:
        return _RenewalSteps(people, edges, marks, moves, itinerary.stays)
    return _MarkovSteps(people, edges, marks, moves, grid.rule, endless)


def in_blocks(function: Callable[[Draws], Array], draws: Draws, cost: int) -> Array:
    """A function's results for all the draws, found on threads in blocks that suit its `cost`."""
    parts = []
    with Progress("Predicting, draws", len(draws)) as progress:
        for part in in_order(function, draws.in_blocks(_BLOCK // cost)):
            parts.append(part)
            progress.advance(len(part))
    return np.concatenate(parts)
