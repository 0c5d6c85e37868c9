"""Several series, against the same series one at a time."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.compartment.cases import simulated_towns, towns

LEVELS = {"a": 1.0, "b": 2.0, "c": -1.0}


def gaussian(specific=("mu",), **options):
    """With no noise in the process, this is a normal sample for each group."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(list(LEVELS), [30, 20, 25])})
    data["time"] = data.groupby("g").cumcount() + 1
    data["y"] = random.normal(data.g.map(LEVELS), 0.5)
    model = pmm.StateSpaceModel(
        {"x": 0}, {"x": "mu"}, {"y": "Normal(x, sigma)"}, data=data.sample(frac=1, random_state=0),
        group="g", specific=specific, bounds={"mu": (None, None)}, **options,
    )  # fmt: skip
    return model, data


@pytest.mark.slow
def test_the_likelihood_and_gradient_are_sums_over_groups():
    sizes, x = {"a": 200, "b": 301}, {"town": ["a", "b", "b"], "day": [0, 0, 2], "x": [1, 1, 0.5]}
    data = pd.DataFrame({"town": list("aaabb"), "day": [1, 2, 3, 1, 2], "cases": [4, 5, 6, 2, 4]})
    options = {"initial": {"S": "0.9 * N", "I": 20, "R": 0}}
    options["observe"] = {"cases": "Poisson(x * rho * flow(S, I) + 0.01)"}
    shared, rho = {"beta": 0.45, "gamma": 0.25}, {"a": 0.5, "b": 0.3}
    model = towns(data, sizes, covariates=x, **options)
    assert model.parameter_names == ["beta", "gamma", "rho[a]", "rho[b]"]
    run = model.filter(shared | {"rho": rho}, 200_000, seed=1)
    value, gradient = 0, pd.Series(0.0, model.parameter_names)
    for town, own in data.groupby("town"):
        covariates = pd.DataFrame(x).query("town == @town")
        one = towns(own, sizes[town], covariates=covariates, group=None, specific=None, **options)
        alone = one.filter(shared | {"rho": rho[town]}, 200_000, seed=2)
        value += alone.log_likelihood
        gradient = gradient.add(alone.gradient.rename({"rho": f"rho[{town}]"}), fill_value=0)
        assert_allclose(run.states.loc[town], alone.states, atol=0.1)
    assert run.log_likelihood == pytest.approx(value, abs=0.02)
    assert ((run.gradient - gradient).abs() < 6 * run.gradient_se).all()
    assert len({id(system.source("value")) for system in model._ensemble.systems}) == 1


@pytest.mark.slow
def test_any_executor_gives_the_same_result():
    from dask.distributed import Client, LocalCluster

    model, truth = simulated_towns(3, seed=1)
    run, small = model.filter(truth, 20_000, seed=1), gaussian()[0]
    fit = small.fit(seed=1, particles=32)
    cluster = LocalCluster(
        processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with ThreadPoolExecutor(2) as threads, cluster, Client(cluster) as client:
        for executor in (threads, client):
            again = model.filter(truth, 20_000, seed=1, executor=executor)
            assert again.log_likelihood == run.log_likelihood
            assert again.gradient.equals(run.gradient)
        assert small.fit(seed=1, particles=32, executor=threads).params.equals(fit.params)


@pytest.mark.slow
def test_a_grouped_fit_is_the_closed_form(tmp_path):
    model, data = gaussian()
    fit, means = model.fit(seed=1, particles=32), data.groupby("g")["y"].mean()
    sigma = np.sqrt(np.mean((data.y - data.g.map(means)) ** 2))
    assert fit.converged
    assert_allclose(fit.params, [*means, sigma], atol=0.015)
    assert_allclose(fit.summary()["se"], sigma / np.sqrt([30, 20, 25, 150]), rtol=0.1)
    ends = fit.profile("mu[b]").attrs["interval"]
    assert_allclose(ends, means["b"] + np.array([-1.99, 1.99]) * sigma / np.sqrt(20), atol=0.02)
    fit.save(tmp_path / "fit")
    states = pmm.load(tmp_path / "fit").states()["estimate"].sel(state="x")
    assert_allclose(states.sel(time=20), means, atol=0.04)
    assert states.sel(time=25).isnull().values.tolist() == [False, True, False]
    ahead = fit.forecast([31], params={"mu[b]": 7})["estimate"].sel(state="x", time=31)
    assert_allclose(ahead, [means["a"], 7, means["c"]], atol=0.04)
    assert len(fit.plot()) == 6 and len(fit.plot_forecast_check(groups="b")) == 2
    held = model.fit(seed=1, particles=32, fixed={"mu": {"a": 0}, "sigma": 1})
    assert_allclose(held.params, [0, *means[1:], 1], atol=0.02)


@pytest.mark.slow
def test_towns_are_recovered():
    model, truth = simulated_towns(4, seed=1)  # the benchmark `towns.fits` has 10, and 100
    fit = model.fit({"beta": 0.6, "gamma": 0.3, "rho": 0.5}, seed=1, particles=300)
    assert fit.converged
    assert ((fit.params - truth).abs() / fit.summary()["se"]).max() < 3


@pytest.mark.slow
def test_groups_in_pymc(uncompiled):
    model, data = gaussian()
    means = data.groupby("g")["y"].mean()
    with pm.Model() as graph:
        model.observe("y", {"mu": pm.Flat("mu", shape=3), "sigma": 0.5}, particles=8)
    point = graph.initial_point()
    slope = graph.compile_dlogp([graph["mu"]])(point)
    assert_allclose(slope, means * [30, 20, 25] / 0.25)
    options = {"fixed": {"sigma": 0.5}, "priors": {"mu": pm.Normal.dist(0, 100)}, "particles": 8}
    posterior = model.sample(1000, chains=2, cores=1, tune=200, seed=1, **options).summary()
    assert_allclose(posterior["estimate"][:3], means, atol=0.03)
    assert_allclose(posterior["se"][:3], 0.5 / np.sqrt([30, 20, 25]), rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": {"a": 100}}, "constants has nothing for the group 'b'"),
        ({"sizes": {"a": 100, "b": 10}}, "Group 'b': The initial count of 'S'"),
        ({"specific": ["Rho"]}, "Did you mean 'rho'"),
        ({"group": None, "sizes": 100}, "needs group="),
        ({"start_time": {"a": 0}}, "start_time has nothing for the group 'b'"),
    ],
)
def test_misuse(options, message):
    data = {"town": ["a", "b"], "day": [1, 2], "cases": [1, 2]}
    with pytest.raises(ValueError, match=message):
        towns(data, **{"sizes": {"a": 100, "b": 200}} | options)
