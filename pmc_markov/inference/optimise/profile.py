"""Profile likelihoods."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from pmc_markov.core.limits import read_numbers
from pmc_markov.core.types import Numbers

Place = TypeVar("Place")
_ERRORS = 1.0  # a noisy fall is lessened by so many of its standard errors


def profile_table(
    name: str,
    values: Numbers,
    refit: Callable[[float, Place], tuple[float, float, Place]],
    peak: tuple[float, Place, float],
    critical: float,
) -> pd.DataFrame:
    """Walk outwards from the maximum, starting each refit where its neighbour ended.

    `refit(value, place)` gives a log-likelihood, the Monte Carlo error of its fall from the
    maximum, and the place that has it. `peak` is the estimate, its place and its log-likelihood.
    The interval ends at a signed root deviance of `critical`.
    """
    centre, best, highest = peak
    grid = np.unique(read_numbers(values, "values"))
    heights, errors, interval = np.empty(len(grid)), np.empty(len(grid)), []
    below, above = np.flatnonzero(grid < centre)[::-1], np.flatnonzero(grid >= centre)
    for side, limit in ((below, -np.inf), (above, np.inf)):
        place = best
        for k in side:
            heights[k], errors[k], place = refit(float(grid[k]), place)
        fall = np.maximum(np.r_[0, highest - heights[side] - _ERRORS * errors[side]], 0)
        # The last crossing counts, so that one low point cannot cut the interval short.
        root = np.minimum.accumulate(np.sqrt(2 * fall)[::-1])[::-1]
        interval.append(float(np.interp(critical, root, np.r_[centre, grid[side]], right=limit)))
    table = pd.DataFrame({"log_likelihood": heights}, pd.Index(grid, name=name))
    if errors.any():
        table["se"] = errors
    table.attrs["interval"] = tuple(interval)
    return table
