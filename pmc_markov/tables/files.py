"""Reading a table from a file: recognising its format, and passing it to the right reader."""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, ModelError, check_choice, suggestion
from pmc_markov.core.limits import LIMITS, check_limit, whole_number
from pmc_markov.core.types import Labels
from pmc_markov.tables import text_numbers
from pmc_markov.tables.columns import column, note_rows, warn_of_cautions
from pmc_markov.tables.reading import delimited, r_files, typed_files, workbooks
from pmc_markov.tables.reading.style import UNPACKED, Style
from pmc_markov.tables.states import as_list, label
from pmc_markov.tables.types import FilePath

# The function that unpacks a file, and the one that reads it, by the bytes with which it begins.
_PACKED: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BINARY = {
    b"PK\x03\x04": workbooks.zipped,
    b"\xd0\xcf\x11\xe0": workbooks.old_excel,
    b"PAR1": typed_files.parquet,
    b"ARROW1": typed_files.feather,
}
_R_FILES = {".rds": ".rds", ".rda": ".rda", ".rdata": ".rda"}


def _content(path: Path) -> bytes:
    """Return a file's bytes, unpacked if they are compressed with gzip, bzip2 or xz."""
    content = path.read_bytes()
    for start, unpack in _PACKED.items():
        if content.startswith(start):
            with unpack(io.BytesIO(content)) as stream:
                content = stream.read(LIMITS[UNPACKED] + 1)
            if len(content) > LIMITS[UNPACKED]:
                raise DataError(f"It unpacks past the limit of {LIMITS[UNPACKED]:,} bytes.")
            break
    return content


def _table(path: Path, style: Style) -> pd.DataFrame:
    """Read a file or folder with the reader that its extension or its first bytes call for.

    A file that nothing else claims is read as delimited text.
    """
    if path.is_dir():
        return typed_files.parquet_folder(path)
    if not path.is_file():
        beside = [sibling.name for sibling in path.parent.glob(f"*{path.suffix}")][:1000]
        raise DataError(f"There is no such file. {suggestion(path.name, beside) if beside else ''}")
    check_limit("bytes in a table's file", path.stat().st_size)
    extension = path.suffix.lower()
    if extension in typed_files.STATISTICAL:
        return typed_files.statistical(path, style)
    if extension in _R_FILES:
        return r_files.read(_content(path), _R_FILES[extension], style)
    held = [_content(path)]  # in a list, so that the reader gets the only reference and can free it
    reader = next((parse for start, parse in _BINARY.items() if held[0].startswith(start)), None)
    return (reader or delimited.read)(held.pop(), style)


def read(path: FilePath, style: Style) -> pd.DataFrame:
    """Return the table in a file, read with the options in `style`. Errors name the file."""
    try:
        table = _table(source := Path(path).expanduser(), style)
    except (DataError, ModelError) as error:
        raise DataError(f"{str(path)[:200]} cannot be read. {error}".strip()) from None
    except (Warning, ImportError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in its library
        cause = str(error)[:300] or type(error).__name__
        raise DataError(f"{str(path)[:200]} cannot be read as a table: {cause}") from error
    if table.index.is_unique and table.index.dtype.kind == "i" and not source.is_dir():
        note_rows(table, pd.Series(np.arange(1, len(table) + 1), table.index))
    return table


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    skiprows: int | None = None,
    yearfirst: bool | None = None,
    text: Labels | None = None,
) -> pd.DataFrame:
    """Read a table from text, a spreadsheet, or a Parquet, Feather, Stata, SAS, SPSS or R file.

    The options are found from the file. Where it could be read in two ways, the error names a
    value and the option to set. Models take a path too, so you need this function only to set an
    option. A column stays text if numbers would lose something, such as the leading zero of 01001,
    or the difference between 1.1 and 1.10.

    Parameters
    ----------
    path : str or path
        The file, or a folder of Parquet files.
    sheet : str or int, optional
        A workbook's sheet, by default the first with a table; or an object in an R file.
    sep : str, optional
        The character between fields.
    decimal, thousands : "." or ",", optional
        The mark before the decimals, or between thousands. Each settles the other.
    dayfirst : bool, optional
        Whether 03/04/2001 is in April.
    encoding : str, optional
        The encoding of the file's text, such as "cp1250".
    skiprows : int, optional
        How many lines stand above the header.
    yearfirst : bool, optional
        Whether 20-03-01 is in 2020.
    text : list of str, optional
        Columns to keep as text.

    Returns
    -------
    pandas.DataFrame
        The file's columns. The rows are numbered from zero, unless an R file gives them names.

    Raises
    ------
    DataError
        If the file is absent, damaged, too large, or ambiguous.
    """
    check_choice("decimal", decimal, [None, *text_numbers.MARKS])
    check_choice("thousands", thousands, [None, *text_numbers.other(decimal or "?")])
    check_choice("dayfirst", dayfirst, [None, True, False])
    check_choice("yearfirst", yearfirst, [None, True, False])
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise ModelError(f"sep must be one character, such as ';', not {sep!r}.")
    decimal = decimal or (thousands and text_numbers.other(thousands))
    skipped = None if skiprows is None else whole_number("skiprows", skiprows, 0)
    kept = as_list(text)
    table = read(path, Style(sheet, sep, decimal, dayfirst, encoding, skipped, yearfirst, kept))
    warn_of_cautions(table)
    for values in (column(table, name) for name in kept):
        if pd.api.types.is_numeric_dtype(values.dtype):  # from a file that stores its types
            table[values.name] = values.map(label, na_action="ignore")
    return table
