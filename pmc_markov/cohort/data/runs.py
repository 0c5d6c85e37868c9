"""Laying out each group's run: its start, its steps, and where its targets are read.

A *run* takes one group's shares forward from time 0. The shares are held in *cells*, which are the
states split by time in state. A *period* stands for all the steps that have the same matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pmc_markov.cohort.data.chain import Chain
from pmc_markov.cohort.data.noise import Observed
from pmc_markov.cohort.data.population import Population
from pmc_markov.cohort.data.schedule import Covariates, Schedule, what_if
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.compute.threads import spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.projection.course import Course
from pmc_markov.tables.types import Table
from pmc_markov.timing.events import Scan
from pmc_markov.timing.features import Features
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.rules import MIDPOINT, Rule
from pmc_markov.timing.settling import Accuracy, settle_scanned, warn_if_unsettled

_BLOCK = 300_000  # matrix entries to compute at once: few enough to stay in the processor's cache
_MOST_MOVES_IN_STEP = 1e9  # more change nothing, but would overflow
# From a course, and the number of its steps that lead up to each time, to an array (draws, ...).
Reading = Callable[[Course, Array], Array]


class Cohort(NamedTuple):
    """One group's run, as the kernels take it."""

    columns: Array  # what `Chain.weights` reads, with a first axis of periods
    lengths: Array  # (periods,): the length of time of each
    step: Array  # (steps,): the period of each
    initial: Array  # (cells,)
    readout: Array  # (targets, 5): the steps and the sums at which each target is read


@dataclass(frozen=True)
class Runs:
    """Some groups' runs, and the targets that they are read at."""

    chain: Chain
    sums: Array  # (sums, cells)
    cohorts: list[Cohort]
    observed: Observed


@dataclass(frozen=True)
class Runner:
    """All that is needed to run the groups: the chain, its terms, and who starts where."""

    chain: Chain
    design: Design
    population: Population

    def _cohort(self, schedule: Schedule, columns: Array, group: int, readout: Array) -> Cohort:
        """Cut one group's run out of a schedule, whose periods have these `columns`."""
        periods, step = schedule.steps(group)
        initial = np.zeros(self.chain.size)
        initial[self.chain.first_cell[:-1]] = self.population.initial[group]
        return Cohort(columns[periods], schedule.lengths[periods], step, initial, readout)

    def to_targets(self, schedule: Schedule, targets: Targets) -> list[Cohort]:
        """Return each group's run through its targets, for standardised coefficients."""
        columns = self.chain.columns(self.design, schedule.table, standardised=True)
        time = schedule.position(targets.group, targets.time)
        opening = schedule.position(targets.group, targets.opening)
        since = np.where(np.isnan(targets.since), -1, opening)
        readout = np.c_[time, since, targets.top, opening, targets.bottom]
        return [
            self._cohort(schedule, columns, group, readout[rows])
            for group, rows in enumerate(targets.by_group())
        ]

    @property
    def changes_within_steps(self) -> bool:
        """Whether time is continuous and the rates use it, so that a grid must be chosen."""
        return self.population.timing.grid is not None

    @property
    def edges(self) -> Array | None:
        """The edges of the grid that leads through the targets, if there is one."""
        grid = self.population.timing.grid
        return None if grid is None else grid.edges

    def with_timing(self, **changes: Grid | Features | None) -> Self:
        """Return a copy whose `Timing` has these fields changed."""
        timing = replace(self.population.timing, **changes)  # type: ignore[arg-type]
        return replace(self, population=replace(self.population, timing=timing))

    def scans(self, history: Covariates, members: list[int], theta: Array | None) -> list[Scan]:
        """Return the arrows' features with their inputs, for some groups and rows of `theta`."""
        features = self.population.timing.features
        by_group = [history.inputs(members[0], features.inputs)]
        if len(by_group[0]) > 1:  # they read more than the time
            by_group += [history.inputs(group, features.inputs) for group in members[1:]]
        return [Scan(features, {**self.chain.named(theta), **inputs}) for inputs in by_group]

    def read(
        self, reading: Reading, run: tuple[Cohort, Array], theta: Array, rule: Rule = MIDPOINT
    ) -> Array:
        """Project a run from `to_times` at each row of `theta`, and return what `reading` gives.

        `rule` is that of the run's grid.
        """
        chain, (cohort, positions), nodes = self.chain, run, len(rule.fractions)
        initial, step, lengths = cohort.initial[None, : chain.first_cell[-1]], cohort.step, None
        if chain.diagram.continuous:
            whole = cohort.lengths.reshape(-1, nodes).sum(axis=1)
            lengths = np.repeat(whole / rule.parts, rule.parts)
            step = step if nodes == 1 else np.arange(len(lengths))
        found = []
        for first, last in spans(len(theta), 1 + _BLOCK // (len(cohort.step) * len(chain.ends))):
            weights = chain.weights(cohort.columns, theta[first:last].copy())[0]
            moves = weights[..., chain.moves].swapaxes(0, 1)
            if lengths is not None:
                fastest = _MOST_MOVES_IN_STEP / lengths[:, None, None]
                moves = np.minimum(rule.steady_rates(moves), fastest)
            course = Course(chain.cells, initial, moves, step, lengths, step[-1])
            found.append(reading(course, positions // nodes * rule.parts))
        return np.concatenate(found)

    def projections(
        self,
        reading: Reading,
        members: list[int],
        times: Array,
        covariates: Table | None,
        accuracy: Accuracy,
    ) -> Iterator[Callable[[Array], Array]]:
        """Yield, for each group in `members`, the function from rows of parameters to a reading.

        Where rates use the time, each row gets steps that are short enough for it. A single row at
        which a move is impossible raises an error.
        """
        history = self.history(members, covariates)

        def on_run(run: tuple[Cohort, Array], theta: Array, rule: Rule = MIDPOINT) -> Array:
            if len(theta) == 1:
                self.chain.check(run[0].columns, theta[0])
            return self.read(reading, run, theta, rule)

        def settled(group: int, theta: Array) -> Array:
            def answer(grid: Grid, rows: Array) -> Array:
                (run,) = self.to_times([group], times, history, grid)
                given = on_run if len(theta) == 1 else partial(self.read, reading)
                return given(run, theta[rows], grid.rule)

            grid, scans = Grid.through(0, times), self.scans(history, [group], theta)
            found = settle_scanned(answer, grid, scans, len(theta), accuracy)
            warn_if_unsettled("This answer", found.errors.max())
            return found.values

        if self.changes_within_steps:
            return (partial(settled, group) for group in members)
        return (partial(on_run, run) for run in self.to_times(members, times, history))

    def history(self, members: list[int], covariates: Table | None) -> Covariates:
        """Return the model's covariates, or the user's "what if" ones for these groups."""
        fitted, column = self.population.covariates, self.population.group_column
        if covariates is None:
            return fitted
        return what_if(covariates, fitted, self.design, self.population.groups, column, members)

    def to_times(
        self, members: list[int], times: Array, history: Covariates, grid: Grid | None = None
    ) -> Iterator[tuple[Cohort, Array]]:
        """Yield the run of each group in `members`, and the step at which it reaches each time.

        The runs take coefficients on the user's scale. In continuous time their steps end at
        `times`, at changes in the `history` of the covariates, and at the edges of any `grid`.
        """
        population = self.population
        if not population.timing.continuous and (times % 1 != 0).any():
            raise ModelError(
                f"The time {times[times % 1 != 0][0]:g} is between cycles. Use whole ones."
            )
        group = np.repeat(members, len(times))
        time = np.tile(times, len(members))
        schedule = Schedule(history, replace(population.timing, grid=grid), group, time)
        columns = self.chain.columns(self.design, schedule.table, standardised=False)
        steps = schedule.position(group, time).reshape(len(members), -1)
        for g, positions in zip(members, steps, strict=True):
            yield self._cohort(schedule, columns, g, np.zeros(0)), positions
