"""Running a model's generated kernels: the filter, and forward simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import library, weighing as kernels
from pmc_markov.compartment.kernels.weighing import Cloud, Timeline
from pmc_markov.compute.threads import in_order, spans, thread_count
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.expressions import generated

_SHARED_WORK = 10_000  # particle steps in a row, from which threads pay
_LONGEST_CALL = 5_000_000  # particle steps between chances to interrupt


class Fault(ModelError):
    """The model cannot run at these parameters."""


@dataclass(frozen=True)
class Pass:
    """A filter's results, by row."""

    log_likelihood: Array
    gradient: Array
    ess: Array
    means: Array
    cloud: Cloud  # after the last row


@dataclass
class Engine:
    """Each particle has its own random stream at each step, so threads change nothing."""

    system: System

    def _mover(
        self, mode: str, timeline: Timeline, thetas: tuple[Array, Array], seed: int
    ) -> Callable[..., None]:
        """A function that moves a cloud to a row."""
        kernel = generated.load(self.system.source(mode).text, library).move

        def move(cloud: Cloud, row: int) -> None:
            def some(span: tuple[int, int]) -> int:
                return kernel(timeline, *thetas, seed, row, cloud, *span)

            count = len(cloud.state)
            steps = 1 + timeline.first_step[row + 1] - timeline.first_step[row]
            size = -(-count // thread_count()) if count * steps >= _SHARED_WORK else count
            chunks = spans(count, max(1, min(size, _LONGEST_CALL // steps)))
            if faults := [fault for fault in in_order(some, chunks) if fault]:
                pairs = zip(self.system.names.parameters, thetas[0], strict=True)
                shown = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
                cause, time = self.system.program.faults[faults[0] - 1], timeline.moments[row, 0]
                raise Fault(f"{cause}, by time {time:g}, with {shown}.")

        return move

    def filter(
        self,
        timeline: Timeline,
        theta: Array,
        particles: int,
        seed: int,
        alpha: float | None = None,
        *,
        reference: Array | None = None,
        after: bool = False,
        watch: Callable[[Cloud], Any] = lambda cloud: None,
    ) -> Pass:
        """Filter, with derivatives unless `alpha` is None. `watch` sees each resampled cloud."""
        mode = "value" if alpha is None else "gradient" if reference is None else "reweight"
        p = len(theta) * (alpha is not None)
        width = self.system.source(mode).width
        check_limit("values in one result", particles * (width + 2 * p + 9))
        move = self._mover(mode, timeline, (theta, theta if reference is None else reference), seed)
        cloud = kernels.new_cloud(particles, width, p)
        out = np.zeros(
            (len(timeline.observed), kernels.GRADIENT + 2 * p + len(self.system.program.shown))
        )
        with Progress("Filtering, rows", len(out)) as progress:
            for row, results in enumerate(out):
                move(cloud, row)
                kernels.observe(cloud, 1.0 if alpha is None else alpha, seed, row, results)
                watch(cloud)
                progress.advance()
        first = kernels.GRADIENT + p * after
        value = out[:, kernels.AFTER if after else kernels.BEFORE]
        means = out[:, kernels.GRADIENT + 2 * p :]
        return Pass(value, out[:, first : first + p], out[:, kernels.ESS], means, cloud)

    def report(self, timeline: Timeline, theta: Array, seed: int, states: list[Array]) -> Array:
        """Draws of the observations, (paths, rows, columns), given each row's states."""
        kernel = generated.load(self.system.source("simulate").text, library).report
        draws = []
        for row, given in enumerate(states):
            cloud = kernels.new_cloud(*given.shape, timeline.observed.shape[1])
            cloud.state[:] = given
            kernel(timeline, theta, seed, row, cloud)
            draws.append(cloud.density[:, :-2])
        return np.stack(draws, axis=1)

    def simulate(
        self, timeline: Timeline, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """Paths of the states, and of the observations, each of shape (paths, rows, columns).

        `states` is a number of new paths, or the particles that reached the row before `first_row`.
        """
        count = states if isinstance(states, int) else len(states)
        columns = timeline.observed.shape[1]
        cloud = kernels.new_cloud(count, len(self.system.program.states), columns)
        cloud.state[:] = 0 if isinstance(states, int) else states
        move = self._mover("simulate", timeline, (theta, theta), seed)
        shown = len(self.system.program.shown)
        paths = []
        for row in range(first_row, len(timeline.observed)):
            move(cloud, row)
            paths.append(np.c_[cloud.state[:, :shown], cloud.density[:, :columns]])
        stacked = np.stack(paths, axis=1)
        for k, draw in enumerate(self.system.program.observe):
            if np.isnan(stacked[..., shown + k]).any():
                raise Fault(
                    f"The distribution of {str(draw.target)!r} gets an impossible argument, such "
                    "as a "
                    "negative mean."
                )
        return stacked[..., :shown], stacked[..., shown:]
