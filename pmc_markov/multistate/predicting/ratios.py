"""Hazard ratios and time ratios: the factors by which covariates change a rate or a mean stay.

A *stay* here is that in a state with a `sojourn`, which is made of *phases*. Each row of
`design.entries` is a design column, the predictor that it enters (the arrows' log rates come
first), and the position of its coefficient.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pmc_markov.core.errors import DataWarning, ModelError, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.multistate.data.phases import SHAPED
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.predicting.people import People

Logarithm = Callable[[Array], Array]  # from (draws, parameters) to log ratios, (draws, ratios)


def _effects_on(design: Design, arrows: Array) -> Array:
    """Return the positions of these arrows' coefficients, without intercepts and smooths."""
    used = design.entries[np.isin(design.entries[:, 1], arrows), 2]
    return np.unique(used[~(design.is_intercept | design.smoothed)[used]])


def log_hazard_ratios(space: CellSpace, design: Design) -> tuple[Array, Logarithm]:
    """Return the positions of the coefficients with a hazard ratio, and a function for its log.

    Out of a state with phases, a coefficient speeds the whole stay. For a Weibull, if it speeds
    every exit alike, the hazard ratio is that speed to the power of the shape.

    Any other coefficient out of such a state has no constant ratio, and gets a warning.
    """
    chosen = _effects_on(design, np.arange(len(space.graph.ends)))
    shape, varying = np.full(len(chosen), -1), []
    for stay in space.stays:
        for k in np.flatnonzero(np.isin(chosen, _effects_on(design, stay.arrows))):
            arrows = design.entries[design.entries[:, 2] == chosen[k], 1]
            if stay.family is SHAPED["weibull"] and set(arrows) == set(stay.arrows):
                shape[k] = design.position(stay.names[0])
            else:
                varying.append(design.names[chosen[k]])
    if varying:
        warn(
            f"For {listing(dict.fromkeys(varying))} the hazard ratio changes during the stay, so "
            "these rows are factors on the rates of its phases instead. Use time_ratios().",
            DataWarning,
        )
    return (
        chosen,
        lambda x: x[:, chosen] * np.where(shape < 0, 1, np.exp(np.minimum(x[:, shape], 9))),
    )


def log_time_ratios(people: People) -> tuple[Array, Logarithm]:
    """Return the positions of the coefficients with a time ratio, and a function for its log.

    The ratio is the factor on the mean stay, averaged over `people`, when the coefficient's column
    is one higher on every exit from the state.
    """
    design, columns = people.record.design, people.columns(np.array([people.start]))[:, 0]
    rows: dict[int, tuple[Array, int]] = {}
    for stay in people.record.study.space.stays:
        for k in _effects_on(design, stay.arrows):
            rows.setdefault(k, (stay.arrows, design.entries[design.entries[:, 2] == k, 0][0]))
    if not rows:
        raise ModelError("time_ratios needs a covariate on an arrow out of a state with sojourn=.")

    def logarithm(theta: Array) -> Array:
        slopes = design.slopes(theta)

        def log_stay(log_rates: Array) -> Array:
            return special.logsumexp(-special.logsumexp(log_rates, axis=2), 1, people.share)

        found = []
        for arrows, column in rows.values():
            log_rates = columns @ slopes[..., arrows]
            found.append(
                log_stay(log_rates + slopes[:, None, column, arrows]) - log_stay(log_rates)
            )
        return np.transpose(found)

    return np.array(list(rows)), logarithm
