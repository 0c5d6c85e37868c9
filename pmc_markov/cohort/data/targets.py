"""Reading the table of targets."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.chain import Chain, Diagram, find_arrow
from pmc_markov.cohort.data.noise import Observed
from pmc_markov.core.errors import DataError, DataWarning, ModelError, suggestion, warn
from pmc_markov.core.types import Array
from pmc_markov.tables.states import label, state_index

COLUMNS = ("time", "state", "value", "se", "count", "total", "since", "among")
Term = int | tuple[int, int]  # a state or an arrow


@dataclass(frozen=True)
class Targets:
    """Targets sorted by group. `top` and `bottom` are positions in `sums`, or -1 for none."""

    frame: pd.DataFrame  # the columns in use, with all of the user's rows
    groups: list[str]
    row: Array  # the position in the user's table
    group: Array
    time: Array
    since: Array  # NaN for a state
    top: Array
    bottom: Array
    sums: list[tuple[Term, ...]]
    observed: Observed

    @property
    def counted(self) -> list[tuple[int, int]]:
        """The arrows whose incidence is needed."""
        return sorted({term for terms in self.sums for term in terms if isinstance(term, tuple)})

    @property
    def opening(self) -> Array:
        """When each target's divisor is read: `since` for an arrow, and else `time`."""
        return np.fmin(self.since, self.time)

    def position(self, group: Any) -> int:
        """That of a group which the user names."""
        if label(group) not in self.groups:
            hint = suggestion(group, self.groups)
            raise ModelError(f"There is no group {label(group)!r}. {hint}")
        return self.groups.index(label(group))

    def by_group(self) -> list[slice]:
        """Each group's rows."""
        edges = np.searchsorted(self.group, np.arange(len(self.groups) + 1))
        return [slice(*pair) for pair in pairwise(edges)]

    def weights(self, chain: Chain) -> Array:
        """(sums, cells): one for each cell in each sum."""
        cells: dict[Term, Array] = dict(enumerate(chain.membership.T))
        for k, arrow in enumerate(self.counted):
            cells[arrow] = np.arange(chain.size) == chain.first_cell[-1] + k
        return np.array([sum(cells[term] for term in terms) for terms in self.sums], dtype=float)


def _terms(text: str, diagram: Diagram) -> tuple[Term, ...]:
    states = diagram.states
    plus = " + " if any("+" in state for state in states) else "+"
    parts = [text] if text in states else text.split(plus)
    if len({"->" in part for part in parts}) > 1 or len(set(map(label, parts))) < len(parts):
        raise ModelError("A sum takes each state once, and cannot mix states with arrows.")
    if "->" in text:
        return tuple(find_arrow(part.strip(), states, diagram.matrix, "It") for part in parts)
    return tuple(state_index(part, states, "It") for part in parts)


def _sums(
    values: pd.Series, diagram: Diagram, sums: list[tuple[Term, ...]], missing: bool
) -> Array:
    """Add a column's sums to the list, and return each row's position in it."""
    text, positions = tables.labels(values, missing), []
    for level in text.categories:
        try:
            sums.append(_terms(level, diagram))
        except ModelError as error:
            tables.refuse(values, np.asarray(text == level), f". {error}")
        positions.append(len(sums) - 1)
    return np.array([*positions, -1])[text.codes]


def _observed(given: dict[str, pd.Series]) -> Observed:
    value, se = (tables.numbers(given[name], missing=True) for name in ("value", "se"))
    count, total = (tables.counts(given[name], missing=True) for name in ("count", "total"))
    counted = ~np.isnan(count)
    fix = "Divide percentages by 100, or use count and total."
    outside = f", but a share lies between 0 and 1. {fix}"
    tables.refuse(given["value"], (value < 0) | (value > 1), outside)
    tables.refuse(given["se"], se <= 0, ", but a standard error must be above 0.")
    tables.refuse(given["total"], counted & ~(total > 0), ", but a count needs a total above 0.")
    tables.refuse(given["count"], count > total, ", which is above its total.")
    both = counted & ~(np.isnan(value) & np.isnan(se))
    tables.refuse(given["count"], both, ", which has a value or se too. Keep one kind.")
    total = np.where(counted, total, np.nan)
    return Observed(np.where(counted, count / total, value), se, total)


def read_targets(frame: pd.DataFrame, diagram: Diagram, group: str | None) -> Targets:
    """Check the table against the model."""
    for name in frame.columns:
        if name.casefold() in COLUMNS and name not in COLUMNS:
            raise DataError(f"targets has the column {name!r}. Rename it {name.casefold()!r}.")
    for name in ("time", "state", "count" if "count" in frame else "value"):
        tables.column(frame, name)
    absent = pd.Series(np.nan, frame.index)
    given = {name: absent.rename(name) for name in COLUMNS}
    given |= {name: tables.column(frame, name) for name in COLUMNS if name in frame}
    sums: list[tuple[Term, ...]] = []
    top = _sums(given["state"], diagram, sums, False)
    bottom = _sums(given["among"], diagram, sums, True)
    is_arrow = np.array([isinstance(terms[0], tuple) for terms in sums] + [False])
    tables.refuse(given["among"], is_arrow[bottom], ", but it must be a sum of states.")
    time = tables.numbers(given["time"])
    since = tables.numbers(given["since"], missing=True)
    tables.refuse(given["since"], ~np.isnan(since) & ~is_arrow[top], ", but only arrows take one.")
    since = np.where(np.isnan(since) & is_arrow[top], time - 1, since)
    for name, values in (("time", time), ("since", since)):
        between = (np.abs(values - np.round(values)) > 1e-9) & (not diagram.continuous)
        problem = ", which is between cycles. Round it, or use continuous=True."
        tables.refuse(given[name], between, problem)
    if not diagram.continuous:
        time, since = np.round(time), np.round(since)
    tables.refuse(given["time"], (time < 0) | (since < 0), ", which reaches back before time 0.")
    tables.refuse(given["since"], since >= time, ", which is not before its time.")
    observed = _observed(given)
    kept = ~np.isnan(observed.value)
    if not kept.any():
        raise DataError("No target has a value or a count.")
    if not kept.all():
        warn(f"{(~kept).sum()} target(s) with no value or count were set aside.", DataWarning)
    names = pd.Series("all", frame.index) if group is None else tables.column(frame, group)
    groups = tables.distinct_labels(names[kept])
    row = np.flatnonzero(kept)[np.argsort(groups.codes, kind="stable")]
    code = np.sort(groups.codes).astype(np.int64)
    return Targets(
        tables.only(frame, [name for name in (*COLUMNS, group) if name in frame]),
        list(groups.categories),
        row,
        code,
        time[row],
        since[row],
        top[row],
        bottom[row],
        sums,
        observed[row],
    )
