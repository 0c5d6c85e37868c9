"""Who is followed: the groups, their starting shares, and the covariates that they live through."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.arguments import InitialShares
from pmc_markov.cohort.data.schedule import SUPPLIED, Covariates, Schedule, Timing
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.types import Array
from pmc_markov.formula.design import needed_columns, read_covariates
from pmc_markov.tables.types import Table
from pmc_markov.timing.grid import Grid

_EVEN_STEPS = 256


@dataclass(frozen=True)
class Population:
    """The groups, with their initial shares, their covariates and how their runs are cut up.

    A model without groups has a single one, and no `group_column`.
    """

    groups: list[str]
    group_column: str | None
    initial: Array  # (groups, states)
    covariates: Covariates
    timing: Timing
    given: pd.DataFrame | None = None  # the user's covariates: rewards may use its other columns

    def schedule(self, targets: Targets) -> Schedule:
        """Return the steps that lead through every time at which a target is read."""
        moments = np.r_[targets.time, targets.opening]
        return Schedule(self.covariates, self.timing, np.tile(targets.group, 2), moments)

    def with_columns(self, names: Collection[str]) -> Covariates:
        """Return the covariates, adding those of `names` that only the user's full table has."""
        frame, present = self.given, (*self.covariates.table, "time")
        more = [] if frame is None else [n for n in frame if n in names and n not in present]
        if frame is None or not more:
            return self.covariates
        read = {name: tables.numbers(frame[name], missing=True) for name in more}
        table = self.covariates.table.reindex(range(len(frame))).assign(**read)
        return Covariates.read(frame, table, self.groups, self.group_column)


def read_timing(continuous: bool, names: list[str], horizon: float) -> Timing:
    """Decide how runs are cut into steps, from the `names` that arrows use and the last time.

    Where rates use the time, these first steps are even. Terms learn their means and knots from
    them, and a fit that was saved without its steps was made on them.
    """
    if not (continuous and "time" in names):
        return Timing(continuous, "time" in names)
    return Timing(True, True, grid=Grid.through(np.linspace(0, horizon or 1.0, _EVEN_STEPS + 1)))


def kept_columns(frame: pd.DataFrame, names: list[str | None]) -> pd.DataFrame:
    """Return a copy of a table's numeric columns, and of those of `names` that it has."""
    single = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    numeric = [name for name, x in single.items() if pd.api.types.is_numeric_dtype(x.dtype)]
    named = [
        tables.column(frame, n).name for n in names if n is not None and tables.has_column(frame, n)
    ]
    return frame[[name for name in frame if name in {*numeric, *named}]].copy()


def read_history(
    given: Table | None, formulas: list[str], groups: list[str], group: str | None
) -> tuple[Covariates, pd.DataFrame | None]:
    """Return the history of the covariates that the formulas use, and the table to keep.

    The table has the user's numeric columns too, because costs and effects may use them later.
    """
    names = [name for name in needed_columns(formulas) if name not in SUPPLIED]
    if not names:
        kept = None
        if given is not None:
            kept = kept_columns(tables.as_frame(given, "covariates", [group]), [group])
        return Covariates.constant(pd.DataFrame(index=[0]), len(groups)), kept
    if given is None:
        raise ModelError(f"The formulas use {listing(names)}, so covariates= is needed.")
    frame = tables.spelled(tables.as_frame(given, "covariates", [group]), ["time", group, *names])
    table = read_covariates(formulas, frame, SUPPLIED)
    return Covariates.read(frame, table, groups, group), kept_columns(
        frame, ["time", group, *names]
    )


def plain_initial(initial: InitialShares) -> InitialShares:
    """Return the argument `initial` in a form that can be saved: a file is read into a table."""
    if isinstance(initial, Mapping | pd.Series | list | tuple | np.ndarray):
        return initial
    return tables.as_frame(initial, "initial").copy()
