"""Real data, against the figures of R's msm 1.7 and flexmsm 0.1.2."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.multistate.cases import CAV, CAV_ARROWS, ILLNESS, SPLINE, transplant_model
from tests.multistate.msm_figures import CAV_DERIVED, MSM

PROGRESSIVE = ["1 -> 2", "2 -> 3", "3 -> 4"]
ERRORS = {"misclassified": ["1 -> 2", "2 -> 1", "2 -> 3", "3 -> 2"], "known_state": "firstobs"}
SHARED = {"hieffusn": PROGRESSIVE, "ollwsdrt": PROGRESSIVE[:2]}
PSOR = {"subject": "ptnum", "time": "months", "exact_entry": None}
CASES = {
    "cav": ("cav", CAV_ARROWS, "1", {}),
    "cav_no_exact_entry": ("cav", CAV_ARROWS, "1", {"exact_entry": None}),
    "cav_sex": ("cav", CAV_ARROWS, "sex", {}),
    "cav_change_point": ("cav", CAV_ARROWS, "1", {"change_points": 5}),
    "cav_censored": ("cav", CAV_ARROWS, "1", {"censored": {99: [2, 3]}}),
    "cav_misclassified": (
        "cav",
        [*PROGRESSIVE[:1], "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"],
        "1",
        ERRORS,
    ),
    "illness_death": ("cav_illness_death", ILLNESS, "years + dage + pdiag", {"exact_entry": 3}),
    "psor": ("psor", PROGRESSIVE, "1", PSOR),
    "psor_shared": ("psor", PROGRESSIVE, "ollwsdrt + hieffusn", PSOR | {"shared": SHARED}),
}
WARNINGS = {
    "cav_sex": (pmm.IdentifiabilityWarning, "determine '2 -> 4: sex':"),
    "psor_shared": (pmm.DataWarning, "set aside"),
}


def fit_case(dataset, case):
    name, arrows, formula, options = CASES[case]
    data = dataset(name)
    if case == "cav_censored":
        data.loc[data["state"].isin([2, 3]) & (data.index % 3 == 2), "state"] = 99
    options = CAV | {"exact_entry": 4, "max_step": None} | options
    category, text = WARNINGS.get(case, (None, None))
    with pytest.warns(category, match=text) if category else contextlib.nullcontext():
        return pmm.MultiStateModel(dict.fromkeys(arrows, formula), data=data, **options).fit()


@pytest.mark.parametrize("case", CASES)
def test_matches_msm(dataset, case):
    fit, (deviance, expected) = fit_case(dataset, case), MSM[case]
    lowest = -0.1 if case == "cav_sex" else -0.01  # msm stopped short on the way to a boundary
    assert fit.converged and lowest < -2 * fit.log_likelihood - deviance < 0.01
    names = [name for name in CASES[case][2].split(" + ") if name != "1"]
    rates = fit.rates(at=dict.fromkeys(names, 0))
    for arrow, figures in zip(fit.model.arrows, expected or []):
        source, target = arrow.split(" -> ")
        ours = rates.sel(source=source, target=target).to_dataarray().values
        assert_allclose(ours[1:], figures[1:], rtol=0.02)
        if figures[2] / figures[1] < 5:  # well determined
            assert_allclose(ours[0], figures[0], rtol=0.005)


def test_derived_quantities(dataset):
    fit = fit_case(dataset, "cav")
    ours = {
        "transition_probabilities_10": fit.transition_probabilities(10),
        "sojourn_times": fit.sojourn_times(),
        "next_state": fit.next_state(),
        "time_in_states_from_1": fit.time_in_states(np.inf).isel(source=0, target=[0, 1, 2]),
        "time_in_states_from_1_until_10_discount_0.035": fit.time_in_states(10, discount=0.035).sel(
            source="1"
        ),
        "first_passage_to_4": fit.first_passage(4),
    }
    for name, result in ours.items():
        assert_allclose(result["estimate"], CAV_DERIVED[name], rtol=0.005, atol=1e-9)
        assert (result["lower"] <= result["estimate"] + 1e-12).all()
        assert (result["upper"] >= result["estimate"] - 1e-12).all()
    diagonal = fit.rates().sel(source="1", target="1").to_dataarray()
    assert_allclose(diagonal, [-0.17036, -0.19026, -0.15254], rtol=1e-3)
    assert fit.observed_moves().loc["1"].tolist() == [1367, 204, 44, 148]


def test_hazard_ratios_and_misclassification(dataset):
    ratios = fit_case(dataset, "illness_death").hazard_ratios().to_dataframe()
    assert_allclose(ratios.loc["1 -> 2: pdiag"], [1.53124, 1.18573, 1.97743], rtol=1e-3)
    ratios = fit_case(dataset, "psor_shared").hazard_ratios().to_dataframe()
    assert_allclose(ratios.loc["1 -> 2, 2 -> 3: ollwsdrt"], [0.56520, 0.38535, 0.82898], rtol=1e-3)
    errors = fit_case(dataset, "cav_misclassified").misclassification()["estimate"].values
    assert_allclose(
        errors[[0, 1, 1, 2], [1, 0, 2, 1]], [0.0269, 0.17491, 0.06318, 0.11505], rtol=0.005
    )


def test_splines_match_flexmsm(dataset):
    fit = transplant_model(dataset("cav_illness_death")).fit()
    assert fit.aic < 2915.23 + 1 and abs(fit.edf - 17.385) < 1
    expected = {
        "1 -> 2: dage": (0.022885, 0.005822),
        "1 -> 2: pdiag": (0.414468, 0.13244),
        "1 -> 3: dage": (0.03977, 0.01089),
        "1 -> 3: pdiag": (0.34121, 0.25545),
        "2 -> 3: dage": (-0.016394, 0.00879),
        "2 -> 3: pdiag": (0.002192, 0.178523),
    }
    for name, (estimate, se) in expected.items():
        assert abs(fit.params[name] - estimate) < 0.15 * se
        assert fit.summary().loc[name, "se"] == pytest.approx(se, rel=0.05)
    five = fit.transition_probabilities(5, at={"dage": 26, "pdiag": 1}, step=1, rule="start")
    assert_allclose(five["estimate"][:2], [[0.48, 0.29, 0.23], [0, 0.51, 0.49]], atol=0.01)
    assert_allclose(fit.model.fit(smoothing=fit.smoothing).params, fit.params, atol=1e-4)


def test_the_papers_other_models_fit_without_a_warning(dataset):
    data = dataset("cav_illness_death")
    fit = transplant_model(data, SPLINE, shared={"dage": ILLNESS, "pdiag": ILLNESS}).fit()
    assert abs(fit.aic - 2931.7) < 1
    assert fit.params["1 -> 2, 1 -> 3, 2 -> 3: pdiag"] == pytest.approx(0.274, abs=0.015)
    tensor = "s(years, bs='cr', k=10) + s(dage, bs='cr', k=10) + ti(years, dage) + pdiag"
    fit = transplant_model(data, tensor).fit()
    assert fit.converged and fit.term("1 -> 2: ti(years, dage)")["estimate"].shape == (30, 30)


def test_coarse_steps_do_not_reward_a_false_peak(dataset):
    """Some died within days. Midpoints months apart would let that rate grow at no cost."""
    data = dataset("cav_illness_death")
    start = {"1 -> 3: Intercept": 3, "1 -> 3: years": -30}
    with pytest.warns(pmm.ConvergenceWarning, match="too coarse"):
        transplant_model(data, "years", max_step=0.4).fit(start=start)
    fit = transplant_model(data, "years", max_step="auto").fit(start=start)
    exact = transplant_model(data, "years", max_step=0.01).log_likelihood(fit.params)
    assert fit.log_likelihood == pytest.approx(exact, abs=1)
