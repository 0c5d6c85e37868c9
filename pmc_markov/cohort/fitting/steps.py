"""Checking the steps that lead through a cohort's targets, once the parameters are known.

This matters only where rates use continuous time. `data.target_steps` lays the steps out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmc_markov.cohort.data.runs import Runner
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.core.errors import ConvergenceWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.timing.features import Role
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.settling import TOLERANCE, Accuracy, settle

_REFERENCE = Accuracy(aim=TOLERANCE / 4, most_steps=2**12)  # what the steps are judged by
_NOTABLE = 10 * TOLERANCE  # chains cannot be given shorter steps, so a smaller error is let pass


class SteppedTargets(NamedTuple):
    """A runner, and the calibration on its steps."""

    runner: Runner
    calibration: Calibration

    def on(self, grid: Grid) -> "SteppedTargets":
        """Return the same targets on another grid."""
        runner, targets = self.runner.with_timing(grid=grid), self.calibration.targets
        whole = Problem.of(runner, runner.population.schedule(targets), targets)
        return SteppedTargets(runner, replace(self.calibration, whole=whole))

    @np.errstate(all="ignore")
    def means(self, xs: Array) -> Array:
        """Return all targets' means as one row, at standardised `xs` (problems, coefficients)."""
        return np.concatenate(self.calibration.means(xs))[None]

    def checked(self, xs: Array) -> tuple[float, "SteppedTargets"]:
        """Return the steps' largest error in a target's mean at `xs`, and steps that will do."""
        runner, population = self.runner, self.runner.population
        if (used := population.timing.grid) is None:
            return 0.0, self
        groups = list(range(len(population.groups)))
        theta = self.calibration.coefficients.values(xs)
        scans = runner.scans(population.covariates, groups, theta)
        first = Grid.through(used.edges[[0, -1]]).heeding(*scans)
        found = settle(lambda grid, rows: self.on(grid).means(xs), first, 1, _REFERENCE)
        error = _REFERENCE.change(self.means(xs), found.values).item()
        if error < TOLERANCE / 2:
            return max(error, found.errors.item()), self
        # The old edges stay, since a search goes on to other values, which move the events.
        return error, self.on(replace(found.grid.cut_at(used.edges), rule=used.rule))

    def warn_of_moving_jumps(self) -> None:
        """Warn if a parameter moves a jump, which the fixed steps of a PyMC model cannot follow."""
        population = self.runner.population
        if population.timing.grid is None:
            return
        (scan,) = self.runner.scans(population.covariates, [0], None)
        if moving := scan.features.only(Role.JUMP).inputs - set(scan.values):
            warn(
                f"A rate jumps at a time that depends on {listing(sorted(moving))}. A PyMC model "
                "takes fixed steps, so the jump may be off by part of a step, and has no gradient. "
                "Make its time a constant, or smooth it with expit().",
                ConvergenceWarning,
            )

    def warn_of_chains(self, xs: Array) -> None:
        """Warn if the steps are notably too long at `xs`, the mean of some chains."""
        if (error := self.checked(xs)[0]) > _NOTABLE:
            warn(
                f"The chains took fixed steps of time, which put a target off by {error:.2g} at "
                "their mean. Make the time of each jump or narrow bump a constant.",
                ConvergenceWarning,
            )
