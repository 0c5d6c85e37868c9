"""From the end of a search to an estimate, with intervals that have been checked."""

import contextlib
import dataclasses
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective, OutOfTime
from pmc_markov.compartment.fitting.profile_intervals import ProfileTracer, can_refit
from pmc_markov.compartment.fitting.response_surface import NoisyMaximum
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.core.errors import ConvergenceWarning, IdentifiabilityWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import ROOTS, Estimate, Score, invert_noisy

_FLAT = 0.05  # information below this leaves a factor of 6,000 open, on the log scale
_RUNS, _HURRIED_RUNS = 10, 3  # filters for the height of the maximum
_LOUD, _MORE = 0.3, 4  # if that height's error is above this, it gets so many times the particles
_FEWEST = 1000  # particles for that height
_TOO_LOUD = 1.5  # an error that makes the height useless for comparing models
_NOISY = 1.0  # above this sd of the log-likelihood, no interval is narrower than the guide's
_OPEN = 3.0  # standard errors, for the draws on a side where the interval has no end
_NOTABLE = 1.75  # an interval that is widened by more gets a warning


class Filtering(NamedTuple):
    """How a fit's likelihood was estimated. Saved files rely on these names; old ones lack some."""

    particles: int
    seed: int  # of every question
    log_likelihood_se: float
    sided_se: Array | None = None  # (2, parameters): for each end of an interval, or NaN if unknown
    unit: Array | None = None  # of each parameter, in the search
    searched: int | None = None  # the search's particles

    def interval(self, estimate: Estimate, level: float) -> Array:
        """The ends of each parameter's interval, shaped (2, parameters), with any checked sides."""
        if self.sided_se is None:
            return estimate.interval(level)
        errors = np.where(np.isnan(self.sided_se), estimate.se, self.sided_se)
        return estimate.shifted(np.array([[-1], [1]]) * errors * estimate.critical_value(level))


def measured(
    objective: Objective, theta: Array, particles: int, runs: int = _RUNS
) -> tuple[float, float]:
    """The log-likelihood at some parameters, without any prior, and its standard error."""
    points = np.tile(objective.space.point(theta), (runs, 1))
    return objective.likelihood.combine(objective.rows(points, particles))


def _tracers(search: Search, maximum: NoisyMaximum) -> list[tuple[ProfileTracer, int, float]]:
    """For each coordinate: a tracer, its place there, and its whole error over its error there.

    A specific parameter is checked in its own series alone, with the shared ones held.
    """
    objective, guide, particles = search.objective, search.guide, search.particles
    whole = ProfileTracer(objective, guide, maximum, particles, can_refit(objective, particles))
    tracers = [(whole, k, 1.0) for k in range(objective.size)]
    if not objective.is_grouped:
        return tracers
    specific = np.flatnonzero(objective.ensemble.sharing[objective.space.moving] == 1)
    for part, own in objective.moving_only(specific, search.theta).parts:
        own, refits = specific[own], can_refit(part, particles * len(objective.parts))
        its_maximum = NoisyMaximum(maximum.centre[own], maximum.information[np.ix_(own, own)], True)
        tracer = ProfileTracer(part, guide and guide.on(part), its_maximum, particles, refits)
        for j, k in enumerate(own):
            tracers[k] = tracer, j, np.sqrt(whole.covariance[k, k] / tracer.covariance[j, j])
    return tracers


def _check_intervals(search: Search, estimate: Estimate) -> Array:
    """(2, parameters): the standard errors that give each end of the intervals; NaN if unknown."""
    objective, errors = search.objective, np.zeros((2, len(estimate.names)))
    errors[:, objective.space.moving] = np.nan
    if search.maximum is None or search.timed_out:
        return errors
    tracers = _tracers(search, search.maximum)
    slope = objective.space.slope(estimate.values)
    search.timed_out = True
    with contextlib.suppress(OutOfTime):
        for k, position in enumerate(objective.space.moving):
            objective.progress.stage(f"checking the interval of {estimate.names[position]}")
            tracer, place, wider = tracers[k]
            scale = slope[position, k] * wider
            errors[:, position] = scale * tracer.errors(place, estimate.se[position] / scale)
        search.timed_out = False
    return errors


def _doubted(search: Search, estimate: Estimate, errors: Array) -> Array:
    """`errors`, widened where the Gaussian approximation is flatter and the filter is noisy.

    Refits by a noisy filter can lose a ridge, and then any end seems to have fallen enough.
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
    """The estimate, whose draws reach as far to each side as the checked intervals do."""
    errors = np.where(np.isnan(errors), estimate.se, errors)
    wider = np.flatnonzero((errors > estimate.se * (1 + 1e-6)).any(axis=0) & (estimate.se > 0))
    if not len(wider):
        return estimate
    ways, se = np.eye(len(estimate.se))[wider], estimate.se[wider, None]
    # An interval that has no end leaves its draws at a distance that the model can still run at.
    reaches = np.where(np.isinf(errors.T[wider]), _OPEN * se, errors.T[wider])[..., None] * ROOTS
    return replace(estimate, skews=np.stack([ways / se, ways], axis=1), skew_reaches=reaches)


def conclude(search: Search, chosen: bool) -> tuple[Estimate, Filtering]:
    """The estimate, and how it was found. `chosen` says whether the user set the particles."""
    ensemble, space, theta = search.objective.ensemble, search.objective.space, search.theta
    size = len(space.moving)
    information = search.maximum.information if search.maximum else np.zeros((size, size))
    covariance, flat = invert_noisy(information, space.slope(theta), _FLAT)
    score = Score(np.nan, size, int((~np.isnan(ensemble.observed)).sum()))
    estimate = Estimate(ensemble.names, theta, covariance, *score, False, flat, bounds=space.bounds)
    errors = _doubted(search, estimate, _check_intervals(search, estimate))
    estimate = _with_sides(estimate, errors)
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
    estimate = dataclasses.replace(
        estimate, log_likelihood=value, converged=found and error < _TOO_LOUD
    )
    seed = search.objective.seed()
    return estimate, Filtering(particles, seed, error, errors, space.unit, search.particles)


def warn_of_maximum(estimate: Estimate, filtering: Filtering, timed_out: bool) -> None:
    """Say what cannot be trusted."""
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
