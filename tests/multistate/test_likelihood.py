"""The kernels, against SciPy's matrix exponential, enumeration and finite differences."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pmc_markov as pmm
from tests.checks import differences

CYCLE = ["a -> b", "b -> c", "c -> a", "c -> d"]
COLUMNS = {"subject": "id", "time": "t", "state": "s"}


def generator(rates):
    q = np.zeros((4, 4))
    q[[0, 1, 2, 2], [1, 2, 0, 3]] = rates
    return q - np.diag(q.sum(axis=1))


def named(model, values):
    return dict(zip(model.parameter_names, values))


def assert_derivatives(model, x, tolerance=1e-6):
    expansion = model._likelihood(x)
    scale = max(1.0, np.abs(expansion.gradient).max())
    numeric = differences(lambda y: model._likelihood(y).value, x, 1e-4)
    assert_allclose(expansion.gradient, numeric, rtol=1e-5, atol=tolerance * scale)
    numeric = differences(lambda y: model._likelihood(y).gradient, x, 1e-4)
    assert_allclose(-expansion.information, numeric, rtol=1e-5, atol=tolerance * scale)


@pytest.mark.parametrize("scale", [1e-10, 1e-4, 1, 20, 100, 1e4, 1e6])
@pytest.mark.parametrize(
    "rates",
    [[1, 1, 1, 1e-7], [1, 1, 1e-300, 1e-7], [0.3, 2, 0.7, 1e-6]],
    ids=["complex eigenvalues", "equal rates and a zero", "unequal"],
)
def test_value_gradient_and_hessian(rates, scale):
    ends = ["c", "d"] if rates[2] < 1e-200 else ["a", "b", "c", "d"]
    rows = [(k, t, s) for k, end in enumerate(ends) for t, s in ((0, "a"), (1, end))]
    model = pmm.MultiStateModel(CYCLE, pd.DataFrame(rows, columns=["id", "t", "s"]), **COLUMNS)
    x = np.log(rates) + np.log(scale)
    q = generator(np.exp(x))
    # SciPy bounds only the absolute error, so tiny entries come from the series instead.
    series = np.eye(4) + q @ (
        np.eye(4) + q @ (np.eye(4) + q @ (np.eye(4) + q @ (np.eye(4) + q / 5) / 4) / 3) / 2
    )
    exact = np.log((expm(q) if scale >= 1 else series)[0, ["abcd".index(e) for e in ends]]).sum()
    assert model.log_likelihood(named(model, x)) == pytest.approx(exact, rel=1e-8)
    assert_derivatives(model, x, 1e-6 if scale < 1e6 else 1e-4)


def mixed_model(**options):
    rows = [
        (1, 0.0, "a", 0.3, 0),
        (1, 0.7, "bc", -1.0, 0),
        (1, 1.9, None, 0.5, 0),
        (1, 2.4, "b", 0.1, 0),
        (1, 3.0, "d", 0.0, 0),
        (2, 0.5, "bc", 1.0, 0),
        (2, 1.5, "c", 0.2, 0),
        (2, 2.0, "a", -0.4, 1),
        (2, 2.9, "a", 0.0, 1),
        (3, 0.0, "b", 0.6, 0),
        (3, 2.0, "a", 0.0, 0),
    ]
    data = pd.DataFrame(rows, columns=["id", "t", "s", "x", "exact"])
    formulas = dict.fromkeys(CYCLE, options.pop("formula", "x"))
    options |= {"exact_entry": "d", "exact_times": "exact", "censored": {"bc": ["b", "c"]}}
    return pmm.MultiStateModel(formulas, data, **COLUMNS, **options), data


def enumerate_paths(rows, beta, confusion, initial):
    """Each sequence of true states at the rows, with its chance and that of the records."""
    sets = {"a": [0], "b": [1], "c": [2], "d": [3], "bc": [1, 2]}
    seen = [confusion[:, sets.get(s, [0, 1, 2, 3])].sum(axis=1) for s in rows["s"]]
    steps = []
    for before, after in itertools.pairwise(rows.itertuples()):
        q = generator(np.exp(beta[:, 0] + beta[:, 1] * before.x))
        gap = after.t - before.t
        moves, stay = q - np.diag(np.diag(q)), np.diag(np.exp(np.diag(q) * gap))
        if after.exact:
            steps.append(stay if after.s == before.s else stay @ moves)
        else:
            steps.append(expm(q * gap) @ moves if after.s == "d" else expm(q * gap))
    first, chances = initial * seen[0] / (initial @ seen[0]), {}
    for path in itertools.product(range(4), repeat=len(rows)):
        terms = [steps[k][path[k], j] * seen[k + 1][j] for k, j in enumerate(path[1:])]
        chances[path] = first[path[0]] * np.prod(terms)
    return chances


@pytest.mark.parametrize("errors", [False, True])
def test_every_kind_of_row_against_enumeration(errors):
    options = {"misclassified": ["a -> b", "b -> c"], "initial": "estimate"} if errors else {}
    model, data = mixed_model(**options)
    values = np.random.default_rng(1).normal(-0.3, 0.6, len(model.parameter_names))
    confusion, initial = np.eye(4), np.ones(4)
    if errors:
        confusion[[0, 1], [1, 2]] = np.exp(values[8:10])
        initial[1:3] = np.exp(values[10:])
        confusion /= confusion.sum(axis=1, keepdims=True)
    paths = [
        enumerate_paths(r, values[:8].reshape(4, 2), confusion, initial)
        for _, r in data.groupby("id")
    ]
    exact = sum(np.log(sum(chances.values())) for chances in paths)
    assert model.log_likelihood(named(model, values)) == pytest.approx(exact, rel=1e-11)
    assert_derivatives(model, values)

    from pmc_markov.inference.estimate import Estimate

    estimate = Estimate(model.parameter_names, values, np.eye(len(values)), 0, 0, 1, True)
    fit = model._result(estimate, np.full(len(values), np.nan), edf=np.ones(len(values)))
    best = [state for chances in paths for state in max(chances, key=chances.get)]
    assert fit.most_likely_states().tolist() == ["abcd"[state] for state in best]
    marginals = [
        sum(np.eye(4)[list(path)] * p for path, p in chances.items()) / sum(chances.values())
        for chances in paths
    ]
    assert_allclose(fit.state_probabilities(), np.vstack(marginals), atol=1e-12)


def test_derivatives_with_split_intervals_and_covariates_on_errors():
    options = {"misclassified": {"a -> b": "x"}, "change_points": [1.0], "max_step": 0.3}
    model, _ = mixed_model(formula="x + t", **options)
    assert_derivatives(
        model, np.random.default_rng(2).normal(-0.2, 0.4, len(model.parameter_names))
    )


def test_split_intervals_converge_to_a_gompertz_likelihood():
    rows = [(1, 0, "a", 60), (1, 3, "d", 63), (2, 1, "a", 70), (2, 5, "a", 74)]
    data = pd.DataFrame(rows, columns=["id", "t", "s", "age"])
    options = COLUMNS | {"exact_entry": "d", "advancing": "age", "max_step": 0.01}
    model = pmm.MultiStateModel({"a -> d": "age"}, data, **options)
    rate = np.exp(-8 + 0.1 * data["age"])
    exact = np.log(rate[1]) - (rate[1] - rate[0] + rate[3] - rate[2]) / 0.1
    assert model.log_likelihood(named(model, [-8, 0.1])) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("value", [np.inf, 1e3, -1e4])
def test_impossible_parameters_give_minus_infinity(value):
    model, _ = mixed_model(formula="1")
    assert model.log_likelihood(named(model, [value, 0, 0, 0])) == -np.inf


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4), st.floats(0.01, 50))
def test_the_chances_of_all_endings_sum_to_one(log_rates, gap):
    def chance(end):
        data = pd.DataFrame({"id": 1, "t": [0, gap], "s": ["a", end]})
        model = pmm.MultiStateModel(CYCLE, data, **COLUMNS)
        return np.exp(model.log_likelihood(named(model, log_rates)))

    assert sum(map(chance, "abcd")) == pytest.approx(1, abs=1e-10)
