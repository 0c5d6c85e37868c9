"""What the fit of a compartment or state-space model holds."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting.exact import exact_profile
from pmc_markov.compartment.fitting.objective import Coordinates, Objective, searching
from pmc_markov.compartment.fitting.profile import profile
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.record import Record


class Filtering(NamedTuple):
    """How a fit's likelihood was estimated. Saved files rely on these names; old ones lack some."""

    particles: int
    seed: int  # of every question
    log_likelihood_se: float
    sided_se: Array | None = None  # (2, parameters): for each end of an interval, or NaN if unknown
    unit: Array | None = None  # of each parameter, in the search
    searched: int | None = None  # the search's particles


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
        return super().takes_medians or not self.likelihood.is_exact

    @property
    def loo_score(self) -> str:
        return super().loo_score if self.likelihood.is_exact else "one-step forecasts"

    def variables(self, draws: Array) -> dict[str, Array]:
        return self.likelihood.ensemble.parameters.variables(draws, self.fixed)

    def interval(self, level: float) -> Array:
        estimate, errors = self.estimate, self.filtering.sided_se
        if errors is None:
            return super().interval(level)
        errors = np.where(np.isnan(errors), estimate.se, errors)
        return estimate.shifted(np.array([[-1], [1]]) * errors * estimate.critical_value(level))

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        if self.likelihood.is_exact:
            return exact_profile(self.likelihood, self.estimate, self.fixed, k, values, level)
        theta, (particles, seed, _, _, unit, searched) = self.estimate.values, self.filtering
        bounds, moving = (
            self.likelihood.ensemble.parameters.bounds,
            np.flatnonzero(np.isnan(self.fixed)),
        )
        space = Coordinates(theta, moving, bounds, theta if unit is None else unit)
        with searching("Profiling, filters") as progress:
            objective = Objective(self.likelihood, space, np.random.default_rng(seed), progress)
            objective = objective.quieted(theta)
            objective = objective.with_units(theta) if unit is None else objective
            particles = min(particles, searched or particles)
            return profile(
                objective, self.estimate, k, values, self.interval(level)[:, k], level, particles
            )
