"""Parameters that have bounds, as PyMC variables."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_variable, own_prior, report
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


def _bounded_prior(bounds: Array, own: Any) -> tuple[Tensor, float, float]:
    """A distribution, and the shift and sign that turn its variable into the parameter."""
    low, high = bounds
    if own is not None:
        return own, 0.0, 1.0
    if np.isfinite(low) and np.isfinite(high):
        return pm.Uniform.dist(low, high), 0.0, 1.0
    if np.isfinite(low):
        return pm.LogNormal.dist(0, LOG_SD), low, 1.0
    if np.isfinite(high):
        return pm.LogNormal.dist(0, LOG_SD), high, -1.0
    return pm.Normal.dist(0, REAL_SD), 0.0, 1.0


def bounded_parameters(
    parameters: Parameters, own: dict[str, Any], fixed: Array, start: Array | None = None
) -> Tensor:
    """Add a variable for each parameter that is not `fixed`; and add and return `params`."""
    names, bounds, values = parameters.names, parameters.bounds, []
    for k in np.flatnonzero(np.isnan(parameters.check(fixed))):
        prior, shift, sign = _bounded_prior(bounds[k], own.get(names[k]))
        name = variable_from_bound(names[k]) if shift or sign < 0 else names[k]
        near = None if start is None else sign * (start[k] - shift)
        values.append(shift + sign * own_prior(name, prior, near))
    return report(pt.stack(values), fixed)


def prior_medians(own: dict[str, Any]) -> dict[str, float]:
    """The rough median of each prior. An improper one has none."""
    medians = {}
    for name, prior in own.items():
        with contextlib.suppress(NotImplementedError):
            medians[name] = float(np.median(pm.draw(prior, 51, random_seed=0, mode="FAST_COMPILE")))
    return medians


def log_prior(
    parameters: Parameters, own: dict[str, Any], fixed: Array
) -> Callable[[Array], Array]:
    """The prior density of `bounded_parameters` on the free scale, at rows of their values."""
    theta, terms = pt.dmatrix("theta"), []
    names, bounds, free = parameters.names, parameters.bounds, np.isnan(fixed)
    for k in np.flatnonzero(free):
        prior, shift, sign = _bounded_prior(bounds[k], own.get(names[k]))
        terms.append(pm.logp(prior, sign * (theta[:, k] - shift)))
    function = pm.pytensorf.compile([theta], pt.sum(terms, axis=0), mode="FAST_COMPILE")
    lock = threading.Lock()  # a compiled function has one set of buffers

    def density(x: Array) -> Array:
        with lock:
            values = function(x) + np.log(free_slope(x, bounds)[:, free]).sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values)

    return density


def flat_parameters(start: Array, root: Array, bounds: Array, fixed: Array) -> Tensor:
    """Add and return `params`, flat on the free scale. `root` has the posterior's axes there."""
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
