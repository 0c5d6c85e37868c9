"""The factors by which covariates change a rate, or the length of a stay that has a shape."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pmc_markov.core.errors import DataWarning, ModelError, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.multistate.data.phases import SHAPED
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.predicting.people import People

Logarithm = Callable[[Array], Array]  # from rows of parameters


def _effects_on(design: Design, arrows: Array) -> Array:
    """The coefficients of covariates in some arrows' rates."""
    own = design.entries[np.isin(design.entries[:, 1], arrows), 2]
    return np.unique(own[~(design.is_intercept | design.smoothed)[own]])


def log_hazard_ratios(space: CellSpace, design: Design) -> tuple[Array, Logarithm]:
    """Which coefficients have a ratio, and its logarithm.

    Out of a state with phases, a coefficient speeds the whole stay. For a Weibull, if it speeds
    every exit alike, the hazard ratio is that speed to the power of the shape.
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
    """Likewise for the mean stay, when a coefficient's column is one higher on every exit."""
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
