"""Fitting one set of coefficients, and finding what the targets leave open.

The default is Gauss-Newton in a trust region: the information is J'J, from the Jacobian J of the
standardised residuals, so it is never indefinite. Where the noise is estimated and moves the
maximum, the two are updated in turn. Uncertainty comes from the singular values of J.

Each `x` holds standardised coefficients, on the optimiser's scale. The *noise* is the sd of
least-squares targets and the dispersion of counts.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.fitting.batch import Batch, HeadStart, suits_batch
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.cohort.fitting.solution import Solution
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.types import Array, Options, Smoothing
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.estimate import FLAT, Estimate, invert, root_if_needed
from pmc_markov.inference.optimise.edges import with_edges
from pmc_markov.inference.optimise.smoothing import fit_penalised
from pmc_markov.inference.optimise.starts import Mode, distinct
from pmc_markov.inference.optimise.trust_region import Expansion, bounded_step, maximise

METHODS = ("gauss-newton", "bfgs", "nelder-mead")
_RANK = 1e-8  # a singular value this far below the largest is rounding error
_ROUNDING = 1e-27  # the square of a share's rounding error after a long run, relative to its size
_GAIN = 1e-11  # a gain in log-likelihood that is not worth another step
_FIRST_SIGMA = 0.01  # of the targets' size: it weighs least squares until residuals are known
_MOST_ROUNDS = 50  # of updating the noise; a handful is usual


@dataclass(frozen=True)
class Settings:
    """How to search: the arguments of `fit()`, with the coefficients that are being fitted."""

    coefficients: Coefficients
    dispersed: bool
    method: str
    smoothing: Smoothing
    offsets: Array  # (starts, coefficients): added to the start, with zeros first

    def batches(self, problems: list[Problem]) -> bool:
        """Return whether these problems are first searched together, as a `Batch`."""
        is_plain = self.method == METHODS[0] and len(self.offsets) == 1
        width = len(self.coefficients.names)
        return is_plain and not self.coefficients.penalties and suits_batch(problems, width)


class _SearchEnd(NamedTuple):
    """Where a search ended, before its uncertainty is described."""

    x: Array
    noise: Noise
    penalty: Array  # on each coefficient
    used: Array  # the share of a degree of freedom that each target loses to the fit
    edf: Array
    converged: bool
    calls: int
    smoothness: dict[str, float]
    others: list[Array]  # the ends of the other starts that converged


def _maximise(
    problem: Problem, x: Array, noise: Noise, method: str, head: HeadStart | None = None
) -> tuple[Array, float, bool, int]:
    """Maximise the objective from `x`, or from any `head` start, with the noise held fixed.

    Return the end point, its objective, whether it is a maximum, and the number of evaluations.
    """
    # Least squares is scaled to the targets' size, so only rounding sets its tolerance.
    exact = _ROUNDING * len(problem.observed.value) * (problem.observed.scale / noise.sigma) ** 2
    tolerance = exact if problem.observed.plain.all() else _GAIN
    if method == "gauss-newton":
        objective = partial(problem.expansion, noise=noise)
        x, first, calls = head or (x, None, 0)
        found = maximise(
            objective, x, tolerance, relative=_GAIN, radius=1.0, steps=1000, first=first
        )
        return found.x, found.expansion.value, found.converged, calls + found.calls
    from scipy.optimize import minimize

    size = -problem.expansion(x, noise).value or 1.0

    def with_gradient(y: Array) -> tuple[float, Array]:
        value, gradient = problem.swept(y, noise)
        return (-value / size, -gradient / size) if np.isfinite(value) else (1e300, 0 * y)

    def without_gradient(y: Array) -> float:
        value = problem.observed.objective(problem.means(y), noise)[0]
        return np.nan_to_num(-value / size, nan=np.inf)

    if method == "bfgs":
        result = minimize(with_gradient, x, jac=True, method="BFGS", options={"gtol": 1e-30})
    else:
        options: Options = {
            "xatol": 1e-9,
            "fatol": np.inf,
            "maxfev": 2000 * len(x),
            "adaptive": len(x) > 2,
        }
        options["initial_simplex"] = x + np.eye(len(x) + 1, len(x), -1) / 4
        result = minimize(without_gradient, x, method="Nelder-Mead", options=options)
    # SciPy's own verdict depends on scale, so judge by the gain that a Newton step still expects.
    expansion = problem.expansion(result.x, noise)
    curvature, axes = np.linalg.eigh(expansion.information)
    left = (
        expansion.gradient @ axes @ bounded_step(np.abs(curvature), expansion.gradient @ axes, 1.0)
    )
    enough = 1e-6 * abs(expansion.value) + (1e12 * exact if problem.observed.plain.all() else 1e-6)
    return result.x, expansion.value, left <= enough, result.nfev


def _leverage(problem: Problem, x: Array, noise: Noise, penalty: Array) -> tuple[Array, Array]:
    """Return the targets' means, and the degrees of freedom that each loses to the fit."""
    observed = problem.observed
    if not penalty.any() and (count := len(observed.value)) > len(x):
        return problem.means(x), np.full(count, len(x) / count)
    means, jacobian = problem.evaluate(x)
    stacked = np.vstack([jacobian / observed.sd(means, noise)[:, None], np.diag(np.sqrt(penalty))])
    left, singular, _ = np.linalg.svd(stacked, full_matrices=False)
    return means, (left[: len(means), singular > _RANK * singular[0]] ** 2).sum(axis=1)


def _first_noise(problem: Problem) -> Noise:
    return Noise(_FIRST_SIGMA * problem.observed.scale)


def _search(
    problem: Problem, start: Array, settings: Settings, head: HeadStart | None
) -> _SearchEnd | None:
    """Return the best fit over the starts, or None if the targets are impossible at all of them."""
    observed, coefficients = problem.observed, settings.coefficients
    noise = _first_noise(problem)
    ends = [_maximise(problem, x, noise, settings.method, head) for x in start + settings.offsets]
    best = max(end[1] for end in ends)
    if not np.isfinite(best):
        return None
    # Of equal maxima the one nearest the start is kept, so that the seed does not choose.
    tie = 1e-6 * abs(best) + (1e-12 if observed.plain.any() else 1e-6)
    ends.sort(key=lambda c: (min(c[1], best - tie), c[2], -np.linalg.norm(c[0] - start)))
    ends.reverse()
    x, _, converged, _ = ends[0]
    calls = sum(end[3] for end in ends)
    penalty = np.zeros(len(x))
    smoothness = {}
    edf = np.ones(len(x))
    # Where targets of several kinds or a penalty compete, the noise moves the maximum.
    scaled = observed.plain.any() or (settings.dispersed and observed.has_counts)
    mixed = not (observed.plain.all() or observed.counted.all())
    coupled = bool(coefficients.penalties) or (scaled and mixed)
    for round_ in range(_MOST_ROUNDS):
        if coefficients.penalties:
            objective, origin = partial(problem.expansion, noise=noise), x if round_ else start
            found = fit_penalised(objective, origin, coefficients, settings.smoothing)
            x = found.x
            penalty = found.penalty
            edf = found.edf
            converged = found.converged
            smoothness = dict(zip(coefficients.penalties, found.smoothing.tolist(), strict=True))
        elif round_:
            x, _, converged, more = _maximise(problem, x, noise, settings.method)
            calls += more
        means, used = _leverage(problem, x, noise, penalty)
        previous = noise
        noise = observed.estimate(means, used, settings.dispersed)
        ratio = np.nan_to_num(np.divide(noise, previous), nan=1.0)
        if not coupled or np.abs(np.log(ratio)).max() < (1e-2 if coefficients.penalties else 1e-7):
            break
    else:
        converged = False
    others = [end[0] for end in ends[1:] if end[2]]
    return _SearchEnd(x, noise, penalty, used, edf, bool(converged), calls, smoothness, others)


def _modes(
    problem: Problem, ends: list[Array], noise: Noise, coefficients: Coefficients
) -> dict[str, Array]:
    """Find the distinct maxima among the searches' `ends`, the first of which is the fit.

    Return, for each, its `fall` in log-likelihood from the best, the number of `hits` that it had,
    and its `values` on the user's scale.
    """
    observed = problem.observed
    noise = noise._replace(sigma=np.fmax(noise.sigma, 1e-6 * observed.scale))

    def objective(x: Array) -> float:
        return observed.objective(problem.means(x), noise)[0]

    def mode(x: Array) -> Mode:
        expansion = problem.expansion(x, noise)
        curvature = np.linalg.eigvalsh(np.nan_to_num(expansion.information))
        return Mode(x, expansion.value, curvature[0] < max(FLAT, 1e-12 * curvature[-1]))

    found = distinct(list(map(mode, ends)), objective) if ends[1:] else [Mode(ends[0], 0.0, False)]
    return {
        "fall": np.array([max(found[0].value - maximum.value, 0.0) for maximum in found]),
        "hits": np.array([maximum.hits for maximum in found]),
        "values": coefficients.values(np.array([maximum.x for maximum in found])),
    }


def _describe(
    problem: Problem, settings: Settings, start: Array, found: _SearchEnd, information: Array | None
) -> Solution:
    """Return the solution at a maximum, with its covariance and any directions that are flat.

    `information` is the observed one, if that is known already.
    """
    x, noise, penalty, used, edf, converged, calls, smoothness, others = found
    modes = _modes(problem, [x, *others], noise, settings.coefficients)
    observed = problem.observed
    coefficients = settings.coefficients
    if coefficients.bounds is not None:
        x = coefficients.standardise(coefficients.values(x))  # as near a bound as can be told
        start = np.zeros(len(x))  # the way back from a bound is towards the middle
    to_user = coefficients.slopes(x)
    means, jacobian = problem.evaluate(x)
    # With no target to spare, sigma is unknown: only what is determined can be told, not how well.
    unknown = observed.plain.any() and np.isnan(noise.sigma)
    sd = observed.sd(means, Noise(1e-6 * observed.scale) if unknown else noise)
    stacked = np.vstack([jacobian / sd[:, None], np.diag(np.sqrt(penalty))])
    _, singular, axes = np.linalg.svd(stacked, full_matrices=False)
    curvature = singular**2
    axes = axes.T
    floor = max(FLAT, (_RANK * singular[0]) ** 2)
    firm = curvature > floor
    if not observed.plain.any() and not penalty.any() and firm.any():
        information = problem.observed_information(x, noise) if information is None else information
        seen = axes[:, firm].T @ information @ axes[:, firm]
        values, rotation = np.linalg.eigh(np.nan_to_num(seen))
        if values[0] > max(floor, 1e-7 * values[-1]):  # else differences are too rough to use
            curvature[firm], axes[:, firm] = values, axes[:, firm] @ rotation
    covariance, flat = invert(curvature, axes, to_user, x - start, floor)
    spreads = observed.plain | (observed.counted & settings.dispersed)
    left = (1 - used[spreads]).sum()
    estimate = Estimate(
        coefficients.names,
        coefficients.values(x),
        covariance * (np.nan if unknown else 1),
        observed.log_likelihood(means, noise),
        edf.sum() + observed.plain.any() + (settings.dispersed and observed.has_counts),
        len(means),
        converged,
        flat,
        bounds=coefficients.bounds,
        residual_df=left if left > 1e-6 else np.inf,
        root=None
        if unknown
        else root_if_needed(to_user, axes[:, firm] / curvature[firm] @ axes[:, firm].T),
    )
    curvature = np.where(firm, curvature, 0)
    if not unknown:

        def objective(y: Array) -> Expansion:
            return problem.expansion(y, noise).penalised(y, penalty)

        estimate = with_edges(estimate, objective, (x, start), (curvature, axes), to_user)
    return Solution(
        estimate, noise, means, used, edf, calls, smoothness, penalty, curvature, axes, modes
    )


def solve_each(problems: list[Problem], starts: Array, settings: Settings) -> list[Solution | None]:
    """Solve each problem from its row of `starts`. Such a list is one task for an executor.

    A problem gives None if its targets are impossible at every start.
    """
    heads: list[HeadStart | None] = [None] * len(problems)
    informations: Array | list[None] = [None] * len(problems)
    with serial_blas(), np.errstate(all="ignore"):
        batch = Batch(problems) if settings.batches(problems) else None
        if batch:
            heads = batch.approach(starts, np.array([*map(_first_noise, problems)]))
        found = [*map(_search, problems, starts, [settings] * len(problems), heads)]
        if batch and not all(problem.observed.plain.any() for problem in problems):
            xs = [end.x if end else x for end, x in zip(found, starts, strict=True)]
            noises = [end.noise if end else Noise() for end in found]
            informations = batch.observed_information(np.array(xs), np.array(noises))
        return [
            end and _describe(problem, settings, start, end, information)
            for problem, start, end, information in zip(
                problems, starts, found, informations, strict=True
            )
        ]
