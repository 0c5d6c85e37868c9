"""New paths for the same subjects, visit times and covariates."""

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.multistate.data.pieces import Pieces
from pmc_markov.multistate.data.records import HOLD, MOVE
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.paths import Course, draw_paths
from pmc_markov.tables import dates


def course(visits: Visits, pieces: Pieces, start: Array | None = None) -> Course:
    """What `draw_paths` needs. Paths begin in the states that the first rows allow."""
    records, subject = visits.records, visits.subject[pieces.row]
    if start is None:
        weights = np.where(visits.certain[visits.first, None], 1.0, visits.initial)
        start = visits.possible[visits.first] * weights
    watched = records.exact_entry | np.isin(pieces.kind, [MOVE, HOLD])[:, None]
    return Course(
        records.graph.ends,
        records.errors,
        np.ascontiguousarray(start, dtype=float),
        np.searchsorted(subject, np.arange(len(start) + 1)),
        pieces.duration,
        (~visits.known[pieces.row]).astype(np.int64),
        watched.astype(np.int64),
    )


def _in_users_spelling(labels: list[str], like: pd.Series) -> Array:
    spelled = pd.Series(labels, dtype=object)
    if pd.api.types.is_numeric_dtype(like.dtype) and not pd.api.types.is_bool_dtype(like.dtype):
        as_numbers = pd.to_numeric(spelled, errors="coerce")
        return spelled.to_numpy() if as_numbers.isna().any() else as_numbers.to_numpy()
    return spelled.to_numpy()


def simulated_table(study: Study, pieces: Pieces, paths: tuple[Course, Array, int]) -> pd.DataFrame:
    """The visits with new states, and a row for each watched move. `paths` is for `draw_paths`."""
    frame, visits, columns = study.frame, study.visits, study.declared.columns
    records = visits.records
    route, predictors, seed = paths
    recorded, moves = draw_paths(route, predictors, np.array([seed]))
    state = visits.record.copy()
    later = pieces.closes & ~visits.first[pieces.row]
    rows = pieces.row[later]
    drawn = recorded[later].astype(np.int64)
    coarse = records.sets[state[rows], drawn] & (state[rows] != records.missing)
    state[rows] = np.where(coarse & ~records.exact_entry[drawn], state[rows], drawn)

    piece = moves[:, 0].astype(np.int64)
    source = np.r_[np.arange(len(state)), pieces.source[piece]]
    ending = np.r_[np.arange(len(state)), pieces.row[piece]]
    delay = pieces.begin[piece] + moves[:, 1] - visits.time[pieces.source[piece]]
    delay = np.r_[np.zeros(len(state)), delay]
    state = np.r_[state, moves[:, 2].astype(np.int64)]
    order = np.lexsort((delay, source))
    over = ((records.sets <= records.graph.absorbing).all(axis=1) & ~records.fallible)[state[order]]
    before = np.cumsum(over) - over
    subject = visits.subject[source[order]]
    order = order[before == before[np.searchsorted(subject, subject)]]

    table = frame.iloc[visits.row[source[order]]].reset_index(drop=True)
    like = tables.column(table, columns.state)
    spelled = _in_users_spelling(records.labels[:-1], like)
    table[like.name] = pd.Series(spelled).reindex(state[order]).to_numpy()
    times = tables.column(table, columns.time)
    table[times.name] = dates.later(times, delay[order], columns.time_unit)
    for name in study.clock.advancing:
        table[name] = tables.numbers(table[name], missing=True) + delay[order]
    if not isinstance(columns.exact_times, bool | np.bool_):
        exact = tables.column(frame, columns.exact_times)
        table[exact.name] = tables.flags(exact)[visits.row[ending[order]]]
    if columns.known_state is not None:
        known = tables.column(table, columns.known_state)
        table[known.name] = tables.flags(known) | (delay[order] > 0)
    return table
