"""Estimates at an edge: a rate of zero, or a parameter at its bound.

On the optimiser's scale such an estimate has run off towards infinity, where the likelihood is flat
and gives no standard error. But the data do limit it on the way back, so that way is walked, with
the other parameters following, and the fall in the log-likelihood is recorded.

The optimiser's scale is called *standardised*. A *way* is a direction on it. The *root of the
deviance* is the square root of twice the fall from the maximum.
"""

import dataclasses

import numpy as np
from scipy import linalg

from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import ROOTS, Estimate, involved_steps
from pmc_markov.inference.optimise.trust_region import Differentiable

_NOTICED = 1e-3  # a fall in log-likelihood at which the walk begins
_STRIDE = 0.75  # on the standardised scale: it about doubles a rate
_MOST_STRIDES = 24
_MOVED = 1e-3  # a log rate that a flat direction moves by less is not involved in it
_MOST_DIRECTIONS = 50  # with more that are flat, the model is loose all over


def _sparse(loose: Array) -> Array:
    """Return rows that span the columns of `loose`, each moving as few coefficients as it can."""
    pivots = linalg.qr(loose.T, pivoting=True, mode="r")[1][: loose.shape[1]]
    rows = np.linalg.solve(loose[pivots].T, loose.T)
    return rows / np.abs(rows).max(axis=1, keepdims=True)


def _ways(loose: Array, travelled: Array, rates: Array | None) -> list[tuple[Array, float]]:
    """Return directions that span the flat ones, each with how far the search went along it.

    The columns of `loose` are the flat directions, and `travelled` is the step from the search's
    start to its end. Where it can be done, each direction moves just one of the log `rates`, so
    that each rate gets a separate limit.
    """
    moves = np.zeros((0, loose.shape[1])) if rates is None else rates @ loose
    moved = np.flatnonzero(np.abs(moves).max(axis=1) > _MOVED)
    moved = moved[np.unique(np.round(moves[moved] / _MOVED), axis=0, return_index=True)[1]]
    if rates is None or not 0 < len(moved) == np.linalg.matrix_rank(moves[moved], _MOVED):
        return [(way, travelled @ way / (way @ way)) for way in _sparse(loose)]
    by_rate = zip((loose @ np.linalg.pinv(moves[moved])).T, rates[moved] @ travelled, strict=True)
    rest = loose @ linalg.null_space(moves[moved])
    return [*by_rate, *(_ways(rest, travelled, None) if rest.size else [])]


def _walk(
    objective: Differentiable, x: Array, way: Array, reach: float, firm: Array
) -> Array | None:
    """Walk from the maximum `x` along `way`, with the other coefficients following.

    Returns the steps from `x` at which the root of the deviance is each of `ROOTS`, shaped (ROOTS,
    coefficients); or None if the log-likelihood never falls so far. The fall is expected to begin
    within `reach`. `firm` is the covariance of the directions that are not flat.
    """
    highest = objective(x).value
    near, far = 0.0, reach
    while far - near > _STRIDE:
        middle = (near + far) / 2
        flat = highest - objective(x + middle * way).value < _NOTICED
        near, far = (middle, far) if flat else (near, middle)
    following = np.zeros(len(x))
    steps, roots = [], []
    for distance in near + _STRIDE * np.arange(_MOST_STRIDES):
        here = objective(x + distance * way + following)
        for _ in range(3):  # the others follow, by Newton's steps
            move = firm @ here.gradient
            if not here.gradient @ move > _NOTICED:
                break
            trial = objective(x + distance * way + following + move)
            if not trial.value > here.value:
                break
            here, following = trial, following + move
        steps.append(distance * way + following)
        roots.append(np.sqrt(2 * np.clip(np.nan_to_num(highest - here.value, nan=1e6), 1e-12, 1e6)))
        if roots[-1] >= ROOTS[-1]:
            known = np.log(np.maximum.accumulate(roots))
            columns = np.transpose(steps)
            return np.array([np.interp(np.log(ROOTS), known, column) for column in columns]).T
    return None


def with_edges(
    estimate: Estimate,
    objective: Differentiable,
    point: tuple[Array, Array],
    spectrum: tuple[Array, Array],
    to_user: Array,
    rates: Array | None = None,
) -> Estimate:
    """Return the estimate with its edges: the flat directions that the data limit on one side.

    `point` is the standardised maximum and the search's start. `spectrum` is the information's
    eigenvalues, with zero for the flat ones, and its eigenvectors. `to_user` is the matrix from
    standardised coefficients to the user's. Each row of `rates` gives one of the model's log rates
    from the standardised coefficients.
    """
    (x, start), (curvature, axes) = point, spectrum
    loose = curvature <= 0
    if estimate.flat is None or not 0 < loose.sum() <= _MOST_DIRECTIONS:
        return estimate
    firm = (axes[:, ~loose] / curvature[~loose]) @ axes[:, ~loose].T
    highest = objective(x).value
    flat, edges, paths = [], [], []
    for way, travelled in _ways(axes[:, loose], x - start, rates):
        reach = 10 + abs(travelled)
        # Outwards the walk is short: a long one would magnify the direction's rounding error.
        with np.errstate(all="ignore"):
            back = -np.sign(travelled) * way
            one_sided = highest - objective(x - 3 * back).value < _NOTICED
            one_sided &= not highest - objective(x + reach * back).value < ROOTS[-1] ** 2 / 2
            one_sided &= abs(travelled) > 3
            path = _walk(objective, x, back, reach, firm) if one_sided else None
        if path is None:
            flat.append(reach * way)
        else:
            edges.append(back)
            paths.append(path @ to_user.T)
    if not edges:
        return estimate
    return dataclasses.replace(
        estimate,
        flat=involved_steps(np.array(flat), to_user) if flat else None,
        edges=involved_steps(np.array(edges), to_user),
        edge_paths=np.array(paths),
    )
