"""What is known of a file before it is read, and what must be said of it afterwards."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pmc_markov.core.errors import DataError, suggestion
from pmc_markov.tables.states import matches

CELLS, UNPACKED = "cells in a table's file", "bytes in an unpacked table"  # the names of limits


class Style(NamedTuple):
    """What the user has said of a file; see `read_table`. None is to be found out."""

    sheet: Any = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    skiprows: int | None = None
    yearfirst: bool | None = None
    text: Sequence[Any] = ()  # columns that stay as they are written
    # A model knows what some columns are for. It refuses a doubtful one only if it uses it.
    for_model: bool = False
    labels: Sequence[Any] = ()  # columns that are text, unless they are all plain whole numbers
    timed: Sequence[Any] = ()  # columns of times that have a `time_unit`


def among(names: Sequence[Any], columns: Sequence[Any]) -> set[str]:
    """The columns that any of the names may mean."""
    known = [str(column) for column in columns]
    return {found for name in names if name is not None for found in matches(name, known)}


def named(names: list[str], sheet: Any) -> str:
    """The sheet or object that the user has chosen, by name or position."""
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if len(found := matches(sheet, names)) != 1:
        raise DataError(f"It has nothing called {sheet!r}. {suggestion(sheet, names)}")
    return found[0]
