"""The default search for the minimum of a noisy loss, and the choice among all the searches.

The default has a space-filling *opening*, and then fits quadratics to the loss over a moving
ellipsoid. The ellipsoid takes the shape of the loss's contours, and shrinks only as fast as the
noise allows: it stays wide enough that the rise across it is a few standard errors. It is a
response-surface method (Box and Wilson, 1951) in a trust region. The benchmark `simulator.peers`
judges the constants.

Points are in *unit coordinates*, in which each parameter's bounds are 0 and 1; p is the number of
parameters. An ellipsoid's *standard coordinates* z stand for the point centre + root @ z.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.bounds import reflected
from pmc_markov.inference.optimise.surface import Ellipsoid, as_expansion, features, mirrored, terms
from pmc_markov.inference.optimise.trust_region import Expansion, bounded_step
from pmc_markov.simulator.fitting import perturbation
from pmc_markov.simulator.fitting.runner import Loss, mean, spread

_WIDEST = 0.25  # the longest axis: two of them to each side span the cube
_RISE = 7.0  # the rise wanted across the ellipsoid, in standard errors of the fitted slope
_SHRINK, _LEAST_SCALE, _GROW = 0.75, 0.8, 1.15  # scalings in a round; gentle, as fits are noisy
_FLATTEST = 0.02  # of the steepest curvature: anything flatter is mostly noise
_FINALISTS = 30  # the most points of the opening that get further runs
_PUBLISHED: dict[str, Callable[..., Iterator[Array]]] = {
    "pspo": perturbation.pspo,
    "spsa": perturbation.spsa,
    "spsa2": partial(perturbation.spsa, order=2),
}
METHODS = ("auto", *_PUBLISHED)


def opening(loss: Loss, start: Array) -> Ellipsoid:
    """Explore the whole unit cube, and return a small ellipsoid about the best point found.

    After one run at each of many points, the best points are halved again and again, with more runs
    for each that is left.
    """
    from scipy.spatial import KDTree
    from scipy.stats import qmc

    p, runner = len(start), loss.runner
    # In many dimensions no budget covers the box, so less of it is spent on trying.
    share = runner.left // (12 if p <= 5 else 40)
    points = np.vstack([start, qmc.Halton(p, rng=runner.random).random(max(share, 4))])
    values = loss(points)
    values = np.nan_to_num(values, nan=np.nanmax(values) if np.isfinite(values).any() else 0)
    # One run is noisy, so a point is ranked together with its neighbours.
    nearest = min(1 + len(points) // 8 ** min(p, 9), 12)
    _, neighbours = KDTree(points).query(points, list(range(1, 1 + nearest)))
    order = np.argsort(values + values[neighbours].sum(axis=1), kind="stable")
    points = np.vstack([start, np.full(p, 0.5), points[order[: min(_FINALISTS, share // 8)]]])
    stages = int(np.ceil(np.log2(len(points))))
    scores = np.zeros((len(points), 0))
    for _ in range(stages):
        repeats = max(1, share // stages // len(points))
        seeds = np.tile(runner.seeds(repeats), len(points))
        values = loss(np.repeat(points, repeats, axis=0), seeds)
        scores = np.c_[scores, values.reshape(len(points), repeats)]
        best = np.argsort([mean(row) for row in scores], kind="stable")[: -(-len(points) // 2)]
        points, scores = points[best], scores[best]
    return Ellipsoid(points[0], np.eye(p) * 0.1 / max(1, np.sqrt(p / 5)))


def step_in_box(expansion: Expansion, region: Ellipsoid, radius: float, least: float) -> Array:
    """Return the step (p,) that maximises a quadratic, within `radius` and the unit cube.

    The quadratic `expansion`, the `radius` and the step are in the standard coordinates of
    `region`. Each curvature is taken as its absolute value, and as at least `least`.
    """
    curvature, axes = np.linalg.eigh(expansion.information)
    curvature = np.maximum(np.abs(curvature), least)
    information = (axes * curvature) @ axes.T
    gradient = expansion.gradient
    held = np.zeros(len(axes), bool)
    rows = region.root / np.linalg.norm(region.root, axis=1, keepdims=True)
    while True:
        curvature, axes = np.linalg.eigh(information)
        step = axes @ bounded_step(curvature, gradient @ axes, radius)
        end = region.at(step)
        crossing = ((end < 0) | (end > 1)) & ~held
        if not crossing.any():
            return step
        # A stiff spring holds each crossing coordinate on its bound.
        stiff = 1e4 * (
            np.abs(expansion.information).max() + np.abs(expansion.gradient).max() + 1e-300
        )
        room = (np.clip(end, 0, 1) - region.centre) / np.linalg.norm(region.root, axis=1)
        information = information + stiff * rows[crossing].T @ rows[crossing]
        gradient = gradient + stiff * room[crossing] @ rows[crossing]
        held = held | crossing


class SurfaceSearch:
    """The search by quadratics over a moving ellipsoid, which starts as `region`.

    Iterating spends the budget, and yields the centre after each round of runs. Afterwards `region`
    is the last ellipsoid, and `converged` says whether it had stopped travelling.
    """

    def __init__(self, loss: Loss, region: Ellipsoid) -> None:
        self.loss, self.region, self.converged = loss, region, False
        p = len(region.centre)
        self._points = np.zeros((0, p))
        self._values = np.zeros(0)
        self._hessian = np.zeros((p, p))
        self._noise = self._pace = 0.0

    def _sample(self, count: int) -> None:
        """Make up to `count` runs about the centre, store them, and update the estimate of noise.

        Opposite points share a seed. A few repeats at the centre measure the noise.
        """
        runner = self.loss.runner
        centre, _ = self.region
        repeats = max(2, count // 12)
        z = mirrored(runner.random, count - repeats, len(centre))
        pairs = min(len(z), count - repeats) // 2
        around = reflected(self.region.at(np.r_[z[:pairs], -z[:pairs]]))
        points = np.vstack([around, [centre] * repeats])
        values = self.loss(points, np.r_[np.tile(runner.seeds(pairs), 2), runner.seeds(repeats)])
        self._pace = 1.0 if not self._pace else max(self._pace / (1 + self._pace), 0.3)
        latest = spread(values[-repeats:])
        self._noise = np.sqrt((1 - self._pace) * self._noise**2 + self._pace * latest**2)
        sound = values == values
        size = terms(len(centre))
        kept = max(20 * size, 2 * 10**7 // size**2) if size < 200 else 4 * size
        self._points = np.r_[self._points, points[sound]][-kept:]
        self._values = np.r_[self._values, -values[sound]][-kept:]

    def _fit(self) -> tuple[Expansion, float, float]:
        """Fit a quadratic to minus the loss, by weighted least squares on the nearby runs.

        Returns the quadratic in standard coordinates, the effective number of runs, and the
        standard deviation of the residuals.
        """
        centre, root = self.region
        p = len(self.region.centre)
        z = np.linalg.solve(root, (self._points - centre).T).T
        distance = (z**2).sum(axis=1) / (p + 2)
        # Earlier runs still count, with a weight that fades out by twice the ellipsoid's radius.
        near = distance <= max(4, distance.min())
        weights = 1 / (1 + distance[near] ** 4)
        columns = features(z[near])
        values = self._values[near]
        # Where runs are too few for the curvature, the previous estimate of it stands in.
        last = (root.T @ self._hessian @ root)[np.triu_indices(p)]
        prior = np.r_[weights @ values / weights.sum(), np.zeros(p), last]
        ridge = np.diag(np.r_[np.full(p + 1, 1e-6), np.full(len(prior) - p - 1, 0.1 * p)])
        weighted = columns.T * weights
        pull = weighted @ (values - columns @ prior)
        solution = prior + np.linalg.solve(weighted @ columns + ridge, pull)
        count = weights.sum()
        expansion = as_expansion(solution, p)
        inverse = np.linalg.inv(root)
        self._hessian = inverse.T @ expansion.information @ inverse
        freedom = max(count - len(prior), count / 10)
        return (
            expansion,
            count,
            float(np.sqrt(weights @ (values - columns @ solution) ** 2 / freedom)),
        )

    def __iter__(self) -> Iterator[Array]:
        runner = self.loss.runner
        p = len(self.region.centre)
        # About 120 rounds, each with enough opposite pairs to find the slope twice over.
        size = 2 * max(2 * p + 4, min(runner.left // 240, 500), min(runner.left // 24, 12))
        while runner.left >= 4:
            self._sample(size if runner.left >= 1.5 * size else runner.left)
            if not len(self._values):
                continue
            expansion, count, residual = self._fit()
            wanted = (
                _RISE * self._noise * np.sqrt(p / count) + 1e-13 * abs(expansion.value) + 1e-300
            )
            step = step_in_box(expansion, self.region, np.sqrt(p), wanted / 3)
            curvature, axes = np.linalg.eigh(expansion.information)
            least = max(wanted / 3, _FLATTEST * np.abs(curvature).max())
            curvature = np.maximum(np.abs(curvature), least)
            typical = np.exp(np.log(curvature).mean())
            travelling = step @ step > 0.8 * p
            misfit = np.sqrt(max(residual**2 - 2 * self._noise**2, 0))
            if misfit > 0.5 * np.linalg.norm(expansion.gradient) and misfit > wanted:
                scale = _SHRINK  # a quadratic does not fit at this size
            else:
                scale = (
                    _GROW if travelling else np.clip(np.sqrt(wanted / typical), _LEAST_SCALE, _GROW)
                )
            # Each axis goes half way, on the log scale, to the length that would make the
            # curvature equal in all directions.
            stretch = scale * np.clip((typical / curvature) ** 0.25, 0.75, 1.33)
            centre = np.clip(self.region.at(step), 0, 1)
            self.region = Ellipsoid(centre, self.region.root @ axes * stretch).capped(_WIDEST)
            self.converged = not travelling
            yield centre


class Found(NamedTuple):
    """The end of a search, in unit coordinates."""

    iterates: Array  # (iterations, p), from the start
    region: Ellipsoid  # its centre is the minimum
    settled: bool  # whether the search had stopped moving


def minimise(loss: Loss, start: Array, method: str) -> Found:
    """Minimise `loss` from `start` by one of `METHODS`, until the budget of calls is spent."""
    if method == "auto":
        surface = SurfaceSearch(loss, opening(loss, start))
        iterates = np.array([start, surface.region.centre, *surface])
        return Found(iterates, surface.region, bool(surface.converged))
    iterates = np.array([start, *_PUBLISHED[method](loss, start, perturbation.Options())])
    best = perturbation.settle(iterates, average=True)
    wander = np.ptp(iterates[-1 - len(iterates) // 10 :], axis=0).max()
    region = Ellipsoid(best, 0.05 * np.eye(len(best)))
    return Found(np.r_[iterates, [best]], region, bool(wander < 0.15))
