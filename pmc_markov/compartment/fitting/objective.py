"""The particle filter's log-likelihood, as a noisy function of the parameters that a search moves.

`theta` is the vector of all the parameters on the user's scale. The *free scale* removes their
bounds, by a log or a logit. A *point* has a coordinate for each parameter that is not held fixed:
its value on the free scale, divided by its *unit*. An *expansion* is a value with its gradient and
information.
"""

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
from pmc_markov.compartment.likelihoods.coordinates import Coordinates
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion

_PILOT_RUNS = 12  # enough to know a standard deviation within a fifth
_MOST_SECONDS = 0.15  # seconds for one filter, when its particles are ours to choose
_FEWEST, _MOST = 1000, 50_000  # particles: the number always allowed, and the limit
_FEWEST_AHEAD = 256  # in place of `_FEWEST`, for a filter that looks ahead
_PRIOR_STEP = 1e-3
_LOOK = 200  # particles: enough to tell good parameters from bad
# In learning a unit, a step is *felt* if it changes a typical row's log-likelihood by more than the
# first of these, and by more than the second times the noise.
_FELT, _ABOVE_NOISE = 0.5, 2.0
_UNIT_SEEDS = 4
_LOST = 2.0  # a filter whose rows are noisier has lost track, and is no reason to shorten a unit


class OutOfTime(Exception):
    """The user's limit on seconds has passed."""


@contextlib.contextmanager
def searching(task: str) -> Iterator[Progress]:
    """Report progress on `task`, with BLAS on one thread and NumPy's overflow warnings off."""
    with Progress(task, whole=True) as progress, serial_blas(), np.errstate(all="ignore"):
        yield progress


@dataclass(frozen=True)
class Objective:
    """A noisy log-likelihood in a search's coordinates, with its random numbers and time limit.

    `prior`, if any, maps rows of parameters to their log prior density on the free scale.
    """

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
        """For each series, its objective without the prior and the positions of its coordinates.

        A series whose parameters are all held fixed is left out.
        """
        space, parts = self.space, []
        coordinate = np.full(len(space.base), -1)
        coordinate[space.moving] = np.arange(self.size)
        for k, used in enumerate(self.ensemble.positions):
            if len(moving := np.flatnonzero(coordinate[used] >= 0)):
                part_space = Coordinates(
                    space.base[used], moving, space.bounds[used], space.unit[used]
                )
                alone = self.likelihood.only(k)
                part = dataclasses.replace(self, likelihood=alone, space=part_space, prior=None)
                parts.append((part, coordinate[used[moving]]))
        return parts

    @property
    def series_size(self) -> int:
        """The most coordinates that any one series has."""
        return max((len(where) for _, where in self.parts), default=0)

    def added(self, expansions: Iterable[Expansion]) -> Expansion:
        """Sum one expansion for each of `parts` into an expansion in all the coordinates."""
        value, gradient, information = 0.0, np.zeros(self.size), np.zeros((self.size,) * 2)
        for (_, where), expansion in zip(self.parts, expansions, strict=True):
            value += expansion.value
            gradient[where] += expansion.gradient
            information[np.ix_(where, where)] += expansion.information
        return Expansion(value, gradient, information)

    def moving_only(self, coordinates: Array, theta: Array) -> Self:
        """Return this objective in the given `coordinates` only, with the rest held at `theta`."""
        space = dataclasses.replace(self.space, base=theta, moving=self.space.moving[coordinates])
        return dataclasses.replace(self, space=space)

    def seed(self) -> int:
        """Draw a seed for a new run of the filter."""
        return int(self.random.integers(SEEDS))

    def check_time(self) -> None:
        """Raise `OutOfTime` if the deadline has passed."""
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def restricted(self, k: int, point: Array) -> Self:
        """This objective with the k-th coordinate held as it is at `point`."""
        return self.moving_only(np.delete(np.arange(self.size), k), self.space.theta(point))

    def log_prior(self, points: Array) -> Array:
        """Return the log prior density at each row of `points`, or zeros if there is no prior."""
        return self.prior(self.space.theta(points)) if self.prior else np.zeros(len(points))

    def prior_expansion(self, point: Array) -> Expansion:
        """Return the log prior at a point, with its gradient and information by finite differences.

        The priors are independent, so the information is diagonal.
        """
        stencil = Stencil.about(point, _PRIOR_STEP)
        value = self.log_prior(stencil.points)
        slope, bend = np.nan_to_num(
            [stencil.slopes(value), stencil.bends(value)], posinf=0, neginf=0
        )
        return Expansion(float(value[0]), slope, np.diag(np.maximum(bend, 0)))

    def rows(self, points: Array, particles: int, seed: int | None = None) -> Array:
        """Run the filter at each point, and return the log-likelihoods by row: (points, rows).

        The runs are independent, unless a `seed` is given for all to share. A row that no particle
        explains gets a very low but finite value.
        """
        return self.filtered(
            points, particles, [seed or self.seed() for _ in points], self.progress
        )

    def filtered(
        self, points: Array, particles: int, seeds: list[int], progress: Progress
    ) -> Array:
        """Like `rows`, with a seed for each point. Each filter advances `progress`."""
        self.check_time()
        rows, filters = [], self.likelihood.terms(self.space.theta(points), particles, seeds)
        with contextlib.closing(filters):
            for terms in filters:
                rows.append(terms)
                progress.advance()
                self.check_time()
        return np.nan_to_num(rows, nan=UNEXPLAINED, neginf=UNEXPLAINED).clip(1e3 * UNEXPLAINED)

    def repeated(self, point: Array, particles: int, runs: int) -> Array:
        """Return `runs` independent estimates of the log-likelihood plus log prior at a point."""
        values = self.rows(np.tile(point, (runs, 1)), particles).sum(axis=1)
        return values + self.log_prior(point[None])

    def noise(self, point: Array, particles: int) -> float:
        """Estimate the standard deviation of the filter's log-likelihood at a point."""
        values = self.repeated(point, particles, _PILOT_RUNS)
        return float(np.nan_to_num(values.std(ddof=1), nan=1e3))

    def affordable(self, seconds: float = _MOST_SECONDS) -> int:
        """Return the most particles that one run of the filter may have, given `seconds` for it."""
        fewest = _FEWEST_AHEAD if self.likelihood.looks_ahead else _FEWEST
        return int(np.clip(seconds / self.likelihood.cost, fewest, _MOST))

    def quieted(self, theta: Array) -> Self:
        """This objective, with whichever filter has least noise for its cost near `theta`."""
        likelihood = self.likelihood.quieted(theta, _FEWEST)
        return dataclasses.replace(self, likelihood=likelihood)

    def particles_for(self, point: Array, sd: float, least: int, most: int) -> int:
        """Return how many particles, from `least` to `most`, bring the noise at a point to `sd`."""
        count = _LOOK
        while count < most:  # few particles overstate the need, so go up tenfold at most
            excess = (self.noise(point, count) / sd) ** 2
            needed = int(np.clip(count * excess, min(least, most), most))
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
        noise = max(_typical(repeat - runs[0], np.inf) for repeat in runs[1:])
        enough = max(_FELT, _ABOVE_NOISE * noise)

        def felt(k: int, step: float) -> bool:
            """Return whether a step to either side in the k-th coordinate has an effect."""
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
        for part, where in self.moving_only(np.arange(self.size), theta).parts:
            learned = part.with_units(part.space.base).space
            for k, unit in zip(where, learned.unit[learned.moving], strict=True):
                units[k].append(unit)
        return np.array([np.median(found) for found in units])


def _typical(changes: Array, level: float) -> float:
    """Return the root mean square of `changes`, with each capped at ten times `level`."""
    return float(np.sqrt(np.mean(np.minimum(np.abs(changes), 10 * level) ** 2)))


def _threshold(felt: Callable[[float], bool], step: float) -> float | None:
    """Search from `step` for the least step for which `felt` is true, to within a factor of 2.

    Returns None if `felt` does not change within a factor of 4^12 of `step`.
    """
    first = felt(step)
    for _ in range(12):
        further = step / 4 if first else step * 4
        if felt(further) != first:
            least = max(step, further)
            return least / 2 if felt(least / 2) else least
        step = further
    return None
