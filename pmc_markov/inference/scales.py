"""The unbounded scale on which a bounded parameter is optimised and given its interval."""

import numpy as np
from scipy.special import expit, logit

from pmc_markov.core.types import Array


def _cases(bounds: Array) -> tuple[Array, Array, list[Array]]:
    low, high = bounds.T
    return low, high, [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]


@np.errstate(all="ignore")
def to_free(x: Array, bounds: Array) -> Array:
    """The logit between two bounds, the log beyond one. `bounds` has shape (parameters, 2)."""
    low, high, cases = _cases(bounds)
    return np.select(
        cases, [logit((x - low) / (high - low)), np.log(x - low), -np.log(high - x)], x
    )


@np.errstate(all="ignore")
def from_free(u: Array, bounds: Array) -> Array:
    """The inverse of `to_free`."""
    low, high, cases = _cases(bounds)
    return np.select(cases, [low + (high - low) * expit(u), low + np.exp(u), high - np.exp(-u)], u)


@np.errstate(all="ignore")
def slope(x: Array, bounds: Array) -> Array:
    """The derivative of `from_free`, at the bounded value `x`."""
    low, high, cases = _cases(bounds)
    return np.select(cases, [(x - low) * (high - x) / (high - low), x - low, high - x], 1.0)
