"""The recursions of `sweep` in logarithms, for segments in which a very unlikely state matters.

Each piece is crossed once from each state, which gives a row of its matrix with no underflow. The
piece's score is the sum over those crossings, each weighted by its chance given every record.
"""

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner
from pmc_markov.core.types import Lanes
from pmc_markov.multistate.kernels.layout import (
    ALPHA,
    BETA,
    DOT_ALPHA,
    DOT_BETA,
    DOT_MOVE,
    MOVE,
    WEIGHT,
    Layout,
    Work,
)
from pmc_markov.multistate.kernels.piece import advance, clear, retreat
from pmc_markov.multistate.kernels.piece_terms import (
    IMPOSSIBLE,
    LEAST_TILT,
    prepare_tangent,
    score,
    score_tangent,
)


@inner
def _ratio(one: Lanes, other: Lanes) -> Lanes:
    """One number over another, from their logarithms; zero if the first is."""
    return lanes.where(one > -np.inf, lanes.exp(one - other), 0.0)


@inner
def _add(one: Lanes, other: Lanes) -> Lanes:
    """The logarithm of a sum, from those of its terms."""
    top = lanes.maximum(one, other)
    return top + lanes.log(1.0 + _ratio(lanes.minimum(one, other), top))


@inner
def _log_weights(layout: Layout, work: Work, k: int) -> None:
    """With what `prepare` took from the smallest tilts."""
    value, out = work.value, work.logs[WEIGHT, k]
    for s in range(len(out)):
        out[s] = lanes.log(value.weight[k, s])
    first = value.predictor.shape[1] - len(layout.tilts)
    for i in range(len(layout.tilts)):
        out[layout.tilts[i]] += lanes.minimum(value.predictor[k, first + i] - LEAST_TILT, 0.0)


@inner
def _cross(layout: Layout, work: Work, k: int, source: int, tangent: bool) -> None:
    """Advance over piece k from one state, and keep the log chance of each end and its record."""
    value, dot, logs = work.value, work.tangent, work.logs
    clear(value.alpha[k])
    clear(dot.alpha[k])
    value.alpha[k, source] = 1.0
    for order in range(2 if tangent else 1):
        advance(layout.sparse, work, k, order == 1)
    for j in range(logs.shape[2]):
        landed = value.landed[k, j]
        logs[MOVE, k, j] = lanes.log(landed) + logs[WEIGHT, k, j]
        change = dot.landed[k, j] / landed + dot.weight[k, j] if tangent else lanes.fill(0.0)
        logs[DOT_MOVE, k, j] = lanes.where(landed >= IMPOSSIBLE, change, 0.0)


@inner
def _forward(layout: Layout, pieces: Lanes, work: Work, tangent: bool) -> None:
    logs, n = work.logs, work.logs.shape[2]
    for k in range(len(pieces)):
        clear(logs[DOT_ALPHA, k + 1])
        if tangent:
            prepare_tangent(layout, pieces[k], work, k)
        else:
            _log_weights(layout, work, k)
            for j in range(n):
                logs[ALPHA, k + 1, j] = -np.inf
        for i in range(n):
            _cross(layout, work, k, i, tangent)
            for j in range(n):
                term, whole = logs[ALPHA, k, i] + logs[MOVE, k, j], logs[ALPHA, k + 1, j]
                if tangent:
                    change = logs[DOT_ALPHA, k, i] + logs[DOT_MOVE, k, j]
                    logs[DOT_ALPHA, k + 1, j] += _ratio(term, whole) * change
                else:
                    logs[ALPHA, k + 1, j] = _add(whole, term)


@inner
def _retreat_to(layout: Layout, piece: Lanes, work: Work, k: int, i: int, tangent: bool) -> None:
    """After `_cross`: beta of its source, and the score of the paths that pass through that."""
    value, dot, logs = work.value, work.tangent, work.logs
    beta, dot_beta = lanes.fill(-np.inf), lanes.fill(0.0)
    for j in range(logs.shape[2]):
        beta = _add(beta, logs[MOVE, k, j] + logs[BETA, k + 1, j])
    for j in range(logs.shape[2]):
        later, dot_later = logs[BETA, k + 1, j], logs[DOT_BETA, k + 1, j]
        dot_beta += _ratio(logs[MOVE, k, j] + later, beta) * (logs[DOT_MOVE, k, j] + dot_later)
        seen = _ratio(logs[ALPHA, k, i] + logs[WEIGHT, k, j] + later, lanes.fill(0.0))
        value.seen[k, j] = lanes.where(logs[MOVE, k, j] > -np.inf, seen, 0.0)
        dot.seen[k, j] = value.seen[k, j] * (logs[DOT_ALPHA, k, i] + dot.weight[k, j] + dot_later)
    logs[BETA, k, i], logs[DOT_BETA, k, i] = beta, dot_beta
    for order in range(2 if tangent else 1):
        retreat(layout.sparse, work, k, order == 1)
    score(layout, piece, value, k)
    if tangent:
        score_tangent(layout, piece, work, k)


@inner
def log_sweep(layout: Layout, block: int, pieces: Lanes, work: Work, tangent: bool) -> Lanes:
    """After the pieces are prepared: the sum of log c, and `score`. Then `tangent` adds its own."""
    logs, start, count = work.logs, lanes.as_lanes(layout.start)[block], len(pieces)
    for s in range(len(start)):
        logs[ALPHA, 0, s], logs[DOT_ALPHA, 0, s] = lanes.log(start[s]), 0.0
    _forward(layout, pieces, work, tangent)
    total, growth = lanes.fill(-np.inf), lanes.fill(0.0)
    for s in range(len(start)):
        total = _add(total, logs[ALPHA, count, s])
    for s in range(len(start)):
        growth += _ratio(logs[ALPHA, count, s], total) * logs[DOT_ALPHA, count, s]
    for s in range(len(start)):  # the score is divided by the likelihood
        logs[BETA, count, s], logs[DOT_BETA, count, s] = -total, -growth
    sums, dot_sums = work.sums[0], work.sums[1]
    for k in range(count - 1, -1, -1):
        clear(sums)
        clear(dot_sums)
        for i in range(len(start)):
            _cross(layout, work, k, i, tangent)
            _retreat_to(layout, pieces[k], work, k, i, tangent)
            for c in range(len(sums)):
                sums[c] += work.value.score[k, c]
                dot_sums[c] += work.tangent.score[k, c]
        for c in range(len(sums)):
            work.value.score[k, c], work.tangent.score[k, c] = sums[c], dot_sums[c]
    return total
