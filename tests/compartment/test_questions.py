"""Latent states, what-ifs and the forecast check, against closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from tests.compartment.cases import rt_is_covered, wandering

DAYS = pd.date_range("2021-01-02", periods=30)
LATER = DAYS[-1] + pd.to_timedelta([5, 10], unit="D")


def test_a_latent_walk_has_the_kalman_likelihood():
    y, times = np.array([0.2, -0.5, -1.1, -0.4]), np.array([1, 2, 4, 5])
    model = pmm.CompartmentModel(
        {"I -> R": "exp(x)"}, initial={"I": 10, "R": 0}, observe={"y": "Normal(x, 0.5)"},
        latent={"x": ("a", "Normal(x, s * sqrt(dt))")}, data={"time": times, "y": y}, dt=0.5,
    )  # fmt: skip

    def exact(a, s):
        covariance = s**2 * np.minimum.outer(times, times) + 0.25 * np.eye(4)
        return stats.multivariate_normal.logpdf(y - a, cov=covariance)

    run = model.filter({"a": 0.3, "s": 0.4}, 200_000, seed=1)
    assert run.log_likelihood == pytest.approx(exact(0.3, 0.4), abs=0.02)
    slopes = (np.array([exact(0.3001, 0.4), exact(0.3, 0.4001)]) - exact(0.3, 0.4)) / 1e-4
    assert_allclose(run.gradient[["a", "s"]], slopes, atol=0.15)


@pytest.mark.slow
def test_bands_hold_the_true_rt():
    assert np.mean([rt_is_covered(seed) for seed in (1, 2)]) > 0.75
    table = wandering(None).simulate({"b0": -1.2, "s": 0.06}, 1, True, times=[1, 2])
    assert_allclose(table["Rt"], np.exp(table["log_beta"]) * table["S"] / 100_000 / 0.2)


@pytest.fixture(scope="module")
def fit():
    def model(data):
        return pmm.CompartmentModel(
            {"I -> R": "g * c * x"}, initial={"I": "i0", "R": 0}, constants={"c": 1, "i0": 5000},
            define={"stay": "1 / (g * c * x)"}, observe={"y": "Poisson(flow(I, R))"}, data=data,
            time="day", time_unit="days", start_time="2021-01-01", dt=1,
            covariates={"day": ["2021-01-01"], "x": [1]},
        )  # fmt: skip

    return model(model(None).simulate({"g": 0.03}, 1, times=DAYS)).fit({"g": 0.05}, seed=1)


@pytest.mark.parametrize(
    ("change", "exposure"),
    [
        ({}, [5, 10]),
        ({"params": {"g": "g / 2"}}, [2.5, 5]),
        ({"params": {"c": 2}}, [10, 20]),
        ({"params": {"g": 0}}, [0, 0]),
        ({"covariates": {"x": 3}}, [15, 30]),
        ({"covariates": {"day": LATER[:1], "x": [0]}}, [5, 5]),
    ],
)
def test_what_if(fit, change, exposure):
    now = fit.states().sel(time=DAYS[-1], state="I")
    ahead = fit.forecast(LATER, **change).sel(state="I")
    expected = float(now["estimate"]) * np.exp(-fit.params["g"] * np.array(exposure))
    assert_allclose(ahead["estimate"], expected, rtol=0.01)
    assert (ahead["time"].values == LATER.values).all()


def test_scenarios_share_their_draws(fit):
    def left(**change):
        return fit.forecast(LATER, draws=True, **change)["draws"].sel(state="I", time=LATER[1])

    usual = left()
    assert usual.equals(left(params={"c": 1}))
    assert (usual - left(params={"c": 1.05})).std() < 0.5 * usual.std()
    stay = fit.forecast(LATER, params={"c": 2}).sel(state="stay", time=LATER[0])
    ends = fit.summary().loc["g", ["upper", "lower"]]
    assert_allclose([stay["lower"], stay["upper"]], 0.5 / ends.astype(float), rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"G": 1}}, "Did you mean 'g'"),
        ({"params": {"g": -1}}, "outside its bounds"),
        ({"params": {"g": "__import__('os')"}}, "new value of 'g'"),
        ({"params": {"i0": 10}}, "acts only at the start"),
        ({"params": {"c": -1}}, "negative"),
        ({"covariates": {"z": 1}}, "no covariate"),
        ({"times": "2021-01-31"}, "after the last row, at 2021-01-31"),
    ],
)
def test_misuse(fit, change, message):
    with pytest.raises(pmm.ModelError, match=message):
        fit.forecast(**{"times": LATER} | change)


@pytest.mark.slow
def test_the_forecast_check_passes_a_right_model_and_marks_a_surprise(fit, tmp_path):
    fit.save(tmp_path / "fit")
    check = pmm.load(tmp_path / "fit").forecast_check(0.8)
    assert 0.6 < check["coverage"].item() < 0.97
    assert check["conditional_log_likelihood"].sum() == pytest.approx(fit.log_likelihood, abs=1)
    # Given the past, the next value of a random walk is centred on the last.
    data = {"time": range(1, 41), "y": np.random.default_rng(1).uniform(-1.5, 1.5, 40).cumsum()}
    data["y"][25:] += 4.5
    walk = pmm.StateSpaceModel({"x": 0}, {"x": "Normal(x, s)"}, {"y": "Normal(x, 0.3)"}, data=data)
    with warnings.catch_warnings(action="ignore", category=pmm.IdentifiabilityWarning):
        check = walk.fit(seed=1).forecast_check()  # the jump may skew the interval of s
    assert check["conditional_log_likelihood"].idxmin() == 26
    assert_allclose(check["estimate"][1:20, 0], data["y"][:19], atol=0.25)


def test_plots(fit):
    assert [panel.get_ylabel() for panel in fit.plot_states()] == ["I", "R", "stay"]
    panel = fit.plot_forecast(LATER, {"usual": {}, "$slower$": {"params": {"c": 0.5}}})
    assert len(panel.lines) == 3
    assert "holds" in fit.plot_forecast_check()[0].get_legend().get_texts()[0].get_text()
    assert [text.get_text() for text in fit.model.plot_diagram().texts][:2] == ["I", "R"]
