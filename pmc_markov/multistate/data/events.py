"""Event histories, as other packages hold them, turned into one row for each change of state."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.types import Array, Label
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.types import Table

_ROUNDING = 1e-9  # of the largest time: a stay may start this far from the end of the last


def _long(
    who: pd.Series, covariates: pd.DataFrame, row: Array, time: Array, state: Any
) -> pd.DataFrame:
    """The result, from the `row` of the user's table behind each of its own."""
    table = pd.DataFrame({who.name: who.iloc[row].array, "time": time, "state": state})
    others = covariates.drop(columns=["time", "state"], errors="ignore")
    return pd.concat([table.infer_objects(), others.iloc[row].reset_index(drop=True)], axis=1)


def _unused(frame: pd.DataFrame, used: Iterable[Any]) -> pd.DataFrame:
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
) -> pd.DataFrame:
    """Turn a table of stays into one to fit with `exact_times=True`.

    Parameters
    ----------
    data : table
        A row for each stay: in `source` from `start` until `stop`, and then a move to `target`. A
        target that is missing, or is the source, means that follow-up ended instead.
    subject, start, stop, source, target : str
        Columns.
    status : str, optional
        For the layout of R's mstate, in which a stay has a row for each move that was possible: a
        column that is 1 in the row of the move that happened.

    Returns
    -------
    DataFrame
        The subject's column, `time`, `state`, and the other columns that are constant in a stay.

    Examples
    --------
    >>> stays = {"id": [1, 1], "t0": [0, 2], "t1": [2, 5], "a": ["well", "ill"], "b": ["ill", None]}
    >>> pmm.visits_from_stays(stays, subject="id", start="t0", stop="t1", source="a", target="b")
       id  time state
    0   1   0.0  well
    1   1   2.0   ill
    2   1   5.0   ill
    """
    frame = tables.as_frame(data, "data")
    who, starts, stops, sources, targets = (
        tables.column(frame, name) for name in (subject, start, stop, source, target)
    )
    begin, end = tables.numbers(starts), tables.numbers(stops)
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
    gap, elsewhere = np.zeros((2, len(frame)), bool)
    gap[after] = np.abs(begin[after] - end[before]) > _ROUNDING * np.abs(end).max()
    elsewhere[after] = origin[after] != np.where(moved, goal, origin)[before]
    advice = ", but the subject's stay before did not end {}. Correct it, or add the missing stay."
    tables.refuse(starts, gap, advice.format("then"))
    tables.refuse(sources, elsewhere, advice.format("there"))

    last = rows[np.r_[~follows, True]]
    last = last[moved[last] | (end[last] > begin[last])]
    opened, ended = sources.astype(object).to_numpy(), targets.astype(object).to_numpy()
    row, time = np.r_[rows, last], np.r_[begin[rows], end[last]]
    state = np.r_[opened[rows], np.where(moved, ended, opened)[last]]
    order = np.argsort(person[row], kind="stable")
    return _long(who, others, row[order], time[order], state[order])


def visits_from_events(
    data: Table, *, subject: str, first: Label, events: Mapping[Any, tuple[str, str]]
) -> pd.DataFrame:
    """Turn a table with one row for each subject into one to fit with `exact_times=True`.

    Parameters
    ----------
    data : table
    subject : str
    first : label
        The state in which everyone is at time 0.
    events : dict
        For each state, the column of times and the column that is 1 if it was then entered. Events
        at one time follow this order. Follow-up ends at the time of the last one listed, whether
        or not it happened.

    Returns
    -------
    DataFrame
        The subject's column, `time`, `state` and the columns that were not named.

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
    frame = tables.as_frame(data, "data")
    who = tables.column(frame, subject)
    repeated = pd.Series(tables.distinct_labels(who).codes).duplicated().to_numpy()
    tables.refuse(who, repeated, ", as an earlier row has. Give each subject one row.")
    end = tables.numbers(tables.column(frame, pairs[-1][0]))
    times, happened = [np.zeros(len(frame))], [np.ones(len(frame), bool)]
    for time_name, status_name in pairs:
        column, marks = tables.column(frame, time_name), tables.column(frame, status_name)
        tables.refuse(marks, tables.is_missing(marks), ". Give 1 for an event, and 0 for none.")
        time, seen = tables.numbers(column, missing=True), tables.flags(marks)
        tables.refuse(column, seen & np.isnan(time), ", though the event happened.")
        tables.refuse(column, time < 0, ", but follow-up starts at time 0.")
        tables.refuse(column, seen & (time > end), ", which is after follow-up ended.")
        times.append(time)
        happened.append(seen)
    if first in events:
        raise DataError(f"first={first!r} is also one of the events. Name the states apart.")

    event, row = np.nonzero(np.stack(happened))
    time = np.array(times)[event, row]
    order = np.lexsort((event, time, row))
    event, row, time = event[order], row[order], time[order]
    # Those still followed after their last event get a closing row, in the same state.
    open_ended = (np.diff(row, append=-1) != 0) & (time < end[row])
    index = np.repeat(np.arange(len(row)), 1 + open_ended)
    closing = np.diff(index, prepend=-1) == 0
    time = np.where(closing, end[row[index]], time[index])
    state = np.array([first, *events], dtype=object)[event[index]]
    others = _unused(frame, [subject, *(name for pair in pairs for name in pair)])
    return _long(who, others, row[index], time, state)
