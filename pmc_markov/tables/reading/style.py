"""The options with which a file is read, and the matching of the names that they hold."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from pmc_markov.core.errors import DataError, suggestion
from pmc_markov.tables.states import matches

CELLS, UNPACKED = "cells in a table's file", "bytes in an unpacked table"  # the names of limits


class Style(NamedTuple):
    """The options for reading a file. One that is None is found from the file.

    The fields from `sheet` to `text` are the arguments of `read_table`. The rest are set when a
    model is given a path.
    """

    sheet: str | int | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    skiprows: int | None = None
    yearfirst: bool | None = None
    text: Sequence[Hashable] = ()  # columns that stay as they are written
    # A model knows what some columns are for. It refuses an ambiguous one only if it uses it.
    for_model: bool = False
    labels: Sequence[
        Hashable
    ] = ()  # columns that are text, unless they are all plain whole numbers
    timed: Sequence[Hashable] = ()  # columns of times that have a `time_unit`


def wants_dates(name: str, columns: Sequence[Hashable], style: Style) -> bool:
    """Whether a column that a file stores as counts of days, say, should become dates or durations.

    It should, unless a model reads it that has no `time_unit` for it, and so takes those counts.
    """
    return not style.for_model or name in among(style.timed, columns)


def among(names: Sequence[Hashable], columns: Sequence[Hashable]) -> set[str]:
    """Return the names of the `columns` that any of `names` may mean."""
    known = [str(column) for column in columns]
    return {found for name in names if name is not None for found in matches(name, known)}


def named(names: list[str], sheet: str | int) -> str:
    """Return the name of the sheet or R object that `sheet` chooses, by name or by position."""
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if len(found := matches(sheet, names)) != 1:
        raise DataError(f"It has nothing called {sheet!r}. {suggestion(sheet, names)}")
    return found[0]
