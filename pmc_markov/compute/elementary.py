"""The mathematical functions that users' expressions may call, on floats and on lanes.

*Lanes* are SIMD vectors of floats, from `compute.lanes`. Each function here takes floats, in Python
or in a kernel, or lanes in a kernel. So generated code can call `f.exp(x)` without knowing which it
has. Unlike the plain functions of `lanes`, these keep NaN and infinity.
"""

import inspect
import math
from collections.abc import Callable

import numpy as np
from numba import types

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner, overloaded, reusable
from pmc_markov.compute.lanes import LANES, WIDTH
from pmc_markov.core.types import Lanes

_LARGEST_LOG = 709.0  # the logarithm of the largest value that `lanes.exp` can return


def either(on_floats: Callable[..., Lanes], on_lanes: Callable[..., Lanes]) -> Callable[..., Lanes]:
    """Let kernels call `on_floats`, and return it.

    A kernel runs `on_lanes` in its place if any argument is lanes.
    """

    def pick(*kinds: types.Type) -> Callable[..., Lanes]:
        return on_lanes if LANES in kinds else on_floats

    # Numba passes one type for each argument, to a function of exactly that many parameters.
    by_arity = lambda x: pick(x), lambda x, y: pick(x, y), lambda x, y, z: pick(x, y, z)
    overloaded(on_floats, by_arity[len(inspect.signature(on_floats).parameters) - 1])
    return on_floats


def generic(function: Callable[..., Lanes]) -> Callable[..., Lanes]:
    """Let kernels call a function whose one body serves both floats and lanes, and return it."""
    return either(function, function)


def one_by_one(function: Callable[[float], float]) -> Callable[..., Lanes]:
    """Return a function of a float, extended to lanes by applying it to each lane in turn."""
    scalar = inner(function)

    def each(x: Lanes) -> Lanes:
        values = lanes.unpack(x)
        for i in range(WIDTH):
            values[i] = scalar(values[i])
        return lanes.pack(values)

    return either(function, each)


def pair_by_pair(function: Callable[[float, float], float]) -> Callable[..., Lanes]:
    """Return a function of two floats, extended to lanes by applying it to each lane in turn."""
    scalar = inner(function)

    def each(x: Lanes, y: Lanes) -> Lanes:
        values, others = lanes.unpack(lanes.fill(x)), lanes.unpack(lanes.fill(y))
        for i in range(WIDTH):
            values[i] = scalar(values[i], others[i])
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
    """Return log(1 + x), with a first-order correction for what the sum 1 + x rounds off."""
    u = 1.0 + x
    return _log(u) + lanes.where(abs(x) < 0.5, (x - (u - 1.0)) / u, 0.0)


@generic
def _near_zero(x: float | Lanes) -> float | Lanes:
    """Return e^x - 1 to rounding error for |x| < 1/8, which covers most hazards over a step."""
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
    """Return x^y, as exp(y log x) unless some lane has a whole power or a negative base."""
    if lanes.anywhere(y == lanes.floor(y)) or lanes.anywhere(x < 0.0):
        # Whole powers must be exact, as counts are made from them; and may have a sign.
        bases, powers = lanes.unpack(x), lanes.unpack(y)
        for i in range(WIDTH):
            bases[i] = bases[i] ** powers[i]
        return lanes.pack(bases)
    return _exp(y * _log(x))


def _power_of_lanes(x: Lanes, y: Lanes) -> Lanes:
    """Return x^y as lanes, with short cuts for when every power is 1 or every power is 2."""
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


def _digamma(x: float | Lanes) -> float | Lanes:
    """Return the derivative of log gamma at x, or NaN unless x is above 0."""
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
def _lift(x: float | Lanes) -> tuple[float | Lanes, float | Lanes]:
    """Return y and gamma(y) / gamma(x), where y is x + 8 if x is below 8, and otherwise x.

    Stirling's series is accurate at y.
    """
    product = x
    for k in range(1, int(_ASYMPTOTIC)):
        product *= x + float(k)
    return where(x < _ASYMPTOTIC, x + _ASYMPTOTIC, x), where(x < _ASYMPTOTIC, product, 1.0)


@generic
def _correction(x: float | Lanes) -> float | Lanes:
    """Return log gamma(x) minus Stirling's formula, by a series that needs x of at least 8."""
    inverse = 1.0 / x
    r = inverse * inverse
    return inverse * (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188)))))


def _log_gamma_ratio(x: float | Lanes, y: float | Lanes) -> float | Lanes:
    """Return log(gamma(x) / gamma(y)) for x and y above 0, without cancelling large terms."""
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
    """Return log(1 - Phi(z)) for z of at least 0, by Mills's ratio where erfc would underflow."""
    if z < 30.0:
        return math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    r = 1.0 / (z * z)
    return -0.5 / r - math.log(z * math.sqrt(2.0 * math.pi)) + math.log1p(r * (3.0 * r - 1.0))


def _log_mass(low: float, high: float) -> float:
    """Return log(Phi(high) - Phi(low)), where Phi is the standard normal distribution function.

    The difference is taken between upper tails, which keep their precision.
    """
    near, far = (low, high) if low + high > 0.0 else (-high, -low)
    if near < 30.0:
        return math.log(0.5 * (math.erfc(near / math.sqrt(2.0)) - math.erfc(far / math.sqrt(2.0))))
    tail = _log_upper_tail(near)
    return tail + math.log(-math.expm1(_log_upper_tail(far) - tail))


log_normal_mass = pair_by_pair(_log_mass)

_MOST_TERMS, _NEGLIGIBLE = 100_000, 1e-16  # of a series or a continued fraction


@generic
def _gamma_tails(a: float, x: float) -> tuple[float, float]:
    """Return the chances that a gamma variable of shape a is below x, and that it is above.

    The lower one has a power series, and the upper a continued fraction. Each is used where it is
    the smaller, and so keeps its digits.
    """
    if not (a > 0.0 and x >= 0.0):
        return np.nan, np.nan
    if x == 0.0 or x == np.inf:
        return min(x, 1.0), 1.0 - min(x, 1.0)
    factor = math.exp(a * math.log(x) - x - math.lgamma(a))
    if x < a + 1.0:
        term = total = 1.0 / a
        for k in range(1, _MOST_TERMS):
            term *= x / (a + k)
            total += term
            if term < _NEGLIGIBLE * total:
                break
        return factor * total, 1.0 - factor * total
    ratio = step = total = 1.0 / (x + 1.0 - a)
    for k in range(1, _MOST_TERMS):  # Steed's method, which adds up the changes of the fraction
        denominator = x + 2.0 * k + 1.0 - a
        ratio = 1.0 / (denominator - k * (k - a) * ratio)
        step *= denominator * ratio - 1.0
        total += step
        if abs(step) < _NEGLIGIBLE * total:
            break
    return 1.0 - factor * total, factor * total


gammainc = pair_by_pair(lambda x, y: _gamma_tails(x, y)[0])
gammaincc = pair_by_pair(lambda x, y: _gamma_tails(x, y)[1])
