"""Keeping a search within bounds that its maximum may lie on.

A parameter that can only approach its bound is searched on a log or logit scale instead, which
`inference.parameters` provides.
"""

from dataclasses import dataclass

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Differentiable, Expansion


def walled(objective: Differentiable, bounds: Array, stiffness: float) -> Differentiable:
    """Extend `objective` beyond its (parameters, 2) bounds, so that any optimiser can climb it.

    Within the bounds the new function is unchanged. Outside, it goes on with the slope at the
    nearest point within them, less a quadratic penalty of curvature `stiffness`.
    """
    low, high = bounds.T

    def extended(z: Array) -> Expansion:
        excess = z - np.clip(z, low, high)
        expansion, outside = objective(z - excess), excess != 0
        if not outside.any():
            return expansion
        gradient = expansion.gradient - ~outside * (expansion.information @ excess)
        information = expansion.information * np.outer(~outside, ~outside)
        beyond = Expansion(expansion.value + expansion.gradient @ excess, gradient, information)
        return beyond.penalised(excess, stiffness * (outside | (low == high)))

    return extended


@dataclass(frozen=True)
class Box:
    """A map from parameters to *unit coordinates*, in which their bounds are 0 and 1.

    A parameter that lacks a bound is 0 at its start, and a step of 1 is four times its size there,
    or at least 4. `logged` marks the parameters that are mapped on the log scale.
    """

    bounds: Array
    origin: Array
    width: Array
    logged: Array

    @classmethod
    def around(cls, bounds: Array, start: Array, logarithms: bool = False) -> "Box":
        """Return the box for some (parameters, 2) bounds and a starting point.

        With `logarithms`, a positive range that spans a factor of 8 or more is taken on the log
        scale.
        """
        low, high = bounds.T
        closed = np.isfinite(bounds).all(axis=1)
        logged = closed & (low > 0) & (high >= 8 * low) & logarithms
        low, high = np.log(bounds.T, where=logged, out=bounds.T.copy())
        width = np.where(closed, high - low, 4 * np.maximum(np.abs(start), 1))
        return cls(bounds, np.where(closed, low, start), width, logged)

    def to_unit(self, x: Array) -> Array:
        """Convert values on the user's scale to unit coordinates."""
        scaled = np.log(x, where=self.logged, out=np.array(x, dtype=float))
        return (scaled - self.origin) / self.width

    def from_unit(self, u: Array) -> Array:
        """Convert unit coordinates to values on the user's scale, clipped to the bounds."""
        x = self.origin + self.width * u
        return np.clip(np.exp(x, where=self.logged, out=x), *self.bounds.T)

    def clip(self, u: Array, margin: float = 0.0) -> Array:
        """Clip unit coordinates so that they are at least `margin` inside the bounds."""
        low, high = self.to_unit(self.bounds.T)
        return np.clip(u, low + margin, high - margin)


def reflected(u: Array) -> Array:
    """Fold points back into the unit cube, by reflecting them in its faces."""
    return 1 - np.abs(u % 2 - 1)
