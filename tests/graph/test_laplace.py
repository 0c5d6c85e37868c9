"""`pmm.laplace` on exact densities: its start, its draws for ArviZ, and modes on a bound."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from pmc_markov.graph import versions
from tests.checks import find_map

pytestmark = pytest.mark.usefixtures("uncompiled")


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


@pytest.mark.slow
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


def assert_intervals(fit, lower, upper):
    """They are these, but for the error of 2,000 draws; and they hold the mode."""
    table, (lower, upper) = fit.summary(), np.broadcast_arrays(lower, upper)
    lower, upper = np.minimum(lower, table["estimate"]), np.maximum(upper, table["estimate"])
    assert (
        abs(table[["lower", "upper"]].values.T - [lower, upper]) < 0.1 * np.array(upper - lower)
    ).all()
    assert_draws_agree(fit)


@pytest.mark.parametrize("count", [0, 50])
def test_a_share_on_its_bound_gets_its_posterior(count):
    with pm.Model():
        pm.Binomial("y", 50, pm.Uniform("p", 0, 1), observed=count)
        fit = pmm.laplace()
    posterior = stats.beta(1 + count, 51 - count)
    assert_intervals(fit, *posterior.interval(0.95))
    assert fit.summary()["se"]["p"] == pytest.approx(posterior.std(), rel=0.1)
    assert fit.summary()["upper" if count else "lower"]["p"] == pytest.approx(count / 50, abs=1e-6)


@pytest.mark.parametrize("counts", [[30, 20, 0], [30, 0, 20, 0], [0, 50, 0], [0, 0, 0, 30, 20]])
@pytest.mark.slow
def test_shares_with_empty_cells(counts):
    with pm.Model():
        pm.Multinomial("y", 50, pm.Dirichlet("p", np.ones(len(counts))), observed=counts)
        fit = pmm.laplace()
    table, counts = fit.summary(), np.array(counts)
    assert_intervals(fit, *stats.beta.interval(0.95, 1 + counts, 49 + len(counts) - counts))
    assert_allclose(table["estimate"], counts / 50, atol=1e-6)
    if 30 in counts:
        assert_allclose(table["se"][counts > 0], np.sqrt(0.6 * 0.4 / 50), rtol=1e-3)


@pytest.mark.parametrize("y", [[1, 0.6, 3], [0.9, 1, 3], [0, 1, 2]])
@pytest.mark.slow
def test_ordered_means_at_a_tie_and_near_one(y):
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        means = pm.Flat("means", shape=3, transform=ordered, initval=[-1, 0, 1])
        pm.Normal("y", means, 0.5, observed=y)
        fit = pmm.laplace()
    free = np.random.default_rng(0).normal(y, 0.5, (100_000, 3))
    assert_intervals(
        fit, *np.quantile(free[(np.diff(free) > 0).all(axis=1)], [0.025, 0.975], axis=0)
    )


@pytest.mark.slow
def test_a_mode_near_a_bound():
    """The logit's standard error is 10, so a normal there would reach the other bound."""
    covariance = 0.05**2 * np.array([[1, 0.8], [0.8, 1]])
    with pm.Model():
        pair = pm.math.stack([pm.Uniform("share", 0, 1), pm.Flat("other")])
        pm.MvNormal("y", pair, covariance, observed=[0.995, 0.0])
        fit = pmm.laplace()
    free = np.random.default_rng(0).multivariate_normal([0.995, 0], covariance, 100_000)
    assert_allclose(fit.summary()["se"], 0.05, rtol=1e-3)
    assert_intervals(fit, *np.quantile(free[free[:, 0] < 1], [0.025, 0.975], axis=0))


@pytest.mark.slow
def test_a_spread_of_zero():
    y, taus = np.array([0.3, -0.5, 0.2, 0.9, -0.4]), np.linspace(0, 8, 2000)
    with pm.Model():
        pm.Normal("y", 0, pm.math.sqrt(1 + pm.HalfNormal("tau", 2) ** 2), observed=y)
        fit = pmm.laplace()
    density = stats.norm.pdf(y[:, None], 0, np.hypot(1, taus)).prod(axis=0) * stats.norm.pdf(
        taus / 2
    )
    assert_intervals(fit, 0, np.interp(0.975, density.cumsum() / density.sum(), taus))


def test_a_density_that_has_no_limit_at_a_bound():
    with pm.Model():
        pm.Binomial("y", 20, pm.Beta("p", 0.5, 0.5), observed=0)
        with pytest.warns(pmm.ConvergenceWarning, match="may have none"):
            fit = pmm.laplace()
    assert not fit.converged
    assert_intervals(fit, 0, stats.beta.ppf(0.975, 0.5, 20.5))


def test_what_no_normal_describes_is_warned_of():
    with pm.Model(), pytest.warns(pmm.IdentifiabilityWarning, match="'runaway'"):
        pm.Binomial("y", 50, logit_p=pm.Flat("runaway"), observed=0)
        pmm.laplace()
    with pm.Model(), pytest.warns(pmm.IdentifiabilityWarning, match="'lasso'.*kink"):
        pm.Normal("y", pm.Laplace("lasso", 0, 1), 1, observed=0.3)
        pmm.laplace()


def test_a_point_is_no_model():
    with pytest.raises(pmm.ModelError, match="as start="):
        pmm.laplace({"x": 1.0})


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
