"""The unbounded scale on which a bounded parameter is optimised and given its interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit

from pmc_markov.core.errors import ModelError, check_known
from pmc_markov.core.types import (
    Array,
)

LOG_SD, REAL_SD = 3.0, 10.0  # of the default priors beyond one bound, and with none


def read_bounds(bounds: Mapping[str, Any], names: list[str]) -> Array:
    """(parameters, 2), from pairs by name in which None is no bound."""
    rows = {}
    for name, pair in bounds.items():
        check_known(name, names, "bounds has", "parameter")
        try:
            low, high = pair
            rows[name] = (
                -np.inf if low is None else float(low),
                np.inf if high is None else float(high),
            )
        except (TypeError, ValueError):
            rows[name] = np.nan, np.nan
        if not rows[name][0] < rows[name][1]:
            raise ModelError(
                f"The bounds of {name!r} must be (low, high) with low below high, not {pair!r}."
            )
    return np.array([rows[name] for name in names]).reshape(-1, 2)


def within(x: Array, bounds: Array, names: list[str]) -> Array:
    """`x`, or an error that names a value outside its bounds."""
    for name, value, (low, high) in zip(names, x, bounds, strict=True):
        if not (low <= value <= high and np.isfinite(value)):
            raise ModelError(
                f"{name} = {value:g} is outside its bounds ({low:g}, {high:g}). Change it, or "
                "bounds=."
            )
    return x


def inside(x: Array, bounds: Array) -> Array:
    """`x`, moved a little off any bound that it lies on."""
    margin = 1e-3 * np.minimum(bounds[:, 1] - bounds[:, 0], 1)
    return x + margin * (x == bounds[:, 0]) - margin * (x == bounds[:, 1])


def barely_inside(x: Array, bounds: Array) -> Array:
    """`x`, just far enough from its bounds that the free scale keeps a few digits."""
    margin = np.where(np.isfinite(bounds), np.maximum(1e-11 * np.abs(bounds), 1e-200), 0)
    return np.clip(x, bounds[:, 0] + margin[:, 0], bounds[:, 1] - margin[:, 1])


def describe_priors(names: list[str], bounds: Array) -> list[str]:
    """The default priors of bounded parameters, in words."""
    lines = ["Default priors:"]
    for name, (low, high) in zip(names, bounds, strict=True):
        beyond = f"LogNormal(0, {LOG_SD:g})"
        if np.isfinite(low) and np.isfinite(high):
            prior = f"Uniform({low:g}, {high:g})"
        elif np.isfinite(low):
            prior = f"{low:g} + {beyond}" if low else beyond
        elif np.isfinite(high):
            prior = f"{high:g} - {beyond}"
        else:
            prior = f"Normal(0, {REAL_SD:g})"
        lines.append(f"  {name} ~ {prior}")
    return lines


def _cases(bounds: Array) -> tuple[Array, Array, list[Array]]:
    low, high = bounds.T
    return low, high, [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]


@np.errstate(all="ignore")
def to_free(x: Array, bounds: Array) -> Array:
    """The logit between two bounds, the log beyond one. `bounds` has shape (parameters, 2)."""
    low, high, cases = _cases(bounds)
    between = logit((x - low) / (high - low))
    return np.select(cases, [between, np.log(x - low), -np.log(high - x)], x)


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


def variable_from_bound(name: str) -> str:
    """The name in PyMC of a parameter whose default prior is for its distance from a bound."""
    return f"{name} from its bound"


def variables(names: list[str], bounds: Array, draws: Array, free: Array) -> dict[str, Array]:
    """The free variables of a PyMC graph of bounded parameters, whatever its priors, at `draws`."""
    own = {"unbounded": to_free(draws, bounds)[..., free]}
    for k in np.flatnonzero(free):
        own[names[k]] = draws[..., k]
        ends = bounds[k][np.isfinite(bounds[k])]
        if len(ends) == 1 and bounds[k, 0] != 0:
            own[variable_from_bound(names[k])] = np.abs(draws[..., k] - ends[0])
    return own


def held_within(fixed: Array, bounds: Array, names: list[str]) -> Array:
    """`within`, for values that have NaN where a parameter is not held."""
    held = ~np.isnan(fixed)
    within(
        fixed[held],
        bounds[held],
        [name for name, is_held in zip(names, held, strict=True) if is_held],
    )
    return fixed
