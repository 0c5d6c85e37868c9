"""The kinds of table that users may pass."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd

from pmc_markov.core.types import Array


class ForeignTable(Protocol):
    """Another library's table, such as a Polars DataFrame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


Table: TypeAlias = pd.DataFrame | ForeignTable | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
Matrix: TypeAlias = Table | Array | Sequence[Sequence[float]]  # source by target
Profile: TypeAlias = Table | pd.Series  # covariates: one person's, or a table of people
