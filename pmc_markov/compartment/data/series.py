"""Reading the tables of reports, covariates and constants, one series at a time.

A *group* is the label of a series, or None if there is only one.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data.clock import Clock
from pmc_markov.compartment.data.timeline import Track
from pmc_markov.compartment.program.statements import Report
from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.tables import histories
from pmc_markov.tables.states import label, respelled, sorted_labels

Group = str | None
_SEVERAL = "Keep one; or, if the table holds several series, name their column in group=."


class Series(NamedTuple):
    """One group's rows, in order of time."""

    times: Array
    values: Array  # (rows, strata, columns), with NaN where missing
    rows: Array  # the positions in the user's table of all that it was read from


def split(
    frame: pd.DataFrame, group: Any, time: str, times: Array, columns: Mapping[str, Array]
) -> dict[Group, Series]:
    """Sort the rows of each group, given their `times` and the `columns` that were read."""
    fix = _SEVERAL if group is None else "Keep one, or correct a time."
    history = histories.read(frame, group, time, None, columns, "Group", times=times, fix=fix)
    values = np.reshape(list(columns.values()), (len(columns), len(frame))).T
    parts = np.split(history.row, np.flatnonzero(history.first)[1:])
    found = {
        str(name): Series(times[rows], values[rows, None], rows)
        for name, rows in zip(history.labels, parts, strict=True)
    }
    if group is None:
        return {None: next(iter(found.values()))}
    return {name: found[str(name)] for name in in_order([*found])}


def in_order(groups: Collection[Group]) -> list[Group]:
    """Groups in an order that does not depend on the rows'."""
    return [None] if None in groups else [*sorted_labels(sorted(map(str, groups)))]


def read_reports(frame: pd.DataFrame, observe: list[Report]) -> dict[str, Array]:
    """Each observed column, with NaN where it is missing."""
    columns = {}
    for report in observe:
        values = tables.column(frame, report.column)
        reader = tables.counts if report.law.counts else tables.numbers
        columns[report.column] = read = reader(values, missing=True)
        if report.name == "LogNormal":
            tables.refuse(values, read <= 0, ", but a LogNormal is above 0.")
        if report.name in ("Bernoulli", "Categorical"):
            last = max(len(report.arguments) - 1, 1)
            tables.refuse(values, read > last, f", but this {report.name} runs from 0 to {last}.")
    empty = [name for name, read in columns.items() if np.isnan(read).all()]
    if 0 < len(empty) < len(columns):  # a table with no observations at all serves to simulate
        warn(
            f"There are no values in {listing(empty)}, which tells the model nothing.", DataWarning
        )
    return columns


def read_known(
    frame: pd.DataFrame, name: str, observe: list[Report], reports: Mapping[str, Array]
) -> Array:
    """A known column, which may be missing only where the reports that use it are."""
    column = tables.column(frame, name)
    values = tables.numbers(column, missing=True)
    for report in observe:
        trees = [*report.arguments, *(assign[1] for assign in report.before)]
        if any(name in syntax.names(tree) for tree in trees):  # type: ignore[arg-type]
            is_plan = np.isnan(values).all() and all(np.isnan(x).all() for x in reports.values())
            needed = ~np.isnan(reports[report.column]) | is_plan
            problem = f", but {report.column!r} needs it there. Fill it in."
            tables.refuse(column, np.isnan(values) & needed, problem)
    return values


def for_group(parts: Mapping[Group, Any], group: Group, what: str) -> Any:
    """A group's own part, or the one that serves them all."""
    if None in parts:
        return parts[None]
    known = [str(name) for name in parts]
    if (own := group if group is None else respelled([group], known)[0]) not in parts:
        raise DataError(f"{what} has nothing for the group {group!r}, only for {listing(parts)}.")
    return parts[own]


def read_covariates(
    frame: pd.DataFrame, group: Any, clock: Clock, names: Iterable[str], linear: Collection[str]
) -> dict[Group, dict[str, Track]]:
    """The tracks of each group; or, if the table has no column for groups, of all alike."""
    columns = {name: tables.numbers(tables.column(frame, name), missing=True) for name in names}
    plain = not tables.has_column(frame, clock.column) and tables.has_column(frame, "time")
    time = "time" if plain else clock.column
    group = group if group is not None and tables.has_column(frame, group) else None
    parts = split(frame, group, time, clock.read(tables.column(frame, time)), columns)
    lacking = np.isnan(np.concatenate([part.values[:, 0] for part in parts.values()]))
    if lacking.any():
        which = listing(np.array(list(columns))[lacking.any(axis=0)])
        count = lacking.any(axis=1).sum()
        message = f"{count} row(s) of covariates with a missing value of {which} were set aside."
        warn(message, DataWarning)
    tracks = {}
    for name, part in parts.items():
        times, values = part.times, part.values[:, 0]
        whole = ~np.isnan(values).any(axis=1)
        tracks[name] = {
            c: Track(times[whole], values[whole, k], c in linear) for k, c in enumerate(columns)
        }
    return tracks


def constants_table(constants: Any, group: str) -> pd.DataFrame | None:
    """The argument `constants` with a row for each group, if it is not one dict for them all."""
    if isinstance(constants, Mapping) and group not in constants:
        if not any(isinstance(value, Mapping | pd.Series) for value in constants.values()):
            return None
        constants = pd.DataFrame(dict(constants))  # indexed by group
    elif constants is None:
        return None
    frame = tables.as_frame(constants, "constants", [group])
    if not tables.has_column(frame, group) and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis(group).reset_index()
    return frame


def read_constants_by_group(
    frame: pd.DataFrame, group: str, used: Collection[str]
) -> dict[Group, dict[str, float]]:
    """The columns of a `constants_table` that the model's expressions use."""
    column = tables.column(frame, group)
    groups = np.asarray(tables.distinct_labels(column))
    tables.refuse(column, pd.Index(groups).duplicated(), " again. Give each group one row.")
    for name in (name for name in used if name not in frame and tables.has_column(frame, name)):
        if (own := tables.column(frame, name).name) not in used:
            raise DataError(
                f"constants has {own!r}, but the expressions use {name!r}. Spell them alike."
            )
    values = {n: tables.numbers(frame[n]) for n in frame if n in used and n != column.name}
    return {label(g): {n: float(x[k]) for n, x in values.items()} for k, g in enumerate(groups)}
