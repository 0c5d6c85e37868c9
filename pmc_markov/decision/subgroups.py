"""The argument `at`: kinds of people, each with its own values of some names, and a weight."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.projection.sources import Source, changed_columns
from pmc_markov.tables.codes import row_codes

WEIGHT = "weight"


def read_table(at: Any) -> pd.DataFrame:
    """`at` as a table. With none, there is one subgroup that sets nothing."""
    if at is None or (isinstance(at, Mapping) and all(np.ndim(x) == 0 for x in at.values())):
        return pd.DataFrame(at, index=[0])
    if isinstance(at, Mapping):
        size = max(np.size(x) for x in at.values())
        at = {name: x if np.ndim(x) else [x] * size for name, x in at.items()}
    return tables.as_frame(at, "at").copy()


@dataclass(frozen=True)
class Subgroups:
    """Rows that share the source's `covariates` can share a pathway."""

    labels: pd.Index
    share: Array
    covariates: pd.DataFrame
    values: dict[str, Array]  # of the other names

    @classmethod
    def read(cls, frame: pd.DataFrame, source: Source) -> "Subgroups":
        """Check the columns."""
        weights = tables.numbers(frame[WEIGHT]) if WEIGHT in frame else np.ones(len(frame))
        if not (len(weights) and weights.min() >= 0 and weights.sum() > 0):
            raise DataError("at needs a row, and weights that are at least 0 and not all 0.")
        columns = frame.drop(columns=WEIGHT, errors="ignore")
        covariates = columns.filter(source.covariates)
        values = {name: tables.numbers(columns[name]) for name in columns if name not in covariates}
        return cls(frame.index.rename("group"), weights / weights.sum(), covariates, values)

    @property
    def kinds(self) -> list[Array]:
        """The rows of each distinct set of covariates."""
        codes = row_codes(0 * self.share, *(x.array for _, x in self.covariates.items()))
        return [np.flatnonzero(codes == kind) for kind in range(codes.max() + 1)]

    def under(self, row: int, covariates: dict[str, Any], source: Source) -> dict[str, Any]:
        """A row's covariates under a strategy's own, whose expressions see the row's."""
        own = {name: x.iloc[row] for name, x in self.covariates.items()}
        table = pd.DataFrame({**source.typical, **own}, index=[0])
        table = table.astype(dict.fromkeys(table.select_dtypes("number"), float))
        if not own or not set(covariates) <= set(table):
            return own | covariates
        changed = changed_columns(table, covariates)
        return own | {name: np.ravel(x)[0] for name, x in changed.items()}
