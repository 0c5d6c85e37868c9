"""What the value in a row's state column can mean, and how the row follows from the one before.

A *record* is the position of that value in `Records.labels`. It is a state, a censoring code that
stands for a set of states, or "missing". A row's *kind* says what is known of the path since the
row before. An *error* is an allowed misclassification of one state as another. A *cell* is one
phase of a state; without `sojourn`, each state is one cell.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, suggestion
from pmc_markov.core.types import Array, Formulas, Label, Labels
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.tables.states import Graph, as_list, label, matches, state_index

# The kinds of row, by what may have happened since the row before:
# PANEL: any path.
# ENTRY: any path, and then a move at exactly the row's time.
# MOVE: no move until one at exactly the row's time.
# HOLD: no move at all.
# EITHER: MOVE or HOLD, where a record that may be wrong cannot tell which.
PANEL, ENTRY, MOVE, HOLD, EITHER = range(5)
WATCHED = [MOVE, HOLD, EITHER]  # no move went unseen since the row before
TIMED = [ENTRY, MOVE, EITHER]  # a move may have come at exactly the row's time


def _alternatives(recorded: pd.Series, states: Sequence[str]) -> dict[str, list[str]]:
    """Map each value such as "well or ill" in the state column to the states that it lists."""
    if pd.api.types.is_numeric_dtype(recorded):
        return {}
    texts = [text for text in map(str, recorded.unique()) if " or " in text and text not in states]
    listed = {text: text.split(" or ") for text in texts}
    return {text: options for text, options in listed.items() if set(options) <= set(states)}


@dataclass(frozen=True)
class Records:
    """The values of the state column: the states, then the censoring codes, then "missing"."""

    space: CellSpace
    labels: list[str]
    sets: Array  # (records, states): True for the states that each record stands for
    exact_entry: Array  # (states,): True where entry to the state is timed exactly
    errors: Array  # (errors, 2): true state, recorded state

    @classmethod
    def declare(
        cls,
        space: CellSpace,
        recorded: pd.Series,
        exact_entry: Labels | None,
        censored: Mapping[Label, Labels] | None,
        misclassified: Formulas | None,
    ) -> Self:
        """Build the records from the model's arguments of these names, which are checked here.

        `recorded` is the state column. A value in it such as "well or ill" becomes a censoring
        code.
        """
        graph = space.graph
        if not isinstance(censored or {}, Mapping):
            raise ModelError("censored must map codes to states, as in {99: [1, 2]}.")

        def members(states: Labels | None, where: str) -> Array:
            """Return a mask over all the states that is True for those given."""
            chosen = [state_index(state, graph.states, where) for state in as_list(states)]
            return np.isin(np.arange(len(graph.states)), chosen)

        meanings = _alternatives(recorded, graph.states) | dict(censored or {})
        codes = {label(code): members(s, "censored") for code, s in meanings.items()}
        for code, states in codes.items():
            if code in graph.states or not states.any():
                raise ModelError(f"The censored code {code!r} must be new, and stand for states.")
        n = len(graph.states)
        sets = np.vstack([np.eye(n, dtype=bool), *codes.values(), np.ones(n, dtype=bool)])
        errors = Graph.from_arrows(misclassified or [], graph.states).ends
        labels = [*graph.states, *codes, "missing"]
        return cls(space, labels, sets, members(exact_entry, "exact_entry"), errors)

    def admitting(self, recorded: pd.Series) -> Self:
        """Return these records with a code for each new value such as "well or ill" in a column."""
        states = self.graph.states
        new = {x: s for x, s in _alternatives(recorded, states).items() if x not in self.labels}
        sets = [self.sets[:-1], *(np.isin(states, s) for s in new.values()), self.sets[-1]]
        return replace(self, labels=[*self.labels[:-1], *new, "missing"], sets=np.vstack(sets))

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
        """True for each record whose probability depends on the misclassification probabilities."""
        return (self.sets[:, self.errors[:, 0]] != self.sets[:, self.errors[:, 1]]).any(axis=1)

    @cached_property
    def sources(self) -> Array:
        """A mask (records, states) of the true states that can give each record, even by error."""
        confused = Graph(self.graph.states, self.errors).adjacent
        return self.sets | (self.sets @ confused.T)

    @cached_property
    def cell_errors(self) -> Array:
        """The errors between cells, with one row for each error and each cell of its true state.

        The columns are that cell, the first cell of the recorded state, and the error's position in
        `errors`.
        """
        error, cell = np.nonzero(self.errors[:, :1] == self.space.state)
        return np.c_[cell, self.space.first[self.errors[error, 1]], error]

    def confusion(self, logits: Array) -> Array:
        """Turn logits (..., errors) into misclassification matrices (..., true, recorded)."""
        n = len(self.graph.states)
        odds = np.zeros((*logits.shape[:-1], n, n)) + np.eye(n)
        odds[..., self.errors[:, 0], self.errors[:, 1]] = np.exp(np.minimum(logits, 300))
        return odds / odds.sum(axis=-1, keepdims=True)

    def read(self, values: pd.Series, hidden: bool = False) -> Array:
        """Return the record of each row of the state column, and refuse an unknown value.

        If the states are `hidden` behind outcomes, every value may be missing.
        """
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
        """Return each row's kind (PANEL, ENTRY, MOVE, HOLD or EITHER), for sorted rows.

        The masks mark each subject's `first` row, the rows with `exact` times, and the rows whose
        state is `known` to be recorded without error.
        """
        present = record != self.missing
        latest = np.maximum.accumulate(np.where(present | first, np.arange(len(record)), 0))
        earlier = np.roll(record[latest], 1)
        entered = ~(self.sets @ ~self.exact_entry)[record] & (earlier != record)
        noisy = self.fallible[record] & ~known
        uncertain = noisy | np.roll(noisy[latest], 1)
        changed = ~(self.sets @ self.sets.T)[earlier, record] & ~uncertain
        timed = exact & present
        watched = timed & np.roll(present, 1)
        cases = [
            (first, PANEL),
            (watched & (changed | entered), MOVE),
            (watched & uncertain, EITHER),
            (watched, HOLD),
            (entered | (timed & changed), ENTRY),
        ]
        return np.select([rows for rows, _ in cases], [kind for _, kind in cases], PANEL)
