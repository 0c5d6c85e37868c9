"""What is projected: states, the moves between them, and their rates or probabilities.

A *cell* is a state, or a part of one such as a phase or a time in it, and a *move* joins two cells.
A *tunnel* is a state whose cells count the cycles spent in it. A *cohort* is a set of starting
shares, and a *course* holds cohorts with the rates of all moves in each time step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.types import Array
from pmc_markov.projection.kernels import cross_sparsely, series_terms
from pmc_markov.tables.states import Graph, reachable

Numeric: TypeAlias = float | Array  # the value of an expression: one number, or an array
# The scale of the block that integrates time in `walk`. A larger one would make the matrix
# exponential take more squarings.
_SMALL = 2.0**-4
_FEW_CELLS = 8  # the exponentials of so small a model are found many at a time, and are quickest
_MOST_MOVES = 500.0  # in a step of a sparse walk: with more, the chance of none would underflow
_SPARSE_COST = 2.0  # of one entry in one term of its series, over that of n^3 in an exponential


@dataclass(frozen=True)
class Cells:
    """The cells into which a model's states are divided, and the moves between them."""

    states: Sequence[str]
    state: Array  # (cells,): the position of each cell's state, in rising order
    ends: Array  # (moves, 2): each move's source and target cell
    tunnels: bool = False  # whether a state's cells count the cycles that were spent in it
    counter: Sequence[str] = ()  # by state, the name of that count

    @cached_property
    def graph(self) -> Graph:
        """The cells, each under its state's name, with an arrow for each move."""
        return Graph(tuple(self.states[state] for state in self.state), self.ends)

    @cached_property
    def first(self) -> Array:
        """The cell in which a stay in each state begins."""
        return np.searchsorted(self.state, np.arange(len(self.states)))

    @cached_property
    def level(self) -> Array:
        """Each cell's time in state, which is 0 outside tunnels."""
        return (np.arange(len(self.state)) - self.first[self.state]) * self.tunnels

    def counts(self, name: str) -> Array:
        """Return each cell's value of the counter `name`, or 0 if its state lacks that counter."""
        counted = np.array([x == name for x in self.counter] or [False] * len(self.states))
        return self.level * counted[self.state]

    @cached_property
    def stay(self) -> Array:
        """For each cell, where those who make no move are a cycle later."""
        return np.arange(len(self.state)) + self.tunnels * (np.diff(self.state, append=-1) == 0)

    @cached_property
    def reach(self) -> Array:
        """(cells, cells): True where the first can ever lead to the second."""
        return reachable(self.graph.adjacent | np.eye(len(self.state), dtype=bool)[self.stay])

    @cached_property
    def recurrent(self) -> Array:
        """True for each cell that is never left for good."""
        return ~np.any(self.reach & ~self.reach.T, axis=1)

    def entering(self, shares: Array) -> Array:
        """Turn shares (..., states) into (..., cells), placing each in its state's first cell."""
        return shares @ np.eye(len(self.state))[self.first]

    def by_state(self, values: Array) -> Array:
        """Sum values (..., cells) within each state, and return (..., states)."""
        whole = len(self.state) == len(self.states)
        return values if whole else np.add.reduceat(values, self.first, axis=-1)


@dataclass(frozen=True)
class Course:
    """Cohorts, and the moves that they can make in each step of time. Equal steps share a *period*.

    `moves` holds chances for one cycle, or rates if the periods have `lengths`. It is an array
    (periods, ..., moves), whose middle axes are a batch such as draws. Or it is a list with an
    entry for each move that broadcasts to (periods, draws), so that a constant is stored once.
    """

    cells: Cells
    initial: Array  # (cohorts, cells); in continuous time, perhaps after the batch's axes
    moves: Array | list[Numeric]
    step: Array  # the period of each step; further axes give parts of a batch their own
    lengths: Array | None = None  # of the periods, in continuous time
    final: int | Array = -1  # the period that holds for ever, after the last step
    # If the batch is (people, draws), how much each cohort counts: (people, draws, cohorts).
    weights: Array | None = None

    @cached_property
    def values(self) -> Array:
        """`moves` as one array, shaped (periods, ..., moves)."""
        if not isinstance(self.moves, list):
            return self.moves
        *each, _ = np.broadcast_arrays(*self.moves, np.empty((self.step.max() + 1, 1)))
        return np.stack(each, axis=-1)

    @property
    def by_move(self) -> list[Numeric]:
        """`moves` as a list, with an entry for each move."""
        return self.moves if isinstance(self.moves, list) else list(np.moveaxis(self.moves, -1, 0))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the shares at any one time: the batch, the cohorts and the cells."""
        return *self.step.shape[1:], *self.values.shape[1:-1], *self.initial.shape[-2:]

    def rates_in(self, period: int | Array) -> Array:
        """Return a period's rates or probabilities, which broadcast to (..., cohorts, moves)."""
        return self.values[period][..., None, :]

    def pooled(self, values: Array) -> Array:
        """Average `values` (..., batch, cohorts, n) over people and cohorts, to (..., draws, n).

        A course without `weights` must have just one cohort.
        """
        if self.weights is None:
            return values[..., 0, :]
        return (values * self.weights[..., None]).sum(axis=(-4, -2))

    def _is_sparse(self, discount: float | None) -> bool:
        """Whether it is quicker to walk by sparse series than by dense exponentials."""
        assert self.lengths is not None
        n, used = len(self.cells.state), self.step.max(initial=-1) + 1
        if n <= _FEW_CELLS or not used:
            return False
        sources = self.cells.ends[:, :1] == np.arange(n)
        fastest = (
            (np.abs(np.nan_to_num(self.values[:used])) @ sources).reshape(used, -1).max(axis=1)
        )
        if not (moves := ((fastest + (discount or 0)) * self.lengths[:used]).max()) < _MOST_MOVES:
            return False
        entries = self.step.size * self.shape[-2] * (len(self.cells.ends) + 3 * n)
        size = n if discount is None else 2 * n
        return bool(_SPARSE_COST * entries * series_terms(moves) < used * size**3)

    def _walk_sparsely(self, discount: float) -> Iterator[tuple[Array, Array]]:
        """Do the work of `walk` after its start, with no dense matrix."""
        assert self.lengths is not None
        ends, shape = np.ascontiguousarray(self.cells.ends), self.shape
        shares = np.array(np.broadcast_to(self.initial, shape), float, order="C").reshape(
            -1, *shape[-2:]
        )
        for period in self.step:
            rates = np.array(self.values[period], order="C").reshape(len(shares), -1)
            lengths = np.repeat(self.lengths[period], len(shares) // np.size(period))
            shares, spent = cross_sparsely(ends, rates, lengths, shares, discount)
            yield shares.reshape(shape), spent.reshape(shape)

    def walk(self, discount: float | None = None) -> Iterator[tuple[Array, Array]]:
        """In continuous time, yield (shares, time in each cell) at the start and after each step.

        Both are (..., cohorts, cells). With a `discount` rate both are discounted, and the time is
        that spent in the step. With None the time is not computed, and must be ignored. Both come
        from blocks of the exponential of [[Q - discount, I], [0, 0]] (Van Loan, 1978), unless the
        cells are so many that a series on the moves alone is quicker.
        """
        assert self.lengths is not None
        shares = np.broadcast_to(self.initial, self.shape)
        yield shares, np.zeros(shares.shape)
        if self._is_sparse(discount):
            yield from self._walk_sparsely(float(discount or 0))
            return
        used, n = self.step.max(initial=-1) + 1, len(self.cells.state)
        flows = self.cells.graph.generator(self.values[:used])
        lengths = self.lengths[:used].reshape(-1, *[1] * (flows.ndim - 1))
        if discount is None:
            steps = expm(flows * lengths)
        else:
            wide = np.zeros((*flows.shape[:-2], 2 * n, 2 * n))
            wide[..., :n, :n] = (flows - discount * np.eye(n)) * lengths
            wide[..., :n, n:] = _SMALL * np.eye(n)
            steps = expm(wide)[..., :n, :]
            steps[..., n:] *= lengths / _SMALL
        for period in self.step:
            both = shares @ steps[period]
            shares = both[..., :n]
            yield shares, both[..., n:]
