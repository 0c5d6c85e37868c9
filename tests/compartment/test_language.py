"""What the field's models need to be written down, each against a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmc_markov as pmm
from tests.checks import differences
from tests.compartment import field
from tests.compartment.cases import SMALL, small


def discrete_normal(y, mu, sigma):
    return np.log(stats.norm.cdf(y + 0.5, mu, sigma) - stats.norm.cdf(y - 0.5, mu, sigma) * (y > 0))


def test_the_new_reports_and_functions():
    observe = {
        "a": "DiscreteNormal(x * u, v)",
        "b": "BetaBinomial(10 + x, u, v * x)",
        "c": "Bernoulli(normal_cdf(u - v * x))",
        "d": "Categorical(u, v * x, erf(u * x))",
        "e": "StudentT(u * x, lgamma(v * x), v)",
        "f": "Density(-abs(f - u * x) / v - log(2 * v))",
    }
    data = {"t": [1, 2], "a": [0, 4], "b": [0, 7], "c": [0, 1], "d": [2, 1], "e": [-9, 1.5]}
    data = pd.DataFrame(data | {"f": [0.3, np.nan]})
    model = pmm.StateSpaceModel({"x": 2}, {"x": "x"}, observe, data=data, time="t")

    def exact(params):
        u, v = params
        weights = np.array([u, 2 * v, special.erf(2 * u)])
        terms = [
            discrete_normal(data["a"], 2 * u, v),
            stats.betabinom.logpmf(data["b"], 12, u, 2 * v),
            stats.bernoulli.logpmf(data["c"], stats.norm.cdf(u - 2 * v)),
            np.log(weights / weights.sum())[data["d"]],
            stats.t.logpdf(data["e"], 2 * u, special.gammaln(2 * v), v),
            stats.laplace.logpdf(data["f"], 2 * u, v),
        ]
        return np.nansum(terms)

    run = model.filter({"u": 1.3, "v": 0.8}, 3)
    expected = [exact([1.3, 0.8]), *differences(exact, [1.3, 0.8])]
    assert_allclose([run.log_likelihood, *run.gradient], expected, 1e-7)
    with pytest.raises(pmm.ModelError, match="'f' is a Density, which cannot be simulated"):
        model.simulate({"u": 1.3, "v": 0.8})


@pytest.mark.parametrize("shape, end", [(0.3, 0.2), (2.5, 3.6), (4.0, 90.0), (400.0, 390.0)])
def test_the_gamma_tails_in_a_kernel(shape, end):
    observe = {"y": "Density(log(gammainc(a, b * x)) + 2 * log(1 - gammainc(a, b * x)) + 0 * y)"}
    model = pmm.StateSpaceModel({"x": 1}, {"x": "x"}, observe, data={"t": [1], "y": 0}, time="t")

    def exact(params):
        return stats.gamma.logcdf(params[1], params[0]) + 2 * stats.gamma.logsf(
            params[1], params[0]
        )

    run, point = model.filter({"a": shape, "b": end}, 3), [shape, end]
    assert run.log_likelihood == pytest.approx(exact(point), rel=1e-11)
    assert_allclose(run.gradient, differences(exact, point), 1e-6)


def test_a_discrete_normal_in_its_tails_at_no_spread_and_in_draws():
    def model(y, **options):
        data = {"t": np.arange(len(y)), "y": y}
        parts = {"x": 0}, {"x": "x"}, {"y": "DiscreteNormal(m + x, s)"}
        return pmm.StateSpaceModel(*parts, data=data, time="t", **options)

    far = model([500]).log_likelihood({"m": 3, "s": 2}, 1)
    assert far == pytest.approx(stats.norm.logsf(499.5, 3, 2), rel=1e-9)
    assert model([3]).log_likelihood({"m": 3.2, "s": 0}, 1) == 0
    floored = model([2, np.nan], floor=1e-18).filter({"m": 3.2, "s": 0}, 1)
    assert_allclose(
        [*floored.conditional_log_likelihood, *floored.gradient], [np.log(1e-18), 0, 0, 0]
    )
    seen = np.bincount(model([0] * 3000).simulate({"m": 1, "s": 1.5}, seed=0)["y"])[:4] / 3000
    assert_allclose(seen, np.exp(discrete_normal(np.arange(4), 1, 1.5)), atol=0.03)


def test_definitions_are_only_names():
    named = small(
        {"S -> I": "force", "I -> R": "gamma"},
        define={"share": "I / N", "force": "beta * I / N", "few": "N / 20", "m": "rho * share * N"},
        initial={"S": "N - I", "I": "few", "R": 0},
        observe={"y": "Poisson(m + 0.01)"},
    )
    one, other = (model.filter(SMALL, 200, seed=1) for model in (named, small()))
    assert_allclose([one.log_likelihood, *one.gradient], [other.log_likelihood, *other.gradient])


def test_resets_and_interpolation():
    def totals(**options):
        model = pmm.StateSpaceModel(
            {"a": 0, "b": 0},
            {"a": "a + k * z * dt", "b": "b + w * dt"},
            {"y": "Normal(a, 1)"},
            data={"t": [1, 2], "y": [0.5, 1.5]},
            time="t",
            dt=0.5,
            covariates={"t": [0, 2], "z": [0, 4], "w": [1, 3]},
            **options,
        )
        return model.filter({"k": 1}, 1)

    assert_allclose(totals().states, [[0, 1], [0, 2]])
    assert_allclose(totals(interpolate=True).states, [[0.5, 1.25], [3, 3.5]])
    run = totals(interpolate=["z"], reset=["a"])
    assert_allclose(run.states, [[0.5, 1], [2.5, 2]])
    assert run.gradient["k"] == pytest.approx((1.5 - 2.5) * 2.5)


def test_an_initial_count_of_constants_is_rounded():
    table = field.consett(eta=0.58846).simulate({"beta": 0, "rho": 0.5}, seed=0, states=True)
    assert table["S"][0] == 22361


@pytest.mark.parametrize("spoil", [lambda t: t.round(9), lambda t: t.round(4), np.float32])
def test_rounded_times_add_no_steps(spoil):
    data = {"day": spoil(1950 + np.arange(1, 201) * 7 / 365.25), "y": 1}
    assert "1,400 steps" in repr(small(data=data, start_time=1950, dt=1 / 365.25))
    assert "15 steps" in repr(small(data={"day": [7.1, 14.1], "y": 1}, dt=1))


def test_counts_under_a_vanishing_normal_get_a_warning():
    data = {"day": [1, 2, 3], "y": [2, 0, 0]}
    with pytest.warns(pmm.DataWarning, match="'y' holds counts.*DiscreteNormal"):
        small(data=data, observe={"y": "Normal(m, sqrt(m) + 1e-18)"}, define={"m": "rho * I"})
    small(data=data, observe={"y": "Normal(rho * I, sqrt(rho * I + 1))"})


@pytest.mark.slow
@pytest.mark.parametrize("town", field.TOWNS)
def test_measles_as_published(town, dataset):
    model = field.measles(*dataset("measles", town))
    assert "730 rows, 5,110 steps" in repr(model)
    values = [model.log_likelihood(field.TOWNS[town], 5000, seed) for seed in range(4)]
    assert special.logsumexp(values) - np.log(4) == pytest.approx(field.INDEPENDENT[town], abs=2)
