"""What a search can tell a sampler: how many particles, the posterior's shape, and how to move."""

import math

import numpy as np

from pmc_markov.compartment.fitting.corrected import correct
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compartment.graph.sampler import Tuning

# The sd wanted of the log-likelihood. Near 1 is most efficient (Doucet and others, 2015), but where
# filters are cheap, less guards against a tail in which it is larger. A walk's short steps favour
# more, and a guide's long ones do not.
_QUIET, _GUIDED_NOISE, _DEAR_NOISE = 0.7, 1.0, 1.3
_DEAR = 0.05  # seconds for one filter, as `System.cost` estimates them; a guide then pays
_DEAREST = 2.0
_FEWEST = 128
_NOISY_GRADIENT = 2.0  # its variance over the posterior's own, past which it gets no trial
_GRADIENTS = 6
_CORRECTING = 0.5  # the share of the particles that the filters which correct a guide have


def particles_for_sampling(search: Search) -> int:
    """Enough for new seeds to be accepted often."""
    objective = search.objective
    centre = objective.space.point(search.theta)
    count = objective.particles_for(centre, _QUIET, _FEWEST, objective.affordable(_DEAR))
    if count * objective.ensemble.cost() < 0.99 * _DEAR:
        return count
    noise = _GUIDED_NOISE if search.guide else _DEAR_NOISE
    return objective.particles_for(centre, noise, count, objective.affordable(_DEAREST))


def _gradient_may_help(search: Search, particles: int) -> bool:
    """Whether its noise is not far above its signal, which in standard errors has variance 1."""
    objective = search.objective
    runs = [
        objective.ensemble.filter(search.theta, particles, objective.seed(), 1.0)
        for _ in range(_GRADIENTS)
    ]
    slopes = np.array([objective.ensemble.by_parameter(run.gradient) for run in runs]) @ search.root
    return bool(slopes.var(axis=0, ddof=1).mean() < _NOISY_GRADIENT)


def tuning(search: Search, particles: int) -> Tuning:
    """For a search that has ended."""
    objective, guide, peak = search.objective, search.guide, search.peak
    assert peak is not None
    dear = particles * objective.ensemble.cost() > _DEAR
    if guide and dear and np.isfinite(guide(peak.centre[None])[0]):
        corrected = correct(objective, guide.source, peak, math.ceil(_CORRECTING * particles))
        return Tuning(search.root, False, corrected)
    return Tuning(search.root, _gradient_may_help(search, particles), None)
