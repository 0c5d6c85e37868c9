"""The likelihood of an ODE with the steps of its walks as further parameters.

A *joint* vector has a series' parameters and then its steps. Every series has room for as many
steps as the longest has, so that all share one compiled program, and so does a series that is cut
short. The steps that a series does not reach have no effect.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.coordinates import Coordinates, usual_units
from pmc_markov.compartment.likelihoods.ode import OdeLikelihood
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion, Maximum, maximise
from pmc_markov.inference.parameters import free_slope

_DIFFERENCE = 1e-6  # of the gradient, for the information, in a prior's standard deviations
_STAGES, _STAGE_GAIN, _STAGE_STEPS = 8, 0.05, 30  # see `JointSeries.followed`


def joint_system(system: System) -> System:
    """Return a series' system with a parameter for each step of each walk."""
    names, walks = system.names, system.program.walks.values()
    parameters, paths, specific = [*names.parameters], {**names.paths}, [*names.strata.specific]
    for walk in walks:
        added = [f"{walk.step} {k}" for k in range(names.turns[walk.name])]
        paths[walk.step] = range(len(parameters), len(parameters) + len(added))
        parameters += added
        specific += added * (walk.name in specific)
    strata = replace(names.strata, specific=tuple(specific))
    names = replace(names, parameters=parameters, paths=paths, strata=strata)
    check_limit("steps of walks in an ODE", names.size - system.names.size)
    unbounded = np.tile([-np.inf, np.inf], (len(parameters) - len(system.bounds), 1))
    # In place of each step's size, the timeline holds its place among those parameters.
    places = {name: np.arange(len(turns))[:, None] for name, turns in system.turns.items()}
    return replace(
        system,
        names=names,
        bounds=np.r_[system.bounds, unbounded],
        timeline=system.walked(places),
        sources=system.sources.setdefault("joint", {}),
    )


def joint_ensemble(ensemble: Ensemble) -> Ensemble:
    """Return all the series with their steps as parameters. No two series share a step."""
    systems = [joint_system(system) for system in ensemble.systems]
    names = systems[0].names
    steps = names.parameters[len(ensemble.first.names.parameters) :]
    own = [name for name in steps if ensemble.column or name in names.strata.specific]
    return Ensemble(systems, ensemble.column, [*ensemble.specific, *own])


class StepPlaces(NamedTuple):
    """For each step that a series takes, some positions in its joint vector."""

    own: Array
    spread: Array  # of its walk's standard deviation
    origin: Array  # of its walk's first value


@dataclass(frozen=True)
class JointSeries:
    """One series, whose plain `system` has no parameters for its steps."""

    system: System

    @cached_property
    def likelihood(self) -> OdeLikelihood:
        """The likelihood of the joint vector."""
        return OdeLikelihood(Ensemble.alone(joint_system(self.system)))

    @cached_property
    def bounds(self) -> Array:
        """The bounds of the joint vector, shaped (entries, 2)."""
        joint = self.likelihood.ensemble.first
        bounds = np.empty((joint.names.size, 2))
        bounds[joint.places] = joint.bounds
        return bounds

    @cached_property
    def steps(self) -> StepPlaces:
        """Where the steps that this series reaches are, in the order of the joint vector."""
        joint, found = self.likelihood.ensemble.first, dict[int, Array]()
        for name, walk in self.system.program.walks.items():
            others = [joint.names.parameters.index(x) for x in (walk.spread, name)]
            for k in joint.names.paths[walk.step][: len(self.system.turns[name])]:
                found |= {row[k]: row[[k, *others]] for row in joint.places}
        return StepPlaces(*np.reshape([*found.values()], (-1, 3)).astype(np.int64).T)

    def vector(self, theta: Array, steps: Array | float = 0.0) -> Array:
        """Return the joint vector of the parameters `theta` and the `steps` that are reached."""
        vector = np.r_[theta, np.zeros(len(self.bounds) - len(theta))]
        vector[self.steps.own] = steps
        return vector

    def units(self, theta: Array) -> Array:
        """Return a large size for each step, which is the unit of its walk's first value."""
        return usual_units(theta[self.steps.origin], self.bounds[self.steps.origin])

    def totals(self, vectors: Array) -> Array:
        """Return the log-likelihood and then its gradient, for each row of joint `vectors`."""
        return self.likelihood.totals(vectors)

    def followed(self, space: Coordinates) -> Maximum:
        """Find the mode of the coordinates `space`, under standard normal priors about its base.

        A path that goes wrong early is far from all the later data, where a search would get lost.
        So the rows are brought in by stages, as a filter would meet them.
        """
        rows, x = len(self.system.times), space.point(space.base)
        for end in np.unique(np.ceil(rows * np.arange(1, _STAGES + 1) / _STAGES).astype(int)):
            part = JointSeries(self.system.until(end))
            is_open = np.isin(space.moving, [*range(self.system.names.size), *part.steps.own])
            target = JointDensity(part, replace(space, moving=space.moving[is_open]))
            if is_open.any():
                found = maximise(target, x[is_open], _STAGE_GAIN, steps=_STAGE_STEPS)
                x[is_open] = found.x
        return found


@dataclass(frozen=True)
class JointDensity:
    """A series' log-likelihood in some coordinates, with standard normal priors at their base."""

    series: JointSeries
    space: Coordinates

    @cached_property
    def _centre(self) -> Array:
        return self.space.point(self.space.base)

    def _at(self, points: Array) -> tuple[Array, Array]:
        """Return the `totals` at some points, and the gradients in these coordinates."""
        space, vectors = self.space, self.space.theta(points)
        totals = self.series.totals(vectors)
        slopes = free_slope(vectors, space.bounds) * space.unit
        return totals, (totals[:, 1:] * slopes)[:, space.moving] - (points - self._centre)

    def _expansion(self, x: Array, totals: Array, gradients: Array, bend: Array) -> Expansion:
        value = totals[0, 0] - ((x - self._centre) ** 2).sum() / 2
        if not (np.isfinite(totals).all() and np.isfinite(bend).all()):
            return Expansion(-np.inf, 0 * x, np.eye(len(x)))
        return Expansion(float(value), gradients[0], (bend + bend.T) / 2)

    def slope(self, x: Array) -> Expansion:
        """Return the value and the gradient at `x`, with the prior's information alone."""
        return self._expansion(x, *self._at(x[None]), np.eye(len(x)))

    def expanded(self, x: Array) -> tuple[Expansion, Array]:
        """Return the expansion at `x`, and how the log-likelihood's whole gradient moves with it.

        The latter is shaped (coordinates, entries of the joint vector).
        """
        totals, gradients = self._at(x + _DIFFERENCE * np.eye(len(x) + 1)[:, 1:])
        bend = (gradients[0] - gradients[1:]) / _DIFFERENCE
        crossed = (totals[1:, 1:] - totals[0, 1:]) / _DIFFERENCE
        return self._expansion(x, totals, gradients, bend), crossed

    def __call__(self, x: Array) -> Expansion:
        """Return the value, the gradient and the observed information at `x`."""
        return self.expanded(x)[0]
