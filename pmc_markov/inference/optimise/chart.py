"""Local coordinates in which to survey a noisy likelihood, and points scattered in them.

A *chart* is such a system of coordinates. Its *unit* along each axis is about a standard error. A
search makes a new chart in each round, as it learns where the maximum is and what shape it has.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pmc_markov.core.types import Array

# The spread of the points, in the chart's units. A wider one has less noise but more bias.
RADIUS = 0.7
_FURTHEST = 2.5  # the furthest that a point goes along any one axis, in multiples of `RADIUS`
_FIRST_SPREAD = 0.05  # as a share of each parameter's size
_WIDEST_LOG, _WIDEST_SHARE = 0.5, 0.25  # spreads: on the log scale, and between two bounds
_MOST_GROWTH, _MOST_SHRINKAGE = 2.0, 5.0  # of a unit, from one round to the next


@dataclass(frozen=True)
class Chart:
    """Coordinates about a centre, in which the likelihood is nearly a standard normal.

    A parameter that is well above its lower bound is *scaled* by its logarithm, which straightens
    the ridges of products such as a rate times a share. Others keep the user's scale, so that
    a maximum may lie on a bound.
    """

    centre: Array
    bounds: Array  # (parameters, 2)
    moving: Array  # the positions of the parameters that are not held
    logged: Array  # for each of those
    root: Array  # its columns are the steps on the scaled parameters that each coordinate makes

    @classmethod
    def first(cls, centre: Array, bounds: Array, moving: Array) -> Self:
        """Return a narrow chart about `centre`, for when the likelihood's shape is unknown."""
        low, high = bounds[moving].T
        size = np.minimum(np.maximum(np.abs(centre[moving]), 1.0), high - low)
        logged = np.isfinite(low) & (centre[moving] > low)
        root = np.diag(_FIRST_SPREAD * np.where(logged, 1, size))
        return cls(centre, bounds, moving, logged, root)

    @np.errstate(all="ignore")
    def _scaled(self, thetas: Array) -> Array:
        """Return the moving parameters, each `logged` one as the log of its gap to its bound."""
        moving = thetas[..., self.moving]
        return np.where(self.logged, np.log(moving - self.bounds[self.moving, 0]), moving)

    def stretch(self, thetas: Array) -> Array:
        """Return the derivative of each moving parameter with respect to its scaled value."""
        return np.where(self.logged, thetas[..., self.moving] - self.bounds[self.moving, 0], 1.0)

    @cached_property
    def inverse(self) -> Array:
        """The matrix from steps on the scaled parameters to coordinates."""
        return np.linalg.inv(self.root)

    def coordinates(self, thetas: Array) -> Array:
        """Convert parameters (..., parameters) to this chart's coordinates (..., moving)."""
        return (self._scaled(thetas) - self._scaled(self.centre)) @ self.inverse.T

    def scatter(self, count: int, random: np.random.Generator) -> Array:
        """Draw about `count` points in opposite pairs about the centre, reflected into the bounds.

        They are returned as parameters, shaped (points, parameters).
        """
        normals = random.standard_normal((count // 2, len(self.moving))).clip(-_FURTHEST, _FURTHEST)
        points = self._scaled(self.centre) + RADIUS * np.r_[normals, -normals] @ self.root.T
        ends, covariance = self._scaled(self.bounds.T), self.root @ self.root.T
        for k, (low, high) in enumerate(ends.T):
            # A point is reflected in the chart's coordinates, so it stays on any ridge.
            excess = points[:, k] - points[:, k].clip(low, high)
            points -= 2 * np.outer(excess, covariance[k] / covariance[k, k])
        thetas, (low, high) = np.tile(self.centre, (len(points), 1)), self.bounds[self.moving].T
        with np.errstate(all="ignore"):
            thetas[:, self.moving] = np.where(self.logged, low + np.exp(points), points)
        thetas[:, self.moving] = thetas[:, self.moving].clip(low, high)
        return thetas

    def change_of_shape(self, other: Self) -> float:
        """The largest factor by which a unit differs in another chart, in either direction."""
        rescaled = other.stretch(other.centre) / self.stretch(other.centre)
        root = np.where(self.logged == other.logged, 1.0, rescaled)[:, None] * other.root
        if not np.isfinite(root).all():
            return np.inf
        factors = np.linalg.svd(self.inverse @ root, compute_uv=False)
        return float(max(factors.max(), 1 / factors.min()))

    def narrowed(self) -> Self:
        """This chart with shorter units, for when its points or its step went too far."""
        return replace(self, root=self.root / _MOST_GROWTH**2)

    def moved(self, centre: Array, information: Array) -> Self:
        """Return a chart about a new centre, whose units follow a newly measured `information`.

        That matrix is in this chart's coordinates. A unit can grow or shrink only so much at a
        time.
        """
        curvatures, axes = np.linalg.eigh(information)
        root = self.root @ axes / np.sqrt(curvatures.clip(_MOST_GROWTH**-2, _MOST_SHRINKAGE**2))
        before, (low, high) = self.stretch(self.centre), self.bounds[self.moving].T
        spreads = before * np.linalg.norm(root, axis=1)
        # One that has left the log scale needs twice the room to return, or it would go to and fro.
        room = np.where(self.logged, 1, 2) * spreads
        logged = np.isfinite(low) & (centre[self.moving] - low > room)
        chart = replace(self, centre=centre, logged=logged)
        switched = chart.logged != self.logged
        root = root * np.where(switched, before / chart.stretch(centre), 1.0)[:, None]
        # Where the likelihood is flat, the points must still stay where the model makes sense.
        widest = np.where(chart.logged, _WIDEST_LOG, _WIDEST_SHARE * (high - low))
        curvatures, axes = np.linalg.eigh((root.T / widest**2) @ root)
        return replace(chart, root=root @ axes / np.sqrt(np.maximum(curvatures, 1.0)))
