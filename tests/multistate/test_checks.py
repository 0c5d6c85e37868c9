"""Tests, errors and further questions, against the figures of msm 1.7 (Jackson, 2011)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import pmc_markov as pmm
from tests.multistate.cases import CAV, CAV_ARROWS, study_model

PSOR = {"subject": "ptnum", "time": "months", "state": "state"}
STEPS = ["1 -> 2", "2 -> 3", "3 -> 4"]
ONE_WAY = ["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"]
ERRORS = ["1 -> 2", "2 -> 1", "2 -> 3", "3 -> 2"]
COLUMNS = {"subject": "id", "time": "t", "state": "s"}


@pytest.fixture
def psor(dataset):
    def build(formula="1", data=None, **options):
        data = dataset("psor") if data is None else data
        return pmm.MultiStateModel(dict.fromkeys(STEPS, formula), data, **PSOR, **options)

    return build


def test_wald_and_likelihood_ratio_tests(psor, dataset):
    small, large = psor().fit(), psor("hieffusn").fit()
    assert_allclose(pmm.likelihood_ratio(small, large), [8.293656, 3, 0.040317], rtol=1e-4)
    p_values = large.summary(p_values=True)["p_value"].filter(like="hieffusn")
    assert_allclose(p_values, [0.0197538, 0.0970303, 0.2636964], rtol=1e-3)
    with pytest.raises(pmm.ModelError, match="smaller model first"):
        pmm.likelihood_ratio(large, small)
    later = dataset("psor").assign(months=lambda d: d.months * 2)
    with pytest.raises(pmm.ModelError, match="different data"):
        pmm.likelihood_ratio(psor(data=later).fit(), large)


def test_a_contrast_pairs_its_draws(psor):
    fit, sides = psor("hieffusn").fit(), {"at": {"hieffusn": 1}, "versus": {"hieffusn": 0}}
    found = fit.contrast("transition_probabilities", 10, **sides).sel(source="1", target="4")
    assert found["estimate"] == pytest.approx(0.2741666, rel=1e-4)
    assert_allclose([found["lower"], found["upper"]], [0.0828, 0.4800], atol=0.02)
    ratio = fit.contrast("rates", **sides, kind="ratio").sel(source="1", target="2")
    hazard = fit.hazard_ratios().isel(parameter=0)
    assert_allclose(ratio.to_dataarray(), hazard.to_dataarray(), rtol=0.06)
    same = fit.contrast("sojourn_times", at={"hieffusn": 1}, versus={"hieffusn": 1})
    assert_allclose(same.to_dataarray(), 0)
    with pytest.raises(pmm.ModelError, match="no question that takes at="):
        fit.contrast("prevalence", **sides)


def test_pearson(psor):
    test = psor().fit().goodness_of_fit(2, 2)
    assert_allclose(test, [748.1839, 24, 0], rtol=1e-4, atol=1e-12)
    first = test.attrs["table"].query("time_group == 1 and interval_group == 1 and source == '1'")
    assert first["observed"].tolist() == [33, 29, 6, 2]
    assert_allclose(first["expected"], [65.55401, 4.147464, 0.2732745, 0.02525097], rtol=1e-4)


def test_exact_deaths_pass_a_right_model_and_fail_a_wrong_one():
    model = study_model(pmm.datasets.simulated_study(1000), "years")
    flat = dict(zip(model.parameter_names, [-2, 0, -3, 0, -1.5, 0]))
    tests = [study_model(model.simulate(flat, s), "1").fit().goodness_of_fit() for s in range(20)]
    assert sum(test["p_value"] < 0.05 for test in tests) <= 2
    assert 0.6 < np.mean([test["statistic"] / test["df"] for test in tests]) < 1.2
    rising = model.simulate(flat | {"ill -> dead: years": 0.3, "ill -> dead: Intercept": -3}, 1)
    assert study_model(rising, "1").fit().goodness_of_fit()["p_value"] < 0.001


def test_robust_errors(psor, dataset):
    expected = [0.1194986, 0.1292485, 0.1511719]
    assert_allclose(psor().fit(covariance="robust").summary()["se"], expected, rtol=1e-4)
    data = dataset("psor").assign(w=1000.0, family=lambda d: d.ptnum)
    scaled = psor(data=data, weights="w").fit(covariance="robust")
    assert_allclose(scaled.summary()["se"], expected, rtol=1e-4)
    twins = pd.concat([data, data.assign(ptnum=data.ptnum + 1000)])
    assert_allclose(psor(data=twins).fit(cluster="family").summary()["se"], expected, rtol=1e-4)
    with pytest.raises(pmm.DataError, match="one cluster"):
        psor().fit(cluster="state")


def test_passages_and_visits(dataset):
    fit = pmm.MultiStateModel(CAV_ARROWS, dataset("cav"), **CAV, exact_entry=[4]).fit()
    reached = fit.ever_reaches(10)["estimate"]
    assert_allclose(reached[1], [0.4325319, 1, 0.6757948, 0.6849009], rtol=1e-3)
    assert_allclose(reached[3], [0, 0, 0, 1])
    visits = fit.expected_visits([10, np.inf])["estimate"].sel(source="1")
    expected = [[0.2638666, 0.8101395, 0.4016305, 0.5051939], [0.5019394, 1.355614, 0.7640002, 1]]
    assert_allclose(visits, expected, rtol=1e-3)
    assert_allclose(fit.ever_reaches(np.inf)["estimate"][:, 3], 1)
    leaving = -np.diag(fit.rates()["estimate"])[:3]
    assert_allclose(fit.staying([0, 2])["estimate"], np.exp(-np.outer([0, 2], leaving)))


@pytest.mark.parametrize("names", [ERRORS[1:3], ["2 recorded as 1", "2 recorded as 3"]])
def test_shared_errors(dataset, names):
    data = dataset("cav").assign(first=lambda d: d.years == 0)
    options = {"misclassified": ERRORS, "known_state": "first", "shared": {"Intercept": names}}
    fit = pmm.MultiStateModel(ONE_WAY, data, **CAV, exact_entry=[4], **options).fit()
    assert -2 * fit.log_likelihood == pytest.approx(3940.2351, abs=0.01)


def test_a_wrong_record_at_an_exact_time_need_not_be_a_move():
    step = np.array([[np.exp(-0.5), 0.5 * np.exp(-0.5)], [0, 1]])
    right = np.log((step[0] * [0.2, 0.8] @ step * [0.8, 0.2]).sum())
    data = {"id": 1, "t": [0, 1, 2], "s": [1, 2, 1], "first": [True, False, False]}
    options = {"exact_times": True, "misclassified": ["1 -> 2", "2 -> 1"], "known_state": "first"}
    model = pmm.MultiStateModel(["1 -> 2"], data, **COLUMNS, **options)
    params = dict(zip(model.parameter_names, np.log([0.5, 0.25, 0.25])))
    assert model.log_likelihood(params) == pytest.approx(right)


@pytest.mark.parametrize("step", [1, -1])
def test_two_exact_moves_at_one_time(step):
    rows = [(1, 0, 1), (1, 2, 2), (1, 2, 3), (2, 0, 1), (2, 3, 2), (2, 5, 3), (3, 0, 1), (3, 3, 3)]
    data, arrows = pd.DataFrame(rows[::step], columns=["id", "t", "s"]), ["1->2", "1->3", "2->3"]
    fit = pmm.MultiStateModel(arrows, data, **COLUMNS, exact_times=True).fit()
    assert_allclose(np.exp(fit.params), [2 / 8, 1 / 8, 2 / 2], rtol=1e-4)
    with pytest.raises(pmm.DataError, match=r"row iloc\[\d\] and row iloc\[\d\]"):
        pmm.MultiStateModel(arrows, data.set_axis([7] * 8), **COLUMNS)


@pytest.mark.parametrize(
    ("term", "shape"), [("log(t)", 0.5), ("log(t + 1e-9)", 0.5), ("log(t)", 2)]
)
def test_a_weibull_rate_is_integrated_from_zero(term, shape):
    n = 300
    t = (-np.log((np.arange(n) + 0.5) / n)) ** (1 / shape)
    died, t = t < 2, np.minimum(t, 2)
    states = np.r_[["a"] * n, np.where(died, "d", "a")]
    data = {"id": np.tile(range(n), 2), "t": np.r_[np.zeros(n), t], "s": states}

    def cumulative(p, time):
        return np.exp(p[0]) * time ** (p[1] + 1) / (p[1] + 1)

    def loss(p):
        return -(died * (p[0] + p[1] * np.log(t)) - cumulative(p, t)).sum()

    best = minimize(loss, [0, shape - 1], method="Nelder-Mead", tol=1e-9)
    fit = pmm.MultiStateModel({"a -> d": term}, data, **COLUMNS, exact_times=True).fit()
    assert np.abs((fit.params - best.x) / fit.summary()["se"]).max() < 0.05
    survival = np.exp(-cumulative(fit.params.values, 1))
    assert fit.transition_probabilities(1)["estimate"][0, 0] == pytest.approx(survival, rel=2e-4)
    assert fit.prevalence([1])["estimate"][0, 0] == pytest.approx(survival, rel=5e-3)
    assert np.isfinite(fit.plot_rates().get_ylim()).all()


def test_an_offset_is_a_known_factor():
    data = pmm.datasets.simulated_study(300).assign(k=2.0)
    plain, doubled = study_model(data, "1").fit(), study_model(data, "offset(log(k))").fit()
    assert_allclose(doubled.params, plain.params - np.log(2), atol=1e-5)
    assert_allclose(doubled.rates()["estimate"], plain.rates()["estimate"], rtol=1e-4)


def test_a_default_start_outside_the_data_warns():
    data = pmm.datasets.simulated_study(200).assign(years=lambda d: d.years + 1990)
    fit = study_model(data, "years").fit()
    with pytest.warns(pmm.DataWarning, match="starts at years = 0, but the data run from 1990"):
        fit.rates()
    fit.rates(start=0)
    study_model(data, "age").fit().sojourn_times()


def test_late_entrants_stay_at_their_own_ages():
    rows = [(i, age, "alive") for i in range(10) for age in (60, 70)]
    rows += [row for i in range(10, 20) for row in ((i, 80, "alive"), (i, 82, "dead"))]
    data = pd.DataFrame(rows, columns=["id", "t", "s"])
    fit = pmm.MultiStateModel(["alive -> dead"], data, **COLUMNS, exact_entry=["dead"]).fit()
    dead = fit.prevalence([61, 65, 75, 81]).sel(state="dead")
    assert dead["followed"].values.tolist() == [10, 10, 0, 10]
    assert_allclose(dead["observed"], [0, 0, np.nan, 0])
    assert_allclose(dead["estimate"][[0, 1, 3]], -np.expm1(-np.array([1, 5, 1]) / 12), rtol=1e-4)


def test_prevalence_follows_covariates_that_change():
    data = pd.DataFrame({"id": np.repeat(range(500), 5), "t": np.tile(range(5), 500), "s": "a"})
    data["x"] = 1.0 * (data.t >= 2)
    plan = pmm.MultiStateModel({"a -> b": "x"}, data, **COLUMNS)
    drawn = plan.simulate({"a -> b: Intercept": -3, "a -> b: x": 2}, seed=1)
    fit = pmm.MultiStateModel({"a -> b": "x"}, drawn, **COLUMNS).fit()
    shares = fit.prevalence([4]).sel(state="a")
    assert shares["estimate"].item() == pytest.approx(shares["observed"].item(), abs=0.015)


@pytest.mark.parametrize("follow_up", [None, 10, "end"])
def test_draws_go_on_past_a_death(follow_up, uncompiled):
    import pymc as pm

    n = 500
    t = -np.log((np.arange(n) + 0.5) / n) / 0.2
    states = np.r_[["a"] * n, np.where(t < 10, "d", "a")]
    data = {"id": np.tile(range(n), 2), "t": np.r_[0 * t, t.clip(0, 10)], "s": states, "end": 10}
    panel = pmm.Panel(data, ["a -> d"], **COLUMNS, exact_entry=["d"], follow_up=follow_up)
    drawn = pm.draw(pmm.PanelMarkov.dist(np.log([0.2]), panel), 100, random_seed=1)
    assert (drawn[..., 1] == 1).mean() == pytest.approx(1 - np.exp(-2), abs=0.006)
    with pytest.raises(pmm.DataError, match="follow_up is 1 for subject"):
        pmm.Panel(data, ["a -> d"], **COLUMNS, exact_entry=["d"], follow_up=1)


def test_goodness_of_fit_says_when_it_is_blind_to_time():
    deaths = np.random.default_rng(0).weibull(5, 50)
    data = pd.DataFrame({"id": np.repeat(range(50), 2), "t": np.c_[0 * deaths, deaths].ravel()})
    model = pmm.MultiStateModel(["1 -> 2"], data.assign(s=[1, 2] * 50), **COLUMNS, exact_times=True)
    with pytest.warns(pmm.DataWarning, match="cannot see whether rates change with time"):
        model.fit().goodness_of_fit()
