"""The value of learning some quantities, by regressing net benefit on smooths of them.

The method is Strong, Oakley and Brennan's (2014), and for a study Strong and others' (2015).
"""

import itertools
from typing import Self

import numpy as np
import pandas as pd

from pmc_markov.compute.threads import spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.formula.smooths import Smooth, read_smooth

# The size of each quantity's basis, by the number of quantities. With more than four, or too few
# draws, they interact only in pairs: each has a basis of size `_ALONE`, whose first `_IN_PAIRS`
# columns enter the pairs.
_SIZES, _ALONE, _IN_PAIRS = {1: 15, 2: 8, 3: 5, 4: 4}, 6, 3
_MOST_COLUMNS, _DRAWS_EACH = 1500, 4  # the regression's most columns; the fewest draws for each
_LEARNED, _AT_ONCE, _REPEATS = 4000, 5000, 100  # rows that place knots, rows in a block, refits
_SMOOTHING = np.logspace(-9, 5, 57)


class Estimated(float):
    """A number with `se`, its Monte Carlo standard error."""

    se: float

    def __new__(cls, value: float, se: float = 0.0) -> Self:
        made = super().__new__(cls, value)
        made.se = se
        return made


def _basis(x: Array, size: int) -> tuple[Array, Array]:
    """Return a spline basis (draws, columns) for `x`, and each column's penalty (columns,).

    The first column is a constant, and there are at most `size`. If `x` has fewer than three
    distinct values, the basis is a straight line with no penalty.
    """
    x = (x - x.mean()) / x.std()
    some = pd.DataFrame({"x": np.quantile(x, np.linspace(0, 1, _LEARNED), method="nearest")})
    if (size := min(size, some["x"].nunique())) < 3:
        return np.c_[np.ones(len(x)), x], np.zeros(2)
    knots = np.unique(np.quantile(some["x"], np.linspace(0, 1, size), method="nearest")).tolist()
    where = f"knots={knots}" if len(knots) > 2 else f"k={size}"
    smooth = Smooth(read_smooth(f"s(x, bs='cr', {where})"), some)
    penalty = smooth.penalties[0] / smooth.penalties[0][smooth.penalties[0] > 0].min()
    return np.c_[np.ones(len(x)), smooth.columns(pd.DataFrame({"x": x}))], np.r_[0, penalty]


def _products(bases: list[tuple[Array, Array]], in_pairs: bool) -> Array:
    """List the regression's terms, each of which is a product of one column from every basis.

    Return those columns' positions, shaped (terms, quantities). Position 0 is the constant.
    """
    sizes = [len(penalty) for _, penalty in bases]
    if not in_pairs:
        return np.array(list(itertools.product(*map(range, sizes))))
    eye = np.eye(len(bases), dtype=np.int64)
    rows = [0 * eye[0]] + [k * eye[i] for i, size in enumerate(sizes) for k in range(1, size)]
    for i, j in itertools.combinations(range(len(bases)), 2):
        smoothest = itertools.product(*(range(1, min(sizes[k], _IN_PAIRS)) for k in (i, j)))
        rows += [a * eye[i] + b * eye[j] for a, b in smoothest]
    return np.array(rows)


def _gain(benefit: Array) -> Array:
    """Return, for each draw, how much its best strategy gains over the one that is best on average.

    `benefit` is (draws, strategies), and the result is (draws,).
    """
    return benefit.max(axis=1) - benefit[:, benefit.mean(axis=0).argmax()]


def _without_noise(slopes: Array, noise: Array) -> Array:
    """Shrink a regression's `slopes`, so that its fitted values vary only as much as the true ones.

    Noise makes fitted values vary, and any variation looks worth knowing. `slopes` (terms, columns)
    belong to orthonormal terms. `noise` (columns, columns) is what noise is expected to add to
    their sums of squares and products.
    """
    sizes, axes = np.linalg.eigh(slopes.T @ slopes)
    kept = sizes > 1e-12 * sizes[-1]
    roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
    shares, turn = np.linalg.eigh((axes / roots).T @ noise @ (axes / roots))
    shrinking = (turn * np.sqrt(np.clip(1 - shares, 0, 1))) @ turn.T
    return slopes @ (axes / roots) @ shrinking @ (axes * roots).T


def _residual_products(y: Array, scores: Array, slopes: Array) -> Array:
    """Return (y - X slopes)' (y - X slopes), for orthonormal terms X whose `scores` are X' y."""
    crossed = slopes.T @ scores
    return y.T @ y - crossed - crossed.T + slopes.T @ slopes


def value_of_knowing(quantities: Array, benefit: Array) -> Estimated:
    """Return the expected gain in net benefit from learning some quantities before choosing.

    `quantities` is (draws, quantities), and the net `benefit` is (draws, strategies). Each
    strategy's benefit, less the first's, is regressed on penalised splines of the quantities. The
    standard error covers both the finite number of draws and the error of the regression.
    """
    quantities, count = quantities[:, np.ptp(quantities, axis=0) > 0], len(benefit)
    if not quantities.size or benefit.shape[1] == 1:
        return Estimated(0.0)
    y, most = benefit[:, 1:] - benefit[:, :1], min(_MOST_COLUMNS, count / _DRAWS_EACH)
    for in_pairs in [False, True] if quantities.shape[1] in _SIZES else [True]:
        bases = [
            _basis(x, _ALONE if in_pairs else _SIZES[quantities.shape[1]]) for x in quantities.T
        ]
        if len(factors := _products(bases, in_pairs)) <= most:
            break
    else:
        raise ModelError(
            f"{len(bases)} quantities need {len(factors):,} terms, which is too many for {count:,} "
            "draws. Name fewer, or give more draws=."
        )

    def columns(span: tuple[int, int]) -> Array:
        product = np.ones((span[1] - span[0], len(factors)))
        for (basis, _), which in zip(bases, factors.T, strict=True):
            product[:, which > 0] *= basis[slice(*span)][:, which[which > 0]]
        return product

    blocks, squares, cross = spans(count, _AT_ONCE), 0.0, 0.0
    centred = y - y.mean(axis=0)
    for span in blocks:
        x = columns(span)
        squares, cross = squares + x.T @ x, cross + x.T @ centred[slice(*span)]
    penalty = sum(penalties[which] for (_, penalties), which in zip(bases, factors.T, strict=True))
    # In these axes the fit and the penalty are both diagonal, so each smoothing is quick to try.
    variances, axes = np.linalg.eigh(squares)
    kept = variances > 1e-10 * variances[-1]
    whiten = axes[:, kept] / np.sqrt(variances[kept])
    roughness, turn = np.linalg.eigh((whiten.T * penalty) @ whiten * count)
    scores = (whiten @ turn).T @ cross
    shrink = 1 / (1 + np.outer(_SMOOTHING, np.maximum(roughness, 0)))
    left = np.maximum((centred**2).sum(axis=0) - (shrink * (2 - shrink)) @ scores**2, 0)
    free = count - shrink.sum(axis=1)
    best = np.argmin(left / free[:, None] ** 2, axis=0)  # by generalised cross-validation
    kept_shares, fitted = shrink[best].T, shrink[best].T * scores
    covariance = _residual_products(centred, scores, fitted) / np.sqrt(
        np.outer(free[best], free[best])
    )
    # Each term adds its error's covariance, times the shares kept. The constant has no error.
    noise = covariance * (kept_shares.T @ kept_shares - 1)
    # The regression's error is found by fitting again to the signal plus fresh noise.
    random, zeros = np.random.default_rng(0), np.zeros(len(best))
    errors = random.multivariate_normal(
        zeros, covariance, (_REPEATS, len(scores)), check_valid="ignore"
    )
    signal = _without_noise(fitted, noise)
    redrawn = [_without_noise(signal + kept_shares * error, noise) for error in errors]
    slopes = whiten @ turn @ np.array([signal, *redrawn])

    def gains(fitted: Array) -> Array:
        return _gain(np.c_[np.zeros(len(fitted)), fitted + y.mean(axis=0)])

    gain = gains(np.vstack([columns(span) @ slopes[0] for span in blocks]))
    some = columns(blocks[0])
    refits = [gains(some @ refit).mean() for refit in slopes[1:]]
    return Estimated(gain.mean(), float(np.sqrt(gain.var() / count + np.var(refits))))
