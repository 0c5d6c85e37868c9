"""Cohort models, against pytensor.scan and the algorithms of Eskandari et al."""

import itertools
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import pmc_markov as pmm
from pmc_markov.cohort.data.noise import Noise
from tests.benchmarks.harness import alternating, benchmark, quiet, report, report_chains, seconds
from tests.cohort.cases import (
    COVARIATES,
    INITIAL,
    MATRIX,
    TRUTH,
    counties,
    exact_targets,
    noisy,
    opioid,
)

ROWS, COLUMNS = [3, 0, 3], [5, 1, 4]
OWNER = np.array([0, 0, 0, 1, 1, 2, 2])  # the arrow of each coefficient
X = COVARIATES.assign(one=1.0)[
    ["one", "fentanyl", "naloxone", "one", "prescribing", "one", "buprenorphine"]
]
X = np.repeat(X.values, 12, axis=0)


def papers_fit(targets):
    """Algorithm 1 for the objective, and Algorithm 2, which is quadratic in T, for its gradient."""
    wanted = [
        (t, list(MATRIX).index(s), v) for t, s, v in targets[["time", "state", "value"]].values
    ]
    base, first = MATRIX.values, INITIAL.loc["A"].values

    def objective(b):
        shares, matrices, slopes = [first], [], []
        for x in X:
            weights, link = base.copy(), expit(np.bincount(OWNER, x * b))
            weights[ROWS, COLUMNS] = link
            total, change = weights.sum(axis=1, keepdims=True), np.zeros((7, 7, 7))
            slope = (link * (1 - link))[OWNER] * x
            change[range(7), np.take(ROWS, OWNER), np.take(COLUMNS, OWNER)] = slope
            matrices.append(weights / total)
            slopes.append((change - matrices[-1] * change.sum(axis=2, keepdims=True)) / total)
            shares.append(shares[-1] @ matrices[-1])
        value, gradient = 0.0, np.zeros(7)
        for t, state, target in wanted:
            gap, tail = shares[t][state] - target, np.eye(7)[state]
            value += gap**2
            for s in range(t - 1, -1, -1):
                for k in range(7):
                    gradient[k] += 2 * gap * (shares[s] @ slopes[s][k] @ tail)
                tail = matrices[s] @ tail
        return value, gradient

    start = np.array([-7.26, 0, 0, -4.85, 0, -4.87, 0])
    return minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-30})


@benchmark
def gradient():
    """Model 3's value and gradient, against pytensor.scan."""
    import pytensor
    import pytensor.tensor as pt

    from pmc_markov.cohort.graph.means import target_means

    targets, b = exact_targets(), pt.vector("b", shape=(7,))
    model = opioid(targets)
    states = [list(MATRIX).index(s) for s in targets["state"]]
    weights = pt.as_tensor(np.tile(MATRIX.values, (144, 1, 1)))
    weights = weights[:, ROWS, COLUMNS].set(pt.sigmoid((X * b) @ np.eye(3)[OWNER]))
    matrices = weights / weights.sum(axis=2, keepdims=True)
    first = pt.as_tensor(INITIAL.loc["A"].values)
    scanned = pytensor.scan(lambda m, p: p @ m, matrices, first, return_updates=False)
    routes = {
        "scan": scanned[targets["time"].values - 1, states],
        "pmm.math.occupancy": pmm.math.occupancy(first, matrices)[targets["time"].values, states],
        "the model's graph": target_means(
            model._calibration.whole, np.linalg.inv(model._design.to_user) @ b
        ),
    }
    calls, answers = [], []
    for means in routes.values():
        loss = ((means - targets["value"].values) ** 2).sum()
        function = pytensor.function([b], [loss, pt.grad(loss, b)], trust_input=True)
        at = TRUTH.values + 0.1
        answers.append(function(at)[1])
        np.testing.assert_allclose(answers[-1], answers[0], rtol=1e-8)
        calls.append(partial(function, at))
    times = dict(zip(routes, alternating(calls, [300] * 3, 30)))
    for name in routes:
        report(f"{name}, microseconds", 1e6 * times[name])
    report("scan over the model's graph", times["scan"] / times["the model's graph"], at_least=6)


@benchmark
def country():
    """One county and 3,142, against the paper's algorithms in NumPy under BFGS."""
    targets = exact_targets()
    baseline = seconds(lambda: papers_fit(targets), 1, warm=False)
    model = opioid(targets)
    report("the paper's algorithms, seconds", baseline)
    report("that over our fit()", baseline / seconds(model.fit, 20), at_least=1000)
    whole = seconds(lambda: opioid(targets).fit(), 20)
    report("that over building the model too", baseline / whole)
    times = {}
    for count in (314, 3142):
        options, _ = counties([f"county {k}" for k in range(count)])
        with quiet():
            times[count] = seconds(
                lambda options=options: opioid(**options).fit().summary(), 1, warm=False
            )
    report("3,142 counties from tables to standard errors, seconds", times[3142])
    report("that over the baseline's time for 3", times[3142] / (3 * baseline), at_most=0.1)
    report("time for 10 times the groups", times[3142] / times[314], at_most=12)
    problems = [
        opioid(targets.assign(time=targets["time"] * k))._calibration.whole for k in (10, 100)
    ]
    short, long = (seconds(lambda p=p: p.swept(TRUTH.values, Noise(1.0)), 50) for p in problems)
    report("time of a gradient for 10 times the cycles", long / short, at_most=12)


def out_tree(size, covariates, arrows, random):
    """A binary out-tree with self loops and a death state, with random covariates and truth."""
    matrix = np.eye(size + 1)
    matrix[(np.arange(1, size) - 1) // 2, np.arange(1, size)] = matrix[:, size] = 1
    edges = [(i, j) for i, j in np.argwhere(matrix > 0) if i != j]
    names = [f"x{k}" for k in range(covariates)]
    formulas = {
        "{} -> {}".format(*edges[e]): " + ".join(f"{name}_{a}" for name in names)
        for a, e in enumerate(random.choice(len(edges), arrows, replace=False))
    }
    table = pd.DataFrame({f"{n}_{a}": random.normal(size=20) for n in names for a in range(arrows)})
    plan = pd.DataFrame(
        itertools.product(range(1, 21), range(size), [0.5]), columns=["time", "state", "value"]
    )
    options = {
        "initial": dict.fromkeys(range(size), 1 / size),
        "covariates": table.assign(time=range(20)),
    }
    matrix /= matrix.sum(axis=1, keepdims=True)
    model = pmm.CohortModel(matrix, formulas, targets=plan, **options)
    names = model.parameter_names
    truth, start = (pd.Series(row, names) for row in random.normal(size=(2, len(names))))
    return (
        pmm.CohortModel(matrix, formulas, targets=model.simulate(truth, sigma=0), **options),
        truth,
        start,
    )


@benchmark
def recovery():
    """The paper's recovery study: 30 specifications, 10 instances of each."""
    random, rows = np.random.default_rng(0), []
    grid = itertools.product((5, 10, 15), range(1, 6), (1, 2), range(10))
    for size, arrows, covariates, _ in grid:
        model, truth, start = out_tree(size, covariates, arrows, random)
        with quiet():
            known = (model.fit(start=truth).identifiability()["status"] != "undetermined").all()
        for method in ("gauss-newton", "bfgs", "bfgs by differences", "nelder-mead"):
            began = time.perf_counter()
            if method == "bfgs by differences":
                problem = model._calibration.whole
                found = minimize(
                    lambda x, p=problem: ((p.means(x) - p.observed.value) ** 2).sum(),
                    model._calibration.read(start)[0],
                    method="BFGS",
                    options={"gtol": 1e-30},
                )
                params, calls, named = model._design.to_user @ found.x, found.nfev, False
            else:
                with quiet():
                    fit = model.fit(method, start)
                params = fit.params.values
                calls = fit.calls
                named = np.isinf(fit.summary()["se"]).any()
            distance = np.linalg.norm(params - truth.values)
            rows.append(
                (method, known, named, distance, 1e3 * (time.perf_counter() - began), calls)
            )
    table = pd.DataFrame(
        rows, columns=["method", "identifiable", "named", "distance", "ms", "calls"]
    )
    known = table.query("identifiable").assign(recovered=lambda t: t["distance"] < 1e-6)
    summary = {"distance": "median", "ms": "median", "calls": "median", "recovered": "mean"}
    print(known.groupby("method").agg(summary).to_string())
    report(
        "share recovered to 1e-6 by default",
        known.query("method == 'gauss-newton'")["recovered"].mean(),
        0.95,
    )
    others = table.query("method == 'gauss-newton' and not identifiable")
    report(
        f"of {len(others)} unidentifiable instances, those not named",
        (~others["named"]).sum(),
        at_most=0,
    )


@benchmark
def sampling():
    """NUTS on Model 3, and on 14 partially pooled counties."""
    model = opioid(noisy(exact_targets(), 0))
    report_chains("Model 3", model.sample(seed=1, progressbar=False))
    model = opioid(**counties(list(INITIAL.index))[0], pooling="partial")
    report_chains("14 counties", model.sample(seed=1, progressbar=False))
