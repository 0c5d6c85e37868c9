"""The default multi-state sampler against NUTS: its speed, and whether the two agree."""

import time

import numpy as np

import pmc_markov as pmm
from tests.benchmarks import coverage
from tests.benchmarks.harness import benchmark, quiet, report
from tests.multistate.cases import CAV, CAV_ARROWS, transplant_model

QUIET = {"progressbar": False, "seed": 1}


def cav(formula, data=None):
    data = pmm.datasets.cav() if data is None else data
    return pmm.MultiStateModel(dict.fromkeys(CAV_ARROWS, formula), data, **CAV, exact_entry=4)


def many_transplants(rows=100_000):
    """Simulated from the fit to CAV, on copies of its visits with the ages and times jittered."""
    data, random = pmm.datasets.cav(), np.random.default_rng(0)
    copies = 1 + int(1.05 * rows / len(data))
    plan = data.loc[np.tile(data.index, copies)].reset_index(drop=True)
    plan["PTNUM"] = plan["PTNUM"].astype(int) * copies + np.repeat(range(copies), len(data))
    subject = plan["PTNUM"].factorize()[0]
    plan["years"] *= random.uniform(0.9, 1.1, subject.max() + 1)[subject]
    plan["dage"] += random.uniform(-0.5, 0.5, subject.max() + 1)[subject]
    return cav("dage", plan).simulate(cav("dage").fit().params, seed=0).head(rows)


def effective_per_second(model, draws=1000, **options):
    """For the slowest coefficient, over the whole call."""
    began = time.perf_counter()
    with quiet():
        fit = model.sample(draws, **QUIET, **options)
    took, least = time.perf_counter() - began, fit.summary()["ess"].min()
    print(f"  {fit.idata.posterior.attrs['sampler']}: {least:.0f} in {took:.1f} s", flush=True)
    return least / took


@benchmark
def against_nutpie():
    """Effective draws a second, once both have compiled their kernels."""
    for options in ({}, {"nuts_sampler": "nutpie"}):
        with quiet():
            cav("dage + sex + age").sample(10, tune=20, chains=1, **QUIET, **options)
    with quiet():
        cases = {
            "three covariates": cav("dage + sex + age"),
            "100,000 rows": cav("dage", many_transplants()),
        }
    for name, model in cases.items():
        ours = effective_per_second(model)
        theirs = effective_per_second(model, nuts_sampler="nutpie")
        report(f"{name}, ours over nutpie's", ours / theirs, at_least=3)


def never_seen():
    """Twenty subjects, none of whom is seen to recover."""
    data = coverage.followed(np.tile([0.2, 0.05, 0.3], (20, 1)), np.random.default_rng(0))
    return pmm.MultiStateModel([*coverage.ARROWS, "ill -> well"], data, **coverage.COLUMNS)


def misclassified():
    arrows = ["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"]
    errors = ["1 -> 2", "2 -> 1", "2 -> 3", "3 -> 2"]
    return pmm.MultiStateModel(
        arrows, pmm.datasets.cav(), **CAV, exact_entry=4, misclassified=errors
    )


def spline():
    return transplant_model(pmm.datasets.cav_illness_death(), "s(years, k=6) + dage")


@benchmark
def agreement():
    """Long runs of both samplers, compared in NUTS's standard deviations."""
    cases = {
        "CAV": (cav("dage"), 14000, 8000),
        "splines": (spline(), 6000, 5000),
        "misclassified": (misclassified(), 14000, 8000),
        "a move never seen": (never_seen(), 9000, 7000),
    }
    for name, (model, our_draws, their_draws) in cases.items():
        with quiet():
            fits = [
                model.sample(our_draws, **QUIET),
                model.sample(their_draws, target_accept=0.9, **QUIET),
            ]
        print("  samplers:", *(fit.idata.posterior.attrs["sampler"] for fit in fits))
        least = min(fit.summary()["ess"].min() for fit in fits)
        report(f"{name}, least effective sample size", least, at_least=10_000)
        ours, theirs = (np.vstack(list(fit.idata.posterior["params"].values)) for fit in fits)
        sd = theirs.std(axis=0)
        shift = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / sd
        report(f"{name}, means", shift.max(), at_most=0.1)
        ends = [np.quantile(draws, [0.025, 0.975], axis=0) for draws in (ours, theirs)]
        report(f"{name}, ends", (np.abs(ends[0] - ends[1]) / sd).max(), at_most=0.2)
