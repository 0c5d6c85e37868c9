"""Walks, against integrals over their steps by brute force."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pmc_markov as pmm
from tests.checks import find_map
from tests.compartment import weekly

COUNTS = np.array([38, 45, 61, 70, 52, 44])  # two rows to each of three levels
PARAMS = {"a": 40.0, "sd(a)": 0.3}
STEPS = np.meshgrid(*[np.linspace(-1.5, 1.5, 301)] * 2)


def arrivals(deterministic=True, data=None, **options):
    """People arrive at a rate that walks. Their number is Poisson, by the report or the process."""
    report = "Poisson(flow(None, I))" if deterministic else "DiscreteNormal(flow(None, I), 0)"
    return pmm.CompartmentModel(
        {"-> I": "a"},
        initial={"I": 0},
        walks={"a": 2},
        observe={"y": report},
        data={"time": range(1, 7), "y": COUNTS} if data is None else data,
        deterministic=deterministic,
        dt=1,
        **options,
    )


def joint(a, sd, first, second, counts=COUNTS):
    levels = a, a * np.exp(first), a * np.exp(first + second)
    logs = sum(stats.poisson.logpmf(y, levels[k // 2]) for k, y in enumerate(counts))
    return logs + stats.norm.logpdf(first, 0, sd) + stats.norm.logpdf(second, 0, sd)


def exact(a, sd, counts=COUNTS):
    return special.logsumexp(joint(a, sd, *STEPS, counts)) + 2 * np.log(0.01)


def slopes(function, x, step=1e-4):
    ways = step * np.diag(x)
    return [(function(*x + way) - function(*x - way)) / (2 * way.sum()) for way in ways]


def test_laplaces_method_and_its_gradient():
    run, x = arrivals().filter(PARAMS), np.array([*PARAMS.values()])

    def laplace(a, sd):
        top = optimize.minimize(lambda z: -joint(a, sd, *z), [0, 0], tol=1e-12, jac="3-point")
        second, third = 2 * a * np.exp(top.x.cumsum())
        information = np.array([[second + third, third], [third, third]]) + np.eye(2) / sd**2
        return np.log(2 * np.pi) - top.fun - np.linalg.slogdet(information)[1] / 2

    assert run.log_likelihood == pytest.approx(laplace(*x), abs=1e-5)
    assert run.log_likelihood == pytest.approx(exact(*x), abs=0.005)
    assert_allclose(run.gradient[list(PARAMS)], slopes(laplace, x), 1e-3)
    flat = stats.poisson.logpmf(COUNTS, 40).sum()
    assert arrivals().log_likelihood({"a": 40, "sd(a)": 0}) == pytest.approx(flat)


@pytest.mark.slow
def test_the_filter_integrates_the_steps_too():
    run = arrivals(False).filter(PARAMS, 1_000_000, seed=1)
    assert run.log_likelihood == pytest.approx(exact(40, 0.3), abs=0.06)
    right = slopes(exact, np.array([*PARAMS.values()]))
    assert_allclose(
        run.gradient[list(PARAMS)] * [40, 0.3], np.multiply(right, [40, 0.3]), atol=0.25
    )


def test_a_fit_shows_the_path_goes_on_walking_and_is_saved(tmp_path):
    model = arrivals()
    assert model.parameter_names == ["a", "sd(a)"] and model.states == ["I", "a"]
    top = optimize.minimize(lambda x: -exact(*np.exp(x)), np.log([40, 0.3]), method="Nelder-Mead")
    assert_allclose(model.fit().params, np.exp(top.x), 0.02)
    fit, weights = model.fit(fixed=PARAMS), special.softmax(joint(40, 0.3, *STEPS))
    mean = (weights * sum(STEPS)).sum()
    variance = (weights * (sum(STEPS) - mean) ** 2).sum()
    last = np.log(fit.states(draws=True)["draws"].sel(state="a", time=6) / 40)
    assert_allclose([last.mean(), last.std()], [mean, np.sqrt(variance)], atol=0.015)
    ahead = np.log(fit.forecast([7, 12], draws=True)["draws"].sel(state="a") / 40)
    assert_allclose(ahead.std("draw"), np.sqrt(variance + 0.09 * np.r_[1, 3]), 0.06)
    held = fit.forecast([12], params={"a": "a / 2", "sd(a)": 0}, draws=True)["draws"]
    assert_allclose(np.log(held.sel(state="a", time=12) / 20), last)
    again = fit.forecast([6], since=1, draws=True)["draws"].sel(state="a", time=6)
    assert_allclose(np.log(again / 40), last)
    with pytest.raises(pmm.ModelError, match="outside its bounds"):
        fit.forecast([12], params={"a": "a - 50"})
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").forecast([9]).equals(fit.forecast([9]))


@pytest.mark.slow
@pytest.mark.parametrize("by", ["group", "strata", "shared"])
def test_each_series_has_its_own_path_unless_strata_share_one(by):
    other = np.array([44, 39, 30, 25, 31, 36])
    data = pd.DataFrame(
        {"town": [*"aaaaaabbbbbb"], "time": [*range(1, 7)] * 2, "y": [*COUNTS, *other]}
    )
    options = {"group": "town"} if by == "group" else {"strata": {"town": ["a", "b"]}}
    options["specific"] = ["a"] * (by == "strata")
    model, right = arrivals(data=data, **options), exact(40, 0.3) + exact(40, 0.3, other)
    if by == "shared":
        both = joint(40, 0.3, *STEPS) + joint(40, 0.3, *STEPS, other)
        right = special.logsumexp(both - stats.norm.logpdf(STEPS, 0, 0.3).sum(axis=0)) + np.log(
            1e-4
        )
    assert model.log_likelihood(PARAMS) == pytest.approx(right, abs=0.01)
    for deterministic in True, False:
        run = arrivals(deterministic, data, **options).simulate(PARAMS, 1, True, paths=2000)
        steps = np.log(run.query("time == 3").pivot(index="path", columns="town", values="a") / 40)
        assert_allclose(steps.cov(), 0.09 * np.maximum(np.eye(2), by == "shared"), atol=0.012)


@pytest.mark.parametrize("bounds, free", [((0, 100), special.logit), ((None, None), np.array)])
def test_a_step_is_on_the_unbounded_scale(bounds, free):
    run = arrivals(bounds={"a": bounds}).simulate(PARAMS, 1, True, times=[2, 3], paths=3000)
    size = bounds[1] or 1
    steps = free(run["a"].to_numpy() / size).reshape(-1, 2) - free(40 / size)
    assert_allclose(np.sqrt((steps**2).mean(axis=0)), [0, 0.3], 0.05, 1e-12)


@pytest.mark.slow
def test_the_posterior_is_exact_and_observe_integrates():
    priors, model = {"sd(a)": pm.HalfNormal.dist(0.3)}, arrivals()
    fit = model.sample(priors=priors, fixed={"a": 40}, seed=1, chains=2, progressbar=False)
    grid = np.linspace(0.02, 1.2, 60)
    logs = np.array([joint(40, sd, *STEPS) + stats.halfnorm.logpdf(sd, 0, 0.3) for sd in grid])
    weights = special.softmax(logs)
    spread = fit.idata.posterior["params"].sel(parameter="sd(a)").mean()
    assert spread == pytest.approx(weights.sum(axis=(1, 2)) @ grid, abs=0.015)
    level = np.log(fit.states(draws=True)["draws"].sel(state="a", time=3) / 40).mean()
    assert level == pytest.approx((weights * STEPS[0]).sum(), abs=0.015)
    with pm.Model() as own:
        model.observe("y", {"a": 40, "sd(a)": pm.HalfNormal("sd", 0.3)})
    found = find_map(own)["sd"]
    best = optimize.minimize_scalar(lambda x: x**2 / 0.18 - exact(40, x), bounds=(0.05, 1))
    assert found == pytest.approx(best.x, abs=0.003)


@functools.cache
def outbreak_fit():
    return weekly.model(weekly.outbreak(5, 84)[0]).fit()


@pytest.mark.slow
def test_a_spread_whose_maximum_is_zero_still_widens_the_bands():
    fit, truth = outbreak_fit(), weekly.outbreak(5, 84)[1]
    assert fit.params["sd(beta)"] < 0.01 and fit.summary().loc["sd(beta)", "upper"] > 0.1
    band = fit.reproduction_number(["E", "I"])
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() > 0.8


@pytest.mark.slow
def test_the_gradient_in_an_outbreak():
    model = outbreak_fit().model
    names, x = model.parameter_names, np.array([weekly.TRUTH[n] for n in model.parameter_names])
    right = slopes(lambda *x: model.log_likelihood(dict(zip(names, x))), x, 1e-3)
    assert_allclose(model.filter(weekly.TRUTH).gradient * x, right * x, 2e-3, 0.01)
