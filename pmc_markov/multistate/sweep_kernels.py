"""The scaled forward and backward recursions over one block of segments, with their tangents.

A segment is a run of *pieces* of constant rates. Its likelihood is

    start . prod_k [exp(Q_k t_k) J_k diag(w_k)] . 1,

where J is the identity, or holds the rates of a move seen as it happened, and w is the chance of
the record given each true state. A block holds one segment in each lane.

Only a vector times exp(Qt) is needed. With x the largest exit rate times t, B = Qt + xI has no
negative entry, and exp(Qt) = e^-x sum_j B^j / j! suffers no cancellation. Where x is large,
scaling and squaring takes over. Sparse matrices are n diagonal entries, then one for each arrow.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.core import lanes
from pmc_markov.core.jit import allocating, inner
from pmc_markov.core.lanes import INVERSE_FACTORIAL
from pmc_markov.core.matrix_kernels import exponentiate
from pmc_markov.core.sparse_kernels import by_column, gather
from pmc_markov.core.types import Array, Lanes

# The fields of a piece; the states that its record allows follow from ALLOWED on.
DURATION, MOVES, STAY, JUMP, NOISY, ALLOWED = range(6)
LARGEST_SERIES = 32.0
OVERFLOW = 1e12
_NO, _YES = np.False_, np.True_  # Numba would compile a function again for each plain literal
_MOST_TERMS = len(INVERSE_FACTORIAL) - 1


class Layout(NamedTuple):
    """Segments arranged in blocks. A *slot* is the k-th piece of every segment in a block.

    The predictors of a piece are its log rates, then the logits of recording errors, then
    the log weights of `tilts`.
    """

    sparse: Array  # (2, n + arrows): the row and the column of each entry
    errors: Array  # (errors, 2): true state, recorded state
    tilts: Array  # states whose weight is multiplied by exp(predictor)
    depth: Array  # (1,): the most moves that one state needs to reach another
    first_slot: Array  # (blocks + 1,)
    block: Array  # (slots,)
    start: Array  # (blocks, n, WIDTH)
    pieces: Array  # (slots, ALLOWED + n, WIDTH)


class Pass(NamedTuple):
    """The values in a sweep, or their tangents. The first axis is the piece."""

    predictor: Lanes
    rate: Lanes  # exp(predictor)
    matrix: Lanes  # B, or Qt for a dense piece
    jump: Lanes  # J
    recorded: Lanes  # the numerator of w, before tilts
    odds: Lanes  # its denominator
    tilt: Lanes
    weight: Lanes  # w
    alpha: Lanes  # before each piece, and after the last
    moved: Lanes  # alpha exp(Qt)
    landed: Lanes  # moved J
    beta: Lanes
    seen: Lanes  # w beta, scaled
    ahead: Lanes  # J seen
    pairs: Lanes  # the derivative by each entry of the matrix
    score: Lanes
    powers: Lanes  # alpha B^j for all the pieces, end to end
    horner: Lanes  # the partial sums of exp(B) ahead, likewise


class Work(NamedTuple):
    """Everything that a sweep writes."""

    value: Pass
    tangent: Pass
    scale: Lanes  # one over the sum of alpha after each piece
    offset: Array  # where each piece's series begins; a dense piece has none
    jets: Lanes
    into: tuple[Array, Array]  # the ways into each state; see `by_column`
    out_of: tuple[Array, Array]


@allocating
def _new_pass(layout: Layout, count: int, terms: int) -> Pass:
    n, entries = layout.start.shape[1], layout.sparse.shape[1]
    predictors = entries - n + len(layout.errors) + len(layout.tilts)
    wide = lanes.empty((3, count, predictors))
    sparse = lanes.empty((3, count, entries))
    v, series = lanes.empty((10, count + 1, n)), lanes.empty((2, terms, n))
    return Pass(
        wide[0], wide[1], sparse[0], sparse[1], v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7],
        v[8], v[9], sparse[2], wide[2], series[0], series[1],
    )  # fmt: skip


@allocating
def new_work(layout: Layout, first: int, last: int) -> Work:
    """Room for the longest of the blocks from `first` to `last`."""
    count, n = 1, layout.start.shape[1]
    for block in range(first, last):
        count = max(count, layout.first_slot[block + 1] - layout.first_slot[block])
    terms = min(count * (_MOST_TERMS + 1), 4096 + 24 * count)
    value = _new_pass(layout, count, terms)
    tangent = _new_pass(layout, count, terms)
    offset = np.zeros(count + 1, np.int64)
    rows, columns = layout.sparse[0], layout.sparse[1]
    scale, jets = lanes.empty((count,)), lanes.empty((3, 4, n, n))
    into, out_of = by_column(rows, columns, n), by_column(columns, rows, n)
    return Work(value, tangent, scale, offset, jets, into, out_of)


@inner
def _clear(vector: Lanes) -> None:
    for i in range(len(vector)):
        vector[i] = 0.0


@inner
def _add_product(rows: Array, columns: Array, matrix: Lanes, vector: Lanes, out: Lanes) -> None:
    """out += vector @ matrix. Swap `rows` and `columns` for matrix @ vector."""
    for m in range(len(rows)):
        out[columns[m]] += vector[rows[m]] * matrix[m]


@inner
def _series(work: Work, k: int, backwards: bool, tangent: bool) -> None:
    """Fill in the `powers` of piece k, or its `horner` sums if `backwards`; or their tangents."""
    p, low, high = work.value, work.offset[k], work.offset[k + 1]
    own = work.tangent if tangent else p
    ways, first = work.out_of if backwards else work.into
    out, values = (own.horner, p.horner) if backwards else (own.powers, p.powers)
    matrix = p.matrix[k]
    change = own.matrix[k]
    base = own.ahead[k] if backwards else own.alpha[k]
    for s in range(len(base)):
        out[low, s] = base[s] * (INVERSE_FACTORIAL[high - 1 - low] if backwards else 1.0)
    for j in range(low + 1, high):
        before, plain, after = out[j - 1], values[j - 1], out[j]
        for s in range(len(base)):
            entry = base[s] * INVERSE_FACTORIAL[high - 1 - j] if backwards else lanes.fill(0.0)
            if tangent:
                entry = gather(ways, first, s, change, plain, entry)
            after[s] = gather(ways, first, s, matrix, before, entry)


@inner
def _add_pairs(out_of: tuple[Array, Array], powers: Lanes, horner: Lanes, out: Lanes) -> None:
    """out[m] += the derivative of alpha exp(B) beta by entry m of B."""
    terms, (ways, first) = len(powers) - 1, out_of
    for s in range(powers.shape[1]):
        low, high = first[s], first[s + 1]
        # Two entries of a row at a time share their loads. An absorbing row needs none.
        for w in range(low, high if high > low + 1 else low, 2):
            one, other = ways[w], ways[min(w + 1, high - 1)]
            total, other_total = out[one[0]], out[other[0]]
            for j in range(terms):
                power, ahead = powers[j, s], horner[np.uint64(terms - 1 - j)]
                total += power * ahead[one[1]]
                other_total += power * ahead[other[1]]
            out[one[0]], out[other[0]] = total, other_total


@inner
def _terms(x: float, depth: int) -> int:
    """The degree at which the Poisson tail is negligible, even for entries `depth` moves away."""
    if x == 0.0:
        return 0
    degree, term = depth, x / (depth + 1)  # the next one, over that of `depth`
    while degree < x or term > 1e-12:
        degree += 1
        term *= x / (degree + 1)
    return min(degree, _MOST_TERMS)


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


@inner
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
    length = _terms(x, layout.depth[0]) + 1 if x <= LARGEST_SERIES else 0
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
def _dense(sparse: Array, work: Work, k: int, adjoint: bool, tangent: bool) -> Lanes:
    """The exponential of the jet [Qt, ahead alpha, and their tangents], or of the parts wanted."""
    p, d, n = work.value, work.tangent, work.jets.shape[2]
    half = 2 if adjoint else 1
    parts = 2 * half if tangent else half
    jet = work.jets[0, :parts]
    for i in range(n):
        for part in range(parts):
            _clear(jet[part, i])
        for j in range(n if adjoint else 0):
            jet[1, i, j] = p.ahead[k, i] * p.alpha[k, j]
            if tangent:
                jet[3, i, j] = d.ahead[k, i] * p.alpha[k, j] + p.ahead[k, i] * d.alpha[k, j]
    for m in range(sparse.shape[1]):
        jet[0, sparse[0, m], sparse[1, m]] = p.matrix[k, m]
        if tangent:
            jet[half, sparse[0, m], sparse[1, m]] = d.matrix[k, m]
    exponentiate(jet, work.jets[1, :parts], work.jets[2, :parts])
    own = d if tangent else p
    out = own.beta[k] if adjoint else own.moved[k]
    _clear(out)
    for i in range(n):
        for j in range(n):
            entry = work.jets[1, 0, i, j]
            if adjoint:
                out[i] += entry * own.ahead[k, j]
            else:
                out[j] += entry * own.alpha[k, i]
            if tangent and adjoint:
                out[i] += work.jets[1, 2, i, j] * p.ahead[k, j]
            elif tangent:
                out[j] += work.jets[1, 1, i, j] * p.alpha[k, i]
    for m in range(sparse.shape[1] if adjoint else 0):
        own.pairs[k, m] = work.jets[1, parts - 1, sparse[1, m], sparse[0, m]]


@inner
def _advance(sparse: Array, work: Work, k: int, tangent: bool) -> None:
    """`moved` and `landed` for piece k, or their tangents."""
    p, rows, columns = work.value, sparse[0], sparse[1]
    own = work.tangent if tangent else p
    low = work.offset[k]
    high = work.offset[k + 1]
    if low == high:
        _dense(sparse, work, k, _NO, tangent)
    else:
        _series(work, k, _NO, tangent)
        powers = own.powers[low:high]
        for s in range(powers.shape[1]):
            series = powers[0, s]
            for j in range(1, len(powers)):
                series += powers[j, s] * INVERSE_FACTORIAL[j]
            own.moved[k, s] = series
    _clear(own.landed[k])
    _add_product(rows, columns, p.jump[k], own.moved[k], own.landed[k])
    if tangent:
        _add_product(rows, columns, own.jump[k], p.moved[k], own.landed[k])


@inner
def _retreat(sparse: Array, work: Work, k: int, tangent: bool) -> None:
    """`ahead`, `beta` and `pairs` for piece k from `seen`, or their tangents."""
    p, rows, columns = work.value, sparse[0], sparse[1]
    own = work.tangent if tangent else p
    low = work.offset[k]
    high = work.offset[k + 1]
    _clear(own.ahead[k])
    _add_product(columns, rows, p.jump[k], own.seen[k], own.ahead[k])
    if tangent:
        _add_product(columns, rows, own.jump[k], p.seen[k], own.ahead[k])
    if low == high:
        _dense(sparse, work, k, _YES, tangent)
        return
    horner, degree = own.horner[low:high], high - low - 1
    _series(work, k, _YES, tangent)
    for s in range(horner.shape[1]):
        own.beta[k, s] = horner[degree, s]
    _clear(own.pairs[k])
    _add_pairs(work.out_of, p.powers[low:high], horner, own.pairs[k])
    if tangent:
        _add_pairs(work.out_of, own.powers[low:high], p.horner[low:high], own.pairs[k])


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


@inner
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
        _advance(sparse, work, k, _NO)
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
        _retreat(sparse, work, k, _NO)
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
    _clear(d.alpha[0])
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
        _advance(sparse, work, k, _YES)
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
        _retreat(sparse, work, k, _YES)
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
