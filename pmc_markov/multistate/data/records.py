"""What a row's state can mean, and how the row follows from the one before."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, suggestion
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.tables.states import Graph, as_list, label, state_index

# Any path; any path, then a move at the row's time; no move until that one; no move at all.
PANEL, ENTRY, MOVE, HOLD = range(4)


@dataclass(frozen=True)
class Records:
    """The values of the state column: the states, then the censoring codes, then "missing"."""

    graph: Graph
    labels: list[str]
    sets: Array  # (records, states): what each stands for
    exact_entry: Array  # (states,)
    errors: Array  # (errors, 2): true state, recorded state

    @classmethod
    def declare(cls, graph: Graph, exact_entry: Any, censored: Any, misclassified: Any) -> Self:
        """Check the arguments of the same names."""
        if not isinstance(censored or {}, Mapping):
            raise ModelError("censored must map codes to states, as in {99: [1, 2]}.")

        def members(states: Any, where: str) -> Array:
            chosen = [state_index(state, graph.states, where) for state in as_list(states)]
            return np.isin(np.arange(len(graph.states)), chosen)

        codes = {label(code): members(s, "censored") for code, s in (censored or {}).items()}
        for code, states in codes.items():
            if code in graph.states or not states.any():
                raise ModelError(f"The censored code {code!r} must be new, and stand for states.")
        n = len(graph.states)
        sets = np.vstack([np.eye(n, dtype=bool), *codes.values(), np.ones(n, dtype=bool)])
        errors = Graph.from_arrows(misclassified, graph.states).ends
        labels = [*graph.states, *codes, "missing"]
        return cls(graph, labels, sets, members(exact_entry, "exact_entry"), errors)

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

    def read(self, values: pd.Series) -> Array:
        """The record in each row."""
        text = tables.labels(values, missing=True)
        known = self.labels[:-1]
        if not len(text.categories):
            raise DataError(f"Column {values.name!r} has no values. It must hold the states.")
        for level in text.categories:
            if level not in known:
                advice = f"{suggestion(level, known)} Or add an arrow, or list it in censored=."
                tables.refuse(values, np.asarray(text == level), f", which is no state. {advice}")
        return np.array([*map(known.index, text.categories), self.missing])[text.codes]

    def kinds(self, record: Array, first: Array, exact: Array) -> Array:
        """How each row follows from the one before. `exact` marks rows with exact times."""
        present = record != self.missing
        latest = np.maximum.accumulate(np.where(present | first, np.arange(len(record)), 0))
        earlier = np.roll(record[latest], 1)
        entered = ~(self.sets @ ~self.exact_entry)[record] & (earlier != record)
        changed = ~(self.sets @ self.sets.T)[earlier, record]
        timed = exact & present
        watched = timed & np.roll(present, 1)
        cases = [first, watched & (changed | entered), watched, entered | (timed & changed)]
        return np.select(cases, [PANEL, MOVE, HOLD, ENTRY], PANEL)
