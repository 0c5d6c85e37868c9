"""What fitting, profiles and Ops know of a likelihood. A new kind is one subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble, seed_of
from pmc_markov.compartment.data.system import System
from pmc_markov.compute.threads import mapper
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.parameters import free_slope

TAIL = 4.0  # standard deviations past which a residual costs only linearly (Huber, 1964)
DEAR = 2e-5  # seconds for a particle: below this, more particles are safer than a guide
GRADIENT_COST = 2.5  # of a filter that carries a gradient, in filters that carry none
UNEXPLAINED = -1e3  # in a search, the log-likelihood of a row that no particle explains
Given = Literal["earlier", "own", "all"]  # the rows that tell of the states at a row
Cheap = Callable[[Array], Array]  # a log-likelihood less a constant, for rows of parameters


class Fault(ModelError):
    """The model cannot run at these parameters."""

    @classmethod
    def at(cls, system: System, cause: str, row: int, theta: Array, remedy: str = "") -> Self:
        """The error of a series on its way to a row."""
        time = system.calendar.clock.text(system.times[row])
        where = f"by time {time}, with {system.describe(theta)}"
        return cls(f"{system.whose}{cause}, {where}. {remedy}".strip())


class Dynamics(Protocol):
    """What predictions need of a series. States are (paths, rows, strata, states)."""

    def history(
        self, theta: Array, particles: int, seed: int, count: int, given: Given, first_row: int = 0
    ) -> Array:
        """Paths of the states from `first_row` on, given some of the data."""

    def reports(self, theta: Array, seed: int, rows: Array, states: Array) -> Array:
        """Draws of some rows' reports, given the states there."""

    def simulate(
        self, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """New paths of the states and the reports: so many, or on from some states."""


class Evaluation(NamedTuple):
    """A likelihood's results, by row. A row's gradient is by the parameters of its own series."""

    log_likelihood: Array
    gradient: Array
    variance: Array  # what each row adds to the gradient's Monte Carlo variance, roughly
    ess: Array
    means: Array


class CompiledLikelihood(NamedTuple):
    """A kernel that compiled code can call, as `function(data, theta, terms)`.

    It fills each row of `terms` with that row's log-likelihood, and then any derivatives.
    """

    address: int
    data: tuple[Any, ...]
    shape: tuple[int, int]  # of `terms`


class Approximation(ABC):
    """A smooth, cheap stand-in for a likelihood, which takes each observation as normal."""

    @abstractmethod
    def predict(self, thetas: Array) -> tuple[Array, Array]:
        """Standardised residuals and standard deviations, each (thetas, observations)."""

    @abstractmethod
    def surrogate(self, thetas: Array, terms: Array) -> Cheap:
        """The approximation, corrected by the likelihood's own `terms` at some points, or none."""


@np.errstate(all="ignore")
def log_densities(residuals: Array, sd: Array) -> Array:
    """Each observation's log density, from the results of `Approximation.predict`."""
    size = np.abs(residuals)
    loss = np.where(size < TAIL, size**2 / 2, TAIL * (size - TAIL / 2))
    return -loss - np.log(sd * np.sqrt(2 * np.pi))


@np.errstate(all="ignore")
def summed_densities(residuals: Array, sd: Array) -> Array:
    """The sum of `log_densities`. It is -inf where the filter overflowed."""
    values = log_densities(residuals, sd).sum(axis=1)
    return np.where(np.isfinite(values), values, -np.inf)


@dataclass(frozen=True)
class SeriesLikelihood(ABC):
    """The likelihood of a model's series. Results do not depend on the `executor`.

    `particles` says how hard to work, and `seed` fixes the result. An exact one ignores both.
    """

    ensemble: Ensemble
    executor: Any = None

    is_random: ClassVar[bool]  # whether it is an estimate that needs a seed, of a random process
    takes_paths: ClassVar[bool] = False  # whether a covariate's values can be its parameters
    loo_score: ClassVar[str]  # what its pointwise terms predict, and from what
    failure: ClassVar[tuple[str, str]]  # for a message: what cannot explain a row, and the remedy

    @staticmethod
    @abstractmethod
    def dynamics(system: System) -> Dynamics:
        """What moves a series, which may be one of the ensemble's or a future of one."""

    @abstractmethod
    def evaluate(
        self,
        theta: Array,
        particles: int,
        seed: int,
        alpha: float | None = None,
        reference: Array | None = None,
        after: bool = False,
    ) -> Evaluation:
        """Each row's term, and its gradient unless the discount `alpha` is None. Raises `Fault`.

        A filter may move its particles at the parameters `reference`, and reweight them to `theta`.
        It averages their weights `after` resampling, or else before.
        """

    @abstractmethod
    def state_means(self, theta: Array, run: Evaluation) -> Array:
        """Each shown state's mean given the rows so far, by row and stratum, from an evaluation."""

    @abstractmethod
    def describe(self) -> tuple[str, list[str]]:
        """What a printed model adds to its count of rows, and its lines about this likelihood."""

    @abstractmethod
    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        """How many draws of the parameters an answer can afford, and how many paths in all.

        Each draw is filtered with `particles`, and the answer wants at `most` so many paths.
        """

    @property
    def missed_jumps(self) -> Collection[Hashable]:
        """The comparisons and floors that parameters move, and that the gradient does not see."""
        return ()

    def draw(self, theta: Array, seed: int) -> Array:
        """New observations, shaped like the ensemble's. Raises `Fault`."""
        ensemble, drawn = self.ensemble, []
        for k, (system, own) in enumerate(zip(ensemble.systems, ensemble.positions, strict=True)):
            (seen,) = self.dynamics(system).simulate(theta[own], seed_of(seed, k), 1)[1]
            drawn.append(system.reports(seen).reshape(len(seen), -1))
        return np.concatenate(drawn)

    def terms(
        self, thetas: Array, particles: int, seeds: list[int]
    ) -> Generator[Array, None, None]:
        """For each row of parameters, each row's log-likelihood; -inf where the model fails."""
        for theta, seed in zip(thetas, seeds, strict=True):
            try:
                yield self.evaluate(theta, particles, seed).log_likelihood
            except Fault:
                yield np.full(len(self.ensemble.observed), -np.inf)

    def differenced(
        self, terms_at: Callable[[Array], Array], theta: Array, step: float
    ) -> tuple[Array, Array]:
        """Each row's term, and its gradient as in an `Evaluation`, by central differences.

        `terms_at` maps rows of parameters to (points, rows). `step` is on the free scale, or a
        share of a parameter that has no bounds.
        """
        ensemble, bounds = self.ensemble, self.ensemble.parameters.bounds
        scale = np.where(np.isinf(bounds).all(axis=1), np.abs(theta), free_slope(theta, bounds))
        stencil = Stencil.about(theta, step * np.where(scale > 0, scale, 1), bounds)
        terms, own = terms_at(stencil.points), ensemble.positions[ensemble.series_of_row]
        return terms[0], np.take_along_axis(stencil.slopes(terms).T, own, axis=1)

    def combine(self, repeats: Array) -> tuple[float, float]:
        """One log-likelihood and its Monte Carlo error, from (seeds, rows) terms at one point."""
        return float(repeats[0].sum()), 0.0

    def explore(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """Move a swarm of parameters uphill: each row's term, and the new swarm.

        A row of `swarm` is parameters, and then those on the free scale. `walk` is (parameters, 2):
        the sd of their first move, and of each later one. Only a noisy likelihood is asked.
        """
        raise NotImplementedError

    def compiled(self, gradient: bool) -> CompiledLikelihood | None:
        """The likelihood as compiled code, with its `gradient` or not; None if it needs Python."""
        return None

    @cached_property
    def cost(self) -> float:
        """Roughly, the seconds of one core for each particle; see `System.cost`."""
        return sum(system.cost() for system in self.ensemble.systems)

    @property
    def approximation(self) -> Approximation | None:
        """A guide for searches and samplers, if there can be one."""
        return None

    @property
    def looks_ahead(self) -> bool:
        """Whether `quieted` has changed it. Its values and its gradients then do not match."""
        return False

    def hurried(self) -> Self:
        """A likelihood that fails where this one would be slow, for the first part of a search."""
        return self

    def quieted(self, theta: Array, particles: int) -> Self:
        """This likelihood, by whichever method has least noise for its cost near `theta`."""
        return self

    def only(self, series: int) -> Self:
        """The likelihood of one series alone, with its own parameters."""
        return replace(self, ensemble=Ensemble([self.ensemble.systems[series]]))

    def refined(self, factor: int) -> Self:
        """This likelihood with steps that are so many times shorter."""
        systems = [system.refined(factor) for system in self.ensemble.systems]
        return replace(self, ensemble=replace(self.ensemble, systems=systems))

    def on(self, executor: Any) -> Self:
        """This likelihood, with its work given to an executor."""
        if executor is None:
            return self
        mapper(executor)  # refuse a wrong one now
        return replace(self, executor=executor)

    def observing(self, observed: Array) -> Self:
        """The likelihood of other observations, at the same rows."""
        ensemble = self.ensemble
        pairs = zip(ensemble.systems, ensemble.by_series(observed), strict=True)
        return replace(
            self, ensemble=replace(ensemble, systems=[s.observing(rows) for s, rows in pairs])
        )
