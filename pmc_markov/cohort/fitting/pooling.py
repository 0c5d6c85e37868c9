"""Partial pooling: each group's standardised coefficients are normal about a common mean.

Each round fits every group under that prior, and then maximises the Laplace approximation to the
restricted likelihood over the standard deviations between groups.

Those standard deviations are called *spreads*. Each group's log-likelihood is approximated near its
mode by the quadratic `linear @ x - x @ information @ x / 2`, in p coefficients.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pmc_markov.cohort.data.noise import Noise, Observed
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.cohort.fitting.solution import Solution
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.estimate import FLAT, Estimate, Score, invert_information
from pmc_markov.inference.optimise.trust_region import Expansion, maximise

BETWEEN_SD = 0.5  # the scale of the default prior on the spreads
_SPREADS = (1e-4, 10.0)  # from as good as complete pooling to as good as none
_MOST_ROUNDS = 100
_UNDAMPED_ROUNDS = 10  # spreads that still move after these are cycling, so their steps are halved
_SETTLED = 1e-5  # a mode's squared move, in standard errors


class Hierarchy(NamedTuple):
    """The groups' modes and quadratic log-likelihoods, and the distribution that they share."""

    xs: Array  # (groups, p): the modes
    information: Array  # (groups, p, p)
    linear: Array  # (groups, p)
    mean: Array  # (p,)
    spread: Array  # (p,): standard deviations between groups
    noise: Noise
    converged: bool

    def marginal(self, spread: Array) -> tuple[Array, Array, Array]:
        """Integrate out each group's coefficients, given the spreads.

        Return each group's covariance given the mean (groups, p, p), and the information (groups,
        p, p) and linear term (groups, p) of the quadratic that it contributes to the mean.
        """
        covariance = np.linalg.inv(self.information + np.diag(spread**-2))
        pull = covariance / spread[:, None] ** 2
        seen = pull @ self.information
        linear = np.einsum("gij,gj->gi", pull, self.linear)
        return covariance, (seen + seen.swapaxes(1, 2)) / 2, linear


def _update(state: Hierarchy) -> tuple[Array, Array]:
    """Return the mean and spreads that maximise the restricted likelihood of the quadratics.

    The mean moves by at most 1 in each coefficient.
    """
    from scipy.optimize import minimize

    # Working about the present mean keeps the terms small where the data are very precise.
    state = state._replace(linear=state.linear - state.information @ state.mean)
    separate = np.einsum(
        "gij,gj->gi", np.linalg.pinv(state.information, hermitian=True), state.linear
    )

    def parts(log_spread: Array) -> tuple[float, Array, Array]:
        """Minus the restricted log-likelihood, its gradient, and the best move of the mean."""
        spread = np.exp(log_spread)
        covariance, seen, linear = state.marginal(spread)
        total = seen.sum(axis=0) + 1e-3 * FLAT * np.eye(len(spread))
        shift = np.linalg.solve(total, linear.sum(axis=0))
        uncertain = np.linalg.inv(total)
        pulls = linear - seen @ shift
        value = (pulls * (separate - shift)).sum() + np.linalg.slogdet(total)[1]
        value += 2 * len(seen) * log_spread.sum() - np.linalg.slogdet(covariance)[1].sum()
        slope = np.einsum("gii->i", seen - seen @ uncertain @ seen) - (pulls**2).sum(axis=0)
        return value / 2, slope * spread**2, shift

    box = [tuple(np.log(_SPREADS))] * len(state.mean)
    # A spread that has collapsed has no slope, so the search starts a little above it.
    start = np.log(np.maximum(state.spread, 0.03))
    found = minimize(
        lambda v: parts(v)[:2], start, jac=True, method="L-BFGS-B", bounds=box, tol=1e-12
    )
    best = found.x
    return state.mean + np.clip(parts(best)[2], -1, 1), np.exp(best)


def _under_prior(problem: Problem, state: Hierarchy, x: Array) -> Expansion:
    """Return a group's objective and derivatives at `x`, with the population's log prior added."""
    return problem.expansion(x, state.noise).penalised(x - state.mean, state.spread**-2)


def fit_hierarchy(
    problems: list[Problem], observed: Observed, start: Array, dispersed: bool
) -> Hierarchy:
    """Fit the groups, and then their mean, spreads and noise, in turn until the modes settle."""
    count, p = len(problems), len(start)
    xs = np.tile(start, (count, 1))
    information = np.zeros((count, p, p))
    linear = np.zeros((count, p))
    spread, noise = np.full(p, BETWEEN_SD), Noise(0.01 * observed.scale)
    state = Hierarchy(xs, information, linear, start, spread, noise, converged=False)
    with Progress("Pooling, round") as progress:
        for round_ in range(_MOST_ROUNDS):
            before = xs.copy()
            precision = state.spread**-2
            means = []
            used = []
            arrived = True
            for g, problem in enumerate(problems):
                found = maximise(partial(_under_prior, problem, state), xs[g], 1e-9, radius=1.0)
                expansion = problem.expansion(found.x, state.noise)
                xs[g] = found.x
                information[g] = expansion.information
                arrived = arrived and found.converged
                linear[g] = expansion.gradient + expansion.information @ found.x
                means.append(problem.means(found.x))
            for edf, fitted in zip(_edf(state).sum(axis=1), means, strict=True):
                used.append(np.full(len(fitted), min(edf / len(fitted), 1.0)))
            noise = observed.estimate(np.concatenate(means), np.concatenate(used), dispersed)
            change = xs - before
            moved = np.einsum("gi,gij,gj->g", change, information + np.diag(precision), change)
            if round_ > 1 and moved.max() < _SETTLED:
                return state._replace(converged=arrived)
            mean, spread = _update(state)
            pace = 1.0 if round_ < _UNDAMPED_ROUNDS else 0.5
            spread = state.spread * (spread / state.spread) ** pace
            sigma = np.fmax(noise.sigma, 1e-8 * observed.scale)
            noise = noise._replace(sigma=float(sigma))
            state = state._replace(mean=mean, spread=spread, noise=noise)
            progress.advance()
    return state


def _covariances(state: Hierarchy) -> tuple[Array, Array, Array]:
    """Return three arrays from which the groups' uncertainty follows.

    They are each group's covariance given the mean, the derivative of each group's mode by the
    mean, both shaped (groups, p, p), and the information about the mean, shaped (p, p).
    """
    covariance, seen, _ = state.marginal(state.spread)
    return covariance, covariance / state.spread**2, seen.sum(axis=0)


def _edf(state: Hierarchy) -> Array:
    """Return the effective degrees of freedom of each coefficient, shaped (groups, p)."""
    covariance, slope, total = _covariances(state)
    covariance = covariance + slope @ np.linalg.pinv(total, hermitian=True) @ slope.swapaxes(1, 2)
    return (covariance * state.information).sum(axis=2)


def describe(
    state: Hierarchy, problems: list[Problem], coefficients: Coefficients
) -> tuple[list[Solution], dict[str, Array]]:
    """Return each group's solution, and the population's `estimate`, `se` and `sd_between_groups`.

    All the estimates are on the user's scale.
    """
    conditional, slope, total = _covariances(state)
    to_user = coefficients.to_user
    travelled, names = state.mean - coefficients.centre, coefficients.names
    uncertain, flat = invert_information(total, np.eye(len(total)), travelled)
    flat = None if flat is None else flat @ to_user.T
    covariances = conditional + slope @ uncertain @ slope.swapaxes(1, 2)
    solutions = []
    edfs = _edf(state)
    for x, covariance, edf, problem in zip(state.xs, covariances, edfs, problems, strict=True):
        means = problem.means(x)
        value = problem.observed.log_likelihood(means, state.noise)
        spread = to_user @ covariance @ to_user.T
        score = Score(value, edf.sum(), len(means))
        estimate = Estimate(names, coefficients.values(x), spread, *score, state.converged, flat)
        variance, axes = np.linalg.eigh(covariance)
        used = np.full(len(means), edf.sum() / len(means))
        solutions.append(
            Solution(estimate, state.noise, means, used, edf, curvature=1 / variance, axes=axes)
        )
    se = np.sqrt(np.diag(to_user @ uncertain @ to_user.T))
    se = np.where(solutions[0].estimate.undetermined, np.inf, se)
    between = np.sqrt(to_user**2 @ state.spread**2)
    return solutions, {
        "estimate": coefficients.values(state.mean),
        "se": se,
        "sd_between_groups": between,
    }
