"""All of a model's series. They share some parameters, and are filtered apart."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.engine import Engine, Evaluation, Fault
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import alone, in_order, mapper, spans
from pmc_markov.core.errors import ModelError, check_known
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.parameters import Parameters
from pmc_markov.tables.states import label

_SEED_STRIDE = 0x9E3779B97F4A7  # between series: callers take a few seeds next to their own
_BATCH_SECONDS = 0.03  # as `System.cost` estimates them: sending a task takes far less


class _Task(NamedTuple):
    """One filter of one series; see `Engine.filter`."""

    system: System
    theta: Array
    particles: int
    seed: int
    alpha: float | None = None
    reference: Array | None = None
    after: bool = False


def _filter(task: _Task) -> Evaluation:
    system, theta, particles, seed, alpha, reference, after = task
    run = Engine(system).filter(theta, particles, seed, alpha, reference=reference, after=after)
    return run._replace(last=None)


def _terms(task: _Task) -> Array:
    try:
        return _filter(task).log_likelihood
    except Fault:
        return np.full(len(task.system.times), -np.inf)


def _batch(function: Callable[[_Task], Any], tasks: Sequence[_Task]) -> list[Any]:
    with alone():
        return [function(task) for task in tasks]


def _call(function: Callable[[], Any]) -> Any:
    return function()


def seed_of(seed: int, series: int) -> int:
    """That of one series, from the seed of a whole run."""
    return (int(seed) + series * _SEED_STRIDE) % SEEDS if series else int(seed)


@dataclass(frozen=True)
class Ensemble:
    """Rows are those of each series in turn. Results do not depend on the `executor`."""

    systems: list[System]
    column: str | None = None  # that of the groups; None for a model with one series
    specific: Sequence[str] = ()
    executor: Any = None

    @property
    def first(self) -> System:
        """One that serves for all that the series have in common."""
        return self.systems[0]

    @cached_property
    def groups(self) -> list[str]:
        """Empty if there is no column for them."""
        return [system.group for system in self.systems if system.group is not None]

    @cached_property
    def names(self) -> list[str]:
        """Those of the parameters. A specific one has a name for each group."""
        own = self.first.names.parameters
        return [full for name in own for full in self._full_names(name)]

    def _full_names(self, name: str) -> list[str]:
        return [f"{name}[{group}]" for group in self.groups] if name in self.specific else [name]

    @cached_property
    def kind(self) -> Array:
        """For each parameter, its position among those of one series."""
        own = self.first.names.parameters
        return np.repeat(np.arange(len(own)), [len(self._full_names(name)) for name in own])

    @cached_property
    def positions(self) -> Array:
        """(series, their own parameters): where each is among all the parameters."""
        own = self.first.names.parameters
        differs = np.isin(own, list(self.specific))
        firsts = np.searchsorted(self.kind, np.arange(len(own)))
        return firsts + np.outer(np.arange(len(self.systems)), differs)

    @cached_property
    def sharing(self) -> Array:
        """For each parameter, how many series use it."""
        return np.bincount(self.positions.ravel(), minlength=len(self.names))

    @cached_property
    def parameters(self) -> Parameters:
        """The names and bounds of all the series' parameters."""
        return Parameters(self.names, self.first.bounds[self.kind])

    @cached_property
    def observed(self) -> Array:
        """(rows, columns)."""
        return np.concatenate([system.timeline.observed for system in self.systems])

    @cached_property
    def series_of_row(self) -> Array:
        """For each row, the position of its series."""
        return np.repeat(np.arange(len(self.systems)), [len(s.times) for s in self.systems])

    @cached_property
    def index(self) -> pd.Index:
        """The rows' times; with their groups first, if there are any."""
        times = self.first.calendar.clock.labels(np.concatenate([s.times for s in self.systems]))
        if self.column is None:
            return times
        groups = pd.Index(np.array(self.groups, object)[self.series_of_row], name=self.column)
        return pd.MultiIndex.from_arrays([groups, times])

    def by_series(self, rows: Array, axis: int = 0) -> list[Array]:
        """Cut an array along its axis of rows."""
        return np.split(rows, np.flatnonzero(np.diff(self.series_of_row)) + 1, axis)

    def by_parameter(self, rows: Array) -> Array:
        """Add up (rows, a series' own parameters), such as a gradient, for each parameter."""
        where = self.positions[self.series_of_row].ravel()
        return np.bincount(where, rows.ravel(), len(self.names))

    def spread(self, given: Any) -> Any:
        """A dict by parameter, in which the bare name of a specific one stands for every group.

        Its value is one for them all, a vector in their order, or a dict by group.
        """
        if not isinstance(given, Mapping | pd.Series) or not self.specific:
            return given
        result = {}
        for name in (name for name in self.specific if name in given):
            value, full = given[name], self._full_names(name)
            if isinstance(value, Mapping | pd.Series):
                for group, own in value.items():
                    check_known(label(group), self.groups, f"{name!r} is given for", "group")
                    result[f"{name}[{label(group)}]"] = own
            elif getattr(value, "ndim", isinstance(value, list | tuple)):
                length = value.type.shape[0] if hasattr(value, "type") else len(value)
                if length not in (None, len(full)):
                    raise ModelError(f"{name!r} has {length} values, for {len(full)} groups.")
                result |= {own: value[k] for k, own in enumerate(full)}
            else:
                result |= dict.fromkeys(full, value)
        return result | {name: x for name, x in given.items() if name not in self.specific}

    def only(self, series: int) -> "Ensemble":
        """One series alone, with its own parameters."""
        return Ensemble([self.systems[series]], executor=self.executor)

    def on(self, executor: Any) -> Self:
        """The same, with its filters run by an executor."""
        if executor is None:
            return self
        mapper(executor)  # refuse a wrong one now
        return dataclasses.replace(self, executor=executor)

    def observing(self, observed: Array) -> Self:
        """The same, with other observations."""
        pairs = zip(self.systems, self.by_series(observed), strict=True)
        return dataclasses.replace(self, systems=[s.observing(rows) for s, rows in pairs])

    def cost(self) -> float:
        """`System.cost`, for all the series."""
        return self._cost

    @cached_property
    def _cost(self) -> float:
        return sum(system.cost() for system in self.systems)

    def _each(
        self, function: Callable[[_Task], Any], tasks: list[_Task]
    ) -> Generator[Any, None, None]:
        if self.executor is None:
            yield from in_order(function, tasks)
            return
        seconds = tasks[0].particles * self.cost() / len(self.systems)
        batches = spans(len(tasks), 1 + int(_BATCH_SECONDS / seconds))
        # Dask looks inside lists and tuples for tasks of its own, but not inside a partial.
        calls = [functools.partial(_batch, function, tasks[slice(*span)]) for span in batches]
        yield from itertools.chain.from_iterable(mapper(self.executor)(_call, calls))

    def filter(
        self,
        theta: Array,
        particles: int,
        seed: int,
        alpha: float | None = None,
        reference: Array | None = None,
        after: bool = False,
    ) -> Evaluation:
        """`Engine.filter`. A row's gradient is by the parameters of its own series."""
        self.first.source("value" if alpha is None else "gradient")  # once, not in each worker
        tasks = [
            _Task(system, theta[own], particles, seed_of(seed, k), alpha, after=after)._replace(
                reference=None if reference is None else reference[own]
            )
            for k, (system, own) in enumerate(zip(self.systems, self.positions, strict=True))
        ]
        if len(tasks) == 1:
            (run,) = self._each(_filter, tasks)
            return run
        runs = []
        with Progress("Filtering, series", len(tasks), whole=True) as progress:
            for run in self._each(_filter, tasks):
                runs.append(run[:-1])
                progress.advance()
        return Evaluation._make([*map(np.concatenate, zip(*runs, strict=True)), None])

    def terms(
        self, thetas: Array, particles: int, seeds: list[int]
    ) -> Generator[Array, None, None]:
        """For each row of parameters, each row's log-likelihood; -inf where the model fails."""
        self.first.source("value")
        tasks = [
            _Task(system, theta[own], particles, seed_of(seed, k))
            for theta, seed in zip(thetas, seeds, strict=True)
            for k, (system, own) in enumerate(zip(self.systems, self.positions, strict=True))
        ]
        results = self._each(_terms, tasks)
        try:
            for _ in seeds:
                yield np.concatenate([next(results) for _ in self.systems])
        finally:
            results.close()

    def wander(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """`Engine.wander` through each series in turn, which selects only its own parameters.

        That is marginalised panel iterated filtering (Wheeler, Abkemeier and Ionides, 2025).
        """
        swarm, terms = swarm.copy(), []
        for k, (system, own) in enumerate(zip(self.systems, self.positions, strict=True)):
            both = np.r_[own, len(self.names) + own]
            found, swarm[:, both] = Engine(system).wander(
                swarm[:, both], walk[own], seed_of(seed, k)
            )
            terms.append(found)
        return np.concatenate(terms), swarm

    def draw(self, theta: Array, seed: int) -> Array:
        """New observations, shaped like `observed`."""
        pairs = enumerate(zip(self.systems, self.positions, strict=True))
        drawn = [Engine(s).simulate(theta[own], seed_of(seed, k), 1)[1][0] for k, (s, own) in pairs]
        return np.concatenate(drawn)
