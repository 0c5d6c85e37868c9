"""The likelihood of a deterministic model, which is exact but for the solver's tolerance."""

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numba
import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import library, solver
from pmc_markov.compartment.kernels.records import ANY_POINT, Timeline
from pmc_markov.compartment.likelihoods.base import (
    CompiledLikelihood,
    Evaluation,
    Fault,
    Given,
    SeriesLikelihood,
)
from pmc_markov.compartment.likelihoods.engine import Engine, check_paths
from pmc_markov.compute.versions import address
from pmc_markov.core.types import Array
from pmc_markov.expressions import generated

# The errors that a step may make. An outbreak can grow from a small fraction of a person.
RELATIVE, ABSOLUTE = 1e-6, 1e-9
# Where a parameter moves a jump, the gradient is by differences, which need a finer solution.
_FINER, _DIFFERENCE = 1e-5, 1e-5
_HURRIED_STEPS, _HURRIED_EACH = 400, 4  # for a rough search: so many, and more for each interval
_LINE_SECONDS = 4e-8  # for one statement of a program, over one interval
_SOLUTIONS, _SOLVING_SECONDS = (400, 2000), 1.0  # for an answer, whose draws are all its spread
_FAILURES = {
    solver.STIFF: (
        f"The equations are stiff: they would need over {solver.MOST_STEPS:,} steps",
        "One rate is far faster than the span of the data, or the rates keep switching. Bound "
        "that parameter, or merge the compartments that it joins.",
    ),
    solver.EXPLODES: (
        "The solution explodes, or is not a number",
        "Look for a rate that grows without limit, or that divides by an empty compartment.",
    ),
}


@functools.cache
def _address(text: str) -> int:
    vector = np.zeros(0)
    example = 0, np.zeros((0, 0)), 0, vector, ANY_POINT, vector, vector
    return address(generated.load(text, library).equations, tuple(map(numba.typeof, example)))


def has_jumps(system: System) -> bool:
    """Whether a comparison or floor() depends on a parameter, which sensitivities cannot see."""
    return bool(system.source("gradient").jumps)


def _equations(system: System, mode: str, most_steps: int = solver.MOST_STEPS) -> solver.Equations:
    code, program, finer = system.source(mode), system.program, _FINER ** has_jumps(system)
    sizes = len(program.states), len(program.counts)
    return solver.Equations(
        _address(code.text), code.slots, *sizes, RELATIVE * finer, ABSOLUTE, most_steps
    )


def _fault(system: System, mode: str, fault: int, row: int, theta: Array) -> Fault:
    cause, remedy = _FAILURES.get(fault) or (system.source(mode).faults[fault - 1], "")
    return Fault.at(system, cause, row, theta, remedy)


@dataclass(frozen=True)
class Solver:
    """The path of one series. Data tell nothing of it beyond its parameters."""

    system: System

    def path(self, theta: Array, start: Array | None = None, first_row: int = 0) -> Array:
        """(rows, strata, states) from `first_row` on. `start` is the states in the row before."""
        system, timeline = self.system, self.system.timeline
        path = np.zeros((len(system.times), system.strata.count, len(system.program.states)))
        if start is not None:
            path[first_row - 1] = start
        given = _equations(system, "value"), timeline, system.drifts, system.point(theta)
        fault, row = solver.solve(*given, 0 if start is None else first_row, path, np.zeros((0, 0)))
        if fault:
            raise _fault(system, "value", fault, row, theta)
        return path[first_row:]

    def history(
        self, theta: Array, particles: int, seed: int, count: int, given: Given, first_row: int = 0
    ) -> Array:
        """The path, `count` times over."""
        return np.repeat(self.path(theta, None, first_row)[None], count, axis=0)

    def reports(self, theta: Array, seed: int, rows: Array, states: Array) -> Array:
        """Draws of some rows' reports, given `states` (paths, rows, strata, states) there."""
        return Engine(self.system).reports(theta, seed, rows, states)

    def simulate(
        self, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """The path and draws of its reports: so many times, or on from copies of one state."""
        count, start = (states, None) if isinstance(states, int) else (len(states), states[0])
        check_paths(self.system, count, first_row)
        hidden = np.repeat(self.path(theta, start, first_row)[None], count, axis=0)
        return hidden, self.reports(
            theta, seed, np.arange(first_row, len(self.system.times)), hidden
        )


@dataclass(frozen=True)
class OdeLikelihood(SeriesLikelihood):
    """All its series are solved in one call, on one thread."""

    is_random, takes_paths, loo_score = False, True, "leave one row out"
    failure = "The model cannot", "better parameters"
    most_steps: int = solver.MOST_STEPS

    def hurried(self) -> Self:
        intervals = max(len(system.timeline.steps) for system in self.ensemble.systems)
        steps = _HURRIED_STEPS + _HURRIED_EACH * intervals
        return replace(self, most_steps=steps * (10 if has_jumps(self.ensemble.first) else 1))

    @staticmethod
    def dynamics(system: System) -> Solver:
        return Solver(system)

    @cached_property
    def cost(self) -> float:
        """Roughly, the seconds of one solution without its gradient."""
        sizes = [len(s.timeline.steps) * s.strata.count for s in self.ensemble.systems]
        return _LINE_SECONDS * len(self.ensemble.first.program.step) * (1 + sum(sizes))

    @cached_property
    def _bundle(self) -> solver.Bundle:
        systems = self.ensemble.systems
        points = [system.point(np.zeros(system.names.size)) for system in systems]
        return solver.Bundle(
            np.cumsum([0, *(len(system.times) for system in systems)]),
            np.cumsum([0, *(len(system.timeline.steps) for system in systems)]),
            Timeline(*map(np.concatenate, zip(*(s.timeline for s in systems), strict=True))),
            np.concatenate([system.drifts for system in systems]),
            np.array([point.theta for point in points]),
            points[0].places,
            np.array([point.matrices for point in points]),
            np.ascontiguousarray(self.ensemble.positions),
        )

    def _solved(self, theta: Array, mode: str) -> Array:
        """(rows, 1 + derivatives): each row's term, and its gradient in the mode "gradient"."""
        ensemble, equations = self.ensemble, _equations(self.ensemble.first, mode, self.most_steps)
        terms = np.empty((len(ensemble.observed), 1 + equations.slots.derivatives))
        fault, k, row = solver.solve_all(equations, self._bundle, np.array(theta, float), terms)
        if fault:
            raise _fault(ensemble.systems[k], mode, fault, row, theta[ensemble.positions[k]])
        return terms

    def _terms_at(self, thetas: Array) -> Array:
        return np.array([self._solved(theta, "value")[:, 0] for theta in thetas])

    def evaluate(
        self,
        theta: Array,
        particles: int = 0,
        seed: int = 0,
        alpha: float | None = None,
        reference: Array | None = None,
        after: bool = False,
    ) -> Evaluation:
        if alpha is not None and has_jumps(self.ensemble.first):
            values, gradient = self.differenced(self._terms_at, theta, _DIFFERENCE)
        else:
            terms = self._solved(theta, "value" if alpha is None else "gradient")
            values, gradient = terms[:, 0], terms[:, 1:]
        nothing = np.zeros((len(values), 0))
        return Evaluation(values, gradient, 0 * gradient, np.full(len(values), np.nan), nothing)

    def state_means(self, theta: Array, run: Evaluation) -> Array:
        pairs = zip(self.ensemble.systems, self.ensemble.positions, strict=True)
        paths = np.concatenate([Solver(system).path(theta[places]) for system, places in pairs])
        return paths[..., : len(self.ensemble.first.program.shown)]

    def describe(self) -> tuple[str, list[str]]:
        return "", ["It is an ODE, so dt, block, particles and a filter's seed have no effect."]

    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        return int(np.clip(_SOLVING_SECONDS / self.cost, *_SOLUTIONS)), min(most, _SOLUTIONS[1])

    def compiled(self, gradient: bool) -> CompiledLikelihood | None:
        if has_jumps(self.ensemble.first):
            return None
        equations = _equations(self.ensemble.first, "gradient" if gradient else "value")
        data = equations, self._bundle, np.ascontiguousarray(self.ensemble.parameters.bounds)
        kinds = tuple(map(numba.typeof, (data, np.zeros(0), np.zeros((0, 0)))))
        shape = len(self.ensemble.observed), 1 + equations.slots.derivatives
        return CompiledLikelihood(address(solver.log_likelihood, kinds), data, shape)
