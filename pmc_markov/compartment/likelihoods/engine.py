"""Running one series' generated code: the particle filter, and forward simulation.

A `System` is the model of one series. A *row* is one of its observation times, and *reports* are
the values observed then. A *cloud* holds the particles, in blocks of `WIDTH` that are computed
together. Each stratum of a particle has a column of *slots*, which begin with its states. A *part*
is what is resampled as one: all the strata together, or with `block=True` each alone.

The code is generated for a *mode*: "value" gives the likelihood, "gradient" adds its derivatives,
"reweight" moves the particles at other parameters, "ahead" looks ahead to later rows, "wandering"
gives each particle parameters that take a random walk, and "simulate" draws the reports.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numba
import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import library, running
from pmc_markov.compartment.kernels.records import ANY_POINT, Cloud, Point, Timeline
from pmc_markov.compartment.kernels.weighing import AFTER, BEFORE, ESS, GRADIENT
from pmc_markov.compartment.likelihoods.base import Evaluation, Fault, Given
from pmc_markov.compartment.likelihoods.twisting import twist
from pmc_markov.compute import teams
from pmc_markov.compute.lanes import WIDTH, aligned_zeros
from pmc_markov.compute.threads import in_order, spans, stop_flag, thread_count
from pmc_markov.compute.versions import address
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.expressions import generated
from pmc_markov.inference.parameters import from_free

# In seconds, as `System.cost` estimates them.
_WORTH_A_TEAM = 5e-4  # for a whole call: waking the pool takes a fifth of this
_WORTH_SHARING = 5e-6  # for one member's part of a row
_LONGEST_CALL = 0.5  # between chances to interrupt, and to show progress
_PILOT_PARTICLES, _PILOT_ROWS = 2 * WIDTH, 25
_STILL = np.zeros((0, 0, 5))


@dataclass(frozen=True)
class Particles:
    """A view of a cloud just after a row. It is valid only until the next row is filtered."""

    cloud: Cloud
    row: int

    def columns(self, which: Array, slots: slice) -> Array:
        """Return some slots of some particles before resampling, as (particles, strata, slots).

        `which` holds the particles' indices, shaped (particles, parts).
        """
        state = self.cloud.state[self.row % 2]
        state = state.reshape(len(state), -1, self.cloud.slots.width, WIDTH)
        return state[which // WIDTH, np.arange(state.shape[1]), slots, which % WIDTH]

    @property
    def parent(self) -> Array:
        """The index of the particle that each resampled one copies, as (particles, parts)."""
        return self.cloud.parent[:, : self.cloud.size].T

    def resampled(self, slots: slice) -> Array:
        """Return some slots of the equally weighted particles, as (particles, strata, slots)."""
        return self.columns(self.parent, slots)


@functools.cache
def _move(text: str) -> int:
    """Compile the function `move` of the generated source `text`, and return its address."""
    matrix = np.zeros((0, 0))
    timeline = Timeline(np.zeros(0, np.int64), matrix, matrix, matrix)
    example = timeline, ANY_POINT, 0, 0, matrix, matrix
    return address(generated.load(text, library).move, tuple(map(numba.typeof, example)))


@dataclass(frozen=True)
class Engine:
    """The particle filter and simulator of one series. No result depends on the thread count."""

    system: System

    @property
    def _parts(self) -> int:
        """The number of sets of strata that are resampled separately."""
        return self.system.strata.count if self.system.strata.block else 1

    def _cloud(self, mode: str, size: int) -> Cloud:
        """Allocate a cloud of `size` particles, with all their slots zero."""
        slots, strata = self.system.source(mode).slots, self.system.strata.count
        check_limit("values in one result", size * strata * (2 * slots.width + slots.reports + 4))
        blocks = -(-size // WIDTH)
        state = aligned_zeros((2, blocks, strata * slots.width, WIDTH))
        density = aligned_zeros((blocks, strata * slots.reports, WIDTH))
        parent = np.tile(np.arange(blocks * WIDTH), (self._parts, 1))
        return Cloud(state, density, parent, np.zeros(blocks, np.int64), size, slots)

    def _filled(self, mode: str, row: int, columns: Array, first: int = 0) -> Cloud:
        """Return a cloud as it would be just after `row`, with some of its slots filled.

        `columns` is (particles, strata, slots), and is written from the slot `first` on.
        """
        cloud, shape = self._cloud(mode, len(columns)), columns.shape[1:]
        padded = np.resize(columns, (len(cloud.faults), WIDTH, *shape))
        state = cloud.state[row % 2].reshape(len(padded), shape[0], -1, WIDTH)
        state[:, :, first : first + shape[1]] = np.moveaxis(padded, 1, -1)
        return cloud

    def _job(self, mode: str, point: Point, alpha: float = 1.0) -> running.Job:
        """Gather the compiled code and the inputs that the kernel needs to run in a mode."""
        move = _move(self.system.source(mode).text)
        return running.Job(
            move, self.system.timeline_at(point), point, alpha, mode != "simulate", _STILL
        )

    def _fault(self, mode: str, point: Point, fault: int, row: int) -> Fault:
        """Build the error for the fault code that the generated code gave on its way to `row`."""
        theta = np.zeros(self.system.names.size)
        theta[point.places] = point.theta[:, : point.places.shape[1]]
        return Fault.at(self.system, self.system.source(mode).faults[fault - 1], row, theta)

    def _run(self, mode: str, job: running.Job, cloud: Cloud, first: int, out: Array) -> None:
        """Advance the cloud from row `first`, and write each row's results to a row of `out`.

        Threads share the particles if there is enough work. It raises `Fault` if the model fails.
        """
        seconds = self.system.cost(first, first + len(out)) * cloud.size
        size = int(min(thread_count(), len(cloud.faults), seconds / len(out) / _WORTH_SHARING))
        team = teams.new_team(max(size, 1) if seconds > _WORTH_A_TEAM else 1, len(cloud.faults))

        def join(member: int) -> int:
            return running.run(job, cloud, team, member, first, out, stop_flag())

        finished = max(in_order(join, range(team.size), slow=seconds > 2 * _LONGEST_CALL))
        for fault in cloud.faults[cloud.faults > 0][:1]:
            raise self._fault(mode, job.point, fault, first + finished)

    def _through(
        self,
        mode: str,
        job: running.Job,
        cloud: Cloud,
        out: Array,
        watch: Callable[[Particles], object] | None = None,
    ) -> None:
        """Advance the cloud from the first row to fill `out`, in calls that can show progress.

        `watch` is called with the particles after each row.
        """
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
        """Run the filter. Return its results by row, and the particles after the last row.

        There are derivatives unless `alpha`, the share of a weight that survives each row, is None.
        The particles move at `reference`, if given, and are reweighted to `theta`. Their weights
        are averaged `after` resampling, or else before. `watch` sees each row's particles.
        """
        mode = "value" if alpha is None else "gradient" if reference is None else "reweight"
        scoring = self._scoring(mode, theta if reference is None else reference)
        point = self.system.point(theta, seed, reference)._replace(scoring=scoring)
        cloud = self._cloud(mode, particles)
        rows, p = len(self.system.timeline.observed), cloud.slots.derivatives
        shown = cloud.slots.shown * self.system.strata.count // self._parts
        out = np.zeros((rows, self._parts, GRADIENT + 3 * p + shown))
        job = self._job(mode, point, 1.0 if alpha is None else alpha)
        self._through(mode, job, cloud, out, watch)
        means, ess = out[:, :, GRADIENT + 3 * p :].reshape(rows, -1), out[:, :, ESS].min(axis=1)
        out = out[:, :, : GRADIENT + 3 * p].sum(axis=1)
        before, later, variance = np.split(out[:, GRADIENT:], [p, 2 * p], axis=1)
        value, gradient = (out[:, AFTER], later) if after else (out[:, BEFORE], before)
        return Evaluation(value, gradient, variance, ess, means), Particles(cloud, rows - 1)

    def look_ahead(self, theta: Array, particles: int, seed: int) -> Evaluation:
        """Estimate the likelihood by a filter that steers its particles towards later rows.

        It steers by a Gaussian approximation, and without one the plain filter runs. Only the sum
        of the terms estimates the log-likelihood, since the approximation moves some of it between
        rows. That sum's exponential is unbiased. There is no gradient, and `means` is NaN.
        """
        theta = np.array(theta, dtype=float)
        point = self.system.point(theta, seed)
        stepped = replace(self.system, timeline=self.system.timeline_at(point))
        if (twisted := twist(stepped, theta)) is None:
            return self.filter(theta, particles, seed)[0]
        job = self._job("ahead", point)
        out = np.zeros((len(twisted.added), GRADIENT))
        cloud = self._cloud("ahead", particles)
        self._through("ahead", job._replace(timeline=twisted.timeline), cloud, out[:, None])
        none, means = out[:, GRADIENT:], np.full((len(out), len(self.system.program.shown)), np.nan)
        return Evaluation(out[:, BEFORE] - twisted.added, none, none, out[:, ESS], means)

    def _scoring(self, mode: str, theta: Array) -> float:
        """Return 1 if the score-function gradient of continuous noise is the steadier, else 0.

        The alternative is the pathwise gradient, and a short run of each decides. Its seed is
        fixed, so the choice cannot bias the real run.
        """
        if not self.system.source(mode).chooses:
            return 0.0
        p, rows = len(theta), len(self.system.timeline.observed)
        noises = []
        for scoring in (0.0, 1.0):
            out = np.zeros((max(min(rows, _PILOT_ROWS), rows // 10), self._parts, GRADIENT + 3 * p))
            job = self._job(mode, self.system.point(theta)._replace(scoring=scoring))
            self._run(mode, job, self._cloud(mode, _PILOT_PARTICLES), 0, out)
            variance = out[:, :, GRADIENT + 2 * p :].sum(axis=(0, 1))
            variance = np.nan_to_num(variance, nan=1e300, posinf=1e300)
            noises.append(np.log(variance + 1e-300).sum())
        return float(noises[1] < noises[0])

    def wander(self, swarm: Array, walk: Array, seed: int) -> tuple[Array, Array]:
        """Run one pass of iterated filtering. Return each row's log-likelihood, and the new swarm.

        A row of `swarm` is a particle's parameters, and then the same on the free scale. `walk`
        is (parameters, 2): the sd of their first move, and of each later one.
        """
        system, size, places = self.system, len(walk), self.system.places
        first, both = system.source("wandering").slots.theta, np.c_[places, size + places]
        cloud = self._filled("wandering", 0, swarm[:, both], first)
        apart = np.isin(system.names.parameters, system.strata.specific) | system.strata.block
        settings = np.broadcast_to(np.c_[system.bounds, apart], (*places.shape, 3))
        job = self._job("wandering", system.point(swarm[0, :size], seed))
        job = job._replace(wander=np.concatenate([walk[places], settings], axis=2))
        out = np.zeros((len(system.times), self._parts, GRADIENT))
        self._through("wandering", job, cloud, out)
        ends, swarm = Particles(cloud, len(out) - 1).resampled(slice(first, None)), swarm.copy()
        swarm[:, both] = ends
        # Blocks have moved a shared parameter in different ways. It goes on from their mean.
        shared = np.flatnonzero((np.ptp(places, axis=0) == 0) & (walk[places[0], 0] > 0))
        if system.strata.block and len(shared):
            free = ends[:, :, places.shape[1] + shared]
            free = free[:, 0] + free.mean(axis=(0, 1)) - free[:, 0].mean(axis=0)
            swarm[:, places[0, shared]] = from_free(free, system.bounds[shared])
            swarm[:, size + places[0, shared]] = free
        return out[:, :, BEFORE].sum(axis=1), swarm

    def history(
        self, theta: Array, particles: int, seed: int, count: int, given: Given, first_row: int = 0
    ) -> Array:
        """Draw filtered paths from `first_row` on, shaped (count, rows, strata, states).

        The states at a row are `given` the "earlier" rows, those and the row itself ("own"), or
        "all" the rows. Only the last follows each particle's ancestors, and so gives joint paths.
        """
        kept = np.random.default_rng(seed).integers(particles, size=count)
        every, seen = slice(len(self.system.program.states)), []

        def watch(now: Particles) -> None:
            if now.row >= first_row and given == "all":
                seen.append((now.resampled(every), now.parent.copy()))
            elif now.row >= first_row:
                which = kept[:, None] if given == "earlier" else now.parent[kept]
                seen.append((now.columns(which, every), which))

        only_last = first_row == len(self.system.times) - 1
        last = self.filter(theta, particles, seed, watch=None if only_last else watch)[1]
        if only_last:
            watch(last)
        if given != "all":
            return np.stack([columns for columns, _ in seen], axis=1)
        rows, line = [], kept[:, None]
        for columns, parent in reversed(seen):
            rows.append(columns[line, np.arange(columns.shape[1])])
            line = parent[line, np.arange(self._parts)]
        return np.stack(rows[::-1], axis=1)

    def reports(self, theta: Array, seed: int, rows: Array, states: Array) -> Array:
        """Draw the reports at `rows`, shaped (paths, rows, strata, columns).

        `states` holds the states at those rows, shaped (paths, rows, strata, states).
        """
        system = self.system
        job = self._job("simulate", system.point(theta, seed)._replace(moving=False))
        drawn = np.empty((*states.shape[:3], len(system.columns)))
        given = np.array(rows, np.int64), np.ascontiguousarray(states)
        if fault := running.draw_reports(job, self._cloud("simulate", WIDTH), *given, drawn):
            raise self._fault("simulate", job.point, fault, rows[-1])
        return self._checked(drawn)

    def _checked(self, drawn: Array) -> Array:
        """Return drawn reports with the common ones in every stratum. A NaN raises `Fault`."""
        drawn = self.system.spread(drawn)
        for column in np.array(self.system.columns)[np.isnan(drawn).any(axis=(0, 1, 2))][:1]:
            raise Fault(
                f"The distribution of {str(column)!r} gets an impossible argument, such as a "
                "negative mean."
            )
        return drawn

    def simulate(
        self, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """Simulate paths of the states and of the reports, each (paths, rows, strata, columns).

        `states` is a number of new paths, or the particles that reached the row before `first_row`.
        """
        system, count = self.system, states if isinstance(states, int) else len(states)
        check_paths(system, count, first_row)
        if isinstance(states, int):
            cloud = self._cloud("simulate", states)
        else:
            cloud = self._filled("simulate", first_row - 1, states)
        job, hidden, seen = self._job("simulate", system.point(theta, seed)), [], []
        for row in range(first_row, len(system.times)):
            self._run("simulate", job, cloud, row, np.zeros((1, 1, 0)))
            hidden.append(Particles(cloud, row).resampled(slice(len(system.program.states))))
            drawn = cloud.density.swapaxes(1, 2).reshape(
                -1, system.strata.count, cloud.slots.reports
            )
            seen.append(drawn[:count, :, : len(system.columns)].copy())
        return np.stack(hidden, axis=1), self._checked(np.stack(seen, axis=1))


def check_paths(system: System, count: int, first_row: int) -> None:
    """Raise an error if `count` paths from `first_row` on exceed the limit on a result's size."""
    width = len(system.shown) + len(system.program.states) + len(system.columns)
    rows = len(system.times) - first_row
    check_limit("values in one result", count * rows * system.strata.count * width)
