"""From the bare cells of a text file or a sheet to a table: its header, and each column's type."""

import datetime
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.core.types import Array
from pmc_markov.tables import text_dates, text_numbers
from pmc_markov.tables.columns import MISSING, as_number, refuse
from pmc_markov.tables.states import label

_TOP = 200  # rows in which the header is sought
_EXACT = 2**53  # a longer whole number is an identifier, whose last digits a float would lose


class Style(NamedTuple):
    """What the user has said of a file; see `read_table`. None is to be found out."""

    sheet: Any = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    skiprows: int | None = None
    strict: bool = True  # whether a doubtful column is an error now, or only once it is used


def _is_comment(row: Array, below: Array) -> bool:
    """A header may begin with # too, but numbers follow that."""
    first = next(str(cell) for cell in row if cell != "")
    return first.startswith("#") and all(np.isnan(as_number(cell)) for cell in below)


def _header_row(cells: Array) -> int:
    """The first to name every column that is mostly filled. Only the first may lack a name."""
    filled = cells[:_TOP] != ""
    body = filled[filled.sum(axis=1) >= min(2, filled.sum(axis=1).max())]
    dense = np.flatnonzero(body.mean(axis=0) > 0.5)
    for k in np.flatnonzero(filled[:, dense[1:]].all(axis=1)):
        if k + 1 == len(cells) or not _is_comment(cells[k], cells[k + 1]):
            return int(k)
    return 0


def _is_data(row: Array, rows: int) -> bool:
    """Whether a first row is no header. Numbers are one only if they count, as states may."""
    texts = [text_numbers.tidy(str(cell)) for cell in row]
    if not text_numbers.marks(texts):
        return False
    values = np.array([as_number(text) for text in texts])
    counting = (np.diff(values) == 1).all() and (len(row) > 1 or values[0] == 0)
    return rows == len(row) or not counting


def _without_notes(cells: Array) -> Array:
    """Less the lines of prose under a table, such as its source."""
    last = len(cells)
    while last > 2 and cells.shape[1] > 1 and (cells[last - 1, 1:] == "").all():
        if not re.search(r"[^\W\d]{3}.*[ :].*[^\W\d]{3}|^[#*]", str(cells[last - 1, 0])):
            break
        last -= 1
    if last < len(cells):
        warn(f"The note {cells[last, 0]!r} under the table was set aside.", DataWarning)
    return cells[:last]


def _numbers_rows(name: str, values: pd.Series, others: Iterable[Any]) -> bool:
    """Whether a column is only the row numbers that R and pandas write."""
    texts = [label(value) for value in values]
    counts = any(texts == [str(k + first) for k in range(len(texts))] for first in (0, 1))
    return name == "Unnamed: 0" and counts and set(texts) != set(others)


class _SheetCells:
    """Its distinct values, and what they could be."""

    def __init__(self, values: pd.Series) -> None:
        self.values = values
        self.codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
        self.cells = [None if cell in MISSING or cell == "." else cell for cell in distinct]
        self.texts = [text_numbers.tidy(c) for c in self.cells if isinstance(c, str)]
        numeric = all(isinstance(cell, str | Real | None) for cell in self.cells)
        self.marks = text_numbers.marks(self.texts) if numeric else []

    def _as(self, cells: Any, dtype: Any = None) -> pd.Series:
        return pd.Series(np.array(cells, dtype)[self.codes], name=self.values.name)

    def text(self) -> pd.Series:
        return self._as(self.cells, object).infer_objects()

    def numbers(self, decimal: str) -> pd.Series:
        texts = (text_numbers.value(text, decimal) for text in self.texts)
        read = np.array([next(texts) if isinstance(c, str) else c for c in self.cells], float)
        whole = (read % 1 == 0) | np.isnan(read)
        digits = all(text.isdigit() for text in self.texts)
        merged = len(np.unique(read[~np.isnan(read)])) < len(self.texts)  # as 01 and 1 would be
        if digits and whole.all() and (merged or (np.abs(read) > _EXACT).any()):
            return self.text()
        return self._as(read, np.int64 if (np.abs(read) < _EXACT).all() and whole.all() else float)

    @property
    def is_dated(self) -> bool:
        present = [cell for cell in self.cells if cell is not None]
        return all(
            isinstance(cell, datetime.date)
            or (isinstance(cell, str) and text_dates.looks_like_date(cell) and len(cell) > 7)
            for cell in present
        )


def _decimal(column: _SheetCells, shown: set[str], style: Style) -> str | None:
    """A column's decimal mark, given those that the file's others have `shown`; None for text."""
    if style.decimal is not None:
        return style.decimal if style.decimal in column.marks else None
    if len(column.marks) < 2:
        # Between commas, and beside points, "1,2" is more likely a list than a number.
        a_list = column.marks == [","] and "." in shown and style.sep == ","
        return None if a_list or not column.marks else column.marks[0]
    doubtful = [text for text in column.texts if "." in text or "," in text]
    if not doubtful or len(shown) == 1:
        return next(iter(shown), ".")
    pointed = "." in doubtful[0]
    if pointed and style.sep in (",", " ", None):
        return "."
    if style.strict or pointed:  # left as text, a point would pass for a decimal one
        mark = "." if pointed else ","
        refuse(
            column.values,
            (column.values == doubtful[0]).to_numpy(),
            f", which could be {text_numbers.value(doubtful[0], mark):g} or "
            f"{text_numbers.value(doubtful[0], text_numbers.other(mark)):g}. Say which mark "
            "the decimals have: pmm.read_table(path, decimal='.'), or ','.",
        )
    return None


def _dates(columns: list[_SheetCells], style: Style) -> dict[int, pd.Series]:
    """By position, the columns that are dates. One may show the order of another's parts."""
    dated = {k: c.text() for k, c in enumerate(columns) if not c.marks and c.is_dated}
    orders = {text_dates.order_shown(values) for values in dated.values()} - {None}
    found = {}
    for k, values in dated.items():
        dayfirst = style.dayfirst
        if dayfirst is None and len(orders) == 1:
            (dayfirst,) = orders
        try:
            parsed = text_dates.parse(values, dayfirst)
        except DataError:
            if style.strict:
                raise
        else:
            zoned = values.astype(str).str.contains(r":.*(?:Z|[-+]\d\d:?\d\d)$").any()
            found[k] = parsed if zoned else parsed.dt.tz_localize(None)
    return found


def _typed(body: pd.DataFrame, style: Style) -> pd.DataFrame:
    columns = [_SheetCells(values) for _, values in body.items()]
    shown = {column.marks[0] for column in columns if len(column.marks) == 1}
    typed = _dates(columns, style)
    for k, column in enumerate(columns):
        if k not in typed:
            decimal = _decimal(column, shown, style)
            typed[k] = column.text() if decimal is None else column.numbers(decimal)
    return pd.DataFrame(dict(sorted(typed.items()))).set_axis(body.columns, axis=1)


def _trimmed(cell: Any) -> Any:
    return cell.strip() if isinstance(cell, str) else "" if pd.isna(cell) else cell


def table_in(cells: Array, style: Style) -> pd.DataFrame:
    """`cells` are objects, of shape (rows, columns)."""
    cells = np.frompyfunc(_trimmed, 1, 1)(cells)
    cells = cells[(cells != "").any(axis=1)]
    if not len(cells):
        raise DataError("It is empty.")
    cells = cells[_header_row(cells) if style.skiprows is None else 0 :]
    cells = _without_notes(cells[:, (cells != "").any(axis=0)])
    if _is_data(cells[0], len(cells)):
        return _typed(pd.DataFrame(cells, dtype=object), style)
    names = [label(cell) or f"Unnamed: {k}" for k, cell in enumerate(cells[0])]
    body = pd.DataFrame(cells[1:], columns=names, dtype=object)
    if len(names) > 1 and _numbers_rows(names[0], body.iloc[:, 0], names[1:]):
        body = body.iloc[:, 1:]
    return _typed(body, style)
