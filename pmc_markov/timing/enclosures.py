"""Interval arithmetic: bounds on an expression over whole spans of time.

A grid of probes can miss what happens between its points, but bounds cannot. They may be wider than
the true range, and close in on it as a span shrinks. NaN bounds stand for a value that is unknown.

An `arrays.Program` computes bounds when its inputs are `Enclosure`s and its functions `ENCLOSING`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
from scipy import special

from pmc_markov.core.types import Array
from pmc_markov.expressions.lookups import Lookup

Operand: TypeAlias = "Enclosure | Array | float"
_LEAST_OF_LGAMMA = 1.4616321449683623  # where the gamma function turns


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The least and the greatest value that something can take in each of some spans."""

    low: Array
    high: Array

    __array_ufunc__ = None  # so that `array * enclosure` calls `__rmul__`

    @classmethod
    def of(cls, x: Operand) -> "Enclosure":
        """Return an enclosure as it is, and numbers as enclosures of no width."""
        return x if isinstance(x, Enclosure) else cls(np.asarray(x, float), np.asarray(x, float))

    @property
    def width(self) -> Array:
        """The distance between the bounds."""
        return self.high - self.low

    def nearest(self, value: float) -> Array:
        """Return the point within the bounds that is nearest to `value`."""
        return np.clip(value, self.low, self.high)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.high, -self.low)

    def __abs__(self) -> "Enclosure":
        return Enclosure(np.abs(self.nearest(0.0)), np.maximum(-self.low, self.high))

    def __add__(self, other: Operand) -> "Enclosure":
        other = Enclosure.of(other)
        return Enclosure(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Operand) -> "Enclosure":
        return self + -Enclosure.of(other)

    def __rsub__(self, other: Operand) -> "Enclosure":
        return -self + other

    def __mul__(self, other: Operand) -> "Enclosure":
        if not isinstance(other, Enclosure):
            return _hull(self.low * other, self.high * other)
        return _hull(*(a * b for a in (self.low, self.high) for b in (other.low, other.high)))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> "Enclosure":
        if not isinstance(other, Enclosure):
            return _hull(self.low / other, self.high / other)
        found = _hull(*(a / b for a in (self.low, self.high) for b in (other.low, other.high)))
        has_pole = (other.low < 0) & (other.high >= 0)
        return Enclosure(
            np.where(has_pole, -np.inf, found.low), np.where(has_pole, np.inf, found.high)
        )

    def __rtruediv__(self, other: Operand) -> "Enclosure":
        return Enclosure.of(other) / self

    def exceeds(self, other: Operand) -> "Enclosure":
        """Return the bounds of a value that is 1 where this is above `other`, and else 0."""
        excess = self - other
        return Enclosure(np.heaviside(excess.low, 0), np.heaviside(excess.high, 0))

    def is_below(self, other: Operand) -> "Enclosure":
        """Return the bounds of a value that is 1 where this is below `other`, and else 0."""
        return Enclosure.of(other).exceeds(self)

    def is_at_least(self, other: Operand) -> "Enclosure":
        """Return the bounds of a value that is 0 where this is below `other`, and else 1."""
        return 1.0 - self.is_below(other)

    def is_at_most(self, other: Operand) -> "Enclosure":
        """Return the bounds of a value that is 0 where this is above `other`, and else 1."""
        return 1.0 - self.exceeds(other)

    __gt__, __lt__, __ge__, __le__ = exceeds, is_below, is_at_least, is_at_most


def _hull(*candidates: Array) -> Enclosure:
    """Return the enclosure of some candidates for the extremes, ignoring any that are NaN."""
    return Enclosure(reduce(np.fmin, candidates), reduce(np.fmax, candidates))


def _monotone(function: Callable[[Array], Array], least: float = -np.inf) -> Callable:
    """Return the bounds of a function that only rises or only falls, from `least` on."""

    def bounds(x: Operand) -> Enclosure:
        x = Enclosure.of(x)
        return _hull(function(np.minimum(np.maximum(x.low, least), x.high)), function(x.high))

    return bounds


def _extreme(function: Callable[[Array, Array], Array]) -> Callable:
    """Return the bounds of `numpy.minimum` or `numpy.maximum`."""

    def bounds(x: Operand, y: Operand) -> Enclosure:
        x, y = Enclosure.of(x), Enclosure.of(y)
        return Enclosure(function(x.low, y.low), function(x.high, y.high))

    return bounds


_floor = _monotone(np.floor)


def _cos(x: Operand) -> Enclosure:
    x = Enclosure.of(x)
    ends, turns = _hull(np.cos(x.low), np.cos(x.high)), x / (2 * np.pi)
    has_peak, has_trough = _floor(turns).width > 0, _floor(turns + 0.5).width > 0
    return Enclosure(np.where(has_trough, -1, ends.low), np.where(has_peak, 1, ends.high))


def _power(base: Operand, exponent: Operand) -> Enclosure:
    x, y = Enclosure.of(base), Enclosure.of(exponent)
    return _hull(*(a**b for a in (x.low, x.high, x.nearest(0.0)) for b in (y.low, y.high)))


def _lgamma(x: Operand) -> Enclosure:
    x = Enclosure.of(x)
    return _hull(*map(special.gammaln, (x.low, x.high, x.nearest(_LEAST_OF_LGAMMA))))


def _gamma_tail(function: Callable[[Array, Array], Array]) -> Callable:
    """Return the bounds of a gamma distribution's tail, which its shape and its end move apart."""

    def bounds(shape: Operand, end: Operand) -> Enclosure:
        a, x = Enclosure.of(shape), Enclosure.of(end)
        least_shape, least_end = np.clip(a.low, 1e-300, a.high), np.clip(x.low, 0, x.high)
        return _hull(function(a.high, least_end), function(least_shape, x.high))

    return bounds


def _where(condition: Operand, yes: Operand, no: Operand) -> Enclosure:
    size, yes, no = abs(Enclosure.of(condition)), Enclosure.of(yes), Enclosure.of(no)
    either = _hull(yes.low, yes.high, no.low, no.high)
    cases = [size.low > 0, size.high == 0, size.high > 0]
    return Enclosure(
        np.select(cases, [yes.low, no.low, either.low], np.nan),
        np.select(cases, [yes.high, no.high, either.high], np.nan),
    )


def _remainder(x: Operand, y: Operand) -> Enclosure:
    x, y = Enclosure.of(x), Enclosure.of(y)
    wholes = _floor(x / y)
    return _where(wholes.width, _hull(0 * y.low, y.low, y.high), x - wholes * y)


def look_up(table: Lookup, x: Operand) -> Enclosure:
    """Return a table's entry in spans that hold only one, and its whole range in the others."""
    x = Enclosure.of(x)
    first, last = (np.searchsorted(table.keys[1:], end, side="right") for end in (x.low, x.high))
    whole = Enclosure(table.values.min(), table.values.max())
    return _where(np.where(np.isnan(x.low), np.nan, last - first), whole, table.values[first])


def interpolate(table: Lookup, x: Enclosure) -> Enclosure:
    """Return the bounds of the straight lines that join a table's entries."""
    ends = _hull(*(np.interp(end, table.keys, table.values) for end in (x.low, x.high)))
    first, after = (np.searchsorted(table.keys, end) for end in (x.low, x.high))
    # Every other run of `reduceat` is that of a span's entries. The padding lets one end the table.
    runs, padded = np.ravel([first, after], order="F"), np.r_[table.values, np.nan]
    inside = [extreme.reduceat(padded, runs)[::2] for extreme in (np.fmin, np.fmax)]
    return _hull(ends.low, ends.high, *(np.where(after > first, x, np.nan) for x in inside))


ENCLOSING = SimpleNamespace(
    **{name: _monotone(getattr(np, name)) for name in ("exp", "expm1", "tanh")},
    erf=_monotone(special.erf),
    erfc=_monotone(special.erfc),
    log=_monotone(np.log, 0.0),
    log1p=_monotone(np.log1p, -1.0),
    sqrt=_monotone(np.sqrt, 0.0),
    floor=_floor,
    floor_divide=lambda x, y: _floor(Enclosure.of(x) / y),
    remainder=_remainder,
    cos=_cos,
    sin=lambda x: _cos(x - np.pi / 2),
    minimum=_extreme(np.minimum),
    maximum=_extreme(np.maximum),
    power=_power,
    lgamma=_lgamma,
    gammainc=_gamma_tail(special.gammainc),
    gammaincc=_gamma_tail(special.gammaincc),
    where=_where,
    lookup=look_up,
    mixed=lambda matrix, x: Enclosure.of(np.nan),  # it depends on other strata
)
