"""The forward and backward recursions of the panel likelihood, in logarithms.

`sweep` falls back on these for a block of segments in which a very unlikely state matters. A
*segment* is a run of one subject's *pieces*, which are spans of constant rates, and each SIMD lane
holds one. The *score* is the gradient with respect to a piece's predictors, and a *tangent* (`dot`)
is a derivative along one direction of the predictors.

Each piece is crossed once from each state, which gives a row of its matrix with no underflow. The
piece's score is the sum over those crossings, each weighted by its probability given every record.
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
def _ratio(log_a: Lanes, log_b: Lanes) -> Lanes:
    """Return a / b from their logarithms, or zero if a is zero."""
    return lanes.where(log_a > -np.inf, lanes.exp(log_a - log_b), 0.0)


@inner
def _add(log_a: Lanes, log_b: Lanes) -> Lanes:
    """Return log(a + b) from the logarithms of a and b."""
    larger = lanes.maximum(log_a, log_b)
    return larger + lanes.log(1.0 + _ratio(lanes.minimum(log_a, log_b), larger))


@inner
def _log_weights(layout: Layout, work: Work, k: int) -> None:
    """Store the log probability of piece k's record given each state.

    `prepare` raised any log weight below `LEAST_TILT` to that limit, which is undone here.
    """
    value, out = work.value, work.logs[WEIGHT, k]
    for s in range(len(out)):
        out[s] = lanes.log(value.weight[k, s])
    first = value.predictor.shape[1] - len(layout.tilts)
    for i in range(len(layout.tilts)):
        out[layout.tilts[i]] += lanes.minimum(value.predictor[k, first + i] - LEAST_TILT, 0.0)


@inner
def _cross(layout: Layout, work: Work, k: int, source: int, tangent: bool) -> None:
    """Advance over piece k from the state `source`, and store the result in `logs[MOVE, k]`.

    It is the log probability of ending in each state and of the piece's record.
    """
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
    """Fill in log alpha after each piece; or, with `tangent`, its tangent."""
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
    """Compute log beta of state i before piece k, and the score of the paths through that state.

    `_cross` must have just crossed the piece from state i.
    """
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
    """Return each segment's log-likelihood, less the factors that `prepare` took out.

    The pieces must have been prepared. It fills in `work.value.score`. A second call with `tangent`
    set fills in `work.tangent.score` too.
    """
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
