"""Cutting the gaps between rows of data into the steps that the hidden process takes.

A *track* is a covariate or known column over time. A *moment* is what an expression can read at one
instant: the time, the step's length dt, each track's value, and a flag for each window. A *window*
is a span over which `flow()` counts moves. Window k + 1 serves the k-th observed column if that has
a period to itself, and window 0 serves all the others. A window's flag is 0 in a step that starts
its count afresh, and 1 in a step that carries the count on. Like flags mark where each unit
of a delay opens, and the *turns* at which each walk takes a step.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmc_markov.compartment.data.changing_rates import ChangingRates
from pmc_markov.compartment.data.clock import Clock
from pmc_markov.compartment.data.tracks import DUST, Track
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.limits import LIMITS, check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.codes import positions_within
from pmc_markov.timing.grid import nearest

_SAME_MOMENT = 1e-6  # of a step: two ends that are closer are one
_SHORT_PERIOD = 0.9  # a gap of this share of the period still counts as whole, as February does


def _rounding(times: Array) -> float:
    """Return the most by which rounding can have changed a gap: a unit in the times' last place.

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


@dataclass(frozen=True)
class Calendar:
    """When one series starts, how finely it steps, and its covariates and counting periods."""

    clock: Clock
    start: float
    dt: float | None  # None is `steps` to the usual gap; or, if that is 0, one step to each row
    steps: int
    tracks: dict[str, Track]  # in the order in which a moment holds them
    periods: Mapping[int, float | None]  # by window; None counts since the last row
    rates: ChangingRates | None = None  # None if steps ignore what the rates do, as a given dt does
    slack: float = 0.0  # by how much a gap may pass a whole number of steps, as months differ
    strata: int = 1
    smooth: bool = False  # whether steps must also end where a covariate bends, as an ODE's do
    has_delays: bool = False
    walks: tuple[float, ...] = ()  # the time between each one's turns

    def longest_step(self, times: Array) -> float | None:
        """Return `dt`, or its default for rows at these times. None means one step to each row."""
        if self.dt is None and self.steps:
            return usual_gap(np.r_[self.start, times]) / self.steps
        return self.dt

    def reported(self, times: Array, observed: Array) -> Array:
        """Return whether each column is due in each row, shaped (rows, columns).

        It is False only between the reports of a column that has a period to itself. With nothing
        observed, as in a table to simulate from, such a column is due as often as its period
        allows.
        """
        blank = np.isnan(observed).reshape(len(times), self.strata, -1)
        seen = ~np.asarray(blank.all(axis=1))
        reported = np.ones(seen.shape, bool)
        for window, period in self.periods.items():
            if window and period:
                is_due = reported[:, window - 1]
                is_due[:], last = seen[:, window - 1], self.start
                for row in range(0 if is_due.any() else len(times)):
                    if times[row] - last >= _SHORT_PERIOD * period:
                        is_due[row], last = True, times[row]
        return reported

    def openings(self, times: Array, observed: Array) -> list[Array]:
        """Return, for each window, the times at which its counts start.

        Rows so close that their periods would overlap are refused.
        """
        reported, found = self.reported(times, observed), []
        for window, period in self.periods.items():
            closes = times[reported[:, window - 1]] if window else times
            gaps, before = np.diff(closes, prepend=self.start), np.r_[self.start, closes][:-1]
            for k in np.flatnonzero(gaps[1:] < _SHORT_PERIOD * (period or 0))[:1]:
                earlier, later = map(self.clock.text, closes[k : k + 2])
                raise DataError(
                    f"The times {earlier} and {later} are closer than period={period:g}, so their "
                    "counts would overlap. Keep one row for each period; or, if columns count "
                    "over different spans, give period= a dict by column."
                )
            longer = gaps > (period or np.inf) * (1 + DUST) + max(_rounding(times), self.slack)
            found.append(np.where(longer, closes - (period or 0), before))
        return found

    def _units(self, closes: Array) -> Array:
        """Return the times at which a delay's units open, given all those at which counts close."""
        last, closes = closes.max(), closes[closes > self.start]
        for time in closes[np.abs(last - closes - np.round(last - closes)) > _SAME_MOMENT][-1:]:
            raise DataError(
                "A delay counts whole units of time, so rows, periods and forecasts must be whole "
                f"units apart; but {self.clock.text(time)} and {self.clock.text(last)} are not. "
                "Use a shorter unit of time."
            )
        check_limit("steps", last - self.start)
        return last - np.arange(1, last - self.start)

    def _turns(self, every: float, last: float) -> Array:
        """Return the times before `last` at which a walk turns."""
        check_limit("steps", count := (last - self.start) / every)
        return self.start + every * np.arange(1, count)

    def _moments(self, time: Array, dt: Array, carries: list[Array]) -> Array:
        """Return the moment at each time, shaped (times, strata * size of a moment).

        `carries` has each flag at each time. The steps of an ODE's walks are left at 0.
        """
        columns = [time[:, None], dt[:, None], *(x.at(time, dt) for x in self.tracks.values())]
        columns += [carry[:, None] for carry in carries]
        columns += [0 * time[:, None]] * (len(self.walks) * self.smooth)
        each = [np.broadcast_to(column, (len(time), self.strata)) for column in columns]
        return np.stack(each, axis=2).reshape(len(time), self.strata * len(each))

    def drifts(self, steps: Array) -> Array:
        """Return how fast each entry of a timeline's `steps` changes within its step.

        The result has the shape of `steps`. It is 1 for the time, the slope for an interpolated
        covariate, and 0 for the rest.
        """
        time, dt = steps[:, 0], steps[:, 1]
        drifts = np.zeros((len(steps), self.strata, steps.shape[1] // self.strata))
        drifts[:, :, 0] = 1
        for k, track in enumerate(self.tracks.values(), 2):
            if track.linear:
                drifts[:, :, k] = (track.at(time + dt, dt) - track.at(time, dt)) / dt[:, None]
        return drifts.reshape(steps.shape)

    def _steps(self, gaps: Array, times: Array) -> Array:
        """Return how many steps each gap takes. An excess that is only rounding takes no step."""
        if (dt := self.longest_step(times)) is None:
            return 1.0 * (gaps > 0)
        slack = max(_rounding(times), self.slack) / dt
        counts = np.maximum(np.ceil(gaps / dt - (slack if slack < 0.5 else 0) - DUST), gaps > 0)
        if counts[0] > LIMITS["steps"] / 2 and counts.sum() > LIMITS["steps"]:
            raise ModelError(
                f"It takes {counts[0]:,.0f} steps to get from start_time="
                f"{self.clock.text(self.start)} to the first row, at {self.clock.text(times[0])}, "
                f"and the limit is {LIMITS['steps']:,}. Give a later start_time, or a longer dt."
            )
        check_limit("steps", counts.sum())
        return counts

    def _ends(self, times: Array, openings: list[Array]) -> Array:
        """Return the times at which a step must end, in order.

        These are the rows' times, and the times between rows at which a window opens or a rate
        jumps. An ODE's also end at each kink, and about each bump.
        """
        others = [np.zeros(0), *openings]
        if self.rates and self.smooth:
            rows = np.r_[self.start, times]
            others.append(self.rates.intervals(rows, usual_gap(rows), self.tracks))
        elif self.rates:
            others.append(self.rates.jumps(self.start, times[-1], self.tracks))
        if self.rates:
            abrupt = (track for track in self.tracks.values() if self.smooth or not track.linear)
            others += [track.changes for track in abrupt]
        extra, rows = np.unique(np.concatenate(others)), np.r_[self.start, times]
        extra = extra[(extra > self.start) & (extra < times[-1])]
        after = np.searchsorted(rows, extra)
        near = max(_SAME_MOMENT * (self.longest_step(times) or usual_gap(times)), _rounding(times))
        apart = np.minimum(rows[after] - extra, extra - rows[after - 1]) > near
        return np.sort(np.r_[times, extra[apart & (np.diff(extra, prepend=-np.inf) > near)]])

    def timeline(
        self, times: Array, observed: Array, openings: list[Array] | None = None
    ) -> Timeline:
        """Return the steps and moments for rows at `times`, which hold the values `observed`.

        Each gap is cut into equal steps no longer than `dt`. `openings` has the times at which each
        window starts to count, and by default follows from the rows.
        """
        if times[0] < self.start:
            raise DataError(
                f"There is a row at time {self.clock.text(times[0])}, before start_time="
                f"{self.clock.text(self.start)}. Start earlier."
            )
        openings = self.openings(times, observed) if openings is None else openings
        if self.has_delays:
            openings = [*openings, self._units(np.concatenate([times, *openings]))]
        openings = [*openings, *(self._turns(every, times[-1]) for every in self.walks)]
        ends = self._ends(times, openings)
        gaps, is_row = np.diff(ends, prepend=self.start), np.isin(ends, times)
        counts = self._steps(gaps, times)
        gap, k = positions_within(counts.astype(np.int64))
        dt = gaps / np.maximum(counts, 1)
        begins = np.r_[self.start, ends]
        carries = [(k > 0) | ~np.isin(gap, nearest(begins, opened)) for opened in openings]
        steps = self._moments(begins[gap] + k * dt[gap], dt[gap], carries)
        rows = np.r_[times, self.start]
        moments = self._moments(
            rows, np.r_[dt[is_row], dt[0]], [np.ones(len(rows))] * len(openings)
        )
        first_step = np.r_[0, np.cumsum(counts)[is_row]].astype(np.int64)
        timeline = Timeline(first_step, steps, moments, observed)
        if self.rates is None or self.smooth:
            return timeline
        return self.rates.cut(timeline, self.strata, self.tracks)
