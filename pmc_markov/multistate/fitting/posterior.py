"""A model's likelihood as an observed variable of a PyMC model."""

import dataclasses

from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import register, variable
from pmc_markov.graph.types import Tensor
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.graph.coefficients import standardised
from pmc_markov.multistate.data.simulation import Paths
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.hidden import first_states
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.graph.distributions import Laid, panel_law
from pmc_markov.multistate.graph.predictors import add_walls, linked, regression_predictors


def observe_visits(
    name: str, params: Tensor, likelihood: PanelLikelihood, coefficients: Coefficients
) -> Tensor:
    """`params` is on the user's scale."""
    study = likelihood.study

    def laid_out(own: PanelLikelihood) -> Laid:
        from_x = regression_predictors(own.regression, own.design)
        return Laid(
            own.visits,
            own.blocks,
            lambda x: linked(own.link, from_x(standardised(coefficients, x))),
        )

    def of(visits: Visits) -> PanelLikelihood:
        return likelihood.of(dataclasses.replace(study, visits=visits))

    def paths(values: Array) -> Paths:
        x = coefficients.standardise(values)
        return likelihood.to_planned_ends.paths(x, first_states(likelihood, x))

    add_walls(name, params, likelihood.shape_ranges)
    law = panel_law(laid_out(likelihood), 1, lambda visits: laid_out(of(visits)), paths)
    return register(name, variable(law, params), study.visits.matrix)
