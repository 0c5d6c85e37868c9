"""There is one way to ask: `at=`, `draws=True`, `contrast` and `profile`, in every family."""

import dataclasses
import inspect
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pmc_markov as pmm
from pmc_markov.inference.questions import questions_of
from tests.cohort.cases import two_states
from tests.families import FAMILIES, fitted
from tests.multistate.cases import ARROWS, STUDY

FITS = [getattr(pmm, name) for name in pmm.__all__ if name.endswith("Fit")]


@pytest.mark.parametrize("kind", FITS, ids=lambda kind: kind.__name__)
def test_every_method_that_returns_a_dataset_is_declared_as_a_question(kind):
    methods = {n: inspect.signature(x) for n, x in inspect.getmembers(kind, inspect.isfunction)}
    returning = {n for n, x in methods.items() if x.return_annotation is xr.Dataset and n[0] != "_"}
    assert returning - {"contrast"} == set(questions_of(kind))
    for name, declared in questions_of(kind).items():
        arguments = methods[name].parameters
        assert "level" in arguments and arguments["draws"].kind is inspect.Parameter.KEYWORD_ONLY
        assert declared.takes_at == ("at" in arguments) >= ("covariates" in arguments)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_is_frozen(family):
    fit = fitted(family)
    for owner, name in ((fit, "model"), (fit._record, "estimate")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(owner, name, None)


def test_a_later_fit_that_shortens_the_steps_leaves_an_earlier_one_alone(tmp_path, monkeypatch):
    formulas = dict.fromkeys(ARROWS, "1") | {ARROWS[0]: "years"}
    model = pmm.MultiStateModel(formulas, pmm.datasets.simulated_study(), **STUDY)
    fit, step = model.fit(), model.max_step
    before = fit.goodness_of_fit()
    monkeypatch.setattr("pmc_markov.multistate.fitting.fitter._STEP_ERROR", 1e-4)
    model.fit()
    assert model.max_step < step and fit.goodness_of_fit().equals(before)
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").model.max_step == step


@pytest.fixture(scope="module")
def screened():
    targets = {"time": [2, 4, 6, 8], "state": "I", "count": [11, 19, 38, 53], "total": 100}
    covariates = {"time": [0, 4], "x": [0, 1]}
    return pmm.CohortModel(
        two_states(), {"S -> I": "x"}, initial={"S": 1}, targets=targets, covariates=covariates
    ).fit()


def test_a_cohort_takes_at_and_its_contrast_pairs_the_draws(screened):
    one, other = (screened.time_in_states(9, at={"x": x}, draws=True) for x in (1, 0))
    assert one.drop_dims("draw").equals(screened.time_in_states(9, {"x": 1}))
    gap = screened.contrast("time_in_states", 9, at={"x": 1}, versus={"x": 0})
    assert_allclose(gap["estimate"], (one - other)["estimate"])
    assert_allclose(gap["lower"], (one - other)["draws"].quantile(0.025, "draw"))
    with pytest.raises(pmm.ModelError, match="two names"):
        screened.occupancy(covariates={"x": 1}, at={"x": 0})


def test_a_forecast_takes_at_and_its_contrast_pairs_the_paths():
    data, closed = {"time": range(1, 6), "cases": [100] * 5}, {"time": [0], "closed": [0]}
    fit = pmm.CompartmentModel(
        {"-> I": "rate * (1 - closed / 2)"}, initial={"I": 0}, data=data, covariates=closed, dt=1,
        observe={"cases": "Poisson(flow(None, I))"},
    ).fit({"rate": 90}, seed=1, particles=200)  # fmt: skip
    gap = fit.contrast("forecast", [6, 7], at={"closed": 1}, versus={"closed": 0})
    total = gap.sel(time=7, state="I")
    assert total["estimate"] == pytest.approx(-100, abs=4) and total["upper"] - total["lower"] < 35


def test_the_draws_of_groups_fitted_apart_are_independent():
    draws = fitted("groups").occupancy([8], draws=True)["draws"].sel(state="I", time=8)
    assert abs(np.corrcoef(draws.transpose("group", "draw"))[0, 1]) < 0.1


def test_a_smooth_is_contrasted_between_two_values():
    fit, name = fitted("multistate"), "well -> ill: s(age)"
    gap = fit.contrast("term", name, at={"age": 75}, versus={"age": 65})
    assert gap["estimate"].item() == pytest.approx(
        fit.term(name, {"age": [65, 75]})["estimate"].diff("age").item()
    )
    assert gap["lower"] < gap["estimate"] < gap["upper"]


def test_each_group_has_its_own_smooth_and_profile():
    times = np.arange(1, 13)
    counts = np.round(np.outer([400, 700], 1 - 0.9 ** (times**1.2))).ravel()
    targets = {"town": ["a"] * 12 + ["b"] * 12, "time": [*times] * 2, "count": counts}
    targets = pd.DataFrame(targets).assign(
        state="I", total=1000, count=counts + np.resize([14, -14], 24)
    )
    fit = pmm.CohortModel(
        two_states(), {"S -> I": "s(time, k=4)"}, initial={"S": 1}, targets=targets, group="town"
    ).fit()
    (smooth,), name = fit.group("b").smooths().index, fit.model.parameter_names[0]
    assert fit.term(smooth).sel(group="b", drop=True).equals(fit.group("b").term(smooth))
    assert (
        fit.profile(name).attrs["interval"]["b"] == fit.group("b").profile(name).attrs["interval"]
    )
    assert [ax.get_title()[:2] for ax in fit.plot_smooths()] == ["a:", "b:"]


@pytest.mark.parametrize(
    "family, name",
    [
        ("multistate", "ill -> dead: center(age)"),
        ("cycle", "0 -> 1"),
        ("generator", "0 -> 1"),
        ("cohort", "S -> I: Intercept"),
    ],
)
def test_a_profile_is_the_maximum_with_that_parameter_fixed(family, name):
    fit = fitted(family)
    low, high = fit.profile(name).attrs["interval"]
    held = {"smoothing": fit.smoothing} if family == "multistate" else {}
    for end in (low, high):
        fall = fit.log_likelihood - fit.model.fit(fixed={name: end}, **held).log_likelihood
        assert fall == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.02)


def test_a_simulator_profile_falls_to_each_side():
    fit = fitted("simulator")
    name = fit.model.parameter_names[0]
    table = fit.profile(name)
    assert (table["log_likelihood"].iloc[[0, -1]] < fit.log_likelihood).all()
    assert table.attrs["interval"] == tuple(fit.summary().loc[name, ["lower", "upper"]])


def test_laplace_profiles_any_model(uncompiled, tmp_path):
    y = np.array([1.0, 2.0, 3.0, 6.0, 4.5])
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), pm.HalfFlat("sd"), observed=y)
    fit = pmm.laplace(model)

    def excess(mean):
        return len(y) * np.log(np.mean((y - mean) ** 2) / y.var()) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(excess, y.mean(), far) for far in (-20, 20)]
    assert_allclose(fit.profile("mean").attrs["interval"], ends, atol=0.01)
    with pytest.raises(pmm.ModelError, match="Call laplace again"):
        pickle.loads(pickle.dumps(fit)).profile("mean")


def test_one_engine_takes_both_kinds_of_discount():
    fit = pmm.MultiStateModel(ARROWS, pmm.datasets.simulated_study(), **STUDY).fit()
    analysis = pmm.cost_effectiveness(
        fit, {"a": {}}, {}, {"ill": 1}, 30, 0.035, initial={"well": 1}, draws=2
    )
    years = fit.time_in_states(30, discount=np.log(1.035))["estimate"].sel(
        source="well", target="ill"
    )
    assert analysis.table()["effect"].item() == pytest.approx(years.item(), rel=1e-12)
