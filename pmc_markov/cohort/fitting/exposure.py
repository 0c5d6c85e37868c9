"""A cohort's expected time in each state."""

import numpy as np

from pmc_markov.cohort.data.chain import Chain
from pmc_markov.cohort.data.runs import Cohort
from pmc_markov.cohort.fitting.problem import forward
from pmc_markov.compute.exposure import cycle_weights, discounted_step
from pmc_markov.core.types import Array, Numbers
from pmc_markov.tables.states import reachable

_LEAK = 1e-13  # stands in for a discount of zero, so that the sum over all time can be solved


def _dense(chain: Chain, weights: Array) -> Array:
    """(draws, cells, cells), without the counters: one period's probabilities, or its rates."""
    n = chain.first_cell[-1]
    real = (chain.edges[:, :2] < n).all(axis=1)
    matrix = np.zeros((len(weights), n, n))
    matrix[:, chain.edges[real, 0], chain.edges[real, 1]] = weights[:, real]
    return matrix - np.eye(n) * matrix.sum(axis=2, keepdims=True) * chain.diagram.continuous


def _for_ever(shares: Array, loss: Array) -> Array:
    """x such that x @ loss = shares; NaN where the period is impossible."""
    known = np.isfinite(loss).all(axis=(1, 2), keepdims=True)
    loss = np.where(known, loss, np.eye(len(loss[0]))) + _LEAK * np.eye(len(loss[0]))
    return np.where(known, np.linalg.solve(loss.swapaxes(1, 2), shares[..., None]), np.nan)[..., 0]


def _summed(
    chain: Chain, cohort: Cohort, weights: Array, ends: Array, discount: float, rule: str | Numbers
) -> Array:
    n, last = chain.first_cell[-1], len(cohort.step)
    shares = forward(chain, cohort, weights)[..., :n]
    shares = shares * (1 + discount) ** -np.arange(last + 1.0)[:, None]
    totals = []
    for end in ends:
        if end >= 0:
            totals.append(cycle_weights(rule, end) @ shares[:, : end + 1])
            continue
        step = _dense(chain, weights[:, cohort.step[-1]]) / (1 + discount)
        later = _for_ever(shares[:, last], np.eye(n) - step)
        first = cycle_weights(rule, 1)[0] - 1  # with no end, only the first time is corrected
        totals.append(shares[:, :last].sum(axis=1) + first * shares[:, 0] + later)
    return np.stack(totals, axis=1)


def _integrated(
    chain: Chain, cohort: Cohort, weights: Array, ends: Array, discount: float
) -> Array:
    n, rate = chain.first_cell[-1], float(np.log1p(discount))
    shares = np.tile(cohort.initial[:n], (len(weights), 1, 1))
    totals = [np.zeros((len(weights), n))]
    for period in cohort.step:
        generator = _dense(chain, weights[:, period])
        onwards, within = discounted_step(generator, rate, cohort.lengths[period])
        totals.append(totals[-1] + (shares @ within)[:, 0])
        shares = shares @ onwards
    totals.append(totals[-1] + _for_ever(shares[:, 0], rate * np.eye(n) - generator))
    return np.stack([totals[end] for end in ends], axis=1)


def time_in_states(
    chain: Chain, cohort: Cohort, theta: Array, ends: Array, discount: float, rule: str | Numbers
) -> Array:
    """(draws, ends, states). An end is a number of steps, or -1 to repeat the last for ever."""
    weights = chain.weights(cohort.columns, theta)[0]
    if chain.diagram.continuous:
        by_cell = _integrated(chain, cohort, weights, ends, discount)
    else:
        by_cell = _summed(chain, cohort, weights, ends, discount, rule)
    totals = by_cell @ chain.membership[: chain.first_cell[-1]]
    if not discount:
        reach = reachable(chain.diagram.matrix > 0)
        never_left = ~(reach & ~reach.T).any(axis=1)
        reached = reach[cohort.initial @ chain.membership > 0].any(axis=0)
        totals[:, ends < 0] += np.where(never_left & reached, np.inf, 0)
    return totals
