"""Reading a model's arguments into one `System` for each of its series of data.

`read_ensemble` is the entry point. A *group* is the label of a series, or None if there is only
one. A *program* is the model's expressions, translated into statements. A *report* is an observed
column with its distribution, and a *known* column is one that such a distribution reads. A *track*
is a covariate or known column over time. A *window* is a span over which `flow()` counts moves.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data import cautions, series, strata as stratified
from pmc_markov.compartment.data.changing_rates import ChangingRates
from pmc_markov.compartment.data.clock import Clock, as_column, is_date, local_dates
from pmc_markov.compartment.data.covariate_paths import path_rows, with_paths
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.series import Group, Series, for_group
from pmc_markov.compartment.data.strata import Constants
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.data.timeline import Calendar, usual_gap
from pmc_markov.compartment.data.tracks import Track
from pmc_markov.compartment.program.names import Names, Offered, Strata, common_reports, resolve
from pmc_markov.compartment.program.statements import Process
from pmc_markov.core.errors import (
    DataError,
    DataWarning,
    ModelError,
    check_known,
    warn,
    warn_of_unused,
)
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array, Bounds, Expression, Labels, Saved
from pmc_markov.expressions import syntax
from pmc_markov.expressions.flows import DAYS_IN_UNIT, FIRST_DAY
from pmc_markov.inference.model import FIRST_RULES_WITH_EVENTS, Arguments
from pmc_markov.inference.parameters import Parameters
from pmc_markov.tables import dates
from pmc_markov.tables.states import as_list, label
from pmc_markov.tables.types import Table, Time

# Takes the constants of one group. Returns its program, and those constants checked.
Translate = Callable[[Table | None], tuple[Process, Constants]]
Period = float | Mapping[str, float] | None  # the span that flow() counts over, perhaps by column
# Days by which a monthly gap may exceed a mean month, as when the dates are working days.
_MONTHS_DIFFER = 5


@dataclass(frozen=True, kw_only=True)
class FilteredArguments(Arguments):
    """The arguments that compartment and state-space models share."""

    initial: Mapping[str, Expression]
    observe: Mapping[str, str]
    data: Table | None
    time: str
    start_time: Time | Mapping[Any, Time]
    dt: float | None
    constants: Table | None
    covariates: Table | None
    bounds: Bounds | None
    define: Mapping[str, Expression] | None = None
    interpolate: bool | Labels = False
    floor: float = 0
    time_unit: str | None = None
    group: str | None = None
    specific: Labels | None = None
    known: Labels | None = None
    rules: int = 1  # the version of the rules for reading times; a saved model keeps its version
    refined: int = 1  # how many times shorter than usual a fit has made the default step
    paths: Sequence[str] = ()  # the covariates that `observe` was given tensors for


@dataclass(frozen=True)
class _Reports:
    """The table of data once it has been read, with its clock and the start of each series."""

    frame: pd.DataFrame | None  # cut down to what is used
    clock: Clock
    starts: dict[Group, float]
    series: dict[Group, Series]  # the observed columns, and then the known ones


def _by_group(start_time: Time | Mapping[Any, Time], group: str | None) -> dict[Group, Any]:
    """Return `start_time` by group. One that serves every group stands under None."""
    if isinstance(start_time, Mapping | pd.Series) and group is not None and len(start_time):
        return {label(name): value for name, value in start_time.items()}
    return {None: start_time}


def _in_months(given: FilteredArguments) -> bool:
    """Whether `dt` is a whole number of months, or each row is one step."""
    if given.dt is None:
        return True
    days = real_number("dt", given.dt, 0, strict=True) * dates.DAYS[str(given.time_unit)]
    months = days / dates.DAYS["months"]
    return months > 0.9 and abs(months - round(months)) < 0.02


def _calendar_day(given: FilteredArguments, program: Process, found: pd.Series) -> int | None:
    """Return the day of the month on which the dates `found` fall, if time is in calendar months.

    It is None if time is to run evenly, with every month of the mean length.
    """
    monthly = given.rules > 1 and given.time_unit in ("months", "years")
    several = found.nunique() > 1 or _in_months(given)
    return (
        dates.day_of_month(found) if monthly and several and not _reads_weekday(program) else None
    )


def _reads_weekday(program: Process) -> bool:
    return DAYS_IN_UNIT in {
        *program.names_read(),
        *(n for x in program.definitions.values() for n in syntax.names(x)),
    }


def _periods(program: Process, period: Period) -> dict[int, float | None]:
    """Return the period of each of the program's windows. None counts since the last row.

    Window k + 1 serves the k-th observed column if `period` names it, and window 0 serves the rest.
    """
    by_window = {0: period}
    if isinstance(period, Mapping):
        columns = [label(report.column) for report in program.observe]
        by_window = {1 + columns.index(label(column)): x for column, x in period.items()}
    read = {
        w: real_number("period", x, 0, strict=True) for w, x in by_window.items() if x is not None
    }
    return {window: read.get(window) for window in program.windows}


def _clock(
    given: FilteredArguments, program: Process, found: pd.Series | None, period: float | None
) -> tuple[Clock, dict[Group, float]]:
    """Return the model's clock, and the time at which each group starts.

    `found` has the data's dates, and is None if their times are numbers or there are no data.
    """
    clock = Clock(label(given.time), given.time_unit)
    starts = _by_group(given.start_time, given.group)
    dated = all(map(is_date, starts.values()))
    if found is None and not (dated and given.data is None):
        return clock, {group: real_number("start_time", x) for group, x in starts.items()}
    if dated:
        first = local_dates(as_column(list(starts.values()), "start_time"), clock.unit)
        if first is not None:
            day = _calendar_day(given, program, first if found is None else found)
            clock = replace(clock, origin=first.min(), day=day)
            return clock, dict(zip(starts, clock.since(first), strict=True))
    if found is None or list(starts.values()) != [0]:
        raise ModelError(
            f"The times are dates, so start_time must be one too, like '2020-03-01', not "
            f"{given.start_time!r}."
        )
    clock = replace(clock, origin=found.min(), day=_calendar_day(given, program, found))
    # By default it starts a row before the first.
    origin = clock.labels(np.array([-(period or usual_gap(clock.since(found)))]))[0]
    return replace(clock, origin=origin), {None: 0.0}


def _without_data(
    given: FilteredArguments, program: Process, groups: list[Group], strata: Strata
) -> _Reports:
    """Stand in for the data of a model that has none, and so can only be simulated.

    Each series gets one empty row, at its start.
    """
    if given.known:
        raise ModelError("known names columns of data, so it needs a table with them.")
    if groups == [None] and given.group is not None:
        raise ModelError("Without data, group= needs a table of constants with a row for each.")
    clock, starts = _clock(given, program, None, None)
    blank = np.full((1, strata.count, len(program.observe)), np.nan)
    times = {group: np.array([for_group(starts, group, "start_time")]) for group in groups}
    return _Reports(None, clock, starts, {g: Series(t, blank, t[:0]) for g, t in times.items()})


def _read_data(
    given: FilteredArguments,
    frame: pd.DataFrame,
    program: Process,
    period: float | None,
    strata: Strata,
    common: Array,
) -> _Reports:
    """Read the observed and known columns of `frame`, and split its rows into series.

    `common` is True for each report that is the same in every stratum.
    """
    known, keys = [label(name) for name in as_list(given.known)], as_list(given.group)
    if strata.column and common.all() and not tables.has_column(frame, strata.column):
        frame = frame.assign(**{strata.column: None})
    keys += as_list(strata.column)
    observed = [report.column for report in program.observe]
    frame = tables.spelled(frame, [given.time, *keys, *observed, *known])
    column = tables.column(frame, given.time)
    found = local_dates(column, given.time_unit)
    clock, starts = _clock(given, program, found, period)
    kept = tables.only(frame, [given.time, *keys, *known])
    if frame.shape[1] == kept.shape[1]:  # a plan, to simulate
        frame = frame.assign(**dict.fromkeys(map(label, observed), np.nan))
    else:
        kept = tables.only(frame, [*kept, *observed])
    columns = series.read_reports(frame, program.observe)
    columns |= {name: series.read_known(frame, name, program.observe, columns) for name in known}
    times = dates.undated(column, clock.unit) if found is None else clock.since(found)
    if strata.column:
        shared = dict(zip(observed, common, strict=True))
        parts = stratified.split(frame, given.group, strata, clock.column, times, columns, shared)
    else:
        parts = series.split(frame, given.group, clock.column, times, columns)
    if found is not None:
        kept[column.name] = found.array
    rows = np.concatenate([part.rows for part in parts.values()])
    return _Reports(kept.iloc[rows], clock, starts, parts)


def _programs(
    given: FilteredArguments, translate: Translate, strata: Strata
) -> tuple[dict[Group, tuple[Process, Constants]], Table | None]:
    """Translate the model for each group that has separate constants.

    Returns the program and the checked constants by group; and the argument `constants`, cut down
    to what a saved model needs.
    """
    if strata.column:
        by_group, kept = stratified.read_constants(given.constants, strata, given.group)
        return _translated(by_group, translate), kept
    table = None if given.group is None else series.constants_table(given.constants, given.group)
    if table is None or given.group is None:
        program, constants = translate(given.constants)
        return {None: (program, constants)}, constants
    bare = translate(None)[0]
    defined = [name for tree in bare.definitions.values() for name in syntax.names(tree)]
    defined += bare.names_read(["opening"])
    rows = series.read_constants_by_group(table, given.group, {*bare.names_read(), *defined})
    used = next(iter(rows.values()))
    return _translated(rows, translate), tables.only(table, [given.group, *used])


def _translated(
    by_group: Mapping[Group, Table], translate: Translate
) -> dict[Group, tuple[Process, Constants]]:
    """Translate the model with each group's constants, and name the group in any error."""
    programs = {}
    for group, constants in by_group.items():
        try:
            programs[group] = translate(constants)
        except ModelError as error:
            raise ModelError(f"Group {group!r}: " * (group is not None) + str(error)) from None
    return programs


def _known_track(times: Array, column: Array) -> Track:
    """Return one stratum's known column as a track. A value holds over the rows that lack one."""
    present = ~np.isnan(column)
    return Track(times[present], column[present]) if present.any() else Track(times, 0 * times)


def _linear(interpolate: bool | Labels, covariates: list[str]) -> list[str]:
    """Return the covariates that the argument `interpolate` makes linear between their rows."""
    if isinstance(interpolate, bool | np.bool_):
        return covariates if interpolate else []
    chosen = [label(name) for name in as_list(interpolate)]
    for name in chosen:
        check_known(name, covariates, "interpolate names", "covariate of the model")
    return chosen


def _calendars(
    given: FilteredArguments,
    reports: _Reports,
    covariates: pd.DataFrame | None,
    names: Names,
    steps: int,
    periods: dict[int, float | None],
    program: Process,
) -> dict[Group, Calendar]:
    """Return each group's calendar: its start, its longest step, its tracks and its periods.

    `steps` is the number of steps to the usual gap between rows, where no `dt` is given.
    """
    clock, linear = reports.clock, _linear(given.interpolate, names.covariates)
    dt = None if given.dt is None else real_number("dt", given.dt, 0, strict=True)
    dt, steps = (None, 0) if program.deterministic else (dt, steps)
    strata, walks = names.strata, tuple(walk.every for walk in program.walks.values())
    held: dict[Group, dict[str, list[Track]]] = {None: {}}
    if covariates is not None:
        held = stratified.read_covariates(
            covariates, given.group, strata, clock, names.covariates, linear
        )
    monthly = given.rules > 1 and clock.origin is not None and dt and _in_months(given)
    calendars, slack = {}, _MONTHS_DIFFER / dates.DAYS[str(clock.unit)] if monthly else 0.0
    for group, (times, values, _) in reports.series.items():
        start, columns = for_group(reports.starts, group, "start_time"), {}
        for name, tracks in for_group(held, group, "covariates").items():
            if not all((x.times <= start + 1e-9 * usual_gap(times)).any() for x in tracks):
                raise DataError(
                    f"The covariates{f' of {group!r}' * (group is not None)} start too late for a "
                    f"model that starts at {clock.text(start)}. Add an earlier row."
                )
            columns[name] = Track.side_by_side(tracks)
        for k, name in enumerate(names.known, -len(names.known)):
            columns[name] = Track.side_by_side([_known_track(times, x) for x in values[:, :, k].T])
        calendar = Calendar(clock, start, dt, steps * given.refined, columns, periods, slack=slack)
        calendar = replace(calendar, strata=strata.count, smooth=program.deterministic)
        calendar = replace(calendar, has_delays=bool(program.delays), walks=walks)
        if reports.frame is not None:  # so that forecasts step as the data do
            calendar = replace(calendar, dt=calendar.longest_step(times))
        calendars[group] = calendar
    return calendars


def _bounds(given: Bounds | None) -> dict[str, tuple[float | None, float | None]]:
    try:
        return dict(given or {})
    except (TypeError, ValueError):
        raise ModelError("bounds must be a dict, such as {'rho': (0, 1)}.") from None


def _specific(given: FilteredArguments, program: Process, names: Names) -> list[str]:
    """Check and return the parameters that differ by group; or, without groups, by stratum."""
    specific = [label(name) for name in as_list(given.specific)]
    if specific and given.group is None and not names.strata.column:
        raise ModelError(
            "specific names the parameters that differ by group or by stratum, so it needs group= "
            "or strata=."
        )
    latent = list(program.latent) if names.strata.column else []
    for name in specific:
        check_known(name, [*names.parameters, *latent], "specific names", "parameter")
    return [name for name in specific if name not in latent]


def _varying(constants: list[Constants]) -> frozenset[str]:
    """Return the names of the constants whose values differ between the groups."""
    first = constants[0]
    return frozenset(n for held in constants for n in held if np.any(held[n] != first[n]))


def _names(
    given: FilteredArguments,
    program: Process,
    constants: Constants,
    strata: Strata,
    frames: tuple[pd.DataFrame | None, pd.DataFrame | None],
) -> Names:
    """Decide whether each name in the expressions is a parameter, a constant or a column.

    `frames` are the data and the covariates. The constants that `weekday()` reads are zero for now,
    since the clock is not yet known.
    """
    frame, covariates = frames
    offered = Offered(
        label(given.time),
        [] if frame is None else list(frame.columns),
        None if covariates is None else list(covariates.columns),
        [label(name) for name in as_list(given.known)],
        _bounds(given.bounds),
        dict.fromkeys((DAYS_IN_UNIT, FIRST_DAY), 0.0) if _reads_weekday(program) else {},
        strata,
        stratified.has_strata(covariates, strata),
    )
    return resolve(program, constants, offered)


def read_ensemble(
    given: FilteredArguments, translate: Translate, steps: int, period: Period, strata: Strata
) -> tuple[Ensemble, Saved]:
    """Read and check a model's arguments, and warn of any that look mistaken.

    Returns the ensemble, which has a system for each series; and a dict of the arguments `data`,
    `covariates` and `constants`, cut down to what the model uses.

    With no `dt`, the usual gap between rows is cut into `steps` steps. If that is 0, every gap
    takes one step.
    """
    programs, kept_constants = _programs(given, translate, strata)
    program, constants = next(iter(programs.values()))
    program = replace(program, floor=real_number("floor", given.floor, 0))
    periods = _periods(program, period)
    labels, timed = [given.group, strata.column], [given.time] if given.time_unit else []
    frame, covariates = (
        None if table is None else tables.as_frame(table, name, labels, timed)
        for name, table in (("data", given.data), ("covariates", given.covariates))
    )
    names = _names(given, program, constants, strata, (frame, covariates))
    common = common_reports(program, names)
    if strata.block and common.any():
        raise ModelError(
            "block=True weighs each stratum by its own reports, so it cannot use one of them all "
            f"together, as {program.observe[np.argmax(common)].column!r} is. Leave one of them out."
        )
    if frame is None:
        reports = _without_data(given, program, list(programs), strata)
    else:
        reports = _read_data(given, frame, program, periods.get(0), strata, common)
    if _reads_weekday(program) and not reports.clock.weekdays:
        raise ModelError(
            "weekday() needs a compartment or state-space model whose times are dates."
        )
    placed = covariates
    if given.paths and covariates is not None:
        names, placed = with_paths(names, covariates, given.paths, given.group, reports.clock)
    unbounded = dict.fromkeys(path_rows(names.parameters, given.paths), (None, None))
    limits = Parameters.declare(names.parameters, _bounds(given.bounds) | unbounded).bounds

    calendars = _calendars(given, reports, placed, names, steps, periods, program)
    translated = {group: for_group(programs, group, "constants") for group in calendars}
    by_group = {
        group: names.holding(program, {**numbers, **process.presets, **reports.clock.weekdays})
        for group, (process, numbers) in translated.items()
    }
    varying = names.varying | _varying([held.constants for held in by_group.values()])
    systems, sources = [], dict[str, Any]()
    for group, calendar in calendars.items():
        times, observed, _ = reports.series[group]
        group_names = replace(by_group[group], varying=varying)
        if given.rules > 1 and program.divisible and (given.dt is None or program.deterministic):
            only_jumps = given.rules < FIRST_RULES_WITH_EVENTS
            rates = ChangingRates.of(program, group_names, calendar.tracks, only_jumps)
            calendar = replace(calendar, rates=rates)
        observed = observed[:, :, : len(program.observe)].reshape(len(times), -1).copy()
        timeline = calendar.timeline(times, observed)
        systems.append(System(program, group_names, limits, calendar, timeline, group, sources))
    turns = {name: max(1, *(len(x.turns[name]) for x in systems)) for name in program.walks}
    systems = [replace(x, names=replace(x.names, turns=turns)) for x in systems]
    warn_of_unused("start_time", reports.starts, [None, *calendars], "Name groups as the data do.")
    if given.interpolate is True and covariates is None:
        warn("interpolate=True has no effect without covariates=. Leave it out.", DataWarning)
    cautions.warn_of_times(systems)
    cautions.warn_of_vanishing_spread(
        min(systems, key=lambda s: not (s.timeline.observed == 0).any())
    )

    if covariates is not None:
        keys = [given.time, "time", *as_list(given.group), *as_list(strata.column)]
        present = [key for key in keys if tables.has_column(covariates, key)]
        covariates = tables.only(covariates, [*names.covariates, *present])
    column = None if given.group is None else label(given.group)
    ensemble = Ensemble(systems, column, _specific(given, program, names))
    return ensemble, {"data": reports.frame, "covariates": covariates, "constants": kept_constants}
