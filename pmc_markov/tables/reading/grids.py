"""Finding the table among the raw cells of a text file or a sheet.

A "grid" is all of a file's cells, which may include a title above the table and notes below it.
This module finds the header and the last row, and has the columns converted to their types.
"""

import datetime
import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.tables import text_dates, text_numbers
from pmc_markov.tables.columns import MISSING, as_number
from pmc_markov.tables.reading.conversion import Cells, as_series, converted
from pmc_markov.tables.reading.style import Style
from pmc_markov.tables.states import label

# How many of the first rows are searched for the header, and how many of the last for notes.
_TOP, _BOTTOM = 200, 30
_PROSE = re.compile(r"[^\W\d]{3}.*[ :].*[^\W\d]{3}|^[#*]|^\(?\d+ (rows?|records?)\b")
_SUMMARY = re.compile(r"(?i)(grand )?totals?\b|(sum|source|notes?)\b")


class CellGrid(NamedTuple):
    """A file's raw cells, held by column. A blank cell is empty text."""

    columns: list[Cells]
    lines: Array  # where each row begins in the file or sheet
    widths: Array  # how many fields each row had

    def rows(self, first: int, last: int) -> Array:
        """Return the rows from `first` up to `last` as objects, shaped (rows, columns)."""
        return np.column_stack([np.asarray(cells[first:last], object) for cells in self.columns])

    def take(self, rows: slice | Array) -> Self:
        """Return a grid of the rows that a slice or a boolean mask selects."""
        by_mask = not isinstance(rows, slice)
        columns = [
            cells.filter(rows) if by_mask and not isinstance(cells, np.ndarray) else cells[rows]
            for cells in self.columns
        ]
        return type(self)(columns, self.lines[rows], self.widths[rows])


def _trimmed(cells: Cells) -> Cells:
    """Return a column's cells without the white space around their text."""
    if isinstance(cells, np.ndarray):
        return np.frompyfunc(lambda x: x.strip() if isinstance(x, str) else x, 1, 1)(cells)
    # As signed bytes, white space and all that is not ASCII are at most " ". Most columns have
    # no such byte, and need no trimming.
    texts = (np.frombuffer(chunk.buffers()[2] or b"", np.int8) for chunk in cells.chunks)
    plain = all(text.min(initial=127) > ord(" ") for text in texts)
    return cells if plain else pc.utf8_trim_whitespace(cells)


def _filled(cells: Cells) -> Array:
    """Return a mask of the cells that are not blank."""
    return cells != "" if isinstance(cells, np.ndarray) else pc.not_equal(cells, "").to_numpy()


def _is_value(cell: Hashable) -> bool:
    """Whether a cell is a number or a date, which a column's name seldom is."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date) or not np.isnan(as_number(cell))
    return bool(text_numbers.marks([text_numbers.tidy(cell)])) or text_dates.looks_like_date(cell)


def _is_comment(row: Array, below: Array) -> bool:
    """Whether a row is a comment: it begins with #, and the row `below` holds no number.

    A header may begin with # too, but then numbers follow it.
    """
    first = next(str(cell) for cell in row if cell != "")
    return first.startswith("#") and all(np.isnan(as_number(cell)) for cell in below)


def _header_row(cells: Array, lines: Array, as_prose: Array) -> int:
    """Return the position of the header among a file's first rows, `cells` (rows, columns).

    The header is the first row that names the columns that are mostly filled, unless that row is a
    title or a comment. `lines` gives each row's line in the file. `as_prose` marks the rows in
    which a space follows the first separator, as it would in a sentence.
    """
    filled = cells != ""
    body = filled[filled.sum(axis=1) >= min(2, filled.sum(axis=1).max())]
    dense = np.flatnonzero(body.mean(axis=0) > 0.5)
    full = filled[:, dense[1:]].all(axis=1)  # a first column of row names may have no name

    def is_names(k: int) -> bool:
        """Whether row `k` has no number or date, and no cell that recurs lower in its column."""
        again = ((cells[k + 1 :] == cells[k]) & filled[k]).any()
        return k < len(cells) and not (again or any(map(_is_value, cells[k])))

    for k in np.flatnonzero(full).tolist():
        if k + 1 < len(cells) and _is_comment(cells[k], cells[k + 1]):
            continue
        if k + 2 < len(cells):
            under = next((j for j in range(k + 1, len(cells) - 1) if full[j]), k + 1)
            apart = lines[under] > lines[k] + 1 or (as_prose[k] and not as_prose[under])
            beyond = filled[k].sum() > filled[under:].any(axis=0).sum()
            above_values = any(map(_is_value, cells[under + 1]))
            if (apart or beyond) and above_values and is_names(under):
                continue
        most_named = k > 0 and filled[k - 1, dense].sum() >= max(2, len(dense) / 2)
        if most_named and lines[k] == lines[k - 1] + 1 and is_names(k - 1) and not is_names(k):
            return k - 1  # a header that leaves some column without a name
        return k
    return 0


def _is_data(row: Array, rows: int) -> bool:
    """Whether the first `row` of a grid that has `rows` rows is data, and not a header.

    A row of numbers is a header only if they count up by one, as numbered states do, and the grid
    is not already square with it.
    """
    texts = [text_numbers.tidy(str(cell)) for cell in row]
    if not text_numbers.marks(texts):
        return False
    values = np.array([as_number(text) for text in texts])
    counting = (np.diff(values) == 1).all() and (len(row) > 1 or values[0] == 0)
    return rows == len(row) or not counting


def _without_notes(grid: CellGrid) -> CellGrid:
    """Drop the notes under a table, such as its source or its totals, with a warning."""
    count, top = len(grid.lines), grid.rows(0, _TOP)
    first = int(np.argmax(top[0] != "")) if top[0, 0] == "" and (top[:, 0] == "").all() else 0
    keys = [_is_value(cell) for cell in top[1:, first] if cell not in MISSING]
    offset = max(count - _BOTTOM, 0)
    bottom, last = grid.rows(offset, count), count
    while last > max(offset, 2) and (top[0] != "").sum() > 1:
        row = bottom[last - 1 - offset]
        text, alone = str(row[first]), (np.delete(row, first) == "").all()
        # Beside other cells, words make a note only under a column that otherwise has none.
        foreign = any(keys) and all(keys[: np.sum(keys)]) and not _is_value(row[first])
        short = (
            grid.widths[last - 1] != grid.widths[0]
            or grid.lines[last - 1] > grid.lines[last - 2] + 1
        )
        prose, summary = _PROSE.search(text), _SUMMARY.match(text)
        if not ((prose and (alone or short or foreign)) or (summary and (alone or foreign))):
            break
        last -= 1
    if last < count:
        note, lines = str(bottom[last - offset, first])[:80], grid.lines[last:].tolist()
        warn(
            f"The note {note!r} under the table was set aside (line {listing(lines, 5)}).",
            DataWarning,
        )
    return grid.take(slice(last))


def _check_widths(grid: CellGrid, sep: str) -> None:
    """Refuse a row that has values beyond the header's last field, and warn of short rows."""
    named = grid.widths[0]
    for cells in grid.columns[named:]:
        for k in np.flatnonzero(_filled(cells))[:1]:
            row = sep.join(grid.rows(k, k + 1)[0, : grid.widths[k]])
            raise DataError(
                f"On line {grid.lines[k]}, the row {row[:80]!r} has more fields than the header. "
                f"Put quotes about any value that holds {sep!r}."
            )
    needed = 1 + max(
        k for k, cells in enumerate(grid.columns[:named]) if _filled(cells[:_TOP]).any()
    )
    if len(short := np.flatnonzero(grid.widths < needed)):
        only_last = short[0] == len(grid.lines) - 1
        cut = "the file may be cut off" if only_last else "a value may be shifted"
        lines = listing(grid.lines[short].tolist(), 5)
        warn(
            f"{len(short):,} row(s) are short (line {lines}), so {cut}. "
            "Their last columns were left blank.",
            DataWarning,
        )


def _numbers_rows(cells: Cells, others: Iterable[str]) -> bool:
    """Whether a column holds only the row numbers that R and pandas write.

    It does not if the numbers are also the names of the `others`, the remaining columns, since they
    are then the states of a matrix.
    """
    if not len(cells) or label(np.asarray(cells[:1], object)[0]) not in ("0", "1"):
        return False
    texts = as_series(cells, "").astype(str).str.removesuffix(".0")
    counts = (texts == (int(texts.iloc[0]) + pd.Series(range(len(cells)))).astype(str)).all()
    return bool(counts) and (len(texts) > _TOP or set(texts) != set(others))


def table_in(grid: CellGrid, style: Style) -> pd.DataFrame:
    """Find the table among a grid's cells, and return it with its columns converted.

    The grid is emptied, to save memory. A table with no header has its columns numbered from zero.
    """
    untrimmed = zip(grid.lines[: 2 * _TOP], grid.rows(0, 2 * _TOP), strict=True)
    prose = [line for line, row in untrimmed if len(row) > 1 and str(row[1]).startswith(" ")]
    used = np.zeros(len(grid.lines), bool)
    for k, cells in enumerate(grid.columns):
        grid.columns[k] = _trimmed(cells)
        used = used if used.all() else used | _filled(grid.columns[k])
    if not used.any():
        raise DataError("It is empty.")
    given, grid = grid.columns, grid.take(slice(None) if used.all() else used)
    given.clear()
    if style.skiprows is None:
        lines = grid.lines[:_TOP]
        grid = grid.take(slice(_header_row(grid.rows(0, _TOP), lines, np.isin(lines, prose)), None))
    grid = _without_notes(grid)
    if style.sep is not None:
        _check_widths(grid, style.sep)
    grid = grid._replace(
        columns=[
            cells for cells in grid.columns if _filled(cells[:_TOP]).any() or _filled(cells).any()
        ]
    )
    (head,) = grid.rows(0, 1)
    if _is_data(head, len(grid.lines)):
        return converted(list(range(len(head))), grid.columns, grid.lines, style)
    names = [label(cell) or f"Unnamed: {k}" for k, cell in enumerate(head)]
    grid = grid.take(slice(1, None))
    if len(names) > 1 and head[0] == "" and _numbers_rows(grid.columns[0], names[1:]):
        del names[0], grid.columns[0]
    return converted(names, grid.columns, grid.lines, style)
