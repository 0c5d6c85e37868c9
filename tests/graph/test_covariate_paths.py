"""Tensors in place of an ODE's covariates, against SciPy's solver."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pmc_markov as pmm
from tests.checks import differences

pytestmark = pytest.mark.usefixtures("uncompiled")
DAYS, KNOTS = np.arange(1.0, 13), np.array([0.0, 2.5, 6.0, 9.0, 12.0])
CASES = np.array([5, 9, 11, 16, 14, np.nan, 15, 13, 9, 11, 8, 7])
PATH = np.array([0.9, 0.6, 0.35, 0.3, 0.45])


def outbreak(covariates=None, **options):
    given = {
        "initial": {"S": 990, "I": 10, "R": 0},
        "observe": {"cases": "Poisson(flow(S, I) + 5 * beta)"},
        "data": {"day": DAYS, "cases": CASES},
        "covariates": {"day": KNOTS, "beta": 1.0} if covariates is None else covariates,
        "define": {"Rt": "beta * S / 1000 / gamma"},
    }
    flows = {"S -> I": "beta * I / 1000", "I -> R": "gamma"}
    return pmm.CompartmentModel(flows, time="day", **given | {"deterministic": True} | options)


def plain(gamma, path, linear):
    """The log-likelihood, and the susceptibles on each day."""

    def beta(t):
        return np.interp(t, KNOTS, path) if linear else path[np.searchsorted(KNOTS, t, "right") - 1]

    ends, y, susceptible = np.union1d(KNOTS, DAYS), [990.0, 10.0], [990.0]
    for low, high in itertools.pairwise(ends):

        def slopes(t, y, high=high):
            infections = beta(min(t, high - 1e-12)) * y[0] * y[1] / 1000
            return [-infections, infections - gamma * y[1]]

        y = integrate.solve_ivp(slopes, (low, high), y, rtol=1e-11, atol=1e-11).y[:, -1]
        susceptible += [y[0]] * int(high in DAYS)
    terms = stats.poisson.logpmf(CASES, -np.diff(susceptible) + 5 * beta(DAYS))
    return np.nansum(terms), np.array(susceptible[1:])


def value_and_gradient(model, gamma, path):
    with pm.Model() as graph:
        params, paths = {"gamma": pm.Flat("gamma")}, {"beta": pm.Flat("beta", shape=len(path))}
        model.observe("cases", params, covariates=paths)
    point = {"gamma": np.array(gamma), "beta": path}
    return graph.compile_logp()(point), graph.compile_dlogp()(point)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [3, 0, 4, 2, 1]])
def test_the_value_and_the_gradient(linear, order):
    model = outbreak({"day": KNOTS[order], "beta": 1.0}, interpolate=linear)
    value, gradient = value_and_gradient(model, 0.4, PATH[order])
    assert value == pytest.approx(plain(0.4, PATH, linear)[0], abs=1e-4)
    slopes = differences(lambda x: plain(x[0], x[1:], linear)[0], [0.4, *PATH])
    assert_allclose(gradient, [slopes[0], *slopes[1:][order]], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["group", "strata"])
def test_each_place_has_its_own_rows(kind):
    data = pd.DataFrame({"day": np.repeat(DAYS, 2), "cases": np.repeat(CASES, 2)})
    table = pd.DataFrame({"day": np.repeat(KNOTS, 2), "beta": 1.0})
    data["place"], table["place"] = ["a", "b"] * 12, ["a", "b"] * 5
    option = {"group": "place"} if kind == "group" else {"strata": {"place": ["a", "b"]}}
    paths = np.column_stack([PATH, PATH[::-1]]).ravel()

    def both(x):
        return plain(x[0], x[1::2], True)[0] + plain(x[0], x[2::2], True)[0]

    model = outbreak(table, data=data, interpolate=True, **option)
    value, gradient = value_and_gradient(model, 0.4, paths)
    assert value == pytest.approx(both(np.r_[0.4, paths]), abs=1e-3)
    assert_allclose(gradient, differences(both, [0.4, *paths]), rtol=1e-4, atol=1e-3)


def test_questions_follow_the_drawn_path(tmp_path):
    model = outbreak()
    with pm.Model():
        path = PATH * pm.LogNormal("factor", 0, 1e-5, shape=5)
        model.observe("cases", {"gamma": 0.4}, covariates={"beta": path})
        model.from_idata(pmm.laplace().idata, "cases").save(tmp_path / "fit")
    fit = pmm.load(tmp_path / "fit")
    assert fit.params.index.tolist() == ["gamma", *(f"beta[{row}]" for row in range(5))]
    assert model.parameter_names == ["gamma"]
    susceptible, states = plain(0.4, PATH, False)[1], fit.states()["estimate"]
    assert_allclose(states.sel(state="S"), susceptible, rtol=1e-5)
    rt = PATH[np.searchsorted(KNOTS, DAYS, "right") - 1] * susceptible / 400
    assert_allclose(states.sel(state="Rt"), rt, rtol=1e-4)
    assert_allclose(fit.reproduction_number(["I"])["estimate"], rt, rtol=1e-4)
    with pytest.warns(pmm.DataWarning, match="rows for the future"):
        ahead = fit.forecast([20])["estimate"]
    assert ahead.sel(state="Rt") == pytest.approx(0.45 * ahead.sel(state="S") / 400, rel=1e-4)
    for argument in ("at", "params"):
        with pytest.raises(pmm.ModelError, match="estimated as a path"):
            fit.forecast([13], **{argument: {"beta": 0.1}})


@pytest.mark.parametrize(
    ("options", "paths", "message"),
    [
        ({}, {"beta": np.ones(4)}, "covariates' 5 rows, but has shape"),
        ({}, {"bet": PATH}, "Did you mean 'beta'"),
        ({}, {"gamma": PATH}, "needs the times of its values"),
        ({}, PATH, "must be a dict"),
        ({"deterministic": False}, {"beta": PATH}, "need an ODE"),
    ],
)
def test_refusals(options, paths, message):
    with pm.Model(), pytest.raises(pmm.ModelError, match=message):
        outbreak(**options).observe("cases", {"gamma": 0.4}, covariates=paths)
