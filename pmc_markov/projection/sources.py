"""What a family offers to a decision analysis: a course for each strategy, at any values."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.expressions.flows import TABLES, read_expression
from pmc_markov.expressions.jumps import Switches
from pmc_markov.inference.parameters import Parameters
from pmc_markov.inference.record import Record
from pmc_markov.projection.course import Cells, Course
from pmc_markov.tables import matrices
from pmc_markov.tables.states import respelled, state_index

RATE = "rate"  # in a strategy's expression for an arrow, the fitted one
TIME_IN_STATE = "time_in_state"
DRAW = "the label of the draw"  # among a block's values; no expression can spell it
_SUM = 1e-6  # how far shares may sum from 1
DUST = 1e-12  # how far rounding may take a probability past 0 or 1
CONTINUOUS_STEPS = 256  # up to the last time of interest, where a rate or a reward depends on time
Values = Mapping[str, Any]  # by name: a number, a row of draws, or a column of times


@dataclass(frozen=True)
class Pathway:
    """One strategy's steps, before its names have values. `known` has those that move with time."""

    times: Array  # the cycles' edges; in continuous time, the steps' midpoints
    known: dict[str, Array]
    program: Program  # what `course` evaluates
    course: Callable[[Values], Course]
    explain: Callable[[Values, str], None] = lambda values, where: None  # an impossible draw


class Source(ABC):
    """A model for decisions. A strategy's `covariates` make its pathway; the rest are replaced."""

    cells: Cells
    continuous: bool
    record: Record | None = None  # of the fit, if there is one
    parameters: list[str]
    constants: Mapping[str, Any] = MappingProxyType({"pi": np.pi})
    definitions: Trees = MappingProxyType({"t": ast.Name("time")})
    covariates: list[str]
    typical: Values = MappingProxyType({})  # the covariates, if they have no values of their own
    arrows: Sequence[
        tuple[str, ast.expr, int]
    ] = ()  # those that are expressions, with their source
    bounded: Parameters = Parameters([], np.zeros((0, 2)))  # those whose bounds the user declared
    opening: Mapping[int, ast.expr] | None = None  # initial shares that are expressions
    takes_groups = False  # whether a course's values may have a first axis of subgroups
    changes_arrows = False  # whether a strategy may give an expression for an arrow's `rate`
    jumps: Array = np.zeros(0)  # times that the next pathway's steps must not straddle
    content: Callable[[], dict[str, Any]]  # what a file holds of the model or the fit
    varies: bool = False  # whether the model's own rates change smoothly with time

    def supply(self, names: Collection[str]) -> None:
        """Make covariates of those `names` that are columns of the model's, but unused by it."""
        return None

    def after(self, already: float) -> None:
        """Let people have been in their first state for so long."""
        raise ModelError("already= is for a MultiStateFit.")

    @abstractmethod
    def pathway(self, covariates: Values, replaced: Trees, until: float, cuts: Array) -> Pathway:
        """In continuous time, steps end at `cuts`, and wherever the source's covariates jump."""

    def _coefficients(self, replaced: Trees) -> tuple[Program, Callable[[Values], Array]]:
        """For a model with formulas: the function that gives its (draws, coefficients)."""
        program = Program([ast.Name(name) for name in self.parameters], {}, replaced)
        if {"time", TIME_IN_STATE} & set(program.inputs):
            raise ModelError("A coefficient cannot change with time. Change a covariate instead.")
        return program, lambda values: np.column_stack(np.broadcast_arrays(*program(values)))


class Projectable:
    """A model or a fit that `cost_effectiveness` takes."""

    _content: Callable[[], dict[str, Any]]

    def _source(self, initial: Any, group: Any, start: float | None) -> Source:
        """Read the arguments of those names, refusing any that this family does not take."""
        raise NotImplementedError


def read_source(given: Any, initial: Any, group: Any, start: float | None) -> Source:
    """The source for a model or a fit."""
    if not isinstance(given, Projectable):
        raise ModelError(
            "source must be a StateTransitionModel or its fit, a CohortFit or a MultiStateFit, not "
            f"a {type(given).__name__}."
        )
    build, content = given._source, given._content  # noqa: SLF001 (hooks that users must not call)
    source = build(initial, group, start)
    source.content = content
    return source


def check_group(group: Any, grouped: bool) -> None:
    """Refuse `group=` unless a fit has several groups, and its absence if it has."""
    if grouped != (group is not None):
        raise ModelError("Give group= for a fit of several groups, and only for that.")


def numeric_columns(table: pd.DataFrame) -> dict[str, Array]:
    """A table's numbers by name, each as a column that broadcasts against draws."""
    return {name: x.to_numpy()[:, None] for name, x in table.items() if x.dtype == float}


def changed_columns(table: pd.DataFrame, covariates: Values) -> dict[str, Any]:
    """New columns: numbers and labels as given, and expressions of the old columns."""
    columns = dict(covariates)
    for name, given in covariates.items():
        if isinstance(given, str) and name in table and table[name].dtype == float:
            program = Program([read_expression(given, f"The value of {name!r}")])
            for other in set(program.inputs) - set(numeric_columns(table)):
                raise ModelError(f"The value of {name!r} uses {other!r}, which is no covariate.")
            columns[name] = np.ravel(program(numeric_columns(table))[0] + np.zeros((len(table), 1)))
    return columns


def initial_expressions(initial: Any, states: Sequence[str]) -> dict[int, ast.expr] | None:
    """The tree of each state's share, by its position; None if all are numbers."""
    given = dict(initial.items()) if isinstance(initial, Mapping | pd.Series) else {}
    if not any(
        isinstance(x, str) and np.isnan(pd.to_numeric(x, errors="coerce")) for x in given.values()
    ):
        return None
    return {
        state_index(state, states, "initial"): read_expression(x, f"initial[{state!r}]", TABLES)
        for state, x in given.items()
    }


def initial_shares(
    results: Mapping[int, Any], states: Sequence[str], draws: int, describe: Callable[[int], str]
) -> Array:
    """(draws, states), from the values of `initial_expressions`. `describe` tells of one draw."""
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
    """(groups, states): the shares at time 0. States that are left out start empty."""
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


def check_tunnel(what: str, switches: Switches, values: Values, state: str, cap: int) -> None:
    """Warn of an expression that tells apart times in a state beyond its tunnel's `cap`."""
    if switches.change_within(
        values, cap + np.arange(LIMITS["states, tunnels included"], dtype=float)
    ):
        warn(
            f"{what} changes at a {switches.name} beyond {cap}, but the tunnel of {state!r} "
            "counts no further, so that change never comes. Give a longer one in "
            f"{'tunnels' if switches.name == TIME_IN_STATE else 'clocks'}=.",
            DataWarning,
        )
