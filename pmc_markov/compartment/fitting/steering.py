"""What a search can tell a sampler: how many particles, the posterior's shape, and how to move."""

from dataclasses import dataclass

import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.fitting import guide as guides
from pmc_markov.compartment.fitting.objective import Space
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compartment.graph.sampler import Hints
from pmc_markov.compartment.program.linearised import Linearised
from pmc_markov.core.types import Array

# The sd wanted of the log-likelihood. Near 1 is most efficient (Doucet and others, 2015), but where
# filters are cheap, less guards against a tail in which it is larger.
_QUIET, _DEAR_NOISE = 0.7, 1.3
_DEAR = 0.05  # seconds for one filter, as `System.cost` estimates them; a guide then pays
_DEAREST = 2.0
_FEWEST = 128
_NOISY_GRADIENT = 2.0  # its variance over the posterior's own, past which it gets no trial
_GRADIENTS = 6
_TEMPERED = 0.9  # a chain sticks where the guide is lower than the posterior, so it is made wider


@dataclass(frozen=True)
class _Steering:
    """The guide, tilted to be level where the filter's posterior is. It pickles, for chains."""

    ensemble: Ensemble
    source: Linearised
    space: Space
    tilt: Array

    def __call__(self, thetas: Array) -> Array:
        with np.errstate(all="ignore"):
            values = guides.log_likelihood(*guides.predict(self.ensemble, self.source, thetas))
            values += self.space.point(thetas) @ self.tilt
        return _TEMPERED * np.where(np.isfinite(values), values, -np.inf)


def particles_for_sampling(search: Search) -> int:
    """Enough for new seeds to be accepted often."""
    objective = search.objective
    centre = objective.space.point(search.theta)
    count = objective.particles_for(centre, _QUIET, _FEWEST, objective.affordable(_DEAR))
    if count * objective.ensemble.cost() < 0.99 * _DEAR:
        return count
    return objective.particles_for(centre, _DEAR_NOISE, count, objective.affordable(_DEAREST))


def _gradient_may_help(search: Search, particles: int) -> bool:
    """Whether its noise is not far above its signal, which in standard errors has variance 1."""
    objective = search.objective
    runs = [
        objective.ensemble.filter(search.theta, particles, objective.seed(), 1.0)
        for _ in range(_GRADIENTS)
    ]
    slopes = np.array([objective.ensemble.by_parameter(run.gradient) for run in runs]) @ search.root
    return bool(slopes.var(axis=0, ddof=1).mean() < _NOISY_GRADIENT)


def hints(search: Search, particles: int) -> Hints:
    """For a search that has ended."""
    objective, guide, root = search.objective, search.guide, search.root
    ensemble, space = objective.ensemble, objective.space
    if guide and particles * ensemble.cost() > _DEAR:
        tilt = -guide.with_prior(space.point(search.theta)).gradient
        return Hints(root, False, _Steering(ensemble, guide.source, space, tilt))
    return Hints(root, _gradient_may_help(search, particles), None)
