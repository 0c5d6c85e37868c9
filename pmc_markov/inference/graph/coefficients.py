"""Users' own priors, and regression coefficients, as PyMC variables."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Affine, Conditional
from pmc_markov.inference.coefficients import SMOOTH_SD, Coefficients, Quadratic


def own_prior(
    name: str, prior: Tensor, start: dict[str, Any], near: float | None, spread: float | None = None
) -> Tensor:
    """Add a user's prior for one number, and start it `near` a value if it allows that.

    `spread` is the expected posterior sd, which scales the sampler's coordinate.
    """
    if prior.ndim != 0 or not prior.dtype.startswith("float"):
        raise ModelError(f"The prior for {name!r} must be continuous, and for a single number.")
    variable = change_dist_size(prior, ())
    name = name.replace("/", " over ")
    options = {}
    if near is None:
        return pm.modelcontext(None).register_rv(variable, name)
    if _default_transform(variable.owner.op, variable) is None:
        start[name] = near
        if spread is not None:
            options["transform"] = Affine(np.array(near), np.array(spread))
    elif np.isfinite(pm.logp(prior, near).eval(mode="FAST_COMPILE")):
        start[name] = near
    return pm.modelcontext(None).register_rv(variable, name, **options)


def smooth_precision(
    coefficients: Coefficients, own: dict[str, Any], start: dict[str, Any], prefix: str
) -> Tensor:
    """The prior precision of each coefficient, with a sampled spread for each smooth."""
    if not coefficients.penalties:
        return coefficients.precision
    spreads = []
    for name in coefficients.penalties:
        prior = own.get(f"sd({name})", pm.HalfNormal.dist(SMOOTH_SD))
        spreads.append(own_prior(f"{prefix}sd({name})", prior, start, SMOOTH_SD / 2))
    return coefficients.precision + pt.dot(pt.stack(spreads) ** -2, coefficients.unit_weights)


def add_coefficients(
    coefficients: Coefficients,
    quadratic: Quadratic,
    own: dict[str, Any],
    start: dict[str, Any],
    flat: Array | None = None,
    prefix: str = "",
) -> Tensor:
    """Add the standardised coefficients to the current model, and their values to `start`.

    With `flat`, the weights of a fixed penalty, there is no other prior. The variable is the
    coefficients less the priors' centre.
    """
    mode, information, linear = quadratic
    centre, to_user = coefficients.centre, coefficients.to_user
    linear = linear - information @ centre
    covariance = np.linalg.inv(information + np.diag(coefficients.typical_precision))
    taken = np.isin(coefficients.names, list(own))
    rest = np.flatnonzero(~taken)
    name = prefix + "standardised"
    whole = pt.as_tensor(centre)
    if len(rest):
        start[name] = (mode - centre)[rest]
        root = np.linalg.cholesky(covariance[np.ix_(rest, rest)])
        transform: Any = Affine(start[name], root)
        if flat is not None:
            vector = pm.Flat(name, shape=len(rest), transform=transform)
            if flat.any():
                pm.Potential(prefix + "penalty", -pt.dot(flat, vector**2) / 2)
        else:
            precision = smooth_precision(coefficients, own, start, prefix)[rest]
            if coefficients.penalties:
                transform = Conditional(information[np.ix_(rest, rest)], linear[rest])
            vector = pm.Normal(name, 0, precision**-0.5, shape=len(rest), transform=transform)
        whole = whole + (pt.dot(np.eye(len(taken))[:, rest], vector) if taken.any() else vector)
    if not taken.any():
        return whole
    near = to_user @ mode
    spread = np.sqrt(np.diag(to_user @ covariance @ to_user.T))
    values = [
        own_prior(prefix + n, own[n], start, near[k], spread[k])
        for k, n in enumerate(coefficients.names)
        if taken[k]
    ]
    # Move the standardised coefficients that have own priors until the user's scale agrees.
    solver = np.eye(len(taken))[:, taken] @ np.linalg.inv(to_user[np.ix_(taken, taken)])
    return whole + pt.dot(solver, pt.stack(values) - pt.dot(to_user[taken], whole))


def report(coefficients: Coefficients, theta: Tensor, groups: list[str] | None = None) -> None:
    """Add `params`: standardised coefficients on the user's scale, with a row for any groups."""
    if groups:
        pm.modelcontext(None).add_coord("group", groups)
    dims = ("group", "parameter") if groups else "parameter"
    pm.Deterministic("params", pt.dot(theta, coefficients.to_user.T), dims=dims)


def predictor_slopes(entries: Array, shape: tuple[int, int], theta: Tensor) -> Tensor:
    """`Design.slopes`, transposed, for a tensor of coefficients: (predictors, columns)."""
    index = np.full(shape[::-1], -1)
    index[entries[:, 1], entries[:, 0]] = entries[:, 2]
    return theta[np.maximum(index, 0)] * (index >= 0).astype(float)
