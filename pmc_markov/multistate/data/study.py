"""Read a table against a model's declaration, and build the design of its formulas.

A *study* is the checked data of a multi-state model: its sorted rows, with their covariates and
outcomes. A rate is *steep* at a time where a term such as log(t), or its slope, is infinite.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, listing, warn
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design, needed_columns, read_covariates
from pmc_markov.formula.trees import formula_trees
from pmc_markov.inference.model import Learned
from pmc_markov.multistate.data.clock import TIME_IN_STATE, TimeScales, since_steep
from pmc_markov.multistate.data.declaration import Declaration
from pmc_markov.multistate.data.effects import Levels, read_levels
from pmc_markov.multistate.data.follow_up import given_ends, planned_ends, rescheduled
from pmc_markov.multistate.data.outcomes import Measured, read_outcome
from pmc_markov.multistate.data.pieces import Finder
from pmc_markov.multistate.data.records import MOVE, TIMED
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.data.visits import Initial, Visits, read_visits, with_dates
from pmc_markov.tables.states import Graph
from pmc_markov.timing.events import Cuts
from pmc_markov.timing.features import Features, Role

_AUTOMATIC_STEPS = 40  # across the span of the data: four to each stretch of a default spline
STEPS_IN_CELL = 4  # the exact likelihood's three Gauss nodes do better than so many midpoints
_CALLS_LOG = re.compile(r"\blog(2|10)?\s*\(")
_NUDGE = 1e-14  # of the data's largest time: far too little to matter, but not lost to rounding


@dataclass(frozen=True)
class Study:
    """The checked rows, and their covariates."""

    declared: Declaration
    frame: pd.DataFrame  # the columns in use, with all of the user's rows
    visits: Visits
    covariates: pd.DataFrame  # a row for each of `visits`
    tilts: Array  # the states whose initial weight is estimated
    measured: list[Measured]
    follow_up: Array  # by subject, or NaN where none was given
    levels: Levels | None = None  # of the random effects
    fitted: "Study | None" = None  # for new data, the fit's own, which set the scale of the steps

    @cached_property
    def span(self) -> float:
        """The length of time that the fitted data cover."""
        return float(np.ptp((self.fitted or self).visits.time))

    def take(self, rows: Array) -> "Study":
        """Return the rows that a mask or an index selects. What is by subject is left as it is."""
        covariates = self.covariates.iloc[rows].reset_index(drop=True)
        measured = [outcome.take(rows) for outcome in self.measured]
        return replace(
            self, visits=self.visits.take(rows), covariates=covariates, measured=measured
        )

    @property
    def space(self) -> CellSpace:
        """The states with their phases."""
        return self.declared.records.space

    @cached_property
    def is_exact(self) -> bool:
        """Whether every path is fully observed.

        The likelihood then needs only the rates at moves, and their integrals over stays.
        """
        return self.visits.is_exact and not (self.space.stays or len(self.visits.records.errors))

    @cached_property
    def since_steep(self) -> Array:
        """For each row, how long ago a rate such as log(t) was infinitely steep; or infinity."""
        formulas = self.declared.rates.values()
        return since_steep(self.clock, formulas, self.covariates, self.visits.time)

    @cached_property
    def planned_ends(self) -> Array:
        """When each subject's follow-up ended, or would have but for its absorption."""
        return planned_ends(self.visits, self.follow_up)

    def rescheduled(self) -> tuple["Study", Array]:
        """Return the study with the visits added that absorption prevented, and their delays.

        Each visit is a copy of an observed row, and its delay is how much later than that row it
        falls. Covariates that grow with time are advanced by the delay.
        """
        visits, copied = rescheduled(self.visits, self.planned_ends)
        delay = visits.time - self.visits.time[copied]
        study = replace(self.take(copied), visits=visits)
        for name in set(self.clock.growing) & set(study.covariates):
            study.covariates[name] = study.covariates[name] + delay
        return study, delay

    @property
    def graph(self) -> Graph:
        """The states and arrows."""
        return self.declared.records.graph

    @property
    def clock(self) -> TimeScales:
        """How time enters the formulas."""
        return self.declared.clock


def needed_rows(declared: Declaration, frame: pd.DataFrame, visits: Visits) -> dict[str, Array]:
    """Map each covariate to a mask of the rows whose likelihood needs a value of it."""
    for_rates = needed_columns(declared.rates.values())
    for_errors = needed_columns(declared.errors.values())
    rows = {
        name: (~visits.last & (name in for_rates)) | (visits.noisy & (name in for_errors))
        for name in needed_columns(declared.formulas)
        if name not in declared.clock.supplied
    }
    if declared.columns.keeps_exact_rows:  # a known stay needs only the covariates of its exits
        for name in set(for_rates) & set(rows) - set(for_errors):
            rows[name] &= ~visits.watched | (visits.possible @ declared.exits_using(name))
    for outcome in declared.outcomes:
        present = ~tables.is_missing(tables.column(frame, outcome.column))[visits.row]
        for name in set(needed_columns([outcome.formula])) & set(rows):
            rows[name] |= present
    return rows


def as_declared(declared: Declaration, frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its columns spelled as they were declared, and any dates as dates."""
    names = [*declared.columns.names, *needed_columns(declared.formulas), *declared.clock.advancing]
    return with_dates(tables.spelled(frame, names), declared.columns)


def read_study(declared: Declaration, frame: pd.DataFrame, initial: Initial) -> Study:
    """Sort and check the rows, and return them with their covariates and outcomes.

    A row that lacks a covariate which it needs is set aside.
    """
    clock, frame = declared.clock, as_declared(declared, frame)
    covariates = read_covariates(declared.formulas, frame, clock.supplied)
    clock.check_columns(frame, covariates)
    kept = tables.only(frame, [*declared.columns.names, *covariates, *clock.advancing])
    needs = partial(needed_rows, declared, frame)
    visits = read_visits(frame, declared.records, declared.columns, initial, covariates, needs)
    measured = [read_outcome(outcome, frame, visits) for outcome in declared.outcomes]
    if measured and (initial is None or isinstance(initial, str)):  # nobody starts dead unseen
        with_outcome = [state for m in measured for state in m.states]
        visits = replace(visits, initial=1.0 * np.isin(range(len(visits.initial)), with_outcome))
    tilts = _estimated_initial(initial, visits)
    ends = given_ends(declared.follow_up, frame, declared.columns, visits)
    filled = _filled(covariates.iloc[visits.row])
    clock.check_pace(kept, visits)
    if clock.resets:
        filled[TIME_IN_STATE] = visits.time - visits.entry
    levels = read_levels(declared.effects, frame, visits) if declared.effects else None
    study = Study(declared, kept, visits, filled, tilts, measured, ends, levels)
    check_stays(study)
    return study


def check_stays(study: Study) -> None:
    """Check that the data give the time in each state whose rates depend on it.

    Warns if subjects are first seen late in such a state and `entered` was not given.
    """
    visits, declared = study.visits, study.declared
    timed = study.space.sizes > 1
    if study.clock.resets:
        if not study.is_exact:
            raise ModelError(
                f"{TIME_IN_STATE} needs every move to be timed and every state known, by "
                "exact_times=True. For other data, give the stay a shape with sojourn= instead."
            )
        timed |= declared.exits_using(TIME_IN_STATE)
        ended = np.roll(study.since_steep == 0, 1) & (visits.kind == MOVE)
        ended &= (visits.time == np.roll(visits.entry, 1)) & np.roll(visits.possible @ timed, 1)
        if ended.any():
            raise DataError(
                f"Subjects {listing(visits.labels[visits.code[ended]], 3)} leave a state as they "
                f"enter it, where a logarithm of {TIME_IN_STATE} has no value. Add half a unit of "
                "recorded time to such stays."
            )
    if not timed.any():
        return
    staying = visits.first & (visits.possible @ timed)
    if declared.columns.entered is not None:
        if (staying & ~visits.certain & (visits.entry < visits.time)).any():
            raise DataError("entered= needs a known state in the first row, or else a blank.")
        return
    earliest = (study.fitted or study).visits.time.min()
    is_late = staying & (visits.time > max(earliest, 0))
    if late := len(np.unique(visits.person[visits.subject[is_late]])):
        remedy = (
            "Add a row at the time when each of those stays began."
            if study.fitted
            else f"Name the column of true beginnings in entered=; entered={study.clock.time!r} "
            "says that they did begin then."
        )
        warn(
            f"{late:,} subject(s) are first seen late, in a state whose time matters, and their "
            f"stays are taken to begin then. {remedy}",
            DataWarning,
        )


def nudged(study: Study) -> Study:
    """Return the study with a tiny shift added to time in formulas, if a rate is steep at a row.

    This is for rates that are integrated: one such as log(t) must have a value at its very start.
    """
    nudge = _NUDGE * np.abs((study.fitted or study).visits.time).max()
    if (study.fitted and study.clock.nudge) or not (is_steep := study.since_steep <= nudge).any():
        return study
    # A small power of time has a notable integral even within the nudge. If it is steep only where
    # a clock is zero, no time but zero need be moved.
    clock, covariates = study.clock, study.covariates
    clocks = [study.visits.time, *(covariates[x] for x in clock.growing if x in covariates)]
    only_zero = clock.heeds_events and (np.array(clocks)[:, is_steep] == 0).any(axis=0).all()
    clock = replace(clock, nudge=nudge, nudges_only_zero=bool(only_zero))
    return replace(study, declared=replace(study.declared, clock=clock))


def warn_of_moves_at_zero(study: Study) -> None:
    """Warn of exactly timed moves at a time where the logarithm in their rate has no value."""
    visits, clock, rates = study.visits, study.clock, study.declared.rates
    rows = np.flatnonzero(np.isin(visits.kind, TIMED) & ~visits.first)
    rows = rows[study.since_steep[rows - 1] <= 2 * clock.nudge]
    rows = rows[visits.time[rows] == visits.time[rows - 1]]
    for arrow, (source, target) in zip(rates, study.graph.ends, strict=True):
        moves = rows[visits.possible[rows - 1, source] & visits.possible[rows, target]]
        if not (_CALLS_LOG.search(formula := rates[arrow]) and len(moves)):
            continue
        covariates, time = study.covariates.iloc[moves - 1], visits.time[moves]
        if len(moves := moves[since_steep(clock, [formula], covariates, time) <= 2 * clock.nudge]):
            warn(
                f"Subjects {listing(visits.labels[visits.code[moves]], 3)} move along {arrow!r} at "
                f"{clock.time} = {visits.time[moves[0]]:g}, where its logarithm has no value. That "
                "bends the fitted shape. Add half a unit of recorded time to such moves.",
                DataWarning,
            )


def _estimated_initial(initial: Initial, visits: Visits) -> Array:
    """Return the states whose initial weight is estimated; none unless `initial` is "estimate".

    They are the states that an uncertain first row allows, except the first, which is the
    reference.
    """
    if not isinstance(initial, str):
        return np.zeros(0, np.int64)
    states = np.flatnonzero(visits.possible[visits.first & ~visits.certain].any(axis=0))
    if not len(states):
        raise ModelError("initial='estimate' needs first rows whose state is uncertain.")
    return states[1:].copy()


def _filled(covariates: pd.DataFrame) -> pd.DataFrame:
    """Return the covariates with each missing value taken from a neighbouring row.

    By now, a value is missing only in a row whose likelihood does not use it.
    """
    filled = covariates.reset_index(drop=True).ffill().bfill()
    if empty := [name for name in filled if filled[name].isna().any()]:
        raise DataError(f"The column {empty[0]!r} has no values.")
    return filled


def first_step(study: Study, max_step: float | str | None) -> float | None:
    """Return the length to which intervals are first cut, from the argument `max_step`.

    It is None if `max_step` is, or if no rate changes within an interval. Fitting may later shorten
    an automatic step.
    """
    visits = (study.fitted or study).visits
    if isinstance(max_step, str) and max_step == "auto":
        spans = visits.time[visits.last] - visits.time[visits.first]
        max_step = min(study.span, 2 * spans.max()) / _AUTOMATIC_STEPS
    elif max_step is not None:
        max_step = real_number("max_step, unless it is 'auto' or None,", max_step, 0, True)
    return max_step if study.declared.varies else None


def event_finder(study: Study, features: Features, max_step: float, fineness: float) -> Finder:
    """Return the function that finds where a likelihood's steps must end, for some `features`.

    Steps end at events, and at stops wherever `max_step` could hide a bump. The stops have this
    `fineness` at the first automatic step, and come closer together as the step is shortened.
    """
    longest = STEPS_IN_CELL * max_step
    fineness *= min(max_step / (first_step(study, "auto") or max_step), 1)

    def find(rows: Array, begin: Array, end: Array) -> Cuts:
        if not (study.clock.heeds_events and features.inputs):
            return Cuts.joined([])
        scan = study.clock.scan(features, study.covariates.iloc[rows], study.visits.time[rows])
        return Cuts.joined([scan.events(begin, end), scan.stops(begin, end, fineness, longest)])

    return find


def build_design(study: Study, split: bool, learned: Learned) -> Design:
    """Build the design, which has a linear predictor for each quantity that the model estimates.

    In order, they are the rates, the recording errors, the initial weights, the stays' parameters
    and the outcomes' parameters. Terms learn their means and knots from the times at which rates
    are needed: the start of each interval, and its end too if intervals are `split`. A saved fit
    passes what they `learned` instead.
    """
    declared, visits, clock = study.declared, study.visits, study.clock
    formulas = {arrow: clock.with_periods(formula) for arrow, formula in declared.rates.items()}
    formulas |= {a.replace(" -> ", " recorded as "): text for a, text in declared.errors.items()}
    formulas |= {f"initial {study.graph.states[s]}": "1" for s in study.tilts}
    scalars, units = list(study.space.names), dict[str, float]()
    formulas |= dict.fromkeys(scalars, "1")
    for measured in study.measured:
        located = measured.located
        parts = [part for state_parts in measured.parts for part in state_parts]
        formulas |= {part: measured.outcome.formula if part in located else "1" for part in parts}
        scalars += [part for part in parts if part not in located]
        units |= dict.fromkeys(located, measured.unit)

    rows = np.flatnonzero(~visits.last)
    time = visits.time[rows]
    if split:  # log(0) would swamp a column's mean and spread
        at_zero = study.since_steep[rows] <= 2 * clock.nudge
        time = np.where(at_zero, (time + visits.time[rows + 1]) / 2, time)
        rows, time = np.r_[rows, rows], np.r_[time, visits.time[rows + 1]]
    closing = np.flatnonzero(visits.last & visits.measured)
    rows, time = np.r_[rows, closing], np.r_[time, visits.time[closing]]
    table = clock.table(study.covariates.iloc[rows], time, time - visits.time[rows])
    spreads = declared.effects.names if declared.effects else []
    weights = visits.weight[rows]
    design = Design(formulas, table, declared.shared, learned, scalars, units, weights, spreads)
    if clock.advancing and clock.time in design.variables:
        clock.check_sums(formula_trees(design, declared.rates), [clock.time], "A formula")
    if split and clock.heeds_events and len(bumps := _about_bumps(study, design)):
        design.make_room(bumps, weights)
    return design


def _about_bumps(study: Study, design: Design) -> pd.DataFrame:
    """Return the formulas' table at times about each bump, which every visit may have missed."""
    clock, time, rows = study.clock, study.visits.time, np.flatnonzero(~study.visits.last)
    gauges = clock.features(design, study.declared.rates).only(Role.GAUGE)
    if not gauges.inputs:
        return pd.DataFrame()
    scan = clock.scan(gauges, study.covariates.iloc[rows], time[rows])
    stops = scan.stops(time[rows], time[rows + 1])
    rows = rows[stops.row]
    return clock.table(study.covariates.iloc[rows], stops.time, stops.time - time[rows])
