"""What a row's state can mean, and how the row follows from the one before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, suggestion
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.tables.states import Graph, as_list, label, matches, state_index

# Any path; any path, then a move at the row's time; no move until that one; no move at all; and
# one of those last two, where a record that may be wrong cannot tell which.
PANEL, ENTRY, MOVE, HOLD, EITHER = range(5)
WATCHED = [MOVE, HOLD, EITHER]  # no move went unseen since the row before
TIMED = [ENTRY, MOVE, EITHER]  # a move may have come at the row's own time


def _alternatives(recorded: pd.Series, states: Sequence[str]) -> dict[str, list[str]]:
    """Each record such as "well or ill" that lists states, with those states."""
    if pd.api.types.is_numeric_dtype(recorded):
        return {}
    texts = [text for text in map(str, recorded.unique()) if " or " in text and text not in states]
    listed = {text: text.split(" or ") for text in texts}
    return {text: own for text, own in listed.items() if set(own) <= set(states)}


@dataclass(frozen=True)
class Records:
    """The values of the state column: the states, then the censoring codes, then "missing"."""

    space: CellSpace
    labels: list[str]
    sets: Array  # (records, states): what each stands for
    exact_entry: Array  # (states,)
    errors: Array  # (errors, 2): true state, recorded state

    @classmethod
    def declare(
        cls,
        space: CellSpace,
        recorded: pd.Series,
        exact_entry: Any,
        censored: Any,
        misclassified: Any,
    ) -> Self:
        """Check the arguments of the same names. The column `recorded` may add codes of its own."""
        graph = space.graph
        if not isinstance(censored or {}, Mapping):
            raise ModelError("censored must map codes to states, as in {99: [1, 2]}.")

        def members(states: Any, where: str) -> Array:
            chosen = [state_index(state, graph.states, where) for state in as_list(states)]
            return np.isin(np.arange(len(graph.states)), chosen)

        censored = _alternatives(recorded, graph.states) | dict(censored or {})
        codes = {label(code): members(s, "censored") for code, s in censored.items()}
        for code, states in codes.items():
            if code in graph.states or not states.any():
                raise ModelError(f"The censored code {code!r} must be new, and stand for states.")
        n = len(graph.states)
        sets = np.vstack([np.eye(n, dtype=bool), *codes.values(), np.ones(n, dtype=bool)])
        errors = Graph.from_arrows(misclassified, graph.states).ends
        labels = [*graph.states, *codes, "missing"]
        return cls(space, labels, sets, members(exact_entry, "exact_entry"), errors)

    @property
    def graph(self) -> Graph:
        """The user's states and arrows."""
        return self.space.graph

    @property
    def missing(self) -> int:
        """The record that stands for any state."""
        return len(self.labels) - 1

    @cached_property
    def fallible(self) -> Array:
        """True for each record whose chance depends on the rates of error."""
        return (self.sets[:, self.errors[:, 0]] != self.sets[:, self.errors[:, 1]]).any(axis=1)

    @cached_property
    def sources(self) -> Array:
        """Like `sets`, with the true states that an error could turn into each record."""
        confused = Graph(self.graph.states, self.errors).adjacent
        return self.sets | (self.sets @ confused.T)

    @cached_property
    def cell_errors(self) -> Array:
        """Each error once for every cell of its true state: that cell, the record's, the error."""
        error, cell = np.nonzero(self.errors[:, :1] == self.space.state)
        return np.c_[cell, self.space.first[self.errors[error, 1]], error]

    def confusion(self, logits: Array) -> Array:
        """The chance of each recorded state given each true one, from logits (..., errors)."""
        n = len(self.graph.states)
        odds = np.zeros((*logits.shape[:-1], n, n)) + np.eye(n)
        odds[..., self.errors[:, 0], self.errors[:, 1]] = np.exp(np.minimum(logits, 300))
        return odds / odds.sum(axis=-1, keepdims=True)

    def read(self, values: pd.Series, hidden: bool = False) -> Array:
        """The record in each row. If states are `hidden` behind outcomes, all may be missing."""
        text = tables.labels(values, missing=True)
        known = self.labels[:-1]
        if not len(text.categories) and not hidden:
            raise DataError(f"Column {values.name!r} has no values. It must hold the states.")
        for level in text.categories:
            if len(matches(level, known)) != 1:
                advice = f"{suggestion(level, known)} Or add an arrow, or list it in censored=."
                tables.refuse(values, np.asarray(text == level), f", which is no state. {advice}")
        found = [known.index(matches(level, known)[0]) for level in text.categories]
        return np.array([*found, self.missing])[text.codes]

    def kinds(self, record: Array, first: Array, exact: Array, known: Array) -> Array:
        """How each row follows from the one before. `exact` marks rows with exact times."""
        present = record != self.missing
        latest = np.maximum.accumulate(np.where(present | first, np.arange(len(record)), 0))
        earlier = np.roll(record[latest], 1)
        entered = ~(self.sets @ ~self.exact_entry)[record] & (earlier != record)
        noisy = self.fallible[record] & ~known
        doubted = noisy | np.roll(noisy[latest], 1)
        changed = ~(self.sets @ self.sets.T)[earlier, record] & ~doubted
        timed = exact & present
        watched = timed & np.roll(present, 1)
        cases = [
            (first, PANEL),
            (watched & (changed | entered), MOVE),
            (watched & doubted, EITHER),
            (watched, HOLD),
            (entered | (timed & changed), ENTRY),
        ]
        return np.select([rows for rows, _ in cases], [kind for _, kind in cases], PANEL)
