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
from pmc_markov.compartment.fitting.objective import Objective, searching
from pmc_markov.compartment.fitting.profile import profile
from pmc_markov.compartment.fitting.search import BLIND, ROUGH, Search
from pmc_markov.compartment.fitting.steps import shortening
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.coordinates import Coordinates
from pmc_markov.compartment.likelihoods.runs import warn_of_run
from pmc_markov.compartment.likelihoods.walking.laplace import WalkingOde
from pmc_markov.compartment.likelihoods.walking.starts import first_point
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

    def left_open(self, estimate: Estimate) -> Array:
        """A mask of the parameters of which a maximum's draws know too little to be trusted."""
        return estimate.undetermined

    def refit(self, before: Estimate, filtering: Filtering) -> tuple[Estimate, Filtering]:
        """The maximum near that of an earlier fit, whose data had a few more or fewer rows."""
        return self.fit(dict(zip(before.names, before.values, strict=True)), None)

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

    def _about(self, theta: Array) -> SmoothObjective:
        """The objective of the free parameters, from `theta`."""
        moving, bounds = (
            np.flatnonzero(np.isnan(self.held)),
            self.likelihood.ensemble.parameters.bounds,
        )
        objective = SmoothObjective.about(self.likelihood, theta, moving, bounds)
        return replace(objective, deadline=self.deadline)

    def _with_prior(
        self, theta: Array, progress: Progress, prior: LogPrior | None
    ) -> SmoothObjective:
        """The objective of the free parameters from `theta`, with any `prior` added."""
        objective = self._about(theta)
        if not prior:
            return objective
        priors = replace(self._objective(theta, progress, prior), space=objective.space)
        return replace(objective, prior=priors.prior_expansion)

    def _details(self, theta: Array) -> Filtering:
        """What a fit at `theta` keeps of how its likelihood was found."""
        return _NO_FILTER

    def locate(self, start: Params | None, prior: LogPrior | None = None) -> SmoothMaximum:
        theta, scatter = self._start(start)
        with searching("Seeking the maximum") as progress:
            return exact.find_maximum(self._with_prior(theta, progress, prior), scatter)

    def _concluded(self, found: SmoothMaximum) -> tuple[Estimate, Filtering]:
        """The estimate at the end of a search. It warns of what cannot be trusted."""
        details, estimate = self._details(found.theta), exact.estimate_at(found, self.held)
        if not np.isfinite(estimate.log_likelihood) and not self._is_explained(found.theta, 0, 0):
            return estimate, details
        if not estimate.converged or self.left_open(estimate).any():
            exact.warn_of_smooth_maximum(estimate, found.timed_out)
        return estimate, details

    def maximise(self, start: Params | None, particles: int | None) -> tuple[Estimate, Filtering]:
        with searching("Fitting"):
            return self._concluded(self.locate(start))

    def refit(self, before: Estimate, filtering: Filtering) -> tuple[Estimate, Filtering]:
        if before.undetermined.any() or not (before.converged and np.isnan(self.held).any()):
            return super().refit(before, filtering)
        with searching("Fitting"):
            objective = self._about(before.values)
            root = np.linalg.pinv(objective.space.slope(before.values))
            information = np.linalg.inv(root @ before.covariance @ root.T)
            found = exact.nearest_maximum(objective, information)
            if found.found.converged:
                return self._concluded(found)
        return super().refit(before, filtering)

    def value(self, theta: Array, particles: int) -> tuple[float, Filtering]:
        return float(self.likelihood.evaluate(theta, 0, 0).log_likelihood.sum()), self._details(
            theta
        )

    def profile(
        self, estimate: Estimate, filtering: Filtering, k: int, values: Numbers | None, level: float
    ) -> pd.DataFrame:
        return exact.exact_profile(self.likelihood, estimate, self.held, k, values, level)


class WalkFitter(SmoothFitter):
    """One climb for an ODE with walks, from the parameters that suit a path through the data."""

    likelihood: WalkingOde

    def left_open(self, estimate: Estimate) -> Array:
        # A spread whose maximum is 0 is usual, and has draws of its own.
        return estimate.undetermined & ~self.likelihood.is_spread

    def _details(self, theta: Array) -> Filtering:
        return _NO_FILTER._replace(steps=[mode.steps for mode in self.likelihood.modes(theta)])

    def locate(self, start: Params | None, prior: LogPrior | None = None) -> SmoothMaximum:
        theta = self._start(start)[0]
        given = {} if start is None else self.likelihood.ensemble.spread(start)
        is_given = np.array([name in given for name in self.likelihood.ensemble.names])
        with searching("Seeking the maximum") as progress:
            theta = first_point(self.likelihood, theta, np.isnan(self.held), is_given)
            return exact.nearest_maximum(self._with_prior(theta, progress, prior))

    def refit(self, before: Estimate, filtering: Filtering) -> tuple[Estimate, Filtering]:
        # With one walk, the steps of a longer or shorter series are in the same order.
        if len(self.likelihood.ensemble.first.program.walks) == 1 and filtering.steps:
            self.likelihood = replace(self.likelihood, memory=dict(enumerate(filtering.steps)))
        return super().refit(before, filtering)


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
    smooth = WalkFitter if isinstance(likelihood, WalkingOde) else SmoothFitter
    kind = NoisyFitter if likelihood.is_random else smooth
    return kind(likelihood.remembering(), held, np.random.default_rng(seed))
