"""Who is followed: the groups, their starting shares, and the covariates that they live through."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.schedule import CONTINUOUS_STEPS, SUPPLIED, Covariates, Schedule, Timing
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.core.errors import DataError, ModelError, listing, suggestion
from pmc_markov.core.types import Array
from pmc_markov.formula.design import needed_columns, read_covariates
from pmc_markov.tables import matrices
from pmc_markov.tables.states import label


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


def read_initial(initial: Any, states: list[str], groups: list[str], group: str | None) -> Array:
    """(groups, states): the shares at time 0. States that are left out start empty."""
    if isinstance(initial, list | tuple | np.ndarray) and np.shape(initial) == (len(states),):
        initial = dict(zip(states, initial, strict=True))
    keyed = isinstance(initial, Mapping | pd.Series)
    single = keyed and all(np.ndim(share) == 0 for _, share in initial.items())
    frame = tables.as_frame([dict(initial.items())] if single else initial, "initial")
    frame = tables.spelled(frame, [*states, group])
    if key := next((name for name in (group, "Unnamed: 0") if name in frame), None):
        frame = frame.set_index(key)
    rows = [label(name) for name in frame.index]
    values = np.zeros((len(frame), len(states)))
    for name in frame.columns:
        if name not in states:
            raise DataError(f"initial has {name!r}, which is no state. {suggestion(name, states)}")
        values[:, states.index(name)] = share = tables.numbers(tables.column(frame, name))
        tables.refuse(frame[name], share < 0, ", but a share cannot be negative.")
    if single or (len(frame) == 1 and group is None):
        return np.tile(matrices.shares(values, [""], "initial"), (len(groups), 1))
    if group is None or len(set(rows)) < len(rows):
        raise DataError("initial has several rows, so it needs group=, and one row for each group.")
    if absent := sorted(set(groups) - set(rows)):
        raise DataError(f"initial has no row for {listing(absent)}. Index it by {group!r}.")
    return matrices.shares(values[pd.Index(rows).get_indexer(groups)], groups, "initial")
