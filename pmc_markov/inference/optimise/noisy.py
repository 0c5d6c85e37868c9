"""The mode of a density in which some log-likelihoods can only be estimated.

Each round replaces every noisy likelihood by a quadratic, fitted to estimates about the present
parameters. The caller adds what is exact, such as the priors, and finds the mode of the sum. Once
the mode has stopped moving, rounds are pooled until the information is known well enough.

A *stand-in* is a smooth function that takes the place of the noisy log-likelihood. A *chart* is a
system of local coordinates for one series, whose unit is about a standard error.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.chart import RADIUS, Chart
from pmc_markov.inference.optimise.local_quadratic import (
    TRUSTED,
    Estimates,
    LocalQuadratic,
    fit_quadratic,
    term_count,
)

StandIn = Callable[[Array], tuple[float, Array]]  # from parameters to a value and its gradient

_FEWEST_POINTS, _POINTS_EACH = 24, 8  # in a round: at least, and for each parameter
_VALUES_EACH = 3  # the least points for each coefficient, where there is no gradient
_CENTRE_RUNS = 4  # further estimates at the centre, which measure the noise
_LONGEST_ROUND = 3  # times the first, for rounds that only gather precision
_FEWEST_ROUNDS, _MOST_ROUNDS = 6, 30
_FIRST_TRIES = 3  # rounds in which most estimates may fail, before there is a first quadratic
_SECONDS = 60.0  # of one core, by `NoisySeries.seconds`: no round begins after so much work
_SETBACK = 3.0  # a step that loses so much log density for each series, beyond noise, is undone
# In a chart's units: a step that counts as standing still, and how far a round is of use.
_STILL, _POOLED = 0.15, 0.8
_LAST_REACH = 0.5  # of a step that no round will check
_NEARBY = 1.5  # a step after which the next round is likely to be pooled with later ones
_SAME_SHAPE = 1.6  # the most by which a unit may still change, in a chart that has settled
_LOUD = 0.6  # the log of a noisier estimate is biased, by half its variance
_PATIENCE = 8  # rounds with one number of particles
# The factor by which particles are added; and the limits on particles and seconds for one estimate.
_MORE_PARTICLES, _MOST_PARTICLES, _MOST_SECONDS = 4, 100_000, 1.0
_SMALL_LOSS, _PRECISE = 0.05, 0.04  # wanted: lost log density, and a standard error's error
# In a search that has run out of rounds: the last step, and the log density lost to noise.
_TOLERABLE_STEP, _TOLERABLE_LOSS = 0.5, 0.2
_FINAL_RUNS = 10


class NoisySeries(NamedTuple):
    """One of the independent parts of a noisy log-likelihood."""

    positions: Array  # where its parameters are among those of all the series
    bounds: Array  # (its parameters, 2)
    particles: int  # to begin with
    seconds: float  # roughly, what an estimate costs for each particle
    has_gradient: bool
    # From rows of its parameters, the particles, and a seed for each row.
    estimate: Callable[[Array, int, Sequence[int]], Estimates]


class NoisyLikelihood(NamedTuple):
    """A noisy log-likelihood that is the sum of independent series."""

    series: list[NoisySeries]
    smoothed: StandIn  # it is only roughly right, but an ordinary optimiser can climb it

    def heights(self, theta: Array, runs: int, random: np.random.Generator) -> Array:
        """Return `runs` independent estimates of the whole log-likelihood at `theta`."""
        parts = [_repeated(part, theta, part.particles, runs, random) for part in self.series]
        return np.sum(parts, axis=0)


class Landing(NamedTuple):
    """The mode of the whole density, with some stand-in for its noisy likelihoods."""

    theta: Array  # the parameters of the noisy likelihoods there
    covariance: Array  # of `theta`
    exact_height: float  # the log density of the exact terms, such as the priors


class NoisyMode(NamedTuple):
    """The result of a search for the mode of a noisy density."""

    stand_in: StandIn  # for the likelihood near the mode
    log_likelihood: float
    log_likelihood_se: float
    settled: bool  # whether the mode had stopped moving
    doubt: float  # the Monte Carlo error of the worst standard error, as a share of it
    noise: float  # the standard deviation of one estimate, in the noisiest series


def log_mean(values: Array) -> tuple[float, float]:
    """Return the log of the mean of exp(values), and its standard error by the jackknife."""
    left_out = [special.logsumexp(np.delete(values, k)) for k in range(len(values))]
    error = np.sqrt(len(values) - 1) * np.std(left_out)
    return float(special.logsumexp(values) - np.log(len(values))), float(error)


def _repeated(
    series: NoisySeries, theta: Array, particles: int, runs: int, random: np.random.Generator
) -> Array:
    """Return `runs` independent estimates of one series' log-likelihood at `theta`."""
    thetas = np.tile(theta[series.positions], (runs, 1))
    return series.estimate(thetas, particles, random.integers(SEEDS, size=runs).tolist()).values


@dataclass
class _SeriesSurvey:
    """The state of the search for one series: its chart, its particles and its estimates so far."""

    series: NoisySeries
    chart: Chart
    particles: int
    rounds: list[tuple[Array, Estimates]] = field(default_factory=list)  # each with its centre
    height: float = -np.inf  # the latest round's median log-likelihood at the centre
    noise: float = 0.0  # the standard deviation of the estimates there
    seconds: float = 0.0

    def measure(self, length: int, random: np.random.Generator) -> LocalQuadratic | None:
        """Run a round of estimates, and fit a quadratic to them and to any earlier ones nearby.

        `length` multiplies the usual number of points. Returns None if most of the estimates fail.
        """
        chart, size = self.chart, len(self.chart.moving)
        count = length * max(_FEWEST_POINTS, _POINTS_EACH * size)
        if not self.series.has_gradient:
            count = max(count, _VALUES_EACH * term_count(size))
        thetas = np.r_[np.tile(chart.centre, (_CENTRE_RUNS, 1)), chart.scatter(count, random)]
        seeds = random.integers(SEEDS, size=len(thetas)).tolist()
        latest = self.series.estimate(thetas, self.particles, seeds)
        self.seconds += len(thetas) * self.particles * self.series.seconds
        central = latest.values[:_CENTRE_RUNS]
        self.height = float(np.median(central))
        self.noise = float(np.nan_to_num(central.std(ddof=1), nan=np.inf))
        latest = latest.where(np.isfinite(latest.values))
        if 2 * len(latest.values) < len(thetas):
            return None
        pooled = Estimates(*map(np.concatenate, zip(*self._still_useful(), latest, strict=True)))
        self.rounds.append((chart.centre, latest))
        return fit_quadratic(chart, pooled, random)

    def _still_useful(self) -> list[Estimates]:
        """The earlier estimates that could as well have been made for the present chart."""
        furthest = RADIUS * (np.sqrt(len(self.chart.moving)) + 2)

        def distance(thetas: Array) -> Array:
            return np.linalg.norm(self.chart.coordinates(thetas), axis=-1)

        near = [estimates for centre, estimates in self.rounds if distance(centre) < _POOLED]
        return [estimates.where(distance(estimates.thetas) < furthest) for estimates in near]

    def follow(self, quadratic: LocalQuadratic, theta: Array) -> float:
        """Centre the chart on a new mode, and return the length of that step.

        The length is infinite if the chart's shape or the number of particles had to change.
        """
        old, centre = self.chart, theta[self.series.positions]
        # Where the likelihood is far from a quadratic, the points must stay closer in.
        self.chart = old.moved(centre, quadratic.information + quadratic.roughness)
        step = float(np.abs(old.coordinates(centre)).max())
        # A few runs judge the noise roughly, and the misfit is more than noise, so both count.
        loud = min(self.noise, quadratic.misfit) > _LOUD
        # A likelihood that takes many rounds is so flat that even a slight bias would matter.
        if step < _NEARBY and (loud or len(self.rounds) >= _PATIENCE) and self.add_particles():
            return np.inf
        return step if old.change_of_shape(self.chart) < _SAME_SHAPE else np.inf

    def add_particles(self) -> bool:
        """Use more particles from now on if that can be afforded, and return whether it could."""
        more = _MORE_PARTICLES * self.particles
        if more > _MOST_PARTICLES or more * self.series.seconds > _MOST_SECONDS:
            return False
        self.particles, self.rounds = more, []  # the earlier values had another bias
        return True


class _Round(NamedTuple):
    """A round whose quadratics were accepted, to which the search can go back."""

    # For each survey: the positions of its parameters, and its quadratic.
    fitted: list[tuple[Array, LocalQuadratic]]
    floor: float  # a later round whose centre is lower than this has gone wrong
    centre: Landing

    def stand_in(self, theta: Array, reach: float | None) -> tuple[float, Array]:
        """Return the sum of the series' quadratics at `theta`, and its gradient.

        Given a `reach`, each bends down steeply beyond that distance from its centre.
        """
        total, gradient = 0.0, np.zeros(len(theta))
        for positions, quadratic in self.fitted:
            value, slope = quadratic.at(theta[positions], reach)
            total += value
            gradient[positions] += slope
        return total, gradient

    def doubts(self, covariance: Array) -> tuple[float, float]:
        """Measure what the Monte Carlo error does to a posterior with this covariance.

        Returns the mean over the series of the log density lost at the mode, and the largest
        relative error of a standard error.
        """
        lost, errors = np.transpose([q.doubts(covariance[np.ix_(k, k)]) for k, q in self.fitted])
        return float(lost.mean()), float(errors.max())


def _retreat(surveys: list[_SeriesSurvey], kept: _Round) -> None:
    """Go back to the last round that was kept, with shorter steps. With none, add particles."""
    for k, survey in enumerate(surveys):
        survey.chart = (kept.fitted[k][1].chart if kept.fitted else survey.chart).narrowed()
        if not kept.fitted:
            survey.add_particles()


def _log_likelihood(
    likelihood: NoisyLikelihood,
    surveys: list[_SeriesSurvey],
    theta: Array,
    random: np.random.Generator,
) -> tuple[float, float]:
    """Estimate the log-likelihood at `theta`, and return it with its standard error.

    Each series uses as many particles as its survey ended with.
    """
    parts = []
    for series in likelihood.series:
        particles = next((x.particles for x in surveys if x.series is series), series.particles)
        parts.append(log_mean(_repeated(series, theta, particles, _FINAL_RUNS, random)))
    values, errors = np.transpose(parts)
    return float(values.sum()), float(np.linalg.norm(errors))


@np.errstate(all="ignore")
def settle(
    likelihood: NoisyLikelihood,
    here: Landing,
    free: Array,
    land: Callable[[StandIn], Landing],
    random: np.random.Generator,
    progress: Progress,
) -> NoisyMode | None:
    """Go from `here`, a point near a mode, to the mode itself.

    `land` finds the whole density's mode under a stand-in. `free` is True for each parameter that
    it can move. Returns the last stand-in, with the log-likelihood at its mode and how precisely
    that is known; or None if the estimates fail near `here`.
    """
    surveys = [
        _SeriesSurvey(
            series,
            Chart.first(here.theta[series.positions], series.bounds, moving),
            series.particles,
        )
        for series in likelihood.series
        if len(moving := np.flatnonzero(free[series.positions]))
    ]
    kept, length, settled, se_error = _Round([], -np.inf, here), 1, not surveys, 0.0
    for number in range(_MOST_ROUNDS if surveys else 0):
        if number >= _FEWEST_ROUNDS and sum(survey.seconds for survey in surveys) > _SECONDS:
            break
        quadratics = [survey.measure(length, random) for survey in surveys]
        progress.advance()
        fitted = [(x.series.positions, q) for x, q in zip(surveys, quadratics, strict=True) if q]
        log_density = here.exact_height + sum(survey.height for survey in surveys)
        if len(fitted) < len(surveys) or log_density < kept.floor:
            if not kept.fitted and number + 1 == _FIRST_TRIES:
                break
            _retreat(surveys, kept)
            here, length, settled = kept.centre, 1, False
            continue
        noise = float(np.linalg.norm([survey.noise for survey in surveys]))
        kept = _Round(fitted, log_density - _SETBACK * (len(surveys) + noise), here)
        here = land(functools.partial(kept.stand_in, reach=TRUSTED))
        lost, se_error = kept.doubts(here.covariance)
        step = max(x.follow(q, here.theta) for x, (_, q) in zip(surveys, fitted, strict=True))
        settled = step < _TOLERABLE_STEP and lost < _TOLERABLE_LOSS
        if step < _STILL and lost < _SMALL_LOSS and se_error < _PRECISE:
            break
        length = min(length + 1, _LONGEST_ROUND) if step < _NEARBY else 1
    if surveys and not kept.fitted:
        return None
    # A quadratic that has not settled says nothing of points far from its centre.
    stand_in = functools.partial(kept.stand_in, reach=None if settled else _LAST_REACH)
    log_likelihood, error = _log_likelihood(likelihood, surveys, land(stand_in).theta, random)
    noise = max((quadratic.misfit for _, quadratic in kept.fitted), default=0.0)
    return NoisyMode(stand_in, log_likelihood, error, settled, se_error, noise)
