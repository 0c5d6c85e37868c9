"""Profile likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.limits import read_numbers
from pmc_markov.core.types import (
    Array,
)


def profile_table(
    name: str,
    values: Any,
    refit: Callable[[float, Array], tuple[float, Array]],
    peak: tuple[float, Array, float],
    critical: float,
) -> pd.DataFrame:
    """Walk outwards from the maximum, starting each refit where its neighbour ended.

    `refit(value, x)` gives a log-likelihood and the point that has it. `peak` is the estimate,
    its point and its log-likelihood. The interval ends at a signed root deviance of `critical`.
    """
    centre, best, highest = peak
    grid = np.unique(read_numbers(values, "values"))
    heights, interval = np.empty(len(grid)), []
    below, above = np.flatnonzero(grid < centre)[::-1], np.flatnonzero(grid >= centre)
    for side, limit in ((below, -np.inf), (above, np.inf)):
        x = best
        for k in side:
            heights[k], x = refit(float(grid[k]), x)
        fall = np.maximum(highest - np.r_[highest, heights[side]], 0)
        root = np.maximum.accumulate(np.sqrt(2 * fall))
        interval.append(float(np.interp(critical, root, np.r_[centre, grid[side]], right=limit)))
    table = pd.DataFrame({"log_likelihood": heights}, pd.Index(grid, name=name))
    table.attrs["interval"] = tuple(interval)
    return table
