"""Observed prevalence: who counts at each time, and the share of them seen in each state.

A subject counts from its first row until its last. One who was absorbed counts for longer, as far
as it would still have been followed, so that those who leave early do not inflate the dead. This
is weighting by the inverse chance of censoring (Robins and Rotnitzky, 1992).

Subjects are of one *kind* if they have the same entry and the same history of covariates, so that
one projection serves for them all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.follow_up import retention
from pmc_markov.multistate.data.records import PANEL
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.codes import first_of_each, row_codes

_MOST_PROFILES = 200


def _stand_ins(visits: Visits, history: Array) -> Array:
    """Return, for each subject, the subject whose covariates show how theirs would have gone on.

    For one who was absorbed, that is a survivor whose `history` (a code for each row) was the same
    until then, if there is any. To hold its last values would bias the expected shares. Every other
    subject stands for itself.
    """
    changes = np.r_[np.diff(history) != 0, False] & ~visits.last
    rows = np.flatnonzero(changes | visits.last)  # the last of each spell with one history
    ends, ended = visits.time[rows + changes[rows]], visits.absorbed[rows]
    order = np.lexsort((~ended, ends, history[rows]))
    rows, ended, place = rows[order], ended[order], np.arange(len(rows))
    later = np.searchsorted(history[rows], history[rows], side="right") - place - 1
    chosen = place + np.ceil(np.random.default_rng(0).random(len(rows)) * later).astype(np.int64)
    stand_in = np.arange(len(visits.subjects))
    stand_in[visits.subject[rows[ended]]] = visits.subject[rows[chosen[ended]]]
    for _ in range(len(stand_in).bit_length()):  # a stand-in may have needed one later
        stand_in = stand_in[stand_in]
    return stand_in


def profiles(study: Study) -> tuple[Array, Array]:
    """Return each subject's kind, shaped (subjects,), and a subject to stand for each kind.

    Where there are too many kinds, neighbours in sorted order share the middle one's values.
    """
    visits, table = study.visits, study.covariates
    steady = [table[name].array for name in table if name not in study.clock.growing]
    codes = row_codes(np.zeros(len(table)), *steady)
    changed = (np.diff(codes, prepend=0) != 0) & ~visits.first & ~visits.last
    # One number that differs between subjects whose covariates change at other times or values.
    marks = pd.Series(changed * (codes + np.pi) * (visits.time + 2**0.5))
    so_far = marks.groupby(visits.subject).cumsum().to_numpy()
    at_entry = table[visits.first]
    keys = [*(at_entry[name].array for name in table), visits.time[visits.first]]
    keys.append(visits.lead[visits.first])
    stand_in = np.arange(len(at_entry))
    if changed.any():
        stand_in = _stand_ins(visits, row_codes(row_codes(*keys)[visits.subject], so_far))
    keys.insert(0, so_far[visits.last][stand_in])
    kinds = row_codes(*keys)
    if kinds.max() < _MOST_PROFILES:
        return kinds, stand_in[first_of_each(kinds)]
    order = np.lexsort([pd.factorize(pd.Series(key), sort=True)[0] for key in keys])
    kinds[order] = np.arange(len(order)) * _MOST_PROFILES // len(order)
    middles = (np.arange(_MOST_PROFILES) + 0.5) * len(order) / _MOST_PROFILES
    return kinds, stand_in[order[middles.astype(int)]]


def latest_rows(visits: Visits, starts: Array, time: float) -> Array:
    """Return each subject's last row whose entry in `starts` is by `time`, or else its first."""
    started = np.bincount(visits.subject, starts <= time).astype(np.int64)
    return np.flatnonzero(visits.first) + np.maximum(started - 1, 0)


class Seen(NamedTuple):
    """The observed prevalence, and who counts towards it. Each array's first axis is the times."""

    shares: Array  # (times, states): the observed share in each state
    followed: Array  # how many subjects are between their first and last rows
    known: Array  # the share of their rows that were recorded without error
    weights: Array  # (times, kinds, kinds of first row): the share who are expected to count


def observe(study: Study, times: Array, shown: Array, first: Array, kinds: Array) -> Seen:
    """Return the observed shares at `times`, and the weights that the expected shares need.

    `shown` has each row's weights by recorded state, shaped (rows, states). `first` marks each
    subject's kind of first row, shaped (subjects, kinds of first row), and `kinds` gives each
    subject's kind. A move that was not timed is put midway between its visits.
    """
    # Whether the dead would have had a gap is unknown, so each history is censored at its first.
    is_later, visits = study.visits.resumes, study.visits
    visits = replace(visits, weight=visits.weight * ~is_later[visits.subject])
    entry, end = visits.time[visits.first], visits.time[visits.last]
    weight, absorbed = visits.weight[visits.first], visits.absorbed[visits.last]
    unseen = (visits.kind == PANEL) & ~visits.first
    starts = np.where(unseen, (visits.time + np.roll(visits.time, 1)) / 2, visits.time)
    kept = retention(visits)
    # Planned ends are used as they are if all are given. A mixture would count some twice over.
    planned = not np.isnan(study.follow_up[absorbed]).any() and bool(absorbed.any())
    planned = planned and not is_later.any()
    at_end = np.where(is_later, 1, kept.at_least(end - entry))
    parts = []
    for time in times:
        if planned:
            expected = counted = 1.0 * ((entry <= time) & (time <= study.planned_ends))
        else:
            expected = kept.at_least(time - entry) * (entry <= time)
            counted = np.where(time <= end, entry <= time, absorbed * expected / at_end)
        followed = (entry <= time) & (time <= end) & ~is_later
        rows = latest_rows(visits, starts, time)
        shares = (weight * counted) @ shown[rows] / (weight @ counted if followed.any() else np.nan)
        living = weight * followed * ~visits.absorbed[rows]
        known = living @ visits.known[rows] / (living.sum() or 1)
        if not weight @ expected:  # beyond the data, everyone who has entered is projected
            expected = 1.0 * (entry <= time)
        weights = [np.bincount(kinds, weight * expected * share) for share in first.T]
        count = followed.sum() if (weight[~is_later] == 1).all() else weight @ followed
        parts.append((shares, count, known, np.transpose(weights) / (weight @ expected)))
    return Seen(*map(np.array, zip(*parts, strict=True)))
