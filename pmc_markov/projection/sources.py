"""The interface between a model family and a decision analysis, and readers that they share.

A *source* is a model or a fit in the form that an analysis uses. For each strategy it gives a
*pathway*, which holds the time steps. Given values of the names, a pathway gives a *course*: the
starting shares, and the rates or probabilities of all moves in each step. Moves join *cells*, which
are states or parts of states. A *tunnel* is a state whose cells count the cycles spent in it, up to
a cap.
"""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Array, Expression, Label, Saved
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.expressions.flows import TABLES, read_expression
from pmc_markov.formula.design import Design
from pmc_markov.inference.parameters import Parameters
from pmc_markov.inference.record import Record
from pmc_markov.projection.course import Cells, Course, Numeric
from pmc_markov.tables import matrices
from pmc_markov.tables.states import respelled, state_index
from pmc_markov.tables.types import Profile
from pmc_markov.timing.events import Input
from pmc_markov.timing.features import Features, Role
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.settling import MOST_STEPS

RATE = "rate"  # in a strategy's expression for an arrow, the fitted one
TIME_IN_STATE = "time_in_state"
DRAW = "the label of the draw"  # a key among the values, which no expression can spell
_SUM = 1e-6  # how far shares may sum from 1
DUST = 1e-12  # how far rounding may take a probability past 0 or 1
Values = Mapping[str, Any]  # by name: a number, a row of draws, or a column of times
Initial = Mapping[Any, Expression]  # the shares at time 0, by state


class Tally(NamedTuple):
    """A reward that reads the time in state, and one place that earns it."""

    tree: ast.expr
    place: int  # its position among the cells, and then the moves


@dataclass(frozen=True)
class Pathway:
    """One strategy's time steps, before its names have values.

    `known` has the names whose values the pathway supplies, such as the time and covariates. Each
    is a column with a row for each cycle's edge or, in continuous time, for each node of the grid.
    `moving` has those names as functions of time, in which to find events.

    `course` takes the values of the other names. `explain` takes those of an impossible draw, and
    words that name the strategy; it raises an error if it finds the cause.

    Where a clock resets, the pathway itself must add up the rewards that read the time in state.
    `tallying` takes those as `Tally`s, and gives a pathway whose course has one more move for each.
    That move's expected number is the reward.
    """

    grid: Grid
    on: Callable[[Grid], "Pathway"]  # gives the same pathway on finer steps
    known: dict[str, Array]
    moving: Mapping[str, Input]
    program: Program  # what `course` evaluates
    course: Callable[[Values], Course]
    cost: int  # roughly, how many numbers the course holds for one draw
    most_steps: int = MOST_STEPS
    explain: Callable[[Values, str], None] = lambda values, where: None
    tallying: Callable[[list[Tally]], "Pathway"] | None = None


class Source(ABC):
    """A model or a fit, in the form that a decision analysis uses. Each family has a subclass.

    A strategy may set the names in `covariates`, whose values go into building its pathway. Any
    other name that it sets is replaced in the expressions.
    """

    cells: Cells
    continuous: bool
    record: Record | None = None  # of the fit, if there is one
    parameters: list[str]
    design: Design | None = None  # if the parameters are the coefficients of formulas
    constants: Values = MappingProxyType({"pi": np.pi})
    definitions: Trees = MappingProxyType({"t": ast.Name("time")})
    covariates: list[str]
    typical: Values = MappingProxyType({})  # covariates' defaults, if the model holds no values
    # The arrows that are expressions, as (name, expression, position of the source state).
    arrows: Sequence[tuple[str, ast.expr, int]] = ()
    bounded: Parameters = Parameters([], np.zeros((0, 2)))  # those that the user bounded
    opening: Mapping[int, ast.expr] | None = None  # initial shares that are expressions
    takes_groups = False  # whether a course's values may have a first axis of subgroups
    # The columns with a random effect for which some pathway so far has named no known level.
    averaged_over: frozenset[str] = frozenset()
    changes_arrows = False  # whether a strategy may give an expression for an arrow's `rate`
    content: Callable[[], Saved]  # what a file holds of the model or the fit

    def supply(self, names: Collection[str]) -> None:
        """Add to the covariates any of `names` that are unused columns of the model's table."""
        return None

    def after(self, already: float) -> None:
        """Record that people have spent the time `already` in their first state, if supported."""
        raise ModelError("already= is for a MultiStateFit.")

    def check_expressions(self, trees: Sequence[ast.expr]) -> None:
        """Warn of anything in an analysis's expressions that suits another kind of source."""
        return None

    @abstractmethod
    def pathway(self, covariates: Values, replaced: Trees, until: float) -> Pathway:
        """Return the pathway of one strategy, from time 0 to `until`.

        The strategy sets some `covariates`, and has expressions for the `replaced` names. In
        continuous time, the grid heeds the source's covariates and formulas. The events of `arrows`
        depend on the values of names, so they are left to the caller.
        """

    def _coefficients(self, replaced: Trees) -> tuple[Program, Callable[[Values], Array]]:
        """Compile the coefficients of a model with formulas, with a strategy's replacements.

        Return the program, and a function from values to an array (draws, coefficients).
        """
        program = Program([ast.Name(name) for name in self.parameters], {}, replaced)
        if {"time", TIME_IN_STATE} & set(program.inputs):
            raise ModelError("A coefficient cannot change with time. Change a covariate instead.")
        return program, lambda values: np.column_stack(np.broadcast_arrays(*program(values)))


class Projectable:
    """A model or a fit that `cost_effectiveness` takes."""

    _content: Callable[[], Saved]

    def _source(self, initial: Initial | None, group: Label | None, start: float | None) -> Source:
        """Return this as a `Source`, refusing any argument that its family does not take."""
        raise NotImplementedError


def read_source(
    given: Projectable, initial: Initial | None, group: Label | None, start: float | None
) -> Source:
    """Check that `given` is a model or a fit that can be projected, and return its `Source`."""
    if not isinstance(given, Projectable):
        raise ModelError(
            "source must be a StateTransitionModel or its fit, a CohortFit or a MultiStateFit, not "
            f"a {type(given).__name__}."
        )
    build, content = given._source, given._content  # noqa: SLF001 (hooks that users must not call)
    source = build(initial, group, start)
    source.content = content
    return source


def check_group(group: Label | None, grouped: bool) -> None:
    """Refuse `group=` unless a fit has several groups, and its absence if it has."""
    if grouped != (group is not None):
        raise ModelError("Give group= for a fit of several groups, and only for that.")


def numeric_columns(table: pd.DataFrame) -> dict[str, Array]:
    """Return a table's float columns by name, each shaped (rows, 1) to broadcast against draws."""
    return {name: x.to_numpy()[:, None] for name, x in table.items() if x.dtype == float}


def changed_columns(table: pd.DataFrame, covariates: Values) -> dict[str, Label | Array]:
    """Return the new values of the `covariates` that a strategy sets in a table, by name.

    Numbers and labels are returned as given. Text for a float column is an expression of the
    table's old columns, and is evaluated to an array (rows,).
    """
    columns = dict(covariates)
    for name, given in covariates.items():
        if isinstance(given, str) and name in table and table[name].dtype == float:
            program = Program([read_expression(given, f"The value of {name!r}")])
            for unknown in set(program.inputs) - set(numeric_columns(table)):
                raise ModelError(f"The value of {name!r} uses {unknown!r}, which is no covariate.")
            columns[name] = np.ravel(program(numeric_columns(table))[0] + np.zeros((len(table), 1)))
    return columns


def initial_expressions(
    initial: Profile | Sequence[float] | None, states: Sequence[str]
) -> dict[int, ast.expr] | None:
    """Parse initial shares that are expressions, and return them by the position of the state.

    Return None unless `initial` is a dict or a Series with some text that is not a number.
    """
    given = dict(initial.items()) if isinstance(initial, Mapping | pd.Series) else {}
    texts = (x for x in given.values() if isinstance(x, str))
    if not any(np.isnan(pd.to_numeric(x, errors="coerce")) for x in texts):
        return None
    return {
        state_index(state, states, "initial"): read_expression(x, f"initial[{state!r}]", TABLES)
        for state, x in given.items()
    }


def initial_shares(
    results: Mapping[int, Numeric],
    states: Sequence[str],
    draws: int,
    describe: Callable[[int], str],
) -> Array:
    """Check the evaluated initial shares, and return them as an array (draws, states).

    `results` has the shares by the position of the state. `describe` gives the words that identify
    a draw in the error, if its shares are negative or do not sum to 1.
    """
    shares = np.zeros((draws, len(states)))
    for state, result in results.items():
        shares[:, state] = np.ravel(result)
    sums = shares.sum(axis=1)
    for draw in np.flatnonzero(~((np.abs(sums - 1) < _SUM) & (shares.min(axis=1) > -DUST)))[:1]:
        parts = ", ".join(f"{states[k]!r} is {shares[draw, k]:g}" for k in results)
        raise ModelError(
            f"The initial shares must be at least 0 and sum to 1, but they sum to {sums[draw]:g}"
            f"{describe(draw)}: {parts}."
        )
    return shares


def read_initial(initial: Any, states: list[str], groups: list[str], group: str | None) -> Array:
    """Read the numeric argument `initial`, and return the shares at time 0 as (groups, states).

    It is a dict or a list by state, which serves every group; or a table with a row for each group,
    labelled by its index or the column `group`. States that are left out start empty.
    """
    if isinstance(initial, list | tuple | np.ndarray) and np.shape(initial) == (len(states),):
        initial = dict(zip(states, initial, strict=True))
    keyed = isinstance(initial, Mapping | pd.Series)
    single = keyed and all(np.ndim(share) == 0 for _, share in initial.items())
    frame = tables.as_frame([dict(initial.items())] if single else initial, "initial", [group])
    frame = tables.spelled(frame, [*states, group])
    if key := next((name for name in (group, "Unnamed: 0") if name in frame), None):
        frame = frame.set_index(key)
    rows = respelled(frame.index, groups)
    values = np.zeros((len(frame), len(states)))
    for name in frame.columns:
        if name not in states:
            raise DataError(f"initial has {name!r}, which is no state. {suggestion(name, states)}")
        values[:, states.index(name)] = share = tables.numbers(tables.column(frame, name))
        tables.refuse(frame[name], share < 0, ", but a share cannot be negative.")
    if single or (len(frame) == 1 and group is None):
        return np.tile(matrices.shares(values, [""], "initial"), (len(groups), 1))
    if group is None or len(set(rows)) < len(rows):
        raise DataError("initial has several rows, so it needs group=, and one row for each group.")
    if absent := sorted(set(groups) - set(rows)):
        raise DataError(f"initial has no row for {listing(absent)}. Index it by {group!r}.")
    return matrices.shares(values[pd.Index(rows).get_indexer(groups)], groups, "initial")


def check_tunnel(
    what: str, features: Features, counter: str, cases: Sequence[Values], state: str, cap: int
) -> None:
    """Warn of an expression whose `features` tell apart counts beyond a tunnel's `cap`.

    Each of the `cases` has values for its other names.
    """
    beyond = cap + np.arange(LIMITS["states, tunnels included"], dtype=float)
    # A kink at the cap itself, as in min(time_in_state, cap), changes nothing beyond it.
    tried = {Role.JUMP: beyond, Role.KINK: beyond + 0.5}
    if any(features.switch_among(x, counter, *pair) for x in cases for pair in tried.items()):
        warn(
            f"{what} changes at a {counter} beyond {cap}, but the tunnel of {state!r} "
            "counts no further, so that change never comes. Give a longer one in "
            f"{'tunnels' if counter == TIME_IN_STATE else 'clocks'}=.",
            DataWarning,
        )
