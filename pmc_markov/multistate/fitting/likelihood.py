"""The log-likelihood as a function of standardised coefficients."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import LIMITS, check_limit
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.restriction import Restriction
from pmc_markov.multistate.data.follow_up import prolonged
from pmc_markov.multistate.data.link import Link, tilted_cells
from pmc_markov.multistate.data.pieces import Blocks, Pieces, arrange, cut
from pmc_markov.multistate.data.simulation import Drawing, Paths, course
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.kernels.derivatives import (
    Regression,
    regression_derivatives,
    segment_scores,
)
from pmc_markov.tables.codes import first_of_each, row_codes

_CHUNK = 30_000  # about how many (slot, entry, entry) terms one thread takes at a time
_RATE, _AT_VISIT, _INITIAL = range(3)  # the roles of predictors, which say whose covariates apply
# Steps for differences of the exact gradient. A shape's is broad, to span the slight kinks where a
# gamma gains a phase.
_STEP, _SHAPE_STEP = 1e-4, 1e-2
_STIFFNESS = 100.0  # of a wall, for each row: far more than a row's information about a shape


class PanelLikelihood:
    """Predictors in the kernel's layout.

    Rates use the covariates that hold during a piece, and errors and outcomes those of the
    visit that ends it.
    """

    tolerance = 1e-9  # the gain in log-likelihood at which a search may stop

    def __init__(self, study: Study, design: Design, max_step: float | None) -> None:
        self.study = study
        self.visits, self.max_step, self.design = study.visits, max_step, design
        self.arrows = len(study.graph.ends)
        self.errors = len(study.visits.records.errors)
        self.coefficient = design.all_entries[:, 2]

    def laid_out(self) -> Self:
        """Do now what evaluations need, so that input that is too large is refused at once."""
        _ = self.regression
        return self

    @cached_property
    def pieces(self) -> Pieces:
        """The stretches of constant rates."""
        steep = None if self.max_step is None else self.study.since_steep
        return cut(self.visits, self.study.clock.change_points, self.max_step, steep)

    @property
    def size(self) -> int:
        """At how many times the rates are taken."""
        return len(self.pieces.row)

    @cached_property
    def blocks(self) -> Blocks:
        """The pieces in the kernel's layout."""
        study, visits, pieces, covariates = (
            self.study,
            self.visits,
            self.pieces,
            self.study.covariates,
        )
        values = [covariates[name].array for name in covariates]
        same = row_codes(np.zeros(len(covariates)), *values)
        keys = [same[pieces.source], pieces.period, pieces.row == pieces.source]
        if self.errors:
            keys.append(same[pieces.row])
        if study.measured:
            keys.append(np.where(pieces.closes & visits.measured[pieces.row], pieces.row, -1))
        if study.clock.varies(self.design.formulas.values()):
            keys += [pieces.moment, visits.time[pieces.source], visits.time[pieces.row]]
        if study.levels:
            keys.append(study.levels.of_subject[visits.subject[pieces.row]])
        return arrange(visits, pieces, row_codes(*keys), tilted_cells(study))

    @cached_property
    def link(self) -> Link:
        """From the design's predictors to the kernel's."""
        return Link(self.study, self.design.labels, self.pieces, self.blocks)

    @property
    def is_linear(self) -> bool:
        """Whether the kernel's predictors are the design's, with no phases or outcomes between."""
        return not (self.study.space.stays or self.study.measured)

    @cached_property
    def regression(self) -> Regression:
        """The design's columns in the kernel's layout."""
        column, predictor, _ = self.design.all_entries.T
        roles = np.full(len(self.design.labels), _AT_VISIT)
        roles[: self.arrows] = _RATE
        roles[self.arrows + self.errors :][: len(self.study.tilts)] = _INITIAL
        role = roles[predictor]
        wanted, position = np.unique(np.c_[role, column], axis=0, return_inverse=True)
        slots = len(self.blocks.piece)
        check_limit("values in one result", slots * len(wanted) * WIDTH)
        columns = np.empty((slots, len(wanted), WIDTH))
        for first, last in spans(slots, 4096):
            piece = self.blocks.piece[first:last].ravel()
            for kind in np.unique(role):
                block = self._columns(kind, piece)[:, wanted[wanted[:, 0] == kind, 1]]
                block = block.reshape(last - first, WIDTH, -1).swapaxes(1, 2)
                block = block * self.blocks.used[first:last, None] if kind == _INITIAL else block
                columns[first:last, wanted[:, 0] == kind] = block
        entries = np.ascontiguousarray(np.c_[position.ravel(), predictor])
        return Regression(columns, entries, self.blocks.lane_weights)

    def _columns(self, role: int, piece: Array) -> Array:
        """The design's columns at some pieces, for predictors of one role."""
        pieces, time = self.pieces, self.visits.time
        row = (pieces.row if role == _AT_VISIT else pieces.source)[piece]
        moment = pieces.moment[piece] if role == _RATE else time[row]
        covariates = self.study.covariates.iloc[row]
        table = self.study.clock.table(covariates, moment, moment - time[row], pieces.period[piece])
        columns = self.design.columns(table, standardised=True)
        if role == _INITIAL:
            columns *= ((pieces.row == pieces.source) & ~self.visits.certain[pieces.row])[
                piece, None
            ]
        return columns

    @cached_property
    def _chunks(self) -> list[tuple[int, int]]:
        first_slot = self.blocks.layout.first_slot
        entries = len(self.coefficient)
        size = max(4, _CHUNK // (entries * (entries + 100)))
        size = max(size, first_slot[-1] // 256)
        edges = np.flatnonzero(np.diff(first_slot[:-1] // size, prepend=-1)).tolist()
        return list(zip(edges, [*edges[1:], len(first_slot) - 1], strict=True))

    def __call__(self, x: Array, order: int = 2) -> Expansion:
        """The value and gradient, and if `order` is 2 the information."""
        if not self.is_linear:
            return self._linked(x, order)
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
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        tie = self._tie
        return Expansion(value, gradient @ tie, -tie.T @ (upper + np.triu(upper, 1).T) @ tie)

    def _scores(self, outer: Array) -> tuple[Array, Array]:
        """Each lane's log-likelihood at the design's predictors, and the derivatives by them."""
        with np.errstate(all="ignore"):
            inner, top = self.link.inner(outer)
            values, scores = segment_scores(self.blocks.layout, np.ascontiguousarray(inner))
            if top is not None:
                values += np.add.reduceat(top, self.blocks.layout.first_slot[:-1])
            return values, self.link.pull_back(outer, scores)

    @cached_property
    def _tie(self) -> Array:
        """(entries, coefficients): the derivative of each entry's slope."""
        count = len(self.design.names)
        return np.eye(count + 1, count)[self.coefficient] * self.design.unit

    def _gradient(self, x: Array) -> tuple[float, Array]:
        values, scores = self._scores(self.predictors(x))
        columns, entries, weights = self.regression
        if not np.isfinite(values).all():
            return -np.inf, np.full(len(x), np.nan)
        scores *= weights[self.blocks.layout.block]
        by_entry = (columns @ scores.transpose(1, 2, 0)).sum(axis=0)[entries[:, 0], entries[:, 1]]
        return float((values * weights).sum()), by_entry @ self._tie

    def _stencil(self, x: Array) -> Stencil:
        steps = np.where(np.isfinite(self.bounds[:, 0]), _SHAPE_STEP, _STEP)
        return Stencil.about(x, steps, self.bounds)

    def _linked(self, x: Array, order: int) -> Expansion:
        """Where the kernel's predictors are not linear in x, the information is by differences."""
        value, gradient = self._gradient(x)
        information = np.zeros((len(x), len(x)))
        if order == 2 and np.isfinite(value):
            stencil = self._stencil(x)
            gradients = [own for _, own in in_order(self._gradient, list(stencil.sides))]
            information = stencil.information(np.array(gradients))
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return Expansion(-np.inf, np.zeros(len(x)), np.eye(len(x)))
        return Expansion(value, gradient, information)

    @cached_property
    def shape_ranges(self) -> dict[int, Array]:
        """The lowest and highest value of each coefficient that is a log shape."""
        ranges: dict[int, Array] = {}
        for name, (low, high) in self.study.space.ranges.items():
            position = self.design.position(name)
            shared = ranges.get(position, [low, high])
            ranges[position] = np.array([max(low, shared[0]), min(high, shared[1])])
        return ranges

    @cached_property
    def bounds(self) -> Array:
        """(coefficients, 2): the lowest and highest values, which only log shapes have."""
        count = len(self.design.names)
        return np.array([self.shape_ranges.get(k, (-np.inf, np.inf)) for k in range(count)])

    @property
    def stiffness(self) -> float:
        """How steep a wall must be to keep a search within `bounds`."""
        return _STIFFNESS * self.visits.weight.sum()

    def check_shapes(self, values: Array) -> Array:
        """Return `values`, or refuse a log shape among them that is outside its range."""
        for position, (low, high) in self.shape_ranges.items():
            if values[position] < low - 1e-9 or values[position] > high + 1e-9:
                raise ModelError(
                    f"{self.design.names[position]!r} is {values[position]:.3g}, but phases can "
                    f"match only shapes from {np.exp(low):g} to {np.exp(high):g}."
                )
        return values

    def subject_scores(self, x: Array) -> Array:
        """(subjects, coefficients): each subject's part of the gradient, with its weight."""
        scores, blocks = self._scores(self.predictors(x))[1], self.blocks
        columns, entries, _ = self.regression
        by_entry = np.empty((len(self.visits.subjects), len(entries)))
        for k, (column, predictor) in enumerate(entries):
            terms = columns[:, column] * scores[predictor]
            by_lane = np.add.reduceat(terms, blocks.layout.first_slot[:-1]).ravel()
            by_entry[:, k] = np.bincount(blocks.subject, by_lane[blocks.lane] * blocks.weight)
        return by_entry @ self._tie

    def distinct_rates(self) -> list[Array]:
        """For each arrow, rows that give its distinct log rates from standardised coefficients."""
        columns, entries, _ = self.regression
        found = []
        for arrow in range(self.arrows):
            own = np.flatnonzero(entries[:, 1] == arrow)
            rows = columns[:, entries[own, 0]].swapaxes(1, 2).reshape(-1, len(own))
            found.append(rows[first_of_each(row_codes(*rows.T))] @ self._tie[own])
        return found

    @cached_property
    def as_sampled(self) -> Self:
        """The likelihood with its weights scaled to add up to the effective number of subjects."""
        weight, each = self.visits.weight, self.visits.weight[self.visits.first]
        if np.isclose(each.sum(), each @ each, 1e-12, 0):
            return self
        scaled = replace(self.visits, weight=weight * each.sum() / (each @ each))
        return self.of(replace(self.study, visits=scaled))

    def of(self, study: Study) -> Self:
        """This model's likelihood of other visits or records."""
        return type(self)(study, self.design, self.max_step)

    @cached_property
    def to_planned_ends(self) -> Self:
        """The likelihood with the last row of each absorbed subject moved to its planned end."""
        study, visits = self.study, self.visits
        if np.array_equal(study.planned_ends, visits.time[visits.last]):
            return self
        return self.of(replace(study, visits=prolonged(visits, study.planned_ends)))

    def paths(self, x: Array, first: Array, effects: Array | None = None) -> Drawing:
        """For draws that start from `first`, each subject's weights by state.

        Random effects are drawn afresh, unless `effects` gives them.
        """
        route = course(self.visits, self.pieces, first)
        outer = PanelLikelihood.predictors(self, x)  # with no random effect

        def predictors(effects: Array | None) -> Array:
            return self.by_piece(self.link.inner(self._shifted(outer, effects))[0])

        if self.study.levels is None or effects is not None:
            return Paths(self.visits, self.pieces, route, predictors(effects))
        return Paths(
            self.visits, self.pieces, route, lambda seed: predictors(self._new_effects(x, seed))
        )

    def _new_effects(self, x: Array, seed: int) -> Array | None:
        """(levels, effects): a draw of the random effects, if there are any."""
        if self.study.levels is None:
            return None
        spreads = np.exp(x[-len(self.design.log_spreads) :])
        random = np.random.default_rng([seed, 1])
        return spreads * random.standard_normal((len(self.study.levels.labels), len(spreads)))

    @cached_property
    def lane_levels(self) -> Array:
        """(slots, WIDTH): the level of the random effects."""
        assert self.study.levels
        return self.study.levels.of_subject[self.visits.subject[self.pieces.row[self.blocks.piece]]]

    def _shifted(self, outer: Array, effects: Array | None) -> Array:
        """The design's predictors, with random effects (levels, effects) added to the rates."""
        if effects is None or (declared := self.study.declared.effects) is None:
            return outer
        shifted = outer.copy()
        for k, arrow in np.argwhere(declared.loadings):
            shifted[arrow] += effects[:, k][self.lane_levels]
        return shifted

    def with_step(self, max_step: float) -> Self:
        """This likelihood with its intervals cut to another length."""
        return type(self)(self.study, self.design, max_step)

    def halved(self) -> "PanelLikelihood | None":
        """This likelihood with half its steps, if it has any and that can be afforded.

        Midpoints can miss a sharp peak in a rate that exact times still see, and the likelihood
        then rewards a peak that is not there.
        """
        if self.max_step is None or 2 * self.size > LIMITS["pieces of intervals"]:
            return None
        return self.with_step(self.max_step / 2)

    def with_more_nodes(self) -> "PanelLikelihood | None":
        """This likelihood with a finer integral over its random effects, if that may matter."""
        return None

    def shift_to(
        self,
        finer: "PanelLikelihood | None",
        restriction: Restriction,
        z: Array,
        information: Array,
    ) -> float:
        """How many standard errors a maximum at z would move under a `finer` likelihood."""
        if finer is None:
            return 0.0
        x = restriction.whole(z)
        fine = finer(x, order=1)
        if not np.isfinite(fine.value):
            return np.inf
        curvature, axes = np.linalg.eigh(information)
        pull = (fine.gradient - self(x, order=1).gradient) @ restriction.basis @ axes
        return float(np.sqrt(pull**2 @ (1 / np.maximum(curvature, 1e-2))))

    def predictors(self, x: Array) -> Array:
        """The design's predictors in the kernel's layout: (predictors, slots, WIDTH)."""
        columns, entries, _ = self.regression
        slopes = np.zeros((len(self.design.labels), columns.shape[1]))
        slopes[entries[:, 1], entries[:, 0]] = np.r_[x * self.design.unit, 1][self.coefficient]
        return np.ascontiguousarray((slopes @ columns).swapaxes(0, 1))

    def by_piece(self, lanes: Array) -> Array:
        """From the kernel's layout to one row for each piece."""
        return np.ascontiguousarray(lanes.reshape(len(lanes), -1)[:, self.blocks.place].T)
