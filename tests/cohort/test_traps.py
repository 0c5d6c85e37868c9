"""Mistakes and awkward tables that users bring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.cohort.cases import COVARIATES, INITIAL, MATRIX, TRUTH, exact_targets, opioid

TARGETS = exact_targets()


@pytest.mark.parametrize(
    "matrix",
    [MATRIX * 0.9998, MATRIX * 100, MATRIX.iloc[::-1], MATRIX.iloc[:, ::-1], MATRIX.reset_index()],
    ids=["rounded", "percent", "rows reordered", "columns reordered", "labels in a column"],
)
def test_pasted_matrices(matrix):
    assert_allclose(opioid(TARGETS, matrix=matrix).fit().params, TRUTH, atol=1e-8)


def changed(**columns):
    return {"targets": TARGETS.assign(**columns)}


@pytest.mark.parametrize(
    "options, text",
    [
        ({"matrix": MATRIX.T}, "Transpose"),
        ({"matrix": MATRIX - np.eye(7)}, "probabilities are expected"),
        ({"continuous": True}, "rates are expected"),
        ({"matrix": MATRIX.iloc[:6]}, "square"),
        ({"matrix": MATRIX.replace(0.815, 0.715)}, "'PU' in matrix sum to 0.9"),
        ({"covariates": COVARIATES.iloc[1:]}, "start at time 12, too late"),
        ({"covariates": None}, "covariates= is needed"),
        (
            {"covariates": pd.concat([COVARIATES, COVARIATES.assign(naloxone=0)])},
            "differ in 'naloxone'",
        ),
        (changed(value=12.0), "between 0 and 1"),
        (changed(state="OUDD"), "Did you mean 'OUD'"),
        (changed(time=1.5), "between cycles"),
        (changed(time=10**9), "limit"),
        (changed(value=None, count=5, total=3), "above its total"),
        (changed(SE=0.1, Se=0.2), "could mean the columns"),
        (changed(state="OD -> NU"), "matrix lacks"),
        ({"formulas": {"NU -> OD": "1"}}, "'NU -> OD', which the matrix lacks"),
        ({"initial": INITIAL.loc["A"] * 5000}, "sum to 5000"),
        ({"initial": INITIAL}, "needs group="),
        ({"link": "logit"}, "sigmoid"),
        ({"tunnels": {"T": 10**9}}, "limit"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises((pmm.DataError, pmm.ModelError), match=text):
        opioid(**{"targets": TARGETS} | options)


def test_gaps_in_covariates_are_reported():
    with pytest.warns(pmm.DataWarning, match="gap from time 48 to 72"):
        opioid(TARGETS, covariates=COVARIATES.drop(index=5))
    with pytest.warns(pmm.DataWarning, match="missing value of 'naloxone'"):
        opioid(TARGETS, covariates=COVARIATES.assign(naloxone=COVARIATES["naloxone"].head(11)))
