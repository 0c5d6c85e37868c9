"""Who is followed: the groups, their starting shares, and the covariates that they live through."""

from collections.abc import Mapping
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

    def schedule(self, targets: Targets) -> Schedule:
        """The steps that lead through every target."""
        moments = np.r_[targets.time, targets.opening]
        return Schedule(self.covariates, self.timing, np.tile(targets.group, 2), moments)


def read_timing(continuous: bool, names: list[str], horizon: float) -> Timing:
    """How runs are cut, given the `names` that the arrows use and the last time of interest."""
    return Timing(continuous, "time" in names, (horizon or 1.0) / CONTINUOUS_STEPS)


def read_history(
    given: Any, formulas: list[str], groups: list[str], group: str | None
) -> tuple[Covariates, pd.DataFrame | None]:
    """The covariates that the formulas need, and those columns of the user's table."""
    names = [name for name in needed_columns(formulas) if name not in SUPPLIED]
    if not names:
        return Covariates.constant(pd.DataFrame(index=[0]), len(groups)), None
    if given is None:
        raise ModelError(f"The formulas use {listing(names)}, so covariates= is needed.")
    frame = tables.spelled(tables.as_frame(given, "covariates"), ["time", group, *names])
    table = read_covariates(formulas, frame, SUPPLIED)
    keys = ["time", group] if group in frame else ["time"]
    kept = tables.only(frame, keys + names)
    return Covariates.read(frame, table, groups, group), kept


def plain_initial(initial: Any) -> Any:
    """The argument `initial`, in a form that can be saved."""
    if isinstance(initial, Mapping | pd.Series | list | tuple | np.ndarray):
        return initial
    return tables.as_frame(initial, "initial").copy()
