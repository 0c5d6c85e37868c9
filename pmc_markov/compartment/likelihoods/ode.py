"""The likelihood of a deterministic model, which is exact but for the solver's tolerance.

A *series* is the data of one group, and a `System` is its model. A *row* is one observation time,
its *reports* are the values observed then, and its *term* is their log-likelihood. The equations
are generated code, in the *mode* "value", or "gradient" with sensitivities to the parameters
`theta`.
"""

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numba
import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import library, solver
from pmc_markov.compartment.kernels.ode.equations import Equations
from pmc_markov.compartment.kernels.ode.stepping import EXPLODES, TOO_MANY
from pmc_markov.compartment.kernels.records import ANY_POINT, Timeline
from pmc_markov.compartment.likelihoods.base import (
    CompiledLikelihood,
    Evaluation,
    Fault,
    Given,
    SeriesLikelihood,
)
from pmc_markov.compartment.likelihoods.engine import Engine, check_paths
from pmc_markov.compute.threads import in_order, spans, thread_count
from pmc_markov.compute.versions import address
from pmc_markov.core.types import Array
from pmc_markov.expressions import generated

MOST_STEPS = 200_000  # beyond one for each interval
_MOST_TOGETHER = 256  # states of all strata, in one system of the implicit method
_HURRIED_STEPS, _HURRIED_EACH = 400, 4  # for a rough search: so many, and more for each interval
_LINE_SECONDS = 4e-8  # for one statement of a program, over one interval
_SOLUTIONS, _SOLVING_SECONDS = (400, 2000), 1.0  # the range and the time of a prediction's draws
_FEWEST_SHARED = 4  # solutions that are worth a thread
_FAILURES = {
    TOO_MANY: (
        f"The equations would need over {MOST_STEPS:,} steps",
        "The solution swings far faster than the span of the data, or a threshold on a state keeps "
        "switching. Bound the rates, or smooth the threshold with expit().",
    ),
    EXPLODES: (
        "The solution explodes, or is not a number",
        "Look for a rate that grows without limit, or that divides by an empty compartment.",
    ),
}


@functools.cache
def _address(text: str) -> int:
    """Compile the equations in the generated source `text`, and return their address."""
    vector = np.zeros(0)
    example = 0, np.zeros((0, 0)), 0, vector, ANY_POINT, vector, vector
    return address(generated.load(text, library).equations, tuple(map(numba.typeof, example)))


def _equations(system: System, mode: str, most_steps: int = MOST_STEPS) -> Equations:
    """Gather a system's compiled equations in a mode."""
    code, program, strata = system.source(mode), system.program, system.strata.count
    # Strata are one system only where people move between them, which may be the fast part.
    mingle = any(flow.matrix for flow in program.flows)
    together = strata if mingle and strata * len(program.states) <= _MOST_TOGETHER else 1
    layout = code.slots, len(program.counts), code.carried, code.guards, code.solved
    return Equations(_address(code.text), *layout, together, most_steps)


def _fault(system: System, mode: str, fault: int, row: int, theta: Array) -> Fault:
    """Build the error for a fault code, which is the solver's or the generated code's."""
    cause, remedy = _FAILURES.get(fault) or (system.source(mode).faults[fault - 1], "")
    return Fault.at(system, cause, row, theta, remedy)


@dataclass(frozen=True)
class Solver:
    """The ODE solver of one series. The path depends on the parameters, and not on the data.

    If there are walks, `theta` may go on with their steps, as `walking.joint` lays them out. A step
    that it lacks, or that is NaN there, is drawn afresh for each path.
    """

    system: System

    def _steps(self, theta: Array, seed: int, count: int) -> dict[str, Array]:
        """Return each walk's steps in `count` paths, shaped (turns, paths, strata or 1)."""
        system, first, found = self.system, self.system.names.size, {}
        for k, (name, walk) in enumerate(system.program.walks.items()):
            width = system.strata.count if name in system.strata.specific else 1
            last, turns = first + system.names.turns[name] * width, len(system.turns[name])
            known, first = theta[first:last].reshape(-1, 1, width)[:turns], last
            found[name] = steps = np.full((turns, count, width), np.nan)
            steps[: len(known)] = known
            if (is_new := np.isnan(steps)).any():
                spread = theta[system.places[:width, system.names.parameters.index(walk.spread)]]
                normals = np.random.default_rng([seed, k]).standard_normal(steps.shape)
                steps[is_new] = (spread * normals)[is_new]
        return found

    def _paths(
        self, theta: Array, seed: int, count: int, starts: Array | None, first: int
    ) -> Array:
        """Solve for `count` paths from the row `first` on, shaped (paths, rows, strata, states).

        `starts` holds each one's states at the row before. Without it they begin at the start.
        """
        system, steps = self.system, self._steps(theta, seed, count)
        inputs = [
            *(x.swapaxes(0, 1) for x in steps.values()),
            *([] if starts is None else [starts]),
        ]
        distinct = count if count > 1 and any((x != x[:1]).any() for x in inputs) else 1
        shape = len(system.times), system.strata.count, len(system.program.states)
        paths, equations = np.zeros((distinct, *shape)), _equations(system, "value")
        point, begin = system.point(theta), 0 if starts is None else first
        for k, path in enumerate(paths):
            if starts is not None:
                path[first - 1] = starts[k]
            timeline = system.walked({name: x[:, k] for name, x in steps.items()})
            given = equations, timeline, system.drifts, point, begin, path, np.zeros((0, 0))
            fault, row = solver.solve(*given)
            if fault:
                raise _fault(system, "value", fault, row, theta)
        return np.repeat(paths[:, first:], count // distinct, axis=0)

    def path(self, theta: Array) -> Array:
        """Solve for the states at every row, shaped (rows, strata, states)."""
        return self._paths(theta, 0, 1, None, 0)[0]

    def history(
        self, theta: Array, particles: int, seed: int, count: int, given: Given, first_row: int = 0
    ) -> Array:
        """Return `count` paths, shaped (count, rows, strata, states). Only new steps differ."""
        return self._paths(theta, seed, count, None, first_row)

    def reports(self, theta: Array, seed: int, rows: Array, states: Array) -> Array:
        """Draw the reports at `rows`, given `states` (paths, rows, strata, states) there."""
        return Engine(self.system).reports(theta, seed, rows, states)

    def simulate(
        self, theta: Array, seed: int, states: int | Array, first_row: int = 0
    ) -> tuple[Array, Array]:
        """Return new paths and draws of their reports, each (paths, rows, strata, ...).

        `states` is a number of paths, or each one's states at the row before `first_row`.
        """
        count, starts = (states, None) if isinstance(states, int) else (len(states), states)
        check_paths(self.system, count, first_row)
        hidden = self._paths(theta, seed, count, starts, first_row)
        rows = np.arange(first_row, len(self.system.times))
        return hidden, self.reports(theta, seed, rows, hidden)


@dataclass(frozen=True)
class OdeLikelihood(SeriesLikelihood):
    """The exact likelihood of an ODE. All its series are solved in one call, on one thread."""

    is_random, takes_paths, loo_score = False, True, "leave one row out"
    failure = "The model cannot", "better parameters"
    most_steps: int = MOST_STEPS

    def hurried(self) -> Self:
        """Return a copy whose solver gives up after few steps, to begin a search with."""
        intervals = max(len(system.timeline.steps) for system in self.ensemble.systems)
        return replace(self, most_steps=_HURRIED_STEPS + _HURRIED_EACH * intervals)

    @staticmethod
    def dynamics(system: System) -> Solver:
        return Solver(system)

    @cached_property
    def cost(self) -> float:
        """The rough number of seconds for one solution without its gradient."""
        sizes = [len(s.timeline.steps) * s.strata.count for s in self.ensemble.systems]
        return _LINE_SECONDS * len(self.ensemble.first.program.step) * (1 + sum(sizes))

    @cached_property
    def _bundle(self) -> solver.Bundle:
        """The inputs of all the series, joined into the arrays that the solver's kernel takes."""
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
        """Return each row's term and then any gradient, shaped (rows, 1 + derivatives)."""
        ensemble, equations = self.ensemble, _equations(self.ensemble.first, mode, self.most_steps)
        terms = np.empty((len(ensemble.observed), 1 + equations.slots.derivatives))
        fault, k, row = solver.solve_all(equations, self._bundle, np.array(theta, float), terms)
        if fault:
            raise _fault(ensemble.systems[k], mode, fault, row, theta[ensemble.positions[k]])
        return terms

    def evaluate(
        self,
        theta: Array,
        particles: int = 0,
        seed: int = 0,
        alpha: float | None = None,
        reference: Array | None = None,
        after: bool = False,
    ) -> Evaluation:
        """Return each row's term, and its gradient unless `alpha` is None.

        The other arguments matter only to particle filters.
        """
        return self.as_evaluation(self._solved(theta, "value" if alpha is None else "gradient"))

    def totals(self, thetas: Array) -> Array:
        """Return the first series' log-likelihood and then its gradient, at each row of `thetas`.

        The log-likelihood is -inf where the model fails. Threads share the rows.
        """
        equations = _equations(self.ensemble.first, "gradient")
        assert thetas.shape[1] == self.ensemble.positions.shape[1] == equations.slots.derivatives
        thetas, found = np.ascontiguousarray(thetas), np.empty((len(thetas), 1 + thetas.shape[1]))

        def solve(span: tuple[int, int]) -> None:
            solver.totals(equations, self._bundle, thetas[slice(*span)], found[slice(*span)])

        list(
            in_order(
                solve, spans(len(thetas), max(-(-len(thetas) // thread_count()), _FEWEST_SHARED))
            )
        )
        return found

    @staticmethod
    def as_evaluation(terms: Array) -> Evaluation:
        """Wrap each row's term and then any gradient, which are shaped (rows, 1 + derivatives)."""
        values, gradient = terms[:, 0], terms[:, 1:]
        nothing = np.zeros((len(values), 0))
        return Evaluation(values, gradient, 0 * gradient, np.full(len(values), np.nan), nothing)

    def state_means(self, theta: Array, run: Evaluation) -> Array:
        """Return the solved path of the shown states, shaped (rows, strata, states)."""
        pairs = zip(self.ensemble.systems, self.ensemble.positions, strict=True)
        paths = np.concatenate([Solver(system).path(theta[places]) for system, places in pairs])
        return paths[..., : len(self.ensemble.first.program.shown)]

    def describe(self) -> tuple[str, list[str]]:
        """Return no text for a printed model's heading, and a note on the unused options."""
        return "", ["It is an ODE, so dt, block, particles and a filter's seed have no effect."]

    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        """Return how many parameter draws a prediction can afford, and how many paths in all."""
        return int(np.clip(_SOLVING_SECONDS / self.cost, *_SOLUTIONS)), min(most, _SOLUTIONS[1])

    def compiled(self, gradient: bool) -> CompiledLikelihood:
        """Return the solver as a compiled likelihood."""
        equations = _equations(self.ensemble.first, "gradient" if gradient else "value")
        data = equations, self._bundle, np.ascontiguousarray(self.ensemble.parameters.bounds)
        kinds = tuple(map(numba.typeof, (data, np.zeros(0), np.zeros((0, 0)))))
        shape = len(self.ensemble.observed), 1 + equations.slots.derivatives
        return CompiledLikelihood(address(solver.log_likelihood, kinds), data, shape)
