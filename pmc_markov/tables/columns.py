"""Finding a column in a user's table, and reading it as numbers, counts, labels or flags.

This is the one place where the values of users' tables are read. Nothing here changes those values,
or guesses silently. A "caution" is a warning about a column that is noted while a file is read, and
is given only if the column is used. A "refusal" is the like for an error.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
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
from pmc_markov.tables.text_numbers import marks, tidy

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
    *(f"Err:{code}" for code in range(501, 541)),
    UNCOMPUTED,
]
RESTORING = ContextVar("a saved model is being rebuilt", default=False)
_CAUTIONS, _ROWS = "pmc_markov cautions", "pmc_markov rows"
_TRUTH = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "1": 1.0}
_TRUTH |= {"false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0, "0": 0.0}
_NUMBER_LIKE = re.compile(r"[-+\u2212($€£]*\s*\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%)€]?")
_MOST_NUMBERED_LEVELS = 10


class _Cautions(dict[str, str]):
    """Warnings, by column name, each of which waits until its column is used.

    The mapping is kept in a table's `attrs`. All the table's copies share it, so each warning is
    given once.
    """

    def __deepcopy__(self, memo: dict[int, Self]) -> Self:
        return self


class Refusal(str):
    """The text of a caution that is an error for a model, since the column could not be read."""


class _FileRows(_Cautions):
    """The number that an editor shows beside each row of a file, by the row's label in the table.

    It is an empty dict too, so that a table which still has it in `attrs` can be saved.
    """

    numbers: pd.Series


def note_rows(table: pd.DataFrame | pd.Series, numbers: Array | pd.Series) -> None:
    """Note where each row stood in its file, unless that is known. An array is by position."""
    rows = _FileRows()
    rows.numbers = pd.Series(numbers, copy=False)
    table.attrs.setdefault(_ROWS, rows)


def without_notes(table: pd.DataFrame) -> pd.DataFrame:
    """Drop what was noted of a file from a new table that was made from its rows, and return it."""
    for note in _ROWS, _CAUTIONS:
        table.attrs.pop(note, None)
    return table


def caution(table: pd.DataFrame, name: Hashable, problem: str) -> None:
    """Note a warning about the column `name`, to be given when that column is first used.

    `problem` is the text that follows "Column 'x'" in the warning.
    """
    table.attrs.setdefault(_CAUTIONS, _Cautions())[label(name)] = problem


def side_by_side(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables that have the same rows, and keep the cautions of them all."""
    cautions = [part.attrs.pop(_CAUTIONS, {}) for part in parts]
    table = pd.concat(parts, axis=1)
    for name, problem in (item for found in cautions for item in found.items()):
        caution(table, name, problem)
    return table


def warn_of_cautions(table: pd.DataFrame) -> None:
    """Give all of a table's waiting warnings now, because it is about to be handed to the user."""
    table.attrs.pop(_ROWS, None)
    for name, problem in table.attrs.pop(_CAUTIONS, {}).items():
        warn(f"Column {name!r} {problem}.", DataWarning)


@dataclass(frozen=True)
class Doubtful:
    """A file's cell, such as 1.250, that is a different number under each decimal mark.

    Plain text would be read as one of the two numbers. This wrapper cannot be read as a number, so
    the column is refused if a model uses it as numbers.
    """

    text: str

    def __repr__(self) -> str:
        return repr(self.text)

    def __str__(self) -> str:
        return self.text


def misread(columns: Iterable[str]) -> str:
    """Return advice on reading a file again if its column names look misread, or else "".

    The names may show a wrong separator, a wrong encoding, or a title above the header.
    """
    names = list(columns)
    if len(names) == 1 and (mark := re.search(r"[;\t|,]", names[0])):
        return f"Its columns look joined: pass the file's path, or read it with sep={mark[0]!r}."
    if any(mark in "".join(names) for mark in ("Ã", "ï»¿", "\ufffd", "\x00")):
        return "The names look wrongly decoded: read the file with another encoding=."
    if any(name.startswith("Unnamed: ") for name in names[1:]) or len(names) == 1:
        return "If a title stands above the header, read the file with skiprows=."
    return ""


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether `name` matches at least one column, allowing for letter case and spacing."""
    return bool(matches(name, frame.columns))


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the column that `name` matches, and give any warning that waits for it.

    If no column matches, or several do, the error suggests a spelling or says how the file may have
    been misread.
    """
    name = label(name)
    found = [name] if frame.columns.is_unique and name in frame else matches(name, frame.columns)
    if len(found) == 1:
        cautions = frame.attrs.get(_CAUTIONS, {})
        if isinstance(cautions.get(found[0]), Refusal):
            raise DataError(f"Column {found[0]!r} {cautions[found[0]]}.")
        if problem := cautions.pop(found[0], None):
            warn(f"Column {found[0]!r} {problem}.", DataWarning)
        return frame[found[0]]
    if len(set(found)) == 1:
        raise DataError(f"The table has {len(found)} columns called {name!r}. Keep one.")
    if found:
        raise DataError(f"{name!r} could mean the columns {listing(found)}. Spell it as one is.")
    joined_names = "".join(other for other in frame.columns if name in other)
    if name in frame.index.names:
        fix = "It is the index: use reset_index()."
    elif re.search(r"[;\t|,]", joined_names):
        fix = misread([joined_names])
    else:
        fix = f"{suggestion(name, frame.columns)} {misread(frame.columns)}"
    raise DataError(f"The table has no column {name!r}. {fix}".strip())


def spelled(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """Return the table with the column that each of `names` matches renamed to that very name."""
    wanted = dict.fromkeys(label(name) for name in names if name is not None)
    absent = [name for name in wanted if name not in frame and has_column(frame, name)]
    found = {column(frame, name).name: name for name in absent}
    changes = {old: name for old, name in found.items() if old not in wanted}
    cautions = frame.attrs.get(_CAUTIONS, {})
    cautions.update({name: cautions[old] for old, name in changes.items() if old in cautions})
    return frame.rename(columns=changes) if changes else frame


def is_numeric(values: pd.Series) -> bool:
    """Whether the column's type holds only real numbers."""
    is_real = kinds.is_numeric_dtype(values.dtype) and not kinds.is_complex_dtype(values.dtype)
    return is_real or kinds.is_bool_dtype(values.dtype)


def _distinct(values: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's position among a column's distinct values, and those values."""
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {values.name!r} holds lists or records. Give it one value in each row."
        ) from None


def _by_value(
    values: pd.Series, read: Callable[[Hashable], float], missing: float, dtype: type
) -> Array:
    """Apply `read` once to each distinct value, and return the results by row, shaped (rows,).

    A row whose value is missing gets `missing`.
    """
    codes, distinct = _distinct(values)
    blank = [isinstance(v, str) and v.strip() in MISSING for v in distinct]
    read_values = [missing if b else read(v) for v, b in zip(distinct, blank, strict=True)]
    return np.array([*read_values, missing], dtype=dtype)[codes]


def is_missing(values: pd.Series) -> Array:
    """Return a mask of the rows that are missing, blank, or a usual spelling of "not available"."""
    if is_numeric(values):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    try:
        return _by_value(values, lambda _: False, True, bool)
    except DataError:  # a column of lists matters only if it is used
        return values.isna().to_numpy()


def row_name(table: pd.DataFrame | pd.Series, position: int | np.integer) -> str:
    """Name the row at `position` for a message, as the user sees it.

    That is its number in the file that was read, or else its label in the index. Where labels
    repeat, as they do after `pandas.concat`, the row is named by its position.
    """
    index, rows = table.index, table.attrs.get(_ROWS)
    if isinstance(rows, _FileRows) and index[position] in rows.numbers.index:
        return f"{rows.numbers.loc[index[position]]} of the file"
    return str(index[position]) if index.is_unique else f"iloc[{position}]"


def refuse(values: pd.Series, bad: Array, problem: str) -> None:
    """If any row is `bad`, raise an error that names the column, the first such row and its value.

    `problem` ends the message, and begins with its own punctuation.
    """
    if bad.any():
        row = int(np.argmax(bad))
        value = values.iloc[row]
        shown = repr(value.item() if isinstance(value, np.generic) else value)
        shown = "no value" if is_missing(values.iloc[[row]])[0] else shown
        where = row_name(values, row)
        raise DataError(f"Column {values.name!r} has {shown} in row {where}{problem}")


def as_number(value: Any) -> float:
    """Return `value` as a float, or NaN if it is not a number. Text such as "1_000" is not one."""
    try:
        return float(value.replace("_", "?") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return np.nan


def _refuse_sheet_errors(values: pd.Series, distinct: pd.Series | Sequence[str | None]) -> None:
    """Refuse a column if any of its `distinct` texts is a spreadsheet's error, such as #DIV/0!."""
    if not RESTORING.get() and pd.Index(distinct).isin(SHEET_ERRORS).any():
        problem = (
            ", where a spreadsheet's formula has no result. Open it, mend the formula, and save."
        )
        refuse(values, values.isin(SHEET_ERRORS).to_numpy(), problem)


def numbers(values: pd.Series, missing: bool = False) -> Array:
    """Read a column as finite floats.

    A missing value is NaN if `missing` is true, and is otherwise refused.
    """
    if is_numeric(values):
        result = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        result = _by_value(values, as_number, np.nan, float)
        unread = np.isnan(result) & ~is_missing(values)
        _refuse_sheet_errors(values, values[unread].astype(str))
        if unread.any():  # one slip leaves a column of decimal commas unread, so it is named first
            is_number = _by_value(values, lambda v: bool(marks([tidy(str(v))])), True, bool)
            refuse(values, unread & ~is_number, ", which is not a plain number. Correct it.")
            marked = unread & values.astype(str).str.contains("[.,]").to_numpy(bool)
            unread = marked if marked.any() else unread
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
    """Read a column of whole numbers that are not negative, and return them as floats.

    A missing value is NaN if `missing` is true, and is otherwise refused.
    """
    result = numbers(values, missing)
    refuse(values, result < 0, ", but a count cannot be negative.")
    refuse(
        values,
        np.abs(result - np.round(result)) > 1e-6,
        ", but a count must be whole. If a dot marks thousands, read the file with thousands='.'.",
    )
    return np.round(result)


def labels(values: pd.Series, missing: bool = False) -> pd.Categorical:
    """Read a column as trimmed text, and return a categorical with levels in order of appearance.

    A missing value is kept if `missing` is true, and is otherwise refused.
    """
    codes, distinct = _distinct(values)
    if kinds.is_integer_dtype(values.dtype):  # the usual type of subjects; it needs no tidying
        texts: list[str | None] = list(map(str, distinct.tolist()))
    else:
        plain = [
            v.decode(errors="backslashreplace") if isinstance(v, bytes) else v
            for v in distinct.tolist()
        ]
        texts = [None if str(v).strip() in MISSING else label(v) for v in plain]
    if not is_numeric(values):
        _refuse_sheet_errors(values, texts)
    merged, levels = pd.factorize(np.array([*texts, None], dtype=object))
    result = pd.Categorical.from_codes(merged[codes], pd.Index(levels, dtype=object))
    if not missing:
        refuse(values, result.codes < 0, ". Fill it in, or remove the row.")
    return result


def distinct_labels(values: pd.Series, missing: bool = False) -> pd.Categorical:
    """Read a column as categorical labels, and refuse two that look like one label misspelled.

    Such labels differ only in letter case, spacing or the width of their characters.
    """
    result = labels(values, missing)
    seen: dict[str, str] = {}
    for level in () if is_numeric(values) else result.categories:
        folded = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
        if (earlier := seen.setdefault(folded, level)) != level:
            problem = f" and {earlier!r} elsewhere. Spell them alike, or name them apart."
            refuse(values, np.asarray(result == level), problem)
    return result


def flags(values: pd.Series) -> Array:
    """Read a column of true and false, yes and no, or 1 and 0 as booleans. Missing is false."""
    result = _by_value(values, lambda v: _TRUTH.get(label(v).casefold(), np.nan), 0.0, float)
    refuse(values, np.isnan(result), ", which is neither true nor false. Use 1 and 0.")
    return result > 0


def covariate(values: pd.Series, factor: bool = False) -> Any:
    """Read a formula's covariate as an array of floats or as a categorical, keeping missing values.

    Numbers, true and false, and text that is mostly numbers become floats, unless `factor` forces a
    categorical. A pandas categorical keeps the order of its levels, but the first that occurs in
    the data is moved to the front, as the reference. Other levels are sorted.
    """
    if is_numeric(values) and not factor:
        return numbers(values, missing=True)
    if factor and kinds.is_datetime64_any_dtype(values.dtype):
        values = values.astype(str).where(values.notna())
    if _holds(values, datetime.date) or kinds.is_timedelta64_dtype(values.dtype):
        refuse(values, ~is_missing(values), ". Turn dates into numbers to use them in a formula.")
    if not factor and _holds(values, datetime.time | datetime.timedelta):
        warn(
            f"Column {values.name!r} holds times, and each counts as a level of a factor. Turn "
            "them into numbers, or use C() if that is meant.",
            DataWarning,
        )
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


def _holds(values: pd.Series, kind: Any) -> bool:
    """Whether the column's first value that is not missing is of this `kind`."""
    present = values.dropna()
    return len(present) > 0 and isinstance(present.iloc[0], kind)


def only(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """Return a copy of the named columns, which later changes to the user's table cannot reach."""
    wanted = {column(frame, name).name for name in names}
    return frame[[name for name in frame.columns if name in wanted]].copy()
