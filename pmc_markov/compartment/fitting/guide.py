"""A Gaussian filter that steers the search for a particle filter's maximum likelihood.

This *guide* is smooth, cheap, and nearly right where counts are large. It only proposes points and
estimates curvature: no figure that users see comes from it. A *point* is a vector in the
coordinates of an `Objective`, and an *expansion* is a value with its gradient and information.
"""

import dataclasses
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.likelihoods.base import (
    DEAR,
    TAIL,
    Approximation,
    log_densities,
    summed_densities,
)
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion, maximise

_STEP = 1e-4  # of central differences, whose points are all filtered in one call
_START_PRECISION = 0.04  # a weak pull: a flat direction moves about five units at most
_MOST_STEPS = 60
# The guide is trusted if its log-likelihood is within this of the particle filter's for each
# series, plus this for each row.
_AGREED, _AGREED_BY_ROW = 2.0, 0.06


@dataclass(frozen=True)
class Guide:
    """The approximate log-likelihood, in the coordinates of `objective` and without its prior."""

    objective: Objective

    @classmethod
    def of(cls, objective: Objective) -> Self | None:
        """Return the guide of an objective, or None if its likelihood has no approximation."""
        return cls(objective) if objective.likelihood.approximation else None

    @property
    def approximation(self) -> Approximation:
        """The likelihood's Gaussian approximation, which takes parameters on the user's scale."""
        return cast(Approximation, self.objective.likelihood.approximation)

    def on(self, objective: Objective) -> Self:
        """Return the guide of another objective, such as one for a single series."""
        return dataclasses.replace(self, objective=objective)

    def _predict(self, points: Array) -> tuple[Array, Array]:
        """Standardised residuals and standard deviations, each (points, observations)."""
        return self.approximation.predict(self.objective.space.theta(points))

    def __call__(self, points: Array) -> Array:
        """Return the approximate log-likelihood at each row of `points`, shaped (points,)."""
        return summed_densities(*self._predict(points))

    def terms(self, points: Array) -> Array:
        """Return the approximate log-likelihood by row, shaped (points, rows)."""
        seen = ~np.isnan(self.objective.ensemble.observed)
        terms = np.zeros((len(points), *seen.shape))
        terms[:, seen] = log_densities(*self._predict(points))
        return terms.sum(axis=2)

    @np.errstate(all="ignore")
    def expansion(self, point: Array) -> Expansion:
        """Return the approximate log-likelihood at a point, with its gradient and information.

        The information is the expected one, which needs only first differences. The value is -inf
        if the Gaussian filter fails at or beside the point.
        """
        self.objective.check_time()
        size = len(point)
        if self.objective.is_grouped:
            each = (self.on(part).expansion(point[where]) for part, where in self.objective.parts)
            return self.objective.added(each)
        stencil = Stencil.about(point, _STEP)
        residuals, sd = self._predict(stencil.points)
        values = summed_densities(residuals, sd)
        if not np.isfinite(values).all():
            return Expansion(-np.inf, np.zeros(size), np.eye(size))
        by_mean, by_spread = stencil.slopes(residuals * sd) / sd[0], stencil.slopes(np.log(sd))
        weight = np.minimum(1, TAIL / np.abs(residuals[0]))
        information = (by_mean * weight) @ by_mean.T + 2 * by_spread @ by_spread.T
        return Expansion(values[0], stencil.slopes(values), information)

    def with_prior(self, point: Array) -> Expansion:
        """The expansion of the guide plus the prior."""
        return self.expansion(point).plus(self.objective.prior_expansion(point))

    @np.errstate(all="ignore")
    def maximum(
        self, start: Array, tilt: Array | None = None, penalty: Array | None = None
    ) -> tuple[Array, float]:
        """Maximise the guide plus the log prior from `start`, and return the point and the value.

        `tilt` is the gradient of a linear term to add, which can correct the guide's slope to the
        particle filter's. `penalty` is the precision matrix of a pull towards `start`. The value
        includes both terms.
        """
        slope = np.zeros(len(start)) if tilt is None else tilt
        precision = _START_PRECISION * np.eye(len(start)) if penalty is None else penalty

        def penalised(point: Array) -> Expansion:
            step = point - start
            pull = precision @ step
            added = Expansion((slope - pull / 2) @ step, slope - pull, precision)
            return self.with_prior(point).plus(added)

        if not len(start):
            return start, float(self(start[None])[0])
        found = maximise(penalised, start, 0.01, radius=0.3, steps=_MOST_STEPS)
        return found.x, found.expansion.value

    def is_useful(self, point: Array, exact: float) -> bool:
        """Return whether a search should steer by this guide.

        It should if particle filters are expensive, and the guide at `point` is close to `exact`,
        the particle filter's log-likelihood there.
        """
        ensemble = self.objective.ensemble
        allowed = _AGREED * len(ensemble.systems) + _AGREED_BY_ROW * len(ensemble.observed)
        is_expensive = self.objective.likelihood.cost > DEAR
        return bool(is_expensive and abs(self(point[None])[0] - exact) < allowed)
