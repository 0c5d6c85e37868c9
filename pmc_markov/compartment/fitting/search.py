"""Finding the maximum of a likelihood that a particle filter can only estimate.

The search first learns each parameter's *unit*, a step that changes the predictions by about a
factor of e. It gets near the maximum by the *guide*, a cheap Gaussian approximation, if that agrees
with the filter there, and else by iterated filtering. Then it climbs the filter's likelihood, by
fitting quadratics to noisy values (a response surface). Last, fresh filters compare its end with
the points that it has passed, so that it never ends clearly below one.
"""

import contextlib
import dataclasses
from dataclasses import dataclass, field

import numpy as np

from pmc_markov.compartment.fitting import iterated
from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective, OutOfTime
from pmc_markov.compartment.fitting.response_surface import (
    NoisyMaximum,
    SurveyEffort,
    first_maximum,
    newton_rounds,
)
from pmc_markov.compute.threads import in_order
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.starts import RIVAL, scattered

ROUGH, BLIND = 0.3, 1.5  # in units: how far off a user's start may be, and the default one
_GUIDED_STARTS = 4
_MISLED = 3.0  # a guide is dropped if its maximum proves this many times `_slack` too low
_GUIDED_FILTER = 0.11  # seconds at most, where a guide has the shape and filters only correct it
_HEAT, _FINAL = 4, 8  # runs of the filter: at each point that was passed, and at the last two
_CLEARLY = 2.0  # standard errors by which such a point must beat a maximum that has converged
_QUIET, _FEWEST = 0.2, 1000  # the noise wanted of the climb's filters, and their least particles


@dataclass
class Search:
    """A search and its best result so far, which can be read even if time runs out."""

    objective: Objective
    theta: Array
    scatter: float  # in units: how far off the start may be
    particles: int = _FEWEST
    maximum: NoisyMaximum | None = None  # in the objective's coordinates
    guide: Guide | None = None  # only if it is trusted
    timed_out: bool = False
    passed: list[Array] = field(default_factory=list)  # the start, and each stage's end

    def _log_density(self, theta: Array) -> float:
        """Return a quick estimate of the log-likelihood plus any log prior at `theta`."""
        point = self.objective.space.point(theta)
        return float(self.objective.repeated(point, _FEWEST, 2).mean())

    @property
    def _slack(self) -> float:
        """Roughly, the log-likelihood lost by being a standard error off in each parameter."""
        return self.objective.size / 2 + 1

    def _by_guide(self) -> None:
        """Move to the guide's maximum unless the filter finds it clearly worse than `theta`.

        The guide is kept for later stages if it agrees with the filter there.
        """
        objective = self.objective
        if (guide := Guide.of(objective)) is None:
            return
        objective.progress.stage("maximising a Gaussian approximation")
        offsets = self.scatter * scattered(objective.random, _GUIDED_STARTS, objective.size)
        ends = list(in_order(guide.maximum, list(objective.space.point(self.theta) + offsets)))
        point, value = max(ends, key=lambda end: end[1])
        theta = objective.space.theta(point)
        if not np.isfinite(value):
            return
        # A plain filter can be so noisy, and so low, that it prefers the worse of two points.
        self.objective = objective = objective.quieted(theta)
        self.passed.append(theta)
        after, before = self._log_density(theta), self._log_density(self.theta)
        if after > before - self._slack:
            self.theta = theta
            exact = after - objective.log_prior(point[None])[0]
            self.guide = guide.on(objective) if guide.is_useful(point, exact) else None

    def _by_iterating(self) -> None:
        """Move `theta` by iterated filtering, unless that ends lower than it began."""
        space, start = self.objective.space, self.theta
        for point in iterated.iterate(self.objective, space.point(start), self.scatter):
            self.theta = space.theta(point)
        self.passed.append(self.theta)
        if self._log_density(self.theta) < self._log_density(start):
            self.theta = start

    def _by_response_surface(self, particles: int | None, rough: bool) -> None:
        """Climb the filter's likelihood from `theta`, and set `maximum` after each round.

        If `particles` is None, their number is chosen from the noise. If the guide proves to have
        misled the search, it is dropped and the search goes back to iterated filtering.
        """
        self.objective.progress.stage("measuring the noise")
        self.objective = objective = self.objective.quieted(self.theta).with_units(self.theta)
        self.guide = guide = self.guide and self.guide.on(objective)
        centre = objective.space.point(self.theta)
        most = objective.affordable(_GUIDED_FILTER) if guide else objective.affordable()
        self.particles = particles or objective.particles_for(centre, _QUIET, _FEWEST, most)
        if guide:
            self.maximum = NoisyMaximum(centre, guide.with_prior(centre).information)
            if rough:  # a sampler needs only a start, and learns the rest from its own filters
                return
        else:
            self.maximum = first_maximum(objective, centre, min(self.particles, _FEWEST // 2))
        objective.progress.stage("response surface, round 1")
        effort = SurveyEffort.full(objective, self.particles, bool(guide))
        if rough:
            effort = SurveyEffort.light(objective, self.particles)._replace(
                rounds=min(effort.rounds, 8)
            )
        centres = []
        for round_, maximum in enumerate(newton_rounds(objective, guide, self.maximum, effort)):
            centres.append(maximum.centre)
            self.maximum, self.theta = maximum, objective.space.theta(maximum.centre)
            if guide and maximum.gain > _MISLED * self._slack:
                self.guide = None  # it agreed with the filter at its maximum only by chance
                self._by_iterating()
                self._by_response_surface(particles, rough)
                return
            objective.progress.stage(f"response surface, round {round_ + 2}")
        if guide and not self.maximum.converged:  # noise may have made the last step a bad one
            self.passed += [*objective.space.theta(np.array([*centres, np.mean(centres, axis=0)]))]

    def _height(self, point: Array, runs: int) -> tuple[float, float]:
        """Return the log-likelihood at a point, and its Monte Carlo error."""
        rows = self.objective.rows(np.tile(point, (runs, 1)), self.particles)
        return self.objective.likelihood.combine(rows)

    def _keep_highest(self) -> float:
        """Move to the best point that was passed, if fresh filters prefer it. Return the gain."""
        assert self.maximum is not None
        self.objective.progress.stage("comparing the points that were passed")
        points = np.unique(self.objective.space.point(np.array(self.passed)), axis=0)
        rival = max(points, key=lambda point: self._height(point, _HEAT)[0])
        heights = [self._height(point, _FINAL) for point in (rival, self.maximum.centre)]
        (theirs, ours), errors = np.transpose(heights)
        if not theirs > ours + _CLEARLY * self.maximum.converged * np.hypot(*errors):
            return 0.0
        # A gain below `RIVAL` is as near as a climb gets, so it does not undo convergence.
        converged = self.maximum.converged and bool(theirs - ours < RIVAL)
        self.maximum = self.maximum._replace(centre=rival, converged=converged)
        self.theta = self.objective.space.theta(rival)
        return theirs - ours

    def run(self, particles: int | None, rough: bool = False) -> None:
        """Search from `theta` until done or out of time, and leave the result in this object.

        With `rough`, it does only enough to start MCMC chains from.
        """
        self.timed_out, self.passed = True, [self.theta]
        with contextlib.suppress(OutOfTime):
            self.objective.progress.stage("learning each parameter's scale")
            self.objective = self.objective.with_units(self.theta)
            self._by_guide()
            if not self.guide:
                self._by_iterating()
            # The search passes over faults. If the model fails even here, this says why.
            self.objective.likelihood.evaluate(self.theta, 2, 0)
            self._by_response_surface(particles, rough)
            if not rough and self._keep_highest() > RIVAL:  # the climb found a lower maximum
                self._by_response_surface(particles, rough)
                self._keep_highest()
            self.timed_out = False

    @property
    def root(self) -> Array:
        """A square root of the covariance on the user's scale, shaped (parameters, coordinates)."""
        assert self.maximum is not None
        return self.objective.space.slope(self.theta) @ self.maximum.root

    @property
    def untimed(self) -> Objective:
        """The objective with no deadline, for the little that must be done after the time is up."""
        return dataclasses.replace(self.objective, deadline=np.inf)
