"""Maximising a likelihood that a particle filter can only estimate.

The search is on the free scale. A damped stochastic gradient leaves a poor start, a cloud of
points finds the ridge's shape, and quadratics fitted to values and gradients polish the maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.compartment.fitting.engine import Engine, Fault
from pmc_markov.compartment.kernels.weighing import Timeline
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import in_order
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.inference import scales
from pmc_markov.inference.surface import Ellipsoid, fit_quadratic, mirrored, terms
from pmc_markov.inference.trust_region import Local, bounded_step

_UNEXPLAINED = -1e3  # in the search, the cost of a row that no particle explains
_DEAREST = 2e6  # the most particle steps in one filter, when the particles are ours to choose


@dataclass
class Objective:
    """The log-likelihood of u, where the parameters are from_free(origin + basis @ u)."""

    engine: Engine
    timeline: Timeline
    bounds: Array
    origin: Array
    basis: Array
    random: np.random.Generator
    progress: Progress
    prior: Callable[[Array], float] = lambda theta: 0.0

    def theta(self, u: Array) -> Array:
        """The parameters at a point."""
        return scales.from_free(np.clip(self.origin + self.basis @ u, -1e300, 1e300), self.bounds)

    def __call__(self, points: Array, particles: int, alpha: float = 1.0) -> tuple[Array, Array]:
        """Values and gradients, from an independent filter at each point."""

        def one(task: tuple[Array, int]) -> Array:
            u, seed = task
            theta = self.theta(u)
            try:
                run = self.engine.filter(self.timeline, theta, particles, seed, alpha)
            except Fault:
                return np.r_[-np.inf, np.zeros_like(u)]
            value = np.nan_to_num(run.log_likelihood, neginf=_UNEXPLAINED).sum()
            gradient = run.gradient.sum(axis=0) * scales.slope(theta, self.bounds)
            return np.r_[value, np.nan_to_num(gradient, posinf=0, neginf=0) @ self.basis]

        seeds = self.random.integers(SEEDS, size=len(points)).tolist()
        rows = []
        for row in in_order(one, list(zip(points, seeds, strict=True))):
            rows.append(row)
            self.progress.advance(note=f"log-likelihood {row[0]:.1f}")
        results = np.array(rows)
        return results[:, 0] + [self.prior(self.theta(u)) for u in points], results[:, 1:]

    @property
    def few(self) -> int:
        """Enough particles to tell good parameters from bad."""
        return int(np.clip(2e5 / (len(self.timeline.steps) + 1), 100, 500))

    def noise(self, u: Array, particles: int) -> float:
        """The standard deviation of the log-likelihood."""
        return float(np.nan_to_num(self(np.tile(u, (16, 1)), particles)[0].std(ddof=1), nan=1e3))

    def particles_for(self, u: Array, sd: float, least: int) -> int:
        """The particles that bring the noise down to `sd`, as far as that can be afforded."""
        most = int(np.clip(_DEAREST / (len(self.timeline.steps) + 1), 1000, 50_000))
        count = self.few
        for _ in range(2):  # noise falls slowly while it is large, so measure again
            if count < most:
                needed = count * (self.noise(u, count) / sd) ** 2
                count = int(np.clip(needed, min(least, most), most))
        return count


def approach(objective: Objective, width: float) -> Ellipsoid:
    """From the origin to a region of about the size and shape of the likelihood's peak."""
    p, few = objective.basis.shape[1], objective.few
    u = np.zeros(p)
    momentum = np.zeros(p)
    size = np.zeros(p)
    path = []
    for k in range(50):
        (value, _), gradients = objective(np.array([u, u]), few, alpha=0.95)
        path.append((value, u))
        momentum = 0.6 * momentum + 0.4 * gradients.mean(axis=0)
        size = 0.8 * size + 0.2 * (gradients**2).mean(axis=0)
        u = u + 0.15 / (1 + k / 15) * momentum / (np.sqrt(size) + 1e-12)
    region = Ellipsoid(max(path, key=lambda pair: pair[0])[1], width * np.eye(p))
    for _ in range(60 + 10 * p):
        z = mirrored(objective.random, 24 + 4 * p, p)
        values = objective(np.r_[region.at(z), [region.centre] * 4], few)[0]
        noise = np.nan_to_num(values[-4:].std(ddof=1))
        values = values[:-4]
        region = region.toward_best(z, values).capped(max(1.0, width))
        if np.max(values) - np.quantile(values, 0.25, method="lower") < 3 + p + 3 * min(noise, 5.0):
            break
    return region


class Summit(NamedTuple):
    """A maximum, its information, and the region over which that was measured."""

    region: Ellipsoid
    information: Array
    converged: bool


def _survey(
    objective: Objective, region: Ellipsoid, count: int, particles: int, skewed: bool
) -> Local | None:
    z = mirrored(objective.random, count, len(region.centre))
    values, gradients = objective(region.at(z), particles)
    # A cliff, where the filter fails, says nothing about the peak.
    sound = values > np.median(values) - 30 - 10 * (np.max(values) - np.median(values))
    if sound.mean() <= 0.7:
        return None
    return fit_quadratic(z[sound], values[sound], gradients[sound] @ region.root, skewed)


def polish(objective: Objective, region: Ellipsoid, particles: int, effort: int = 3) -> Summit:
    """Newton's method on fitted quadratics. The last round has `effort` times the points."""
    p = len(region.centre)
    noise = objective.noise(region.centre, particles)
    # The wider the region, the less noise matters, but the more the peak's skew does.
    radius = np.clip(1.5 * np.sqrt(noise), 0.4, 2.0)
    count = max(24, min(2 * terms(p), terms(p) + 20))
    information, settled = np.zeros((p, p)), False
    # Early rounds make do with fewer particles, if they can.
    share = np.clip((2 * noise) ** 2, 0.25, 1)
    for round_ in range(25):
        size = (count * effort, particles) if settled else (count, int(share * particles) + 1)
        local = _survey(objective, region, *size, skewed=settled and effort > 1)
        if local is None:
            region = Ellipsoid(region.centre, region.root / 2)
            settled = False
            continue
        curvature, axes = np.linalg.eigh(local.information)
        inverse = np.linalg.inv(region.root)
        slope = local.gradient @ axes
        information = inverse.T @ local.information @ inverse
        step = bounded_step(np.maximum(curvature, 0.25 * radius**2), slope, 1.5 * np.sqrt(p))
        gain = slope @ step - np.maximum(curvature, 0) @ step**2 / 2
        stretch = np.clip(radius / np.sqrt(np.maximum(curvature, 1e-12)), 0.3, 1.6)
        moved = Ellipsoid(region.at(axes @ step), region.root @ axes * stretch).capped(0.7)
        change = np.abs(np.log(np.linalg.svd(inverse @ moved.root)[1])).max()
        near = gain < 0.05 + (1 + p) * noise**2 / share / count + 0.01 * round_
        if settled and (near or gain < 0.3):
            return Summit(moved, information, True)
        region = moved
        settled = bool(near and (change < 0.35 or round_ > 2))
    return Summit(region, information, False)


def replicated(objective: Objective, u: Array, particles: int) -> tuple[float, float]:
    """The log of the mean of ten likelihoods, and its standard error by the jackknife."""
    values = objective(np.tile(u, (10, 1)), particles)[0]
    left_out = [special.logsumexp(np.delete(values, k)) for k in range(10)]
    return float(special.logsumexp(values) - np.log(10)), float(3 * np.std(left_out))
