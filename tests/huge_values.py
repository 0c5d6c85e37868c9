"""Gives every argument that sets a size a huge value, under a cap on memory. `test_slips` runs it.

It prints a line of JSON for each call: its text, what came of it, and its seconds.
"""

import json
import resource
import signal
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

CAP, HUGE, MANY = 3 * 10**9, 10**11, np.arange(1.0, 2e6)
GIVE_UP = 40  # seconds
P = np.array([[0.9, 0.1], [0.2, 0.8]])
VISITS = {"subject": "subject", "time": "years", "state": "state", "exact_entry": ["dead"]}
STUDY = pmm.datasets.simulated_study(60)


def panel(rate="1", **options):
    arrows = {"well -> ill": rate, "well -> dead": "1", "ill -> dead": "1"}
    return pmm.MultiStateModel(arrows, STUDY, **VISITS | options)


def dying(**options):
    targets = {"time": [1, 2], "state": "dead", "count": [10, 18], "total": 100}
    options = {"initial": {"ill": 1}, "targets": targets, "bounds": {"p": (0, 1)}} | options
    return pmm.StateTransitionModel({"ill -> dead": "p"}, **options)


def analysis(until=5, continuous=False, **options):
    options = {"params": {"p": 0.1}, "discount": 0} | options
    model = dying(continuous=continuous)
    return pmm.cost_effectiveness(model, {"a": {}}, {"ill": "c"}, {"ill": 1}, until, **options)


def priced(until=5, continuous=False, **options):
    return analysis(until, continuous, params={"p": 0.1, "c": 1}, **options)


def outbreak(**options):
    given = {"initial": {"I": 0}, "observe": {"y": "Poisson(flow(None, I) + 1)"}}
    given["data"] = {"time": [1, 2, 3], "y": [3, 4, 5]}
    return pmm.CompartmentModel({"-> I": "a"}, **given | options)


def simulator():
    def run(params, rng):
        return rng.normal(params["a"], 1, 3)

    return pmm.SimulatorModel(run, [0.0, 1, 2], log_likelihood=score, bounds={"a": (0, 2)})


def score(seen, run):
    return -((seen - run) ** 2).sum()


def in_model(build):
    with pm.Model():
        return build()


MODELS = "panel()", "dying()", "outbreak()", "simulator()", "pmm.CycleModel(100 * P, 2)"
CALLS = [
    *(f"{model}.sample(HUGE)" for model in (*MODELS, "pmm.GeneratorModel(100 * P)")),
    *(f"{model}.sample(chains=HUGE)" for model in MODELS),
    *(f"{model}.sample(tune=HUGE)" for model in MODELS[:3]),
    "panel().sample(100_000, chains=100_000)",
    "panel('years', max_step=1e-9).fit()",
    "panel(change_points=MANY / 1e5)",
    "panel('s(age, k=999999999)')",
    "panel('bs(age, df=10**9)')",
    "panel('poly(age, 10**9)')",
    "panel(sojourn={'ill': HUGE})",
    "panel(follow_up=HUGE).simulate(panel().fit().params)",
    "panel().fit().transition_probabilities(MANY, draws=True)",
    "panel('years').fit().transition_probabilities(5, step=1e-10)",
    "panel().fit().time_in_states(HUGE)",
    "panel().fit().goodness_of_fit(HUGE, HUGE)",
    "panel().fit().prevalence(MANY)",
    "panel().fit().predict(STUDY, MANY)",
    "dying(tunnels={'ill': HUGE})",
    "dying(clocks={'spell': (['ill'], HUGE)})",
    "dying().fit(starts=HUGE)",
    "dying().occupancy({'p': 0.1}, [HUGE])",
    "dying().fit().occupancy(MANY)",
    "dying().fit().time_in_states(HUGE)",
    "priced(HUGE)",
    "priced(draws=HUGE)",
    "priced(HUGE, True).occupancy()",
    "priced(HUGE, True).breakdown(by_time=True)",
    "priced().vary({'p': MANY / 2e6, 'c': MANY})",
    "priced(at=pd.DataFrame({'weight': MANY}))",
    "analysis(uncertain={'c': np.arange(1e4)}).acceptability(MANY)",
    "analysis(uncertain={'c': np.arange(1e4)}).evpi(MANY)",
    "pmm.CycleModel(100 * P, HUGE)",
    "pmm.CycleModel(100 * P, 2).fit(starts=HUGE)",
    "pmm.CycleModel(100 * P, 2).fit().transition_probabilities(HUGE)",
    "pmm.stochastic_roots(P, HUGE)",
    "pmm.nearest_root(P, HUGE)",
    "pmm.math.matrix_power(P, HUGE)",
    "outbreak(dt=1e-11)",
    "outbreak(start_time=-HUGE)",
    "outbreak(walks={'a': 1e-11})",
    "outbreak(walks={'a': 1e-3}, deterministic=True).fit()",
    "outbreak(stages={'I': HUGE})",
    "outbreak(strata={'age': range(HUGE)})",
    "outbreak().filter({'a': 1}, HUGE)",
    "outbreak().log_likelihood({'a': 1}, HUGE)",
    "outbreak().fit(particles=HUGE)",
    "outbreak().sample(particles=HUGE)",
    "outbreak().to_pymc(particles=HUGE)",
    "in_model(lambda: outbreak().observe('y', {'a': 1}, HUGE))",
    "outbreak().simulate({'a': 1}, paths=HUGE)",
    "outbreak().simulate({'a': 1}, times=MANY[:50_000], paths=50_000)",
    "outbreak().fit(fixed={'a': 1}).forecast([HUGE])",
    "outbreak(deterministic=True).fit().forecast(MANY + 3)",
    "outbreak(deterministic=True).fit().forecast([4], period=HUGE)",
    "simulator().fit(budget=HUGE)",
    "simulator().fit(uncertainty_budget=HUGE)",
    "simulator().log_likelihood({'a': 1}, HUGE)",
    "simulator().fit(budget=100, uncertainty=None).plausible(HUGE)",
    *(
        f"pmm.{x}(lambda x, rng: x @ x, [1.0], {y})"
        for x in ("pspo", "spsa")
        for y in ("HUGE", "rounds=HUGE")
    ),
    "pmm.datasets.simulated_study(HUGE)",
    "pmm.datasets.simulated_opioid_covariates(range(HUGE))",
    "panel().fit().transition_probabilities(range(HUGE))",
]


def give_up(*_):
    raise TimeoutError


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, give_up)
    panel("years").fit().transition_probabilities(5)  # so that no call is timed while it compiles
    outbreak(deterministic=True).fit().forecast([4])
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    for call in CALLS:
        began, outcome = time.perf_counter(), "answered"
        signal.alarm(GIVE_UP)
        try:
            eval(call, globals() | {"pd": pd})
        except (Exception, MemoryError) as error:
            outcome = f"{type(error).__name__}: {error}"
        signal.alarm(0)
        print(json.dumps([call, outcome[:300], time.perf_counter() - began]), flush=True)
