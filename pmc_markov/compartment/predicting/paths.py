"""Paths of the hidden process and its reports, pooled over draws of the parameters.

Each kind of path is a function of (theta, particles, seed, count) for one series. It filters with
those particles, and returns (count, rows, strata, columns).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.base import Fault, SeriesLikelihood
from pmc_markov.compute.threads import in_order
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array

Paths = Callable[[Array, int, int, int], Array]
PATHS = 4000  # pooled over the draws of the parameters
_PARTICLES, _DRAWS = (500, 2000), (40, 200)  # the fewest and the most
_EFFORT = 2e8  # steps of a particle, over all the draws
_SOLUTIONS, _SOLVING_SECONDS = (400, 2000), 1.0  # for an ODE, whose draws are all its spread


def states(likelihood: SeriesLikelihood, system: System, smoothed: bool) -> Paths:
    """What is shown of the hidden process, given past rows or all of them."""
    dynamics = likelihood.dynamics(system)

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        hidden = dynamics.history(theta, particles, seed, count, "all" if smoothed else "own")
        return system.show(theta, hidden)

    return paths


def reports(likelihood: SeriesLikelihood, system: System, ahead: bool) -> Paths:
    """Each row's reports, given that row and those before it; or, if `ahead`, only the latter."""
    dynamics, rows = likelihood.dynamics(system), np.arange(len(system.times))

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        hidden = dynamics.history(theta, particles, seed, count, "earlier" if ahead else "own")
        return system.reports(dynamics.reports(theta, seed + 1, rows, hidden))

    return paths


class PooledPaths(NamedTuple):
    """Paths, and a number for each that is the same in every scenario."""

    values: Array
    numbers: Array


class Pool(NamedTuple):
    """How hard to work for each series."""

    draws: Array  # of all the parameters
    particles: int
    each: int  # paths for each draw

    @classmethod
    def of(
        cls, likelihood: SeriesLikelihood, draws: Array, particles: int, most: int = PATHS
    ) -> "Pool":
        """From all of a fit's draws and its particles, for about the `most` paths."""
        particles = int(np.clip(particles, *_PARTICLES))
        if likelihood.is_exact:
            count = int(np.clip(_SOLVING_SECONDS / likelihood.cost, *_SOLUTIONS))
            most = min(most, _SOLUTIONS[1])
        else:
            steps = max(len(s.timeline.steps) * s.strata.count for s in likelihood.ensemble.systems)
            count = int(np.clip(_EFFORT / particles / (1 + steps), *_DRAWS))
        count = min(count, most)
        chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
        return cls(chosen, particles, most // count)

    def run(
        self, paths: Paths, own: Array, estimate: Array, seed: int, progress: Progress
    ) -> PooledPaths:
        """For a series whose parameters are at the positions `own`."""
        each, parts = self.each, dict[int, Array]()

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
