"""The likelihood of exactly timed stays: the log rate at each move, less the integrated rates.

A *stay* is a stretch of time in which a subject is at risk of an arrow. The arrow's log rate has
*steady* columns, which are constant during a stay, and *moving* ones, which are evaluated at the
*nodes* of a curve over time that the stays share. Its *slopes* are the coefficients of the steady
columns and then of the moving ones. `x` is all the standardised coefficients.
"""

from functools import cached_property

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.quadrature import adapted, integrated, moments
from pmc_markov.multistate.data.histories.exposure import Exposure, exposures
from pmc_markov.multistate.kernels.ranges import range_spread, range_sums
from pmc_markov.multistate.likelihoods.base import EffectsIntegral, GivenEffects, LevelTerms
from pmc_markov.tables.codes import first_of_each, row_codes

_NODES = 31  # the number of quadrature nodes for one random effect


def summed(rows: Array, owner: Array, count: int) -> Array:
    """Sum the `rows` that belong to each of `count` owners. The result is (count, columns)."""
    return np.reshape([np.bincount(owner, x, count) for x in rows.T], (-1, count)).T


class Hazard:
    """One arrow's rate at given slopes. `cumulative` is its integral over each stay, (stays,)."""

    def __init__(self, exposure: Exposure, slopes: Array) -> None:
        self.exposure, self.slopes = exposure, slopes
        steady, moving = np.split(slopes, [exposure.steady.shape[1]])
        self._factor = np.exp(exposure.steady @ steady)
        self._curve = exposure.length * np.exp(exposure.moving @ moving)
        self.cumulative = self._factor * range_sums(exposure.ranges, self._curve[:, None])[0][:, 0]

    @cached_property
    def _by_moving(self) -> Array:
        """The gradient of `cumulative` by the moving slopes, shaped (stays, moving columns)."""
        values = np.ascontiguousarray(self._curve[:, None] * self.exposure.moving)
        return self._factor[:, None] * range_sums(self.exposure.ranges, values)[0]

    @property
    def jacobian(self) -> Array:
        """The gradient of `cumulative` by all the slopes, shaped (stays, slopes)."""
        return np.c_[self.cumulative[:, None] * self.exposure.steady, self._by_moving]

    def total(self, weights: Array, order: int) -> tuple[Array, Array]:
        """Return the gradient of `weights @ cumulative`, and its Hessian (zero if `order` < 2)."""
        steady, moving = self.exposure.steady, self.exposure.moving
        at_risk = range_spread(self.exposure.ranges, (weights * self._factor)[:, None])[0][:, 0]
        by_stay, by_node = weights * self.cumulative, at_risk * self._curve
        gradient = np.r_[by_stay @ steady, by_node @ moving]
        if order < 2:
            return gradient, np.zeros((len(gradient),) * 2)
        across = (steady.T * weights) @ self._by_moving
        blocks = [
            [(steady.T * by_stay) @ steady, across],
            [across.T, (moving.T * by_node) @ moving],
        ]
        return gradient, np.block(blocks)


class ExactLikelihood(GivenEffects):
    """The likelihood when every move is timed, which needs no matrix exponential.

    Its `intervals` serve only for checks and for draws.
    """

    screens_draws = True
    allowed_error = 0.05

    @property
    def is_sum_of_segments(self) -> bool:
        return self.max_step is None

    def describe(self) -> list[str]:
        return ["Every move is timed, so the rates are integrated directly."]

    def effects_integral(self) -> "ExactIntegral":
        return ExactIntegral(self)

    @cached_property
    def exposures(self) -> list[Exposure]:
        """Each arrow's time at risk."""
        return exposures(self.study, self.design, self.max_step)

    @property
    def size(self) -> int:
        return sum(len(exposure.length) for exposure in self.exposures)

    @cached_property
    def ties(self) -> list[Array]:
        """For each arrow, the Jacobian of its slopes by `x`, shaped (slopes, coefficients)."""
        count = len(self.design.names)
        return [np.eye(count + 1, count)[exposure.coefficient] for exposure in self.exposures]

    @cached_property
    def weight(self) -> Array:
        """Each subject's weight."""
        return self.visits.weight[self.visits.first]

    def hazards(self, x: Array) -> list[Hazard]:
        """Each arrow's rate and its integrals, at these coefficients."""
        return [Hazard(exposure, np.r_[x, 1][exposure.coefficient]) for exposure in self.exposures]

    def cumulative_hazards(self, x: Array) -> Array:
        totals = np.zeros(self.visits.possible.shape)
        for hazard, (_, target) in zip(self.hazards(x), self.study.graph.ends, strict=True):
            totals[:, target] += np.bincount(hazard.exposure.row, hazard.cumulative, len(totals))
        return totals

    @cached_property
    def _move_totals(self) -> list[Array]:
        """For each arrow, the weighted sum of its columns over the moves that were made."""
        return [self.weight[exposure.mover] @ exposure.at_moves for exposure in self.exposures]

    @np.errstate(all="ignore")
    def __call__(self, x: Array, order: int = 2) -> Expansion:
        value, gradient, information = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        for hazard, moves, tie in zip(self.hazards(x), self._move_totals, self.ties, strict=True):
            weights = self.weight[hazard.exposure.subject]
            slope, curvature = hazard.total(weights, order)
            value += moves @ hazard.slopes - weights @ hazard.cumulative
            gradient += (moves - slope) @ tie
            information += tie.T @ curvature @ tie
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        return Expansion(value, gradient, information)

    def subject_terms(self, x: Array) -> Array:
        return self.terms_given(x, None)

    @np.errstate(all="ignore")
    def terms_given(self, x: Array, effects: Array | None) -> Array:
        terms, levels, declared = np.zeros(len(self.weight)), self.study.levels, self.study.declared
        shifts = np.zeros((len(terms), len(self.exposures)))
        if effects is not None and levels and declared.effects:
            shifts = (effects @ declared.effects.loadings)[levels.of_subject]
        for hazard, shift in zip(self.hazards(x), shifts.T, strict=True):
            exposure = hazard.exposure
            log_rates = exposure.at_moves @ hazard.slopes + shift[exposure.mover]
            terms += np.bincount(exposure.mover, log_rates, len(terms))
            terms -= np.bincount(exposure.subject, hazard.cumulative, len(terms)) * np.exp(shift)
        return np.where(np.isnan(terms), -np.inf, terms * self.weight)

    def subject_scores(self, x: Array) -> Array:
        count, scores = len(self.weight), np.zeros((len(self.weight), len(x)))
        for hazard, tie in zip(self.hazards(x), self.ties, strict=True):
            exposure = hazard.exposure
            scores += (
                summed(exposure.at_moves, exposure.mover, count)
                - summed(hazard.jacobian, exposure.subject, count)
            ) @ tie
        return scores * self.weight[:, None]

    def distinct_rates(self) -> list[Array]:
        found = []
        for exposure, tie in zip(self.exposures, self.ties, strict=True):
            middle = np.minimum(
                (exposure.ranges.low + exposure.ranges.high) // 2, len(exposure.length) - 1
            )
            rows = np.c_[exposure.steady, exposure.moving[middle]]
            found.append(rows[first_of_each(row_codes(*rows.T))] @ tie)
        return found


class ExactIntegral(EffectsIntegral):
    """Integrates random effects out of the likelihood of exact times.

    An effect enters only through its level's number of moves and their expected number. Each effect
    therefore has a separate one-dimensional integral.
    """

    def __init__(self, given: ExactLikelihood) -> None:
        super().__init__(given.study)
        self.given = given

    def __call__(self, x: Array, order: int) -> LevelTerms:
        count, weight = len(self.copies), self.given.weight / self.copies[self.level]
        hazards, size = self.given.hazards(x), len(x)
        terms, scores = np.zeros(count), np.zeros((count, size))
        information = np.zeros((size, size))
        moves, expected = np.zeros((2, len(hazards), count))
        rises = np.zeros((len(hazards), count, size * (order > 0)))
        for a, (hazard, tie) in enumerate(zip(hazards, self.given.ties, strict=True)):
            exposure, mover = hazard.exposure, hazard.exposure.mover
            at_moves = summed(exposure.at_moves * weight[mover, None], self.level[mover], count)
            terms, scores = terms + at_moves @ hazard.slopes, scores + at_moves @ tie
            moves[a] = np.bincount(self.level[mover], weight[mover], count)
            level, each = self.level[exposure.subject], weight[exposure.subject]
            expected[a] = np.bincount(level, each * hazard.cumulative, count)
            if order:
                rises[a] = summed(hazard.jacobian * each[:, None], level, count) @ tie
        factors = np.ones((len(hazards), count))  # the mean of exp(effect), by arrow
        terms -= expected[~self.loadings.any(axis=0)].sum(axis=0)
        found = []
        for k, arrows in enumerate(self.loadings > 0, size - len(self.loadings)):
            seen, due = moves[arrows].sum(axis=0)[:, None], expected[arrows].sum(axis=0)[:, None]
            effects, logs = adapted(
                lambda u, seen=seen, due=due: seen - due * np.exp(u),  # type: ignore[misc]
                count,
                np.exp(x[[k]]),
                _NODES,
            )
            u, seen, due = effects[..., 0], seen[:, 0], due[:, 0]
            factor = np.exp(np.minimum(u, 100))
            integral, shares = integrated(logs + seen * u - due * factor)
            pull = (seen - due * factor) * u  # the score of the log standard deviation
            factors[arrows] = (shares * factor).sum(axis=0)
            scores[:, k] = (shares * pull).sum(axis=0)
            terms += integral
            found.append(moments(shares, effects))
            if order == 2:
                shares, rise = shares * self.copies, rises[arrows].sum(axis=0)
                excess, surprise = factor - factors[arrows][0], pull - scores[:, k]
                across = (shares * (factor * u + excess * surprise)).sum(axis=0) @ rise
                information -= (rise.T * (shares * excess**2).sum(axis=0)) @ rise
                information[k] += across
                information[:, k] += across
                information[k, k] -= (shares * (pull - due * factor * u**2 + surprise**2)).sum()
        for hazard, tie, factor, rise in zip(hazards, self.given.ties, factors, rises, strict=True):
            if order:
                scores -= factor[:, None] * rise
            if order == 2:
                weights = (self.given.weight * factor[self.level])[hazard.exposure.subject]
                information += tie.T @ hazard.total(weights, 2)[1] @ tie
        mean, variance = (np.hstack(parts) for parts in zip(*found, strict=True))
        return LevelTerms(terms, scores, information, mean, variance)
