"""Reading the argument `at`, for predictions and decision analyses alike.

Each row of `at` is a subgroup: people who share some values, with an optional weight.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.tables.types import Profile

WEIGHT = "weight"  # the column that says how much each row counts
ALREADY = "already"  # the column of the time that each row has spent in its first state


def is_by_name(at: Profile | None) -> bool:
    """Whether `at` gives values by name. A table may have spare columns, but a dict may not."""
    return at is None or isinstance(at, Mapping | pd.Series)


def read_at(at: Profile | None) -> pd.DataFrame:
    """Return `at` as a new DataFrame, with a row for each subgroup.

    A single value in a dict holds in every row. None gives one row with no columns.
    """
    if not (at is None or isinstance(at, Mapping | pd.Series)):
        return tables.as_frame(at, "at").copy()
    given = {} if at is None else dict(at.items())
    if not (sizes := [len(values) for values in given.values() if np.ndim(values)]):
        return pd.DataFrame(given, index=[0])
    columns = {name: x if np.ndim(x) else [x] * max(sizes) for name, x in given.items()}
    return tables.as_frame(columns, "at").copy()


def read_shares(frame: pd.DataFrame) -> Array:
    """Return each row's share of the people, from the column `weight`; or else equal shares."""
    weights = tables.numbers(frame[WEIGHT]) if WEIGHT in frame else np.ones(len(frame))
    if not (len(weights) and weights.min() >= 0 and weights.sum() > 0):
        raise DataError("at needs a row, and weights that are at least 0 and not all 0.")
    return weights / weights.sum()
