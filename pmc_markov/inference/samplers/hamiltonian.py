"""Hamiltonian Monte Carlo that steers by a cheap density, and accepts by the true one.

A leapfrog trajectory is reversible and keeps volume whatever force drives it. So the draws are
exact however poor the cheap density is, which can only lower the acceptance rate (Rasmussen, 2003).
The cheap density is the log-likelihood of a *table*, a small summary of the data, plus a quadratic
that is fitted to the *remainder*.

Here x is the standardised regression coefficients less their priors' centre, and a *spread* is the
standard deviation of a smooth term. The default priors are the *normal part* of the prior. Any that
the user gave for coefficients are counted with the likelihood.
"""

import math
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from pmc_markov.compute.threads import stop_flag
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.samplers.prior import Prior

# The range of a trajectory's length, in posterior sds. A quarter turn, 1.57, would give
# independent draws from a normal.
_SHORTEST, _LONGEST = 1.2, 2.4
_JITTER = 0.3  # the step varies by this share, so that no one size can stick in a tail
_MOST_STEPS = 64
_DIVERGENT = 1000.0  # the error in the energy that counts as a divergence, as in NUTS
_DEGREES = 4  # degrees of freedom of the t distribution that proposes a spread's logarithm


class Statistics(NamedTuple):
    """What `sample_stats` holds of one draw."""

    lp: float
    energy: float
    acceptance_rate: float
    steering_rate: float  # the acceptance rate if the cheap density were the true one
    diverging: bool
    n_steps: int


class Table(Protocol):
    """Data whose log-likelihood is quick to find."""

    def slope(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""

    def leapfrog(
        self, quadratic: Quadratic, root: Array, x: Array, momentum: Array, step: float, count: int
    ) -> float:
        """Take `count` leapfrog steps, moving x and `momentum` in place.

        The log density is this table's log-likelihood plus `quadratic`, and its rise is returned.
        `root` is a root of the inverse mass matrix.
        """


class Pointwise(Protocol):
    """The true log-likelihood."""

    def terms(self, x: Array) -> Array:
        """The log-likelihood of each unit that LOO may leave out, shaped (units,)."""


def height(quadratic: Quadratic, x: Array) -> float:
    """The value of a quadratic at x."""
    return float(x @ (quadratic.linear - quadratic.information @ x / 2))


def _chance(log_ratio: float) -> float:
    """The Metropolis acceptance probability for a log ratio. It is zero for NaN."""
    return math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0


class Normal(NamedTuple):
    """A normal approximation to the posterior of the coefficients, given the smooths' spreads."""

    spreads: Array
    mean: Array
    root: Array  # of the covariance; triangular
    factor: Array  # its inverse
    precision: Array  # of the normal part of the prior
    level: float  # the log of the prior at x = 0, leaving out the user's priors for coefficients

    @classmethod
    def given(cls, outline: Quadratic, prior: Prior, spreads: Array) -> "Normal":
        """Combine the quadratic `outline` with the normal part of the prior at these `spreads`."""
        precision = prior.precision(spreads)
        factor = lapack.dpotrf(outline.information + np.diag(precision), clean=True)[0]
        root = np.ascontiguousarray(lapack.dtrtri(factor)[0])
        mean = root @ (outline.linear @ root)
        return cls(spreads, mean, root, factor, precision, prior.level(spreads))

    def log_prior(self, x: Array) -> float:
        """The log density of the spreads' logs, and of the coefficients with default priors."""
        return self.level - float(self.precision @ (x * x)) / 2


@dataclass(frozen=True)
class Steering:
    """What tuning learns: the cheap density, the step size, and the proposals for spreads."""

    table: Table
    remainder: Quadratic  # the log-likelihood and the user's priors, less the table's likelihood
    outline: Quadratic  # the log-likelihood and the user's priors, whole
    step: float
    log_spreads: Array  # (2, smooths): the centre and scale from which each is proposed

    def cheap(self, x: Array) -> float:
        """Approximate the log-likelihood plus the user's log priors at x, up to a constant."""
        return self.table.slope(x)[0] + height(self.remainder, x)


class Position:
    """Coefficients x, with their exact pointwise log-likelihoods, `terms`.

    `height` is the sum of the terms, plus the log density of the user's priors for coefficients.
    """

    def __init__(self, x: Array, likelihood: Pointwise, prior: Prior) -> None:
        self.x, self.terms = x, likelihood.terms(x)
        self.height = float(self.terms.sum()) + prior.user_part(x)


class ChainDraws(NamedTuple):
    """One chain's output, with a row for each draw."""

    x: Array
    spreads: Array
    terms: Array
    statistics: Array  # in the order of `Statistics`


@dataclass
class SteeredChain:
    """One chain. It has its own generator, so that threads cannot change its draws."""

    likelihood: Pointwise
    prior: Prior
    random: np.random.Generator
    point: Position
    spreads: Array

    def _accepts(self, log_ratio: float) -> bool:
        return bool(-self.random.standard_exponential() < log_ratio)  # never, for NaN

    def _move_spreads(self, steering: Steering, normal: Normal) -> Normal:
        """Move each spread on the cheap density, and then accept all those steps or none.

        The coefficients keep their standard scores, so there is no funnel. Taking the spreads in a
        random order makes the moves reversible, which the last step needs (Liu, 2001, section 9.4).
        Returns the normal approximation at the spreads that result.
        """
        x, walked = self.point.x, normal
        scores = normal.factor @ (x - normal.mean)

        def rest(x: Array, given: Normal) -> float:
            """The normal part of the log prior, plus the log Jacobian from standard scores to x."""
            return given.log_prior(x) + np.log(given.root.diagonal()).sum()

        before = cheap = steering.cheap(x)
        level = cheap + rest(x, normal)
        for k in self.random.permutation(len(normal.spreads)):
            spreads, (centre, scale) = walked.spreads.copy(), steering.log_spreads[:, k]
            old, new = (np.log(spreads[k]) - centre) / scale, self.random.standard_t(_DEGREES)
            spreads[k] = np.exp(centre + scale * new)
            odds = (_DEGREES + 1) / 2 * np.log((_DEGREES + new**2) / (_DEGREES + old**2))
            tried = Normal.given(steering.outline, self.prior, spreads)
            there = tried.mean + tried.root @ scores
            cheap_there = steering.cheap(there)
            if self._accepts((reached := cheap_there + rest(there, tried)) - level + odds):
                x, walked, cheap, level = there, tried, cheap_there, reached
        if walked is normal:
            return normal
        end = Position(x, self.likelihood, self.prior)
        if not self._accepts(end.height - self.point.height - (cheap - before)):
            return normal
        self.point, self.spreads = end, walked.spreads
        return walked

    def _move(self, steering: Steering, normal: Normal, pull: Quadratic) -> Statistics:
        """Follow one trajectory, accept or reject its end, and return the move's statistics.

        `pull` is the quadratic remainder plus the normal part of the prior.
        """
        start, (size, span) = self.point, self.random.random(2).tolist()
        step = steering.step * (1 + _JITTER * (2 * size - 1))
        count = min(1 + int((_SHORTEST + (_LONGEST - _SHORTEST) * span) / step), _MOST_STEPS)
        x, momentum = start.x.copy(), self.random.standard_normal(len(start.x))
        kinetic = float(momentum @ momentum) / 2
        rise = steering.table.leapfrog(pull, normal.root, x, momentum, step, count)
        heat = float(momentum @ momentum) / 2 - kinetic
        lp = start.height + normal.log_prior(start.x)
        if not rise - heat > -_DIVERGENT:
            return Statistics(lp, kinetic - lp, 0.0, 0.0, True, count)
        end = Position(x, self.likelihood, self.prior)
        gain = end.height + normal.log_prior(x) - lp
        rates = _chance(gain - heat), _chance(rise - heat)
        if self._accepts(gain - heat):
            self.point, lp, kinetic = end, lp + gain, kinetic + heat
        return Statistics(lp, kinetic - lp, *rates, False, count)

    def run(self, steering: Steering, draws: int, thinning: int = 1) -> ChainDraws:
        """Continue the chain for `draws` draws, keeping one move in every `thinning`.

        A draw is marked as diverging if any move since the last one diverged.
        """
        normal, pulled = Normal.given(steering.outline, self.prior, self.spreads), None
        rows = []
        with np.errstate(all="ignore"):
            for _ in range(draws):
                if stop_flag()[0]:
                    raise CancelledError
                diverging = False
                for _ in range(thinning):
                    if len(self.spreads):
                        normal = self._move_spreads(steering, normal)
                    if normal is not pulled:
                        information = steering.remainder.information + np.diag(normal.precision)
                        pulled, pull = normal, steering.remainder._replace(information=information)
                    statistics = self._move(steering, normal, pull)
                    diverging |= statistics.diverging
                statistics = statistics._replace(diverging=diverging)
                rows.append((self.point.x, self.spreads, self.point.terms, statistics))
        return ChainDraws(*map(np.array, zip(*rows, strict=True)))
