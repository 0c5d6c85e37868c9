"""Where the search for the maximum of an ODE with walks begins.

The integral over the steps is dear, and far from the data it has little meaning. So the parameters
and the steps are first fitted together, with each walk's spread held at a usual size.
"""

import numpy as np

from pmc_markov.compartment.likelihoods.coordinates import Coordinates, usual_units
from pmc_markov.compartment.likelihoods.walking.laplace import LEAST_SPREAD, WalkingOde
from pmc_markov.core.types import Array
from pmc_markov.inference.parameters import barely_inside, from_free, off_bounds, to_free

# A spread that is not given, and the least that a search starts from, in units. From nearly 0 the
# likelihood is so flat that a search would stay there.
_USUAL_SPREAD, _LEAST_START = 0.15, 0.05
_IF_GIVEN, _IF_NOT = 1.0, 2.0  # units: how far a parameter may be from its start


def first_point(likelihood: WalkingOde, theta: Array, is_free: Array, is_given: Array) -> Array:
    """Return better parameters to start from than `theta`, of which the user gave only some.

    The likelihood remembers the steps that go with them.
    """
    ensemble = likelihood.ensemble
    bounds, totals = ensemble.parameters.bounds, np.zeros(len(theta))
    for k, (series, places) in enumerate(zip(likelihood.series, ensemble.positions, strict=True)):
        own, spread, _ = series.steps
        start, units = theta[places], series.units(theta[places])
        usual = np.where(is_given[places][spread], start[spread], _USUAL_SPREAD * units)
        usual = np.maximum(usual, _LEAST_START * units).clip(*bounds[places][spread].T)
        start[spread] = np.where(is_free[places][spread], usual, start[spread])
        reach = np.where(is_given[places], _IF_GIVEN, _IF_NOT) * usual_units(start, bounds[places])
        unit = series.vector(reach, np.maximum(start[spread], LEAST_SPREAD))
        moving = np.r_[np.setdiff1d(np.flatnonzero(is_free[places]), spread), own]
        space = Coordinates(series.vector(start), moving, series.bounds, np.where(unit, unit, 1))
        found = space.theta(series.followed(space).x) if len(moving) else space.base
        inside = barely_inside(off_bounds(found[: len(places)], bounds[places]), bounds[places])
        totals[places] += to_free(inside, bounds[places])
        if likelihood.memory is not None:
            likelihood.memory[k] = found[own]
    return np.where(is_free, from_free(totals / ensemble.sharing, bounds), theta)
