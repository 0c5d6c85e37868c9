"""Reading the data frames and matrices in R's .rds and .rda files. Nothing in a file is run.

The package rdata parses a file into a tree of nodes, and converts a node by calling a constructor
for its R class with the node's values and attributes. Several such constructors are defined here.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, listing
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array
from pmc_markov.tables.columns import caution
from pmc_markov.tables.reading.style import Style, among, named
from pmc_markov.tables.reading.typed_files import apply_labels

if TYPE_CHECKING:
    from rdata.parser import RObject

_Attributes: TypeAlias = Mapping[str, Any]  # an R object's attributes, by name
_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


class _Described(NamedTuple):
    """Plain values, with the R attributes that say what they mean.

    For a data frame, `attributes` holds the attributes of each described column, by its name.
    """

    values: Any
    attributes: _Attributes


def _floats(values: Array) -> Array:
    """Return an R vector as floats, with NaN for NA."""
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)


def _date(values: Array, attributes: _Attributes) -> pd.DatetimeIndex:
    """Convert R's Date, which counts days since 1970, to timestamps."""
    return pd.to_datetime(_floats(values), unit="D")


def _moment(values: Array, attributes: _Attributes) -> pd.DatetimeIndex:
    """Convert R's POSIXct, which counts seconds since 1970, to timestamps in its time zone."""
    times, zone = pd.to_datetime(_floats(values), unit="s"), str(attributes.get("tzone", [""])[0])
    return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)


def _integer64(values: Array, attributes: _Attributes) -> Array | pd.arrays.IntegerArray:
    """Convert the integers of R's package bit64, which keeps each in the bits of a float."""
    whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
    missing = whole == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(whole, missing) if missing.any() else whole


def _data_frame(columns: Mapping[str, Any], attributes: _Attributes) -> _Described:
    """Convert R's data.frame to a DataFrame, kept with the attributes of its described columns.

    A column that is a matrix of several columns is split into `name.1`, `name.2` and so on.
    """
    import rdata

    flat: dict[str, Array] = {}
    described = {}
    for name, values in columns.items():
        if isinstance(values, _Described):
            values, described[name] = values
        if getattr(values, "ndim", 1) == 2:  # as from scale() or Surv()
            parts = np.asarray(values).T
            flat |= {f"{name}.{k}" if len(parts) > 1 else name: x for k, x in enumerate(parts, 1)}
        else:
            flat[name] = values.values if hasattr(values, "coords") else values
    return _Described(rdata.conversion.dataframe_constructor(flat, attributes), described)


def _pairs(node: Any) -> Iterator[tuple[str, "RObject"]]:
    """Yield the names and the unconverted values in one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _is_table(node: "RObject") -> bool:
    """Whether an unconverted R object is a data frame or a matrix."""
    attributes = dict(_pairs(node.attributes))
    kinds = attributes["class"].value if "class" in attributes else []
    is_matrix = "dim" in attributes and np.size(attributes["dim"].value) == 2
    return is_matrix or any(kind.value == b"data.frame" for kind in kinds)


def _members(root: "RObject") -> dict[str, "RObject"]:
    """Return the objects of a workspace or a named list by name, or else the file's one object."""
    if root.info.type.name == "LIST":
        return dict(_pairs(root))
    names = dict(_pairs(root.attributes)).get("names")
    if _is_table(root) or names is None or root.info.type.name != "VEC":
        return {"its object": root}
    texts = [(name.value or b"").decode(errors="replace") for name in names.value]
    return dict(zip(texts, root.value, strict=True))


def _describe(table: pd.DataFrame, name: str, attributes: _Attributes, style: Style) -> None:
    """Apply a column's R attributes to `table` in place: its value labels, or its unit of time.

    For a model, a difftime becomes durations only in a column of times that has a time_unit.
    """
    codes: Any = attributes.get("labels")
    if hasattr(codes, "coords"):
        texts = codes[codes.dims[0]].values.tolist()
        apply_labels(table, name, dict(zip(codes.values.tolist(), texts, strict=True)))
    elif (unit := str(attributes.get("units", [""])[0])) in _UNITS:
        if not style.for_model or name in among(style.timed, list(table)):
            table[name] = pd.to_timedelta(table[name].astype(float), unit=_UNITS[unit])
        elif any(style.timed):
            caution(table, name, f"is in {unit}, and was not changed to the time_unit")


def read(content: bytes, extension: str, style: Style) -> pd.DataFrame:
    """Return the data frame or matrix in an R file; `style.sheet` chooses among several.

    Only the chosen table is converted, so a workspace may hold anything else.
    """
    import rdata

    classes: dict[Any, Any] = {
        "Date": _date,
        "POSIXct": _moment,
        "integer64": _integer64,
        "data.frame": _data_frame,
    }
    classes |= dict.fromkeys(["difftime", "haven_labelled"], _Described)
    with ignoring():  # about classes, such as tibble, that are data frames too
        parsed = rdata.parser.parse_data(content, extension=extension)
        tables = {name: x for name, x in _members(parsed.object).items() if _is_table(x)}
        if not tables:
            raise DataError("It holds no data frame and no matrix.")
        if len(tables) > 1 and style.sheet is None:
            raise DataError(
                f"It holds {listing(tables)}. Choose one: pmm.read_table(path, sheet=...)."
            )
        found = rdata.conversion.convert(
            tables[named(list(tables), style.sheet or 0)],
            {**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=style.encoding or parsed.extra.encoding or "utf-8",
        )
    if hasattr(found, "to_pandas"):  # a matrix with names
        return found.to_pandas().rename_axis(index=None, columns=None)
    if not isinstance(found, _Described):
        return pd.DataFrame(found)
    table = found.values.rename(columns=str)
    for name, attributes in found.attributes.items():
        _describe(table, str(name), attributes, style)
    for name, values in table.items():
        if values.dtype == object and any(isinstance(value, bytes) for value in values):
            raise DataError(f"The text in {name!r} is in another encoding. Give encoding=.")
    return table.reset_index(drop=True) if pd.api.types.is_integer_dtype(table.index) else table
