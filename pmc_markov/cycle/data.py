"""Read and check the counts of moves that a cycle model is fitted to.

A *cycle* is the period for which the user wants a transition matrix, and a *gap* is the time
between two observations, in cycles. A table of counts has a row for each source state and a column
for each target state; n is the number of states. A *step* is the period whose matrix is estimated.
It is one cycle if every gap is a whole number, and otherwise the longest part of a cycle that
divides every gap.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Real
from typing import Self, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, listing, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array, Arrows
from pmc_markov.cycle.kernels import Plan
from pmc_markov.tables import histories, matrices
from pmc_markov.tables.states import as_list, reachable, sorted_labels, split_arrow, state_index
from pmc_markov.tables.types import Matrix, Table

LIMIT = "states in a cycle model"
_ROUNDING = 1e-9
Gap = TypeVar("Gap")
CountTables: TypeAlias = (
    pd.DataFrame | dict[float | Fraction, pd.DataFrame]
)  # one table, or one by gap


@dataclass(frozen=True)
class Counts:
    """Tables of counts after whole numbers of steps, and the constraints on one step's matrix.

    The model's parameters are the entries of that matrix that are True in `estimated`.
    """

    states: list[str]
    tables: Array  # (gaps, n, n)
    powers: Array  # (gaps,): the number of steps in each gap
    allowed: Array  # (n, n): True where an entry may be above zero, as the diagonal always may
    lower: Array  # (n,): lower bounds on the diagonal
    steps_per_cycle: int = 1
    held: Array | float = np.nan  # (n, n): the entries that are fixed, and NaN for the others

    @property
    def gaps(self) -> list[int | Fraction]:
        """The gaps between observations, in cycles."""
        gaps = [Fraction(int(power), self.steps_per_cycle) for power in self.powers]
        return [int(gap) if gap.denominator == 1 else gap for gap in gaps]

    @cached_property
    def plan(self) -> Plan:
        """The matrix products that build the power for each gap, by repeated squaring."""
        node, products = {1: 0}, []

        def build(k: int) -> int:
            if k not in node:
                products.append((build(k - 1), 0) if k % 2 else (build(k // 2),) * 2)
                node[k] = len(products)
            return node[k]

        observed = np.array([build(int(k)) for k in self.powers])
        pairs = np.array(products, dtype=np.int64).reshape(-1, 2)
        return Plan(pairs, observed, self.floor, 1.0 * self.movable, self.room)

    @cached_property
    def estimated(self) -> Array:
        """An (n, n) mask of the parameters: allowed entries of the states that can be left."""
        return self.allowed & (self.allowed.sum(axis=1, keepdims=True) > 1)

    @cached_property
    def movable(self) -> Array:
        """An (n, n) mask of the entries that are allowed, and not held at a fixed value."""
        return self.allowed & np.isnan(self.held)

    @cached_property
    def floor(self) -> Array:
        """The least that each entry can be, shaped (n, n). A fixed entry has its fixed value."""
        return np.where(np.isnan(self.held), np.diag(self.lower), self.held)

    @cached_property
    def room(self) -> Array:
        """The probability that each row has left to share out above its floor, shaped (n,)."""
        return 1 - self.floor.sum(axis=1)

    @property
    def is_settled(self) -> bool:
        """Whether the fixed entries leave only one matrix possible."""
        return bool(self.movable.sum() == len(self.states))

    def matrices(self, values: Array) -> Array:
        """Turn parameters (..., parameters) into matrices for one step, shaped (..., n, n)."""
        estimated = self.estimated
        result = np.zeros((*values.shape[:-1], *estimated.shape)) + np.diag(~estimated.any(axis=1))
        result[..., estimated] = values
        return result

    def draw(self, chances: Array, random: np.random.Generator, size: int) -> Array:
        """Draw new tables with the observed row totals, shaped (size, gaps, n, n).

        `chances` is shaped (gaps, n, n). Its rows are normalised here, so counts also serve.
        """
        totals = np.round(self.tables.sum(axis=2)).astype(np.int64)
        chances = chances + 1e-300
        chances /= chances.sum(axis=-1, keepdims=True)
        return random.multinomial(totals, chances, (size, *totals.shape))

    def restricted(self, fixed: Array) -> Self:
        """Return these counts with some parameters held at their values in `fixed`.

        `fixed` has NaN for each free parameter. Raises an error if the values cannot be part of a
        transition matrix, or rule out an observed move.
        """
        if np.isnan(fixed).all():
            return self
        held = np.full(self.allowed.shape, np.nan)
        held[self.estimated] = fixed
        for i in np.flatnonzero(~np.isnan(held).all(axis=1)):
            whole = not np.isnan(held[i, self.allowed[i]]).any()
            total = np.where(np.isnan(held), np.diag(self.lower), held)[i].sum()
            fits = abs(total - 1) < _ROUNDING if whole else total < 1
            if not fits or (held[i] < np.diag(self.lower)[i]).any():
                raise ModelError(
                    f"The fixed chances from {self.states[i]!r} must be at least 0, "
                    f"respect min_stay, "
                    "and leave room for the others; or sum to one, if all are fixed."
                )
            if whole:  # one entry takes what the others leave, as in every row
                held[i, np.nanargmax(held[i])] = np.nan
        result = dataclasses.replace(self, held=held)
        possible = 1.0 * (result.movable | (held > 0))
        for table, power in zip(self.tables, self.powers, strict=True):
            reach = np.linalg.matrix_power(possible, min(power, len(held))) > 0
            for i, j in np.argwhere((table > 0) & ~reach)[:1]:
                raise DataError(
                    f"The fixed zeros rule out the observed moves '{self.states[i]} -> "
                    f"{self.states[j]}'."
                )
        return result

    def feasible(self, weights: Array, floor: float = 0.0) -> Array:
        """Turn weights (..., n, n) into transition matrices that meet the constraints.

        Negative weights count as zero. `floor` is added to the weight of each movable entry, which
        keeps that entry off its bound.
        """
        shares = (np.maximum(weights, 0) + floor + 1e-300) * self.movable
        shares /= shares.sum(axis=-1, keepdims=True)
        shares *= 1 - np.sum(self.floor * ~self.movable, axis=1, keepdims=True)
        slack = np.maximum(shares - self.floor, floor * self.movable) + 1e-300 * self.movable
        return self.floor + slack * (self.room / slack.sum(axis=-1))[..., None]


def as_fraction(cycles: float | Fraction, argument: str = "cycles") -> Fraction:
    """Check that `cycles` is positive, and whole or a simple ratio, and return it as a Fraction."""
    value = real_number(argument, cycles, 0, strict=True)
    check_limit("cycles", value)
    fraction = Fraction(value).limit_denominator(1000)
    if abs(fraction - value) > 1e-9 * value:
        raise ModelError(
            f"{argument}={cycles!r} must be a whole number or a ratio, such as 52 / 12."
        )
    return fraction


def read_counts(counts: Matrix, argument: str = "counts") -> tuple[list[str], Array]:
    """Check one square table of counts, and return its states and its values, shaped (n, n).

    A table of probabilities or percentages is refused. Other fractions count as weights, with a
    warning.
    """
    states, values = matrices.read_square(counts, argument, LIMIT)
    matrices.refuse_negative(values, states, argument)
    values = np.where(np.abs(values - np.round(values)) < _ROUNDING, np.round(values), values)
    if (values % 1 != 0).any():
        across = matrices.sums_to_one(values[values.any(axis=1)])
        if across or matrices.sums_to_one(values.T[values.any(axis=0)]):
            hint = "" if across else " Its columns sum to one, so transpose it first."
            raise DataError(
                f"{argument} holds probabilities or percentages, but counts of moves are needed. "
                f"If you have only probabilities, use pmm.nearest_root(matrix, cycles).{hint}"
            )
        example = values[values % 1 != 0][0]
        warn(
            f"{argument} has fractions, such as {example:g}, which count as weights. If a dot "
            "marks thousands, read the file with thousands='.'.",
            DataWarning,
        )
    return states, values


def keyed_by_gap(counts: Matrix) -> TypeGuard[Mapping[float | Fraction, Matrix]]:
    """Whether `counts` is a dict of tables by gap, rather than one table."""
    return isinstance(counts, Mapping) and all(isinstance(gap, Real) for gap in counts)


def by_gap(
    counts: Matrix, cycles: float | Fraction | None
) -> tuple[list[str], dict[Fraction, Array]]:
    """Read one table of counts that spans `cycles`, or a dict of tables by gap.

    Returns the states, and the tables by their gap in cycles, all in the first one's order of
    states.
    """
    if not keyed_by_gap(counts):
        if cycles is None:
            raise ModelError("Say how many cycles the counts span, as in cycles=12.")
        counts = {as_fraction(cycles): counts}
    elif cycles not in (None, 1):
        raise ModelError("The keys of counts give the gaps in cycles, so leave out cycles=.")
    return aligned({as_fraction(gap): read_counts(table) for gap, table in counts.items()})


def aligned(read: dict[Gap, tuple[list[str], Array]]) -> tuple[list[str], dict[Gap, Array]]:
    """Put several tables of counts into the first one's order of states.

    `read` has the states and the table for each gap. Returns the states, and the tables by gap.
    """
    if not any(values.any() for _, values in read.values()):
        raise DataError("counts has no moves in it.")
    states, result = next(iter(read.values()))[0], {}
    for gap, (table_states, values) in read.items():
        if odd := set(table_states) ^ set(states):
            raise DataError(
                f"Every table of counts needs the same states, unlike {listing(sorted(odd))}."
            )
        order = [table_states.index(state) for state in states]
        result[gap] = values[np.ix_(order, order)]
    return states, result


def read_allowed(
    allowed: Arrows | None, states: list[str], absorbing: Array, steps: int = 1
) -> Array:
    """Turn the user's `allowed` arrows into an (n, n) mask of the entries that may be above zero.

    None allows every arrow, and staying is always allowed. `absorbing` is True for each state that
    cannot be left. `steps` is the number of steps in a cycle.
    """
    n = len(states)
    mask = np.eye(n, dtype=bool) | (allowed is None)
    for arrow in as_list(allowed):
        mask[tuple(state_index(end, states, "allowed") for end in split_arrow(arrow))] = True
    mask[absorbing] = np.eye(n, dtype=bool)[absorbing]
    if steps > 1 and (reachable(mask) != mask).any():
        raise ModelError(
            "With a fraction of a cycle, two allowed moves can happen within one cycle, so allowed "
            "must include every arrow that others lead to. Add those, or use whole cycles."
        )
    return mask


def constrain(
    states: list[str], gaps: dict[Fraction, Array], allowed: Arrows | None, min_stay: float
) -> Counts:
    """Combine the tables in `gaps` with the user's constraints, as a `Counts`.

    Checks the constraints, and that the counts are possible under them. A state whose row is empty
    in every table is absorbing.
    """
    n = len(states)
    steps = math.lcm(*(gap.denominator for gap in gaps))
    check_limit("cycles", max(float(max(gaps)), 1) * steps)
    counts = np.array(list(gaps.values()))
    powers = np.array([int(gap * steps) for gap in gaps])
    mask = read_allowed(allowed, states, counts.sum(axis=(0, 2)) == 0, steps)
    for gap, table, power in zip(gaps, counts, powers, strict=True):
        reach = np.linalg.matrix_power(1.0 * mask, min(power, n)) > 0
        for i, j in np.argwhere((table > 0) & ~reach)[:1]:
            raise DataError(
                f"There are {table[i, j]:g} moves '{states[i]} -> {states[j]}', but the allowed "
                f"arrows cannot lead there in {gap} cycle(s). Allow more, or correct the count."
            )
    if not 0 <= real_number("min_stay", min_stay, 0) < 1:
        raise ModelError(f"min_stay must be at least 0 and below 1, not {min_stay!r}.")
    if mask.sum() == n:
        raise ModelError("There is nothing to estimate: no state may be left.")
    return Counts(states, counts, powers, mask, np.full(n, float(min_stay) ** (1 / steps)), steps)


def tally(
    data: Table, subject: str, time: str, state: str, cycle_length: float, time_unit: str | None
) -> dict[Fraction, pd.DataFrame]:
    """Count the moves between each subject's consecutive rows of a long table.

    Returns a source by target table of counts for each gap, keyed by the gap in cycles.
    """
    frame = tables.as_frame(data, "data", [subject, state], [time] if time_unit else [])
    text = tables.distinct_labels(tables.column(frame, state), missing=True)
    if (lost := text.codes < 0).any():
        warn(f"{lost.sum()} row(s) with a missing state were set aside.", DataWarning)
    states = sorted_labels(sorted(text.categories))
    check_limit(LIMIT, len(states))
    frame = frame[~lost]
    codes = text.reorder_categories(states).codes[~lost].astype(np.int64)
    history = histories.read(frame, subject, time, time_unit, {state: codes})
    later = np.flatnonzero(~history.first)
    codes = codes[history.row]
    if not len(later):
        raise DataError("No subject has two rows, so there are no moves to count.")
    length = real_number("cycle_length", cycle_length, 0, strict=True)
    gap = (history.time[later] - history.time[later - 1]) / length
    # Calendar months and years differ in length, so dates need only be near a whole number.
    whole = np.round(gap) if time_unit else np.round(12 * gap) / 12
    uneven = (np.abs(gap - whole) > (0.11 if time_unit else 1e-4)) | (whole == 0)
    for k in np.flatnonzero(uneven)[:1]:
        raise DataError(
            f"Subject {history.labels[history.code[later[k]]]} has rows {gap[k]:.4g} cycles apart. "
            "Round the times to whole cycles, or use MultiStateModel for irregular visits."
        )
    n = len(states)
    moves = codes[later - 1] * n + codes[later]
    result = {}
    for value in np.unique(whole):
        table = np.bincount(moves[whole == value], minlength=n * n).reshape(n, n)
        result[as_fraction(value)] = matrices.labelled(table, states)
    return result
