"""A cohort's transition diagram, expanded into the sparse matrix that the kernels step through.

- An *arrow* is a move from one state to another.
- A *tunnel* counts the cycles spent in one state, and a *clock* those spent in a set of states.
  Each stops at its *cap*. A *level* is one combination of these counts.
- A *cell* is a state at one count. Extra cells come last, and accumulate the flow along each arrow
  whose incidence is a target.
- An *edge* is a move from one cell to another.
- A *slot* is an arrow's formula or expression at one level.
- A *period* stands for all the steps of a run that have the same matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logit

from pmc_markov.cohort.data.arguments import Clocks, Links, Tunnels
from pmc_markov.cohort.kernels.passes import LINKS, edge_values
from pmc_markov.compute.matrix_kernels import expm, expm_jets
from pmc_markov.core.errors import ModelError, check_choice, suggestion
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design, needed_columns
from pmc_markov.projection.course import Cells
from pmc_markov.projection.sources import TIME_IN_STATE, Values
from pmc_markov.tables import matrices
from pmc_markov.tables.codes import positions_within
from pmc_markov.tables.states import arrow_name, as_list, split_arrow, state_index


@dataclass(frozen=True)
class Diagram:
    """The states, arrows, tunnels and clocks that the user declared, once checked."""

    states: list[str]
    matrix: Array  # (states, states): above 0 wherever a move is possible
    arrows: list[tuple[int, int]]  # (source, target) of each arrow with a formula or an expression
    links: Array  # for each arrow with a formula, a position in LINKS
    caps: Array  # for each state, the most cycles that its tunnel counts
    continuous: bool
    clocks: Mapping[str, list[int]] = field(default_factory=dict)  # the states of each clock

    @cached_property
    def counter(self) -> list[str]:
        """For each state, the name of what its cells count: its clock, or else `time_in_state`."""
        names = {state: name for name, members in self.clocks.items() for state in members}
        return [names.get(state, TIME_IN_STATE) for state in range(len(self.states))]

    @cached_property
    def levels(self) -> pd.DataFrame:
        """A table of the counts that a cell can have, with a column for each tunnel count or clock.

        In each row at most one count is above 0. The index is the position of the column that the
        row belongs to.
        """
        names, counter = [TIME_IN_STATE, *self.clocks], np.array(self.counter)
        sizes = np.array([self.caps[counter == name].max(initial=0) + 1 for name in names])
        owner, count = positions_within(sizes)
        return pd.DataFrame(np.eye(len(names))[owner] * count[:, None], owner, names)

    @cached_property
    def first_level(self) -> Array:
        """For each state, the row of `levels` that its first cell has."""
        return np.searchsorted(self.levels.index, self.levels.columns.get_indexer(self.counter))

    def landing(self, source: int, count: int, target: int) -> int:
        """Return the count on reaching `target`, one cycle after having `count` in `source`.

        The count goes up on staying, or on moving within one clock's states. Otherwise it is 0.
        """
        carried = self.counter[source] == self.counter[target] != TIME_IN_STATE
        return min(count + 1, self.caps[source]) if source == target or carried else 0

    @property
    def expert_levels(self) -> Array:
        """For each arrow, the linear predictor whose link gives the weight in the user's matrix."""
        weight = np.array([self.matrix[arrow] for arrow in self.arrows])
        softplus = weight + np.log(-np.expm1(-weight))
        return np.choose(self.links, [logit(np.minimum(weight, 0.999)), softplus, np.log(weight)])


def find_arrow(arrow: str, states: Sequence[str], matrix: Array, where: str) -> tuple[int, int]:
    """Return the (source, target) positions of an arrow, and refuse one that the matrix lacks.

    `where` names the argument in an error message.
    """
    source, target = (state_index(end, states, where) for end in split_arrow(arrow))
    if matrix[source, target] <= 0:
        raise ModelError(
            f"{where} names {arrow!r}, which the matrix lacks. Give it a value above 0."
        )
    return source, target


def _links(link: Links, arrows: list[str], default: str) -> Array:
    """Read the argument `link`, and return each arrow's link as a position in `LINKS`."""
    chosen = dict.fromkeys(arrows, default)
    if isinstance(link, Mapping):
        for arrow, name in link.items():
            if arrow_name(arrow) not in chosen:
                hint = suggestion(arrow, arrows)
                raise ModelError(f"link names {arrow!r}, which has no formula. {hint}")
            chosen[arrow_name(arrow)] = name
    elif link is not None:
        chosen = dict.fromkeys(arrows, link)
    for name in chosen.values():
        check_choice("link", name, LINKS)
    return np.array([LINKS.index(name) for name in chosen.values()])


def read_caps(tunnels: Tunnels, states: list[str], continuous: bool) -> Array:
    """Read the argument `tunnels`, and return each state's cap, which is 0 without a tunnel."""
    if tunnels and (continuous or not isinstance(tunnels, Mapping)):
        raise ModelError("tunnels must map states to cycles, as in {'T': 12}, in discrete time.")
    caps = np.zeros(len(states), np.int64)
    for state, cap in (tunnels or {}).items():
        check_limit("states, tunnels included", whole_number("A tunnel's length", cap))
        caps[state_index(state, states, "tunnels")] = cap
    check_limit("states, tunnels included", int((caps + 1).sum()))
    return caps


def read_clocks(
    clocks: Clocks, states: list[str], caps: Array, continuous: bool
) -> tuple[dict[str, list[int]], Array]:
    """Read the argument `clocks`. Return each clock's states, and `caps` with the clocks' added."""
    example = "as in {'ill_for': (['S1', 'S2'], 30)}"
    if clocks and (continuous or not isinstance(clocks, Mapping)):
        raise ModelError(
            f"clocks must map names to states and cycles, {example}, in discrete time."
        )
    members, caps = {}, caps.copy()
    for name, given in (clocks or {}).items():
        if not (isinstance(given, tuple | list) and len(given) == 2 and as_list(given[0])):
            raise ModelError(f"The clock {name!r} needs its states and its most cycles, {example}.")
        members[name] = [state_index(x, states, f"The clock {name!r}") for x in as_list(given[0])]
        if taken := [states[state] for state in members[name] if caps[state]]:
            raise ModelError(
                f"{taken[0]!r} has a tunnel or a clock already, and can have only one."
            )
        check_limit("states, tunnels included", cap := whole_number("A clock's length", given[1]))
        caps[members[name]] = cap
    check_limit("states, tunnels included", int((caps + 1).sum()))
    return members, caps


def declare(
    states: list[str],
    matrix: Array,
    formulas: dict[str, str],
    link: Links,
    tunnels: Tunnels,
    continuous: bool,
) -> Diagram:
    """Check the arguments of `CohortModel` that have these names, and return its diagram."""
    continuous = bool(continuous)
    if continuous:
        matrix = matrices.rates(matrix, states, "matrix")
    else:
        matrix = matrices.probabilities(matrix, states, "matrix", "Use continuous=True.")
    if not formulas:
        raise ModelError("There is nothing to fit. Give a formula, as in {'well -> ill': '1'}.")
    links = _links(link, list(formulas), "exp" if continuous else "sigmoid")
    caps = read_caps(tunnels, states, continuous)
    ends = [find_arrow(arrow, states, matrix, "A formula") for arrow in formulas]
    for (arrow, formula), (source, _) in zip(formulas.items(), ends, strict=True):
        if TIME_IN_STATE in needed_columns([formula]) and not caps[source]:
            raise ModelError(f"{arrow!r} uses {TIME_IN_STATE}, so tunnels must name its source.")
    return Diagram(states, matrix, ends, links, caps, continuous)


class Chain:
    """The cells and edges of a diagram. A subclass says how the edges get their values.

    `counted` lists the arrows whose incidence is needed. Each gets an extra cell that gathers a
    copy of its flow, so that incidence is the difference of that cell between two times.

    A row of `edges` is (source cell, target cell, slot or -1, whether it counts in its row's sum).
    `fixed` is each edge's value in the diagram's matrix. `first_cell` has the first cell of each
    state, and lastly the first of the extra cells. `slot_keys` is each slot's (arrow, level).
    """

    def __init__(self, diagram: Diagram, counted: Sequence[tuple[int, int]]) -> None:
        self.diagram, caps = diagram, diagram.caps
        self.first_cell = first = np.r_[0, np.cumsum(caps + 1)]
        self.size = first[-1] + len(counted)
        level = diagram.first_level
        tunnel = [range(level[s], level[s] + caps[s] + 1) for s, _ in diagram.arrows]
        self.slot_keys = [(a, k) for a, times in enumerate(tunnel) for k in times]
        slot_of = {(diagram.arrows[a], k): slot for slot, (a, k) in enumerate(self.slot_keys)}
        edges = list[tuple[int, int, int, int]]()
        fixed = list[float]()
        discrete = not diagram.continuous
        for source, target in map(tuple, np.argwhere(diagram.matrix > 0).tolist()):
            for k in range(caps[source] + 1):
                slot = slot_of.get(((source, target), level[source] + k), -1)
                landing = first[target] + diagram.landing(source, k, target)
                edges.append((first[source] + k, landing, slot, discrete))
                if (source, target) in counted:
                    counter = first[-1] + counted.index((source, target))
                    edges.append((first[source] + k, counter, slot, 0))
                fixed += [diagram.matrix[source, target]] * (len(edges) - len(fixed))
        edges += [(cell, cell, -1, 1) for cell in range(first[-1], self.size) if discrete]
        self.edges = np.array(edges, dtype=np.int64)
        self.fixed = np.r_[fixed, np.ones(len(edges) - len(fixed))]
        dense = np.argwhere(np.ones((self.size,) * 2)) if diagram.continuous else self.edges[:, :2]
        self.ends = np.ascontiguousarray(dense)  # the row and column of each value of a matrix

    @cached_property
    def membership(self) -> Array:
        """A matrix (cells, states) that is 1 where the cell belongs to the state, and else 0."""
        cells = np.arange(self.size)[:, None]
        return 1.0 * ((self.first_cell[:-1] <= cells) & (cells < self.first_cell[1:]))

    @cached_property
    def moves(self) -> Array:
        """The positions of the edges that lead from one state to another."""
        state = np.searchsorted(self.first_cell, self.edges[:, :2], side="right")
        return np.flatnonzero((state[:, 0] != state[:, 1]) & (state[:, 1] < len(self.first_cell)))

    @cached_property
    def has_known_probability(self) -> Array:
        """True for each of the `moves` whose weight is fixed, and counts in its row's sum."""
        is_move = np.isin(range(len(self.edges)), self.moves)
        return is_move & (self.edges[:, 2] < 0) & (self.edges[:, 3] > 0)

    @cached_property
    def cells(self) -> Cells:
        """The cells and `moves` for the projection engine, without the cells for incidence."""
        state = np.repeat(np.arange(len(self.diagram.caps)), self.diagram.caps + 1)
        ends = self.edges[self.moves, :2].copy()
        return Cells(self.diagram.states, state, ends, True, self.diagram.counter)

    @cached_property
    def to_generator(self) -> Array:
        """A matrix (edges, cells * cells) that maps the edges' rates to a flattened generator."""
        source, target, edge = *self.edges[:, :2].T, np.arange(len(self.edges))
        matrix = np.zeros((len(edge), self.size, self.size))
        matrix[edge, source, target] = 1
        matrix[edge, source, source] = -1.0 * (target < self.first_cell[-1])
        return matrix.reshape(len(edge), -1)

    def weights(self, columns: Array, xs: Array, width: int = 0) -> tuple[Array, Array]:
        """Return the edges' probabilities, or rates in continuous time, and their derivatives.

        `xs` has rows of coefficients, and the values are shaped (rows, periods, edges). `width` is
        0 for no derivatives. Otherwise it is the number of coefficients, `xs` has one row, and the
        derivatives are shaped (periods, edges, width).
        """
        raise NotImplementedError

    def columns(self, design: Design, table: pd.DataFrame, standardised: bool) -> Array:
        """Turn `table`, which has a row of covariates for each period, into the input of `weights`.

        `standardised` says whether the coefficients will be on the optimiser's scale.
        """
        raise NotImplementedError

    def named(self, xs: Array | None) -> Values:
        """Return the values of the names that events can depend on, for rows of coefficients.

        With None, the coefficients are left out. A formula's events never depend on them.
        """
        return {}

    def check(self, columns: Array, values: Array) -> None:
        """Raise an error if these parameter values give some period an invalid matrix."""

    @property
    def levels(self) -> int:
        """The number of combinations of counts that a cell can have."""
        return len(self.diagram.levels)

    def by_state(self, weights: Array, cells: Array) -> Array:
        """Sum the edges' `weights` (..., edges) out of each of `cells` by their target state.

        The result is shaped (..., len(cells), states).
        """
        leaves = 1.0 * (self.edges[:, 0] == cells[:, None])
        return (weights[..., None, :] * leaves) @ self.membership[self.edges[:, 1]]

    def matrices(
        self, columns: Array, lengths: Array, xs: Array, width: int = 0
    ) -> tuple[Array, Array]:
        """Return each period's transition probabilities at `ends`, and their derivatives.

        The values are shaped (rows of `xs`, periods, ends), and the derivatives, which need `xs` to
        have one row, (periods, ends, width). In continuous time the matrix is the exponential of
        the generator times the period's length.
        """
        values, slopes = self.weights(columns, xs, width)
        if not self.diagram.continuous:
            return values, slopes
        n, periods = self.size, len(lengths)
        flows = np.minimum(values * lengths[:, None], 1e9) @ self.to_generator
        if not width:
            steps = expm(flows.reshape(*flows.shape[:2], n, n))
            return steps.reshape(flows.shape), np.zeros((periods, n * n, 0))
        jets = np.empty((periods, width, 2, n * n))
        jets[:, :, 0] = flows[0, :, None]
        jets[:, :, 1] = (slopes.swapaxes(1, 2) @ self.to_generator) * lengths[:, None, None]
        jets = expm_jets(jets.reshape(-1, 2, n, n))[0].reshape(jets.shape)
        return jets[None, :, 0, 0].copy(), jets[:, :, 1].swapaxes(1, 2).copy()


class LinkedChain(Chain):
    """The chain of a `CohortModel`, whose weights are link functions of linear predictors.

    `entries` is `Design.all_entries`, whose rows are (design column, arrow, coefficient). A row of
    `slots` is a slot's link, and then the coefficient of each of its terms.
    """

    def __init__(
        self, diagram: Diagram, entries: Array, counted: Sequence[tuple[int, int]], offset: bool
    ) -> None:
        super().__init__(diagram, counted)
        self.offset = offset  # whether a formula has an offset, which gets a last coefficient of 1
        terms = np.bincount(entries[:, 1]).max()
        self.slots = np.zeros((len(self.slot_keys), 1 + terms), np.int64)
        self.slot_columns = np.full((len(self.slot_keys), terms), -1)  # in the design; -1 pads
        for slot, (a, _) in enumerate(self.slot_keys):
            arrow_entries = entries[entries[:, 1] == a]
            self.slots[slot, : 1 + len(arrow_entries)] = diagram.links[a], *arrow_entries[:, 2]
            self.slot_columns[slot, : len(arrow_entries)] = arrow_entries[:, 0]

    def columns(self, design: Design, table: pd.DataFrame, standardised: bool) -> Array:
        """Return the value of each term of each slot's formula, shaped (periods, slots, terms)."""
        pool = design.columns(in_tunnels(table, self.levels), standardised)
        pool = pool.reshape(len(table), self.levels, -1)
        level = np.array(self.slot_keys)[:, 1:]
        return np.ascontiguousarray(pool[:, level, self.slot_columns] * (self.slot_columns >= 0))

    def weights(self, columns: Array, xs: Array, width: int = 0) -> tuple[Array, Array]:
        if not self.offset:
            return edge_values(self.edges, self.fixed, self.slots, columns, xs, width)
        xs, wider = np.c_[xs, np.ones(len(xs))], width + bool(width)
        values, slopes = edge_values(self.edges, self.fixed, self.slots, columns, xs, wider)
        return values, np.ascontiguousarray(slopes[..., :width])


def in_tunnels(table: pd.DataFrame, levels: int) -> pd.DataFrame:
    """Repeat each row `levels` times, with a column `time_in_state` that counts from 0."""
    check_limit("values in one result", 10 * len(table) * levels)
    rows = table.iloc[np.repeat(np.arange(len(table)), levels)].reset_index(drop=True)
    return rows.assign(**{TIME_IN_STATE: np.tile(np.arange(levels, dtype=float), len(table))})
