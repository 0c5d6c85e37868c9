"""`pm.find_MAP` and `pmm.laplace` on particle likelihoods, as a PyMC user calls them."""

import functools
import warnings
from unittest import mock

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

import pmc_markov as pmm
from pmc_markov.inference.graph import laplace
from tests.benchmarks.harness import benchmark, quiet, report, seconds
from tests.compartment import exact, field
from tests.compartment.cases import school

STARTS, FURTHEST, PRIOR_SD = 10, 3.0, 1.0
# Each model, and parameters near its maximum.
CASES = {
    "school": (lambda: school(dt=0.25), {"beta": 1.93, "gamma": 0.51, "rho": 0.97}),
    "Consett": (field.consett, field.CONSETT),
    "Ricker": (field.ricker, {"r": 40.0, "sigma": 0.28, "phi": 10.2}),
}


@functools.cache
def reference(case):
    """A smooth log-likelihood near the top: a quartic in the logarithms, fitted to plain filters.

    It uses no gradient and no approximation. Its points come from the filter's own likelihood, by
    rounds of resampling.
    """
    build, near = CASES[case]
    model, random = build(), np.random.default_rng(0)
    ceiling = np.array([0.0 if name in ("rho", "eta") else np.inf for name in near])

    def heights(points, particles):
        rows = (dict(zip(near, np.exp(x))) for x in points)
        with quiet():
            return np.array([model.log_likelihood(x, particles, random) for x in rows])

    centre, spread = np.log(list(near.values())), 0.03**2 * np.eye(3)
    for count, particles in [(120, 500)] * 10 + [(700, 3000)]:
        points = random.multivariate_normal(centre, 3 * spread, 4 * count)
        points = points[(points < ceiling).all(axis=1)][:count]
        values = heights(points, particles)
        weights = special.softmax(values / 3)
        centre, spread = weights @ points, np.cov(points.T, aweights=weights)
    kept = values > values.max() - 10
    powers = np.array([p for p in np.ndindex(5, 5, 5) if sum(p) <= 4])
    whiten = np.linalg.inv(np.linalg.cholesky(spread)).T

    def features(x):
        return (((x - centre) @ whiten)[..., None, :] ** powers).prod(axis=-1)

    coefficients = np.linalg.lstsq(features(points[kept]), values[kept])[0]
    return model, points[kept], lambda x: features(x) @ coefficients


def shortfall(case, log_prior, found):
    """How far the log density at `found` lies below the mode's. Both heights are by filters."""
    model, points, surface = reference(case)
    names = list(CASES[case][1])

    def density(x):
        return surface(x) + log_prior(np.exp(x))

    centre, root = points.mean(axis=0), np.linalg.cholesky(np.cov(points.T))

    def depth(z):
        # A polynomial means nothing away from its points, so the search stays among them.
        x = centre + root @ z
        return -density(x) if z @ z < 9 and (x <= points.max(axis=0) + 1e-9).all() else np.inf

    first = min(np.linalg.solve(root, (points - centre).T).T, key=depth)
    mode = np.exp(centre + root @ optimize.minimize(depth, first, method="Nelder-Mead").x)

    def height(theta):
        with quiet():
            value = model.log_likelihood(dict(zip(names, theta)), 20_000, 1)
        return value + log_prior(theta)

    short = height(mode) - height(np.array([float(found[name]) for name in names]))
    # Far below zero, the reference has missed the mode. It can then judge nothing, which is a miss.
    return short if short > -0.3 else np.nan


def by_hand(case, number):
    """A model whose priors are centred up to a factor of 3 away, and their log density."""
    (build, near), priors = CASES[case], []
    factors = FURTHEST ** np.random.default_rng(number).uniform(-1, 1, len(near))
    with pm.Model() as model:
        params = {}
        for (name, value), factor in zip(near.items(), factors):
            if name in ("rho", "eta"):
                mean = min(value * factor, 0.9)
                shapes = 1.5 * np.array([mean, 1 - mean]) / min(mean, 1 - mean)
                params[name] = pm.Beta(name, *shapes)
                priors.append(stats.beta(*shapes))
            else:
                params[name] = pm.LogNormal(name, np.log(value * factor), PRIOR_SD)
                priors.append(stats.lognorm(PRIOR_SD, scale=value * factor))
        pmm.ParticleLikelihood("reports", build(), params)
    return model, lambda theta: sum(prior.logpdf(x) for prior, x in zip(priors, theta))


def find_map(model):
    with quiet():
        return pm.find_MAP(model=model, progressbar=False)


@benchmark
def find_map_on_filters():
    """How far below the mode's log density `pm.find_MAP` ends, with its defaults."""
    for case in ("school", "Consett"):
        names = list(CASES[case][1])
        wide = np.array([name not in ("rho", "eta") for name in names])
        found = find_map(CASES[case][0]().to_pymc())
        short = shortfall(case, lambda x, wide=wide: stats.lognorm.logpdf(x[wide], 3).sum(), found)
        report(f"{case}, to_pymc()", short, at_most=3)
        models = [by_hand(case, number) for number in range(STARTS)]
        shorts = np.array([shortfall(case, prior, find_map(model)) for model, prior in models])
        print("  ", shorts.round(1))
        report(f"{case}, hand-written models within 3", (shorts < 3).sum(), at_least=8)


@benchmark
def laplace_on_filters():
    """The same for `pmm.laplace`, from the hand-written models' initial points."""
    for case in CASES:
        shorts, warned = np.zeros(STARTS), np.zeros(STARTS, bool)
        for number in range(STARTS):
            model, prior = by_hand(case, number)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = pmm.laplace(model, seed=number)
            warned[number] = any(x.category is pmm.ConvergenceWarning for x in caught)
            shorts[number] = shortfall(case, prior, fit.params)
        print("  ", shorts.round(2), "warned:", np.flatnonzero(warned))
        report(f"{case}, within 0.5", (shorts < 0.5).sum(), at_least=9)
        report(f"{case}, further and not warned of", (~(shorts < 0.5) & ~warned).sum(), at_most=0)


@benchmark
def errors():
    """The standard errors of `pmm.laplace` over ten seeds, against exact likelihoods."""
    for name, case in {"small epidemic": exact.small_case, "Gaussian": exact.gaussian_case}.items():
        model, log_density, _, start = case()
        se = exact.mode_of(log_density, start)[2]
        ratios = [pmm.laplace(model, seed=seed).summary()["se"] / se for seed in range(STARTS)]
        report(f"{name}, worst relative error", np.abs(np.array(ratios) - 1).max(), at_most=0.15)


@benchmark
def speed():
    """`pmm.laplace` on the boarding school against `fit()`, without compiling."""
    model = CASES["school"][0]()
    graph = model.to_pymc()
    compiled = laplace.FlatModel(graph)
    with quiet(), mock.patch.object(laplace, "FlatModel", lambda _: compiled):
        ours = sum(seconds(lambda k=k: pmm.laplace(graph, seed=k), 1) for k in range(5))
        theirs = sum(seconds(lambda k=k: model.fit(seed=k), 1) for k in range(5))
    report("laplace, seconds", ours / 5)
    report("laplace over fit()", ours / theirs, at_most=1)
