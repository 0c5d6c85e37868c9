"""Running a system's generated code: the filter in each of its modes, and forward simulation."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numba
import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import library, running
from pmc_markov.compartment.kernels.records import Cloud, Point, Timeline
from pmc_markov.compartment.kernels.weighing import AFTER, BEFORE, ESS, GRADIENT
from pmc_markov.compartment.likelihoods.base import Evaluation, Fault
from pmc_markov.compartment.likelihoods.twisting import twist
from pmc_markov.compute import teams
from pmc_markov.compute.lanes import WIDTH, aligned_zeros
from pmc_markov.compute.threads import in_order, spans, stop_flag, thread_count
from pmc_markov.compute.versions import address
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.expressions import generated

# In seconds, as `System.cost` estimates them.
_WORTH_A_TEAM = 5e-4  # for a whole call: waking the pool takes a fifth of this
_WORTH_SHARING = 5e-6  # for one member's part of a row
_LONGEST_CALL = 0.5  # between chances to interrupt, and to show progress
_PILOT_PARTICLES, _PILOT_ROWS = 2 * WIDTH, 25
_STILL = np.zeros((0, 4))


@dataclass(frozen=True)
class Particles:
    """A cloud just after a row. It is good only until the next row is filtered."""

    cloud: Cloud
    row: int

    def columns(self, which: Array, slots: slice) -> Array:
        """(particles, slots) for some of the particles, as they were before resampling."""
        return self.cloud.state[self.row % 2][which // WIDTH, slots, which % WIDTH]

    @property
    def parent(self) -> Array:
        """For each resampled particle, the one that it is a copy of."""
        return self.cloud.parent[: self.cloud.size]

    def resampled(self, slots: slice) -> Array:
        """The particles after resampling, all of equal weight: (particles, slots)."""
        return self.columns(self.parent, slots)


@functools.cache
def _move(text: str) -> int:
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    timeline = Timeline(np.zeros(0, np.int64), matrix, matrix, matrix)
    example = timeline, Point(vector, vector, 0, 0.0, True), 0, 0, matrix, matrix
    return address(generated.load(text, library).move, tuple(map(numba.typeof, example)))


@dataclass(frozen=True)
class Engine:
    """Results never depend on the number of threads."""

    system: System

    def _cloud(self, mode: str, size: int) -> Cloud:
        slots = self.system.source(mode).slots
        reports = max(2 + slots.derivatives, len(self.system.columns))
        check_limit("values in one result", size * (2 * slots.width + reports + 4))
        blocks = -(-size // WIDTH)
        state = aligned_zeros((2, blocks, slots.width, WIDTH))
        density = aligned_zeros((blocks, reports, WIDTH))
        parent, faults = np.arange(blocks * WIDTH), np.zeros(blocks, np.int64)
        return Cloud(state, density, parent, faults, size, slots)

    def _filled(self, mode: str, row: int, columns: Array, first: int = 0) -> Cloud:
        """A cloud whose particles have these columns from slot `first` on, just after `row`."""
        cloud = self._cloud(mode, len(columns))
        padded = np.resize(columns, (len(cloud.parent), columns.shape[1]))
        blocks = padded.reshape(-1, WIDTH, columns.shape[1]).swapaxes(1, 2)
        cloud.state[row % 2, :, first : first + columns.shape[1]] = blocks
        return cloud

    def _job(self, mode: str, point: Point, alpha: float = 1.0) -> running.Job:
        move = _move(self.system.source(mode).text)
        point = point._replace(theta=self.system.with_constants(point.theta))
        return running.Job(move, self.system.timeline, point, alpha, mode != "simulate", _STILL)

    def _run(self, mode: str, job: running.Job, cloud: Cloud, first: int, out: Array) -> None:
        """Take the cloud through the rows from `first` on, one for each row of `out`."""
        seconds = self.system.cost(first, first + len(out)) * cloud.size
        size = int(min(thread_count(), len(cloud.faults), seconds / len(out) / _WORTH_SHARING))
        team = teams.new_team(max(size, 1) if seconds > _WORTH_A_TEAM else 1, len(cloud.faults))

        def join(member: int) -> int:
            return running.run(job, cloud, team, member, first, out, stop_flag())

        finished = max(in_order(join, range(team.size), slow=seconds > 2 * _LONGEST_CALL))
        for fault in cloud.faults[cloud.faults > 0][:1]:
            pairs = zip(self.system.names.parameters, job.point.theta, strict=False)
            shown = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
            cause = self.system.source(mode).faults[fault - 1]
            time = self.system.calendar.clock.text(self.system.times[first + finished])
            raise Fault(f"{self.system.whose}{cause}, by time {time}, with {shown}.")

    def _through(
        self,
        mode: str,
        job: running.Job,
        cloud: Cloud,
        out: Array,
        watch: Callable[[Particles], object] | None = None,
    ) -> None:
        """`_run` from the first row, in calls short enough to show progress."""
        calls = self.system.cost(0, len(out)) * cloud.size / _LONGEST_CALL
        with Progress("Filtering, rows", len(out)) as progress:
            for first, last in spans(len(out), 1 if watch else int(len(out) / (1 + calls)) + 1):
                self._run(mode, job, cloud, first, out[first:last])
                if watch:
                    watch(Particles(cloud, first))
                progress.advance(last - first)

    def filter(
        self,
        theta: Array,
        particles: int,
        seed: int,
        alpha: float | None = None,
        *,
        reference: Array | None = None,
        after: bool = False,
        watch: Callable[[Particles], object] | None = None,
    ) -> tuple[Evaluation, Particles]:
        """The results, with derivatives unless `alpha` is None, and the last row's particles.

        `watch` sees each row's particles.
        """
        mode = "value" if alpha is None else "gradient" if reference is None else "reweight"
        theta = np.array(theta, dtype=float)
        reference = theta if reference is None else np.array(reference, dtype=float)
        point = Point(theta, reference, int(seed), self._scoring(mode, reference), True)
        cloud = self._cloud(mode, particles)
        rows, p = len(self.system.timeline.observed), cloud.slots.derivatives
        out = np.zeros((rows, GRADIENT + 3 * p + len(self.system.program.shown)))
        self._through(
            mode, self._job(mode, point, 1.0 if alpha is None else alpha), cloud, out, watch
        )
        before, later, variance, means = np.split(out[:, GRADIENT:], [p, 2 * p, 3 * p], axis=1)
        value, gradient = (out[:, AFTER], later) if after else (out[:, BEFORE], before)
        return Evaluation(value, gradient, variance, out[:, ESS], means), Particles(cloud, rows - 1)

    def look_ahead(self, theta: Array, particles: int, seed: int) -> Evaluation:
        """The likelihood by a filter that heeds later rows; by the plain one, if it has no guide.

        The terms' sum is unbiased. The guide shares it among the rows. There are no `means`.
        """
        theta = np.array(theta, dtype=float)
        if (twisted := twist(self.system, theta)) is None:
            return self.filter(theta, particles, seed)[0]
        job = self._job("ahead", Point(theta, theta, int(seed), 0.0, True))
        out = np.zeros((len(twisted.added), GRADIENT))
        cloud = self._cloud("ahead", particles)
        self._through("ahead", job._replace(timeline=twisted.timeline), cloud, out)
        none, means = out[:, GRADIENT:], np.full((len(out), len(self.system.program.shown)), np.nan)
        return Evaluation(out[:, BEFORE] - twisted.added, none, none, out[:, ESS], means)

    def _scoring(self, mode: str, theta: Array) -> float:
        """Whether scoring continuous noise gives a steadier gradient than following its path.

        A short run of each decides. Its seed is fixed, so the choice cannot bias the real run.
        """
        if not self.system.source(mode).chooses:
            return 0.0
        p, rows = len(theta), len(self.system.timeline.observed)
        noises = []
        for scoring in (0.0, 1.0):
            out = np.zeros((max(min(rows, _PILOT_ROWS), rows // 10), GRADIENT + 3 * p))
            job = self._job(mode, Point(theta, theta, 0, scoring, True))
            self._run(mode, job, self._cloud(mode, _PILOT_PARTICLES), 0, out)
            variance = np.nan_to_num(
                out[:, GRADIENT + 2 * p :].sum(axis=0), nan=1e300, posinf=1e300
            )
            noises.append(np.log(variance + 1e-300).sum())
        return float(noises[1] < noises[0])

    def wander(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """One pass of iterated filtering: each row's log-likelihood, and the swarm after it.

        A row of `swarm` is a particle's parameters, and then the same on the free scale. `walk`
        is (parameters, 2): the sd of their first move, and of each later one.
        """
        first = self.system.source("wandering").slots.theta
        cloud, theta = self._filled("wandering", 0, swarm, first), swarm[0, : len(walk)].copy()
        job = self._job("wandering", Point(theta, theta, int(seed), 0.0, True))
        job = job._replace(wander=np.ascontiguousarray(np.c_[walk, self.system.bounds]))
        out = np.zeros((len(self.system.timeline.observed), GRADIENT))
        self._through("wandering", job, cloud, out)
        return out[:, BEFORE], Particles(cloud, len(out) - 1).resampled(slice(first, None))

    def _drawn(self, cloud: Cloud) -> Array:
        """The reports that a cloud has just drawn: (particles, columns)."""
        columns = self.system.columns
        drawn = cloud.density.swapaxes(1, 2).reshape(len(cloud.parent), -1)
        drawn = drawn[: cloud.size, : len(columns)].copy()
        for column in np.array(columns)[np.isnan(drawn).any(axis=0)][:1]:
            raise Fault(
                f"The distribution of {str(column)!r} gets an impossible argument, such as a "
                "negative mean."
            )
        return drawn

    def report(self, theta: Array, seed: int, row: int, states: Array) -> Array:
        """Draws of one row's observations, (paths, columns), given each path's states."""
        cloud = self._filled("simulate", row, states)
        job = self._job("simulate", Point(theta, theta, int(seed), 0.0, False))
        self._run("simulate", job, cloud, row, np.zeros((1, 0)))
        return self._drawn(cloud)

    def _paths(self, job: running.Job, cloud: Cloud, first_row: int) -> Iterator[Array]:
        every = slice(len(self.system.program.states))
        for row in range(first_row, len(self.system.timeline.observed)):
            self._run("simulate", job, cloud, row, np.zeros((1, 0)))
            yield np.c_[Particles(cloud, row).resampled(every), self._drawn(cloud)]

    def simulate(
        self, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """Paths of the states, and of the observations, each of shape (paths, rows, columns).

        `states` is a number of new paths, or the particles that reached the row before `first_row`.
        """
        width = len(self.system.shown) + len(self.system.program.states) + len(self.system.columns)
        count = states if isinstance(states, int) else len(states)
        check_limit("values in one result", count * (len(self.system.times) - first_row) * width)
        if isinstance(states, int):
            cloud = self._cloud("simulate", states)
        else:
            cloud = self._filled("simulate", first_row - 1, states)
        theta = np.array(theta, dtype=float)
        job = self._job("simulate", Point(theta, theta, int(seed), 0.0, True))
        paths = np.stack(list(self._paths(job, cloud, first_row)), axis=1)
        hidden, seen = np.split(paths, [len(self.system.program.states)], axis=2)
        return hidden, seen
