"""The finder of events: where some expressions jump, bend, start infinitely steeply, or have bumps.

It examines their `Features` by interval arithmetic. A span is split only while the bounds leave
room for something to happen in it, so nothing is missed for being short.

A *row* is one set of values of the expressions' inputs: a draw, a subgroup or a subject. An *event*
is a time at which a switch jumps. A *stop* is a further time at which a step should end, so that no
gauge changes by much within a step.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.tables.codes import first_of_each, paired_keys, positions_within, row_codes
from pmc_markov.timing.enclosures import ENCLOSING, Enclosure, interpolate, look_up
from pmc_markov.timing.features import Features, Role

SAME_TIME = 1e-13  # times that differ by less than this share of their size are one
_BRACKET = 1e-8  # of their size: two jumps of one switch that are closer are not told apart
_SPANS_AT_ONCE = 20_000  # a round of the search aims at so many, to repay the cost of its calls
_MOST_PARTS = 128  # that one span is cut into in a round
_MOST_SPANS = 200_000  # with more, rows are searched in two halves, and a lone row no further
_FINEST_MARK = 1e-9  # of the range that is searched
_PROBE = 1e-4  # of the range: a ratio that changes within this of a time is steep there
_NEAREST_PROBE = 1e-3  # of that distance: nearer to the time itself, a ratio is not looked at


class Advancing(NamedTuple):
    """An input that is `origin` plus the time. The origin may differ between rows."""

    origin: float | Array = 0.0


class Stepped(NamedTuple):
    """An input, such as a covariate, whose value is the entry of `table` that holds at the time."""

    table: Lookup
    is_interpolated: bool = False  # whether it moves in a straight line to the next entry instead


Input: TypeAlias = float | Array | Lookup | Advancing | Stepped  # an array has a value for each row


class Cuts(NamedTuple):
    """Some times, each with the row that it belongs to. They are in no order."""

    row: Array
    time: Array

    @classmethod
    def joined(cls, parts: "list[Cuts]") -> "Cuts":
        """Return all the `parts` as one, or no cuts if there are none."""
        rows, times = zip((np.zeros(0, np.int64), np.zeros(0)), *parts, strict=True)
        return cls(np.concatenate(rows), np.concatenate(times))

    def commonest(self, count: int) -> tuple[Array, "Cuts"]:
        """Return the `count` times that most rows have, and the cuts that are at other times."""
        times, counts = np.unique(self.time, return_counts=True)
        common = times[np.argsort(-counts, kind="stable")[:count]]
        rest = ~np.isin(self.time, common)
        return common, Cuts(self.row[rest], self.time[rest])


class _Spans(NamedTuple):
    """Spans of time that are still being searched, each with its row."""

    row: Array
    begin: Array
    end: Array

    def only(self, kept: Array) -> "_Spans":
        return _Spans(self.row[kept], self.begin[kept], self.end[kept])

    def by_halves_of_rows(self) -> "list[_Spans]":
        """Return the spans of the earlier rows and those of the later, or nothing for one row."""
        is_later = 2 * self.row > self.row.min() + self.row.max()
        return [self.only(~is_later), self.only(is_later)] if is_later.any() else []

    def split(self, parts: int) -> "_Spans":
        edges = np.linspace(self.begin, self.end, parts + 1, axis=1)
        return _Spans(np.repeat(self.row, parts), edges[:, :-1].ravel(), edges[:, 1:].ravel())


Bounder: TypeAlias = Callable[[_Spans], Enclosure]


def _in_rows(value: Input, rows: Array) -> Input:
    """Return an input's values in some rows. One that all rows share is returned as it is."""
    if isinstance(value, Advancing):
        return Advancing(np.asarray(value.origin)[rows]) if np.ndim(value.origin) else value
    return value[rows] if isinstance(value, np.ndarray) and value.ndim else value


def _by_row(value: Input) -> Array | None:
    """Return the array by which an input differs between rows, or None if all share it."""
    numbers = value.origin if isinstance(value, Advancing) else value
    return numbers if isinstance(numbers, np.ndarray) and numbers.ndim else None


def _bounds(program: Program, values: Mapping[str, Input], spans: _Spans) -> Enclosure:
    """Return the bounds of one feature in each of the spans."""
    time, given = Enclosure(spans.begin, spans.end), dict[str, Enclosure | Input]()
    for name, value in values.items():
        given[name] = value = _in_rows(value, spans.row)
        if isinstance(value, Advancing):
            given[name] = time + value.origin
        elif isinstance(value, Stepped):
            given[name] = (interpolate if value.is_interpolated else look_up)(value.table, time)
        elif not isinstance(value, Lookup) and np.isnan(value).any():
            given[name] = Enclosure.of(value)  # so that a comparison with it is unknown too
    return Enclosure.of(program(given, ENCLOSING)[0]) + 0 * spans.begin


def _parts(spans: _Spans) -> int:
    """Return the number of parts to cut each span into. With few spans, more parts save rounds."""
    return int(np.clip(_SPANS_AT_ONCE / len(spans.row), 4, _MOST_PARTS))


def _bracketed(bounds: Bounder, spans: _Spans, size: Array) -> Iterator[_Spans]:
    """Yield short spans that hold all the jumps of a switch. `size` is each row's last time."""
    while len((spans := spans.only(bounds(spans).width > 0)).row):
        is_too_many = len(spans.row) > _MOST_SPANS
        if is_too_many and (halves := spans.by_halves_of_rows()):
            for half in halves:
                yield from _bracketed(bounds, half, size)
            return
        if is_too_many or (spans.end - spans.begin < _BRACKET * size[spans.row]).all():
            yield spans
            return
        spans = spans.split(_parts(spans))


def _located(bounds: Bounder, spans: _Spans, size: Array) -> Cuts:
    """Return a jump from each span whose ends differ. More could be millions of rounding errors."""
    parts = 1
    while len(spans.row):
        spans = spans.split(parts)
        before, after = (bounds(_Spans(spans.row, x, x)).low for x in (spans.begin, spans.end))
        differs = (np.abs(after - before) > 0).reshape(-1, parts)
        spans = spans.only((differs & (differs.cumsum(axis=1) == 1)).ravel())
        check_limit("jumps in time", np.bincount(spans.row).max(initial=0))
        reach = np.maximum(np.abs(spans.end), _BRACKET * size[spans.row])
        if (spans.end - spans.begin <= np.spacing(reach)).all():
            break
        parts = _parts(spans)
    return Cuts(spans.row, spans.end)


def _jumps(bounds: Bounder, spans: _Spans) -> Cuts:
    """Return the times at which a switch jumps within the spans, to rounding error."""
    size = np.maximum(np.abs(spans.begin), np.abs(spans.end))
    # A jump at the very end of a span needs no search.
    inside = _Spans(spans.row, spans.begin + SAME_TIME * size, spans.end - SAME_TIME * size)
    found = list[Cuts]()
    for brackets in _bracketed(bounds, inside.only(inside.begin < inside.end), size):
        found.append(_located(bounds, brackets, size))
        check_limit("pieces of intervals", sum(len(cuts.row) for cuts in found))
    return Cuts.joined(found)


def _marks(fineness: float, longest: float, bounds: Bounder, spans: _Spans) -> Cuts:
    """Halve the spans until a gauge changes by at most `fineness` in each, and return their ends.

    Spans that are longer than `longest` are not reported. Nor are those in which the gauge is
    infinite, since a steep point is approached by graded steps instead.
    """
    shortest, found = _FINEST_MARK * (spans.end - spans.begin), list[Cuts]()
    waiting = [spans]
    while waiting:
        if len((spans := waiting.pop()).row) > _MOST_SPANS:
            check_limit("pieces of intervals", sum(len(cuts.row) for cuts in found) // 2)
            waiting += spans.by_halves_of_rows()
            continue
        change = bounds(spans).width
        is_rough = (change > fineness) & (spans.end - spans.begin > shortest[spans.row])
        spans, is_finite = spans.only(is_rough).split(2), np.repeat(change[is_rough] < np.inf, 2)
        kept = spans.only(is_finite & (spans.end - spans.begin < longest))
        found += [Cuts(kept.row, kept.begin), Cuts(kept.row, kept.end)]
        waiting += [spans] if len(spans.row) else []
    return Cuts.joined(found)


@dataclass(frozen=True)
class Scan:
    """Some expressions' features, and the values of their inputs. A name with none is unknown."""

    features: Features
    values: Mapping[str, Input]

    def __getitem__(self, rows: Array) -> Self:
        used = self.features.inputs & set(self.values)
        return type(self)(self.features, {name: _in_rows(self.values[name], rows) for name in used})

    def _inputs(self, program: Program) -> tuple[dict[str, Input], int]:
        """Return the values that one feature reads, and how many rows they have."""
        values = {name: self.values.get(name, np.nan) for name in program.inputs}
        arrays = (x for x in map(_by_row, values.values()) if x is not None)
        return values, max(map(len, arrays), default=1)

    @np.errstate(all="ignore")
    def _search(
        self,
        find: Callable[[Bounder, _Spans], Cuts],
        program: Program,
        low: float | Array,
        high: float | Array,
    ) -> Cuts:
        """Run `find` on one feature, and return what it finds strictly within each row's range.

        Rows in which the feature is the same function of a clock are searched once, along that
        clock. So an age of 65 is found once for all subjects.
        """
        values, rows = self._inputs(program)
        clocks = {name: x.origin for name, x in values.items() if isinstance(x, Advancing)}
        is_tied = any(isinstance(x, Stepped) for x in values.values())
        shift = 0.0 if is_tied else next(iter(clocks.values()), 0.0)
        values |= {name: Advancing(origin - shift) for name, origin in clocks.items()}
        low, high, shift, _ = np.broadcast_arrays(low + shift, high + shift, shift, np.zeros(rows))
        arrays = [x for x in map(_by_row, values.values()) if x is not None and np.ptp(x) != 0]
        kind = row_codes(*arrays) if arrays else np.zeros(len(low), np.int64)
        first = first_of_each(kind)
        begin, end = low[first], high[first]
        np.minimum.at(begin, kind, low)
        np.maximum.at(end, kind, high)
        bounds = partial(_bounds, program, {name: _in_rows(x, first) for name, x in values.items()})
        found = find(bounds, _Spans(np.arange(len(first)), begin, end))
        if not len(found.row):
            return found
        keys = np.unique(paired_keys(found.row, found.time))
        dust = SAME_TIME * np.maximum(np.abs(begin), np.abs(end))[kind]
        after, before = (
            np.searchsorted(keys, paired_keys(kind, x)) for x in (low + dust, high - dust)
        )
        counts = np.maximum(before - after, 0)
        check_limit("pieces of intervals", counts.sum())
        row, k = positions_within(counts)
        return Cuts(row, keys[after[row] + k].imag - shift[row])

    def events(self, low: float | Array, high: float | Array) -> Cuts:
        """Return the jumps, kinks and poles between `low` and `high`, which may differ by row.

        If both are scalars, a switch that is the same in all rows is reported once, for row 0.
        """
        switches = self.features.having(Role.JUMP, Role.KINK)
        return Cuts.joined([self._search(_jumps, x, low, high) for x in switches])

    def stops(
        self, low: float | Array, high: float | Array, fineness: float = 1, longest: float = np.inf
    ) -> Cuts:
        """Return times between which no gauge changes by more than `fineness`, as for `events`.

        They are left out wherever steps of the length `longest` would be short enough.
        """
        gauges = self.features.having(Role.GAUGE, Role.RATIO)
        find = partial(_marks, fineness, longest)
        return Cuts.joined([self._search(find, x, low, high) for x in gauges])

    @np.errstate(all="ignore")
    def is_steep(self, times: Array, reach: float) -> Array:
        """Return whether, in any row, an expression is all but infinitely steep beside each time.

        `reach` is the length of the whole range, and is negative to look before the times.
        """
        steep = np.zeros(len(times), bool)
        begin, end = np.sort(times + _PROBE * reach * np.array([[_NEAREST_PROBE], [1]]), axis=0)
        for ratio in self.features.having(Role.RATIO):
            values, rows = self._inputs(ratio)
            spans = _Spans(np.tile(np.arange(rows), len(times)), *np.repeat([begin, end], rows, 1))
            steep |= (_bounds(ratio, values, spans).width > 1).reshape(-1, rows).any(axis=1)
        return steep
