"""Sizes past the limits, and arguments of the wrong kind, are refused at once and by name."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pmc_markov as pmm
from pmc_markov.core.limits import LIMITS
from tests.cohort.cases import two_states
from tests.compartment.cases import SMALL, small
from tests.families import cohort
from tests.huge_values import priced
from tests.multistate.cases import STUDY, study_model
from tests.simulator.cases import regression, squares

VISITS = pmm.datasets.simulated_study(30)
CROWD = pd.DataFrame({"x": np.zeros(1_000_001, np.int8)})
ROTATION = sum(0.5 ** (k + 1) * np.roll(np.eye(15), k, axis=1) for k in range(15))


def chain(states):
    return pmm.MultiStateModel([f"{k} -> {k + 1}" for k in range(states - 1)], VISITS, **STUDY)


def cohort_until(time):
    targets = {"time": [time], "state": "I", "value": 0.5}
    return pmm.CohortModel(two_states(), ["S -> I"], initial={"S": 1}, targets=targets)


def rate(text):
    return small({"S -> I": text})


PAST_A_LIMIT = {
    "states": lambda: chain(101),
    "states, tunnels included": lambda: cohort(tunnels={"S": 10**9}),
    "strata": lambda: small(strata={"age": range(1001)}),
    "states in all strata": lambda: pmm.CompartmentModel(
        {f"s{k} -> s{k + 1}": "a" for k in range(10)},
        initial={f"s{k}": 1 for k in range(11)},
        observe={"y": "Poisson(s0)"},
        strata={"age": range(1000)},
    ),
    "states in a cycle model": lambda: pmm.CycleModel(np.ones((51, 51)), 2),
    "cycles": lambda: cohort_until(10**10),
    "steps": lambda: small(dt=1e-9, start_time=1),
    "pieces of intervals": lambda: study_model(VISITS, "years", max_step=1e-9),
    "particles": lambda: small().filter(SMALL, 10**10),
    "starts": lambda: pmm.CycleModel([[8, 2], [1, 9]], 2).fit(starts=10**10),
    "candidate roots": lambda: pmm.stochastic_roots(ROTATION, 1000),
    "budget": lambda: regression().fit(budget=10**12),
    "coefficients": lambda: study_model(VISITS, "*".join(f"I(age**{k})" for k in range(30))),
    "basis functions": lambda: study_model(VISITS, "te(age, years, k=1000)"),
    "characters in an expression": lambda: rate("1 + " * 600 + "1"),
    "levels of nesting": lambda: rate("exp(" * 60 + "1" + ")" * 60),
    "values in one result": lambda: regression().log_likelihood({"a": 0, "b": 0}, runs=10**12),
    "draws in all chains": lambda: study_model(VISITS).sample(10**11),
    "chains": lambda: study_model(VISITS).sample(1, chains=2000),
    "subjects": lambda: pmm.datasets.simulated_study(10**11),
    "entries in a list": lambda: pmm.datasets.simulated_opioid_covariates(range(10**11)),
    "times of a prevalence": lambda: study_model(VISITS).fit().prevalence(np.arange(20_000)),
    "values of wtp": lambda: priced().acceptability(np.arange(200_000)),
    "chances in a delay": lambda: small(delays={"late": ("flow(S, I)", np.full(201, 1 / 201))}),
    "steps of walks in an ODE": lambda: small(deterministic=True, walks={"beta": 0.01}).fit(),
    "subgroups": lambda: priced(at=CROWD),
}
TESTED_WITH_FILES = {  # in tables/test_files.py
    "bytes in a table's file",
    "bytes in an unpacked table",
    "cells in a table's file",
    "bytes in an unpacked fit",
}


@pytest.mark.parametrize("what", PAST_A_LIMIT)
def test_a_size_past_a_limit_is_refused_before_allocating(what):
    message = re.escape(f"{what}, but the limit is {LIMITS[what]:,}")
    with pytest.raises(pmm.ModelError, match=message):
        PAST_A_LIMIT[what]()  # this time it may import and compile
    tracemalloc.start()
    try:
        with pytest.raises(pmm.ModelError):
            PAST_A_LIMIT[what]()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_rate_with_too_many_jumps_is_refused():
    with pytest.raises(pmm.ModelError, match="jumps in time, but the limit is 200,000"):
        small({"S -> I": "a * (floor(1e6 * time) % 2)"}, dt=None)


def test_too_many_steps_before_the_first_row_blame_the_start():
    with pytest.raises(pmm.ModelError, match="limit is 1,000,000. Give a later start_time"):
        small(start_time=-1e9, dt=1)


def test_an_endless_run_stops_at_its_limit(monkeypatch):
    assert set(LIMITS) - set(PAST_A_LIMIT) == {
        "events in one run",
        "jumps in time",
        *TESTED_WITH_FILES,
    }
    monkeypatch.setitem(LIMITS, "events in one run", 1000)
    with pytest.raises(pmm.ModelError, match="limit of 1,000 events"):
        pmm.gillespie({"-> I": "birth"}, {"I": 0}, [1e9])({"birth": 1}, 0)


def unused(params, rng):
    pytest.fail("The simulator ran before the arguments were checked.")


@pytest.mark.parametrize(
    "call, text",
    [
        (lambda: regression(unused).fit(keep=20), "keep must be a function"),
        (lambda: regression(unused).fit(executor=4), "executor must be like"),
        (lambda: cohort().fit(executor="threads"), "executor must be like"),
        (lambda: cohort().fit().profile("S -> I: Intercept", [np.nan]), "values must be"),
        (lambda: cohort().fit().summary("95%"), "level must lie"),
        (lambda: cohort(group="town").simulate(cohort().fit().params, sigma={"a": 1}), "'b'"),
        (lambda: small(bounds=[0, 1]), "bounds must be a dict"),
        (lambda: small(initial=None), "initial must be dicts"),
        (lambda: pmm.CycleModel([[8, 2], [1, 9]], [12]), "cycles must be"),
        (lambda: pmm.gillespie({"I ->": "delta"}, {"I": 5}, [1], record=[]), "record must"),
        (lambda: pmm.spsa(unused, "middle"), "x0 must be"),
        (lambda: pmm.pspo(unused, [0.0], callback=True), "callback must be"),
        (lambda: pmm.SimulatorModel(unused, pd.Series([None]), squares, {"a": (0, 1)}), "no val"),
    ],
)
def test_a_wrong_argument_is_named(call, text):
    with pytest.raises((pmm.ModelError, pmm.DataError), match=text):
        call()
