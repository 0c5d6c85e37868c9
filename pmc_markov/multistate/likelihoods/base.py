"""What searches, samplers and questions may ask of a multi-state likelihood.

Each method takes `x`, the standardised coefficients. `PanelLikelihood` is the likelihood of visits,
`ExactLikelihood` that of exactly timed moves, and `Marginal` integrates random effects out of
either. No caller needs to know which it has.

A *level* is one value of the column that groups subjects for a random effect, such as one centre.
The *information* is minus the Hessian of the log-likelihood. Where rates vary with time, they are
held constant over *steps* of at most `max_step`. A *segment* is a run of a subject's rows that ends
where the state is certain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.multistate.data.follow_up import prolonged
from pmc_markov.multistate.data.histories.resetting import ResettingPaths
from pmc_markov.multistate.data.simulation import Drawing, Paths, course
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.likelihoods import hidden
from pmc_markov.multistate.likelihoods.intervals import Intervals


class LevelTerms(NamedTuple):
    """A likelihood with its random effects integrated out, by level of their grouping.

    The levels' frequency weights are left out of all but the information.
    """

    terms: Array  # (levels,): the log-likelihoods
    scores: Array  # (levels, coefficients): their gradients
    information: Array  # (coefficients, coefficients): that of the whole
    mean: Array  # (levels, effects): the effects' posterior means
    variance: Array  # (levels, effects): their posterior variances


class EffectNodes(NamedTuple):
    """Values that the random effects may take, for quadrature. Without any, there is one node."""

    effects: list[Array | None]  # for each node, shaped (levels, effects)
    before: Array  # (nodes, subjects): log weights, given the rows of every other subject
    after: Array  # (nodes, subjects): log weights, given the subject's rows too


class Likelihood(ABC):
    """The log-likelihood of a study's rows, given each subject's first row."""

    tolerance: ClassVar[float] = 1e-9  # the gain in log-likelihood at which a search may stop
    # Whether to screen draws from the normal approximation. Where no move was seen, a smooth's
    # likelihood is flat on one side and falls steeply on the other, which a normal cannot follow.
    # Only a likelihood that is cheap to evaluate asks for this.
    screens_draws: ClassVar[bool] = False
    # How far the steps may put the value off. Visits are judged only by the shift of the maximum.
    allowed_error: float = np.inf

    def __init__(self, intervals: Intervals) -> None:
        self.intervals, self.max_step = intervals, intervals.max_step
        self.study, self.visits, self.design = intervals.study, intervals.visits, intervals.design

    @abstractmethod
    def __call__(self, x: Array, order: int = 2) -> Expansion:
        """Return the log-likelihood and its gradient, and the information if `order` is 2."""

    @abstractmethod
    def subject_terms(self, x: Array) -> Array:
        """Each subject's log-likelihood times its weight, shaped (subjects,)."""

    @abstractmethod
    def subject_scores(self, x: Array) -> Array:
        """The gradient of each of `subject_terms`, shaped (subjects, coefficients)."""

    @abstractmethod
    def distinct_rates(self) -> list[Array]:
        """For each arrow, a matrix whose product with `x` gives its distinct log rates."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of times at which rates are evaluated. Too large a study is refused here."""

    @property
    @abstractmethod
    def is_sum_of_segments(self) -> bool:
        """Whether the panel kernel alone gives the likelihood, so segments can be clustered."""

    @property
    def weighs_entry(self) -> bool:
        """Whether a frailty is weighed by the stay that was survived before the first row."""
        return False

    def outer_information(self, x: Array) -> Array:
        """Approximate the information by outer products of scores, for the cost of one gradient."""
        scores = self.subject_scores(x)
        return np.atleast_2d(np.cov(scores.T, bias=True)) * len(scores)

    def cumulative_hazards(self, x: Array) -> Array | None:
        """Return the hazard of entering each state since the row before, shaped (rows, states).

        It is None unless nothing is hidden, so that it needs no filter.
        """
        return None

    def describe(self) -> list[str]:
        """Any lines that a printed model shows about how time is integrated."""
        step = self.max_step
        return [] if step is None else [f"Intervals are cut into steps of at most {step:.3g}."]

    def of(self, study: Study, max_step: float | None = None) -> Self:
        """This kind of likelihood, of another study or with another longest step."""
        return type(self)(Intervals(study, self.design, max_step or self.max_step))

    @cached_property
    def halved(self) -> Self | None:
        """This likelihood with half the step; None if it has no steps or would be too big.

        It serves to check the steps. Midpoints can miss a sharp spike in a rate that exact times
        still see, and the likelihood then rewards a spike that is not there.
        """
        if self.max_step is None or 2 * self.size > LIMITS["pieces of intervals"]:
            return None
        return self.of(self.study, self.max_step / 2)

    def with_more_nodes(self) -> Self | None:
        """Return this likelihood with a finer integral over random effects; None if needless."""
        return None

    @cached_property
    def as_sampled(self) -> Self:
        """This likelihood with its weights scaled to add up to the effective number of subjects."""
        weight, each = self.visits.weight, self.visits.weight[self.visits.first]
        if np.isclose(each.sum(), each @ each, 1e-12, 0):
            return self
        scaled = replace(self.visits, weight=weight * each.sum() / (each @ each))
        return self.of(replace(self.study, visits=scaled))

    @cached_property
    def to_planned_ends(self) -> Self:
        """This likelihood with the last row of each absorbed subject moved to its planned end."""
        study, visits = self.study, self.visits
        if np.array_equal(study.planned_ends, visits.time[visits.last]):
            return self
        return self.of(replace(study, visits=prolonged(visits, study.planned_ends)))

    def level_effects(self, x: Array) -> tuple[Array, Array]:
        """The random effects' posterior means and variances, each shaped (levels, effects)."""
        return np.zeros((0, 0)), np.zeros((0, 0))

    def effect_nodes(self, x: Array) -> EffectNodes:
        """Return the quadrature nodes for averaging anything that depends on the random effects."""
        certain = np.zeros((1, len(self.visits.subjects)))
        return EffectNodes([None], certain, certain)

    def new_effects(self, x: Array) -> Callable[[int], Array] | None:
        """A function from a seed to new random effects (levels, effects); None without any."""
        return None

    @np.errstate(invalid="ignore")  # a far node may rule out a subject, and then has no share
    def state_probabilities(self, x: Array) -> Array:
        """The chance of each true state given all of the subject's rows, shaped (rows, states)."""
        intervals, nodes = self.intervals, self.effect_nodes(x)
        shares = special.softmax(nodes.after, axis=0)[:, self.visits.subject, None]
        total = np.zeros(self.visits.possible.shape)
        for effects, share in zip(nodes.effects, shares, strict=True):
            chances = hidden.cell_probabilities(intervals, intervals.predictors(x, effects))
            total += np.where(share > 0, share * self.study.space.by_state(chances), 0)
        return total

    def most_likely_states(self, x: Array) -> Array:
        """Each row's state on its subject's likeliest path, at the random effects' means."""
        means = self.level_effects(x)[0] if self.study.levels else None
        return hidden.most_likely_states(self.intervals, self.intervals.predictors(x, means))

    def paths(self, x: Array, first: Array, effects: Array | None = None) -> Drawing:
        """Return a `Drawing`, which draws new paths of the subjects through the states.

        `first` is the chances of each subject's first state, shaped (subjects, states). Random
        effects are drawn afresh for each seed, unless `effects` gives them.
        """
        intervals, fresh = self.intervals, self.new_effects(x)
        if self.study.clock.resets:
            return ResettingPaths(self.study, self.design, x, fresh or (lambda seed: effects))

        def by_piece(shifts: Array | None) -> Array:
            return intervals.by_piece(intervals.inner(intervals.predictors(x, shifts))[0])

        predictors = by_piece(effects) if fresh is None else lambda seed: by_piece(fresh(seed))
        route = course(self.visits, intervals.pieces, first)
        return Paths(self.visits, intervals.pieces, route, predictors)


class EffectsIntegral(ABC):
    """Integrates the random effects out of one kind of likelihood, by adaptive quadrature.

    The last coefficients are the effects' log standard deviations. An effect is its deviation times
    a standard normal, which keeps the derivatives sound as a deviation goes to zero. The
    information is by Louis's (1982) identity.
    """

    def __init__(self, study: Study) -> None:
        assert study.levels and study.declared.effects
        self.level = study.levels.of_subject
        self.loadings = study.declared.effects.loadings  # (effects, arrows)
        self.copies = study.levels.weights(study.visits)  # how often each level counts

    @abstractmethod
    def __call__(self, x: Array, order: int) -> LevelTerms:
        """Return the levels' terms, with scores if `order` is 1 or 2, and information if 2."""

    def with_more_nodes(self) -> Self:
        """A finer integral; or this one, if it already has nodes to spare."""
        return self


class GivenEffects(Likelihood):
    """A likelihood given the values of any random effects, which `Marginal` can wrap."""

    @abstractmethod
    def terms_given(self, x: Array, effects: Array | None) -> Array:
        """Return `subject_terms`, with the random `effects` (levels, effects) on the log rates."""

    @abstractmethod
    def effects_integral(self) -> EffectsIntegral:
        """Return the integral of this likelihood over the study's random effects."""
