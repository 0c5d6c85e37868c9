"""The guide, corrected by filters run across its posterior, so that a sampler can propose from it.

The guide's errors bend along the posterior's ridges, where no quadratic in the parameters follows
them. Its own terms for the rows bend the same way. So what it misses of each row is regressed on
those terms, which comes to giving each of them a new weight. A poor fit slows a chain, but cannot
bias it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.fitting import guide as guides
from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.fitting.response_surface import Peak
from pmc_markov.compartment.program.linearised import Linearised
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.inference.samplers.metropolis import AdaptiveMetropolis

_TEMPERED = 0.9  # a chain sticks where the guide is lower than the posterior, so it is made wider
_ROUNDS = 3  # each draws its points from the guide as the earlier ones have corrected it
_POINTS, _FEWEST_POINTS = 4, 16  # in a round: for each parameter of a series, and in all
_STEPS = 6  # of the walk between two points, for each parameter
_WILDEST = 10.0  # a row that is missed by this much more than usual is a failure of the filter
_PENALTIES = np.logspace(-2, 3, 16)  # of the regression, over the mean variance of its features


@dataclass(frozen=True)
class Corrected:
    """A log-likelihood for rows of parameters, less a constant. It pickles, for chains."""

    ensemble: Ensemble
    source: Linearised
    weights: Array  # (rows,): of the guide's terms, in the correction
    limits: tuple[float, float] = (0.0, 0.0)  # of the correction, which cannot be extrapolated far

    def terms(self, thetas: Array) -> Array:
        """(points, rows): the guide's own."""
        seen = ~np.isnan(self.ensemble.observed)
        terms = np.zeros((len(thetas), *seen.shape))
        terms[:, seen] = guides.log_densities(*guides.predict(self.ensemble, self.source, thetas))
        return terms.sum(axis=2)

    @np.errstate(all="ignore")
    def __call__(self, thetas: Array) -> Array:
        terms = self.terms(thetas)
        values = terms.sum(axis=1) + np.clip(terms @ self.weights, *self.limits)
        return _TEMPERED * np.where(np.isfinite(values), values, -np.inf)

    def fitted(self, thetas: Array, filtered: Array) -> Self:
        """The same, corrected by the filter's terms at some points."""
        terms = self.terms(thetas)
        missed = filtered - terms
        missed = np.clip(missed - np.median(missed, axis=0), -_WILDEST, _WILDEST)
        series = (self.ensemble.by_series(rows, axis=1) for rows in (terms, missed))
        weights = np.concatenate(list(map(summed_regressions, *series)))
        corrections = terms @ weights
        low, high = corrections.min(), corrections.max()
        margin = (high - low) / 2
        return replace(self, weights=weights, limits=(low - margin, high + margin))


def summed_regressions(features: Array, targets: Array) -> Array:
    """Coefficients that predict the sum of the columns of `targets`, less a constant.

    Each column has its own ridge regression, with the penalty that makes it most probable. So the
    few rows that carry most of the filter's noise are shrunk hard, and the quiet ones hardly.
    """
    features, targets = features - features.mean(axis=0), targets - targets.mean(axis=0)
    variances, axes = np.linalg.eigh(features @ features.T)
    # The least is that of the constant, which centring has taken out.
    variances, axes = np.maximum(variances[1:], 0), axes[:, 1:]
    if not variances.any():
        return np.zeros(features.shape[1])
    along = axes.T @ targets
    spreads = variances + _PENALTIES[:, None] * variances.mean()
    misfit = len(along) * np.log((1 / spreads) @ along**2 + 1e-300)
    best = np.argmin(misfit + np.log(spreads).sum(axis=1)[:, None], axis=0)
    return features.T @ axes @ (along / spreads[best].T).sum(axis=1)


def _scattered(
    objective: Objective, guide: Corrected, peak: Peak, walk: AdaptiveMetropolis
) -> Array:
    """Points from the guide's posterior."""

    def density(points: Array) -> Array:
        pull = guides.START_PRECISION * ((points - peak.centre) ** 2).sum(axis=1) / 2
        return guide(objective.space.theta(points)) + objective.log_prior(points) - pull

    points, (height,) = [peak.centre], density(peak.centre[None])
    steps = _STEPS * objective.size
    for _ in range(max(_POINTS * objective.own_size, _FEWEST_POINTS)):
        point, height = walk.advance(points[-1], height, density, steps, objective.random, WIDTH)
        points.append(point)
    return np.array(points[1:])


def correct(objective: Objective, source: Linearised, peak: Peak, particles: int) -> Corrected:
    """Learn the correction. The guide must be finite at the peak."""
    ensemble, walk = objective.ensemble, AdaptiveMetropolis(peak.root @ peak.root.T)
    guide = Corrected(ensemble, source, np.zeros(len(ensemble.observed)))
    points, filtered = [], []
    for round_ in range(_ROUNDS):
        objective.progress.stage(f"correcting the Gaussian approximation, round {round_ + 1}")
        points.append(_scattered(objective, guide, peak, walk))
        filtered.append(objective.rows(points[-1], particles))
        guide = guide.fitted(objective.space.theta(np.vstack(points)), np.vstack(filtered))
    return guide
