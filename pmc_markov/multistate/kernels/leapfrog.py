"""Hamiltonian Monte Carlo's leapfrog steps, on a panel log-likelihood plus a quadratic."""

import numpy as np

from pmc_markov.compute.jit import compact, inner
from pmc_markov.core.types import Array
from pmc_markov.multistate.kernels.derivatives import Regression, regression_derivatives
from pmc_markov.multistate.kernels.layout import Layout


@inner
def _add_product(matrix: Array, vector: Array, scale: float, out: Array) -> None:
    """Add `scale * matrix @ vector` to `out`."""
    for i in range(len(out)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] += scale * total


@compact
def leapfrog(
    layout: Layout,
    series: int,
    regression: Regression,
    offset: Array,
    basis: Array,
    linear: Array,
    information: Array,
    root: Array,
    x: Array,
    momentum: Array,
    step: float,
    count: int,
) -> float:
    """Take `count` steps of x and `momentum`, in place, and return the rise in the log density.

    The log density is the log-likelihood at the coefficients `offset + basis @ x`, plus
    `linear.x - x'(information)x / 2`. The velocity is `root @ momentum`. It returns -inf as soon as
    the data are impossible.
    """
    start = log_density = 0.0
    for k in range(count + 1):
        slopes, force = offset.copy(), linear.copy()
        _add_product(basis, x, 1.0, slopes)
        log_density, gradient, _ = regression_derivatives(
            layout, series, regression, slopes, np.int64(0), len(layout.start), np.int64(1)
        )
        if not log_density > -np.inf:
            return -np.inf
        _add_product(information, x, -1.0, force)
        for j in range(len(x)):
            log_density += x[j] * (linear[j] + force[j]) / 2
        _add_product(basis.T, gradient, 1.0, force)
        _add_product(root.T, force, step if 0 < k < count else step / 2, momentum)
        if k == 0:
            start = log_density
        if k < count:
            _add_product(root, momentum, step, x)
    return log_density - start
