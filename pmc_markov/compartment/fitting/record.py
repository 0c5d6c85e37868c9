"""The record that the fit of a compartment or state-space model holds and saves."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting.fitter import fitter_for
from pmc_markov.compartment.fitting.maximum import Filtering
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.core.types import Array, Numbers, Saved
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.record import Record


@dataclass(frozen=True, kw_only=True, eq=False)
class FilteredRecord(Record):
    """A fit's results, with its likelihood and the details of the filter that estimated it."""

    likelihood: SeriesLikelihood
    filtering: Filtering

    def encode(self) -> Saved:
        """Return the filter's details for a saved file, without those that are None."""
        return {key: x for key, x in self.filtering._asdict().items() if x is not None}

    @classmethod
    def decode(cls, details: Saved, **known: Any) -> Self:
        """Rebuild a record from what `encode` saved, and from its other fields in `known`."""
        return cls(filtering=Filtering(*map(details.get, Filtering._fields)), **known)  # type: ignore[arg-type]

    @property
    def takes_medians(self) -> bool:
        """Whether an answer's estimate is the median of its draws.

        It always is for a random process, whose paths have no single value at the maximum.
        """
        return super().takes_medians or self.likelihood.is_random

    def for_series(self, k: int, draws: Draws) -> Array:
        """Return the vector that series `k` runs on at each of some draws."""
        return draws.values[:, self.likelihood.ensemble.positions[k]]

    @property
    def loo_score(self) -> str:
        """A phrase that says what the pointwise log-likelihood terms predict."""
        return self.likelihood.loo_score

    def variables(self, draws: Array) -> dict[str, Array]:
        """Return draws of the parameter vector as the named variables of a posterior."""
        return self.likelihood.ensemble.parameters.variables(draws, self.fixed)

    @property
    def responses(self) -> Array:
        """The observed values that are not missing, as a sorted vector."""
        observed = self.likelihood.ensemble.observed
        return np.sort(observed[~np.isnan(observed)])

    def interval(self, level: float) -> Array:
        """Return the ends of each parameter's interval, shaped (2, parameters)."""
        return self.filtering.interval(self.estimate, level)

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Return the table of `Fit.profile` for the parameter at position `k`."""
        fitter = fitter_for(self.likelihood, self.fixed, self.filtering.seed)
        return fitter.profile(self.estimate, self.filtering, k, values, level)
