"""Regression coefficients as PyMC variables.

*Standardised* coefficients are those of centred and scaled covariates, and the *user's scale* is
that of the covariates as given. A *spread* is the prior standard deviation of a smooth term.
"""

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_user_prior, add_variable
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Affine, Conditional
from pmc_markov.inference.coefficients import SMOOTH_SD, Coefficients, Quadratic


def _smooth_precision(coefficients: Coefficients, priors: dict[str, Tensor], prefix: str) -> Tensor:
    """The prior precision of each coefficient, with a sampled spread for each smooth."""
    if not coefficients.penalties:
        return coefficients.precision
    spreads = []
    for name in coefficients.penalties:
        prior = priors.get(f"sd({name})", pm.HalfNormal.dist(SMOOTH_SD))
        spreads.append(add_user_prior(f"{prefix}sd({name})", prior, SMOOTH_SD / 2))
    return coefficients.precision + pt.dot(pt.stack(spreads) ** -2, coefficients.unit_weights)


def add_coefficients(
    coefficients: Coefficients,
    quadratic: Quadratic,
    given: dict[str, Tensor],
    flat: Array | None = None,
    prefix: str = "",
) -> Tensor:
    """Add variables for the coefficients to the current model, and return them standardised.

    `quadratic` approximates the log-likelihood, and whitens the sampler's coordinates. `given` has
    the user's priors by name. `flat` has the weights of a fixed penalty, which then replaces the
    default priors.

    The variable `standardised` is the coefficients less the priors' centre. It has the same shape
    under any priors, so that one set of draws serves all. The entry of a coefficient that has a
    prior from the user has no effect on the result.
    """
    mode, information, linear = quadratic
    centre, to_user = coefficients.centre, coefficients.to_user
    linear = linear - information @ centre
    covariance = np.linalg.inv(information + np.diag(coefficients.typical_precision))
    taken = np.isin(coefficients.names, list(given))
    used = np.outer(~taken, ~taken)
    start = (mode - centre) * ~taken
    root = np.linalg.cholesky(covariance * used + np.diag(taken / coefficients.typical_precision))
    transform: Affine | Conditional = Affine(start, root)
    if flat is None:
        sd = _smooth_precision(coefficients, given, prefix) ** -0.5
        prior = pm.Normal.dist(0, sd, shape=len(start))
        if coefficients.penalties:
            transform = Conditional(information * used, linear * ~taken)
    else:
        prior = pm.Flat.dist(shape=len(start))
    vector = add_variable(prefix + "standardised", prior, start, transform=transform)
    if flat is not None and flat.any():
        pm.Potential(prefix + "penalty", -pt.dot(flat, vector**2) / 2)
    whole = centre + vector
    if not taken.any():
        return whole
    near = coefficients.values(mode)
    spread = np.sqrt(np.diag(to_user @ covariance @ to_user.T))
    values = [
        add_user_prior(prefix + name, given[name], near[k], spread[k])
        for k, name in enumerate(coefficients.names)
        if taken[k]
    ]
    # Move the standardised coefficients that have the user's priors, until they match `values`.
    solver = np.eye(len(taken))[:, taken] @ np.linalg.inv(to_user[np.ix_(taken, taken)])
    return whole + pt.dot(solver, pt.stack(values) - to_users(coefficients, whole)[taken])


def to_users(coefficients: Coefficients, x: Tensor) -> Tensor:
    """A tensor of standardised coefficients, taken to the user's scale."""
    return pt.dot(x, coefficients.to_user.T) + coefficients.shift


def standardised(coefficients: Coefficients, params: Tensor) -> Tensor:
    """A tensor of coefficients on the user's scale, standardised."""
    return pt.dot(params - coefficients.shift, np.linalg.inv(coefficients.to_user).T)
