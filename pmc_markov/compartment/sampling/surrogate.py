"""A cheap approximate likelihood, corrected by a particle filter, for a sampler to propose from.

The *guide* is a Gaussian approximation. A *row* is one observation time, and its *term* is its
log-likelihood given the earlier rows. *Points* are in the coordinates of an `Objective`.

The guide's errors bend along the posterior's ridges, where no quadratic in the parameters follows
them. The guide's terms bend in the same way. So each series' error is regressed on its terms, and
on a quadratic too. A poor fit makes a sampler's weights uneven, but cannot bias it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.surface import features as quadratic_terms

_TEMPERED = 0.9  # weights are largest where the guide is lower than the posterior, so it is widened
_WILDEST = 10.0  # a row that is missed by this much more than usual is a failure of the filter
_DEEPEST = 10.0  # plus 1 for each parameter: how far below the median a point is still of use
_PENALTIES = np.logspace(-5, 2, 22)  # of the regression, over the total variance of its features
_CURVED = 0.3  # the spread expected of the quadratic's part, beside the linear part's or the terms'
_LEAST_SPREAD = 1e-9  # of the largest: a narrower axis of the points is not stretched further


def ridge(features: Array, target: Array) -> Array:
    """Return the coefficients of a ridge regression, with the penalty that makes it most probable.

    `features` has a row for each point, and the prediction leaves out a constant.
    """
    features, target = features - features.mean(axis=0), target - target.mean()
    left, lengths, right = np.linalg.svd(features, full_matrices=False)
    if not lengths.any():
        return np.zeros(features.shape[1])
    along, penalties = target @ left, _PENALTIES[:, None] * (lengths @ lengths)
    inflation = 1 + lengths**2 / penalties  # of the noise's variance, along each axis
    unexplained = max(target @ target - along @ along, 0) + (along**2 / inflation).sum(axis=1)
    misfit = (len(target) - 1) * np.log(unexplained + 1e-300) + np.log(inflation).sum(axis=1)
    return along * lengths / (lengths**2 + penalties[np.argmin(misfit)]) @ right


class _Correction(NamedTuple):
    """What the guide misses in one series."""

    rows: Array
    coordinates: Array  # those that the series depends on
    centre: Array
    whitening: Array
    coefficients: Array  # of the `features`

    def features(self, points: Array, terms: Array) -> list[Array]:
        """Return the series' terms, and the linear and quadratic terms of its coordinates."""
        z = (points[:, self.coordinates] - self.centre) @ self.whitening
        return [terms[:, self.rows], z, quadratic_terms(z)[:, 1 + z.shape[1] :]]

    @classmethod
    def fitted(
        cls, rows: Array, coordinates: Array, points: Array, terms: Array, missed: Array
    ) -> Self:
        """Regress the sum of what was `missed` in a series' rows, shaped like `terms`."""
        centre = points[:, coordinates].mean(axis=0)
        _, lengths, axes = np.linalg.svd(points[:, coordinates] - centre, full_matrices=False)
        whitening = axes.T / np.maximum(lengths, _LEAST_SPREAD * lengths[0] + 1e-300)
        found = cls(rows, coordinates, centre, whitening, np.zeros(0))
        parts = found.features(points, terms)
        spreads = np.sqrt([part.var(axis=0).sum() + 1e-300 for part in parts]) / [1, 1, _CURVED]
        scale = np.repeat(spreads, [part.shape[1] for part in parts])
        slopes = ridge(np.hstack(parts) / scale, missed[:, rows].sum(axis=1))
        return found._replace(coefficients=slopes / scale)

    def __call__(self, points: Array, terms: Array) -> Array:
        return np.hstack(self.features(points, terms)) @ self.coefficients


@dataclass(frozen=True)
class Surrogate:
    """The corrected guide. With no corrections, it is the guide itself."""

    corrections: tuple[_Correction, ...] = ()
    limits: tuple[float, float] = (0.0, 0.0)  # of their sum, which cannot be extrapolated far

    @classmethod
    def fitted(
        cls, guide: Guide, points: Array, terms: Array, filtered: Array, log_weights: Array
    ) -> Self:
        """Correct the guide's `terms` at the points by the filter's. Both are (points, rows).

        Points that are far below the rest, by the guide or by their weights, are left out.
        """
        heights = np.nan_to_num([terms.sum(axis=1), log_weights], nan=-np.inf, neginf=-np.inf)
        depth = _DEEPEST + guide.objective.size
        kept = (heights > np.median(heights, axis=1, keepdims=True) - depth).all(axis=0)
        points, terms, objective = points[kept], terms[kept], guide.objective
        missed = filtered[kept] - terms
        missed = np.clip(missed - np.median(missed, axis=0), -_WILDEST, _WILDEST)
        ensemble, corrections = objective.ensemble, []
        for k, positions in enumerate(ensemble.positions):
            if len(coordinates := np.flatnonzero(np.isin(objective.space.moving, positions))):
                rows = np.flatnonzero(ensemble.series_of_row == k)
                corrections.append(_Correction.fitted(rows, coordinates, points, terms, missed))
        added = np.sum([correction(points, terms) for correction in corrections], axis=0)
        margin = np.ptp(added) / 2
        return cls(tuple(corrections), (added.min() - margin, added.max() + margin))

    @np.errstate(all="ignore")
    def __call__(self, points: Array, terms: Array) -> Array:
        """Return the tempered log-likelihood less a constant, given the guide's `terms` there."""
        added = sum(correction(points, terms) for correction in self.corrections)
        values = terms.sum(axis=1) + np.clip(added, *self.limits)
        return _TEMPERED * np.where(np.isfinite(values), values, -np.inf)
