"""Particle filters: exact values, hard fits, and speed against pypomp and a random walk."""

import time

import numpy as np
import pandas as pd

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, pypomp, quiet, report, seconds, threads
from tests.checks import find_map
from tests.compartment.cases import EXACT, SCHOOL, SIR, SMALL, school, small, z_scores


@benchmark
def exact():
    """50,000 particles and 40 seeds against exact values; and what alpha trades."""
    for name, (build, params, value, gradient) in EXACT.items():
        report(
            f"{name}, largest error in standard errors",
            np.abs(z_scores(build(), params, value, gradient, 50_000, 40)).max(),
            at_most=4,
        )
    model = school()
    for alpha in (1, 0.9, 0.5, 0):
        slopes = pd.Series(
            [model.filter(SCHOOL, 1000, seed, alpha).gradient["gamma"] for seed in range(400)]
        )
        print(
            f"  alpha {alpha}: gamma's gradient has bias {slopes.mean() + 83.39:.1f} and sd "
            f"{slopes.std():.1f}"
        )


@benchmark
def hand_written_map():
    """pm.find_MAP with 2,000 particles, against the exact log posterior of the small outbreak."""
    from scipy import optimize, stats

    from tests.compartment.test_pymc import by_hand

    counts = np.arange(41)
    s, i, new = np.meshgrid(counts, counts, counts, indexing="ij")

    def log_posterior(x):
        infect = stats.binom.pmf(new, s, -np.expm1(-x[0] * i / 160))
        recover = stats.binom.pmf(counts[:, None] - counts, counts[:, None], -np.expm1(-x[1] / 4))
        p = np.zeros((41, 41))
        p[38, 2] = 1
        for y in small()._ensemble.observed[:, 0]:
            for _ in range(4):
                after = np.zeros((41, 41))
                for k in counts[:39]:
                    after[: 41 - k, k:] += ((p * infect[:, :, k]) @ recover)[k:, : 41 - k]
                p = after
            p = p * stats.poisson.pmf(y, 0.73 * counts + 0.01)
        return np.log(p.sum()) + stats.lognorm.logpdf(x, 0.7, scale=np.exp([0, -0.7])).sum()

    found = find_map(by_hand(2000))
    best = optimize.minimize(
        lambda x: -log_posterior(x), [1.2, 0.4], method="Nelder-Mead", tol=1e-3
    )
    report(
        "below the exact maximum by",
        -best.fun - log_posterior([found["beta"], found["gamma"]]),
        at_most=0.1,
    )


@benchmark
def poor_starts():
    """The boarding school from five starts, each off by a factor of up to 3."""
    model, values = school(), []
    starts = [(3, 3, 1 / 3), (1 / 3, 3, 1), (3, 1 / 3, 0.5), (1 / 3, 1 / 3, 1 / 3), (0.5, 2, 0.7)]
    for seed, factors in enumerate(starts):
        began = time.perf_counter()
        with quiet():
            fit = model.fit(pd.Series(SCHOOL) * factors, seed=seed)
        print(
            f"  {fit.params.round(3).to_dict()}, {fit.log_likelihood:.2f}, converged "
            f"{fit.converged}, {time.perf_counter() - began:.0f} s"
        )
        values.append(fit.log_likelihood)
    report("range of the log-likelihoods", np.ptp(values), at_most=0.5)


def seir(data):
    return pmm.CompartmentModel(
        {
            "-> S": "mu * N",
            "S -> E": "beta * exp(amp * season) * (I + 2) / N",
            "E -> I": 0.9,
            "I -> R": "gamma",
        }
        | {f"{state} ->": "mu" for state in "SEIR"},
        noise={"S -> E": "sigma"},
        initial={"S": 100_000, "E": 300, "I": 300, "R": 899_400},
        observe={"cases": "NegativeBinomial(rho * flow(E, I) + 0.1, k)"},
        data=data,
        time="week",
        dt=0.25,
        constants={"N": 1e6, "mu": 0.0004, "gamma": 1.0},
        covariates=pd.DataFrame(
            {"week": range(520), "season": np.cos(2 * np.pi * np.arange(520) / 52)}
        ),
        bounds={"rho": (0, 1)},
    )


@benchmark
def ten_years():
    """An SEIR model with noise and a covariate, from 520 weekly reports on a million people."""
    truth = pd.Series({"beta": 10.0, "amp": 0.15, "sigma": 0.1, "rho": 0.4, "k": 25.0})
    data = seir({"week": range(1, 521), "cases": 0}).simulate(truth, seed=1)
    start = truth * [1.3, 0.6, 2, 0.7, 0.4]
    fit = seir(data).fit(start, seed=1)
    print(fit)
    report("seconds", seconds(lambda: seir(data).fit(start, seed=1), 1, warm=False))
    report(
        "largest error in standard errors",
        ((fit.params - truth) / fit.summary()["se"]).abs().max(),
        at_most=3,
    )


@benchmark
def speed():
    """The boarding school with 10,000 particles."""
    model = school()
    both = seconds(lambda: model.filter(SCHOOL, 10_000, 1), 15)
    value = seconds(lambda: model.log_likelihood(SCHOOL), 15)
    report("value and gradient, seconds", both)
    with threads(1):
        report("that on one thread", seconds(lambda: model.filter(SCHOOL, 10_000, 1)))
    report("over the value alone", both / value, at_most=1.5)
    report(
        "time for ten times the particles",
        seconds(lambda: model.filter(SCHOOL, 100_000, 1), 3) / both,
        at_most=12,
    )
    fine = school(dt=1 / 120)
    report(
        "time for ten times the steps",
        seconds(lambda: fine.filter(SCHOOL, 10_000, 1), 3) / both,
        at_most=12,
    )
    if output := pypomp("school"):
        print(f"  {output}")
        theirs = float(output.split()[-1])
        report("pypomp's value alone, over our value and gradient", theirs / both, at_least=2)


def random_walk(model, priors, post, count):
    """Particle MCMC with the best-scaled proposal, taken free of charge from our own posterior."""
    logs = np.log(post.idata.posterior["params"].values.reshape(-1, len(priors)))
    random = np.random.default_rng(0)
    root = np.linalg.cholesky(np.cov(logs.T)) * 2.38 / np.sqrt(len(priors))
    x = logs.mean(axis=0)
    here = -np.inf
    path = []
    for seed in range(count):
        trial = x + root @ random.normal(size=len(x))
        run = model._likelihood.evaluate(np.exp(trial), post.particles, seed)
        value = run.log_likelihood.sum()
        value += -0.5 * (((trial - np.log(list(priors.values()))) / 0.5) ** 2).sum()
        x, here = (trial, value) if np.log(random.random()) < value - here else (x, here)
        path.append(x)
    return np.array(path)


@benchmark
def effective_samples():
    """Effective samples a second after tuning, on one core, with 3 and with 10 parameters."""
    import pymc as pm
    import xarray as xr

    from pmc_markov.graph.versions import diagnostics

    weekly = " + ".join(f"b{k} * (floor(time) % 8 == {k})" for k in range(8))
    ten = small(SIR | {"S -> I": f"({weekly}) * I / N"}, initial={"S": 38, "I": 2, "R": 0})
    for model in (small(), ten):
        centres = {name: SMALL.get(name, 1.3) for name in model.parameter_names}
        priors = {name: pm.LogNormal.dist(np.log(centre), 0.5) for name, centre in centres.items()}
        with threads(1), quiet():
            post = model.sample(2000, priors=priors, seed=1, chains=2, cores=1, progressbar=False)
            clock = post.idata.sample_stats["perf_counter_start"]
            elapsed = float((clock.max("draw") - clock.min("draw")).sum())
            ours = post.summary()["ess"].min() / elapsed
            random_walk(model, centres, post, 2)
            began, path = time.perf_counter(), random_walk(model, centres, post, 20_000)
            took = time.perf_counter() - began
        walk = xr.Dataset({"x": (("chain", "draw", "p"), path.reshape(2, -1, len(centres)))})
        report(f"{len(centres)} parameters, ParticleNUTS", ours)
        report(
            f"{len(centres)} parameters, random walk", float(diagnostics(walk)[1]["x"].min()) / took
        )
