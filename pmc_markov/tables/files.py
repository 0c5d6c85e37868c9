"""Opening a table's file, whatever program saved it."""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pmc_markov.core.errors import DataError, ModelError, check_choice, suggestion
from pmc_markov.core.limits import LIMITS, check_limit, whole_number
from pmc_markov.tables import delimited, formats, text_numbers
from pmc_markov.tables.grids import Style
from pmc_markov.tables.types import FilePath

# By the bytes with which a file begins.
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BINARY = {
    b"PK\x03\x04": formats.workbook,
    b"\xd0\xcf\x11\xe0": formats.old_workbook,
    b"PAR1": formats.parquet,
}
_R_FILES = {".rds": ".rds", ".rda": ".rda", ".rdata": ".rda"}
_UNPACKED = "bytes in an unpacked table"


def _content(path: Path) -> bytes:
    content = path.read_bytes()
    for start, unpack in _PACKED.items():
        if content.startswith(start):
            with unpack(io.BytesIO(content)) as stream:
                content = stream.read(LIMITS[_UNPACKED] + 1)
            if len(content) > LIMITS[_UNPACKED]:
                raise DataError(f"It unpacks past the limit of {LIMITS[_UNPACKED]:,} bytes.")
            break
    return content


def _table(path: Path, style: Style) -> pd.DataFrame:
    if not path.is_file():
        beside = [other.name for other in path.parent.glob(f"*{path.suffix}")][:1000]
        raise DataError(f"There is no such file. {suggestion(path.name, beside) if beside else ''}")
    check_limit("bytes in a table's file", path.stat().st_size)
    extension = path.suffix.lower()
    if extension in formats.STATISTICAL:
        return formats.statistical(path, style)
    content = _content(path)
    if extension in _R_FILES:
        return formats.r_data(content, _R_FILES[extension], style)
    return _BINARY.get(content[:4], delimited.read)(content, style)


def read(path: FilePath, style: Style) -> pd.DataFrame:
    """The table in a file, or an error that names the file."""
    try:
        return _table(Path(path).expanduser(), style)
    except (DataError, ModelError) as error:
        raise DataError(f"{str(path)[:200]} cannot be read. {error}".strip()) from None
    except (Warning, ImportError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in its library
        raise DataError(f"{str(path)[:200]} cannot be read as a table: {error}") from error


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
) -> pd.DataFrame:
    """Read a table from delimited text, or an Excel, Parquet, Stata, SAS, SPSS or R file.

    The options are found from the file. Where it could be read in two ways, the error names a
    value and the option to set. Models take a path too, so you need this only to set one.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        A workbook's sheet, by default the first with a table; or an object in an R file.
    sep : str, optional
        The character between fields.
    decimal, thousands : "." or ",", optional
        The mark before the decimals, or between thousands. Each settles the other.
    dayfirst : bool, optional
        Whether 03/04/2001 is in April.
    encoding : str, optional
    skiprows : int, optional
        How many lines stand above the header.

    Raises
    ------
    DataError
        If the file is absent, damaged, too large, or ambiguous.
    """
    check_choice("decimal", decimal, [None, *text_numbers.MARKS])
    check_choice("thousands", thousands, [None, *text_numbers.other(decimal or "?")])
    check_choice("dayfirst", dayfirst, [None, True, False])
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1):
        raise ModelError(f"sep must be one character, such as ';', not {sep!r}.")
    decimal = decimal or (thousands and text_numbers.other(thousands))
    skipped = None if skiprows is None else whole_number("skiprows", skiprows, 0)
    return read(path, Style(sheet, sep, decimal, dayfirst, encoding, skipped))
