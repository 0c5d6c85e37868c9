"""Random effects integrated out of the likelihood of visits. A level's effects go together."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from pmc_markov.compute.threads import in_order
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.inference.quadrature import adapted, integrated, moments
from pmc_markov.multistate.kernels.derivatives import Regression, regression_derivatives
from pmc_markov.multistate.likelihoods.base import EffectsIntegral, LevelTerms
from pmc_markov.multistate.likelihoods.intervals import Intervals

# Nodes along each axis, by the number of effects: for small levels, and for those of `_LARGE` rows,
# whose posteriors are nearly normal.
_NODES, _LARGE = {1: (21, 9), 2: (9, 5), 3: (5, 3), 4: (3, 3), 5: (3, 3)}, 100


class PanelIntegral(EffectsIntegral):
    """Runs the panel kernel once at each node of the quadrature, for all the levels at once."""

    def __init__(self, intervals: Intervals) -> None:
        super().__init__(intervals.study)
        if len(self.loadings) not in _NODES:
            raise ModelError(
                f"Without exact times, a model takes at most {max(_NODES)} random effects. Let "
                "some arrows have one between them, by shared=."
            )
        rows = np.bincount(self.level[intervals.visits.subject])
        self.intervals = intervals
        self.nodes = _NODES[len(self.loadings)][int(np.quantile(rows, 0.1) >= _LARGE)]

    def with_more_nodes(self) -> Self:
        finer = copy.copy(self)
        finer.nodes += 2 * (1 + self.nodes // 6)
        return finer

    def _spreads(self, x: Array) -> Array:
        """The effects' standard deviations."""
        return np.exp(x[-len(self.loadings) :])

    @cached_property
    def _lanes(self) -> tuple[Array, Array]:
        """(blocks, WIDTH): each lane's level, and its weight within that."""
        level = self.intervals.lane_levels[self.intervals.blocks.layout.first_slot[:-1]]
        return level, self.intervals.regression.weights / self.copies[level]

    def _by_level(self, lanes: Array) -> Array:
        """The weighted sums of values by slot or by block."""
        level, weights = self._lanes
        if len(lanes) > len(level):
            lanes = np.add.reduceat(lanes, self.intervals.blocks.layout.first_slot[:-1])
        return np.bincount(level.ravel(), (lanes * weights).ravel(), len(self.copies))

    def _by_effect(self, scores: Array) -> Array:
        return np.transpose(
            [self._by_level(scores[np.flatnonzero(own)].sum(axis=0)) for own in self.loadings]
        )

    def _at_nodes(
        self, x: Array, effects: Array, logs: Array, order: int
    ) -> tuple[Array, Array, Array]:
        """Each level's log integral; and by node, its shares and its scores."""
        outer, (columns, entries, _) = self.intervals.predictors(x), self.intervals.regression

        def at(own: Array) -> tuple[Array, Array]:
            values, scores = self.intervals.lane_scores(self.intervals.shifted(outer, own))
            lost = ~np.isfinite(values)
            terms = self._by_level(np.where(lost, 0, values))
            terms[self._lanes[0][lost & (self._lanes[1] != 0)]] = -np.inf
            if not order:
                return terms, np.zeros((len(terms), len(x)))
            by_entry = [
                self._by_level(columns[:, j] * scores[predictor]) for j, predictor in entries
            ]
            gradient = np.transpose(by_entry) @ self.intervals.tie
            gradient[:, -own.shape[1] :] = self._by_effect(scores) * own
            return terms, np.nan_to_num(gradient)

        terms, scores = map(np.array, zip(*in_order(at, list(effects)), strict=True))
        return *integrated(terms + logs), scores

    def _curvature(self, x: Array, effects: Array, shares: Array) -> Array:
        """The posterior mean of the Hessian, with each effect as a column whose slope is 1."""
        (columns, entries, weights), layout = (
            self.intervals.regression,
            self.intervals.blocks.layout,
        )
        effect, arrow = np.nonzero(self.loadings)
        wider = np.vstack([entries, np.c_[columns.shape[1] + effect, arrow]])
        order = np.argsort(wider[:, 1], kind="stable")
        slopes = np.r_[np.r_[x, 1][self.intervals.coefficient], np.ones(len(arrow))][order]
        tie = np.vstack([self.intervals.tie, np.eye(len(x))[effect - len(self.loadings)]])[order]

        def at(node: int) -> Array:
            # A node that counts for nothing may be so far out that its likelihood is zero.
            own = effects[node] * (shares[node] > 1e-30)[:, None]
            more = np.concatenate([columns, own[self.intervals.lane_levels].swapaxes(1, 2)], axis=1)
            regression = Regression(more, wider[order], weights * shares[node][self._lanes[0]])
            return regression_derivatives(layout, regression, slopes, 0, len(layout.start), 2)[2]

        upper = np.sum(list(in_order(at, range(len(effects)))), axis=0)
        return tie.T @ (upper + np.triu(upper, 1).T) @ tie

    def __call__(self, x: Array, order: int) -> LevelTerms:
        outer, spreads = self.intervals.predictors(x), self._spreads(x)

        def slope(effects: Array) -> Array:
            return self._by_effect(
                self.intervals.lane_scores(self.intervals.shifted(outer, effects))[1]
            )

        effects, logs = adapted(slope, len(self.copies), spreads, self.nodes)
        terms, shares, each = self._at_nodes(x, effects, logs, order)
        scores, information = np.einsum("ng,ngp->gp", shares, each), np.zeros((len(x), len(x)))
        if order == 2 and self.intervals.is_linear:
            apart = ((each - scores) * np.sqrt(shares * self.copies)[..., None]).reshape(-1, len(x))
            information = -self._curvature(x, effects, shares) - apart.T @ apart
            own = np.arange(len(x) - len(spreads), len(x))
            information[own, own] -= (self.copies @ scores)[own]
        elif order == 2:  # by differences, at the same nodes

            def gradient(y: Array) -> Array:
                _, shares, each = self._at_nodes(y, effects * self._spreads(y) / spreads, logs, 1)
                return np.einsum("ng,ngp->p", shares * self.copies, each)

            stencil = self.intervals.stencil(x)
            information = stencil.information(np.array([gradient(y) for y in stencil.sides]))
        return LevelTerms(terms, scores, information, *moments(shares, effects))
