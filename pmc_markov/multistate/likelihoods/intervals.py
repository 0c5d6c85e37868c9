"""A study's intervals between rows, laid out for the kernels.

An interval is cut into *pieces* of constant rates. The kernels take those in arrays shaped (...,
slots, WIDTH). A *lane* is one run of consecutive pieces, which fill successive *slots*, and a
*block* is `WIDTH` lanes side by side. A *predictor* is a linear function of the coefficients, such
as an arrow's log rate or the logit of a recording error. An *entry* is a pair of a design column
and a predictor, and has one slope. The design's predictors, with an offset for each arrow out of a
phase, are called `outer`. A *link* maps them to those of the kernel's sweep. A *shape* is that of a
gamma or Weibull stay, and a *wall* is a steep penalty that keeps a search within its range.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.multistate.data.link import linked, tilted_cells
from pmc_markov.multistate.data.pieces import Blocks, Pieces, arrange, cut
from pmc_markov.multistate.data.study import Study, event_finder
from pmc_markov.multistate.kernels.derivatives import Regression, linked_predictors, segment_scores
from pmc_markov.tables.codes import row_codes

_RATE, _AT_VISIT, _INITIAL = range(3)  # the roles of predictors, which say whose covariates apply
# Steps for differences of the exact gradient. A shape's is broad, to span the slight kinks where a
# gamma gains a phase.
_STEP, _SHAPE_STEP = 1e-4, 1e-2
_IMAGINARY = 1e-30  # a step that gives a derivative with no cancellation
_FINENESS = 0.5  # of the stops about a bump: a piece has only its midpoint's rates
_GRADED_SHARE = 0.2  # of the data's span: so long after a steep time, pieces are even again
_STIFFNESS = 100.0  # of a wall, for each row: far more than a row's information about a shape


class Intervals:
    """The pieces of a study, and the design's columns in each. Both are built on first use.

    Rates use the covariates that hold during a piece. Errors and outcomes use those of the visit
    that ends it. A method's `x` is the standardised coefficients.
    """

    def __init__(self, study: Study, design: Design, max_step: float | None) -> None:
        self.study = study
        self.visits, self.max_step, self.design = study.visits, max_step, design
        self.arrows = len(study.graph.ends)
        self.errors = len(study.visits.records.errors)
        self.coefficient = design.all_entries[:, 2]  # the position of each entry's coefficient

    @cached_property
    def pieces(self) -> Pieces:
        """The stretches of constant rates."""
        study, points = self.study, self.study.clock.change_points
        if self.max_step is None:
            return cut(self.visits, points, None)
        features = study.clock.features(self.design, study.graph.arrows, every_knot=False)
        find = event_finder(study, features, self.max_step, _FINENESS)
        reach = _GRADED_SHARE * study.span
        is_graded = min(x.since_steep.min() for x in (study, study.fitted or study)) < reach
        since_steep = study.since_steep if is_graded else None
        return cut(self.visits, points, self.max_step, since_steep, reach, find)

    @cached_property
    def blocks(self) -> Blocks:
        """The pieces in the kernel's layout."""
        study, visits, pieces = self.study, self.visits, self.pieces
        covariates = study.covariates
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
        counts_first = study.declared.columns.counts_first_record
        blocks = arrange(visits, pieces, row_codes(*keys), tilted_cells(study), counts_first)
        if self.is_linear:
            return blocks
        return replace(blocks, layout=linked(study, self.design.labels, pieces, blocks))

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
        entries = np.c_[position.ravel(), predictor]
        # An offset is a slope on the column of ones, which the stays' parameters have too.
        ones = entries[np.isin(self.coefficient, self.stay_positions), 0][:1]
        offsets = len(self.design.labels) + np.arange(len(self.study.space.phased))
        entries = np.vstack([entries, np.c_[ones.repeat(len(offsets)), offsets]])
        return Regression(columns, np.ascontiguousarray(entries), self.blocks.lane_weights)

    def _columns(self, role: int, piece: Array) -> Array:
        """Return the design's columns at some pieces, for predictors of one role.

        The result is shaped (pieces, columns). For initial weights it is zero except at uncertain
        first rows.
        """
        pieces, time = self.pieces, self.visits.time
        row = (pieces.row if role == _AT_VISIT else pieces.source)[piece]
        moment = pieces.moment[piece] if role == _RATE else time[row]
        covariates = self.study.covariates.iloc[row]
        table = self.study.clock.table(covariates, moment, moment - time[row], pieces.period[piece])
        columns = self.design.columns(table, standardised=True)
        if role == _INITIAL:
            is_uncertain_first = (pieces.row == pieces.source) & ~self.visits.certain[pieces.row]
            columns *= is_uncertain_first[piece, None]
        return columns

    def lane_scores(self, outer: Array) -> tuple[Array, Array]:
        """Return each lane's log-likelihood at the predictors `outer`, and its derivatives by them.

        They are shaped (blocks, WIDTH) and (predictors, slots, WIDTH).
        """
        return segment_scores(self.blocks.layout, self.blocks.series, outer)

    def inner(self, outer: Array) -> tuple[Array, Array]:
        """Return the predictors of the sweep, and each state's log density of the row's outcomes.

        Both are shaped (..., slots, WIDTH). A piece's densities are relative to its largest.
        """
        if self.is_linear:
            return outer, outer[:0]
        swept, derived = linked_predictors(self.blocks.layout, outer)
        return swept, derived[self.blocks.layout.widths[1] :]

    @cached_property
    def stay_positions(self) -> Array:
        """The positions of the stays' parameters among the coefficients."""
        return np.array([*map(self.design.position, self.study.space.names)], np.int64)

    @cached_property
    def tie(self) -> Array:
        """The derivative of each of the design's slopes by `x`: (entries, coefficients)."""
        count = len(self.design.names)
        return np.eye(count + 1, count)[self.coefficient] * self.design.unit

    def slopes(self, x: Array) -> Array:
        """The slope of each entry of the `regression`. Those of any offsets come last."""
        slopes, space = np.append(x * self.design.unit, 1)[self.coefficient], self.study.space
        return np.append(slopes, space.offsets(x[self.stay_positions])) if space.stays else slopes

    def jacobian(self, x: Array) -> Array:
        """The derivative of `slopes`, shaped (entries, coefficients)."""
        if not len(positions := self.stay_positions):
            return self.tie
        nudged = x[positions] + 1j * _IMAGINARY * np.eye(len(positions))
        by_stay = self.study.space.offsets(nudged).imag / _IMAGINARY
        return np.vstack([self.tie, by_stay.T @ np.eye(len(x))[positions]])

    def by_subject(self, lanes: Array) -> Array:
        """Sum values by lane, shaped (blocks, WIDTH), into a weighted total for each subject."""
        blocks = self.blocks
        return np.bincount(blocks.subject, lanes.ravel()[blocks.lane] * blocks.weight)

    def stencil(self, x: Array) -> Stencil:
        """The points about `x` whose gradients give the information by differences."""
        steps = np.where(np.isfinite(self.bounds[:, 0]), _SHAPE_STEP, _STEP)
        return Stencil.about(x, steps, self.bounds)

    @cached_property
    def shape_ranges(self) -> dict[int, Array]:
        """The lowest and highest value of each coefficient that is a log shape, by position."""
        ranges: dict[int, Array] = {}
        for name, (low, high) in self.study.space.ranges.items():
            position = self.design.position(name)
            shared = ranges.get(position, [low, high])
            ranges[position] = np.array([max(low, shared[0]), min(high, shared[1])])
        return ranges

    @cached_property
    def bounds(self) -> Array:
        """Each coefficient's range, shaped (coefficients, 2). It is finite only for log shapes."""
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

    @cached_property
    def lane_levels(self) -> Array:
        """Each piece's level of the random effects, shaped (slots, WIDTH)."""
        assert self.study.levels
        return self.study.levels.of_subject[self.visits.subject[self.pieces.row[self.blocks.piece]]]

    def shifted(self, outer: Array, effects: Array | None) -> Array:
        """Return the predictors `outer`, with any `effects` (levels, effects) on the log rates."""
        if effects is None or (declared := self.study.declared.effects) is None:
            return outer
        shifted = outer.copy()
        for k, arrow in np.argwhere(declared.loadings):
            shifted[arrow] += effects[:, k][self.lane_levels]
        return shifted

    def predictors(self, x: Array, effects: Array | None = None) -> Array:
        """The predictors, shaped (predictors, slots, WIDTH), with any random `effects` added."""
        columns, entries, _ = self.regression
        slopes = np.zeros((self.blocks.layout.widths[0], columns.shape[1]))
        slopes[entries[:, 1], entries[:, 0]] = self.slopes(x)
        return self.shifted(np.ascontiguousarray((slopes @ columns).swapaxes(0, 1)), effects)

    def by_piece(self, lanes: Array) -> Array:
        """Values shaped (columns, slots, WIDTH), rearranged as (pieces, columns)."""
        return np.ascontiguousarray(lanes.reshape(len(lanes), -1)[:, self.blocks.place].T)
