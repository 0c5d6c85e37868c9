"""The one place where users' tables are read. Nothing here changes them, or guesses silently."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types as kinds

from pmc_markov.core.errors import DataError, DataWarning, listing, suggestion, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.states import label, matches

MISSING = {"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"}
UNCOMPUTED = "#UNCOMPUTED!"  # stands for a formula whose result the workbook does not hold
SHEET_ERRORS = [f"#{kind}!" for kind in ("VALUE", "DIV/0", "REF", "NUM", "NULL", "SPILL", "CALC")]
SHEET_ERRORS += [
    "#NAME?",
    "#WERT!",
    "#BEZUG!",
    "#VALEUR!",
    "#¡VALOR!",
    "#ERROR!",
    "Err:502",
    UNCOMPUTED,
]
RESTORING = ContextVar("a saved model is being rebuilt", default=False)
_CAUTIONS = "pmc_markov cautions"
_TRUTH = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "1": 1.0}
_TRUTH |= {"false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0, "0": 0.0}
_NUMBER_LIKE = re.compile(r"[-+\u2212($€£]*\s*\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%)€]?")
_MOST_NUMBERED_LEVELS = 10


class _Cautions(dict[str, str]):
    """By column, a warning that waits until the column is used.

    It rides in a table's `attrs`. All the table's copies share it, so each warning is given once.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def caution(table: pd.DataFrame, name: Any, problem: str) -> None:
    """Note what a file says against a column. `problem` follows "Column 'x'" in a warning."""
    table.attrs.setdefault(_CAUTIONS, _Cautions())[label(name)] = problem


def warn_of_cautions(table: pd.DataFrame) -> None:
    """Give all the warnings now, for a table that leaves our hands."""
    for name, problem in table.attrs.pop(_CAUTIONS, {}).items():
        warn(f"Column {name!r} {problem}.", DataWarning)


@dataclass(frozen=True)
class Doubtful:
    """A file's cell, such as 1.250, that could be two numbers. As text it would pass for one."""

    text: str

    def __repr__(self) -> str:
        return repr(self.text)

    def __str__(self) -> str:
        return self.text


def misread(columns: Iterable[str]) -> str:
    """How to read the file again, if its header shows that something went wrong; else ""."""
    names = list(columns)
    if len(names) == 1 and (mark := re.search(r"[;\t|,]", names[0])):
        return f"Its columns look joined: pass the file's path, or read it with sep={mark[0]!r}."
    if any(mark in "".join(names) for mark in ("Ã", "ï»¿", "\ufffd", "\x00")):
        return "The names look wrongly decoded: read the file with another encoding=."
    if any(name.startswith("Unnamed: ") for name in names[1:]) or len(names) == 1:
        return "If a title stands above the header, read the file with skiprows=."
    return ""


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Whether `column` would find one, or several."""
    return bool(matches(name, frame.columns))


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column that `name` means, or an error that says how the file may have been misread."""
    name = label(name)
    found = [name] if frame.columns.is_unique and name in frame else matches(name, frame.columns)
    if len(found) == 1:
        if problem := frame.attrs.get(_CAUTIONS, {}).pop(found[0], None):
            warn(f"Column {found[0]!r} {problem}.", DataWarning)
        return frame[found[0]]
    if len(set(found)) == 1:
        raise DataError(f"The table has {len(found)} columns called {name!r}. Keep one.")
    if found:
        raise DataError(f"{name!r} could mean the columns {listing(found)}. Spell it as one is.")
    holding = "".join(other for other in frame.columns if name in other)
    if name in frame.index.names:
        fix = "It is the index: use reset_index()."
    elif re.search(r"[;\t|,]", holding):
        fix = misread([holding])
    else:
        fix = f"{suggestion(name, frame.columns)} {misread(frame.columns)}"
    raise DataError(f"The table has no column {name!r}. {fix}".strip())


def spelled(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """The table, with the column that each name means spelled as that name is."""
    wanted = dict.fromkeys(label(name) for name in names if name is not None)
    absent = [name for name in wanted if name not in frame and has_column(frame, name)]
    found = {column(frame, name).name: name for name in absent}
    changes = {own: name for own, name in found.items() if own not in wanted}
    cautions = frame.attrs.get(_CAUTIONS, {})
    cautions.update({name: cautions[own] for own, name in changes.items() if own in cautions})
    return frame.rename(columns=changes) if changes else frame


def is_numeric(values: pd.Series) -> bool:
    """Whether the column's type holds only numbers."""
    return kinds.is_numeric_dtype(values.dtype) or kinds.is_bool_dtype(values.dtype)


def _by_value(values: pd.Series, read: Callable[[Any], Any], missing: Any, dtype: Any) -> Array:
    """Apply `read` once to each distinct value that is not missing."""
    codes, distinct = pd.factorize(values)
    blank = [isinstance(v, str) and v.strip() in MISSING for v in distinct]
    read_values = [missing if b else read(v) for v, b in zip(distinct, blank, strict=True)]
    return np.array([*read_values, missing], dtype=dtype)[codes]


def is_missing(values: pd.Series) -> Array:
    """True for missing values, blank text and the usual spellings of "not available"."""
    if is_numeric(values):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return _by_value(values, lambda _: False, True, bool)


def row_name(index: pd.Index, position: Any) -> str:
    """A row's label, or its position where labels repeat, as they do after `pandas.concat`."""
    return str(index[position]) if index.is_unique else f"iloc[{position}]"


def refuse(values: pd.Series, bad: Array, problem: str) -> None:
    """If any row is `bad`, raise an error that names the column, the first such row and value."""
    if bad.any():
        row = int(np.argmax(bad))
        value = values.iloc[row]
        shown = repr(value.item() if isinstance(value, np.generic) else value)
        shown = "no value" if is_missing(values.iloc[[row]])[0] else shown
        where = row_name(values.index, row)
        raise DataError(f"Column {values.name!r} has {shown} in row {where}{problem}")


def as_number(value: Any) -> float:
    """NaN if it is none."""
    try:
        return float(value.replace("_", "?") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return np.nan


def _refuse_sheet_errors(values: pd.Series, distinct: Any) -> None:
    if not RESTORING.get() and pd.Index(distinct).isin(SHEET_ERRORS).any():
        problem = (
            ", where a spreadsheet's formula has no result. Open it, mend the formula, and save."
        )
        refuse(values, values.isin(SHEET_ERRORS).to_numpy(), problem)


def numbers(values: pd.Series, missing: bool = False) -> Array:
    """A column as finite floats, with NaN where a value is missing, if `missing` allows that."""
    if is_numeric(values):
        result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        result = _by_value(values, as_number, np.nan, float)
        unread = np.isnan(result) & ~is_missing(values)
        _refuse_sheet_errors(values, values[unread].astype(str))
        refuse(
            values,
            unread,
            ", which is not a plain number. Correct it; or, if a comma in it marks decimals, read "
            "the file with pmm.read_table(path, decimal=','), and if thousands, with decimal='.'.",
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
    if kinds.is_integer_dtype(values.dtype):  # as most subjects are, which need no tidying
        texts: list[str | None] = list(map(str, distinct.tolist()))
    else:
        texts = [None if str(v).strip() in MISSING else label(v) for v in distinct.tolist()]
    if not is_numeric(values):
        _refuse_sheet_errors(values, texts)
    merged, levels = pd.factorize(np.array([*texts, None], dtype=object))
    result = pd.Categorical.from_codes(merged[codes], pd.Index(levels, dtype=object))
    if not missing:
        refuse(values, result.codes < 0, ". Fill it in, or remove the row.")
    return result


def distinct_labels(values: pd.Series, missing: bool = False) -> pd.Categorical:
    """Like `labels`, but refusing two that differ only in letter case, spacing or width."""
    result = labels(values, missing)
    seen: dict[str, str] = {}
    for level in () if is_numeric(values) else result.categories:
        folded = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
        if (other := seen.setdefault(folded, level)) != level:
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
    if is_numeric(values) and not factor:
        return numbers(values, missing=True)
    if factor and kinds.is_datetime64_any_dtype(values.dtype):
        values = values.astype(str).where(values.notna())
    if _holds_dates(values) or kinds.is_timedelta64_dtype(values.dtype):
        refuse(values, ~is_missing(values), ". Turn dates into numbers to use them in a formula.")
    text = labels(values, missing=True)
    levels = list(text.categories)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    numeric = [not np.isnan(as_number(level)) for level in levels]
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
        order = [level for level in order if level not in MISSING]
        reference = [level for level in order if level in levels][:1]
        return text.set_categories(list(dict.fromkeys(reference + order)))
    return text.set_categories(sorted(levels, key=as_number) if all(numeric) else sorted(levels))


def _holds_dates(values: pd.Series) -> bool:
    present = values.dropna()
    return len(present) > 0 and isinstance(present.iloc[0], datetime.date)


def only(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """A copy of the named columns, which later changes to the user's table cannot reach."""
    wanted = {column(frame, name).name for name in names}
    return frame[[name for name in frame.columns if name in wanted]].copy()
