"""Draws of an ODE's steps, given the data and a draw of the parameters.

The steps are first drawn from a normal approximation. But growth compounds, so a path from such a
draw drifts off the data. Each is therefore moved until the reports' means are where the linear
approximation put them, as in randomise-then-optimise (Bardsley and others, 2014).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.likelihoods.base import Fault
from pmc_markov.compartment.likelihoods.coordinates import Coordinates
from pmc_markov.compartment.likelihoods.ode import Solver
from pmc_markov.compartment.likelihoods.walking.joint import JointSeries, Penalised
from pmc_markov.compartment.likelihoods.walking.laplace import Mode
from pmc_markov.compartment.program.statements import fill
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.inference.parameters import barely_inside, free_slope, to_free

STEPS = "walk_steps"  # the variable of a posterior that holds every series' steps, end to end
_LEAST_SCALE = 0.05  # units: the curvature is measured on this scale, even if the spread is less
_LEAST_SPREAD = 1e-12
_DIFFERENCE = 1e-6  # units, for the slopes of the reports' means
_CLOSE, _MOST_MOVES = 0.2, 8  # a draw is left within so many standard deviations of its aim


class Surface(NamedTuple):
    """A series' log-likelihood as a quadratic in its steps, which are divided by `scale`.

    Its gradient by those is `pull + crossed @ change - bend @ steps`. There `change` is how far the
    parameters are from `centre`, on their free scale.
    """

    centre: Array
    scale: Array
    pull: Array
    crossed: Array
    bend: Array

    @classmethod
    def about(cls, series: JointSeries, mode: Mode) -> "Surface":
        """Measure the quadratic at a mode. Any convex direction is taken to be flat."""
        own, size = series.steps.own, len(mode.theta)
        unit, bounds = np.ones(len(series.bounds)), series.bounds[:size]
        unit[own] = scale = np.maximum(mode.spreads, _LEAST_SCALE * series.units(mode.theta))
        space = Coordinates(series.vector(mode.theta, mode.steps), own, series.bounds, unit)
        here, crossed = Penalised(series, space).expanded(steps := mode.steps / scale)
        curvature, axes = np.linalg.eigh(here.information - np.eye(len(own)))
        bend, theta = (axes * np.maximum(curvature, 0)) @ axes.T, barely_inside(mode.theta, bounds)
        crossed = crossed[:, :size] * free_slope(theta, bounds)
        return cls(to_free(theta, bounds), scale, here.gradient + bend @ steps, crossed, bend)


@dataclass(frozen=True)
class StepDraws:
    """Draws the steps of one series, at parameters that are near those of its `mode`."""

    series: JointSeries
    mode: Mode

    @cached_property
    def _surface(self) -> Surface:
        return Surface.about(self.series, self.mode)

    @cached_property
    def _moments(self) -> tuple[Program, Array]:
        """A program for each report's mean and then each one's variance; and which are used."""
        system = self.series.system
        reports, definitions = system.program.observe, system.program.definitions
        trees = [fill(x.law.mean or "1", x.law, x.arguments) for x in reports]
        trees += [fill(x.law.variance or "1", x.law, x.arguments) for x in reports]
        seen = ~np.isnan(system.timeline.observed).reshape(len(system.times), -1, len(reports))
        return Program(trees, definitions), seen & [bool(x.law.variance) for x in reports]

    def _means(self, theta: Array, steps: Array) -> Array:
        """Return the observed reports' means and variances, shaped (2, reports)."""
        system, (program, seen) = self.series.system, self._moments
        try:
            path = Solver(system).path(self.series.vector(theta, steps * self._surface.scale))
        except Fault:
            return np.full((2, seen.sum()), np.nan)
        values = program(system.values_at(theta, path, system.timeline.moments[:-1]))
        found = np.empty((len(values), *seen.shape[:2]))
        for row, value in zip(found, values, strict=True):
            row[:] = value
        return np.moveaxis(found.reshape(2, -1, *seen.shape[:2]), 1, -1)[:, seen]

    @cached_property
    def _reference(self) -> tuple[Array, Array, Array]:
        """The reports' means and standard deviations at the mode, and which must be positive."""
        mean, variance = self._means(self.mode.theta, self.mode.steps / self._surface.scale)
        seen, reports = self._moments[1], self.series.system.program.observe
        is_positive = np.broadcast_to(
            [x.law.counts or x.name == "LogNormal" for x in reports], seen.shape
        )
        return mean, np.sqrt(variance), is_positive[seen]

    def _shifts(self, theta: Array, steps: Array) -> Array:
        """Return how far each report's mean is from the mode's, in its standard deviations.

        A positive mean is compared on the log scale, where an outbreak is nearly linear.
        """
        (old, sd, is_positive), new = self._reference, self._means(theta, steps)[0]
        return np.where(sd > 0, np.where(is_positive, old * np.log(new / old), new - old) / sd, 0)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The derivatives of `_shifts` by the parameters on their free scale, and by the steps."""
        theta, steps = self.mode.theta, self.mode.steps / self._surface.scale
        bounds = self.series.bounds[: len(theta)]
        ways = _DIFFERENCE * np.diag(free_slope(theta, bounds))
        by_theta = [self._shifts(theta + way, steps) for way in ways]
        by_step = [self._shifts(theta, steps + way) for way in _DIFFERENCE * np.eye(len(steps))]
        slopes = np.nan_to_num(np.transpose([*by_theta, *by_step])) / _DIFFERENCE
        return slopes[:, : len(theta)], slopes[:, len(theta) :]

    def _corrected(self, theta: Array, change: Array, first: Array, prior: Array) -> Array:
        """Move the steps `first` until the reports' means are as the linear approximation says."""
        by_theta, by_step = self._slopes
        aim = by_theta @ change + by_step @ (first - self.mode.steps / self._surface.scale)
        covariance = np.linalg.inv(by_step.T @ by_step + np.diag(prior))
        best, least, trial, move = first, np.inf, first, 0 * first
        for _ in range(_MOST_MOVES):
            pull = (aim - self._shifts(theta, trial)) @ by_step - prior * (trial - first)
            if (miss := pull @ covariance @ pull) < least:
                best, least, move = trial, miss, covariance @ pull
            else:
                move = move / 2
            if least < _CLOSE**2:
                break
            trial = best + move
        return best

    @np.errstate(all="ignore")
    def __call__(self, thetas: Array, normals: Array) -> Array:
        """Return steps for each row of `thetas`, made from standard `normals` (draws, steps)."""
        if not normals.size:
            return normals
        surface, bounds = self._surface, self.series.bounds[: thetas.shape[1]]
        changes = to_free(barely_inside(thetas, bounds), bounds) - surface.centre
        spreads = np.maximum(thetas[:, self.series.steps.spread], _LEAST_SPREAD)
        drawn = np.empty(normals.shape)
        for k, prior in enumerate((surface.scale / spreads) ** 2):
            root = np.linalg.cholesky(information := surface.bend + np.diag(prior))
            pull = surface.pull + surface.crossed @ changes[k] + root @ normals[k]
            first = np.linalg.solve(information, pull)
            drawn[k] = self._corrected(thetas[k], changes[k], first, prior)
        return drawn * surface.scale
