"""A series' log-likelihood near a mode of its steps, as a quadratic in the parameters and steps.

A *point* holds the change in each parameter on its free scale, and then each step over its `scale`.
The curvature is Gauss and Newton's, from how the reports' means move. Unlike the observed one it is
never negative, so the quadratic stays sound far from the mode.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmc_markov.compartment.likelihoods.base import Fault
from pmc_markov.compartment.likelihoods.coordinates import Coordinates
from pmc_markov.compartment.likelihoods.ode import Solver
from pmc_markov.compartment.likelihoods.walking.joint import JointDensity, JointSeries
from pmc_markov.compartment.likelihoods.walking.laplace import StepMode
from pmc_markov.compartment.program.statements import fill
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.inference.parameters import barely_inside, free_slope, to_free

_SCALE = 0.1  # units: a usual size for a step
_DIFFERENCE = 1e-6  # in a point, for the slopes of the reports' means


@dataclass(frozen=True)
class Surface:
    """The quadratic of one `series` about its `mode`."""

    series: JointSeries
    mode: StepMode

    @cached_property
    def scale(self) -> Array:
        """What each step is divided by."""
        return _SCALE * self.series.units(self.mode.theta)

    @cached_property
    def at_mode(self) -> Array:
        """The mode as a point."""
        return np.r_[0 * self.mode.theta, self.mode.steps / self.scale]

    def free(self, thetas: Array) -> Array:
        """Return parameters on their free scale."""
        bounds = self.series.bounds[: len(self.mode.theta)]
        return to_free(barely_inside(thetas, bounds), bounds)

    @cached_property
    def _space(self) -> Coordinates:
        """Coordinates that differ from a point's only by their origin."""
        series, theta = self.series, self.mode.theta
        unit = series.vector(np.ones(len(theta)), self.scale)
        base = barely_inside(series.vector(theta, self.mode.steps), series.bounds)
        moving = np.r_[np.arange(len(theta)), series.steps.own]
        return Coordinates(base, moving, series.bounds, np.where(unit, unit, 1))

    @cached_property
    def _moments(self) -> tuple[Program, Array]:
        """A program for each report's mean and then each one's variance; and which are used."""
        system = self.series.system
        reports = system.program.observe
        if "moments" not in system.sources:
            trees = [fill(x.law.mean or "1", x.law, x.arguments) for x in reports]
            trees += [fill(x.law.variance or "1", x.law, x.arguments) for x in reports]
            system.sources["moments"] = Program(trees, system.program.definitions)
        seen = ~np.isnan(system.timeline.observed).reshape(len(system.times), -1, len(reports))
        return system.sources["moments"], seen & [bool(x.law.variance) for x in reports]

    def _means(self, vector: Array) -> Array:
        """Return the observed reports' means and variances at a joint vector: (2, reports)."""
        system, (program, seen) = self.series.system, self._moments
        try:
            path = Solver(system).path(vector)
        except Fault:
            return np.full((2, seen.sum()), np.nan)
        values = program(system.values_at(vector, path, system.timeline.moments[:-1]))
        found = np.empty((len(values), *seen.shape[:2]))
        for row, value in zip(found, values, strict=True):
            row[:] = value
        return np.moveaxis(found.reshape(2, -1, *seen.shape[:2]), 1, -1)[:, seen]

    @cached_property
    def _reference(self) -> tuple[Array, Array, Array]:
        """The reports' means and standard deviations at the mode, and which must be positive."""
        (mean, variance), seen = self._means(self._space.base), self._moments[1]
        reports = self.series.system.program.observe
        is_positive = [x.law.counts or x.name == "LogNormal" for x in reports]
        return mean, np.sqrt(variance), np.broadcast_to(is_positive, seen.shape)[seen]

    @np.errstate(all="ignore")
    def shifts(self, vector: Array) -> Array:
        """Return how far each report's mean at a joint vector is from the mode's, in its sds.

        A positive mean is compared on the log scale, where an outbreak is nearly linear.
        """
        (old, sd, is_positive), new = self._reference, self._means(vector)[0]
        return np.where(sd > 0, np.where(is_positive, old * np.log(new / old), new - old) / sd, 0)

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of `shifts` by a point, shaped (reports, entries of a point)."""
        space = self._space
        ways = _DIFFERENCE * space.slope(space.base).T
        return (
            np.nan_to_num(np.transpose([self.shifts(space.base + x) for x in ways])) / _DIFFERENCE
        )

    @cached_property
    def information(self) -> Array:
        """Minus the quadratic's Hessian.

        Where means cannot give it, as for a dispersion or a `Density`, the observed one serves.
        """
        space, information = self._space, self.slopes.T @ self.slopes
        has_means = all(report.law.variance for report in self.series.system.program.observe)
        rest = ~self.slopes.any(axis=0) if has_means else np.ones(len(information), bool)
        part = Coordinates(space.base, space.moving[rest], space.bounds, space.unit)
        observed = JointDensity(self.series, part)(part.point(space.base)).information
        curvature, axes = np.linalg.eigh(observed - np.eye(len(observed)))
        information[np.ix_(rest, rest)] = (axes * np.abs(curvature)) @ axes.T
        return information

    @cached_property
    def gradient(self) -> Array:
        """The quadratic's gradient at a point of zeros."""
        space = self._space
        slopes = (free_slope(space.base, space.bounds) * space.unit)[space.moving]
        at_mode = self.series.totals(space.base[None])[0, 1:][space.moving] * slopes
        return at_mode + self.information @ self.at_mode
