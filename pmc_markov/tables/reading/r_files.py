"""Reading the data frames and matrices in R's .rds and .rda files. Nothing in a file is run.

The package rdata parses a file into a tree of nodes, and converts a node by calling a constructor
for its R class with the node's values and attributes. Several such constructors are defined here.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, listing
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array
from pmc_markov.tables.columns import Refusal, caution, note_rows, side_by_side
from pmc_markov.tables.reading.style import Style, named, wants_dates
from pmc_markov.tables.reading.typed_files import apply_labels

if TYPE_CHECKING:
    from rdata.parser import RObject

_Attributes: TypeAlias = Mapping[str, Any]  # an R object's attributes, by name
_Convert: TypeAlias = Callable[["RObject"], Any]
_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


# Classes that leave their values as they seem. The last two are years with a fraction.
_PLAIN = {"numeric", "integer", "double", "character", "logical", "AsIs", "labelled", "avector"}
_PLAIN |= {"matrix", "array", "table", "noquote", "glue", "poly", "yearmon", "yearqtr"}
_PLAIN_FAMILIES = {"Surv", "basis", "pillar_num"}  # these and any class that extends them
_VECTORS = "LGL", "INT", "REAL", "STR"  # the types of R's vectors that a model can use


class _Described(NamedTuple):
    """Plain values, with the R attributes that say what they mean."""

    values: Any
    attributes: _Attributes


def _floats(values: Array) -> Array:
    """Return an R vector as floats, with NaN for NA."""
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)


def _finite(values: Array) -> Array:
    """Return R's times as floats, with NaN for Inf, which `min` gives for someone with no event."""
    return np.where(np.isinf(times := _floats(values)), np.nan, times)


def _factor(values: Array, attributes: _Attributes) -> pd.Categorical:
    """Convert R's factor, whose codes count its levels from 1."""
    levels = np.array([None, *attributes["levels"]], object)
    found = levels[np.nan_to_num(_floats(values)).astype(np.int64)]
    return pd.Categorical(found, levels[pd.notna(levels)], "ordered" in attributes["class"])


def _date(values: Array, attributes: _Attributes) -> pd.DatetimeIndex:
    """Convert R's Date, which counts days since 1970, to timestamps. Inf becomes missing."""
    return pd.to_datetime(_finite(values), unit="D")


def _moment(values: Array, attributes: _Attributes) -> pd.DatetimeIndex:
    """Convert R's POSIXct, which counts seconds since 1970, to timestamps in its time zone."""
    times, zone = pd.to_datetime(_finite(values), unit="s"), str(attributes.get("tzone", [""])[0])
    return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)


def _integer64(values: Array, attributes: _Attributes) -> Array | pd.arrays.IntegerArray:
    """Convert the integers of R's package bit64, which keeps each in the bits of a float."""
    whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
    missing = whole == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(whole, missing) if missing.any() else whole


_CONSTRUCTORS: dict[Any, Any] = {"Date": _date, "POSIXct": _moment, "integer64": _integer64}
_CONSTRUCTORS |= dict.fromkeys(["factor", "ordered"], _factor)
_CONSTRUCTORS["ts"] = lambda values, attributes: values
_CONSTRUCTORS |= dict.fromkeys(["difftime", "haven_labelled", "haven_labelled_spss"], _Described)


def _pairs(node: Any) -> Iterator[tuple[str, "RObject"]]:
    """Yield the names and the unconverted values in one of R's linked lists."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _classes(node: "RObject") -> list[str]:
    """Return the classes of an unconverted R object."""
    kinds = dict(_pairs(node.attributes)).get("class")
    return [kind.value.decode(errors="replace") for kind in kinds.value] if kinds else []


def _is_table(node: "RObject") -> bool:
    """Whether an unconverted R object is a data frame or a matrix."""
    attributes = dict(_pairs(node.attributes))
    is_matrix = "dim" in attributes and np.size(attributes["dim"].value) == 2
    return is_matrix or "data.frame" in _classes(node)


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
    """Apply a column's R attributes in place: its missing codes, value labels, or unit of time."""
    if "na_values" in attributes:
        table[name] = table[name].mask(table[name].isin(list(attributes["na_values"])))
    if "na_range" in attributes:
        table[name] = table[name].mask(table[name].between(*attributes["na_range"]))
    codes: Any = attributes.get("labels")
    if hasattr(codes, "coords"):
        texts = codes[codes.dims[0]].values.tolist()
        apply_labels(table, name, dict(zip(codes.values.tolist(), texts, strict=True)))
    elif (unit := str(attributes.get("units", [""])[0])) in _UNITS:
        if wants_dates(name, list(table), style):
            table[name] = pd.to_timedelta(table[name].astype(float), unit=_UNITS[unit])
        elif any(style.timed):
            caution(table, name, f"is in {unit}, and was not changed to the time_unit")


def _as_array(values: Any, name: str) -> Any:
    """Return a converted vector in a type of pandas that keeps its missing values."""
    values = values.values if hasattr(values, "coords") else values
    if not isinstance(values, np.ndarray) or values.dtype in (np.float64, np.int64):
        return values
    if values.dtype.kind in "ib":
        kind = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
        return kind(np.array(np.ma.getdata(values)), np.ma.getmaskarray(values).copy())
    if any(isinstance(value, bytes) for value in values):
        raise DataError(f"The text in {name!r} is in another encoding. Give encoding=.")
    return pd.array(values, "string")


def _column(name: str, node: "RObject", rows: int, convert: _Convert, style: Style) -> pd.DataFrame:
    """Convert one column of a data frame. A matrix gives the columns `name.1`, `name.2` and so on.

    One that cannot be read rightly is noted as a `Refusal`, which matters only if it is used.
    """
    kinds, table = _classes(node), pd.DataFrame({name: np.full(rows, np.nan)})
    # lubridate's Period keeps only its seconds where other classes keep their values.
    if (kind := node.info.type.name) not in _VECTORS or "Period" in kinds:
        what = kinds[0] if kinds else {"VEC": "list", "CPLX": "complex"}.get(kind, kind.lower())
        caution(table, name, Refusal(f"is of R's type {what}, which cannot be read. It is blank"))
        return table
    values, attributes = found if isinstance(found := convert(node), _Described) else (found, {})
    if np.size(values) != rows or np.ndim(values) > 1:  # as from scale() or Surv()
        parts = np.ravel(getattr(values, "values", values), "F").reshape(-1 if rows else 1, rows)
        names = [f"{name}.{k + 1}" for k in range(len(parts))] if len(parts) > 1 else [name]
        table = pd.DataFrame({x: _as_array(part, x) for x, part in zip(names, parts, strict=True)})
    else:
        table[name] = _as_array(values, name)
        _describe(table, name, attributes, style)
    if not (_PLAIN.issuperset(kinds) or {*_CONSTRUCTORS, *_PLAIN_FAMILIES}.intersection(kinds)):
        caution(table, name, f"has R's class {kinds[0]}, but was read as its bare values")
    return table


def _data_frame(node: "RObject", convert: _Convert, style: Style) -> pd.DataFrame:
    """Convert R's data.frame, column by column. Two columns may have one name."""
    attributes = dict(_pairs(node.attributes))
    labels = convert(attributes["row.names"])
    is_counted = len(labels) == 2 and np.ma.is_masked(labels[0])  # R's way to write 1 to n
    labels = np.arange(1, abs(labels[1]) + 1) if is_counted else np.asarray(labels)
    columns = zip(map(str, convert(attributes["names"])), node.value, strict=True)
    parts = [_column(name, column, len(labels), convert, style) for name, column in columns]
    table = side_by_side(parts)
    # Numbered rows keep their numbers only in a matrix of moves, whose columns have the same ones.
    is_moved = labels.dtype.kind == "i" and (labels != np.arange(1, len(labels) + 1)).any()
    if labels.dtype.kind != "i" or (is_moved and set(map(str, labels)) <= set(table)):
        return table.set_axis(labels.tolist())
    note_rows(table, labels)
    return table


def read(content: bytes, extension: str, style: Style) -> pd.DataFrame:
    """Return the data frame or matrix in an R file; `style.sheet` chooses among several.

    Only the chosen table is converted, so a workspace may hold anything else.
    """
    import rdata

    with ignoring():  # about classes that have no constructor
        parsed = rdata.parser.parse_data(content, extension=extension)
        tables = {name: x for name, x in _members(parsed.object).items() if _is_table(x)}
        if not tables:
            raise DataError("It holds no data frame and no matrix.")
        if len(tables) > 1 and style.sheet is None:
            raise DataError(
                f"It holds {listing(tables)}. Choose one: pmm.read_table(path, sheet=...)."
            )
        convert = functools.partial(
            rdata.conversion.convert,
            constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **_CONSTRUCTORS},
            default_encoding=style.encoding or parsed.extra.encoding or "utf-8",
        )
        node = tables[named(list(tables), style.sheet or 0)]
        if "data.frame" in _classes(node):
            return _data_frame(node, convert, style)
        found = convert(node)
    if hasattr(found, "to_pandas"):  # a matrix with names
        return found.to_pandas().rename_axis(index=None, columns=None)
    shape = dict(_pairs(node.attributes))["dim"].value
    return pd.DataFrame(np.reshape(found, shape, order="F"))
