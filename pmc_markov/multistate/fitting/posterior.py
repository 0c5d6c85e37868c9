"""A model's likelihood as an observed variable of a PyMC model."""

import dataclasses
from functools import partial

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import register, variable
from pmc_markov.graph.types import Tensor
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.graph.coefficients import standardised
from pmc_markov.multistate.data.simulation import Drawing
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.exact import ExactLikelihood
from pmc_markov.multistate.fitting.hidden import first_states
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.fitting.mixed import Mixed, likelihood_of
from pmc_markov.multistate.graph.distributions import Terms, panel_law
from pmc_markov.multistate.graph.ops import (
    MarginalTerms,
    stay_log_likelihoods,
    subject_log_likelihoods,
)
from pmc_markov.multistate.graph.predictors import add_walls, linked, regression_predictors


def _terms(own: PanelLikelihood) -> Terms:
    """Of standardised coefficients."""
    if isinstance(own, Mixed):
        op = MarginalTerms(own.shared_out)
        return lambda x: op(x)[0]
    if isinstance(own, ExactLikelihood):
        return partial(stay_log_likelihoods, own.exposures, own.visits.weight[own.visits.first])
    from_x = regression_predictors(own.regression, own.design)
    return lambda x: subject_log_likelihoods(own.blocks, *linked(own.link, from_x(x)))


def observe_visits(
    name: str, params: Tensor, likelihood: PanelLikelihood, coefficients: Coefficients
) -> Tensor:
    """`params` is on the user's scale."""
    study = likelihood.study

    def lay(visits: Visits) -> Terms:
        own = likelihood
        if visits is not study.visits:
            if study.clock.resets:
                raise ModelError("Other records have no exact times, which time_in_state needs.")
            own = likelihood_of(dataclasses.replace(study, visits=visits), own.design, own.max_step)
        terms = _terms(own)
        return lambda x: terms(standardised(coefficients, x))

    def paths(values: Array) -> Drawing:
        x = coefficients.standardise(values)
        return likelihood.to_planned_ends.paths(x, first_states(likelihood, x))

    add_walls(name, params, likelihood.shape_ranges)
    law = panel_law(study.visits, 1, lay, paths)
    return register(name, variable(law, params), study.visits.matrix)
