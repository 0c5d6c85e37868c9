"""Reading what is given by stratum: the axis itself, constants, reports and covariates.

*Strata* divide every compartment along one axis, such as age. A *group* is the label of a series of
data, or None if there is only one. The argument `where` names a value in error messages.
"""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data import series
from pmc_markov.compartment.data.clock import Clock
from pmc_markov.compartment.data.series import Group, Series
from pmc_markov.compartment.data.tracks import Track
from pmc_markov.compartment.program.names import Strata
from pmc_markov.core.errors import DataError, ModelError, listing, suggestion
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array, Labels, Saved
from pmc_markov.tables import matrices
from pmc_markov.tables.states import as_list, label, respelled
from pmc_markov.tables.types import Table

_DIMENSIONS = ("time", "state", "column", "draw", "path", "estimate", "lower", "upper", "draws")
_FILE = re.compile(r"\.[A-Za-z]\w+$")
_BLANK = -1  # the code of a row that names no stratum, as it is about all of them together
Constants = Mapping[str, float | Array]  # each is a number, one for each stratum, or a matrix


def read_strata(
    given: Mapping[str, Labels] | None, specific: Sequence[str], block: bool, taken: Collection[str]
) -> Strata:
    """Check the model's argument `strata`, and return it as a record.

    `specific` names the parameters and latent states that differ by stratum. `block` says whether a
    filter resamples each stratum alone. `taken` has the names that the model's tables or answers
    already use, which the axis may not have.
    """
    if given is None:
        if block:
            raise ModelError("block=True resamples each stratum alone, so it needs strata=.")
        return Strata()
    if not (isinstance(given, Mapping) and len(given) == 1):
        raise ModelError(
            "strata must name one axis and its labels, as in {'age': ['0-4', '5-14', '15+']}. For "
            "two axes, give each pair a label."
        )
    ((column, levels),) = given.items()
    if (column := label(column)) in (*_DIMENSIONS, *taken):
        raise ModelError(f"strata cannot be called {column!r}, which has another use. Rename it.")
    labels = tuple(label(name) for name in as_list(levels))
    check_limit("strata", len(labels))
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise ModelError(f"strata needs two or more distinct labels, not {listing(labels)}.")
    return Strata(column, labels, tuple(specific), bool(block))


def _order(found: Sequence[str], strata: Strata, where: str) -> list[int]:
    """Return each stratum's position in `found`, which must name every stratum exactly once."""
    found = respelled(found, strata.labels)
    for name in found:
        if name not in strata.labels:
            hint = suggestion(name, strata.labels)
            raise DataError(f"{where} has {name!r}, which is no {strata.column}. {hint}")
    for name in strata.labels:
        if found.count(name) != 1:
            raise DataError(f"{where} must have {name!r} once, not {found.count(name)} times.")
    return [found.index(name) for name in strata.labels]


def _vector(given: pd.Series, strata: Strata, where: str) -> Array:
    """Return one value for each stratum: matched by label, or in order if there are no labels."""
    found = [label(name) for name in given.index]
    values = tables.numbers(given.rename(where.removeprefix("The constant ").strip("'")))
    if not isinstance(given.index, pd.RangeIndex) or set(found) == set(strata.labels):
        return values[_order(found, strata, where)]
    if len(values) != strata.count:
        raise DataError(f"{where} has {len(values)} values, for {strata.count} strata.")
    return values


def _matrix(given: Any, strata: Strata, where: str) -> Array:
    """Return a non-negative (strata, strata) matrix, matched by label if it has labels."""
    bare = not isinstance(given, pd.DataFrame) or (
        isinstance(given.columns, pd.RangeIndex) and isinstance(given.index, pd.RangeIndex)
    )
    if bare and np.shape(given) != (strata.count,) * 2:
        raise DataError(
            f"{where} has the shape {np.shape(given)}, but a matrix needs a row and a column for "
            f"each of the {strata.count} strata."
        )
    if bare:
        values = np.column_stack([tables.numbers(x) for _, x in pd.DataFrame(given).items()])
    else:
        found, values = matrices.read_square(given, where, "strata", margins=False)
        order = _order(found, strata, where)
        values = values[np.ix_(order, order)]
    matrices.refuse_negative(values, strata.labels, where)
    return values


def names_a_file(given: Any) -> bool:
    """Return whether a value is the path of a file, as opposed to a number or an expression."""
    return isinstance(given, os.PathLike) or (isinstance(given, str) and bool(_FILE.search(given)))


def read_value(given: Any, strata: Strata, where: str) -> float | Array:
    """Return a user's value as a number, a vector (strata,) or a matrix (strata, strata).

    It may be given as a number, a list, an array, a dict or Series by stratum, a table or a file.
    """
    if names_a_file(given):
        given = tables.opened(given, [strata.column])
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame) and given.shape[1] <= 2:
        key = tables.has_column(given, strata.column) and tables.column(given, strata.column).name
        if given.shape[1] == 1 + bool(key):
            given = (given.set_index(key) if key else given).iloc[:, 0]
    if isinstance(given, Mapping):
        given = pd.Series(dict(given))
    if isinstance(given, list | tuple) and len({np.shape(row) for row in given}) > 1:
        raise DataError(f"{where} has rows of different lengths.")
    if np.ndim(given) == 0:
        return real_number(where, given)
    if np.ndim(given) == 1:
        return _vector(pd.Series(given), strata, where)
    return _matrix(given, strata, where)


def _by_group(given: Any, strata: Strata, group: str | None) -> Mapping[Group, Any]:
    """Split one constant's value by group. A value that serves every group stands under None."""
    if group is None:
        return {None: given}
    if isinstance(given, pd.DataFrame) and tables.has_column(given, group):
        key = tables.column(given, group).name
        if tables.has_column(given, strata.column):
            return {label(name): rows.drop(columns=key) for name, rows in given.groupby(key)}
        given = given.set_index(key)
    is_keyed = isinstance(given, Mapping | pd.Series | pd.DataFrame)
    keys = given.index if isinstance(given, pd.DataFrame | pd.Series) else given
    if not is_keyed or isinstance(keys, pd.RangeIndex) or {*map(label, keys)} & {*strata.labels}:
        return {None: given}
    pairs = given.iterrows() if isinstance(given, pd.DataFrame) else given.items()
    return {label(name): value for name, value in pairs}


def read_constants(
    given: Table | None, strata: Strata, group: str | None
) -> tuple[dict[Group, Constants], Saved]:
    """Read the argument `constants` of a model with strata.

    Returns each group's constants by name; and the argument as plain numbers and arrays, which can
    be saved and will be read back to the same result.
    """
    if not isinstance(given, Mapping | None):
        frame = tables.as_frame(given, "constants", [strata.column, group])
        if not tables.has_column(frame, strata.column):
            frame = frame.rename_axis(strata.column).reset_index()
        keys = [name for name in (strata.column, group) if name and tables.has_column(frame, name)]
        frame = tables.spelled(frame, keys)
        given = {name: frame[[*keys, name]] for name in frame if name not in keys}
    read = {
        name: {
            key: read_value(part, strata, f"The constant {name!r}" + f" of {key!r}" * bool(key))
            for key, part in _by_group(value, strata, group).items()
        }
        for name, value in (given or {}).items()
    }
    for name, values in read.items():
        if len({np.ndim(x) for x in values.values()}) > 1:
            raise DataError(f"The constant {name!r} must have the same shape in every group.")
    groups: list[Group] = [
        *{key: 0 for values in read.values() for key in values if key is not None}
    ]
    by_group: dict[Group, Constants] = {
        key: {n: series.for_group(values, key, f"The constant {n!r}") for n, values in read.items()}
        for key in groups or [None]
    }
    return by_group, {name: values.get(None, values) for name, values in read.items()}


def _codes(frame: pd.DataFrame, strata: Strata) -> Array:
    """Return the position of each row's stratum among the strata, or `_BLANK` if it names none."""
    column = tables.column(frame, strata.column)
    found = tables.labels(column, missing=True)
    found = found.rename_categories(respelled(found.categories, strata.labels))
    codes = pd.Index(strata.labels).get_indexer(np.asarray(found, object))
    for name in np.asarray(found, object)[(codes < 0) & (found.codes >= 0)][:1]:
        problem = f", which is none of the strata. {suggestion(name, strata.labels)}"
        tables.refuse(column, np.asarray(found == name), problem)
    return codes


def split(
    frame: pd.DataFrame,
    group: str | None,
    strata: Strata,
    time: str,
    times: Array,
    columns: Mapping[str, Array],
    common: Mapping[str, bool],
) -> dict[Group, Series]:
    """Split a table into one `Series` for each group, with values (times, strata, columns).

    `group` and `time` name columns of `frame`. `times` has each row's time on the model's scale,
    and `columns` the values that were read from it. `common` says of each observed column whether
    its distribution is the same in every stratum. Such a column belongs in rows that name no
    stratum, and its values are stored under the first stratum.
    """
    codes = _codes(frame, strata)
    for name, is_common in common.items():
        problem = (
            f", but its distribution is the same in every stratum. Put it in rows whose "
            f"{strata.column} is blank."
            if is_common
            else f", whose {strata.column} is blank. For a report of all strata together, "
            "observe another column with total()."
        )
        misplaced = ~np.isnan(columns[name]) & ((codes == _BLANK) != is_common)
        tables.refuse(tables.column(frame, name), misplaced, problem)
    parts: dict[Group, list[tuple[int, Series]]] = {}
    for code in np.unique(codes):
        rows = np.flatnonzero(codes == code)
        selected = {name: values[rows] for name, values in columns.items()}
        for key, part in series.split(frame.iloc[rows], group, time, times[rows], selected).items():
            parts.setdefault(key, []).append((max(code, 0), part._replace(rows=rows[part.rows])))
    found = {}
    for key in series.in_order(parts):
        every = np.unique(np.concatenate([part.times for _, part in parts[key]]))
        values = np.full((len(every), strata.count, len(columns)), np.nan)
        for code, part in parts[key]:
            place, new = (np.searchsorted(every, part.times), code), part.values[:, 0]
            for k in np.flatnonzero((np.abs(values[place] - new) > 0).any(axis=0))[:1]:
                raise DataError(
                    f"The known column {list(columns)[k]!r} has values both by {strata.column} "
                    "and for them all. Give each its own column."
                )
            values[place] = np.where(np.isnan(new), values[place], new)
        found[key] = Series(every, values, np.concatenate([part.rows for _, part in parts[key]]))
    return found


def has_strata(frame: pd.DataFrame | None, strata: Strata) -> bool:
    """Whether a table has the strata's column."""
    return bool(frame is not None and strata.column and tables.has_column(frame, strata.column))


def read_covariates(
    frame: pd.DataFrame,
    group: str | None,
    strata: Strata,
    clock: Clock,
    names: Sequence[str],
    linear: Collection[str],
) -> dict[Group, dict[str, list[Track]]]:
    """Return the values over time of the covariates `names`, by group and then by name.

    Each has a list with a track for each stratum, or with just one if the table has no column of
    strata. The covariates in `linear` are interpolated.
    """
    frames = [frame]
    if has_strata(frame, strata):
        codes = _codes(frame, strata)
        tables.refuse(tables.column(frame, strata.column), codes == _BLANK, ". Name its stratum.")
        if absent := [name for k, name in enumerate(strata.labels) if k not in codes]:
            raise DataError(f"covariates has no rows for the {strata.column} {listing(absent)}.")
        frames = [frame[codes == k] for k in range(strata.count)]
    each = [series.read_covariates(part, group, clock, names, linear) for part in frames]
    return {
        key: {n: [series.for_group(part, key, "covariates")[n] for part in each] for n in names}
        for key in dict.fromkeys(key for part in each for key in part)
    }
