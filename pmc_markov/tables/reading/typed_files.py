"""Reading files that store their columns' types: Parquet, Feather, Stata, SAS and SPSS."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, listing
from pmc_markov.core.limits import check_limit
from pmc_markov.tables.columns import Refusal, caution
from pmc_markov.tables.reading.style import CELLS, UNPACKED, Style, wants_dates

if TYPE_CHECKING:
    import pyarrow.parquet

# By extension, the name of the pyreadstat function that reads such a file.
STATISTICAL = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}


class _Epoch(NamedTuple):
    """What the numbers in a column count, if its display format matches `pattern`."""

    pattern: str
    origin: str
    unit: str  # as pandas names it; or "M" for months, or "W" for Stata's weeks, 52 to each year
    size: int = 1  # how many units each count is


# The formats of dates by reader, of which pyreadstat converts only the commonest. The first match
# holds. SAS's formats that show only a part of a date, such as YEAR, still stand for a date.
_SAS_DATES = "DATE|YY|8601DA|WORDDAT|WEEKDAT|WEEK[UVW]|JULIAN|MONNAME|DOWNAME"
_SAS_DATES += r"|^(YEAR|MONTH|QTR|WEEKDAY|DAY)\d*$"
_SAS = [
    _Epoch("^DT|DATETIME|DATEAMPM|MDYAMPM|8601D[TZXN]|^NLDATM", "1960-01-01", "s"),
    _Epoch(_SAS_DATES, "1960-01-01", "D"),
]
_EPOCHS = {
    "read_dta": [
        _Epoch("^%-?t?d", "1960-01-01", "D"),
        _Epoch("^%-?t[cC]", "1960-01-01", "ms"),
        _Epoch("^%-?tw", "1960-01-01", "W"),
        *(_Epoch(f"^%-?t{x}", "1960-01-01", "M", n) for x, n in (("m", 1), ("q", 3), ("h", 6))),
    ],
    "read_sas7bdat": _SAS,
    "read_xport": _SAS,
    "read_sav": [_Epoch("DATE|YMDHMS|MOYR|QYR|WKYR", "1582-10-14", "s")],
}
_BUSINESS_DAYS = re.compile("%-?tb")
_EXACT = 2**53  # a longer whole number would lose its last digits as a float


def _from_arrow(table: "pyarrow.Table") -> pd.DataFrame:
    """Convert an Arrow table to pandas, turning any named index back into columns."""
    frame = table.to_pandas()
    for name in frame.select_dtypes("float").columns.intersection(table.column_names):
        # Whole numbers with a blank among them have become floats, which cannot hold long ones.
        if "int64" in str(table[name].type) and frame[name].abs().max() >= _EXACT:
            frame[name] = pd.array(table[name].to_pylist())
    return frame.reset_index() if any(frame.index.names) else frame


def _check_sizes(parts: list["pyarrow.parquet.FileMetaData"]) -> None:
    """Refuse Parquet files whose metadata show too many cells, or too many unpacked bytes."""
    check_limit(CELLS, sum(part.num_rows * part.num_columns for part in parts))
    groups = (part.row_group(k) for part in parts for k in range(part.num_row_groups))
    check_limit(UNPACKED, sum(group.total_byte_size for group in groups))


def parquet(content: bytes, style: Style) -> pd.DataFrame:
    """Return the table in the bytes of a Parquet file."""
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(io.BytesIO(content))
    _check_sizes([file.metadata])
    return _from_arrow(file.read())


def parquet_folder(path: Path) -> pd.DataFrame:
    """Return all the Parquet files under a folder as one table.

    Subfolders named like `county=01001` give a column. It keeps their text, unless all its values
    are plain whole numbers.
    """
    import pyarrow as pa
    from pyarrow import dataset

    def is_data(file: Path) -> bool:
        """Whether a file is no writer's leftover, such as those in Spark's `_temporary`."""
        parts = file.relative_to(path).parts
        return file.is_file() and not any(x[0] in "._" and "=" not in x for x in parts)

    files = list(filter(is_data, sorted(path.rglob("*.parquet"))))
    if not files:
        raise DataError("It is a folder, and holds no .parquet file.")
    folders = (part for file in files for part in file.relative_to(path).parts[:-1])
    keys = list(dict.fromkeys(part.split("=")[0] for part in folders if "=" in part))
    by_folder = dataset.partitioning(pa.schema([(key, pa.string()) for key in keys]), flavor="hive")
    found = dataset.dataset(
        list(map(str, files)), partitioning=by_folder, partition_base_dir=str(path)
    )
    parts = list(found.get_fragments())
    _check_sizes([part.metadata for part in parts])
    if len({frozenset(part.physical_schema.names) for part in parts}) > 1:
        raise DataError("Its files have different columns. Read them one by one.")
    table = _from_arrow(found.to_table())
    for key in keys:
        if table[key].dropna().str.fullmatch(r"0|-?[1-9]\d{0,14}").all():
            table[key] = pd.to_numeric(table[key])
    return table


def feather(content: bytes, style: Style) -> pd.DataFrame:
    """Return the table in the bytes of a Feather file, which is Arrow's native format."""
    import pyarrow as pa

    file, batches, size = pa.ipc.open_file(pa.BufferReader(content)), [], 0
    for k in range(file.num_record_batches):
        batches.append(file.get_batch(k))
        size += batches[-1].nbytes
        check_limit(UNPACKED, size)
    return _from_arrow(pa.Table.from_batches(batches, file.schema))


def apply_labels(table: pd.DataFrame, name: str, labels: Mapping[float | str, str]) -> None:
    """Replace the codes in the column `name` by their `labels`, in place, if every code has one.

    If only some have, the codes stay, and a warning is noted for when the column is used.
    """
    present = table[name].dropna()
    labelled = present.isin(list(labels))
    if len(present) and labelled.all():
        levels = list(dict.fromkeys(labels[code] for code in sorted(present.unique())))
        table[name] = pd.Categorical(table[name].map(labels), levels)
    elif labelled.any():
        shown = [
            f"{code} = {labels[code]}".replace(".0 =", " =") for code in present[labelled].unique()
        ]
        caution(
            table,
            name,
            f"has labels on only some values ({listing(shown, 4)}), so all were kept as numbers. "
            "If those stand for no answer, replace them by NaN in the table from pmm.read_table",
        )


def _dates(counts: pd.Series, epoch: _Epoch) -> pd.Series:
    """Return the dates that some counts since an epoch stand for. A period gives its first day."""
    seconds = counts * {"ms": 1e-3, "s": 1, "D": 86_400}.get(epoch.unit, 0)
    start = np.datetime64(epoch.origin, "us")
    if epoch.unit in ("M", "W"):
        whole = np.floor(counts.fillna(0).to_numpy()).astype(np.int64) * epoch.size
        months, days = (whole, 0) if epoch.unit == "M" else (whole // 52 * 12, whole % 52 * 7)
        start = (start.astype("M8[M]") + months).astype("M8[D]") + days
    return pd.Series(start + (seconds * 1e6).round().to_numpy().astype("m8[us]"), counts.index)


def statistical(path: Path, style: Style) -> pd.DataFrame:
    """Return the table in a Stata, SAS or SPSS file. Coded values come as their labels."""
    import pyreadstat

    reader = getattr(pyreadstat, function := STATISTICAL[path.suffix.lower()])
    about = reader(str(path), metadataonly=True, encoding=style.encoding)[1]
    check_limit(CELLS, (about.number_rows or 0) * about.number_columns)
    table = reader(str(path), encoding=style.encoding)[0]
    for name, kind in about.readstat_variable_types.items():
        # In single precision, 0.1 would become 0.10000000149.
        if kind == "float" and pd.api.types.is_float_dtype(table[name]):
            table[name] = table[name].to_numpy(np.float32).astype(str).astype(float)
    for name, labels in about.variable_value_labels.items():
        apply_labels(table, name, labels)
    for name, form in about.original_variable_types.items():
        epoch = next((x for x in _EPOCHS[function] if re.search(x.pattern, form or "")), None)
        if table[name].dtype.kind not in "if":
            continue
        if _BUSINESS_DAYS.match(form or ""):
            caution(table, name, Refusal(f"counts the days of a business calendar ({form})"))
        elif epoch and wants_dates(name, list(table), style):
            table[name] = _dates(table[name].astype(float), epoch)
        elif epoch:
            caution(table, name, f"has the date format {form}, but was kept as the file's numbers")
    return table
