"""Sorting and checking long tables, in which each subject has one row for each time."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.core.types import Array
from pmc_markov.tables import dates


class Histories(NamedTuple):
    """A table's rows, sorted by subject and time. All but `labels` have the shape (kept rows,)."""

    labels: Array  # each subject's label, shaped (subjects,)
    row: Array  # the row's position in the user's table
    code: Array  # the row's subject, as a position in `labels`
    time: Array  # dates count from the subject's first row
    first: Array  # whether the row is its subject's first


class Moves(NamedTuple):
    """What is needed to let a subject's rows in different states share a time.

    Such rows are allowed if the later one is a move whose time is known exactly. Both arrays have
    an entry for each row of the user's table.
    """

    state: Array  # a code for the state that the row records
    order: Array  # the key that sorts rows at one time; NaN if a row is not an exact move


def subjects(values: pd.Series) -> tuple[Array, Array]:
    """Return the subjects' labels, and each row's position among them.

    The labels are sorted by length and then alphabetically, so that their order does not depend on
    the order of the rows.
    """
    text = tables.distinct_labels(values)
    labels = np.array(text.categories, dtype=str)
    order = np.lexsort((labels, np.char.str_len(labels)))
    return labels[order], np.argsort(order)[text.codes]


def read(
    frame: pd.DataFrame,
    subject: Hashable | None,
    time: Hashable,
    unit: str | None,
    content: Mapping[str, Array | pd.Series],
    who: str = "Subject",
    moves: Moves | None = None,
    times: Array | None = None,
    fix: str = "Keep one, or correct a time.",
) -> Histories:
    """Sort a table's rows by subject and time, and set aside repeated rows with a warning.

    `subject` and `time` name columns; with no `subject`, all rows belong to one. `content` maps
    names to values by row. Two rows of one subject at one time are a repeat if they agree in all of
    `content`. Otherwise they are refused, unless `moves` allows them, with an error that calls the
    subject `who` and ends with the advice `fix`.

    `times` are the time column's values as floats, if the caller has read them already.
    """
    names = pd.Series("all", frame.index) if subject is None else tables.column(frame, subject)
    labels, code = subjects(names)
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
                row_a, row_b = row[tied[differ][0] + np.arange(2)]
                whose = "The table" if subject is None else f"{who} {labels[code[row_a]]}"
                raise DataError(
                    f"{whose} has two rows at time "
                    f"{tables.column(frame, time).iloc[row_a]} that differ in {name!r} (row "
                    f"{tables.row_name(frame, row_a)} and row "
                    f"{tables.row_name(frame, row_b)}). {fix}"
                )
        warn(f"{len(tied)} exactly repeated row(s) were set aside.", DataWarning)
        row = np.delete(row, tied + 1)
    code, times = code[row], times[row]
    first = np.diff(code, prepend=-1) != 0
    if dated:
        times = times - times[first][np.cumsum(first) - 1]
    return Histories(labels, row, code, times, first)
