"""What a multi-state model's arguments declare, before any row of the table is read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pmc_markov.formula.design import by_arrow
from pmc_markov.inference.model import Arguments
from pmc_markov.multistate.data.clock import TimeScales, read_change_points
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

    @cached_property
    def varies(self) -> bool:
        """Whether a rate changes between change points."""
        return self.clock.varies(self.rates.values())


def declare(given: MultiStateArguments) -> Declaration:
    """Check the arguments against each other."""
    rates = by_arrow(given.transitions, "transitions")
    errors = by_arrow(given.misclassified, "misclassified")
    space = CellSpace.declare(Graph.from_arrows(rates), given.sojourn)
    outcomes = declare_outcomes(given.outcomes)
    totals = [outcome.total for outcome in outcomes if outcome.total is not None]
    records = Records.declare(space, given.exact_entry, given.censored, errors)
    time = label(given.time)
    advancing = [label(name) for name in as_list(given.advancing) if label(name) != time]
    clock = TimeScales(time, advancing, read_change_points(given.change_points))
    columns = Columns(
        given.subject,
        given.time,
        given.state,
        given.time_unit,
        given.exact_times,
        given.weights,
        given.known_state,
        tuple(outcome.column for outcome in outcomes),
        (*totals, *[given.follow_up] * isinstance(given.follow_up, str)),
        keeps_exact_rows=given.rules > 1,
    )
    return Declaration(rates, errors, records, clock, columns, outcomes, given.follow_up)
