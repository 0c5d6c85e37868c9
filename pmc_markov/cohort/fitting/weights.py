"""Detecting two ways in which weights, normalised by row, surprise those who expect probabilities.

A sigmoid weight is at most 1, so the probability that it gives has a *ceiling* below 1. And a fixed
weight's probability *drifts* from the user's value as the fitted weights in its row change.
"""

import numpy as np
from scipy.special import expit

from pmc_markov.cohort.data.chain import LinkedChain
from pmc_markov.cohort.fitting.record import CohortRecord
from pmc_markov.cohort.kernels.passes import LINKS
from pmc_markov.core.types import Array

_SATURATED = 0.99  # a sigmoid this near 1 has almost no more to give
_DRIFT = 0.2  # the relative change in a fixed probability that is worth a warning


def _name(chain: LinkedChain, edge: int) -> str:
    """Return the quoted name of the arrow that an edge belongs to, such as 'a -> b'."""
    ends = np.searchsorted(chain.first_cell, chain.edges[edge, :2], side="right") - 1
    return repr(" -> ".join(chain.diagram.states[state] for state in ends))


def _ceiling(chain: LinkedChain, columns: Array, x: Array, values: Array) -> str:
    """Return a warning's text if a sigmoid link is saturated at `x`, and otherwise "".

    `values` holds the fitted probabilities or rates, shaped (periods, edges).
    """
    source, _, slot, _ = chain.edges.T
    predictors = (columns * np.append(x, 1)[chain.slots[:, 1:]]).sum(axis=2)
    if not expit(predictors.max()) > _SATURATED:
        return ""
    # With covariates, a few periods at the ceiling can be the curve that was meant.
    full = (expit(predictors) > _SATURATED).mean(axis=0) >= 0.25
    full &= chain.slots[:, 0] == LINKS.index("sigmoid")
    has_fixed = np.isin(source, source[slot < 0]) | chain.diagram.continuous
    for edge in np.flatnonzero((slot >= 0) & full[slot] & has_fixed)[:1]:
        return (
            f"{_name(chain, edge)} has reached {values[:, edge].max():.3g}{{where}}, the most that "
            "the link 'sigmoid' allows beside the rest of its row, and the targets ask for more. "
            "Use link='exp', which has no such ceiling, or StateTransitionModel."
        )
    return ""


def _drift(chain: LinkedChain, values: Array) -> str:
    """Return a warning's text if a fixed probability is far from the user's, and otherwise "".

    `values` holds the fitted probabilities, shaped (periods, edges).
    """
    change = np.fmax(np.abs(values / chain.fixed - 1), 0) * chain.has_known_probability
    period, edge = np.unravel_index(change.argmax(), change.shape)
    if change[period, edge] < _DRIFT:
        return ""
    return (
        f"{_name(chain, int(edge))} is {chain.fixed[edge]:.3g} in the matrix, but "
        f"{values[period, edge]:.3g} in the fit{{where}}: entries are weights, and each row is "
        "divided by its sum. To keep a known probability as given, use StateTransitionModel."
    )


def faults(fit: CohortRecord) -> tuple[str, str]:
    """Return the warnings' texts for a ceiling and for a drift, for one set of coefficients.

    Each is empty if there is no such fault. Otherwise it has "{where}" in place of the group.
    """
    chain, values = fit.problem.chain, fit.estimate.values
    if not isinstance(chain, LinkedChain) or not np.isfinite(values).all():
        return "", ""
    x = fit.calibration.standardise(values[None])
    columns = np.concatenate([cohort.columns for cohort in fit.problem.cohorts])
    weights = chain.weights(columns, x)[0][0]
    return _ceiling(chain, columns, x[0], weights), _drift(chain, weights)
