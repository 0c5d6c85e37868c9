"""Do intervals cover as often as they say, with few subjects and with few clusters?"""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, in_processes, quiet, report

ARROWS = ["well -> ill", "well -> dead", "ill -> dead"]
COLUMNS = {"subject": "id", "time": "t", "state": "s", "exact_entry": ["dead"]}
TRUTHS = {"first": [0.2, 0.05, 0.3], "second": [0.15, 0.1, 0.5]}


def followed(rates, random):
    """Yearly visits for six years, and exact deaths. `rates` has a row for each subject."""
    ill, die, later = random.exponential(1 / np.transpose(rates))
    death, rows = np.where(die < ill, die, ill + later), []
    for i in range(len(rates)):
        rows += [(i, t, "ill" if t >= ill[i] else "well") for t in range(7) if t < death[i]]
        rows += [(i, death[i], "dead")] * int(death[i] <= 6)
    return pd.DataFrame(rows, columns=["id", "t", "s"])


def ends(fit):
    """(2, 6): the bounds of the three rates, and of the five-year chances from well."""
    rates, chances = fit.rates(), fit.transition_probabilities(5)
    return [np.r_[rates[x].values[[0, 0, 1], [1, 2, 2]], chances[x][0]] for x in ("lower", "upper")]


def small_study(task):
    rates, seed, sampled = task
    data = followed(np.tile(rates, (20, 1)), np.random.default_rng(seed))
    with quiet():
        model = pmm.MultiStateModel(ARROWS, data, **COLUMNS)
        return ends(model.sample(seed=seed, progressbar=False, cores=1) if sampled else model.fit())


@benchmark
def twenty_subjects(studies=1500, posteriors=30):
    """Rates and five-year chances of an illness-death model, from yearly visits."""
    for name, (a, b, c) in TRUTHS.items():
        generator = np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]])
        truth = np.r_[a, b, c, expm(5 * generator)[0]]
        tasks = [([a, b, c], seed, False) for seed in range(studies)]
        tasks += [([a, b, c], seed, True) for seed in range(posteriors)]
        lower, upper = np.moveaxis(in_processes(small_study, tasks), 1, 0)
        covered = ((lower <= truth) & (truth <= upper))[:studies].mean(axis=0)
        print(f"  {name} truth, coverage of each:", covered.round(3))
        report(f"{name} truth, lowest coverage", covered.min(), at_least=0.92)
        report(f"{name} truth, highest coverage", covered.max(), at_most=0.98)
        if posteriors:
            ratio = np.median((upper - lower)[:posteriors] / (upper - lower)[studies:], axis=0)
            report(f"{name} truth, width over the posterior's", ratio.max(), at_most=1.5)


def clustered_study(task):
    """Centres differ in their rates, and half are treated. The treatment does nothing."""
    clusters, seed = task
    random, centre = np.random.default_rng(seed), np.repeat(np.arange(clusters), 40)
    time = random.exponential(np.exp(random.normal(0, 0.5, clusters))[centre])
    rows = pd.DataFrame({"id": range(len(time)), "centre": centre, "x": centre % 2})
    rows = rows.assign(z=random.normal(size=len(rows)))
    last = rows.assign(t=np.minimum(time, 2), s=np.where(time < 2, "dead", "well"))
    data = pd.concat([rows.assign(t=0.0, s="well"), last])
    with quiet():
        table = (
            pmm.MultiStateModel({"well -> dead": "x + z"}, data, **COLUMNS)
            .fit(cluster="centre")
            .summary()
        )
    return ((table["lower"] < 0) & (table["upper"] > 0)).values[1:]


@benchmark
def few_clusters(studies=1000):
    """Robust intervals from centres of 40 subjects."""
    for clusters in (6, 20):
        covered = np.mean(in_processes(clustered_study, [(clusters, k) for k in range(studies)]), 0)
        report(f"{clusters} clusters, an effect between them", covered[0], at_least=0.92)
        report(f"{clusters} clusters, an effect within them", covered[1], at_least=0.92)
