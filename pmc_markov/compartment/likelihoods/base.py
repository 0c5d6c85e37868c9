"""The interface through which fitting, profiles and Ops use a compartment model's likelihood.

A new kind of likelihood is one subclass of `SeriesLikelihood`.

A *series* is the data of one group, such as a town. A `System` is the model of one series, and an
`Ensemble` holds them all. A *row* is one observation time of a series, its *reports* are the values
observed then, and its *term* is its log-likelihood given the earlier rows. `theta` is a vector of
parameters, and `thetas` is (points, parameters). A *guide* is a cheap Gaussian approximation of the
likelihood. The *free scale* is unbounded, as the logarithm of a positive parameter is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Hashable
from concurrent.futures import Executor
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


class Fault(ModelError):
    """The error that is raised when the model cannot run at the given parameters."""

    @classmethod
    def at(cls, system: System, cause: str, row: int, theta: Array, remedy: str = "") -> Self:
        """Build the error for a series that failed on its way to `row`, naming the time."""
        time = system.calendar.clock.text(system.times[row])
        where = f"by time {time}, with {system.describe(theta) or 'no parameters'}"
        return cls(f"{system.whose}{cause}, {where}. {remedy}".strip())


class Dynamics(Protocol):
    """What predictions need of a series. States are (paths, rows, strata, states)."""

    def history(
        self, theta: Array, particles: int, seed: int, count: int, given: Given, first_row: int = 0
    ) -> Array:
        """Draw `count` paths of the states from `first_row` on, given some of the data.

        The states at a row are `given` the "earlier" rows, those and the row itself ("own"), or
        "all" the rows.
        """

    def reports(self, theta: Array, seed: int, rows: Array, states: Array) -> Array:
        """Draw the reports at `rows`, given the states there: (paths, rows, strata, columns)."""

    def simulate(
        self, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """Return new paths of the states and of the reports, from `first_row` on.

        `states` is a number of paths, or each path's states at the row before `first_row`.
        """


class Evaluation(NamedTuple):
    """A likelihood's results, as arrays whose first axis is the rows.

    A row's gradient is by the parameters of its series alone. `ess` is the effective sample size,
    and `means` are the filtered means of the states.
    """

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
        """Return standardised residuals and standard deviations, each (points, observations)."""


@np.errstate(all="ignore")
def log_densities(residuals: Array, sd: Array) -> Array:
    """Return each observation's log density, from the results of `Approximation.predict`.

    The density is normal, but its logarithm falls only linearly past `TAIL` standard deviations.
    """
    size = np.abs(residuals)
    loss = np.where(size < TAIL, size**2 / 2, TAIL * (size - TAIL / 2))
    return -loss - np.log(sd * np.sqrt(2 * np.pi))


@np.errstate(all="ignore")
def summed_densities(residuals: Array, sd: Array) -> Array:
    """Return the sum of `log_densities` for each point, or -inf where the filter overflowed."""
    values = log_densities(residuals, sd).sum(axis=1)
    return np.where(np.isfinite(values), values, -np.inf)


@dataclass(frozen=True)
class SeriesLikelihood(ABC):
    """The likelihood of a model's series. Results do not depend on the `executor`.

    `particles` says how hard to work, and `seed` fixes the result. An exact one ignores both.
    """

    ensemble: Ensemble
    executor: Executor | None = None

    is_random: ClassVar[bool]  # whether it is an estimate that needs a seed, of a random process
    takes_paths: ClassVar[bool] = False  # whether a covariate's values can be its parameters
    is_costly: ClassVar[bool] = False  # whether each value needs a search, and so has fewer digits
    loo_score: ClassVar[str]  # what its pointwise terms predict, and from what
    failure: ClassVar[tuple[str, str]]  # for a message: what cannot explain a row, and the remedy

    @staticmethod
    @abstractmethod
    def dynamics(system: System) -> Dynamics:
        """Return the simulator of a series, which may be one of the ensemble's or its future."""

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
        """Return each row's term, and its gradient unless `alpha` is None. It may raise `Fault`.

        `alpha` is the share of a particle's weight that survives each row. A filter may move its
        particles at the parameters `reference`, and reweight them to `theta`. It averages their
        weights `after` resampling, or else before.
        """

    @abstractmethod
    def state_means(self, theta: Array, run: Evaluation) -> Array:
        """Return each shown state's mean given the rows so far, by row and stratum.

        `run` is the evaluation at `theta`.
        """

    @abstractmethod
    def describe(self) -> tuple[str, list[str]]:
        """Return the text that follows a printed model's count of rows, and any lines of notes."""

    @abstractmethod
    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        """Return how many parameter draws a prediction can afford, and how many paths in all.

        Each draw is filtered with `particles`, and the prediction wants at `most` so many paths.
        """

    @property
    def missed_jumps(self) -> Collection[Hashable]:
        """The comparisons and floors that parameters move, and that the gradient does not see."""
        return ()

    def draw(self, theta: Array, seed: int) -> Array:
        """Simulate new observations, shaped like the ensemble's. It may raise `Fault`."""
        ensemble, drawn = self.ensemble, []
        for k, system in enumerate(ensemble.systems):
            values = theta[ensemble.positions[k]]
            (seen,) = self.dynamics(system).simulate(values, seed_of(seed, k), 1)[1]
            drawn.append(system.reports(seen).reshape(len(seen), -1))
        return np.concatenate(drawn)

    def terms(
        self, thetas: Array, particles: int, seeds: list[int]
    ) -> Generator[Array, None, None]:
        """Yield the rows' terms for each of `thetas` in turn, with -inf where the model fails."""
        for theta, seed in zip(thetas, seeds, strict=True):
            try:
                yield self.evaluate(theta, particles, seed).log_likelihood
            except Fault:
                yield np.full(len(self.ensemble.observed), -np.inf)

    def differenced(
        self, terms_at: Callable[[Array], Array], theta: Array, step: float
    ) -> tuple[Array, Array]:
        """Return each row's term and its gradient, as in an `Evaluation`, by differences.

        `terms_at` maps rows of parameters to (points, rows). `step` is on the free scale, or a
        share of a parameter that has no bounds.
        """
        ensemble, bounds = self.ensemble, self.ensemble.parameters.bounds
        scale = np.where(np.isinf(bounds).all(axis=1), np.abs(theta), free_slope(theta, bounds))
        stencil = Stencil.about(theta, step * np.where(scale > 0, scale, 1), bounds)
        terms, positions = terms_at(stencil.points), ensemble.positions[ensemble.series_of_row]
        return terms[0], np.take_along_axis(stencil.slopes(terms).T, positions, axis=1)

    def combine(self, repeats: Array) -> tuple[float, float]:
        """Return one log-likelihood and its Monte Carlo error, from terms shaped (seeds, rows)."""
        return float(repeats[0].sum()), 0.0

    def explore(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """Move a swarm of parameters uphill. Return each row's term, and the new swarm.

        A row of `swarm` holds the parameters, and then their values on the free scale. `walk` is
        (parameters, 2): the sd of their first move, and of each later one. Only a random likelihood
        needs this method.
        """
        raise NotImplementedError

    def compiled(self, gradient: bool) -> CompiledLikelihood | None:
        """Return the likelihood as compiled code, or None if it needs Python."""
        return None

    @cached_property
    def cost(self) -> float:
        """The rough number of seconds that one core takes for each particle, over all series."""
        return sum(system.cost() for system in self.ensemble.systems)

    @property
    def approximation(self) -> Approximation | None:
        """The guide for searches and samplers, or None if the model has none."""
        return None

    @property
    def looks_ahead(self) -> bool:
        """Whether a filter looks ahead, so that its terms do not match its gradient.

        Only `quieted` turns this on, and the gradient always comes from the plain filter.
        """
        return False

    def hurried(self) -> Self:
        """Return a likelihood that fails where this one would be slow, to begin a search with."""
        return self

    def remembering(self) -> Self:
        """Return a likelihood that may start its work at each point from that at the last."""
        return self

    def quieted(self, theta: Array, particles: int) -> Self:
        """Return this likelihood, by the method that has least noise for its cost near `theta`."""
        return self

    def only(self, series: int) -> Self:
        """Return the likelihood of one series, as a function of that series' parameters alone."""
        return replace(self, ensemble=Ensemble.alone(self.ensemble.systems[series]))

    def refined(self, factor: int) -> Self:
        """Return this likelihood with time steps that are `factor` times shorter."""
        systems = [system.refined(factor) for system in self.ensemble.systems]
        return replace(self, ensemble=replace(self.ensemble, systems=systems))

    def on(self, executor: Executor | None) -> Self:
        """Return this likelihood with its work given to `executor`, or unchanged for None."""
        if executor is None:
            return self
        mapper(executor)  # refuse a wrong one now
        return replace(self, executor=executor)

    def observing(self, observed: Array) -> Self:
        """Return the likelihood of other observations at the same rows."""
        ensemble = self.ensemble
        pairs = zip(ensemble.systems, ensemble.by_series(observed), strict=True)
        systems = [system.observing(rows) for system, rows in pairs]
        return replace(self, ensemble=replace(ensemble, systems=systems))
