"""Reading delimited text files: finding the separator, and splitting the lines into cells.

Arrow does most of the splitting. The result is a `CellGrid` of raw cells, in which `grids.table_in`
finds the table. A row's "width" is its number of fields.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pmc_markov.compute.threads import spans
from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.tables.reading.encodings import as_utf8
from pmc_markov.tables.reading.grids import CellGrid, table_in
from pmc_markov.tables.reading.style import CELLS, Style

_SEPARATORS = "\t;|,"  # in a tie the earlier wins, since commas also mark decimals
_LETTER = re.compile(r"[^\W\d]")
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')
_SAMPLE_ROWS, _SAMPLE_BYTES = 200, 100_000
_MOST_COLUMNS, _NOTES = 50_000, 2


def _fields(text: str, sep: str, quoted: bool = True) -> Iterator[list[str]]:
    """Iterate over the rows of `text`, each as a list of fields."""
    quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, quoting=quoting)


def _widths(sample: str, sep: str) -> list[int]:
    """Return the number of fields in each of the sample's first rows that are not blank."""
    filled = (row for row in _fields(sample, sep) if "".join(row).strip())
    return [len(row) for row in itertools.islice(filled, _SAMPLE_ROWS)]


def _usual(widths: list[int]) -> tuple[int, int]:
    """Return how many rows have the commonest width above one, and that width."""
    counts = Counter(width for width in widths if width > 1)
    return max(((count, width) for width, count in counts.items()), default=(0, 1))


def _separator(sample: str) -> str:
    """Return the separator that cuts the most rows of `sample` into the same number of fields.

    A space is chosen only if no other separator cuts any row.
    """
    usual = {sep: _usual(_widths(sample, sep)) for sep in _SEPARATORS}
    sep = max(usual, key=lambda sep: usual[sep][0])
    if sep == ",":  # a title and a note may have commas, and so may each row's text or decimals
        enough = max(usual[sep][0] - _NOTES, 2)
        sep = max([sep, *(x for x in usual if usual[x][0] >= enough)], key=lambda x: usual[x][1])
    widths = _widths(sample, sep)
    agreeing, width = _usual(widths)
    if sep == "," and width == 2 and widths[0] == 1 and re.fullmatch(r".*\n[-\d,.\s]*", sample):
        return "\t"  # a name above one column of numbers with commas
    spaced = _widths(re.sub(r"(?m) +$", "", sample), " ")
    several = sum(width > 1 for width in spaced)
    if not agreeing and several >= max(len(spaced) - 1, 2) and 2 * _usual(spaced)[0] > len(spaced):
        return " "
    return sep


def _split(content: bytes, sep: str, width: int, quoted: bool) -> CellGrid:
    """Split a file into a grid of text, expecting `width` fields in each row.

    Arrow rejects rows of another width, so those are split separately and put back in their places.
    Short rows are padded with empty text.
    """
    odd: dict[int, list[str]] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        try:
            odd[row.number - 1] = next(_fields(row.text, sep, quoted), [])
        except csv.Error:
            return "error"
        return "skip"

    names = [str(k) for k in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(use_threads=False, column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=sep,
            quote_char='"' if quoted else False,
            newlines_in_values=quoted and b'"' in content,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )
    count, most = len(table) + len(odd), max([width, *map(len, odd.values())])
    check_limit(CELLS, count * most)
    if most > _MOST_COLUMNS:
        raise DataError(f"It has a row of {most:,} fields, but the limit is {_MOST_COLUMNS:,}.")
    columns, widths = table.columns, np.full(count, width, np.int32)
    if odd:
        widths[list(odd)] = [len(row) for row in odd.values()]
        order = np.argsort(np.r_[np.delete(np.arange(count), list(odd)), list(odd)])
        columns += [pa.chunked_array([pa.repeat("", len(table))])] * (most - width)
        more = itertools.zip_longest([""] * most, *odd.values(), fillvalue="")
        columns = [
            pa.chunked_array([*column.chunks, pa.array(cells[1:], pa.string())]).take(order)
            for column, cells in zip(columns, more, strict=True)
        ]
    return CellGrid(columns, np.arange(1, count + 1, dtype=np.int32), widths)


def _joined(grid: CellGrid, sep: str, width: int) -> tuple[CellGrid, list[str]]:
    """Correct a grid's line numbers for the line breaks inside quoted cells.

    Returns the corrected grid, and the ranges of lines, such as "4 to 7", whose quoted cells seem
    to have swallowed whole rows.
    """
    breaks, marks = (
        np.sum([pc.count_substring(cells, mark).to_numpy() for cells in grid.columns], axis=0)
        for mark in ("\n", sep)
    )
    lines = grid.lines + np.cumsum(breaks) - breaks
    rows = np.flatnonzero((breaks > 0) & (marks >= np.maximum(breaks - 1, 1) * (width - 1)))
    return grid._replace(lines=lines), [f"{lines[k]} to {lines[k] + breaks[k]}" for k in rows]


def _line_ends(content: bytes) -> int:
    """Count the line feeds. NumPy does that several times faster than `bytes.count`."""
    data = np.frombuffer(content, np.uint8)
    return sum(int(np.count_nonzero(data[a:b] == ord("\n"))) for a, b in spans(len(data), 2**18))


def _delimited(content: bytes, sep: str, sample: str) -> CellGrid:
    """Split a file at `sep` into a grid, deciding whether its quotes enclose fields or are text.

    A warning is given if quotes join lines that look like separate rows.
    """
    width, mark = _usual(_widths(sample, sep))[1], re.escape(sep).encode()
    if width > _MOST_COLUMNS:
        raise DataError(f"It has rows of {width:,} fields, but the limit is {_MOST_COLUMNS:,}.")
    check_limit(CELLS, width * (_line_ends(content) + 1))
    if b'"' not in content:
        return _split(content, sep, width, quoted=False)
    if sep.encode() + b" " in content:  # a quote counts only at the start of a field
        content = re.sub(mark + b' +"', lambda _: sep.encode() + b'"', content)
    grid = _split(content, sep, width, quoted=True)
    unclosed = content.count(b'"') % 2 and not content.rstrip().endswith(b'"')
    if len(grid.lines) == _line_ends(content) + (not content.endswith(b"\n")) and not unclosed:
        return grid
    grid, joined = _joined(grid, sep, width)
    if not re.search(b'(?m)(?:^|%s)"[^\n%s]' % (mark, mark), content):
        plain = _split(content, sep, width, quoted=False)  # each quote is a ditto mark, or inches
        if (plain.widths[np.isin(plain.lines, grid.lines, invert=True)] == width).all():
            return plain
    if joined:
        warn(
            f"Lines {listing(joined, 3)} were joined by quotes into one row, though they look like "
            "several. If a quote there is a ditto mark or is never closed, remove it.",
            DataWarning,
        )
    return grid


def _spaced(text: str) -> CellGrid:
    """Split text into a grid at runs of spaces.

    If the columns are aligned, each field of a short row goes to the column under which it stands.
    """
    rows = [list(_WORD.finditer(line)) for line in text.split("\n")]
    width = _usual([len(row) for row in rows])[1]
    check_limit(CELLS, max(map(len, rows)) * len(rows))
    cells = [[_unquoted(word[0]) for word in row] for row in rows]
    spans = np.array([[word.span() for word in row] for row in rows if len(row) == width])
    if width > 1 and (spans[:, 1:, 0].min(axis=0) >= spans[:, :-1, 1].max(axis=0)).all():
        low, high = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
        for k, row in ((k, row) for k, row in enumerate(rows) if 0 < len(row) < width):
            under = [np.flatnonzero((word.start() < high) & (word.end() > low)) for word in row]
            if all(len(hits) == 1 for hits in under) and len(np.unique(under)) == len(row):
                placed = dict(zip(np.ravel(under).tolist(), cells[k], strict=True))
                cells[k] = [placed.get(column, "") for column in range(width)]
    by_column = itertools.zip_longest(*cells, fillvalue="")
    columns = [pa.chunked_array([texts], pa.string()) for texts in by_column]
    return CellGrid(columns, np.arange(1, len(rows) + 1), np.array([len(row) for row in cells]))


def _unquoted(word: str) -> str:
    return word[1:-1].replace('""', '"') if len(word) > 1 and word[0] == word[-1] == '"' else word


def _with_row_names(grid: CellGrid) -> CellGrid:
    """Give the header an empty first name if it is one field short, as R writes it.

    R puts no name above its row names. Any other grid is returned unchanged.
    """
    if len(grid.lines) < 2 or not grid.widths[0] == grid.widths[1] - 1 > 1:
        return grid
    width, (names, below) = grid.widths[1], grid.rows(0, 2)
    named = all(map(_LETTER.search, names[: width - 1]))
    if not named or all(map(_LETTER.search, below[1:width])):
        return grid
    if (grid.widths[:20] == width - 1)[1:].any():  # the header is not the only short row
        return grid
    pairs: Iterator[tuple[str, pa.ChunkedArray]] = zip(np.roll(names, 1), grid.columns, strict=True)
    columns = [pa.chunked_array([pa.array([name]), *cells[1:].chunks]) for name, cells in pairs]
    return CellGrid(columns, grid.lines, np.r_[width, grid.widths[1:]])


def read(content: bytes, style: Style) -> pd.DataFrame:
    """Return the table in the bytes of a delimited text file."""
    content, sep, skipped = as_utf8(content, style.encoding), style.sep, style.skiprows or 0
    if hint := re.match(rb'"?sep=([ -~\t])"?\n', content):  # Excel's way to state the separator
        content, sep = content[hint.end() :], sep or hint[1].decode()
    content = content.split(b"\n", skipped)[-1] if skipped else content
    if not re.search(rb"\S", content):
        raise DataError("It is empty.")
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    sep = sep or _separator(sample)
    if not sep.isascii():  # Arrow's separator must be a single byte
        content, sample = content.replace(sep.encode(), b"\x1f"), sample.replace(sep, "\x1f")
        sep = "\x1f"
    grid = _spaced(content.decode()) if sep == " " else _delimited(content, sep, sample)
    del content  # to free it, since it is as large as the cells
    grid = _with_row_names(grid._replace(lines=grid.lines + skipped + bool(hint)))
    return table_in(grid, style._replace(sep=sep))
