"""Reading and checking square tables of probabilities, rates or counts, as people paste them.

A matrix has a row for each source state and a column for each target state. Throughout, `argument`
is the name by which messages refer to the matrix.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, listing, suggestion, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.states import folded, label, matches
from pmc_markov.tables.types import Matrix

# How far from one a row of probabilities may sum: silently, and with a warning.
ROUNDING, COARSE_ROUNDING = 0.0021, 0.021
_DUST = 1e-12  # the rounding error that may stand for a zero, relative to the largest entry


def _label_column(frame: pd.DataFrame) -> int | None:
    """Return the position of a column that names the rows, or None if there is no such column.

    A file that was read without index_col has one.
    """
    one_more = frame.shape[1] == len(frame) + 1
    for position, (_, values) in enumerate(frame.items()):
        may_be_numbers = one_more and position == 0
        if values.dtype.kind in "iuf" and not may_be_numbers:
            continue
        others = set(frame.columns.delete(position))
        named = [label(value) for value in values]
        numbers = pd.to_numeric(pd.Series(named), errors="coerce").notna().any()
        alike = set(map(folded, named)) & set(map(folded, others))
        if (may_be_numbers and others == set(named)) or (alike and not numbers):
            return position
    return None


def _name_axes(frame: pd.DataFrame, given: Matrix, argument: str) -> pd.DataFrame:
    """Return the table with the states' labels on both axes.

    `given` is what the user passed. An axis that it merely numbered takes the other axis's labels.
    """
    bare_columns = isinstance(getattr(given, "columns", None), pd.RangeIndex)
    bare_rows = not isinstance(given, pd.DataFrame) or isinstance(given.index, pd.RangeIndex)
    bare_rows &= pd.api.types.is_integer_dtype(frame.index)
    if (position := _label_column(frame)) is not None:
        others = np.arange(frame.shape[1]) != position
        frame, bare_rows = frame.iloc[:, others].set_axis(frame.iloc[:, position], axis=0), False
    rows, columns = [label(name) for name in frame.index], list(frame.columns)
    meant = [matches(name, rows) for name in columns]
    columns = [
        match[0] if len(match) == 1 else name for match, name in zip(meant, columns, strict=True)
    ]
    if set(rows) != set(columns):
        found = f"{argument} must be square, but has {len(rows)} rows and the columns"
        if hint := tables.misread(columns):
            raise DataError(f"{found} {listing(columns, 3)}. {hint}")
        if bare_rows or bare_columns:
            if len(rows) != len(columns):
                raise DataError(f"{found} {listing(columns)}. Give each state one of each.")
            rows = columns = columns if bare_rows else rows
    return frame.set_axis(rows, axis=0).set_axis(columns, axis=1)


def _without_remarks(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    """Drop, with a warning, each column that is not a state and holds no number.

    Nothing is dropped unless every row's state has a column.
    """
    remarks = [
        name
        for name, values in frame.items()
        if name not in frame.index and np.isnan([tables.as_number(x) for x in values]).all()
    ]
    if not remarks or not set(frame.index) <= set(frame.columns):
        return frame
    warn(
        f"The column {listing(remarks)} of {argument} holds no numbers, and was set aside.",
        DataWarning,
    )
    return frame.drop(columns=remarks)


def _refuse_mismatch(rows: list[str], columns: list[str], argument: str) -> None:
    """Refuse a matrix in which some state does not have exactly one row and one column."""
    for kind, names in (("rows", rows), ("columns", columns)):
        if twice := [name for name in names if names.count(name) > 1]:
            raise DataError(f"{argument} has several {kind} called {twice[0]!r}. Keep one.")
    for name in [*columns, *rows]:
        if name not in rows or name not in columns:
            has, lacks = ("row", "column") if name in rows else ("column", "row")
            known = columns if name in rows else rows
            raise DataError(
                f"{argument} must be square, but has a {has} {name!r} and no such {lacks}. "
                f"Remove it, add the {lacks}, or spell them alike. {suggestion(name, known)}"
            )


def _refuse_margins(values: Array, states: list[str], argument: str) -> None:
    """Refuse a matrix whose last row and column are totals, which would pass for another state."""
    inner = values[:-1]
    below = values[-1].any() and (values[-1] == inner.sum(axis=0)).all()
    if len(values) > 2 and below and (inner[:, -1] == inner[:, :-1].sum(axis=1)).all():
        raise DataError(
            f"The row and the column {states[-1]!r} of {argument} are the totals of the "
            "others. Remove them, as with .iloc[:-1, :-1]."
        )


def _refuse_blank_row(matrix: Matrix, argument: str) -> None:
    """Refuse a DataFrame in which a state's row has no values.

    Dividing counts by their totals leaves 0 / 0 in the row of a state that is never left.
    """
    if isinstance(matrix, pd.DataFrame):
        blank = matrix.index[matrix.isna().all(axis=1).to_numpy()]
        columns = {label(name) for name in matrix.columns}
        for state in [label(name) for name in blank if label(name) in columns][:1]:
            raise DataError(
                f"The row {state!r} of {argument} has no values, as when a row of zeros is divided "
                "by its sum. If that state is never left, put 1 on its diagonal and 0 elsewhere."
            )


def read_square(
    matrix: Matrix, argument: str, limit: str = "states", margins: bool = True
) -> tuple[list[str], Array]:
    """Read a square matrix, and return its states and its values, shaped (states, states).

    The states are in the order of the rows, and the columns are put in that order too. `limit`
    names the limit on the number of states. With `margins`, a last row and column of totals are
    refused; a caller that knows the labels does not need that check.
    """
    given = tables.opened(matrix)
    if isinstance(given, np.ndarray | list | tuple):
        ragged = isinstance(given, list | tuple) and len({np.size(row) for row in given}) != 1
        if ragged or np.ndim(given) != 2:
            raise DataError(f"{argument} must be square, with a row and a column for each state.")
        check_limit(limit, len(given))
        given = pd.DataFrame(given)
    _refuse_blank_row(given, argument)
    frame = tables.as_frame(given, argument)
    check_limit(limit, max(len(frame), frame.shape[1] // 2))
    frame = _name_axes(frame, given, argument)
    rows = list(frame.index)
    frame = _without_remarks(frame, argument)
    _refuse_mismatch(rows, list(frame.columns), argument)
    values = np.column_stack([tables.numbers(frame[state]) for state in rows])
    if margins:
        _refuse_margins(values, rows, argument)
    values[(values < 0) & (values > -_DUST * np.abs(values).max())] = 0
    return rows, values


def labelled(values: Array, states: Sequence[str]) -> pd.DataFrame:
    """Return a copy of a (states, states) array as a table indexed by `source` and `target`."""
    sources = pd.Index(states, name="source")
    return pd.DataFrame(values, sources, sources.rename("target"), copy=True)


def refuse_negative(values: Array, states: Sequence[str], argument: str, advice: str = "") -> None:
    """Refuse a matrix that has a negative entry, naming the first by its arrow."""
    for i, j in np.argwhere(values < 0)[:1]:
        raise DataError(
            f"{argument} has {values[i, j]:g} for '{states[i]} -> {states[j]}', which cannot be "
            f"negative. {advice}".strip()
        )


def shares(values: Array, names: Sequence[str], argument: str) -> Array:
    """Rescale each row of `values` to sum to one. `names` label the rows in messages.

    The rows must already sum to one, or to 100, but for rounding. Coarse rounding gives a warning,
    and a larger error is refused.
    """
    totals = values.sum(axis=1)
    unit = 100.0 if abs(np.median(totals) / 100 - 1) < COARSE_ROUNDING else 1.0
    worst = int(np.argmax(np.abs(totals / unit - 1)))
    error = abs(totals[worst] / unit - 1)
    which = f" for {names[worst]!r}" if names[worst] else ""
    message = f"The shares{which} in {argument} sum to {totals[worst]:g}, not {unit:g}."
    if error > COARSE_ROUNDING:
        raise DataError(f"{message} Correct them, or divide them by their sum.")
    if error > ROUNDING:
        warn(f"{message} They were rescaled.", DataWarning)
    return values / totals[:, None]


def sums_to_one(values: Array) -> bool:
    """Whether each row is a set of probabilities or percentages, but for rounding."""
    totals = values.sum(axis=1)
    return any((np.abs(totals / unit - 1) < COARSE_ROUNDING).all() for unit in (1, 100))


def probabilities(values: Array, states: Sequence[str], argument: str, for_rates: str) -> Array:
    """Check a matrix of transition probabilities, and return it with rows that sum exactly to one.

    If the matrix seems to hold rates, the error ends with `for_rates`, which says what to do.
    """
    if not sums_to_one(values) and sums_to_one(values.T):
        raise DataError(
            f"The columns of {argument} sum to one, not its rows. Transpose it with .T."
        )
    if not sums_to_one(values) and (np.diag(values) <= 0).all() and (np.diag(values) < 0).any():
        raise DataError(
            f"{argument} seems to hold rates, but probabilities are expected. {for_rates}"
        )
    refuse_negative(values, states, argument)
    if not sums_to_one(values) and not np.diag(values).any():  # rates, or wrong probabilities
        worst = int(np.argmax(np.abs(values.sum(axis=1) - 1)))
        raise DataError(
            f"The row {states[worst]!r} of {argument} sums to {values[worst].sum():g}, not 1. If "
            f"these are probabilities, correct it or fill in the diagonal. If they are rates: "
            f"{for_rates}"
        )
    for state in np.array(states)[values.sum(axis=1) == 0][:1]:
        raise DataError(
            f"The row {str(state)!r} of {argument} is empty. Put 1 on the diagonal to absorb."
        )
    return shares(values, states, argument)


def rescaled_chances(values: Array, argument: str, square: bool, tolerance: float) -> Array:
    """Check unlabelled probabilities, shaped (..., n), and rescale each row to sum to one.

    With `square`, the last two axes are transition matrices. If every row sums to within
    `tolerance` of one, `values` itself comes back. Percentages are refused, because a tensor in the
    same place could not be recognised as holding them.
    """
    if not np.isfinite(values).all():
        raise DataError(f"{argument} has a missing or infinite value. Give every chance.")
    totals = values.sum(axis=-1, keepdims=True)
    errors = np.where(values < -_DUST, np.inf, np.abs(totals - 1))
    if (errors <= tolerance).all():
        return values
    # Only the batch's worst matrix or row is checked, so that there is one message.
    position = np.unravel_index(errors.argmax(), errors.shape)[: -2 if square else -1]
    worst = np.atleast_2d(np.where(np.abs(values[position]) < _DUST, 0, values[position]))
    if position:
        argument = f"{argument}[{', '.join(map(str, position))}]"
    if abs(np.median(worst.sum(axis=1)) / 100 - 1) < COARSE_ROUNDING:
        raise DataError(f"{argument} seems to be in percent. Divide it by 100.")
    if square:
        states = [str(state) for state in range(len(worst))]
        probabilities(worst, states, argument, "Pass pmm.math.expm(rates * step).")
    elif (worst < 0).any():
        raise DataError(f"{argument} has {worst.min():g}, but a chance cannot be negative.")
    else:
        shares(worst, [""], argument)
    return values / totals


def rates(values: Array, states: Sequence[str], argument: str) -> Array:
    """Check a matrix of transition rates, and return it with zeros on the diagonal.

    Each diagonal entry must be zero, or minus the sum of the rest of its row.
    """
    diagonal = np.diag(values)
    moves = values - np.diag(diagonal)
    if (diagonal > _DUST * np.abs(values).max()).any():
        raise DataError(
            f"{argument} seems to hold probabilities, but with continuous=True rates are expected, "
            "with a diagonal that is zero or negative."
        )
    refuse_negative(moves, states, argument)
    diagonal = np.minimum(diagonal, 0)
    given = diagonal < 0
    by_column, by_row = (np.allclose(moves.sum(k)[given], -diagonal[given], 0.02) for k in (0, 1))
    if not by_row:
        advice = "Its columns do: transpose it with .T." if by_column else "Correct the diagonal."
        raise DataError(f"The rows of the rates in {argument} do not sum to zero. {advice}")
    return moves
