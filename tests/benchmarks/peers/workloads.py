"""Workloads that an earlier release can run too. It reads their names, and prints seconds."""

import functools
import sys
import time
import timeit
import warnings

import numpy as np
import pandas as pd

import pmc_markov as pmm

CAV = {"subject": "PTNUM", "time": "years", "state": "state", "exact_entry": 4}
CAV_ARROWS = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]


def chain(states):
    """Arrows to each neighbour and to death, and about 2,000 simulated intervals."""
    arrows = [f"{s} -> {t}" for s in range(1, states) for t in {s - 1, s + 1, states} if t > 0]
    random, options = np.random.default_rng(0), CAV | {"exact_entry": states}
    plan = pd.DataFrame({"PTNUM": np.repeat(range(500), 6)})
    plan["state"] = plan["PTNUM"] % (states - 1) + 1
    plan["years"] = random.uniform(0.5, 1.5, (500, 6)).cumsum(axis=1).ravel()
    model = pmm.MultiStateModel(arrows, plan, **options)
    data = model.simulate(dict.fromkeys(model.parameter_names, -2.5), seed=0)
    return arrows, data.assign(dage=random.normal(30, 12, len(data))), options


def graph(route, states=None):
    """A PyMC model with the donor's age on every arrow: by `PanelMarkov`, or by `observe`."""
    import pymc as pm

    arrows, data, options = chain(int(states)) if states else (CAV_ARROWS, pmm.datasets.cav(), CAV)
    data = data.assign(age=(data["dage"] - 30) / 12)
    with pm.Model() as model:
        if route == "panel":
            level = pm.Normal("level", -2, 1, shape=len(arrows))
            effect = pm.Normal("effect", 0, 1, shape=len(arrows))
            panel = pmm.Panel(data, arrows, **options)
            pmm.PanelMarkov("y", level + panel.intervals[["age"]].to_numpy() * effect, panel)
        else:
            study = pmm.MultiStateModel(dict.fromkeys(arrows, "age"), data, **options)
            study.observe("y", pm.Normal("params", np.tile([-2.0, 0.0], len(arrows)), 1))
    return model


@functools.cache
def compiled(*which):
    model = graph(*which)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return functools.partial(function, np.concatenate(list(model.initial_point().values())) + 0.1)


def gradient(*which):
    return min(timeit.repeat(compiled(*which), number=50, repeat=5)) / 50


def first_fit():
    data = pmm.datasets.cav()
    return timeit.timeit(lambda: pmm.MultiStateModel(CAV_ARROWS, data, **CAV).fit(), number=1)


def _by_donors_age(data):
    return pmm.MultiStateModel(dict.fromkeys(CAV_ARROWS, "dage"), data, **CAV).fit()


def whole_fit():
    """CAV with the donor's age, from the table to the estimates."""
    data = pmm.datasets.cav()
    return min(timeit.repeat(lambda: _by_donors_age(data), number=1, repeat=3))


def outlooks(copies):
    """So many copies of CAV's subjects, each with another donor's age, at 20 times."""
    data = pmm.datasets.cav()
    fit, times = _by_donors_age(data), np.arange(1, 21)
    data = pd.concat(
        data.assign(PTNUM=data["PTNUM"] * 10 + k, dage=data["dage"] + k / 10)
        for k in range(int(copies))
    )
    return min(timeit.repeat(lambda: fit.predict(data, times), number=1, repeat=2))


def first_map(route):
    """Building a model and finding its mode. The route "regression" has as many rows and terms."""
    import pymc as pm

    began = time.perf_counter()
    if route == "regression":
        random = np.random.default_rng(0)
        x, y = random.normal(size=(2224, 1)), random.normal(size=(2224, 7))
        with pm.Model() as model:
            mean = pm.Normal("level", -2, 1, shape=7) + x * pm.Normal("effect", 0, 1, shape=7)
            pm.Normal("y", mean, 1, observed=y)
    else:
        model = graph(route)
    pm.find_MAP(model=model, progressbar=False)
    return time.perf_counter() - began


@functools.cache
def _counties(count):
    from tests.cohort import cases

    options, _ = cases.counties([f"county {k}" for k in range(int(count))])
    return lambda: cases.opioid(**options).fit().summary()


def counties(count):
    return timeit.timeit(_counties(count), number=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, *arguments = line.split()
        print("seconds", globals()[name](*arguments), flush=True)
