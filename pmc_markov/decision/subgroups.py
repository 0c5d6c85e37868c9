"""The subgroups of an analysis: rows of `at`, each with values of some names and a weight."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.projection.sources import Source, Values, changed_columns
from pmc_markov.projection.subgroups import WEIGHT, read_shares
from pmc_markov.tables.codes import row_codes


@dataclass(frozen=True)
class Subgroups:
    """The rows of `at`, with their `labels` and each one's `share` of the people.

    Rows with the same `covariates` can share the work of setting up a projection.
    """

    labels: pd.Index
    share: Array
    covariates: pd.DataFrame
    values: dict[str, Array]  # the numeric columns that are not covariates

    @classmethod
    def read(cls, frame: pd.DataFrame, source: Source) -> "Subgroups":
        """Split the columns of `at` into weights, the source's covariates, and other numbers.

        Any other column, such as one of labels, is left out here: it is only shown in tables.
        """
        check_limit("subgroups", len(frame))
        columns = frame.drop(columns=WEIGHT, errors="ignore")
        covariates, values = columns.filter(source.covariates), {}
        for name in columns.columns.drop(covariates.columns):
            with contextlib.suppress(DataError):
                values[name] = tables.numbers(columns[name])
        return cls(frame.index.rename("group"), read_shares(frame), covariates, values)

    @property
    def kinds(self) -> list[Array]:
        """The positions of the rows that have each distinct set of covariates."""
        codes = row_codes(0 * self.share, *(x.array for _, x in self.covariates.items()))
        return [np.flatnonzero(codes == kind) for kind in range(codes.max() + 1)]

    def under(self, row: int, covariates: Values, source: Source) -> Values:
        """Return a subgroup's covariates, after a strategy has set those in `covariates`.

        The strategy's expressions read the row's values, or else the source's typical ones. If `at`
        has no covariates, the strategy's are returned without being evaluated.
        """
        in_row = {name: x.iloc[row] for name, x in self.covariates.items()}
        if not in_row:
            return dict(covariates)
        table = pd.DataFrame({**source.typical, **in_row}, index=[0])
        table = table.astype(dict.fromkeys(table.select_dtypes("number"), float))
        changed = changed_columns(table, covariates)
        return in_row | {name: np.ravel(x)[0] for name, x in changed.items()}
