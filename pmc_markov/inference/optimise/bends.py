"""Draws about a mode that is far from normal in some direction, as one on a bound is.

There the log or logit of a value has run off towards infinity, where the density is flat. A normal
with that curvature would put half its draws at the value's opposite bound. So such a direction is
walked to each side, with the others following. A draw that is z standard errors out along it then
goes to where the density has fallen by z^2 / 2, or to the bound if that comes first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.mode import Density, DensityMode, climb

# A *depth* is the root of twice the fall from the mode. For a normal it is the distance from it.
_PROBE, _NORMAL_DEPTHS = 2.0, (1.4, 2.9)  # a distance, and the depths there that count as normal
_LEVEL = 0.05  # a smaller depth is no fall at all
_DEEPEST, _FURTHEST = 3.7, 12.0  # where a walk ends: by depth, and by distance
_FIRST_STRIDE = 0.5  # the most in standard errors, and on the scale of any coordinate
_PACE = 0.4  # the most by which one stride may deepen
_MOST_STRIDES = 120
_STOPPED = 1e-4  # a value that a stride moves by this share of its whole way is at its bound
_MOST_BENDS = 50
_FLAT_DRAWS = 10.0  # in a mode's units: the spread of draws along a direction that is quite flat
_NEW = 0.3  # the least part of a direction that the earlier bends must leave, for it to be another


class Side(NamedTuple):
    """A walk from the mode in one direction."""

    depths: Array  # rising from zero
    steps: Array  # (depths, coordinates): from the mode
    bounded: bool  # whether it ended because the value reached a bound

    def at(self, depths: Array) -> Array:
        """The steps to some depths. Those past the walk's end stay there."""
        return np.column_stack([np.interp(depths, self.depths, own) for own in self.steps.T])


class Bend(NamedTuple):
    """A direction in which the density is far from normal."""

    value: int  # the position of the reported value that it belongs to
    axis: Array  # a unit vector, in the coordinates of `DensityMode.root`
    below: Side
    above: Side

    @property
    def is_on_bound(self) -> bool:
        """Whether the mode itself is at a bound, so that it has no information."""
        return any(side.bounded and side.depths[-1] < _LEVEL for side in (self.below, self.above))

    def is_open(self, depth: float) -> bool:
        """Whether the value can go on for ever, to one side, without falling to this depth."""
        return any(
            not side.bounded and side.depths[-1] < depth for side in (self.below, self.above)
        )


def _depth(density: Density, mode: DensityMode, step: Array) -> float:
    fall = mode.value - density(mode.x + step)[0]
    return float(np.sqrt(2 * max(fall, 0))) if np.isfinite(fall) else np.inf


def _followed(density: Density, start: Array, others: Array) -> Array:
    """The move along the columns of `others` that most raises the density."""
    if not others.size or not np.isfinite(density(start)[0]):
        return 0 * start

    def along(z: Array) -> tuple[float, Array]:
        value, gradient = density(start + others @ z)
        return value, gradient @ others

    return others @ climb(along, np.zeros(others.shape[1]), gtol=1e-3, maxiter=30)


def _walk(
    density: Density, mode: DensityMode, way: Array, others: Array, value: Callable[[Array], float]
) -> Side:
    """Stride along `way`, which is one standard error long, while `others` follow."""
    depths, steps, values = [0.0], [0 * way], [value(mode.x)]
    distance, stride = 0.0, _FIRST_STRIDE / max(np.abs(way).max(), 1.0)
    for _ in range(_MOST_STRIDES):
        step = steps[-1] + stride * way
        step = step + _followed(density, mode.x + step, others)
        gain = _depth(density, mode, step) - depths[-1]
        if gain > _PACE:
            stride /= 2
            continue
        distance += stride
        depths.append(depths[-1] + max(gain, 1e-12))
        steps.append(step)
        values.append(value(mode.x + step))
        stopped = abs(values[-1] - values[-2]) <= _STOPPED * abs(values[-1] - values[0])
        if stopped or depths[-1] > _DEEPEST or distance > _FURTHEST:
            return Side(np.array(depths), np.array(steps), stopped)
        stride *= 1.5 if gain < _PACE / 2 else 1
    # Strides that keep failing have met a wall of zero density, which is a bound too.
    return Side(np.array(depths), np.array(steps), True)


def _probe(density: Density, mode: DensityMode, way: Array) -> tuple[float, float]:
    """The lesser and the greater depth, a little way to each side along a straight line."""
    low, high = sorted(_depth(density, mode, side * way) for side in (-_PROBE, _PROBE))
    return low, high


def _is_crooked(low: float, high: float) -> bool:
    """Whether these depths are far from a normal's. A direction that is quite flat is not."""
    return high > _LEVEL and not _NORMAL_DEPTHS[0] < low <= high < _NORMAL_DEPTHS[1]


def _crooked_directions(
    density: Density, mode: DensityMode, values: Array, jacobian: Array
) -> list[tuple[int, Array, Array]]:
    """For each value that needs a bend: its position, a unit axis, and the direction to walk in.

    Both are in the coordinates of `DensityMode.root`, and the axes are orthogonal.
    """
    root, candidates = mode.root(), []
    rows = jacobian @ root
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    for k in np.flatnonzero(rows.any(axis=1)).tolist():
        if _is_crooked(*(depths := _probe(density, mode, root @ rows[k]))):
            # Values at a bound come first; and of shares that add up to 1, those that are 0.
            candidates.append((max(depths[0], _LEVEL), abs(values[k]), k))
    axes, on_bounds = dict[int, Array](), []
    for low, _, k in sorted(candidates):
        rest = rows[k] - sum((rows[k] @ axis) * axis for axis in axes.values())
        length = np.linalg.norm(rest)
        if length > _NEW and len(axes) < _MOST_BENDS:
            if low <= _LEVEL:
                on_bounds.append(k)
            if low <= _LEVEL or _is_crooked(*_probe(density, mode, root @ rest / length)):
                axes[k] = rest / length
    # A draw sums these walks, so moving one value off its bound must not move the others off.
    apart = dict(zip(on_bounds, np.linalg.pinv(rows[on_bounds]).T, strict=True))
    return [(k, axis, apart.get(k, axis)) for k, axis in axes.items()]


@np.errstate(all="ignore")
def find_bends(
    density: Density, mode: DensityMode, reported: Callable[[Array], Array], jacobian: Array
) -> list[Bend]:
    """The bends of the values that `reported` gives, whose derivatives at the mode are known."""
    directions, root = _crooked_directions(density, mode, reported(mode.x), jacobian), mode.root()
    if not directions:
        return []
    others = root @ linalg.null_space(np.array([axis for _, axis, _ in directions]))

    def side(k: int, direction: Array) -> Side:
        return _walk(density, mode, root @ direction, others, lambda x: reported(x)[k])

    return [Bend(k, axis, side(k, -way), side(k, way)) for k, axis, way in directions]


def draws_about(mode: DensityMode, bends: list[Bend], normals: Array) -> Array:
    """Points about a mode, from rows of standard normals. They are normal but for the bends."""
    walked = np.zeros_like(normals)
    for bend in bends:
        along = normals @ bend.axis
        # A normal's own quantiles, in the same order, make the tails exact.
        z = special.ndtri((along.argsort().argsort() + 0.5) / len(along))
        walked += np.where(z[:, None] < 0, bend.below.at(-z), bend.above.at(z))
        normals = normals - np.outer(along, bend.axis)
    return mode.x + walked + normals @ mode.root(_FLAT_DRAWS).T
