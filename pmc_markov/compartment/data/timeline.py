"""From the times of the rows to the steps that particles take, and what holds in each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.data.clock import Clock
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.limits import LIMITS, check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.codes import positions_within

_DUST = 1e-7  # of a step: what floating point may have added
_SHORT_PERIOD = 0.9  # a gap of this share of the period still counts as whole, as February does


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


def usual_gap(times: Array) -> float:
    """The median gap between distinct times; 1 if there is none."""
    gaps = np.diff(np.unique(times))
    return float(np.median(gaps)) if len(gaps) else 1.0


class Track(NamedTuple):
    """A column over time. Its first and last values hold beyond its ends."""

    times: Array
    values: Array
    linear: bool = False  # else a value holds until the next

    def at(self, time: Array, dt: Array) -> Array:
        """The column's value in steps that start at `time`."""
        if self.linear:
            return np.interp(time, self.times, self.values)
        latest = np.searchsorted(self.times, time + _DUST * dt, side="right") - 1
        return self.values[np.maximum(latest, 0)]


@dataclass(frozen=True)
class Calendar:
    """When the model starts, how finely it steps, and what holds when."""

    clock: Clock
    start: float
    dt: float | None  # None is `steps` to the usual gap; or, if that is 0, one step to each row
    steps: int
    tracks: dict[str, Track]  # in the order of a moment
    period: float | None = None

    def longest_step(self, times: Array) -> float | None:
        """`dt`, or its default for rows at these times."""
        if self.dt is None and self.steps:
            return usual_gap(np.r_[self.start, times]) / self.steps
        return self.dt

    def check_period(self, times: Array) -> None:
        """Refuse rows whose periods overlap: they would count the same moves twice."""
        for k in np.flatnonzero(np.diff(times) < _SHORT_PERIOD * (self.period or 0))[:1]:
            one, other = map(self.clock.text, times[k : k + 2])
            raise DataError(
                f"The times {one} and {other} are closer than period={self.period:g}, so their "
                "counts would overlap. Keep one row for each period."
            )

    def _moments(self, time: Array, dt: Array, counting: Array) -> Array:
        columns = [track.at(time, dt) for track in self.tracks.values()]
        return np.column_stack([time, dt, *columns, *[counting] * (self.period is not None)])

    def _steps(self, gaps: Array, times: Array) -> Array:
        """How many steps each gap takes. What the times' rounding may have added takes none."""
        if (dt := self.longest_step(times)) is None:
            return 1.0 * (gaps > 0)
        slack = _rounding(times) / dt
        counts = np.maximum(np.ceil(gaps / dt - (slack if slack < 0.5 else 0) - _DUST), gaps > 0)
        if counts[0] > LIMITS["steps"] / 2 and counts.sum() > LIMITS["steps"]:
            raise ModelError(
                f"It takes {counts[0]:,.0f} steps to get from start_time="
                f"{self.clock.text(self.start)} to the first row, at {self.clock.text(times[0])}, "
                f"and the limit is {LIMITS['steps']:,}. Give a later start_time, or a longer dt."
            )
        check_limit("steps", counts.sum())
        return counts

    def _ends(self, times: Array) -> Array:
        """The rows' times, and those at which a period begins between two rows."""
        if self.period is None:
            return times
        longer = np.diff(times, prepend=self.start) > self.period * (1 + _DUST) + _rounding(times)
        return np.sort(np.r_[times, times[longer] - self.period])

    def timeline(self, times: Array, observed: Array) -> Timeline:
        """Each gap between rows is cut into equal steps no longer than `dt`."""
        if times[0] < self.start:
            raise DataError(
                f"There is a row at time {self.clock.text(times[0])}, before start_time="
                f"{self.clock.text(self.start)}. Start earlier."
            )
        ends = self._ends(times)
        gaps, is_row = np.diff(ends, prepend=self.start), np.isin(ends, times)
        counts = self._steps(gaps, times)
        gap, k = positions_within(counts.astype(np.int64))
        dt = gaps / np.maximum(counts, 1)
        steps = self._moments(np.r_[self.start, ends][gap] + k * dt[gap], dt[gap], is_row[gap])
        rows = np.r_[times, self.start]
        moments = self._moments(rows, np.r_[dt[is_row], dt[0]], np.ones(len(rows)))
        first_step = np.r_[0, np.cumsum(counts)[is_row]].astype(np.int64)
        return Timeline(first_step, steps, moments, observed)
