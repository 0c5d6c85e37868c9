"""Parts for maximising a noisy function by quadratics that are fitted to its values.

These are the design matrix of a quadratic, and the points and the ellipsoid to evaluate it over.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion


def terms(p: int) -> int:
    """Return the number of coefficients of a quadratic in p variables."""
    return (p + 1) * (p + 2) // 2


def features(z: Array) -> Array:
    """Return the design matrix (points, terms) of a quadratic at points z of shape (points, p).

    Its coefficients are the value at zero, the gradient, and the upper triangle of minus the
    Hessian.
    """
    i, j = np.triu_indices(z.shape[1])
    return np.c_[np.ones(len(z)), z, z[:, i] * z[:, j] * np.where(i == j, -0.5, -1.0)]


def as_expansion(coefficients: Array, p: int) -> Expansion:
    """Return the value, gradient and information at zero, from the coefficients of `features`."""
    upper = np.zeros((p, p))
    upper[np.triu_indices(p)] = coefficients[p + 1 : terms(p)]
    return Expansion(coefficients[0], coefficients[1 : p + 1], upper + np.triu(upper, 1).T)


class Ellipsoid(NamedTuple):
    """The points centre + root @ z, for standard normal z."""

    centre: Array
    root: Array

    def at(self, z: Array) -> Array:
        """The points that have the standard coordinates z."""
        return self.centre + z @ self.root.T

    def capped(self, widest: float) -> "Ellipsoid":
        """This ellipsoid with no axis longer than `widest`."""
        axes, widths, _ = np.linalg.svd(self.root)
        return Ellipsoid(self.centre, axes * np.clip(widths, 1e-12, widest))


def mirrored(random: np.random.Generator, count: int, p: int) -> Array:
    """Draw about `count` points in opposite pairs, with mean zero and identity covariance.

    They are shaped (points, p), and the second half is minus the first. There are at least 2 * p.
    """
    half = np.linalg.qr(random.normal(size=(max(count // 2, p), p)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))
