"""Maximising a noisy function, by quadratics fitted to its values over a moving ellipsoid."""

from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import (
    Array,
)
from pmc_markov.inference.trust_region import Local


def terms(p: int) -> int:
    """The coefficients of a quadratic in p variables."""
    return (p + 1) * (p + 2) // 2


def features(z: Array) -> Array:
    """The columns of a quadratic at points z of shape (points, p)."""
    i, j = np.triu_indices(z.shape[1])
    return np.c_[np.ones(len(z)), z, z[:, i] * z[:, j] * np.where(i == j, -0.5, -1.0)]


def as_local(coefficients: Array, p: int) -> Local:
    """The quadratic with these coefficients, at the origin."""
    upper = np.zeros((p, p))
    upper[np.triu_indices(p)] = coefficients[p + 1 : terms(p)]
    return Local(coefficients[0], coefficients[1 : p + 1], upper + np.triu(upper, 1).T)


def fit_quadratic(z: Array, values: Array, gradients: Array, skewed: bool) -> Local:
    """Least squares on values and on gradients, each weighted by how well the surface fits it.

    `skewed` adds the terms z |z|^2. They cost precision, but take up the part of a cubic that
    would otherwise tilt the gradient at the origin.
    """

    def surface(z: Array) -> Array:
        return np.c_[features(z), z * (z**2).sum(axis=1, keepdims=True)] if skewed else features(z)

    slopes = [(surface(z + h) - surface(z - h)) / 2e-4 for h in 1e-4 * np.eye(z.shape[1])]
    blocks = [(surface(z), values), *zip(slopes, gradients.T, strict=True)]
    weights = []
    for columns, seen in blocks:
        solution, _, rank, _ = np.linalg.lstsq(columns, seen, rcond=None)
        variance = ((seen - columns @ solution) ** 2).sum() / max(len(z) - rank, 1)
        # A gradient that never varies is blind to its parameter, as at a threshold.
        weights.append(1 / np.sqrt(variance + 1e-12) if len(z) > rank + 4 and seen.any() else 1e-6)
    rows = np.vstack([w * columns for w, (columns, _) in zip(weights, blocks, strict=True)])
    seen = np.concatenate([w * seen for w, (_, seen) in zip(weights, blocks, strict=True)])
    return as_local(np.linalg.lstsq(rows, seen, rcond=None)[0], z.shape[1])


class Ellipsoid(NamedTuple):
    """The points centre + root @ z, for standard normal z."""

    centre: Array
    root: Array

    def at(self, z: Array) -> Array:
        """From standard coordinates."""
        return self.centre + z @ self.root.T

    def capped(self, widest: float) -> "Ellipsoid":
        """With no axis longer than `widest`."""
        axes, widths, _ = np.linalg.svd(self.root)
        return Ellipsoid(self.centre, axes * np.clip(widths, 1e-12, widest))

    def toward_best(self, z: Array, values: Array) -> "Ellipsoid":
        """Move to the better points, and stretch along the way there (rank-mu adaptation)."""
        best = np.argsort(-values, kind="stable")[: max(2, len(z) // 3)]
        weights = np.log((len(best) + 0.5) / np.arange(1, len(best) + 1))
        weights, p = weights / weights.sum(), z.shape[1]
        pace = min(0.5, 4 / (weights @ weights) / (p + 2) ** 1.5)
        shape = (1 - pace) * np.eye(p) + pace * (z[best].T * weights) @ z[best]
        return Ellipsoid(self.at(weights @ z[best]), self.root @ np.linalg.cholesky(shape))


def mirrored(random: np.random.Generator, count: int, p: int) -> Array:
    """About `count` points in opposite pairs, with mean zero and identity covariance."""
    half = np.linalg.qr(random.normal(size=(max(count // 2, p), p)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))
