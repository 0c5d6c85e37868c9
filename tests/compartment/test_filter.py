"""The filter, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from pmc_markov.compartment.likelihoods.engine import Engine
from tests.checks import differences
from tests.compartment.cases import EXACT, SCHOOL, SMALL, school, small, z_scores


@pytest.mark.slow
@pytest.mark.parametrize(
    "case, estimator",
    [("small", "before"), ("small", "after"), ("noise", "before"), ("school", "before")],
)
def test_exact_outbreaks(case, estimator):
    build, params, value, gradient = EXACT[case]
    assert np.abs(z_scores(build(), params, value, gradient, estimator=estimator)).max() < 4


def check_against(exact, model, params, **options):
    x = np.array(list(params.values()))
    assert np.abs(z_scores(model, params, exact(x), differences(exact, x), **options)).max() < 4


def test_reweighting_is_smooth_and_aims_at_the_same_likelihood():
    build, params, value, gradient = EXACT["noise"]
    model = build()
    reference = {"beta": 1.25, "gamma": 0.47, "rho": 0.7, "sigma": 0.45}
    assert np.abs(z_scores(model, params, value, gradient, 5000, reference=reference)).max() < 4
    for options in ({"alpha": 0.5}, {"estimator": "after"}):

        def run(x, options=options):
            return model.filter(dict(zip(params, x)), 200, 1, reference=reference, **options)

        numeric = differences(lambda x: run(x).log_likelihood, list(params.values()))
        assert_allclose(run(params.values()).gradient[list(params)], numeric, rtol=1e-5)


def test_an_initial_count_at_a_whole_number_with_inflow_and_competing_exits():
    data = pd.DataFrame({"time": [1.0], "y": [3]})
    flows = {"A -> B": "a", "A ->": "b", "-> B": "c"}
    model = small(
        flows,
        initial={"A": "n", "B": 0},
        observe={"y": "Poisson(B + 0.1)"},
        data=data,
        time="time",
        dt=1,
    )

    def exact(x):
        a, b, c, n = x
        k, d = np.arange(40), n - 5
        start = {4: (0.5 - d) ** 2 / 2, 5: 0.75 - d**2, 6: (0.5 + d) ** 2 / 2}
        moved = sum(
            p * stats.binom.pmf(k, m, -np.expm1(-a - b) * a / (a + b)) for m, p in start.items()
        )
        return np.log(
            np.convolve(moved, stats.poisson.pmf(k, c))[:40] @ stats.poisson.pmf(3, k + 0.1)
        )

    check_against(exact, model, {"a": 0.8, "b": 0.5, "c": 0.4, "n": 5.0})


Y = np.array([0.3, -0.4, np.nan, 1.1, 0.9, 1.6, 0.2])
SERIES = {"data": {"time": range(1, 8), "y": Y}, "time": "time"}


def kalman(x):
    phi, sigma, tau = x
    mean, variance, total = 0.0, 1.0, 0.0
    for y in Y:
        mean, variance = phi * mean, phi**2 * variance + sigma**2
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + tau**2))
            gain = variance / (variance + tau**2)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    return total


def test_a_linear_gaussian_model_matches_the_kalman_filter():
    model = pmm.StateSpaceModel(
        {"x": "Normal(0, 1)"}, {"x": "Normal(phi * x, sigma)"}, {"y": "Normal(x, tau)"}, **SERIES
    )
    params = {"phi": 0.8, "sigma": 0.5, "tau": 0.6}
    check_against(kalman, model, params)
    check_against(kalman, model, params, reference={"phi": 0.7, "sigma": 0.55, "tau": 0.7})


def test_a_hidden_chain_matches_the_forward_algorithm():
    step = {"away": "where(s == 0, a, 1 - b)", "s": "Categorical(1 - away, away / 2, away / 2)"}
    model = pmm.StateSpaceModel(
        {"s": "Bernoulli(a)"}, step, {"y": "Normal(mu=m * s, sigma=0.5)"}, **SERIES
    )

    def forward(x):
        a, b, m = x
        p = np.array([1 - a, a, 0])
        matrix = [[1 - a, a / 2, a / 2]] + [[b, (1 - b) / 2, (1 - b) / 2]] * 2
        for y in Y:
            p = p @ matrix * np.nan_to_num(stats.norm.pdf(y, m * np.arange(3), 0.5), nan=1)
        return np.log(p.sum())

    check_against(forward, model, {"a": 0.3, "b": 0.2, "m": 0.7})


def test_observation_families_have_pymcs_meanings():
    observe = {
        "a": "NegativeBinomial(u * tanh(v), sqrt(v) + abs(-u))",
        "b": "Binomial(70 + x, expit(u - v) ** max(v, 1))",
        "c": "LogNormal(log(u) * sin(v) / cos(u), exp(-min(u, v)) + z * time)",
    }
    data = {"time": [2], "a": [4], "b": [35], "c": [0.7]}
    covariates = {"time": [0, 2], "z": [9, 0.1]}
    model = pmm.StateSpaceModel(
        {"x": 2}, {"x": "x"}, observe, data=data, time="time", covariates=covariates
    )

    def exact(x):
        u, v = x
        mean, alpha = u * np.tanh(v), np.sqrt(v) + u
        total = stats.nbinom.logpmf(4, alpha, alpha / (alpha + mean))
        total += stats.binom.logpmf(35, 72, (1 + np.exp(v - u)) ** -v)
        median = np.exp(np.log(u) * np.sin(v) / np.cos(u))
        return total + stats.lognorm.logpdf(0.7, np.exp(-v) + 0.2, scale=median)

    run = model.filter({"u": 2.5, "v": 1.4}, 3)
    assert_allclose(
        [run.log_likelihood, *run.gradient],
        [exact([2.5, 1.4]), *differences(exact, [2.5, 1.4])],
        1e-7,
    )


def test_draws_have_their_distributions():
    laws = {
        "Binomial(30, 0.2)": stats.binom(30, 0.2),
        "Binomial(200, 0.8)": stats.binom(200, 0.8),
        "Binomial(10**7, 0.3)": stats.binom(10**7, 0.3),
        "Poisson(9.9)": stats.poisson(9.9),
        "Poisson(10)": stats.poisson(10),
        "NegativeBinomial(6, 0.5)": stats.nbinom(0.5, 0.5 / 6.5),
        "Gamma(0.3, 2)": stats.gamma(0.3, scale=0.5),
        "LogNormal(1, 2)": stats.lognorm(2, scale=np.e),
        "Exponential(4)": stats.expon(scale=0.25),
        "Uniform(1, 3)": stats.uniform(1, 2),
        "Poisson(10**6)": stats.poisson(10**6),
        "Binomial(70, 0.4)": stats.binom(70, 0.4),
        "Gamma(500, 1)": stats.gamma(500),
        "StudentT(3, 1, 2)": stats.t(3, 1, 2),
        "BetaBinomial(40, 0.7, 5)": stats.betabinom(40, 0.7, 5),
    }
    initial = {f"x{k}": text for k, text in enumerate(laws)}
    model = pmm.StateSpaceModel(
        initial, {"x0": "x0"}, {"y": "Normal(0, 1)"}, data={"t": [0], "y": [0]}, time="t"
    )
    draws = Engine(model._ensemble.first).simulate(np.zeros(0), 1, 400_000)[0][:, 0, 0]
    for values, law in zip(draws.T, laws.values()):
        edges = np.unique(law.ppf(np.r_[1e-4, np.linspace(0.02, 0.98, 25), 1 - 1e-4]))
        seen = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
        assert (
            stats.chisquare(seen, len(values) * np.diff(np.r_[0, law.cdf(edges), 1])).pvalue > 1e-3
        )


def test_threads_change_nothing(monkeypatch):
    runs = []
    for threads in "13":
        monkeypatch.setenv("PMC_MARKOV_THREADS", threads)
        runs.append(school().filter(SCHOOL, 5000, seed=4))
    assert runs[0].gradient.equals(runs[1].gradient) and runs[0].states.equals(runs[1].states)


def test_discounting_trades_variance_for_bias():
    full, none = (
        np.array([small().filter(SMALL, 500, s, a).gradient["gamma"] for s in range(60)])
        for a in (1, 0)
    )
    assert none.std() < full.std() and abs(full.mean() + 5.782) < abs(none.mean() + 5.782)
