"""Reading a forecast's arguments into a scenario for each series of data.

A *scenario* says when the forecast begins, which times it reports, and which covariates and
parameters it changes. `now` is the time at which it begins. A *track* is a covariate or known
column over time. A *tally* is a state that adds something up over a span of time, and a count
*opens* at the start of its span.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmc_markov import tables
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.series import Group
from pmc_markov.compartment.data.strata import read_covariates
from pmc_markov.compartment.data.system import UNEVEN, System
from pmc_markov.compartment.data.tracks import Track
from pmc_markov.compartment.predicting.changes import (
    Changes,
    read_by_stratum,
    read_changes,
    refuse_path,
)
from pmc_markov.core.assumptions import hold_last
from pmc_markov.core.errors import (
    DataWarning,
    ModelError,
    check_choice,
    check_known,
    listing,
    warn,
)
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array, Params
from pmc_markov.tables.codes import positions_within
from pmc_markov.tables.states import label
from pmc_markov.tables.types import Table, Time, Times
from pmc_markov.timing.grid import nearest

Span = float | Mapping[str, float] | str | None  # a forecast's argument `period`
_STATES = -1  # in place of a column's position
_SAME_TIME = 1e-3  # times that are closer than this share of the usual gap are one


class Summands(NamedTuple):
    """The reports whose sums are one column's forecasts. Each array has an entry for each."""

    owner: Array  # the position of its forecast among those asked for, in rising order
    opens: Array  # the first row that it counts
    closes: Array  # its own row
    known: Array  # (pieces, strata): its value in the data, or NaN


@dataclass(frozen=True)
class Scenario:
    """The plan of one series' forecast: its data until the scenario begins, and the rows after."""

    past: System
    future: System  # its rows are those of `past`, and then the forecast's
    asked: Array  # the rows that are wanted
    opens: Array  # (asked,): the first row that the states count
    pieces: list[Summands]  # for each column
    carried: Array  # (rows of the past that are counted, tallies): 1 if the count ran on into it
    changes: Changes

    @property
    def first_needed(self) -> int:
        """The first row that any count reaches back to, or else the forecast's first."""
        return int(
            min(self.opens.min(), len(self.past.times), *(x.opens.min() for x in self.pieces))
        )

    def at(self, theta: Array, states: Array) -> tuple[System, Array, Array]:
        """Apply the scenario's changes to one draw of the fitted parameters and the last states.

        Returns the system, the parameters and the states (paths, strata, states) to go on from.
        """
        return self.changes.applied(self.future, theta, states)


def _new_tracks(
    ensemble: Ensemble, given: Table | None, now: float
) -> dict[Group, dict[str, Track]]:
    """Read a forecast's argument `covariates` into tracks, by group and then by name.

    It is a table over time, or a dict of values that hold from `now` on. Tracks that serve every
    group stand under None.
    """
    if given is None:
        return {None: {}}
    calendar, strata = ensemble.first.calendar, ensemble.first.strata
    clock, tracks = calendar.clock, calendar.tracks
    if isinstance(given, Mapping) and not {clock.column, "time"} & set(given):
        values = {}
        for name, value in given.items():
            check_known(name, tracks, "covariates has", "covariate or known column of the model")
            values[name] = read_by_stratum(value, strata, name)
        return {None: {n: Track(np.array([now]), np.array([x])) for n, x in values.items()}}
    frame = tables.as_frame(given, "covariates", [ensemble.column, strata.column])
    if not (names := [name for name in tracks if name in frame]):
        raise ModelError(f"covariates has none of the model's, which are {listing(tracks)}.")
    linear = [name for name in names if tracks[name].linear]
    found = read_covariates(frame, ensemble.column, strata, clock, names, linear)
    for group in (group for group in found if group is not None):
        check_known(group, ensemble.groups, "covariates has", "group")
    return {
        group: {
            name: Track.side_by_side(by_stratum)
            for name, by_stratum in by_name.items()
            if all(len(track.times) for track in by_stratum)
        }
        for group, by_name in found.items()
    }


def _joined(old: Track, new: Track, now: float) -> Track:
    """Return a track that follows `old` until the first time of `new`, and `new` from then on."""
    times = np.unique(np.r_[old.times, now])
    times = times[times < new.times[0]]
    parts = old.at(times, np.zeros(len(times))), new.table
    width = max(part.shape[1] for part in parts)
    values = np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
    return Track(np.r_[times, new.times], values, old.linear)


def _hold_path(system: System, name: str, until: float) -> None:
    """Record the assumption that an estimated covariate keeps its last value up to `until`."""
    track, span = system.calendar.tracks[name], system.names.paths[name]
    rows = np.array(system.names.parameters)[span.start + track.table[:, 0].astype(int)]
    remedy = "Give covariates rows for the future too, so that the path's prior runs on."
    hold_last(name, track.times, rows, system.times[-1], until, remedy)


def _tracks(system: System, new: dict[str, Track], now: float, until: float) -> dict[str, Track]:
    """Return a series' tracks with the `new` ones joined on, for a forecast from `now` to `until`.

    It warns of a change that comes before `now`, and records the assumption for any track that ends
    early and so keeps its last value.
    """
    tracks, text = dict(system.calendar.tracks), system.calendar.clock.text
    for name in new:
        refuse_path(system, name)
    for name, old in system.calendar.tracks.items():
        if name in system.names.paths:
            _hold_path(system, name, until)
            continue
        tracks[name] = track = _joined(old, new[name], now) if name in new else old
        times = np.union1d(old.times, track.times)
        times = np.maximum(times[times < now], system.calendar.start)
        same = np.isclose(old.at(times, 0 * times), track.at(times, 0 * times)).all(axis=1)
        if len(differs := times[~same]):
            warn(
                f"The scenario changes {name!r} at {text(differs[0])}, but applies only from "
                f"{text(now)} on. To ask what would have happened, give that time as since=.",
                DataWarning,
            )
        if name not in new or len(new[name].times) > 1:  # one value is meant to hold
            remedy = None if name in new else f"Give its future, as in at={{{name!r}: ...}}."
            values = track.table if track.table.shape[1] > 1 else track.table[:, 0]
            hold_last(name, track.times, values, system.times[-1], until, remedy)
    return tracks


def _spans(system: System, period: Span) -> list[float | None]:
    """Return the span of time that the states count over, and then that of each observed column.

    None means that a count runs from the previous time that was asked for.
    """
    periods, program = system.calendar.periods, system.program
    usual = periods.get(0) or system.usual_gap
    spans = [usual, *(periods.get(k + 1) or usual for k in range(len(system.columns)))]
    if period is not None and not program.tallies:
        raise ModelError(
            "period sets the span of flow() or of a reset state, and the model has none."
        )
    if isinstance(period, str):
        check_choice("period", period, ["between"])
        return [None] * len(spans)
    if period is None or isinstance(period, Mapping):
        for column, span in (period or {}).items():
            check_known(label(column), system.columns, "period names", "observed column")
            spans[1 + system.columns.index(label(column))] = real_number(
                "period", span, 0, strict=True
            )
        return [*spans]
    return [real_number("period", period, 0, strict=True)] * len(spans)


def _past(system: System, now: float, opened: Array) -> tuple[System, list[Array]]:
    """Cut a series off at `now`, and add an empty row there and wherever a needed count opens.

    `opened` has the times at which the forecast's counts open. Returns the new system; and, for
    each window over which `flow()` counts, the times before `now` at which it opened.
    """
    calendar, kept = system.calendar, system.times <= now
    times, observed = system.times[kept], system.timeline.observed[kept]
    by_window = calendar.openings(system.times, system.timeline.observed)
    openings = [starts[starts < now] for starts in by_window]
    rows = np.union1d(times, [now])
    if system.program.counters and len(early := opened[opened < now]):  # a row would zero `reset`
        extra = np.concatenate([early, *openings])
        rows = _with_rows(rows, extra[(extra >= early.min()) & (extra > calendar.start)], system)
    values = np.full((len(rows), observed.shape[1]), np.nan)
    values[np.searchsorted(rows, times)] = observed
    return replace(system, timeline=calendar.timeline(rows, values, openings)), openings


def _with_rows(rows: Array, extra: Array, system: System) -> Array:
    """Return the sorted times `rows` with `extra` added, but for those that differ by rounding."""
    near, extra = max(_SAME_TIME * system.usual_gap, system.calendar.slack), np.unique(extra)
    new = np.abs(rows[nearest(rows, extra)] - extra) > near
    new &= np.diff(extra, prepend=-np.inf) > near
    return np.union1d(rows, extra[new])


def _divided(
    opened: Array, wanted: Array, usual: float, start: float
) -> tuple[Array, Array, Array]:
    """Cut each span that is several whole rows into those rows, which are `usual`ly so long.

    Returns, for each piece after `start`, its span's position, and when it opens and closes.
    """
    lengths = (wanted - opened) / usual
    is_whole = np.abs(lengths - lengths.round()) < UNEVEN
    counts = np.where(is_whole, np.maximum(lengths.round(), 1), 1)
    check_limit("steps", counts.sum())
    owner, k = positions_within(counts.astype(np.int64))
    each = ((wanted - opened) / counts)[owner]
    closes = wanted[owner] - each * (counts[owner] - 1 - k)
    kept = closes > start + _SAME_TIME * usual
    return owner[kept], (closes - each)[kept], closes[kept]


def _known(system: System, column: int, opens: Array, closes: Array, now: float) -> Array:
    """Return a column's reports of just those spans, or NaN where the data by `now` have none."""
    times, periods = system.times, system.calendar.periods
    period, row = periods.get(column + 1) or periods.get(0), nearest(times, closes)
    begins = times - period if period else np.r_[system.calendar.start, times[:-1]]
    apart = np.maximum(np.abs(times[row] - closes), np.abs(begins[row] - opens))
    is_same = (apart < UNEVEN * (closes - opens)) & (times[row] <= now) & (closes <= now)
    return np.where(is_same[:, None], system.observed[row, :, column], np.nan)


def _layout(
    system: System, wanted: Array, now: float, period: Span
) -> tuple[System, Array, Array, list[Summands], Array]:
    """Plan the rows of a forecast of one series at the times `wanted`.

    Returns the system up to `now`, the times of all the rows (past and future), and the fields
    `opens`, `pieces` and `carried` of a `Scenario`.
    """
    program, start = system.program, system.calendar.start
    before, each = np.r_[now, wanted[:-1]], np.arange(len(wanted))
    shown, *spans = (before if span is None else wanted - span for span in _spans(system, period))
    # The spans of the states, and then of each column that is a tally.
    parts = {_STATES: (each, shown, wanted)} if program.tallies else {}
    for k, (report, usual) in enumerate(
        zip(program.observe, _spans(system, None)[1:], strict=True)
    ):
        if usual and program.is_tally(report):
            parts[k] = _divided(spans[k], wanted, usual, start)
    opened = np.concatenate([[], *(part[1] for part in parts.values())])
    past, openings = _past(system, now, opened)
    rows = np.r_[past.times, [x for x in system.stepping_to(wanted) if x > now]]
    if not system.steps_by_row:
        rows = _with_rows(rows, opened[opened > now], system)
    ends, asked = np.r_[start, rows], np.searchsorted(rows, wanted)
    plain = Summands(each, asked, asked, np.full((len(asked), system.strata.count), np.nan))
    found, missed = dict.fromkeys([_STATES, *range(len(system.columns))], plain), np.zeros(0)
    for k, (owner, begins, closes) in parts.items():
        last = np.where(closes == wanted[owner], asked[owner], nearest(rows, closes))
        first = np.minimum(nearest(ends, begins), last)
        known = plain.known if k == _STATES else _known(system, k, begins, closes, now)
        found[k] = Summands(owner, first, last, known)
        is_off = np.abs(ends[first] - np.maximum(begins, start)) > UNEVEN * system.usual_gap
        missed = np.union1d(missed, wanted[owner[is_off]])
    for time in missed[:1]:
        warn(
            "A reset state can be counted only from a row, so its span at "
            f"{system.calendar.clock.text(time)} is not the usual one. Ask for times at the usual "
            "gap, or give period='between'.",
            DataWarning,
        )
    counted = np.arange(
        min(len(past.times), *(x.opens.min() for x in found.values())), len(past.times)
    )
    carried = np.zeros((len(counted), len(program.tallies)))
    for k, (_, window) in enumerate(program.counters.values()):
        carried[:, k] = ~np.isin(counted, nearest(ends, openings[program.windows.index(window)]))
    return past, rows, found.pop(_STATES).opens, [*found.values()], carried


def read_scenarios(
    ensemble: Ensemble,
    times: Times,
    covariates: Table | None = None,
    params: Params | None = None,
    since: Time | None = None,
    period: Span = None,
) -> list[Scenario]:
    """Check a forecast's arguments, and return a scenario for each series.

    All begin at `since`, or else at the last row of the whole table.
    """
    clock, now = ensemble.first.calendar.clock, max(s.times[-1] for s in ensemble.systems)
    if since is not None:
        last, now = now, float(clock.times(since, "since")[0])
        start = max(system.calendar.start for system in ensemble.systems)
        if np.asarray(since).ndim or not start <= now <= last:
            raise ModelError(
                f"since must be one time between the start and the last row, at {clock.text(last)}."
            )
    wanted = np.unique(clock.times(times, "times"))
    if wanted[0] <= now:
        raise ModelError(
            f"A forecast needs times after {'the last row' if since is None else 'since'}, at "
            f"{clock.text(now)}. For earlier ones use states(), or an earlier since=."
        )
    new = _new_tracks(ensemble, covariates, now)
    changes = read_changes(ensemble, {} if params is None else params)
    names = ensemble.first.names
    varying = names.varying | {
        name for change in changes for name in change.names if name in names.constants
    }
    sources = ensemble.first.sources if varying == names.varying else {}
    scenarios = []
    for system, changed in zip(ensemble.systems, changes, strict=True):
        past, rows, opens, pieces, carried = _layout(system, wanted, now, period)
        tracks = _tracks(system, new.get(None, new.get(system.group, {})), now, wanted[-1])
        by_row = dict.fromkeys(system.calendar.periods)  # every counter starts afresh at each row
        future = system.at(rows, replace(system.calendar, tracks=tracks, periods=by_row))
        future = replace(future, names=replace(system.names, varying=varying), sources=sources)
        asked = np.searchsorted(rows, wanted)
        scenarios.append(Scenario(past, future, asked, opens, pieces, carried, changed))
    return scenarios
