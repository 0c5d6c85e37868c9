"""From the tables of observations and covariates to the steps that particles take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.kernels.weighing import Timeline
from pmc_markov.compartment.program.statements import COUNTS, Draw
from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.tables import histories
from pmc_markov.tables.codes import positions_within


def _in_order(
    frame: pd.DataFrame, time: str, columns: dict[str, Array]
) -> tuple[Array, Array, Array]:
    """Sorted times, the columns as one array, and the rows' positions in `frame`."""
    tables.numbers(tables.column(frame, time))
    history = histories.read(frame, None, time, None, columns)
    values = np.reshape(list(columns.values()), (len(columns), len(frame))).T
    return history.time, np.ascontiguousarray(values[history.row]), history.row


def read_observations(
    frame: pd.DataFrame, time: str, observe: list[Draw]
) -> tuple[Array, Array, Array]:
    """The times, the observations with NaN where missing, and the rows' positions."""
    columns = {}
    for draw in observe:
        values = tables.column(frame, draw.target)
        reader = tables.counts if draw.kernel in COUNTS else tables.numbers
        columns[draw.target] = reader(values, missing=True)
        if draw.kernel == "log_normal":
            tables.refuse(values, columns[draw.target] <= 0, ", but a LogNormal is above 0.")
    empty = [name for name, read in columns.items() if np.isnan(read).all()]
    if 0 < len(empty) < len(columns):  # a table with no observations at all serves to simulate
        warn(
            f"There are no values in {listing(empty)}, which tells the model nothing.", DataWarning
        )
    return _in_order(frame, time, columns)


def read_covariates(
    frame: pd.DataFrame | None, time: str, names: list[str], start: float
) -> tuple[Array, Array]:
    """The times from which covariates hold, and their values."""
    if frame is None:
        return np.array([-np.inf]), np.zeros((1, 0))
    columns = {name: tables.numbers(tables.column(frame, name), missing=True) for name in names}
    clock = "time" if time not in frame and "time" in frame else time
    times, values, _ = _in_order(frame, clock, columns)
    if (lacking := np.isnan(values).any(axis=1)).any():
        which = listing(np.array(names)[np.isnan(values).any(axis=0)])
        warn(
            f"{lacking.sum()} row(s) of covariates with a missing value of {which} were set aside.",
            DataWarning,
        )
    if not (times[~lacking] <= start).any():
        raise DataError(
            f"The covariates start too late for a model that starts at {start:g}. Add an earlier "
            "row."
        )
    return times[~lacking], values[~lacking]


@dataclass(frozen=True)
class Calendar:
    """When the model starts, how finely it steps, and what holds when."""

    start: float
    dt: float | None  # None is one step to each row
    covariates: tuple[Array, Array]

    def _moments(self, time: Array, dt: Array) -> Array:
        since, values = self.covariates
        holding = np.searchsorted(since, time + 1e-7 * dt, side="right") - 1
        return np.c_[time, dt, values[holding]]

    def timeline(self, times: Array, observed: Array) -> Timeline:
        """Each gap between rows is cut into equal steps no longer than `dt`."""
        if times[0] < self.start:
            raise DataError(
                f"There is a row at time {times[0]:g}, before start_time={self.start:g}. Start "
                "earlier."
            )
        gaps = np.diff(times, prepend=self.start)
        counts = np.ceil(gaps / self.dt - 1e-7) if self.dt else 1.0 * (gaps > 0)
        check_limit("steps", counts.sum())
        row, k = positions_within(counts.astype(np.int64))
        dt = gaps / np.maximum(counts, 1)
        steps = self._moments(np.r_[self.start, times][row] + k * dt[row], dt[row])
        moments = self._moments(np.r_[times, self.start], np.r_[dt, dt[0]])
        return Timeline(np.r_[0, np.cumsum(counts)].astype(np.int64), steps, moments, observed)
