"""The means of a cohort model's targets, as a PyTensor graph of its coefficients.

This mirrors the NumPy code in `data/chain.py` and `kernels/passes.py`. An *edge* is an entry of the
sparse transition matrix, and a *period* stands for all the steps that have the same matrix. The
periods of all the groups are stacked along one axis.
"""

import numpy as np
import pytensor.tensor as pt

from pmc_markov.cohort.data.chain import LinkedChain
from pmc_markov.cohort.data.expression_chain import ExpressionChain
from pmc_markov.cohort.data.runs import Runs
from pmc_markov.cohort.graph.ops import Recur
from pmc_markov.core.types import Array
from pmc_markov.graph.expressions import TENSORS
from pmc_markov.graph.matrix_ops import expm
from pmc_markov.graph.op import as_data
from pmc_markov.graph.types import Tensor
from pmc_markov.projection.sources import DUST

_LINKS = (pt.sigmoid, pt.softplus, lambda x: pt.exp(pt.minimum(x, 300.0)))


def _linked(chain: LinkedChain, runs: Runs, theta: Tensor) -> Tensor:
    """Return the edges' probabilities or rates (periods, edges) for a model with formulas.

    `theta` holds standardised coefficients: one vector, or a row for each group.
    """
    cohorts = runs.cohorts
    (columns,) = as_data([np.concatenate([cohort.columns for cohort in cohorts])])
    if chain.offset:
        theta = pt.concatenate([theta, pt.ones_like(theta[..., :1])], axis=-1)
    if theta.ndim == 2:
        theta = theta[np.repeat(np.arange(len(cohorts)), [len(c.lengths) for c in cohorts])]
    # Products with tables of zeros and ones are quicker than indexing, as are their gradients.
    choose = np.eye(chain.slots[:, 1:].max() + 1)[:, chain.slots[:, 1:].ravel()]
    terms = pt.dot(theta, choose).reshape((-1,) * (theta.ndim - 1) + chain.slot_columns.shape)
    predictors = (columns * terms).sum(axis=2)
    source, _, slot, counts = chain.edges.T
    weights = chain.fixed * (slot < 0)
    for kind in np.unique(chain.slots[:, 0]):
        spread = (np.arange(len(chain.slots))[:, None] == slot) & (chain.slots[:, :1] == kind)
        weights = weights + pt.dot(_LINKS[kind](predictors), 1.0 * spread)
    if chain.diagram.continuous:
        return weights
    rows = 1.0 * (source[:, None] == np.arange(chain.size))
    return weights * pt.dot(1 / pt.dot(weights, rows * counts[:, None]), rows.T)


def _from_expressions(chain: ExpressionChain, runs: Runs, theta: Tensor) -> Tensor:
    """Return the edges' probabilities or rates (periods, edges) for a model with expressions.

    `theta` is on the user's scale. Impossible values are returned as they are, not as NaN.
    """
    (cohort,) = runs.cohorts
    shape = cohort.columns.shape[:2]
    results = chain.program(chain.scope(cohort.columns, theta), TENSORS)
    by_arrow = pt.concatenate([result + np.zeros(shape) for result in results], axis=1)
    used = np.flatnonzero(abs(chain.to_edges).sum(axis=1))  # the others may be NaN
    by_slot = by_arrow if len(used) == chain.to_edges.shape[0] else by_arrow[:, used]
    return chain.still + pt.dot(by_slot, chain.to_edges[used].toarray())


def _matrices(runs: Runs, weights: Tensor) -> Tensor:
    """Return each period's transition probabilities, shaped (periods, entries).

    In discrete time they are the `weights`. In continuous time they are matrix exponentials.
    """
    chain, cohorts = runs.chain, runs.cohorts
    if not chain.diagram.continuous:
        return weights
    lengths = np.concatenate([cohort.lengths for cohort in cohorts])[:, None]
    flows = pt.dot(pt.minimum(weights * lengths, 1e9), chain.to_generator)
    return expm(flows.reshape((-1, chain.size, chain.size))).reshape((-1, chain.size**2))


def target_means(runs: Runs, theta: Tensor) -> Tensor:
    """Return the targets' means (targets,), which are all infinite if a probability is impossible.

    `theta` is standardised for a model with formulas, and on the user's scale for expressions.
    """
    if isinstance(runs.chain, LinkedChain):
        return _read(runs, _linked(runs.chain, runs, theta))
    assert isinstance(runs.chain, ExpressionChain)
    weights = _from_expressions(runs.chain, runs, theta)
    valid = pt.all((weights > -DUST) & (weights < np.inf))
    return pt.where(valid, _read(runs, pt.where(valid, weights, runs.chain.still)), np.inf)


def _read(runs: Runs, weights: Tensor) -> Tensor:
    """Run every group forward under the edges' `weights`, and return the targets' means."""
    chain, cohorts = runs.chain, runs.cohorts
    longest = max(len(cohort.step) for cohort in cohorts)
    offsets = np.cumsum([0, *(len(cohort.lengths) for cohort in cohorts)])
    padded = [np.pad(cohort.step, (0, longest - len(cohort.step))) for cohort in cohorts]
    step = np.array(padded) + offsets[:-1, None]
    inflow = np.zeros((len(cohorts), longest + 1, chain.size))
    inflow[:, 0] = [cohort.initial for cohort in cohorts]
    ends, step, inflow = as_data([chain.ends, step, inflow])
    states = Recur()(ends, step, _matrices(runs, weights), inflow).reshape((-1, chain.size))
    sums = pt.dot(states, runs.sums.T).ravel()
    time, since, top, when, bottom = np.vstack([cohort.readout for cohort in cohorts]).T
    origin = np.repeat(np.arange(len(cohorts)), [len(c.readout) for c in cohorts]) * (longest + 1)

    def read(position: Array, which: Array) -> Tensor:
        return sums[(origin + np.maximum(position, 0)) * len(runs.sums) + np.maximum(which, 0)]

    means = read(time, top)
    if (since >= 0).any():
        means = means - read(since, top) * (since >= 0)
    return means / pt.where(bottom >= 0, read(when, bottom), 1.0) if (bottom >= 0).any() else means
