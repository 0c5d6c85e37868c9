"""Simulation-based calibration of sample(): the truth's rank among the draws must be uniform."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, in_processes, quiet, report
from tests.cohort.cases import two_states
from tests.compartment.cases import small
from tests.multistate.cases import study_model

REPLICATES, KEPT, BINS = 100, 19, 5


def multistate(pm, data):
    plan = pd.DataFrame(
        {"subject": np.repeat(range(25), 4), "years": np.tile(range(4), 25), "state": "well"}
    )
    model = study_model(plan if data is None else data, "1")
    return model, dict.fromkeys(model.parameter_names, pm.Normal.dist(-1.5, 0.7))


def cohort(pm, data):
    plan = pd.DataFrame({"time": [2, 5, 9], "state": "I", "count": 0, "total": 30})
    model = pmm.CohortModel(
        two_states(), {"S -> I": "time"}, initial={"S": 1}, targets=plan if data is None else data
    )
    priors = pm.Normal.dist(-2.5, 0.7), pm.Normal.dist(0, 0.1)
    return model, dict(zip(model.parameter_names, priors))


def cycle(pm, data):
    model = pmm.CycleModel([[30, 10], [10, 30]] if data is None else data, 3)
    return model, {"0": pm.Dirichlet.dist([12.0, 2.0]), "1": pm.Dirichlet.dist([2.0, 12.0])}


def compartment(pm, data):
    model = small(constants={"N": 40, "rho": 0.73}, **{} if data is None else {"data": data})
    return model, {"beta": pm.LogNormal.dist(0.3, 0.3), "gamma": pm.LogNormal.dist(-0.8, 0.3)}


def ranks(task):
    import logging

    import pymc as pm
    import pytensor

    logging.getLogger("pymc").setLevel(logging.ERROR)
    (family, seed), random = task, np.random.default_rng(task[1])
    with pytensor.config.change_flags(mode="FAST_COMPILE"), quiet():
        model, priors = family(pm, None)
        truth = pd.Series(
            np.hstack([pm.draw(p, random_seed=random) for p in priors.values()]),
            model.parameter_names,
        )
        model = family(pm, model.simulate(truth, seed=random))[0]
        post = model.sample(
            10 * KEPT, tune=150, priors=priors, seed=seed, chains=1, progressbar=False
        )
    draws = post.idata.posterior["params"].values[0, ::10]
    return (draws < truth.values).sum(axis=0), model.parameter_names


@benchmark
def rank_histograms():
    """100 data sets from the prior for each family. The picture goes to output/."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(13, 3), sharey=True, layout="constrained")
    for ax, family in zip(axes, (multistate, cohort, cycle, compartment)):
        found, names = zip(*in_processes(ranks, [(family, seed) for seed in range(REPLICATES)]))
        counts = np.array(
            [np.bincount(r * BINS // (KEPT + 1), minlength=BINS) for r in np.transpose(found)]
        )
        report(
            f"{family.__name__}, smallest p-value of uniformity",
            stats.chisquare(counts, axis=1).pvalue.min(),
            at_least=0.005,
        )
        ax.axhspan(*stats.binom.interval(0.99, REPLICATES, 1 / BINS), color="0.92")
        ax.plot(range(1, BINS + 1), counts.T, "o-", label=names[0])
        ax.set(
            title=family.__name__,
            xlabel="fifth of the ranks",
            xticks=range(1, BINS + 1),
            ylim=(0, 48),
        )
        ax.legend(fontsize="x-small", ncols=1 + (len(names[0]) > 3))
    axes[0].set_ylabel("data sets (grey: 99% range)")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/calibration.png", dpi=80)
