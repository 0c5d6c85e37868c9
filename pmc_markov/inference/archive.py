"""The file format of a saved fit: a zip of one JSON document and some NumPy arrays.

Nothing is pickled, so opening a file runs no code from it.
"""

import contextlib
import datetime
import io
import json
import os
import secrets
import stat
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.errors import DataError
from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Array, Saved

Json: TypeAlias = str | float | Sequence["Json"] | Mapping[str, "Json"] | None

FORMAT, VERSION = "pmc-markov fit", 1
_UNPACKED = LIMITS["bytes in an unpacked fit"]
# A file may unpack to more than that limit, but only up to this many times its size. Real fits
# compress far less than this.
_SWELLING = 50


class _Encoder:
    """Turns values into JSON, writing each type that JSON lacks as an object `{tag: content}`.

    Numeric arrays are collected in `arrays`, and the JSON refers to them by position.
    """

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def __call__(self, value: Any) -> Json:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, str | bool | int):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else {"float": repr(value)}
        if isinstance(value, Fraction):
            return {"fraction": [value.numerator, value.denominator]}
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in "biufmM":
                return {"objects": [value.shape, self(value.ravel().tolist())]}
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, pd.DataFrame):
            columns = [self._column(value.iloc[:, j]) for j in range(value.shape[1])]
            return {"frame": [self(list(value.columns)), columns, self._index(value.index)]}
        if isinstance(value, pd.Series):
            return {"series": [self._column(value), self._index(value.index)]}
        if isinstance(value, xr.Dataset):
            parts = [{k: [v.dims, v.values] for k, v in p.items()} for p in (value, value.coords)]
            plain = {k: v for k, v in value.attrs.items() if isinstance(v, str | int | float)}
            return {"dataset": self([*parts, plain])}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, datetime.date):
            return {"date": value.isoformat()}
        if isinstance(value, datetime.timedelta):
            return {"seconds": value.total_seconds()}
        if isinstance(value, Iterable):
            return [self(item) for item in value]
        return None if pd.isna(value) else str(value)

    def _index(self, index: pd.Index) -> Json:
        """Encode a table's index. A default index or a MultiIndex is left out, as None."""
        if index.equals(pd.RangeIndex(len(index))) or index.nlevels > 1:
            return None
        return self._column(index.to_series())

    def _column(self, values: pd.Series) -> Json:
        """Encode a column: numbers and dates as an array, and others as codes with their labels."""
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
            return self(values.to_numpy())
        if isinstance(values.dtype, pd.CategoricalDtype):
            return {"factor": self([values.cat.codes.to_numpy(), values.cat.categories.tolist()])}
        if pd.api.types.is_numeric_dtype(values.dtype):
            if pd.api.types.is_integer_dtype(values.dtype) and not values.hasnans:
                return self(values.to_numpy("int64"))
            return self(values.to_numpy(float, na_value=np.nan))
        codes, distinct = pd.factorize(values)
        return {"coded": self([codes, distinct.tolist()])}


def _decode(node: Any, archive: zipfile.ZipFile, unread: set[str]) -> Any:
    """Rebuild the value that `_Encoder` wrote as `node`. `unread` names the arrays not yet read."""
    if isinstance(node, list):
        return [_decode(item, archive, unread) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        unread.remove(name := f"{int(content)}.npy")  # each is read once, so the limit holds
        return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
    return _READERS[tag](_decode(content, archive, unread))


def _read_frame(content: list[Any]) -> pd.DataFrame:
    names, columns, index = content
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


def _read_objects(content: list[Any]) -> Array:
    """Rebuild an array of Python objects from its shape and its flattened items."""
    shape, items = content
    # JSON has made a list of each tuple, such as a label of a MultiIndex.
    labels = (tuple(item) if isinstance(item, list) else item for item in items)
    return np.fromiter(labels, object, len(items)).reshape(shape)


def _read_dataset(content: list[Any]) -> xr.Dataset:
    variables, coords = ({k: (v[0], v[1]) for k, v in part.items()} for part in content[:2])
    return xr.Dataset(variables, coords, content[2])


_READERS: dict[str, Any] = {
    "float": float,
    "fraction": lambda c: Fraction(int(c[0]), int(c[1])),
    "objects": _read_objects,
    "frame": _read_frame,
    "series": lambda c: pd.Series(c[0], index=c[1]),
    "dataset": _read_dataset,
    "dict": dict,
    "date": pd.Timestamp,
    "seconds": lambda c: pd.Timedelta(seconds=c),
    "factor": lambda c: pd.Categorical.from_codes(c[0], c[1]),
    "coded": lambda c: np.array([*c[1], None], dtype=object)[c[0]],
}


def _create_like(draft: Path, target: Path) -> BinaryIO:
    """Create and open `draft`, with the permissions of `target` if that exists.

    A fit holds data, so nobody who could not read the old file may read the new one.
    """
    if not target.exists():
        return open(draft, "xb")
    old = target.stat()
    file = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown") and draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except PermissionError:  # the old group's rights must not pass to ours
            mode &= ~stat.S_IRWXG
    os.chmod(draft, mode)
    return file


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a temporary file that then takes the place of `path`, unless the block fails."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with _create_like(draft, target) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], content: Saved) -> None:
    """Save `content` at `path`. A failure leaves any old file whole."""
    encoder = _Encoder()
    document = {"format": FORMAT, "version": VERSION, "content": encoder(content)}
    # A fit near the limit is not compressed, so that it is sure to open.
    large = sum(array.nbytes for array in encoder.arrays) > _UNPACKED / 2
    method = zipfile.ZIP_STORED if large else zipfile.ZIP_DEFLATED
    with replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(document, allow_nan=False))
        for position, array in enumerate(encoder.arrays):
            with archive.open(f"{position}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> Saved:
    """Return the content that `write` saved at `path`, after checking its size and its version."""
    path = os.path.expanduser(path)
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > max(_UNPACKED, _SWELLING * os.path.getsize(path)):
            raise DataError(
                f"it unpacks to {size:,} bytes, and the limit is {_UNPACKED:,}, or {_SWELLING} "
                "times the file's size"
            )
        document = json.loads(archive.read("fit.json"))
        if document["format"] != FORMAT:
            raise DataError("it is another program's file")
        if document["version"] > VERSION:
            raise DataError(
                f"it has format version {document['version']}, and this release reads up to "
                f"{VERSION}. Upgrade pmc-markov"
            )
        return _decode(document["content"], archive, set(archive.namelist()))
