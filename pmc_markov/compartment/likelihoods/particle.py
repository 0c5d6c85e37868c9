"""The likelihood as a particle filter estimates it, series by series."""

import functools
import itertools
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pmc_markov.compartment.data.ensemble import seed_of
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.base import (
    DEAR,
    Approximation,
    Evaluation,
    Fault,
    SeriesLikelihood,
)
from pmc_markov.compartment.likelihoods.engine import Engine
from pmc_markov.compartment.likelihoods.kalman import MOST_STATES, KalmanFilter, linearised_of
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import alone, in_order, mapper, spans
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.noisy import log_mean

_BATCH_SECONDS = 0.03  # as `System.cost` estimates them: sending a task takes far less
_PILOT_PARTICLES, _PILOT_SEED = 128, SEEDS - 1
_PATH_EFFORT = 2e8  # steps of a particle, over all the draws of an answer
_PATH_DRAWS = 40, 200  # the fewest and the most
_SLIGHT = 0.005  # a variance of the log-likelihood that is not worth compiling another filter for
_LEAST_GAIN = 2.0  # in variance: looking ahead costs about half as much again


class _Task(NamedTuple):
    """One filter of one series; see `Engine.filter`."""

    system: System
    theta: Array
    particles: int
    seed: int
    alpha: float | None = None
    reference: Array | None = None
    after: bool = False
    ahead: bool = False


def _filter(task: _Task) -> Evaluation:
    system, theta, particles, seed, alpha, reference, after, ahead = task
    if ahead and alpha is None:
        return Engine(system).look_ahead(theta, particles, seed)
    return Engine(system).filter(theta, particles, seed, alpha, reference=reference, after=after)[0]


def _terms(task: _Task) -> Array:
    try:
        return _filter(task).log_likelihood
    except Fault:
        return np.full(len(task.system.times), -np.inf)


def _variance(run: Evaluation, particles: int) -> float:
    """Roughly, that of a run's log-likelihood. It leaves out what one row's error does to later."""
    with np.errstate(divide="ignore"):
        return float((1 / run.ess - 1 / particles).sum())


def _gains_by_looking_ahead(task: _Task) -> bool:
    """A short run of each filter decides. Its seed is its own, so it cannot bias the real run."""
    system = task.system
    if system.cost() < DEAR:
        return False
    pilot = _Task(system, task.theta, _PILOT_PARTICLES, _PILOT_SEED)
    try:
        plain = _filter(pilot)
        noise = _variance(plain, pilot.particles)
        if noise * pilot.particles / task.particles < _SLIGHT or not linearised_of(system):
            return False
        ahead = _filter(pilot._replace(ahead=True))
    except Fault:
        return False
    # A filter that misses a part of the likelihood can look steady, but its estimate is low.
    lowest = plain.log_likelihood.sum() - 3 * np.sqrt(noise)
    return bool(
        _LEAST_GAIN * _variance(ahead, pilot.particles) < noise
        and ahead.log_likelihood.sum() > lowest
    )


def _batch(function: Callable[[_Task], Any], tasks: Sequence[_Task]) -> list[Any]:
    with alone():
        return [function(task) for task in tasks]


def _call(function: Callable[[], Any]) -> Any:
    return function()


@dataclass(frozen=True)
class ParticleFilter(SeriesLikelihood):
    """The exponential of its estimate is unbiased, for any number of particles."""

    is_random, loo_score = True, "one-step forecasts"
    failure = "No particle can", "more particles or better parameters"
    ahead: frozenset[int] = frozenset()  # the series whose filter looks ahead, without a gradient

    @staticmethod
    def dynamics(system: System) -> Engine:
        return Engine(system)

    def state_means(self, theta: Array, run: Evaluation) -> Array:
        return run.means

    def describe(self) -> tuple[str, list[str]]:
        first, steps = (
            self.ensemble.first,
            sum(len(x.timeline.steps) for x in self.ensemble.systems),
        )
        cause = "strata" if first.strata.column else f"over {MOST_STATES} states and counted flows"
        note = (
            f"With {cause}, it has no Gaussian guide. So filters cannot look ahead, and fitting is "
            "slower."
        )
        unguided = bool(first.strata.column) or len(first.program.states) > MOST_STATES
        return f", {steps:,} steps", [note] * unguided

    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        steps = max(len(x.timeline.steps) * x.strata.count for x in self.ensemble.systems)
        return int(np.clip(_PATH_EFFORT / particles / (1 + steps), *_PATH_DRAWS)), most

    @property
    def missed_jumps(self) -> Collection[Hashable]:
        return self.ensemble.first.source("gradient").jumps

    @property
    def looks_ahead(self) -> bool:
        return bool(self.ahead)

    def quieted(self, theta: Array, particles: int) -> Self:
        tasks = [_Task(system, theta[own], particles, 0) for _, (system, own) in self._series]
        gains = self._each(_gains_by_looking_ahead, tasks)
        return replace(self, ahead=frozenset(k for k, gain in enumerate(gains) if gain))

    def only(self, series: int) -> Self:
        return replace(super().only(series), ahead=frozenset([0] if series in self.ahead else []))

    @property
    def _series(self) -> Iterator[tuple[int, tuple[System, Array]]]:
        """Each series' number, with its system and the positions of its parameters."""
        return enumerate(zip(self.ensemble.systems, self.ensemble.positions, strict=True))

    @cached_property
    def approximation(self) -> Approximation | None:
        return KalmanFilter.of(self.ensemble)

    def combine(self, repeats: Array) -> tuple[float, float]:
        # The series are independent, and a mean of each one's likelihood is the steadier.
        parts = self.ensemble.by_series(repeats, axis=1)
        values, errors = np.transpose([log_mean(rows.sum(axis=1)) for rows in parts])
        return float(values.sum()), float(np.linalg.norm(errors))

    def _each(
        self, function: Callable[[_Task], Any], tasks: list[_Task]
    ) -> Generator[Any, None, None]:
        if self.executor is None:
            yield from in_order(function, tasks)
            return
        seconds = tasks[0].particles * self.cost / len(self.ensemble.systems)
        batches = spans(len(tasks), 1 + int(_BATCH_SECONDS / seconds))
        # Dask looks inside lists and tuples for tasks of its own, but not inside a partial.
        calls = [functools.partial(_batch, function, tasks[slice(*span)]) for span in batches]
        yield from itertools.chain.from_iterable(mapper(self.executor)(_call, calls))

    def evaluate(
        self,
        theta: Array,
        particles: int,
        seed: int,
        alpha: float | None = None,
        reference: Array | None = None,
        after: bool = False,
    ) -> Evaluation:
        # The code is written once, and not in each worker.
        self.ensemble.first.source("value" if alpha is None else "gradient")
        tasks = [
            _Task(system, theta[own], particles, seed_of(seed, k), alpha, after=after)._replace(
                reference=None if reference is None else reference[own], ahead=k in self.ahead
            )
            for k, (system, own) in self._series
        ]
        if len(tasks) == 1:
            (run,) = self._each(_filter, tasks)
            return run
        runs = []
        with Progress("Filtering, series", len(tasks), whole=True) as progress:
            for run in self._each(_filter, tasks):
                runs.append(run)
                progress.advance()
        return Evaluation._make(map(np.concatenate, zip(*runs, strict=True)))

    def terms(
        self, thetas: Array, particles: int, seeds: list[int]
    ) -> Generator[Array, None, None]:
        self.ensemble.first.source("value")
        tasks = [
            _Task(system, theta[own], particles, seed_of(seed, k), ahead=k in self.ahead)
            for theta, seed in zip(thetas, seeds, strict=True)
            for k, (system, own) in self._series
        ]
        results = self._each(_terms, tasks)
        try:
            for _ in seeds:
                yield np.concatenate([next(results) for _ in self.ensemble.systems])
        finally:
            results.close()

    def explore(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """`Engine.wander` through each series in turn, which selects only its own parameters.

        That is marginalised panel iterated filtering (Wheeler, Abkemeier and Ionides, 2025).
        """
        swarm, terms = swarm.copy(), []
        for k, (system, own) in self._series:
            both = np.r_[own, len(self.ensemble.names) + own]
            found, swarm[:, both] = Engine(system).wander(
                swarm[:, both], walk[own], seed_of(seed, k)
            )
            terms.append(found)
        return np.concatenate(terms), swarm
