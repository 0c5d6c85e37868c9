"""Type aliases for the tables, times and matrices that users may pass."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array


class ForeignTable(Protocol):
    """Another library's table, such as a Polars DataFrame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


FilePath: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = (
    FilePath | pd.DataFrame | ForeignTable | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
)
Time: TypeAlias = float | str | datetime.date | np.datetime64  # text is a date
Times: TypeAlias = Time | Sequence[Time] | Array | pd.Index | pd.Series
Matrix: TypeAlias = Table | Array | Sequence[Sequence[float]]  # source by target
Profile: TypeAlias = Table | pd.Series  # covariates: one person's, or a table of people
