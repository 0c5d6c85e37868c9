"""Integer codes that identify equal rows, and the positions of items within groups."""

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array


def row_codes(*columns: Array) -> Array:
    """Return a code for each row of the `columns`, such that equal rows share a code.

    The codes count from zero in order of first appearance.
    """
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        more, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
        if len(distinct) > 1:
            codes, merged = pd.factorize(codes * len(distinct) + more)
            if len(merged) == len(codes):
                break
    return codes


def first_of_each(codes: Array) -> Array:
    """Return the position at which each code first appears.

    The codes must be numbered in order of first appearance, as those from `row_codes` are.
    """
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1) > 0)


def paired_keys(group: Array, time: Array) -> Array:
    """Return keys that sort by `group` and then by `time`, which are their `real` and `imag`."""
    return group + 1j * time


def positions_within(sizes: Array) -> tuple[Array, Array]:
    """Return each item's group and its position in the group, for consecutive groups of `sizes`.

    Both arrays have the shape (sizes.sum(),). Sizes [2, 1] give [0, 0, 1] and [0, 1, 0].
    """
    group = np.repeat(np.arange(len(sizes)), sizes)
    return group, np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
