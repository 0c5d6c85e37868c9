"""Bending each coordinate by itself, so that a posterior's curved ridges become straighter.

Two parameters that trade off along a curve do so along a line once each is normal. The bends are
those that bring some draws and their gradients closest to a normal's.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from pmc_markov.core.types import Array

_PENALTY = 0.02  # on each squared coefficient, which keeps a bend that gains nothing at none
_ITERATIONS, _STEP = 100, 1e-6


class Warp(NamedTuple):
    """u = knee + v + bend * sqrt(width**2 + v**2), whose slope turns from 1 - bend to 1 + bend."""

    knee: Array
    bend: Array
    width: Array

    @classmethod
    def straight(cls, size: int) -> Self:
        """u = v."""
        return cls(np.zeros(size), np.zeros(size), np.ones(size))

    def forward(self, v: Array) -> Array:
        """u."""
        return self.knee + v + self.bend * np.hypot(self.width, v)

    def backward(self, u: Array) -> Array:
        """v."""
        squeeze, d = 1 - self.bend**2, u - self.knee
        return (d - self.bend * np.sqrt(d * d + squeeze * self.width**2)) / squeeze

    def slopes(self, v: Array) -> tuple[Array, Array]:
        """du / dv, and the slope of its logarithm."""
        radius = np.hypot(self.width, v)
        slope = 1 + self.bend * v / radius
        return slope, self.bend * self.width**2 / radius**3 / slope


def straightening(u: Array, gradients: Array) -> Warp:
    """The best warp for some draws (draws, parameters), with the log density's gradients there."""
    mean, sd = u.mean(axis=0), u.std(axis=0)

    def warp(coefficients: Array) -> Warp:
        knee, bend, width = coefficients
        return Warp(mean + sd * knee, np.tanh(bend), sd * np.exp(width))

    def seen(coefficients: Array) -> Array:
        """The centred draws and their gradients, after the warp."""
        own = warp(coefficients)
        v = own.backward(u)
        slope, turning = own.slopes(v)
        return np.array([v - v.mean(axis=0), gradients * slope + turning])

    def excess(flat: Array) -> tuple[float, Array]:
        """For a normal, the covariances of draws and gradients are each other's inverse."""
        coefficients = flat.reshape(3, -1)
        both = seen(coefficients)
        products = both.swapaxes(1, 2) @ both
        pull = 2 * both @ np.linalg.inv(products)
        # A coefficient moves only its own coordinate, so one difference serves all of a kind.
        slopes = [
            (pull * (seen(coefficients + _STEP * kind[:, None]) - both)).sum(axis=(0, 1)) / _STEP
            for kind in np.eye(3)
        ]
        value = np.linalg.slogdet(products)[1].sum() + _PENALTY * flat @ flat
        return value, np.ravel(slopes) + 2 * _PENALTY * flat

    start = np.zeros(3 * len(mean))
    limits, options = [(-2, 2)] * len(start), {"maxiter": _ITERATIONS}
    found = minimize(excess, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
    return warp(found.x.reshape(3, -1))
