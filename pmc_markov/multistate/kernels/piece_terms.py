"""Build one piece's matrices and weights from its predictors, and compute its score.

A *piece* is a span of time t with a constant generator Q, which ends in a record. It multiplies the
likelihood by exp(Qt) J diag(w). J is the identity or the rates of a move seen as it happened, and w
is the probability of the record given each state. The piece's *predictors* are its log rates, the
logits of recording errors, and *tilts*, which are log factors of w. The *score* is the
log-likelihood's gradient with respect to them. Each SIMD lane holds a different piece.

A *tangent* is a derivative along one direction of the predictors, found by the product rule on the
same step. `dot` holds the tangents; for `recorded`, `odds` and `weight`, those of their logarithms.
`layout.Pass` says what each array holds.
"""

import math

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner
from pmc_markov.core.types import Array, Lanes
from pmc_markov.multistate.kernels.layout import (
    ALLOWED,
    DURATION,
    JUMP,
    MOVES,
    NOISY,
    STAY,
    Layout,
    Pass,
    Work,
)
from pmc_markov.multistate.kernels.piece import series_degree

LARGEST_SERIES = 32.0  # past this many expected moves, squaring is quicker than the series
LARGEST_PREDICTOR = 300.0  # its exponential can still be squared
OVERFLOW = 1e12  # expected moves past which squaring has lost all accuracy
IMPOSSIBLE = 1e-300  # a smaller chance counts as none
LEAST_TILT = -500.0  # a smaller one is raised to this, and `sweep` sees whether that mattered
RULED_OUT = -1e30  # a smaller tilt is a weight of zero
_LEAST_WEIGHT = math.exp(LEAST_TILT)


@inner
def _fill_flows(sparse: Array, piece: Lanes, active: Pass, k: int) -> None:
    """Fill in Qt for piece k from `active.rate`. It is linear, so this serves for tangents too."""
    n, matrix, duration = active.alpha.shape[1], active.matrix[k], piece[DURATION]
    for s in range(n):
        matrix[s] = 0.0
    for m in range(n, sparse.shape[1]):
        flow = active.rate[k, m - n] * duration
        # Phases pass unseen, even while a subject is watched.
        matrix[m] = flow if sparse[2, m] else flow * piece[MOVES]
        matrix[sparse[0, m]] -= flow


@inner
def _fill_jump(sparse: Array, piece: Lanes, active: Pass, k: int, stay: Lanes) -> None:
    """Fill in J for piece k, with `stay` on its diagonal. This too serves for tangents."""
    n = active.alpha.shape[1]
    for s in range(n):
        active.jump[k, s] = stay
    for m in range(n, sparse.shape[1]):
        active.jump[k, m] = 0.0 if sparse[2, m] else active.rate[k, m - n] * piece[JUMP]


@inner
def prepare(layout: Layout, piece: Lanes, work: Work, k: int) -> Lanes:
    """Fill in the rates, matrices and w of piece k, and return the log of the factor taken out.

    That log is -x, where x is added to the diagonal of Qt so that its series has no negative term.
    It is zero for a piece that is left to scaling and squaring. A lane with a predictor that is too
    large, or NaN, gets a w of zero.
    """
    value, n = work.value, layout.start.shape[1]
    arrows = layout.sparse.shape[1] - n
    sound = lanes.fill(1.0)
    fastest = OVERFLOW / piece[DURATION]
    for c in range(value.rate.shape[1]):
        rate = lanes.exp(value.predictor[k, c])
        usable = lanes.where(value.predictor[k, c] < LARGEST_PREDICTOR, sound, 0.0)  # not for NaN
        sound = lanes.where(rate < fastest, usable, 0.0) if c < arrows else usable
        value.rate[k, c] = lanes.where(sound, rate, 0.0)
    for c in range(arrows + len(layout.errors), value.rate.shape[1]):
        least = (value.predictor[k, c] > RULED_OUT) * _LEAST_WEIGHT
        value.rate[k, c] = lanes.maximum(value.rate[k, c], least)
    _fill_flows(layout.sparse, piece, value, k)
    work.jumps[k] = lanes.anywhere(piece[JUMP] + (1.0 - piece[STAY]))
    if work.jumps[k]:
        _fill_jump(layout.sparse, piece, value, k, piece[STAY])
    shift = lanes.fill(0.0)
    for s in range(n):
        shift = lanes.maximum(shift, -value.matrix[k, s])
        value.recorded[k, s], value.odds[k, s], value.tilt[k, s] = piece[ALLOWED + s], 1.0, sound
    x, used = lanes.largest(shift), work.offset[k]
    length = series_degree(x, layout.depth[0]) + 1 if x <= LARGEST_SERIES else 0
    if length == 0 or used + length > len(value.powers):
        length, shift = 0, 0.0
    work.offset[k + 1] = used + length
    for e in range(len(layout.errors)):
        true, odds = layout.errors[e, 0], value.rate[k, arrows + e] * piece[NOISY]
        value.rate[k, arrows + e] = odds
        value.recorded[k, true] += odds * piece[ALLOWED + layout.errors[e, 1]]
        value.odds[k, true] += odds
    for i in range(len(layout.tilts)):
        value.tilt[k, layout.tilts[i]] *= value.rate[k, arrows + len(layout.errors) + i]
    for s in range(n):
        value.matrix[k, s] += shift
        value.weight[k, s] = value.recorded[k, s] * value.tilt[k, s]
        if len(layout.errors):
            value.weight[k, s] /= value.odds[k, s]
    return -shift


@inner
def _by_rate(sparse: Array, piece: Lanes, pairs: Lanes, landing: Lanes, m: int) -> Lanes:
    """Return the derivative by the rate of the sparse matrix's entry m.

    `pairs` holds the derivatives by the entries of Qt, and `landing` that by entry m of J.
    """
    if sparse[2, m]:
        return piece[DURATION] * (pairs[m] - pairs[sparse[0, m]])
    within = piece[MOVES] * pairs[m] - pairs[sparse[0, m]]
    return piece[DURATION] * within + piece[JUMP] * landing


@inner
def _shares(piece: Lanes, value: Pass, k: int, error: Array, c: int) -> tuple[Lanes, Lanes]:
    """Return the shares of w's numerator and of its denominator due to one recording error.

    `error` is (true state, recorded state), and c is the index of its predictor.
    """
    numerator = lanes.maximum(value.recorded[k, error[0]], IMPOSSIBLE)
    return value.rate[k, c] * piece[ALLOWED + error[1]] / numerator, value.rate[k, c] / value.odds[
        k, error[0]
    ]


@inner
def score(layout: Layout, piece: Lanes, value: Pass, k: int) -> None:
    """Fill in `value.score[k]`, the log-likelihood's derivative by each predictor of piece k.

    For a log rate, it is the expected number of moves given the records, less the rate times the
    expected time at risk.
    """
    sparse, n = layout.sparse, layout.start.shape[1]
    arrows = sparse.shape[1] - n
    for m in range(n, n + arrows):
        landing = value.moved[k, sparse[0, m]] * value.seen[k, sparse[1, m]]
        by_rate = _by_rate(sparse, piece, value.pairs[k], landing, m)
        value.score[k, m - n] = value.rate[k, m - n] * by_rate
    for e in range(len(layout.errors)):
        true = layout.errors[e, 0]
        above, below = _shares(piece, value, k, layout.errors[e], arrows + e)
        value.score[k, arrows + e] = value.landed[k, true] * value.seen[k, true] * (above - below)
    for i in range(len(layout.tilts)):
        s = layout.tilts[i]
        value.score[k, arrows + len(layout.errors) + i] = value.landed[k, s] * value.seen[k, s]


@inner
def prepare_tangent(layout: Layout, piece: Lanes, work: Work, k: int) -> None:
    """Fill in the tangents of what `prepare` computes, along `work.tangent.predictor`."""
    value, dot, sparse, n = work.value, work.tangent, layout.sparse, layout.start.shape[1]
    arrows, errors = sparse.shape[1] - n, len(layout.errors)
    for a in range(arrows):
        dot.rate[k, a] = value.rate[k, a] * dot.predictor[k, a]
    _fill_flows(sparse, piece, dot, k)
    if work.jumps[k]:
        _fill_jump(sparse, piece, dot, k, lanes.fill(0.0))
    for s in range(n):
        dot.recorded[k, s], dot.odds[k, s], dot.tilt[k, s] = 0.0, 0.0, 0.0
    for e in range(errors):
        above, below = _shares(piece, value, k, layout.errors[e], arrows + e)
        dot.recorded[k, layout.errors[e, 0]] += above * dot.predictor[k, arrows + e]
        dot.odds[k, layout.errors[e, 0]] += below * dot.predictor[k, arrows + e]
    for i in range(len(layout.tilts)):
        dot.tilt[k, layout.tilts[i]] += dot.predictor[k, arrows + errors + i]
    for s in range(n):
        dot.weight[k, s] = dot.recorded[k, s] - dot.odds[k, s] + dot.tilt[k, s]


@inner
def score_tangent(layout: Layout, piece: Lanes, work: Work, k: int) -> None:
    """Fill in `work.tangent.score[k]`, the tangent of the score of piece k.

    `advance` and `retreat` must have run on the piece with tangents.
    """
    value, dot, sparse, n = work.value, work.tangent, layout.sparse, layout.start.shape[1]
    arrows, errors = sparse.shape[1] - n, len(layout.errors)
    for m in range(n, n + arrows):
        i, j, a = sparse[0, m], sparse[1, m], m - n
        landing = dot.moved[k, i] * value.seen[k, j] + value.moved[k, i] * dot.seen[k, j]
        change = value.rate[k, a] * _by_rate(sparse, piece, dot.pairs[k], landing, m)
        dot.score[k, a] = change + value.score[k, a] * dot.predictor[k, a]
    for c in range(arrows, value.score.shape[1]):
        e = c - arrows
        s = layout.errors[e, 0] if e < errors else layout.tilts[e - errors]
        dot.score[k, c] = dot.landed[k, s] * value.seen[k, s] + value.landed[k, s] * dot.seen[k, s]
        if e < errors:
            above, below = _shares(piece, value, k, layout.errors[e], c)
            direction = dot.predictor[k, c]
            change = above * (direction - dot.recorded[k, s]) - below * (direction - dot.odds[k, s])
            occupied = value.landed[k, s] * value.seen[k, s]
            dot.score[k, c] = dot.score[k, c] * (above - below) + occupied * change
