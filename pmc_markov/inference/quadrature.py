"""Adaptive Gauss-Hermite quadrature over standard normal effects, for many groups at once."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pmc_markov.core.types import Array

_NEGLIGIBLE = 1e-11  # the weight of a node that is dropped
_GRID = {1: 21, 2: 9, 3: 5}  # nodes along each axis, by the number of effects; with more, 3
_LEAST_IN_GRID = 1e-7
_DIFFERENCE, _SETTLED, _MOST_STEPS = 1e-4, 1e-3, 40  # the second is in posterior sds
_LONGEST = 1.5  # of a step towards a mode, in the effect's own unit


def normal_nodes(count: int, dimensions: int, least: float = _NEGLIGIBLE) -> tuple[Array, Array]:
    """(nodes, dimensions) and their weights, for the mean over a standard normal."""
    places, weights = hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=dimensions)))
    joint = (weights / weights.sum())[index].prod(axis=1)
    return places[index][joint > least], joint[joint > least] / joint[joint > least].sum()


def effect_grid(dimensions: int, most: int | None = None) -> tuple[Array, Array]:
    """The nodes and weights by which answers are averaged over so many standard normal effects.

    There are at `most` so many nodes along each axis.
    """
    count = _GRID.get(dimensions, 3)
    return normal_nodes(min(count, most or count), dimensions, _LEAST_IN_GRID)


def _modes(slope: Callable[[Array], Array], groups: int, spreads: Array) -> tuple[Array, Array]:
    """Each group's posterior mode in standard units, and a root of its covariance there."""
    z, eye = np.zeros((groups, len(spreads))), np.eye(len(spreads))
    reach, last = np.full((groups, 1), _LONGEST), z
    for _ in range(_MOST_STEPS):
        here = slope(z * spreads)
        bend = np.stack([here - slope(z * spreads + _DIFFERENCE * way) for way in eye], axis=1)
        bend = (
            np.nan_to_num(bend + bend.swapaxes(1, 2)) * np.outer(spreads, spreads) / 2 / _DIFFERENCE
        )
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
    """Effects (nodes, groups, dimensions) about each group's mode, and their log weights.

    `slope` maps effects (groups, dimensions) to the gradient of each group's log-likelihood. The
    effects have the standard deviations `spreads`.
    """
    (mode, root), (nodes, weights) = (
        _modes(slope, groups, spreads),
        normal_nodes(count, len(spreads)),
    )
    z = mode + np.einsum("gij,nj->ngi", root, nodes)
    own = np.log(weights) + (nodes**2).sum(axis=1) / 2
    volume = np.log(root[:, 0, 0]) if len(spreads) == 1 else np.linalg.slogdet(root)[1]
    return z * spreads, own[:, None] - (z**2).sum(axis=2) / 2 + volume


def moments(shares: Array, effects: Array) -> tuple[Array, Array]:
    """The means and variances, each (groups, dimensions), of effects at nodes with these shares."""
    mean = np.einsum("ng,ngk->gk", shares, effects)
    return mean, np.einsum("ng,ngk->gk", shares, (effects - mean) ** 2)


def integrated(logs: Array) -> tuple[Array, Array]:
    """From log integrands (nodes, groups): each group's log integral, and each node's share."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    return top + np.log(shares.sum(axis=0)), shares / shares.sum(axis=0)
