"""Black-box calibration: the Hagelloch outbreak, peers, coverage and parallel speed."""

import functools
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, in_processes, quiet, report, seconds
from tests.simulator.cases import BEST, BOUNDS, line, measles, regression, took_off

METHODS = ("auto", "pspo", "spsa", "spsa2", "noisyopt", "cma")


def hagelloch():
    return measles(pmm.datasets.hagelloch()["infectious"])


def expected(params):
    return hagelloch().log_likelihood(params, 100_000)


def from_random_start(seed):
    start = {
        name: np.random.default_rng([seed, k]).uniform(*pair)
        for k, (name, pair) in enumerate(BOUNDS.items())
    }
    with quiet():
        return expected(hagelloch().fit(start, seed=seed, uncertainty=None).params)


@benchmark
def random_starts():
    """Hagelloch from 20 random starts with 20,000 calls, judged by 100,000 runs on common seeds."""
    losses = expected(BEST) - np.array(in_processes(from_random_start, range(20)))
    report("median loss", np.median(losses), at_most=3)
    report("90th percentile", np.quantile(losses, 0.9), at_most=10)


@functools.cache
def bowl(p):
    axes = np.linalg.qr(np.random.default_rng(p).normal(size=(p, p)))[0]
    return axes.T * np.logspace(0, 1.5, p) @ axes


def quadratic(x):
    return (x - 0.7) @ bowl(len(x)) @ (x - 0.7)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def peer(method, model, start, budget, seed):
    """A peer's answer, its rounds of parallel calls, and its calls. It works in the unit cube."""
    random, (low, high), calls = np.random.default_rng(seed), model._parameters.bounds.T, []

    def params(u):
        return dict(zip(model.parameter_names, low + (high - low) * np.clip(u, 0, 1)))

    def loss(u, seed=None):
        calls.append(1)
        return -model._simulation.score(
            model.observed, model.simulate(params(u), random if seed is None else seed)
        )

    u, p = (np.array(list(start.values())) - low) / (high - low), len(low)
    if method == "cma":
        import cma

        size = max(4 * p, budget // 200)  # a large population is the usual remedy for noise
        search = cma.CMAEvolutionStrategy(
            u, 0.25, {"bounds": [0, 1], "seed": seed + 1, "popsize": size, "verbose": -9}
        )
        for _ in range(budget // size):
            points = search.ask()
            search.tell(points, [loss(point) for point in points])
        return params(search.result.xfavorite), budget // size, len(calls)
    import noisyopt

    # Its gain has the loss's units, so it is set from the slope, as ours is.
    offsets = random.choice([-0.05, 0.05], (16, p))
    rises = [loss(u + offset, k) - loss(u - offset, k) for k, offset in enumerate(offsets)]
    slope = np.sqrt(np.mean(np.square(rises))) / 0.1
    count = (budget - 34) // 2
    np.random.seed(seed)  # noqa: NPY002
    gain = 0.1 / np.sqrt(p) * (1 + 0.01 * count) ** 0.602 / (slope or 1)
    found = noisyopt.minimizeSPSA(loss, u, bounds=[(0, 1)] * p, niter=count, a=gain, c=0.05)
    return params(found.x), count, len(calls)


def contest(task):
    (name, p), method, seed = task
    if name == "Hagelloch":
        model, budget = hagelloch(), 20_000
    else:
        function = {"quadratic": quadratic, "Rosenbrock": rosenbrock}[name]
        budget = 1000 * p

        def simulate(params, rng):
            x = np.array(list(params.values()))
            # The noise is fresh at every point, so common random numbers cannot cancel it.
            unshared = np.random.default_rng([rng.integers(2**32), *x.view(np.uint64)[:2]])
            return function(x) + unshared.normal()

        model = pmm.SimulatorModel(
            simulate, 0.0, lambda _, value: -value, {f"x{k}": (-2, 2) for k in range(p)}
        )
    start = dict(
        zip(model.parameter_names, np.random.default_rng(seed).uniform(*model._parameters.bounds.T))
    )
    with quiet():
        if method in ("noisyopt", "cma"):
            params, rounds, calls = peer(method, model, start, budget, seed)
        else:
            fit = model.fit(start, budget, method, None, seed=seed)
            params = fit.params.to_dict()
            rounds = fit.cost["rounds"]
            calls = fit.cost["calls"]
    if name == "Hagelloch":
        lost = model.log_likelihood(BEST, 20_000) - model.log_likelihood(params, 20_000)
        return lost, rounds, calls
    return function(np.array(list(params.values()))), rounds, calls


@benchmark
def peers():
    """Median loss from 5 random starts at equal budgets, with the rounds and calls used."""
    problems = [
        ("Hagelloch", 2),
        *((name, p) for name in ("quadratic", "Rosenbrock") for p in (2, 10, 30)),
    ]
    wins = 0
    for problem in problems:
        tasks = [(problem, method, seed) for method in METHODS for seed in range(5)]
        results = pd.DataFrame(
            in_processes(contest, tasks), [task[1] for task in tasks], ["loss", "rounds", "calls"]
        )
        medians = results.groupby(level=0, sort=False).median()
        print(f"  {problem}\n{medians.T.to_string(float_format='{:.3g}'.format)}", flush=True)
        best = medians["loss"].idxmin()
        wins += medians.loc["auto", "loss"] <= results.loc[best, "loss"].quantile(0.75)
    report(
        "problems of 7 on which auto is best, or inside the best's upper quartile", wins, at_least=4
    )


def covers(seed):
    random = np.random.default_rng([1, seed])
    template = hagelloch()
    truth = pd.Series(BEST)
    while not took_off(data := template.simulate(BEST, random)):
        pass
    with quiet():
        tables = [
            measles(data).fit(keep=took_off, uncertainty=kind, seed=seed).summary()
            for kind in ("bootstrap", "fisher")
        ]
    return [
        [(t["lower"] <= truth) & (truth <= t["upper"]), (t["upper"] - t["lower"]) / truth]
        for t in tables
    ]


@benchmark
def coverage():
    """95% intervals over 100 simulated outbreaks that take off."""
    results = np.array(in_processes(covers, range(100)), dtype=float)
    for k, name in enumerate(BEST):
        report(f"{name}, bootstrap", results[:, 0, 0, k].mean(), 0.88, 0.99)
        report(f"{name}, Fisher", results[:, 1, 0, k].mean())
        report(
            f"{name}, the bootstrap's median width over the truth", np.median(results[:, 0, 1, k])
        )


def slow_line(params, rng):
    time.sleep(0.05)
    return line(params, rng)


@benchmark
def workers():
    """A simulator that takes 50 ms, on one worker and on two."""
    model, times = regression(slow_line), []
    for count in (1, 2):
        with ProcessPoolExecutor(count) as pool, quiet():
            list(pool.map(time.sleep, [0.1] * count))
            fit = partial(model.fit, budget=300, uncertainty=None, executor=pool)
            times.append(seconds(fit, 1, warm=False))
    report("speed-up", times[0] / times[1], at_least=1.8)
