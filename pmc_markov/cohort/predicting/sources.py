"""The cohort models as sources for a decision analysis.

A *source* gives `cost_effectiveness` a *pathway* for each strategy. That holds the strategy's
steps, and a function from parameter values to a *course*: the initial shares and each step's moves.
"""

from collections.abc import Collection
from dataclasses import replace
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
from pmc_markov.projection.course import Course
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
        self.parameters = runner.design.names
        self.history, self.varies = runner.population.covariates, runner.population.timing.uses_time
        self.covariates = list(self.history.table.columns)

    def supply(self, names: Collection[str]) -> None:
        self.history = self.runner.population.with_columns(names)
        self.covariates = list(self.history.table.columns)

    def _steps(
        self, history: Covariates, until: float, cuts: Array
    ) -> tuple[pd.DataFrame, Array | None]:
        """Return a table of covariates for the run up to `until`, and the lengths of its steps.

        In continuous time there is a row for each step, at its midpoint, and steps also end at
        `cuts`. In discrete time there is a row for each time from 0 to `until`, and no lengths.
        """
        seen = self.record.targets.time.max() if self.record else 0.0
        remedy = "Give the model's covariates rows for the future, or set it in every strategy."
        history.note_held(
            [self.group], seen, until - (not self.continuous), remedy if self.record else None
        )
        timing = Timing(
            self.continuous, self.varies or bool(len(cuts)), until, lambda low, high: cuts
        )
        end = np.array([until + (not self.continuous)])
        schedule = Schedule(history, timing, np.array([self.group]), end)
        periods, step = schedule.steps(self.group)
        table = schedule.table[periods].iloc[step].reset_index(drop=True)
        if not self.continuous:
            return table.assign(time=np.arange(until + 1.0)), None
        lengths = schedule.lengths[periods][step]
        return table.assign(time=np.cumsum(lengths) - lengths / 2), lengths

    def _course(
        self, moves: Array | list[float | Array], table: pd.DataFrame, lengths: Array | None
    ) -> Course:
        """Return the course that has these `moves`, over the steps that `_steps` gave."""
        steps = np.arange(len(table) - (not self.continuous))
        return Course(self.cells, self.initial, moves, steps, lengths)

    def pathway(self, covariates: Values, replaced: Trees, until: float, cuts: Array) -> Pathway:
        runner, chain = self.runner, self.runner.chain
        table = self.history.table.assign(**changed_columns(self.history.table, covariates))
        read = runner.design.conform(table, SUPPLIED)
        spare = {name: tables.numbers(table[name]) for name in table if name not in read}
        table, lengths = self._steps(replace(self.history, table=read.assign(**spare)), until, cuts)
        steps = table if self.continuous else table.iloc[:-1]
        columns = chain.columns(runner.design, steps, standardised=False)
        program, coefficients = self._coefficients(replaced)

        def course(values: Values) -> Course:
            weights = chain.weights(columns, coefficients(values))[0]
            return self._course(weights[..., chain.moves].swapaxes(0, 1), table, lengths)

        return Pathway(table["time"].to_numpy(), numeric_columns(table), program, course)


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
        self.takes_groups = not self.continuous
        # The steps for each set of cuts are kept, because the strategies share them.
        self._tables: dict[bytes, tuple[pd.DataFrame, dict[str, Array], Array | None]] = {}
        graph, names = expressions.graph, self.parameters
        self.arrows = list(
            zip(map(repr, graph.arrows), expressions.trees, graph.ends[:, 0], strict=True)
        )
        declared = [names.index(name) for name in expressions.bounded]
        self.bounded = Parameters(expressions.bounded, expressions.parameters.bounds[declared])

    def supply(self, names: Collection[str]) -> None:
        self.history = self.runner.population.with_columns(set(names) - set(self.parameters))

    def pathway(self, covariates: Values, replaced: Trees, until: float, cuts: Array) -> Pathway:
        chain = self.chain
        program = Program(chain.expressions.trees, self.definitions, replaced)
        if (key := cuts.tobytes()) not in self._tables:
            table, lengths = self._steps(self.history, until, cuts)
            self._tables[key] = table, numeric_columns(table), lengths
        table, known, lengths = self._tables[key]
        steps = {name: x if self.continuous else x[:-1] for name, x in known.items()}
        slots = np.array(chain.slot_keys)[chain.edges[chain.moves, 2]].tolist()
        # Levels that differ only in counters which no arrow reads are evaluated once.
        used = chain.diagram.levels.filter(program.inputs)
        which = row_codes(np.zeros(len(used)), *used.to_numpy().T)
        counts = [
            dict(zip(used, row, strict=True)) for row in used.to_numpy()[first_of_each(which)]
        ]

        def by_level(values: Values) -> list[list[float | Array]]:
            """Evaluate the arrows at each combination of tunnel and clock counts."""
            results = [program({**values, **steps, **counters}) for counters in counts]
            return [results[k] for k in which]

        def course(values: Values) -> Course:
            results = by_level(values)
            return self._course([results[level][arrow] for arrow, level in slots], table, lengths)

        def explain(values: Values, where: str) -> None:
            """Raise an error that names the move which is impossible at these values."""
            flat = np.zeros(len(steps["time"]))
            by_arrow = np.array([[np.ravel(x) + flat for x in row] for row in by_level(values)]).T
            shown = {
                n: float(values[n])
                for n in program.inputs
                if n in values and values[n] is not self.constants.get(n)
            }
            refuse_impossible(chain.diagram, by_arrow, steps["time"][:, 0], shown, where)

        return Pathway(known["time"][:, 0], known, program, course, explain)
