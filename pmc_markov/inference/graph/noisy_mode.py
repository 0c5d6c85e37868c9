"""The mode of a PyMC model that has a particle filter in it.

A filter's log-likelihood is *noisy*: it can only be estimated. So the optimiser works on a
*stand-in*, a smooth function that takes its place. The first is a rough approximation, and later
ones are quadratics fitted to many runs of the filter.
"""

import numpy as np

from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.graph.flat_model import FlatModel
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.mode import DensityMode, climb, resume_mode
from pmc_markov.inference.optimise.noisy import Landing, NoisyLikelihood, NoisyMode, StandIn, settle
from pmc_markov.inference.optimise.starts import scattered

_STARTS = 5  # the most starts that are tried: the given one, and others scattered about it
_CLIMB_CALLS = 100  # the most evaluations of the smooth stand-in, from each start
_RUNS = 4  # runs of the filter that score the end of each search
_LOST = 1.5  # a filter whose log-likelihood has a larger sd than this has lost track of the data
_BIASED = 1.0  # with a larger sd than this, a filter's log-likelihood is too low by over a half
_IMPRECISE = 0.1  # a standard error with a larger relative Monte Carlo error gets a warning


def _approach(
    flat: FlatModel, noisy: NoisyLikelihood, start: Array, random: np.random.Generator
) -> Array:
    """A point near the mode: where the smooth stand-in leads, as it does for `pm.find_MAP`.

    The stand-in can have false maxima, far from the data. So other starts are tried for as long as
    the filter cannot follow the data at the best point so far.
    """
    smooth, exact = flat.density(noisy.smoothed), flat.density()

    def judged(x: Array) -> tuple[float, float, Array]:
        """The estimated log density at x, the sd of the filter's estimates, and x itself."""
        estimates = noisy.heights(flat.theta(x), _RUNS, random)
        log_density = np.nan_to_num(np.median(estimates) + exact(x)[0], nan=-np.inf, neginf=-np.inf)
        return float(log_density), float(np.nan_to_num(estimates.std(), nan=np.inf)), x

    found = [judged(start)]
    for offset in scattered(random, _STARTS, len(start)):
        found.append(judged(climb(smooth, start + offset, maxfun=_CLIMB_CALLS)))
        _, noise, best = max(found, key=lambda end: end[0])
        if noise < _LOST * np.sqrt(len(noisy.series)):
            break
    return best


def find_noisy_mode(
    flat: FlatModel, noisy: NoisyLikelihood, start: Array, random: np.random.Generator
) -> tuple[DensityMode, NoisyMode]:
    """Find the mode from `start`, and warn if the filter's noise makes it unreliable.

    Returns the mode under the last stand-in, and the result of the search, which has that stand-in
    and the estimated log-likelihood.
    """
    x = start
    # A parameter that the user has set to a number needs no slope, and no information.
    free = flat.theta(x + random.normal(size=len(x))) != flat.theta(x)

    def mode_under(stand_in: StandIn) -> DensityMode:
        return resume_mode(flat.density(stand_in), x, flat.initial, flat.step)

    def landing(point: Array, covariance: Array) -> Landing:
        return Landing(flat.theta(point), covariance, flat.density()(point)[0])

    def land(stand_in: StandIn) -> Landing:
        """Move x to the mode under a stand-in, and describe the filter's parameters there."""
        nonlocal x
        mode = mode_under(stand_in)
        x, stencil = mode.x, Stencil.about(mode.x, flat.step * mode.unit)
        jacobian = stencil.slopes(np.array([flat.theta(side) for side in stencil.sides])).T
        spread = jacobian @ mode.root()
        return landing(x, spread @ spread.T)

    with Progress("Seeking the mode, rounds of filters", whole=True) as progress:
        x = _approach(flat, noisy, start, random)
        unknown = np.full((len(free), len(free)), np.nan)
        search = settle(noisy, landing(x, unknown), free, land, random, progress)
    if search is None:
        raise ModelError(
            "No particle explains the data at the best point that laplace found. Give a start= "
            "that is nearer the data, or see which row fails with model.filter()."
        )
    if not search.settled:
        warn(
            "laplace did not settle on a mode, so its standard errors cannot be trusted either. "
            "The filter is too noisy for so flat a likelihood, or the start was too far away. "
            "Give firmer priors, another start=, or more particles; or sample.",
            ConvergenceWarning,
        )
    elif search.noise > _BIASED:
        warn(
            f"The filter is too noisy to settle the mode and its errors: its log-likelihood has a "
            f"standard deviation of {search.noise:.1f}, which biases them. Use more particles, or "
            "sample.",
            ConvergenceWarning,
        )
    elif search.doubt > _IMPRECISE:
        warn(
            "The filter's gradient is too noisy to settle the standard errors, which may be out by "
            f"{min(search.doubt, 1):.0%} or more. Use more particles, give firmer priors, or "
            "sample.",
            ConvergenceWarning,
        )
    return mode_under(search.stand_in), search
