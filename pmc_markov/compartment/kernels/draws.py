"""Exact random draws for a block of particles, one in each lane.

Arguments are lanes, and an impossible one gives NaN. A rejection method goes round until every
lane has its draw; `waiting` marks the lanes that still need one, and only their streams move.
"""

from typing import Any

import numpy as np

from pmc_markov.compute import elementary as f, lanes
from pmc_markov.compute.jit import inlined, reusable
from pmc_markov.compute.lane_streams import uniform
from pmc_markov.compute.lanes import anywhere, where
from pmc_markov.core.types import Lanes

SMALL_MEAN = 25.0  # below this, walking up from zero beats rejection
_RECIPROCAL = 1 / np.arange(1.0, 129.0)  # a count with a small mean never passes 128
_LARGEST = 1e18
_LOG_GAMMA_8 = np.log(5040.0)  # a ratio to gamma(8) needs no lifting of small arguments
_SMOOTH = 10.0  # successes and failures expected, from which a binomial is as good as continuous


@inlined
def unit(streams: Any) -> Lanes:
    """A uniform between 0 and 1."""
    return uniform(streams, 1.0)


@reusable
def _standard(streams: Any, waiting: Lanes) -> Lanes:
    """A standard normal, by the ratio of uniforms with Leva's (1992) bounds."""
    above, below = lanes.fill(0.0), lanes.fill(1.0)
    while anywhere(waiting):
        u = uniform(streams, waiting)
        v = 1.7156 * (uniform(streams, waiting) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        q = x * x + y * (0.196 * y - 0.25472 * x)
        above, below = where(waiting, v, above), where(waiting, u, below)
        waiting = where(q < 0.27597, 0.0, waiting)
        if anywhere(where(q < 0.27846, waiting, 0.0)):  # between the bounds, one time in 100
            inside = where(q < 0.27846, v * v < -4.0 * u * u * lanes.log(u), 0.0)
            waiting = where(inside, 0.0, waiting)
    return above / below


@inlined
def standard(streams: Any) -> Lanes:
    """A standard normal."""
    return _standard(streams, lanes.fill(1.0))


@reusable
def _walk(u: Lanes, n: Lanes, fall: float, odds: Lanes) -> Lanes:
    """Invert a distribution whose masses have the ratios (n - k fall) odds / (k + 1).

    `u` is in units of the first mass. Four masses go at a time, since a test costs as much as one.
    """
    mass, total, count = lanes.fill(1.0), lanes.fill(1.0), lanes.fill(0.0)
    for first in range(0, len(_RECIPROCAL), 4):
        if not anywhere(u > total):
            break
        for k in range(4):
            count += u > total
            mass *= n * odds * _RECIPROCAL[np.uint64(first + k)]
            total, n = total + mass, n - fall
    return count


@reusable
def _binomial_by_rejection(streams: Any, n: Lanes, p: Lanes, waiting: Lanes) -> Lanes:
    """Hörmann's (1993) transformed rejection, for p up to a half and a mean above 10."""
    variance = n * p * (1.0 - p)
    sd = lanes.sqrt(variance)
    b = 1.15 + 2.53 * sd
    a, over_b = -0.0873 + 0.0248 * b + 0.01 * p, 1.0 / b
    sure, height = 0.92 - 4.2 * over_b, (2.83 + 5.1 * over_b) * sd
    mode, log_odds = lanes.floor((n + 1.0) * p), lanes.log(p / (1.0 - p))
    drawn = lanes.fill(0.0)
    while anywhere(waiting):
        u = uniform(streams, waiting) - 0.5
        v = uniform(streams, waiting)
        edge = 0.5 - abs(u)
        over_edge = 1.0 / edge
        k = lanes.floor((2.0 * a * over_edge + b) * u + n * p + 0.5)
        drawn = where(waiting, k, drawn)
        waiting = where(where(edge >= 0.07, v <= sure, 0.0), 0.0, waiting)
        doubtful = where(k >= 0.0, where(k <= n, waiting, 0.0), 0.0)
        if anywhere(doubtful):
            k = where(doubtful, k, mode)
            log_ratio = f.log_gamma_ratio(mode + 1.0, k + 1.0) + (k - mode) * log_odds
            log_ratio += f.log_gamma_ratio(n - mode + 1.0, n - k + 1.0)
            taken = lanes.log(v * height / (a * over_edge * over_edge + b)) <= log_ratio
            waiting = where(where(doubtful, taken, 0.0), 0.0, waiting)
    return drawn


@reusable
def _binomial(streams: Any, n: Lanes, p: Lanes, wanted: Lanes) -> Lanes:
    possible = (p >= 0.0) * (p <= 1.0) * (n >= 0.0) * (n < _LARGEST) * (n == lanes.floor(n))
    rare = lanes.minimum(p, 1.0 - p)
    mean = where(possible * wanted, n * rare, 0.0)
    small, large = (mean > 0.0) * (mean < SMALL_MEAN), mean >= SMALL_MEAN
    k = lanes.fill(0.0)
    if anywhere(small):
        u = where(small, uniform(streams, small), 0.0)
        if anywhere(where(small, u > 1.0 - mean, 0.0)):  # the mass at zero is at least this
            u = where(small, u * lanes.exp(-n * f.log1p(-rare)), 0.0)
            k = lanes.minimum(_walk(u, n, 1.0, rare / (1.0 - rare)), n)
    if anywhere(large):
        # The other lanes are given harmless arguments, which keep every loop short.
        trials, chance = where(large, n, 1000.0), where(large, rare, 0.5)
        k = where(large, _binomial_by_rejection(streams, trials, chance, large), k)
    return where(possible, where(p <= 0.5, k, n - k), np.nan)


@inlined
def binomial(streams: Any, n: Lanes, p: Lanes) -> Lanes:
    """Successes in n trials."""
    return _binomial(streams, n, p, lanes.fill(1.0))


@inlined
def share(streams: Any, n: Lanes, part: Lanes, rest: Lanes) -> Lanes:
    """How many of n take a way of weight `part`, when the others weigh `rest`."""
    return where(n > 0.0, _binomial(streams, n, part / (part + rest), n > 0.0), 0.0)


@reusable
def exits(streams: Any, n: Lanes, hazard: Lanes, p: Lanes) -> Lanes:
    """How many of n leave under a cumulative hazard, where p is 1 - exp(-hazard).

    It is a binomial whose mass at zero needs no logarithm. Where n is 0 the hazard may be NaN.
    """
    exposure = where(n > 0.0, n * hazard, 0.0)
    small, large = (exposure > 0.0) * (exposure < SMALL_MEAN), exposure >= SMALL_MEAN
    k = lanes.fill(0.0)
    if anywhere(small):
        u = where(small, uniform(streams, small) * lanes.exp(exposure), 0.0)
        k = lanes.minimum(_walk(u, n, 1.0, p / (1.0 - p)), n)
    if anywhere(large):
        k = where(large, _binomial(streams, n, p, large), k)
    return k


@reusable
def by_trials(k: Lanes, n: Lanes, p: Lanes) -> tuple[Lanes, Lanes]:
    """For a binomial whose n is treated as continuous: its score by n, and the slope of k by n.

    A little more of n is passed on with k in the share that keeps the score small: p where both
    outcomes are common, and else with the commoner one. It never stays where nobody does.
    """
    passed = where(lanes.minimum(p, 1.0 - p) * n >= _SMOOTH, p, p > 0.5)
    with_k = where(passed > 0.0, f.log(p) - f.digamma(k + 1.0), 0.0)
    with_rest = where(passed < 1.0, f.log1p(-p) - f.digamma(n - k + 1.0), 0.0)
    score = f.digamma(n + 1.0) + passed * with_k + (1.0 - passed) * with_rest
    passed = where(k == 0.0, 0.0, where(k == n, 1.0, passed))
    return where(n > 0.0, score, 0.0), passed


@reusable
def _poisson_by_rejection(streams: Any, mean: Lanes, waiting: Lanes) -> Lanes:
    """Hörmann's (1993) transformed rejection, for a mean above 10."""
    b = 0.931 + 2.53 * lanes.sqrt(mean)
    a, sure = -0.059 + 0.02483 * b, 0.9277 - 3.6224 / (b - 2.0)
    height, log_mean = 1.1239 + 1.1328 / (b - 3.4), lanes.log(mean)
    drawn = lanes.fill(0.0)
    while anywhere(waiting):
        u = uniform(streams, waiting) - 0.5
        v = uniform(streams, waiting)
        edge = 0.5 - abs(u)
        over_edge = 1.0 / edge
        k = lanes.floor((2.0 * a * over_edge + b) * u + mean + 0.43)
        drawn = where(waiting, k, drawn)
        waiting = where(where(edge >= 0.07, v <= sure, 0.0), 0.0, waiting)
        doubtful = where(k >= 0.0, waiting, 0.0)
        if anywhere(doubtful):
            k = where(doubtful, k, mean)
            log_mass = k * log_mean - mean - f.log_gamma_ratio(k + 1.0, 8.0) - _LOG_GAMMA_8
            taken = lanes.log(v * height / (a * over_edge * over_edge + b)) <= log_mass
            waiting = where(where(doubtful, taken, 0.0), 0.0, waiting)
    return drawn


@reusable
def poisson(streams: Any, mean: Lanes) -> Lanes:
    """A count, by inversion or by rejection."""
    small, large = (mean >= 0.0) * (mean < SMALL_MEAN), (mean >= SMALL_MEAN) * (mean < _LARGEST)
    k = lanes.fill(np.nan)
    if anywhere(small):
        u = where(small, uniform(streams, small) * lanes.exp(mean), 0.0)
        k = where(small, _walk(u, lanes.fill(1.0), 0.0, mean), k)
    if anywhere(large):
        k = where(large, _poisson_by_rejection(streams, where(large, mean, 1000.0), large), k)
    return k


@reusable
def _gamma(streams: Any, shape: Lanes) -> Lanes:
    """Marsaglia and Tsang's (2000) method, for a shape of at least 1."""
    waiting = (shape >= 1.0) * (shape < _LARGEST)
    d = shape - 1 / 3
    c = 1.0 / lanes.sqrt(9.0 * d)
    drawn = lanes.fill(np.nan)
    while anywhere(waiting):
        z = _standard(streams, waiting)
        root, square, u = 1.0 + c * z, z * z, uniform(streams, waiting)
        v = root * root * root
        drawn = where(waiting, d * v, drawn)
        waiting = where(where(v > 0.0, u < 1.0 - 0.0331 * square * square, 0.0), 0.0, waiting)
        if anywhere(waiting):
            taken = lanes.log(u) < 0.5 * square + d * (1.0 - v + lanes.log(v))
            waiting = where(taken, 0.0, waiting)
    return drawn


@reusable
def log_gamma(streams: Any, shape: Lanes) -> Lanes:
    """sqrt(shape) log(G / shape) for a gamma variate G, whose law hardly depends on the shape.

    So G is differentiated through its path, and a small score keeps the gradient unbiased.
    """
    return lanes.sqrt(shape) * f.log(_gamma(streams, shape) / shape)


@reusable
def negative_binomial(streams: Any, mean: Lanes, alpha: Lanes) -> Lanes:
    """A count of variance mean + mean^2 / alpha: a Poisson whose mean is a gamma variate."""
    scaled = mean * _gamma(streams, alpha + 1.0) * f.exp(f.log(unit(streams)) / alpha)
    return poisson(streams, where(alpha > 0.0, scaled / alpha, np.nan))


@reusable
def rounded(streams: Any, x: Lanes) -> Lanes:
    """A whole number with mean x: one of the nearest three; or below a half, 0 or 1."""
    u, nearest = unit(streams), lanes.floor(x + 0.5)
    down, up = 0.5 - x + nearest, 0.5 + x - nearest
    k = where(nearest == 0.0, u < x, nearest - (u < down * down / 2.0) + (1.0 - u < up * up / 2.0))
    return where((x >= 0.0) * (x < _LARGEST), k, np.nan)
