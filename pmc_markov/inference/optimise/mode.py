"""The mode and the information of a log density whose gradient alone is known."""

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
        """A root of the covariance, in which a flat direction has this length in units."""
        curvatures, axes = np.linalg.eigh(np.nan_to_num(self.information))
        lengths = np.where(curvatures > FLAT, np.maximum(curvatures, FLAT) ** -0.5, flat_length)
        return self.unit[:, None] * (axes * lengths) @ axes.T


def climb(density: Density, start: Array, **options: float) -> Array:
    """The point at which L-BFGS-B stops. `options` are SciPy's."""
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
    """Climb, and then polish by Newton's method. `step` is that of the differences, in units."""

    def expansion(z: Array) -> Expansion:
        value, gradient = density(x + unit * z)
        stencil = Stencil.about(x + unit * z, step * unit)
        gradients = np.array([density(side)[1] for side in stencil.sides])
        information = stencil.information(gradients) * np.outer(unit, unit)
        return Expansion(value, gradient * unit, information)

    x = climb(density, start)
    # Measure each coordinate in units of its own spread, whatever the user's units are.
    unit = np.maximum(np.abs(x), 1.0) * 1e-2
    for _ in range(2):
        curvature = np.nan_to_num(np.abs(np.diag(expansion(0 * x).information))) / unit**2
        unit = np.minimum(1 / np.sqrt(curvature), 100 * np.maximum(np.abs(x), 1.0))
    found = maximise(expansion, 0 * x)
    top = found.expansion
    converged = found.converged and bool(np.isfinite(top.value))  # it may rise without limit
    return DensityMode(x + unit * found.x, top.value, unit, top.information, found.x, converged)


def resume_mode(density: Density, start: Array, neutral: Array, step: float) -> DensityMode:
    """`find_mode`, from where another search ended.

    That one may have run to a bound, where the density is too flat to lead back. So coordinates
    that are left with a long unit are tried again from their `neutral` values.
    """
    mode = find_mode(density, start, step)
    stranded = (mode.unit > _STRANDED) & (start != neutral)
    if not stranded.any():
        return mode
    again = find_mode(density, np.where(stranded, neutral, mode.x), step)
    return again if again.value > mode.value - TIE else mode
