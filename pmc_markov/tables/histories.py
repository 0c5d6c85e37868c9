"""Long tables, in which each subject has one row for each time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.core.types import Array
from pmc_markov.tables import dates


class Histories(NamedTuple):
    """Rows sorted by subject and time."""

    labels: Array  # by subject code
    row: Array  # the position in the user's table
    code: Array
    time: Array  # dates count from the subject's first row
    first: Array


class Moves(NamedTuple):
    """What lets rows of different states share a time, with an entry for each of the table's."""

    state: Array
    order: Array  # sorts such rows, ahead of the table's own order; NaN if a row is no exact move


def _subjects(values: pd.Series) -> tuple[Array, Array]:
    """Labels in an order that does not depend on the rows', and each row's code."""
    text = tables.distinct_labels(values)
    labels = np.array(text.categories, dtype=str)
    order = np.lexsort((labels, np.char.str_len(labels)))
    return labels[order], np.argsort(order)[text.codes]


def read(
    frame: pd.DataFrame,
    subject: Any,
    time: Any,
    unit: str | None,
    content: Mapping[Any, Any],
    who: str = "Subject",
    moves: Moves | None = None,
    times: Array | None = None,
    fix: str = "Keep one, or correct a time.",
) -> Histories:
    """Sort the rows. Two at one time are a repeat if they agree in `content`, else an error.

    `times` are those of the column, if the caller has read it already.
    """
    names = pd.Series("all", frame.index) if subject is None else tables.column(frame, subject)
    labels, code = _subjects(names)
    dated = False
    if times is None:
        times, dated = dates.times(tables.column(frame, time), unit)
    row = np.lexsort((times, code))
    tied = np.flatnonzero((np.diff(code[row]) == 0) & (np.diff(times[row]) == 0))
    if len(tied) and moves is not None:
        row = np.lexsort((np.nan_to_num(moves.order, nan=-np.inf), times, code))
        earlier, later = row[tied], row[tied + 1]
        moved = (moves.state[earlier] != moves.state[later]) & ~np.isnan(moves.order[later])
        tied = tied[~moved]
    if len(tied):
        for name, values in content.items():
            same = pd.factorize(pd.Series(values))[0][row]
            if (differ := same[tied] != same[tied + 1]).any():
                one, other = row[tied[differ][0] + np.arange(2)]
                whose = "The table" if subject is None else f"{who} {labels[code[one]]}"
                raise DataError(
                    f"{whose} has two rows at time "
                    f"{tables.column(frame, time).iloc[one]} that differ in {name!r} (rows "
                    f"{tables.row_name(frame.index, one)} and "
                    f"{tables.row_name(frame.index, other)}). {fix}"
                )
        warn(f"{len(tied)} exactly repeated row(s) were set aside.", DataWarning)
        row = np.delete(row, tied + 1)
    code, times = code[row], times[row]
    first = np.diff(code, prepend=-1) != 0
    if dated:
        times = times - times[first][np.cumsum(first) - 1]
    return Histories(labels, row, code, times, first)
