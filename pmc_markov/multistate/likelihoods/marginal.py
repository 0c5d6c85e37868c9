"""A likelihood with its random effects integrated out, and the choice of a model's likelihood.

A *level* is one value of the column that groups the subjects, such as one centre. A *frailty* is an
effect with a level for each person. A *term* is the log-likelihood of one level or one subject. `x`
is the standardised coefficients, of which the last are the log standard deviations of the effects.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from pmc_markov.core.errors import DataError, DataWarning, ModelError, warn
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.quadrature import effect_grid
from pmc_markov.multistate.data.late_entry import from_entry, has_frailty, late_subjects
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.likelihoods.base import EffectNodes, GivenEffects, LevelTerms, Likelihood
from pmc_markov.multistate.likelihoods.exact import ExactLikelihood
from pmc_markov.multistate.likelihoods.intervals import Intervals
from pmc_markov.multistate.likelihoods.panel import PanelLikelihood

_WIDEST = 30.0  # a standard deviation at which rates overflow


class Marginal(Likelihood):
    """Wraps the likelihood that is `given` the effects, and integrates them out level by level.

    A person who is first seen late in a stay has survived it, which favours a low frailty. If
    `weighs_entry`, the likelihood is therefore that of the history since the stay began, over that
    of the stay alone. Both are integrated over the frailty.
    """

    tolerance = 1e-6  # value and gradient agree only as closely as the quadrature is right

    def __init__(self, given: GivenEffects, weighs_entry: bool) -> None:
        super().__init__(given.intervals)
        self.given, self._may_weigh_entry = given, weighs_entry
        self.allowed_error = given.allowed_error
        self._whole, self._stays = given.effects_integral(), None
        self._level, self._copies = self._whole.level, self._whole.copies
        late = late_subjects(self.study) & weighs_entry
        self._late_levels = self._level[late]
        if late.any():
            whole, stays = map(given.of, from_entry(self.study, late, self.max_step is not None))
            try:
                if whole.size and stays.size:
                    self._whole, self._stays = whole.effects_integral(), stays.effects_integral()
            except (DataError, ModelError) as error:
                message = "The stays before the first rows cannot inform the frailty."
                warn(f"{message} {error}", DataWarning)

    @property
    def weighs_entry(self) -> bool:
        return self._stays is not None

    def of(self, study: Study, max_step: float | None = None) -> Self:
        return type(self)(self.given.of(study, max_step), self._may_weigh_entry)

    def with_more_nodes(self) -> Self | None:
        finer = copy.copy(self)
        whole, stays = self._whole.with_more_nodes(), self._stays and self._stays.with_more_nodes()
        finer._whole, finer._stays = whole, stays  # noqa: SLF001 (a copy of self)
        return None if whole is self._whole else finer

    @property
    def size(self) -> int:
        return self.given.size

    @property
    def is_sum_of_segments(self) -> bool:
        return False

    def describe(self) -> list[str]:
        return self.given.describe()

    def distinct_rates(self) -> list[Array]:
        return self.given.distinct_rates()

    def _spreads(self, x: Array) -> Array:
        """The effects' standard deviations."""
        return np.exp(x[-len(self.design.log_spreads) :])

    @np.errstate(all="ignore")
    def _by_level(self, x: Array, order: int) -> LevelTerms:
        """Return each level's term and derivatives. A term is -inf if it cannot be computed."""
        found = self._whole(x, order)
        if self._stays:
            stays = self._stays(x, order)
            found.terms[self._late_levels] -= stays.terms
            found.scores[self._late_levels] -= stays.scores
            found.information[:] -= stays.information
        found.terms[~np.isfinite(found.terms) | (self._spreads(x).max() >= _WIDEST)] = -np.inf
        return found

    @np.errstate(all="ignore")
    def __call__(self, x: Array, order: int = 2) -> Expansion:
        if self._spreads(x).max() < _WIDEST:
            terms, scores, information, *_ = self._by_level(x, order)
            if np.isfinite(terms.sum() + scores.sum() + information.sum()):
                return Expansion(float(self._copies @ terms), self._copies @ scores, information)
        return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))

    @cached_property
    def _share(self) -> Array:
        """Each subject's part of its level's term, which is shared out equally."""
        return (self._copies / np.bincount(self._level))[self._level]

    @np.errstate(all="ignore")
    def shared_out(self, x: Array, order: int) -> tuple[Array, Array]:
        """Return each subject's share of its level's term and gradient, from one integral.

        They are shaped (subjects,) and (subjects, coefficients). The gradients are valid only if
        `order` is at least 1.
        """
        terms, scores, *_ = self._by_level(x, order)
        return terms[self._level] * self._share, scores[self._level] * self._share[:, None]

    def subject_terms(self, x: Array) -> Array:
        return self.shared_out(x, 0)[0]

    def subject_scores(self, x: Array) -> Array:
        return self.shared_out(x, 1)[1]

    def level_effects(self, x: Array) -> tuple[Array, Array]:
        found = self._by_level(x, 0)
        return found.mean, found.variance

    @np.errstate(all="ignore")
    def _at_first_rows(self, x: Array) -> tuple[Array, Array]:
        """The effects' means and variances before any follow-up, each shaped (levels, effects)."""
        variance = np.tile(self._spreads(x) ** 2, (len(self._copies), 1))
        mean = np.zeros_like(variance)
        if self._stays:
            *_, mean[self._late_levels], variance[self._late_levels] = self._stays(x, 0)
        return mean, variance

    def new_effects(self, x: Array) -> Callable[[int], Array]:
        mean, variance = self._at_first_rows(x)
        spread = np.sqrt(variance)
        return lambda seed: np.random.default_rng([seed, 1]).normal(mean, spread)

    @np.errstate(all="ignore")
    def effect_nodes(self, x: Array) -> EffectNodes:
        intervals, level = self.intervals, self._level
        prior_mean, prior_variance = self._at_first_rows(x)
        mean, variance = self.level_effects(x)
        # The nodes lie where the effect is likely given a level's other subjects. Those hold this
        # share of its data, so for a level of one subject the nodes are the prior's.
        others = (1 - 1 / np.bincount(level))[:, None]
        precision = others / variance + (1 - others) / prior_variance
        centre = (others * mean / variance + (1 - others) * prior_mean / prior_variance) / precision
        nodes, weights = effect_grid(mean.shape[1])
        effects = centre + nodes[:, None] / np.sqrt(precision)
        surprise = nodes[:, None] ** 2 - (effects - prior_mean) ** 2 / prior_variance
        prior = np.log(weights)[:, None] + surprise.sum(axis=2) / 2
        lanes = (intervals.lane_scores(intervals.predictors(x, node))[0] for node in effects)
        terms = np.array([intervals.by_subject(values) for values in lanes])
        terms = np.where(np.isfinite(terms), terms, -1e100)
        by_level = np.array([np.bincount(level, row) for row in terms]) / self._copies
        weight = self.visits.weight[self.visits.first]
        # One copy of the subject is left out. With a frailty, each copy is a level of its own.
        one_copy = terms / (weight if has_frailty(self.study) else np.maximum(weight, 1))
        before = prior[:, level] + (by_level[:, level] - one_copy)
        return EffectNodes(list(effects), before, (prior + by_level)[:, level])


def likelihood_given_effects(study: Study, design: Design, max_step: float | None) -> GivenEffects:
    """Build the likelihood of exact times or that of visits, whichever suits a study.

    Under version 1 of the fitting rules, which a saved model keeps, exact times took matrix
    exponentials too. So do new data, if the fit's own did.
    """
    is_exact = study.is_exact and (study.fitted or study).is_exact
    kind = ExactLikelihood if is_exact and study.declared.rules > 1 else PanelLikelihood
    given = kind(Intervals(study, design, max_step))
    _ = given.size  # lay the study out now, so that one which is too large is refused at once
    return given


def likelihood_of(study: Study, design: Design, max_step: float | None) -> Likelihood:
    """Build the likelihood that suits a study, with any random effects integrated out.

    Before version 3 of the fitting rules, late entry said nothing of a frailty.
    """
    given = likelihood_given_effects(study, design, max_step)
    return Marginal(given, study.declared.rules > 2) if study.levels else given
