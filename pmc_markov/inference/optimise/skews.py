"""Estimates that are far from normal, as a log rate is when few moves were seen.

Its likelihood falls steeply above the estimate, and slowly or hardly at all below. So each loose
coordinate is profiled. Its draws keep their ranks and their correlations with the others, but take
the profile's distances: a Gaussian copula, with the signed root of the deviance as each margin.

A coordinate is *loose* if its standard error is large on the optimiser's *standardised* scale. The
*root of the deviance* is the square root of twice the log-likelihood's fall from the maximum.
`units` is the number of independent units in the data, such as subjects.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import ROOTS, Estimate
from pmc_markov.inference.optimise.trust_region import Differentiable, Expansion, maximise

# A standard error, on the standardised scale, up to which the usual normal interval is kept: about
# that of a rate with one move. With few units, that of four.
_LOOSE, _LOOSE_IF_FEW = 0.95, 0.5
_NOTABLE = 0.2  # the share by which a profile must differ from the normal, at a 95% interval's end
# With few units, once one coordinate is skewed or at an edge, all but the firmest are profiled.
_FEW_UNITS, _FIRM = 50, 0.2
_FEWEST_DF = 10
_CHECKED = int(np.searchsorted(ROOTS, 2.0))  # the root of the deviance at which they are compared
_PACE, _LONGEST_STRIDE = 0.7, 3.0  # of a walk: the rise wanted in that root, and a step's limit
_FURTHEST = 30.0
_LEVEL = 2e-3  # a smaller rise over a whole stride, beyond the start, means that it never falls
_MOST_SKEWS = 50


def _loose(units: float) -> float:
    """Return the standard error above which a coordinate's profile is checked."""
    return _LOOSE_IF_FEW if units < _FEW_UNITS else _LOOSE


def is_loose(covariance: Array, units: float) -> bool:
    """Whether any coordinate of a standardised covariance could be loose enough to check."""
    return bool(np.linalg.eigvalsh(covariance)[-1] * min(len(covariance), 4) > _loose(units) ** 2)


def _coordinates(rates: Array) -> Array:
    """Return an invertible matrix: the independent rows of `rates`, then rows of the identity."""
    chosen, basis = [], np.zeros((0, rates.shape[1]))
    for row in np.vstack([rates, np.eye(rates.shape[1])]):
        new = row - (basis @ row) @ basis
        if np.linalg.norm(new) > 1e-6 * np.linalg.norm(row):
            chosen.append(row)
            basis = np.vstack([basis, new / np.linalg.norm(new)])
    return np.array(chosen)


def _distances(
    objective: Differentiable, x: Array, way: Array, others: Array, sd: float, wanted: Array
) -> Array:
    """Return the distances from `x` along `way` at which the root of the deviance is `wanted`.

    At each step the log-likelihood is maximised along the columns of `others`. `sd` sets the first
    stride. A distance is infinite if the profile never falls so far.
    """
    highest, following = objective(x).value, np.zeros(others.shape[1])
    distances, roots, stride = [0.0], [0.0], min(_PACE * sd, 1.0)
    while roots[-1] < wanted[-1] and distances[-1] < _FURTHEST:
        here = x + (distances[-1] + stride) * way

        def rest(z: Array, here: Array = here) -> Expansion:
            return objective(here + others @ z).along(others)

        found = maximise(rest, following, 1e-3, steps=20) if others.size else None
        following = found.x if found else following
        value = found.expansion.value if found else objective(here).value
        rise = np.sqrt(2 * np.clip(highest - value, 0, 1e3)) - roots[-1]
        if rise < _LEVEL and stride == _LONGEST_STRIDE:
            break
        distances.append(distances[-1] + stride)
        roots.append(roots[-1] + max(rise, 1e-9))
        stride = min(stride * np.clip(_PACE / max(rise, 1e-9), 0.3, 2), _LONGEST_STRIDE)
    from scipy.interpolate import PchipInterpolator

    return np.nan_to_num(PchipInterpolator(roots, distances, extrapolate=False)(wanted), nan=np.inf)


@np.errstate(all="ignore")
def with_skews(
    estimate: Estimate,
    objective: Differentiable,
    x: Array,
    covariance: Array,
    to_user: Array,
    rates: Array,
    plain: Array,
    units: float,
) -> Estimate:
    """Return the estimate with a profile added for each coordinate that is far from normal.

    `x` and `covariance` are standardised, and `to_user` is the matrix from that scale to the
    user's. Each row of `rates` gives a log rate that has a coefficient to itself. Only coordinates
    made of the coefficients that `plain` marks are checked. A deviance from few independent `units`
    runs above chi-squared, so its roots are taken as Student's t.
    """
    rows = _coordinates(rates)
    ways, sds = np.linalg.inv(rows), np.sqrt(np.abs(((rows @ covariance) * rows).sum(axis=1)))
    weights = rows @ np.linalg.inv(to_user)
    flat = [part for part in (estimate.flat, estimate.edges) if part is not None]
    lost = (np.abs(np.vstack([0 * x, *flat]) @ weights.T) > 1e-2).any(axis=0)
    usable = np.flatnonzero(~lost & ~(rows[:, ~plain] != 0).any(axis=1))
    usable = usable[np.argsort(-sds[usable])][:_MOST_SKEWS]
    wanted = ROOTS * special.stdtrit(max(units - 1, _FEWEST_DF), 0.975) / special.ndtri(0.975)

    @cache
    def profile(k: int) -> Array:
        """Return the k-th coordinate's distances below and above, shaped (2, ROOTS)."""
        others = np.delete(ways, k, axis=1)
        return np.array(
            [
                _distances(objective, x, side * ways[:, k], others, sds[k], wanted)
                for side in (-1, 1)
            ]
        )

    def differs(k: int) -> bool:
        return np.abs(profile(k)[:, _CHECKED] / (wanted[_CHECKED] * sds[k]) - 1).max() > _NOTABLE

    chosen = [k for k in usable if sds[k] > _loose(units) and differs(int(k))]
    if units < _FEW_UNITS and (chosen or estimate.edges is not None):
        chosen = [k for k in usable if sds[k] > _FIRM]
    if not chosen:
        return estimate
    skews = np.array([[weights[k] / sds[k], to_user @ ways[:, k]] for k in chosen])
    return replace(estimate, skews=skews, skew_reaches=np.array([profile(k) for k in chosen]))
