"""Presenting a particle filter as the noisy likelihood that `pmm.laplace` searches.

A *series* is the data of one group. Each is filtered separately, at its share of the parameters.
"""

import functools
from collections.abc import Sequence

import numpy as np

from pmc_markov.compartment.likelihoods.base import GRADIENT_COST, Fault, SeriesLikelihood
from pmc_markov.compartment.likelihoods.smoothed import SmoothedLikelihood
from pmc_markov.compute.threads import in_order
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.local_quadratic import Estimates
from pmc_markov.inference.optimise.noisy import NoisyLikelihood, NoisySeries

_FEWEST_PARTICLES = 1000  # chains are exact with fewer, but one filter's logarithm is biased


def _estimates(
    series: SeriesLikelihood,
    alpha: float | None,
    thetas: Array,
    particles: int,
    seeds: Sequence[int],
) -> Estimates:
    """Run a filter at each row of `thetas`, and return the log-likelihoods and gradients.

    A run that fails has the value -inf. Its gradient is NaN, as are all if `alpha` is None.
    """
    values, gradients = np.full(len(thetas), -np.inf), np.full(thetas.shape, np.nan)

    def run_filter(k: int) -> None:
        try:
            run = series.evaluate(thetas[k], particles, seeds[k], alpha)
        except Fault:
            return
        if np.isfinite(run.log_likelihood).all() and np.isfinite(run.gradient).all():
            values[k] = run.log_likelihood.sum()
            gradients[k] = np.nan if alpha is None else run.gradient.sum(axis=0)

    list(in_order(run_filter, range(len(thetas))))
    return Estimates(thetas, values, gradients)


def as_noisy(likelihood: SeriesLikelihood, particles: int) -> NoisyLikelihood:
    """Return the filter of each series, together with a smooth approximation of their sum."""
    ensemble, series = likelihood.ensemble, []
    # Gradients miss a jump that a parameter moves, so there the values alone must serve.
    has_gradient = not ensemble.first.source("gradient").jumps
    alpha = 1.0 if has_gradient else None  # any discount would bias the mode
    first = max(particles // 2, _FEWEST_PARTICLES)  # the search pools many filters, and adds more
    for k, positions in enumerate(ensemble.positions):
        single, bounds = likelihood.only(k), ensemble.parameters.bounds[positions]
        seconds = single.cost * (GRADIENT_COST if has_gradient else 1)
        estimate = functools.partial(_estimates, single, alpha)
        series.append(NoisySeries(positions, bounds, first, seconds, has_gradient, estimate))
    smoothed = SmoothedLikelihood(likelihood, particles)

    def stand_in(theta: Array) -> tuple[float, Array]:
        """Return the smooth approximation's log-likelihood and gradient."""
        terms, gradient = smoothed(theta)
        return float(terms.sum()), ensemble.by_parameter(gradient)

    return NoisyLikelihood(series, stand_in)
