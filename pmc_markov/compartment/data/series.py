"""Reading the tables of reports, covariates and constants, one series at a time.

A *group* is the label of a series, or None if there is only one. A *report* is an observed column
with its distribution. A *known* column is one that a report's distribution reads, such as a sample
size. A *track* is one covariate's values over time.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data.clock import Clock
from pmc_markov.compartment.data.tracks import Track
from pmc_markov.compartment.program.statements import Report
from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.tables import histories
from pmc_markov.tables.states import label, respelled, sorted_labels
from pmc_markov.tables.types import Table

Group = str | None
Part = TypeVar("Part")
_SEVERAL = "Keep one; or, if the table holds several series, name their column in group=."


class Series(NamedTuple):
    """One group's rows, in order of time."""

    times: Array
    values: Array  # (rows, strata, columns), with NaN where missing
    rows: Array  # the positions of the rows of the user's table that it was read from


def split(
    frame: pd.DataFrame, group: str | None, time: str, times: Array, columns: Mapping[str, Array]
) -> dict[Group, Series]:
    """Split a table into one `Series` for each group, with its rows in order of time.

    `group` and `time` name columns of `frame`. `times` has each row's time on the model's scale,
    and `columns` the values that were read from it. Two rows of one group at one time are refused.
    """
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
    """Sort the groups, so that their order does not depend on the order of the table's rows."""
    return [None] if None in groups else [*sorted_labels(sorted(map(str, groups)))]


def read_reports(frame: pd.DataFrame, observe: list[Report]) -> dict[str, Array]:
    """Return each observed column by name, with NaN where it is missing.

    Values that the column's distribution cannot produce are refused.
    """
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
    """Return the known column `name`, which may be missing only where no report needs it.

    `reports` has the observed columns. A table with no observations is a plan to simulate from, and
    there the column must not be wholly blank.
    """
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


def for_group(parts: Mapping[Group, Part], group: Group, what: str) -> Part:
    """Return the entry of `parts` for a group, or the entry under None that serves every group.

    `what` names the argument in the error for a group that has no entry.
    """
    if None in parts:
        return parts[None]
    known = [str(name) for name in parts]
    if (spelled := group if group is None else respelled([group], known)[0]) not in parts:
        raise DataError(f"{what} has nothing for the group {group!r}, only for {listing(parts)}.")
    return parts[spelled]


def read_covariates(
    frame: pd.DataFrame,
    group: str | None,
    clock: Clock,
    names: Iterable[str],
    linear: Collection[str],
) -> dict[Group, dict[str, Track]]:
    """Return a track for each of the covariates `names`, by group and then by name.

    If the table lacks the column `group`, its tracks serve every group and stand under None. The
    covariates in `linear` are interpolated. Rows with a missing value are dropped, with a warning.
    """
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


def constants_table(constants: Table | None, group: str) -> pd.DataFrame | None:
    """Return the argument `constants` as a table with a row for each group.

    Returns None if there are no constants, or if one dict of them serves every group.
    """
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
    """Return each group's constants, from a table with a row for each group.

    Only the columns in `used`, the names that the model's expressions read, are kept.
    """
    column = tables.column(frame, group)
    groups = np.asarray(tables.distinct_labels(column))
    tables.refuse(column, pd.Index(groups).duplicated(), " again. Give each group one row.")
    for name in (name for name in used if name not in frame and tables.has_column(frame, name)):
        if (spelled := tables.column(frame, name).name) not in used:
            raise DataError(
                f"constants has {spelled!r}, but the expressions use {name!r}. Spell them alike."
            )
    values = {n: tables.numbers(frame[n]) for n in frame if n in used and n != column.name}
    return {label(g): {n: float(x[k]) for n, x in values.items()} for k, g in enumerate(groups)}
