"""The record that the fit of a compartment or state-space model holds and saves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting.fitter import fitter_for
from pmc_markov.compartment.fitting.maximum import Filtering
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.walking.draws import STEPS, drawn_steps
from pmc_markov.compartment.likelihoods.walking.laplace import WalkingOde, find_mode
from pmc_markov.compartment.likelihoods.walking.spreads import SpreadModel
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.types import Array, Numbers, Saved
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.estimate import quantiles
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

        It always is for a random process or a walk, whose paths have no one value at the maximum.
        """
        has_walks = bool(self.likelihood.ensemble.first.program.walks)
        return super().takes_medians or self.likelihood.is_random or has_walks

    @cached_property
    def _walks(self) -> SpreadModel | None:
        """For an ODE with walks, the model from which its draws are made. Otherwise None."""
        if not isinstance(likelihood := self.likelihood, WalkingOde):
            return None
        thetas = self.estimate.values[likelihood.ensemble.positions]
        near: Sequence[Array | None] = self.filtering.steps or ()
        near = near or [None] * len(thetas)
        is_free = np.isnan(self.fixed) & (self.chains is None)
        with serial_blas(), np.errstate(all="ignore"):
            modes = [*map(find_mode, likelihood.series, thetas, near)]
            return SpreadModel.of(likelihood, self.estimate, is_free, modes)

    def _drawn_values(self) -> Array:
        usual = super()._drawn_values()
        with serial_blas():
            return usual if self.chains or not self._walks else self._walks.draws(usual)

    @cached_property
    def _drawn_steps(self) -> dict[tuple[int, bytes], Array]:
        """The steps that `for_series` has drawn, by the series and the labels of the draws."""
        return {}

    def _steps(self, likelihood: WalkingOde, k: int, draws: Draws) -> Array:
        """Return the steps of series `k` that go with some draws, shaped (draws, steps)."""
        sizes = [len(series.steps.own) for series in likelihood.series]
        if self.chains and STEPS in (posterior := self.chains.groups["posterior"]):
            every = posterior[STEPS].to_numpy().reshape(draws.total, -1)
            return every[draws.labels, sum(sizes[:k]) : sum(sizes[: k + 1])]
        assert self._walks
        thetas = draws.values[:, likelihood.ensemble.positions[k]]
        normals = np.random.RandomState(1 + k).standard_normal((draws.total, sizes[k]))
        with serial_blas():
            return drawn_steps(self._walks.surfaces[k], thetas, normals[draws.labels])

    def for_series(self, k: int, draws: Draws) -> Array:
        """Return what series `k` runs on at each of some draws: its parameters, and any steps.

        Those are the steps of an ODE's walks, given the data. One that they do not reach is NaN.
        """
        thetas = draws.values[:, self.likelihood.ensemble.positions[k]]
        if not isinstance(likelihood := self.likelihood, WalkingOde):
            return thetas
        if (key := (k, draws.labels.tobytes())) not in self._drawn_steps:
            self._drawn_steps[key] = self._steps(likelihood, k, draws)
        vectors = np.full((len(draws), len(likelihood.series[k].bounds)), np.nan)
        vectors[:, : thetas.shape[1]] = thetas
        vectors[:, likelihood.series[k].steps.own] = self._drawn_steps[key]
        return vectors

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
        """Return the ends of each parameter's interval, shaped (2, parameters).

        With an ODE's walks it reaches as far as the draws do, which allow for the spreads' bias.
        """
        lower, upper = ends = self.filtering.interval(self.estimate, level)
        if self.chains or not (self._walks and self._walks.spreads):
            return ends
        drawn = quantiles(self.draws.values, level)
        return np.array([np.minimum(lower, drawn[0]), np.maximum(upper, drawn[1])])

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Return the table of `Fit.profile` for the parameter at position `k`."""
        fitter = fitter_for(self.likelihood, self.fixed, self.filtering.seed)
        return fitter.profile(self.estimate, self.filtering, k, values, level)
