"""The profile likelihood of a particle-filter fit, which may have been saved and loaded.

The *ridge* is the curve of the other parameters' best values as the profiled one moves. They follow
it outwards from the maximum in short steps, however far apart the requested values are.
"""

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.fitting.profile_intervals import ProfileTracer
from pmc_markov.compartment.fitting.response_surface import NoisyMaximum
from pmc_markov.core.errors import ConvergenceWarning, warn
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.estimate import Estimate
from pmc_markov.inference.optimise.profile import profile_table
from pmc_markov.inference.parameters import Parameters, from_free, off_bounds, to_free

_GRID = np.array([0.4, 0.8, 1.2, 1.6])  # default values, as multiples of the interval's reach
_WIDEST = 3.0  # units: the reach that is used for an interval with no end
_HIGHER = 0.5  # a rise above the maximum, beyond three standard errors, that is worth a warning


def _tracer(objective: Objective, estimate: Estimate, particles: int) -> ProfileTracer:
    """Rebuild the maximum in the objective's coordinates, and return a tracer that starts there."""
    space = objective.space
    inverse = np.linalg.pinv(space.slope(estimate.values))
    covariance = inverse @ estimate.covariance @ inverse.T
    covariance += np.diag(_WIDEST**2 * estimate.undetermined[space.moving] + 1e-12)
    maximum = NoisyMaximum(space.point(estimate.values), np.linalg.inv(covariance), True)
    guide = Guide.of(objective)
    trusted = guide and guide.is_useful(maximum.centre, estimate.log_likelihood)
    return ProfileTracer(objective, guide if trusted else None, maximum, particles, refits=True)


def profile(
    objective: Objective,
    estimate: Estimate,
    position: int,
    values: Numbers | None,
    interval: Array,
    level: float,
    particles: int,
) -> pd.DataFrame:
    """Profile the parameter at `position`, and return the table of `Fit.profile`.

    It is indexed by the parameter's values, and has the `log_likelihood` and its Monte Carlo error
    `se`. If `values` is None, they are spread to either side by the fit's `interval`. A profile
    that rises well above the fit's maximum gets a warning.
    """
    space, name = objective.space, estimate.names[position]
    tracer = _tracer(objective, estimate, particles)
    k, bounds = list(space.moving).index(position), space.bounds[position : position + 1]
    unit, centre = space.unit[position], tracer.maximum.centre
    if values is None:
        reach = np.clip(to_free(interval, bounds) / unit - centre[k], -_WIDEST, _WIDEST)
        values = from_free(unit * (centre[k] + np.outer(reach, _GRID).ravel()), bounds)

    def refit(value: float, trail: list[Array]) -> tuple[float, float, list[Array]]:
        """Extend `trail` to `value`. Return the log-likelihood, its error and the new trail."""
        objective.progress.stage(f"{name} = {value:.4g}")
        held = off_bounds(Parameters([name], bounds).check(np.array([value])), bounds)
        trail = [*trail]
        found = tracer.walk(k, trail, to_free(held, bounds)[0] / unit)
        # A mean of logs is too low by half their variance; a difference of two is not.
        log_likelihood = estimate.log_likelihood + found.height - tracer.top.height
        return log_likelihood, float(np.hypot(found.error, tracer.top.error)), trail

    table = profile_table(estimate, position, values, level, refit, [centre])
    rise = table["log_likelihood"] - 3 * table.get("se", 0) - estimate.log_likelihood
    if rise.max() > _HIGHER:
        warn(
            f"The profile is higher at {name} = {rise.idxmax():.4g} than at the estimate, so the "
            "fit missed the maximum. Fit again from there.",
            ConvergenceWarning,
        )
    return table
