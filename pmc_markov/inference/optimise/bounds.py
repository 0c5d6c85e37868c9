"""Keeping a search within bounds that its maximum may lie on.

A parameter that only nears its bound is searched on the free scale of `parameters` instead.
"""

from dataclasses import dataclass

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Differentiable, Expansion


def walled(objective: Differentiable, bounds: Array, stiffness: float) -> Differentiable:
    """`objective` within (parameters, 2) bounds. Outside, its slope goes on, less a quadratic."""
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
    """Coordinates in which the bounds are 0 and 1. Without bounds, 1 is four typical sizes."""

    bounds: Array
    origin: Array
    width: Array
    logged: Array

    @classmethod
    def around(cls, bounds: Array, start: Array, logarithms: bool = False) -> "Box":
        """With `logarithms`, a positive range that spans a factor of 8 is taken on that scale."""
        low, high = bounds.T
        closed = np.isfinite(bounds).all(axis=1)
        logged = closed & (low > 0) & (high >= 8 * low) & logarithms
        low, high = np.log(bounds.T, where=logged, out=bounds.T.copy())
        width = np.where(closed, high - low, 4 * np.maximum(np.abs(start), 1))
        return cls(bounds, np.where(closed, low, start), width, logged)

    def to_unit(self, x: Array) -> Array:
        """Unit coordinates, from values on the user's scale."""
        scaled = np.log(x, where=self.logged, out=np.array(x, dtype=float))
        return (scaled - self.origin) / self.width

    def from_unit(self, u: Array) -> Array:
        """To the user's scale, within the bounds."""
        x = self.origin + self.width * u
        return np.clip(np.exp(x, where=self.logged, out=x), *self.bounds.T)

    def clip(self, u: Array, margin: float = 0.0) -> Array:
        """At least `margin` inside the bounds."""
        low, high = self.to_unit(self.bounds.T)
        return np.clip(u, low + margin, high - margin)


def reflected(u: Array) -> Array:
    """Points folded back into the unit cube."""
    return 1 - np.abs(u % 2 - 1)
