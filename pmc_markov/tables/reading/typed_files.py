"""Reading files that store their columns' types: Parquet, Feather, Stata, SAS and SPSS."""

import functools
import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, listing
from pmc_markov.core.limits import check_limit
from pmc_markov.tables.columns import Refusal, caution
from pmc_markov.tables.dates import DAYS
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
    """What the numbers in a column count, if the whole of its display format matches `pattern`."""

    pattern: str
    seconds: float  # in each count
    origin: str | None  # None for durations, and for periods such as months, which differ in length


_DAY, _MONTH = 86_400, 86_400 * DAYS["months"]
_MOST_SECONDS = 120_000 * _MONTH  # ten thousand years
_WIDTH = r"\d*(\.\d*)?"
# SAS's own formats. One that shows only a part of a date, such as YEAR, still stands for a date.
_SAS_MOMENTS = "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TZXN]"
_SAS_DATES = "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|WEEK[UVW]|JUL(IAN|DAY)"
_SAS_DATES += "|(WORD|WEEK)DAT[EX]|DATE|MONYY|YYMON|YEAR|MONTH|QTRR?|WEEKDAY|DAY|(MON|DOW)NAME"
_SAS_DATES += "|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
_CLOCK = _Epoch(f"(?i)([DM]?TIME|TIMEAMPM|HHMM|MMSS|HOUR|TOD|(E|B|IS)8601TM){_WIDTH}", 1, None)
_SAS = [
    _CLOCK,
    _Epoch(f"(?i)({_SAS_MOMENTS}|EURDFDT|NLDATM[A-Z]*){_WIDTH}", 1, "1960-01-01"),
    _Epoch(f"(?i)({_SAS_DATES}|NLDATE[A-Z]*){_WIDTH}", _DAY, "1960-01-01"),
]
# The formats of dates by reader, of which pyreadstat converts only the commonest.
_EPOCHS = {
    "read_dta": [
        _Epoch("%-?t?d.*", _DAY, "1960-01-01"),
        _Epoch("%-?t[cC].*", 1e-3, "1960-01-01"),
        _Epoch("%-?tw.*", 7 * _DAY, None),
        _Epoch("%-?tm.*", _MONTH, None),
        _Epoch("%-?tq.*", 3 * _MONTH, None),
        _Epoch("%-?th.*", 6 * _MONTH, None),
    ],
    "read_sas7bdat": _SAS,
    "read_xport": _SAS,
    "read_sav": [
        _CLOCK,
        _Epoch(f"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", 1, "1582-10-14"),
    ],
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


def _as_times(table: pd.DataFrame, name: str, form: str, epoch: _Epoch, style: Style) -> None:
    """Turn a column's counts since an epoch into dates or durations, in place; or note a warning.

    Periods become durations, and only for a model with a `time_unit`, so that they stay even.
    """
    if not wants_dates(name, list(table), style) or not (epoch.origin or style.for_model):
        caution(table, name, f"has the format {form}, but was kept as the file's own numbers")
        return
    seconds = table[name].to_numpy(float) * epoch.seconds
    if (np.abs(seconds) > _MOST_SECONDS).any():
        caution(table, name, Refusal(f"has the format {form}, but numbers too large for it"))
        return
    elapsed = (seconds * 1e6).round().astype("m8[us]")
    table[name] = np.datetime64(epoch.origin, "us") + elapsed if epoch.origin else elapsed


def _converted(reader: Callable[..., Any], forms: Mapping[str, str], style: Style) -> pd.DataFrame:
    """Return a file's table with those of pyreadstat's dates and times that can be trusted."""
    try:
        table = reader()[0]
    except (OverflowError, ValueError):  # one column's dates are out of range
        return reader(disable_datetime_conversion=True)[0]
    if clocks := [name for name, x in forms.items() if re.fullmatch(_CLOCK.pattern, x or "")]:
        # A duration is turned into a time of day, and so loses its whole days.
        for name, seconds in reader(usecols=clocks, disable_datetime_conversion=True)[0].items():
            if style.for_model or ((seconds < 0) | (seconds >= _DAY)).any():
                table[name] = seconds
    return table


def statistical(path: Path, style: Style) -> pd.DataFrame:
    """Return the table in a Stata, SAS or SPSS file. Coded values come as their labels."""
    import pyreadstat

    reader = getattr(pyreadstat, function := STATISTICAL[path.suffix.lower()])
    about = reader(str(path), metadataonly=True, encoding=style.encoding)[1]
    check_limit(CELLS, (about.number_rows or 0) * about.number_columns)
    reader = functools.partial(reader, str(path), encoding=style.encoding)
    table = _converted(reader, about.original_variable_types, style)
    for name, kind in about.readstat_variable_types.items():
        # In single precision, 0.1 would become 0.10000000149.
        if kind == "float" and pd.api.types.is_float_dtype(table[name]):
            table[name] = table[name].to_numpy(np.float32).astype(str).astype(float)
    for name, labels in about.variable_value_labels.items():
        apply_labels(table, name, labels)
    for name, form in about.original_variable_types.items():
        epoch = next((x for x in _EPOCHS[function] if re.fullmatch(x.pattern, form or "")), None)
        if _BUSINESS_DAYS.match(form or ""):
            caution(
                table, name, f"counts the days of a business calendar ({form}), and not all days"
            )
        elif epoch and table[name].dtype.kind in "if":
            _as_times(table, name, form, epoch, style)
    return table
