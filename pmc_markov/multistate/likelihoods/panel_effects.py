"""Integrates random effects out of the likelihood of visits, by adaptive quadrature.

A *level* is one value of the column that groups the subjects, such as one centre. All of a level's
effects are integrated jointly, on a grid of *nodes*. The kernel takes runs of intervals in *lanes*:
a *block* is `WIDTH` lanes side by side, and a *slot* is one step along them. `x` is the
standardised coefficients, of which the last are the effects' log standard deviations.
"""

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
        """Each lane's level, and its weight within that level, both shaped (blocks, WIDTH)."""
        level = self.intervals.lane_levels[self.intervals.blocks.layout.first_slot[:-1]]
        return level, self.intervals.regression.weights / self.copies[level]

    def _by_level(self, lanes: Array) -> Array:
        """Sum values shaped (slots or blocks, WIDTH) into a weighted total for each level."""
        level, weights = self._lanes
        if len(lanes) > len(level):
            lanes = np.add.reduceat(lanes, self.intervals.blocks.layout.first_slot[:-1])
        return np.bincount(level.ravel(), (lanes * weights).ravel(), len(self.copies))

    def _by_effect(self, scores: Array) -> Array:
        """Turn derivatives by the predictors into those by the effects: (levels, effects)."""
        return np.transpose(
            [self._by_level(scores[np.flatnonzero(row)].sum(axis=0)) for row in self.loadings]
        )

    def _at_nodes(
        self, x: Array, effects: Array, logs: Array, order: int
    ) -> tuple[Array, Array, Array]:
        """Evaluate the likelihood at the nodes `effects`, shaped (nodes, levels, effects).

        `logs` is the nodes' log weights, shaped (nodes, levels). Returns each level's log integral,
        the nodes' posterior shares (nodes, levels), and the gradients at the nodes (nodes, levels,
        coefficients), which are zero if `order` is 0.
        """
        outer, (columns, entries, _) = self.intervals.predictors(x), self.intervals.regression
        jacobian = self.intervals.jacobian(x)

        def at(node: Array) -> tuple[Array, Array]:
            values, scores = self.intervals.lane_scores(self.intervals.shifted(outer, node))
            lost = ~np.isfinite(values)
            terms = self._by_level(np.where(lost, 0, values))
            terms[self._lanes[0][lost & (self._lanes[1] != 0)]] = -np.inf
            if not order:
                return terms, np.zeros((len(terms), len(x)))
            by_entry = [
                self._by_level(columns[:, j] * scores[predictor]) for j, predictor in entries
            ]
            gradient = np.transpose(by_entry) @ jacobian
            gradient[:, -node.shape[1] :] = self._by_effect(scores) * node
            return terms, np.nan_to_num(gradient)

        terms, scores = map(np.array, zip(*in_order(at, list(effects)), strict=True))
        return *integrated(terms + logs), scores

    def _curvature(self, x: Array, effects: Array, shares: Array) -> Array:
        """Return the Hessian of the log-likelihood, averaged over the nodes by their `shares`.

        It is shaped (coefficients, coefficients). Each effect enters as one more design column
        whose slope is 1, and that slope stands in for the effect's log standard deviation.
        """
        columns, entries, weights = self.intervals.regression
        layout, series = self.intervals.blocks.layout, self.intervals.blocks.series
        effect, arrow = np.nonzero(self.loadings)
        wider = np.vstack([entries, np.c_[columns.shape[1] + effect, arrow]])
        order = np.argsort(wider[:, 1], kind="stable")
        slopes = np.r_[self.intervals.slopes(x), np.ones(len(arrow))][order]
        tie = np.vstack([self.intervals.tie, np.eye(len(x))[effect - len(self.loadings)]])[order]

        def at(node: int) -> Array:
            # A node that counts for nothing may be so far out that its likelihood is zero.
            shift = effects[node] * (shares[node] > 1e-30)[:, None]
            in_lanes = shift[self.intervals.lane_levels].swapaxes(1, 2)
            more = np.concatenate([columns, in_lanes], axis=1)
            regression = Regression(more, wider[order], weights * shares[node][self._lanes[0]])
            blocks = len(layout.start)
            return regression_derivatives(layout, series, regression, slopes, 0, blocks, 2)[2]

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
        if order == 2 and not self.intervals.study.space.stays:
            apart = ((each - scores) * np.sqrt(shares * self.copies)[..., None]).reshape(-1, len(x))
            information = -self._curvature(x, effects, shares) - apart.T @ apart
            last = np.arange(len(x) - len(spreads), len(x))
            information[last, last] -= (self.copies @ scores)[last]
        elif order == 2:  # by differences, at the same nodes

            def gradient(y: Array) -> Array:
                _, shares, each = self._at_nodes(y, effects * self._spreads(y) / spreads, logs, 1)
                return np.einsum("ng,ngp->p", shares * self.copies, each)

            stencil = self.intervals.stencil(x)
            information = stencil.information(np.array([gradient(y) for y in stencil.sides]))
        return LevelTerms(terms, scores, information, *moments(shares, effects))
