"""The maximum of an exact likelihood, such as an ODE's, with its information and its profiles.

A wrong growth rate puts an outbreak at a time far from the data's, where the likelihood has other
maxima. So many points about the start are tried, and the best few are optimised.

`theta` is the vector of all the parameters. A point `x` holds only those that are not fixed, on the
*free scale* (unbounded, such as a logarithm) and divided by their *units*. A unit is a large step,
which changes what the model predicts by about a factor of e.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.compartment.fitting.objective import OutOfTime
from pmc_markov.compartment.fitting.search import BLIND
from pmc_markov.compartment.likelihoods.base import Fault, SeriesLikelihood
from pmc_markov.compartment.likelihoods.coordinates import Coordinates, usual_units
from pmc_markov.compute.threads import in_order, mapper
from pmc_markov.core.errors import ConvergenceWarning, warn
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.estimate import FLAT, Estimate, Score, invert
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.edges import with_edges
from pmc_markov.inference.optimise.profile import profile_table
from pmc_markov.inference.optimise.skews import is_loose, with_skews
from pmc_markov.inference.optimise.starts import first_best, scattered
from pmc_markov.inference.optimise.trust_region import Expansion, Maximum, QuasiNewton, maximise
from pmc_markov.inference.parameters import Parameters, barely_inside

_STEP = 1e-4  # of the differences of the gradient that give the information, in units
_COSTLY_STEP, _COSTLY_GAIN = 5e-3, 1e-3  # in place of `_STEP` and `_CLOSELY`, with fewer digits
_COSTLY_FLAT = 10 * _COSTLY_GAIN
_ROUGHLY, _CLOSELY = 1e-4, 1e-7  # gains in log-likelihood that are not worth another step
_ROUGH_STEPS, _NEWTON_STEPS = 100, 30
_TRIED, _TRYING_SECONDS = (16, 256), 0.5  # points about the start: the fewest and the most
_CLIMBED, _CLIMBING_SECONDS = (4, 6), 3.0
_SOLUTIONS_IN_CLIMB = 60  # for each parameter, roughly
_RESTARTS = 4  # of a quasi-Newton climb, each with its curvature found afresh
_WIDEST = 2.0  # units: the most that a start for chains may spread


def _positive(information: Array) -> Array:
    """Return an information matrix with every curvature made positive, so that steps go uphill."""
    curvature, axes = np.linalg.eigh(information)
    return (axes * (np.abs(curvature) + FLAT)) @ axes.T


@dataclass(frozen=True)
class SmoothObjective:
    """The function to maximise: the log-likelihood at a point `x`, plus any log `prior`."""

    likelihood: SeriesLikelihood
    space: Coordinates
    prior: Callable[[Array], Expansion] | None = None
    deadline: float = math.inf  # by `time.monotonic`

    @classmethod
    def about(
        cls, likelihood: SeriesLikelihood, theta: Array, moving: Array, bounds: Array
    ) -> "SmoothObjective":
        """Build an objective over the parameters at the positions `moving`, from `theta`."""
        return cls(likelihood, Coordinates(theta, moving, bounds, usual_units(theta, bounds)))

    def theta(self, x: Array) -> Array:
        """Return all the parameters at a point, with those that move kept inside their bounds."""
        theta, moving = self.space.theta(x), self.space.moving
        theta[moving] = barely_inside(theta[moving], self.space.bounds[moving])
        return theta

    def height(self, x: Array) -> float:
        """Return the objective's value at a point, or -inf where the model fails."""
        (terms,) = self.likelihood.terms(self.theta(x)[None], 0, [0])
        value = terms.sum() + (self.prior(x).value if self.prior else 0)
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf))

    def slope(self, x: Array) -> Expansion:
        """Return the value and the gradient at a point, with zeros for the information.

        The value is -inf where the model fails. It raises `OutOfTime` after the deadline.
        """
        if time.monotonic() > self.deadline:
            raise OutOfTime
        theta, none = self.theta(x), np.zeros((len(x), len(x)))
        with contextlib.suppress(Fault):
            run = self.likelihood.evaluate(theta, 0, 0, 1.0)
            gradient = self.likelihood.ensemble.by_parameter(run.gradient) @ self.space.slope(theta)
            here = Expansion(float(run.log_likelihood.sum()), gradient, none)
            here = here.plus(self.prior(x)._replace(information=none)) if self.prior else here
            if np.isfinite(here.value + here.gradient.sum()):
                return here
        return Expansion(-np.inf, 0 * x, none)

    def __call__(self, x: Array) -> Expansion:
        """Return the value, the gradient and the observed information at a point.

        The information comes from differences of the exact gradient.
        """
        if not np.isfinite((here := self.slope(x)).value):
            return here
        stencil = Stencil.about(x, _COSTLY_STEP if self.likelihood.is_costly else _STEP)
        sides = [self.slope(point) for point in stencil.sides]
        gradients = [side.gradient if np.isfinite(side.value) else here.gradient for side in sides]
        return here._replace(information=stencil.information(np.array(gradients)))

    def one_sided(self, x: Array) -> Expansion:
        """Return what a call does, from half as many gradients, to about a hundredth."""
        here, step = self.slope(x), _COSTLY_STEP if self.likelihood.is_costly else _STEP
        sides = [self.slope(x + way) for way in step * np.eye(len(x))]
        if not all(np.isfinite(side.value) for side in (here, *sides)):
            return self(x)
        bend = (here.gradient - [side.gradient for side in sides]) / step
        return here._replace(information=(bend + bend.T) / 2)

    def climb(self, x: Array) -> Maximum:
        """Find a maximum roughly, by quasi-Newton steps from `x`.

        The search restarts with a fresh information matrix while it gains more than 1.
        """
        found = Maximum(x, self(x), False, 0)
        for _ in range(_RESTARTS):
            learning = QuasiNewton(self.slope, _positive(found.expansion.information))
            x = maximise(learning, found.x, _ROUGHLY, radius=0.5, steps=_ROUGH_STEPS).x
            before = found.expansion.value
            found = Maximum(x, self(x), False, 0)
            if not found.expansion.value - before > 1:
                break
        return found


class SmoothMaximum(NamedTuple):
    """The point at which a search ended, with its objective and its start."""

    objective: SmoothObjective
    found: Maximum
    start: Array
    timed_out: bool = False

    @property
    def theta(self) -> Array:
        """The vector of all the parameters at the maximum."""
        return self.objective.theta(self.found.x)

    @property
    def axes(self) -> Array:
        """The information's principal axes in the coordinates, as columns a standard error long."""
        curvature, axes = np.linalg.eigh(self.found.expansion.information)
        return axes / np.sqrt(np.maximum(curvature, 0) + _WIDEST**-2)

    @property
    def root(self) -> Array:
        """The principal axes on the parameters' natural scale, as (parameters, coordinates)."""
        return self.objective.space.slope(self.theta) @ self.axes


def _climbed(objective: SmoothObjective, x: Array) -> Maximum | None:
    """Return a rough maximum found from `x`, or None if the time ran out."""
    with contextlib.suppress(OutOfTime), np.errstate(all="ignore"):
        return objective.climb(x)
    return None


def find_maximum(objective: SmoothObjective, scatter: float) -> SmoothMaximum:
    """Search for the maximum from the objective's parameters, which may be `scatter` units out.

    The best few of many scattered points are optimised roughly, and the best result is refined by
    Newton's method. The random numbers are fixed, so the result depends on no seed.
    """
    start, likelihood = objective.space.point(objective.space.base), objective.likelihood
    tried = int(np.clip(_TRYING_SECONDS / likelihood.cost, *_TRIED))
    points = start + scatter * scattered(np.random.default_rng(0), tried, len(start))
    # Ridges can lead off to ever faster rates, and so to ever slower solutions.
    for rough in (replace(objective, likelihood=likelihood.hurried()), objective):
        values = np.array([rough.height(x) for x in points])
        # A gradient can take many more of the solver's steps than a value does.
        first = points[0 if scatter < BLIND else values.argmax()]
        if np.isfinite(replace(rough, deadline=math.inf).slope(first).value):
            break
    seconds = likelihood.cost * _SOLUTIONS_IN_CLIMB * len(start)
    count = int(np.clip(_CLIMBING_SECONDS / seconds, *_CLIMBED))
    # A start that the user gave is always optimised.
    order = [0] * (scatter < BLIND) + np.argsort(-values).tolist()
    best = [k for k in dict.fromkeys(order) if np.isfinite(values[k])][:count]
    if not best:
        likelihood.evaluate(objective.theta(start), 0, 0)  # if the model fails, this says why
    each = mapper(likelihood.executor) if likelihood.executor else in_order
    portable = replace(rough, likelihood=replace(rough.likelihood, executor=None))
    ends = list(each(functools.partial(_climbed, portable), list(points[best])))
    untimed = replace(objective, deadline=math.inf)
    if not (reached := [end for end in ends if end]):
        x = points[np.argmax(values)]
        return SmoothMaximum(untimed, Maximum(x, untimed(x), False, 0), start, bool(best))
    found = reached[first_best(np.array([end.expansion.value for end in reached]), 100 * _ROUGHLY)]
    with contextlib.suppress(OutOfTime):
        found = maximise(
            objective, found.x, _CLOSELY, radius=1.0, steps=_NEWTON_STEPS, first=found.expansion
        )
        return SmoothMaximum(untimed, found, start, None in ends)
    return SmoothMaximum(untimed, found, start, True)


def nearest_maximum(objective: SmoothObjective, information: Array | None = None) -> SmoothMaximum:
    """Climb from the objective's parameters, which are close to a maximum, by few gradients.

    `information` is a guess at that of the maximum. With one, the search is a refit, whose own
    information is measured more roughly.
    """
    x = start = objective.space.point(objective.space.base)
    untimed, gain = replace(objective, deadline=math.inf), _COSTLY_GAIN
    gain = gain if objective.likelihood.is_costly else _CLOSELY
    with contextlib.suppress(OutOfTime):
        measure = objective if information is None else objective.one_sided
        information = objective.one_sided(x).information if information is None else information
        for _ in range(_RESTARTS):
            learning = QuasiNewton(objective.slope, _positive(information))
            x = maximise(learning, x, gain / 10, radius=0.5, steps=_ROUGH_STEPS).x
            value, gradient, information = here = measure(x)
            if not np.isfinite(value):  # if the model fails, this says why
                objective.likelihood.evaluate(objective.theta(x), 0, 0)
            elif gradient @ np.linalg.solve(_positive(information), gradient) < 2 * gain:
                return SmoothMaximum(untimed, Maximum(x, here, True, 0), start)
        return SmoothMaximum(untimed, Maximum(x, here, False, 0), start)
    return SmoothMaximum(untimed, Maximum(x, untimed(x), False, 0), start, True)


def estimate_at(top: SmoothMaximum, fixed: Array) -> Estimate:
    """Return the estimate of all the parameters, from the maximum that a search found.

    Its intervals come from the likelihood itself where that is far from a quadratic. `fixed` has
    the values of the fixed parameters, and NaN for the others.
    """
    objective, (x, (value, _, information), converged, _) = top.objective, top.found
    ensemble, moving = objective.likelihood.ensemble, objective.space.moving
    to_user = objective.space.slope(top.theta)[moving]
    curvature, axes = np.linalg.eigh(information)
    # A search that stops at a small gain leaves about that much curvature on the way to an edge.
    floor = max(_COSTLY_FLAT if objective.likelihood.is_costly else FLAT, 1e-12 * curvature[-1])
    covariance, flat = invert(curvature, axes, to_user, x - top.start, floor)
    observations = int((~np.isnan(ensemble.observed)).sum())
    estimate = Estimate(
        [ensemble.names[k] for k in moving],
        top.theta[moving],
        covariance,
        *Score(value, len(x), observations),
        converged and not top.timed_out,
        flat,
        bounds=objective.space.bounds[moving],
    )
    if estimate.converged:
        firm = curvature > floor
        spectrum = curvature * firm, axes
        inverse = (axes[:, firm] / curvature[firm]) @ axes[:, firm].T

        def steady(z: Array) -> Expansion:
            """Return the value and gradient at `z`, with the information at the maximum."""
            return objective.slope(z)._replace(information=information)

        estimate = with_edges(estimate, steady, (x, top.start), spectrum, to_user)
        if is_loose(inverse, observations):
            plain, rates = np.ones(len(x), bool), np.zeros((0, len(x)))
            measured = steady if objective.likelihood.is_costly else objective
            estimate = with_skews(
                estimate, measured, x, inverse, to_user, rates, plain, observations
            )
    return estimate.among(ensemble.names, fixed)


def warn_of_smooth_maximum(estimate: Estimate, timed_out: bool) -> None:
    """Warn if the search did not converge, or if the data leave a parameter undetermined."""
    if not estimate.converged:
        cause = "The time ran out" if timed_out else "The search did not reach a maximum"
        warn(
            f"{cause}, so this is the best point so far. Go on with start=fit.params, or give a "
            "start that is nearer.",
            ConvergenceWarning,
        )
    if not timed_out:
        estimate.warn_if_undetermined(
            "It may lie on a bound. Hold it with fixed=, or sample with a prior."
        )


@np.errstate(all="ignore")
def exact_profile(
    likelihood: SeriesLikelihood,
    estimate: Estimate,
    fixed: Array,
    k: int,
    values: Numbers | None,
    level: float,
) -> pd.DataFrame:
    """Return the table of `Fit.profile` for parameter `k`, refitting the others at each value."""
    bounds = likelihood.ensemble.parameters.bounds
    others = np.flatnonzero(np.isnan(fixed) & (np.arange(len(fixed)) != k))

    def refit(value: float, theta: Array) -> tuple[float, float, Array]:
        """Return the maximum with parameter `k` at `value`, its error of 0, and its parameters."""
        theta = theta.copy()
        theta[[k]] = Parameters([estimate.names[k]], bounds[[k]]).check(np.array([value]))
        objective = SmoothObjective.about(likelihood, theta, others, bounds)
        x = objective.space.point(theta)
        x = objective.climb(x).x if len(others) else x
        return objective.height(x), 0.0, objective.theta(x)

    return profile_table(estimate, k, values, level, refit, estimate.values)
