"""Tuning the sampler of a particle filter's posterior, from a finished search for its mode.

This chooses the number of particles, and whether to move by the gradient, by a random walk or by a
guide. The *guide* is a cheap Gaussian approximation of the likelihood, from which the sampler can
propose. A *point* holds the parameters that are not fixed, in the search's coordinates.
"""

import math

import numpy as np

from pmc_markov.compartment.fitting.guide import START_PRECISION
from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.fitting.response_surface import NoisyMaximum
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compartment.graph.sampler import Tuning
from pmc_markov.compartment.likelihoods.base import Approximation, Cheap
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.inference.samplers.metropolis import AdaptiveMetropolis

# The sd wanted of the log-likelihood. Near 1 is most efficient (Doucet and others, 2015), but where
# filters are cheap, a lower sd guards against regions where it is larger. A random walk's short
# steps favour a higher sd, and a guide's long steps do not.
_QUIET, _GUIDED_NOISE, _UNGUIDED_NOISE = 0.7, 1.0, 1.3
_DEAR = 0.05  # seconds for one filter, as `System.cost` estimates them; a guide then pays
_MOST_SECONDS = 2.0  # for one filter
_FEWEST = 128
_NOISY_GRADIENT = 2.0  # the variance of its noise over its signal, above which NUTS is not tried
_GRADIENTS = 6
_CORRECTING = 0.5  # the share of the particles that the filters which correct a guide have
_ROUNDS = 3  # each draws its points from the guide as the earlier ones have corrected it
_POINTS, _FEWEST_POINTS = 4, 16  # in a round: for each parameter of a series, and in all
_STEPS = 6  # of the walk between two points, for each parameter


def particles_for_sampling(search: Search) -> int:
    """Return a number of particles at which the filter's new seeds are often accepted."""
    objective = search.objective
    centre = objective.space.point(search.theta)
    count = objective.particles_for(centre, _QUIET, _FEWEST, objective.affordable(_DEAR))
    if count * objective.likelihood.cost < 0.99 * _DEAR:
        return count
    noise = _GUIDED_NOISE if search.guide else _UNGUIDED_NOISE
    return objective.particles_for(centre, noise, count, objective.affordable(_MOST_SECONDS))


def _gradient_may_help(search: Search, particles: int) -> bool:
    """Return whether the gradient's Monte Carlo noise is small enough for NUTS to be tried.

    The gradient is measured per standard error, so its variance over the posterior is about 1.
    """
    objective = search.objective
    runs = [
        objective.likelihood.evaluate(search.theta, particles, objective.seed(), 1.0)
        for _ in range(_GRADIENTS)
    ]
    slopes = np.array([objective.ensemble.by_parameter(run.gradient) for run in runs]) @ search.root
    return bool(slopes.var(axis=0, ddof=1).mean() < _NOISY_GRADIENT)


def _scattered(
    objective: Objective, guide: Cheap, maximum: NoisyMaximum, walk: AdaptiveMetropolis
) -> Array:
    """Draw points from the guide's posterior by a random walk, shaped (points, coordinates)."""

    def density(points: Array) -> Array:
        """Return the guide's log posterior at each point, with a weak pull towards the mode."""
        pull = START_PRECISION * ((points - maximum.centre) ** 2).sum(axis=1) / 2
        return guide(objective.space.theta(points)) + objective.log_prior(points) - pull

    points, (log_density,) = [maximum.centre], density(maximum.centre[None])
    steps = _STEPS * objective.size
    for _ in range(max(_POINTS * objective.series_size, _FEWEST_POINTS)):
        point, log_density = walk.advance(
            points[-1], log_density, density, steps, objective.random, WIDTH
        )
        points.append(point)
    return np.array(points[1:])


def _corrected(
    objective: Objective, guide: Approximation, maximum: NoisyMaximum, particles: int
) -> Cheap:
    """Return the guide's log-likelihood, corrected by filters run across its posterior.

    The guide must be finite at `maximum`.
    """
    walk = AdaptiveMetropolis(maximum.root @ maximum.root.T)
    surrogate = guide.surrogate(np.zeros(0), np.zeros(0))
    points, filtered = [], []
    for round_ in range(_ROUNDS):
        objective.progress.stage(f"correcting the Gaussian approximation, round {round_ + 1}")
        points.append(_scattered(objective, surrogate, maximum, walk))
        filtered.append(objective.rows(points[-1], particles))
        surrogate = guide.surrogate(objective.space.theta(np.vstack(points)), np.vstack(filtered))
    return surrogate


def tuning(search: Search, particles: int) -> Tuning:
    """Return the posterior's axes, whether to try the gradient, and any guide to propose from."""
    objective, guide, maximum = search.objective, search.guide, search.maximum
    assert maximum is not None
    ahead = objective.likelihood.looks_ahead
    expensive = ahead or particles * objective.likelihood.cost > _DEAR
    if guide and expensive and np.isfinite(guide(maximum.centre[None])[0]):
        corrected = _corrected(
            objective, guide.approximation, maximum, math.ceil(_CORRECTING * particles)
        )
        return Tuning(search.root, False, corrected)
    blocks = objective.ensemble.first.strata.block  # whose gradient leaves out the coupling
    tries_gradient = not (ahead or blocks) and _gradient_may_help(search, particles)
    return Tuning(search.root, tries_gradient, None)
