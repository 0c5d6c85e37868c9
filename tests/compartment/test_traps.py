"""Mistakes and awkward models that users bring."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import pmc_markov as pmm
from tests.compartment.cases import SIR, SMALL, small


def test_an_unexplained_row_is_named():
    with pytest.warns(pmm.DataWarning, match="row at time 1,.*more particles"):
        run = leaky(data={"day": [1, 2], "y": [5000, 0]}).filter({"a": 9, "b": 9, "n": 0}, 100)
    assert (
        run.log_likelihood == -np.inf
        and not run.gradient.isna().any()
        and not run.states.isna().any(axis=None)
    )


def leaky(**options):
    flows = {"A -> B": "a", "A -> C": "b - time"}
    given = {
        "initial": {"A": "1000 - B", "B": "n", "C": 0},
        "observe": {"y": "Binomial(flow(A, B), 1)"},
    }
    return small(flows, **given | options)


@pytest.mark.slow
@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0, 1e4), st.floats(10, 1e4), st.floats(0, 5))
def test_exits_compete_and_nobody_is_lost(a, b, n):
    table = leaky().simulate({"a": a, "b": b, "n": n}, seed=0, states=True)
    assert (table >= 0).all(axis=None) and (table[["A", "B", "C"]].sum(axis=1) == 1000).all()
    assert (table["B"].diff() == table["y"])[1:].all()


def test_a_missing_report_still_ends_its_period():
    params, data = {"a": 1.0, "b": 2.0, "n": 0}, {"day": [1, 2], "y": [None, 25]}
    run = leaky(data=data).filter(params, 200_000, seed=0)
    # Each person's chance of going to B on each day, in four steps a day.
    rate = 1.0 + 2.0 - np.arange(8) / 4
    stayed = np.exp(-np.r_[0, np.cumsum(rate / 4)])
    first, second = (-np.diff(stayed) / rate).reshape(2, 4).sum(axis=1)
    assert run.conditional_log_likelihood[1] == 0
    # About 2,000 particles match the report, so the errors are near 0.02 and 0.3.
    assert run.log_likelihood == pytest.approx(stats.binom.logpmf(25, 1000, second), abs=0.1)
    assert run.states["B"][2] == pytest.approx(25 + 975 * first / (1 - second), abs=1.5)


def test_a_negative_rate_names_its_flow():
    with pytest.raises(pmm.ModelError, match="rate of 'A -> C' is negative.*by time 3"):
        leaky().simulate({"a": 1, "b": 2.5, "n": 0})


def test_memory_is_flat_in_steps():
    peaks = []
    for dt in (0.25, 0.25, 0.002):
        model = small(dt=dt)
        tracemalloc.start()
        model.filter(SMALL, 2000, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def rate(text):
    return {"flows": SIR | {"I -> R": text}}


@pytest.mark.parametrize(
    "options, text",
    [
        (rate("__import__('os').system('true')"), "not allowed"),
        (rate("gamma.real"), "Attribute"),
        (rate("[x for x in I]"), "ListComp"),
        (rate("open(gamma)"), "'open' is not allowed"),
        (rate("gamma ^ 2"), r"with \*\*"),
        (rate("exp(1, 2)"), "takes 1 argument"),
        (rate("1 + " * 600 + "1"), "limit is 2,000"),
        (rate("-" * 100 + "1"), "levels of nesting"),
        (rate("gamma * y"), "'y' is a column of data"),
        ({"initial": {"S": 37.5, "I": 2, "R": 0}}, "'S' must be a whole number"),
        ({"initial": {"S": "20000001 / 2", "I": 2, "R": 0}}, "not 10000000.5"),
        ({"define": {"a": "b", "b": "1"}}, "'b', which must be defined before"),
        ({"define": {"N": "S + I"}}, "'N', which already stands"),
        (rate("new") | {"define": {"new": "flow(S, I)"}}, "only in observe"),
        ({"interpolate": ["z"]}, "no covariate"),
        ({"floor": -1}, "at least 0"),
        ({"observe": {"y": "Bernoulli(rho)"}}, "runs from 0 to 1"),
        ({"initial": {"S": "9**9**9", "I": 2, "R": 0}}, "'S' must be a whole number"),
        ({"initial": {"S": 38, "I": 2}}, "'R'"),
        ({"observe": {"y": "Cauchy(I)"}}, "'Cauchy' is not allowed"),
        ({"observe": {"y": "Poisson(Poisson(I))"}}, "not allowed"),
        ({"observe": {"y": "Poisson('I')"}}, "not allowed"),
        ({"observe": {"y": "Normal(I)"}}, r"Normal\(mu, sigma\)"),
        ({"observe": {"y": "Poisson(flow(S, R))"}}, "'S -> R'"),
        ({"noise": {"S -> R": "sigma"}}, "no flow"),
        ({"bounds": {"rh": (0, 1)}}, "Did you mean 'rho'"),
        ({"data": {"day": [1, 2], "y": [1, 2.5]}}, "must be whole"),
        ({"start_time": 5}, "before start_time"),
        ({"dt": 1e-9}, "limit"),
        (rate("gamma * z") | {"covariates": pd.DataFrame({"day": [3], "z": [1]})}, "too late"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises((pmm.ModelError, pmm.DataError), match=text):
        small(**options)


def test_bad_calls_are_named():
    with pytest.raises(pmm.ModelError, match="limit"):
        small().filter(SMALL, 10**10)
    with pytest.raises(pmm.ModelError, match="beta = -1 is outside"):
        small().filter(SMALL | {"beta": -1})
    with pytest.raises(pmm.ModelError, match="'nutpie' cannot"):
        small().sample(nuts_sampler="nutpie")
    with pytest.warns(pmm.ConvergenceWarning, match="gradients miss"):
        small(**rate("gamma * (time > onset)"))
