"""Each arrow's time at risk, laid out for integrating its rate over exactly timed stays.

A log rate is the sum of a *steady* part, which is constant during a stay, and a *moving* part,
which changes with time. A *clock* is a column that grows with time. Stays whose moving parts are
the same function of one clock share a *curve*, which is integrated just once; a *place* is a
position along it. A mesh divides the curve into *cells*, the ends of stays divide those into
*panels*, and each panel has Gauss-Legendre *nodes*.

A *piece* is an interval between two rows, or a part of one between change points. Each counts here
as one stay. A rate is *steep* where a term such as log(t), or its slope, is infinite.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.multistate.data.pieces import Pieces, cut
from pmc_markov.multistate.data.records import MOVE
from pmc_markov.multistate.data.study import STEPS_IN_CELL, Study, event_finder
from pmc_markov.multistate.kernels.ranges import Ranges
from pmc_markov.tables.codes import positions_within, row_codes
from pmc_markov.timing.events import Cuts

_NODES, _WEIGHTS = leggauss(3)
_USUAL_CELLS = 10  # across the data's span, at the first automatic step
_SLIVER = 0.005  # of its cell: a panel so short takes just its midpoint
# Towards a time at which a rate is steep, cells end at exp(-depth) of the span. A power of time is
# smooth in that logarithm, and the cells widen in it as their share of the integral dwindles.
# These are not a `Grid`'s depths, because saved fits must reopen on the cells that they had.
_DEPTHS = np.array([1.6, 2.3, 3.0, 3.7, 4.5, 5.5, 7.0, 9.0, 12.0, 16.0, 22.0, 28.0, 36.0])
_DEEPER = np.array([48.0, 64.0, 90.0])  # where no nudge is added to times that small


class Exposure(NamedTuple):
    """One arrow's time at risk and its moves, with the design's columns at both.

    The rate's integral over a stay is exp(steady part) times the sum of `length` * exp(moving part)
    over the stay's range of nodes.
    """

    subject: Array  # of each stay
    row: Array  # the one that each stay leads to
    steady: Array  # (stays, columns)
    moving: Array  # (nodes, columns)
    length: Array  # (nodes,): the time that each stands for
    ranges: Ranges
    mover: Array  # the subject of each move
    at_moves: Array  # (moves, steady and then moving columns)
    coefficient: Array  # each column's coefficient; an offset has an extra last one, fixed at 1


def _mesh(reach: float, span: float, max_step: float, depths: Array) -> Array:
    """Return the ends of the cells, from 0 to beyond `reach`.

    They are evenly spaced, except that they shrink towards 0 at any `depths`. `span` is the range
    of the data's times.
    """
    cell = STEPS_IN_CELL * max_step
    check_limit("pieces of intervals", reach / cell)
    even = cell * np.arange(reach // cell + 2)
    if not len(depths):
        return even
    parts = max(1, round(span / _USUAL_CELLS / cell))
    places = np.arange(1 + parts * (len(depths) - 1)) / parts
    graded = span * np.exp(-np.interp(places, range(len(depths)), depths))
    return np.r_[0, graded[::-1], even[even > graded[0]]]


def _extents(curve: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the first and the last place on each curve that any of its stays reaches."""
    begins, ends = np.full(curve.max() + 1, np.inf), np.zeros(curve.max() + 1)
    np.minimum.at(begins, curve, low)
    np.maximum.at(ends, curve, high)
    return begins, ends


def _quadrature(
    curve: Array, low: Array, high: Array, mesh: Array, cuts: Cuts, nudge: float | None
) -> tuple[Array, Array, Array, Ranges]:
    """Lay out quadrature nodes for stays that run from `low` to `high` along their `curve`.

    Returns each node's curve, place and weight (a length of time), and each stay's range of nodes.
    Panels end at the `mesh`, at each curve's `cuts`, and wherever a stay does. With a `nudge`,
    nodes are spaced in log(place + nudge).
    """
    begins, ends = _extents(curve, low, high)
    first, last = np.searchsorted(mesh, begins), np.searchsorted(mesh, ends)
    check_limit("pieces of intervals", int((last - first).sum()))
    owner, k = positions_within(last - first)
    place = np.r_[low, high, mesh[first[owner] + k], cuts.time]
    owner = np.r_[curve, curve, owner, cuts.row]
    order = np.lexsort((place, owner)) if len(begins) > 1 else np.argsort(place)
    owner, place = owner[order], place[order]
    width = np.r_[np.diff(place) * (np.diff(owner) == 0), 0]
    cell = np.minimum(np.searchsorted(mesh, place, side="right"), len(mesh) - 1)
    scale = np.diff(mesh)[cell - 1] if nudge is None else np.minimum(np.diff(mesh)[cell - 1], place)
    if len(cuts.row):  # a bump may be far shorter than a cell
        scale = np.minimum(scale, np.diff(np.unique(cuts.time)).min(initial=np.inf))
    counts = np.where(width > _SLIVER * scale, len(_NODES), width > 0)
    before = np.empty(len(order), np.int64)  # how many nodes lie before each end of a stay
    before[order] = np.cumsum(counts) - counts
    panel, k = positions_within(counts)
    whole = counts[panel] > 1
    share, weight = np.where(whole, _NODES[k] + 1, 1) / 2, np.where(whole, _WEIGHTS[k] / 2, 1)
    start, width = place[panel], width[panel]
    nodes, length = start + share * width, weight * width
    if nudge is not None:
        rise = np.log1p(width / (start + nudge))
        nodes = start + (start + nudge) * np.expm1(share * rise)
        length = weight * rise * (nodes + nudge)
    fresh = 1 * (np.diff(owner[panel], prepend=-1) != 0)  # 1 at each curve's first node
    ranges = Ranges(before[: len(low)], before[len(low) :][: len(low)], fresh)
    return owner[panel], nodes, length, ranges


class _Layer:
    """A builder of the `Exposure` of each arrow of one study."""

    def __init__(self, study: Study, design: Design, max_step: float | None) -> None:
        self.study, self.design, self.max_step = study, design, max_step
        self.pieces: Pieces = cut(study.visits, study.clock.change_points, None)
        self.state = study.visits.possible.argmax(axis=1)
        self.clocks = set() if max_step is None else {study.clock.time, *study.clock.growing}

    def _columns(self, piece: Array, elapsed: Array) -> Array:
        """Return the design's standardised columns, `elapsed` after each piece's opening row."""
        study, row = self.study, self.pieces.source[piece]
        time = study.visits.time[row] + elapsed
        table = study.clock.table(
            study.covariates.iloc[row], time, elapsed, self.pieces.period[piece]
        )
        return self.design.columns(table, standardised=True)

    def _curves(self, piece: Array, reads: set[str]) -> tuple[Array, Array, bool]:
        """Group the pieces into curves, for a moving part that `reads` these variables.

        Returns each piece's curve, the place on it of the piece's opening row, and whether the rate
        is steep at place 0.
        """
        study, row = self.study, self.pieces.source[piece]
        table = replace(study.clock, nudge=0.0).table(
            study.covariates.iloc[row], study.visits.time[row], 0.0 * row, self.pieces.period[piece]
        )
        values = [table[name].to_numpy() for name in sorted(reads & self.clocks)]
        span, distance = study.span, study.since_steep[row]
        steep = bool(distance.min() < span * np.exp(-_DEPTHS[0]) and np.isfinite(distance).all())
        place = values[0] - values[0].min()
        if steep:  # a clock itself is more exact than `distance`, which is from a difference
            place = next(
                (x for x in values if np.allclose(x, distance, 1e-6, 1e-9 * span)), distance
            )
        # Pieces share a curve if their clocks differ from the place by the same offsets.
        gaps = [np.round((x - place) / span, 12) for x in values]
        others = [table[name].array for name in sorted(reads - self.clocks)]
        return row_codes(*gaps, *others), np.maximum(place, 0), steep

    def _cuts(self, arrow: int, piece: Array, place: Array, begins: Array, ends: Array) -> Cuts:
        """Return the places on each curve, between `begins` and `ends`, where a panel must end.

        Each curve is given by one `piece`, and the `place` of that piece's opening row.
        """
        assert self.max_step is not None
        study, row = self.study, self.pieces.source[piece]
        features = study.clock.features(self.design, [study.graph.arrows[arrow]])
        shift = study.visits.time[row] - place
        found = event_finder(study, features, self.max_step, 1.0)(row, begins + shift, ends + shift)
        return Cuts(found.row, found.time - shift[found.row])

    def exposure(self, arrow: int) -> Exposure:
        """Return the time at risk of one arrow, and the moves along it."""
        pieces, visits, design = self.pieces, self.study.visits, self.design
        source, target = self.study.graph.ends[arrow]
        column, _, coefficient = design.all_entries[design.all_entries[:, 1] == arrow].T
        pool_reads = design.reads
        reads = [pool_reads[j] for j in column]
        varies = np.array([bool(variables & self.clocks) for variables in reads])
        piece = np.flatnonzero(self.state[pieces.source] == source)
        opens = pieces.begin[piece] - visits.time[pieces.source[piece]]
        duration = pieces.duration[piece]
        ends = (opens + duration) * (self.max_step is not None)  # without steps, rates hold still
        at_ends = self._columns(piece, ends)
        length, each = duration, np.arange(len(piece))
        moving, ranges = np.zeros((len(piece), varies.sum())), Ranges(each, each + 1, 1 + 0 * each)
        if self.max_step is not None and varies.any() and duration.any():
            used = set[str]().union(*(variables for variables in reads if variables & self.clocks))
            curve, place, steep = self._curves(piece, used)
            low, span, clock = place + opens, self.study.span, self.study.clock
            depths = np.r_[_DEPTHS, _DEEPER] if clock.nudges_only_zero else _DEPTHS
            mesh = _mesh(
                (low + duration).max(), span, self.max_step, depths if steep else depths[:0]
            )
            nudge = clock.nudge if clock.nudge and not clock.nudges_only_zero else 1e-300
            # A curve's earliest piece stands for it, so that small times keep their digits.
            order = np.argsort(place, kind="stable")
            earliest = order[np.unique(curve[order], return_index=True)[1]]
            extents = _extents(curve, low, low + duration)
            cuts = self._cuts(arrow, piece[earliest], place[earliest], *extents)
            given = curve, low, low + duration, mesh, cuts, nudge if steep else None
            owner, nodes, length, ranges = _quadrature(*given)
            earliest = earliest[owner]
            moving = self._columns(piece[earliest], nodes - place[earliest])[:, column[varies]]
        moved = (pieces.kind[piece] == MOVE) & (self.state[pieces.row[piece]] == target)
        subject, order = visits.subject[pieces.row[piece]], np.argsort(varies, kind="stable")
        return Exposure(
            subject,
            pieces.row[piece],
            at_ends[:, column[~varies]],
            moving,
            length,
            ranges,
            subject[moved],
            at_ends[moved][:, column[order]],
            coefficient[order],
        )


def exposures(study: Study, design: Design, max_step: float | None) -> list[Exposure]:
    """Return each arrow's `Exposure`. With no `max_step`, rates hold from each row to the next."""
    layer = _Layer(study, design, max_step)
    return [layer.exposure(arrow) for arrow in range(len(study.graph.ends))]
