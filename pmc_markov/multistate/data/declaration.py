"""What a multi-state model's arguments declare, before the rows of the table are checked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import ModelError
from pmc_markov.formula.design import by_arrow, needed_columns
from pmc_markov.inference.model import Arguments
from pmc_markov.multistate.data.clock import TIME_IN_STATE, TimeScales, read_change_points
from pmc_markov.multistate.data.effects import RandomEffects, split_effects
from pmc_markov.multistate.data.outcomes import Outcome, declare_outcomes
from pmc_markov.multistate.data.records import Records
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.data.visits import Columns
from pmc_markov.tables.states import Graph, as_list, label


@dataclass(frozen=True)
class MultiStateArguments(Arguments):
    """The arguments of `MultiStateModel`, in its order."""

    transitions: Any
    data: Any
    subject: Any
    time: Any
    state: Any
    exact_entry: Any
    exact_times: Any
    censored: Any
    shared: Any
    change_points: Any
    max_step: Any
    time_unit: Any
    initial: Any
    advancing: Any
    weights: Any
    misclassified: Any
    known_state: Any
    sojourn: Any = None
    outcomes: Any = None
    follow_up: Any = None
    rules: int = 1
    entered: Any = None


@dataclass(frozen=True)
class Declaration:
    """The arrows with their formulas, the meaning of each record, and the columns to read."""

    rates: dict[str, str]  # a formula by arrow
    errors: dict[str, str]  # a formula by "true -> recorded"
    records: Records
    clock: TimeScales
    columns: Columns
    outcomes: list[Outcome]
    follow_up: Any
    shared: Any  # without the random effects, as are `rates`
    effects: RandomEffects | None

    @cached_property
    def varies(self) -> bool:
        """Whether a rate changes between change points."""
        return self.clock.varies(self.rates.values())


def declare(given: MultiStateArguments, frame: pd.DataFrame) -> Declaration:
    """Check the arguments against each other, and against the table's names."""
    rates, shared, effects = split_effects(by_arrow(given.transitions, "transitions"), given.shared)
    errors = by_arrow(given.misclassified, "misclassified")
    space = CellSpace.declare(Graph.from_arrows(rates), given.sojourn)
    outcomes = declare_outcomes(given.outcomes)
    totals = [outcome.total for outcome in outcomes if outcome.total is not None]
    recorded = tables.column(frame, given.state)
    records = Records.declare(space, recorded, given.exact_entry, given.censored, errors)
    time = label(given.time)
    advancing = [label(name) for name in as_list(given.advancing) if label(name) != time]
    resets = TIME_IN_STATE in needed_columns(rates.values())
    resets &= not tables.has_column(frame, TIME_IN_STATE)
    clock = TimeScales(time, advancing, read_change_points(given.change_points), resets=resets)
    if given.entered is not None and not (resets or space.stays):
        raise ModelError(
            f"entered= has no effect without {TIME_IN_STATE} in a formula, or sojourn=."
        )
    columns = Columns(
        given.subject,
        given.time,
        given.state,
        given.time_unit,
        given.exact_times,
        given.weights,
        given.known_state,
        tuple(outcome.column for outcome in outcomes),
        (
            *totals,
            *[given.follow_up] * isinstance(given.follow_up, str),
            *([effects.column] if effects else []),
        ),
        given.entered,
        keeps_exact_rows=given.rules > 1,
    )
    return Declaration(
        rates, errors, records, clock, columns, outcomes, given.follow_up, shared, effects
    )
