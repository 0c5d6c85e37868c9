"""Text files: their encoding, their separator, and their cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.grids import Style, table_in

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|,"  # in a tie the earlier wins, since commas also mark decimals
_LETTER = re.compile(r"[^\W\d]")
_SAMPLE_ROWS, _SAMPLE_BYTES = 200, 200_000


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKED.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    if sample.count(0) > len(sample) / 4:  # UTF-16 pairs each Latin letter with a zero
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # Western text has its accents one or two at a time. A detector would only get those wrong.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(content).best()
    if best is None:
        raise DataError("It is not text in a known encoding. Give encoding=, or save it as UTF-8.")
    warn(
        f"The file's encoding was guessed to be {best.encoding}. If its labels look wrong, use "
        "pmm.read_table(path, encoding=...).",
        DataWarning,
    )
    return best.encoding


def _decoded(content: bytes, encoding: str | None) -> str:
    text = content.decode(encoding or _encoding(content)).lstrip("\ufeff").rstrip("\x1a")
    if "\x00" in text:
        raise DataError("It has zero bytes, so it is damaged, or is not a table that we can read.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _widths(text: str, sep: str) -> list[int]:
    """How many fields each of the first rows has."""
    rows = csv.reader(io.StringIO(text[:_SAMPLE_BYTES]), delimiter=sep, skipinitialspace=True)
    filled = (row for row in rows if "".join(row).strip())
    return [len(row) for row in itertools.islice(filled, _SAMPLE_ROWS)]


def _usual(widths: list[int]) -> tuple[int, int]:
    """How many rows have the commonest width above one, and that width."""
    counts = Counter(width for width in widths if width > 1)
    return max(((count, width) for width, count in counts.items()), default=(0, 1))


def _separator(text: str) -> str:
    """The one that cuts the most rows into the same number of fields."""
    sep = max(_SEPARATORS, key=lambda sep: _usual(_widths(text, sep))[0])
    widths = _widths(text, sep)
    agreeing, width = _usual(widths)
    if sep == "," and width == 2 and widths[0] == 1 and re.fullmatch(r".*\n[-\d,.\s]*", text):
        return "\t"  # a name above one column of numbers with commas
    if not agreeing and _usual(_widths(text, " "))[0] >= max(len(widths) - 1, 2):
        return " "
    return sep


def _cells(text: str, sep: str) -> Array:
    widths = _widths(text, sep)
    if not widths:
        raise DataError("It is empty.")
    usual, most = _usual(widths)[1], max(widths)
    check_limit("cells in a table's file", most * (text.count("\n") + 1))
    options = {"header": None, "dtype": object, "na_filter": False, "skipinitialspace": True}
    cells = pd.read_csv(io.StringIO(text), sep=sep, names=range(most), **options).to_numpy(
        copy=True
    )
    first = widths.index(usual) if usual in widths else 0
    if first == 1 and widths[0] == usual - 1 > 1:  # R writes no name above its row names
        names, below = cells[0, : usual - 1], cells[1, 1:usual]
        if all(map(_LETTER.search, names)) and not all(map(_LETTER.search, below)):
            cells[0] = np.roll(cells[0], 1)
    named = max(widths[: first + 1])
    for row in cells[first:][(cells[first:, named:] != "").any(axis=1)][:1]:
        raise DataError(
            f"The row {sep.join(row)[:80]!r} has more fields than the header. Put quotes about any "
            f"value that holds {sep!r}."
        )
    last = text[text.rfind("\n") + 1 :]
    if last.strip() and '"' not in last and 0 < last.count(sep) < usual - 1:
        warn(f"The last row, {last[:80]!r}, is short: the file may be cut off.", DataWarning)
    return cells


def read(content: bytes, style: Style) -> pd.DataFrame:
    """The table in a text file."""
    text, sep = _decoded(content, style.encoding), style.sep
    if hint := re.match(r'"?sep=(.)"?\n', text):  # as Excel reads it
        text, sep = text[hint.end() :], sep or hint[1]
    text = text.split("\n", style.skiprows or 0)[-1]
    sep = sep or _separator(text)
    return table_in(_cells(text, sep), style._replace(sep=sep))
