"""How the likelihood of a hidden process is maximised, measured and profiled.

An ODE's likelihood is smooth and exact, and a particle filter's is a noisy estimate. Each has a
fitter with the same methods, so nothing else needs to know which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting import exact
from pmc_markov.compartment.fitting.exact import SmoothMaximum, SmoothObjective
from pmc_markov.compartment.fitting.maximum import Filtering, conclude, measured, warn_of_maximum
from pmc_markov.compartment.fitting.objective import Coordinates, Objective, searching
from pmc_markov.compartment.fitting.profile import profile
from pmc_markov.compartment.fitting.search import BLIND, ROUGH, Search
from pmc_markov.compartment.fitting.steps import shortening
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.runs import warn_of_run
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.core.errors import ModelError
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Numbers, Params, Seed
from pmc_markov.inference.estimate import Estimate, Score, all_fixed
from pmc_markov.inference.parameters import read_params

LogPrior = Callable[[Array], Array]  # from rows of parameters, to their density on the free scale

PARTICLES = 2000  # where no search has chosen them
_NO_FILTER = Filtering(0, 0, 0.0)


@dataclass
class SeriesFitter(ABC):
    """Fits the parameters that are NaN in `held`. The others keep their values there."""

    likelihood: SeriesLikelihood
    held: Array
    random: np.random.Generator
    shortens_steps: bool = False  # whether the step is a default one, which a search may shorten
    deadline: float = np.inf  # by `time.monotonic`
    refined: int = 1  # how many times shorter a search has made the steps

    @abstractmethod
    def maximise(self, start: Params | None, particles: int | None) -> tuple[Estimate, Filtering]:
        """The estimate, and how its likelihood was found. It warns of what cannot be trusted."""

    @abstractmethod
    def locate(self, start: Params | None, prior: LogPrior | None = None) -> Search | SmoothMaximum:
        """A rough maximum, or with a `prior` a rough mode, from which chains can start."""

    @abstractmethod
    def value(self, theta: Array, particles: int) -> tuple[float, Filtering]:
        """The log-likelihood at given parameters, and how it was found."""

    @abstractmethod
    def profile(
        self, estimate: Estimate, filtering: Filtering, k: int, values: Numbers | None, level: float
    ) -> pd.DataFrame:
        """The table of `Fit.profile`, for the parameter at position k of a maximum."""

    def fit(self, start: Params | None, particles: int | None) -> tuple[Estimate, Filtering]:
        """The maximum; or, if every parameter is held, an estimate that has no uncertainty."""
        if np.isnan(self.held).any():
            return self.maximise(start, particles)
        ensemble, particles = self.likelihood.ensemble, particles or PARTICLES
        value, filtering = self.value(self.held, particles)
        explained = self._is_explained(self.held, max(particles, PARTICLES), filtering.seed)
        observations = max(int((~np.isnan(ensemble.observed)).sum()), 1)
        score = Score(value if explained else -np.inf, 0, observations)
        return all_fixed(ensemble.names, self.held, score), filtering

    def _start(self, start: Params | None) -> tuple[Array, float]:
        """Where a search begins, and by how many units that may be out."""
        ensemble, free = self.likelihood.ensemble, np.isnan(self.held)
        if not free.any() or np.isnan(ensemble.observed).all():
            raise ModelError(
                "There is nothing to fit: the model needs a free parameter and an observation."
            )
        given = {} if start is None else ensemble.spread(start)
        theta = read_params(given, ensemble.names, ensemble.parameters.middle, "start")
        is_blind = any(name not in given for name in np.array(ensemble.names)[free])
        theta = ensemble.parameters.check(np.where(free, theta, self.held))
        return theta, BLIND if is_blind else ROUGH

    def _objective(self, theta: Array, progress: Progress, prior: LogPrior | None) -> Objective:
        """The objective of the free parameters about `theta`, whose units are yet to be learned."""
        moving, bounds = (
            np.flatnonzero(np.isnan(self.held)),
            self.likelihood.ensemble.parameters.bounds,
        )
        space = Coordinates(theta, moving, bounds, np.ones(len(theta)))
        return Objective(self.likelihood, space, self.random, progress, self.deadline, prior)

    def _is_explained(self, theta: Array, particles: int, seed: int) -> bool:
        """Whether every row is possible. This warns if not, or if the filter collapses."""
        likelihood = self.likelihood.quieted(theta, particles)
        run = likelihood.evaluate(theta, particles, seed)
        warn_of_run(likelihood, run, particles)
        return bool(np.isfinite(run.log_likelihood).all())


class SmoothFitter(SeriesFitter):
    """Newton's method from several starts, for an exact likelihood. No seed or particle matters."""

    def locate(self, start: Params | None, prior: LogPrior | None = None) -> SmoothMaximum:
        (theta, scatter), bounds = self._start(start), self.likelihood.ensemble.parameters.bounds
        moving = np.flatnonzero(np.isnan(self.held))
        objective = SmoothObjective.about(self.likelihood, theta, moving, bounds)
        with searching("Seeking the maximum") as progress:
            if prior:
                priors = replace(self._objective(theta, progress, prior), space=objective.space)
                objective = replace(objective, prior=priors.prior_expansion)
            return exact.find_maximum(replace(objective, deadline=self.deadline), scatter)

    def maximise(self, start: Params | None, particles: int | None) -> tuple[Estimate, Filtering]:
        with searching("Fitting"):
            found = self.locate(start)
            estimate = exact.estimate_at(found, self.held)
        if self._is_explained(estimate.values, 0, 0):
            exact.warn_of_smooth_maximum(estimate, found.timed_out)
        return estimate, _NO_FILTER

    def value(self, theta: Array, particles: int) -> tuple[float, Filtering]:
        return float(self.likelihood.evaluate(theta, 0, 0).log_likelihood.sum()), _NO_FILTER

    def profile(
        self, estimate: Estimate, filtering: Filtering, k: int, values: Numbers | None, level: float
    ) -> pd.DataFrame:
        return exact.exact_profile(self.likelihood, estimate, self.held, k, values, level)


class NoisyFitter(SeriesFitter):
    """A search that bears noise, for a likelihood that a particle filter estimates."""

    def _search(
        self,
        start: Params | None,
        progress: Progress,
        particles: int | None,
        prior: LogPrior | None = None,
        rough: bool = False,
    ) -> Search:
        """Run a search; and again, for as long as it shows that a default step must be shorter."""
        theta, scatter = self._start(start)
        first = self._objective(theta, progress, prior)
        search = Search(first, first.space.theta(first.space.point(theta)), scatter)
        search.run(particles, rough)
        while self.shortens_steps and (factor := shortening(search)) > 1:
            self.likelihood, self.refined = self.likelihood.refined(factor), self.refined * factor
            finer = search.objective.likelihood.refined(factor)
            search = Search(replace(search.objective, likelihood=finer), search.theta, ROUGH)
            search.run(particles, rough)
        return search

    def locate(self, start: Params | None, prior: LogPrior | None = None) -> Search:
        with searching("Seeking the maximum, filters") as progress:
            return self._search(start, progress, None, prior, rough=True)

    def maximise(self, start: Params | None, particles: int | None) -> tuple[Estimate, Filtering]:
        with searching("Fitting, filters") as progress:
            search = self._search(start, progress, particles)
            estimate, filtering = conclude(search, chosen=bool(particles))
        if not self._is_explained(estimate.values, filtering.particles, filtering.seed):
            estimate = replace(estimate, log_likelihood=-np.inf, converged=False)
        warn_of_maximum(estimate, filtering, search.timed_out)
        return estimate, filtering

    def value(self, theta: Array, particles: int) -> tuple[float, Filtering]:
        with searching("Filtering") as progress:
            objective = replace(self._objective(theta, progress, None), deadline=np.inf)
            value, error = measured(objective.quieted(theta), theta, max(particles, PARTICLES))
        return value, Filtering(particles, integer_seed(self.random), error)

    def profile(
        self, estimate: Estimate, filtering: Filtering, k: int, values: Numbers | None, level: float
    ) -> pd.DataFrame:
        theta, unit = estimate.values, filtering.unit
        with searching("Profiling, filters") as progress:
            objective = self._objective(theta, progress, None).quieted(theta)
            if unit is None:  # an old file did not keep the search's units
                objective = objective.with_units(theta)
            else:
                objective = replace(objective, space=replace(objective.space, unit=unit))
            particles = min(filtering.particles, filtering.searched or filtering.particles)
            interval = filtering.interval(estimate, level)[:, k]
            return profile(objective, estimate, k, values, interval, level, particles)


def fitter_for(likelihood: SeriesLikelihood, held: Array, seed: Seed = 0) -> SeriesFitter:
    """The fitter that suits a likelihood."""
    kind = NoisyFitter if likelihood.is_random else SmoothFitter
    return kind(likelihood, held, np.random.default_rng(seed))
