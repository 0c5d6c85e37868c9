"""What an answer takes for granted: each value that was left out, and so was filled in."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.types import Array

_ASSUMED = ContextVar[dict[str, Any] | None]("assumed", default=None)
_REGULAR_CHANGES = 2  # an input that has changed so often is no single step


class Assumed(dict[str, Any]):
    """An answer's `attrs["assumed"]`: a dict that NetCDF files hold as JSON text.

    xarray refuses to write a dict as an attribute, but it writes bytes as text. So this dict
    passes for bytes with `isinstance`, and gives its JSON to the engines when they ask for an
    array. A subclass of `str` would be simpler, but it is no dict, and h5py cannot write one.
    """

    dtype = np.dtype("S1")  # SciPy's engine looks here to learn that a value is text

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return bytes

    def decode(self, encoding: str = "utf-8") -> str:
        """The JSON text, which is all ASCII."""
        return json.dumps(self, default=str)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Array:
        return np.array(dict(self) if dtype == np.object_ else self.decode().encode(), dtype)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Assumed, (dict(self),)  # by default, a copy would be made from `__class__`


@contextmanager
def recording() -> Iterator[dict[str, Any]]:
    """Collect what is assumed inside the block. An enclosing block learns of it too."""
    outer, own = _ASSUMED.get(), dict[str, Any]()
    token = _ASSUMED.set(own)
    try:
        yield own
    finally:
        _ASSUMED.reset(token)
        if outer is not None:
            outer.update(own)


def assume(name: str, value: Any) -> None:
    """Record a neutral value that was filled in."""
    if (assumed := _ASSUMED.get()) is not None:
        assumed[name] = value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def hold_last(
    name: str, times: Array, values: Array, seen: float, until: float, remedy: str | None
) -> None:
    """Record that an input keeps its last value up to `until`, if its rows end before that.

    One that was still changing as its rows ended, and the data at `seen`, has no neutral future. It
    gets a warning, unless there is no `remedy` because the user chose those rows for this question.
    """
    differs = values[1:] != values[:-1]
    changes = times[1:][differs.any(axis=1) if differs.ndim > 1 else differs]
    if not len(changes) or until <= max(seen, times[-1] + 0.999 * np.median(np.diff(times))):
        return
    assume(name, values[-1])
    lately = (
        len(changes) >= _REGULAR_CHANGES
        and max(times[-1], seen) - changes[-1] <= np.diff(changes).max()
    )
    if lately and remedy:
        warn(
            f"{name!r} was still changing when its rows ended, and this answer runs beyond them "
            f"with its last value, {values[-1]}. {remedy}",
            DataWarning,
        )
