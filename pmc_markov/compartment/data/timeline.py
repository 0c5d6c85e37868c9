"""From the tables of observations and covariates to the steps that particles take."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.program.statements import Report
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
    frame: pd.DataFrame, time: str, observe: list[Report]
) -> tuple[Array, Array, Array]:
    """The times, the observations with NaN where missing, and the rows' positions."""
    columns = {}
    for report in observe:
        values = tables.column(frame, report.column)
        reader = tables.counts if report.law.counts else tables.numbers
        columns[report.column] = read = reader(values, missing=True)
        if report.name == "LogNormal":
            tables.refuse(values, read <= 0, ", but a LogNormal is above 0.")
        if report.name in ("Bernoulli", "Categorical"):
            last = max(len(report.arguments) - 1, 1)
            tables.refuse(values, read > last, f", but this {report.name} runs from 0 to {last}.")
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


def _rounding(times: Array) -> float:
    """The most by which rounding can have changed a gap: a unit in the times' last place.

    Times with fewer than three decimals are taken as exact.
    """
    for decimals in range(13):
        if np.allclose(times, times.round(decimals), rtol=1e-15, atol=0):
            if decimals < 3:
                return 0.0
            break
    single = times.astype(np.float32)
    return max(10.0**-decimals, np.spacing(np.abs(single)).max() * (single == times).all())


@dataclass(frozen=True)
class Calendar:
    """When the model starts, how finely it steps, and what holds when."""

    start: float
    dt: float | None  # None is one step to each row
    covariates: tuple[Array, Array]
    linear: Array  # for each covariate, whether it is interpolated; else a row holds until the next

    def _moments(self, time: Array, dt: Array) -> Array:
        since, values = self.covariates
        held = values[np.searchsorted(since, time + 1e-7 * dt, side="right") - 1]
        for k in np.flatnonzero(self.linear):
            held[:, k] = np.interp(time, since, values[:, k])
        return np.c_[time, dt, held]

    def _steps(self, gaps: Array, times: Array) -> Array:
        """How many steps each gap takes. What the times' rounding may have added takes none."""
        if self.dt is None:
            return 1.0 * (gaps > 0)
        slack = _rounding(times) / self.dt
        return np.maximum(np.ceil(gaps / self.dt - (slack if slack < 0.5 else 0) - 1e-7), gaps > 0)

    def timeline(self, times: Array, observed: Array) -> Timeline:
        """Each gap between rows is cut into equal steps no longer than `dt`."""
        if times[0] < self.start:
            raise DataError(
                f"There is a row at time {times[0]:g}, before start_time={self.start:g}. Start "
                "earlier."
            )
        gaps = np.diff(times, prepend=self.start)
        counts = self._steps(gaps, times)
        check_limit("steps", counts.sum())
        row, k = positions_within(counts.astype(np.int64))
        dt = gaps / np.maximum(counts, 1)
        steps = self._moments(np.r_[self.start, times][row] + k * dt[row], dt[row])
        moments = self._moments(np.r_[times, self.start], np.r_[dt, dt[0]])
        return Timeline(np.r_[0, np.cumsum(counts)].astype(np.int64), steps, moments, observed)
