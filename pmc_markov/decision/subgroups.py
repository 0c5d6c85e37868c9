"""The argument `at`: kinds of people, each with its own values of some names, and a weight."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.projection.sources import Source, changed_columns
from pmc_markov.projection.subgroups import WEIGHT, read_shares
from pmc_markov.tables.codes import row_codes


@dataclass(frozen=True)
class Subgroups:
    """Rows that share the source's `covariates` can share a pathway."""

    labels: pd.Index
    share: Array
    covariates: pd.DataFrame
    values: dict[str, Array]  # of the other names

    @classmethod
    def read(cls, frame: pd.DataFrame, source: Source) -> "Subgroups":
        """Sort the columns by their use. One that is no number, such as a label, is only shown."""
        columns = frame.drop(columns=WEIGHT, errors="ignore")
        covariates, values = columns.filter(source.covariates), {}
        for name in columns.columns.drop(covariates.columns):
            with contextlib.suppress(DataError):
                values[name] = tables.numbers(columns[name])
        return cls(frame.index.rename("group"), read_shares(frame), covariates, values)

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
        if not own:
            return own | covariates
        changed = changed_columns(table, covariates)
        return own | {name: np.ravel(x)[0] for name, x in changed.items()}
