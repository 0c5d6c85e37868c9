"""A model's targets as one problem for each set of coefficients, and the ways to solve them.

A *problem* gives the means of some targets as a function of *standardised* coefficients, which are
on the optimiser's scale. The *noise* is the sd of least-squares targets, and the counts'
dispersion.
"""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.cohort.fitting.pooling import Hierarchy, fit_hierarchy
from pmc_markov.cohort.fitting.problem import Problem, RestrictedProblem
from pmc_markov.cohort.fitting.search import Settings, solve_each
from pmc_markov.cohort.fitting.solution import Solution
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import mapper, serial_blas, spans
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.limits import real_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Params
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.parameters import read_params
from pmc_markov.inference.restriction import Restriction
from pmc_markov.tables import row_name
from pmc_markov.tables.states import label

ByGroup: TypeAlias = float | Mapping[Any, float] | pd.Series | None
_TASKS, _MOST_IN_TASK = 16, 4 * WIDTH  # for an executor: the tasks wanted, and the groups in one


def _by_group(argument: str, given: ByGroup, groups: list[str], least: float) -> dict[int, float]:
    """Read one number, or one for each group, and return them by the group's position.

    None and NaN are left out. A number below `least` is refused, in the name of `argument`.
    """
    values = dict.fromkeys(groups, given)
    if isinstance(given, Mapping | pd.Series):
        values = {label(key): value for key, value in given.items()}
    numbers = {}
    for g, group in enumerate(groups):
        if group not in values:
            raise ModelError(f"{argument} has no value for the group {group!r}.")
        if (value := values[group]) is not None and value == value:
            numbers[g] = real_number(argument, value, least)
    return numbers


@dataclass(frozen=True)
class Calibration:
    """The targets, the coefficients and the pooling: all that is needed to fit a cohort.

    With complete pooling there is one problem, `whole`. Otherwise there is one for each group.
    """

    targets: Targets
    whole: Problem
    coefficients: Coefficients
    pooling: str
    dispersed: bool

    @cached_property
    def rows(self) -> list[slice]:
        """The slice of the targets that belongs to each group."""
        return self.targets.by_group()

    @cached_property
    def problems(self) -> list[Problem]:
        """A problem for each set of coefficients."""
        if self.pooling == "complete":
            return [self.whole]
        return [self.of_group(group) for group in range(len(self.rows))]

    def of_group(self, group: int) -> Problem:
        """Return the problem of one group's targets alone."""
        whole = self.whole
        observed = whole.observed[self.rows[group]]
        return dataclasses.replace(whole, cohorts=[whole.cohorts[group]], observed=observed)

    def restricted(self, restriction: Restriction) -> Self:
        """Return this calibration as a function of only the coefficients that are not fixed."""
        if restriction.free.all():
            return self
        whole = self.whole
        problem = RestrictedProblem(
            whole.chain, whole.sums, whole.cohorts, whole.observed, restriction
        )
        return dataclasses.replace(self, whole=problem, coefficients=restriction.rest)

    def read(self, params: Params, argument: str = "params") -> Array:
        """Read the user's values, and return them standardised, shaped (problems, coefficients).

        Keys are (group, name), or names alone, which then hold for every group. If `argument` is
        "start", names that are left out take their default values.
        """
        coefficients = self.coefficients
        defaults = coefficients.values(coefficients.centre) if argument == "start" else None
        by_group: dict[str, dict[str, float]] = {}
        for key, value in params.items() if hasattr(params, "items") else ():
            if isinstance(key, tuple) and self.pooling != "complete":
                by_group.setdefault(label(key[0]), {})[key[1]] = value
        if not by_group:
            row = read_params(params, coefficients.names, defaults, argument)
            return self.standardise(np.tile(row, (len(self.problems), 1)))
        rows = [
            read_params(by_group.get(g, {}), coefficients.names, defaults, f"{argument} for {g!r}")
            for g in self.targets.groups
        ]
        return self.standardise(np.array(rows))

    def standardise(self, rows: Array) -> Array:
        """Convert rows of coefficients from the user's scale, as a contiguous array."""
        return np.ascontiguousarray(self.coefficients.standardise(rows))

    def means(self, xs: Array) -> list[Array]:
        """Return the means of each problem's targets, at that problem's row of `xs`."""
        return [problem.means(x) for problem, x in zip(self.problems, xs, strict=True)]

    def noises(self, means: list[Array], sigma: ByGroup, dispersion: ByGroup) -> list[Noise]:
        """Return each problem's noise: as given, or else as estimated from its residuals."""
        groups = self.targets.groups[: len(self.problems)]
        sigmas = _by_group("sigma", sigma, groups, least=0)
        dispersions = _by_group("dispersion", dispersion, groups, least=1)
        noises = []
        for g, (problem, fitted) in enumerate(zip(self.problems, means, strict=True)):
            used = np.full(len(fitted), len(self.coefficients.names) / len(fitted))
            noise = problem.observed.estimate(fitted, used, self.dispersed)
            noises.append(Noise(sigmas.get(g, noise.sigma), dispersions.get(g, noise.dispersion)))
        return noises

    def refuse_impossible(self, xs: Array) -> None:
        """Raise an error that names a target which cannot occur at `xs`, if there is one."""
        means, observed = np.concatenate(self.means(xs)), self.targets.observed
        impossible = np.isnan(means) | (observed.counted & (means <= 0) & (observed.value > 0))
        if impossible.any():
            row = row_name(self.targets.frame, self.targets.row[impossible.argmax()])
            raise DataError(
                f"The target in row {row} is impossible: nobody can be in its state, or its "
                "`among`, by then. Check its time, initial and the matrix."
            )

    def solve(
        self, starts: Array, settings: Settings, executor: Executor | None = None
    ) -> list[Solution | None]:
        """Fit each problem by itself, from its row of `starts`, and return the solutions.

        A problem whose targets are impossible gives None. If all do, an error names such a target.
        """
        size = 1 + len(starts) // _TASKS
        if settings.batches(self.problems):
            size += -size % WIDTH  # so that the lanes are full
        batches = [slice(*span) for span in spans(len(starts), min(_MOST_IN_TASK, size))]
        problems = [self.problems[batch] for batch in batches]
        origins = [starts[batch] for batch in batches]
        each = mapper(executor)
        solutions: list[Solution | None] = []
        with Progress("Fitting, groups", len(starts)) as progress:
            for solved in each(partial(solve_each, settings=settings), problems, origins):
                solutions += solved
                progress.advance(len(solved))
        if not any(solutions):
            self.refuse_impossible(starts)
        return solutions

    def pool(self, start: Array) -> Hierarchy:
        """Fit the groups with partial pooling, starting them all at the standardised `start`."""
        self.refuse_impossible(np.tile(start, (len(self.problems), 1)))
        with serial_blas(), np.errstate(all="ignore"):
            return fit_hierarchy(self.problems, self.targets.observed, start, self.dispersed)
