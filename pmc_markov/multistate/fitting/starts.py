"""Chooses where the search for a maximum starts, and where the default priors are centred.

A *predictor* is a linear function of the coefficients, such as an arrow's log rate or the logit of
a recording error. Its *level* is one constant value for it, before any covariate acts. `labels`
names the predictors, in the design's order.
"""

import itertools

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.outcomes import Measured
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.data.visits import Visits

_ERROR_LOGIT = -2.5  # about one record in 13 is wrong
_PHASE_SLOPE = 1.5  # how much the log rate out of the last phase first differs from the first's
_ENOUGH_KNOWN = 5  # with so many rows known to be in a state, its outcomes start from those

Levels = dict[str, float]


def crude_log_rates(visits: Visits) -> Array:
    """Return the log of each arrow's moves per time at risk, shaped (arrows,).

    Each change of state between two visits is taken to have followed the shortest path of arrows.
    """
    from scipy.sparse.csgraph import shortest_path

    graph, sets = visits.records.graph, visits.records.sets
    n = len(graph.states)
    share = sets / sets.sum(axis=1, keepdims=True)
    gap = np.diff(visits.time)[~visits.last[:-1]]
    before, after = visits.record[~visits.last], visits.record[~visits.first]
    pairs = before * len(sets) + after
    totals = [np.bincount(pairs, w, len(sets) ** 2).reshape(len(sets), -1) for w in (None, gap)]
    vague = (sets @ sets.T) & ~np.eye(len(sets), dtype=bool)
    vague[n:, n:] |= np.eye(len(sets) - n, dtype=bool)
    seen = share.T @ (totals[0] * ~vague) @ share
    exposure = share.T @ totals[1].sum(axis=1)
    previous = shortest_path(graph.adjacent, unweighted=True, return_predecessors=True)[1]
    moves = np.zeros((n, n))
    for source, target in np.argwhere((seen > 0) & (previous >= 0)):
        step = target
        while step != source:
            moves[previous[source, step], step] += seen[source, target]
            if step != target:
                exposure[step] += seen[source, target] * gap.mean() / 2
            step = previous[source, step]
    source, target = graph.ends.T
    return np.log((moves[source, target] + 0.5) / (exposure[source] + gap.mean()))


def _outcome_levels(measured: Measured, groups: list[Array]) -> Levels:
    """Return the levels of an outcome's predictors that match each state's group of rows."""
    pairs = zip(measured.parts, map(measured.matching, groups), strict=True)
    return {
        name: value for names, values in pairs for name, value in zip(names, values, strict=True)
    }


def centre(study: Study, labels: list[str]) -> Array:
    """Return a neutral level for each predictor, shaped (predictors,).

    Rates are crude, recording errors are few, stays are exponential, and outcomes are alike in
    every state.
    """
    visits = study.visits
    rates = crude_log_rates(visits)
    if study.measured:  # hidden moves are not counted, but follow-up was meant to show some
        followed = np.mean(visits.time[visits.last] - visits.time[visits.first])
        hidden = np.isin(study.graph.ends, list(study.measured[0].states)).all(axis=1)
        rates = np.where(hidden, np.maximum(rates, -np.log(followed)), rates)
    logits = [_ERROR_LOGIT] * len(visits.records.errors)
    levels = dict(zip(labels, np.r_[rates, logits], strict=False))
    for measured in study.measured:
        rows = np.flatnonzero(measured.present)
        levels |= _outcome_levels(measured, [rows] * len(measured.states))
    return np.array([levels.get(name, 0.0) for name in labels])


def _by_rank(study: Study, sign: int) -> Levels:
    """Return levels at which the first outcome rises (`sign` 1) or falls (-1) from state to state.

    Other outcomes go with it or against it, as they correlate with it. A state that is known in
    enough rows takes its levels from those rows instead.
    """
    visits, levels = study.visits, Levels()
    scores = [m.values / np.maximum(m.totals, 1) for m in study.measured]
    for measured, score in zip(study.measured, scores, strict=True):
        both = measured.present & study.measured[0].present
        agrees = both.sum() < 2 or np.cov(score[both], scores[0][both])[0, 1] >= 0
        rows = np.flatnonzero(measured.present)
        rows = rows[np.argsort(score[rows] * (sign if agrees else -sign), kind="stable")]
        groups = []
        parts = np.array_split(rows, len(measured.states))
        for state, part in zip(measured.states, parts, strict=True):
            known = rows[visits.certain[rows] & visits.possible[rows, state]]
            groups.append(known if len(known) >= _ENOUGH_KNOWN else part if len(part) else rows)
        levels |= _outcome_levels(measured, groups)
    return levels


def _by_phase(study: Study, sign: int) -> Levels:
    """Return levels at which free phases' rates rise (`sign` 1) or fall (-1) as a stay goes on."""
    levels = Levels()
    for stay in study.space.stays:
        if stay.family is None:
            slope = sign * _PHASE_SLOPE * np.arange(1, stay.phases) / (stay.phases - 1)
            levels |= dict(zip(stay.names, np.tile(slope, len(stay.arrows)), strict=False))
    return levels


def starts(study: Study, labels: list[str]) -> list[Array]:
    """Return the distinct starting points, each with a level for every predictor.

    Equal states or phases are a saddle of the likelihood, so each way off it is tried.
    """
    middle = dict(zip(labels, centre(study, labels), strict=True))
    options = [[pick(study, sign) for sign in (-1, 1)] for pick in (_by_rank, _by_phase)]
    found = {tuple((middle | a | b).values()): None for a, b in itertools.product(*options)}
    return [np.array(levels) for levels in found]
