"""Read a long table into checked arrays, with one entry for each row that the likelihood uses.

A row's *record* is the code of the value in its state column: a state, a censoring code or
"missing". Its *kind* says what is known of the path since the row before: anything (PANEL),
anything and then a timed move (ENTRY), only a timed move (MOVE), no move (HOLD), or one of the last
two (EITHER).

Where a person's follow-up has a gap, each part of it is a *subject* here, who enters late.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, listing, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array, Label
from pmc_markov.multistate.data.records import EITHER, ENTRY, HOLD, MOVE, PANEL, Records
from pmc_markov.multistate.kernels.paths import possible_states
from pmc_markov.tables import dates, histories, matrices
from pmc_markov.tables.codes import positions_within
from pmc_markov.tables.states import reachable, state_index

Initial = Mapping[Label, float] | str | None  # the argument `initial`: weights, or "estimate"
_MOST_COPIES = 20_000  # subjects, once frequency weights are written out


@dataclass(frozen=True)
class Columns:
    """The arguments that say how to read the table."""

    subject: str
    time: str
    state: str
    time_unit: str | None = None
    exact_times: bool | str = False
    weights: str | None = None
    known_state: str | None = None
    outcomes: tuple[str, ...] = ()
    others: tuple[str, ...] = ()  # further columns that are kept, but are read elsewhere
    entered: str | None = None
    rejoins: str | None = None
    # Whether an exactly timed row that lacks a covariate is kept, losing only the stay after it.
    keeps_exact_rows: bool = True
    counts_first_record: bool = False  # see `pieces.arrange`
    keeps_lone_rows: bool = False  # which add nothing to a fit, but can start a prediction

    @property
    def names(self) -> list[str]:
        """The names of all the columns in use, starting with the subject, time and state."""
        optional = [self.exact_times, self.weights, self.known_state, self.entered, self.rejoins]
        named = [name for name in optional if not isinstance(name, bool | np.bool_ | None)]
        return [self.subject, self.time, self.state, *named, *self.outcomes, *self.others]


@dataclass(frozen=True)
class Visits:
    """A table's rows, sorted by subject and time. From `row` on, arrays have one entry a row."""

    records: Records
    initial: Array  # (states,): weights over an uncertain first state
    labels: Array  # by subject code
    row: Array  # the position in the user's table
    code: Array  # of the subject
    time: Array
    record: Array
    kind: Array
    known: Array  # True where the state is recorded without error
    weight: Array
    measured: Array  # True where the row has an outcome
    entry: Array  # the time of the last timed move; before any, when the first state was entered

    def keep(self, rows: Array) -> Self:
        """Return the visits in the mask `rows`, with their kinds corrected for the rows lost.

        After a lost row, the state is no longer known to have held since the row before. So a MOVE
        becomes an ENTRY, and a HOLD or an EITHER becomes a PANEL.
        """
        gap = np.roll(~rows, 1)
        weakened = [gap & (self.kind == MOVE), gap & np.isin(self.kind, [HOLD, EITHER])]
        kind = np.select(weakened, [ENTRY, PANEL], self.kind)
        return dataclasses.replace(self, kind=kind).take(rows)

    def broken_after(self, rows: Array, keeps_lone_rows: bool) -> tuple[Self, Array]:
        """Remove the interval after each row in the mask `rows`.

        What follows such an interval becomes a separate subject, who enters late. Returns the new
        visits and a mask of the rows that are left.
        """
        first = self.first | np.roll(rows, 1)
        kept = ~(first & np.roll(first, -1)) | keeps_lone_rows
        if not kept.any():
            raise DataError(
                "Nothing is left to fit once stays that lack a covariate are set aside."
            )
        labels, kind = self.labels[self.code[first]], np.where(first, PANEL, self.kind)
        return replace(self, labels=labels, code=np.cumsum(first) - 1, kind=kind).take(kept), kept

    def copied(self) -> Self:
        """Return the visits with each subject of weight n written out as n subjects.

        They are returned unchanged if the weights are not whole, or would give too many subjects.
        """
        if (copies := self.copies) is None:
            return self
        subject = np.repeat(np.arange(len(copies)), copies)
        code, k = positions_within(np.bincount(self.subject)[subject])
        rows = self.take(np.flatnonzero(self.first)[subject][code] + k)
        return replace(rows, labels=self.subjects[subject], code=code, weight=np.ones(len(code)))

    @property
    def copies(self) -> Array | None:
        """How many subjects each one stands for, as integers.

        It is None if the weights are all one, are not all whole, or add up to too many to list.
        """
        each = self.weight[self.first]
        whole = (each % 1 == 0).all() and len(each) < each.sum() <= max(_MOST_COPIES, 3 * len(each))
        return each.astype(np.int64) if whole else None

    @cached_property
    def person(self) -> Array:
        """For each subject, a code that the parts of a broken history share."""
        return np.cumsum(np.r_[False, self.subjects[1:] != self.subjects[:-1]])

    @cached_property
    def recurs(self) -> bool:
        """Whether anyone rejoins after an absorbing state, which is then a recurrent event."""
        return bool((np.roll(self.absorbed[self.last], 1) & self.resumes).any())

    @cached_property
    def resumes(self) -> Array:
        """True for each subject who is a later part of a broken history."""
        return np.diff(self.person, prepend=-1) == 0

    @cached_property
    def lead(self) -> Array:
        """For each row, how long its stay has already lasted if that matters, and otherwise 0.

        It matters only in a first row whose state is certain and has several phases.
        """
        phased = self.records.space.sizes[self.possible.argmax(axis=1)] > 1
        return np.where(self.first & self.certain & phased, self.time - self.entry, 0.0)

    @property
    def is_exact(self) -> bool:
        """Whether every state is known, and every move was timed."""
        plain = self.certain & ~self.noisy & ~self.measured
        return bool((plain & (self.first | np.isin(self.kind, [MOVE, HOLD]))).all())

    @property
    def watched(self) -> Array:
        """True where the state is known to hold until the next row."""
        return np.roll(np.isin(self.kind, [MOVE, HOLD]), -1) & self.certain

    @property
    def observations(self) -> float:
        """The number of rows that the likelihood explains, with their weights."""
        return float(self.weight[~self.first].sum())

    def take(self, rows: Array) -> Self:
        """Return the rows that a mask or an index selects, without correcting their kinds."""
        names = [field.name for field in dataclasses.fields(self)[3:]]
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def first(self) -> Array:
        """True in each subject's first row."""
        return np.diff(self.code, prepend=-1) != 0

    @cached_property
    def last(self) -> Array:
        """True in each subject's last row."""
        return np.roll(self.first, -1)

    @cached_property
    def subject(self) -> Array:
        """Each row's position in `subjects`."""
        return np.cumsum(self.first) - 1

    @cached_property
    def subjects(self) -> Array:
        """The labels of the subjects that are left."""
        return self.labels[self.code[self.first]]

    def subject_codes(self, column: pd.Series, codes: Array, what: str, if_missing: str) -> Array:
        """Return one code for each subject, from a column that must be constant within subjects.

        `codes` has an entry for each row of `column`, negative where the value is missing. A
        missing value is refused with the text `if_missing`, and a change with a message that calls
        the value `what`.
        """
        codes = codes[self.row]
        lacking, varies = np.zeros((2, len(column)), bool)
        lacking[self.row] = codes < 0
        varies[self.row] = codes != codes[self.first][self.subject]
        tables.refuse(column, lacking, if_missing)
        tables.refuse(
            column, varies, f", unlike the subject's first row. Give each subject one {what}."
        )
        return codes[self.first]

    @cached_property
    def noisy(self) -> Array:
        """True where the record's probability depends on the misclassification probabilities."""
        return self.records.fallible[self.record] & ~self.known

    @cached_property
    def possible(self) -> Array:
        """A mask (rows, states) of where the subject can be, given this row and those before."""
        records, adjacent = self.records, self.records.graph.adjacent
        allowed = records.sets[self.record]
        allowed[self.noisy] = records.sources[self.record[self.noisy]]
        allowed[self.first & (allowed.sum(axis=1) > 1)] &= self.initial > 0
        reach = reachable(adjacent)
        same = np.eye(len(reach), dtype=bool)
        leads = np.array([reach, reach @ adjacent, adjacent, same, same | adjacent])
        return possible_states(allowed, self.first, self.kind, leads)

    @cached_property
    def certain(self) -> Array:
        """True where only one state is possible."""
        return self.possible.sum(axis=1) == 1

    @cached_property
    def absorbed(self) -> Array:
        """True where the subject is known to be in a state that is never left."""
        return self.certain & (self.possible <= self.records.graph.absorbing).all(axis=1)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """Each row's index into `matrix`, as arrays of subjects and of visit numbers."""
        return positions_within(np.bincount(self.subject))

    @cached_property
    def matrix(self) -> Array:
        """The records by subject and visit, with -1 after a subject's last."""
        shape = len(self.subjects), self.cells[1].max() + 1
        check_limit("values in one result", shape[0] * shape[1])
        matrix = np.full(shape, -1, np.int16)
        matrix[self.cells] = self.record
        return matrix

    def moves(self) -> pd.DataFrame:
        """Return the weighted counts of each record (index) followed by each record (columns)."""
        labels = self.records.labels
        size = len(self.records.labels)
        pairs = (self.record[:-1] * size + self.record[1:])[~self.first[1:]]
        counts = np.bincount(pairs, self.weight[~self.first], size**2).reshape(size, size)
        counts = counts.astype(np.int64) if (counts % 1 == 0).all() else counts
        table = matrices.labelled(counts, labels)
        shown = np.isin(range(size), self.record) | (np.arange(size) < len(self.initial))
        return table.iloc[shown, shown]


def _initial_weights(initial: Initial, states: Sequence[str]) -> Array:
    """Return the weight (states,) of each state in an uncertain first row; equal by default."""
    if initial is None or (isinstance(initial, str) and initial == "estimate"):
        return np.ones(len(states))
    if not isinstance(initial, Mapping | pd.Series):
        raise ModelError("initial must be 'estimate', or a dict of weights by state.")
    weights = np.zeros(len(states))
    for state, weight in initial.items():
        position = state_index(state, states, "initial")
        weights[position] = real_number("A weight in initial", weight, 0)
    return weights


def _weights(frame: pd.DataFrame, name: str | None, history: histories.Histories) -> Array:
    """Return each sorted row's frequency weight, which must be constant within a subject."""
    if name is None:
        return np.ones(len(history.row))
    values = tables.column(frame, name)
    weight = tables.numbers(values)
    tables.refuse(values, weight < 0, ", but a weight cannot be negative.")
    varies = np.zeros(len(frame), bool)
    varies[history.row] = (np.diff(weight[history.row], prepend=0) != 0) & ~history.first
    problem = ", unlike the subject's other rows. Give each subject one weight."
    tables.refuse(values, varies, problem)
    return weight[history.row]


def with_dates(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Return the table with dates in its time column, if numbers such as 20240131 stood for them.

    As numbers they could not be moved on by a delay, and a saved fit could misread them.
    """
    times = tables.column(frame, columns.time)
    if not dates.holds_numbers(times) or columns.time_unit is None:
        return frame
    found = dates.as_dates(times, columns.time_unit)
    if found is None:
        return frame
    return frame.assign(**{times.name: found.dt.tz_localize(None).array})


def other_times(frame: pd.DataFrame, name: str, columns: Columns, row: Array, time: Array) -> Array:
    """Read the times or dates in the column `name`, on the scale of the model's time.

    `row` gives positions in `frame`, and `time` the model's time in each of those rows. The result
    has an entry for each, which is NaN where the value is missing.
    """
    values, read = tables.column(frame, name), np.full(len(row), np.nan)
    present = ~tables.is_missing(values)[row]
    given, row_times = (
        values.iloc[row[present]],
        tables.column(frame, columns.time).iloc[row[present]],
    )
    found = dates.as_dates(given, columns.time_unit) if present.any() else None
    if found is None:
        read[present] = tables.numbers(given)
    elif (row_dates := dates.as_dates(row_times, columns.time_unit)) is None:
        raise DataError(f"{name!r} holds dates, but {columns.time!r} does not.")
    else:
        read[present] = time[present] + dates.in_units(found - row_dates.array, columns.time_unit)
    return read


def _entries(
    frame: pd.DataFrame, columns: Columns, history: histories.Histories, kind: Array
) -> Array:
    """Return, for each sorted row, the time of the subject's latest timed move.

    Before any such move, it is the time at which the first state was entered. This comes from the
    column `entered`, or is the first row's time where that is blank or not given.
    """
    entry, first = history.time.copy(), history.first
    if columns.entered is not None:
        given = other_times(frame, columns.entered, columns, history.row[first], entry[first])
        late = np.zeros(len(frame), bool)
        late[history.row[first]] = given > entry[first] + 1e-9 * np.ptp(entry)
        problem = (
            ", which is after the subject's first row. Give the time at which its state began."
        )
        tables.refuse(tables.column(frame, columns.entered), late, problem)
        entry[first] = np.fmin(given, entry[first])
    begins = first | np.isin(kind, [MOVE, ENTRY])
    return entry[np.maximum.accumulate(np.arange(len(entry)) * begins)]


def _moves(records: Records, record: Array, exact: Array, rejoins: Array) -> histories.Moves:
    """Say which rows of a subject may share a time, and in what order.

    Among exact moves, a state that leads to more states comes first. A row that rejoins is last.
    """
    reach = (records.sets @ reachable(records.graph.adjacent)).sum(axis=1)
    order = np.where(exact & (record != records.missing), -reach[record], np.nan)
    return histories.Moves(np.where(rejoins, -1, record), np.where(rejoins, 0, order))


def _in_parts(history: histories.Histories, rejoins: Array) -> histories.Histories:
    """Return the histories with a new subject, of the same label, after each gap."""
    first = history.first | rejoins[history.row]
    labels = history.labels[history.code[first]]
    return history._replace(labels=labels, code=np.cumsum(first) - 1, first=first)


def _warn_of_initial(visits: Visits) -> None:
    """Warn where `initial` overrules the record in a row that follows a gap."""
    rows = np.flatnonzero(visits.first)[visits.resumes]
    recorded = visits.records.sets[visits.record[rows]]
    if len(rows := rows[~(recorded & visits.possible[rows]).any(axis=1)]):
        warn(
            f"Subjects {listing(visits.labels[visits.code[rows]], 3)} rejoin with a record that is "
            "taken for an error, since initial= applies after a gap too and gives that state no "
            "weight. Give it some, or mark those rows with known_state=.",
            DataWarning,
        )


def _refuse_stale_entries(visits: Visits, frame: pd.DataFrame, name: str) -> None:
    """Refuse a stay after a gap that is said to begin before a row in another state, or a move."""
    rows = np.flatnonzero(visits.first)[visits.resumes]
    # For each row and state, this is the latest time at which the person was not in that state.
    is_elsewhere = ~visits.possible | (visits.kind == MOVE)[:, None]
    absent = pd.DataFrame(np.where(is_elsewhere, visits.time[:, None], -np.inf))
    latest = absent.groupby(visits.person[visits.subject]).cummax().to_numpy()[rows - 1]
    soonest = np.where(visits.possible[rows], latest, np.inf).min(axis=1)
    earlier = visits.entry[rows] < soonest - 1e-9 * np.ptp(visits.time)
    stale = np.isin(range(len(frame)), visits.row[rows[earlier]])
    problem = (
        ", but the subject was in another state after that. In a row that rejoins, give the time "
        "at which its state began."
    )
    tables.refuse(tables.column(frame, name), stale, problem)


def _refuse_impossible(visits: Visits) -> None:
    """Raise a DataError for the first row that no path along the arrows can explain."""
    impossible = ~visits.possible.any(axis=1)
    if not impossible.any():
        return
    row = int(np.argmax(impossible))
    records = visits.records
    who = f"Subject {visits.labels[visits.code[row]]}"
    now = records.labels[visits.record[row]]
    if visits.first[row]:
        raise DataError(f"{who} starts in state {now}, to which initial= gives no weight.")
    before = " or ".join(np.array(records.graph.states)[visits.possible[row - 1]])
    cause = "no arrows lead that way"
    advice = "model recording errors with misclassified="
    if len(records.errors):
        advice = "allow the error that explains this in misclassified="
    if visits.kind[row] == MOVE:
        cause = f"that move is declared exact and there is no arrow '{before} -> {now}'"
    raise DataError(
        f"{who} moves from state {before} to state {now} between times "
        f"{round(visits.time[row - 1], 6)} and {round(visits.time[row], 6)}, but {cause}. "
        f"Add an arrow, or {advice}."
    )


def _set_aside(visits: Visits, rows: Array, what: str) -> Visits:
    """Return the visits without the masked `rows`, with a warning that calls them `what`."""
    if not rows.any():
        return visits
    if rows.all():
        raise DataError(f"Nothing is left to fit once {rows.sum()} {what} are set aside.")
    who = listing(dict.fromkeys(visits.labels[visits.code[rows]]), most=3)
    warn(f"{rows.sum()} {what} were set aside (subjects {who}).", DataWarning)
    return visits.keep(~rows)


def read_visits(
    frame: pd.DataFrame,
    records: Records,
    columns: Columns,
    initial: Initial = None,
    covariates: pd.DataFrame | None = None,
    needs: Callable[[Visits], dict[str, Array]] = lambda visits: {},
) -> Visits:
    """Sort and check the table, and return the rows that the likelihood can use.

    Rows are set aside, with a warning, if they have no weight, follow an absorbing state, lack a
    covariate, or are a subject's only row. `needs` maps each covariate to a mask of the rows that
    must have it.
    """

    def flags(name: bool | str | None) -> Array:
        """Return a boolean for each row, from a column's name or from one value for all."""
        if isinstance(name, bool | np.bool_ | None):
            return np.full(len(frame), bool(name))
        return tables.flags(tables.column(frame, name))

    record = records.read(tables.column(frame, columns.state), bool(columns.outcomes))
    measured = np.zeros(len(frame), bool)
    for name in columns.outcomes:
        measured |= ~tables.is_missing(tables.column(frame, name))
    exact = flags(columns.exact_times)
    known = flags(columns.known_state)
    table = pd.DataFrame() if covariates is None else covariates
    content = {name: table[name].array for name in table} | {columns.state: record}
    content |= {name: tables.column(frame, name).array for name in columns.names[3:]}
    where, rejoins = (columns.subject, columns.time, columns.time_unit), flags(columns.rejoins)
    whole = histories.read(frame, *where, content, moves=_moves(records, record, exact, rejoins))
    history = _in_parts(whole, rejoins)
    row = history.row
    kind = records.kinds(record[row], history.first, exact[row], known[row])
    visits = Visits(
        records,
        _initial_weights(initial, records.graph.states),
        history.labels,
        row,
        history.code,
        history.time,
        record[row],
        kind,
        known[row],
        _weights(frame, columns.weights, whole),
        measured[row],
        _entries(frame, columns, history, kind),
    )
    visits = _set_aside(visits, visits.weight == 0, "row(s) of weight zero")
    _refuse_impossible(visits)
    _warn_of_initial(visits)
    if columns.entered is not None:
        _refuse_stale_entries(visits, frame, columns.entered)
    ended = np.roll(visits.absorbed, 1) & ~visits.first & ~visits.noisy & ~visits.measured
    if columns.keeps_lone_rows:  # a covariate's future may be given for everyone, dead or alive
        ended &= visits.record != records.missing
    visits = _set_aside(visits, ended, "row(s) after an absorbing state")
    lacking = {
        n: rows & table[n].isna().to_numpy()[visits.row] for n, rows in needs(visits).items()
    }
    if names := [name for name, rows in lacking.items() if rows.any()]:
        rows = np.logical_or.reduce(list(lacking.values()))
        what = f"a missing value of {listing(names)}"
        # Without an exact row, its neighbours would show a move that never happened.
        exact = rows & (visits.watched | (visits.kind == MOVE)) & ~visits.noisy & ~visits.measured
        exact &= columns.keeps_exact_rows & ~visits.last & np.roll(visits.certain, -1)
        if exact.any():
            who = listing(visits.labels[np.unique(visits.code[exact])], most=3)
            warn(
                f"{exact.sum()} stay(s) that begin with {what} were set aside (subjects {who}).",
                DataWarning,
            )
            visits, kept = visits.broken_after(exact, columns.keeps_lone_rows)
            rows = (rows & ~exact)[kept]
        visits = _set_aside(visits, rows, f"row(s) with {what}")
        _refuse_impossible(visits)
    alone = "row(s) that gaps leave alone" if rejoins.any() else "subject(s) with only one row"
    visits = _set_aside(visits, visits.first & visits.last & (not columns.keeps_lone_rows), alone)
    if records.space.stays and columns.entered is None:  # each stay begins at its first row
        return replace(visits, entry=visits.time)
    return visits
