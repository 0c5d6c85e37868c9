"""The search, against the paper's studies, closed forms and finite differences."""

import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose

import pmc_markov as pmm
from pmc_markov.cycle.fitting import polish, search, starts
from tests.checks import differences
from tests.cycle.studies import CASES, MATRICES, STUDIES

TRUE = np.array([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.02, 0.08, 0.9]])


def expected_counts(power, size=10**7):
    return np.round(size * matrix_power(TRUE, power))


@pytest.mark.parametrize("study, cycles", CASES)
def test_the_best_known_maxima(study, cycles):
    counts, best = STUDIES[study]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pmm.CycleModel(counts, cycles=cycles).fit(seed=study)
    assert fit.converged and fit.log_likelihood > best[cycles] - 0.01
    periodic = cycles == 100 and study in (4, 5, 7)
    assert fit.modes["near_periodic"][0] == periodic
    assert ["min_stay" in str(w.message) for w in caught] == [True] * periodic
    if study in MATRICES:
        assert_allclose(fit.matrix, MATRICES[study], atol=1e-4)
        assert ((fit.matrix.values == 0) == (np.array(MATRICES[study]) == 0)).all()
    table = fit.summary()
    assert (
        (table["lower"] >= 0).all()
        and (table["upper"] <= 1).all()
        and (table["lower"] < table["upper"]).all()
    )


def test_min_stay_and_allowed_are_kept():
    fit = pmm.CycleModel(STUDIES[4][0], cycles=100, min_stay=0.5).fit()
    assert fit.log_likelihood == pytest.approx(-3182.3146, abs=0.01)  # the paper's answer
    fit = pmm.CycleModel(pmm.datasets.hiv_counts(), 12, ["A -> B", "B -> C", "C -> D"], 0.975).fit()
    assert fit.converged and fit.matrix.loc["A"].tolist() == pytest.approx(
        [0.975, 0.025, 0, 0], abs=1e-12
    )


def test_several_gaps_and_fractions():
    fit = pmm.CycleModel({2: expected_counts(2), 5: expected_counts(5)}).fit()
    assert_allclose(fit.matrix, TRUE, atol=1e-6)
    assert set(fit.model.simulate(fit.params, seed=0)) == {2, 5}
    for cycles in (1.5, Fraction(3, 2)):
        fit = pmm.CycleModel(expected_counts(3), cycles).fit()
        assert_allclose(fit.matrix, TRUE @ TRUE, atol=1e-6)
    assert_allclose(fit.transition_probabilities(0.5)["estimate"], TRUE, atol=1e-6)


def test_equal_maxima_are_reported():
    with pytest.warns(pmm.IdentifiabilityWarning, match="2 different matrices"):
        fit = pmm.CycleModel([[580, 420], [420, 580]], 2).fit()
    assert fit.modes["tied"][:2].all()
    assert_allclose([fit.matrix.iloc[0, 0], fit.mode(1).matrix.iloc[0, 0]], [0.7, 0.3], atol=1e-6)
    assert len(fit.plot_modes().lines) == 1


def test_a_gap_that_erases_the_start_is_named():
    with pytest.warns(pmm.IdentifiabilityWarning, match="cannot determine"):
        fit = pmm.CycleModel([[30, 70], [30, 70]], 25, min_stay=0.3).fit()
    assert np.isinf(fit.summary()["se"]).all()


def test_the_bootstrap_matches_the_delta_method():
    table = pmm.CycleModel([[700, 300], [0, 0]], 12).fit().summary()
    assert table["se"].iloc[0] == pytest.approx(
        0.7 ** (1 / 12 - 1) / 12 * np.sqrt(0.21 / 1000), rel=0.07
    )


def test_the_test_of_fit():
    assert pmm.CycleModel(STUDIES[1][0], 6).fit().goodness_of_fit().tolist() == pytest.approx(
        [0, 1], abs=1e-6
    )
    test = pmm.CycleModel(pmm.datasets.hiv_counts(), 12).fit().goodness_of_fit()
    assert test["statistic"] > 50 and test["p_value"] < 0.002


def test_derivatives():
    counts = pmm.CycleModel({3: STUDIES[4][0], 10: STUDIES[5][0]})._counts
    peak = polish.survey(counts, TRUE, polish.multinomial)

    def at(step):
        return polish.survey(
            counts, TRUE + np.tensordot(step, peak.directions, 1), polish.multinomial
        )

    assert_allclose(peak.slope, differences(lambda x: at(x).value, np.zeros(6), 1e-6), rtol=1e-6)
    assert_allclose(
        -peak.information, differences(lambda x: at(x).slope, np.zeros(6), 1e-6), rtol=1e-6
    )


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0, 0.6]))
def test_em_climbs_and_stays_valid(seed, cycles, min_stay):
    random = np.random.default_rng(seed)
    counts = pmm.CycleModel(random.integers(1, 99, (4, 4)), cycles, min_stay=min_stay)._counts
    first = starts.opening(counts, 5, random)
    ends, values, _ = search.run_em(counts, first, 10)
    before, after = (
        [(counts.tables * np.log(matrix_power(m, cycles))).sum() for m in x] for x in (first, ends)
    )
    assert_allclose(values, after)
    assert_allclose(ends.sum(axis=2), 1)
    assert (values >= np.array(before) - 1e-9).all() and (
        ends >= min_stay * np.eye(4) - 1e-12
    ).all()


def test_a_long_table():
    rows = {"id": [1, 1, 1, 2, 2], "year": [1, 0, 3, 5, 6], "state": ["b", "a", "b", "a", "a"]}
    model = pmm.CycleModel.from_panel(
        rows, subject="id", time="year", state="state", cycle_length=1 / 12
    )
    counts = model._arguments.counts
    assert {gap: table.values.tolist() for gap, table in counts.items()} == {
        12: [[1, 1], [0, 0]],
        24: [[0, 0], [0, 1]],
    }
    with pytest.raises(pmm.DataError, match="Subject 2 has rows 1.03 cycles apart"):
        pmm.CycleModel.from_panel(
            rows | {"year": [1, 0, 3, 5, 6.03]}, subject="id", time="year", state="state"
        )


def test_columns_are_aligned_by_label():
    counts = pmm.datasets.hiv_counts()
    assert (
        pmm.CycleModel(counts.iloc[:, ::-1], 12)
        .fit()
        .matrix.equals(pmm.CycleModel(counts, 12).fit().matrix)
    )


@pytest.mark.parametrize(
    "arguments, text",
    [
        ((TRUE, 12), "nearest_root"),
        ((TRUE * 0.9998, 12), "nearest_root"),
        ((TRUE.T, 12), "transpose"),
        (([[5, -1], [2, 3]], 12), "'0 -> 1', which cannot be negative"),
        (([[5, 1, 2], [2, 3, 4]], 12), "square"),
        (([[5, 1], [2]], 12), "square"),
        ((pd.DataFrame([[5, 1], [2, 3]], ["a", "b"], ["a", "c"]), 12), "'c'.*'b'"),
        (([[5, 1], [2, 3]], 12, ["0 -> 1"]), "2 moves '1 -> 0'"),
        (([[5, 1], [2, 3]], 0), "above 0"),
        (([[5, 1], [2, 3]], np.pi), "ratio"),
        (([[5, 1], [2, 3]], 10**9), "limit"),
        ((np.ones((60, 60)), 2), "limit"),
        (([[5, 1], [2, 3]], 2, None, 1), "min_stay"),
    ],
)
def test_bad_input_is_named(arguments, text):
    with pytest.raises((pmm.DataError, pmm.ModelError), match=text):
        pmm.CycleModel(*arguments)
