"""Finite differences, for the derivatives that no kernel gives."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmc_markov.core.types import Array


@dataclass(frozen=True)
class Stencil:
    """The points for finite differences: a centre, and a step to each side along some axes.

    The caller evaluates its function at `points` or `sides`, and passes the values back to get
    derivatives. `ahead` and `behind` have the steps' lengths, shaped (axes,).
    """

    centre: Array
    axes: Array  # (axes, coordinates): rows of the identity
    ahead: Array
    behind: Array

    @classmethod
    def about(
        cls, x: Array, step: Array | float, bounds: Array | None = None, which: Array | None = None
    ) -> Self:
        """Return the stencil at `x` along the axes `which`, or all. Steps stop at any `bounds`."""
        low, high = (np.tile([-np.inf, np.inf], (len(x), 1)) if bounds is None else bounds).T
        ahead, behind = np.clip(step, low - x, high - x), np.clip(step, x - high, x - low)
        chosen = slice(None) if which is None else which
        return cls(x, np.eye(len(x))[chosen], ahead[chosen], behind[chosen])

    @property
    def sides(self) -> Array:
        """The points ahead of the centre and then those behind it: (2 * axes, coordinates)."""
        return (
            self.centre + np.r_[self.axes * self.ahead[:, None], -self.axes * self.behind[:, None]]
        )

    @property
    def points(self) -> Array:
        """The centre and then `sides`, shaped (1 + 2 * axes, coordinates)."""
        return np.r_[[self.centre], self.sides]

    def slopes(self, values: Array) -> Array:
        """Return first derivatives (axes, ...), from a function's values at `sides` or `points`."""
        ahead, behind = np.split(values[len(values) % 2 :], 2)
        width = self.ahead + self.behind
        return (ahead - behind) / np.where(width, width, 1).reshape(-1, *[1] * (values.ndim - 1))

    def bends(self, values: Array) -> Array:
        """Return minus the second derivative along each axis, from the values at `points`.

        The steps to both sides must be equal, so the stencil must not have been cut by bounds.
        """
        ahead, behind = np.split(values[1:], 2)
        return (2 * values[0] - ahead - behind) / self.ahead**2

    def information(self, gradients: Array) -> Array:
        """Minus the Hessian among the axes, from exact gradients at `sides` or `points`."""
        rows = self.slopes(gradients[:, self.axes.any(axis=0)])
        return -(rows + rows.T) / 2
