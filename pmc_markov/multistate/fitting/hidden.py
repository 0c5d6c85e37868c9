"""The true states behind censored, missing or misclassified records, or behind outcomes."""

from collections.abc import Iterator

import numpy as np

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.compute.viterbi import likeliest_path
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.records import EITHER, TIMED, WATCHED
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.kernels.derivatives import segment_scores
from pmc_markov.tables.codes import positions_within


def confusions(likelihood: PanelLikelihood, predictors: Array) -> Array:
    """(rows, true, recorded), from the design's predictors by piece."""
    visits, pieces, first = likelihood.visits, likelihood.pieces, likelihood.arrows
    logits = np.full((len(visits.row), likelihood.errors), -np.inf)
    logits[pieces.row[pieces.closes]] = predictors[pieces.closes, first : first + likelihood.errors]
    logits[visits.known] = -np.inf
    return visits.records.confusion(logits)


def _record_weights(likelihood: PanelLikelihood, predictors: Array) -> Array:
    """(rows, states): the chance of each row's record, times the initial weights in a first row."""
    visits, pieces, tilts = likelihood.visits, likelihood.pieces, likelihood.study.tilts
    weights = visits.records.sets[visits.record].astype(float)
    if likelihood.errors:
        weights = np.einsum("rij,rj->ri", confusions(likelihood, predictors), weights)
    initial = predictors[pieces.closes, likelihood.arrows + likelihood.errors :][:, : len(tilts)]
    weights[np.ix_(pieces.row[pieces.closes], tilts)] *= np.exp(initial)
    weights[visits.first] *= visits.initial
    return np.where((visits.first & visits.certain)[:, None], visits.possible, weights)


def first_states(likelihood: PanelLikelihood, x: Array) -> Array:
    """(subjects, states): the chance of each true first state, given only the first record."""
    visits = likelihood.visits
    if visits.certain[visits.first].all():
        return visits.possible[visits.first].astype(float)
    predictors = likelihood.by_piece(likelihood.predictors(x))
    weights = _record_weights(likelihood, predictors)[likelihood.visits.first]
    return weights / weights.sum(axis=1, keepdims=True)


@np.errstate(divide="ignore")
def log_cell_weights(likelihood: PanelLikelihood, x: Array) -> Array:
    """(rows, cells): the log chance of each row's record and outcomes, up to a constant."""
    visits, pieces, space = likelihood.visits, likelihood.pieces, likelihood.study.space
    outer = likelihood.predictors(x)
    weights = _record_weights(likelihood, likelihood.by_piece(outer))
    logs = np.log(np.where(visits.first[:, None], space.entering(weights), weights[:, space.state]))
    if likelihood.study.measured:
        rows = pieces.row[pieces.closes]
        densities = likelihood.by_piece(likelihood.link.log_densities(outer))[pieces.closes]
        densities[~visits.possible[rows]] = -np.inf
        logs[rows] += (densities - densities.max(axis=1, keepdims=True))[:, space.state]
    return logs


def state_probabilities(likelihood: PanelLikelihood, x: Array) -> Array:
    """(rows, states), given all of a subject's rows: the scores of a tilt on each cell."""
    visits, pieces, space = likelihood.visits, likelihood.pieces, likelihood.study.space
    layout, n = likelihood.blocks.layout, len(space.state)
    given = likelihood.link.inner(likelihood.predictors(x))[0]
    own = len(given) - len(layout.tilts)
    tilted = np.concatenate([given[:own], np.zeros((n, *given.shape[1:]))])
    tilted[own + layout.tilts] = given[own:]
    scores = segment_scores(layout._replace(tilts=np.arange(n)), tilted)[1]
    result = visits.possible.astype(float)
    by_cell = likelihood.by_piece(scores[own:])[pieces.closes]
    result[pieces.row[pieces.closes]] = space.by_state(by_cell)
    return result / result.sum(axis=1, keepdims=True)


def cell_rates(likelihood: PanelLikelihood, x: Array) -> Array:
    """The rates in each piece: (pieces, arrows between cells)."""
    inner = likelihood.link.inner(likelihood.predictors(x))[0]
    return np.exp(likelihood.by_piece(inner[: len(likelihood.study.space.parent)]))


def in_turn(owner: Array) -> Iterator[Array]:
    """For sorted owners: the position of each one's first item, then of its second, and so on."""
    turn = positions_within(np.bincount(owner))[1]
    order = np.argsort(turn, kind="stable")
    return iter(np.split(order, np.cumsum(np.bincount(turn))[:-1]))


def between_rows(likelihood: PanelLikelihood, x: Array) -> Array:
    """(rows, cells, cells): the chance, or the density, of each way from the row before."""
    pieces, space = likelihood.pieces, likelihood.study.space
    rates, eye = cell_rates(likelihood, x), np.eye(len(space.state))
    between = np.tile(eye, (len(likelihood.visits.row), 1, 1))
    for at in in_turn(pieces.row):
        kind = pieces.kind[at, None, None]
        moves = space.cells.matrix(rates[at] * ~space.internal)
        flows = space.cells.generator(rates[at]) - moves * np.isin(kind, WATCHED)
        jump = np.where(np.isin(kind, TIMED), moves + eye * (kind == EITHER), eye)
        between[pieces.row[at]] @= expm(flows * pieces.duration[at, None, None]) @ jump
    return np.maximum(between, 0)


def most_likely_states(likelihood: PanelLikelihood, x: Array) -> Array:
    """The likeliest sequence of cells at each subject's visits, as states."""
    with np.errstate(divide="ignore"):
        scores = np.log(between_rows(likelihood, x)) + log_cell_weights(likelihood, x)[:, None]
    return likelihood.study.space.state[likeliest_path(scores, likelihood.visits.first)]
