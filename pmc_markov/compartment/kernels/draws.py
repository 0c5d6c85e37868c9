"""Random draws, log densities and scores, for the code that models generate.

`name_draw(stream, ...)` is NaN for impossible arguments. `name_logp(x, ...)` is -inf for them.
`name_score(x, ...)` holds the derivative of that by each argument.
"""

import math
from typing import Any

import numpy as np

from pmc_markov.compute.jit import inner
from pmc_markov.compute.random_kernels import uniform

SMALL_MEAN = 25.0  # below this, walking up from zero beats rejection
RECIPROCAL = 1 / np.arange(1.0, 129.0)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@inner
def _times_log(x: float, y: float) -> float:
    return x * math.log(y) if x != 0.0 else 0.0


@inner
def _over(x: float, y: float) -> float:
    return x / y if x != 0.0 else 0.0


@inner
def digamma(x: float) -> float:
    """The derivative of log gamma, for x above 0."""
    shift = 0.0
    while x < 8.0:
        shift, x = shift + 1 / x, x + 1
    r = 1 / (x * x)
    return math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240))) - shift


@inner
def standard_draw(stream: Any) -> float:
    """A standard normal, by the ratio of uniforms with Leva's (1992) bounds."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        q = x * x + y * (0.196 * y - 0.25472 * x)
        if q < 0.27597 or (q < 0.27846 and v * v < -4 * u * u * math.log(u)):
            return v / u


@inner
def unit_draw(stream: Any) -> float:
    """A uniform between 0 and 1."""
    return uniform(stream)


@inner
def _series(x: float) -> float:
    """e^x - 1 to rounding, for x within an eighth of zero. It is much quicker than a call."""
    y = x * x
    low = (1 / 2 + x * (1 / 6)) + y * (1 / 24 + x * (1 / 120))
    high = (1 / 720 + x * (1 / 5040)) + y * (1 / 40320 + x * (1 / 362880) + y * (1 / 3628800))
    return x + y * (low + y * y * high)


@inner
def expm1(x: float) -> float:
    """e^x - 1. Most hazards of a step are small."""
    return _series(x) if abs(x) < 0.125 else math.expm1(x)


@inner
def _walk(u: float, n: float, fall: float, odds: float) -> float:
    """Invert a distribution whose masses have the ratios (n - k fall) odds / (k + 1).

    `u` is in units of the first mass. Eight masses go at a time, since branches cost more.
    """
    mass, total, count = 1.0, 1.0, 0
    for first in range(0, len(RECIPROCAL), 8):
        for k in range(8):
            count += u > total
            mass *= n * odds * RECIPROCAL[np.uint64(first + k)]
            total, n = total + mass, n - fall
        if u <= total or mass == 0.0:
            break
    return float(count)


@inner
def _binomial_by_rejection(stream: Any, n: float, p: float) -> float:
    """Hörmann's (1993) transformed rejection, for p up to a half and a mean above 10."""
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a, sure = -0.0873 + 0.0248 * b + 0.01 * p, 0.92 - 4.2 / b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if edge >= 0.07 and v <= sure:
            return k
        if 0 <= k <= n:
            mode = np.floor((n + 1) * p)
            height = _log_factorials(mode, k) + _log_factorials(n - mode, n - k)
            height += (k - mode) * math.log(p / (1 - p))
            if math.log(v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b)) <= height:
                return k


@inner
def _log_factorials(a: float, b: float) -> float:
    """log(a! / b!), without the cancellation of two large terms."""
    if min(a, b) < 30:
        return math.lgamma(a + 1) - math.lgamma(b + 1)
    return (b + 0.5) * math.log1p((a - b) / b) + (a - b) * (math.log(a) - 1) + (1 / a - 1 / b) / 12


@inner
def binomial_draw(stream: Any, n: float, p: float) -> float:
    """Successes in n trials."""
    if not (0 <= p <= 1 and 0 <= n < 1e18 and n == np.floor(n)):
        return np.nan
    rare = min(p, 1 - p)
    if n * rare >= SMALL_MEAN:
        k = _binomial_by_rejection(stream, n, rare)
    elif n * rare > 0:
        u = uniform(stream)
        if u <= 1 - n * rare:  # the mass at zero is at least this, so most draws need no more
            k = 0.0
        else:
            k = min(_walk(u * math.exp(-n * math.log1p(-rare)), n, 1.0, rare / (1 - rare)), n)
    else:
        k = 0.0
    return k if p <= 0.5 else n - k


@inner
def binomial_logp(k: float, n: float, p: float) -> float:
    """See `binomial_draw`."""
    if not (0 <= p <= 1 and k <= n):
        return -np.inf
    ways = _log_factorials(n, n - k) - math.lgamma(k + 1)
    return ways + _times_log(k, p) + _times_log(n - k, 1 - p)


@inner
def binomial_score(k: float, n: float, p: float) -> tuple[float, float]:
    """See `binomial_draw`."""
    by_n = digamma(n + 1) - digamma(n - k + 1) + math.log1p(-p) if k <= n and p < 1 else 0.0
    return by_n, _over(k, p) - _over(n - k, 1 - p)


@inner
def share_draw(stream: Any, n: float, part: float, rest: float) -> float:
    """How many of n take a way of weight `part`, when the others weigh `rest`."""
    return binomial_draw(stream, n, part / (part + rest)) if n > 0 else 0.0


@inner
def share_logp(k: float, n: float, part: float, rest: float) -> float:
    """See `share_draw`. The binomial coefficient is left out."""
    return _times_log(k, part) + _times_log(n - k, rest) - _times_log(n, part + rest)


@inner
def share_score(k: float, n: float, part: float, rest: float) -> tuple[float, float, float]:
    """See `share_draw`."""
    common = _over(n, part + rest)
    return 0.0, _over(k, part) - common, _over(n - k, rest) - common


@inner
def exits_logp(k: float, n: float, hazard: float, odds: float) -> float:
    """See `batch_kernels.draw_exits`. The binomial coefficient is left out."""
    return -_times_log(k, 1 + 1 / odds) - ((n - k) * hazard if k < n else 0.0)


@inner
def exits_score(k: float, n: float, hazard: float, odds: float) -> tuple[float, float, float]:
    """See `batch_kernels.draw_exits`. All of the dependence is put down to the hazard."""
    return 0.0, _over(k, odds) - (n - k), 0.0


@inner
def poisson_draw(stream: Any, mean: float) -> float:
    """A count, by inversion or by Hörmann's (1993) transformed rejection."""
    if not 0 <= mean < 1e18:
        return np.nan
    if mean < SMALL_MEAN:
        return _walk(uniform(stream) * math.exp(mean), 1.0, 0.0, mean)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, sure = -0.059 + 0.02483 * b, 0.9277 - 3.6224 / (b - 2)
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= sure:
            return k
        height = math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
        if k >= 0 and height <= poisson_logp(k, mean):
            return k


@inner
def poisson_logp(k: float, mean: float) -> float:
    """See `poisson_draw`."""
    return _times_log(k, mean) - mean - math.lgamma(k + 1) if mean >= 0 else -np.inf


@inner
def poisson_score(k: float, mean: float) -> tuple[float]:
    """See `poisson_draw`."""
    return (_over(k, mean) - 1,)


@inner
def _gamma(stream: Any, shape: float) -> float:
    """Marsaglia and Tsang's (2000) method, for a shape of at least 1."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        z = standard_draw(stream)
        v, u = (1 + c * z) ** 3, uniform(stream)
        if v > 0 and (u < 1 - 0.0331 * z**4 or math.log(u) < z * z / 2 + d * (1 - v + math.log(v))):
            return d * v


@inner
def log_gamma_draw(stream: Any, shape: float, offset: float) -> float:
    """sqrt(shape) log(G / shape) for a gamma variate G, whose law hardly depends on the shape.

    So G is differentiated through its path, and a small score keeps the gradient unbiased.
    `offset` is `log_gamma_offset(shape)`, which callers compute outside their loops.
    """
    if not 1 <= shape < 1e18:
        return np.nan
    return math.sqrt(shape) * math.log(_gamma(stream, shape) / shape)


@inner
def log_gamma_offset(shape: float) -> float:
    """The part of the score that does not depend on the draw."""
    if 1 <= shape < 1e4:
        return math.log(shape) - digamma(shape) - 0.5 / shape
    return 1 / (12 * shape**2)


@inner
def log_gamma_logp(x: float, shape: float, offset: float) -> float:
    """See `log_gamma_draw`."""
    r = x / math.sqrt(shape)
    stirling = -_LOG_ROOT_TWO_PI - 1 / (12 * shape)
    if shape < 1e4:
        stirling = (shape - 0.5) * math.log(shape) - shape - math.lgamma(shape)
    return shape * (r - math.expm1(r)) + stirling


@inner
def log_gamma_score(x: float, shape: float, offset: float) -> tuple[float, float]:
    """See `log_gamma_draw`."""
    r = x / math.sqrt(shape)
    return offset + r - math.expm1(r) * (1 - r / 2), 0.0


@inner
def rounded_draw(stream: Any, x: float) -> float:
    """A whole number with mean x: one of the nearest three; or below a half, 0 or 1."""
    if not 0 <= x < 1e18:
        return np.nan
    u, nearest = uniform(stream), np.floor(x + 0.5)
    if nearest == 0:
        return 1.0 * (u < x)
    return nearest - (u < (0.5 - x + nearest) ** 2 / 2) + (1 - u < (0.5 + x - nearest) ** 2 / 2)


@inner
def _rounding(k: float, x: float) -> tuple[float, float]:
    """The chance of k, and its derivative."""
    if x < 0.5:
        return (x, 1.0) if k == 1 else (1 - x, -1.0) if k == 0 else (0.0, 0.0)
    near = max(1.5 - abs(x - k), 0.0)
    if near > 1:
        return 0.75 - (x - k) ** 2, 2 * (k - x)
    return near**2 / 2, math.copysign(near, k - x)


@inner
def rounded_logp(k: float, x: float) -> float:
    """See `rounded_draw`."""
    return math.log(_rounding(k, x)[0])


@inner
def rounded_score(k: float, x: float) -> tuple[float]:
    """See `rounded_draw`."""
    chance, slope = _rounding(k, x)
    return (_over(slope, chance),)


@inner
def negative_binomial_draw(stream: Any, mean: float, alpha: float) -> float:
    """A count of variance mean + mean^2 / alpha."""
    if not 0 < alpha < 1e18:
        return np.nan
    scaled = mean * _gamma(stream, alpha + 1) * uniform(stream) ** (1 / alpha)
    return poisson_draw(stream, scaled / alpha)


@inner
def negative_binomial_logp(k: float, mean: float, alpha: float) -> float:
    """See `negative_binomial_draw`."""
    if not (mean >= 0 and alpha > 0):
        return -np.inf
    ways = _log_factorials(k + alpha - 1, alpha - 1) - math.lgamma(k + 1)
    return ways + _times_log(k, mean / (mean + alpha)) - alpha * math.log1p(mean / alpha)


@inner
def negative_binomial_score(k: float, mean: float, alpha: float) -> tuple[float, float]:
    """See `negative_binomial_draw`."""
    if not alpha > 0:
        return 0.0, 0.0
    by_alpha = digamma(k + alpha) - digamma(alpha) - math.log1p(mean / alpha)
    by_alpha += (mean - k) / (mean + alpha)
    return _over(k, mean) - (k + alpha) / (mean + alpha), by_alpha


@inner
def normal_draw(stream: Any, mean: float, sd: float) -> float:
    """A normal variate."""
    return mean + sd * standard_draw(stream) if sd >= 0 else np.nan


@inner
def normal_logp(x: float, mean: float, sd: float) -> float:
    """See `normal_draw`."""
    return -(((x - mean) / sd) ** 2) / 2 - math.log(sd) - _LOG_ROOT_TWO_PI if sd > 0 else -np.inf


@inner
def normal_score(x: float, mean: float, sd: float) -> tuple[float, float]:
    """See `normal_draw`."""
    z = (x - mean) / sd
    return z / sd, (z * z - 1) / sd


@inner
def log_normal_draw(stream: Any, mean: float, sd: float) -> float:
    """The exponential of a normal variate."""
    return math.exp(normal_draw(stream, mean, sd))


@inner
def log_normal_logp(x: float, mean: float, sd: float) -> float:
    """See `log_normal_draw`."""
    return normal_logp(math.log(x), mean, sd) - math.log(x)


@inner
def log_normal_score(x: float, mean: float, sd: float) -> tuple[float, float]:
    """See `log_normal_draw`."""
    return normal_score(math.log(x), mean, sd)
