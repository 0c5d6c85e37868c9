"""Parameters that have bounds, as PyMC variables.

The argument `given` has the user's priors by name. `fixed` has the value of each parameter that is
held, and NaN for the others. The *free scale* is a parameter's log or logit, which has no bounds.
"""

import contextlib
import threading
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_user_prior, add_variable, report
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Affine
from pmc_markov.inference.parameters import (
    LOG_SD,
    REAL_SD,
    Parameters,
    free_slope,
    to_free,
    variable_from_bound,
)


def _bounded_prior(bounds: Array, given: Tensor | None) -> tuple[Tensor, float, float]:
    """The prior of one parameter: the one `given`, or else the default for its `bounds`.

    Returns a distribution, a shift and a sign. The parameter is `shift + sign * variable`.
    """
    low, high = bounds
    if given is not None:
        return given, 0.0, 1.0
    if np.isfinite(low) and np.isfinite(high):
        return pm.Uniform.dist(low, high), 0.0, 1.0
    if np.isfinite(low):
        return pm.LogNormal.dist(0, LOG_SD), low, 1.0
    if np.isfinite(high):
        return pm.LogNormal.dist(0, LOG_SD), high, -1.0
    return pm.Normal.dist(0, REAL_SD), 0.0, 1.0


def bounded_parameters(
    parameters: Parameters, given: dict[str, Tensor], fixed: Array, start: Array | None = None
) -> Tensor:
    """Add a variable for each parameter that is not `fixed`; and add and return `params`."""
    names, bounds, values = parameters.names, parameters.bounds, []
    for k in np.flatnonzero(np.isnan(parameters.check(fixed))):
        prior, shift, sign = _bounded_prior(bounds[k], given.get(names[k]))
        name = variable_from_bound(names[k]) if shift or sign < 0 else names[k]
        near = None if start is None else sign * (start[k] - shift)
        values.append(shift + sign * add_user_prior(name, prior, near))
    return report(pt.stack(values), fixed)


def prior_medians(given: dict[str, Tensor]) -> dict[str, float]:
    """Estimate each prior's median from a few draws, by name. An improper prior is left out."""
    medians = {}
    for name, prior in given.items():
        with contextlib.suppress(NotImplementedError):
            medians[name] = float(np.median(pm.draw(prior, 51, random_seed=0, mode="FAST_COMPILE")))
    return medians


def log_prior(
    parameters: Parameters, given: dict[str, Tensor], fixed: Array
) -> Callable[[Array], Array]:
    """Compile the log density of the priors that `bounded_parameters` would add.

    The function maps values (rows, parameters) on their natural scale to densities (rows,). These
    include the Jacobian, so they are densities on the free scale.
    """
    theta, terms = pt.dmatrix("theta"), []
    names, bounds, free = parameters.names, parameters.bounds, np.isnan(fixed)
    for k in np.flatnonzero(free):
        prior, shift, sign = _bounded_prior(bounds[k], given.get(names[k]))
        terms.append(pm.logp(prior, sign * (theta[:, k] - shift)))
    function = pm.pytensorf.compile([theta], pt.sum(terms, axis=0), mode="FAST_COMPILE")
    lock = threading.Lock()  # a compiled function has one set of buffers

    def density(x: Array) -> Array:
        with lock:
            values = function(x) + np.log(free_slope(x, bounds)[:, free]).sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values)

    return density


def flat_parameters(start: Array, root: Array, bounds: Array, fixed: Array) -> Tensor:
    """Add and return `params`, with a prior that is flat on the free scale.

    Sampling begins at `start`. `root` is a root of the posterior's covariance on the free scale,
    which whitens the sampler's coordinates.
    """
    moving = np.isnan(fixed)
    centre, values = to_free(start, bounds)[moving], []
    transform = Affine(centre, root[moving])
    free = add_variable("unbounded", pm.Flat.dist(shape=len(centre)), centre, transform=transform)
    for k, (low, high) in enumerate(bounds[moving]):
        if np.isfinite(low) == np.isfinite(high):
            values.append(low + (high - low) * pt.sigmoid(free[k]) if np.isfinite(low) else free[k])
        else:
            values.append(low + pt.exp(free[k]) if np.isfinite(low) else high - pt.exp(-free[k]))
    return report(pt.stack(values), fixed)
