"""The search for one-cycle matrices: its reliability, and its cost against SLSQP."""

import numpy as np
from scipy.optimize import minimize

import pmc_markov as pmm
from pmc_markov.cycle.fitting.search import default_starts
from tests.benchmarks.harness import benchmark, in_processes, quiet, report, report_chains, seconds
from tests.cycle.studies import CASES, STUDIES


def best(model, seed, starts=None):
    return (
        model._search(seed, starts, np.full(len(model.parameter_names), np.nan))
        .modes["log_likelihood"]
        .max()
    )


def slsqp(counts, cycles, random):
    counts, n = np.array(counts, float), len(counts)

    def objective(x):
        powers = [np.eye(n)]
        for _ in range(cycles):
            powers.append(powers[-1] @ x.reshape(n, n))
        chances = np.maximum(powers[-1], 1e-100)
        before = np.array(powers[:-1]).swapaxes(1, 2)
        gradient = (before @ (counts / chances) @ before[::-1]).sum(axis=0)
        return -(counts * np.log(chances)).sum() / counts.sum(), -gradient.ravel() / counts.sum()

    sums = np.kron(np.eye(n), np.ones(n))
    rows = {"type": "eq", "fun": lambda x: sums @ x - 1, "jac": lambda x: sums}
    start = random.dirichlet(np.ones(n), n).ravel()
    return minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * n * n,
        constraints=rows,
        tol=1e-10,
    )


@benchmark
def studies():
    """The paper's studies, with 10 seeds each, and the cost of a fit in starts of SLSQP."""
    random, misses, costs, times = np.random.default_rng(0), 0, [], []
    for study, cycles in CASES:
        counts, known = STUDIES[study]
        model = pmm.CycleModel(counts, cycles)
        misses += sum(best(model, seed) < known[cycles] - 0.01 for seed in range(10))
        with quiet():
            times.append(seconds(model.fit, 1, warm=False))
            fifty = seconds(
                lambda c=counts, k=cycles: [slsqp(c, k, random) for _ in range(50)], 1, False
            )
            start = fifty / 50
        costs.append(times[-1] / start)
    report(f"misses in {10 * len(CASES)} searches", misses, at_most=0)
    report("the longest fit, seconds", max(times))
    report("the dearest fit, in starts of SLSQP", max(costs), at_most=2000)
    counts = random.multinomial(
        500, np.linalg.matrix_power(0.9 * np.eye(20) + 0.1 * random.dirichlet([0.2] * 20, 20), 12)
    )
    with quiet():
        took = seconds(pmm.CycleModel(counts, 12).fit, 1, warm=False)
        report("20 states, seconds", took)
        report(
            "20 states, in starts of SLSQP",
            took / seconds(lambda: slsqp(counts, 12, random), 1, False),
        )


def shortfalls(seed):
    random = np.random.default_rng(seed)
    n, cycles = random.integers(3, 9), int(random.choice([2, 3, 4, 6, 12, 24]))
    stay = random.choice([0, 0.5, 0.9])
    root = stay * np.eye(n) + (1 - stay) * random.dirichlet(np.ones(n), n)
    model = pmm.CycleModel(random.multinomial(300, root), cycles)
    exact = pmm.CycleModel(
        np.round(1e5 * np.linalg.matrix_power(0.8 * np.eye(n) + 0.2 * root, cycles)), cycles
    )
    tables, unmet = exact._counts.tables[0], 0.0
    shares = tables / tables.sum(axis=1, keepdims=True)
    if pmm.stochastic_roots(shares, cycles):
        unmet = (tables * np.log(shares)).sum() - best(exact, 0)
    return best(model, 1, 30 * default_starts(n)) - best(model, 0), unmet


@benchmark
def reliability():
    """200 random tables of 3 to 8 states, against a search with 30 times the starts."""
    gaps, unmet = np.transpose(in_processes(shortfalls, range(200)))
    report("share within 0.01", (gaps < 0.01).mean(), at_least=0.98)
    report(
        "largest shortfall from the unrestricted maximum where a root exists",
        unmet.max(),
        at_most=0.01,
    )


@benchmark
def sampling():
    """NUTS on Studies 1 to 3."""
    for study, cycles in CASES[:3]:
        report_chains(
            f"Study {study}",
            pmm.CycleModel(STUDIES[study][0], cycles).sample(seed=1, progressbar=False),
        )
