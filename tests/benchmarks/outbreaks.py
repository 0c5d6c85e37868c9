"""The field's standard models: measles in three towns, cholera in Dhaka, and the Ricker map."""

import functools
import json
import time
from dataclasses import replace

import numpy as np
from scipy import special

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, pypomp, quiet, report, seconds, threads
from tests.compartment import field

PUBLISHED_DHAKA = -3748.6
WANTED = {"London": -3805, "Halesworth": -321, "Dhaka": -3752}


def peer():
    return json.loads(pypomp("field") or "null")


@functools.cache
def cases():
    """Each model and its published parameters. Dhaka's data come with pypomp."""
    found = {
        town: (field.measles(*pmm.datasets.measles(town)), params)
        for town, params in field.TOWNS.items()
    }
    if theirs := peer():
        covariates = {k.replace("seas", "seas_"): v for k, v in theirs["covariates"].items()}
        found["Dhaka"] = field.dhaka(theirs["data"], covariates), field.DHAKA
    return found


def judged(model, params, runs=4):
    values = [model.log_likelihood(params, 10_000, 1000 + seed) for seed in range(runs)]
    return special.logsumexp(values) - np.log(runs)


@benchmark
def published():
    """The log of the mean likelihood at the published values."""
    for name, (model, params) in cases().items():
        right = field.INDEPENDENT.get(name, PUBLISHED_DHAKA)
        value = judged(model, params, 8)
        report(f"{name}, {value:.1f}, off by", abs(value - right), at_most=1 + (name != "Dhaka"))


@benchmark
def speed():
    """pypomp's own models against ours, with 1,000 particles."""
    if not (theirs := peer()):
        return
    models = cases()
    for what, name, method, least in (
        ("London", "London", "log_likelihood", 3),
        ("Dhaka", "Dhaka", "log_likelihood", 3),
        ("Dhaka's gradient", "Dhaka", "filter", 2),
    ):
        model, params = models[name]
        with quiet():
            ours = seconds(functools.partial(getattr(model, method), params, 1000, 1))
        title = (
            f"{what}: pypomp {theirs['version']} takes {theirs[what]:.3f} s, over our {ours:.3f}"
        )
        report(title, theirs[what] / ours, at_least=least)


@benchmark
def looking_ahead(runs=100, particles=250):
    """The filter that looks ahead against the plain one, on one thread. Its guide is paid for."""
    models = cases()
    # London's model with a twentieth of its people, and simulated reports.
    data, covariates = pmm.datasets.measles("London")
    smaller = covariates.assign(pop=covariates["pop"] / 20, birthrate=covariates["birthrate"] / 20)
    params = field.TOWNS["London"]
    reports = field.measles(data, smaller).simulate(params, seed=0)["cases"].to_numpy()
    models["a middling town"] = field.measles(data.assign(cases=reports), smaller), params
    for name, (model, params) in models.items():
        theta, costs, spreads = model._theta(params), [], []
        for ahead in (frozenset(), frozenset([0])):
            run = functools.partial(replace(model._likelihood, ahead=ahead).evaluate, theta)
            with threads(1):
                costs.append(seconds(functools.partial(run, particles, 0)))
            values = [run(particles, seed).log_likelihood.sum() for seed in range(runs)]
            spreads.append(np.std(values, ddof=1))
        chosen = model._likelihood.quieted(theta, particles).looks_ahead
        print(f"  {name}: the plain sd is {spreads[0]:.2f}; looks ahead by default: {chosen}")
        london = name == "London"
        report(f"{name}, sd", spreads[1], at_most=1.3 if london else None)
        gain = spreads[0] ** 2 * costs[0] / (spreads[1] ** 2 * costs[1])
        report(f"{name}, gain in variance times cost", gain, at_least=10 if london else None)


def rough(name, params, random):
    start = {}
    for key, value in params.items():
        if name == "Dhaka" or key == "alpha":
            start[key] = value * (1 + random.uniform(-1, 1) * (0.1 if name == "Dhaka" else 0.05))
        else:
            start[key] = value * 2 ** random.uniform(-1, 1)
    return start | {key: min(start[key], 0.95) for key in field.SHARES if key in start}


def _fits(name, starts, wanted, least, units):
    """Fit from each start with a seed of its own, and judge the ends by fresh filters."""
    model, values, times = cases()[name][0], [], []
    for seed, start in enumerate(starts):
        began = time.perf_counter()
        with quiet():
            fit = model.fit(start, seed=seed)
        times.append(time.perf_counter() - began)
        values.append(judged(model, fit.params, 3))
        print(f"  {values[-1]:.1f} in {times[-1]:.0f} s, converged {fit.converged}", flush=True)
    report(f"{name}, starts that reach {wanted}", sum(np.array(values) >= wanted), least)
    if theirs := peer():
        report(f"{name}, longest in pypomp's filters", max(times) / theirs["London"], at_most=units)


def _rough_starts(name):
    return [rough(name, cases()[name][1], np.random.default_rng(seed)) for seed in range(5)]


@benchmark
def london_fits():
    """fit() from the published values, and from five rough starts."""
    _fits("London", [field.TOWNS["London"]] * 5, -3803, 5, 50)
    _fits("London", _rough_starts("London"), WANTED["London"], 4, 50)


@benchmark
def fits():
    """fit() from five rough starts, for the models that have no guide to trust."""
    for name in set(cases()) - {"London"}:
        _fits(name, _rough_starts(name), WANTED[name], 4, 200)


def _against_known_posteriors():
    for name, (model, priors, right) in field.posterior_cases().items():
        began = time.perf_counter()
        post = model.sample(priors=priors, seed=1, progressbar=False)
        draws = {key: post.idata.posterior[key].values for key in right}
        report(f"{name}, seconds", time.perf_counter() - began)
        shift = max(abs(draws[key].mean() - mean) / sd for key, (mean, sd) in right.items())
        report(f"{name}, largest error of a mean, in sds", shift, at_most=0.2)
        ratio = max(abs(draws[key].std() / sd - 1) for key, (_, sd) in right.items())
        report(f"{name}, largest relative error of an sd", ratio, at_most=0.25)
        report(f"{name}, largest R-hat", post.summary()["r_hat"].max(), at_most=1.02)


@benchmark
def posteriors():
    """Default sample() against independent posteriors."""
    _against_known_posteriors()


@benchmark
def weighted_posteriors():
    """The same by importance sampling, which these quick filters would not be given."""
    with field.always_guided():
        _against_known_posteriors()


@benchmark
def london_posterior():
    """All 13 parameters, with priors that allow about a factor of 3 about the published values."""
    import pymc as pm

    model, params = cases()["London"]
    priors = {key: pm.LogNormal.dist(np.log(value), 0.5) for key, value in params.items()}
    priors |= {key: pm.Beta.dist(2, 2) for key in ("rho", "cohort", "amplitude")}
    tables = []
    for seed in (1, 2):
        began = time.perf_counter()
        post = model.sample(priors=priors, start=params, seed=seed, progressbar=False)
        took, table = time.perf_counter() - began, post.summary()
        print(post, flush=True)
        report("seconds", took)
        report("least effective sample size", table["ess"].min(), at_least=200)
        report("effective weights", post.idata.posterior.attrs["effective_weights"], at_least=200)
        report("Pareto's k", post.idata.posterior.attrs["pareto_k"], at_most=0.7)
        report("largest R-hat", table["r_hat"].max(), at_most=1.02)
        if theirs := peer():
            report("in pypomp's filters", took / theirs["London"], at_most=600)
        draws = post.idata.posterior["params"]
        tables.append(
            (draws.mean(["chain", "draw"]), draws.var(["chain", "draw"]) / table["ess"].values)
        )
    (first, its), (second, other) = tables
    gaps = abs(first - second) / np.sqrt(its + other)
    report(
        "largest gap between two seeds' means, in Monte Carlo errors", float(gaps.max()), at_most=3
    )
