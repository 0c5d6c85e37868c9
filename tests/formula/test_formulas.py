"""The whitelist, and smooths against R's mgcv."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import pmc_markov as pmm
from pmc_markov.formula.design import Design, read_covariates
from tests.formula.mgcv_figures import MGCV

K = np.arange(1, 121)
TABLE = pd.DataFrame(
    {"x": 3 * (K * 0.618034 % 1) ** 1.5, "z": K * 0.414214 % 1, "f": [*"abcd"] * 30}
)
Y = np.sin(2 * TABLE["x"]) + TABLE["z"] ** 2 * TABLE["x"] + 0.3 * np.cos(K**2.0) + 0.2 * (K % 4)
NEW = pd.DataFrame({"x": [0.4, 1.7, 3.5], "z": [0.2, 0.9, 0.5], "f": [*"abd"]})


def design(formula):
    table = read_covariates([formula], TABLE)
    return Design({"y": formula}, table), table


@pytest.mark.parametrize("formula", MGCV)
def test_smooths_match_mgcv(formula):
    """Penalties have arbitrary scales, so ours are set to give mgcv's edf and, for tensors, RSS."""
    (ours, table), (edf, rss, *expected) = design(formula), MGCV[formula]
    x, penalties = ours.columns(table), np.array(list(ours.penalties.values()))
    count = 2 if formula.startswith("t") else 1

    def solve(logs):
        return np.linalg.solve(
            x.T @ x + np.diag(np.resize(np.exp(logs), len(penalties)) @ penalties), x.T
        )

    def gaps(logs):
        gaps = np.trace(solve(logs) @ x) - edf, ((x @ solve(logs) @ Y - Y) ** 2).sum() - rss
        return list(gaps[:count])

    logs = least_squares(gaps, np.full(count, 0.1)).x
    assert_allclose(ours.columns(ours.conform(NEW)) @ solve(logs) @ Y, expected, atol=2e-3)


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('os').getpid())",
        "I(x.real)",
        "I([v for v in x])",
        "I(lambda: 1)",
        "np.load('a')",
        "I(9**9**9)",
        "poly(x, 10**9)",
        "s(x, k=open('a'))",
        "s(x, k=10**4)",
    ],
)
def test_dangerous_or_endless_terms_are_refused(formula):
    with pytest.raises(pmm.ModelError, match="not allowed|limit|refused"):
        design(formula)


def test_transforms_remember_what_they_learned():
    ours, table = design("center(x) + scale(z) * f + poly(x, 2) + bs(z, df=4) + C(f) : I(x > 1)")
    again = Design(ours.formulas, table.tail(9), learned=ours.learned)
    assert_allclose(again.columns(ours.conform(TABLE.head(2))), ours.columns(table)[:2])
