"""Whatever a user passes as a table, as a pandas DataFrame."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.tables import files
from pmc_markov.tables.columns import is_missing
from pmc_markov.tables.grids import Style
from pmc_markov.tables.states import label

_PATHS_ALLOWED = ContextVar("paths allowed", default=True)


@contextlib.contextmanager
def without_files() -> Iterator[None]:
    """For rebuilding a saved model, which must never make us open another file."""
    token = _PATHS_ALLOWED.set(False)
    try:
        yield
    finally:
        _PATHS_ALLOWED.reset(token)


def opened(table: Any) -> Any:
    """The table in a file, if this is a path. A doubtful column is refused only if it is used."""
    if isinstance(table, str | os.PathLike) and _PATHS_ALLOWED.get():
        return files.read(table, Style(strict=False))
    return table


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """A pandas table with trimmed column names, and without rows that are wholly empty."""
    table = opened(table)
    if not isinstance(table, pd.DataFrame):
        if hasattr(table, "to_pandas"):  # Polars and Arrow, whose categories keep their order
            table = table.to_pandas()
        elif isinstance(table, Iterator | tuple):
            table = list(table)
        if not isinstance(table, Mapping | list | pd.DataFrame):
            raise DataError(
                f"{argument} must be a table, such as a pandas DataFrame or the path of a file, "
                f"not a {type(table).__name__}."
            )
        try:
            table = pd.DataFrame(table)
        except ValueError as error:
            raise DataError(f"{argument} cannot be made into a table: {error}.") from None
    frame = table.set_axis([label(name).lstrip("\ufeff") for name in table.columns], axis=1)
    # A separator at the end of each line makes a column that has no name and no values.
    stray = [n.startswith("Unnamed: ") and is_missing(x).all() for n, x in frame.items()]
    if any(stray) and not all(stray):
        frame = frame.loc[:, np.logical_not(stray)]
    empty = np.ones(len(frame), dtype=bool)
    for position in range(frame.shape[1]):
        if empty.any():
            empty[empty] = is_missing(frame.iloc[empty, position])
    if empty.all():
        raise DataError(f"{argument} has no rows.")
    if empty.any():
        warn(f"{empty.sum()} empty row(s) of {argument} were set aside.", DataWarning)
        return frame[~empty]
    return frame
