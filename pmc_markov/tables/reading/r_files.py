"""The data frames and matrices that R saves. Nothing in a file is run."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, listing
from pmc_markov.core.silence import ignoring
from pmc_markov.tables.columns import caution
from pmc_markov.tables.reading.style import Style, among, named
from pmc_markov.tables.reading.typed_files import apply_labels

_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}


class _Described(NamedTuple):
    """Plain values, with the attributes that say what they mean."""

    values: Any
    attributes: Mapping[str, Any]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)


def _date(values: Any, attributes: Any) -> Any:
    return pd.to_datetime(_floats(values), unit="D")


def _moment(values: Any, attributes: Any) -> Any:
    times, zone = pd.to_datetime(_floats(values), unit="s"), str(attributes.get("tzone", [""])[0])
    return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)


def _integer64(values: Any, attributes: Any) -> Any:
    """The package bit64 keeps each integer in the bits of a float."""
    whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
    missing = whole == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(whole, missing) if missing.any() else whole


def _data_frame(columns: Any, attributes: Any) -> _Described:
    import rdata

    flat: dict[str, Any] = {}
    described = {}
    for name, values in columns.items():
        if isinstance(values, _Described):
            values, described[name] = values
        if getattr(values, "ndim", 1) == 2:  # as from scale() or Surv()
            own = np.asarray(values).T
            flat |= {f"{name}.{k}" if len(own) > 1 else name: x for k, x in enumerate(own, 1)}
        else:
            flat[name] = values.values if hasattr(values, "coords") else values
    return _Described(rdata.conversion.dataframe_constructor(flat, attributes), described)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists, unconverted."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _is_table(node: Any) -> bool:
    attributes = dict(_pairs(node.attributes))
    kinds = attributes["class"].value if "class" in attributes else []
    is_matrix = "dim" in attributes and np.size(attributes["dim"].value) == 2
    return is_matrix or any(kind.value == b"data.frame" for kind in kinds)


def _members(top: Any) -> dict[str, Any]:
    """A workspace's objects, a named list's, or else the one object."""
    if top.info.type.name == "LIST":
        return dict(_pairs(top))
    names = dict(_pairs(top.attributes)).get("names")
    if _is_table(top) or names is None or top.info.type.name != "VEC":
        return {"its object": top}
    texts = [(name.value or b"").decode(errors="replace") for name in names.value]
    return dict(zip(texts, top.value, strict=True))


def _describe(table: pd.DataFrame, name: str, attributes: Mapping[str, Any], style: Style) -> None:
    """Use a column's labels, or its unit of time."""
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
    """Only the chosen table is converted, so a workspace may hold anything else."""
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
