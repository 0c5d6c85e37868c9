"""The layout of the panel likelihood's data, and the arrays in which its kernels work.

A *piece* is a span of time with constant rates, which ends in a record of the state. A *segment* is
a run of one subject's pieces. A *block* holds `WIDTH` segments, one in each SIMD lane. A *sweep* is
the forward and backward recursion over a block, and a *tangent* is a derivative along one direction
of the predictors.

A segment's likelihood is start . prod_k [exp(Q_k t_k) J_k diag(w_k)] . 1. Q is the generator, J the
identity or the rates of a move seen as it happened, and w the probability of the record given each
of the n states. B is Qt, with its diagonal shifted so that no entry is negative.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import allocating
from pmc_markov.compute.lanes import INVERSE_FACTORIAL
from pmc_markov.compute.sparse_kernels import by_column
from pmc_markov.core.types import Array, Lanes

# The fields of a piece: its length; 1 if the state can change unseen; the diagonal of J; 1 if J
# holds the rates; 1 if the record can be wrong; and from ALLOWED on, the states that it allows.
DURATION, MOVES, STAY, JUMP, NOISY, ALLOWED = range(6)
# The first axis of `Work.logs`: logarithms, their tangents, and those of one crossing of a piece.
WEIGHT, ALPHA, BETA, DOT_ALPHA, DOT_BETA, MOVE, DOT_MOVE, _KINDS_OF_LOG = range(8)
MOST_TERMS = len(INVERSE_FACTORIAL) - 1


class Layout(NamedTuple):
    """Segments arranged in blocks. A *slot* is the k-th piece of every segment in a block.

    The predictors of a piece are its log rates, then the logits of recording errors, then the log
    weights of `tilts`. A state here is a *cell*: one phase of a user's state, or the whole state if
    it has no phases. With phases or outcomes, the last four arrays say how those predictors follow
    from the given ones, as `link` describes. Otherwise they are empty, and the two are the same.
    """

    # (4, n + arrows): each entry's row; its column; 1 if it is between phases; and 1 if its column
    # is a state in which no record could find someone who had moved there unseen.
    sparse: Array
    errors: Array  # (errors, 2): true state, recorded state
    tilts: Array  # states whose weight is multiplied by exp(predictor)
    depth: Array  # (1,): the most moves that one state needs to reach another
    first_slot: Array  # (blocks + 1,)
    block: Array  # (slots,)
    start: Array  # (blocks, n, WIDTH)
    pieces: Array  # (slots, ALLOWED + n, WIDTH)
    widths: Array  # (3,): how many predictors are given; with the total rates; with the densities
    terms: Array = np.zeros((0, 5), np.int64)  # each row is as `link` describes
    uses: Array = np.zeros(0, np.int64)  # the given predictors that the terms read, end to end
    copies: Array = np.zeros((0, 2), np.int64)  # a predictor, and a given or derived one in its sum
    measures: Array = np.zeros((0, 0, lanes.WIDTH))  # (slots, states + the outcomes' data, WIDTH)


class Pass(NamedTuple):
    """The values in a sweep, or their tangents. All but the last are indexed first by piece."""

    given: Lanes  # the given predictors, and then any derived ones
    given_score: Lanes  # the derivative of the log-likelihood by each of those
    partials: Lanes  # the derivatives of the derived predictors' terms
    predictor: Lanes
    rate: Lanes  # exp(predictor)
    matrix: Lanes  # B, or Qt for a dense piece, whose exponential is by scaling and squaring
    jump: Lanes  # J
    recorded: Lanes  # the numerator of w, before tilts
    odds: Lanes  # its denominator
    tilt: Lanes  # the factor by which predictors multiply each state's weight
    weight: Lanes  # w
    alpha: Lanes  # the forward probabilities before each piece, and after the last
    moved: Lanes  # alpha exp(Qt)
    landed: Lanes  # moved J
    beta: Lanes  # the backward probabilities
    seen: Lanes  # w beta, scaled
    ahead: Lanes  # J seen
    pairs: Lanes  # the derivative by each entry of the matrix
    score: Lanes  # the derivative of the log-likelihood by each predictor
    powers: Lanes  # alpha B^j for all the pieces, end to end


class Work(NamedTuple):
    """Everything that a sweep writes."""

    series: int  # the address of the code that sums the series
    value: Pass
    tangent: Pass
    scale: Lanes  # one over the sum of alpha after each piece
    offset: Array  # where each piece's series begins; a dense piece has none
    jumps: Array  # for each piece, whether J differs from the identity in any lane
    jets: Lanes  # scratch space for a dense piece's exponential and its derivatives
    into: tuple[Array, Array]  # the ways into each state; see `by_column`
    out_of: tuple[Array, Array]  # the ways out of each state
    in_logs: Array  # (1,): whether `log_sweep` did the latest block, with the two arrays below
    logs: Lanes
    sums: Lanes  # of a piece's score, and of its tangent


@allocating
def _carve(memory: Lanes, used: Array, rows: int, columns: int) -> Lanes:
    """Return the next (rows, columns) of `memory`, and add them to the count `used[0]`."""
    used[0] += rows * columns
    return memory[used[0] - rows * columns : used[0]].reshape((rows, columns))


@allocating
def _new_pass(layout: Layout, memory: Lanes, used: Array, count: int, terms: int) -> Pass:
    """Carve a `Pass` for `count` pieces, whose series have `terms` terms in all."""
    n, entries = layout.start.shape[1], layout.sparse.shape[1]
    predictors = entries - n + len(layout.errors) + len(layout.tilts)
    wide = _carve(memory, used, 3 * count, predictors).reshape((np.int64(3), count, predictors))
    sparse = _carve(memory, used, 3 * count, entries).reshape((np.int64(3), count, entries))
    v = _carve(memory, used, 10 * (count + 1), n).reshape((np.int64(10), count + 1, n))
    given, given_score = wide[0], wide[2]
    if len(layout.copies):
        given = _carve(memory, used, count, layout.widths[2])
        given_score = _carve(memory, used, count, layout.widths[2])
    partials, series = _carve(memory, used, count, len(layout.uses)), _carve(memory, used, terms, n)
    return Pass(
        given, given_score, partials, wide[0], wide[1], sparse[0], sparse[1], v[0], v[1], v[2],
        v[3], v[4], v[5], v[6], v[7], v[8], v[9], sparse[2], wide[2], series,
    )  # fmt: skip


@allocating
def new_work(layout: Layout, series: int, first: int, last: int) -> Work:
    """Allocate a `Work` that fits the longest of the blocks in `range(first, last)`."""
    count, n, entries = 1, layout.start.shape[1], layout.sparse.shape[1]
    for block in range(first, last):
        count = max(count, layout.first_slot[block + 1] - layout.first_slot[block])
    # Room for 24 terms a piece, and some long series. A piece that finds none left is squared.
    terms = min(count * (MOST_TERMS + 1), 4096 + 24 * count)
    predictors = entries - n + len(layout.errors) + len(layout.tilts)
    each = 3 * predictors + 3 * entries + 10 * n + 2 * layout.widths[2] + len(layout.uses)
    # The allocator keeps one large piece of memory for the next call. Several would go back to the
    # system, and taking them again costs more than the sweep.
    memory, used = lanes.empty((2 * ((count + 1) * each + terms * n),)), np.zeros(1, np.int64)
    value = _new_pass(layout, memory, used, count, terms)
    tangent = _new_pass(layout, memory, used, count, terms)
    offset = np.zeros(count + 1, np.int64)
    rows, columns = layout.sparse[0], layout.sparse[1]
    scale, jets = lanes.empty((count,)), lanes.empty((3, 4, n, n))
    into, out_of = by_column(rows, columns, n), by_column(columns, rows, n)
    logs, sums = lanes.empty((_KINDS_OF_LOG, count + 1, n)), lanes.empty((2, predictors))
    in_logs, jumps = np.zeros(1, np.bool_), np.zeros(count, np.bool_)
    return Work(
        series, value, tangent, scale, offset, jumps, jets, into, out_of, in_logs, logs, sums
    )
