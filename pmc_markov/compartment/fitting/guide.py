"""A Gaussian filter as a guide: smooth, cheap, and nearly right where counts are large.

It only proposes points and gives a metric. No figure that users see comes from it.
"""

import dataclasses
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.likelihoods.base import DEAR, TAIL, Approximation, summed_densities
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion, maximise

_STEP = 1e-4  # of central differences, which the lanes take all at once
START_PRECISION = 0.04  # it keeps a flat direction within about five units of its start
_MOST_STEPS = 60
# It is trusted where its log-likelihood is within this of the filter's, and this much more a row.
_AGREED, _AGREED_BY_ROW = 2.0, 0.06


@dataclass(frozen=True)
class Guide:
    """It has the coordinates of `objective`, and leaves out its prior."""

    objective: Objective

    @classmethod
    def of(cls, objective: Objective) -> Self | None:
        """None if the likelihood has no approximation."""
        return cls(objective) if objective.likelihood.approximation else None

    @property
    def approximation(self) -> Approximation:
        """The likelihood's, which takes parameters on their own scale."""
        return cast(Approximation, self.objective.likelihood.approximation)

    def on(self, objective: Objective) -> Self:
        """The guide of another objective: other coordinates, or one of this one's series."""
        return dataclasses.replace(self, objective=objective)

    def _predict(self, points: Array) -> tuple[Array, Array]:
        """Standardised residuals and standard deviations, each (points, observations)."""
        return self.approximation.predict(self.objective.space.theta(points))

    def __call__(self, points: Array) -> Array:
        """The log-likelihood at each point."""
        return summed_densities(*self._predict(points))

    @np.errstate(all="ignore")
    def expansion(self, point: Array) -> Expansion:
        """With the expected information, which needs only first differences."""
        self.objective.check_time()
        size = len(point)
        if self.objective.is_grouped:
            parts = self.objective.parts
            return self.objective.added(self.on(part).expansion(point[own]) for part, own in parts)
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
        """A maximum of the guide, the prior and the linear term `tilt`; and its height.

        `penalty` is the precision with which it is held to `start`.
        """
        slope = np.zeros(len(start)) if tilt is None else tilt
        precision = START_PRECISION * np.eye(len(start)) if penalty is None else penalty

        def penalised(point: Array) -> Expansion:
            step = point - start
            pull = precision @ step
            return self.with_prior(point).plus(
                Expansion((slope - pull / 2) @ step, slope - pull, precision)
            )

        if not len(start):
            return start, float(self(start[None])[0])
        found = maximise(penalised, start, 0.01, radius=0.3, steps=_MOST_STEPS)
        return found.x, found.expansion.value

    def is_useful(self, point: Array, exact: float) -> bool:
        """Whether to steer by it: filters are dear, and it agrees with one at a point."""
        ensemble = self.objective.ensemble
        allowed = _AGREED * len(ensemble.systems) + _AGREED_BY_ROW * len(ensemble.observed)
        return bool(
            self.objective.likelihood.cost > DEAR and abs(self(point[None])[0] - exact) < allowed
        )
