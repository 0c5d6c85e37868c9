"""The record of an ODE with walks, whose draws hold the walks' steps beside the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmc_markov.compartment.fitting.record import FilteredRecord
from pmc_markov.compartment.likelihoods.walking.draws import STEPS, drawn_steps
from pmc_markov.compartment.likelihoods.walking.laplace import WalkingOde, find_mode
from pmc_markov.compartment.likelihoods.walking.spreads import SpreadModel
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.estimate import quantiles


@dataclass(frozen=True, kw_only=True, eq=False)
class WalkRecord(FilteredRecord):
    """A fit's results. A maximum's draws allow for the bias of its spreads; see `SpreadModel`."""

    likelihood: WalkingOde

    @property
    def takes_medians(self) -> bool:
        """True, since a walk has no single path at the maximum."""
        return True

    @cached_property
    def _model(self) -> SpreadModel:
        """The quadratic model from which draws are made."""
        thetas = self.estimate.values[self.likelihood.ensemble.positions]
        near: Sequence[Array | None] = self.filtering.steps or ()
        is_free = np.isnan(self.fixed) & (self.chains is None)
        with serial_blas(), np.errstate(all="ignore"):
            modes = [*map(find_mode, self.likelihood.series, thetas, near or [None] * len(thetas))]
            return SpreadModel.of(self.likelihood, self.estimate, is_free, modes)

    @property
    def _draws_spreads(self) -> bool:
        """Whether this is a maximum at which some spread was estimated."""
        return not self.chains and bool((self.likelihood.is_spread & np.isnan(self.fixed)).any())

    def _drawn_values(self) -> Array:
        usual = super()._drawn_values()
        with serial_blas():
            return self._model.draws(usual) if self._draws_spreads else usual

    @property
    def se(self) -> Array:
        """Each parameter's standard error: that of its draws, if a spread was estimated."""
        if not self._draws_spreads:
            return self.estimate.se
        is_open = self.estimate.undetermined & ~self.likelihood.is_spread
        return np.where(is_open, np.inf, (self.draws.values - self.estimate.values).std(axis=0))

    def interval(self, level: float) -> Array:
        """Return the ends of each parameter's interval, widened to hold that of its draws."""
        lower, upper = ends = super().interval(level)
        if not self._draws_spreads:
            return ends
        drawn = quantiles(self.draws.values, level)
        # Where the likelihood is flat about a spread of 0, only the draws know the upper end.
        upper = np.where(self.likelihood.is_spread & self.estimate.undetermined, 0, upper)
        return np.array([np.minimum(lower, drawn[0]), np.maximum(upper, drawn[1])])

    @cached_property
    def _drawn_steps(self) -> dict[tuple[int, bytes], Array]:
        """The steps that `for_series` has drawn, by the series and the labels of the draws."""
        return {}

    def _steps(self, k: int, draws: Draws) -> Array:
        """Return the steps of series `k` that go with some draws, shaped (draws, steps)."""
        sizes = [len(series.steps.own) for series in self.likelihood.series]
        if self.chains and STEPS in (posterior := self.chains.groups["posterior"]):
            every = posterior[STEPS].to_numpy().reshape(draws.total, -1)
            return every[draws.labels, sum(sizes[:k]) : sum(sizes[: k + 1])]
        thetas = super().for_series(k, draws)
        normals = np.random.RandomState(1 + k).standard_normal((draws.total, sizes[k]))
        with serial_blas():
            return drawn_steps(self._model.surfaces[k], thetas, normals[draws.labels])

    def for_series(self, k: int, draws: Draws) -> Array:
        """Return the joint vector of series `k` at each of some draws.

        Its steps are given the data. One that the data do not reach is NaN.
        """
        thetas, series = super().for_series(k, draws), self.likelihood.series[k]
        if (key := (k, draws.labels.tobytes())) not in self._drawn_steps:
            self._drawn_steps[key] = self._steps(k, draws)
        vectors = np.full((len(draws), len(series.bounds)), np.nan)
        vectors[:, : thetas.shape[1]] = thetas
        vectors[:, series.steps.own] = self._drawn_steps[key]
        return vectors
