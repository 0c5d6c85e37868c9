"""Profile likelihoods: the greatest log-likelihood with one parameter held at each of some values.

A *place* is whatever a model needs to start its next refit from, such as a vector of coefficients.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import linalg

from pmc_markov.core.limits import read_numbers
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.estimate import Estimate
from pmc_markov.inference.optimise.trust_region import Differentiable, maximise
from pmc_markov.inference.parameters import Parameters

Place = TypeVar("Place")
_POINTS = 41  # in a profile, by default
_NEAR_BOUND = 3.0  # on the free scale
_ERRORS = 1.0  # a noisy fall is lessened by so many of its standard errors


def _about(estimate: Estimate, k: int, level: float, longest: float = np.inf) -> Array:
    """Return default values for the k-th parameter, to about twice as far as its interval reaches.

    They respect any bounds. The standard error counts as at most `longest`.
    """
    if estimate.undetermined[k] and np.isinf(longest):
        return np.linspace(estimate.draws[:, k].min(), estimate.draws[:, k].max(), _POINTS)
    steps = np.zeros((_POINTS, len(estimate.se)))
    se = min(estimate.se[k], longest)
    steps[:, k] = np.linspace(-2, 2, _POINTS) * estimate.critical_value(level) * se
    return estimate.shifted(steps)[:, k]


def about_interval(estimate: float, interval: Array, limits: tuple[float, float]) -> Array:
    """Return a grid that goes twice as far as each end of `interval`, within `limits`."""
    ends = np.clip(estimate + 2 * (np.clip(interval, *limits) - estimate), *limits)
    return np.r_[
        np.linspace(ends[0], estimate, _POINTS // 2 + 1),
        np.linspace(estimate, ends[1], _POINTS // 2 + 1),
    ]


def profile_table(
    estimate: Estimate,
    k: int,
    values: Numbers | None,
    level: float,
    refit: Callable[[float, Place], tuple[float, float, Place]],
    best: Place,
) -> pd.DataFrame:
    """Walk the k-th parameter outwards from the maximum, starting each refit where the last ended.

    `refit(value, place)` gives a log-likelihood, the Monte Carlo error of its fall from the
    maximum, and the place that has it. `best` is the place of the maximum.

    Returns a table indexed by the parameter's values, with the column `log_likelihood`, and `se` if
    there is Monte Carlo error. Its `attrs["interval"]` is the likelihood interval at `level`, with
    an infinite end where the values do not reach far enough.
    """
    name, centre, highest = estimate.names[k], estimate.values[k], estimate.log_likelihood
    critical = estimate.critical_value(level)
    wanted = _about(estimate, k, level) if values is None else values
    grid = np.unique(read_numbers(wanted, "values"))
    profiled, errors, interval = np.empty(len(grid)), np.empty(len(grid)), []
    below, above = np.flatnonzero(grid < centre)[::-1], np.flatnonzero(grid >= centre)
    for side, limit in ((below, -np.inf), (above, np.inf)):
        place = best
        for j in side:
            profiled[j], errors[j], place = refit(float(grid[j]), place)
        fall = np.maximum(np.r_[0, highest - profiled[side] - _ERRORS * errors[side]], 0)
        # The last crossing counts, so that one low point cannot cut the interval short.
        root = np.minimum.accumulate(np.sqrt(2 * fall)[::-1])[::-1]
        interval.append(float(np.interp(critical, root, np.r_[centre, grid[side]], right=limit)))
    table = pd.DataFrame({"log_likelihood": profiled}, pd.Index(grid, name=name))
    if errors.any():
        table["se"] = errors
    table.attrs["interval"] = tuple(interval)
    return table


def coefficient_profile(
    objective: Differentiable,
    coefficients: Coefficients,
    estimate: Estimate,
    fixed: Array,
    k: int,
    values: Numbers | None,
    level: float,
) -> pd.DataFrame:
    """Profile the k-th coefficient of a smooth log-likelihood, and return `profile_table`'s table.

    `objective` takes all the coefficients on the optimiser's standardised scale. `fixed` has the
    value of each coefficient that is held, and NaN for the others.
    """
    best, bounds = coefficients.standardise(estimate.values), coefficients.bounds
    highest = objective(best).value
    held, row = coefficients.to_user[~np.isnan(fixed)], coefficients.to_user[k]
    row = row - row @ np.linalg.pinv(held) @ held  # a step along it leaves the held ones alone
    free, unit = linalg.null_space(np.vstack([row, held])), float(np.linalg.norm(row))

    def refit(value: float, x: Array) -> tuple[float, float, Array]:
        """Refit from `x` at `value`. Return the log-likelihood, a zero error and the point."""
        if bounds is not None:
            Parameters([estimate.names[k]], bounds[[k]]).check(np.array([value]))
            value = coefficients.standardise(np.full(len(x), value))[k]
        x = x + row * (value - coefficients.to_user[k] @ x) / unit**2
        if free.size:
            # One that ran to its bound has no slope there, and could never come back.
            origins = (
                [0 * x] if bounds is None else [0 * x, np.clip(x, -_NEAR_BOUND, _NEAR_BOUND) - x]
            )
            ends = [
                maximise(
                    lambda z: objective(x + free @ z).along(free), origin @ free, 1e-8, radius=0.5
                )
                for origin in origins
            ]
            x = x + free @ max(ends, key=lambda end: end.expansion.value).x
        return estimate.log_likelihood + objective(x).value - highest, 0.0, x

    if values is None and bounds is None:
        values = _about(estimate, k, level, longest=unit)
    return profile_table(estimate, k, values, level, refit, best)
