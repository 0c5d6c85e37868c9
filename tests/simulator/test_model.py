"""Calibration, against least squares and the Hagelloch outbreak; and what can go wrong."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import pmc_markov as pmm
from tests.simulator.cases import BEST, X, Y, line, measles, regression, squares, took_off

EXACT, SE = np.polyfit(X, Y, 1)[::-1], 0.5 / np.sqrt([25, X @ X])


def test_gillespie_matches_the_master_equation():
    flows = {"S -> I": "beta * I", "I ->": "delta", "-> S": 0}
    simulate = pmm.gillespie(flows, {"S": "n - 1", "I": 1}, [0, 1.5], ["I", "S -> I"])
    random = np.random.default_rng(0)
    runs = np.array(
        [simulate({"beta": 0.7, "delta": 0.5, "n": 4}, random)[1] for _ in range(20_000)]
    )
    q = np.zeros((5, 4, 5, 4))  # by (infectious, infections so far)
    for i, k in np.ndindex(5, 4):
        if i and i <= k + 1:
            q[i, k, i - 1, k] = 0.5 * i
            q[i, k, min(i + 1, 4), min(k + 1, 3)] += 0.7 * i * (3 - k)
    q = q.reshape(20, 20)
    exact = expm(1.5 * (q - np.diag(q.sum(axis=1))))[4]
    seen = np.bincount(runs @ [4, 1], minlength=20)
    assert stats.chisquare(seen[exact > 1e-12], 20_000 * exact[exact > 1e-12]).pvalue > 1e-3
    with pytest.raises(pmm.ModelError, match="'I ->' is negative"):
        simulate({"beta": 1, "delta": -1, "n": 4})


def test_beta_binomial_matches_scipy():
    data, runs = np.random.default_rng(0).integers(0, 31, (2, 4, 6))
    exact = stats.betabinom.logpmf(data[:, None], 30, runs + 1, 31 - runs).sum(axis=2)
    assert_allclose(pmm.beta_binomial(30).pairwise(data, runs), exact)
    assert pmm.beta_binomial(30)(data[0], runs[1]) == pytest.approx(exact[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "pspo", "spsa", "spsa2"])
def test_each_method_finds_least_squares_within_its_budget(method):
    calls = []
    fit = regression(lambda *a: calls.append(1) or line(*a)).fit(
        {"a": -3, "b": 4}, 4000, method, "fisher", 3000
    )
    assert (
        (abs(fit.params - EXACT) < 0.3 * SE).all()
        and fit.cost["calls"] <= 4000
        and len(calls) <= 7000
    )
    assert_allclose(fit.summary()["se"], SE, rtol=0.2)


def test_the_bootstrap_gives_the_sampling_distribution():
    fit = regression().fit(budget=3000)
    assert_allclose(fit.summary()["se"], SE, rtol=0.2)
    assert (abs(fit.corrected - EXACT) < 0.5 * SE).all()


@pytest.mark.slow
def test_hagelloch(dataset):
    model = measles(dataset("hagelloch")["infectious"])
    fit = model.fit({"beta": 0.9, "delta": 0.45}, keep=took_off)
    best = model.log_likelihood(BEST, 30_000)
    assert (
        best == pytest.approx(-684, abs=8) and best - model.log_likelihood(fit.params, 30_000) < 5
    )
    assert fit.plausible(50).drop_duplicates().shape == (50, 2)
    assert len(fit.plot_convergence()) == 2 and len(fit.plot_ellipse().lines) == 3


@pytest.mark.slow
def test_executors_and_resumption_change_nothing(tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    options = {"budget": 400, "uncertainty": "fisher", "seed": 5}
    table = regression().fit(**options).summary()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert regression().fit(**options, executor=pool).summary().equals(table)
        with pytest.raises(pmm.ModelError, match="cannot be pickled"):
            regression(lambda *a: line(*a)).fit(executor=pool)
    local = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**local, protocol="tcp") as cluster,
        distributed.Client(cluster) as client,
    ):
        assert regression().fit(**options, executor=client.get_executor()).summary().equals(table)

    calls, path = [], tmp_path / "log"

    def mortal(*args):
        calls.append(1)
        if len(calls) == 300:
            raise KeyboardInterrupt
        return line(*args)

    with pytest.raises(KeyboardInterrupt):
        regression(mortal).fit(**options, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-5])
    assert (
        regression(mortal).fit(**options, checkpoint=path).summary().equals(table)
        and len(calls) < 810
    )
    before = path.read_bytes()
    with pytest.raises(pmm.DataError, match="other data, settings or seed"):
        regression().fit(**options | {"seed": 6}, checkpoint=path)
    assert path.read_bytes() == before


def test_failures_are_counted_unless_they_are_the_rule():
    def flaky(params, rng):
        return line(params, rng) * [1, 1, 1, 1, 1, 1, np.nan][rng.integers(8)]

    with pytest.warns(pmm.DataWarning, match=r"\d+ of \d+ calls failed"):
        fit = regression(flaky).fit(budget=3000)
    assert (abs(fit.params - EXACT) < 0.5 * SE).all() and fit.cost["failures"] == pytest.approx(
        1500, rel=0.15
    )
    with pytest.raises(pmm.ModelError, match="Most calls fail.*KeyError"):
        regression(lambda params, rng: params["c"]).fit()


@pytest.mark.parametrize(
    "call, text",
    [
        (lambda: regression(lambda *a: line(*a)[1:]).fit(), r"shape \(24,\), but shape \(25,\)"),
        (lambda: regression().fit({"a": 6}), "a = 6 is outside its bounds"),
        (lambda: regression().fit(method="bfgs"), "pspo"),
        (lambda: measles([189] * 55), "up to 188"),
        (lambda: pmm.pspo(np.add, [7], bounds=[(0, 1)]), "outside its bounds"),
        (lambda: regression().sample(nuts_sampler="numpyro"), "'numpyro' cannot"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises((pmm.ModelError, pmm.DataError), match=text):
        call()


@pytest.mark.slow
def test_sample_gives_the_posterior_under_both_noises():
    """A run's noise adds to the score's, so the posterior has twice the variance."""

    def level(params, rng):
        return rng.normal(params["a"], 0.5, 3)

    model = pmm.SimulatorModel(level, [0.5, 1.0, 1.5], squares, {"a": (-5, 5)})
    table = model.sample(1000, seed=1, chains=2, progressbar=False).summary()
    assert_allclose(table.iloc[0, :2], [1, np.sqrt(0.5 / 3)], rtol=0.07)
