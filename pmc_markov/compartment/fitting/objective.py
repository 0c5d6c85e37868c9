"""The filter's log-likelihood as a noisy function of the parameters that a search moves."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.likelihoods.base import UNEXPLAINED, SeriesLikelihood
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.parameters import free_slope, from_free, off_bounds, to_free

_PILOT_RUNS = 12  # enough to know a standard deviation within a fifth
_DEAREST = 0.15  # seconds for one filter, when its particles are ours to choose
_FEWEST_DEAR, _MOST = 1000, 50_000  # particles: always allowed, and never passed
_FEWEST_AHEAD = 256  # in place of the former, for a filter that looks ahead
_PRIOR_STEP = 1e-3
_LOOK = 200  # particles that tell good parameters from bad
# In learning a unit, the change in a row's log-likelihood that is felt: this, and this times noise.
_FELT, _ABOVE_NOISE = 0.5, 2.0
_UNIT_SEEDS = 4
_LOST = 2.0  # a filter whose rows are noisier has lost track, and is no reason to shorten a unit


class OutOfTime(Exception):
    """The user's limit on seconds has passed."""


@contextlib.contextmanager
def searching(task: str) -> Iterator[Progress]:
    """The setting for a search, which meets overflows and says what it is doing."""
    with Progress(task, whole=True) as progress, serial_blas(), np.errstate(all="ignore"):
        yield progress


@dataclass(frozen=True)
class Coordinates:
    """Coordinates for the parameters that are not held: their free scale, in `unit`s.

    A unit is a large step: about a factor of e in what the model predicts.
    """

    base: Array  # all the parameters; those that are held keep these values
    moving: Array  # the positions of the others
    bounds: Array
    unit: Array  # for all the parameters

    def theta(self, points: Array) -> Array:
        """The parameters at some points, or at one."""
        theta = np.tile(self.base, (*points.shape[:-1], 1))
        free = np.clip(points * self.unit[self.moving], -1e300, 1e300)
        theta[..., self.moving] = from_free(free, self.bounds[self.moving])
        return theta

    def point(self, theta: Array) -> Array:
        """The reverse of `theta`. A value on a bound is moved just inside it."""
        free = to_free(off_bounds(theta, self.bounds), self.bounds)
        return (free / self.unit)[..., self.moving]

    def slope(self, theta: Array) -> Array:
        """(parameters, coordinates): the derivative of the former by the latter."""
        return np.diag(free_slope(theta, self.bounds) * self.unit)[:, self.moving]


@dataclass(frozen=True)
class Objective:
    """`prior`, if any, maps rows of parameters to their log density on the free scale."""

    likelihood: SeriesLikelihood
    space: Coordinates
    random: np.random.Generator
    progress: Progress
    deadline: float = math.inf  # by `time.monotonic`
    prior: Callable[[Array], Array] | None = None

    @property
    def ensemble(self) -> Ensemble:
        """The series whose likelihood this is."""
        return self.likelihood.ensemble

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.space.moving)

    @property
    def is_grouped(self) -> bool:
        """Whether there are several series, so that work should be done on its `parts`."""
        return len(self.ensemble.systems) > 1

    @functools.cached_property
    def parts(self) -> list[tuple[Self, Array]]:
        """Each series' own objective, without the prior, and which of our coordinates it has."""
        space, parts = self.space, []
        coordinate = np.full(len(space.base), -1)
        coordinate[space.moving] = np.arange(self.size)
        for k, own in enumerate(self.ensemble.positions):
            if len(moving := np.flatnonzero(coordinate[own] >= 0)):
                its_space = Coordinates(space.base[own], moving, space.bounds[own], space.unit[own])
                changes = {"likelihood": self.likelihood.only(k), "space": its_space, "prior": None}
                parts.append((dataclasses.replace(self, **changes), coordinate[own[moving]]))  # type: ignore[arg-type]
        return parts

    @property
    def own_size(self) -> int:
        """The most coordinates that any one series has."""
        return max((len(own) for _, own in self.parts), default=0)

    def added(self, expansions: Iterable[Expansion]) -> Expansion:
        """The sum of one `Expansion` for each of `parts`."""
        value, gradient, information = 0.0, np.zeros(self.size), np.zeros((self.size,) * 2)
        for (_, own), expansion in zip(self.parts, expansions, strict=True):
            value += expansion.value
            gradient[own] += expansion.gradient
            information[np.ix_(own, own)] += expansion.information
        return Expansion(value, gradient, information)

    def moving_only(self, coordinates: Array, theta: Array) -> Self:
        """This objective with all other coordinates held as they are at `theta`."""
        space = dataclasses.replace(self.space, base=theta, moving=self.space.moving[coordinates])
        return dataclasses.replace(self, space=space)

    def seed(self) -> int:
        """A seed for a new filter."""
        return int(self.random.integers(SEEDS))

    def check_time(self) -> None:
        """Raise `OutOfTime` if it is."""
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def restricted(self, k: int, point: Array) -> Self:
        """This objective with the k-th coordinate held as it is at `point`."""
        return self.moving_only(np.delete(np.arange(self.size), k), self.space.theta(point))

    def log_prior(self, points: Array) -> Array:
        """Zero if there is no prior."""
        return self.prior(self.space.theta(points)) if self.prior else np.zeros(len(points))

    def prior_expansion(self, point: Array) -> Expansion:
        """By differences. The priors are independent, so the information is diagonal."""
        stencil = Stencil.about(point, _PRIOR_STEP)
        value = self.log_prior(stencil.points)
        slope, bend = np.nan_to_num(
            [stencil.slopes(value), stencil.bends(value)], posinf=0, neginf=0
        )
        return Expansion(float(value[0]), slope, np.diag(np.maximum(bend, 0)))

    def rows(self, points: Array, particles: int, seed: int | None = None) -> Array:
        """Each row's log-likelihood at each point: by independent filters, unless given a seed."""
        self.check_time()
        seeds, rows = [seed or self.seed() for _ in points], []
        filters = self.likelihood.terms(self.space.theta(points), particles, seeds)
        with contextlib.closing(filters):
            for terms in filters:
                rows.append(terms)
                self.progress.advance()
                self.check_time()
        return np.nan_to_num(rows, nan=UNEXPLAINED, neginf=UNEXPLAINED).clip(1e3 * UNEXPLAINED)

    def repeated(self, point: Array, particles: int, runs: int) -> Array:
        """Independent values at one point, with the prior."""
        values = self.rows(np.tile(point, (runs, 1)), particles).sum(axis=1)
        return values + self.log_prior(point[None])

    def noise(self, point: Array, particles: int) -> float:
        """The standard deviation of the log-likelihood."""
        return float(
            np.nan_to_num(self.repeated(point, particles, _PILOT_RUNS).std(ddof=1), nan=1e3)
        )

    def affordable(self, seconds: float = _DEAREST) -> int:
        """The most particles that a filter may have."""
        fewest = _FEWEST_AHEAD if self.likelihood.looks_ahead else _FEWEST_DEAR
        return int(np.clip(seconds / self.likelihood.cost, fewest, _MOST))

    def quieted(self, theta: Array) -> Self:
        """This objective, with whichever filter has least noise for its cost near `theta`."""
        likelihood = self.likelihood.quieted(theta, _FEWEST_DEAR)
        return dataclasses.replace(self, likelihood=likelihood)

    def particles_for(self, point: Array, sd: float, least: int, most: int) -> int:
        """The particles that bring the noise down to `sd`, within limits."""
        count = _LOOK
        while count < most:  # few particles overstate the need, so go up tenfold at most
            needed = int(
                np.clip(count * (self.noise(point, count) / sd) ** 2, min(least, most), most)
            )
            if needed <= 5 * count:
                return needed
            count = min(10 * count, needed)
        return most

    def with_units(self, theta: Array) -> Self:
        """This objective with each parameter's unit learned near `theta`.

        It comes from the step that changes a typical row's log-likelihood noticeably. On the log
        or logit scale 1 is natural, and is kept unless the data say that it is far too long.
        """
        space = dataclasses.replace(self.space, unit=np.ones(len(theta)))
        if self.is_grouped:
            space.unit[space.moving] = self._median_units(theta)
            return dataclasses.replace(self, space=space)
        plain, centre = dataclasses.replace(self, space=space), space.point(theta)
        seed = self.seed()
        runs = [plain.rows(centre[None], _LOOK, seed + k)[0] for k in range(_UNIT_SEEDS)]
        noise = max(_typical(other - runs[0], np.inf) for other in runs[1:])
        enough = max(_FELT, _ABOVE_NOISE * noise)

        def felt(k: int, step: float) -> bool:
            # A filter that now and then loses track would seem to feel any step, with one seed.
            sides = centre + np.outer([-step, step], np.arange(self.size) == k)
            return any(
                all(
                    _typical(plain.rows(side[None], _LOOK, seed + j)[0] - run, enough) > enough
                    for j, run in enumerate(runs)
                )
                for side in sides
            )

        unit = np.ones(len(theta))
        for k, position in enumerate(space.moving):
            if np.isinf(space.bounds[position]).all():
                size = abs(centre[k]) or 1.0
                step = _threshold(functools.partial(felt, k), size / 10)
                unit[position] = step if step else max(size, 1.0)
            elif noise < _LOST and felt(k, 0.01):
                unit[position] = 50 * (_threshold(functools.partial(felt, k), 0.01) or 0.02)
        return dataclasses.replace(self, space=dataclasses.replace(space, unit=unit))

    def _median_units(self, theta: Array) -> Array:
        """For each coordinate, the median of the units that its series learn by themselves."""
        units: list[list[float]] = [[] for _ in range(self.size)]
        for part, own in self.moving_only(np.arange(self.size), theta).parts:
            learned = part.with_units(part.space.base).space
            for k, unit in zip(own, learned.unit[learned.moving], strict=True):
                units[k].append(unit)
        return np.array([np.median(found) for found in units])


def _typical(changes: Array, level: float) -> float:
    """Their root mean square, in which none counts for more than ten times `level`."""
    return float(np.sqrt(np.mean(np.minimum(np.abs(changes), 10 * level) ** 2)))


def _threshold(felt: Callable[[float], bool], step: float) -> float | None:
    """The least step that is felt, within a factor of 2; None if there is none within 4^12."""
    first = felt(step)
    for _ in range(12):
        further = step / 4 if first else step * 4
        if felt(further) != first:
            least = max(step, further)
            return least / 2 if felt(least / 2) else least
        step = further
    return None
