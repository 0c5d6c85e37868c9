"""Reading the table of targets, the observations to which a cohort model is calibrated.

A target is the share of the cohort in a sum of states at some time, or the share that moved along a
sum of arrows in some period. It may be divided by the share in another sum of states. Counts are
*followed* if they are of the same people at several times.
"""

import dataclasses
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.chain import Chain, Diagram, find_arrow
from pmc_markov.cohort.data.errors import with_standard_errors
from pmc_markov.cohort.data.noise import Observed
from pmc_markov.core.errors import DataError, DataWarning, ModelError, suggestion, warn
from pmc_markov.core.types import Array, Label
from pmc_markov.tables.states import label, respelled, state_index
from pmc_markov.tables.types import Table

COLUMNS = ("time", "state", "value", "se", "count", "total", "since", "among", "followed")
Term = int | tuple[int, int]  # a state or an arrow


@dataclass(frozen=True)
class Targets:
    """The checked targets, sorted by group. Each array has an entry for each target.

    A followed count after the first is held as a share of the count before it.
    """

    frame: pd.DataFrame  # the columns in use, with all of the user's rows
    groups: list[str]
    row: Array  # the position in the user's table
    group: Array  # the position in `groups`
    time: Array
    since: Array  # when the period of an arrow starts; NaN for a state
    top: Array  # the numerator, as a position in `sums`
    bottom: Array  # the denominator, as a position in `sums`, or -1 for none
    sums: list[tuple[Term, ...]]  # the sums of states or of arrows that the targets name
    observed: Observed
    previous: Array  # the target that last counted the same people, or -1

    @classmethod
    def none(cls) -> Self:
        """Return an empty set of targets, for a model that can be run but not fitted."""
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        rows = whole, whole, real, real, whole, whole
        return cls(pd.DataFrame(), ["all"], *rows, [], Observed(real, real, real), whole)

    def unconditional(self, shares: Array, rows: slice = slice(0, None)) -> Array:
        """Turn followed targets' shares of the previous count into shares of the first total.

        `shares` has a last axis for the targets in `rows`. Other targets' shares are unchanged.
        """
        result, before = shares.copy(), self.previous[rows] - rows.start
        for k in np.argsort(self.time[rows]) if (before >= 0).any() else ():
            if before[k] >= 0:
                result[..., k] *= result[..., before[k]]
        return result

    @property
    def as_given(self) -> Self:
        """A copy in which each followed count is out of the total that the user gave."""
        total = self.observed.total.copy()
        for k in self._followers():
            total[k] = total[self.previous[k]]
        observed = Observed(self.unconditional(self.observed.value), self.observed.se, total)
        bottom = np.where(self.previous >= 0, -1, self.bottom)
        alone = np.full(len(total), -1)
        return dataclasses.replace(self, observed=observed, bottom=bottom, previous=alone)

    def _followers(self) -> Array:
        """Return the positions of the targets that have a previous count, in order of time."""
        order = np.argsort(self.time)
        return order[self.previous[order] >= 0]

    def follow(self, counts: Array, means: Array, random: np.random.Generator) -> Array:
        """Redraw each followed count from the one before it, and return all the simulated counts.

        The draw is binomial, with the probability in `means`.
        """
        counts = counts.copy()
        for k in self._followers():
            counts[k] = random.binomial(int(counts[self.previous[k]]), np.clip(means[k], 0, 1))
        return counts

    @property
    def counted(self) -> list[tuple[int, int]]:
        """The arrows whose incidence is needed."""
        return sorted({term for terms in self.sums for term in terms if isinstance(term, tuple)})

    @property
    def opening(self) -> Array:
        """The time at which each target's denominator is read.

        It is the previous count's time if there is one, `since` for an arrow, and else `time`.
        """
        return np.where(
            self.previous >= 0, self.time[self.previous], np.fmin(self.since, self.time)
        )

    def position(self, group: Label) -> int:
        """Return the position in `groups` of a group that the user names, or raise an error."""
        (name,) = respelled([group], self.groups)
        if name not in self.groups:
            hint = suggestion(group, self.groups)
            raise ModelError(f"There is no group {label(group)!r}. {hint}")
        return self.groups.index(name)

    def by_group(self) -> list[slice]:
        """Return the slice of the targets that belongs to each group."""
        edges = np.searchsorted(self.group, np.arange(len(self.groups) + 1))
        return [slice(*pair) for pair in pairwise(edges)]

    def weights(self, chain: Chain) -> Array:
        """Return a matrix (sums, cells) that is 1 where a cell of the chain belongs to a sum."""
        cells: dict[Term, Array] = dict(enumerate(chain.membership.T))
        for k, arrow in enumerate(self.counted):
            cells[arrow] = np.arange(chain.size) == chain.first_cell[-1] + k
        return np.array([sum(cells[term] for term in terms) for terms in self.sums], dtype=float)


def _terms(text: str, diagram: Diagram) -> tuple[Term, ...]:
    """Parse a sum such as "a + b" or "a -> b" into positions of states, or pairs for arrows."""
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
    """Append a column's distinct sums to `sums`, and return each row's position in that list.

    If `missing` allows empty rows, their position is -1.
    """
    text, positions = tables.labels(values, missing), []
    for level in text.categories:
        try:
            sums.append(_terms(level, diagram))
        except ModelError as error:
            tables.refuse(values, np.asarray(text == level), f". {error}")
        positions.append(len(sums) - 1)
    return np.array([*positions, -1])[text.codes]


def _observed(given: dict[str, pd.Series]) -> Observed:
    """Check the columns `value`, `se`, `count` and `total`, and return the targets as shares."""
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


def _condition_on_previous(targets: Targets, labels: pd.Series, diagram: Diagram) -> Targets:
    """Return the targets with each later count of the same people as a share of the one before.

    `labels` is the column `followed`. Rows that cannot be such counts are refused.
    """
    labels, observed = labels.iloc[targets.row], targets.observed
    code = tables.labels(labels, missing=True).codes
    followed = code >= 0

    def refuse(bad: Array, problem: str) -> None:
        tables.refuse(labels, followed & bad, f", but {problem}")

    def is_only_left(terms: tuple[Term, ...]) -> bool:
        """Tell whether these states can never be entered from any other state."""
        inside = np.array([state in terms for state in range(len(diagram.states))])
        return bool(inside.any() and not diagram.matrix[~inside][:, inside].any())

    refuse(~observed.counted, "people who are followed need a count and a total.")
    refuse(targets.bottom >= 0, "people who are followed take no `among`.")
    refuse(
        ~np.array([is_only_left(terms) for terms in targets.sums])[targets.top],
        "its states can be entered. Count a set that is only ever left, such as all the living.",
    )
    order = np.lexsort((targets.time, code, targets.group))
    same = (np.diff(code[order]) == 0) & (np.diff(targets.group[order]) == 0)
    previous = np.full(len(code), -1)
    previous[order[1:]] = np.where(same & followed[order[1:]], order[:-1], -1)
    later, count = previous >= 0, np.round(observed.value * observed.total)
    sets = pd.factorize(pd.Series([frozenset(terms) for terms in targets.sums]))[0][targets.top]
    refuse(later & (sets != sets[previous]), "its other rows count other states.")
    refuse(later & (targets.time == targets.time[previous]), "another row has the same time.")
    refuse(
        later & (observed.total != observed.total[previous]),
        "its total differs from the row before. Give the number at the start in every row.",
    )
    refuse(later & (count > count[previous]), "its count is above the one before.")
    total = np.where(later, count[previous], observed.total)
    value = np.where(later, count / np.maximum(total, 1), observed.value)
    return dataclasses.replace(
        targets,
        observed=Observed(value, observed.se, total),
        bottom=np.where(later, targets.top, targets.bottom),
        previous=previous,
    )


def read_targets(table: Table, diagram: Diagram, group: str | None) -> Targets:
    """Check the user's table against the diagram, and return its targets sorted by group.

    `group` names the groups' column. Rows with no value or count are set aside, with a warning.
    """
    frame = tables.as_frame(table, "targets", ["state", "among", group])
    frame = tables.spelled(frame, [*COLUMNS, group])
    for name in ("time", "state", "count" if "count" in frame else "value"):
        tables.column(frame, name)
    frame = with_standard_errors(frame, group)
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
    targets = Targets(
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
        np.full(len(row), -1),
    )
    if "followed" in frame and group != "followed":
        return _condition_on_previous(targets, given["followed"], diagram)
    return targets
