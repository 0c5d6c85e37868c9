"""Maxima, and the questions asked of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pmc_markov as pmm
from pmc_markov.compartment.likelihoods.base import summed_densities
from tests.checks import differences
from tests.compartment import field
from tests.compartment.cases import SCHOOL, school
from tests.compartment.test_filter import SERIES, kalman


@pytest.fixture(scope="module")
def gaussian():
    """A fit, and the exact covariance matrix of its states as a function of the parameters."""
    lags = np.abs(np.subtract.outer(range(41), range(41)))
    random = np.random.default_rng(0)

    def covariance(phi, sigma):
        return sigma**2 / (1 - phi**2) * phi**lags

    y = random.multivariate_normal(
        np.zeros(40), covariance(0.7, 1)[:40, :40] + 0.49 * np.eye(40), method="cholesky"
    )
    model = pmm.StateSpaceModel(
        {"x": "Normal(0, sigma / sqrt(1 - phi**2))"},
        {"x": "Normal(phi * x, sigma)"},
        {"y": "Normal(x, 0.7)"},
        data={"time": range(40), "y": y},
        time="time",
        bounds={"phi": (-1, 1)},
    )
    return model.fit({"phi": 0.1, "sigma": 3}, seed=1), covariance, y


def test_the_maximum_and_its_errors_match_the_exact_ones(gaussian):
    fit, covariance, y = gaussian

    def exact(x):
        return stats.multivariate_normal.logpdf(y, cov=covariance(*x)[:40, :40] + 0.49 * np.eye(40))

    best = optimize.minimize(lambda x: -exact(x), [0.5, 1], bounds=[(-0.99, 0.99), (0.1, 5)])
    hessian = differences(lambda x: differences(exact, x, 1e-4), best.x, 1e-4)
    se = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    table = fit.summary().loc[["phi", "sigma"]]
    assert fit.converged and (abs(table["estimate"] - best.x) < 0.2 * se).all()
    assert_allclose(table["se"], se, rtol=0.15)
    assert abs(fit.log_likelihood + best.fun) < 0.02 + 4 * fit.log_likelihood_se
    held = optimize.minimize_scalar(lambda phi: -exact([phi, 1.5]), bounds=(-0.99, 0.99))
    assert fit.profile("sigma", [1.5])["log_likelihood"].item() == pytest.approx(
        -held.fun, abs=0.25
    )


def test_states_and_forecasts_match_the_gaussian_conditionals(gaussian):
    fit, covariance, y = gaussian
    joint = covariance(*fit.params[["phi", "sigma"]])

    def given(rows):
        return joint[:, :rows] @ np.linalg.solve(
            joint[:rows, :rows] + 0.49 * np.eye(rows), y[:rows]
        )

    assert_allclose(fit.states(smoothed=True)["estimate"][:, 0], given(40)[:40], atol=0.15)
    assert_allclose(fit.states()["estimate"][:, 0], [given(k + 1)[k] for k in range(40)], atol=0.15)
    ahead = fit.forecast([40]).isel(time=0)
    assert_allclose(ahead["estimate"], given(40)[40], atol=0.15)
    assert ahead["upper"].sel(state="y") > ahead["upper"].sel(state="x")
    assert [ax.get_ylabel() for ax in fit.plot()] == ["y", "effective sample size"]


@pytest.mark.slow
def test_the_outbreak_from_a_poor_start():
    model = school(constants={"N": 763, "rho": 0.97}, bounds=None)
    fits = [
        model.fit({"beta": b, "gamma": g}, seed=0, particles=2000)
        for b, g in ((0.65, 1.5), (5.5, 0.17))
    ]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=0.5)
    assert_allclose(fits[0].params, fits[1].params, rtol=0.03)


def test_fixed_parameters_stay_and_are_not_counted(tmp_path):
    fit = school().fit({"beta": 1, "gamma": 1}, seed=0, particles=1000, fixed={"rho": 1})
    assert fit.summary().loc["rho"].tolist() == [1, 0, 1, 1] and fit.edf == 2 and fit.converged
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").summary().equals(fit.summary())
    with pytest.raises(pmm.ModelError, match="'rho' was fixed"):
        fit.profile("rho")
    with pytest.raises(pmm.ModelError, match="nothing to fit"):
        school().sample(fixed=SCHOOL)


def test_a_fit_that_runs_out_of_time_says_so():
    with pytest.warns(pmm.ConvergenceWarning, match="time ran out"):
        fit = school().fit(SCHOOL, seed=0, seconds=1e-9)
    assert not fit.converged and np.isinf(fit.summary()["se"]).all()
    assert fit.log_likelihood == pytest.approx(-64, abs=1.5)


@pytest.mark.slow
def test_a_coefficient_of_any_size_is_found():
    def build(data, scale):
        return pmm.CompartmentModel(
            {"-> I": "exp(a + b * x)", "I ->": 0.5},
            initial={"I": 50},
            observe={"y": "Poisson(I + 0.01)"},
            data=data,
            time="t",
            dt=1,
            covariates={"t": range(60), "x": scale * np.linspace(-1, 1, 60)},
            bounds={"a": (None, None), "b": (None, None)},
        )

    data = build({"t": range(1, 61), "y": np.nan}, 1).simulate({"a": 3, "b": -0.3}, seed=1)
    plain, scaled = (
        build(data, scale).fit({"a": 2.5, "b": 0}, seed=1, particles=500).summary()
        for scale in (1, 10_000)
    )
    scaled.loc["b"] *= 10_000
    assert (abs(scaled["estimate"] - plain["estimate"]) < 0.3 * plain["se"]).all()
    assert_allclose(scaled["se"], plain["se"], rtol=0.2)


@pytest.mark.slow
def test_consetts_ridge_is_followed_and_named():
    """The likelihood is within 1 of its maximum, -104.3, for eta from 0.3 to 0.99."""
    with pytest.warns(pmm.IdentifiabilityWarning, match="'eta'"):
        fit = field.consett().fit({"beta": 15, "rho": 0.5, "eta": 0.06}, seed=2)
    table = fit.summary()
    assert table.loc["eta", "lower"] < 0.3 and table.loc["eta", "upper"] > 0.99
    assert fit.converged and fit.log_likelihood > -105.3
    profile = fit.profile("eta", [0.1, 0.3, 0.99])
    assert profile["log_likelihood"][0.1] < -107 and (profile["log_likelihood"][1:] > -105.6).all()
    assert 0.1 < profile.attrs["interval"][0] < 0.3 and profile.attrs["interval"][1] == np.inf


def test_the_guide_is_the_kalman_filter_of_a_linear_model():
    parts = {"x": "Normal(0, 1)"}, {"x": "Normal(phi * x, sigma)"}, {"y": "Normal(x, tau)"}
    likelihood = pmm.StateSpaceModel(*parts, **SERIES)._likelihood
    thetas = np.random.default_rng(0).uniform(0.3, 1, (40, 3))
    ours = summed_densities(*likelihood.approximation.predict(thetas))
    assert_allclose(ours, [kalman(theta) for theta in thetas])
