"""Likelihoods with random effects integrated out, level by level.

The effects are their standard deviations times standard normals, which keeps the derivatives sound
as a deviation goes to zero. The information is by Louis's (1982) identity.
"""

import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pmc_markov.compute.threads import in_order
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.quadrature import adapted, integrated
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.fitting.exact import ExactLikelihood, summed
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.kernels.derivatives import Regression, regression_derivatives

# Nodes along each axis, by the number of effects: for small levels, and for those of `_LARGE` rows,
# whose posteriors are nearly normal.
_NODES, _LARGE = {1: (21, 9), 2: (9, 5), 3: (5, 3), 4: (3, 3), 5: (3, 3)}, 100
_EXACT_NODES = 31
_WIDEST = 30.0  # a standard deviation at which rates overflow


class Marginal(NamedTuple):
    """By level, and without the levels' own weights; but the information is of the whole."""

    terms: Array
    scores: Array  # (levels, coefficients)
    information: Array
    mean: Array  # (levels, effects), given the data
    variance: Array


def _moments(shares: Array, effects: Array) -> tuple[Array, Array]:
    mean = np.einsum("ng,ngk->gk", shares, effects)
    return mean, np.einsum("ng,ngk->gk", shares, (effects - mean) ** 2)


class Mixed(PanelLikelihood):
    """The last coefficients are the effects' log standard deviations."""

    tolerance = 1e-6  # value and gradient agree only as closely as the quadrature is right

    def __init__(self, study: Study, design: Design, max_step: float | None) -> None:
        super().__init__(study, design, max_step)
        assert study.levels and study.declared.effects
        self.level, self.loadings = study.levels.of_subject, study.declared.effects.loadings
        self.copies = study.levels.weights(study.visits)

    def marginal(self, x: Array, order: int) -> Marginal:
        """With scores if `order` is 1 or more, and with the information if it is 2."""
        raise NotImplementedError

    def _spreads(self, x: Array) -> Array:
        return np.exp(x[-len(self.loadings) :])

    @np.errstate(all="ignore")
    def __call__(self, x: Array, order: int = 2) -> Expansion:
        if self._spreads(x).max() < _WIDEST:
            terms, scores, information, *_ = self.marginal(x, order)
            if np.isfinite(terms.sum() + scores.sum() + information.sum()):
                return Expansion(float(self.copies @ terms), self.copies @ scores, information)
        return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))

    @np.errstate(all="ignore")
    def shared_out(self, x: Array, order: int) -> tuple[Array, Array]:
        """The levels' terms and scores, each in equal shares among its subjects."""
        terms, scores, *_ = self.marginal(x, order)
        share = (self.copies / np.bincount(self.level))[self.level]
        possible = np.isfinite(terms) & (self._spreads(x).max() < _WIDEST)
        return np.where(possible, terms, -np.inf)[self.level] * share, scores[self.level] * share[
            :, None
        ]

    def subject_terms(self, x: Array) -> Array:
        """Each subject's share of its level's log-likelihood."""
        return self.shared_out(x, 0)[0]

    def subject_scores(self, x: Array) -> Array:
        return self.shared_out(x, 1)[1]

    @np.errstate(all="ignore")
    def predictors(self, x: Array) -> Array:
        """With each level's effects at their means, given its data."""
        return self._shifted(super().predictors(x), self.marginal(x, 0).mean)


class MixedPanel(Mixed):
    """Any rows. A level's effects are integrated together."""

    more_nodes = 0

    def with_more_nodes(self) -> Self:
        finer = copy.copy(self)
        finer.more_nodes = 2 * (1 + self._nodes // 6)
        return finer

    def laid_out(self) -> Self:
        if len(self.loadings) not in _NODES:
            raise ModelError(
                f"Without exact times, a model takes at most {max(_NODES)} random effects. Let "
                "some arrows have one between them, by shared=."
            )
        return super().laid_out()

    @property
    def _nodes(self) -> int:
        rows = np.bincount(self.level[self.visits.subject])
        return _NODES[len(self.loadings)][int(np.quantile(rows, 0.1) >= _LARGE)] + self.more_nodes

    @cached_property
    def _lanes(self) -> tuple[Array, Array]:
        """(blocks, WIDTH): each lane's level, and its weight within that."""
        level = self.lane_levels[self.blocks.layout.first_slot[:-1]]
        return level, self.regression.weights / self.copies[level]

    def _by_level(self, lanes: Array) -> Array:
        """The weighted sums of values by slot or by block."""
        level, weights = self._lanes
        if len(lanes) > len(level):
            lanes = np.add.reduceat(lanes, self.blocks.layout.first_slot[:-1])
        return np.bincount(level.ravel(), (lanes * weights).ravel(), len(self.copies))

    def _by_effect(self, scores: Array) -> Array:
        return np.transpose(
            [self._by_level(scores[np.flatnonzero(own)].sum(axis=0)) for own in self.loadings]
        )

    def _at_nodes(
        self, x: Array, effects: Array, logs: Array, order: int
    ) -> tuple[Array, Array, Array]:
        """Each level's log integral; and by node, its shares and its scores."""
        outer, (columns, entries, _) = PanelLikelihood.predictors(self, x), self.regression

        def at(own: Array) -> tuple[Array, Array]:
            values, scores = self._scores(self._shifted(outer, own))
            lost = ~np.isfinite(values)
            terms = self._by_level(np.where(lost, 0, values))
            terms[self._lanes[0][lost & (self._lanes[1] != 0)]] = -np.inf
            if not order:
                return terms, np.zeros((len(terms), len(x)))
            by_entry = [
                self._by_level(columns[:, j] * scores[predictor]) for j, predictor in entries
            ]
            gradient = np.transpose(by_entry) @ self._tie
            gradient[:, -own.shape[1] :] = self._by_effect(scores) * own
            return terms, np.nan_to_num(gradient)

        terms, scores = map(np.array, zip(*in_order(at, list(effects)), strict=True))
        return *integrated(terms + logs), scores

    def _curvature(self, x: Array, effects: Array, shares: Array) -> Array:
        """The posterior mean of the Hessian, with each effect as a column whose slope is 1."""
        (columns, entries, weights), layout = self.regression, self.blocks.layout
        effect, arrow = np.nonzero(self.loadings)
        wider = np.vstack([entries, np.c_[columns.shape[1] + effect, arrow]])
        order = np.argsort(wider[:, 1], kind="stable")
        slopes = np.r_[np.r_[x, 1][self.coefficient], np.ones(len(arrow))][order]
        tie = np.vstack([self._tie, np.eye(len(x))[effect - len(self.loadings)]])[order]

        def at(node: int) -> Array:
            # A node that counts for nothing may be so far out that its likelihood is zero.
            own = effects[node] * (shares[node] > 1e-30)[:, None]
            more = np.concatenate([columns, own[self.lane_levels].swapaxes(1, 2)], axis=1)
            regression = Regression(more, wider[order], weights * shares[node][self._lanes[0]])
            return regression_derivatives(layout, regression, slopes, 0, len(layout.start), 2)[2]

        upper = np.sum(list(in_order(at, range(len(effects)))), axis=0)
        return tie.T @ (upper + np.triu(upper, 1).T) @ tie

    def marginal(self, x: Array, order: int) -> Marginal:
        outer, spreads = PanelLikelihood.predictors(self, x), self._spreads(x)

        def slope(effects: Array) -> Array:
            return self._by_effect(self._scores(self._shifted(outer, effects))[1])

        effects, logs = adapted(slope, len(self.copies), spreads, self._nodes)
        terms, shares, each = self._at_nodes(x, effects, logs, order)
        scores, information = np.einsum("ng,ngp->gp", shares, each), np.zeros((len(x), len(x)))
        if order == 2 and self.is_linear:
            apart = ((each - scores) * np.sqrt(shares * self.copies)[..., None]).reshape(-1, len(x))
            information = -self._curvature(x, effects, shares) - apart.T @ apart
            own = np.arange(len(x) - len(spreads), len(x))
            information[own, own] -= (self.copies @ scores)[own]
        elif order == 2:  # by differences, at the same nodes

            def gradient(y: Array) -> Array:
                _, shares, each = self._at_nodes(y, effects * self._spreads(y) / spreads, logs, 1)
                return np.einsum("ng,ngp->p", shares * self.copies, each)

            stencil = self._stencil(x)
            information = stencil.information(np.array([gradient(y) for y in stencil.sides]))
        return Marginal(terms, scores, information, *_moments(shares, effects))


class MixedExact(Mixed, ExactLikelihood):
    """Exact times. An effect then meets only its level's moves and their expected number."""

    def marginal(self, x: Array, order: int) -> Marginal:
        count, weight = len(self.copies), self._weight / self.copies[self.level]
        hazards, size = self._hazards(x), len(x)
        terms, scores, information = (
            np.zeros(count),
            np.zeros((count, size)),
            np.zeros((size, size)),
        )
        moves, expected = np.zeros((2, len(hazards), count))
        rises = np.zeros((len(hazards), count, size * (order > 0)))
        for a, (hazard, tie) in enumerate(zip(hazards, self._ties, strict=True)):
            own = hazard.exposure
            at_moves = summed(own.at_moves * weight[own.mover, None], self.level[own.mover], count)
            terms, scores = terms + at_moves @ hazard.slopes, scores + at_moves @ tie
            moves[a] = np.bincount(self.level[own.mover], weight[own.mover], count)
            level, each = self.level[own.subject], weight[own.subject]
            expected[a] = np.bincount(level, each * hazard.cumulative, count)
            if order:
                rises[a] = summed(hazard.jacobian * each[:, None], level, count) @ tie
        factors = np.ones((len(hazards), count))  # the mean of exp(effect), by arrow
        terms -= expected[~self.loadings.any(axis=0)].sum(axis=0)
        moments = []
        for k, arrows in enumerate(self.loadings > 0, size - len(self.loadings)):
            seen, due = moves[arrows].sum(axis=0)[:, None], expected[arrows].sum(axis=0)[:, None]
            effects, logs = adapted(
                lambda u, seen=seen, due=due: seen - due * np.exp(u),  # type: ignore[misc]
                count,
                np.exp(x[[k]]),
                _EXACT_NODES,
            )
            u, seen, due = effects[..., 0], seen[:, 0], due[:, 0]
            factor = np.exp(np.minimum(u, 100))
            integral, shares = integrated(logs + seen * u - due * factor)
            pull = (seen - due * factor) * u  # the score of the log standard deviation
            factors[arrows], scores[:, k] = (
                (shares * factor).sum(axis=0),
                (shares * pull).sum(axis=0),
            )
            terms += integral
            moments.append(_moments(shares, effects))
            if order == 2:
                shares, rise = shares * self.copies, rises[arrows].sum(axis=0)
                excess, surprise = factor - factors[arrows][0], pull - scores[:, k]
                across = (shares * (factor * u + excess * surprise)).sum(axis=0) @ rise
                information -= (rise.T * (shares * excess**2).sum(axis=0)) @ rise
                information[k] += across
                information[:, k] += across
                information[k, k] -= (shares * (pull - due * factor * u**2 + surprise**2)).sum()
        for hazard, tie, factor, rise in zip(hazards, self._ties, factors, rises, strict=True):
            if order:
                scores -= factor[:, None] * rise
            if order == 2:
                weights = (self._weight * factor[self.level])[hazard.exposure.subject]
                information += tie.T @ hazard.total(weights, 2)[1] @ tie
        mean, variance = (np.hstack(own) for own in zip(*moments, strict=True))
        return Marginal(terms, scores, information, mean, variance)


def likelihood_of(
    study: Study, design: Design, max_step: float | None, direct: bool = True
) -> PanelLikelihood:
    """The kind that suits these rows. Without `direct`, exact times take matrix exponentials."""
    exact = direct and study.is_exact
    kinds: list[list[type[PanelLikelihood]]] = [
        [PanelLikelihood, ExactLikelihood],
        [MixedPanel, MixedExact],
    ]
    return kinds[study.levels is not None][exact](study, design, max_step).laid_out()
