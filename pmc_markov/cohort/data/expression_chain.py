"""The chain of a `StateTransitionModel`, whose arrows are expressions as economists write them.

A *cell* is a state at one count of its tunnel or clock, and an *edge* is a move between cells. A
*level* is one combination of those counts. A *period* stands for all the steps that have the same
matrix. The *free scale* is the optimiser's, on which parameters have no bounds.
"""

import ast
import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pmc_markov.cohort.data.arguments import Clocks, InitialShares, Tunnels
from pmc_markov.cohort.data.chain import Chain, Diagram, in_tunnels, read_caps, read_clocks
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.types import Array, Bounds, Expression
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.expressions.definitions import read_definitions
from pmc_markov.expressions.flows import TABLES, read_constants, read_expression
from pmc_markov.expressions.lookups import Lookup, check_tables, table_name
from pmc_markov.expressions.spelling import warn_of_twins
from pmc_markov.formula.design import Design
from pmc_markov.graph.types import Tensor
from pmc_markov.inference.parameters import Parameters, barely_inside, free_slope, from_free
from pmc_markov.projection.sources import (
    DUST,
    TIME_IN_STATE,
    Values,
    check_tunnel,
    initial_expressions,
)
from pmc_markov.tables.states import Graph, folded
from pmc_markov.timing.features import Features


@dataclass(frozen=True)
class ArrowExpressions:
    """The arrows' expressions, and what each name in them stands for."""

    graph: Graph
    trees: list[ast.expr]
    definitions: Trees
    constants: dict[str, float | Lookup]  # numbers, and tables under their `table_name`
    parameters: Parameters
    covariates: list[str]  # the columns that an arrow or a definition uses
    uses_time: bool
    bounded: list[str]  # the parameters whose bounds the user declared
    initial: dict[int, ast.expr] | None = None  # by state, if any share is an expression

    def diagram(self, tunnels: Tunnels, continuous: bool, clocks: Clocks = None) -> Diagram:
        """Check `tunnels` and `clocks` against the expressions, and return the model's diagram.

        Its matrix has a 1 for each arrow, and in discrete time a 1 for staying in each state.
        """
        states, ends = list(self.graph.states), self.graph.ends
        lengths = read_caps(tunnels, states, continuous)
        members, caps = read_clocks(clocks, states, lengths, continuous)
        matrix = self.graph.adjacent + np.eye(len(states)) * (not continuous)
        arrows = [(source, target) for source, target in ends.tolist()]
        diagram = Diagram(states, matrix, arrows, np.zeros(0, np.int64), caps, continuous, members)
        for arrow, tree, source in zip(self.graph.arrows, self.trees, ends[:, 0], strict=True):
            if TIME_IN_STATE in Program([tree], self.definitions).inputs and not lengths[source]:
                raise ModelError(
                    f"{arrow!r} uses {TIME_IN_STATE}, so tunnels must name its source."
                )
        self.check_tunnels(diagram, {})
        return diagram

    def check_tunnels(self, diagram: Diagram, params: Mapping[str, float]) -> None:
        """Warn of a tunnel that is too short for an arrow, at the constants and these `params`."""
        sources, values = self.graph.ends[:, 0], {**self.constants, **params}
        for arrow, tree, source in zip(self.graph.arrows, self.trees, sources, strict=True):
            if cap := diagram.caps[source]:
                counter, state = diagram.counter[source], diagram.states[source]
                features = Features.of([tree], [counter], self.definitions)
                if not params or features.inputs & set(params):
                    check_tunnel(repr(arrow), features, counter, [values], state, cap)


def _read_constants(
    constants: Mapping[str, float | pd.Series] | None, states: Collection[str]
) -> dict[str, float | Lookup]:
    """Check the argument `constants`. Return its numbers by name, and its Series as lookups."""
    given = read_constants(constants, states, checked=True)
    looked_up = {name: x for name, x in given.items() if isinstance(x, pd.Series)}
    numbers = read_constants({n: x for n, x in given.items() if n not in looked_up}, states)
    return numbers | {table_name(name): Lookup.of(name, x) for name, x in looked_up.items()}


def read_arrows(
    arrows: Mapping[str, Expression],
    define: Mapping[str, Expression] | None,
    constants: Mapping[str, float | pd.Series] | None,
    bounds: Bounds | None,
    columns: Collection[str],
    initial: InitialShares | None = None,
    clocks: Clocks = None,
) -> ArrowExpressions:
    """Parse the model's expressions, and work out what each name in them stands for.

    `columns` are the names in the table of covariates. The other arguments are those of
    `StateTransitionModel`. A name that stands for nothing else becomes a parameter.
    """
    if not isinstance(arrows, Mapping) or not isinstance(bounds or {}, Mapping):
        raise ModelError("arrows and bounds must be dicts: {'well -> ill': 'p'} and {'p': (0, 1)}.")
    graph = Graph.from_arrows(list(arrows))
    trees = [read_expression(text, f"The arrow {name!r}", TABLES) for name, text in arrows.items()]
    known = {"pi": np.pi, "dt": 1.0} | _read_constants(constants, graph.states)
    counters = [TIME_IN_STATE, *(clocks if isinstance(clocks, Mapping) else ())]
    if twice := set(counters[1:]) & {*graph.states, *known, *columns, "time", TIME_IN_STATE}:
        raise ModelError(f"clocks names {listing(twice)}, which already stands for something else.")
    definitions = read_definitions(define, [*graph.states, *known, *counters], TABLES)
    opening = initial_expressions(initial, graph.states)
    if twice := (set(definitions) | set(known)) & set(columns):
        raise ModelError(f"{listing(twice)} is a column of covariates too. Rename one.")
    if "t" not in {*known, *definitions, *columns, *(bounds or {})}:
        definitions = {"t": ast.Name("time")} | definitions
    used, shares = Program(trees, definitions).inputs, list((opening or {}).values())
    mentioned = Program([*trees, *shares, *definitions.values()], definitions).inputs
    check_tables(mentioned, known)
    if states := [name for name in mentioned if name in graph.states and name not in columns]:
        raise ModelError(
            f"An expression uses the state {states[0]!r}, but a cohort's moves cannot depend on "
            "its shares. CompartmentModel allows that."
        )
    covariates = [name for name in mentioned if name in columns and name != "time"]
    taken = {*known, *covariates, "time", *counters}
    free = [name for name in Program([*trees, *shares], definitions).inputs if name not in taken]
    unbounded, spare = [name for name in free if name not in (bounds or {})], set(columns) - taken
    if not covariates and any(
        get_close_matches(folded(name), [*map(folded, spare)], 1, 0.75) for name in unbounded
    ):
        raise ModelError(f"No expression uses a column of covariates: {listing(columns)}.")
    warn_of_twins(unbounded, spare, "covariate")
    warn_of_twins(unbounded, set(known) - {*mentioned, "pi", "dt"}, "constant")
    parameters = Parameters.declare(free, bounds or {})
    uses_time, bounded = "time" in used, list(bounds or {})
    return ArrowExpressions(
        graph, trees, definitions, known, parameters, covariates, uses_time, bounded, opening
    )


class ExpressionChain(Chain):
    """A chain in which each arrow has the value of its expression, and staying takes the rest.

    Where a probability is impossible, the weights of its period are NaN.
    """

    def __init__(
        self, diagram: Diagram, expressions: ArrowExpressions, counted: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__(diagram, counted)
        self.expressions, self.is_free = expressions, False
        self.column_names = ["time", *diagram.levels, *expressions.covariates]
        self.program = Program(expressions.trees, expressions.definitions)
        self.sloped = Program(
            expressions.trees, expressions.definitions, varying=expressions.parameters.names
        )

    def on_free_scale(self) -> Self:
        """Return a copy of this chain whose `weights` takes parameters on the unbounded scale."""
        twin = copy.copy(self)
        twin.is_free = True
        return twin

    def columns(self, design: Design, table: pd.DataFrame, standardised: bool) -> Array:
        """Return the values of `column_names`, shaped (periods, levels, names)."""
        counts = {name: np.tile(x, len(table)) for name, x in self.diagram.levels.items()}
        values = in_tunnels(table, self.levels).assign(**counts)[self.column_names].to_numpy(float)
        return values.reshape(len(table), self.levels, -1)

    @cached_property
    def to_edges(self) -> sparse.csr_array:
        """A sparse matrix (arrows * levels, edges) that maps the arrows' values to the edges'.

        The product must be added to `still`, because each move is subtracted from staying.
        """
        source, _, slot, _ = self.edges.T
        arrow, level = np.array(self.slot_keys).T
        place = arrow * self.levels + level
        moves = np.flatnonzero(slot >= 0)
        rows, edges, signs = place[slot[moves]], moves, np.ones(len(moves))
        if not self.diagram.continuous:
            stays = np.flatnonzero(slot < 0)  # one for each cell, in order
            state = np.array(self.diagram.arrows)[arrow, 0]
            cell = self.first_cell[state] + level - self.diagram.first_level[state]
            rows, edges = np.r_[rows, place], np.r_[edges, stays[cell]]
            signs = np.r_[signs, -np.ones(len(place))]
        shape = len(self.diagram.arrows) * self.levels, len(source)
        return sparse.csr_array((signs, (rows, edges)), shape)

    @property
    def still(self) -> Array:
        """The edges' values if nobody moved."""
        return 1.0 * (self.edges[:, 2] < 0)

    def scope(self, columns: Array, theta: Array | Tensor) -> Values:
        """Return the value of every name by name. `theta` has the parameters on its first axis."""
        given = {name: columns[..., k] for k, name in enumerate(self.column_names)}
        free = {name: theta[k] for k, name in enumerate(self.expressions.parameters.names)}
        return self.expressions.constants | given | free

    def named(self, xs: Array | None) -> Values:
        names = self.expressions.parameters.names
        return self.expressions.constants | (
            {} if xs is None else dict(zip(names, xs.T, strict=True))
        )

    def _on_edges(self, by_arrow: Array) -> Array:
        """Map an array (..., arrows, levels) to (..., edges), by multiplying it with `to_edges`."""
        flat = by_arrow.reshape(-1, self.to_edges.shape[0]) @ self.to_edges
        return flat.reshape(*by_arrow.shape[:-2], len(self.edges))

    def _by_arrow(self, results: list[float | Array], rows: int, periods: int) -> Array:
        """Broadcast each arrow's result into one array, shaped (rows, periods, arrows, levels)."""
        values = np.empty((rows, periods, len(results), self.levels))
        for arrow, result in enumerate(results):
            values[:, :, arrow] = result
        return values

    def weights(self, columns: Array, xs: Array, width: int = 0) -> tuple[Array, Array]:
        bounds = self.expressions.parameters.bounds
        theta = barely_inside(from_free(xs, bounds), bounds) if self.is_free else xs
        program = self.sloped if width else self.program
        results = program.with_slopes(self.scope(columns, theta.T[:, :, None, None]))
        by_arrow = self._by_arrow([value for value, _ in results], len(xs), len(columns))
        values = self.still + self._on_edges(by_arrow)
        valid = ((values > -DUST) & np.isfinite(values)).all(axis=2, keepdims=True)
        slopes = np.zeros((len(columns), width, len(results), self.levels))
        for arrow, (_, by_parameter) in enumerate(results):
            for k, slope in by_parameter.items():
                slopes[:, k, arrow] = np.broadcast_to(slope, (1, len(columns), self.levels))[0]
        slopes = self._on_edges(slopes).swapaxes(1, 2)
        if width and self.is_free:
            slopes = slopes * free_slope(theta[0], bounds)
        values = np.where(valid, np.maximum(values, 0), np.nan)
        return np.ascontiguousarray(values), np.ascontiguousarray(slopes)

    def check(self, columns: Array, values: Array) -> None:
        results = self.program(self.scope(columns, values))
        given = dict(zip(self.expressions.parameters.names, values, strict=True))
        by_arrow = self._by_arrow(results, 1, len(columns))[0]
        refuse_impossible(self.diagram, by_arrow, columns[:, 0, 0], given)


def refuse_impossible(
    diagram: Diagram, by_arrow: Array, times: Array, given: Mapping[str, float], where: str = ""
) -> None:
    """Raise an error that names the first impossible probability or rate, if there is one.

    `by_arrow` is shaped (periods, arrows, levels). The message quotes the period's entry in
    `times`, the text `where`, and the parameter values in `given`.
    """
    source = np.array(diagram.arrows)[:, 0]
    names = np.array([" -> ".join(diagram.states[s] for s in ends) for ends in diagram.arrows])
    count = np.arange(by_arrow.shape[2]) - diagram.first_level[source, None]
    by_arrow = np.where((count >= 0) & (count <= diagram.caps[source, None]), by_arrow, 0)
    most = np.finfo(float).max if diagram.continuous else 1 + DUST
    outside = ~((by_arrow > -DUST) & (by_arrow <= most))
    totals = (source[:, None] == source) @ np.where(outside, 0, by_arrow)
    for period, arrow, level in np.argwhere(outside | (totals > most))[:1]:
        moves = by_arrow[period, :, level]
        when = f"at time {times[period]:g}"
        if diagram.caps[source[arrow]]:
            when += f" and {diagram.counter[source[arrow]]} {count[arrow, level]}"
        shown = ", ".join(f"{name} = {value:g}" for name, value in list(given.items())[:12])
        when += where + f", with {shown}" * bool(shown)
        if (bad := outside[period, :, level] & (source == source[arrow])).any():
            rule = "a rate must be finite and at least 0"
            rule = rule if diagram.continuous else "a probability lies between 0 and 1"
            name, value = str(names[bad][0]), moves[bad][0]
            raise ModelError(f"{name!r} is {value:g} {when}, but {rule}.")
        row = np.flatnonzero(source == source[arrow])
        parts = ", ".join(f"{str(names[k])!r} is {moves[k]:g}" for k in row)
        raise ModelError(
            f"The moves out of {diagram.states[source[arrow]]!r} sum to {moves[row].sum():g} "
            f"{when}, which is past 1: {parts}."
        )
