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
from pmc_markov.inference.draws import Draws

Paths = Callable[[Array, int, int, int], Array]
PATHS = 4000  # pooled over the draws of the parameters
_WORTH_THREADS = 2e-3  # seconds for an ODE's solution: with less, threads only wait for Python
_PARTICLES = 500, 2000  # the fewest and the most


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


class Pool(NamedTuple):
    """The draws of the parameters behind an answer, and how many paths each of them gets."""

    draws: Draws
    streams: Array  # for each draw, the number of its random stream
    particles: int
    each: int  # paths for each draw
    is_threaded: bool

    @classmethod
    def of(cls, likelihood: SeriesLikelihood, draws: Draws, particles: int, most: int) -> "Pool":
        """From all of a fit's draws and its particles, for about the `most` paths.

        An answer that can afford fewer draws than usual takes some of the usual ones, so they pair.
        """
        particles = int(np.clip(particles, *_PARTICLES))
        count, most = likelihood.path_budget(particles, most)
        usual = draws[np.unique(np.linspace(0, len(draws) - 1, count).astype(int))]
        chosen = usual.subset(most)
        streams = np.searchsorted(usual.labels, chosen.labels)
        is_threaded = likelihood.is_random or likelihood.cost > _WORTH_THREADS
        return cls(chosen, streams, particles, most // len(chosen), is_threaded)

    def run(
        self, paths: Paths, thetas: Array, estimate: Array, seed: int, progress: Progress
    ) -> tuple[Array, Array]:
        """The paths of a series, and a label for each. It runs on `thetas` at the draws.

        A draw's first path has the draw's label. Each later one adds the fit's number of draws.
        """

        def one(k: int) -> Array | None:
            theta, stream = thetas[k], int(self.streams[k])
            try:
                return paths(theta, self.particles, seed + 2 * stream, self.each)
            except Fault:
                return None

        parts, each = dict[int, Array](), in_order if self.is_threaded else map
        for k, part in enumerate(each(one, range(len(self.draws)))):
            parts |= {} if part is None else {k: part}
            progress.advance()
        if lost := len(self.draws) - len(parts):
            # If the estimate fails too, this call raises the error that says why.
            paths(estimate, self.particles, seed, self.each)
            message = f"{lost} of {len(self.draws)} draws were left out"
            warn(f"{message}: the model cannot run at them.", DataWarning)
        labels = self.draws.labels[list(parts)] + self.draws.total * np.arange(self.each)[:, None]
        found = np.stack(list(parts.values()), axis=1)
        return found.reshape(-1, *found.shape[2:]), labels.ravel()
