"""Rates from tables of moves, bounds for moves never seen, and roots that say what they cost."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pmc_markov as pmm
from tests.checks import differences

RATINGS = ["AAA", "AA", "A", "BBB", "BB", "B", "C", "D"]
# Yearly moves between Standard & Poor's ratings, from the R package ctmcd.
CREDIT = pd.DataFrame(
    [
        [208, 22, 2, 0, 0, 0, 0, 0], [5, 777, 67, 4, 0, 0, 0, 0], [0, 55, 1428, 135, 6, 1, 6, 4],
        [1, 6, 65, 1514, 66, 9, 3, 6], [0, 4, 1, 40, 886, 75, 9, 3], [0, 5, 3, 6, 48, 793, 47, 53],
        [0, 0, 0, 0, 1, 13, 77, 19], [0] * 8,
    ],
    RATINGS,
    RATINGS,
)  # fmt: skip
HIV = pd.DataFrame(
    [[0.721, 0.202, 0.067, 0.01], [0, 0.581, 0.407, 0.012], [0, 0, 0.75, 0.25], [0, 0, 0, 1]],
    *[list("ABCD")] * 2,
)


def test_credit_ratings_match_ctmcd_and_zeros_have_their_profiles_bound():
    model = pmm.GeneratorModel(CREDIT)
    fit = model.fit()
    assert fit.converged
    assert_allclose(
        fit.params[["AAA -> AA", "C -> D"]], [0.1049, 0.2015], rtol=5e-3
    )  # its EM stops early
    estimate, _, lower, upper = fit.summary().loc["AAA -> D"]
    assert estimate == lower == 0
    fall = fit.log_likelihood - model.fit(fixed={"AAA -> D": upper}).log_likelihood
    assert fall == pytest.approx(1.92, abs=0.05)
    default = fit.transition_probabilities(1).sel(source="AAA", target="D")
    assert 0.007 < default["upper"] < 0.016  # the second is the exact binomial's, for 0 of 232
    assert_allclose(
        fit.transition_probabilities([2.5])["estimate"][0],
        linalg.expm(2.5 * fit.rates()["estimate"].values),
        atol=1e-12,
    )


def test_one_rate_has_its_closed_form_over_several_gaps():
    fit = pmm.GeneratorModel([[900, 100], [0, 0]], time=2).fit()
    rate, se = -np.log(0.9) / 2, np.sqrt(0.1 / 900) / 2
    assert_allclose(
        fit.summary().iloc[0], [rate, se, rate - 1.96 * se, rate + 1.96 * se], rtol=0.015
    )
    both = pmm.GeneratorModel({0.5: [[900, 100], [0, 0]], 1: [[810, 190], [0, 0]]}).fit()
    assert both.params.iloc[0] == pytest.approx(4 * rate)


def test_the_gradient_and_the_graph(uncompiled):
    model = pmm.GeneratorModel({0.7: CREDIT.iloc[:3, :3], 2: CREDIT.iloc[:3, :3]})
    rates = np.random.default_rng(0).uniform(0.05, 0.5, 6)
    numeric = differences(model._moves.log_likelihood, rates)
    assert_allclose(model._moves.gradient(rates), numeric, rtol=1e-6)
    with pm.Model() as own:
        model.observe("moves", pm.Flat("q", shape=6))
    assert_allclose(own.compile_dlogp()({"q": rates}), numeric, rtol=1e-6)
    assert own.compile_logp()({"q": -rates}) == -np.inf


def test_allowed_arrows_and_rates_that_the_gap_erased():
    counts = [[80, 15, 5], [0, 70, 30], [0, 0, 0]]
    assert pmm.GeneratorModel(counts, allowed=["0 -> 1", "1 -> 2"]).fit().params.gt(0).all()
    with pytest.raises(pmm.DataError, match="'0 -> 2', but the allowed arrows"):
        pmm.GeneratorModel(counts, allowed=["0 -> 1"])
    with pytest.warns(pmm.IdentifiabilityWarning, match="erased"):
        fit = pmm.GeneratorModel([[40, 60], [55, 45]]).fit()
    assert np.isinf(fit.summary()["upper"]).all()


def test_a_move_never_seen_keeps_its_bound_in_derived_chances():
    fit = pmm.CycleModel([[208, 24, 0], [5, 840, 8], [0, 0, 0]], cycles=12).fit()
    monthly, yearly = (float(fit.transition_probabilities(k)["upper"][0, 2]) for k in (1, 12))
    assert monthly == pytest.approx(fit.summary().loc["0 -> 2", "upper"], rel=0.05)
    assert yearly == pytest.approx(1.92 / 232, rel=0.1)


def test_the_nearest_root_says_what_it_changes():
    with pytest.warns(pmm.DataWarning, match=r"0.043.*'B -> D' is 0.055.*forbids: 'C -> B'"):
        pmm.nearest_root(HIV, 12)
    forward = [f"{a} -> {b}" for a in "ABC" for b in "BCD" if a < b]
    with pytest.warns(pmm.DataWarning, match="largest error") as said:
        root = pmm.nearest_root(HIV, 12, allowed=forward)
    assert not np.tril(root, -1).any() and "forbids" not in str(said[0].message)
    weekly = pmm.nearest_root([[0.9, 0.1], [0, 1]], 52 / 12)
    assert weekly[0, 0] == pytest.approx(0.9 ** (12 / 52))


def test_errors_about_matrices_name_the_cause_and_dust_is_none():
    counts = pd.DataFrame([[9, 1], [0, 0]], ["A", "D"], ["A", "D"])
    with pytest.raises(pmm.DataError, match="row 'D' of P has no values.*put 1"):
        pmm.nearest_root(counts.div(counts.sum(axis=1), axis=0), 12)
    with pytest.raises(pmm.DataError, match="row '0' of P sums to 0.5, not 1"):
        pmm.nearest_root([[0, 0.5, 0], [0.5, 0, 1], [0.7, 0.3, 0]], 2)
    assert_allclose(pmm.nearest_root([[0.81, 0.19], [-3e-17, 1]], 2), [[0.9, 0.1], [0, 1]])
