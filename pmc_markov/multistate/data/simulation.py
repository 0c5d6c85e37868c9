"""Simulate new paths for the same subjects, visit times and covariates.

A *piece* is a part of the interval between two visits in which the rates are constant. A move is
*watched* if it is seen as it happens, and it then gets a row in the simulated table. A *record* is
the code of a value in the state column, and a *cell* is one phase of a state.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.pieces import Pieces
from pmc_markov.multistate.data.records import WATCHED, Records
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.paths import Route, draw_paths
from pmc_markov.tables import dates


def course(visits: Visits, pieces: Pieces, start: Array | None = None) -> Route:
    """Lay out the pieces as the `Route` that the kernel `draw_paths` takes.

    `start` (subjects, states) weights each subject's first state. By default, paths begin in the
    states that the first rows allow.
    """
    records, subject = visits.records, visits.subject[pieces.row]
    if start is None:
        weights = np.where(visits.certain[visits.first, None], 1.0, visits.initial)
        start = visits.possible[visits.first] * weights
    space = records.space
    watched = records.exact_entry | np.isin(pieces.kind, WATCHED)[:, None]
    return Route(
        space.cells.ends,
        np.ascontiguousarray(records.cell_errors[:, :2]),
        np.ascontiguousarray(space.entering(start), dtype=float),
        np.searchsorted(subject, np.arange(len(start) + 1)),
        pieces.duration * (pieces.row != pieces.source),  # nobody leaves before a first row
        (~visits.known[pieces.row]).astype(np.int64),
        np.ascontiguousarray(space.entering(watched), dtype=np.int64),
    )


class Drawing(Protocol):
    """A simulator of paths, which needs only a seed."""

    @property
    def pieces(self) -> Pieces:
        """The pieces in which a draw's moves fall."""

    def draw(self, seed: int) -> tuple[Array, Array, Array]:
        """Simulate a path for each subject.

        Returns each row's record, each row's true state, and an array (moves, 3) of the piece, the
        time within it and the new state of each watched move. A first row keeps its record.
        """


class Paths(NamedTuple):
    """A simulator of paths (a `Drawing`) whose rates are constant in each piece."""

    visits: Visits
    pieces: Pieces
    course: Route
    predictors: Array | Callable[[int], Array]  # the kernel's, by piece; or a function of the seed

    def _started(self, predictors: Array) -> Route:
        """Return the route, corrected for stays with phases that began before the first row.

        Such a subject's starting weights become the probabilities of each phase, given how long the
        stay has lasted.
        """
        pieces, space = self.pieces, self.visits.records.space
        late = np.flatnonzero(self.visits.lead[pieces.row] > 0)
        if not len(late):
            return self.course
        start, subject = self.course.start.copy(), self.visits.subject[pieces.row[late]]
        rates = np.exp(predictors[late, : len(space.parent)])
        later = space.phases_after(rates, pieces.duration[late, None, None])
        start[subject] = np.einsum("si,sij->sj", space.by_state(start[subject]), later)
        return self.course._replace(start=start)

    def draw(self, seed: int) -> tuple[Array, Array, Array]:
        """Simulate a path for each subject by Gillespie's algorithm.

        Returns each row's record, each row's true state, and an array (moves, 3) of the piece, the
        time within it and the new state of each watched move. A first row keeps its record.
        """
        visits, pieces, state = self.visits, self.pieces, self.visits.records.space.state
        predictors = self.predictors(seed) if callable(self.predictors) else self.predictors
        drawn, moves = draw_paths(self._started(predictors), predictors, np.array([seed]))
        recorded, true = visits.record.copy(), visits.possible.argmax(axis=1)
        rows = pieces.row[pieces.closes]
        recorded[rows], true[rows] = state[drawn[pieces.closes].astype(np.int64)].T
        moves[:, 2] = state[moves[:, 2].astype(np.int64)]
        return np.where(visits.first, visits.record, recorded), true, moves


def in_users_spelling(labels: list[str], like: pd.Series) -> Array:
    """Return the labels as numbers if they and the column `like` are numeric, or else as text."""
    spelled = pd.Series(labels, dtype=object)
    if pd.api.types.is_numeric_dtype(like.dtype) and not pd.api.types.is_bool_dtype(like.dtype):
        as_numbers = pd.to_numeric(spelled, errors="coerce")
        return spelled.to_numpy() if as_numbers.isna().any() else as_numbers.to_numpy()
    return spelled.to_numpy()


def _with_errors(
    records: Records, state: Array, logits: Array, random: np.random.Generator
) -> Array:
    """Draw the record of each true `state`, from misclassification logits (rows, errors)."""
    chances = records.confusion(logits)[np.arange(len(state)), state]
    return (chances.cumsum(axis=1)[:, :-1] < random.random((len(state), 1))).sum(axis=1)


def _drawn_outcomes(
    study: Study, true: Array, by_row: Mapping[str, Array], random: np.random.Generator
) -> dict[str, pd.Series]:
    """Draw each outcome given the `true` states, and return the columns by name.

    `by_row` maps each predictor's label to its value at each visit. A value is drawn wherever the
    data had one and the state allows one.
    """
    columns = {}
    for measured in study.measured:
        values = np.full(len(true), np.nan)
        for state, labels in zip(measured.states, measured.parts, strict=True):
            rows = measured.present & (true == state)
            parts = np.array([by_row[name][rows] for name in labels])
            values[rows] = measured.draw(measured.totals[rows], parts, random)
        like = tables.column(study.frame, measured.outcome.column)
        column = pd.Series(values)
        if measured.levels:
            spelled = pd.Series(in_users_spelling(measured.levels, like))
            column = spelled.reindex(np.nan_to_num(values, nan=-1)).reset_index(drop=True)
        columns[str(like.name)] = column.astype(like.dtype) if like.dtype == "category" else column
    return columns


def simulated_table(
    study: Study,
    later: Array,
    paths: Drawing,
    predictors: pd.DataFrame | None,
    seed: int,
    recurs: bool,
) -> pd.DataFrame:
    """Simulate a table like the user's, with new states, outcomes and rows for watched moves.

    `later` says how long after its row of the user's table each visit falls. `predictors` holds the
    design's linear predictors by piece, and is needed if there are misclassification errors or
    outcomes. A subject's rows end at its absorption; or, if that `recurs`, only until it rejoins.
    """
    frame, visits, columns, pieces = study.frame, study.visits, study.declared.columns, paths.pieces
    records, random = visits.records, np.random.default_rng(seed)
    drawn, true, moves = paths.draw(seed)
    # A censored code that covers the drawn state stays, and so does a state that outcomes hide.
    hidden = (visits.record != records.missing) | bool(study.measured)
    evident = records.exact_entry.copy()
    for measured in study.measured:
        evident |= ~np.isin(range(len(evident)), list(measured.states))
    state, rows = visits.record.copy(), np.flatnonzero(~visits.first)
    coarse = records.sets[state[rows], drawn[rows]] & hidden[rows] & ~evident[drawn[rows]]
    state[rows] = np.where(coarse, state[rows], drawn[rows])

    piece, moved = moves[:, 0].astype(np.int64), moves[:, 2].astype(np.int64)
    if predictors is not None and len(records.errors) and columns.known_state is None:
        first = len(records.graph.ends)
        logits = predictors.to_numpy()[piece, first : first + len(records.errors)]
        moved = _with_errors(records, moved, logits, random)
    visit = np.arange(len(state))
    source, ending = np.r_[visit, pieces.source[piece]], np.r_[visit, pieces.row[piece]]
    delay = pieces.begin[piece] + moves[:, 1] - visits.time[pieces.source[piece]]
    delay, state = np.r_[np.zeros(len(visit)), delay], np.r_[state, moved]
    order = np.lexsort((delay, source))
    over = ((records.sets <= records.graph.absorbing).all(axis=1) & ~records.fallible)[state[order]]
    over &= ~np.r_[visits.measured & ~evident[true], np.zeros(len(piece), bool)][order]
    before = np.cumsum(over) - over
    subject = (visits.subject if recurs else visits.person[visits.subject])[source[order]]
    order = order[before == before[np.searchsorted(subject, subject)]]
    source, ending, delay = source[order], ending[order], delay[order] + later[source[order]]

    table = frame.iloc[visits.row[source]].reset_index(drop=True)
    like = tables.column(table, columns.state)
    spelled = in_users_spelling(records.labels[:-1], like)
    table[like.name] = pd.Series(spelled).reindex(state[order]).to_numpy()
    times = tables.column(table, columns.time)
    table[times.name] = dates.later(times, delay, columns.time_unit)
    for name in study.clock.advancing:
        table[name] = tables.numbers(table[name], missing=True) + delay
    if not isinstance(columns.exact_times, bool | np.bool_):
        exact = tables.column(frame, columns.exact_times)
        was_exact = tables.flags(exact)[visits.row] & (later == 0)
        table[exact.name] = (was_exact | np.isin(visits.kind, WATCHED))[ending]
    if columns.known_state is not None:
        known = tables.column(table, columns.known_state)
        table[known.name] = visits.known[source] | (order >= len(visit))
    if columns.rejoins is not None:
        rejoins = tables.column(table, columns.rejoins)
        opens = visits.first[source] & (order < len(visit))
        table[rejoins.name] = opens & visits.resumes[visits.subject[source]]
    if predictors is None:
        return table
    by_row = predictors[pieces.closes].set_axis(pieces.row[pieces.closes]).reindex(visit)
    arrays = {name: by_row[name].to_numpy() for name in by_row}
    for name, values in _drawn_outcomes(study, true, arrays, random).items():
        table[name] = values.reindex(order).array  # the row of a move has no measurement
    return table
