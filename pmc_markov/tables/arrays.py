"""Whatever a user passes as an array of numbers, as NumPy's, with NaN where one is missing."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.tables.columns import as_number, is_missing

_NUMERIC_KINDS = "biuf"
_TEXT_KINDS = "OSUT"  # Python objects too, which is how most libraries hand over a gap


def read_array(values: object, argument: str) -> Array:
    """Floats from lists, masked arrays, or the arrays and frames of other libraries.

    A masked entry, None, `pandas.NA` and a null of Polars or Arrow all become NaN.
    """
    array = _as_floats(values, argument)
    for position in np.argwhere(np.isinf(array))[:1]:
        raise DataError(
            f"{argument} is infinite at position {position.tolist()}. Correct it, or make it NaN "
            "if it is missing."
        )
    return array


def _as_floats(values: object, argument: str) -> Array:
    if isinstance(values, Mapping):
        raise DataError(f"{argument} must be an array of numbers, not a {type(values).__name__}.")
    if isinstance(values, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(values)
        return _as_floats(np.where(hidden, np.nan, values.data), argument)
    if isinstance(values, list | tuple):
        # NumPy would drop the masks of a list's members, so each is read on its own.
        array = np.fromiter(values, object, len(values))
    else:
        array = np.asarray(values)
    if array.dtype.kind in _NUMERIC_KINDS:
        return array.astype(float)
    if array.dtype.kind not in _TEXT_KINDS:
        raise DataError(f"{argument} must hold numbers, but its type is {array.dtype}.")
    if any(_has_members(cell) for cell in array.flat):
        return _stacked(array, argument)
    return _from_cells(array, argument)


def _has_members(cell: object) -> bool:
    return hasattr(cell, "__len__") and not isinstance(cell, str | bytes)


def _stacked(members: Array, argument: str) -> Array:
    """One array from an array of rows, such as a list of series or a column of lists."""
    rows = [_as_floats(member, argument) for member in members.flat]
    shapes = sorted({row.shape for row in rows})
    if len(shapes) > 1:
        raise DataError(
            f"The rows of {argument} differ in shape, as {shapes[0]} and {shapes[-1]} do. Pad the "
            "shorter ones with NaN."
        )
    return np.reshape(rows, members.shape + shapes[0])


def _from_cells(cells: Array, argument: str) -> Array:
    """Floats from single objects, each of which must be a number or a gap."""
    numbers = np.array([as_number(cell) for cell in cells.flat], float)
    unread = pd.Series(cells.ravel()[np.isnan(numbers)], dtype=object)
    for cell in unread[~is_missing(unread)].iloc[:1]:
        raise DataError(
            f"{argument} has {str(cell)!r}, which is not a number. Give categories as the numbers "
            "0, 1, 2 and so on, and leave out any column of labels or dates."
        )
    return numbers.reshape(cells.shape)
