"""The cohort models as sources for a decision analysis.

A *source* gives `cost_effectiveness` a *pathway* for each strategy. That holds the strategy's
steps, and a function from parameter values to a *course*: the initial shares and each step's moves.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.arguments import InitialShares
from pmc_markov.cohort.data.expression_chain import ExpressionChain, refuse_impossible
from pmc_markov.cohort.data.runs import Runner
from pmc_markov.cohort.data.schedule import SUPPLIED, Covariates, Schedule, Timing
from pmc_markov.cohort.fitting.record import CohortRecord
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.inference.parameters import Parameters
from pmc_markov.projection.course import Course, Numeric
from pmc_markov.projection.sources import (
    Pathway,
    Source,
    Values,
    changed_columns,
    initial_expressions,
    numeric_columns,
    read_initial,
)
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.timing.grid import Grid


class CohortSource(Source):
    """The source for one group of a fitted `CohortModel`."""

    record: CohortRecord | None

    def __init__(
        self,
        runner: Runner,
        record: CohortRecord | None,
        group: int,
        initial: InitialShares | None,
        start: float | None,
    ) -> None:
        if start is not None:
            raise ModelError("start= is for a MultiStateFit. A cohort starts at time 0.")
        self.runner, self.record, self.group = runner, record, group
        self.cells, shares = runner.chain.cells, runner.population.initial[[group]]
        self.opening = initial_expressions(initial, self.cells.states)
        if initial is not None and self.opening is None:
            shares = read_initial(initial, runner.chain.diagram.states, ["all"], None)
        self.initial, self.continuous = self.cells.entering(shares), runner.chain.diagram.continuous
        self.parameters, self.design = runner.design.names, runner.design
        self.history = runner.population.covariates
        self.covariates = list(self.history.table.columns)

    def supply(self, names: Collection[str]) -> None:
        self.history = self.runner.population.with_columns(names)
        self.covariates = list(self.history.table.columns)

    def _first_grid(self, history: Covariates, until: float) -> Grid:
        """Return the steps between the covariates' changes, and record what is assumed of them."""
        seen = self.record.targets.time.max() if self.record else 0.0
        remedy = "Give the model's covariates rows for the future, or set it in every strategy."
        history.note_held(
            [self.group], seen, until - (not self.continuous), remedy if self.record else None
        )
        changes = history.time[(history.group == self.group) & (history.time > 0)]
        return Grid.through(0, changes[changes < until], until)

    def _table(self, history: Covariates, grid: Grid) -> pd.DataFrame:
        """Return the covariates and the time at each node of the grid, or at each cycle's edge."""
        timing = Timing(self.continuous, True, grid=grid if self.continuous else None)
        end = grid.edges[-1:] + (not self.continuous)
        return Schedule(history, timing, np.array([self.group]), end).table

    def _course(self, moves: Array | list[Numeric], grid: Grid) -> Course:
        """Return the course that has these `moves` at the grid's nodes, or in each cycle."""
        if not self.continuous:
            return Course(self.cells, self.initial, moves, np.arange(int(grid.edges[-1])))
        rule, lengths = grid.rule, grid.rule.lengths(grid.edges)
        if isinstance(moves, list):
            moves = [rule.steady_rates(np.asarray(x)) if np.ndim(x) == 2 else x for x in moves]
        else:
            moves = rule.steady_rates(moves)
        return Course(self.cells, self.initial, moves, np.arange(len(lengths)), lengths)

    def _cost(self, table: pd.DataFrame) -> int:
        """Return roughly how many numbers a course holds for one draw, given its `_table`."""
        return len(table) * len(self.cells.state) ** 2

    def pathway(self, covariates: Values, replaced: Trees, until: float) -> Pathway:
        runner, chain = self.runner, self.runner.chain
        table = self.history.table.assign(**changed_columns(self.history.table, covariates))
        read = runner.design.conform(table, SUPPLIED)
        spare = {name: tables.numbers(table[name]) for name in table if name not in read}
        history = replace(self.history, table=read.assign(**spare))
        program, coefficients = self._coefficients(replaced)
        moving = history.inputs(self.group, history.table.columns)

        def on(grid: Grid) -> Pathway:
            table = self._table(history, grid)
            steps = table if self.continuous else table.iloc[:-1]
            columns = chain.columns(runner.design, steps, standardised=False)

            def course(values: Values) -> Course:
                weights = chain.weights(columns, coefficients(values))[0]
                return self._course(weights[..., chain.moves].swapaxes(0, 1), grid)

            known = numeric_columns(table)
            return Pathway(grid, on, known, moving, program, course, self._cost(table))

        scans = runner.scans(history, [self.group], None)
        return on(self._first_grid(history, until).heeding(*scans))


class ExpressionSource(CohortSource):
    """The source for a `StateTransitionModel`, with or without a fit.

    A strategy replaces a covariate in the same way as any other name in the expressions.
    """

    def __init__(
        self,
        runner: Runner,
        record: CohortRecord | None,
        group: int,
        initial: InitialShares | None,
        start: float | None,
    ) -> None:
        super().__init__(runner, record, group, initial, start)
        self.chain = cast(ExpressionChain, runner.chain)
        expressions = self.chain.expressions
        self.constants, self.definitions = expressions.constants, expressions.definitions
        self.parameters, self.covariates = expressions.parameters.names, []
        self.opening = expressions.initial if initial is None else self.opening
        self.design = None
        self.takes_groups = not self.continuous
        self._first: tuple[Grid, tuple[dict[str, Array], int]] | None = None
        graph, names = expressions.graph, self.parameters
        self.arrows = list(
            zip(map(repr, graph.arrows), expressions.trees, graph.ends[:, 0], strict=True)
        )
        declared = [names.index(name) for name in expressions.bounded]
        self.bounded = Parameters(expressions.bounded, expressions.parameters.bounds[declared])

    def supply(self, names: Collection[str]) -> None:
        self.history = self.runner.population.with_columns(set(names) - set(self.parameters))

    def _known(self, grid: Grid) -> tuple[dict[str, Array], int]:
        """Return a pathway's `known` and `cost` on a grid."""
        table = self._table(self.history, grid)
        return numeric_columns(table), self._cost(table)

    def pathway(self, covariates: Values, replaced: Trees, until: float) -> Pathway:
        chain = self.chain
        program = Program(chain.expressions.trees, self.definitions, replaced)
        if self._first is None:  # the strategies share their first steps
            grid = self._first_grid(self.history, until)
            self._first = grid, self._known(grid)
        first, at_first = self._first
        moving = self.history.inputs(self.group, self.history.table.columns)
        slots = np.array(chain.slot_keys)[chain.edges[chain.moves, 2]].tolist()
        # Levels that differ only in counters which no arrow reads are evaluated once.
        used = chain.diagram.levels.filter(program.inputs)
        which = row_codes(np.zeros(len(used)), *used.to_numpy().T)
        counts = [
            dict(zip(used, row, strict=True)) for row in used.to_numpy()[first_of_each(which)]
        ]

        def by_level(steps: Values, values: Values) -> list[list[Numeric]]:
            """Evaluate the arrows at each combination of tunnel and clock counts."""
            results = [program({**values, **steps, **counters}) for counters in counts]
            return [results[k] for k in which]

        def course(grid: Grid, steps: Values, values: Values) -> Course:
            results = by_level(steps, values)
            return self._course([results[level][arrow] for arrow, level in slots], grid)

        def explain(steps: Values, values: Values, where: str) -> None:
            """Raise an error that names the move which is impossible at these values."""
            flat, results = np.zeros(len(steps["time"])), by_level(steps, values)
            by_arrow = np.array([[np.ravel(x) + flat for x in row] for row in results]).T
            shown = {
                n: float(values[n])
                for n in program.inputs
                if n in values and values[n] is not self.constants.get(n)
            }
            refuse_impossible(chain.diagram, by_arrow, steps["time"][:, 0], shown, where)

        def on(grid: Grid) -> Pathway:
            known, cost = at_first if grid is first else self._known(grid)
            steps = {name: x if self.continuous else x[:-1] for name, x in known.items()}
            given = known, moving, program, partial(course, grid, steps), cost
            return Pathway(grid, on, *given, explain=partial(explain, steps))

        return on(first)
