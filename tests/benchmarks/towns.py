"""Several series, and a transmission rate that changes."""

import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.benchmarks.harness import alternating, benchmark, in_processes, quiet, report, seconds
from tests.compartment.cases import rt_is_covered, simulated_towns

START = {"beta": 0.6, "gamma": 0.3, "rho": 0.5}


def _peak(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@benchmark
def scaling():
    """The likelihood and gradient of 10 and of 100 towns, with 10,000 particles; and workers."""
    cases = [simulated_towns(count, seed=1) for count in (10, 100)]
    few, many = (partial(model.filter, truth, seed=1) for model, truth in cases)
    times = alternating([few, many], [3, 1], 3)
    report("10 towns, seconds", times[0])
    report("time for ten times the towns", times[1] / times[0], at_most=12)
    report("memory for ten times the towns", _peak(many) / _peak(few), at_most=12)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(2, context) as two:
        times = alternating([partial(many, executor=pool) for pool in (one, two)], [1, 1], 2)
    report("one worker over two", times[0] / times[1], at_least=1.7)


@benchmark
def fits():
    """Fits of 10 towns and of 100, with two shared parameters and one specific."""
    times = []
    for count in (10, 100):
        (model, truth), found = simulated_towns(count, seed=1), []

        def fit(model=model, found=found):
            found.append(model.fit(START, seed=1))

        times.append(seconds(fit, 1, warm=count == 10))
        errors = (found[-1].params - truth).abs() / found[-1].summary()["se"]
        report(f"{count} towns, seconds", times[-1])
        report(
            f"{count} towns, largest error in standard errors",
            errors.max(),
            at_most=3 if count == 10 else 4,
        )
    report("time for ten times the towns", times[1] / times[0], at_most=12)


def _covered(seed):
    with quiet():
        return rt_is_covered(seed)


@benchmark
def rt():
    """100 outbreaks of 60 days, with a random walk on log beta. Each is fitted."""
    covered = in_processes(_covered, range(100))
    report("coverage of 90% bands for Rt", np.mean(covered), at_least=0.85, at_most=0.95)
