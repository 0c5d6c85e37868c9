"""Bases and penalties for smooths, as defined in Wood (2017), Generalized Additive Models.

`learn` reads the data and returns a `Basis`, a dict of plain values; `evaluate` needs only that. A
penalty is a matrix S, for which b' S b measures the roughness of the curve with coefficients b.

Bases have mgcv's names: "cr" and "cc" are natural and cyclic cubic splines, "ps" a P-spline, "tp" a
thin-plate spline, "gp" a Gaussian process, "re" a random effect and "mrf" a Markov random field.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from pmc_markov.compute.threads import spans
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.types import Array, Saved
from pmc_markov.tables.states import label

Basis = Saved
_MOST_POINTS = 2_000


def _cubic_spline(basis: Basis) -> Callable[..., Array]:
    """Return the cubic splines that are one at one knot and zero at the others.

    The result is called as `spline(x)` or `spline(x, derivative)`, and gives (rows, functions).
    """
    from scipy.interpolate import CubicSpline

    knots = basis["knots"]
    if basis["bs"] == "cr":
        return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    values = np.eye(len(knots) - 1)
    return CubicSpline(knots, np.vstack([values, values[0]]), bc_type="periodic")


def _learn_cubic(
    bs: str, x: Array, k: int, knots: Sequence[float] | Array | None
) -> tuple[Basis, Array]:
    """Return a cubic spline basis, and its penalty on the squared second derivative.

    By default, `k` knots lie at quantiles of the distinct `x`. Two `knots` give the ends of `k`
    evenly spaced ones.
    """
    if knots is None:
        knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
    elif len(knots) == 2:
        knots = np.linspace(knots[0], knots[1], k)
    basis: Basis = {"bs": bs, "knots": np.asarray(knots, dtype=float)}
    # The second derivative is linear between knots, so its square integrates exactly.
    curvature = _cubic_spline(basis)(basis["knots"], 2)
    gap = np.diff(basis["knots"])[:, None]
    middle = (curvature[1:] + curvature[:-1]) / 2
    slope = np.diff(curvature, axis=0)
    return basis, middle.T @ (gap * middle) + slope.T @ (gap * slope) / 12


def _learn_p_spline(x: Array, k: int) -> tuple[Basis, Array]:
    """Return a basis of `k` evenly spaced cubic B-splines, and its second-difference penalty."""
    margin = 0.001 * np.ptp(x)
    gap = (np.ptp(x) + 2 * margin) / (k - 3)
    differences = np.diff(np.eye(k), 2, axis=0)
    knots = x.min() - margin + gap * np.arange(-3, k + 1)
    return {"bs": "ps", "knots": knots}, differences.T @ differences


def _with_straight_ends(spline: Callable[..., Array], x: Array, low: float, high: float) -> Array:
    """Evaluate a spline basis at `x`, continuing it linearly below `low` and above `high`."""
    inside = np.clip(x, low, high)
    values, beyond = spline(inside), x != inside
    values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
    return values


def _radial(basis: Basis, x: Array) -> Array:
    """Return the radial function between `x` (rows, variables) and each point, as (rows, points).

    It is the Matérn 3/2 covariance for "gp", and the thin-plate function otherwise.
    """
    gaps = x[:, None] - basis["points"]
    distance = np.abs(gaps[..., 0]) if x.shape[1] == 1 else np.sqrt((gaps**2).sum(axis=-1))
    if basis["bs"] == "gp":
        distance /= basis["range"]
        return (1 + distance) * np.exp(-distance)
    if x.shape[1] == 1:
        return distance * distance * distance / 12  # several times quicker than a power
    return distance**2 * np.log(np.maximum(distance, 1e-300)) / (8 * np.pi)


def _learn_radial(bs: str, x: Array, k: int) -> tuple[Basis, Array]:
    """Return the basis and penalty of a thin-plate spline or a Gaussian process.

    It is cut down to its leading eigenvectors, so that it has `k` functions. The last of them are
    the constant and the linear ones, which have no penalty.
    """
    from scipy.sparse.linalg import eigsh
    from scipy.spatial.distance import pdist

    points = np.unique(x, axis=0)
    if len(points) > _MOST_POINTS:
        points = points[np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int)]
    shift = x.mean(axis=0)
    spread = x.std(axis=0)
    plain = x.shape[1] + 1
    basis = {"bs": bs, "shift": shift, "spread": spread, "points": points - shift}
    basis["range"] = float(pdist(points).max())
    gram = _radial(basis, points - shift)
    rank = k if bs == "tp" else k - plain
    if len(points) > 10 * rank:
        start = np.cos(np.arange(len(points)) ** 2)
        values, vectors = eigsh(gram, rank, v0=start, tol=0)
    else:
        values, vectors = np.linalg.eigh(gram)
    leading = np.argsort(-np.abs(values))[:rank]
    values = values[leading]
    vectors = vectors[:, leading]
    free = np.eye(rank)
    if bs == "tp":
        free = linalg.null_space(np.c_[np.ones(len(points)), (points - shift) / spread].T @ vectors)
    # This scale keeps the columns near one, whatever the unit of x.
    scale = np.sqrt(len(points)) / np.abs(values).max()
    basis["weights"] = vectors @ free * scale
    penalty = free.T @ (values[:, None] * free) * scale**2
    return basis, linalg.block_diag(penalty, np.zeros((plain, plain)))


def _learn_field(levels: list[str], neighbours: Any, k: int | None) -> tuple[Basis, Array]:
    """Return the basis and penalty of a Markov random field over regions.

    The penalty is the Laplacian of the graph of `neighbours`. With `k`, only the `k` smoothest
    eigenvectors are kept.
    """
    if isinstance(neighbours, dict) and isinstance(neighbours.get("nb"), dict):
        neighbours = neighbours["nb"]
    if not isinstance(neighbours, dict):
        raise ModelError("it needs each region's neighbours, as xt={'a': ['b'], 'b': ['a']}")
    near = {label(region): [label(n) for n in others] for region, others in neighbours.items()}
    regions = list(dict.fromkeys([*near, *(n for others in near.values() for n in others)]))
    if unknown := [level for level in levels if level not in regions]:
        raise ModelError(f"xt gives no neighbours for {listing(unknown)}")
    adjacent = np.zeros((len(regions), len(regions)))
    for region, others in near.items():
        adjacent[regions.index(region), [regions.index(other) for other in others]] = 1
    adjacent = np.maximum(adjacent, adjacent.T)
    penalty = np.diag(adjacent.sum(axis=1)) - adjacent
    weights = np.linalg.eigh(penalty)[1][:, :k] if k else np.eye(len(regions))
    return {"bs": "mrf", "levels": regions, "weights": weights}, weights.T @ penalty @ weights


def learn(
    bs: str, x: Any, k: int | None, knots: Sequence[float] | Array | None, xt: Any
) -> tuple[Basis, Array]:
    """Return the basis named `bs` for the data `x`, and its penalty matrix.

    `x` is a `pd.Categorical` for "re" and "mrf", and otherwise an array (rows, variables). `k`,
    `knots` and `xt` are the smooth's options.
    """
    if bs == "re":
        levels = list(x.categories)
        return {"bs": bs, "levels": levels, "weights": np.eye(len(levels))}, np.eye(len(levels))
    if bs == "mrf":
        return _learn_field(list(x.remove_unused_categories().categories), xt, k)
    assert k is not None
    if bs in ("cr", "cc"):
        return _learn_cubic(bs, x[:, 0], k, knots)
    return _learn_p_spline(x[:, 0], k) if bs == "ps" else _learn_radial(bs, x, k)


def evaluate(basis: Basis, x: Any) -> Array:
    """Return the basis functions at `x`, shaped (rows, functions).

    `x` is a `pd.Categorical` for "re" and "mrf", and otherwise an array (rows, variables). The
    splines "cr" and "ps" continue as straight lines beyond their ends.
    """
    bs = basis["bs"]
    if bs in ("re", "mrf"):
        positions = x.set_categories(basis["levels"]).codes
        typical = x.isna() & (bs == "re")  # with no level, a random effect is zero
        if (unknown := (positions < 0) & ~typical).any():
            raise ModelError(f"it has no level {x[int(np.argmax(unknown))]!r}")
        return basis["weights"][positions] * ~typical[:, None]
    if bs == "cc":
        return _cubic_spline(basis)(x[:, 0])
    if bs == "cr":
        return _with_straight_ends(_cubic_spline(basis), x[:, 0], *basis["knots"][[0, -1]])
    if bs == "ps":
        from scipy.interpolate import BSpline

        spline = BSpline(basis["knots"], np.eye(len(basis["knots"]) - 4), 3)
        return _with_straight_ends(spline, x[:, 0], *basis["knots"][[3, -4]])
    distinct, back = np.unique(x - basis["shift"], axis=0, return_inverse=True)
    chunks = spans(len(distinct), 512)
    wiggly = np.vstack([_radial(basis, distinct[a:b]) @ basis["weights"] for a, b in chunks])
    return np.c_[wiggly, np.ones(len(distinct)), distinct / basis["spread"]][back.ravel()]
