"""The one place where users' tables are read. Nothing here changes them, or guesses silently."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types as kinds

from pmc_markov.core.errors import DataError, DataWarning, listing, suggestion, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.states import label
from pmc_markov.core.types import Array, Table

_MISSING = {"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"}
_TRUTH = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "1": 1.0}
_TRUTH |= {"false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0, "0": 0.0}
_NUMBER_LIKE = re.compile(r"[-+\u2212($€£]*\s*\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%)€]?")
DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_MOST_NUMBERED_LEVELS = 10


def as_frame(table: Table, argument: str) -> pd.DataFrame:
    """A pandas table with trimmed column names, and without rows that are wholly empty."""
    if not isinstance(table, pd.DataFrame):
        if hasattr(table, "to_dicts"):  # Polars, which converts itself only with PyArrow
            table = table.to_dict(as_series=False)
        elif hasattr(table, "to_pandas"):
            table = table.to_pandas()
        if not isinstance(table, Mapping | list | pd.DataFrame):
            raise DataError(
                f"{argument} must be a table, such as a pandas DataFrame, not a "
                f"{type(table).__name__}. Read a file with pandas.read_csv first."
            )
        try:
            table = pd.DataFrame(table)
        except ValueError as error:
            raise DataError(f"{argument} cannot be made into a table: {error}.") from None
    frame = table.set_axis([label(name).lstrip("\ufeff") for name in table.columns], axis=1)
    empty = np.ones(len(frame), dtype=bool)
    for position in range(frame.shape[1]):
        if empty.any():
            empty[empty] = is_missing(frame.iloc[empty, position])
    if empty.all():
        raise DataError(f"{argument} has no rows.")
    if empty.any():
        warn(f"{empty.sum()} empty row(s) of {argument} were set aside.", DataWarning)
        return frame[~empty]
    return frame


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column called `name`, or an error that says how the file may have been misread."""
    name = label(name)
    found = list(frame.columns).count(name)
    if found == 1:
        return frame[name]
    if found:
        raise DataError(f"The table has {found} columns called {name!r}. Keep one.")
    fix = suggestion(name, frame.columns)
    if name in frame.index.names:
        fix = "It is the index: use reset_index()."
    elif mark := re.search(r"[;\t|,]", "".join(c for c in frame.columns if name in c)):
        fix = f"Its columns look joined: read the file with sep={mark[0]!r}."
    elif any(mark in "".join(frame.columns) for mark in ("Ã", "ï»¿", "\ufffd", "\x00")):
        fix += " The names look wrongly decoded: read the file with another encoding=."
    elif any(c.startswith("Unnamed: ") for c in frame.columns[1:]) or frame.shape[1] == 1:
        fix += " If a title stands above the header, read the file with skiprows=."
    raise DataError(f"The table has no column {name!r}. {fix}")


def _is_numeric(values: pd.Series) -> bool:
    return kinds.is_numeric_dtype(values.dtype) or kinds.is_bool_dtype(values.dtype)


def _by_value(values: pd.Series, read: Callable[[Any], Any], missing: Any, dtype: Any) -> Array:
    """Apply `read` once to each distinct value that is not missing."""
    codes, distinct = pd.factorize(values)
    blank = [isinstance(v, str) and v.strip() in _MISSING for v in distinct]
    read_values = [missing if b else read(v) for v, b in zip(distinct, blank, strict=True)]
    return np.array([*read_values, missing], dtype=dtype)[codes]


def is_missing(values: pd.Series) -> Array:
    """True for missing values, blank text and the usual spellings of "not available"."""
    if _is_numeric(values):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return _by_value(values, lambda _: False, True, bool)


def refuse(values: pd.Series, bad: Array, problem: str) -> None:
    """If any row is `bad`, raise an error that names the column, the first such row and value."""
    if bad.any():
        row = int(np.argmax(bad))
        value = values.iloc[row]
        shown = repr(value.item() if isinstance(value, np.generic) else value)
        shown = "no value" if is_missing(values.iloc[[row]])[0] else shown
        raise DataError(f"Column {values.name!r} has {shown} in row {values.index[row]}{problem}")


def _number(value: Any) -> float:
    try:
        return float(value.replace("_", "?") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return np.nan


def numbers(values: pd.Series, missing: bool = False) -> Array:
    """A column as finite floats, with NaN where a value is missing, if `missing` allows that."""
    if _is_numeric(values):
        result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        result = _by_value(values, _number, np.nan, float)
        refuse(
            values,
            np.isnan(result) & ~is_missing(values),
            ", which is not a number. Correct it, or read the file with decimal=',', "
            "thousands= or na_values= to suit.",
        )
    refuse(values, np.isinf(result), ", which is not finite. Correct or remove it.")
    if not missing:
        refuse(values, np.isnan(result), ". Fill it in, or remove the row.")
    return result


def counts(values: pd.Series, missing: bool = False) -> Array:
    """A column of whole numbers that are not negative, as floats."""
    result = numbers(values, missing)
    refuse(values, result < 0, ", but a count cannot be negative.")
    refuse(
        values,
        np.abs(result - np.round(result)) > 1e-6,
        ", but a count must be whole. If a dot marks thousands, read the file with thousands='.'.",
    )
    return np.round(result)


def labels(values: pd.Series, missing: bool = False) -> pd.Categorical:
    """A column as trimmed text, with its levels in order of appearance."""
    codes, distinct = pd.factorize(values)
    texts = [None if str(v).strip() in _MISSING else label(v) for v in distinct.tolist()]
    merged, levels = pd.factorize(np.array([*texts, None], dtype=object))
    result = pd.Categorical.from_codes(merged[codes], pd.Index(levels, dtype=object))
    if not missing:
        refuse(values, result.codes < 0, ". Fill it in, or remove the row.")
    return result


def distinct_labels(values: pd.Series, missing: bool = False) -> pd.Categorical:
    """Like `labels`, but refusing two that differ only in letter case."""
    result = labels(values, missing)
    seen: dict[str, str] = {}
    for level in result.categories:
        if (other := seen.setdefault(level.casefold(), level)) != level:
            problem = f" and {other!r} elsewhere. Spell them alike, or name them apart."
            refuse(values, np.asarray(result == level), problem)
    return result


def flags(values: pd.Series) -> Array:
    """A column of true and false. A missing value is false."""
    result = _by_value(values, lambda v: _TRUTH.get(label(v).casefold(), np.nan), 0.0, float)
    refuse(values, np.isnan(result), ", which is neither true nor false. Use 1 and 0.")
    return result > 0


def covariate(values: pd.Series, factor: bool = False) -> Any:
    """A column as floats or as a factor, with missing values kept. `factor` forces the latter."""
    if _is_numeric(values) and not factor:
        return numbers(values, missing=True)
    if _holds_dates(values) or kinds.is_timedelta64_dtype(values.dtype):
        refuse(values, ~is_missing(values), ". Turn dates into numbers to use them in a formula.")
    text = labels(values, missing=True)
    levels = list(text.categories)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    numeric = [not np.isnan(_number(level)) for level in levels]
    if not factor:
        if {level.casefold() for level in levels} <= {"true", "false"}:
            return np.where(text.codes < 0, np.nan, flags(values))
        if declared and all(numeric):
            many = np.full(len(values), len(levels) > _MOST_NUMBERED_LEVELS)
            refuse(values, many, ", a number held as a category. Use astype(float), or C().")
        elif not declared:
            # A slip in a column of numbers must not turn it into a factor.
            alike = np.array([bool(_NUMBER_LIKE.fullmatch(level)) for level in levels]) | numeric
            if 2 * alike[text.codes[text.codes >= 0]].sum() > (text.codes >= 0).sum():
                return numbers(values, missing=True)
    check_limit("coefficients", len(levels))
    text = distinct_labels(values, missing=True)
    if declared:
        order = list(dict.fromkeys(label(level) for level in values.cat.categories))
        order = [level for level in order if level not in _MISSING]
        reference = [level for level in order if level in levels][:1]
        return text.set_categories(list(dict.fromkeys(reference + order)))
    return text.set_categories(sorted(levels, key=_number) if all(numeric) else sorted(levels))


def _holds_dates(values: pd.Series) -> bool:
    present = values.dropna()
    return len(present) > 0 and isinstance(present.iloc[0], datetime.date)


def times(values: pd.Series, unit: str | None) -> tuple[Array, bool]:
    """A column of times as floats, and whether they were dates, now counted from the earliest."""
    if unit is not None and unit not in list(DAYS):
        raise DataError(f"time_unit={unit!r} is not known. Use one of {listing(DAYS)}.")
    if _is_numeric(values):
        return numbers(values), False
    refuse(values, is_missing(values), ". Fill it in, or remove the row.")
    first = values.iloc[0]
    everywhere = np.ones(len(values), dtype=bool)
    if isinstance(first, str) and re.match(r"\s*(\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4})", first):
        text = values.astype(str).str.strip()
        parsed = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        refuse(
            values,
            parsed.isna().to_numpy(),
            ", which could be read in more than one way. Convert the column with "
            "pandas.to_datetime(..., format=...), and give a time_unit.",
        )
    elif isinstance(first, datetime.date):
        parsed = pd.to_datetime(values.astype(object), errors="coerce", utc=True)
        refuse(values, parsed.isna().to_numpy(), ", which is not a date. Correct it.")
    elif isinstance(first, datetime.timedelta):
        parsed = pd.to_timedelta(values.astype(object))
    else:
        return numbers(values), False
    if unit is None:
        refuse(values, everywhere, f", so it needs a time_unit: one of {listing(DAYS)}.")
    dated = not isinstance(first, datetime.timedelta)
    elapsed = parsed - parsed.min() if dated else parsed
    return (elapsed / pd.Timedelta(days=1)).to_numpy(dtype=float) / DAYS[str(unit)], dated


def later(values: pd.Series, delay: Array, unit: str | None) -> Any:
    """A column that `times` reads, moved on by `delay` and still of its own kind."""
    if unit is None or not np.isnan(_number(values.iloc[0])):
        return numbers(values) + delay
    if isinstance(values.iloc[0], datetime.timedelta):
        parsed = pd.to_timedelta(values.astype(object))
    else:
        parsed = pd.to_datetime(values.astype(str).str.strip(), format="ISO8601", utc=True)
        parsed = parsed.dt.tz_convert(getattr(values.iloc[0], "tzinfo", None))
    return parsed.array + pd.to_timedelta(delay * DAYS[unit], unit="D").round("us")


def only(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """A copy of the named columns, which later changes to the user's table cannot reach."""
    wanted = {column(frame, name).name for name in names}
    return frame[[name for name in frame.columns if name in wanted]].copy()


def row_codes(*columns: Array) -> Array:
    """A code for each row, equal for equal rows, numbered in order of first appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        more, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
        if len(distinct) > 1:
            codes, merged = pd.factorize(codes * len(distinct) + more)
            if len(merged) == len(codes):
                break
    return codes


def first_of_each(codes: Array) -> Array:
    """Where each of the codes from `row_codes` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1) > 0)


def positions_within(sizes: Array) -> tuple[Array, Array]:
    """For consecutive groups of these sizes: each item's group, and its position in that."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    return group, np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
