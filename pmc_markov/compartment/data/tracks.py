"""`Track`: a covariate or a known column over time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array

DUST = 1e-7  # of a step: what floating point may have added


class Track(NamedTuple):
    """A column over time. Its first and last values hold beyond its ends."""

    times: Array
    values: Array  # by time; or by time and stratum
    linear: bool = False  # else a value holds until the next

    @property
    def table(self) -> Array:
        """The values as (times, strata), or (times, 1) if all strata share them."""
        return self.values if self.values.ndim > 1 else self.values[:, None]

    def at(self, time: Array, dt: Array) -> Array:
        """Return the values in steps of length `dt` from each `time`: (times, strata or 1)."""
        if self.linear:
            return np.column_stack([np.interp(time, self.times, column) for column in self.table.T])
        latest = np.searchsorted(self.times, time + DUST * dt, side="right") - 1
        return self.table[np.maximum(latest, 0)]

    @property
    def changes(self) -> Array:
        """The times at which the value jumps or, if it is interpolated, at which it may bend."""
        jumps = self.times[1:][np.diff(self.table, axis=0).any(axis=1)]
        return self.times if self.linear else jumps

    @classmethod
    def side_by_side(cls, tracks: Sequence["Track"]) -> "Track":
        """Join one track for each stratum into a track with a column for each.

        Their rows may be at different times.
        """
        times = np.unique(np.concatenate([track.times for track in tracks]))
        values = np.hstack([track.at(times, 0 * times) for track in tracks])
        return cls(times, values, tracks[0].linear)
