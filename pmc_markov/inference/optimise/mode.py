"""Finding the mode of a log density that has a gradient but no Hessian.

The information, which is minus the Hessian, comes from finite differences of the gradient. It is
measured in *units*: each coordinate's standard error, were the others known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.starts import TIE
from pmc_markov.inference.optimise.trust_region import Expansion, maximise

Density = Callable[[Array], tuple[float, Array]]  # from a point to the value and the gradient
FLAT = 1e-7  # information below this, in a mode's units, is none
# How far below the start an impossible point counts as lying. From -inf, or from any vast drop, a
# line search goes back to a step so short that it takes the start for the mode.
_IMPOSSIBLE = 1e3
_STRANDED = 3.0  # a standard error that is long, on the scale of a log or a logit


class DensityMode(NamedTuple):
    """Where a search ended, and the density's shape there."""

    x: Array
    value: float
    unit: Array  # for each coordinate: its standard error, were the others known
    information: Array  # in those units
    travelled: Array  # in those units, by the last stage of the search
    converged: bool

    def root(self, flat_length: float = FLAT**-0.5) -> Array:
        """Return a square root of the covariance. A flat direction is `flat_length` units long."""
        curvatures, axes = np.linalg.eigh(np.nan_to_num(self.information))
        lengths = np.where(curvatures > FLAT, np.maximum(curvatures, FLAT) ** -0.5, flat_length)
        return self.unit[:, None] * (axes * lengths) @ axes.T


def climb(density: Density, start: Array, **options: float) -> Array:
    """Maximise the density by L-BFGS-B, and return where it stops. `options` are SciPy's.

    If the density is not finite at `start`, that point is returned.
    """
    from scipy.optimize import minimize

    def descend(x: Array) -> tuple[float, Array]:
        value, gradient = density(x)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient
        return _IMPOSSIBLE + abs(first) - first, np.zeros_like(x)

    if not np.isfinite(first := density(start)[0]):
        return start
    return minimize(descend, start, jac=True, method="L-BFGS-B", options=options).x


def find_mode(density: Density, start: Array, step: float) -> DensityMode:
    """Find the mode by L-BFGS-B and then Newton's method, and return it with its information.

    `step` is the step of the finite differences, in units.
    """

    def expansion(z: Array) -> Expansion:
        value, gradient = density(x + unit * z)
        stencil = Stencil.about(x + unit * z, step * unit)
        gradients = np.array([density(side)[1] for side in stencil.sides])
        information = stencil.information(gradients) * np.outer(unit, unit)
        return Expansion(value, gradient * unit, information)

    x = climb(density, start)
    # Measure each coordinate in units of its spread, whatever the user's units are.
    unit = np.maximum(np.abs(x), 1.0) * 1e-2
    for _ in range(2):
        curvature = np.nan_to_num(np.abs(np.diag(expansion(0 * x).information))) / unit**2
        unit = np.minimum(1 / np.sqrt(curvature), 100 * np.maximum(np.abs(x), 1.0))
    found = maximise(expansion, 0 * x)
    value, _, information = found.expansion
    converged = found.converged and bool(np.isfinite(value))  # it may rise without limit
    return DensityMode(x + unit * found.x, value, unit, information, found.x, converged)


def resume_mode(density: Density, start: Array, neutral: Array, step: float) -> DensityMode:
    """Find the mode, starting from where another search ended.

    The earlier search may have run to a bound, where the density is too flat to lead back. So
    coordinates that are left with a long unit are tried again from their `neutral` values, and that
    result is returned unless it is worse. `step` is the step of the finite differences, in units.
    """
    mode = find_mode(density, start, step)
    stranded = (mode.unit > _STRANDED) & (start != neutral)
    if not stranded.any():
        return mode
    again = find_mode(density, np.where(stranded, neutral, mode.x), step)
    return again if again.value > mode.value - TIE else mode
