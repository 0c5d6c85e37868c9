"""Parameters by name, for every family: their values, bounds, priors, and which are fixed.

A bounded parameter is optimised, and given its interval, on a *free scale* that has no bounds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pmc_markov.core.errors import ModelError, check_known, listing
from pmc_markov.core.types import Array, Params
from pmc_markov.expressions.flows import DAYS_IN_UNIT
from pmc_markov.expressions.spelling import as_read
from pmc_markov.graph.types import Tensor

Priors = Mapping[str, Tensor] | str | None
LOG_SD, REAL_SD = 3.0, 10.0  # the default priors' sds: with one bound (log scale), and with none


def read_params(
    params: Params, names: list[str], defaults: Array | None = None, argument: str = "params"
) -> Array:
    """Read a dict or Series into a vector in the order of `names`.

    Absent names take `defaults`, if any. Errors call the input by the name `argument`.
    """
    if not isinstance(params, Mapping | pd.Series):
        raise ModelError(f"{argument} must be a dict or Series with the keys {listing(names)}.")
    known = set(names)
    given = {
        key if key in known else next(iter(as_read({key: 0}, ""))): x for key, x in params.items()
    }
    for name in given:
        check_known(name, known, f"{argument} has", "parameter")
    if defaults is not None:
        given = dict(zip(names, defaults, strict=True)) | given
    if absent := [name for name in names if name not in given]:
        raise ModelError(f"{argument} lacks {listing(absent)}.")
    try:
        values = np.array([given[name] for name in names], dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        raise ModelError(f"{argument} must give one number for each parameter.") from None
    if np.isnan(values).any():
        raise ModelError(f"{argument} has NaN for {listing(np.array(names)[np.isnan(values)])}.")
    return values


def read_fixed(fixed: Params | None, names: list[str], every: bool = False) -> Array:
    """Read the argument `fixed` into a vector, with NaN for each parameter that is free.

    Fixing every parameter is an error, unless `every` is set.
    """
    if fixed is None:
        return np.full(len(names), np.nan)
    values = read_params(fixed, names, np.zeros(len(names)), "fixed")
    if np.isinf(values).any():
        infinite = np.array(names)[np.isinf(values)]
        raise ModelError(f"fixed must be finite, unlike {listing(infinite)}.")
    held = values == read_params(fixed, names, np.ones(len(names)), "fixed")
    if names and held.all() and not every:
        raise ModelError("There is nothing to fit: every parameter is fixed. Leave one free.")
    return np.where(held, values, np.nan)


def read_priors(priors: Priors, names: list[str]) -> dict[str, Tensor]:
    """Check the user's priors and return them by name. The defaults and "flat" give no entries."""
    if priors is None or (isinstance(priors, str) and priors == "flat"):
        return {}
    if not isinstance(priors, Mapping):
        raise ModelError("priors must be 'flat', or a dict such as {name: pm.Normal.dist(0, 1)}.")
    for name, prior in priors.items():
        check_known(name, names, "priors has", "parameter")
        if getattr(prior, "owner", None) is None:
            raise ModelError(f"The prior for {name!r} must be like pm.Normal.dist(0, 1).")
    return dict(priors)


def off_bounds(x: Array, bounds: Array) -> Array:
    """`x`, moved a little off any bound that it lies on."""
    margin = 1e-3 * np.minimum(bounds[:, 1] - bounds[:, 0], 1)
    return x + margin * (x == bounds[:, 0]) - margin * (x == bounds[:, 1])


def barely_inside(x: Array, bounds: Array) -> Array:
    """`x`, just far enough from its bounds that the free scale keeps a few digits."""
    margin = np.where(np.isfinite(bounds), np.maximum(1e-11 * np.abs(bounds), 1e-200), 0)
    return np.clip(x, bounds[:, 0] + margin[:, 0], bounds[:, 1] - margin[:, 1])


def _cases(bounds: Array) -> tuple[Array, Array, list[Array]]:
    """The lower and upper bounds, and masks for having both, a lower one, and an upper one."""
    low, high = bounds.T
    return low, high, [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]


@np.errstate(all="ignore")
def to_free(x: Array, bounds: Array) -> Array:
    """Map values (..., parameters) to the free scale. `bounds` has shape (parameters, 2).

    It takes the logit between two bounds, and the log of the distance from a single one, which is
    negated for an upper bound. An unbounded value is unchanged.
    """
    low, high, cases = _cases(bounds)
    between = logit((x - low) / (high - low))
    return np.select(cases, [between, np.log(x - low), -np.log(high - x)], x)


@np.errstate(all="ignore")
def from_free(u: Array, bounds: Array) -> Array:
    """Map values (..., parameters) from the free scale back to within their `bounds`."""
    low, high, cases = _cases(bounds)
    return np.select(cases, [low + (high - low) * expit(u), low + np.exp(u), high - np.exp(-u)], u)


@np.errstate(all="ignore")
def free_slope(x: Array, bounds: Array) -> Array:
    """The derivative of `from_free`, at the bounded value `x`."""
    low, high, cases = _cases(bounds)
    return np.select(cases, [(x - low) * (high - x) / (high - low), x - low, high - x], 1.0)


def variable_from_bound(name: str) -> str:
    """The name in PyMC of a parameter whose default prior is for its distance from a bound."""
    return f"{name} from its bound"


@dataclass(frozen=True)
class Parameters:
    """Named parameters that have bounds."""

    names: list[str]
    bounds: Array  # (parameters, 2), infinite where there is none

    @classmethod
    def declare(cls, names: list[str], bounds: Mapping[str, Any]) -> Self:
        """Read (low, high) bounds by name, where None is no bound. Other names are positive."""
        if DAYS_IN_UNIT in names:
            raise ModelError(
                "weekday() needs a compartment or state-space model whose times are dates."
            )
        rows = dict.fromkeys(names, (0.0, np.inf))
        for name, pair in bounds.items():
            check_known(name, names, "bounds has", "parameter")
            try:
                low, high = pair
                low = -np.inf if low is None else low
                high = np.inf if high is None else high
                rows[name] = float(low), float(high)
            except (TypeError, ValueError):
                rows[name] = np.nan, np.nan
            if not rows[name][0] < rows[name][1]:
                raise ModelError(
                    f"The bounds of {name!r} must be (low, high) with low below high, not {pair!r}."
                )
        return cls(names, np.array(list(rows.values())).reshape(-1, 2))

    @property
    def middle(self) -> Array:
        """The values at zero on the free scale, where a search starts by default."""
        return from_free(np.zeros(len(self.names)), self.bounds)

    def allows(self, values: Array) -> Array:
        """True for each value that is finite and within its bounds."""
        return (self.bounds[:, 0] <= values) & (values <= self.bounds[:, 1]) & np.isfinite(values)

    def check(self, values: Array) -> Array:
        """Return `values`, or refuse one that is outside its bounds. NaN stands for no value."""
        for k in np.flatnonzero(~self.allows(values) & ~np.isnan(values))[:1]:
            low, high = self.bounds[k]
            raise ModelError(
                f"{self.names[k]} = {values[k]:g} is outside its bounds ({low:g}, {high:g}). "
                "Change it, or bounds=."
            )
        return values

    def read(
        self, params: Params, defaults: Array | None = None, argument: str = "params"
    ) -> Array:
        """A dict or Series as a vector within the bounds. Absent names take `defaults`, if any."""
        return self.check(read_params(params, self.names, defaults, argument))

    def read_fixed(self, fixed: Params | None, every: bool = False) -> Array:
        """The argument `fixed` as a vector within the bounds, with NaN for each free parameter."""
        return self.check(read_fixed(fixed, self.names, every))

    def variables(self, draws: Array, fixed: Array) -> dict[str, Array]:
        """The values, by name, of the PyMC model's free variables at `draws` (..., parameters).

        The result covers every choice of priors, so it has more than any one model needs.
        """
        named = {"unbounded": to_free(draws, self.bounds)[..., np.isnan(fixed)]}
        for k in np.flatnonzero(np.isnan(fixed)):
            named[self.names[k]] = draws[..., k]
            ends = self.bounds[k][np.isfinite(self.bounds[k])]
            if len(ends) == 1 and self.bounds[k, 0] != 0:
                named[variable_from_bound(self.names[k])] = np.abs(draws[..., k] - ends[0])
        return named

    def describe_priors(self) -> list[str]:
        """The default priors, in words."""
        lines, beyond = ["Default priors:"], f"LogNormal(0, {LOG_SD:g})"
        for name, (low, high) in zip(self.names, self.bounds, strict=True):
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


def by_name(names: list[str], fixed: Array) -> dict[str, float]:
    """A vector as a dict, without the parameters that are NaN in it."""
    return {name: x for name, x in zip(names, fixed.tolist(), strict=True) if not np.isnan(x)}
