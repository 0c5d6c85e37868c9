"""Each column's type. Cells keep their text, unless another type loses nothing and is not in doubt.

Arrow converts the usual columns whole. The rest are judged by their distinct values.
"""

import contextlib
import datetime
import re
from collections.abc import Iterable
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.tables import text_dates, text_numbers
from pmc_markov.tables.columns import MISSING, SHEET_ERRORS, Doubtful, caution, refuse
from pmc_markov.tables.reading.style import Style, among
from pmc_markov.tables.states import label

Cells: TypeAlias = Any  # a column: Arrow's text from a text file, or NumPy's objects from a sheet
_BLANKS = MISSING | {"."}
_EXACT = 2**53  # a longer whole number is an identifier, whose last digits a float would lose
_SAMPLE = 300  # cells, from which a column's likely type is seen
_PADDED = re.compile(r"[-+]?0\d")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,14})(\.0*)?")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")


def as_series(cells: Cells, name: Any) -> pd.Series:
    """A column as it is, in pandas' own type for text."""
    if isinstance(cells, np.ndarray):
        return pd.Series(cells, name=name, dtype=object)
    return cells.to_pandas().rename(name)


def _without_blanks(cells: Cells, blanks: set[str]) -> Cells:
    if isinstance(cells, np.ndarray):
        return np.where([cell in blanks for cell in cells], np.array(None), cells)
    if (pc.min(pc.binary_length(cells)).as_py() or 0) > max(map(len, blanks)):
        return cells
    blank = pc.is_in(cells, pa.array(blanks))
    return (
        pc.if_else(blank, pa.scalar(None, pa.string()), cells) if pc.any(blank).as_py() else cells
    )


def _is_padded(cells: Cells) -> bool:
    """Whether some number begins with a zero that it does not need, as a code may."""
    zeros = cells.filter(pc.starts_with(cells, "0"))
    return bool(pc.any(pc.match_substring_regex(zeros, r"^0[^.,eE]")).as_py())


def _floats(cells: Cells, decimal: str) -> Cells:
    """Each chunk is converted by itself, so that there is never a second copy of the text."""
    if decimal == ".":
        return pc.cast(cells, pa.float64())
    # A point, which would mark thousands, must make the conversion fail.
    plain = (
        pc.replace_substring(pc.replace_substring(x, ".", "?"), ",", ".") for x in cells.chunks
    )
    return pa.chunked_array([pc.cast(chunk, pa.float64()) for chunk in plain], pa.float64())


def _spellings_merge(cells: Cells, values: Cells) -> bool:
    """Whether two texts, such as 1.1 and 1.10, give one number that is not whole."""
    long = pc.and_(pc.ends_with(cells, "0"), pc.not_equal(values, pc.floor(values)))
    alike = pc.unique(values.filter(long))
    return bool(len(alike)) and len(pc.unique(cells.filter(pc.is_in(values, alike)))) > len(alike)


def _could_be_codes(texts: Iterable[str]) -> bool:
    """Whether they have only digits and points. A model can still read such text as numbers."""
    return all(text.replace(".", "", 1).isdigit() for text in texts)


class _FileColumn:
    """A column's cells, and what they could be."""

    def __init__(self, name: Any, cells: Cells, style: Style) -> None:
        self.name, kept = name, among([*style.text, *style.labels], [name])
        self.cells = _without_blanks(cells, {""} if among(style.text, [name]) else _BLANKS)
        is_text = not isinstance(cells, np.ndarray)
        present = self.cells.drop_null() if is_text else self.cells[pd.notna(self.cells)]
        self.sample = np.asarray(present[:_SAMPLE], object).tolist()
        self.marks = self._marks_of(self.sample)  # those with which it is numbers
        self._fast = self._by_arrow(style) if is_text and self.marks else None
        if self.marks and self._fast is None:
            self.distinct = self.first_rows[1].tolist()
            self.marks = self._marks_of(self.distinct)
        elif self._fast is not None and not (kept or (self.marks == [","] and style.sep == ",")):
            self.cells = None  # it is sure to be numbers, and its text is large

    @staticmethod
    def _marks_of(cells: list[Any]) -> list[str]:
        texts = [text_numbers.tidy(cell) for cell in cells if isinstance(cell, str)]
        numeric = all(isinstance(cell, str | Real) for cell in cells)
        padded = any(map(_PADDED.match, texts)) and _could_be_codes(texts)
        return text_numbers.marks(texts) if numeric and not padded else []

    def _by_arrow(self, style: Style) -> pd.Series | None:
        """Plain numbers, if the sample shows how to read them and the rest agree."""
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
        return as_series(self.cells, self.name).infer_objects()

    def labels(self) -> pd.Series:
        """As written; but as numbers if all are whole, and plainly so."""
        if self._fast is not None and self._fast.dtype == np.int64:
            return self._fast
        distinct = self.text().dropna().unique() if self.marks else ["none"]
        return self.numbers(".") if all(_WHOLE.fullmatch(str(x)) for x in distinct) else self.text()

    def doubtful(self) -> list[str]:
        """The texts whose values depend on the decimal mark."""
        distinct = [] if self._fast is not None else self.distinct
        return [cell for cell in distinct if isinstance(cell, str) and re.search("[.,]", cell)]

    def numbers(self, decimal: str) -> pd.Series:
        """Or text, if that would merge spellings or lose digits."""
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
        """Dates, if they are all in the standard form."""
        if not isinstance(self.cells, np.ndarray) and all(map(_TIMESTAMP.fullmatch, self.sample)):
            with contextlib.suppress(pa.ArrowInvalid):
                return as_series(pc.cast(self.cells, pa.timestamp("us")), self.name)
        return None

    @cached_property
    def first_rows(self) -> tuple[Array, pd.Series]:
        """Each cell's position among the distinct ones, and those, indexed by their first rows."""
        codes, distinct = pd.factorize(as_series(self.cells, self.name))
        rows = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(distinct)))
        return codes, pd.Series(np.asarray(distinct, object), rows, object, self.name)

    @property
    def may_be_dates(self) -> bool:
        return not self.marks and all(map(_is_whole_date, self.sample))


def _narrowed(values: pd.Series) -> pd.Series:
    own = values.to_numpy()
    whole = all(((x == np.floor(x)) & (np.abs(x) < _EXACT)).all() for x in (own[:_SAMPLE], own))
    return values.astype(np.int64) if whole else values


def _is_whole_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and text_dates.has_day(cell))


def _decimal(column: _FileColumn, shown: set[str], style: Style) -> str | None:
    """A column's decimal mark, given those that the file's others have `shown`; None for text."""
    if style.decimal is not None:
        return style.decimal if style.decimal in column.marks else None
    if len(column.marks) < 2:
        # Between commas, and beside points, "1,2" is more likely a list than a number.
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
    """Or text, if it is not meant as dates. Another column may show the order of its parts."""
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


def converted(names: list[Any], cells: list[Cells], style: Style) -> pd.DataFrame:
    """A table of these columns. It empties `cells`, to spare memory."""
    as_text, as_labels = among(style.text, names), among(style.labels, names)
    columns = [_FileColumn(name, cells.pop(0), style) for name in names]
    free = [column for column in columns if str(column.name) not in as_text | as_labels]
    shown = {column.marks[0] for column in free if len(column.marks) == 1}
    dated = [column for column in free if column.may_be_dates and column.sample]
    orders = {text_dates.order_shown(c.first_rows[1]) for c in dated if c.timestamps is None} - {
        None
    }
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
                raise DataError(
                    f"{error} To keep it as text, add text=[{column.name!r}]."
                ) from None
            typed.append(
                column.text().map(Doubtful, na_action="ignore") if column.marks else column.text()
            )
        column.cells = None
    table = pd.DataFrame(dict(enumerate(typed)), copy=False).set_axis(names, axis=1)
    for name, values in (x for x in table.items() if not style.for_model):
        if values.dtype.kind == "O" and (wrong := values.isin(SHEET_ERRORS)).any():
            row = int(np.argmax(wrong))
            caution(
                table, name, f"has {values.iloc[row]!r} in row {row}, where a formula has no result"
            )
    return table


def _as_text(cell: Any) -> str:
    return cell if isinstance(cell, str) else label(cell)
