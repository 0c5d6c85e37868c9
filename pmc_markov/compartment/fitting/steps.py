"""Checking that the model's default time step is short enough for a fit.

The bias that the step causes in the estimates is proportional to its length, so halving it shows
how large that bias is.
"""

from dataclasses import replace

import numpy as np

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.core.errors import ConvergenceWarning, warn

_STEP_ERROR = 0.3  # in standard errors: how far halving the step may still move the estimates
_NOTABLE = 0.6  # a larger move that is left gets a warning
_MOST_SECONDS = 2.5e-4  # seconds for one particle, as `System.cost` estimates them
_RUNS = 12


def _halving_error(search: Search) -> float:
    """Estimate by how many standard errors the maximum would move if the steps were halved."""
    assert search.maximum is not None
    coarse, centre = search.untimed, search.maximum.centre
    fine = replace(coarse, likelihood=coarse.likelihood.refined(2))
    if guide := Guide.of(coarse):
        pull = guide.on(fine).expansion(centre).gradient - guide.expansion(centre).gradient
        if pull.any():
            return float(np.linalg.norm(pull @ search.maximum.root))
    # Without a guide, a move of d standard errors shows as a change of about d^2 / 2.
    before, after = (x.repeated(centre, search.particles, _RUNS) for x in (coarse, fine))
    change = abs(before.mean() - after.mean()) - 3 * np.sqrt((before.var() + after.var()) / _RUNS)
    return float(np.sqrt(2 * max(change, 0)))


def shortening(search: Search) -> int:
    """Return the factor, a power of 2, by which the default step should be shortened.

    It is 1 if the step is short enough, or if it cannot be shortened. In the second case a notable
    bias gets a warning.
    """
    if search.timed_out or (error := _halving_error(search)) < _STEP_ERROR:
        return 1
    likelihood = search.objective.likelihood
    system, affordable = likelihood.ensemble.first, _MOST_SECONDS / likelihood.cost
    if system.program.divisible and affordable >= 2:
        return int(2 ** min(np.ceil(np.log2(error / _STEP_ERROR)), np.floor(np.log2(affordable))))
    if error > _NOTABLE:
        cause = "Shorter ones would be slow, so give a smaller dt= if you can wait"
        if not system.program.divisible:
            cause = (
                "Shorter ones would change the model: write each latent step with dt, or give dt="
            )
        warn(
            f"Steps of {system.calendar.dt:.3g} bias this fit: halving them would move the "
            f"estimates by about {error:.2g} standard errors. {cause}.",
            ConvergenceWarning,
        )
    return 1
