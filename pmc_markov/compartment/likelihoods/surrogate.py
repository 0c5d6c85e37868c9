"""A cheap approximate likelihood, corrected by a particle filter, for a sampler to propose from.

The *guide* is a Gaussian approximation. A *row* is one observation time, and its *term* is its
log-likelihood given the earlier rows.

The guide's errors bend along the posterior's ridges, where no quadratic in the parameters follows
them. The guide's terms bend in the same way. So its error in each row is regressed on those terms,
which comes to giving each of them a new weight. A poor fit slows a chain, but cannot bias it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.likelihoods.base import Approximation, log_densities
from pmc_markov.core.types import Array

_TEMPERED = 0.9  # a chain sticks where the guide is lower than the posterior, so it is made wider
_WILDEST = 10.0  # a row that is missed by this much more than usual is a failure of the filter
_PENALTIES = np.logspace(-2, 3, 16)  # of the regression, over the mean variance of its features


@dataclass(frozen=True)
class Surrogate:
    """The corrected guide, as a function of the parameters. It can be pickled, for chains."""

    ensemble: Ensemble
    guide: Approximation
    weights: Array  # (rows,): of the guide's terms, in the correction
    limits: tuple[float, float] = (0.0, 0.0)  # of the correction, which cannot be extrapolated far

    def terms(self, thetas: Array) -> Array:
        """Return the guide's uncorrected terms at each of `thetas`, shaped (points, rows)."""
        seen = ~np.isnan(self.ensemble.observed)
        terms = np.zeros((len(thetas), *seen.shape))
        terms[:, seen] = log_densities(*self.guide.predict(thetas))
        return terms.sum(axis=2)

    @np.errstate(all="ignore")
    def __call__(self, thetas: Array) -> Array:
        """Return the corrected and tempered log-likelihood, less a constant, shaped (points,)."""
        terms = self.terms(thetas)
        values = terms.sum(axis=1) + np.clip(terms @ self.weights, *self.limits)
        return _TEMPERED * np.where(np.isfinite(values), values, -np.inf)

    def fitted(self, thetas: Array, filtered: Array) -> Self:
        """Return a copy that is corrected by the filter's terms, (points, rows), at `thetas`."""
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
    """Return coefficients of `features` that predict the sum of the columns of `targets`.

    Both arrays have a row for each point, and the prediction leaves out a constant. Each target has
    a separate ridge regression, with the penalty that makes it most probable. So the few targets
    that carry most of the filter's noise are shrunk hard, and the quiet ones hardly.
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
