"""What prevalence takes from the data: the kinds of subject, and the shares that they show."""

from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.types import (
    Array,
)
from pmc_markov.multistate.data.records import PANEL
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.codes import first_of_each, row_codes

_GRID, _MOST_PROFILES = 200, 200


def profiles(keys: list[Any]) -> tuple[Array, Array]:
    """Each subject's kind, by its values in `keys`, and a subject who stands for each kind.

    Where there are too many kinds, neighbours in sorted order share the middle one's values.
    """
    codes = row_codes(*keys)
    if codes.max() < _MOST_PROFILES:
        return codes, first_of_each(codes)
    order = np.lexsort([pd.factorize(pd.Series(key), sort=True)[0] for key in keys])
    codes[order] = np.arange(len(order)) * _MOST_PROFILES // len(order)
    middles = (np.arange(_MOST_PROFILES) + 0.5) * len(order) / _MOST_PROFILES
    return codes, order[middles.astype(int)]


def observed_shares(visits: Visits, elapsed: Array) -> tuple[Array, Array]:
    """Shares by state at times `elapsed` since each subject's first row, and the number followed.

    A move that was not timed is put midway between its visits. Moves are chained as by Aalen and
    Johansen, so that subjects who leave early do not inflate the absorbing states.
    """
    n = len(visits.initial)
    absorbing = visits.records.graph.absorbing
    age = visits.time - visits.time[visits.first][visits.subject]
    grid = np.unique(np.r_[np.linspace(0, elapsed.max(), _GRID), elapsed])
    end = age[visits.last]
    unseen = (visits.kind == PANEL) & ~visits.first
    age = np.where(unseen, (age + np.roll(age, 1)) / 2, age)
    plain = np.flatnonzero(visits.record < n)
    plain = plain[np.argsort(age[plain], kind="stable")]
    batches = np.split(plain, np.searchsorted(age[plain], grid, side="right"))
    state = np.full(len(visits.subjects), -1)
    weight = visits.weight[visits.first]
    shares = list[Array]()
    followed = []
    for time, rows in zip(grid, batches, strict=False):
        before = state.copy()
        state[visits.subject[rows]] = visits.record[rows]
        seen = (state >= 0) & ((end >= time) | absorbing[state])
        if not shares or np.isnan(shares[-1]).any():
            counts = np.bincount(state[seen], weight[seen], n)
            shares.append(counts / counts.sum() if seen.any() else np.full(n, np.nan))
        else:
            seen &= before >= 0
            moves = np.bincount(before[seen] * n + state[seen], weight[seen], n * n).reshape(n, n)
            moves += np.diag(moves.sum(axis=1) == 0)
            shares.append(shares[-1] @ (moves / moves.sum(axis=1, keepdims=True)))
        followed.append((end >= time).sum())
    at = np.searchsorted(grid, elapsed)
    count = np.array(followed)[at]
    return np.where(count[:, None] > 0, np.array(shares)[at], np.nan), count
