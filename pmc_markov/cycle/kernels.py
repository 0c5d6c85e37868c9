"""Kernels for powers of matrices, and for accelerated EM on counts seen after several cycles.

P is the matrix for one cycle, and N a table of moves over k cycles. With M = P^k and W = N / M, the
gradient G of sum(N log M) comes from one reverse pass over the products that build M. P * G is the
expected number of one-cycle moves, whose rows EM normalises.

A *jet* is a matrix with its directional derivatives, stacked as *parts*: a function f takes the jet
[A, E] to [f(A), Df(A)[E]]. A *lane* is one slot of a SIMD vector. The kernels work on `WIDTH`
matrices at once, with one in each lane.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.matrix_kernels import (
    add_to,
    blas_wins,
    from_lanes,
    multiply,
    product_by_blas,
    to_lanes,
)
from pmc_markov.core.types import Array, Lanes


@kernel
def power_jets(jets: Array, exponent: Array) -> tuple[Array]:
    """Raise each jet in `jets` (batch, parts, n, n) to the power `exponent[0]`, at least 1.

    Returns a tuple of one array, shaped like `jets`. The method is repeated squaring.
    """
    result, bits = np.zeros_like(jets), 0
    while exponent[0] >> (bits + 1):
        bits += 1
    if blas_wins(jets):
        for k in range(len(jets)):
            power, spare, term = jets[k].copy(), np.empty_like(jets[k]), np.empty_like(jets[k, 0])
            for bit in range(bits - 1, -1, -1):
                product_by_blas(power, power, spare, term)
                if exponent[0] >> bit & 1:
                    product_by_blas(spare, jets[k], power, term)
                else:
                    power, spare = spare, power
            add_to(1.0, power, result[k])
        return (result,)
    work = lanes.empty((3, *jets.shape[1:]))
    for first in range(0, len(jets), WIDTH):
        to_lanes(jets, first, work[0])
        latest = 0
        for bit in range(bits - 1, -1, -1):
            multiply(work[latest], work[latest], work[1 + latest % 2])
            latest = 1 + latest % 2
            if exponent[0] >> bit & 1:
                multiply(work[latest], work[0], work[1 + latest % 2])
                latest = 1 + latest % 2
        from_lanes(work[latest], first, result)
    return (result,)


class Plan(NamedTuple):
    """The products that build P's observed powers, and the constraints on P.

    The matrices are numbered as *nodes*: node 0 is P, and node k + 1 is the result of product k.
    """

    products: Array  # (products, 2): the nodes to multiply
    observed: Array  # (gaps,): the node of each table of counts
    floor: Array  # (n, n): bounds on the diagonal, and the entries that are held
    movable: Array  # (n, n): 1 for an entry that is neither held nor forbidden, else 0
    room: Array  # (n,): what each row has above its floor


@inner
def _add_product(left: Lanes, right: Lanes, out: Lanes) -> None:
    """Add the matrix product `left @ right` to `out`."""
    for i in range(len(out)):
        for j in range(len(out)):
            entry = out[i, j]
            for k in range(len(out)):
                entry += left[i, k] * right[k, j]
            out[i, j] = entry


@inner
def _add_adjoints(left: Lanes, right: Lanes, bar: Lanes, by_left: Lanes, by_right: Lanes) -> None:
    """Pull `bar`, the derivative by `left @ right`, back to the two factors.

    Adds `bar @ right.T` to `by_left`, and `left.T @ bar` to `by_right`.
    """
    for i in range(len(bar)):
        for j in range(len(bar)):
            left_term, right_term = lanes.fill(0.0), lanes.fill(0.0)
            for k in range(len(bar)):
                left_term += bar[i, k] * right[j, k]
                right_term += left[k, i] * bar[k, j]
            by_left[i, j] += left_term
            by_right[i, j] += right_term


@inner
def _em_step(
    plan: Plan, counts: Lanes, source: Lanes, out: Lanes, work: Lanes, value: bool
) -> Lanes:
    """Take one EM step from the matrix `source`, and write the new matrix into `out`.

    Returns the log-likelihood at `source` if `value` is set, and otherwise zero.

    `nodes` holds the powers of P, as `plan` builds them, and `bars` the derivative of the
    log-likelihood by each. All are (n, n), with one start in each lane.
    """
    nodes, bars, n = work[0], work[1], len(source)
    for node in range(len(nodes)):
        for i in range(n):
            for j in range(n):
                nodes[node, i, j], bars[node, i, j] = source[i, j] if node == 0 else 0.0, 0.0
    # E step: the powers, then their derivatives back down to G = bars[0].
    for k in range(len(plan.products)):
        _add_product(nodes[plan.products[k, 0]], nodes[plan.products[k, 1]], nodes[k + 1])
    total = lanes.fill(0.0)
    for gap in range(len(counts)):
        for i in range(n):
            for j in range(n):
                chance = lanes.maximum(nodes[plan.observed[gap], i, j], 1e-200)
                bars[plan.observed[gap], i, j] = counts[gap, i, j] / chance
                if value:
                    total += counts[gap, i, j] * lanes.log(chance)
    for k in range(len(plan.products) - 1, -1, -1):
        a, b = plan.products[k, 0], plan.products[k, 1]
        _add_adjoints(nodes[a], nodes[b], bars[k + 1], bars[a], bars[b])
    # M step: normalise each row of P * G, with the diagonal held at or above its bound.
    for i in range(n):
        away, lower = lanes.fill(1e-200), plan.floor[i, i] * plan.movable[i, i]
        share = plan.room[i] + lower  # the total of the entries that can move
        for j in range(n):
            out[i, j] = source[i, j] * (bars[0, i, j] + 1e-100) * plan.movable[i, j]
            away += out[i, j] if j != i else 0.0
        stay = lanes.maximum(share * out[i, i] / (out[i, i] + away), lower)
        scale = lanes.minimum(share / (out[i, i] + away), plan.room[i] / away)
        for j in range(n):
            # Denormal numbers are slow, and an entry this small is as good as zero.
            entry = lanes.maximum(stay if i == j else out[i, j] * scale, 1e-20)
            out[i, j] = lanes.where(source[i, j] * plan.movable[i, j] > 0.0, entry, source[i, j])
    return total


@inner
def _extrapolate(plan: Plan, x: Lanes, longest: Lanes) -> Lanes:
    """Extrapolate from the EM iterates x[0], x[1] and x[2], and write the result into x[1].

    This is SQUAREM (Varadhan and Roland, 2008). With r and v the first and second differences of
    the iterates, it goes to x[0] + 2 a r + a^2 v. The step a, which is returned, is |r| / |v| kept
    between 1 and `longest`. No entry falls below a twentieth of x[2]'s, since EM cannot leave a
    zero.
    """
    n, first, second = x.shape[1], lanes.fill(0.0), lanes.fill(1e-300)
    for i in range(n):
        for j in range(n):
            r, v = x[1, i, j] - x[0, i, j], x[2, i, j] - 2.0 * x[1, i, j] + x[0, i, j]
            first, second = first + r * r, second + v * v
    step = lanes.minimum(lanes.maximum(lanes.sqrt(first / second), 1.0), longest)
    for i in range(n):
        total = lanes.fill(1e-300)
        for j in range(n):
            r, v = x[1, i, j] - x[0, i, j], x[2, i, j] - 2.0 * x[1, i, j] + x[0, i, j]
            floor = plan.floor[i, j]
            ahead = x[0, i, j] + step * (2.0 * r + step * v) - floor
            x[1, i, j] = lanes.maximum(ahead, 0.05 * (x[2, i, j] - floor))
            total += x[1, i, j]
        for j in range(n):
            x[1, i, j] = x[1, i, j] * (plan.room[i] / total) + plan.floor[i, j]
    return step


@kernel
def accelerated_em(
    plan: Plan, counts: Array, starts: Array, rounds: int, stop: Array
) -> tuple[Array, Array]:
    """Run up to `rounds` rounds of EM with SQUAREM's extrapolation, from each of `starts`.

    `starts` is shaped (batch, 1, n, n), and `counts` (batch or 1, gaps, n, n). Returns the final
    matrices, shaped like `starts`, and an array (batch, 1, 1, 2) of each one's log-likelihood and
    its gain in the last five rounds. Another thread can set `stop[0]`, to abandon the work.
    """
    n = starts.shape[2]
    result = np.empty_like(starts)
    scores = np.empty((len(starts), 1, 1, 2))
    x = lanes.empty((4, n, n))
    work = lanes.empty((2, len(plan.products) + 1, n, n))
    seen, score = lanes.empty(counts.shape[1:]), lanes.empty((1, 1, 2))
    for first in range(0, len(starts), WIDTH):
        to_lanes(starts, first, x[:1])
        to_lanes(counts, first, seen)
        longest, earlier = lanes.fill(4.0), lanes.fill(-np.inf)
        for done in range(rounds + 1):
            if stop[0]:
                return result, scores
            here = _em_step(plan, seen, x[0], x[1], work, np.True_)
            if done % 5 == 0:
                score[0, 0, 0], score[0, 0, 1], earlier = here, here - earlier, here
                if done == rounds or lanes.largest(score[0, 0, 1]) < 1e-7:
                    break
            _em_step(plan, seen, x[1], x[2], work, np.False_)
            step = _extrapolate(plan, x, longest)
            better = _em_step(plan, seen, x[1], x[3], work, np.True_) >= here
            # As in the paper, the longest step grows fourfold whenever it is taken with success.
            grown = lanes.where(step >= longest, 4.0 * longest, longest)
            longest = lanes.where(better, grown, lanes.maximum(0.25 * step, 1.0))
            for i in range(n):
                for j in range(n):
                    x[0, i, j] = lanes.where(better, x[3, i, j], x[2, i, j])
        from_lanes(x[:1], first, result)
        from_lanes(score, first, scores)
    return result, scores
