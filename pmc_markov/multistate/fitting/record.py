"""What a multi-state fit holds."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import read_numbers
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.optimise.bounds import walled
from pmc_markov.inference.optimise.profile import coefficient_profile
from pmc_markov.inference.smoothed import RegressionRecord
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelRecord(RegressionRecord):
    """The likelihood has the steps that this fit was made with."""

    SAVED: ClassVar = {"edf": "edf", "smoothing": "smoothing", "robust": "robust"}

    likelihood: PanelLikelihood
    robust: bool = False

    def __post_init__(self) -> None:
        if self.robust:
            object.__setattr__(self, "likelihood", self.likelihood.as_sampled)

    @property
    def study(self) -> Study:
        """The rows that were fitted, and the states and arrows."""
        return self.likelihood.study

    @property
    def standardised(self) -> Array:
        """The estimates, as the likelihood takes them."""
        return self.coefficients.standardise(self.estimate.values)

    @property
    def loo_caution(self) -> str | None:
        visits = self.study.visits
        if visits.copies is None and (visits.weight != 1).any():
            return (
                "LOO leaves out a subject's whole weight, if that is a fraction or huge. Use AIC."
            )
        return None

    @property
    def is_robust(self) -> bool:
        return self.robust

    @property
    def responses(self) -> pd.DataFrame:
        visits = self.study.visits
        columns = {
            "subject": visits.subjects[visits.subject],
            "state": np.array(visits.records.labels)[visits.record],
            "weight": visits.weight / visits.weight.mean(),
            "outcomes": sum((m.values for m in self.study.measured), np.zeros(len(visits.row))),
        }
        gaps = np.diff(visits.time, prepend=0) * ~visits.first  # age and time since entry agree
        return pd.DataFrame(columns | {"gap": gaps})

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        if self.robust:
            warn(
                "A profile takes the model's own errors, not robust ones. Use summary().",
                DataWarning,
            )
        coefficients, bounds = self.coefficients, self.likelihood.bounds
        penalty = (
            np.array([self.smoothing[name] for name in coefficients.penalties])
            @ coefficients.weights
        )
        if np.isfinite(bounds[k]).all():
            values = np.linspace(bounds[k, 0], bounds[k, 1], 41) if values is None else values
            for value in read_numbers(values, "values"):
                self.likelihood.check_shapes(np.where(np.arange(len(bounds)) == k, value, np.nan))
        within = walled(self.likelihood, bounds, self.likelihood.stiffness)
        return coefficient_profile(
            lambda x: within(x).penalised(x, penalty),
            coefficients,
            self.estimate,
            self.fixed,
            k,
            values,
            level,
        )


def by_copy(pointwise: xr.Dataset, visits: Visits) -> xr.Dataset:
    """Log-likelihoods by subject, with one of weight n as n terms, so that LOO leaves out one."""
    name, copies = next(iter(pointwise.data_vars)), visits.copies
    terms = pointwise[name]
    if copies is None or terms.shape[-1] != len(copies):
        return pointwise
    return (
        (terms / copies)
        .isel({terms.dims[-1]: np.repeat(np.arange(len(copies)), copies)})
        .to_dataset(name=name)
    )
