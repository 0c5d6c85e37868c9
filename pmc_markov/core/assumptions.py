"""The record of an answer's assumptions: each value that the user left out and we filled in.

An *answer* is a result derived from a model, such as a forecast. It carries this record as
`attrs["assumed"]`.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.types import Array

_ASSUMED = ContextVar[dict[str, Any] | None]("assumed", default=None)
_REGULAR_CHANGES = 2  # an input with this many changes is more than a single step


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
        """Return the dict as JSON text, which is all ASCII."""
        return json.dumps(self, default=str)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Array:
        return np.array(dict(self) if dtype == np.object_ else self.decode().encode(), dtype)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Assumed, (dict(self),)  # by default, a copy would be made from `__class__`


@contextmanager
def recording() -> Iterator[dict[str, Any]]:
    """Yield a dict that collects what is assumed inside the block.

    Its entries are also passed on to an enclosing `recording` block.
    """
    outer, assumed = _ASSUMED.get(), dict[str, Any]()
    token = _ASSUMED.set(assumed)
    try:
        yield assumed
    finally:
        _ASSUMED.reset(token)
        if outer is not None:
            outer.update(assumed)


def assume(name: str, value: Any) -> None:
    """Record that `name` was given a default `value`. Outside `recording`, this does nothing."""
    if (assumed := _ASSUMED.get()) is not None:
        assumed[name] = value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def hold_last(
    name: str, times: Array, values: Array, seen: float, until: float, remedy: str | None
) -> None:
    """Record that a time-varying input keeps its last value, if its rows end before `until`.

    The input has `values` at `times`, and the fitted data end at the time `seen`. Nothing is
    recorded if the input is constant, or if `until` lies within the data or within one typical gap
    of the last row.

    An input that was still changing when both its rows and the data ended has no neutral future. It
    also gets a warning that ends with `remedy`. Pass None for no warning, as when the user chose
    those rows for this question.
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
