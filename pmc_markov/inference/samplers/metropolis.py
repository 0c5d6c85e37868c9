"""Metropolis-Hastings without a gradient, whose proposals are learned from the chain's history.

A mixture is fitted to the history. A step is either an independent draw from it, or a random walk
shaped like a nearby component (Andrieu and Thoms, 2008). Both can follow a curved ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.core.types import Array

_DEGREES = 6.0  # degrees of freedom of the components; tails must be no lighter than the target's
_INFLATION = 1.2  # widens their covariances, since a short history misses the edges
# The weight and the relative width of one more component, which covers the whole history.
_BROAD_SHARE, _BROAD_WIDTH = 0.1, 1.5
# The most components, and the distinct points that each one needs for each dimension.
_MOST_COMPONENTS, _POINTS_EACH = 10, 15
_EM_ROUNDS = 20
_REFIT_GROWTH = 1.3  # the history grows by this factor between fits
_ACCEPTANCE = 0.3  # the random walk's target rate, as a share of what a noisy density allows
_MEMORY = 200  # steps over which running means forget


class Mixture(NamedTuple):
    """A mixture of multivariate t distributions."""

    weights: Array  # (components,)
    means: Array  # (components, size)
    roots: Array  # (components, size, size): lower triangular

    def by_component(self, x: Array) -> Array:
        """The log of each component's weight times its density, shaped (components, points).

        x is (points, size). A constant that all components share is left out.
        """
        z = np.linalg.solve(self.roots, (x - self.means[:, None]).swapaxes(1, 2))
        scale = np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        squares = (z**2).sum(axis=1)
        return scale[:, None] - (_DEGREES + x.shape[1]) / 2 * np.log1p(squares / _DEGREES)

    def log_density(self, x: Array) -> Array:
        """The log density at each point, less a constant."""
        return np.logaddexp.reduce(self.by_component(x), axis=0)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Independent draws from the mixture: (count, size)."""
        which = np.searchsorted(np.cumsum(self.weights)[:-1], random.random(count))
        z = random.normal(size=(count, self.means.shape[1], 1))
        z /= np.sqrt(random.chisquare(_DEGREES, (count, 1, 1)) / _DEGREES)
        return self.means[which] + (self.roots[which] @ z)[..., 0]


def fit_mixture(x: Array, distinct: int, covariance: Array) -> Mixture:
    """Fit a mixture to the points x (points, size) by EM, and add one broad component.

    `distinct` is how many of the points differ, which sets the number of components. They start as
    slices along the longest axis of `covariance`, and each is shrunk a little towards that matrix.
    """
    size = x.shape[1]
    count = int(np.clip(distinct / _POINTS_EACH / size, 1, _MOST_COMPONENTS))
    rank = np.argsort(np.argsort(x @ np.linalg.eigh(covariance)[1][:, -1]))
    shares = 1.0 * (rank * count // len(x) == np.arange(count)[:, None])
    borrowed = len(x) / distinct / count  # as much as one point, shared among the parts
    for _ in range(_EM_ROUNDS):
        totals = shares.sum(axis=1) + 1e-9
        means = shares @ x / totals[:, None]
        offsets = x - means[:, None]
        scatter = (offsets * shares[..., None]).swapaxes(1, 2) @ offsets + borrowed * covariance
        roots = np.linalg.cholesky(_INFLATION * scatter / (totals + borrowed)[:, None, None])
        mixture = Mixture(totals / totals.sum(), means, roots)
        shares = special.softmax(mixture.by_component(x), axis=0)
    return Mixture(
        np.r_[(1 - _BROAD_SHARE) * mixture.weights, _BROAD_SHARE],
        np.r_[means, [x.mean(axis=0)]],
        np.r_[roots, [_BROAD_WIDTH * np.linalg.cholesky(covariance)]],
    )


class AdaptiveMetropolis:
    """A sampler that mixes random walks with *fresh* draws, which are independent proposals.

    It adapts only while `learning` is set; after that each step is reversible.
    """

    def __init__(self, covariance: Array) -> None:
        self.learning = True
        self.ceiling = 1.0  # the acceptance that a step of no length would have
        self.scale = 1.0  # of the random walk, over the one that is best for a normal target
        self._root = np.linalg.cholesky(covariance)
        self._mixture: Mixture | None = None
        self._history: list[Array] = []
        self._next_fit = 50
        self._jumps = np.full(2, 0.1)  # the mean `jump` of a random walk, and of a fresh draw

    def jump(self, step: Array) -> float:
        """A step's mean square in standard deviations. It averages 2 between independent draws."""
        return float(np.mean(np.linalg.solve(self._root, step) ** 2))

    @property
    def _fresh_share(self) -> float:
        """The probability of proposing a fresh draw, which is higher when those move further."""
        share = self._jumps[1] / (self._jumps.sum() + 1e-300)
        return float(np.clip(share, 0.1, 0.7)) if self._mixture else 0.0

    @property
    def mean_jump(self) -> float:
        """The mean `jump` of one step, lately."""
        return float(self._jumps @ [1 - self._fresh_share, self._fresh_share])

    def remember(self, x: Array) -> None:
        """Add a point of the chain to the history, and fit the proposals again now and then."""
        self._history.append(x)
        if len(self._history) < self._next_fit:
            return
        self._next_fit = int(_REFIT_GROWTH * len(self._history))
        recent = np.array(self._history[len(self._history) // 4 :])
        distinct, size = int(np.diff(recent, axis=0).any(axis=1).sum()), len(x)
        if distinct > 5 * size:
            trust = distinct / (distinct + 3 * size)
            earlier = self._root @ self._root.T * (1.0 if self._mixture else self.scale**2)
            covariance = trust * np.atleast_2d(np.cov(recent.T)) + (1 - trust) * earlier
            self.scale = self.scale if self._mixture else 1.0
            self._root = np.linalg.cholesky(covariance)
            self._mixture = fit_mixture(recent, distinct, covariance)

    def _propose(self, x: Array, random: np.random.Generator) -> tuple[Array, bool, float]:
        """Return a proposal from x, whether it is a fresh draw, and its log Hastings ratio."""
        z = self.scale * 2.38 / np.sqrt(len(x)) * random.normal(size=len(x))
        is_fresh = bool(random.random() < self._fresh_share)
        if (mixture := self._mixture) is None:
            return x + self._root @ z, is_fresh, 0.0
        # A walk takes the shape of a component, chosen by its share of the density here.
        parts = mixture.by_component(x[None])[:, 0]
        here = np.logaddexp.reduce(parts)
        which = np.searchsorted(np.cumsum(np.exp(parts - here))[:-1], random.random())
        point = mixture.draw(random, 1)[0] if is_fresh else x + mixture.roots[which] @ z
        later = mixture.by_component(point[None])[:, 0]
        hastings = here - np.logaddexp.reduce(later)
        return point, is_fresh, hastings if is_fresh else hastings + later[which] - parts[which]

    def _learn(self, step: Array, chance: float, fresh: bool) -> None:
        """Update the mean jumps and the walk's scale, from a proposal's `chance` of acceptance."""
        expected = chance * min(self.jump(step), 10)
        self._jumps[int(fresh)] += (expected - self._jumps[int(fresh)]) / _MEMORY * 2
        if not fresh:
            wanted = _ACCEPTANCE * self.ceiling
            pace = max(0.02, (10 + len(self._history)) ** -0.5)
            self.scale *= np.exp(pace * np.clip((chance - wanted) / self.ceiling, -1, 1))

    def advance(
        self,
        x: Array,
        height: float,
        density: Callable[[Array], float],
        steps: int,
        random: np.random.Generator,
    ) -> tuple[Array, float]:
        """Take some steps from x, where the log density is `height`. Return the new pair."""
        for _ in range(steps):
            point, is_fresh, hastings = self._propose(x, random)
            there = density(point)
            with np.errstate(invalid="ignore"):
                log_ratio = np.subtract(there, height) + hastings
                chance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))))
            if self.learning:
                self._learn(point - x, chance, is_fresh)
            if random.random() < chance:
                x, height = point, there
            if self.learning:
                self.remember(x)
        return x, height
