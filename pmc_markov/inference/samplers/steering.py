"""Tuning and running the chains of steered Hamiltonian Monte Carlo, on threads.

The chains follow the gradient of a *cheap density*, and accept or reject by the true one. The cheap
density is the log-likelihood of a *table*, a small summary of the data, plus a quadratic that is
fitted to the remainder. Tuning chooses the table, that quadratic and the step size, which together
are the *steering*. A *spread* is the standard deviation of a smooth term. `UnsuitedError` is raised
where this would work badly, so that NUTS can run instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import UnsuitedError
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.optimise.trust_region import Expansion, maximise
from pmc_markov.inference.samplers.hamiltonian import (
    ChainDraws,
    Normal,
    Pointwise,
    Position,
    Statistics,
    SteeredChain,
    Steering,
    Table,
    height,
)
from pmc_markov.inference.samplers.prior import Prior

# The points to which a quadratic is fitted: a base number, and more for each coefficient.
_POINTS, _POINTS_EACH = 60, 3
_NEAR = 0.5  # the first points' scatter in sds; it is small, to avoid sudden falls in the density
_CLOSE_ENOUGH = 0.15  # the sd of the cheap density's error; it then costs few of the moves
_ROUND = 20  # draws of each chain between changes of the step
# The acceptance rate that the step aims at, were the cheap density true; and how fast it adapts.
_STEERING_RATE, _GAIN = 0.93, 3.0
_FIRST_STEP = 0.5  # in sds, for one coefficient; errors in the energy grow with the fourth power
# The scale of proposals for a log spread: as a multiple of the sd of its draws, and at the least.
_WIDER, _NARROWEST = 1.1, 0.15
_POOR = 0.5  # an acceptance rate below which NUTS is better
_BATCH = 100  # draws of each chain between reports of progress, and chances to interrupt
_FLATTEST = 1e-9  # curvature that keeps a matrix invertible


class Summarised(Pointwise, Protocol):
    """A log-likelihood that can make small tables to stand for it."""

    def expansion(self, x: Array, order: int = 2) -> Expansion:
        """The value and gradient, and if `order` is 2 the information."""

    def tables(self) -> Iterator[Table]:
        """Yield summaries of the data, each larger and more accurate than the last."""


def _quadratic(points: Array, gradients: Array) -> Quadratic:
    """Fit a quadratic by least squares to `gradients` at `points`, both (points, coefficients)."""
    centre, mean = points.mean(axis=0), gradients.mean(axis=0)
    # Symmetry is imposed where the points are round, so that no direction's errors swamp another's.
    _, lengths, axes = np.linalg.svd(points - centre, full_matrices=False)
    if not lengths[-1] > _FLATTEST * lengths[0]:
        raise UnsuitedError("the chains hardly moved")
    whiten, colour = axes.T / lengths, axes.T * lengths
    slopes = ((points - centre) @ whiten).T @ (gradients - mean) @ colour
    information = -whiten @ (slopes + slopes.T) @ whiten.T / 2
    return Quadratic(centre, information, mean + information @ centre)


def _concave(quadratic: Quadratic) -> Quadratic:
    """The quadratic with the same gradient at its centre, and no direction that curves upwards."""
    centre, information, linear = quadratic
    curvature, axes = np.linalg.eigh(information)
    positive = (axes * np.maximum(curvature, _FLATTEST)) @ axes.T
    return Quadratic(centre, positive, linear + (positive - information) @ centre)


@dataclass
class SteeredChains:
    """Chains that share one `Steering`. `cores` of them run at a time."""

    likelihood: Summarised
    prior: Prior
    random: np.random.Generator
    cores: int
    progress: Progress | None = None

    @property
    def _points(self) -> int:
        """How many points are needed to fit a quadratic."""
        return _POINTS + _POINTS_EACH * len(self.prior.taken)

    def _expansion(self, x: Array, order: int = 2) -> Expansion:
        """The log-likelihood plus the user's log priors at x, with derivatives up to `order`."""
        return self.likelihood.expansion(x, order).plus(self.prior.user_expansion(x))

    def _steer_by(self, points: Array, care: float = 1.0) -> tuple[Table, Quadratic, Quadratic]:
        """Choose the smallest table that is accurate enough at `points`, or else the largest.

        `care` divides the error allowed. Returns the table, a quadratic for what it leaves out, and
        a concave quadratic for the whole log-likelihood. Both include the user's priors.
        """
        exact = [self._expansion(x, order=1) for x in points]
        possible = np.isfinite([at.value for at in exact])
        if possible.mean() < _POOR:
            raise UnsuitedError("the posterior presses on the edge of what is possible")
        points = points[possible]
        values = np.array([at.value for at in exact])[possible]
        gradients = np.array([at.gradient for at in exact])[possible]
        outline = _concave(_quadratic(points, gradients))
        # No table can mend a user's prior that is far from normal, so the error leaves those out.
        priors = [self.prior.user_expansion(x) for x in points]
        of_priors = _quadratic(points, np.array([at.gradient for at in priors]))
        values -= [at.value - height(of_priors, x) for at, x in zip(priors, points, strict=True)]
        for table in self.likelihood.tables():
            heights, slopes = map(np.array, zip(*map(table.slope, points), strict=True))
            remainder = _quadratic(points, gradients - slopes)
            errors = values - heights - [height(remainder, x) for x in points]
            if errors.std() < _CLOSE_ENOUGH / care:
                break
        return table, remainder, outline

    def start(self, chains: int, near: Array) -> None:
        """Find the mode from `near`, and scatter the chains about it."""
        prior, spreads = self.prior, self.prior.typical_spreads
        precision = prior.precision(spreads)
        mode = maximise(lambda x: self._expansion(x).penalised(x, precision), near, 1e-4).x
        at_mode = self._expansion(mode)
        if not np.isfinite(at_mode.value + prior.level(spreads)):
            raise UnsuitedError("a prior rules out the usual start")
        linear = at_mode.gradient + at_mode.information @ mode
        outline = _concave(Quadratic(mode, at_mode.information, linear))
        root = Normal.given(outline, prior, spreads).root
        steps = self.random.standard_normal((self._points, len(mode))) @ root.T
        log_spreads = np.array([np.log(spreads), np.ones_like(spreads)])
        first = self._steer_by(mode + _NEAR * steps)
        self.steering = Steering(*first, _FIRST_STEP * len(mode) ** -0.25, log_spreads)
        self.chains = []
        for random in self.random.spawn(chains):
            step = root @ random.standard_normal(len(mode))
            while not np.isfinite((point := Position(mode + step, self.likelihood, prior)).height):
                step /= 2
            self.chains.append(SteeredChain(self.likelihood, prior, random, point, spreads))

    def _advance(self, draws: int, thinning: int = 1) -> ChainDraws:
        """Run every chain for `draws` more draws, and return arrays (chains, draws, ...)."""

        def run(chain: SteeredChain) -> ChainDraws:
            return chain.run(self.steering, draws, thinning)

        found: list[ChainDraws] = []
        for first, last in spans(len(self.chains), self.cores):
            found += in_order(run, self.chains[first:last])
        if self.progress:
            self.progress.advance(draws * len(self.chains))
        return ChainDraws(*map(np.array, zip(*found, strict=True)))

    def _learn(self, seen: list[ChainDraws], care: float) -> None:
        """Fit the steering to some draws, if they are enough."""
        x, spreads = (np.hstack([batch[k] for batch in seen]) for k in range(2))
        points = self.random.permutation(np.unique(np.vstack(list(x)), axis=0))
        if len(points) >= self._points:
            logs = np.log(spreads)
            scale = np.maximum(_WIDER * logs.std(axis=(0, 1)), _NARROWEST)
            learned = self._steer_by(points[: 2 * self._points], care)
            proposal = np.array([logs.mean(axis=(0, 1)), scale])
            self.steering = Steering(*learned, self.steering.step, proposal)

    def tune(self, draws: int, care: float = 1.0) -> None:
        """Run `draws` draws to adapt the step size, and refit the steering half way through.

        A larger `care` divides the errors allowed, which gives smaller steps and larger tables.
        """
        rounds, seen = spans(draws, _ROUND), []
        for number, (first, last) in enumerate(rounds, 1):
            seen.append(self._advance(last - first))
            mean = Statistics(*seen[-1].statistics.mean(axis=(0, 1)))
            spare = 1 - _STEERING_RATE - care * (1 - mean.steering_rate)
            step = self.steering.step * np.exp(max(_GAIN * spare, -1))
            self.steering = replace(self.steering, step=min(step, 1.0))
            if number == (len(rounds) + 1) // 2:
                self._learn(seen, care)
            if number == len(rounds) > 1 and mean.acceptance_rate < _POOR:
                raise UnsuitedError(f"only {mean.acceptance_rate:.0%} of moves were accepted")

    def draw(self, draws: int, thinning: int = 1) -> ChainDraws:
        """Take draws with no further tuning, and return arrays (chains, draws, ...)."""
        whole = None
        for first, last in spans(draws, _BATCH):
            batch = self._advance(last - first, thinning)
            # Filled in place, since the pointwise terms of a large table fill much of the memory.
            whole = whole or ChainDraws(*(np.empty((len(x), draws, x.shape[2])) for x in batch))
            for target, values in zip(whole, batch, strict=True):
                target[:, first:last] = values
        assert whole is not None
        return whole
