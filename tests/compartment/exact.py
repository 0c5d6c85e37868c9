"""Plain likelihoods that share no code with the package, and their modes and standard errors."""

import numpy as np
import pymc as pm
from scipy import optimize, stats

import pmc_markov as pmm
from tests.compartment.cases import small

SMALL_REPORTS = [2, 5, 6, 11, 13, 9, 9, 4, 3, 2]
LENGTH = 80
STEPS, ERRORS = np.random.RandomState(2).normal(size=(2, LENGTH))
SERIES = np.convolve(STEPS, 0.8 ** np.arange(LENGTH))[:LENGTH] + ERRORS


def small_epidemic(beta, gamma, rho=0.73):
    """The log-likelihood of `cases.small`, by a forward pass over every (S, I)."""
    n = np.arange(41)
    s, i = np.meshgrid(n, n, indexing="ij")
    infected = stats.binom.pmf(n[:, None, None], s, -np.expm1(-beta * i / 40 * 0.25))
    staying = stats.binom.pmf(n[None], n[:, None], np.exp(-gamma * 0.25))
    chance, total = 1.0 * ((s == 38) & (i == 2)), 0.0
    for report in SMALL_REPORTS:
        for _ in range(4):
            after = np.zeros_like(chance)
            for new in n:
                after[: 41 - new, new:] += ((chance * infected[new]) @ staying)[new:, : 41 - new]
            chance = after
        chance = chance * stats.poisson.pmf(report, rho * i + 0.01)
        total, chance = total + np.log(chance.sum()), chance / chance.sum()
    return total


def autoregression(phi, sigma, tau):
    """The log-likelihood of a noisy AR(1) that starts at zero, from its joint normal."""
    lags = np.subtract.outer(np.arange(LENGTH), np.arange(LENGTH))
    weights = sigma * np.tril(phi ** np.abs(lags))
    return stats.multivariate_normal.logpdf(
        SERIES, cov=weights @ weights.T + tau**2 * np.eye(LENGTH)
    )


def mode_of(log_density, start):
    """The mode, the height there, and the standard errors, all on the parameters' own scale."""
    options = {"xatol": 1e-6, "fatol": 1e-9}
    found = optimize.minimize(
        lambda x: -log_density(*x), start, method="Nelder-Mead", options=options
    )
    steps = 1e-3 * np.eye(len(start))

    def curvature(a, b):
        corners = [found.x + a + b, found.x + a - b, found.x - a + b, found.x - a - b]
        return np.dot([-1, 1, 1, -1], [log_density(*x) for x in corners]) / 4e-6

    information = [[curvature(a, b) for a in steps] for b in steps]
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(information)))


def small_case(particles=1000):
    """A PyMC model, its exact log density and log-likelihood, and a start near their mode."""
    with pm.Model() as model:
        beta, gamma = pm.LogNormal("beta", 0, 0.7), pm.LogNormal("gamma", -0.7, 0.7)
        params = {"beta": beta, "gamma": gamma, "rho": 0.73}
        pmm.ParticleLikelihood("cases", small(), params, particles)

    def log_density(beta, gamma):
        priors = stats.lognorm.logpdf([beta, gamma], 0.7, scale=np.exp([0, -0.7]))
        return small_epidemic(beta, gamma) + priors.sum()

    return model, log_density, small_epidemic, [1.2, 0.4]


def gaussian_case(particles=1000):
    """The same for a linear Gaussian model, whose priors are flat."""
    process = pmm.StateSpaceModel(
        {"x": 0},
        {"x": "Normal(phi * x, sigma)"},
        {"y": "Normal(x, tau)"},
        data={"time": range(1, LENGTH + 1), "y": SERIES},
        time="time",
        bounds={"phi": (None, None)},
    )
    with pm.Model() as model:
        params = {"phi": pm.Flat("phi"), "sigma": pm.HalfFlat("sigma"), "tau": pm.HalfFlat("tau")}
        process.observe("y", params, particles)
    return model, autoregression, autoregression, [0.5, 0.8, 0.8]
