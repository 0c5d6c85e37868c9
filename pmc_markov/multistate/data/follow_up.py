"""When subjects who died, or were otherwise absorbed, would have stopped being followed.

The likelihood needs none of this. But a simulation that stopped at the observed death would have
too few deaths, and a prevalence that counted the dead for ever would have too many.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.records import HOLD, PANEL, TIMED, WATCHED
from pmc_markov.multistate.data.visits import Columns, Visits, other_times
from pmc_markov.tables.codes import positions_within


class Retention(NamedTuple):
    """The Kaplan-Meier estimate of the length of follow-up, which absorption censors."""

    lengths: Array  # the distinct observed lengths of follow-up, in increasing order
    beyond: Array  # the chance of being followed for longer than each, after a leading 1

    def at_least(self, length: Array) -> Array:
        """Return the probability of being followed for at least each `length`."""
        return self.beyond[np.searchsorted(self.lengths, length, side="left")]


def retention(visits: Visits) -> Retention:
    """Estimate how long subjects would be followed if nothing absorbed them."""
    length = visits.time[visits.last] - visits.time[visits.first]
    weight, left = visits.weight[visits.last], ~visits.absorbed[visits.last]
    lengths, index = np.unique(length, return_inverse=True)
    # One who is absorbed at a visit was not free to leave at it, and so is not at risk there.
    leaving = np.bincount(index, weight * left)
    longer = weight.sum() - np.cumsum(np.bincount(index, weight))
    staying = np.maximum(longer, 0) / np.maximum(longer + leaving, 1e-300)
    beyond = np.cumprod(staying)
    beyond[-1] = 0
    return Retention(lengths, np.r_[1, beyond])


def given_ends(
    follow_up: str | float | None, frame: pd.DataFrame, columns: Columns, visits: Visits
) -> Array:
    """Read the argument `follow_up` as an end time for each subject, or NaN where it gives none."""
    last, time = visits.row[visits.last], visits.time[visits.last]
    if not isinstance(follow_up, str):
        given = np.nan if follow_up is None else real_number("follow_up", follow_up)
        ends = np.full(len(last), given)
    else:
        ends = np.full(len(last), np.nan)
        np.fmax.at(
            ends, visits.subject, other_times(frame, follow_up, columns, visits.row, visits.time)
        )
    early = visits.absorbed[visits.last] & (ends < time - 1e-9 * np.ptp(visits.time))
    if early.any():
        k = np.argmax(early)
        raise DataError(
            f"follow_up is {ends[k]:g} for subject {visits.subjects[k]}, who has a row at time "
            f"{time[k]:g}. Give the time at which follow-up would have ended."
        )
    return ends


def planned_ends(visits: Visits, given: Array) -> Array:
    """Return when each subject's follow-up ended, or would have ended but for absorption.

    Where an absorbed subject's end is not `given`, it is drawn with a fixed seed from the
    Kaplan-Meier estimate, conditional on the follow-up that was seen. It is never after the
    person rejoins.
    """
    entry, end = visits.time[visits.first], visits.time[visits.last]
    kept = retention(visits)
    chance = kept.at_least(end - entry) * (1 - np.random.RandomState(0).random_sample(len(end)))
    length = kept.lengths[np.searchsorted(-kept.beyond[1:-1], -chance, side="right")]
    planned = np.where(np.isnan(given), np.minimum(entry + length, visits.time.max()), given)
    planned = np.where(
        np.roll(visits.resumes, -1), np.minimum(planned, np.roll(entry, -1)), planned
    )
    return np.where(visits.absorbed[visits.last], np.maximum(planned, end), end)


def prolonged(visits: Visits, ends: Array) -> Visits:
    """Return the visits with each subject's last one moved to its planned end."""
    time = visits.time.copy()
    time[visits.last] = ends
    return dataclasses.replace(visits, time=time)


def rescheduled(visits: Visits, ends: Array) -> tuple[Visits, Array]:
    """Return the visits that would have been made without absorption, and the row that each copies.

    The row of a timed death is not a scheduled visit, and is dropped. New visits come at the
    study's median gap until the planned `ends`. They copy the last row before the absorption, and
    their state is missing.
    """
    final = visits.last & visits.absorbed
    gaps = np.diff(visits.time, prepend=0)[(visits.kind == PANEL) & ~visits.first]
    gap = np.median(gaps) if len(gaps) else np.inf
    dropped = final & np.isin(visits.kind, TIMED)
    rows = np.flatnonzero(final)
    watched = np.isin(visits.kind[rows], WATCHED)
    since, end = visits.time[rows - dropped[rows]], ends[visits.subject[rows]]
    counts = np.where(watched, 1, np.maximum(np.round((end - since) / gap), 1))
    counts = counts * ((end > since + 1e-9 * np.ptp(visits.time)) | dropped[rows])
    check_limit("pieces of intervals", counts.sum())
    owner, k = positions_within(counts.astype(np.int64))

    kept = np.flatnonzero(~dropped)
    copied = np.r_[kept, rows[owner] - 1]
    time = np.r_[visits.time[kept], since[owner] + (end - since)[owner] * (k + 1) / counts[owner]]
    order = np.lexsort((time, visits.code[copied]))
    copied, added = copied[order], order >= len(kept)
    copies = visits.take(copied)
    kind = np.r_[visits.kind[kept], np.where(watched[owner], HOLD, PANEL)][order]
    open_ended = added | final[copied]
    return dataclasses.replace(
        copies,
        time=time[order],
        record=np.where(open_ended, visits.records.missing, copies.record),
        kind=kind,
        known=np.where(added, visits.known[~visits.first & ~final].all(), copies.known),
    ), copied
