"""Quantiles of the normal, binomial and Poisson distributions, for many SIMD lanes at once.

The quantile of a uniform variate is a random draw. Every lane takes the same steps to it, whereas a
rejection method must repeat until the unluckiest lane has accepted.

One recursion serves both counts: the mass at k + 1 is that at k, times (n - k fall) odds / (k + 1).
A binomial has a `fall` of 1. A Poisson has a `fall` of 0, an `n` of 1, and its mean for `odds`.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inlined, inner, reusable
from pmc_markov.compute.lanes import WIDTH, anywhere, where
from pmc_markov.core.types import Array, Lanes

SMALL_MEAN = 10.0  # below this, walking up from zero is the quicker way
_RECIPROCAL = 1 / np.arange(1.0, 65.0)  # a count with a small mean never passes 64
_NEGLIGIBLE = 1e-20  # a mass, as a share of the largest
# The expansion's error is under 0.0035 (4 + z^6) / sd^3 at every step of the distribution function,
# over a grid of means and chances. The tests repeat that search.
_MARGIN = 0.006
# A uniform's depth is -log(4 u (1 - u)). One in 1,000 is in the tail, and none passes the deepest.
_TAIL, _DEEPEST = 6.25, 36.0
_LOG_TAIL, _LOG_DEEPEST = math.log(_TAIL), math.log(_DEEPEST)


def _stretch(depth: Array) -> Array:
    """Return the normal quantile of u over 2 u - 1, from the depth, -log(4 u (1 - u)).

    That ratio is smooth in the depth (Giles, 2011).
    """
    centred = np.sqrt(-np.expm1(-depth))
    beyond = np.exp(-depth) / (2 * (1 + centred))  # 1 - u, with all its digits
    quantile = np.where(
        centred < 0.5, math.sqrt(2) * special.erfinv(centred), -special.ndtri(beyond)
    )
    return quantile / centred


def _coefficients(depth: Callable[[Array], Array], degree: int) -> Array:
    """Return the coefficients of a polynomial in t that gives `_stretch(depth(t))`.

    It is accurate to 14 digits for t from -1 to 1. The constant term comes first.
    """
    t = chebyshev.chebpts1(degree + 1)
    return chebyshev.cheb2poly(chebyshev.chebfit(t, _stretch(depth(t)), degree))


_IN_THE_BODY = _coefficients(lambda t: _TAIL * (t + 1) / 2, 20)
_IN_THE_TAIL = _coefficients(lambda t: _TAIL * (_DEEPEST / _TAIL) ** ((t + 1) / 2), 23)


@inlined
def _polynomial(coefficients: Array, t: Lanes) -> Lanes:
    value = lanes.fill(0.0)
    for k in range(len(coefficients) - 1, -1, -1):
        value = value * t + coefficients[k]
    return value


@reusable
def normal(u: Lanes) -> Lanes:
    """Return the standard normal quantile of u, which must be at least 2^-53 from both 0 and 1."""
    depth = -lanes.log(4.0 * u * (1.0 - u))
    stretch = _polynomial(_IN_THE_BODY, depth * (2 / _TAIL) - 1.0)
    if anywhere(depth > _TAIL):
        share = (lanes.log(depth) - _LOG_TAIL) / (_LOG_DEEPEST - _LOG_TAIL)
        stretch = where(depth > _TAIL, _polynomial(_IN_THE_TAIL, 2.0 * share - 1.0), stretch)
    return (2.0 * u - 1.0) * stretch


@reusable
def small_count(u: Lanes, n: Lanes, fall: float, odds: Lanes) -> Lanes:
    """Return the quantile of a count with a small mean, by summing its masses up from zero.

    `u` is the probability over the mass at zero. Four masses are taken at a time, since a test for
    the end costs as much as one mass.
    """
    left, mass, count = u - 1.0, lanes.fill(1.0), lanes.fill(0.0)
    for first in range(0, len(_RECIPROCAL), 4):
        if not anywhere(left > 0.0):
            break
        for k in range(4):
            count += left > 0.0
            mass *= n * odds * _RECIPROCAL[np.uint64(first + k)]
            left, n = left - mass, n - fall
    return count


@inner
def _by_summing(u: float, n: float, fall: float, mean: float, p: float) -> float:
    """Return the quantile of one count, by summing all the masses that are not negligible."""
    odds, middle = mean / n / (1.0 - p), np.floor(mean)
    upper, mass, total = middle, 1.0, 1.0
    while mass > _NEGLIGIBLE:
        mass *= (n - upper * fall) * odds / (upper + 1.0)
        upper, total = upper + 1.0, total + mass
    k, mass = middle, 1.0
    while k > 0.0 and mass > _NEGLIGIBLE:
        mass *= k / ((n - (k - 1.0) * fall) * odds)
        k, total = k - 1.0, total + mass
    left = u * total - mass
    while left > 0.0 and k < upper - 1.0:
        mass *= (n - k * fall) * odds / (k + 1.0)
        k, left = k + 1.0, left - mass
    return k


@reusable
def large_count(u: Lanes, n: Lanes, fall: float, mean: Lanes, p: Lanes) -> Lanes:
    """Return the quantile of a count, valid in the lanes where its mean is not small.

    `p` is up to a half, and 0 for a Poisson. The quantile is the whole part of an expansion about
    the normal quantile (Giles, 2016; Giles and Beentjes, 2024). Where that is too near a whole
    number for the expansion's error, the masses are summed. So it is exact.
    """
    z = normal(u)
    sd = lanes.sqrt(mean * (1.0 - p))
    over_sd, square, pq, skew = 1.0 / sd, z * z, p * (1.0 - p), 1.0 - 2.0 * p
    first = (2.0 + 2.0 * p + skew * square) * (1 / 6)
    second = z * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * (1 / 72)
    third = skew * (2.0 + pq) * ((3.0 * square + 7.0) * square - 16.0) * (1 / 1620)
    x = mean + (sd * z + first + over_sd * (second + over_sd * third))
    error = _MARGIN * (4.0 + square * square * square) * (over_sd * over_sd * over_sd)
    k = lanes.floor(x + error)
    borderline = where(mean >= SMALL_MEAN, k > x - error, 0.0)
    if anywhere(borderline):
        counts, flags, us = lanes.unpack(k), lanes.unpack(borderline), lanes.unpack(u)
        ns, means, ps = lanes.unpack(n), lanes.unpack(mean), lanes.unpack(p)
        for i in range(WIDTH):
            if flags[i]:
                counts[i] = _by_summing(us[i], ns[i], fall, means[i], ps[i])
        k = lanes.pack(counts)
    return k
