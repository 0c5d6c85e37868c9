"""The likelihood of exactly timed stays: the log rate at each move, less the integrated rates."""

from functools import cached_property
from typing import Self

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.multistate.data.histories.exposure import Exposure, exposures
from pmc_markov.multistate.data.histories.resetting import ResettingPaths
from pmc_markov.multistate.data.simulation import Drawing
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.kernels.ranges import range_spread, range_sums
from pmc_markov.tables.codes import first_of_each, row_codes


def summed(rows: Array, owner: Array, count: int) -> Array:
    """(count, columns): the sum of each owner's rows."""
    return np.reshape([np.bincount(owner, x, count) for x in rows.T], (-1, count)).T


class Hazard:
    """One arrow at some slopes. `cumulative` is its rate's integral over each stay."""

    def __init__(self, exposure: Exposure, slopes: Array) -> None:
        self.exposure, self.slopes = exposure, slopes
        steady, moving = np.split(slopes, [exposure.steady.shape[1]])
        self._factor = np.exp(exposure.steady @ steady)
        self._curve = exposure.length * np.exp(exposure.moving @ moving)
        self.cumulative = self._factor * range_sums(exposure.ranges, self._curve[:, None])[0][:, 0]

    @cached_property
    def _by_moving(self) -> Array:
        values = np.ascontiguousarray(self._curve[:, None] * self.exposure.moving)
        return self._factor[:, None] * range_sums(self.exposure.ranges, values)[0]

    @property
    def jacobian(self) -> Array:
        """(stays, slopes): the gradient of `cumulative`."""
        return np.c_[self.cumulative[:, None] * self.exposure.steady, self._by_moving]

    def total(self, weights: Array, order: int) -> tuple[Array, Array]:
        """The gradient of `weights @ cumulative`, and if `order` is 2 its Hessian."""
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


class ExactLikelihood(PanelLikelihood):
    """It needs no matrix exponential. The pieces of its base serve only for checks and draws."""

    def laid_out(self) -> Self:
        _ = self.exposures
        return self

    @cached_property
    def exposures(self) -> list[Exposure]:
        """One for each arrow."""
        return exposures(self.study, self.design, self.max_step)

    @property
    def size(self) -> int:
        return sum(len(exposure.length) for exposure in self.exposures)

    @cached_property
    def _ties(self) -> list[Array]:
        """For each arrow, (slopes, coefficients): the derivative of the one by the other."""
        count = len(self.design.names)
        return [np.eye(count + 1, count)[exposure.coefficient] for exposure in self.exposures]

    @cached_property
    def _weight(self) -> Array:
        """Each subject's."""
        return self.visits.weight[self.visits.first]

    def _hazards(self, x: Array) -> list[Hazard]:
        return [Hazard(own, np.r_[x, 1][own.coefficient]) for own in self.exposures]

    @cached_property
    def _move_totals(self) -> list[Array]:
        return [self._weight[own.mover] @ own.at_moves for own in self.exposures]

    @np.errstate(all="ignore")
    def __call__(self, x: Array, order: int = 2) -> Expansion:
        value, gradient, information = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        for hazard, moves, tie in zip(self._hazards(x), self._move_totals, self._ties, strict=True):
            weights = self._weight[hazard.exposure.subject]
            slope, curvature = hazard.total(weights, order)
            value += moves @ hazard.slopes - weights @ hazard.cumulative
            gradient += (moves - slope) @ tie
            information += tie.T @ curvature @ tie
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        return Expansion(value, gradient, information)

    @np.errstate(all="ignore")
    def subject_terms(self, x: Array) -> Array:
        """Each subject's log-likelihood, with its weight."""
        terms = np.zeros(len(self._weight))
        for hazard in self._hazards(x):
            own = hazard.exposure
            terms += np.bincount(own.mover, own.at_moves @ hazard.slopes, len(terms))
            terms -= np.bincount(own.subject, hazard.cumulative, len(terms))
        return np.where(np.isnan(terms), -np.inf, terms * self._weight)

    def subject_scores(self, x: Array) -> Array:
        count, scores = len(self._weight), np.zeros((len(self._weight), len(x)))
        for hazard, tie in zip(self._hazards(x), self._ties, strict=True):
            own = hazard.exposure
            scores += (
                summed(own.at_moves, own.mover, count) - summed(hazard.jacobian, own.subject, count)
            ) @ tie
        return scores * self._weight[:, None]

    def distinct_rates(self) -> list[Array]:
        found = []
        for own, tie in zip(self.exposures, self._ties, strict=True):
            middle = np.minimum((own.ranges.low + own.ranges.high) // 2, len(own.length) - 1)
            rows = np.c_[own.steady, own.moving[middle]]
            found.append(rows[first_of_each(row_codes(*rows.T))] @ tie)
        return found

    def paths(self, x: Array, first: Array, effects: Array | None = None) -> Drawing:
        if not self.study.clock.resets:
            return super().paths(x, first, effects)

        def for_seed(seed: int) -> Array | None:
            return self._new_effects(x, seed) if effects is None else effects

        return ResettingPaths(self.study, self.design, x, for_seed)
