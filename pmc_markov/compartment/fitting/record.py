"""What the fit of a compartment or state-space model holds."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting.fitter import fitter_for
from pmc_markov.compartment.fitting.maximum import Filtering
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.record import Record


@dataclass(frozen=True, kw_only=True, eq=False)
class FilteredRecord(Record):
    """Random paths have no one value at a maximum, so there an answer's estimate is a median."""

    likelihood: SeriesLikelihood
    filtering: Filtering

    def encode(self) -> dict[str, Any]:
        return {key: x for key, x in self.filtering._asdict().items() if x is not None}

    @classmethod
    def decode(cls, details: dict[str, Any], **known: Any) -> Self:
        return cls(filtering=Filtering(*map(details.get, Filtering._fields)), **known)  # type: ignore[arg-type]

    @property
    def takes_medians(self) -> bool:
        return super().takes_medians or self.likelihood.is_random

    @property
    def loo_score(self) -> str:
        return self.likelihood.loo_score

    def variables(self, draws: Array) -> dict[str, Array]:
        return self.likelihood.ensemble.parameters.variables(draws, self.fixed)

    @property
    def responses(self) -> Array:
        observed = self.likelihood.ensemble.observed
        return np.sort(observed[~np.isnan(observed)])

    def interval(self, level: float) -> Array:
        return self.filtering.interval(self.estimate, level)

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        fitter = fitter_for(self.likelihood, self.fixed, self.filtering.seed)
        return fitter.profile(self.estimate, self.filtering, k, values, level)
