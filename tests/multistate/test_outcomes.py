"""Outcomes of hidden states, against enumeration and msm."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import expm

import pmc_markov as pmm
from pmc_markov.multistate.likelihoods.panel import PanelLikelihood
from tests.checks import assert_twice_differentiable
from tests.multistate import studies
from tests.multistate.test_likelihood import assert_derivatives

COLUMNS = {"subject": "id", "time": "t", "state": "s"}
DATA = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2, 2],
        "t": [0, 1, 1.5, 3, 0, 2, 2.5],
        "s": [None, None, "b", None, "a", None, None],
        "y": [1, 3, 2, np.nan, 2, 1, 3],
        "n": 4,
        "x": [0, 1, 0, 1, 1, 0, 2.0],
    }
)


def test_a_first_record_that_can_be_wrong_is_conditioned_on():
    rows = {"id": [0, 0, 1, 1], "t": [0, 1, 0, 1], "s": list("abaa"), "y": [0.1, 0.5, 0.3, 0.9]}
    options = {"misclassified": ["a -> b"], "outcomes": {"y": "normal"}}
    model = pmm.MultiStateModel(["a -> b"], rows, **COLUMNS, **options)
    params = dict.fromkeys(model.parameter_names, 0.0) | {"a recorded as b: Intercept": -np.log(9)}
    stays = np.exp(-1)
    records = np.log(0.1 * stays + 1 - stays) + np.log(0.9 * stays)
    assert_allclose(model.log_likelihood(params), records + stats.norm.logpdf(rows["y"]).sum())


def density(family, params, state, row):
    def part(name):
        return params[f"{name} | {state}: Intercept"] + params[f"{name} | {state}: x"] * row.x

    if family == "categorical":
        return special.softmax([0, part("y[2]"), part("y[3]")])[int(row.y) - 1]
    if family == "poisson":
        return stats.poisson.pmf(row.y, np.exp(part("y")))
    if family == "binomial":
        return stats.binom.pmf(row.y, row.n, special.expit(part("y")))
    sigma = np.exp(params[f"y | {state}: log_sigma"])
    if family == "normal":
        return stats.norm.pdf(row.y, part("y"), sigma)
    return stats.lognorm.pdf(row.y, sigma, scale=np.exp(part("y")))


def small(family, data=DATA):
    outcome = {"family": family, "formula": "x"} | ({"total": "n"} if family == "binomial" else {})
    arrows = ["a -> b", "b -> a"]
    return pmm.MultiStateModel(arrows, data, **COLUMNS, outcomes={"y": outcome}, initial="estimate")


@pytest.mark.parametrize("family", ["normal", "lognormal", "poisson", "binomial", "categorical"])
def test_each_family_against_enumeration(family, uncompiled):
    model = small(family)
    values = np.random.default_rng(1).normal(0, 0.5, len(model.parameter_names))
    params = dict(zip(model.parameter_names, values))
    up, down = np.exp(values[:2])
    q, start = np.array([[-up, up], [down, -down]]), special.softmax([0, values[2]])
    total = 0
    for _, own in DATA.groupby("id"):
        rows, chance = list(own.itertuples()), 0
        for path in itertools.product([0, 1], repeat=len(rows)):
            p = start[path[0]] if pd.isna(rows[0].s) else 1
            for k, (state, row) in enumerate(zip(path, rows)):
                p *= pd.isna(row.s) or row.s == "ab"[state]
                p *= 1 if np.isnan(row.y) else density(family, params, "ab"[state], row)
                p *= expm(q * (row.t - rows[k - 1].t))[path[k - 1], state] if k else 1
            chance += p
        total += np.log(chance)
    assert model.log_likelihood(params) == pytest.approx(total)
    assert_derivatives(model, model._standardised(params))
    with pm.Model() as graph:
        model.observe("v", pm.Flat("x", shape=len(values)))
    assert graph.compile_logp()({"x": values}) == pytest.approx(total)


@pytest.mark.parametrize("family", ["lognormal", "poisson", "binomial", "categorical"])
def test_simulated_outcomes_give_their_parameters_back(family):
    plan = pd.concat([DATA.assign(id=DATA.id + 2 * k) for k in range(1500)], ignore_index=True)
    model = small(family, plan)
    truth = pd.Series(0.0, model.parameter_names)
    truth[truth.index.str.contains(r"\| b: Int")] = 1.5
    truth.iloc[:2] = -1
    drawn = model.simulate(truth, seed=1)
    assert drawn["y"].isna().equals(plan["y"].isna())
    assert drawn["s"].isna().equals(plan["s"].isna())
    table = small(family, drawn).fit().summary()
    assert ((table["estimate"] - truth).abs() / table["se"]).max() < 3.5


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "poisson", "binomial", "categorical"])
def test_the_op_is_twice_differentiable_through_outcomes_and_phases(family, uncompiled):
    outcome = {"family": family, "formula": "x"} | ({"total": "n"} if family == "binomial" else {})
    options = {"outcomes": {"y": outcome}, "sojourn": {"a": 2, "b": "weibull"}}
    model = pmm.MultiStateModel(["a -> b", "a -> c", "b -> a"], DATA, **COLUMNS, **options)

    def terms(x):
        with pm.Model() as graph:
            visits = model.observe("v", x)
        return pm.logp(visits, graph.rvs_to_values[visits])

    values = np.random.default_rng(1).normal(0, 0.2, len(model.parameter_names))
    assert_twice_differentiable(terms, values)


@pytest.mark.parametrize("sign", [-1, 1])
def test_either_order_of_the_outcomes_is_found_in_a_few_dozen_gradients(sign, monkeypatch):
    plan = pd.DataFrame({"id": np.repeat(range(300), 8), "t": np.tile(range(8), 300), "s": None})
    options = COLUMNS | {"outcomes": {"y": "normal"}, "initial": {"a": 1}}
    model = pmm.MultiStateModel(["a -> b"], plan.assign(y=plan["t"] % 3), **options)
    truth = pd.Series([-1.5, 0, 0, 3 * sign, 0], model.parameter_names)
    model = pmm.MultiStateModel(["a -> b"], model.simulate(truth, seed=0), **options)
    plain, calls = PanelLikelihood.__call__, []
    monkeypatch.setattr(
        PanelLikelihood, "__call__", lambda *x, **y: calls.append(x) or plain(*x, **y)
    )
    table = model.fit().summary()
    assert ((table["estimate"] - truth).abs() < 4 * table["se"]).all() and len(calls) < 36


def test_lung_function_matches_msm(dataset):
    data = dataset("fev")
    dead = data["fev"] == 999
    data["state"] = np.where(dead, 3, np.nan)
    options = {
        "subject": "ptnum", "time": "days", "state": "state", "exact_entry": [3], "initial": {1: 1},
        "outcomes": {"fev": {"family": "normal", "formula": "acute"}},
        "shared": {"acute": ["fev | 1", "fev | 2"]},
    }  # fmt: skip
    arrows = ["1 -> 2", "1 -> 3", "2 -> 3"]
    with pytest.raises(pmm.DataError, match="looks like a code"):
        pmm.MultiStateModel(arrows, data, **options)
    fit = pmm.MultiStateModel(arrows, data.assign(fev=data["fev"].mask(dead)), **options).fit()
    assert -2 * fit.log_likelihood == pytest.approx(51597.8909, abs=0.01)
    assert_allclose(np.exp(fit.params[:3]), [6.27679e-4, 7.61881e-5, 8.01187e-4], rtol=0.01)
    expected = {
        "fev | 1: Intercept": 100.28745,
        "fev | 1, fev | 2: acute": -8.794015,
        "fev | 1: log_sigma": np.log(16.18498),
        "fev | 2: Intercept": 54.10687,
        "fev | 2: log_sigma": np.log(17.67647),
    }
    assert fit.params[3:].to_dict() == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_phases_and_outcomes_are_sampled_and_saved(tmp_path):
    options, random = ("sojourn", "outcomes", "exact_entry"), np.random.default_rng(2)
    people = studies.recruit(options, 200, random)
    data = studies.table(options, studies.truth(options), people, random)
    model = studies.model(options, data)
    fit, posterior = model.fit(), model.sample(chains=2, seed=1, progressbar=False)
    assert ((posterior.params - fit.params).abs() / fit.summary()["se"]).max() < 0.6
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").staying(2).equals(fit.staying(2))
    likeliest = fit.state_probabilities().idxmax(axis=1)
    assert (likeliest == fit.most_likely_states()).mean() > 0.98


@pytest.mark.parametrize(
    ("outcome", "change", "message"),
    [
        ({"family": "gamma"}, {}, "not known"),
        ({"family": "binomial"}, {}, "needs 'total'"),
        ({"family": "normal", "forumla": "x"}, {}, "Did you mean 'formula'"),
        ({"family": "binomial", "total": "n"}, {"n": 2}, "more than 'n'"),
        ("lognormal", {"y": range(7)}, "must be positive"),
        ("poisson", {"y": 0.5}, "must be whole"),
        ("normal", {"y": np.nan}, "two different values"),
    ],
)
def test_misuse(outcome, change, message):
    with pytest.raises(ValueError, match=message):
        data = DATA.assign(**change)
        pmm.MultiStateModel(["a -> b", "b -> a"], data, **COLUMNS, outcomes={"y": outcome})
