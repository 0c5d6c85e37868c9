"""The kinds of people that an answer is about, and their rates as time passes.

A *cell* is a state, or one phase of a state that has several. Where a random effect is averaged
over, each person is here as several *copies*, one at each node of a quadrature.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.types import Array
from pmc_markov.formula.design import needed_columns
from pmc_markov.formula.parsing import parse_formula
from pmc_markov.inference.draws import Draws
from pmc_markov.multistate.data.clock import TIME_IN_STATE
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import Effect, Shifts, copies_at_nodes
from pmc_markov.tables.codes import first_of_each, positions_within, row_codes
from pmc_markov.timing.events import Advancing, Cuts, Scan
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.rules import MEAN, MIDPOINT

_EARLY = 0.05  # of the data's span: how long after a steep start the rates count as the earliest
_OVERFLOW, _MOST_MOVES = 300.0, 1e8  # a log rate; and the expected moves in a step, at most
SHARED_CUTS = 32  # so many times of events are edges for everyone, and the rest only for some


@dataclass(frozen=True)
class People:
    """Kinds of people. Each array has an entry for each kind, unless its comment says otherwise."""

    record: PanelRecord
    covariates: pd.DataFrame  # rows of covariates, which hold from their time until the next one's
    taken: Array  # (rows of covariates,): the time of each
    rows: Array  # (people, 2): the range of each one's rows of covariates
    share: Array
    already: Array  # how long each has been in their state, at the time of their first row
    person: Array  # whom each copy stands for; one person's copies share out that person's weight
    shifts: Shifts | None = None
    holds_rates: bool = False  # whether rates stay as they were at the latest row of covariates

    def with_effects(self, effects: list[Effect], level: Array, most: int | None = None) -> Self:
        """These people at the given levels (people, effects); new levels are averaged over."""
        person, weights, shifts = copies_at_nodes(effects, level, most)
        copied = {name: getattr(self, name)[person] for name in ("rows", "already", "person")}
        return replace(self, share=self.share[person] * weights, shifts=shifts, **copied)

    @cached_property
    def originals(self) -> tuple[Self, Array]:
        """These people with no random effects and so no copies, and each copy's position there."""
        which = row_codes(self.rows[:, 0], self.already)
        first = first_of_each(which)
        kept = {name: getattr(self, name)[first] for name in ("rows", "already", "person")}
        return replace(self, share=np.bincount(which, self.share), shifts=None, **kept), which

    def only(self, chosen: Array) -> Self:
        """Some of these people, who must have no random effects."""
        names = "rows", "share", "already", "person"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @cached_property
    def proportional(self) -> Array:
        """A code for each person. Those with the same code have rates in a constant ratio.

        They enter together, their covariates never change, and they agree on every covariate that
        is in a column with a clock.
        """
        clock, table = self.record.study.clock, self.covariates
        clocks = {*clock.supplied, *clock.growing}
        moving = set[str]().union(*(names for names in self.record.design.reads if names & clocks))
        person, row, _ = self.spells
        first = self.rows[:, 0]
        steady = [table[name].array for name in table if name != TIME_IN_STATE]
        values = row_codes(np.zeros(len(table)), *steady)
        changes = np.bincount(person, values[row] != values[first[person]]) > 0
        apart = np.where(changes | self.holds_rates, np.arange(len(first)), -1)
        shared = [table[name].array[first] for name in table if name in moving]
        return row_codes(apart, self.entry, self.already, *shared)

    @cached_property
    def entry(self) -> Array:
        """The time from which each is followed."""
        return self.taken[self.rows[:, 0]]

    @property
    def start(self) -> float:
        """The earliest time from which anyone is followed."""
        return float(self.entry.min())

    @property
    def span(self) -> float:
        """The length of time that the fitted data cover, which sets the scale of the steps."""
        return self.record.study.span

    @property
    def is_steep(self) -> bool:
        """Whether a rate that weighs the time already spent is steep where the data begin.

        Such a rate has a random effect, or leads out of a state with phases.
        """
        study = self.record.study
        tells = study.space.sizes[study.graph.ends[:, 0]] > 1
        for effect in self.shifts.effects if self.shifts else []:
            tells |= effect.loading > 0
        formulas = compress(study.declared.rates.values(), tells)
        arguments = [text for formula in formulas for text in parse_formula(formula).steep]
        is_near = study.since_steep.min() < self.span / 1000
        integrated = self.record.likelihood.max_step is not None
        return integrated and is_near and study.clock.time in needed_columns(arguments)

    @cached_property
    def spells(self) -> tuple[Array, Array, Array]:
        """For each row of each person's covariates: the person, the row, and its last time."""
        person, k = positions_within(np.maximum(np.diff(self.rows)[:, 0], 1))
        row = self.rows[person, 0] + k
        is_last = np.diff(person, append=-1) != 0
        return person, row, np.where(is_last, np.inf, np.roll(self.taken[row], -1))

    def scan(self, origin: float | Array = 0.0) -> Scan:
        """The rates' features for people who never move, with a row for each of `spells`.

        The scan's time is counted from `origin`, which may differ between the spells.
        """
        clock, (person, row, _) = self.record.study.clock, self.spells
        scan = clock.scan(self.record.features, self.covariates.iloc[row], self.taken[row] - origin)
        values = {**scan.values, clock.time: Advancing(origin)}
        if clock.resets:
            values[TIME_IN_STATE] = Advancing((self.already - self.entry)[person] + origin)
        return replace(scan, values=values)

    def _rows_at(self, times: Array) -> Array:
        """The row of covariates that holds at each of `times`, shaped (people, times)."""
        rows = np.repeat(self.rows[:, :1], times.shape[1], axis=1)
        for k in np.flatnonzero(np.diff(self.rows)[:, 0] > 1):
            first, last = self.rows[k]
            rows[k] += np.searchsorted(self.taken[first + 1 : last], times[k], side="right")
        return rows

    def columns(self, times: Array, stayed: Array | None = None) -> Array:
        """The design's columns at some times, shaped (people, times, columns).

        `times` may have a first axis of people. `stayed` is the time in the state at each; by
        default it is that of someone who never moves.
        """
        clock, times = self.record.study.clock, times + np.zeros((len(self.rows), 1))
        rows, time = self._rows_at(times).ravel(), times.ravel()
        period = np.searchsorted(clock.change_points, time, side="right")
        time = self.taken[rows] if self.holds_rates else time
        table = clock.table(self.covariates.iloc[rows], time, time - self.taken[rows], period)
        if clock.resets:
            stayed = (self.already - self.entry)[:, None] + times if stayed is None else stayed
            table[TIME_IN_STATE] = clock.nudged(stayed.ravel())
        return self.record.design.columns(table).reshape(*times.shape, -1)

    def log_rates(self, columns: Array, draws: Draws, owner: Array | None = None) -> Array:
        """The log rates between cells, shaped (draws, ..., moves), from columns (..., columns).

        The first axis of `columns` is the people; or else `owner` gives the person of each entry.
        """
        space, design = self.record.study.space, self.record.design
        spare = (slice(None), *[None] * (columns.ndim - 2))
        predictors = columns @ design.slopes(draws.values)[..., : len(space.graph.ends)][spare]
        if self.shifts is not None:
            shifts = self.shifts(draws)
            predictors += shifts[:, :, None] if owner is None else shifts[:, owner]
        if not space.stays:
            return predictors
        values = draws.values[:, [design.position(name) for name in space.names]]
        values = values[spare][..., None, :]
        return space.log_rates(np.clip(predictors, -300, 300), np.clip(values, -300, 300))

    @cached_property
    def _nodes_so_far(self) -> tuple[Array, Array]:
        """The columns at the nodes of the time already spent, and the time that each stands for.

        The times are shaped (people, steps, nodes). Before the data begin nothing is known of the
        rates, so there they are the earliest ones.
        """
        study, began = self.record.study, self.entry - self.already
        earliest = np.minimum(self.entry, study.visits.time.min())
        person, row, _ = self.spells
        scan = self.scan(began[person])[np.flatnonzero(row == self.rows[person, 0])]
        points = np.c_[np.tile(study.clock.change_points, (len(began), 1)), earliest]
        each = np.repeat(np.arange(len(began)), points.shape[1])
        cuts = Cuts(each, (points - began[:, None]).ravel())
        cuts = Cuts.joined([cuts, scan.events(0 * began, self.already)])
        common, others = cuts.commonest(SHARED_CUTS)
        grid = Grid.through(0, self.already.max()).heeding(scan, events=common).cut_at(common)
        if study.space.stays and not grid.is_exact:  # the order of the moves between phases matters
            grid = grid.halved().halved()
        rule = MIDPOINT if grid.is_exact else MEAN
        edges = np.minimum(grid.for_each(others, len(began))[0], self.already[:, None])
        stayed = rule.nodes(edges)
        times, earliest = began[:, None] + stayed, earliest[:, None]
        times = np.where(times < earliest, earliest + self.is_steep * _EARLY * self.span, times)
        return self.columns(times, stayed), rule.weights(edges).reshape(
            len(began), -1, len(rule.fractions)
        )

    def stay_so_far(self, draws: Draws) -> Array:
        """The chance of lasting `already` in each state, and of then being in each of its cells.

        It is shaped (draws, people, states, cells).
        """
        space, (columns, lengths) = self.record.study.space, self._nodes_so_far
        rates = np.exp(np.minimum(self.log_rates(columns, draws), _OVERFLOW))
        moves = (rates.reshape(len(rates), *lengths.shape, -1) * lengths[..., None]).sum(axis=-2)
        moves, left = np.minimum(moves, _MOST_MOVES), space.entering(np.eye(len(space.sizes)))
        for made in np.moveaxis(moves, 2, 0) if space.stays else [moves.sum(axis=2)]:
            within = space.cells.generator(made) - space.cells.matrix(made * ~space.internal)
            left = left @ np.maximum(expm(within), 0)
        # If the chance of so long a stay underflows, whoever is left is in the last phase.
        return left + 1e-300 * np.eye(len(space.state))[space.first + space.sizes - 1]

    def at_start(self, draws: Draws) -> tuple[Array, Array]:
        """Where people are at their entry, and how much each kind counts, for each first state.

        Returns the shares by cell (draws, people, states, cells) and the weights (draws, people,
        states), of which the first two axes may have length 1. Someone who has already stayed a
        while is further on in the phases, and is likelier to be a copy with a low frailty.
        """
        space = self.record.study.space
        fresh = space.entering(np.eye(len(space.sizes)))[None, None]
        if not (self.already.any() and (space.stays or self.shifts)):
            return fresh, np.outer(self.share, np.ones(len(space.sizes)))[None]
        left = self.stay_so_far(draws)
        survived = left.sum(axis=-1)
        firsts = np.flatnonzero(np.diff(self.person, prepend=-1))
        weights = survived * self.share[:, None]
        scale = np.add.reduceat(self.share, firsts)[:, None] / np.add.reduceat(weights, firsts, 1)
        counts = np.diff(firsts, append=len(self.person))
        return left / survived[..., None], weights * np.repeat(scale, counts, axis=1)
