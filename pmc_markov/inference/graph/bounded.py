"""Parameters that have bounds, as PyMC variables."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.types import (
    Array,
)
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.inference import scales
from pmc_markov.inference.graph.coefficients import own_prior


def _bounded_prior(low: float, high: float, own: Any) -> tuple[Tensor, float, float]:
    """A distribution, and the shift and sign that turn its variable into the parameter."""
    if own is not None:
        return own, 0.0, 1.0
    if np.isfinite(low) and np.isfinite(high):
        return pm.Uniform.dist(low, high), 0.0, 1.0
    if np.isfinite(low):
        return pm.LogNormal.dist(0, scales.LOG_SD), low, 1.0
    if np.isfinite(high):
        return pm.LogNormal.dist(0, scales.LOG_SD), high, -1.0
    return pm.Normal.dist(0, scales.REAL_SD), 0.0, 1.0


def _variable_name(name: str, shift: float, sign: float) -> str:
    return name.replace("/", " over ") + " from its bound" * (shift != 0 or sign < 0)


def bounded_parameters(names: list[str], bounds: Array, own: dict[str, Any]) -> list[Tensor]:
    """Add a variable for each parameter, and `params`."""
    values = []
    for name, (low, high) in zip(names, bounds, strict=True):
        prior, shift, sign = _bounded_prior(low, high, own.get(name))
        values.append(shift + sign * own_prior(_variable_name(name, shift, sign), prior, {}, None))
    pm.Deterministic("params", pt.stack(values), dims="parameter")
    return values


def prior_medians(own: dict[str, Any]) -> dict[str, float]:
    """Roughly. An improper prior has none."""
    medians = {}
    for name, prior in own.items():
        with contextlib.suppress(NotImplementedError):
            medians[name] = float(np.median(pm.draw(prior, 51, random_seed=0, mode="FAST_COMPILE")))
    return medians


def starting_values(
    centre: dict[str, float], bounds: Array, own: dict[str, Any]
) -> dict[str, float]:
    """Values of the variables of `bounded_parameters`, at which the parameters are `centre`."""
    start = {}
    for (name, value), (low, high) in zip(centre.items(), bounds, strict=True):
        _, shift, sign = _bounded_prior(low, high, own.get(name))
        start[_variable_name(name, shift, sign)] = sign * (value - shift)
    return start


def log_prior(names: list[str], bounds: Array, own: dict[str, Any]) -> Callable[[Array], Array]:
    """The prior density of `bounded_parameters` on the free scale, at rows of their values."""
    theta, terms = pt.dmatrix("theta"), []
    for k, (name, (low, high)) in enumerate(zip(names, bounds, strict=True)):
        prior, shift, sign = _bounded_prior(low, high, own.get(name))
        terms.append(pm.logp(prior, sign * (theta[:, k] - shift)))
    function = pm.pytensorf.compile([theta], pt.sum(terms, axis=0), mode="FAST_COMPILE")
    lock = threading.Lock()  # a compiled function has one set of buffers

    def density(x: Array) -> Array:
        with lock:
            values = function(x) + np.log(scales.slope(x, bounds)).sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values)

    return density


def flat_parameters(centre: Array, root: Array, bounds: Array) -> list[Tensor]:
    """Add `params`, flat on the free scale and starting there at `centre`."""
    free = centre + pt.dot(root, pm.Flat("whitened", shape=len(centre)))
    values = []
    for k, (low, high) in enumerate(bounds):
        if np.isfinite(low) == np.isfinite(high):
            values.append(low + (high - low) * pt.sigmoid(free[k]) if np.isfinite(low) else free[k])
        else:
            values.append(low + pt.exp(free[k]) if np.isfinite(low) else high - pt.exp(-free[k]))
    pm.Deterministic("params", pt.stack(values), dims="parameter")
    return values
