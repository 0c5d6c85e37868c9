"""Integer codes for rows and groups."""

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array


def row_codes(*columns: Array) -> Array:
    """A code for each row, equal for equal rows, numbered in order of first appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        more, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
        if len(distinct) > 1:
            codes, merged = pd.factorize(codes * len(distinct) + more)
            if len(merged) == len(codes):
                break
    return codes


def first_of_each(codes: Array) -> Array:
    """Where each of the codes from `row_codes` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1) > 0)


def positions_within(sizes: Array) -> tuple[Array, Array]:
    """For consecutive groups of these sizes: each item's group, and its position in that."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    return group, np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
