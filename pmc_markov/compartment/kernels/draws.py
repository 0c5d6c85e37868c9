"""Exact random draws for a block of particles, one in each SIMD lane.

`Lanes` holds one float for each particle of the block, and `streams` points to a random generator's
state for each. An impossible argument gives NaN. A stream advances only in the lanes that need a
draw, so a particle's draws do not depend on its neighbours'.
"""

import numpy as np
from numba import types

from pmc_markov.compartment.kernels import quantiles
from pmc_markov.compartment.kernels.quantiles import SMALL_MEAN
from pmc_markov.compute import elementary as f, lanes
from pmc_markov.compute.jit import inlined, reusable
from pmc_markov.compute.lane_streams import uniform
from pmc_markov.compute.lanes import anywhere, where
from pmc_markov.core.types import Lanes

_LARGEST = 1e18
_SMOOTH = 10.0  # successes and failures expected, from which a binomial is as good as continuous


@inlined
def unit(streams: types.CPointer) -> Lanes:
    """Draw a uniform variate between 0 and 1."""
    return uniform(streams, 1.0)


@inlined
def standard(streams: types.CPointer) -> Lanes:
    """Draw a standard normal variate."""
    return quantiles.normal(unit(streams))


@reusable
def _binomial(streams: types.CPointer, n: Lanes, p: Lanes, wanted: Lanes) -> Lanes:
    """Draw a binomial count by inversion, in the lanes where `wanted` is not zero."""
    possible = (p >= 0.0) * (p <= 1.0) * (n >= 0.0) * (n < _LARGEST) * (n == lanes.floor(n))
    rare = lanes.minimum(p, 1.0 - p)
    mean = where(possible * wanted, n * rare, 0.0)
    k = lanes.fill(0.0)
    if anywhere(mean):
        u = uniform(streams, mean)
        # The mass at zero is at least 1 - mean.
        walking = where(mean < SMALL_MEAN, u > 1.0 - mean, 0.0)
        if anywhere(walking):
            scaled = where(walking, u * lanes.exp(-n * f.log1p(-rare)), 0.0)
            k = lanes.minimum(quantiles.small_count(scaled, n, 1.0, rare / (1.0 - rare)), n)
        if anywhere(mean >= SMALL_MEAN):
            k = where(mean >= SMALL_MEAN, quantiles.large_count(u, n, 1.0, mean, rare), k)
    return where(possible, where(p <= 0.5, k, n - k), np.nan)


@inlined
def binomial(streams: types.CPointer, n: Lanes, p: Lanes) -> Lanes:
    """Draw the number of successes in n trials of probability p."""
    return _binomial(streams, n, p, lanes.fill(1.0))


@inlined
def share(streams: types.CPointer, n: Lanes, part: Lanes, rest: Lanes) -> Lanes:
    """Draw how many of n take an exit of weight `part`, when the other exits weigh `rest`."""
    return where(n > 0.0, _binomial(streams, n, part / (part + rest), n > 0.0), 0.0)


@reusable
def exits(streams: types.CPointer, n: Lanes, hazard: Lanes, p: Lanes) -> Lanes:
    """Draw how many of n leave under a cumulative hazard, where p is 1 - exp(-hazard).

    It is a binomial whose mass at zero needs no logarithm. Where n is 0 the hazard may be NaN.
    """
    exposure = where(n > 0.0, n * hazard, 0.0)
    small, large = (exposure > 0.0) * (exposure < SMALL_MEAN), exposure >= SMALL_MEAN
    k = lanes.fill(0.0)
    if anywhere(small):
        u = where(small, uniform(streams, small) * lanes.exp(exposure), 0.0)
        k = lanes.minimum(quantiles.small_count(u, n, 1.0, p / (1.0 - p)), n)
    if anywhere(large):
        k = where(large, _binomial(streams, n, p, large), k)
    return k


@reusable
def by_trials(k: Lanes, n: Lanes, p: Lanes) -> tuple[Lanes, Lanes]:
    """Return the score with respect to n, and dk/dn, for a binomial draw k with continuous n.

    A small increase in n is divided between k and n - k so as to keep the score small. The share of
    k is p where both outcomes are common; otherwise the commoner outcome takes it all. In dk/dn, an
    outcome that nobody had takes none.
    """
    passed = where(lanes.minimum(p, 1.0 - p) * n >= _SMOOTH, p, p > 0.5)
    with_k = where(passed > 0.0, f.log(p) - f.digamma(k + 1.0), 0.0)
    with_rest = where(passed < 1.0, f.log1p(-p) - f.digamma(n - k + 1.0), 0.0)
    score = f.digamma(n + 1.0) + passed * with_k + (1.0 - passed) * with_rest
    passed = where(k == 0.0, 0.0, where(k == n, 1.0, passed))
    return where(n > 0.0, score, 0.0), passed


@reusable
def poisson(streams: types.CPointer, mean: Lanes) -> Lanes:
    """Draw a Poisson count by inversion."""
    small, large = (mean >= 0.0) * (mean < SMALL_MEAN), (mean >= SMALL_MEAN) * (mean < _LARGEST)
    u, k, one = unit(streams), lanes.fill(np.nan), lanes.fill(1.0)
    if anywhere(small):
        scaled = where(small, u * lanes.exp(mean), 0.0)
        k = where(small, quantiles.small_count(scaled, one, 0.0, mean), k)
    if anywhere(large):
        k = where(large, quantiles.large_count(u, one, 0.0, mean, lanes.fill(0.0)), k)
    return k


@reusable
def _gamma(streams: types.CPointer, shape: Lanes) -> Lanes:
    """Draw a gamma variate of scale 1 and shape at least 1, by Marsaglia and Tsang (2000).

    The rejection loop repeats until no lane is `waiting` for a draw.
    """
    waiting = (shape >= 1.0) * (shape < _LARGEST)
    d = shape - 1 / 3
    c = 1.0 / lanes.sqrt(9.0 * d)
    drawn = lanes.fill(np.nan)
    while anywhere(waiting):
        z = quantiles.normal(uniform(streams, waiting))
        root, square, u = 1.0 + c * z, z * z, uniform(streams, waiting)
        v = root * root * root
        drawn = where(waiting, d * v, drawn)
        waiting = where(where(v > 0.0, u < 1.0 - 0.0331 * square * square, 0.0), 0.0, waiting)
        if anywhere(waiting):
            taken = lanes.log(u) < 0.5 * square + d * (1.0 - v + lanes.log(v))
            waiting = where(taken, 0.0, waiting)
    return drawn


@reusable
def log_gamma(streams: types.CPointer, shape: Lanes) -> Lanes:
    """Draw sqrt(shape) log(G / shape), for a gamma variate G of shape at least 1.

    The result's distribution hardly depends on the shape. So G is differentiated along its path,
    and a small score keeps the gradient unbiased.
    """
    return lanes.sqrt(shape) * f.log(_gamma(streams, shape) / shape)


@reusable
def negative_binomial(streams: types.CPointer, mean: Lanes, alpha: Lanes) -> Lanes:
    """Draw a count of variance mean + mean^2 / alpha: a Poisson whose mean is a gamma variate."""
    scaled = mean * _gamma(streams, alpha + 1.0) * f.exp(f.log(unit(streams)) / alpha)
    return poisson(streams, where(alpha > 0.0, scaled / alpha, np.nan))


@reusable
def rounded(streams: types.CPointer, x: Lanes) -> Lanes:
    """Draw a whole number with mean x: one of the nearest three or, if x < 0.5, 0 or 1."""
    u, nearest = unit(streams), lanes.floor(x + 0.5)
    down, up = 0.5 - x + nearest, 0.5 + x - nearest
    k = where(nearest == 0.0, u < x, nearest - (u < down * down / 2.0) + (1.0 - u < up * up / 2.0))
    return where((x >= 0.0) * (x < _LARGEST), k, np.nan)
