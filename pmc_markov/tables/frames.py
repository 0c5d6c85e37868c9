"""Whatever a user passes as a table, as a pandas DataFrame."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.tables.columns import RESTORING, is_missing
from pmc_markov.tables.states import label


@contextlib.contextmanager
def restoring() -> Iterator[None]:
    """For rebuilding a saved model. It must never open another file, nor meet newer refusals."""
    token = RESTORING.set(True)
    try:
        yield
    finally:
        RESTORING.reset(token)


def opened(table: Any, labels: Sequence[Any] = (), timed: Sequence[Any] = ()) -> Any:
    """The table in a file, if this is a path. A doubtful column is refused only if it is used.

    `labels` names its columns of subjects, groups or states. `timed` names those with a time_unit.
    """
    if isinstance(table, str | os.PathLike) and not RESTORING.get():
        from pmc_markov.tables import files
        from pmc_markov.tables.reading.style import Style

        return files.read(table, Style(for_model=True, labels=labels, timed=timed))
    return table


def as_frame(
    table: Any, argument: str, labels: Sequence[Any] = (), timed: Sequence[Any] = ()
) -> pd.DataFrame:
    """A pandas table with trimmed column names and no empty rows. See `opened` for the roles."""
    table = opened(table, labels, timed)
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
