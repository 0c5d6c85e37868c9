"""Infers the true states behind censored, missing or misclassified records, or behind outcomes.

A *record* is the state that a row shows. A *cell* is a state, or one phase of a state that has
several. A *piece* is a stretch of time with constant rates. A *tilt* is a term that is added to a
cell's log weight at a row. `outer` is the design's linear predictors (log rates, then logits of
errors, and so on) in the kernel's layout, shaped (predictors, slots, WIDTH).
"""

from collections.abc import Iterator

import numpy as np

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.compute.viterbi import likeliest_path
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.records import EITHER, TIMED, WATCHED
from pmc_markov.multistate.kernels.derivatives import segment_scores
from pmc_markov.multistate.likelihoods.intervals import Intervals
from pmc_markov.tables.codes import positions_within


def confusions(intervals: Intervals, predictors: Array) -> Array:
    """Return each row's chance of each record given each true state: (rows, true, recorded).

    `predictors` is shaped (pieces, predictors).
    """
    visits, pieces, first = intervals.visits, intervals.pieces, intervals.arrows
    logits = np.full((len(visits.row), intervals.errors), -np.inf)
    logits[pieces.row[pieces.closes]] = predictors[pieces.closes, first : first + intervals.errors]
    logits[visits.known] = -np.inf
    return visits.records.confusion(logits)


def record_weights(intervals: Intervals, rows: Array, predictors: Array) -> Array:
    """The chance of some rows' records given each true state, shaped (..., rows, states).

    In a first row it is multiplied by the initial weights. `predictors` is (..., rows, predictors).
    """
    visits, tilts, first = intervals.visits, intervals.study.tilts, intervals.arrows
    logits, initial = np.split(predictors[..., first:], [intervals.errors], axis=-1)
    weights = visits.records.sets[visits.record[rows]] + np.zeros((*logits.shape[:-1], 1))
    if intervals.errors:
        confusion = visits.records.confusion(np.where(visits.known[rows, None], -np.inf, logits))
        weights = np.einsum("...ij,...j->...i", confusion, weights)
    weights[..., tilts] *= np.exp(initial[..., : len(tilts)])
    weights *= np.where(visits.first[rows, None], visits.initial, 1)
    return np.where((visits.first & visits.certain)[rows, None], visits.possible[rows], weights)


def _every_record(intervals: Intervals, outer: Array) -> Array:
    """Return the chance of every row's record given each true state, shaped (rows, states).

    In a first row it is multiplied by the initial weights.
    """
    pieces, rows = intervals.pieces, np.arange(len(intervals.visits.row))
    predictors = np.zeros((len(rows), len(outer)))
    predictors[pieces.row[pieces.closes]] = intervals.by_piece(outer)[pieces.closes]
    return record_weights(intervals, rows, predictors)


def first_states(intervals: Intervals, x: Array) -> Array:
    """Return the chance of each true first state given only that record: (subjects, states)."""
    visits = intervals.visits
    if visits.certain[visits.first].all():
        return visits.possible[visits.first].astype(float)
    weights = _every_record(intervals, intervals.predictors(x))[visits.first]
    return weights / weights.sum(axis=1, keepdims=True)


@np.errstate(divide="ignore")
def log_cell_weights(intervals: Intervals, outer: Array) -> Array:
    """Return the log chance of each row's record and outcomes given each cell: (rows, cells).

    Each row is right only up to an added constant.
    """
    visits, pieces, space = intervals.visits, intervals.pieces, intervals.study.space
    weights = _every_record(intervals, outer)
    logs = np.log(np.where(visits.first[:, None], space.entering(weights), weights[:, space.state]))
    if intervals.study.measured:
        rows = pieces.row[pieces.closes]
        densities = intervals.by_piece(intervals.inner(outer)[1])[pieces.closes]
        densities[~visits.possible[rows]] = -np.inf
        logs[rows] += (densities - densities.max(axis=1, keepdims=True))[:, space.state]
    return logs


def cell_probabilities(intervals: Intervals, outer: Array) -> Array:
    """The chance of each cell given all of a subject's rows, shaped (rows, cells).

    It is the derivative of the log-likelihood by a term that is added to that cell's log weight.
    """
    visits, pieces, space = intervals.visits, intervals.pieces, intervals.study.space
    layout, n = intervals.blocks.layout, len(space.state)
    given = intervals.inner(outer)[0]
    plain = len(given) - len(layout.tilts)
    tilted = np.concatenate([given[:plain], np.zeros((n, *given.shape[1:]))])
    tilted[plain + layout.tilts] = given[plain:]
    unlinked = layout._replace(tilts=np.arange(n), copies=layout.copies[:0])
    scores = segment_scores(unlinked, intervals.blocks.series, tilted)[1]
    result = space.entering(visits.possible.astype(float))
    result[pieces.row[pieces.closes]] = intervals.by_piece(scores[plain:])[pieces.closes]
    return result / result.sum(axis=1, keepdims=True)


def cell_rates(intervals: Intervals, outer: Array) -> Array:
    """Return the rates in each piece, shaped (pieces, arrows between cells)."""
    inner = intervals.inner(outer)[0]
    return np.exp(intervals.by_piece(inner[: len(intervals.study.space.parent)]))


def in_turn(owner: Array) -> Iterator[Array]:
    """Yield the positions of every owner's first item, then of their second items, and so on.

    `owner` gives each item's owner, and must be sorted. This lets a recursion run over all the
    owners at once.
    """
    turn = positions_within(np.bincount(owner))[1]
    order = np.argsort(turn, kind="stable")
    return iter(np.split(order, np.cumsum(np.bincount(turn))[:-1]))


def between_rows(intervals: Intervals, outer: Array) -> Array:
    """Return the transition matrix into each row from the one before: (rows, cells, cells).

    Where a move is timed, its elements are densities and not chances.
    """
    pieces, space = intervals.pieces, intervals.study.space
    rates, eye = cell_rates(intervals, outer), np.eye(len(space.state))
    between = np.tile(eye, (len(intervals.visits.row), 1, 1))
    for at in in_turn(pieces.row):
        kind = pieces.kind[at, None, None]
        moves = space.cells.matrix(rates[at] * ~space.internal)
        flows = space.cells.generator(rates[at]) - moves * np.isin(kind, WATCHED)
        jump = np.where(np.isin(kind, TIMED), moves + eye * (kind == EITHER), eye)
        between[pieces.row[at]] @= expm(flows * pieces.duration[at, None, None]) @ jump
    return np.maximum(between, 0)


@np.errstate(divide="ignore")
def log_steps(intervals: Intervals, outer: Array) -> Array:
    """The log weight of each row's cell and record given the cell before: (rows, before, now).

    A first row has no cell before, so its weights are the same for each.
    """
    between, weights = between_rows(intervals, outer), log_cell_weights(intervals, outer)
    # A stay that began before the first row has since moved on through its phases.
    late, space = intervals.visits.lead > 0, intervals.study.space
    phases = between[late, space.first[intervals.visits.possible[late].argmax(axis=1)]]
    weights[late] = np.log(phases / phases.sum(axis=1, keepdims=True))
    between[intervals.visits.first] = 1
    return np.log(between) + weights[:, None]


def most_likely_states(intervals: Intervals, outer: Array) -> Array:
    """Each row's state, on the likeliest sequence of cells at its subject's visits."""
    cells = likeliest_path(log_steps(intervals, outer), intervals.visits.first)
    return intervals.study.space.state[cells]
