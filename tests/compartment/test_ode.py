"""Deterministic models, against closed forms, SciPy's solver and an independent sampler."""

import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

import pmc_markov as pmm
from tests.checks import find_map
from tests.compartment.cases import small
from tests.compartment.structured import (
    IN_BED,
    SCHOOL_HEIGHT,
    SCHOOL_MAXIMUM,
    SCHOOL_POSTERIOR,
    differences,
    school,
    school_priors,
    swiss,
)

QUIET = {"progressbar": False, "seed": 1}


@pytest.fixture(scope="module")
def fit():
    return school().fit()


def by_scipy(beta, gamma, times, start=(762, 1), begin=0):
    def slopes(_, y):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    return solve_ivp(slopes, (begin, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-11).y


def assert_gradient(model, params, within=2e-4):
    exact = model.filter(params).gradient
    assert_allclose(
        exact, pd.Series(differences(model.log_likelihood, params))[exact.index], within, 1e-4
    )


def test_the_maximum_needs_no_start(fit):
    assert dict(fit.params) == pytest.approx(SCHOOL_MAXIMUM, abs=1e-4)
    assert fit.log_likelihood == pytest.approx(SCHOOL_HEIGHT, abs=1e-4)
    assert fit.converged and fit.log_likelihood_se == 0
    assert school().fit(seed=5, particles=3).params.equals(fit.params)
    assert "no effect" in repr(fit.model)


def test_the_information_is_exact(fit):
    def height(params):
        ill, size = (
            by_scipy(params["beta"], params["gamma"], np.arange(1, 15))[1],
            1 / params["phi_inv"],
        )
        return stats.nbinom.logpmf(IN_BED, size, size / (size + ill)).sum()

    def slopes(params):
        return pd.Series(differences(height, params, 1e-4))

    curvature = pd.DataFrame(differences(slopes, dict(fit.params), 1e-3))
    assert_allclose(fit.summary()["se"], np.sqrt(np.diag(np.linalg.inv(-curvature))), 1e-3)


def test_states_forecasts_and_scenarios_follow_the_equations(fit):
    beta, gamma = fit.params[["beta", "gamma"]]
    path = by_scipy(beta, gamma, np.arange(1, 17))
    assert_allclose(fit.states()["estimate"].sel(state="I"), path[1, :14], 1e-4)
    assert_allclose(fit.forecast([15, 16])["estimate"].sel(state="I"), path[1, 14:], 1e-4)
    closed = fit.forecast([5, 9], params={"beta": "beta / 2"}, since=3)["estimate"].sel(state="I")
    assert_allclose(closed, by_scipy(beta / 2, gamma, [5, 9], path[:, 2], 3)[1], 1e-4)
    assert_allclose(
        fit.reproduction_number("I")["estimate"], beta / gamma * path[0, :14] / 763, 1e-4
    )
    assert len(np.ravel(fit.plot())) == 1 and fit.forecast_check()["coverage"].item() > 0.85


def test_a_profile_falls_as_a_refit_does(fit):
    held = school().fit(fixed={"beta": 1.8}).log_likelihood
    assert fit.profile("beta", [1.8])["log_likelihood"].item() == pytest.approx(held, abs=1e-3)


def test_gradients_with_an_unknown_start_and_columns_that_are_missing_in_turn():
    point = {"beta": 1.87, "gamma": 0.57, "a": 0.2, "phi_inv": 0.1, "i0": 0.3, "e0": 0.6}
    point |= {"nu": 7.85, "rho": 0.033, "eta": 0.2, "xi_raw": 0.19}
    days = np.arange(131)
    assert_gradient(swiss(np.round(1000 * np.exp(-(((days - 55) / 18) ** 2)))), point, 2e-3)


def test_a_filter_has_a_gradient_where_one_of_two_columns_is_missing():
    data = {"day": [1, 2], "y": [2, np.nan], "z": [3, 4]}
    model = small(observe={"y": "NegativeBinomial(I + 1, k)", "z": "Poisson(I + 1)"}, data=data)
    assert np.isfinite(model.filter({"beta": 1, "gamma": 0.5, "k": 5}, 500, 1).gradient).all()


@pytest.mark.parametrize("interpolate", [False, True])
def test_a_covariate_that_jumps_between_rows(interpolate):
    model = school(
        {"S -> I": "a * hr ** x"},
        initial={"S": 763, "I": 0},
        constants=None,
        covariates={"time": [0, 2.3, 20], "x": [0, 1, 1]},
        interpolate=interpolate,
    )
    params = {"a": 0.01, "hr": 3.0, "phi_inv": 0.5}
    before = 2.3 * (2 / np.log(3) if interpolate else 1)
    left = model.simulate(params, 1, True, times=[5])["S"].item()
    assert left == pytest.approx(763 * np.exp(-0.01 * (before + 2.7 * 3)), 1e-6)
    assert_gradient(model, params)


def test_a_jump_whose_time_is_a_parameter():
    model = school({"S -> I": "beta * where(time < day, 1, 0.4) * I / N", "I -> R": "gamma"})
    params = SCHOOL_MAXIMUM | {"day": 4.4}
    assert abs(model.filter(params).gradient["day"]) > 0.1
    assert_gradient(model, params, 2e-3)


def test_groups_and_dates():
    dates = pd.Timestamp("1978-01-21") + pd.to_timedelta(range(1, 15), "D")
    one = pd.DataFrame({"time": dates, "in_bed": IN_BED})
    data = pd.concat([one.assign(house="a"), one.assign(house="b")[:9]])
    model = school(data=data, group="house", specific=["gamma"], time_unit="days")
    short = school(data={"time": range(1, 10), "in_bed": IN_BED[:9]})
    params = {"beta": 1.7, "gamma[a]": 0.5, "gamma[b]": 0.6, "phi_inv": 0.1}
    parts = [
        m.log_likelihood({"beta": 1.7, "gamma": g, "phi_inv": 0.1})
        for m, g in ((school(), 0.5), (short, 0.6))
    ]
    assert model.log_likelihood(params) == pytest.approx(sum(parts))
    assert_gradient(model, params)
    assert_allclose(
        model.reproduction_number(params, ["I"]), 1.7 * 762 / 763 / np.array([0.5, 0.6]), 1e-6
    )


@pytest.mark.parametrize(
    "flows, cause",
    [
        ({"S -> I": "beta * (1 + sin(1e6 * time))", "I -> S": "gamma", "I -> R": 0.1}, "200,000"),
        ({"-> I": "beta * I ** 2", "I -> R": "gamma", "S -> R": 0}, "explodes"),
    ],
)
def test_equations_that_cannot_be_solved_say_so_quickly(flows, cause):
    model = school(flows, constants=None)
    with pytest.raises(pmm.ModelError, match=cause):
        model.log_likelihood(SCHOOL_MAXIMUM)
    began = time.monotonic()
    with pytest.raises(pmm.ModelError, match=cause):
        model.simulate(SCHOOL_MAXIMUM)
    assert time.monotonic() - began < 30  # a guard against a hang, not a benchmark
    with pm.Model() as graph:
        model.observe("y", SCHOOL_MAXIMUM | {"beta": pm.LogNormal("beta", 1, 0.1)})
    assert graph.compile_logp()(graph.initial_point()) == -np.inf


@pytest.mark.parametrize("rate", [500, 1e9])
def test_a_stiff_system_is_right(rate):
    flows = {"S -> I": rate, "I -> S": 3 * rate}
    model = school(flows, initial={"S": 763, "I": 0}, constants=None)
    assert_allclose(model.simulate({"phi_inv": 1}, 1, True)["I"], 763 / 4, 1e-5)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"noise": {"S -> I": 0.1}}, "noise"),
        ({"latent": {"z": (0, "Normal(z, 1)")}}, "(?i)random|draw"),
        ({"deterministic": "yes"}, "deterministic"),
    ],
)
def test_chance_is_refused(options, cause):
    with pytest.raises(pmm.ModelError, match=cause):
        school(**options)


@pytest.mark.slow
def test_find_map_reaches_the_maximum():
    found = find_map(school().to_pymc("flat"))
    assert_allclose(found["params"], list(SCHOOL_MAXIMUM.values()), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"target_accept": 0.85, "cores": 1}], ids=["nutpie", "pymc"]
)
def test_the_posterior(options, tmp_path):
    posterior = school().sample(priors=school_priors(), **QUIET, **options)
    draws = posterior.idata.posterior
    assert draws.attrs["sampler"] == ("NUTS" if options else "nutpie")
    for name, (mean, sd) in SCHOOL_POSTERIOR.items():
        assert abs(draws[name].mean() - mean) < 0.15 * sd
        assert draws[name].std() == pytest.approx(sd, 0.1)
    assert az.loo(posterior.idata, pointwise=True).pareto_k.size == 14
    posterior.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").states().identical(posterior.states())


@pytest.mark.slow
def test_a_sharp_curved_ridge_is_sampled_exactly():
    """Only a * b + c is seen, and closely. The posterior is then a thin, curved sheet."""
    model = school(
        {"S -> I": 0},
        initial={"S": 1, "I": 0},
        observe={"y": "Normal(a * b + c * S, 0.02)"},
        data={"time": [1], "y": [1.0]},
        constants=None,
    )
    priors = {name: pm.Exponential.dist(1) for name in "abc"}
    draws = model.sample(40_000, priors=priors, **QUIET).idata.posterior
    random = np.random.default_rng(0)
    a, b = random.exponential(size=(2, 2_000_000))
    c = random.normal(1, 0.02, len(a)) - a * b
    weights, levels = (
        np.where(c > 0, np.exp(-c.clip(0)), 0),
        np.array([0.05, 0.25, 0.5, 0.75, 0.95]),
    )
    for name, exact in {"a": a, "c": c}.items():
        below = [weights @ (exact < x) / weights.sum() for x in np.quantile(draws[name], levels)]
        assert_allclose(below, levels, atol=0.02)
