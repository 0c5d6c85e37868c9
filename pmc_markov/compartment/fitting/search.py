"""Finding the maximum of a likelihood that a particle filter can only estimate.

The search learns each parameter's unit. It gets near the top by the guide if that agrees with the
filter there, and else by iterated filtering. Then it climbs the filter's own likelihood.
"""

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np

from pmc_markov.compartment.fitting import iterated
from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective, OutOfTime
from pmc_markov.compartment.fitting.response_surface import (
    Effort,
    NoisyMaximum,
    first_maximum,
    newton_rounds,
)
from pmc_markov.compute.threads import in_order
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.starts import scattered

ROUGH, BLIND = 0.3, 1.5  # in units: how far off a user's start may be, and the default one
_GUIDED_STARTS = 4
_MISLED = 3.0  # a guide is dropped if its maximum proves this many times `_slack` too low
_HEATS = (4, 6)  # filters for each round's result, and then for each of the better half
_QUIET, _FEWEST = 0.2, 1000  # the noise wanted of the climb's filters, and their least particles


@dataclass
class Search:
    """What has been found so far. It can be read at any moment, as when time runs out."""

    objective: Objective
    theta: Array
    scatter: float  # in units: how far off the start may be
    particles: int = _FEWEST
    maximum: NoisyMaximum | None = None  # in the objective's coordinates
    guide: Guide | None = None  # only if it is trusted
    timed_out: bool = False

    def _height(self, theta: Array) -> float:
        point = self.objective.space.point(theta)
        return float(self.objective.repeated(point, _FEWEST, 2).mean())

    @property
    def _slack(self) -> float:
        """What is lost by being about a standard error off in each parameter."""
        return self.objective.size / 2 + 1

    def _by_guide(self) -> None:
        """Go to the guide's maximum if the filter prefers that, and trust it if they agree."""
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
        height, before = self._height(theta), self._height(self.theta)
        if height > before - self._slack:
            self.theta = theta
            exact = height - objective.log_prior(point[None])[0]
            self.guide = guide if guide.is_useful(point, exact) else None

    def _by_iterating(self) -> None:
        space, start = self.objective.space, self.theta
        for point in iterated.iterate(self.objective, space.point(start), self.scatter):
            self.theta = space.theta(point)
        if self._height(self.theta) < self._height(start):
            self.theta = start

    def _by_response_surface(self, particles: int | None, rough: bool) -> None:
        self.objective.progress.stage("measuring the noise")
        self.objective = objective = self.objective.quieted(self.theta).with_units(self.theta)
        self.guide = guide = self.guide and self.guide.on(objective)
        centre = objective.space.point(self.theta)
        most = objective.affordable()
        self.particles = particles or objective.particles_for(centre, _QUIET, _FEWEST, most)
        if guide:
            self.maximum = NoisyMaximum(centre, guide.with_prior(centre).information)
        else:
            self.maximum = first_maximum(objective, centre, min(self.particles, _FEWEST // 2))
        objective.progress.stage("response surface, round 1")
        effort = Effort.full(objective, self.particles, bool(guide))
        if rough:
            effort = Effort.light(objective, self.particles)._replace(rounds=min(effort.rounds, 8))
        centres = [centre]
        for round_, maximum in enumerate(newton_rounds(objective, guide, self.maximum, effort)):
            centres.append(maximum.centre)
            self.maximum, self.theta = maximum, objective.space.theta(maximum.centre)
            if guide and maximum.gain > _MISLED * self._slack:
                self.guide = None  # it agreed with the filter at its own maximum only by chance
                self._by_iterating()
                self._by_response_surface(particles, rough)
                return
            objective.progress.stage(f"response surface, round {round_ + 2}")
        if guide and not (rough or (self.maximum.converged and objective.likelihood.looks_ahead)):
            self._keep_best(np.array([*centres, np.mean(centres[1:], axis=0)]))

    def _keep_best(self, centres: Array) -> None:
        """Guided rounds stop at a budget, so noise may have made the last step a bad one."""
        assert self.maximum is not None
        objective = self.objective
        objective.progress.stage("comparing the rounds")
        totals = np.zeros(len(centres))
        for repeats in _HEATS:
            rows = objective.rows(np.repeat(centres, repeats, axis=0), self.particles)
            totals += rows.sum(axis=1).reshape(-1, repeats).sum(axis=1)
            totals += repeats * objective.log_prior(centres)
            better = np.argsort(-totals)[: len(centres) // 2 + 1]
            centres, totals = centres[better], totals[better]
        self.maximum, self.theta = (
            self.maximum._replace(centre=centres[0]),
            objective.space.theta(centres[0]),
        )

    def run(self, particles: int | None, rough: bool = False) -> None:
        """Search from `theta` until done or out of time. `rough` is enough to start chains from."""
        self.timed_out = True
        with contextlib.suppress(OutOfTime):
            self.objective.progress.stage("learning each parameter's scale")
            self.objective = self.objective.with_units(self.theta)
            self._by_guide()
            if not self.guide:
                self._by_iterating()
            # The search passes over faults. If the model fails even here, this says why.
            self.objective.likelihood.evaluate(self.theta, 2, 0)
            self._by_response_surface(particles, rough)
            self.timed_out = False

    @property
    def root(self) -> Array:
        """(parameters, coordinates): the maximum's axes, on the parameters' own scale."""
        assert self.maximum is not None
        return self.objective.space.slope(self.theta) @ self.maximum.root

    @property
    def untimed(self) -> Objective:
        """The objective, for the little that must be done after the time is up."""
        return dataclasses.replace(self.objective, deadline=np.inf)
