"""Importance sampling from cheap densities, whose draws come from an ensemble of Markov chains.

A draw's *weight* is the true density over the one that it was drawn from. An unbiased estimate may
stand for the true density (Vihola, Helske and Franks, 2020). The ensemble's chains are *walkers*.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pmc_markov.core.types import Array
from pmc_markov.inference.samplers.metropolis import Mixture, fit_mixture

_FRESH = 0.5  # the share of steps that propose independent draws, once there is a mixture
_JUMP = 1.25  # over the root of the dimension: the usual share of a difference that a step takes
_JUMP_SPREAD = 0.5  # of the log of that share
_MIXTURE_POINTS = 3000
_MOST_STAGES, _STILL = 10, 3.0  # the second is in standard errors
_RUNAWAY = np.log(3)  # a growth in the walkers' range, from one stage to the next
_NORMALISING_ROUNDS = 200
_FEWEST_IN_TAIL = 5


@dataclass
class Walkers:
    """Chains that step side by side, so that a density is always asked for many points at once.

    Half of them move at a time. Each proposes either to add the difference between two of the other
    half (ter Braak, 2006), or a fresh draw from a mixture that was fitted to earlier draws.
    """

    points: Array  # (walkers, size)
    random: np.random.Generator
    mixture: Mixture | None = None

    def _proposals(self, moving: Array, others: Array) -> tuple[Array, Array | float]:
        """Return a proposal for each of the points `moving`, and the log Hastings ratios."""
        (count, size), random = moving.shape, self.random
        if self.mixture and random.random() < _FRESH:
            fresh = self.mixture.draw(random, count)
            return fresh, self.mixture.log_density(moving) - self.mixture.log_density(fresh)
        first = random.integers(len(others), size=count)
        second = (first + random.integers(1, len(others), size=count)) % len(others)
        share = _JUMP / np.sqrt(size) * random.lognormal(0, _JUMP_SPREAD, (count, 1))
        return moving + share * (others[first] - others[second]), 0.0

    @np.errstate(invalid="ignore")
    def walk(self, density: Callable[[Array], Array], steps: int) -> Array:
        """Move every walker so many times, and return where they were: (steps, walkers, size)."""
        halves, path = np.split(self.points, 2), np.empty((steps, *self.points.shape))
        heights = np.split(density(self.points), 2)
        for step in range(steps):
            for moving, height, others in zip(halves, heights, halves[::-1], strict=True):
                proposed, hastings = self._proposals(moving, others)
                there = density(proposed)
                taken = -self.random.exponential(size=len(there)) < there - height + hastings
                moving[taken], height[taken] = proposed[taken], there[taken]
            path[step] = self.points
        return path

    def settle(self, density: Callable[[Array], Array], steps: int) -> Array:
        """Walk in stages of so many steps until the ensemble stops drifting.

        Until then its draws are not from the density, and no weight would show that. Returns True
        for each coordinate that was still drifting at the end. The mixture is fitted at each stage.
        """
        before = None
        for _ in range(_MOST_STAGES):
            path = self.walk(density, steps)
            seen = np.unique(path.reshape(-1, path.shape[2]), axis=0)
            seen = self.random.permutation(seen)[:_MIXTURE_POINTS]
            self.mixture = fit_mixture(seen, len(seen) // 4, np.atleast_2d(np.cov(seen.T)))
            if before is not None and not (drifting := _drift(before, path) > _STILL).any():
                break
            before = path
        return drifting

    def weighted_mixture(self, points: Array, log_weights: Array) -> Mixture:
        """Fit a mixture to weighted points. The weights are capped, as by Ionides (2008)."""
        capped = np.minimum(log_weights, special.logsumexp(log_weights) - np.log(len(points)) / 2)
        chosen = resampled(capped, min(len(points), _MIXTURE_POINTS), self.random)
        covariance = np.atleast_2d(np.cov(self.points.T))
        return fit_mixture(points[chosen], len(np.unique(chosen)), covariance)


def _drift(before: Array, after: Array) -> Array:
    """Return each coordinate's change in mean or spread between two paths, in standard errors."""
    centre = after.mean(axis=(0, 1))
    old, new = (np.dstack([x, np.abs(x - centre)]).mean(axis=0) for x in (before, after))
    change = new - old  # for each walker, and those are nearly independent
    # Walkers that run away spread as fast as they move, so a growing spread counts too.
    growth = np.log(np.ptp(after, axis=(0, 1)) / np.ptp(before, axis=(0, 1)))
    shifts = np.abs(change.mean(axis=0) / change.std(axis=0)) * np.sqrt(len(change))
    return np.nan_to_num(
        np.maximum(np.maximum(*np.split(shifts, 2)), _STILL * growth / _RUNAWAY), nan=np.inf
    )


def log_mixture(log_densities: Array, counts: Array) -> Array:
    """Return the log density, less a constant, of draws that were pooled from several densities.

    `log_densities` (densities, draws) may each lack its constant, and `counts` says how many draws
    each gave. The constants are estimated from the draws (Geyer, 1994). Weights against this
    mixture stay moderate wherever any one of the densities reached (Veach and Guibas, 1995).
    """
    constants = np.median(log_densities, axis=1, keepdims=True)
    for _ in range(_NORMALISING_ROUNDS):
        mixture = special.logsumexp(log_densities - constants, axis=0, b=counts[:, None])
        constants = special.logsumexp(log_densities - mixture, axis=1, keepdims=True)
    return mixture


def effective_size(log_weights: Array) -> float:
    """Return how many equally weighted draws some weighted ones are worth (Kish, 1965)."""
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the largest weights' tail. Above 0.7 the sample cannot be trusted.

    The tail is as long as Vehtari, Simpson, Gelman, Yao and Gabry (2024) advise.
    """
    size = max(int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))), _FEWEST_IN_TAIL)
    edge, *tail = np.sort(special.softmax(log_weights))[-size - 1 :]
    excess = np.array(tail) - edge
    if not np.median(excess) > 0:
        return np.inf if excess.any() else 0.0
    return float(stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0)[0])


def resampled(log_weights: Array, count: int, random: np.random.Generator) -> Array:
    """Return `count` positions of draws, chosen systematically in proportion to their weights.

    They stay in order. So the copies of a heavy draw are together, and the usual effective sample
    size of a chain sees them as autocorrelation.
    """
    totals = np.cumsum(special.softmax(log_weights))
    return np.searchsorted(totals, (np.arange(count) + random.random()) / count * totals[-1])
