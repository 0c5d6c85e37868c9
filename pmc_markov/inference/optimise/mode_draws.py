"""Draws about the mode of a density: normal ones, or the posterior's where a bound spoils those.

At a bound, the log or logit of a value has run off towards infinity, where the density is flat. A
normal with that curvature would put half its draws at the opposite bound. The posterior on the same
scale has no such fault, since the transform's Jacobian keeps its mode inside. So there the draws
are made about that mode instead, and importance resampling corrects their shape.

*Free* values are on that log or logit scale, and *reported* values are the ones that users see. The
*depth* of a point is the square root of twice the log density's fall from the mode. For a normal it
is the distance from the mode, in standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import DRAWS, Estimate
from pmc_markov.inference.optimise.mode import Density, DensityMode

_PROBE = 2.0  # in standard errors: the distance at which depths are taken
_NORMAL_DEPTHS = (1.4, 2.9)  # the range of depths there that is near enough to a normal's
_LEVEL = 0.05  # a smaller depth is no fall at all
_SHALLOWEST = 0.5  # where a density is flatter than this to one side, resampling cannot mend it
_UNMOVED = 0.3  # in standard errors: a shift of the mode by the Jacobian that does not matter
_FLAT_DRAWS = 10.0  # in a mode's units: the spread of draws along a direction that is quite flat
_FEWEST_DEGREES = 5  # of freedom of the proposal, whose tails must be heavier than the posterior's
_PILOT, _PROPOSALS = 1000, 4000
_ADAPTING = 20  # effective draws for each coordinate, from which a covariance can be learned
_USABLE = 200  # effective draws, below which the weights would do more harm than good


class ModeDraws(NamedTuple):
    """Draws on the free scale, shaped (draws, coordinates), and flags for what they get wrong."""

    points: Array
    unsound: Array  # True for each reported value that no normal describes, at either mode
    rough: bool  # whether the posterior was needed, and could not be drawn from


def _depths(density: Density, mode: DensityMode, jacobian: Array) -> Array:
    """Measure the depth at `_PROBE` standard errors to both sides of each reported value.

    Returns (values, 2), with the lesser depth first. `jacobian` has the values' derivatives, shaped
    (values, coordinates). A value that does not move gets a normal's depths.
    """
    root, depths = mode.root(), np.full((len(jacobian), 2), _PROBE)
    for k, row in enumerate(jacobian @ root):
        if (length := np.linalg.norm(row)) > 0:
            step = _PROBE * root @ row / length
            falls = mode.value - np.array([density(mode.x + x)[0] for x in (-step, step)])
            depths[k] = np.sort(np.sqrt(2 * np.nan_to_num(falls, nan=1e300).clip(0, 1e300)))
    return depths


def _is_crooked(depths: Array) -> Array:
    """Return True for each value whose two depths are far from a normal's."""
    return (depths[:, 0] < _NORMAL_DEPTHS[0]) | (depths[:, 1] > _NORMAL_DEPTHS[1])


def _normal_draws(mode: DensityMode) -> Array:
    """Return draws of the normal approximation at a mode, shaped (draws, coordinates).

    They come in opposite pairs, and are the same on every call.
    """
    size = len(mode.x)
    standard = Estimate([""] * size, np.zeros(size), np.eye(size), 0, 0, 0, True).draws
    return mode.x + standard @ mode.root(_FLAT_DRAWS).T


def _weighted_draws(
    density: Density, centre: Array, root: Array, count: int, random: np.random.RandomState
) -> tuple[Array, Array]:
    """Return `count` draws of a Student's t, and their importance weights, which sum to 1."""
    size, degrees = len(centre), max(len(centre), _FEWEST_DEGREES)
    z = random.standard_normal((count, size))
    z /= np.sqrt(random.chisquare(degrees, (count, 1)) / degrees)
    points = centre + z @ root.T
    logs = np.array([density(x)[0] for x in points])
    logs += (degrees + size) / 2 * np.log1p((z**2).sum(axis=1) / degrees)
    return points, special.softmax(np.where(np.isfinite(logs), logs, -1e300))


def _resampled(density: Density, mode: DensityMode) -> Array | None:
    """Draw from the density by importance resampling. Return None if too few proposals count."""
    random = np.random.RandomState(0)  # NumPy has frozen this stream, so a fit can be made again
    centre, root = mode.x, mode.root(_FLAT_DRAWS)
    points, weights = _weighted_draws(density, centre, root, _PILOT, random)
    if 1 / (weights @ weights) > _ADAPTING * len(centre):
        centre = weights @ points
        root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights)))
    points, weights = _weighted_draws(density, centre, root, _PROPOSALS, random)
    if 1 / (weights @ weights) < _USABLE:
        return None
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(DRAWS) + 0.5) / DRAWS)
    return points[random.permutation(chosen)]


def draws_about(
    density: Density,
    mode: DensityMode,
    slopes: Callable[[DensityMode], Array],
    undetermined: Array,
    posterior: Callable[[], tuple[Density, DensityMode]],
) -> ModeDraws:
    """Return draws that describe the density about its mode, from a normal if that will do.

    `slopes` gives the derivatives of the reported values at a mode, and `undetermined` marks those
    that have no information. `posterior` gives the density with the transforms' Jacobian, and its
    mode. It is called only if a normal will not do.
    """
    depths = _depths(density, mode, slopes(mode))
    is_flat = undetermined & (depths[:, 1] < _LEVEL)
    crooked = _is_crooked(depths) & ~is_flat
    # A free value can be at a bound that no reported value shows, as the gap of an ordered pair.
    unseen = _depths(density, mode, np.eye(len(mode.x)))
    if not (crooked.any() or (_is_crooked(unseen) & (unseen[:, 1] > _LEVEL)).any()):
        return ModeDraws(_normal_draws(mode), crooked, False)
    density, inner = posterior()
    if not inner.converged:  # as where flat priors make the posterior improper
        return ModeDraws(_normal_draws(mode), crooked, True)
    unsound = (_depths(density, inner, slopes(inner))[:, 0] < _SHALLOWEST) & ~is_flat
    if np.linalg.norm(np.linalg.solve(inner.root(), inner.x - mode.x)) < _UNMOVED:
        # No bound is felt, so this is the ordinary skew that any normal approximation ignores.
        return ModeDraws(_normal_draws(mode), unsound, False)
    if unsound.any() or is_flat.any():
        return ModeDraws(_normal_draws(inner), unsound, False)
    points = _resampled(density, inner)
    return ModeDraws(_normal_draws(inner) if points is None else points, unsound, points is None)
