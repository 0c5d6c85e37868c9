"""Reads a table of any subjects with the states, levels and knots that a fit learned.

Where a person's follow-up has a gap, each *part* of it is one of the study's subjects. A *level* is
one value of the column that groups subjects for a random effect, such as one centre.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.assumptions import assume
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit, read_times
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.clock import TIME_IN_STATE
from pmc_markov.multistate.data.declaration import REJOINS, Declaration, marks_gaps
from pmc_markov.multistate.data.late_entry import has_frailty
from pmc_markov.multistate.data.outcomes import read_outcome
from pmc_markov.multistate.data.study import Study, as_declared, check_stays, needed_rows
from pmc_markov.multistate.data.visits import Visits, read_visits
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import NEW, Effect, RandomSmooth, effects_of
from pmc_markov.multistate.predicting.reading import read_effect_levels
from pmc_markov.tables import dates, histories
from pmc_markov.tables.types import Table, Times

CARRIED = "a blank keeps the last value"


@dataclass(frozen=True)
class Newcomers:
    """The rows of a table that a fit can use, and who they belong to."""

    record: PanelRecord
    study: Study  # every weight is 1, and no random effect is declared
    subjects: pd.Index  # all who are in the table, even with no usable row
    owner: Array  # (parts,): positions in `subjects`
    weight: Array  # (subjects,)
    level: Array  # (parts, effects): the position of each level among the fit's, or `NEW`
    blanks: pd.DataFrame  # True where a row has no value of a covariate, and `study` a stand-in
    lost_rows: Array  # (subjects,): whether a blank covariate has cost it some of several rows

    @cached_property
    def effects(self) -> list[Effect]:
        """The fit's random effects."""
        return effects_of(self.record)

    @cached_property
    def _first_dates(self) -> pd.Series | None:
        """The date of each subject's first row, or None if the time column holds no dates."""
        frame, columns = self.study.frame, self.study.declared.columns
        found = dates.as_dates(tables.column(frame, columns.time), columns.time_unit)
        code = histories.subjects(tables.column(frame, columns.subject))[1]
        return None if found is None else found.groupby(code).min()

    def read_times(self, times: Times) -> tuple[Array, Array]:
        """Return `times` on the model's scale, shaped (subjects, times), and their labels."""
        listed = list(times) if isinstance(times, Iterator) else times
        given = pd.Series(np.asarray(listed).ravel(), name="times").infer_objects()
        unit, states = self.study.declared.columns.time_unit, self.study.graph.states
        check_limit("values in one result", 3.0 * len(self.subjects) * len(given) * len(states))
        if not len(given) or given.isna().any() or dates.holds_numbers(given):
            if self._first_dates is not None and any(isinstance(x, str) for x in given):
                raise ModelError("times has a number as text. Give a whole date, or a number.")
            labels = read_times(listed)
            return np.tile(labels, (len(self.subjects), 1)), labels
        found = dates.as_dates(given, unit or "days")
        if unit is None or (found is not None and self._first_dates is None):
            raise ModelError("The time column holds numbers, so give times as numbers too.")
        if found is None:
            return np.tile(dates.undated(given, unit), (len(self.subjects), 1)), given.to_numpy()
        assert self._first_dates is not None
        wanted = dates.in_units(found - found.min(), unit)
        first_rows = dates.in_units(self._first_dates - found.min(), unit)
        return wanted - first_rows[:, None], found.dt.tz_localize(None).to_numpy()

    def on_axis(self, times: Array, like: Array) -> Array:
        """Return the first subject's `times` as dates if `like` holds dates, or else as given."""
        if self._first_dates is None or like.dtype.kind != "M":
            return times
        first = self._first_dates.dt.tz_localize(None).iloc[np.zeros(len(times), np.int64)]
        return np.asarray(dates.later(first, times, self.study.declared.columns.time_unit))


def _declaration(fitted: Declaration, frame: pd.DataFrame, predicts: bool) -> Declaration:
    """Return the fit's declaration, without the columns that new data need not have."""
    columns = fitted.columns
    totals = tuple(outcome.total for outcome in fitted.outcomes if outcome.total is not None)
    columns = replace(columns, others=totals, keeps_lone_rows=True)
    if predicts:
        columns = replace(columns, weights=None)
    if columns.rejoins is not None and not tables.has_column(frame, columns.rejoins):
        assume(columns.rejoins, False)
        columns = replace(columns, rejoins=None)
    if columns.rejoins is None and marks_gaps(frame):
        columns = replace(columns, rejoins=REJOINS)
    if columns.entered is not None and not tables.has_column(frame, columns.entered):
        assume(columns.entered, "the time of the first row")
        columns = replace(columns, entered=None)
    if columns.known_state is not None and not tables.has_column(frame, columns.known_state):
        assume(columns.known_state, False)
        columns = replace(columns, known_state=None)
    records = fitted.records.admitting(tables.column(frame, columns.state))
    return replace(fitted, records=records, columns=columns, follow_up=None, effects=None)


def _carried(declared: Declaration, frame: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Fill each blank covariate from the subject's latest row that has it, moved on if it grows."""
    columns, filled = declared.columns, covariates.copy()
    if not covariates.isna().any(axis=None):
        return covariates
    code = histories.subjects(tables.column(frame, columns.subject))[1]
    time = dates.times(tables.column(frame, columns.time), columns.time_unit)[0]
    order = np.lexsort((time, code))
    for name, values in covariates.items():
        grown = time if name in declared.clock.advancing else None
        steady = values if grown is None else values - grown
        carried = steady.iloc[order].groupby(code[order]).ffill().sort_index()
        filled[name] = values.fillna(carried if grown is None else carried + grown)
        if filled[name].count() > values.count():
            assume(name, CARRIED)
    return filled


def _levels(record: PanelRecord, frame: pd.DataFrame, visits: Visits, effect: Effect) -> Array:
    """Return each row's level of one effect. A blank takes that of the subject's first row."""
    is_frailty = has_frailty(record.study) and not isinstance(effect, RandomSmooth)
    if is_frailty or not tables.has_column(frame, effect.column):
        # A frailty comes from the rows at hand, since the fit's would know the subject's future.
        return read_effect_levels(record, frame.iloc[:, :0], effect)[visits.row]
    column, level = tables.column(frame, effect.column), read_effect_levels(record, frame, effect)
    first = level[visits.row[visits.first]][visits.subject]
    level[visits.row] = np.where(tables.is_missing(column)[visits.row], first, level[visits.row])
    # Only a smooth's known levels, which are among the design's columns, may change between rows.
    steady = level != NEW if isinstance(effect, RandomSmooth) else level
    visits.subject_codes(column, pd.factorize(steady)[0], "level", if_missing=", which is blank.")
    return level[visits.row]


def _initial_weights(fitted: Study) -> Array:
    """Return the fit's weights over an uncertain first state.

    Where those were estimated, a state that no such row of the fit allowed has none.
    """
    visits = fitted.visits
    allowed = visits.possible[visits.first & ~visits.certain].any(axis=0)
    return visits.initial * allowed if len(fitted.tilts) else visits.initial


def is_informative(visits: Visits) -> Array:
    """Return a mask of the rows that tell something of the state, or begin a history."""
    return visits.first | (visits.record != visits.records.missing) | visits.measured


def without_future(study: Study) -> Study:
    """Return the study without the rows after each subject's last informative one."""
    visits = study.visits
    last = np.zeros(len(visits.subjects), np.int64)
    np.maximum.at(last, visits.subject, np.arange(len(visits.row)) * is_informative(visits))
    return study.take(np.arange(len(visits.row)) <= last[visits.subject])


def read_newcomers(record: PanelRecord, data: Table, predicts: bool) -> Newcomers:
    """Sort and check a table as the fit's own was, and set aside the same kinds of row.

    If it `predicts`, weights are not read, and a blank covariate keeps its last value.
    """
    fitted, design, effects = record.study, record.design, effects_of(record)
    columns, clock = fitted.declared.columns, fitted.clock
    timed = [columns.time, columns.entered] if columns.time_unit else []
    frame = tables.as_frame(data, "data", (columns.subject, columns.state), timed)
    declared = _declaration(fitted.declared, frame, predicts)
    frame = as_declared(declared, frame)
    smooths = [effect.column for effect in effects if isinstance(effect, RandomSmooth)]
    for name in (x for x in design.variables if x not in (*clock.supplied, *smooths)):
        tables.column(frame, name)  # a table must have every covariate
    covariates = design.conform(frame, [*clock.supplied, *smooths], missing=True)
    covariates = _carried(declared, frame, covariates) if predicts else covariates

    def needs(visits: Visits) -> dict[str, Array]:
        return {n: x for n, x in needed_rows(declared, frame, visits).items() if n in covariates}

    initial = pd.Series(_initial_weights(fitted), fitted.graph.states)
    visits = read_visits(frame, declared.records, declared.columns, initial, covariates, needs)
    used = [name for name in clock.advancing if name in covariates]
    replace(clock, advancing=used).check_pace(covariates, visits)
    is_lost = covariates.isna().any(axis=1).to_numpy() & ~np.isin(range(len(frame)), visits.row)
    covariates = covariates.iloc[visits.row].reset_index(drop=True)
    blanks = covariates.isna()
    covariates = covariates.fillna({name: design.typical[name] for name in covariates})
    levels = np.reshape([*map(partial(_levels, record, frame, visits), effects)], (-1, len(blanks)))
    for effect, level in zip(effects, levels, strict=True):
        if isinstance(effect, RandomSmooth):
            covariates[effect.column] = pd.Categorical.from_codes(level, effect.levels)
    if clock.resets:
        covariates[TIME_IN_STATE] = visits.time - visits.entry
    measured = [read_outcome(x.outcome, frame, visits, x) for x in fitted.measured]

    who = tables.column(frame, columns.subject)
    labels, code = histories.subjects(who)
    subjects = pd.Index(who.to_numpy()[np.unique(code, return_index=True)[1]], name="subject")
    owner, weight = code[visits.row[visits.first]], np.zeros(len(labels))
    weight[owner] = visits.weight[visits.first]
    visits = replace(visits, weight=np.ones(len(visits.row)))
    unplanned = np.full(len(owner), np.nan)
    study = Study(
        declared, frame, visits, covariates, fitted.tilts, measured, unplanned, None, fitted
    )
    past = without_future(study)
    if clock.resets:
        blank = past.visits.row[past.visits.record == past.visits.records.missing]
        problem = (
            f", but {TIME_IN_STATE} needs the state in every row up to the last that has one. Fill "
            "it in."
        )
        tables.refuse(
            tables.column(frame, columns.state), np.isin(range(len(frame)), blank), problem
        )
    check_stays(past)
    level = levels.T[visits.first].astype(np.int64)
    lost_rows = (np.bincount(code, is_lost) > 0) & (np.bincount(code) > 1)
    return Newcomers(record, study, subjects, owner, weight, level, blanks, lost_rows)
