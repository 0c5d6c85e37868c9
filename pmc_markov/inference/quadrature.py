"""Adaptive Gauss-Hermite quadrature over standard normal effects, for many groups at once."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pmc_markov.core.types import Array

_NEGLIGIBLE = 1e-11  # the weight of a node that is dropped
_GRID = {1: 21, 2: 9, 3: 5}  # nodes along each axis, by the number of effects; with more, 3
_LEAST_IN_GRID = 1e-7  # the weight below which `effect_grid` drops a node
# The search for modes: the step of finite differences, the Newton step (in posterior sds) at which
# it stops, and the most steps that it takes.
_DIFFERENCE, _SETTLED, _MOST_STEPS = 1e-4, 1e-3, 40
_LONGEST = 1.5  # the longest step towards a mode, on the effect's scale


def normal_nodes(count: int, dimensions: int, least: float = _NEGLIGIBLE) -> tuple[Array, Array]:
    """Nodes (nodes, dimensions) and weights (nodes,) for a mean over a standard normal.

    The grid has `count` nodes along each axis, less those whose weight is at most `least`.
    """
    places, weights = hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=dimensions)))
    joint = (weights / weights.sum())[index].prod(axis=1)
    return places[index][joint > least], joint[joint > least] / joint[joint > least].sum()


def effect_grid(dimensions: int, most: int | None = None) -> tuple[Array, Array]:
    """The nodes (nodes, dimensions) and weights that average answers over random effects.

    The effects are standard normal. `most` limits the number of nodes along each axis.
    """
    count = _GRID.get(dimensions, 3)
    return normal_nodes(min(count, most or count), dimensions, _LEAST_IN_GRID)


def _modes(slope: Callable[[Array], Array], groups: int, spreads: Array) -> tuple[Array, Array]:
    """Find each group's posterior mode by Newton's method, in units of the prior `spreads`.

    Returns the modes (groups, dimensions), and roots of the covariances there (groups, dimensions,
    dimensions).
    """
    z, eye = np.zeros((groups, len(spreads))), np.eye(len(spreads))
    reach, last = np.full((groups, 1), _LONGEST), z
    for _ in range(_MOST_STEPS):
        here = slope(z * spreads)
        bend = np.stack([here - slope(z * spreads + _DIFFERENCE * way) for way in eye], axis=1)
        bend = np.nan_to_num(bend + bend.swapaxes(1, 2))
        bend = bend * np.outer(spreads, spreads) / 2 / _DIFFERENCE
        curvature, axes = (bend[:, 0], 1 + 0 * bend) if len(eye) == 1 else np.linalg.eigh(bend)
        root = axes / np.sqrt(1 + np.maximum(curvature, 0))[:, None]
        whitened = np.einsum("gi,gij->gj", np.nan_to_num(here) * spreads - z, root)
        step = np.einsum("gij,gj->gi", root, whitened)
        reach /= 1 + ((step * last).sum(axis=1, keepdims=True) < 0)  # it overshot
        size = np.abs(step * spreads).max(axis=1, keepdims=True)
        last = step * np.minimum(1, reach / np.maximum(size, 1e-300))
        z = z + last
        if np.abs(whitened).max() < _SETTLED:
            break
    return z, root


def adapted(
    slope: Callable[[Array], Array], groups: int, spreads: Array, count: int
) -> tuple[Array, Array]:
    """Place quadrature nodes about each group's mode, `count` of them along each axis.

    `slope` maps effects (groups, dimensions) to the gradient of each group's log-likelihood. The
    effects have the prior standard deviations `spreads`. Returns the effects at the nodes (nodes,
    groups, dimensions), and their log weights (nodes, groups), which include the prior.
    """
    mode, root = _modes(slope, groups, spreads)
    nodes, weights = normal_nodes(count, len(spreads))
    z = mode + np.einsum("gij,nj->ngi", root, nodes)
    log_weights = np.log(weights) + (nodes**2).sum(axis=1) / 2
    volume = np.log(root[:, 0, 0]) if len(spreads) == 1 else np.linalg.slogdet(root)[1]
    return z * spreads, log_weights[:, None] - (z**2).sum(axis=2) / 2 + volume


def moments(shares: Array, effects: Array) -> tuple[Array, Array]:
    """The posterior means and variances of the effects, each shaped (groups, dimensions).

    `effects` is (nodes, groups, dimensions), and `shares` (nodes, groups) sums to one over nodes.
    """
    mean = np.einsum("ng,ngk->gk", shares, effects)
    return mean, np.einsum("ng,ngk->gk", shares, (effects - mean) ** 2)


def integrated(logs: Array) -> tuple[Array, Array]:
    """Sum weighted integrands, given as logs (nodes, groups), over the nodes.

    Returns each group's log integral (groups,), and each node's share of it (nodes, groups).
    """
    largest = logs.max(axis=0)
    shares = np.exp(logs - largest)
    return largest + np.log(shares.sum(axis=0)), shares / shares.sum(axis=0)
