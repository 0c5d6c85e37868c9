"""Adds a multi-state likelihood to a PyMC model, as an observed variable.

A *term* is one subject's log-likelihood. An *offset* is a number that the user adds to one person's
log rate on one arrow. A *law* is the distribution of the observed variable: it gives the terms of
any records, and draws new ones.
"""

import dataclasses
from collections.abc import Callable
from functools import partial, singledispatch
from typing import TypeVar

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import register, variable
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.graph.coefficients import standardised
from pmc_markov.multistate.data.effects import Levels, RandomEffects
from pmc_markov.multistate.data.panels.schedule import VisitMatrix
from pmc_markov.multistate.data.simulation import Drawing
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.graph.distributions import Terms, panel_law
from pmc_markov.multistate.graph.ops import (
    MarginalTerms,
    stay_log_likelihoods,
    subject_log_likelihoods,
)
from pmc_markov.multistate.graph.predictors import (
    add_walls,
    entry_slopes,
    with_offsets,
)
from pmc_markov.multistate.likelihoods.base import Likelihood
from pmc_markov.multistate.likelihoods.exact import ExactLikelihood
from pmc_markov.multistate.likelihoods.hidden import first_states
from pmc_markov.multistate.likelihoods.intervals import Intervals
from pmc_markov.multistate.likelihoods.marginal import Marginal, likelihood_of
from pmc_markov.multistate.likelihoods.panel import PanelLikelihood
from pmc_markov.tables.codes import first_of_each

# Builds the graph of each subject's log-likelihood from the user's coefficients and any
# offsets, which are shaped (people, arrows).
TermsGraph = Callable[[Tensor, Tensor | None], Tensor]
_Vector = TypeVar("_Vector", Tensor, Array)


@singledispatch
def _terms(likelihood: Likelihood, coefficients: Coefficients) -> TermsGraph:
    """Return the function that builds the graph of a likelihood's terms, shaped (subjects,).

    This default calls the panel kernel. Other kinds of likelihood register theirs below.
    """
    intervals = likelihood.intervals

    def terms(x: Tensor, offsets: Tensor | None) -> Tensor:
        slopes, rows = (
            entry_slopes(intervals, coefficients, x),
            None if offsets is None else intervals.lane_levels,
        )
        return subject_log_likelihoods(
            intervals.blocks, intervals.regression, slopes, rows, offsets
        )

    return terms


@_terms.register
def _exact_terms(likelihood: ExactLikelihood, coefficients: Coefficients) -> TermsGraph:
    """Return the function that builds the terms' graph when every move is timed."""
    stays = partial(stay_log_likelihoods, likelihood.exposures, likelihood.weight)
    person = likelihood.visits.person
    return lambda x, offsets: stays(
        standardised(coefficients, x), None if offsets is None else offsets[person]
    )


@_terms.register
def _marginal_terms(likelihood: Marginal, coefficients: Coefficients) -> TermsGraph:
    """Return the function that builds the terms' graph with random effects integrated out."""
    op = MarginalTerms(likelihood.shared_out)
    return lambda x, offsets: op(standardised(coefficients, x))[0]


def _per_person(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood with an effect for each person and arrow, to carry the offsets.

    The effects are given, and are not integrated out.
    """
    study, person = likelihood.study, likelihood.visits.person
    if study.levels:
        raise ModelError("offset cannot join a (1 | g). Remove that, and add its effect to offset.")
    effects = RandomEffects("", study.graph.arrows, np.eye(likelihood.intervals.arrows))
    levels = Levels(study.visits.subjects[first_of_each(person)].tolist(), person)
    declared = dataclasses.replace(study.declared, effects=effects)
    return likelihood.of(dataclasses.replace(study, declared=declared, levels=levels))


def observe_visits(
    name: str,
    params: Tensor,
    likelihood: Likelihood,
    coefficients: Coefficients,
    offset: TensorLike | None = None,
) -> Tensor:
    """Add the recorded states to the current PyMC model as the variable `name`, and return it.

    `params` is a vector on the user's scale, and `offset` is shaped (people, arrows). The law takes
    one vector, in which any offsets follow the parameters.
    """
    add_walls(name, params, likelihood.intervals.shape_ranges)
    count = len(likelihood.design.names)
    shape = likelihood.visits.person[-1] + 1, likelihood.intervals.arrows
    if offset is not None:
        likelihood, params = _per_person(likelihood), with_offsets(name, params, offset, shape)
    study = likelihood.study

    def parts(vector: _Vector) -> tuple[_Vector, _Vector | None]:
        """Split the law's vector into the parameters and the offsets, if there are any."""
        return (vector, None) if offset is None else (vector[:count], vector[count:].reshape(shape))

    def of_other(visits: Visits) -> Likelihood:
        """Return the likelihood of records other than those of the data."""
        if study.clock.resets:
            raise ModelError("Other records have no exact times, which time_in_state needs.")
        given = dataclasses.replace(study, visits=visits), likelihood.design, likelihood.max_step
        return likelihood_of(*given) if offset is None else PanelLikelihood(Intervals(*given))

    def lay(visits: Visits) -> Terms:
        """Return the function from the law's vector to the terms of these records."""
        terms = _terms(likelihood if visits is study.visits else of_other(visits), coefficients)
        return lambda x: terms(*parts(x))

    def paths(vector: Array) -> Drawing:
        """Return what draws new paths at a value of the law's vector."""
        values, effects = parts(vector)
        x = coefficients.standardise(values)
        return likelihood.to_planned_ends.paths(x, first_states(likelihood.intervals, x), effects)

    law = panel_law(VisitMatrix(study.visits), 1, lay, paths)
    return register(name, variable(law, params), study.visits.matrix)
