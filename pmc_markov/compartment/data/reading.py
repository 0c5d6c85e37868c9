"""From a model's arguments to a system for each of its series."""

import ast
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data import cautions, series
from pmc_markov.compartment.data.clock import Clock, as_column, is_date, local_dates
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.series import Group, Series, for_group
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.data.timeline import Calendar, Track, usual_gap
from pmc_markov.compartment.program.names import Names, Offered, resolve
from pmc_markov.compartment.program.statements import Process, reads
from pmc_markov.core.errors import (
    DataError,
    DataWarning,
    ModelError,
    check_known,
    warn,
    warn_of_unused,
)
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.flows import DAYS_IN_UNIT
from pmc_markov.expressions.jumps import Switches
from pmc_markov.inference.model import Arguments
from pmc_markov.inference.parameters import Parameters
from pmc_markov.tables import dates
from pmc_markov.tables.states import as_list, label

# From the constants of one group to its program, and those constants checked.
Translate = Callable[[Any], tuple[Process, dict[str, float]]]
_MONTHS_DIFFER = (
    5  # days: by how much a step of a month may be longer, from one working day to the next
)


@dataclass(frozen=True, kw_only=True)
class FilteredArguments(Arguments):
    """The arguments that compartment and state-space models share."""

    initial: Any
    observe: Any
    data: Any
    time: Any
    start_time: Any
    dt: Any
    constants: Any
    covariates: Any
    bounds: Any
    define: Any = None
    interpolate: Any = False
    floor: Any = 0
    time_unit: Any = None
    group: Any = None
    specific: Any = None
    known: Any = None
    rules: int = 1
    refined: int = 1  # how many times shorter than usual a fit has made the default step


@dataclass(frozen=True)
class _Reports:
    """The data, read."""

    frame: pd.DataFrame | None  # cut down to what is used
    clock: Clock
    starts: dict[Group, float]
    series: dict[Group, Series]  # the observed columns, and then the known ones


def _by_group(start_time: Any, group: Any) -> dict[Group, Any]:
    if isinstance(start_time, Mapping | pd.Series) and group is not None and len(start_time):
        return {label(name): value for name, value in start_time.items()}
    return {None: start_time}


def _in_months(given: FilteredArguments) -> bool:
    """Whether `dt` is a whole number of months, or each row is one step."""
    if given.dt is None:
        return True
    months = (
        real_number("dt", given.dt, 0, strict=True)
        * dates.DAYS[given.time_unit]
        / dates.DAYS["months"]
    )
    return months > 0.9 and abs(months - round(months)) < 0.02


def _calendar_day(given: FilteredArguments, program: Process, found: pd.Series) -> int | None:
    """The day of the month, if time is to run in calendar months from one to the next."""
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


def _periods(program: Process, period: Any) -> dict[int, float | None]:
    """The period of each window."""
    by_window = {0: period}
    if isinstance(period, Mapping):
        columns = [label(report.column) for report in program.observe]
        by_window = {1 + columns.index(label(column)): x for column, x in period.items()}
    read = {
        w: real_number("period", x, 0, strict=True) for w, x in by_window.items() if x is not None
    }
    return {window: read.get(window) for window in program.windows}


def _jumps(
    program: Process, names: Names, constants: Mapping[str, float]
) -> Callable[[float, float], Array]:
    """The times, between any two, at which an expression in a step jumps."""
    aliases = {
        name: ast.Name("time") for name, k in names.moment.items() if k == 0 and name != "time"
    }
    trees = [tree for statement in program.step for tree in reads(statement)]
    return partial(Switches.of("time", trees, program.definitions, aliases).times, constants)


def _clock(
    given: FilteredArguments, program: Process, found: pd.Series | None, period: float | None
) -> tuple[Clock, dict[Group, float]]:
    """The clock, and when each group starts. `found` are the data's dates, if it has any."""
    clock = Clock(label(given.time), given.time_unit)
    starts = _by_group(given.start_time, given.group)
    dated = all(map(is_date, starts.values()))
    if found is None and not (dated and given.data is None):
        return clock, {group: real_number("start_time", x) for group, x in starts.items()}
    if dated:
        first = local_dates(as_column(list(starts.values()), "start_time"), clock.unit)
        if first is not None:
            day = _calendar_day(given, program, first if found is None else found)
            clock = dataclasses.replace(clock, origin=first.min(), day=day)
            return clock, dict(zip(starts, clock.since(first), strict=True))
    if found is None or list(starts.values()) != [0]:
        raise ModelError(
            f"The times are dates, so start_time must be one too, like '2020-03-01', not "
            f"{given.start_time!r}."
        )
    clock = dataclasses.replace(clock, origin=found.min(), day=_calendar_day(given, program, found))
    # By default it starts a row before the first.
    origin = clock.labels(np.array([-(period or usual_gap(clock.since(found)))]))[0]
    return dataclasses.replace(clock, origin=origin), {None: 0.0}


def _without_data(given: FilteredArguments, program: Process, groups: list[Group]) -> _Reports:
    """A model that can only be simulated. Each series gets one empty row, at its start."""
    if given.known:
        raise ModelError("known names columns of data, so it needs a table with them.")
    if groups == [None] and given.group is not None:
        raise ModelError("Without data, group= needs a table of constants with a row for each.")
    clock, starts = _clock(given, program, None, None)
    blank = np.full((1, len(program.observe)), np.nan)
    times = {group: np.array([for_group(starts, group, "start_time")]) for group in groups}
    return _Reports(None, clock, starts, {g: Series(t, blank, t[:0]) for g, t in times.items()})


def _read_data(
    given: FilteredArguments, frame: pd.DataFrame, program: Process, period: float | None
) -> _Reports:
    known, keys = [label(name) for name in as_list(given.known)], as_list(given.group)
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
    parts = series.split(frame, given.group, clock.column, times, columns)
    if found is not None:
        kept[column.name] = found.array
    rows = np.concatenate([part.rows for part in parts.values()])
    return _Reports(kept.iloc[rows], clock, starts, parts)


def _programs(
    given: FilteredArguments, translate: Translate
) -> tuple[dict[Group, tuple[Process, dict[str, float]]], Any]:
    """Each group's program and constants; and the argument `constants`, cut down."""
    table = None if given.group is None else series.constants_table(given.constants, given.group)
    if table is None:
        program, constants = translate(given.constants)
        return {None: (program, constants)}, constants
    bare = translate(None)[0]
    defined = [name for tree in bare.definitions.values() for name in syntax.names(tree)]
    own = series.read_constants_by_group(table, given.group, {*bare.names_read(), *defined})
    programs = {}
    for group, constants in own.items():
        try:
            programs[group] = translate(constants)
        except ModelError as error:
            raise ModelError(f"Group {group!r}: {error}") from None
    return programs, tables.only(table, [given.group, *constants])


def _linear(interpolate: Any, covariates: list[str]) -> list[str]:
    """The covariates that `interpolate` names."""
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
) -> dict[Group, Calendar]:
    clock, linear = reports.clock, _linear(given.interpolate, names.covariates)
    dt = None if given.dt is None else real_number("dt", given.dt, 0, strict=True)
    held: dict[Group, dict[str, Track]] = {None: {}}
    if covariates is not None:
        held = series.read_covariates(covariates, given.group, clock, names.covariates)
    monthly = given.rules > 1 and clock.origin is not None and dt and _in_months(given)
    calendars, slack = {}, _MONTHS_DIFFER / dates.DAYS[str(clock.unit)] if monthly else 0.0
    for group, (times, values, _) in reports.series.items():
        start, own = for_group(reports.starts, group, "start_time"), {}
        for name, track in for_group(held, group, "covariates").items():
            if not (track.times <= start + 1e-9 * usual_gap(times)).any():
                raise DataError(
                    f"The covariates{f' of {group!r}' * (group is not None)} start too late for a "
                    f"model that starts at {clock.text(start)}. Add an earlier row."
                )
            own[name] = track._replace(linear=name in linear)
        for name, column in zip(
            names.known, values.T[values.shape[1] - len(names.known) :], strict=True
        ):
            present = ~np.isnan(column)
            own[name] = (
                Track(times[present], column[present])
                if present.any()
                else Track(times, np.zeros(len(times)))
            )
        calendar = Calendar(clock, start, dt, steps * given.refined, own, periods, slack=slack)
        if reports.frame is not None:  # so that forecasts step as the data do
            calendar = dataclasses.replace(calendar, dt=calendar.longest_step(times))
        calendars[group] = calendar
    return calendars


def _bounds(given: Any) -> dict[str, Any]:
    try:
        return dict(given or {})
    except (TypeError, ValueError):
        raise ModelError("bounds must be a dict, such as {'rho': (0, 1)}.") from None


def _specific(given: FilteredArguments, parameters: list[str]) -> list[str]:
    specific = [label(name) for name in as_list(given.specific)]
    if specific and given.group is None:
        raise ModelError("specific names the parameters that differ by group, so it needs group=.")
    for name in specific:
        check_known(name, parameters, "specific names", "parameter")
    return specific


def _varying(constants: list[Mapping[str, float]]) -> frozenset[str]:
    first = constants[0]
    return frozenset(name for own in constants for name in own if own[name] != first[name])


def read_ensemble(
    given: FilteredArguments, translate: Translate, steps: int, period: Any = None
) -> tuple[Ensemble, dict[str, Any]]:
    """The series, and the arguments that are tables, cut down to what the model uses.

    With no `dt`, the usual gap between rows takes `steps`; or, if that is 0, every gap takes one.
    """
    programs, kept_constants = _programs(given, translate)
    program, constants = next(iter(programs.values()))
    program = dataclasses.replace(program, floor=real_number("floor", given.floor, 0))
    periods = _periods(program, period)
    frame, covariates = (
        None if table is None else tables.as_frame(table, name)
        for name, table in (("data", given.data), ("covariates", given.covariates))
    )
    if frame is None:
        reports = _without_data(given, program, list(programs))
    else:
        reports = _read_data(given, frame, program, periods.get(0))

    bounds, known = _bounds(given.bounds), [label(name) for name in as_list(given.known)]
    data_columns = [] if frame is None else list(frame.columns)
    columns = None if covariates is None else list(covariates.columns)
    offered = Offered(
        reports.clock.column,
        data_columns,
        columns,
        known,
        bounds,
        reports.clock.weekdays if _reads_weekday(program) else {},
    )
    names = resolve(program, constants, offered)
    limits = Parameters.declare(names.parameters, bounds).bounds

    calendars = _calendars(given, reports, covariates, names, steps, periods)
    own = {group: for_group(programs, group, "constants") for group in calendars}
    values = {g: {**names.constants, **numbers, **p.presets} for g, (p, numbers) in own.items()}
    names = dataclasses.replace(names, varying=_varying(list(values.values())))
    systems, sources = [], dict[str, Any]()
    for group, calendar in calendars.items():
        times, observed, _ = reports.series[group]
        if given.rules > 1 and given.dt is None and program.divisible:
            calendar = replace(calendar, jumps=_jumps(program, names, values[group]))
        timeline = calendar.timeline(times, observed[:, : len(program.observe)].copy())
        its_names = dataclasses.replace(names, constants=values[group])
        systems.append(System(program, its_names, limits, calendar, timeline, group, sources))
    warn_of_unused("start_time", reports.starts, [None, *calendars], "Name groups as the data do.")
    if given.interpolate is True and covariates is None:
        warn("interpolate=True has no effect without covariates=. Leave it out.", DataWarning)
    cautions.warn_of_times(systems)
    cautions.warn_of_vanishing_spread(
        min(systems, key=lambda s: not (s.timeline.observed == 0).any())
    )

    if covariates is not None:
        keys = [given.time, "time", *as_list(given.group)]
        present = [key for key in keys if tables.has_column(covariates, key)]
        covariates = tables.only(covariates, [*names.covariates, *present])
    column = None if given.group is None else label(given.group)
    ensemble = Ensemble(systems, column, _specific(given, names.parameters))
    return ensemble, {"data": reports.frame, "covariates": covariates, "constants": kept_constants}
