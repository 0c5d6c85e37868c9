"""Building a cohort's PyMC model, and summarising the chains that are drawn from it.

The model is fitted by maximum likelihood first, to find the sampler's start and its coordinates. A
*problem* is the set of targets that one set of coefficients must fit. *Standardised* coefficients
are on the optimiser's scale. The *noise* is the targets' sigma and dispersion.
"""

import dataclasses
from functools import partial

import numpy as np
import xarray as xr

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.pooling import BETWEEN_SD
from pmc_markov.cohort.fitting.search import METHODS, Settings
from pmc_markov.cohort.fitting.solution import Solution
from pmc_markov.cohort.graph.likelihood import ObservedTargets
from pmc_markov.cohort.graph.means import target_means
from pmc_markov.cohort.graph.variables import Builder, Pooled
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.graph.priors import given_params, report
from pmc_markov.graph.types import Groups, Tensor, TensorLike, TensorParams
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.estimate import Score, from_draws
from pmc_markov.inference.graph.bounded import bounded_parameters, flat_parameters
from pmc_markov.inference.graph.coefficients import standardised, to_users
from pmc_markov.inference.model import posterior_median
from pmc_markov.inference.optimise.starts import scattered
from pmc_markov.inference.parameters import Parameters, Priors
from pmc_markov.inference.restriction import Restriction

_LEAST_SPREAD = 0.05  # a chain that starts at a collapsed spread takes long to leave it
_STARTS = 10
_FAR = 30.0  # the largest size of a starting value on the unbounded scale


def _pooled(calibration: Calibration, builder: Builder) -> tuple[Tensor, list[Noise]]:
    """Add partly pooled coefficients. Return them (groups, coefficients) and the fitted noise."""
    state = calibration.pool(calibration.coefficients.centre)
    spread = state.spread if builder.flat else np.maximum(state.spread, _LEAST_SPREAD)
    _, seen, linear = state.marginal(spread)
    mean = Quadratic(state.mean, seen.sum(axis=0), linear.sum(axis=0))
    groups = Quadratic(state.xs, state.information, state.linear)
    return builder.pooled(Pooled(mean, groups, spread, BETWEEN_SD)), [state.noise]


def _separate(calibration: Calibration, builder: Builder) -> tuple[Tensor, list[Noise]]:
    """Add independent coefficients for each problem. Return them, and each one's fitted noise."""
    coefficients = calibration.coefficients
    centres = np.tile(coefficients.centre, (len(calibration.problems), 1))
    calibration.refuse_impossible(centres)
    one_start = np.zeros_like(centres[:1])
    settings = Settings(coefficients, calibration.dispersed, METHODS[0], "perf", one_start)
    fits = [solution for solution in calibration.solve(centres, settings) if solution]
    least = 1e-6 * calibration.targets.observed.scale
    noises = [fit.noise._replace(sigma=np.fmax(fit.noise.sigma, least)) for fit in fits]
    with serial_blas():
        quadratics = [
            coefficients.approximate(partial(problem.expansion, noise=noise), coefficients.centre)
            for problem, noise in zip(calibration.problems, noises, strict=True)
        ]
    penalties = [fit.penalty for fit in fits if fit.penalty is not None]
    return builder.separate(quadratics, penalties, calibration.pooling == "complete"), noises


def _means(calibration: Calibration, params: Tensor) -> Tensor:
    """Return the targets' means as a tensor, for `params` on the user's scale."""
    coefficients = calibration.coefficients
    is_linear = coefficients.bounds is None
    return target_means(
        calibration.whole, standardised(coefficients, params) if is_linear else params
    )


def _groups(calibration: Calibration) -> list[str] | None:
    """Return the groups' names if each has separate coefficients, and otherwise None."""
    return None if calibration.pooling == "complete" else calibration.targets.groups


def _likelihood(calibration: Calibration, name: str, prefix: str) -> ObservedTargets:
    """Prepare to add the targets to a PyMC model. Only unpooled groups have separate noise."""
    targets = calibration.targets
    which = targets.group * (calibration.pooling == "none")
    return ObservedTargets(targets.observed, which, calibration.dispersed, name, prefix)


def build(whole: Calibration, priors: Priors, fixed: Array) -> None:
    """Add the priors and the likelihood of a `CohortModel` to the current PyMC model."""
    calibration = whole.restricted(Restriction.of(whole.coefficients, fixed))
    coefficients = calibration.coefficients
    check_limit("coefficients", len(calibration.problems) * len(coefficients.names))
    builder = Builder(coefficients, priors, fixed)
    theta, noises = (_pooled if whole.pooling == "partial" else _separate)(calibration, builder)
    _observe_near(
        whole, report(to_users(coefficients, theta), fixed, _groups(whole)), builder, noises
    )


def build_bounded(whole: Calibration, priors: Priors, fixed: Array, start: Array) -> None:
    """Add the priors and the likelihood of a `StateTransitionModel` to the current PyMC model.

    Its parameters have bounds. `start` is where the preliminary fit starts, on the unbounded scale.
    """
    restriction = Restriction.of(whole.coefficients, fixed)
    calibration, bounds = whole.restricted(restriction), whole.coefficients.bounds
    assert bounds is not None
    builder = Builder(restriction.rest, priors, fixed)
    offsets = scattered(np.random.default_rng(0), _STARTS, restriction.free.sum())
    settings = Settings(restriction.rest, whole.dispersed, METHODS[0], "perf", offsets)
    (solution,) = calibration.solve(start[None, restriction.free], settings)
    if solution is None:
        raise ModelError("The targets are impossible at the start. Check them, and the bounds.")
    sigma, dispersion = solution.noise
    noise = Noise(np.fmax(sigma, 1e-6 * whole.targets.observed.scale), dispersion)
    # A weak pull towards the start keeps the chains' first point off any bound.
    near = dataclasses.replace(restriction.rest, centre=start[restriction.free]).approximate(
        partial(calibration.whole.expansion, noise=noise),
        np.clip(restriction.rest.standardise(solution.estimate.values), -_FAR, _FAR),
    )
    values = whole.coefficients.values(restriction.whole(near.mode))
    if builder.flat:
        covariance = np.linalg.inv(near.information + np.diag(restriction.rest.precision))
        params = flat_parameters(
            values, restriction.basis @ np.linalg.cholesky(covariance), bounds, fixed
        )
    else:
        params = bounded_parameters(
            Parameters(whole.coefficients.names, bounds), builder.for_terms, fixed, values
        )
    _observe_near(whole, params, builder, [noise])


def _observe_near(
    whole: Calibration, params: Tensor, builder: Builder, noises: list[Noise]
) -> None:
    """Add the noise variables, which start at the fitted `noises`, and then the targets.

    With flat priors sigma is held at its fitted value, and counts are binomial.
    """
    likelihood = _likelihood(whole, "targets", "")
    sigma, dispersion = np.transpose(noises)
    if builder.flat:
        likelihood.observe(
            _means(whole, params), np.fmax(sigma, 1e-6 * likelihood.observed.scale), None
        )
    else:
        spread = likelihood.sigma(builder.priors.get("sigma"), sigma)
        excess = likelihood.dispersion(builder.priors.get("excess_dispersion"), dispersion)
        likelihood.observe(_means(whole, params), spread, excess)


def observe(
    calibration: Calibration,
    name: str,
    params: TensorParams,
    sigma: TensorLike | None,
    dispersion: TensorLike | None,
) -> Tensor:
    """Add the targets to the user's PyMC model, at its `params`, and return their variable."""
    values = given_params(name, params, calibration.coefficients.names, _groups(calibration))
    likelihood = _likelihood(calibration, name, f"{name}_")
    spread = likelihood.sigma() if sigma is None else likelihood.given("sigma", sigma)
    excess = (
        likelihood.dispersion()
        if dispersion is None
        else likelihood.given("dispersion", dispersion)
    )
    return likelihood.observe(_means(calibration, values), spread, excess)


def join_kinds(pointwise: xr.Dataset) -> xr.Dataset:
    """Join the pointwise log-likelihoods of values and of counts into one variable, for LOO."""
    if len(pointwise) == 1:
        return pointwise
    joined = np.concatenate([terms.to_numpy() for terms in pointwise.values()], axis=2)
    bare = pointwise.drop_dims(set(pointwise.dims) - {"chain", "draw"})
    return bare.assign(targets=(("chain", "draw", "target"), joined))


def describe(calibration: Calibration, groups: Groups, fixed: Array) -> list[Solution]:
    """Summarise each problem's draws as a `Solution`, with its means at the posterior medians."""
    posterior, count = groups["posterior"], len(calibration.problems)
    noises = np.tile(Noise(), (count, 1))
    for k, name in enumerate(Noise._fields):
        if name in posterior:
            noises[:, k] = posterior[name].median(["chain", "draw"])
    xs = calibration.standardise(posterior_median(groups).reshape(count, -1))
    draws = posterior["params"].to_numpy()
    draws = draws.reshape(*draws.shape[:2], *xs.shape)
    parts = []
    for g, problem in enumerate(calibration.problems):
        means, noise = problem.means(xs[g]), Noise(*noises[g])
        objective = partial(problem.expansion, noise=noise)
        score = Score(problem.observed.log_likelihood(means, noise), np.nan, len(means))
        estimate = from_draws(calibration.coefficients.names, draws[:, :, g], score)
        used = np.full(len(means), np.isnan(fixed).sum() / len(means))
        edf = calibration.coefficients.posterior_edf(objective, draws[:, :, g]) * np.isnan(fixed)
        parts.append(Solution(estimate, noise, means, used, edf))
    return parts
