"""Laying out each group's run: its start, its steps, and where its targets are read.

A *run* takes one group's shares forward from time 0. The shares are held in *cells*, which are the
states split by time in state. A *period* stands for all the steps that have the same matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmc_markov.cohort.data.chain import Chain
from pmc_markov.cohort.data.noise import Observed
from pmc_markov.cohort.data.population import Population
from pmc_markov.cohort.data.schedule import Covariates, Schedule, what_if
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.projection.course import Course
from pmc_markov.tables.types import Table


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

    def course(self, cohort: Cohort, theta: Array) -> Course:
        """Return one group's run in the projection engine's form, for each row of `theta`."""
        chain = self.chain
        moves = chain.weights(cohort.columns, theta)[0][..., chain.moves].swapaxes(0, 1)
        lengths = cohort.lengths if chain.diagram.continuous else None
        if lengths is not None:  # a faster move changes nothing, but would overflow
            moves = np.minimum(moves, 1e9 / lengths[:, None, None])
        initial = cohort.initial[None, : chain.first_cell[-1]]
        return Course(chain.cells, initial, moves, cohort.step, lengths, cohort.step[-1])

    def history(self, members: list[int], covariates: Table | None) -> Covariates:
        """Return the model's covariates, or the user's "what if" ones for these groups."""
        fitted, column = self.population.covariates, self.population.group_column
        if covariates is None:
            return fitted
        return what_if(covariates, fitted, self.design, self.population.groups, column, members)

    def to_times(
        self, members: list[int], times: Array, covariates: Table | None
    ) -> Iterator[tuple[Cohort, Array]]:
        """Yield the run of each group in `members`, and the step at which it reaches each time.

        The runs take coefficients on the user's scale. `covariates` may replace the model's.
        """
        population = self.population
        if not population.timing.continuous and (times % 1 != 0).any():
            raise ModelError(
                f"The time {times[times % 1 != 0][0]:g} is between cycles. Use whole ones."
            )
        history = self.history(members, covariates)
        group = np.repeat(members, len(times))
        time = np.tile(times, len(members))
        schedule = Schedule(history, population.timing.reaching(times.max()), group, time)
        columns = self.chain.columns(self.design, schedule.table, standardised=False)
        steps = schedule.position(group, time).reshape(len(members), -1)
        for g, positions in zip(members, steps, strict=True):
            yield self._cohort(schedule, columns, g, np.zeros(0)), positions
