"""The functions of users' expressions, on floats in Python or in kernels, and on lanes.

Generated code calls them as `f.exp(x)`, and need not know which it has. Unlike the plain
functions of `lanes`, they keep NaN and infinity.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner, overloaded, reusable
from pmc_markov.compute.lanes import LANES, WIDTH
from pmc_markov.core.types import Lanes

_LARGEST_LOG = 709.0  # of what `lanes.exp` can return


def either(on_floats: Callable[..., Any], on_lanes: Callable[..., Any]) -> Any:
    """`on_floats`, which in kernels becomes `on_lanes` if any argument is lanes."""

    def pick(*kinds: Any) -> Any:
        return on_lanes if LANES in kinds else on_floats

    by_arity: dict[int, Any] = {
        1: lambda x: pick(x),
        2: lambda x, y: pick(x, y),
        3: lambda x, y, z: pick(x, y, z),
    }
    overloaded(on_floats, by_arity[len(inspect.signature(on_floats).parameters)])
    return on_floats


def generic(function: Callable[..., Any]) -> Any:
    """A function whose one body serves floats and lanes."""
    return either(function, function)


def one_by_one(function: Callable[[float], float]) -> Any:
    """A function that has no form in lanes, so takes each lane in turn."""
    scalar = inner(function)

    def each(x: Lanes) -> Lanes:
        values = lanes.unpack(x)
        for i in range(WIDTH):
            values[i] = scalar(values[i])
        return lanes.pack(values)

    return either(function, each)


where = either(lambda x, y, z: y if x != 0.0 else z, lambda x, y, z: lanes.where(1.0 * x, y, z))
anywhere = either(lambda x: x != 0.0, lambda x: lanes.anywhere(x))
minimum = either(lambda x, y: min(x, y), lambda x, y: lanes.minimum(x, y))
maximum = either(lambda x, y: max(x, y), lambda x, y: lanes.maximum(x, y))
floor = either(lambda x: np.floor(x), lambda x: lanes.floor(x))
sqrt = either(lambda x: math.sqrt(x), lambda x: lanes.sqrt(x))
sin = one_by_one(lambda x: math.sin(x))
cos = one_by_one(lambda x: math.cos(x))
tanh = one_by_one(lambda x: math.tanh(x))
erf = one_by_one(lambda x: math.erf(x))
erfc = one_by_one(lambda x: math.erfc(x))
lgamma = one_by_one(lambda x: math.lgamma(x))


@reusable
def _exp(x: Lanes) -> Lanes:
    return lanes.where(x <= _LARGEST_LOG, lanes.exp(x), x + np.inf)


@reusable
def _log(x: Lanes) -> Lanes:
    return lanes.where(x >= 0.0, lanes.where(x < np.inf, lanes.log(x), x), np.nan)


@reusable
def _log1p(x: Lanes) -> Lanes:
    """log(u) for u = 1 + x, corrected by the slope for what the sum rounded off."""
    u = 1.0 + x
    return _log(u) + lanes.where(abs(x) < 0.5, (x - (u - 1.0)) / u, 0.0)


@generic
def _near_zero(x: Any) -> Any:
    """e^x - 1 to rounding, for x within an eighth of zero, as most hazards of a step are."""
    y = x * x
    low = (1 / 2 + x * (1 / 6)) + y * (1 / 24 + x * (1 / 120))
    high = (1 / 720 + x * (1 / 5040)) + y * (1 / 40320 + x * (1 / 362880) + y * (1 / 3628800))
    return x + y * (low + y * y * high)


@reusable
def _expm1(x: Lanes) -> Lanes:
    if lanes.anywhere(abs(x) >= 0.125):
        return lanes.where(abs(x) >= 0.125, _exp(x) - 1.0, _near_zero(x))
    return _near_zero(x)


@reusable
def _power(x: Lanes, y: Lanes) -> Lanes:
    if lanes.anywhere(y == lanes.floor(y)) or lanes.anywhere(x < 0.0):
        # Whole powers must be exact, as counts are made from them; and may have a sign.
        bases, powers = lanes.unpack(x), lanes.unpack(y)
        for i in range(WIDTH):
            bases[i] = bases[i] ** powers[i]
        return lanes.pack(bases)
    return _exp(y * _log(x))


def _power_of_lanes(x: Lanes, y: Lanes) -> Lanes:
    if not anywhere(y != 1.0):
        return lanes.fill(x)
    if not anywhere(y != 2.0):
        return lanes.fill(x * x)
    return _power(lanes.fill(x), lanes.fill(y))


exp = either(lambda x: math.exp(x), lambda x: _exp(x))
log = either(lambda x: math.log(x), lambda x: _log(x))
log1p = either(lambda x: math.log1p(x), lambda x: _log1p(x))
expm1 = either(lambda x: math.expm1(x), lambda x: _expm1(x))
power = either(lambda x, y: x**y, _power_of_lanes)
floor_divide = either(lambda x, y: x // y, lambda x, y: lanes.floor(x / y))
remainder = either(lambda x, y: x % y, lambda x, y: x - y * lanes.floor(x / y))

_ASYMPTOTIC = 8.0  # from here on, the series below are right to 1e-10


def _digamma(x: Any) -> Any:
    """The derivative of log gamma, for x above 0."""
    shift = 0.0 * x
    if anywhere(x < _ASYMPTOTIC):
        for k in range(int(_ASYMPTOTIC)):
            shift += 1.0 / (x + float(k))
        shift, x = where(x < _ASYMPTOTIC, shift, 0.0), where(x < _ASYMPTOTIC, x + _ASYMPTOTIC, x)
    inverse = 1.0 / x
    r = inverse * inverse
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240))))
    return where(x > 0.0, log(x) - 0.5 * inverse - series - shift, np.nan)


@generic
def _lift(x: Any) -> Any:
    """y of at least 8, and gamma(y) / gamma(x)."""
    product = x
    for k in range(1, int(_ASYMPTOTIC)):
        product *= x + float(k)
    return where(x < _ASYMPTOTIC, x + _ASYMPTOTIC, x), where(x < _ASYMPTOTIC, product, 1.0)


@generic
def _correction(x: Any) -> Any:
    """What Stirling's formula leaves out of log gamma."""
    inverse = 1.0 / x
    r = inverse * inverse
    return inverse * (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188)))))


def _log_gamma_ratio(x: Any, y: Any) -> Any:
    """log(gamma(x) / gamma(y)) for x and y above 0, without the cancellation of large terms."""
    a, b = x + 0.0 * y, y + 0.0 * x
    lifts = 0.0 * a
    if anywhere(minimum(a, b) < _ASYMPTOTIC):
        (a, above), (b, below) = _lift(a), _lift(b)
        lifts = log(below / above)
    leading = (b - 0.5) * log1p((a - b) / b) + (a - b) * (log(a) - 1.0)
    return leading + _correction(a) - _correction(b) + lifts


_digamma_in_lanes, _ratio_in_lanes = reusable(_digamma), reusable(_log_gamma_ratio)
digamma = either(_digamma, lambda x: _digamma_in_lanes(x))
log_gamma_ratio = either(
    _log_gamma_ratio, lambda x, y: _ratio_in_lanes(lanes.fill(x), lanes.fill(y))
)


@generic
def _log_upper_tail(z: float) -> float:
    """log(1 - Phi(z)) for z of at least 0, by Mills's ratio where erfc would underflow."""
    if z < 30.0:
        return math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    r = 1.0 / (z * z)
    return -0.5 / r - math.log(z * math.sqrt(2.0 * math.pi)) + math.log1p(r * (3.0 * r - 1.0))


def _log_mass(low: float, high: float) -> float:
    """log(Phi(high) - Phi(low)). It is taken between upper tails, which keep their digits."""
    near, far = (low, high) if low + high > 0.0 else (-high, -low)
    if near < 30.0:
        return math.log(0.5 * (math.erfc(near / math.sqrt(2.0)) - math.erfc(far / math.sqrt(2.0))))
    tail = _log_upper_tail(near)
    return tail + math.log(-math.expm1(_log_upper_tail(far) - tail))


_one_log_mass = inner(_log_mass)


@reusable
def _log_masses(low: Lanes, high: Lanes) -> Lanes:
    values, ends = lanes.unpack(low), lanes.unpack(high)
    for i in range(WIDTH):
        values[i] = _one_log_mass(values[i], ends[i])
    return lanes.pack(values)


log_normal_mass = either(_log_mass, lambda x, y: _log_masses(lanes.fill(x), lanes.fill(y)))
