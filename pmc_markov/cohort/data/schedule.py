"""Cutting each group's run into steps, and finding the covariates that hold in each step.

A *step* is a cycle, or in continuous time an interval over which the rates are taken as constant.
Steps with the same covariates and length share a *period*, so that their matrix is built once.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.assumptions import hold_last
from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.formula.design import Design
from pmc_markov.formula.trees import tree_inputs
from pmc_markov.projection.sources import TIME_IN_STATE
from pmc_markov.tables import histories
from pmc_markov.tables.codes import first_of_each, positions_within, row_codes
from pmc_markov.tables.states import respelled
from pmc_markov.tables.types import Table
from pmc_markov.timing.events import Advancing, Input, Stepped
from pmc_markov.timing.features import Features
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.rules import MIDPOINT

SUPPLIED = ("time", TIME_IN_STATE)  # columns that the schedule and the chain fill in themselves


def _latest(group: Array, time: Array, at_group: Array, at_time: Array) -> Array:
    """For each (`at_group`, `at_time`), return the position of the last row that is not after it.

    The rows are given by `group` and `time`, and must be sorted by them.
    """
    distinct, rank = np.unique(np.r_[time, at_time], return_inverse=True)
    keys = np.r_[group, at_group] * len(distinct) + rank
    return np.searchsorted(keys[: len(time)], keys[len(time) :], side="right") - 1


@dataclass(frozen=True)
class Covariates:
    """The covariates' history: the row of `table` that starts to hold at each group and time.

    The arrays are sorted by group and time. Without a group column, every group has the same rows.
    """

    table: pd.DataFrame
    row: Array  # the position in `table`
    group: Array
    time: Array

    @classmethod
    def constant(cls, table: pd.DataFrame, groups: int) -> Self:
        """Return a history in which the first row of `table` always holds, in every group."""
        return cls(table, np.zeros(groups, np.int64), np.arange(groups), np.zeros(groups))

    @classmethod
    def read(
        cls, frame: pd.DataFrame, table: pd.DataFrame, groups: list[str], group: str | None
    ) -> Self:
        """Read the history in the user's `frame`, setting aside rows that have missing values.

        `table` holds the needed columns of `frame`, already as numbers and factors. `group` names
        the groups' column, which `frame` need not have.
        """
        grouped = group is not None and tables.has_column(frame, group)
        lacking = table.isna().to_numpy().any(axis=1)
        if lacking.any():
            names = listing(table.columns[table.isna().any()])
            first = tables.row_name(frame, lacking.argmax())
            if lacking.all():
                raise DataError(f"No row of covariates has values for all of {names}.")
            warn(
                f"{lacking.sum()} row(s) of covariates with a missing value of {names} were set "
                f"aside (the first is row {first}). Earlier values hold across the gap.",
                DataWarning,
            )
            frame, table = frame[~lacking], table[~lacking]
        name = group if grouped else None
        content = {column: table[column].array for column in table}
        history = histories.read(frame, name, "time", None, content, "Group")
        if grouped:
            code = pd.Index(groups).get_indexer(respelled(history.labels, groups))[history.code]
            order = np.argsort(code, kind="stable")[(code < 0).sum() :]
            result = cls(table, history.row[order], code[order], history.time[order])
        else:
            code = np.repeat(np.arange(len(groups)), len(history.row))
            row, time = (np.tile(values, len(groups)) for values in (history.row, history.time))
            result = cls(table, row, code, time)
        result._check_times(groups if grouped else None)
        return result

    def _check_times(self, groups: list[str] | None) -> None:
        """Refuse a group that has no rows or starts after time 0, and warn of gaps in time."""
        if groups and (absent := np.setdiff1d(np.arange(len(groups)), self.group)).size:
            raise DataError(f"covariates has no rows for {listing(np.array(groups)[absent])}.")
        first = np.diff(self.group, prepend=-1) > 0
        whose = [f" of group {name!r}" for name in groups] if groups else [""] * first.sum()
        for row in np.flatnonzero(first & (self.time > 0))[:1]:
            raise DataError(
                f"The covariates{whose[self.group[row]]} start at time {self.time[row]:g}, too "
                "late for a cohort that starts at 0. Add a row for time 0, or shift the times."
            )
        gaps = np.diff(self.time)[~first[1:]]
        later = np.flatnonzero(~first)
        if len(gaps) >= 4 and np.isclose(gaps, usual := np.median(gaps)).mean() >= 0.75:
            for row in later[gaps > 1.99 * usual][:1]:
                warn(
                    f"The covariates{whose[self.group[row]]} have a gap from time "
                    f"{self.time[row - 1]:g} to {self.time[row]:g}, across which earlier values "
                    "hold.",
                    DataWarning,
                )

    def inputs(self, group: int, names: Collection[str]) -> dict[str, Input]:
        """Return the time, and one group's covariates among `names`, as functions of time."""
        rows, found = self.group == group, dict[str, Input]()
        for name, column in tree_inputs(self.table, names).items():
            found[name] = Stepped(Lookup(name, self.time[rows], column[self.row[rows]]))
        return found | {"time": Advancing()}

    def note_held(self, members: list[int], seen: float, until: float, remedy: str | None) -> None:
        """Record, as an assumption, each varying column whose last row must hold up to `until`.

        `members` are the groups in question, and the targets end at the time `seen`. `remedy` is
        advice for the user on how to avoid the assumption.
        """
        if until <= seen:
            return
        for name, column in self.table.items():
            values = np.asarray(column)[self.row]
            changes = (values[1:] != values[:-1]) & (np.diff(self.group) == 0)
            for group in np.intersect1d(self.group[1:][changes], members)[:1]:
                times = self.time[in_group := self.group == group]
                # A table that runs on past the data, as a life table does, needs no remedy.
                has_future = times[-1] > seen + np.median(np.diff(times))
                hold_last(
                    str(name), times, values[in_group], seen, until, None if has_future else remedy
                )


@dataclass(frozen=True)
class Timing:
    """How a run is cut into steps."""

    continuous: bool
    uses_time: bool
    # In continuous time, where the arrows use it: their features, and the grid that a run takes.
    features: Features = field(default_factory=Features)
    grid: Grid | None = None


class Schedule:
    """The steps that lead from time 0 through each wanted (`group`, `time`).

    `step` holds the period of each step. `group`, `lengths` and `table` hold each period's group,
    length and covariates. `first_step` and `first_period` say where each group's start.

    Each node of the timing's grid is a step, whose length is the time that the node stands for.
    """

    def __init__(self, covariates: Covariates, timing: Timing, group: Array, time: Array) -> None:
        horizon = np.zeros(group.max() + 1)
        np.maximum.at(horizon, group, time)
        horizon[group] = np.maximum(horizon[group], 1e-9 if timing.continuous else 1)
        if timing.continuous:
            regular = np.zeros(1) if timing.grid is None else timing.grid.edges
            counts = np.searchsorted(regular, horizon)
        else:
            counts = np.ceil(horizon - 1e-9)
        check_limit("steps" if timing.continuous else "cycles", float(counts.max()))
        check_limit("values in one result", 10 * float(counts.sum()))
        owner, k = positions_within(np.maximum(counts, horizon > 0).astype(np.int64))
        ends = np.flatnonzero(horizon)
        parts = [(owner, regular[k] if timing.continuous else 1.0 * k), (ends, horizon[ends])]
        if timing.continuous:
            limit = np.r_[horizon, np.zeros(covariates.group.max() + 1)][covariates.group]
            inside = (covariates.time > 0) & (covariates.time < limit)
            parts += [(group, time), (covariates.group[inside], covariates.time[inside])]
        owner, edge = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort((edge, owner))
        order = order[np.r_[True, (np.diff(owner[order]) != 0) | (np.diff(edge[order]) != 0)]]
        self._owner, self._edge = owner, edge = owner[order], edge[order]
        rule = MIDPOINT if timing.grid is None else timing.grid.rule
        self._nodes = len(rule.fractions)
        starts = np.flatnonzero(np.diff(owner) == 0)
        held = _latest(covariates.group, covariates.time, owner[starts], edge[starts])
        each = np.c_[edge[starts], edge[starts + 1]]
        lengths = rule.weights(each).ravel()
        moment = rule.nodes(each).ravel() if timing.continuous else each[:, 0]
        held, owner = np.repeat(held, self._nodes), np.repeat(owner[starts], self._nodes)
        self.step = np.arange(len(held)) if timing.uses_time else row_codes(held, lengths)
        self.first_step = np.searchsorted(owner, np.arange(len(horizon) + 1))
        first = first_of_each(self.step)
        self.group, self.lengths = owner[first], lengths[first]
        self.first_period = np.searchsorted(self.group, np.arange(len(horizon) + 1))
        rows = covariates.table.iloc[covariates.row[held[first]]].reset_index(drop=True)
        self.table = rows.assign(time=moment[first])

    def position(self, group: Array, time: Array) -> Array:
        """Return the number of its group's steps that lead up to each time."""
        edges = _latest(self._owner, self._edge, group, time) - np.searchsorted(self._owner, group)
        return self._nodes * edges

    def steps(self, group: int) -> tuple[slice, Array]:
        """Return the slice of a group's periods, and each of its steps' position in that slice."""
        first, last = self.first_period[group : group + 2]
        steps = self.step[self.first_step[group] : self.first_step[group + 1]]
        return slice(first, last), steps - first


def what_if(
    given: Table,
    fitted: Covariates,
    design: Design,
    groups: list[str],
    group: str | None,
    members: list[int],
) -> Covariates:
    """Return the covariates' history for a "what if" question about the groups in `members`.

    `given` is a whole new table, or a dict of constants that replace some columns of `fitted`.
    """
    names = [name for name in design.variables if name not in SUPPLIED]
    if isinstance(given, Mapping) and "time" not in given:
        if unknown := set(given) - set(names):
            raise DataError(
                f"covariates has {listing(unknown)}, but the formulas use {listing(names)}."
            )
        table = design.conform(fitted.table.assign(**given), SUPPLIED)
        return Covariates(table, fitted.row, fitted.group, fitted.time)
    frame = tables.as_frame(given, "covariates", [group])
    for name in names:
        tables.column(frame, name)
    chosen = [groups[g] for g in members]
    read = Covariates.read(frame, design.conform(frame, SUPPLIED), chosen, group)
    return Covariates(read.table, read.row, np.array(members)[read.group], read.time)
