"""Tuning the sampler of a particle filter's posterior, from a finished search for its mode.

This chooses the number of particles, and whether to move by the gradient, by a random walk or by a
guide. The *guide* is a cheap Gaussian approximation of the likelihood, from which a sampler can
propose.
"""

import numpy as np

from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compartment.graph.sampler import Tuning

# The sd wanted of the log-likelihood. Near 1 is most efficient (Doucet and others, 2015), but where
# filters are cheap, a lower sd guards against regions where it is larger. A random walk's short
# steps favour a higher sd, and importance weights do not.
_QUIET, _GUIDED_NOISE, _UNGUIDED_NOISE = 0.7, 1.0, 1.3
_DEAR = 0.05  # seconds for one filter, as `System.cost` estimates them; a guide then pays
_MOST_SECONDS = 2.0  # for one filter
_FEWEST = 128
_NOISY_GRADIENT = 2.0  # the variance of its noise over its signal, above which NUTS is not tried
_GRADIENTS = 6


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


def is_guided(search: Search, particles: int) -> bool:
    """Return whether filters are slow enough, and the guide good enough, for it to propose."""
    likelihood, guide, maximum = search.objective.likelihood, search.guide, search.maximum
    assert maximum is not None
    is_slow = likelihood.looks_ahead or particles * likelihood.cost > _DEAR
    return bool(is_slow and guide and np.isfinite(guide.with_prior(maximum.centre).value))


def tune(search: Search, particles: int) -> Tuning:
    """Return the posterior's axes, and whether to try the gradient."""
    objective = search.objective
    blocks = objective.ensemble.first.strata.block  # whose gradient leaves out the coupling
    has_gradient = not (objective.likelihood.looks_ahead or blocks)
    return Tuning(search.root, has_gradient and _gradient_may_help(search, particles))
