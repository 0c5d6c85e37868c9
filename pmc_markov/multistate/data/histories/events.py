"""Turn event histories, as other packages hold them, into one row for each change of state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, listing, warn
from pmc_markov.core.types import Array, Arrows, Label
from pmc_markov.tables import dates
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.columns import warn_of_cautions
from pmc_markov.tables.states import Graph, as_list, label, reachable
from pmc_markov.tables.types import Table

REJOINS = "rejoins"  # the column that marks the first row after a gap
_ROUNDING = 1e-9  # of the largest time: a stay may start this far from the end of the last


def _long(
    who: pd.Series,
    covariates: pd.DataFrame,
    row: Array,
    time: Array | pd.Index,
    state: Array,
    more: Sequence[str] = (),
) -> pd.DataFrame:
    """Assemble the table of visits, with the subject, `time`, `state` and the covariates.

    `row` gives, for each new row, the row of `who` and `covariates` that it takes. A covariate
    is renamed if it is called `time`, `state`, or one of `more` names that the caller will add.
    """
    table = pd.DataFrame({who.name: who.iloc[row].array, "time": time, "state": state})
    names = {
        name: f"{name}_covariate" for name in (*table.columns[1:], *more) if name in covariates
    }
    if taken := [name for name in names.values() if name in covariates]:
        raise DataError(f"A covariate needs a new name, but {taken[0]!r} is taken. Rename one.")
    warn_of_cautions(covariates)
    others = covariates.rename(columns=names)
    return pd.concat([table.infer_objects(), others.iloc[row].reset_index(drop=True)], axis=1)


def _unused(frame: pd.DataFrame, used: Iterable[str | None]) -> pd.DataFrame:
    """Return the table without the columns that are named in `used`."""
    return frame.drop(columns=list({tables.column(frame, name).name for name in used}))


def visits_from_stays(
    data: Table,
    *,
    subject: str,
    start: str,
    stop: str,
    source: str,
    target: str,
    status: str | None = None,
    gaps: bool = False,
) -> pd.DataFrame:
    """Turn a table of stays into one to fit with `exact_times=True`.

    Parameters
    ----------
    data : table
        A row for each stay: in `source` from `start` until `stop`, and then a move to `target`. A
        target that is missing, or is the source, means that follow-up ended instead.
    subject, start, stop, source, target : str
        Columns. Times may be numbers, dates or durations, and `time` is then of the same kind.
    status : str, optional
        For the layout of R's mstate, in which a stay has a row for each move that was possible: a
        column that is 1 in the row of the move that happened.
    gaps : bool
        Whether a stay may start later than the one before it ended, or in another state than that
        one moved to, as when someone is at risk again after an event. The result then has a column
        `rejoins`, which is true in the first row after each gap. Give the model its name.

    Returns
    -------
    DataFrame
        A row for the start of each stay and for the end of each subject's last, with a range index.
        The columns are the subject's, `time`, `state`, and the others that are constant in a stay.

    Examples
    --------
    >>> stays = {"id": [1, 1], "t0": [0, 2], "t1": [2, 5], "a": ["well", "ill"], "b": ["ill", None]}
    >>> pmm.visits_from_stays(stays, subject="id", start="t0", stop="t1", source="a", target="b")
       id  time state
    0   1   0.0  well
    1   1   2.0   ill
    2   1   5.0   ill
    """
    frame = tables.as_frame(data, "data", [subject, source, target])
    who, starts, stops, sources, targets = (
        tables.column(frame, name) for name in (subject, start, stop, source, target)
    )
    (begin, end), as_given = dates.on_one_scale([starts, stops])
    for values, numbers in (starts, begin), (stops, end):
        tables.refuse(values, np.isnan(numbers), ". Fill it in, or remove the row.")
    tables.refuse(stops, end < begin, f", which is before its {starts.name!r}.")
    person = tables.distinct_labels(who).codes
    origin = np.asarray(tables.labels(sources))
    goal = np.asarray(tables.labels(targets, missing=True))
    moved = ~tables.is_missing(targets) & (goal != origin)
    stay = np.arange(len(frame))
    if status is not None:
        marks = tables.column(frame, status)
        tables.refuse(marks, tables.is_missing(marks), ". Give 1 for a move, and 0 for none.")
        moved &= tables.flags(marks)
        stay = row_codes(person, begin, end, origin)
        twice = np.bincount(stay, moved)[stay] > 1
        tables.refuse(marks, twice & moved, ", but so has another row of the same stay.")
    rows = first_of_each(stay)
    others = _unused(frame, [subject, start, stop, source, target, *[status] * bool(status)])
    codes = [row_codes(values.array) for _, values in others.items()]
    others = others.loc[:, np.array([(c == c[rows][stay]).all() for c in codes], bool)]
    rows[stay[moved]] = np.flatnonzero(moved)
    rows = rows[np.lexsort((end[rows], begin[rows], person[rows]))]

    follows = person[rows[1:]] == person[rows[:-1]]
    before, after = rows[:-1][follows], rows[1:][follows]
    wait, rounding = np.zeros(len(frame)), _ROUNDING * np.abs(end).max()
    wait[after] = begin[after] - end[before]
    elsewhere, after_move = np.zeros((2, len(frame)), bool)
    elsewhere[after] = origin[after] != np.where(moved, goal, origin)[before]
    after_move[after] = moved[before]
    rejoins = bool(gaps) & ((wait > rounding) | (elsewhere & after_move))
    advice = ", but the subject's stay before did not end {}. Correct it, or add the missing stay."
    tables.refuse(
        starts, wait < -rounding, ", but the subject's stay before did not end then. They overlap."
    )
    for column, differs, how in (starts, wait > rounding, "then"), (sources, elsewhere, "there"):
        hint = " For time off risk, give gaps=True." * (not gaps)
        tables.refuse(column, differs & ~rejoins, advice.format(how) + hint)
    problem = ", the same as its start, in a stay that follows a gap. Give the stay a length."
    tables.refuse(stops, rejoins & moved & (end == begin), problem)
    begin = np.where(rejoins & (wait < 0), begin - wait, begin)  # rounding must not reorder rows

    closes = np.r_[~follows, True] | np.roll(rejoins[rows], -1)
    last = rows[closes & (moved | (end > begin))[rows]]
    opened, ended = sources.astype(object).to_numpy(), targets.astype(object).to_numpy()
    row, time = np.r_[rows, last], np.r_[begin[rows], end[last]]
    state = np.r_[opened[rows], np.where(moved, ended, opened)[last]]
    order = np.argsort(pd.Index(rows).get_indexer(row), kind="stable")
    table = _long(
        who, others, row[order], as_given(time[order]), state[order], [REJOINS] if gaps else []
    )
    if gaps:
        table[REJOINS] = np.r_[rejoins[rows], np.zeros(len(last), bool)][order]
    return table


def _histories(
    times: Array,
    happened: Array,
    end: Array,
    allowed: Array,
    strict: bool,
    states: list[Label],
    who: pd.Series,
) -> tuple[Array, Array, Array]:
    """Put each subject's events in order, and return each new row's subject, time and state.

    `times` and `happened` have the shape (states, subjects), and their first row is the start.
    `end` is when each subject's follow-up ended. If `strict`, an event is ignored unless the matrix
    `allowed` (source, target) permits it from the state before it.
    """
    each, names = np.arange(len(end)), np.array(states, dtype=object)
    state, now = np.zeros(len(end), np.int64), times[0].copy()
    rows, ignored, lapsed = [(each, now.copy(), names[state])], [], []
    watched_until = np.where(~happened & ~np.isnan(times), times, np.inf)
    watched_until[-1] = np.inf  # its time is the end of all follow-up

    def add(chosen: Array, time: Array, value: Array | None) -> None:
        """Add a row for each `chosen` subject, at its `time` and in the state `value`."""
        values = np.broadcast_to(np.asarray(value, object), len(end))
        rows.append((each[chosen], time[chosen], values[chosen]))

    def lapse(chosen: Array, until: Array) -> Array:
        """Add a row of unknown state for each `chosen` subject who could have moved unseen.

        This happens where follow-up for a possible event ended before `until`. Returns a mask of
        those subjects.
        """
        known = np.maximum(np.where(allowed[state].T, watched_until, np.inf).min(axis=0), now)
        chosen = chosen & (known < until)
        add(chosen & (known > now), known, names[state])
        add(chosen, (known + until) / 2, None)
        lapsed.append(each[chosen])
        return chosen

    for event in np.argsort(np.where(happened, times, np.inf)[1:], axis=0, kind="stable") + 1:
        time, seen = times[event, each], happened[event, each]
        unseen = (allowed[state] & (time[:, None] > watched_until.T)) @ reachable(allowed)
        possible = (allowed[state] | unseen)[each, event] | (not strict)
        ignored.append(each[seen & ~possible])
        seen = seen & possible
        lapse(seen, time)
        state, now = np.where(seen, event, state), np.where(seen, time, now)
        add(seen, now, names[state])
    followed = (now < end) & (np.any(allowed[state], axis=1) | (not strict))
    unknown = lapse(followed, end)
    add(followed & ~unknown, end, names[state])
    if unknown.any():
        hidden = (allowed[state] & (end[:, None] > watched_until.T))[unknown]
        sets = np.eye(len(states), dtype=bool)[state[unknown]] | hidden
        sets |= (hidden @ reachable(allowed)) & (end[:, None] > watched_until.T)[unknown]
        listed = [" or ".join(map(label, names[members])) for members in sets]
        rows.append((each[unknown], end[unknown], np.array(listed, object)))
    for found, what in (
        (ignored, "event(s) were ignored, as no arrow allows them from the state of that time"),
        (lapsed, "time(s), follow-up for an event ended early, so the state is then unknown"),
    ):
        if len(affected := np.concatenate(found)):
            warn(
                f"{len(affected):,} {what} (subjects {listing(who.iloc[np.unique(affected)], 3)}).",
                DataWarning,
            )
    row, time, value = map(np.concatenate, zip(*rows, strict=True))
    order = np.argsort(row, kind="stable")
    return row[order], time[order], value[order]


def visits_from_events(
    data: Table,
    *,
    subject: str,
    first: Label,
    events: Mapping[Any, tuple[str, str]],
    arrows: Iterable[Arrows] | Mapping[str, str] | None = None,
    start: str | None = None,
) -> pd.DataFrame:
    """Turn a table with one row for each subject into one to fit with `exact_times=True`.

    Parameters
    ----------
    data : table
    subject : str
    first : label
        The state in which everyone is at time 0, or at `start`.
    events : dict
        For each state, the column of times and the column that is 1 if it was then entered. Events
        at one time follow this order. Follow-up ends at the time of the last one listed, whether
        or not it happened. If follow-up for another event ended earlier, the state is unknown from
        then on: a row with no state follows, and a survivor's last row lists the possible states,
        as "well or ill".
    arrows : list or dict, optional
        The model's arrows. An event that none allows from the state of that time is ignored, and a
        warning counts those.
    start : str, optional
        The column of the times at which follow-up began. Dates need it, and `time` is then dates.

    Returns
    -------
    DataFrame
        A row for each subject's start, each event and the end of follow-up, with a range index.
        The columns are the subject's, `time`, `state` and those that were not named. Of the latter,
        a `time` or a `state` becomes `time_covariate` or `state_covariate`.

    Examples
    --------
    >>> people = {"id": [1], "ill_at": [2], "ill": [1], "until": [5], "died": [0]}
    >>> events = {"ill": ("ill_at", "ill"), "dead": ("until", "died")}
    >>> pmm.visits_from_events(people, subject="id", first="well", events=events)
       id  time state
    0   1   0.0  well
    1   1   2.0   ill
    2   1   5.0   ill
    """
    pairs = list(events.values()) if isinstance(events, Mapping) else []
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ModelError("events must give two columns for each state: {'dead': ('time', 'died')}.")
    frame = tables.as_frame(data, "data", [subject])
    who = tables.column(frame, subject)
    repeated = pd.Series(tables.distinct_labels(who).codes).duplicated().to_numpy()
    tables.refuse(who, repeated, ", as an earlier row has. Give each subject one row.")
    named = [name for name, _ in pairs] + [start] * (start is not None)
    read, as_given = dates.on_one_scale([tables.column(frame, name) for name in named])
    if start is None and isinstance(as_given(np.zeros(1)), pd.DatetimeIndex):
        raise DataError("The times are dates, so give start=, the column of each subject's first.")
    begin, end = np.zeros(len(frame)) if start is None else read[-1], read[len(pairs) - 1]
    for name, numbers in (pairs[-1][0], end), (start or subject, begin):
        tables.refuse(
            tables.column(frame, name), np.isnan(numbers), ". Fill it in, or remove the row."
        )
    times, happened = [begin], [np.ones(len(frame), bool)]
    for (time_name, status_name), time in zip(pairs, read, strict=False):
        column, marks = tables.column(frame, time_name), tables.column(frame, status_name)
        tables.refuse(marks, tables.is_missing(marks), ". Give 1 for an event, and 0 for none.")
        seen = tables.flags(marks)
        tables.refuse(column, seen & np.isnan(time), ", though the event happened.")
        tables.refuse(column, time < begin, f", but follow-up starts at {start or 'time 0'}.")
        tables.refuse(column, seen & (time > end), ", which is after follow-up ended.")
        times.append(time)
        happened.append(seen)
    if first in events:
        raise DataError(f"first={first!r} is also one of the events. Name the states apart.")

    states = [first, *events]
    allowed = np.triu(np.ones((len(states),) * 2, bool), 1)
    if arrows is not None:
        allowed = Graph.from_arrows(as_list(arrows), [label(state) for state in states]).adjacent
    row, time, event = _histories(
        np.array(times), np.array(happened), end, allowed, arrows is not None, states, who
    )
    others = _unused(frame, [subject, *named, *(status for _, status in pairs)])
    return _long(who, others, row, as_given(time), event)
