"""The two simulation studies of Eletti, Marra and Radice, with 100 replicates each."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, in_processes, quiet, report


def gompertz(level, shape):
    return lambda t: np.exp(level + shape * t)


def lognormal(t):
    return stats.lognorm.pdf(t, 1, scale=np.exp(1.25)) / stats.lognorm.sf(t, 1, scale=np.exp(1.25))


FIVE = {(1, 2): (-2.25, 0.06), (1, 5): (-5, 0.02), (2, 3): (-2.2, 0.05), (2, 5): (-5, 0.09)}
FIVE |= {(3, 4): (-2, 0.01), (3, 5): (-5, 0.02), (4, 5): (-3, 0.04)}
# The rates, the visits, and the paper's biases of the ten-year probabilities, row by row.
STUDIES = {
    "three states": (
        {(1, 2): lognormal, (1, 3): gompertz(-2.5, 0), (2, 3): gompertz(-2.5, 0.1)},
        np.arange(16.0),
        [-0.002, 0.001, 0.001, -0.003, 0.003],
    ),
    "five states": (
        {arrow: gompertz(*values) for arrow, values in FIVE.items()},
        np.arange(0.0, 21, 2),
        [
            -0.037,
            -0.018,
            0.025,
            0.016,
            0.014,
            -0.036,
            0.003,
            0.006,
            0.027,
            -0.003,
            -0.027,
            0.03,
            -0.021,
            0.021,
        ],
    ),
}


def simulate(rates, visits, random, people=500):
    """Exact paths, by inverting each cumulative hazard. Every arrow leads to a higher state."""
    grid, last = np.linspace(0, visits[-1], 20_001), max(rates)[1]
    entry, state = np.full((people, last + 1), np.inf), np.ones(people, int)
    entry[:, 1] = 0
    for source in range(1, last):
        who = np.flatnonzero(state == source)
        exits = [a for a in rates if a[0] == source]
        times = []
        for arrow in exits:
            total = np.r_[0, np.cumsum(rates[arrow](grid[1:] - grid[1] / 2)) * grid[1]]
            wanted = np.interp(entry[who, source], grid, total) + random.exponential(size=len(who))
            times.append(np.interp(wanted, total, grid, right=np.inf))
        who = who[np.isfinite(times).any(axis=0)]
        times = np.array(times)[:, np.isfinite(times).any(axis=0)]
        state[who] = np.array(exits)[times.argmin(axis=0), 1]
        entry[who, state[who]] = times.min(axis=0)
    rows = [
        (k, t, np.flatnonzero(e <= t)[-1])
        for k, e in enumerate(entry)
        for t in visits[visits < e[-1]]
    ]
    rows += [(k, e[-1], last) for k, e in enumerate(entry) if e[-1] < np.inf]
    return pd.DataFrame(rows, columns=["id", "t", "state"])


def truth(rates):
    n = max(rates)[1]

    def slope(t, p):
        q = np.zeros((n, n))
        for (source, target), rate in rates.items():
            q[source - 1, target - 1] = rate(t)
        return (p.reshape(n, n) @ (q - np.diag(q.sum(axis=1)))).ravel()

    solution = solve_ivp(slope, (0, 10), np.eye(n).ravel(), rtol=1e-10, atol=1e-12)
    return solution.y[:, -1].reshape(n, n)


def replicate(task):
    name, max_step, seed = task
    rates, visits, _ = STUDIES[name]
    data, n = simulate(rates, visits, np.random.default_rng(seed)), max(rates)[1]
    formulas = {f"{s} -> {t}": "s(t, bs='cr', k=10)" for s, t in rates}
    columns = {"subject": "id", "time": "t", "state": "state"}
    with quiet():
        fit = pmm.MultiStateModel(formulas, data, **columns, exact_entry=n, max_step=max_step).fit()
        times = np.linspace(*np.quantile(data["t"], [0.1, 0.9]), 41)[1:]
        bands = fit.rates(times=times)
        chances = fit.transition_probabilities(10)["estimate"].values
    covered = [
        (bands["lower"].values[:, s - 1, t - 1] <= rate(times))
        & (rate(times) <= bands["upper"].values[:, s - 1, t - 1])
        for (s, t), rate in rates.items()
    ]
    return fit.converged, np.mean(covered), *chances[np.triu_indices(n)][:-1]


def study(name):
    rates, _, papers = STUDIES[name]
    exact = truth(rates)[np.triu_indices(max(rates)[1])][:-1]
    for max_step in ("auto", None):
        results = np.array(in_processes(replicate, [(name, max_step, seed) for seed in range(100)]))
        bias = results[:, 2:].mean(axis=0) - exact
        error = results[:, 2:].std(axis=0, ddof=1) / 10
        print(f"  max_step={max_step!r}: biases {bias.round(3)}")
        report("fits that converged", results[:, 0].sum(), at_least=100)
        report("largest bias", np.abs(bias).max())
        if max_step:
            report(
                "its excess over the paper's, in Monte Carlo se",
                ((np.abs(bias) - np.abs(papers)) / error).max(),
                at_most=3,
            )
        report(
            "coverage of the rates' bands", results[:, 1].mean(), *((0.9, 0.98) if max_step else ())
        )


@benchmark
def three_states():
    """An illness-death model with yearly visits."""
    study("three states")


@benchmark
def five_states():
    """A progressive model with visits every two years."""
    study("five states")
