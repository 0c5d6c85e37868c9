"""`pmm.laplace` on exact densities: its start, its draws for ArviZ, and modes on a bound."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pmc_markov as pmm
from pmc_markov.graph import versions
from tests.checks import find_map

pytestmark = pytest.mark.usefixtures("uncompiled")
HALF_CHI = stats.chi2.ppf(0.95, 1) / 2


def towns():
    with pm.Model(coords={"town": ["Ashby", "Brook"], "wave": [1, 2, 3]}) as model:
        size = pm.Data("size", [2.0, 3.0], dims="town")
        mean = pm.Normal("mean", 0, 10, dims="town")
        pm.Deterministic("total", size * mean, dims="town")
        pm.Deterministic("is_high", mean[0] > 1)
        y = [[0.0, 4.0], [1.0, 5.0], [2.0, 6.0]]
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y, dims=("wave", "town"))
    return model


def assert_draws_agree(fit):
    """The summary's intervals are those of the draws, but for chance."""
    table, draws = fit.summary(), fit.idata.posterior["params"]
    ends = draws.quantile([0.025, 0.975], ["chain", "draw"]).values
    assert (abs(ends - table[["lower", "upper"]].values.T) <= 0.06 * np.diff(ends, axis=0)).all()


def test_idata_is_laid_out_as_pymcs_own(tmp_path):
    model = towns()
    fit = pmm.laplace(model)
    quick = {"tune": 2, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    theirs = versions.from_idata(pm.sample(2, model=model, nuts_sampler="pymc", **quick))
    fit.save(tmp_path / "fit")
    for copy in (fit, pmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        ours = versions.from_idata(copy.idata)
        for name, variable in theirs["posterior"].items():
            assert (ours["posterior"][name].dims, ours["posterior"][name].dtype) == (
                variable.dims,
                variable.dtype,
            )
        assert ours["observed_data"].equals(theirs["observed_data"])
        assert ours["constant_data"].equals(theirs["constant_data"])
        assert_allclose(ours["posterior"]["total"], ours["posterior"]["mean"] * [2, 3])
        assert copy.summary().equals(fit.summary()) and copy.log_likelihood_se == 0
    assert_allclose(
        fit.idata.posterior["mean"].sel(town="Brook").std(),
        fit.summary()["se"]["mean[Brook]"],
        rtol=0.05,
    )
    assert_draws_agree(fit)


def test_awkward_dims(tmp_path):
    wards = pd.MultiIndex.from_product([["north", "south"], [1, 2]])
    with pm.Model(coords={"ward": wards, "week": pd.date_range("2021-01-03", periods=3, freq="W")}):
        pm.Normal("by_ward", dims="ward")
        level = pm.Normal("level", dims="week")
        pm.Deterministic("change", level[1:] - level[:-1], dims="week")
        pmm.laplace().save(tmp_path / "fit")
    draws = pmm.load(tmp_path / "fit").idata.posterior
    assert [tuple(x) for x in draws["ward"].values] == list(wards)
    assert draws["level"].sel(week="2021-01-10").ndim == 2
    assert draws["change"].dims[2:] == ("change_dim_0",)


def test_a_variable_called_params_is_the_users():
    with pm.Model():
        pm.Normal("params", [1.0, 2.0])
        pm.Normal("other")
        assert pmm.laplace().idata.posterior["params"].shape == (4, 500, 2)


def two_modes():
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], [2.0, 8.0], 0.3)
        pm.Normal("z", 0, pm.HalfNormal("sd"), observed=[0.5, -0.5])
    return model


def test_the_search_begins_at_start():
    model = two_modes()
    for near, mode in ((1.5, 2), (9, 8)):
        point = find_map(model, **{"initvals" if versions.PYMC_6 else "start": {"y": near}})
        starts = [point, {"y": near}, point | {"sd": 3.0}]
        if versions.PYMC_6:
            starts.append(find_map(model, initvals={"y": near}, return_inferencedata=True))
        for start in starts:
            assert pmm.laplace(model, start=start).params["y"] == pytest.approx(mode, abs=1e-5)


def test_a_start_that_ran_to_a_bound_comes_back():
    with pm.Model():
        pm.Binomial("y", 50, pm.Uniform("p", 0, 1), observed=20)
        for start in ({"p": 1.0, "p_interval__": 40.0}, {"p": 1.0}, {"p": 1e-15}):
            assert pmm.laplace(start=start).params["p"] == pytest.approx(0.4, abs=1e-5)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"yy": 1.0}, "no variable of the model"),
        ({"z": 1.0}, "only from values of the free variables"),
        ({"sd": -1.0}, "'sd'.*support"),
        ({"y": np.nan}, "finite"),
        ({"y": [1.0, 2.0]}, "'y'.*shape"),
        ([1.0, 2.0], "what pm.find_MAP returned"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(pmm.ModelError, match=message):
        pmm.laplace(two_modes(), start=start)


@pytest.mark.parametrize("count", [0, 50])
def test_a_share_on_its_bound_gets_the_likelihood_ratio_interval(count):
    with pm.Model():
        pm.Binomial("y", 50, pm.Uniform("p", 0, 1), observed=count)
        fit = pmm.laplace()
    reach = -np.expm1(-HALF_CHI / 50)
    row = fit.summary().loc["p"]
    assert_allclose(row[["lower", "upper"]], [1 - reach, 1] if count else [0, reach], atol=0.004)
    assert row["se"] == pytest.approx(float(fit.idata.posterior["p"].std()), rel=0.01)
    assert_draws_agree(fit)


@pytest.mark.parametrize("counts", [[30, 20, 0], [0, 30, 0, 20], [0, 50, 0], [0, 0, 0, 30, 20]])
def test_shares_with_empty_cells(counts):
    with pm.Model():
        pm.Multinomial("y", 50, pm.Dirichlet("p", np.ones(len(counts))), observed=counts)
        fit = pmm.laplace()
    table, empty = fit.summary(), np.equal(counts, 0)
    assert_allclose(table["upper"][empty], -np.expm1(-HALF_CHI / 50), rtol=0.06)
    assert_allclose(table["estimate"], np.divide(counts, 50), atol=1e-6)
    if 30 in counts:
        assert_allclose(table["se"][~empty], np.sqrt(0.6 * 0.4 / 50), rtol=1e-3)
    assert_draws_agree(fit)


def test_a_mode_near_a_bound_follows_the_profile():
    """The logit's standard error is 10, so a normal there would reach the other bound."""
    covariance = 0.05**2 * np.array([[1, 0.8], [0.8, 1]])
    with pm.Model():
        pair = pm.math.stack([pm.Uniform("share", 0, 1), pm.Flat("other")])
        pm.MvNormal("y", pair, covariance, observed=[0.995, 0.0])
        fit = pmm.laplace()
    table = fit.summary()
    assert_allclose(table["se"], 0.05, rtol=1e-3)
    assert_allclose(table.loc["share", ["lower", "upper"]], [0.995 - 1.96 * 0.05, 1], atol=0.01)
    assert table.loc["other", "lower"] == pytest.approx(-1.96 * 0.05, abs=0.01)
    assert_draws_agree(fit)


def test_a_spread_of_zero():
    y = np.array([0.3, -0.5, 0.2, 0.9, -0.4])
    with pm.Model():
        pm.Normal("y", 0, pm.math.sqrt(1 + pm.HalfFlat("tau") ** 2), observed=y)
        upper = pmm.laplace().summary().loc["tau", "upper"]

    def fall(tau):
        return (stats.norm.logpdf(y) - stats.norm.logpdf(y, 0, np.hypot(1, tau))).sum()

    assert upper == pytest.approx(optimize.brentq(lambda x: fall(x) - HALF_CHI, 0, 9), rel=0.1)


def test_an_estimate_that_runs_off_is_warned_of():
    with pm.Model():
        p = pm.Deterministic("p", pm.math.sigmoid(pm.Flat("logit")))
        pm.Binomial("y", 50, p, observed=0)
        with pytest.warns(pmm.IdentifiabilityWarning, match="'logit'"):
            fit = pmm.laplace()
    assert fit.idata.posterior["p"].quantile(0.975) == pytest.approx(0.038, abs=0.005)


def test_a_sum_that_alone_is_known():
    with pm.Model():
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), 1, observed=[1.0, 2.0])
        pm.Normal("c", 3, 2)
        with pytest.warns(pmm.IdentifiabilityWarning, match="'a', 'b'"):
            table = pmm.laplace().summary()
    assert table["se"].tolist() == [np.inf, np.inf, pytest.approx(2)]


def test_a_forecast_in_the_model_is_no_observation():
    y, chain = [0.1, 2.2, 1.9], ([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]])
    with pm.Model():
        emissions = pm.Normal.dist(pm.Normal("means", [0, 2]), 1)
        pmm.HiddenMarkov("y", *chain, emissions, observed=[y, y[::-1]])
        before = pmm.laplace().bic
        pmm.HiddenMarkov("ahead", *chain, emissions, given=[*y, np.nan])
        assert pmm.laplace().bic == pytest.approx(before)
