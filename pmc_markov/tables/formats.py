"""The files of spreadsheets and statistical programs, each through its own library."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, listing, suggestion, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.grids import Style, table_in
from pmc_markov.tables.states import matches

_CELLS, _UNPACKED = "cells in a table's file", "bytes in an unpacked table"


def _named(names: list[str], sheet: Any) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if len(found := matches(sheet, names)) != 1:
        raise DataError(f"It has nothing called {sheet!r}. {suggestion(sheet, names)}")
    return found[0]


def _first_table(grids: Mapping[str, Array], style: Style) -> pd.DataFrame:
    """The grid of the first sheet with several rows and columns, as notes do not have."""
    tabular = [name for name, cells in grids.items() if min(cells.shape) > 1]
    chosen = next(iter(tabular or [name for name in grids if grids[name].size] or grids))
    if len(tabular) > 1:
        warn(
            f"The sheet {chosen!r} was read, but not {listing(tabular[1:])}. Choose one with "
            "pmm.read_table(path, sheet=...).",
            DataWarning,
        )
    return table_in(grids[chosen], style)


def _grid(rows: Iterable[Any], style: Style) -> Array:
    """The rows and columns that hold anything. A far cell must not cost all those before it."""
    kept, width = [], 0
    for k, row in enumerate(rows):
        if k >= (style.skiprows or 0) and any(cell not in (None, "") for cell in row):
            kept.append(row)
            width = max(width, len(row))
            check_limit(_CELLS, width * len(kept))
    cells = pd.DataFrame(kept, dtype=object).replace("", None)
    return cells.dropna(axis=1, how="all").to_numpy(object)


def workbook(content: bytes, style: Style) -> pd.DataFrame:
    """Excel, from 2007 on."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_limit(_UNPACKED, sum(member.file_size for member in archive.infolist()))
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise DataError("It is a zip, but no Excel workbook. Unpack it, or save it as .xlsx.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        grids = {}
        for name in names if style.sheet is None else [_named(book.sheetnames, style.sheet)]:
            book[name].reset_dimensions()  # some programs record them wrongly
            grids[name] = _grid(book[name].iter_rows(values_only=True), style)
    return _first_table(grids, style)


def old_workbook(content: bytes, style: Style) -> pd.DataFrame:
    """Excel, before 2007. It is not compressed."""
    options = {"header": None, "dtype": object, "na_filter": False}
    sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, engine="xlrd", **options)
    names = list(sheets) if style.sheet is None else [_named(list(sheets), style.sheet)]
    return _first_table({name: _grid(sheets[name].values.tolist(), style) for name in names}, style)


def parquet(content: bytes, style: Style) -> pd.DataFrame:
    """Apache Parquet."""
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(io.BytesIO(content))
    sizes = file.metadata
    check_limit(_CELLS, sizes.num_rows * sizes.num_columns)
    check_limit(
        _UNPACKED, sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups))
    )
    table = file.read().to_pandas()
    return table.reset_index() if any(table.index.names) else table


# By extension, the function of pyreadstat's that reads it.
STATISTICAL = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
}


def statistical(path: Path, style: Style) -> pd.DataFrame:
    """Stata, SAS or SPSS. Coded values come as their labels."""
    import pyreadstat

    reader = getattr(pyreadstat, STATISTICAL[path.suffix.lower()])
    about = reader(str(path), metadataonly=True, encoding=style.encoding)[1]
    check_limit(_CELLS, (about.number_rows or 0) * about.number_columns)
    table = reader(str(path), encoding=style.encoding)[0]
    for name, kind in about.readstat_variable_types.items():
        # In single precision, 0.1 would become 0.10000000149.
        if kind == "float" and pd.api.types.is_float_dtype(table[name]):
            table[name] = table[name].to_numpy(np.float32).astype(str).astype(float)
    for name, labels in about.variable_value_labels.items():
        present = table[name].dropna()
        if len(present) and present.isin(list(labels)).all():
            levels = list(dict.fromkeys(labels[code] for code in sorted(present.unique())))
            table[name] = pd.Categorical(table[name].map(labels), levels)
    return table


def _r_dates(unit: str) -> Any:
    def convert(values: Any, attributes: Any) -> Any:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)

    return convert


def r_data(content: bytes, extension: str, style: Style) -> pd.DataFrame:
    """A data frame or a matrix that R saved. Nothing in the file is run."""
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _r_dates("D"),
        "POSIXct": _r_dates("s"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibble, that are data frames too
        parsed = rdata.parser.parse_data(content, extension=extension)
        found = rdata.conversion.convert(
            parsed, classes, default_encoding=style.encoding or "utf-8"
        )
    named = found if isinstance(found, dict) else {"its object": found}
    tables = {str(name): x for name, x in named.items() if getattr(x, "ndim", 0) == 2}
    if not tables:
        raise DataError("It holds no data frame and no matrix.")
    if len(tables) > 1 and style.sheet is None:
        raise DataError(f"It holds {listing(tables)}. Choose one: pmm.read_table(path, sheet=...).")
    table = tables[_named(list(tables), style.sheet or 0)]
    if hasattr(table, "to_pandas"):  # a matrix with names
        return table.to_pandas().rename_axis(index=None, columns=None)
    table = pd.DataFrame(table).rename(
        columns=lambda name: name if isinstance(name, int) else str(name)
    )
    return table.reset_index(drop=True) if pd.api.types.is_integer_dtype(table.index) else table
