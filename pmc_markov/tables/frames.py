"""Converting whatever a user passes as a table to a pandas DataFrame."""

import contextlib
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, warn
from pmc_markov.tables.columns import RESTORING, is_missing
from pmc_markov.tables.states import label
from pmc_markov.tables.types import Table


@contextlib.contextmanager
def restoring() -> Iterator[None]:
    """A context in which a saved model is rebuilt.

    Inside it, a path is never opened, since a saved file must not make us read another. Some checks
    on input are skipped too, so that a file that was saved before they were added still loads.
    """
    token = RESTORING.set(True)
    try:
        yield
    finally:
        RESTORING.reset(token)


def opened(table: Any, labels: Sequence[Hashable] = (), timed: Sequence[Hashable] = ()) -> Any:
    """If `table` is a path, return the table in that file; otherwise return `table` unchanged.

    A column that could be read in two ways is refused only if it is used later. `labels` names the
    columns of subjects, groups or states. `timed` names the columns of times that have a time_unit.
    """
    if isinstance(table, str | os.PathLike) and not RESTORING.get():
        from pmc_markov.tables import files
        from pmc_markov.tables.reading.style import Style

        return files.read(table, Style(for_model=True, labels=labels, timed=timed))
    return table


def as_frame(
    table: Table, argument: str, labels: Sequence[Hashable] = (), timed: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """Return a user's table as a DataFrame with trimmed column names and no empty rows.

    `argument` names the table in messages. `labels` and `timed` matter only if `table` is a path:
    they name its columns of subjects, groups or states, and its columns of times with a time_unit.
    """
    given = opened(table, labels, timed)
    if not isinstance(given, pd.DataFrame):
        if hasattr(given, "to_pandas"):  # Polars and Arrow, whose categories keep their order
            given = given.to_pandas()
        elif isinstance(given, Iterator | tuple):
            given = list(given)
        if not isinstance(given, Mapping | list | pd.DataFrame):
            raise DataError(
                f"{argument} must be a table, such as a pandas DataFrame or the path of a file, "
                f"not a {type(given).__name__}."
            )
        try:
            given = pd.DataFrame(given)
        except ValueError as error:
            raise DataError(f"{argument} cannot be made into a table: {error}.") from None
    frame = given.set_axis([label(name).lstrip("\ufeff") for name in given.columns], axis=1)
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
