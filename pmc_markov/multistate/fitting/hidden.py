"""The true states behind censored, missing or misclassified records."""

import numpy as np

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.multistate.data.records import ENTRY, HOLD, MOVE, Records
from pmc_markov.multistate.fitting.likelihood import Likelihood
from pmc_markov.multistate.kernels.derivatives import segment_scores
from pmc_markov.multistate.kernels.paths import likeliest_path


def confusion(records: Records, logits: Array) -> Array:
    """The chance of each recorded state given each true one, from logits (..., errors)."""
    n = len(records.graph.states)
    odds = np.zeros((*logits.shape[:-1], n, n)) + np.eye(n)
    odds[..., records.errors[:, 0], records.errors[:, 1]] = np.exp(np.minimum(logits, 300))
    return odds / odds.sum(axis=-1, keepdims=True)


def record_weights(likelihood: Likelihood, predictors: Array) -> Array:
    """(rows, states): the chance of each row's record, times the initial weights in a first row."""
    visits = likelihood.visits
    pieces = likelihood.pieces
    split = likelihood.arrows
    rows, at_visit = pieces.row[pieces.closes], predictors[pieces.closes]
    weights = visits.records.sets[visits.record].astype(float)
    noisy = visits.noisy[rows]
    chances = confusion(visits.records, at_visit[noisy, split : split + likelihood.errors])
    weights[rows[noisy]] = np.einsum("rij,rj->ri", chances, weights[rows[noisy]])
    tilts = np.exp(at_visit[:, split + likelihood.errors :])
    weights[np.ix_(rows, likelihood.blocks.layout.tilts)] *= tilts
    weights[visits.first] *= visits.initial
    return np.where((visits.first & visits.certain)[:, None], visits.possible, weights)


def state_probabilities(likelihood: Likelihood, x: Array) -> Array:
    """(rows, states), given all of a subject's rows: the scores of a tilt on each state."""
    visits = likelihood.visits
    pieces = likelihood.pieces
    layout = likelihood.blocks.layout
    n = len(visits.initial)
    own = likelihood.arrows + likelihood.errors
    given = likelihood.predictors(x)
    tilted = np.concatenate([given[:own], np.zeros((n, *given.shape[1:]))])
    tilted[own + layout.tilts] = given[own:]
    scores = segment_scores(layout._replace(tilts=np.arange(n)), tilted)[1]
    result = visits.possible.astype(float)
    result[pieces.row[pieces.closes]] = likelihood.by_piece(scores[own:])[pieces.closes]
    return result / result.sum(axis=1, keepdims=True)


def most_likely_states(likelihood: Likelihood, x: Array) -> Array:
    """The likeliest sequence of states at each subject's visits."""
    visits = likelihood.visits
    pieces = likelihood.pieces
    graph = likelihood.visits.records.graph
    predictors = likelihood.by_piece(likelihood.predictors(x))
    eye = np.eye(len(graph.states))
    rates = np.exp(predictors[:, : likelihood.arrows])
    flows = graph.generator(rates * pieces.duration[:, None])
    flows[np.isin(pieces.kind, [MOVE, HOLD])] *= eye
    steps = expm(flows)
    jumps = np.isin(pieces.kind, [ENTRY, MOVE])
    steps[jumps] = steps[jumps] @ graph.matrix(rates[jumps])
    between = np.tile(eye, (len(visits.row), 1, 1))
    position = np.arange(len(steps)) - np.searchsorted(pieces.row, pieces.row)
    for k in range(position.max() + 1):
        between[pieces.row[position == k]] @= steps[position == k]
    with np.errstate(divide="ignore"):
        scores = np.log(np.maximum(between, 0) * record_weights(likelihood, predictors)[:, None])
    return likeliest_path(scores, visits.first)
