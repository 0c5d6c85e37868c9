"""Turning the end of a particle filter's search into an estimate with checked intervals.

The search gives a noisy quadratic about the maximum. A *tracer* checks each end of an interval
against the profile likelihood. The outcome is a *sided* standard error for each end: the one that
would put a Wald interval's end there. The *guide* is a Gaussian approximation of the likelihood. A
*specific* parameter belongs to one series, such as a town, and the others are shared.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective, OutOfTime
from pmc_markov.compartment.fitting.profile_intervals import ProfileTracer, can_refit
from pmc_markov.compartment.fitting.response_surface import NoisyMaximum
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compute.threads import in_order
from pmc_markov.core.errors import ConvergenceWarning, IdentifiabilityWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import ROOTS, Estimate, Score, invert_noisy

_FLAT = 0.05  # information below this leaves a factor of 6,000 open, on the log scale
_RUNS, _HURRIED_RUNS = 10, 3  # filters that measure the log-likelihood at the maximum
_LOUD, _MORE = 0.3, 4  # if its error is above the first, the particles are multiplied by the second
_FEWEST = 1000  # particles for that measurement
_TOO_LOUD = 1.5  # an error that makes the log-likelihood useless for comparing models
_NOISY = 1.0  # above this sd of the log-likelihood, no interval is narrower than the guide's
_OPEN = 3.0  # standard errors, for the draws on a side where the interval has no end
_NOTABLE = 1.75  # an interval that is widened by more gets a warning


class Filtering(NamedTuple):
    """How a fit's likelihood was estimated. Saved files rely on these names; old ones lack some."""

    particles: int
    seed: int  # for the states, forecasts and profiles that the fit is asked for
    log_likelihood_se: float
    sided_se: Array | None = None  # (2, parameters): for each end of an interval, or NaN if unknown
    unit: Array | None = None  # of each parameter, in the search
    searched: int | None = None  # the search's particles
    steps: list[Array] | None = None  # of an ODE's walks: the likeliest in each series

    def interval(self, estimate: Estimate, level: float) -> Array:
        """Return the ends of each parameter's interval, shaped (2, parameters).

        An end that has been checked uses its sided standard error.
        """
        if self.sided_se is None:
            return estimate.interval(level)
        errors = np.where(np.isnan(self.sided_se), estimate.se, self.sided_se)
        return estimate.shifted(np.array([[-1], [1]]) * errors * estimate.critical_value(level))


def measured(
    objective: Objective, theta: Array, particles: int, runs: int = _RUNS
) -> tuple[float, float]:
    """Return the log-likelihood at `theta` and its Monte Carlo error, from `runs` filters.

    Any prior is left out.
    """
    points = np.tile(objective.space.point(theta), (runs, 1))
    return objective.likelihood.combine(objective.rows(points, particles))


def _tracers(search: Search, maximum: NoisyMaximum) -> list[tuple[ProfileTracer, int, float]]:
    """Return (tracer, index, ratio) for each coordinate of the search.

    `index` is the coordinate's position in its tracer. A specific parameter is checked in its
    series alone, with the shared ones held. `ratio` is the coordinate's standard error in the whole
    model over that in its tracer.
    """
    objective, guide, particles = search.objective, search.guide, search.particles
    whole = ProfileTracer(objective, guide, maximum, particles, can_refit(objective, particles))
    tracers = [(whole, k, 1.0) for k in range(objective.size)]
    if not objective.is_grouped:
        return tracers
    specific = np.flatnonzero(objective.ensemble.sharing[objective.space.moving] == 1)
    for part, indices in objective.moving_only(specific, search.theta).parts:
        indices, refits = specific[indices], can_refit(part, particles * len(objective.parts))
        local = NoisyMaximum(
            maximum.centre[indices], maximum.information[np.ix_(indices, indices)], True
        )
        tracer = ProfileTracer(part, guide and guide.on(part), local, particles, refits)
        for j, k in enumerate(indices):
            tracers[k] = tracer, j, np.sqrt(whole.covariance[k, k] / tracer.covariance[j, j])
    return tracers


def _check_intervals(search: Search, estimate: Estimate) -> Array:
    """Return the sided standard errors, shaped (2, parameters).

    They are 0 for fixed parameters, and NaN where unknown. If the time runs out during the checks,
    `search.timed_out` is set.
    """
    objective, errors = search.objective, np.zeros((2, len(estimate.names)))
    errors[:, objective.space.moving] = np.nan
    if search.maximum is None or search.timed_out:
        return errors
    slope = objective.space.slope(estimate.values)

    @np.errstate(all="ignore")  # which a new thread would not inherit
    def check(k: int) -> Array:
        (tracer, place, wider), position = tracers[k], objective.space.moving[k]
        scale = slope[position, k] * wider
        return scale * tracer.errors(place, estimate.se[position] / scale)

    search.timed_out = True
    with contextlib.suppress(OutOfTime):
        objective.progress.stage("checking the intervals")
        tracers = [(x.apart(), k, ratio) for x, k, ratio in _tracers(search, search.maximum)]
        # Without refits a check has too few filters at a time to fill the cores.
        each = map if tracers[0][0].refits else in_order
        for position, found in zip(
            objective.space.moving, each(check, range(objective.size)), strict=True
        ):
            errors[:, position] = found
        search.timed_out = False
    return errors


def _widened_by_guide(search: Search, estimate: Estimate, errors: Array) -> Array:
    """Return the sided `errors`, raised to the guide's where the filter is noisy.

    Refits by a noisy filter can lose a ridge, and then the likelihood seems to have fallen enough
    at any end. Nothing changes if the search itself used the guide.
    """
    objective, guide = search.untimed, Guide.of(search.untimed)
    if search.maximum is None or search.timed_out or guide is None or search.guide:
        return errors
    if objective.noise(search.maximum.centre, search.particles) < _NOISY:
        return errors
    information = guide.expansion(search.maximum.centre).information
    covariance = invert_noisy(information, objective.space.slope(estimate.values), _FLAT)[0]
    guided = np.sqrt(np.abs(np.diag(covariance)))
    return np.where(guided > np.where(np.isnan(errors), estimate.se, errors), guided, errors)


def _with_sides(estimate: Estimate, errors: Array) -> Estimate:
    """Return the estimate, skewed so that its draws reach as far as the checked intervals do."""
    errors = np.where(np.isnan(errors), estimate.se, errors)
    wider = np.flatnonzero((errors > estimate.se * (1 + 1e-6)).any(axis=0) & (estimate.se > 0))
    if not len(wider):
        return estimate
    ways, se = np.eye(len(estimate.se))[wider], estimate.se[wider, None]
    # An interval that has no end leaves its draws at a distance that the model can still run at.
    reaches = np.where(np.isinf(errors.T[wider]), _OPEN * se, errors.T[wider])[..., None] * ROOTS
    return replace(estimate, skews=np.stack([ways / se, ways], axis=1), skew_reaches=reaches)


def _with_edges(estimate: Estimate, errors: Array) -> Estimate:
    """Return the estimate with an edge for each flat parameter whose checked interval has one end.

    Its draws then reach as far as that end, and no further.
    """
    if estimate.flat is None:
        return estimate
    moved = estimate.flat != 0
    is_alone = (moved.sum(axis=1) == 1) & (moved @ moved.sum(axis=0) == 1)
    sides = errors[:, moved.argmax(axis=1)].T * [-1, 1]
    is_edge = is_alone & np.isinf(sides).any(axis=1) & np.isfinite(sides).any(axis=1)
    if not is_edge.any():
        return estimate
    ways = moved[is_edge] * np.nan_to_num(sides[is_edge], posinf=0, neginf=0).sum(axis=1)[:, None]
    flat = None if is_edge.all() else estimate.flat[~is_edge]
    return replace(estimate, flat=flat, edges=ways, edge_paths=ways[:, None] * ROOTS[:, None])


def conclude(search: Search, chosen: bool) -> tuple[Estimate, Filtering]:
    """Check the intervals and measure the maximum. Return the estimate and the filter's details.

    `chosen` says whether the user set the number of particles. If not, it may be raised.
    """
    ensemble, space, theta = search.objective.ensemble, search.objective.space, search.theta
    size = len(space.moving)
    information = search.maximum.information if search.maximum else np.zeros((size, size))
    covariance, flat = invert_noisy(information, space.slope(theta), _FLAT)
    score = Score(np.nan, size, int((~np.isnan(ensemble.observed)).sum()))
    estimate = Estimate(ensemble.names, theta, covariance, *score, False, flat, bounds=space.bounds)
    errors = _widened_by_guide(search, estimate, _check_intervals(search, estimate))
    estimate = _with_edges(_with_sides(estimate, errors), errors)
    search.objective.progress.stage("measuring the maximum")
    particles = min(search.particles, 2000) if search.timed_out else search.particles
    if not chosen:  # the plain filter that answers questions has as many
        particles = max(particles, _FEWEST)
    runs = _HURRIED_RUNS if search.timed_out else _RUNS
    value, error = measured(search.untimed, theta, particles, runs)
    if error > _LOUD and not (chosen or search.timed_out):
        particles *= _MORE
        value, error = measured(search.untimed, theta, particles)
    found = search.maximum is not None and search.maximum.converged and not search.timed_out
    estimate = replace(estimate, log_likelihood=value, converged=found and error < _TOO_LOUD)
    seed = search.objective.seed()
    return estimate, Filtering(particles, seed, error, errors, space.unit, search.particles)


def warn_of_maximum(estimate: Estimate, filtering: Filtering, timed_out: bool) -> None:
    """Warn of a search that timed out or did not converge, and of unreliable intervals."""
    if timed_out:
        warn(
            "The time ran out, so this is the best point so far, and its intervals are rough or "
            "absent. Give more seconds, or go on with start=fit.params.",
            ConvergenceWarning,
        )
        return
    if not estimate.converged:
        warn(
            "The fit did not settle (the log-likelihood's Monte Carlo error is "
            f"{filtering.log_likelihood_se:.2g}). Go on with start=fit.params, use more "
            "particles, or add noise to the model.",
            ConvergenceWarning,
        )
    estimate.warn_if_undetermined(
        "It may lie on a bound. Hold it with fixed=, or sample with a prior."
    )
    names, errors = np.array(estimate.names), cast(Array, filtering.sided_se)
    advice = "Report the interval, not the standard error; or see profile(), or sample()."
    if (wide := (errors > _NOTABLE * estimate.se).any(axis=0)).any():
        warn(
            f"The likelihood of {listing(names[wide], 30)} is far flatter than a quadratic, so "
            f"the interval was widened and the standard error is too small. {advice}",
            IdentifiabilityWarning,
        )
    if (lost := np.isnan(errors).any(axis=0) & ~estimate.undetermined).any():
        warn(
            f"The likelihood of {listing(names[lost], 30)} is far from a quadratic at the ends of "
            f"the interval, which may be too narrow or too wide. {advice}",
            IdentifiabilityWarning,
        )
