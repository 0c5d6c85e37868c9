"""How time enters the formulas of a multi-state model.

A formula may read the time column, an *advancing* column (one that grows with time, such as age),
or the time in the current state. Rates may also jump at change points, which divide time into
*periods*. A term such as log(t) or sqrt(t) is *steep* where its argument is zero, because its value
or its slope is infinite there.
"""

import ast
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import ConvergenceWarning, DataWarning, ModelError, check_known, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array, Numbers
from pmc_markov.expressions.trees import added_to
from pmc_markov.formula.design import Design, needed_columns
from pmc_markov.formula.parsing import parse_formula
from pmc_markov.formula.terms import Terms
from pmc_markov.formula.trees import formula_trees, tree_inputs
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.states import as_list
from pmc_markov.timing.events import Advancing, Input, Scan
from pmc_markov.timing.features import Features, Role

TIME_IN_STATE = "time_in_state"
_PROBE = 1e-3  # of the data's span: the step over which a slope in time is measured


@dataclass(frozen=True)
class TimeScales:
    """The time column, the columns that grow with it, and the times at which rates jump."""

    time: str
    advancing: list[str]
    change_points: Array
    nudge: float = 0.0  # what formulas read for a time of 0, so that log(t) is finite there
    resets: bool = False  # whether formulas have the time in the state, which each move resets
    nudges_only_zero: bool = False  # if not, the nudge is added to every time
    heeds_events: bool = True  # whether a likelihood's steps end at the events in the formulas

    @cached_property
    def periods(self) -> list[str]:
        """The names of the indicator columns, each of which is one from its change point on."""
        return [f"{self.time} >= {point:.12g}" for point in self.change_points]

    @property
    def supplied(self) -> list[str]:
        """The names of the columns that are computed here rather than read. The time is first."""
        return [self.time, *self.periods, *[TIME_IN_STATE] * self.resets]

    @property
    def growing(self) -> list[str]:
        """The covariates that grow with time during a stay."""
        return self.advancing + [TIME_IN_STATE] * self.resets

    def check_columns(self, frame: pd.DataFrame, covariates: pd.DataFrame) -> None:
        """Refuse an advancing column that the table lacks, or that is a factor."""
        for name in self.advancing:
            check_known(name, frame.columns, "advancing names", "column")
            if name in covariates and covariates[name].dtype == "category":
                raise ModelError(f"advancing names {name!r}, which is a factor. It needs numbers.")

    def check_pace(self, frame: pd.DataFrame, visits: Visits) -> None:
        """Warn of an advancing column that does not keep pace with time in the data."""
        for name in self.advancing:
            growth = np.diff(tables.numbers(frame[name], missing=True)[visits.row])
            known = ~visits.first[1:] & ~np.isnan(growth)
            pace = growth[known].sum() / np.diff(visits.time)[known].sum() if known.any() else 1
            if not 0.5 < pace < 2:
                warn(
                    f"{name!r} is advancing, but between rows it grows by {pace:.3g} for each unit "
                    "of time, not by 1. Give its value at each row, in the unit of time.",
                    DataWarning,
                )

    def check_sums(self, trees: Iterable[ast.expr], times: Collection[str], where: str) -> None:
        """Warn of an advancing column to which a tree adds the time, called any of `times`."""
        for name in sorted(added_to(trees, times) & set(self.advancing)):
            warn(
                f"{where} adds the time to {name!r}, which is advancing and so already grows with "
                f"it. Each unit of time then counts twice. Write {name} alone.",
                DataWarning,
            )

    def moves(self, formulas: Iterable[str]) -> bool:
        """Return whether predictions from these formulas depend on the time at which they start."""
        return len(self.change_points) > 0 or self.time in needed_columns(formulas)

    def with_periods(self, formula: str) -> str:
        """Return a rate's formula with a term added for the jump at each change point."""
        return " + ".join([formula.strip() or "1", *(f"`{name}`" for name in self.periods)])

    def varies(self, formulas: Iterable[str]) -> bool:
        """Whether any of the formulas changes between change points."""
        return bool({self.time, *self.growing} & set(needed_columns(formulas)))

    def nudged(self, times: Array) -> Array:
        """Return a clock's values as formulas read them, so that a steep term has a value."""
        return (
            np.where(times == 0, self.nudge, times) if self.nudges_only_zero else times + self.nudge
        )

    def features(self, design: Design, arrows: Iterable[str], every_knot: bool = True) -> Features:
        """Return the features of some arrows' formulas, in the time and the growing columns."""
        trees = formula_trees(design, arrows, every_knot)
        return Features.of(trees, [self.time, *self.growing])

    def scan(self, features: Features, covariates: pd.DataFrame, taken: Array) -> Scan:
        """Return the `features` as functions of time, with a row for each row of `covariates`.

        `taken` is the time at which each row was recorded.
        """
        values: dict[str, Input] = {self.time: Advancing()}
        for name, column in tree_inputs(covariates, features.inputs - {self.time}).items():
            values[name] = Advancing(column - taken) if name in self.growing else column
        if features.only(Role.JUMP).inputs - {*values, *self.growing}:
            warn(
                "A formula compares the time with something other than numbers and columns, so "
                "its jumps cannot be found, and steps may pass over them. Compute that part as a "
                "column of numbers.",
                ConvergenceWarning,
            )
        return Scan(features, values)

    def table(
        self, covariates: pd.DataFrame, time: Array, elapsed: Array, period: Array | None = None
    ) -> pd.DataFrame:
        """Return the table on which formulas are evaluated, with a row for each of `time`.

        Each row of `covariates` was recorded `elapsed` before its `time`, so growing columns are
        advanced by that much. The time and the indicators of the periods are added. `period` counts
        the change points that have passed, and by default is found from `time`.
        """
        if period is None:
            period = np.searchsorted(self.change_points, time, side="right")
        columns = {name: covariates[name].array for name in covariates}
        for name in set(self.growing) & set(columns):
            columns[name] = self.nudged(covariates[name].to_numpy() + elapsed)
        columns |= {name: 1.0 * (period > k) for k, name in enumerate(self.periods)}
        return pd.DataFrame(columns | {self.time: self.nudged(time)}, copy=False)


def since_steep(
    clock: TimeScales, formulas: Iterable[str], covariates: pd.DataFrame, time: Array
) -> Array:
    """Return, for each row, how long ago the argument of a logarithm or a root was zero.

    Each argument that rises with time is extrapolated backwards along a straight line, and the
    nearest zero is taken. The result is infinite where there is no such argument.
    """
    distance = np.full(len(time), np.inf)
    steep = {text for formula in formulas for text in parse_formula(formula).steep}
    probe = _PROBE * (np.ptp(time) or 1.0)
    for text in (text for text in steep if clock.varies([text])):
        elapsed = np.repeat([0, probe], len(time))
        rows = np.tile(np.arange(len(time)), 2)
        table = clock.table(covariates.iloc[rows], time[rows] + elapsed, elapsed)
        now, soon = Terms(parse_formula(text), table).columns(table).reshape(2, -1)
        rising = (soon > now) & (now >= 0)
        since_zero = probe * now[rising] / (soon - now)[rising]
        distance[rising] = np.minimum(distance[rising], since_zero)
    return distance


def read_change_points(given: Numbers | None) -> Array:
    """Check the argument `change_points`, and return the times in order."""
    check_limit("jumps in time", len(listed := as_list(given)))
    points = np.sort([real_number("Each of change_points", x) for x in listed])
    if (np.diff(points) == 0).any():
        raise ModelError("change_points has the same time twice. Keep one.")
    return points
