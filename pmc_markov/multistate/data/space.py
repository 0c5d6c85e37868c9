"""The chain that the kernels run. Its states are *cells*: one for each phase of a user's state.

A state that `sojourn` names is a chain of exponential phases, so that its stays need not be
exponential. An arrow between cells has a *parent*, whose log rate it takes with an offset.

Without `sojourn`, cells and their arrows are just the user's. With it, each of the user's arrows
leaves from every phase of its source, and leads to the first phase of its target. A phase
progresses to the next at a multiple of the summed rates of its state's arrows, so a covariate
changes the speed of the whole stay and the odds of each way out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Self

import numpy as np

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.types import Array, Label
from pmc_markov.multistate.data.phases import SHAPED, Shaped, Values
from pmc_markov.projection.course import Cells
from pmc_markov.tables.states import Graph, state_index


@dataclass(frozen=True)
class Stay:
    """A state with several phases."""

    state: int
    phases: int
    arrows: Array  # those that leave it
    family: Shaped | None  # None for free Coxian phases
    names: list[str]  # of its parameters

    def offsets(self, values: Values, xp: ModuleType) -> Values:
        """Turn the stay's parameters (..., names) into offsets to the log rates out of its cells.

        The last axis runs over each exit arrow and phase, and then over the progressions. A log
        shape is clipped to its family's range. `xp` is NumPy or `pytensor.tensor`.
        """
        if self.family is None:
            # The first phase of each arrow has no offset: its rate is the arrow's rate.
            has_offset = np.ones((len(self.arrows) + 1, self.phases), bool)
            has_offset[:-1, 0] = False
            has_offset = has_offset.ravel()[:-1]
            return xp.dot(values, np.eye(len(has_offset))[has_offset])
        low, high = np.log(self.family.shapes)
        inside = xp.where(values < low, low, xp.where(values > high, high, values))
        ending, progress = self.family.log_rates(inside, xp)
        return xp.concatenate([*[ending] * len(self.arrows), progress[..., :-1]], axis=-1)


def _read_stay(graph: Graph, state: int, kind: int | str) -> Stay:
    """Read one entry of `sojourn`, which is a family's name or a number of free phases."""
    name, arrows = graph.states[state], np.flatnonzero(graph.ends[:, 0] == state)
    if not len(arrows):
        raise ModelError(f"sojourn names {name!r}, which is never left.")
    if isinstance(kind, str):
        if kind.casefold() not in SHAPED:
            raise ModelError(
                f"sojourn gives {kind!r} for {name!r}. Use 'gamma', 'weibull' or a number."
            )
        family = SHAPED[kind.casefold()]
        return Stay(state, family.phases, arrows, family, [f"{name}: log_shape"])
    phases = whole_number(f"The number of phases of {name!r}", kind)
    check_limit("states", phases)
    names = [f"{graph.arrows[a]}: log_phase[{j + 1}]" for a in arrows for j in range(1, phases)]
    names += [f"{name}: log_progress[{j}]" for j in range(1, phases)]
    return Stay(state, phases, arrows, None, names)


@dataclass(frozen=True)
class CellSpace:
    """The user's graph, and those of its states that have phases."""

    graph: Graph
    stays: tuple[Stay, ...] = ()

    @classmethod
    def declare(cls, graph: Graph, sojourn: Mapping[Label, int | str] | None) -> Self:
        """Check the argument `sojourn`, and return the graph's cells."""
        if not isinstance(sojourn, Mapping | None):
            raise ModelError("sojourn must map states to their stays, as in {'ill': 'gamma'}.")
        kinds = {state_index(s, graph.states, "sojourn"): k for s, k in (sojourn or {}).items()}
        stays = [_read_stay(graph, state, kinds[state]) for state in sorted(kinds)]
        space = cls(graph, tuple(stay for stay in stays if stay.phases > 1))
        check_limit("states", len(space.state))
        return space

    @cached_property
    def sizes(self) -> Array:
        """The number of cells of each state."""
        sizes = np.ones(len(self.graph.states), np.int64)
        for stay in self.stays:
            sizes[stay.state] = stay.phases
        return sizes

    @cached_property
    def first(self) -> Array:
        """The cell in which a stay in each state begins."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def state(self) -> Array:
        """The state of each cell."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def names(self) -> list[str]:
        """The names of the stays' parameters."""
        return [name for stay in self.stays for name in stay.names]

    @cached_property
    def ranges(self) -> dict[str, Array]:
        """The lowest and highest value of each log shape, by name."""
        return {s.names[0]: np.log(s.family.shapes) for s in self.stays if s.family is not None}

    @cached_property
    def _arrows(self) -> Array:
        """The arrows between cells, as rows of source cell, target cell and parent.

        Arrows from states without phases come first, and then those of each stay.
        """
        ends, first = self.graph.ends, self.first
        plain = np.flatnonzero(self.sizes[ends[:, 0]] == 1)
        rows = [(*first[ends[a]], a) for a in plain]
        for k, stay in enumerate(self.stays):
            cells = first[stay.state] + np.arange(stay.phases)
            rows += [(cell, first[ends[a, 1]], a) for a in stay.arrows for cell in cells]
            rows += [(cell, cell + 1, len(ends) + k) for cell in cells[:-1]]
        return np.array(rows, np.int64)

    @cached_property
    def cells(self) -> Graph:
        """The graph of the cells."""
        labels = tuple(self.graph.states[state] for state in self.state)
        return Graph(labels, np.ascontiguousarray(self._arrows[:, :2]))

    @cached_property
    def projected(self) -> Cells:
        """The cells and their arrows, as the projection engine takes them."""
        return Cells(self.graph.states, self.state, self.cells.ends)

    @property
    def parent(self) -> Array:
        """The parent of each arrow between cells.

        It is the position of the user's arrow. For a progression between phases, it is the number
        of the user's arrows plus the stay's position in `stays`.
        """
        return self._arrows[:, 2]

    @cached_property
    def internal(self) -> Array:
        """True for each arrow between cells that is a progression, which nobody can see."""
        return self.parent >= len(self.graph.ends)

    @cached_property
    def phased(self) -> Array:
        """The positions of the arrows between cells that leave a state with phases."""
        return np.flatnonzero(self.sizes[self.state[self.cells.ends[:, 0]]] > 1)

    @cached_property
    def leaving(self) -> Array:
        """A matrix (arrows, stays) that is one where the user's arrow leaves the stay's state."""
        return 1.0 * (self.graph.ends[:, :1] == [stay.state for stay in self.stays])

    def entering(self, weights: Array) -> Array:
        """Turn weights (..., states) into weights (..., cells), all on each state's first phase."""
        return weights[..., self.state] * np.isin(range(len(self.state)), self.first)

    def by_state(self, values: Array) -> Array:
        """Sum values (..., cells) within each state, giving the shape (..., states)."""
        return np.add.reduceat(values, self.first, axis=-1) if self.stays else values

    def offsets(self, values: Values, xp: ModuleType = np) -> Values:
        """Return what each of the `phased` arrows adds to its parent's log rate.

        `values` (..., names) holds the stays' parameters, and the result has the shape (...,
        phased). `xp` is NumPy or `pytensor.tensor`.
        """
        parts, used = [], 0
        for stay in self.stays:
            parts.append(stay.offsets(values[..., used : used + len(stay.names)], xp))
            used += len(stay.names)
        return xp.concatenate(parts, axis=-1)

    def log_rates(self, predictors: Array, values: Array) -> Array:
        """Return the log rates between cells, shaped (..., arrows between cells).

        `predictors` (..., arrows) holds the log rates of the user's arrows, and `values` (...,
        names) the stays' parameters.
        """
        if not self.stays:
            return predictors
        speeds = np.log(np.exp(predictors) @ self.leaving)
        offsets = self.offsets(values) @ np.eye(len(self.parent))[self.phased]
        return np.concatenate([predictors, speeds], axis=-1)[..., self.parent] + offsets

    def phases_after(self, rates: Array, stayed: Array | float) -> Array:
        """Return the probability of each phase for someone who has `stayed` so long in a state.

        `rates` has the shape (..., arrows between cells), and the result (..., states, cells).
        """
        within = self.cells.generator(rates) - self.cells.matrix(rates * ~self.internal)
        left = np.maximum(expm(within * stayed)[..., self.first, :], 0)
        last = np.eye(len(self.state))[self.first + self.sizes - 1]  # if that chance underflows
        left = left + 1e-300 * last
        return left / left.sum(axis=-1, keepdims=True)

    def mean_rates(self, rates: Array) -> Array:
        """Turn rates between cells into an average rate (..., arrows) for each user's arrow.

        This is the probability of leaving by that arrow, divided by the mean stay in its source.
        """
        if not self.stays:
            return rates
        source, n = self.cells.ends[:, 0], len(self.state)
        leaving = self.cells.matrix(rates).sum(axis=-1) + self.cells.absorbing
        within = leaving[..., None] * np.eye(n) - self.cells.matrix(rates * self.internal)
        starts = self.entering(np.ones(len(self.sizes)))
        stayed = starts @ np.linalg.inv(within)  # the mean time in each cell during one stay
        share = stayed / self.by_state(stayed)[..., self.state]
        owner = self.parent[:, None] == np.arange(len(self.graph.ends))
        return (share[..., source] * rates) @ owner
