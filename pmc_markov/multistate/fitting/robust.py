"""Sandwich errors (Huber, 1967), which hold when subjects differ in ways that the model omits."""

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, check_choice, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import FEW_CLUSTERS
from pmc_markov.multistate.data.study import Study
from pmc_markov.tables.codes import row_codes

_MOST_LEVERAGE = 0.9  # a cluster that alone determines something says nothing of its error


def read_clusters(
    frame: pd.DataFrame, covariance: str | None, name: str | None, study: Study
) -> Array | None:
    """Return each subject's cluster as an integer code; or None, unless errors are to be robust.

    `covariance` and `name` are the user's `covariance` and `cluster`, which is a column of `frame`.
    Without a name, the cluster is the subject's level of a random effect, or else the subject.
    """
    covariance = covariance or ("model" if name is None else "robust")
    check_choice("covariance", covariance, ["robust", "model"])
    if covariance == "model" and name is not None:
        raise ModelError("cluster= makes the errors robust, so leave out covariance='model'.")
    if covariance == "model":
        return None
    visits = study.visits
    if name is None:
        return study.levels.of_subject if study.levels else visits.person
    column = tables.column(frame, name)
    text = tables.distinct_labels(column, missing=True)
    codes = visits.subject_codes(column, text.codes, "cluster", ". Give each subject a cluster.")
    clusters = np.unique(codes, return_inverse=True)[1]
    if study.levels and row_codes(study.levels.of_subject, clusters).max() >= len(
        study.levels.labels
    ):
        raise DataError(
            f"cluster={name!r} divides a level of the random effect. It must hold whole ones."
        )
    return clusters


def sandwich(
    covariance: Array, scores: Array, clusters: Array, penalty: Array
) -> tuple[Array, float]:
    """Return the robust covariance, and the degrees of freedom of its intervals.

    `covariance` is the model-based one, `scores` is shaped (subjects, coefficients), and `penalty`
    is the diagonal of the smoothing penalty. All are for standardised coefficients. Few clusters
    get the one-step jackknife (Mancl and DeRouen, 2001), with each cluster's share of the
    information taken from its subjects' scores.
    """
    sums = np.array([np.bincount(clusters, column) for column in scores.T]).T
    count, df = len(sums), np.inf
    if count <= len(covariance):
        message = f"Robust errors from only {count} cluster(s) are likely to be too small."
        warn(f"{message} Use more clusters than coefficients.", DataWarning)
    if 1 < count < FEW_CLUSTERS:
        variances, axes = np.linalg.eigh(scores.T @ scores + np.diag(penalty))
        kept = variances > 1e-10 * variances[-1]
        root = axes[:, kept] * np.sqrt(variances[kept])
        whitened = scores @ axes[:, kept] / np.sqrt(variances[kept])
        for g in range(count):
            members = whitened[clusters == g]
            leverage, turn = np.linalg.eigh(members.T @ members)
            remaining = 1 - np.minimum(leverage, _MOST_LEVERAGE)
            sums[g] = root @ turn @ (members.sum(axis=0) @ turn / remaining)
        sums, df = sums * np.sqrt(1 - 1 / count), count - 1.0
    # A smooth's penalty stands for a prior, whose spread belongs in its band.
    return covariance @ (sums.T @ sums + np.diag(penalty)) @ covariance, df
