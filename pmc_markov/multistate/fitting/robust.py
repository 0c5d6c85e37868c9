"""Sandwich errors (Huber, 1967), which hold when subjects differ in ways that the model omits."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import Estimate
from pmc_markov.multistate.data.visits import Visits

_FEW_CLUSTERS = 20  # with fewer, sandwich errors are known to be too small


def read_clusters(frame: pd.DataFrame, name: Any, visits: Visits) -> Array:
    """Each subject's cluster. Without a column's name, each is its own."""
    if name is None:
        return np.arange(len(visits.subjects))
    column = tables.column(frame, name)
    codes = tables.distinct_labels(column, missing=True).codes[visits.row]
    lacking, varies = np.zeros((2, len(frame)), bool)
    lacking[visits.row] = codes < 0
    varies[visits.row] = codes != codes[visits.first][visits.subject]
    tables.refuse(column, lacking, ". Give each subject a cluster.")
    tables.refuse(
        column, varies, ", unlike the subject's first row. Give each subject one cluster."
    )
    return np.unique(codes[visits.first], return_inverse=True)[1]


def sandwich(
    estimate: Estimate, scores: Array, clusters: Array, penalty: Array, to_user: Array
) -> Estimate:
    """With the covariance of the clusters' influences. `scores` are standardised, by subject."""
    sums = np.array([np.bincount(clusters, column) for column in scores.T]).T
    if len(sums) < max(_FEW_CLUSTERS, len(to_user) + 1):
        message = f"Robust errors from only {len(sums)} cluster(s) are likely to be too small."
        warn(message, DataWarning)
    influence = np.linalg.solve(to_user, estimate.covariance)
    # A smooth's penalty stands for a prior, whose spread belongs in its band.
    spread = sums.T @ sums + np.diag(penalty)
    return dataclasses.replace(estimate, covariance=influence.T @ spread @ influence)
