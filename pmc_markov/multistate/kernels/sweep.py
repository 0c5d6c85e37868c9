"""The scaled forward and backward recursions of the panel likelihood, with their derivatives.

A *segment* is a run of one subject's *pieces*, which are spans of constant rates that each end in a
record. Its likelihood is

    start . prod_k [exp(Q_k t_k) J_k diag(w_k)] . 1,

where J is the identity, the rates of a move seen as it happened, or their sum; w is the probability
of the record given each true state. A *block* holds one segment in each SIMD lane. The recursions
are Rabiner's (1989), and `layout.Pass` says what each array holds. The *score* is the gradient with
respect to a piece's predictors, and a *tangent* (`dot`) is a derivative along one direction of the
predictors.

One scale serves all the states, so a probability could underflow and matter later. A possible
state's probability is therefore raised to a floor. If that proves to have mattered, `log_sweep`
takes over.
"""

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner
from pmc_markov.core.types import Lanes
from pmc_markov.multistate.kernels.layout import Layout, Work
from pmc_markov.multistate.kernels.link import link, link_tangent, pull_back
from pmc_markov.multistate.kernels.log_sweep import log_sweep
from pmc_markov.multistate.kernels.piece import NO, YES, advance, clear, retreat
from pmc_markov.multistate.kernels.piece_terms import (
    IMPOSSIBLE,
    prepare,
    prepare_tangent,
    score,
    score_tangent,
)

LARGEST_BETA = 1e280  # where a state cannot be occupied, its beta is unused and could overflow
_FLOOR = 1e-150  # the least chance of a possible state, given the records so far
_MATTERS = 1e-20  # its chance given every record, above which that floor has changed the answer
_SURPRISE = 1e-50  # a record's chance, below which a raised weight may be more than the floor


@inner
def _forward(layout: Layout, start: Lanes, pieces: Lanes, work: Work) -> tuple[Lanes, Lanes, bool]:
    """Run the forward recursion, alpha[k + 1] = alpha[k] exp(Qt) J diag(w) / c[k].

    alpha[k] is the probability of each state before piece k given the records so far, and c[k] is
    the probability of that piece's record. `work.scale` keeps 1 / c. Returns the sum of log c, the
    log of the factors taken out of the pieces, and whether any probability was too small to trust.
    """
    value = work.value
    n, total, taken, too_small = len(start), lanes.fill(0.0), lanes.fill(0.0), lanes.fill(0.0)
    hidden = len(pieces) > 1 or len(layout.tilts) > 0
    for s in range(n):
        value.alpha[0, s] = start[s]
    for k in range(len(pieces)):
        taken += prepare(layout, pieces[k], work, k)
        advance(layout.sparse, work, k, NO)
        chance = lanes.fill(0.0)
        for s in range(n):
            chance += value.landed[k, s] * value.weight[k, s]
        total += lanes.log(chance)
        work.scale[k] = lanes.where(chance >= IMPOSSIBLE, 1.0 / chance, 0.0)
        for s in range(n):
            value.alpha[k + 1, s] = value.landed[k, s] * (value.weight[k, s] * work.scale[k])
        for s in range(n if hidden else 0):
            least = lanes.where(lanes.minimum(value.landed[k, s], value.weight[k, s]), _FLOOR, 0.0)
            too_small += (value.alpha[k + 1, s] < least) + (chance < _SURPRISE)
            value.alpha[k + 1, s] = lanes.maximum(value.alpha[k + 1, s], least)
    return total, taken, lanes.anywhere(too_small)


@inner
def _backward(layout: Layout, pieces: Lanes, work: Work) -> None:
    """Run the backward recursion from ones, and fill in each piece's score.

    beta[k] = exp(Qt) J diag(w) beta[k + 1] / c[k] is the probability of the later records from each
    state, over their probability given the earlier ones. So alpha * beta is the probability of each
    state given every record.
    """
    value, n = work.value, layout.start.shape[1]
    for s in range(n):
        value.beta[len(pieces), s] = 1.0
    for k in range(len(pieces) - 1, -1, -1):
        for s in range(n):
            seen = value.beta[k + 1, s] * value.weight[k, s] * work.scale[k]
            value.seen[k, s] = lanes.minimum(seen, LARGEST_BETA)
        retreat(layout.sparse, work, k, NO)
        score(layout, pieces[k], value, k)


@inner
def _floor_mattered(work: Work, count: int) -> bool:
    """Return whether underflow, or the floor against it, may have changed any lane's answer."""
    alpha, beta, suspect = work.value.alpha, work.value.beta, lanes.fill(0.0)
    for k in range(1, count + 1):
        suspect += (work.scale[k - 1] == 0.0) + (work.scale[k - 1] * _SURPRISE > 1.0)
        for s in range(alpha.shape[1]):
            suspect += (alpha[k, s] == _FLOOR) * (beta[k, s] > _MATTERS / _FLOOR)
    return lanes.anywhere(suspect)


@inner
def sweep(layout: Layout, block: int, work: Work, scores: bool) -> Lanes:
    """Return the log-likelihood of each segment of a block, from `work.value.given`.

    If `scores` is set, it also fills in `work.value.given_score`.
    """
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    densities = link(layout, block, work.value) if len(layout.copies) else lanes.fill(0.0)
    total, taken, too_small = _forward(layout, lanes.as_lanes(layout.start)[block], pieces, work)
    if scores or too_small:
        _backward(layout, pieces, work)
    work.in_logs[0] = too_small and _floor_mattered(work, len(pieces))
    if work.in_logs[0]:
        total = log_sweep(layout, block, pieces, work, NO)
    if scores and len(layout.copies):
        pull_back(layout, block, work.value, work.value, NO)
    return total + taken + densities


@inner
def _tangents(layout: Layout, pieces: Lanes, work: Work) -> None:
    """Fill in `work.tangent.score`, the change in the score along `work.tangent.predictor`.

    Each step is the product rule on the same step of `_forward` or `_backward`. The scales are held
    fixed, and the change in the likelihood itself is taken out once, in the last beta.
    """
    value, dot, n, count = work.value, work.tangent, layout.start.shape[1], len(pieces)
    clear(dot.alpha[0])
    for k in range(count):
        prepare_tangent(layout, pieces[k], work, k)
        advance(layout.sparse, work, k, YES)
        for s in range(n):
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
        retreat(layout.sparse, work, k, YES)
        score_tangent(layout, pieces[k], work, k)


@inner
def sweep_tangent(layout: Layout, block: int, work: Work) -> None:
    """Fill in `work.tangent.given_score`, the change in the score along `work.tangent.given`.

    `sweep` must have run on the block, with scores.
    """
    pieces = lanes.as_lanes(layout.pieces)[layout.first_slot[block] : layout.first_slot[block + 1]]
    if len(layout.copies):
        link_tangent(layout, block, work.value, work.tangent)
    if work.in_logs[0]:
        log_sweep(layout, block, pieces, work, YES)
    else:
        _tangents(layout, pieces, work)
    if len(layout.copies):
        pull_back(layout, block, work.value, work.tangent, YES)
