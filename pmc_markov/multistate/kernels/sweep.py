"""The scaled forward and backward recursions over one block of segments, with their tangents.

A segment is a run of *pieces* of constant rates. Its likelihood is

    start . prod_k [exp(Q_k t_k) J_k diag(w_k)] . 1,

where J is the identity, the rates of a move seen as it happened, or their sum; w is the chance of
the record given each true state. A block holds one segment in each lane. The recursions are
Rabiner's (1989), and `layout.Pass` says what each array holds.
"""

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inlined, inner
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
from pmc_markov.multistate.kernels.piece import NO, YES, advance, clear, retreat, series_degree

LARGEST_SERIES = 32.0  # past this many expected moves, squaring is quicker than the series
LARGEST_PREDICTOR = 300.0  # its exponential can still be squared
OVERFLOW = 1e12  # expected moves past which squaring has lost all accuracy
IMPOSSIBLE = 1e-300  # a smaller chance counts as none
LARGEST_BETA = 1e280  # where a state cannot be occupied, its beta is unused and could overflow


@inner
def _fill_matrices(sparse: Array, piece: Lanes, own: Pass, k: int, stay: Lanes) -> None:
    """Qt and J. They are linear in the rates, so this serves for tangents too."""
    n = own.alpha.shape[1]
    for s in range(n):
        own.matrix[k, s], own.jump[k, s] = 0.0, stay
    for m in range(n, sparse.shape[1]):
        flow = own.rate[k, m - n] * piece[DURATION]
        if sparse[2, m]:  # phases pass unseen, even while a subject is watched
            own.matrix[k, m], own.jump[k, m] = flow, 0.0
        else:
            own.matrix[k, m] = flow * piece[MOVES]
            own.jump[k, m] = own.rate[k, m - n] * piece[JUMP]
        own.matrix[k, sparse[0, m]] -= flow


@inlined
def _prepare(layout: Layout, piece: Lanes, work: Work, k: int) -> Lanes:
    """Fill in piece k from its predictors, and return the log of the factor taken out of it."""
    value, n = work.value, layout.start.shape[1]
    arrows = layout.sparse.shape[1] - n
    sound = lanes.fill(1.0)
    for c in range(value.rate.shape[1]):
        usable = value.predictor[k, c] < LARGEST_PREDICTOR  # false for NaN too
        value.rate[k, c], sound = (
            lanes.where(usable, lanes.exp(value.predictor[k, c]), 0.0),
            sound * usable,
        )
    for a in range(arrows):
        usable = value.rate[k, a] * piece[DURATION] < OVERFLOW
        value.rate[k, a], sound = value.rate[k, a] * usable, sound * usable
    _fill_matrices(layout.sparse, piece, value, k, piece[STAY])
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
    """The derivative by the rate of entry m, given those by the entries of Qt and of J."""
    if sparse[2, m]:
        return piece[DURATION] * (pairs[m] - pairs[sparse[0, m]])
    within = piece[MOVES] * pairs[m] - pairs[sparse[0, m]]
    return piece[DURATION] * within + piece[JUMP] * landing


@inner
def _shares(piece: Lanes, value: Pass, k: int, error: Array, c: int) -> tuple[Lanes, Lanes]:
    """The parts of w's numerator and of its denominator that come from one recording error."""
    numerator = lanes.maximum(value.recorded[k, error[0]], IMPOSSIBLE)
    return value.rate[k, c] * piece[ALLOWED + error[1]] / numerator, value.rate[k, c] / value.odds[
        k, error[0]
    ]


@inlined
def _forward(layout: Layout, pieces: Lanes, work: Work) -> Lanes:
    """alpha[k + 1] = alpha[k] exp(Qt) J diag(w) / c[k], and the log-likelihood, sum of log c[k].

    alpha[k] is the chance of each state before piece k given the records so far, and c[k] is the
    chance of the piece's own record. `work.scale` keeps 1 / c.
    """
    value, n = work.value, layout.start.shape[1]
    log_likelihood = lanes.fill(0.0)
    for k in range(len(pieces)):
        log_likelihood += _prepare(layout, pieces[k], work, k)
        advance(layout.sparse, work, k, NO)
        chance = lanes.fill(0.0)
        for s in range(n):
            chance += value.landed[k, s] * value.weight[k, s]
        log_likelihood += lanes.log(chance)
        work.scale[k] = lanes.where(chance >= IMPOSSIBLE, 1.0 / chance, 0.0)
        for s in range(n):
            value.alpha[k + 1, s] = value.landed[k, s] * value.weight[k, s] * work.scale[k]
    return log_likelihood


@inlined
def _score(layout: Layout, piece: Lanes, value: Pass, k: int) -> None:
    """The derivative by each predictor of piece k: expected events less those its rate predicts."""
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


@inlined
def _backward(layout: Layout, pieces: Lanes, work: Work) -> None:
    """beta[k] = exp(Qt) J diag(w) beta[k + 1] / c[k], from ones; and each piece's score.

    beta[k] is the chance of the later records from each state, over their chance in all. So
    alpha * beta is the chance of each state given every record.
    """
    value, n = work.value, layout.start.shape[1]
    for s in range(n):
        value.beta[len(pieces), s] = 1.0
    for k in range(len(pieces) - 1, -1, -1):
        for s in range(n):
            seen = value.beta[k + 1, s] * value.weight[k, s] * work.scale[k]
            value.seen[k, s] = lanes.minimum(seen, LARGEST_BETA)
        retreat(layout.sparse, work, k, NO)
        _score(layout, pieces[k], value, k)


@inlined
def sweep_forward(layout: Layout, block: int, work: Work) -> Lanes:
    """The block's log-likelihoods, from `work.value.predictor`."""
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    start = lanes.as_lanes(layout.start)[block]
    for s in range(len(start)):
        work.value.alpha[0, s] = start[s]
    return _forward(layout, pieces, work)


@inlined
def sweep(layout: Layout, block: int, work: Work) -> Lanes:
    """The block's log-likelihoods, from `work.value.predictor`. It fills in `score`."""
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    log_likelihood = sweep_forward(layout, block, work)
    _backward(layout, pieces, work)
    return log_likelihood


@inner
def sweep_tangent(layout: Layout, block: int, work: Work) -> None:
    """After `sweep`: the change in `score` along `work.tangent.predictor`.

    Each step is the product rule on the same step of `_forward`, `_backward` or `_score`. The
    scales are held fixed, and the likelihood's own change is taken out once, in the last beta.
    `dot` holds the tangents; for `recorded`, `odds` and `weight`, those of their logarithms.
    """
    value = work.value
    dot = work.tangent
    sparse = layout.sparse
    n = layout.start.shape[1]
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    arrows = sparse.shape[1] - n
    errors = len(layout.errors)
    count = len(pieces)
    clear(dot.alpha[0])
    for k in range(count):
        for a in range(arrows):
            dot.rate[k, a] = value.rate[k, a] * dot.predictor[k, a]
        _fill_matrices(sparse, pieces[k], dot, k, lanes.fill(0.0))
        for s in range(n):
            dot.recorded[k, s], dot.odds[k, s], dot.tilt[k, s] = 0.0, 0.0, 0.0
        for e in range(errors):
            above, below = _shares(pieces[k], value, k, layout.errors[e], arrows + e)
            dot.recorded[k, layout.errors[e, 0]] += above * dot.predictor[k, arrows + e]
            dot.odds[k, layout.errors[e, 0]] += below * dot.predictor[k, arrows + e]
        for i in range(len(layout.tilts)):
            dot.tilt[k, layout.tilts[i]] += dot.predictor[k, arrows + errors + i]
        advance(sparse, work, k, YES)
        for s in range(n):
            dot.weight[k, s] = dot.recorded[k, s] - dot.odds[k, s] + dot.tilt[k, s]
            change = dot.landed[k, s] + value.landed[k, s] * dot.weight[k, s]
            dot.alpha[k + 1, s] = change * value.weight[k, s] * work.scale[k]
    growth = lanes.fill(0.0)
    for s in range(n):
        growth += dot.alpha[count, s]
    for s in range(n):
        dot.beta[count, s] = -growth  # the score is divided by the likelihood
    for k in range(count - 1, -1, -1):
        for s in range(n):
            change = dot.beta[k + 1, s] * value.weight[k, s] * work.scale[k]
            change = lanes.maximum(lanes.minimum(change, LARGEST_BETA), -LARGEST_BETA)
            dot.seen[k, s] = change + value.seen[k, s] * dot.weight[k, s]
        retreat(sparse, work, k, YES)
        for m in range(n, n + arrows):
            i, j, a = sparse[0, m], sparse[1, m], m - n
            landing = dot.moved[k, i] * value.seen[k, j] + value.moved[k, i] * dot.seen[k, j]
            change = value.rate[k, a] * _by_rate(sparse, pieces[k], dot.pairs[k], landing, m)
            dot.score[k, a] = change + value.score[k, a] * dot.predictor[k, a]
        for c in range(arrows, value.score.shape[1]):
            e = c - arrows
            s = layout.errors[e, 0] if e < errors else layout.tilts[e - errors]
            dot.score[k, c] = (
                dot.landed[k, s] * value.seen[k, s] + value.landed[k, s] * dot.seen[k, s]
            )
            if e < errors:
                above, below = _shares(pieces[k], value, k, layout.errors[e], c)
                own = dot.predictor[k, c]
                change = above * (own - dot.recorded[k, s]) - below * (own - dot.odds[k, s])
                occupied = value.landed[k, s] * value.seen[k, s]
                dot.score[k, c] = dot.score[k, c] * (above - below) + occupied * change
