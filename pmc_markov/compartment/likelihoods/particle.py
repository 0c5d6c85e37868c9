"""The likelihood as a particle filter estimates it, with a separate filter for each series.

A *series* is the data of one group, and a `System` is its model. A *row* is one observation time,
and its *term* is its log-likelihood given the earlier rows. A filter that *looks ahead* steers its
particles towards later rows by a *guide*, a Gaussian approximation of the model.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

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
_Result = TypeVar("_Result")


class _Task(NamedTuple):
    """The arguments for one run of one series' filter, which can be sent to another process."""

    system: System
    theta: Array
    particles: int
    seed: int
    alpha: float | None = None
    reference: Array | None = None
    after: bool = False
    ahead: bool = False


def _filter(task: _Task) -> Evaluation:
    """Run a task's filter. It looks ahead if the task asks for that and needs no gradient."""
    system, theta, particles, seed, alpha, reference, after, ahead = task
    if ahead and alpha is None:
        return Engine(system).look_ahead(theta, particles, seed)
    return Engine(system).filter(theta, particles, seed, alpha, reference=reference, after=after)[0]


def _terms(task: _Task) -> Array:
    """Run a task's filter, and return each row's term. All are -inf if the model fails."""
    try:
        return _filter(task).log_likelihood
    except Fault:
        return np.full(len(task.system.times), -np.inf)


def _variance(run: Evaluation, particles: int) -> float:
    """Estimate the variance of a run's log-likelihood from its effective sample sizes.

    This is rough, since it leaves out the effect of one row's error on later rows.
    """
    with np.errstate(divide="ignore"):
        return float((1 / run.ess - 1 / particles).sum())


def _gains_by_looking_ahead(task: _Task) -> bool:
    """Return whether looking ahead would cut a task's variance by enough to pay for itself.

    A short run of each filter decides. It has a separate seed, so it cannot bias the real run.
    """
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


def _batch(function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    """Apply `function` to each task in turn, on one thread of an executor's worker."""
    with alone():
        return [function(task) for task in tasks]


def _call(function: Callable[[], _Result]) -> _Result:
    return function()


@dataclass(frozen=True)
class ParticleFilter(SeriesLikelihood):
    """A particle filter's estimate, whose exponential is unbiased for any number of particles."""

    is_random, loo_score = True, "one-step forecasts"
    failure = "No particle can", "more particles or better parameters"
    ahead: frozenset[int] = frozenset()  # the series whose filter looks ahead, without a gradient

    @staticmethod
    def dynamics(system: System) -> Engine:
        return Engine(system)

    def state_means(self, theta: Array, run: Evaluation) -> Array:
        """Return the filtered means of the states, which the run already holds."""
        return run.means

    def describe(self) -> tuple[str, list[str]]:
        """Return the count of steps for a printed model, and a note if it can have no guide."""
        first = self.ensemble.first
        steps = sum(len(x.timeline.steps) for x in self.ensemble.systems)
        cause = "strata" if first.strata.column else f"over {MOST_STATES} states and counted flows"
        note = (
            f"With {cause}, it has no Gaussian guide. So filters cannot look ahead, and fitting is "
            "slower."
        )
        unguided = bool(first.strata.column) or len(first.program.states) > MOST_STATES
        return f", {steps:,} steps", [note] * unguided

    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        """Return how many parameter draws a prediction can afford, and how many paths in all."""
        steps = max(len(x.timeline.steps) * x.strata.count for x in self.ensemble.systems)
        return int(np.clip(_PATH_EFFORT / particles / (1 + steps), *_PATH_DRAWS)), most

    @property
    def missed_jumps(self) -> Collection[Hashable]:
        return self.ensemble.first.source("gradient").jumps

    @property
    def looks_ahead(self) -> bool:
        return bool(self.ahead)

    def quieted(self, theta: Array, particles: int) -> Self:
        """Return a copy that looks ahead in each series where a trial at `theta` shows a gain."""
        tasks = [_Task(system, theta[places], particles, 0) for _, (system, places) in self._series]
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
        """Return one log-likelihood and its Monte Carlo error, from terms shaped (seeds, rows)."""
        # The series are independent, and a mean of each one's likelihood is the steadier.
        parts = self.ensemble.by_series(repeats, axis=1)
        values, errors = np.transpose([log_mean(rows.sum(axis=1)) for rows in parts])
        return float(values.sum()), float(np.linalg.norm(errors))

    def _each(
        self, function: Callable[[_Task], _Result], tasks: list[_Task]
    ) -> Generator[_Result, None, None]:
        """Yield the result of `function` for each task in order, from threads or the executor."""
        if self.executor is None:
            yield from in_order(function, tasks)
            return
        seconds = tasks[0].particles * self.cost / len(self.ensemble.systems)
        batches = spans(len(tasks), 1 + int(_BATCH_SECONDS / seconds))
        # Dask looks inside lists and tuples for its tasks, but not inside a partial.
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
        """Filter every series, and join their results by row. It may raise `Fault`.

        There is a gradient unless `alpha` is None. `Engine.filter` explains the other arguments.
        """
        # The code is written once, and not in each worker.
        self.ensemble.first.source("value" if alpha is None else "gradient")
        tasks = [
            _Task(system, theta[places], particles, seed_of(seed, k), alpha, after=after)._replace(
                reference=None if reference is None else reference[places], ahead=k in self.ahead
            )
            for k, (system, places) in self._series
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
        """Yield the rows' terms for each of `thetas` in turn. A series that fails has -inf."""
        self.ensemble.first.source("value")
        tasks = [
            _Task(system, theta[places], particles, seed_of(seed, k), ahead=k in self.ahead)
            for theta, seed in zip(thetas, seeds, strict=True)
            for k, (system, places) in self._series
        ]
        results = self._each(_terms, tasks)
        try:
            for _ in seeds:
                yield np.concatenate([next(results) for _ in self.ensemble.systems])
        finally:
            results.close()

    def explore(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """Run iterated filtering through each series. Return the terms, and the new swarm.

        Each series resamples only the parameters that it uses. That is marginalised panel iterated
        filtering (Wheeler, Abkemeier and Ionides, 2025). `Engine.wander` describes the arguments.
        """
        swarm, terms = swarm.copy(), []
        for k, (system, places) in self._series:
            both = np.r_[places, len(self.ensemble.names) + places]
            found, swarm[:, both] = Engine(system).wander(
                swarm[:, both], walk[places], seed_of(seed, k)
            )
            terms.append(found)
        return np.concatenate(terms), swarm
