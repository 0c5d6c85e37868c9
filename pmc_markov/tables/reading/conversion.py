"""Choosing the type of each column of a text file or a sheet: numbers, dates or text.

Cells keep their text unless another type loses nothing and is unambiguous. Arrow converts the usual
columns whole, and the rest are judged by their distinct values. A "mark" is the character before
the decimals, which is a point or a comma.
"""

import contextlib
import datetime
import re
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.tables import text_dates, text_numbers
from pmc_markov.tables.columns import (
    MISSING,
    SHEET_ERRORS,
    Doubtful,
    caution,
    note_rows,
    refuse,
    row_name,
)
from pmc_markov.tables.reading.style import Style, among
from pmc_markov.tables.states import label

# A column's cells: Arrow's text from a text file, or NumPy's objects from a sheet.
Cells: TypeAlias = pa.ChunkedArray | Array
_BLANKS = MISSING | {"."}
_EXACT = 2**53  # a longer whole number is an identifier, whose last digits a float would lose
_SAMPLE = 300  # how many cells are used to judge a column's likely type
_PADDED = re.compile(r"[-+]?0\d")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,14})(\.0*)?")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")


def as_series(cells: Cells, name: Hashable) -> pd.Series:
    """Return a column's cells as a Series, unconverted. Arrow's text gets pandas' type for text."""
    if isinstance(cells, np.ndarray):
        return pd.Series(cells, name=name, dtype=object)
    return cells.to_pandas().rename(name)


def _without_blanks(cells: Cells, blanks: set[str]) -> Cells:
    """Return the cells with a missing value in place of each text that is among the `blanks`."""
    if isinstance(cells, np.ndarray):
        return np.where([cell in blanks for cell in cells], np.array(None), cells)
    if (pc.min(pc.binary_length(cells)).as_py() or 0) > max(map(len, blanks)):
        return cells
    blank = pc.is_in(cells, pa.array(blanks))
    if not pc.any(blank).as_py():
        return cells
    # `if_else` would be plainer, but before Arrow 24 it corrupts the text of a sliced array.
    return cells.take(pa.array(np.arange(len(cells), dtype=np.int32), mask=blank.to_numpy()))


def _is_padded(cells: pa.ChunkedArray) -> bool:
    """Whether some number begins with a zero that it does not need, as a code may."""
    zeros = cells.filter(pc.starts_with(cells, "0"))
    return bool(pc.any(pc.match_substring_regex(zeros, r"^0[^.,eE]")).as_py())


def _floats(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Convert Arrow's text to floats with this `decimal` mark, or raise `ArrowInvalid`.

    Each chunk is converted separately, so that there is never a second copy of the text.
    """
    if decimal == ".":
        return pc.cast(cells, pa.float64())
    # A point, which would mark thousands, must make the conversion fail.
    plain = (
        pc.replace_substring(pc.replace_substring(x, ".", "?"), ",", ".") for x in cells.chunks
    )
    return pa.chunked_array([pc.cast(chunk, pa.float64()) for chunk in plain], pa.float64())


def _spellings_merge(cells: pa.ChunkedArray, values: pa.ChunkedArray) -> bool:
    """Whether two texts, such as 1.1 and 1.10, give one number that is not whole."""
    long = pc.and_(pc.ends_with(cells, "0"), pc.not_equal(values, pc.floor(values)))
    alike = pc.unique(values.filter(long))
    return bool(len(alike)) and len(pc.unique(cells.filter(pc.is_in(values, alike)))) > len(alike)


def _could_be_codes(texts: Iterable[str]) -> bool:
    """Whether all the texts are digits with at most one point, as codes may be.

    If such a column is kept as text, a model can still read it as numbers.
    """
    return all(text.replace(".", "", 1).isdigit() for text in texts)


class _FileColumn:
    """One column of a file, with the ways of reading it as text, labels, numbers or dates.

    `sample` holds its first cells that are not blank. `marks` lists the decimal marks under which
    it is numbers, and is empty if it is not numbers. `_fast` holds the numbers if Arrow could
    convert the whole column.
    """

    def __init__(self, name: Hashable, cells: Cells, lines: Array, style: Style) -> None:
        self._lines = lines
        self.name, kept = name, among([*style.text, *style.labels], [name])
        self.cells = _without_blanks(cells, {""} if among(style.text, [name]) else _BLANKS)
        is_text = not isinstance(cells, np.ndarray)
        present = pc.drop_null(self.cells) if is_text else self.cells[pd.notna(self.cells)]
        self.sample = np.asarray(present[:_SAMPLE], object).tolist()
        self.marks = self._marks_of(self.sample)
        self._fast = self._by_arrow(style) if is_text and self.marks else None
        if self.marks and self._fast is None:
            self.distinct = self.first_rows[1].tolist()
            self.marks = self._marks_of(self.distinct)
        elif self._fast is not None and not (kept or (self.marks == [","] and style.sep == ",")):
            self.cells = None  # free the text, since the column is sure to be numbers

    @staticmethod
    def _marks_of(cells: list[Hashable]) -> list[str]:
        """Return the decimal marks under which all the cells are numbers, and not padded codes."""
        texts = [text_numbers.tidy(cell) for cell in cells if isinstance(cell, str)]
        numeric = all(isinstance(cell, str | Real) for cell in cells)
        padded = any(map(_PADDED.match, texts)) and _could_be_codes(texts)
        return text_numbers.marks(texts) if numeric and not padded else []

    def _by_arrow(self, style: Style) -> pd.Series | None:
        """Convert the column to numbers with Arrow, or return None if it needs a closer look.

        This succeeds if the sample shows how to read plain numbers, and the other cells agree.
        """
        cells, mark = self.cells, style.decimal or self.marks[0]
        if mark not in self.marks or _is_padded(cells):
            return None
        with contextlib.suppress(pa.ArrowInvalid):
            if all(map(_WHOLE.fullmatch, self.sample)) and "." not in "".join(self.sample):
                values = pc.cast(cells, pa.int64())
                low, high = (x.as_py() or 0 for x in pc.min_max(values).values())
                return as_series(values, self.name) if max(-low, high) < _EXACT else None
            if len(self.marks) > 1 and style.decimal is None:
                return None
            values = _floats(cells, mark)
            finite = pc.all(pc.is_finite(values)).as_py()
            if finite and (mark == "," or not _spellings_merge(cells, values)):
                return _narrowed(as_series(values, self.name))
        return None

    def text(self) -> pd.Series:
        """Return the column as the file has it, with its blanks missing."""
        note_rows(values := as_series(self.cells, self.name).infer_objects(), self._lines)
        return values

    def labels(self) -> pd.Series:
        """Return the column as written, or as numbers if all its cells are plain whole numbers."""
        if self._fast is not None and self._fast.dtype == np.int64:
            return self._fast
        distinct = self.text().dropna().unique() if self.marks else ["none"]
        return self.numbers(".") if all(_WHOLE.fullmatch(str(x)) for x in distinct) else self.text()

    def doubtful(self) -> list[str]:
        """Return the distinct texts whose values depend on the decimal mark."""
        distinct = [] if self._fast is not None else self.distinct
        return [cell for cell in distinct if isinstance(cell, str) and re.search("[.,]", cell)]

    def numbers(self, decimal: str) -> pd.Series:
        """Return the column as numbers.

        It stays text if numbers would merge two spellings, such as 1.1 and 1.10, or lose digits.
        """
        if self._fast is not None:
            return self._fast
        texts = {x: text_numbers.tidy(x) for x in self.distinct if isinstance(x, str)}
        read = np.array(
            [text_numbers.value(texts[x], decimal) if x in texts else x for x in self.distinct],
            float,
        )
        pairs = zip(self.distinct, read.tolist(), strict=True)
        parts = {texts[x]: value for x, value in pairs if x in texts and value % 1}
        merged = len(set(parts.values())) < len(parts) and _could_be_codes(texts.values())
        if merged or any(text.isdigit() and float(text) >= _EXACT for text in texts.values()):
            return self.text()
        return _narrowed(pd.Series(np.r_[read, np.nan][self.first_rows[0]], name=self.name))

    @cached_property
    def timestamps(self) -> pd.Series | None:
        """The column as timestamps if all its cells are ISO 8601 text, and otherwise None."""
        if not isinstance(self.cells, np.ndarray) and all(map(_TIMESTAMP.fullmatch, self.sample)):
            with contextlib.suppress(pa.ArrowInvalid):
                return as_series(pc.cast(self.cells, pa.timestamp("us")), self.name)
        return None

    @cached_property
    def first_rows(self) -> tuple[Array, pd.Series]:
        """Each cell's position among the distinct values, and a Series of those values.

        The Series is indexed by the row in which each value first appears.
        """
        codes, distinct = pd.factorize(as_series(self.cells, self.name))
        rows = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(distinct)))
        values = pd.Series(np.asarray(distinct, object), rows, object, self.name)
        note_rows(values, self._lines)
        return codes, values

    @property
    def may_be_dates(self) -> bool:
        """Whether the column is not numbers, and every cell of its sample looks like a date."""
        return not self.marks and all(map(_is_whole_date, self.sample))


def _narrowed(values: pd.Series) -> pd.Series:
    """Return floats as integers if all of them are whole and exact, and otherwise unchanged."""
    array = values.to_numpy()
    whole = all(((x == np.floor(x)) & (np.abs(x) < _EXACT)).all() for x in (array[:_SAMPLE], array))
    return values.astype(np.int64) if whole else values


def _is_whole_date(cell: Hashable) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and text_dates.has_day(cell))


def _decimal(column: _FileColumn, shown: set[str], style: Style) -> str | None:
    """Return a column's decimal mark, or None if it should stay text.

    `shown` holds the marks that the file's unambiguous columns use. If the column could be read
    with either mark and nothing settles which, it is refused.
    """
    if style.decimal is not None:
        return style.decimal if style.decimal in column.marks else None
    if len(column.marks) < 2:
        # In a comma-separated file with decimal points elsewhere, "1,2" is probably a list.
        a_list = column.marks == [","] and "." in shown and style.sep == ","
        return None if a_list or not column.marks else column.marks[0]
    doubtful = column.doubtful()
    if not doubtful or len(shown) == 1:
        return next(iter(shown), ".")
    pointed = "." in doubtful[0]
    if pointed and style.sep in (",", " ", None):
        return "."
    mark, text, values = "." if pointed else ",", text_numbers.tidy(doubtful[0]), column.text()
    refuse(
        values,
        (values == doubtful[0]).to_numpy(),
        f", which could be {text_numbers.value(text, mark):g} or "
        f"{text_numbers.value(text, text_numbers.other(mark)):g}. Say which mark the decimals "
        "have: pmm.read_table(path, decimal='.'), or ','.",
    )
    return None


def _dates(column: _FileColumn, orders: set[bool | None], style: Style) -> pd.Series:
    """Return a column as timestamps, or as text if it is not meant as dates.

    `orders` holds what the file's columns of dates show: True for the day first, and False for the
    month first. If they agree, that order is used unless the user gave one.
    """
    if (found := column.timestamps) is not None:
        return found
    (codes, distinct), dayfirst, yearfirst = column.first_rows, style.dayfirst, style.yearfirst
    if not all(map(_is_whole_date, distinct)) or not text_dates.are_meant(distinct):
        return column.text()
    if dayfirst is not None and yearfirst is None:
        yearfirst = False
    if dayfirst is None and len(orders) == 1:
        (dayfirst,) = orders
    parsed = text_dates.parse(distinct, dayfirst, yearfirst)
    zoned = any(text_dates.ZONE.search(str(value)) for value in distinct)
    parsed = parsed if zoned else parsed.dt.tz_localize(None)
    return pd.Series(parsed.array.take(codes, allow_fill=True), name=column.name)


def converted(
    names: Sequence[Hashable], cells: list[Cells], lines: Array, style: Style
) -> pd.DataFrame:
    """Return a table of these columns, each converted to its type. `lines` numbers the rows.

    `cells` is emptied to save memory. An ambiguous column is refused, unless the table is read for
    a model, which may never use it. Then ambiguous dates stay text, and ambiguous numbers are
    wrapped in `Doubtful`.
    """
    as_text, as_labels = among(style.text, names), among(style.labels, names)
    columns = [_FileColumn(name, cells.pop(0), lines, style) for name in names]
    free = [column for column in columns if str(column.name) not in as_text | as_labels]
    shown = {column.marks[0] for column in free if len(column.marks) == 1}
    dated = [column for column in free if column.may_be_dates and column.sample]
    orders = {text_dates.order_shown(c.first_rows[1]) for c in dated if c.timestamps is None}
    orders.discard(None)
    typed = []
    for column in columns:
        try:
            if str(column.name) in as_text:
                typed.append(column.text().map(_as_text, na_action="ignore"))
            elif str(column.name) in as_labels:
                typed.append(column.labels())
            elif column in dated:
                typed.append(_dates(column, orders, style))
            else:
                decimal = _decimal(column, shown, style)
                typed.append(column.text() if decimal is None else column.numbers(decimal))
        except DataError as error:
            if not style.for_model:
                message = f"{error} To keep it as text, add text=[{column.name!r}]."
                raise DataError(message) from None
            text = column.text()
            typed.append(text.map(Doubtful, na_action="ignore") if column.marks else text)
        column.cells = None
    table = pd.DataFrame(dict(enumerate(typed)), copy=False).set_axis(names, axis=1)
    note_rows(table, lines)
    for name, values in (x for x in table.items() if not style.for_model):
        if values.dtype.kind == "O" and (wrong := values.isin(SHEET_ERRORS)).any():
            cell = f"{values[wrong].iloc[0]!r} in row {row_name(table, np.argmax(wrong))}"
            caution(table, name, f"has {cell}, where a formula has no result")
    return table


def _as_text(cell: Hashable) -> str:
    return cell if isinstance(cell, str) else label(cell)
