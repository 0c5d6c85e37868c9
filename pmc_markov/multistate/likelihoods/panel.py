"""The likelihood of visits, between which any moves may go unseen, by matrix exponentials.

Intervals are cut into *pieces* of constant rates. The kernel takes them in *blocks* of several
*lanes*, each a run of pieces in successive *slots*. An *entry* is a pair of a design column and a
linear predictor. `x` is the standardised coefficients.
"""

from functools import cached_property, partial

import numpy as np

from pmc_markov.compute.threads import in_order
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.multistate.kernels.derivatives import regression_derivatives
from pmc_markov.multistate.kernels.subjects import (
    NO_ROWS,
    VALUES_ONLY,
    WITH_SCORES,
    Subjects,
    subject_terms,
)
from pmc_markov.multistate.likelihoods.base import GivenEffects
from pmc_markov.multistate.likelihoods.panel_effects import PanelIntegral
from pmc_markov.tables.codes import first_of_each, row_codes

_CHUNK = 50_000  # about how many (slot, sweep, entry) terms one thread takes at a time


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
    def _chunks(self) -> list[list[tuple[int, int]]]:
        """The ranges of blocks that are each one task for a thread, for orders 1 and 2."""
        first_slot, found = self.intervals.blocks.layout.first_slot, []
        entries = len(self.intervals.regression.entries)
        for sweeps in (1, entries):
            size = max(4, _CHUNK // (sweeps * (entries + 100)), first_slot[-1] // 256)
            edges = np.flatnonzero(np.diff(first_slot[:-1] // size, prepend=-1)).tolist()
            found.append(list(zip(edges, [*edges[1:], len(first_slot) - 1], strict=True)))
        return found

    def _derivatives(self, x: Array, order: int) -> Expansion:
        """Return the kernel's expansion, whose information is whole only if no state has phases."""
        intervals, slopes = self.intervals, self.intervals.slopes(x)
        given = intervals.blocks.layout, intervals.blocks.series, intervals.regression, slopes
        value, gradient, upper = 0.0, np.zeros(len(slopes)), np.zeros((len(slopes),) * 2)

        def over(span: tuple[int, int]) -> tuple[float, Array, Array]:
            return regression_derivatives(*given, *span, order)

        for part in in_order(over, self._chunks[order - 1]):
            value, gradient = value + part[0], gradient + part[1]
            upper += part[2] if order == 2 else 0.0
        tie, information = intervals.jacobian(x), np.zeros((len(x), len(x)))
        if order == 2:
            information = -tie.T @ (upper + np.triu(upper, 1).T) @ tie
        return Expansion(value, gradient @ tie if value > -np.inf else x * np.nan, information)

    @np.errstate(all="ignore")
    def __call__(self, x: Array, order: int = 2) -> Expansion:
        # Phases have many slopes for each coefficient, so differences of the gradient are quicker.
        by_differences = order == 2 and bool(self.study.space.stays)
        value, gradient, information = self._derivatives(x, 1 if by_differences else order)
        if by_differences and np.isfinite(value):
            stencil = self.intervals.stencil(x)
            sides = in_order(partial(self._derivatives, order=1), list(stencil.sides))
            information = stencil.information(np.array([side.gradient for side in sides]))
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        return Expansion(value, gradient, information)

    @cached_property
    def _subjects(self) -> Subjects:
        return self.intervals.blocks.subjects()

    def _terms(self, x: Array, wanted: Array) -> tuple[Array, Array]:
        """Return each subject's term, and if `wanted` the scores (slots, predictors, WIDTH)."""
        intervals, blocks = self.intervals, self.intervals.blocks
        records = blocks.layout, intervals.regression, self._subjects
        return subject_terms(*records, intervals.slopes(x), NO_ROWS, wanted, blocks.series)

    def subject_terms(self, x: Array) -> Array:
        return self._terms(x, VALUES_ONLY)[0]

    def terms_given(self, x: Array, effects: Array | None) -> Array:
        intervals = self.intervals
        return intervals.by_subject(intervals.lane_scores(intervals.predictors(x, effects))[0])

    def outer_information(self, x: Array) -> Array:
        """Use each piece's score: far from a maximum, a whole subject's overstates it."""
        columns, entries, weights = self.intervals.regression
        scores, jacobian = self._terms(x, WITH_SCORES)[1], self.intervals.jacobian(x)
        scores *= np.sqrt(np.abs(weights))[self.intervals.blocks.layout.block, None]
        by_entry = np.array([(columns[:, j] * scores[:, c]).ravel() for j, c in entries])
        return jacobian.T @ (by_entry @ by_entry.T) @ jacobian

    def subject_scores(self, x: Array) -> Array:
        intervals = self.intervals
        scores = intervals.lane_scores(intervals.predictors(x))[1]
        (columns, entries, _), firsts = intervals.regression, intervals.blocks.layout.first_slot
        by_entry = [
            intervals.by_subject(np.add.reduceat(columns[:, j] * scores[predictor], firsts[:-1]))
            for j, predictor in entries
        ]
        return np.transpose(by_entry) @ intervals.jacobian(x)

    def distinct_rates(self) -> list[Array]:
        columns, entries, _ = self.intervals.regression
        found = []
        for arrow in range(self.intervals.arrows):
            chosen = np.flatnonzero(entries[:, 1] == arrow)
            rows = columns[:, entries[chosen, 0]].swapaxes(1, 2).reshape(-1, len(chosen))
            found.append(rows[first_of_each(row_codes(*rows.T))] @ self.intervals.tie[chosen])
        return found
