"""A smooth stand-in for a particle filter, for optimisers that cannot bear noise.

Even at one seed, a filter's estimate jumps whenever a count or a particle's parent changes. A line
search takes those jumps for the maximum, and stops on the first ridge. Far from the data it is
worse: no particle comes near them, so the gradient says little. The Gaussian approximation has
neither fault, so it stands in for the filter, unless the filter shows that it is wrong near the
maximum.

A *row* is one observation time of one series, and its *term* is its log-likelihood given the
earlier rows. The *free scale* is unbounded, as the logarithm of a positive parameter is.
"""

import numpy as np
from scipy import special

from pmc_markov.compartment.likelihoods.base import (
    UNEXPLAINED,
    Fault,
    SeriesLikelihood,
    log_densities,
)
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.mode import climb
from pmc_markov.inference.optimise.starts import scattered
from pmc_markov.inference.parameters import free_slope, from_free, off_bounds, to_free

_FAILED = 1e3 * UNEXPLAINED  # for each row, where the model cannot run: below any other value
_STEP = 1e-4  # of the approximation's differences, on the free scale
_SEED = 0
_TRIAL_PARTICLES, _TRIAL_STARTS = 4000, 4
_TRIAL_PULL = 0.04  # a precision that keeps a flat direction within five units of its start
_DISAGREEMENT = 6.0  # in log-likelihood: about what the filter's noise would cost an optimiser
_QUIET_VARIANCE = 0.5  # of a log-likelihood: a noisier filter cannot be climbed either
_MORE_PARTICLES = 8  # so many times, for a filter that must be climbed itself
_SECONDS = 1.0  # as `SeriesLikelihood.cost` estimates them: the most that those may take
# Reports whose variance is never below their mean. A normal density is poor for small counts.
_DISPERSED_COUNTS = ("Poisson", "NegativeBinomial")
_LEAST_MEAN, _LEAST_EXCESS = 1e-6, 1e-3


def _negative_binomial(y: Array, mean: Array, variance: Array) -> Array:
    """Return the log probabilities of the counts `y`, by a negative binomial with these moments."""
    mean = np.maximum(mean, _LEAST_MEAN)
    excess = np.maximum(variance / mean - 1, _LEAST_EXCESS)
    size = mean / excess
    ways = -special.betaln(size, y + 1) - np.log(size + y)
    return ways - (size + y) * np.log1p(excess) + y * np.log(excess)


class SmoothedLikelihood:
    """A function from the parameters to each row's term and gradient, for an optimiser.

    Every result is finite, so that a line search can come back from a bad step.
    """

    def __init__(self, likelihood: SeriesLikelihood, particles: int) -> None:
        self._likelihood, self._ensemble = likelihood, likelihood.ensemble
        self._bounds = likelihood.ensemble.parameters.bounds
        affordable = int(_SECONDS / likelihood.cost)
        self._particles = max(particles, min(_MORE_PARTICLES * particles, affordable))
        self._trusts_approximation: bool | None = None  # decided at the first call

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """Return the terms (rows,), and their gradients (rows, parameters of one series)."""
        inside = off_bounds(np.clip(np.nan_to_num(theta), *self._bounds.T), self._bounds)
        beyond = np.where(self._ensemble.parameters.allows(theta), 0, theta - inside)
        terms, gradient = self._within_bounds(np.where(beyond == 0, theta, inside))
        # A prior may reach past the model's bounds. There a steep slope leads back inside.
        excess = np.nan_to_num(beyond)[self._ensemble.positions[self._ensemble.series_of_row]]
        terms = terms + UNEXPLAINED * np.log1p(np.abs(excess)).sum(axis=1)
        return terms, np.where(
            excess == 0, gradient, UNEXPLAINED * np.sign(excess) / (1 + np.abs(excess))
        )

    def _within_bounds(self, theta: Array) -> tuple[Array, Array]:
        """Return the terms and gradients at parameters that are inside their bounds.

        They are the approximation's if it is trusted and finite, and otherwise the filter's.
        """
        if self._trusts_approximation is None:
            self._trusts_approximation = self._approximation_passes_trial(theta)
        if self._trusts_approximation:
            terms, gradient = self._approximated(theta)
            if np.isfinite(terms).all() and np.isfinite(gradient).all():
                return terms, gradient
        rows, size = len(self._ensemble.observed), self._ensemble.positions.shape[1]
        try:
            particles = _TRIAL_PARTICLES if self._trusts_approximation else self._particles
            run = self._likelihood.evaluate(theta, particles, _SEED, alpha=1.0)
        except Fault:
            return np.full(rows, _FAILED), np.zeros((rows, size))
        terms = np.where(np.isfinite(run.log_likelihood), run.log_likelihood, UNEXPLAINED)
        return terms, np.where(np.isfinite(run.gradient), run.gradient, 0.0)

    def _approximate_terms(self, thetas: Array) -> Array:
        """Return each row's log density from its approximate moments, shaped (points, rows)."""
        approximation, observed = self._likelihood.approximation, self._ensemble.observed
        assert approximation is not None
        seen, (residuals, sd) = ~np.isnan(observed), approximation.predict(thetas)
        dispersed = [x.name in _DISPERSED_COUNTS for x in self._ensemble.first.program.observe]
        counts = _negative_binomial(observed[seen], observed[seen] - residuals * sd, sd**2)
        terms = np.zeros((len(thetas), *seen.shape))
        terms[:, seen] = np.where(
            np.broadcast_to(dispersed, seen.shape)[seen], counts, log_densities(residuals, sd)
        )
        return terms.sum(axis=2)

    def _approximated(self, theta: Array) -> tuple[Array, Array]:
        """Return the approximation's terms, and their gradients by central differences."""
        return self._likelihood.differenced(self._approximate_terms, theta, _STEP)

    def _approximation_passes_trial(self, theta: Array) -> bool:
        """Return whether a filter agrees with the approximation at the latter's maximum.

        A filter that is too noisy to tell is no better to optimise, so the approximation passes.
        """
        if self._likelihood.approximation is None:
            return False
        start = to_free(off_bounds(theta, self._bounds), self._bounds)
        offsets = scattered(np.random.default_rng(_SEED), _TRIAL_STARTS, len(start))
        value, best = max((self._climb(start + x) for x in offsets), key=lambda end: end[0])
        if not np.isfinite(value):
            return False
        try:
            run = self._likelihood.evaluate(best, _TRIAL_PARTICLES, _SEED)
        except Fault:
            return True
        if not np.isfinite(run.log_likelihood).all() or (1 / run.ess).sum() > _QUIET_VARIANCE:
            return True
        allowed = _DISAGREEMENT * len(self._ensemble.systems)
        return abs(run.log_likelihood.sum() - value) < allowed and not self._is_blind(best)

    def _is_blind(self, theta: Array) -> bool:
        """Return whether the approximation ignores a parameter that matters, like a volatility."""
        unfelt = ~self._approximated(theta)[1].any(axis=0)
        if not unfelt.any():
            return False
        filtered = self._likelihood.evaluate(theta, _TRIAL_PARTICLES, _SEED, alpha=1.0).gradient
        return bool(filtered[:, unfelt].any())

    def _climb(self, start: Array) -> tuple[float, Array]:
        """Maximise the approximation. Return the log-likelihood there, and the parameters.

        `start` is on the free scale. A weak pull towards it stops a drift along flat directions.
        """

        def pulled(free: Array) -> tuple[float, Array]:
            theta, pull = from_free(free, self._bounds), _TRIAL_PULL * (free - start)
            terms, gradient = self._approximated(theta)
            slope = self._ensemble.by_parameter(gradient) * free_slope(theta, self._bounds)
            return terms.sum() - pull @ (free - start) / 2, slope - pull

        best = from_free(climb(pulled, start), self._bounds)
        value = self._approximate_terms(best[None]).sum()
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)), best
