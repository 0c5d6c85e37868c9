"""Paths of the hidden process and its reports, pooled over draws of the parameters.

Each kind of path is a function of (theta, particles, seed, count) for one series. It filters with
those particles, and returns (count, rows, columns).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.base import Fault
from pmc_markov.compartment.likelihoods.engine import Engine, Particles
from pmc_markov.compute.threads import in_order
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array

Paths = Callable[[Array, int, int, int], Array]
PATHS = 4000  # pooled over the draws of the parameters
_PARTICLES, _DRAWS = (500, 2000), (40, 200)  # the fewest and the most
_EFFORT = 2e8  # steps of a particle, over all the draws


def states(system: System, smoothed: bool) -> Paths:
    """What is shown of the hidden process, given past rows or all of them."""
    every = slice(len(system.program.states))

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        kept = np.random.default_rng(seed).integers(particles, size=count)
        history = []

        def watch(now: Particles) -> None:
            which = now.parent.copy() if smoothed else now.parent[kept]
            history.append((now.columns(which, every), which))

        Engine(system).filter(theta, particles, seed, watch=watch)
        rows = []
        for columns, parent in reversed(history):
            rows.append(columns[kept] if smoothed else columns)
            kept = parent[kept] if smoothed else kept
        return system.show(theta, np.stack(rows[::-1], axis=1))

    return paths


def reports(system: System, ahead: bool) -> Paths:
    """Each row's reports, given that row and those before it; or, if `ahead`, only the latter."""
    engine, every = Engine(system), slice(len(system.program.states))

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        kept = np.random.default_rng(seed).integers(particles, size=count)
        drawn: list[Array] = []

        def watch(now: Particles) -> None:
            columns = now.columns(kept if ahead else now.parent[kept], every)
            drawn.append(engine.report(theta, seed + 1, now.row, columns))

        engine.filter(theta, particles, seed, watch=watch)
        return system.reports(np.stack(drawn, axis=1))

    return paths


class PooledPaths(NamedTuple):
    """Paths, and a number for each that is the same in every scenario."""

    values: Array
    numbers: Array


class Pool(NamedTuple):
    """How hard to work for each series."""

    draws: Array  # of all the parameters
    particles: int

    @classmethod
    def of(cls, draws: Array, particles: int, steps: int) -> "Pool":
        """From all of a fit's draws, its particles, and the steps of its longest series."""
        particles = int(np.clip(particles, *_PARTICLES))
        count = int(np.clip(_EFFORT / particles / (1 + steps), *_DRAWS))
        return cls(draws[np.linspace(0, len(draws) - 1, count).astype(int)], particles)

    def run(
        self, paths: Paths, own: Array, estimate: Array, seed: int, progress: Progress
    ) -> PooledPaths:
        """For a series whose parameters are at the positions `own`."""
        each, parts = PATHS // len(self.draws), dict[int, Array]()

        def one(k: int) -> Array | None:
            try:
                return paths(self.draws[k, own], self.particles, seed + 2 * k, each)
            except Fault:
                return None

        for k, part in enumerate(in_order(one, range(len(self.draws)))):
            parts |= {} if part is None else {k: part}
            progress.advance()
        if lost := len(self.draws) - len(parts):
            paths(estimate[own], self.particles, seed, each)  # if the estimate fails too, say why
            message = (
                f"{lost} of {len(self.draws)} draws were left out: the model cannot run at them."
            )
            warn(message, DataWarning)
        numbers = each * np.array(list(parts))[:, None] + np.arange(each)
        return PooledPaths(np.concatenate(list(parts.values())), numbers.ravel())
