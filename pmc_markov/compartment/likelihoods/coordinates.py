"""The coordinates in which a search moves a model's parameters.

The *free scale* is unbounded, as the logarithm of a positive parameter is.
"""

from dataclasses import dataclass

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.parameters import free_slope, from_free, off_bounds, to_free


def usual_units(theta: Array, bounds: Array) -> Array:
    """Return each parameter's unit: 1; or, if it has no bounds, its size where that is larger."""
    return np.where(np.isinf(bounds).all(axis=1), np.maximum(np.abs(theta), 1), 1.0)


@dataclass(frozen=True)
class Coordinates:
    """Coordinates for the parameters that are not held: their free scale, in `unit`s.

    A unit is a large step: about a factor of e in what the model predicts.
    """

    base: Array  # all the parameters; those that are held keep these values
    moving: Array  # the positions of the others
    bounds: Array
    unit: Array  # for all the parameters

    def theta(self, points: Array) -> Array:
        """Convert points (..., coordinates) to parameters on the user's scale (..., parameters)."""
        theta = np.tile(self.base, (*points.shape[:-1], 1))
        free = np.clip(points * self.unit[self.moving], -1e300, 1e300)
        theta[..., self.moving] = from_free(free, self.bounds[self.moving])
        return theta

    def point(self, theta: Array) -> Array:
        """Convert parameters to coordinates. A value on a bound is moved just inside it."""
        free = to_free(off_bounds(theta, self.bounds), self.bounds)
        return (free / self.unit)[..., self.moving]

    def slope(self, theta: Array) -> Array:
        """Return the Jacobian of the parameters at `theta`, shaped (parameters, coordinates)."""
        return np.diag(free_slope(theta, self.bounds) * self.unit)[:, self.moving]
