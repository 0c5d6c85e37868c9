"""The log-likelihood as a function of standardised coefficients."""

from functools import cached_property

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.limits import LIMITS, check_limit
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.formula.design import Design
from pmc_markov.inference.fixed import Held
from pmc_markov.inference.trust_region import Local
from pmc_markov.multistate.data.pieces import arrange, cut
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.derivatives import Regression, regression_derivatives
from pmc_markov.tables.codes import row_codes

_CHUNK = 30_000  # about how many (slot, entry, entry) terms one thread takes at a time


class Likelihood:
    """Predictors in the kernel's layout.

    Rates use the covariates that hold during a piece, and errors those of the visit that ends it.
    """

    def __init__(self, study: Study, design: Design, max_step: float | None) -> None:
        visits, covariates, clock = study.visits, study.covariates, study.clock
        self.study = study
        self.visits, self.max_step, self.design = visits, max_step, design
        self.pieces = pieces = cut(visits, clock.change_points, max_step)
        self.arrows = len(visits.records.graph.ends)
        self.errors = len(visits.records.errors)
        values = [covariates[name].array for name in covariates]
        same = row_codes(np.zeros(len(covariates)), *values)
        keys = [same[pieces.source], pieces.period, pieces.row == pieces.source]
        if self.errors:
            keys.append(same[pieces.row])
        if clock.varies(design.formulas.values()):
            keys += [pieces.moment, visits.time[pieces.source], visits.time[pieces.row]]
        self.blocks = arrange(visits, pieces, row_codes(*keys), study.tilts)
        self._lay_out()

    def _lay_out(self) -> None:
        column, predictor, self.coefficient = self.design.all_entries.T
        role = np.searchsorted([self.arrows, self.arrows + self.errors], predictor, side="right")
        wanted, position = np.unique(np.c_[role, column], axis=0, return_inverse=True)
        slots = len(self.blocks.piece)
        check_limit("values in one result", slots * len(wanted) * WIDTH)
        columns = np.empty((slots, len(wanted), WIDTH))
        for first, last in spans(slots, 4096):
            piece = self.blocks.piece[first:last].ravel()
            for kind in np.unique(role):
                block = self._columns(kind, piece)[:, wanted[wanted[:, 0] == kind, 1]]
                block = block.reshape(last - first, WIDTH, -1).swapaxes(1, 2)
                block = block * self.blocks.used[first:last, None] if kind == 2 else block
                columns[first:last, wanted[:, 0] == kind] = block
        entries = np.ascontiguousarray(np.c_[position.ravel(), predictor])
        self.regression = Regression(columns, entries, self.blocks.lane_weights)

    def _columns(self, role: int, piece: Array) -> Array:
        """The design's columns at some pieces: for rates (0), errors (1) or initial weights (2)."""
        pieces, time = self.pieces, self.visits.time
        row = (pieces.row if role == 1 else pieces.source)[piece]
        moment = pieces.moment[piece] if role == 0 else time[row]
        covariates = self.study.covariates.iloc[row]
        table = self.study.clock.table(covariates, moment, moment - time[row], pieces.period[piece])
        columns = self.design.columns(table, standardised=True)
        return columns * (pieces.row == pieces.source)[piece, None] if role == 2 else columns

    @cached_property
    def _chunks(self) -> list[tuple[int, int]]:
        first_slot = self.blocks.layout.first_slot
        entries = len(self.coefficient)
        size = max(4, _CHUNK // (entries * (entries + 100)))
        size = max(size, first_slot[-1] // 256)
        edges = np.flatnonzero(np.diff(first_slot[:-1] // size, prepend=-1)).tolist()
        return list(zip(edges, [*edges[1:], len(first_slot) - 1], strict=True))

    def __call__(self, x: Array, order: int = 2) -> Local:
        """The value and gradient, and if `order` is 2 the information."""
        layout = self.blocks.layout
        regression = self.regression
        slopes = np.r_[x, 1][self.coefficient]
        value = 0.0
        gradient = np.zeros(len(slopes))
        upper = np.zeros((len(slopes),) * 2)

        def over(span: tuple[int, int]) -> tuple[float, Array, Array]:
            return regression_derivatives(layout, regression, slopes, *span, order)

        for part in in_order(over, self._chunks):
            value, gradient = value + part[0], gradient + part[1]
            upper += part[2] if order == 2 else 0.0
        if not np.isfinite(value + gradient.sum()):
            return Local(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        tie = np.eye(len(x) + 1, len(x))[self.coefficient]
        return Local(value, gradient @ tie, -tie.T @ (upper + np.triu(upper, 1).T) @ tie)

    def with_step(self, max_step: float) -> "Likelihood":
        """The same, with intervals cut to another length."""
        return Likelihood(self.study, self.design, max_step)

    def step_error(self, held: Held, z: Array, information: Array) -> float:
        """How many standard errors a maximum at z would move if the steps were halved.

        Midpoints can miss a sharp peak in a rate that exact times still see, and the likelihood
        then rewards a peak that is not there.
        """
        if self.max_step is None or 2 * len(self.pieces.row) > LIMITS["pieces of intervals"]:
            return 0.0
        x = held.whole(z)
        fine = self.with_step(self.max_step / 2)(x, order=1)
        if not np.isfinite(fine.value):
            return np.inf
        curvature, axes = np.linalg.eigh(information)
        pull = (fine.gradient - self(x, order=1).gradient) @ held.basis @ axes
        return float(np.sqrt(pull**2 @ (1 / np.maximum(curvature, 1e-2))))

    def predictors(self, x: Array) -> Array:
        """The predictors in the kernel's layout: (predictors, slots, WIDTH)."""
        columns, entries, _ = self.regression
        slopes = np.zeros((len(self.design.labels), columns.shape[1]))
        slopes[entries[:, 1], entries[:, 0]] = np.r_[x, 1][self.coefficient]
        return np.ascontiguousarray((slopes @ columns).swapaxes(0, 1))

    def by_piece(self, lanes: Array) -> Array:
        """From the kernel's layout to one row for each piece."""
        return np.ascontiguousarray(lanes.reshape(len(lanes), -1)[:, self.blocks.place].T)


def crude_log_rates(visits: Visits) -> Array:
    """Starting values: moves per time at risk, as if each took the shortest way unseen."""
    from scipy.sparse.csgraph import shortest_path

    graph, sets = visits.records.graph, visits.records.sets
    n = len(graph.states)
    share = sets / sets.sum(axis=1, keepdims=True)
    gap = np.diff(visits.time)[~visits.last[:-1]]
    before, after = visits.record[~visits.last], visits.record[~visits.first]
    pairs = before * len(sets) + after
    totals = [np.bincount(pairs, w, len(sets) ** 2).reshape(len(sets), -1) for w in (None, gap)]
    vague = (sets @ sets.T) & ~np.eye(len(sets), dtype=bool)
    vague[n:, n:] |= np.eye(len(sets) - n, dtype=bool)
    seen = share.T @ (totals[0] * ~vague) @ share
    exposure = share.T @ totals[1].sum(axis=1)
    previous = shortest_path(graph.adjacent, unweighted=True, return_predecessors=True)[1]
    moves = np.zeros((n, n))
    for source, target in np.argwhere((seen > 0) & (previous >= 0)):
        step = target
        while step != source:
            moves[previous[source, step], step] += seen[source, target]
            if step != target:
                exposure[step] += seen[source, target] * gap.mean() / 2
            step = previous[source, step]
    source, target = graph.ends.T
    return np.log((moves[source, target] + 0.5) / (exposure[source] + gap.mean()))
