"""Converting a user's array of numbers to a NumPy array of floats, with NaN for missing values."""

from collections.abc import Mapping, Set, ValuesView

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.tables.columns import as_number, is_missing

_NUMERIC_KINDS = "biuf"
_TEXT_KINDS = "OSUT"  # with Python objects, in which most libraries hand over missing values


def read_array(values: object, argument: str) -> Array:
    """Convert a list, a masked array, or another library's array or frame to an array of floats.

    A masked entry, None, `pandas.NA` and a null of Polars or Arrow all become NaN. An infinite
    entry, or one that is not a number, is refused with an error that names `argument`.
    """
    array = _as_floats(values, argument)
    for position in np.argwhere(np.isinf(array))[:1]:
        raise DataError(
            f"{argument} is infinite at position {position.tolist()}. Correct it, or make it NaN "
            "if it is missing."
        )
    return array


def _as_floats(values: object, argument: str) -> Array:
    """Convert `values` to floats, as `read_array` does, but let infinite entries through."""
    if isinstance(values, Mapping | Set | ValuesView):
        raise DataError(f"{argument} must be an array of numbers, not a {type(values).__name__}.")
    if isinstance(values, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(values)
        return _as_floats(np.where(hidden, np.nan, values.data), argument)
    if isinstance(values, list | tuple):
        # NumPy would drop the masks of a list's members, so each is read separately.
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
    """Whether an entry is itself a collection, such as a row. Text does not count as one."""
    return hasattr(cell, "__len__") and not isinstance(cell, str | bytes)


def _stacked(members: Array, argument: str) -> Array:
    """Stack an array whose entries are rows, such as a list of series or a column of lists.

    The rows must share one shape. The result has the shape of `members` followed by that shape.
    """
    rows = [_as_floats(member, argument) for member in members.flat]
    shapes = sorted({row.shape for row in rows})
    if len(shapes) > 1:
        raise DataError(
            f"The rows of {argument} differ in shape, as {shapes[0]} and {shapes[-1]} do. Pad the "
            "shorter ones with NaN."
        )
    return np.reshape(rows, members.shape + shapes[0])


def _from_cells(cells: Array, argument: str) -> Array:
    """Convert an array of single objects to floats. Each must be a number or a missing value."""
    numbers = np.array([as_number(cell) for cell in cells.flat], float)
    unread = pd.Series(cells.ravel()[np.isnan(numbers)], dtype=object)
    for cell in unread[~is_missing(unread)].iloc[:1]:
        raise DataError(
            f"{argument} has {str(cell)!r}, which is not a number. Give categories as the numbers "
            "0, 1, 2 and so on, and leave out any column of labels or dates."
        )
    return numbers.reshape(cells.shape)
