"""The scaled forward and backward recursions over one block of segments, with their tangents.

A segment is a run of *pieces* of constant rates. Its likelihood is

    start . prod_k [exp(Q_k t_k) J_k diag(w_k)] . 1,

where J is the identity, or holds the rates of a move seen as it happened, and w is the chance of
the record given each true state. A block holds one segment in each lane.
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

LARGEST_SERIES = 32.0
OVERFLOW = 1e12


@inner
def _fill_matrices(sparse: Array, piece: Lanes, own: Pass, k: int, stay: Lanes) -> None:
    """Qt and J. They are linear in the rates, so this serves for tangents too."""
    n = own.alpha.shape[1]
    for s in range(n):
        own.matrix[k, s], own.jump[k, s] = 0.0, stay
    for m in range(n, sparse.shape[1]):
        flow = own.rate[k, m - n] * piece[DURATION]
        own.matrix[k, m], own.jump[k, m] = flow * piece[MOVES], own.rate[k, m - n] * piece[JUMP]
        own.matrix[k, sparse[0, m]] -= flow


@inlined
def _prepare(layout: Layout, piece: Lanes, work: Work, k: int) -> Lanes:
    """Fill in piece k from its predictors, and return the log of the factor taken out of it."""
    p, n = work.value, layout.start.shape[1]
    arrows = layout.sparse.shape[1] - n
    sound = lanes.fill(1.0)
    for c in range(p.rate.shape[1]):
        usable = p.predictor[k, c] < 300.0  # false for NaN too
        p.rate[k, c], sound = lanes.where(usable, lanes.exp(p.predictor[k, c]), 0.0), sound * usable
    for a in range(arrows):
        usable = p.rate[k, a] * piece[DURATION] < OVERFLOW
        p.rate[k, a], sound = p.rate[k, a] * usable, sound * usable
    _fill_matrices(layout.sparse, piece, p, k, piece[STAY])
    shift = lanes.fill(0.0)
    for s in range(n):
        shift = lanes.maximum(shift, -p.matrix[k, s])
        p.recorded[k, s], p.odds[k, s], p.tilt[k, s] = piece[ALLOWED + s], 1.0, sound
    x, used = lanes.largest(shift), work.offset[k]
    length = series_degree(x, layout.depth[0]) + 1 if x <= LARGEST_SERIES else 0
    if length == 0 or used + length > len(p.powers):
        length, shift = 0, 0.0
    work.offset[k + 1] = used + length
    for e in range(len(layout.errors)):
        true, odds = layout.errors[e, 0], p.rate[k, arrows + e] * piece[NOISY]
        p.rate[k, arrows + e] = odds
        p.recorded[k, true] += odds * piece[ALLOWED + layout.errors[e, 1]]
        p.odds[k, true] += odds
    for i in range(len(layout.tilts)):
        p.tilt[k, layout.tilts[i]] *= p.rate[k, arrows + len(layout.errors) + i]
    for s in range(n):
        p.matrix[k, s] += shift
        p.weight[k, s] = p.recorded[k, s] * p.tilt[k, s]
        if len(layout.errors):
            p.weight[k, s] /= p.odds[k, s]
    return -shift


@inner
def _by_rate(sparse: Array, piece: Lanes, pairs: Lanes, landing: Lanes, m: int) -> Lanes:
    """The derivative by the rate of entry m, given those by the entries of Qt and of J."""
    within = piece[MOVES] * pairs[m] - pairs[sparse[0, m]]
    return piece[DURATION] * within + piece[JUMP] * landing


@inner
def _shares(piece: Lanes, p: Pass, k: int, error: Array, c: int) -> tuple[Lanes, Lanes]:
    """The parts of w's numerator and of its denominator that come from one recording error."""
    numerator = lanes.maximum(p.recorded[k, error[0]], 1e-300)
    return p.rate[k, c] * piece[ALLOWED + error[1]] / numerator, p.rate[k, c] / p.odds[k, error[0]]


@inlined
def sweep(layout: Layout, block: int, work: Work) -> Lanes:
    """The block's log-likelihoods, from `work.value.predictor`. It fills in `score`."""
    p, sparse, n = work.value, layout.sparse, layout.start.shape[1]
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    start = lanes.as_lanes(layout.start)[block]
    arrows = sparse.shape[1] - n
    count = len(pieces)
    for s in range(n):
        p.alpha[0, s] = start[s]
    log_likelihood = lanes.fill(0.0)
    for k in range(count):
        log_likelihood += _prepare(layout, pieces[k], work, k)
        advance(sparse, work, k, NO)
        chance = lanes.fill(0.0)
        for s in range(n):
            chance += p.landed[k, s] * p.weight[k, s]
        log_likelihood += lanes.log(chance)
        work.scale[k] = lanes.where(chance >= 1e-300, 1.0 / chance, 0.0)
        for s in range(n):
            p.alpha[k + 1, s] = p.landed[k, s] * p.weight[k, s] * work.scale[k]
    for s in range(n):
        p.beta[count, s] = 1.0
    for k in range(count - 1, -1, -1):
        for s in range(n):
            # Where a state cannot be occupied, its beta is unused and could overflow.
            p.seen[k, s] = lanes.minimum(p.beta[k + 1, s] * p.weight[k, s] * work.scale[k], 1e280)
        retreat(sparse, work, k, NO)
        for m in range(n, n + arrows):
            landing = p.moved[k, sparse[0, m]] * p.seen[k, sparse[1, m]]
            by_rate = _by_rate(sparse, pieces[k], p.pairs[k], landing, m)
            p.score[k, m - n] = p.rate[k, m - n] * by_rate
        for e in range(len(layout.errors)):
            true = layout.errors[e, 0]
            above, below = _shares(pieces[k], p, k, layout.errors[e], arrows + e)
            p.score[k, arrows + e] = p.landed[k, true] * p.seen[k, true] * (above - below)
        for i in range(len(layout.tilts)):
            s = layout.tilts[i]
            p.score[k, arrows + len(layout.errors) + i] = p.landed[k, s] * p.seen[k, s]
    return log_likelihood


@inner
def sweep_tangent(layout: Layout, block: int, work: Work) -> None:
    """After `sweep`: the change in `score` along `work.tangent.predictor`.

    The tangents of `recorded`, `odds` and `weight` are those of their logarithms.
    """
    p = work.value
    d = work.tangent
    sparse = layout.sparse
    n = layout.start.shape[1]
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    arrows = sparse.shape[1] - n
    errors = len(layout.errors)
    count = len(pieces)
    clear(d.alpha[0])
    for k in range(count):
        for a in range(arrows):
            d.rate[k, a] = p.rate[k, a] * d.predictor[k, a]
        _fill_matrices(sparse, pieces[k], d, k, lanes.fill(0.0))
        for s in range(n):
            d.recorded[k, s], d.odds[k, s], d.tilt[k, s] = 0.0, 0.0, 0.0
        for e in range(errors):
            above, below = _shares(pieces[k], p, k, layout.errors[e], arrows + e)
            d.recorded[k, layout.errors[e, 0]] += above * d.predictor[k, arrows + e]
            d.odds[k, layout.errors[e, 0]] += below * d.predictor[k, arrows + e]
        for i in range(len(layout.tilts)):
            d.tilt[k, layout.tilts[i]] += d.predictor[k, arrows + errors + i]
        advance(sparse, work, k, YES)
        for s in range(n):
            d.weight[k, s] = d.recorded[k, s] - d.odds[k, s] + d.tilt[k, s]
            change = d.landed[k, s] + p.landed[k, s] * d.weight[k, s]
            d.alpha[k + 1, s] = change * p.weight[k, s] * work.scale[k]
    growth = lanes.fill(0.0)
    for s in range(n):
        growth += d.alpha[count, s]
    for s in range(n):
        d.beta[count, s] = -growth  # the score is divided by the likelihood
    for k in range(count - 1, -1, -1):
        for s in range(n):
            change = d.beta[k + 1, s] * p.weight[k, s] * work.scale[k]
            change = lanes.maximum(lanes.minimum(change, 1e280), -1e280)
            d.seen[k, s] = change + p.seen[k, s] * d.weight[k, s]
        retreat(sparse, work, k, YES)
        for m in range(n, n + arrows):
            i, j, a = sparse[0, m], sparse[1, m], m - n
            landing = d.moved[k, i] * p.seen[k, j] + p.moved[k, i] * d.seen[k, j]
            change = p.rate[k, a] * _by_rate(sparse, pieces[k], d.pairs[k], landing, m)
            d.score[k, a] = change + p.score[k, a] * d.predictor[k, a]
        for c in range(arrows, p.score.shape[1]):
            e = c - arrows
            s = layout.errors[e, 0] if e < errors else layout.tilts[e - errors]
            d.score[k, c] = d.landed[k, s] * p.seen[k, s] + p.landed[k, s] * d.seen[k, s]
            if e < errors:
                above, below = _shares(pieces[k], p, k, layout.errors[e], c)
                own = d.predictor[k, c]
                change = above * (own - d.recorded[k, s]) - below * (own - d.odds[k, s])
                occupied = p.landed[k, s] * p.seen[k, s]
                d.score[k, c] = d.score[k, c] * (above - below) + occupied * change
