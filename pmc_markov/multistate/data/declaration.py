"""What a multi-state model's arguments declare, before the rows of the table are checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.types import Array, Formulas, Label, Labels, Numbers
from pmc_markov.formula.design import Shared, by_arrow, needed_columns
from pmc_markov.inference.model import FIRST_RULES_WITH_EVENTS, Arguments
from pmc_markov.multistate.data.clock import TIME_IN_STATE, TimeScales, read_change_points
from pmc_markov.multistate.data.effects import RandomEffects, split_effects
from pmc_markov.multistate.data.histories.events import REJOINS
from pmc_markov.multistate.data.outcomes import Outcome, Outcomes, declare_outcomes
from pmc_markov.multistate.data.records import Records
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.data.visits import Columns, Initial
from pmc_markov.tables.states import Graph, as_list, label
from pmc_markov.tables.types import Table


@dataclass(frozen=True)
class MultiStateArguments(Arguments):
    """The arguments of `MultiStateModel`, in its order."""

    transitions: Formulas
    data: Table
    subject: str
    time: str
    state: str
    exact_entry: Labels | None
    exact_times: bool | str
    censored: Mapping[Label, Labels] | None
    shared: Shared | None
    change_points: Numbers | None
    max_step: float | str | None
    time_unit: str | None
    initial: Initial
    advancing: Labels | None
    weights: str | None
    misclassified: Formulas | None
    known_state: str | None
    sojourn: Mapping[Label, int | str] | None = None
    outcomes: Outcomes | None = None
    follow_up: str | float | None = None
    rules: int = 1  # the version of the rules for reading rows; a saved fit keeps the one it had
    entered: str | None = None
    rejoins: str | None = None


@dataclass(frozen=True)
class Declaration:
    """The arrows and their formulas, the meaning of each recorded state, and the columns in use."""

    rates: dict[str, str]  # a formula by arrow
    errors: dict[str, str]  # a formula by "true -> recorded"
    records: Records
    clock: TimeScales
    columns: Columns
    outcomes: list[Outcome]
    follow_up: str | float | None
    shared: Shared | None  # this and `rates` have had their random effects removed
    effects: RandomEffects | None
    rules: int  # as in `MultiStateArguments`

    @cached_property
    def varies(self) -> bool:
        """Whether a rate changes between change points."""
        return self.clock.varies(self.rates.values())

    @property
    def formulas(self) -> list[str]:
        """The formulas of the rates, the errors and the outcomes."""
        return [*self.rates.values(), *self.errors.values(), *(x.formula for x in self.outcomes)]

    def exits_using(self, name: str) -> Array:
        """Return a mask of the states that are left by an arrow whose formula reads `name`."""
        graph = self.records.graph
        using = [name in needed_columns([text]) for text in self.rates.values()]
        return np.isin(range(len(graph.states)), graph.ends[using, 0])


def marks_gaps(frame: pd.DataFrame) -> bool:
    """Say whether a table marks a gap in follow-up, as `visits_from_stays(gaps=True)` does."""
    return REJOINS in frame and bool(frame[REJOINS].eq(True).any())


def declare(given: MultiStateArguments, frame: pd.DataFrame) -> Declaration:
    """Check the arguments against each other and the table, and return what they declare."""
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
    points, heeds = read_change_points(given.change_points), given.rules >= FIRST_RULES_WITH_EVENTS
    clock = TimeScales(time, advancing, points, resets=resets, heeds_events=heeds)
    if given.entered is not None and not (resets or space.stays):
        raise ModelError(
            f"entered= has no effect without {TIME_IN_STATE} in a formula, or sojourn=."
        )
    if given.rejoins is None and marks_gaps(frame):
        warn(
            f"The column {REJOINS!r} marks gaps in follow-up, but they count as time at "
            f"risk. Give rejoins={REJOINS!r}, or remove the column.",
            DataWarning,
        )
    others = totals + ([given.follow_up] if isinstance(given.follow_up, str) else [])
    others += [effects.column] if effects else []
    columns = Columns(
        given.subject,
        given.time,
        given.state,
        given.time_unit,
        given.exact_times,
        given.weights,
        given.known_state,
        tuple(outcome.column for outcome in outcomes),
        tuple(others),
        given.entered,
        given.rejoins,
        keeps_exact_rows=given.rules > 1,
        counts_first_record=given.rules < FIRST_RULES_WITH_EVENTS,
    )
    return Declaration(
        rates,
        errors,
        records,
        clock,
        columns,
        outcomes,
        given.follow_up,
        shared,
        effects,
        given.rules,
    )
