"""Cutting intervals into pieces of constant rates, and packing these into the kernel's blocks."""

from dataclasses import dataclass

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.multistate.data.records import ENTRY, HOLD, MOVE, PANEL
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.layout import ALLOWED, DURATION, JUMP, MOVES, NOISY, STAY, Layout
from pmc_markov.tables.codes import first_of_each, positions_within, row_codes

_LONGEST_MERGED = 200


@dataclass(frozen=True)
class Pieces:
    """Stretches of constant rates, in order. An uncertain first row has one of no length."""

    row: Array  # the visit that it leads to
    source: Array  # the visit whose covariates hold; for a first row, itself
    begin: Array
    duration: Array
    moment: Array  # the time at which its rates are taken
    period: Array  # how many change points have passed
    kind: Array
    closes: Array  # True where the visit's record applies


def cut(visits: Visits, change_points: Array, max_step: float | None) -> Pieces:
    """Cut at each change point, and then into equal parts no longer than `max_step`."""
    row = np.flatnonzero(~(visits.first & visits.certain))
    source = row - ~visits.first[row]
    low = np.searchsorted(change_points, visits.time[source], side="right")
    high = np.maximum(np.searchsorted(change_points, visits.time[row], side="left"), low)
    check_limit("pieces of intervals", (high - low + 1).sum())
    interval, k = positions_within(high - low + 1)
    row, source, period = row[interval], source[interval], low[interval] + k
    edges = np.r_[-np.inf, change_points, np.inf]
    begin = np.maximum(visits.time[source], edges[period])
    duration = np.minimum(visits.time[row], edges[period + 1]) - begin
    kind = np.where(row == source, PANEL, visits.kind[row])
    moment = visits.time[source]
    if max_step is not None:
        parts = np.maximum(np.ceil(duration / max_step - 1e-9), 1)
        check_limit("pieces of intervals", parts.sum())
        # A move seen as it happened takes the rate of that instant, in a piece of its own.
        timed = np.isin(kind, [ENTRY, MOVE]) & (period == high[interval])
        whole, k = positions_within(parts.astype(np.int64) + timed)
        row = row[whole]
        source = source[whole]
        period = period[whole]
        kind = kind[whole]
        step = (duration / parts)[whole]
        begin = begin[whole] + k * step
        duration = np.where(k < parts[whole], step, 0.0)
        moment = begin + duration / 2
    closes = np.diff(row, append=-1) != 0
    kind = np.where(closes, kind, np.where(np.isin(kind, [MOVE, HOLD]), HOLD, PANEL))
    return Pieces(row, source, begin, duration, moment, period, kind, closes)


@dataclass(frozen=True)
class Blocks:
    """The kernel's layout, and the ways between it and the pieces and subjects.

    A subject's log-likelihood is a signed sum over segments, which end where the state is
    certain. The negative terms make it conditional on an uncertain first row.
    """

    layout: Layout
    piece: Array  # (slots, WIDTH): whose predictors each lane takes
    used: Array  # (slots, WIDTH): False for padding
    place: Array  # (pieces,): the flat position of each, or of its twin, in those
    lane: Array  # (segments,): likewise in the kernel's values
    subject: Array  # (segments,)
    weight: Array  # (segments,): the subject's, with the sign

    @property
    def lane_weights(self) -> Array:
        """How often each lane counts, with shape (blocks, WIDTH)."""
        size = len(self.layout.start) * WIDTH
        return np.bincount(self.lane, self.weight, size).reshape(-1, WIDTH)


def _twins(start: Array, head: Array, length: Array, content: Array) -> Array:
    """Equal codes for segments that start alike and have pieces of equal `content`."""
    codes = row_codes(start, length, content[head])
    longer = np.flatnonzero(length > 1)
    for k in range(1, min(length.max(), _LONGEST_MERGED)):
        longer = longer[length[longer] > k]
        codes[longer] = codes.max() + 1 + row_codes(codes[longer], content[head[longer] + k])
    codes[length > _LONGEST_MERGED] = -1 - np.flatnonzero(length > _LONGEST_MERGED)
    return row_codes(codes)


def arrange(visits: Visits, pieces: Pieces, predictor_code: Array, tilts: Array) -> Blocks:
    """Merge equal segments and pack the rest. Pieces of one `predictor_code` share predictors."""
    records = visits.records
    graph = visits.records.graph
    n = len(visits.initial)
    opening = pieces.row == pieces.source
    begins = np.roll(pieces.closes, 1) & (visits.certain[pieces.source] | opening)
    head = np.flatnonzero(begins)
    length = np.r_[np.diff(head, append=len(begins)), np.ones(opening.sum(), np.int64)]
    sign = np.r_[np.ones(len(head)), -np.ones(opening.sum())]
    head = np.r_[head, np.flatnonzero(opening)]
    start = np.where(opening[head], n, visits.possible.argmax(axis=1)[pieces.source[head]])
    record = np.where(pieces.closes, visits.record[pieces.row], records.missing)
    noisy = pieces.closes & visits.noisy[pieces.row]
    content = row_codes(predictor_code, record, noisy, pieces.kind, pieces.duration)
    twin = _twins(start, head, length, content)

    kept = first_of_each(twin)
    order = np.lexsort((pieces.duration[head[kept]], length[kept]))
    lane = np.argsort(order)[twin]
    kept = np.pad(kept[order], (0, -len(kept) % WIDTH), mode="edge").reshape(-1, WIDTH)
    longest = length[kept].max(axis=1)
    block, k = positions_within(longest)
    used = k[:, None] < length[kept][block]
    piece = head[kept][block] + np.where(used, k[:, None], 0)
    kind = np.where(used, pieces.kind[piece], PANEL)
    fields = np.empty((len(piece), ALLOWED + n, WIDTH))
    fields[:, DURATION] = pieces.duration[piece] * used
    fields[:, NOISY] = noisy[piece] & used
    fields[:, MOVES] = np.isin(kind, [PANEL, ENTRY])
    fields[:, JUMP] = np.isin(kind, [ENTRY, MOVE])
    fields[:, STAY] = 1 - fields[:, JUMP]
    allowed = records.sets[np.where(used, record[piece], records.missing)]
    fields[:, ALLOWED:] = allowed.swapaxes(1, 2)
    first_slot = np.r_[0, np.cumsum(longest)]
    sparse = np.vstack([np.tile(np.arange(n)[:, None], 2), graph.ends]).T
    shares = np.vstack([np.eye(n), visits.initial])[start[kept]].swapaxes(1, 2)
    layout = Layout(
        sparse=np.ascontiguousarray(sparse),
        errors=records.errors,
        tilts=tilts,
        depth=np.array([graph.depth]),
        first_slot=first_slot,
        block=block,
        start=np.ascontiguousarray(shares),
        pieces=fields,
    )
    segment, k = positions_within(length[sign > 0])
    place = (first_slot[lane[segment] // WIDTH] + k) * WIDTH + lane[segment] % WIDTH
    row = pieces.row[head]
    return Blocks(layout, piece, used, place, lane, visits.subject[row], sign * visits.weight[row])
