"""Reading users' tables into checked arrays.

This module exports the functions that turn a user's table into a DataFrame, and those that find one
of its columns and read it as numbers, counts, labels or flags.
"""

from pmc_markov.tables.columns import (
    as_number,
    column,
    counts,
    covariate,
    distinct_labels,
    flags,
    has_column,
    is_missing,
    labels,
    misread,
    numbers,
    only,
    refuse,
    row_name,
    spelled,
)
from pmc_markov.tables.frames import as_frame, opened, restoring

__all__ = [
    "as_frame",
    "as_number",
    "column",
    "counts",
    "covariate",
    "distinct_labels",
    "flags",
    "has_column",
    "is_missing",
    "labels",
    "misread",
    "numbers",
    "only",
    "opened",
    "refuse",
    "restoring",
    "row_name",
    "spelled",
]
