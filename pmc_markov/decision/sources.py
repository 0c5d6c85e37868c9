"""Each family's model as a *course*: who starts where, and the moves in each step of time."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.cohort.data.chain import TIME_IN_STATE, Chain
from pmc_markov.cohort.data.expression_chain import ExpressionChain, refuse_impossible
from pmc_markov.cohort.data.population import read_initial
from pmc_markov.cohort.data.schedule import CONTINUOUS_STEPS, Covariates, Schedule, Timing
from pmc_markov.cohort.results import CohortFit
from pmc_markov.cohort.transitions import StateTransitionModel
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.expressions.flows import read_expression
from pmc_markov.inference.fit import Fit
from pmc_markov.multistate.predicting.people import GRADED, cell_log_rates
from pmc_markov.multistate.results import ORIGIN, MultiStateFit

Values = Mapping[str, Any]  # by name: a number, a row of draws, or a column of times


@dataclass(frozen=True)
class Cells:
    """A cell is a state; or a part of one, such as a time in it. A move joins two cells."""

    states: list[str]
    state: Array  # of each cell
    level: Array  # of each cell: its time in state
    stay: Array  # of each cell: the cell of those who do not move
    ends: Array  # (moves, 2)
    initial: Array


@dataclass(frozen=True)
class Course:
    """One strategy's steps. Names in `known` have a value for each of `times`."""

    times: Array  # the cycles' edges; in continuous time, the steps' midpoints
    lengths: Array | None  # of the steps, in continuous time
    known: dict[str, Array]
    program: Program  # what `moves` evaluates
    moves: Callable[[Values], list[Any]]  # each one's chance or rate, for (steps, draws)
    explain: Callable[[Values, str], None] = lambda values, where: None  # an impossible draw


class Source:
    """A base. A strategy's `covariates` make its course; its other names are `replaced`."""

    cells: Cells
    continuous: bool
    fit: Fit | None = None
    parameters: list[str]
    constants: Mapping[str, float] = MappingProxyType({"pi": np.pi})
    definitions: Trees = MappingProxyType({"t": ast.Name("time")})
    covariates: list[str]

    def course(self, covariates: Values, replaced: Trees, until: float, fine: bool) -> Course:
        """`fine` asks for short steps in continuous time, since some reward changes with it."""
        raise NotImplementedError

    def _coefficients(self, replaced: Trees) -> tuple[Program, Callable[[Values], Array]]:
        """For a model with formulas: the function that gives its (draws, coefficients)."""
        program = Program([ast.Name(name) for name in self.parameters], {}, replaced)
        if "time" in program.inputs:
            raise ModelError("A coefficient cannot change with time. Change a covariate instead.")
        return program, lambda values: np.column_stack(np.broadcast_arrays(*program(values)))


def _numeric(table: pd.DataFrame) -> dict[str, Array]:
    return {name: x.to_numpy()[:, None] for name, x in table.items() if x.dtype == float}


def _changed(table: pd.DataFrame, covariates: Values) -> dict[str, Any]:
    """New columns: numbers and labels as given, and expressions of the old columns."""
    columns = dict(covariates)
    for name, given in covariates.items():
        if isinstance(given, str) and table[name].dtype == float:
            program = Program([read_expression(given, f"The value of {name!r}")])
            for other in set(program.inputs) - set(_numeric(table)):
                raise ModelError(f"The value of {name!r} uses {other!r}, which is no covariate.")
            columns[name] = np.ravel(program(_numeric(table))[0] + np.zeros((len(table), 1)))
    return columns


def _chain_cells(chain: Chain, initial: Array) -> tuple[Cells, Array]:
    """The cells without the counters, and which of the chain's edges are moves."""
    first, caps = chain.first_cell, chain.diagram.caps
    state = np.repeat(np.arange(len(caps)), caps + 1)
    level = np.arange(first[-1]) - first[state]
    real = np.flatnonzero((chain.edges[:, :2] < first[-1]).all(axis=1))
    moves = real[state[chain.edges[real, 0]] != state[chain.edges[real, 1]]]
    start = np.where(level == 0, initial[state], 0.0)
    stay = first[state] + np.minimum(level + 1, caps[state])
    ends = np.ascontiguousarray(chain.edges[moves, :2])
    return Cells(chain.diagram.states, state, level, stay, ends, start), moves


class CohortSource(Source):
    """A `CohortFit`, for one of its groups."""

    def __init__(self, model: Any, fit: Any, group: int, initial: Any) -> None:
        self.runner, self.group, self.fit = model._runner, group, fit
        chain, start = self.runner.chain, self.runner.population.initial[group]
        if initial is not None:
            start = read_initial(initial, model.states, ["all"], None)[0]
        self.cells, self.moves = _chain_cells(chain, start)
        self.continuous, self.parameters = chain.diagram.continuous, model.parameter_names
        self.covariates = list(self.runner.population.covariates.table.columns)

    def _steps(self, history: Covariates, until: float, fine: bool) -> tuple[pd.DataFrame, Any]:
        """A row of covariates for each step, and their lengths; or for each time, in cycles."""
        timing = self.runner.population.timing
        timing = Timing(self.continuous, timing.uses_time or fine, until / CONTINUOUS_STEPS)
        end = np.array([until + (not self.continuous)])
        schedule = Schedule(history, timing, np.array([self.group]), end)
        periods, step = schedule.steps(self.group)
        table = schedule.table[periods].iloc[step].reset_index(drop=True)
        if not self.continuous:
            return table.assign(time=np.arange(until + 1.0)), None
        lengths = schedule.lengths[periods][step]
        return table.assign(time=np.cumsum(lengths) - lengths / 2), lengths

    def course(self, covariates: Values, replaced: Trees, until: float, fine: bool) -> Course:
        runner = self.runner
        own = runner.population.covariates
        history = runner.history([self.group], _changed(own.table, covariates) or None)
        table, lengths = self._steps(history, until, fine)
        steps = table if self.continuous else table.iloc[:-1]
        columns = runner.chain.columns(runner.design, steps, standardised=False)
        program, coefficients = self._coefficients(replaced)

        def moves(values: Values) -> list[Any]:
            weights = runner.chain.weights(columns, coefficients(values))[0]
            return list(weights[..., self.moves].T)

        return Course(table["time"].to_numpy(), lengths, _numeric(table), program, moves)


class WrittenSource(CohortSource):
    """A `StateTransitionModel`, with or without a fit. Covariates are replaced like any name."""

    def __init__(self, model: StateTransitionModel, fit: Any, initial: Any) -> None:
        super().__init__(model, fit, 0, initial)
        self.chain: ExpressionChain = model._chain
        self.constants = self.chain.expressions.constants
        self.definitions = self.chain.expressions.definitions
        self.covariates = []
        self._tables: dict[bool, Any] = {}  # the strategies share their steps

    def course(self, covariates: Values, replaced: Trees, until: float, fine: bool) -> Course:
        chain = self.chain
        program = Program(chain.expressions.trees, self.definitions, replaced)
        fine = fine or "time" in program.inputs
        if fine not in self._tables:
            table, lengths = self._steps(self.runner.population.covariates, until, fine)
            self._tables[fine] = _numeric(table), lengths
        known, lengths = self._tables[fine]
        steps = {name: x if self.continuous else x[:-1] for name, x in known.items()}
        slots = np.array(chain.slot_keys)[chain.edges[self.moves, 2]].tolist()
        levels = chain.levels if TIME_IN_STATE in program.inputs else 1

        def by_level(values: Values) -> list[list[Any]]:
            return [program({**values, **steps, TIME_IN_STATE: k}) for k in range(levels)]

        def moves(values: Values) -> list[Any]:
            results = by_level(values)
            return [results[min(level, levels - 1)][arrow] for arrow, level in slots]

        def explain(values: Values, where: str) -> None:
            flat = np.zeros(len(steps["time"]))
            by_arrow = np.array([[np.ravel(x) + flat for x in row] for row in by_level(values)]).T
            shown = {
                n: float(values[n])
                for n in program.inputs
                if n in values and n not in self.constants
            }
            refuse_impossible(chain.diagram, by_arrow, steps["time"][:, 0], shown, where)

        return Course(known["time"][:, 0], lengths, known, program, moves, explain)


class PanelSource(Source):
    """A `MultiStateFit`, for people with typical covariates but for those that a strategy sets."""

    continuous = True

    def __init__(self, fit: MultiStateFit, initial: Any, start: float | None) -> None:
        if initial is None:
            raise ModelError("Say where people start, as in initial={'well': 1}.")
        self.fit = self.panel = fit
        self.start = start or 0.0
        fit._warn_of_origin(ORIGIN if start is None else start)
        model, space = fit.model, fit._study.space
        shares = space.entering(read_initial(initial, model.states, ["all"], None)[0])
        cells = np.arange(len(shares))
        self.cells = Cells(model.states, space.state, 0 * cells, cells, space.cells.ends, shares)
        self.parameters = model.parameter_names
        self.covariates = list(fit._people(None, self.start).covariates.columns)

    def course(self, covariates: Values, replaced: Trees, until: float, fine: bool) -> Course:
        fit, start = self.panel, self.start
        typical = fit._people(None, start).covariates
        given = {name: np.ravel(x)[0] for name, x in _changed(typical, covariates).items()}
        people = fit._people(given, start)
        points = people.clock.change_points - start
        even = np.linspace(0, until, 1 + (CONTINUOUS_STEPS if fine or people.varies else 1))
        if people.steep:
            points = np.r_[points, until * GRADED]
        edges = np.unique(np.r_[even, points[(points > 0) & (points < until)]])
        times = (edges[1:] + edges[:-1]) / 2
        columns = people.columns(start + times)[0]
        known = {name: x + 0 * times[:, None] for name, x in _numeric(people.covariates).items()}
        for name in set(people.clock.advancing) & set(known):
            known[name] = known[name] + times[:, None]
        program, coefficients = self._coefficients(replaced)

        def moves(values: Values) -> list[Any]:
            theta = np.atleast_2d(coefficients(values))
            log_rates = cell_log_rates(people.space, people.design, columns, theta)
            return list(np.exp(np.minimum(log_rates, 30)).T)

        return Course(times, np.diff(edges), known | {"time": times[:, None]}, program, moves)


def read_source(given: Any, initial: Any, group: Any, start: float | None) -> Source:
    """The source for a model or a fit."""
    if start is not None and not isinstance(given, MultiStateFit):
        raise ModelError("start= is for a MultiStateFit. A cohort starts at time 0.")
    model = given.model if isinstance(given, Fit) else given
    grouped = isinstance(given, CohortFit) and len(given._members) > 1
    if grouped != (group is not None):
        raise ModelError("Give group= for a fit of several groups, and only for that.")
    if isinstance(model, StateTransitionModel):
        return WrittenSource(model, None if model is given else given, initial)
    if isinstance(given, CohortFit):
        member = given._calibration.targets.position(group) if grouped else given._members[0]
        return CohortSource(model, given._fit_of(member), member, initial)
    if isinstance(given, MultiStateFit):
        return PanelSource(given, initial, start)
    raise ModelError(
        "source must be a StateTransitionModel or its fit, a CohortFit or a MultiStateFit, not a "
        f"{type(given).__name__}."
    )
