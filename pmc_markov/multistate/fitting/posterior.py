"""A model's likelihood as an observed variable of a PyMC model."""

import dataclasses

from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import register, variable
from pmc_markov.graph.types import Tensor
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.graph.coefficients import standardised
from pmc_markov.multistate.data.simulation import course
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.hidden import record_weights
from pmc_markov.multistate.fitting.likelihood import Likelihood
from pmc_markov.multistate.graph.distributions import Laid, panel_law, regression_predictors
from pmc_markov.multistate.kernels.paths import Course


def observe_visits(
    name: str, params: Tensor, likelihood: Likelihood, coefficients: Coefficients
) -> Tensor:
    """`params` is on the user's scale."""
    visits, design = likelihood.visits, likelihood.design

    def laid_out(own: Likelihood) -> Laid:
        from_x = regression_predictors(own.regression, design)
        return Laid(
            own.visits, own.pieces, own.blocks, lambda x: from_x(standardised(coefficients, x))
        )

    def lay(other: Visits) -> Laid:
        study = dataclasses.replace(likelihood.study, visits=other)
        return laid_out(Likelihood(study, design, likelihood.max_step))

    def paths(values: Array) -> tuple[Course, Array]:
        predictors = likelihood.by_piece(likelihood.predictors(coefficients.standardise(values)))
        first = record_weights(likelihood, predictors)[visits.first]
        return course(visits, likelihood.pieces, first), predictors

    law = panel_law(laid_out(likelihood), 1, lay, paths)
    return register(name, variable(law, params), visits.matrix)
