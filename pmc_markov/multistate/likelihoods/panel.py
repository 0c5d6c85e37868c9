"""The likelihood of visits, between which any moves may go unseen, by matrix exponentials.

Intervals are cut into *pieces* of constant rates. The kernel takes them in *blocks* of several
*lanes*, each a run of pieces in successive *slots*. An *entry* is a pair of a design column and a
linear predictor. With phases or outcomes, a nonlinear *link* maps the design's predictors to the
kernel's. `x` is the standardised coefficients.
"""

from functools import cached_property

import numpy as np

from pmc_markov.compute.threads import in_order
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.multistate.kernels.derivatives import regression_derivatives
from pmc_markov.multistate.likelihoods.base import GivenEffects
from pmc_markov.multistate.likelihoods.panel_effects import PanelIntegral
from pmc_markov.tables.codes import first_of_each, row_codes

_CHUNK = 30_000  # about how many (slot, entry, entry) terms one thread takes at a time


class PanelLikelihood(GivenEffects):
    """The likelihood by the forward recursion over each subject's rows, of any kind."""

    @property
    def size(self) -> int:
        return len(self.intervals.pieces.row) if self.intervals.regression else 0

    @property
    def is_sum_of_segments(self) -> bool:
        return True

    def effects_integral(self) -> PanelIntegral:
        return PanelIntegral(self.intervals)

    @cached_property
    def _chunks(self) -> list[tuple[int, int]]:
        """The ranges of blocks that are each one task for a thread."""
        first_slot = self.intervals.blocks.layout.first_slot
        entries = len(self.intervals.coefficient)
        size = max(4, _CHUNK // (entries * (entries + 100)))
        size = max(size, first_slot[-1] // 256)
        edges = np.flatnonzero(np.diff(first_slot[:-1] // size, prepend=-1)).tolist()
        return list(zip(edges, [*edges[1:], len(first_slot) - 1], strict=True))

    def __call__(self, x: Array, order: int = 2) -> Expansion:
        if not self.intervals.is_linear:
            return self._linked(x, order)
        layout = self.intervals.blocks.layout
        regression = self.intervals.regression
        slopes = np.r_[x, 1][self.intervals.coefficient]
        value = 0.0
        gradient = np.zeros(len(slopes))
        upper = np.zeros((len(slopes),) * 2)

        def over(span: tuple[int, int]) -> tuple[float, Array, Array]:
            return regression_derivatives(layout, regression, slopes, *span, order)

        for part in in_order(over, self._chunks):
            value, gradient = value + part[0], gradient + part[1]
            upper += part[2] if order == 2 else 0.0
        if not np.isfinite(value + gradient.sum()):
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        tie = self.intervals.tie
        return Expansion(value, gradient @ tie, -tie.T @ (upper + np.triu(upper, 1).T) @ tie)

    def _gradient(self, x: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient, by the chain rule through the link."""
        values, scores = self.intervals.lane_scores(self.intervals.predictors(x))
        columns, entries, weights = self.intervals.regression
        if not np.isfinite(values).all():
            return -np.inf, np.full(len(x), np.nan)
        scores *= weights[self.intervals.blocks.layout.block]
        by_entry = (columns @ scores.transpose(1, 2, 0)).sum(axis=0)[entries[:, 0], entries[:, 1]]
        return float((values * weights).sum()), by_entry @ self.intervals.tie

    def _linked(self, x: Array, order: int) -> Expansion:
        """Return the log-likelihood and its derivatives for a model with a nonlinear link.

        If `order` is 2, the information comes from finite differences of the exact gradient.
        """
        value, gradient = self._gradient(x)
        information = np.zeros((len(x), len(x)))
        if order == 2 and np.isfinite(value):
            stencil = self.intervals.stencil(x)
            gradients = [gradient for _, gradient in in_order(self._gradient, list(stencil.sides))]
            information = stencil.information(np.array(gradients))
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        return Expansion(value, gradient, information)

    def subject_terms(self, x: Array) -> Array:
        intervals = self.intervals
        return intervals.by_subject(intervals.lane_scores(intervals.predictors(x))[0])

    def subject_scores(self, x: Array) -> Array:
        intervals = self.intervals
        scores = intervals.lane_scores(intervals.predictors(x))[1]
        (columns, entries, _), firsts = intervals.regression, intervals.blocks.layout.first_slot
        by_entry = [
            intervals.by_subject(np.add.reduceat(columns[:, j] * scores[predictor], firsts[:-1]))
            for j, predictor in entries
        ]
        return np.transpose(by_entry) @ intervals.tie

    def distinct_rates(self) -> list[Array]:
        columns, entries, _ = self.intervals.regression
        found = []
        for arrow in range(self.intervals.arrows):
            chosen = np.flatnonzero(entries[:, 1] == arrow)
            rows = columns[:, entries[chosen, 0]].swapaxes(1, 2).reshape(-1, len(chosen))
            found.append(rows[first_of_each(row_codes(*rows.T))] @ self.intervals.tie[chosen])
        return found
