"""From users' tables to checked arrays. The readers of single columns are offered here."""

from pmc_markov.tables.columns import (
    as_frame,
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
)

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
    "refuse",
    "row_name",
]
