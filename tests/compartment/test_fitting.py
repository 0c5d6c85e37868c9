"""Maxima, and the questions asked of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pmc_markov as pmm
from tests.checks import differences
from tests.compartment.cases import school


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


def test_the_outbreak_from_a_poor_start():
    model = school(constants={"N": 763, "rho": 0.97}, bounds=None)
    fits = [
        model.fit({"beta": b, "gamma": g}, seed=0, particles=2000)
        for b, g in ((0.65, 1.5), (5.5, 0.17))
    ]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=0.5)
    assert_allclose(fits[0].params, fits[1].params, rtol=0.03)
