"""Who is followed: the groups, their starting shares, and the covariates that they live through."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.schedule import SUPPLIED, Covariates, Schedule, Timing
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.types import Array
from pmc_markov.formula.design import needed_columns, read_covariates
from pmc_markov.projection.sources import CONTINUOUS_STEPS


@dataclass(frozen=True)
class Population:
    """A model without groups has one, and no `group_column`."""

    groups: list[str]
    group_column: str | None
    initial: Array  # (groups, states)
    covariates: Covariates
    timing: Timing
    given: pd.DataFrame | None = None  # the user's covariates: rewards may use its other columns

    def schedule(self, targets: Targets) -> Schedule:
        """The steps that lead through every target."""
        moments = np.r_[targets.time, targets.opening]
        return Schedule(self.covariates, self.timing, np.tile(targets.group, 2), moments)

    def with_columns(self, names: Collection[str]) -> Covariates:
        """The covariates, and those of `names` that are further columns of the user's table."""
        frame, own = self.given, self.covariates
        more = (
            []
            if frame is None
            else [n for n in frame if n in names and n not in (*own.table, "time")]
        )
        if frame is None or not more:
            return own
        read = {name: tables.numbers(frame[name], missing=True) for name in more}
        table = own.table.reindex(range(len(frame))).assign(**read)
        return Covariates.read(frame, table, self.groups, self.group_column)


def read_timing(continuous: bool, names: list[str], horizon: float) -> Timing:
    """How runs are cut, given the `names` that the arrows use and the last time of interest."""
    return Timing(continuous, "time" in names, (horizon or 1.0) / CONTINUOUS_STEPS)


def numbers_and(frame: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    """A copy of a table's columns of numbers, and of those `names` that it has."""
    single = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    numeric = [name for name, x in single.items() if pd.api.types.is_numeric_dtype(x.dtype)]
    named = [
        tables.column(frame, n).name for n in names if n is not None and tables.has_column(frame, n)
    ]
    return frame[[name for name in frame if name in {*numeric, *named}]].copy()


def read_history(
    given: Any, formulas: list[str], groups: list[str], group: str | None
) -> tuple[Covariates, pd.DataFrame | None]:
    """The covariates that the formulas need, and what is kept of the user's table."""
    names = [name for name in needed_columns(formulas) if name not in SUPPLIED]
    if not names:
        kept = (
            None
            if given is None
            else numbers_and(tables.as_frame(given, "covariates", [group]), [group])
        )
        return Covariates.constant(pd.DataFrame(index=[0]), len(groups)), kept
    if given is None:
        raise ModelError(f"The formulas use {listing(names)}, so covariates= is needed.")
    frame = tables.spelled(tables.as_frame(given, "covariates", [group]), ["time", group, *names])
    table = read_covariates(formulas, frame, SUPPLIED)
    return Covariates.read(frame, table, groups, group), numbers_and(frame, ["time", group, *names])


def plain_initial(initial: Any) -> Any:
    """The argument `initial`, in a form that can be saved."""
    if isinstance(initial, Mapping | pd.Series | list | tuple | np.ndarray):
        return initial
    return tables.as_frame(initial, "initial").copy()
