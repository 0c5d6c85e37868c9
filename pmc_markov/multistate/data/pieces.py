"""Cut the intervals between visits into pieces, and pack these into the kernel's blocks.

A *piece* is a stretch of time in which the rates are taken as constant. A *segment* is a run of one
subject's pieces that ends where the cell (the state and its phase) is certain, so its likelihood is
independent of the rest. The kernel computes WIDTH segments side by side, one in each *lane* of a
*block*. A *slot* holds the k-th piece of every segment in a block. Equal segments are *twins*, and
are computed only once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.records import EITHER, ENTRY, HOLD, PANEL, TIMED, WATCHED
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.layout import ALLOWED, DURATION, JUMP, MOVES, NOISY, STAY, Layout
from pmc_markov.multistate.kernels.series import pattern_of, series_code
from pmc_markov.multistate.kernels.subjects import Subjects
from pmc_markov.tables.codes import first_of_each, paired_keys, positions_within, row_codes
from pmc_markov.timing.events import Cuts

# From some visits, and the span after each in which its covariates hold, to the times within those
# spans at which a piece must end. The rows of the result count the spans.
Finder = Callable[[Array, Array, Array], Cuts]
_LONGEST_MERGED = 200
# After the time at which a rate such as log(t) is infinitely steep, pieces start short and grow,
# as on the graded meshes for singular integrals: their ends are the 8th powers of even steps.
_GRADING = 8


@dataclass(frozen=True)
class Pieces:
    """Stretches of constant rates, in order of subject and time. Arrays have one entry a piece.

    A first row has a piece too, of no length, if its state is uncertain or it has an outcome. If
    its stay began earlier (`Visits.lead`), its piece is the stay so far, at the rates of that row.
    """

    row: Array  # the visit that it leads to
    source: Array  # the visit whose covariates hold; for a first row, itself
    begin: Array
    duration: Array
    moment: Array  # the time at which its rates are taken
    period: Array  # how many change points have passed
    kind: Array
    closes: Array  # True in the last piece before a visit, where the visit's record applies


def _stretched(distance: Array, reach: float) -> Array:
    """Map the `distance` from a steep time to the scale on which graded pieces are equally long.

    Beyond `reach`, the scale grows as time does.
    """
    near = np.minimum(distance, reach)
    return _GRADING * reach * (near / reach) ** (1 / _GRADING) + distance - near


def _unstretched(place: Array, reach: float) -> Array:
    """Map a `place` on the stretched scale back to the distance from the steep time."""
    near = np.minimum(place, _GRADING * reach)
    return reach * (near / (_GRADING * reach)) ** _GRADING + place - near


def _at_cuts(begin: Array, end: Array, cuts: Cuts) -> tuple[Array, Array, Array]:
    """Split some spans at their `cuts`. Return each part's span, its beginning and its end."""
    starts = np.unique(
        np.r_[paired_keys(np.arange(len(begin)), begin), paired_keys(cuts.row, cuts.time)]
    )
    span = starts.real.astype(np.int64)
    is_last = np.diff(span, append=-1) != 0
    return span, starts.imag, np.where(is_last, end[span], np.roll(starts.imag, -1))


def cut(
    visits: Visits,
    change_points: Array,
    max_step: float | None,
    since_steep: Array | None = None,
    reach: float = 0.0,
    find: Finder | None = None,
) -> Pieces:
    """Cut each interval at the change points and wherever `find` says, and then into pieces.

    No piece is longer than `max_step`.

    The pieces of an interval are equal, except that they are shorter within `reach` of a time at
    which a rate such as log(t) is infinitely steep. `since_steep` says, for each row, how long ago
    that was.
    """
    row = np.flatnonzero(~(visits.first & visits.certain & ~visits.measured) | (visits.lead > 0))
    source = row - ~visits.first[row]
    low = np.searchsorted(change_points, visits.time[source], side="right")
    high = np.maximum(np.searchsorted(change_points, visits.time[row], side="left"), low)
    check_limit("pieces of intervals", int((high - low + 1).sum()))
    interval, k = positions_within(high - low + 1)
    row, source, period = row[interval], source[interval], low[interval] + k
    edges = np.r_[-np.inf, change_points, np.inf]
    begin = np.maximum(visits.time[source], edges[period])
    end = np.minimum(visits.time[row], edges[period + 1])
    if find and len((cuts := find(source, begin, end)).row):
        span, begin, end = _at_cuts(begin, end, cuts)
        row, source, period = row[span], source[span], period[span]
    duration = end - begin
    kind = np.where(row == source, PANEL, visits.kind[row])
    moment = visits.time[source]
    if max_step is not None:
        length = duration
        if since_steep is not None:
            distance = np.minimum(since_steep[source], 1e3 * reach) + begin - visits.time[source]
            length = _stretched(distance + duration, reach) - _stretched(distance, reach)
        parts = np.maximum(np.ceil(length / max_step - 1e-9), 1)
        check_limit("pieces of intervals", parts.sum())
        # A move seen as it happened takes the rate of that instant, in a separate piece.
        timed = np.isin(kind, TIMED) & (np.diff(row, append=-1) != 0)
        whole, k = positions_within(parts.astype(np.int64) + timed)
        row = row[whole]
        source = source[whole]
        period = period[whole]
        kind = kind[whole]
        step = (length / parts)[whole]
        offset, duration = k * step, np.where(k < parts[whole], step, 0.0)
        middle = duration / 2
        if since_steep is not None:
            place = _stretched(distance[whole], reach) + offset
            opens, ends = _unstretched(place, reach), _unstretched(place + duration, reach)
            offset, duration = np.maximum(opens - distance[whole], 0), ends - opens
            # Take rates where log(t) equals its mean over the piece, which suits powers of t.
            middle = duration / 2 - duration**2 / (12 * np.maximum(opens + ends, 1e-300))
        begin = begin[whole] + offset
        moment = np.where(k < parts[whole], begin + middle, visits.time[row])
    closes = np.diff(row, append=-1) != 0
    kind = np.where(closes, kind, np.where(np.isin(kind, WATCHED), HOLD, PANEL))
    lead = visits.lead[row]
    duration, kind = duration + lead, np.where(lead > 0, HOLD, kind)
    return Pieces(row, source, begin, duration, moment, period, kind, closes)


@dataclass(frozen=True)
class Blocks:
    """The kernel's layout, and the indices that relate it to the pieces and subjects.

    A subject's log-likelihood is a signed sum over segments, which end where the cell is
    certain. The negative terms make it conditional on a first record that is uncertain or can be
    wrong, or on a stay that began before the first row.
    """

    layout: Layout
    piece: Array  # (slots, WIDTH): the piece whose predictors each lane takes
    used: Array  # (slots, WIDTH): False for padding
    measured: Array  # (slots, WIDTH): True where outcomes count
    place: Array  # (pieces,): the flat position of each piece, or its twin, in (slots, WIDTH)
    lane: Array  # (segments,): the flat position of each, or its twin, in (blocks, WIDTH)
    subject: Array  # (segments,)
    weight: Array  # (segments,): the subject's weight, negated for a negative term

    @property
    def lane_weights(self) -> Array:
        """How often each lane counts, with shape (blocks, WIDTH)."""
        size = len(self.layout.start) * WIDTH
        return np.bincount(self.lane, self.weight, size).reshape(-1, WIDTH)

    @property
    def series(self) -> int:
        """The address of the code that sums the layout's series, in this process."""
        return series_code(pattern_of(self.layout.sparse))

    def subjects(self, rows: Array | None = None) -> Subjects:
        """Return the record that sums lanes by subject. `rows` is as `Subjects` describes."""
        zeros, rows = np.zeros(self.subject.max() + 1), self.piece if rows is None else rows
        return Subjects(self.lane, self.subject, self.weight, zeros, rows)


def _twins(start: Array, head: Array, length: Array, content: Array) -> Array:
    """Return a code for each segment, which is equal for segments that can be merged.

    Each segment has `length` pieces from the piece `head` on. Twins have the same `start`, and
    pieces of the same `content`. Very long segments are never merged.
    """
    codes = row_codes(start, length, content[head])
    longer = np.flatnonzero(length > 1)
    for k in range(1, min(length.max(), _LONGEST_MERGED)):
        longer = longer[length[longer] > k]
        finer = row_codes(codes[longer], content[head[longer] + k])
        codes[longer] = codes.max() + 1 + finer
        if finer.max() + 1 == len(longer):  # all differ already
            break
    codes[length > _LONGEST_MERGED] = -1 - np.flatnonzero(length > _LONGEST_MERGED)
    return row_codes(codes)


def arrange(
    visits: Visits, pieces: Pieces, predictor_code: Array, tilts: Array, counts_first: bool = False
) -> Blocks:
    """Split the pieces into segments, merge the equal ones, and pack the rest into blocks.

    Pieces with the same `predictor_code` have the same predictors. `tilts` lists the cells whose
    weights a predictor multiplies. With `counts_first`, a first row that has an outcome and a
    certain state adds the chance of its record too, as it did in fits saved under earlier rules.
    """
    records = visits.records
    space = records.space
    n, state = len(visits.initial), visits.possible.argmax(axis=1)
    opening = pieces.row == pieces.source
    uncertain = opening & ~visits.certain[pieces.row]
    # The likelihood is conditional on the first record, and on the stay that came before it.
    fallible = opening & visits.noisy[pieces.row] & (not counts_first)
    given = uncertain | fallible | (visits.lead[pieces.row] > 0)
    anchors = visits.certain & ((visits.first & (visits.lead == 0)) | (space.sizes[state] == 1))
    begins = np.roll(pieces.closes, 1) & (anchors[pieces.source] | opening)
    head = np.flatnonzero(begins)
    length = np.r_[np.diff(head, append=len(begins)), np.ones(given.sum(), np.int64)]
    sign = np.r_[np.ones(len(head)), -np.ones(given.sum())]
    head = np.r_[head, np.flatnonzero(given)]
    start = np.where(uncertain[head], n, state[pieces.source[head]])
    record = np.where(pieces.closes, visits.record[pieces.row], records.missing)
    noisy = pieces.closes & visits.noisy[pieces.row]
    content = row_codes(predictor_code, record, noisy, pieces.kind, pieces.duration)
    twin = _twins(row_codes(start, sign), head, length, content)

    kept = first_of_each(twin)
    is_timed = np.isin(pieces.kind[head + length - 1], TIMED)  # so that most blocks need no J
    order = np.lexsort((pieces.duration[head[kept]], is_timed[kept], length[kept]))
    lane = np.argsort(order)[twin]
    kept = np.pad(kept[order], (0, -len(kept) % WIDTH), mode="edge").reshape(-1, WIDTH)
    longest = length[kept].max(axis=1)
    block, k = positions_within(longest)
    used = k[:, None] < length[kept][block]
    piece = head[kept][block] + np.where(used, k[:, None], 0)
    kind = np.where(used, pieces.kind[piece], PANEL)
    fields = np.empty((len(piece), ALLOWED + len(space.state), WIDTH))
    fields[:, DURATION] = pieces.duration[piece] * used
    fields[:, NOISY] = noisy[piece] & used
    fields[:, MOVES] = np.isin(kind, [PANEL, ENTRY])
    fields[:, JUMP] = np.isin(kind, TIMED)
    fields[:, STAY] = np.isin(kind, [PANEL, HOLD, EITHER])
    allowed = records.sets[:, space.state][np.where(used, record[piece], records.missing)]
    fields[:, ALLOWED:] = allowed.swapaxes(1, 2)
    first_slot = np.r_[0, np.cumsum(longest)]
    cells = np.arange(len(space.state))
    sparse = np.vstack([np.c_[cells, cells, 0 * cells], np.c_[space.cells.ends, space.internal]]).T
    # An absorbing state that is only ever entered by a timed move can be left out of the series.
    can_show = fields[:, ALLOWED:] * (fields[:, STAY] * (used & pieces.closes[piece]))[:, None]
    is_idle = space.cells.absorbing & ~can_show.any(axis=(0, 2))
    is_idle[records.cell_errors[:, 0]] = False
    sparse = np.vstack([sparse, is_idle[sparse[1]]])
    shares = space.entering(np.vstack([np.eye(n), visits.initial]))[start[kept]].swapaxes(1, 2)
    layout = Layout(
        sparse=np.ascontiguousarray(sparse),
        errors=np.ascontiguousarray(records.cell_errors[:, :2]),
        tilts=tilts,
        depth=np.array([space.cells.depth]),
        first_slot=first_slot,
        block=block,
        start=np.ascontiguousarray(shares),
        pieces=fields,
        widths=np.full(3, len(space.parent) + len(records.cell_errors) + len(tilts)),
    )
    segment, k = positions_within(length[sign > 0])
    place = (first_slot[lane[segment] // WIDTH] + k) * WIDTH + lane[segment] % WIDTH
    row = pieces.row[head]
    measured = used & (pieces.closes & visits.measured[pieces.row])[piece] & (sign[kept][block] > 0)
    subject, weight = visits.subject[row], sign * visits.weight[row]
    return Blocks(layout, piece, used, measured, place, lane, subject, weight)
