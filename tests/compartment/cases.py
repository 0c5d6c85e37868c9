"""Outbreaks whose exact likelihoods are known, from a forward pass over every (S, I)."""

import re

import numpy as np
import pandas as pd

import pmc_markov as pmm

SIR = {"S -> I": "beta * I / N", "I -> R": "gamma"}
SMALL = {"beta": 1.3, "gamma": 0.45, "rho": 0.73}
SCHOOL = {"beta": 1.9, "gamma": 0.5, "rho": 0.92}
# The posterior of the small outbreak with rho = 0.73: the mean and sd of each logarithm.
POSTERIOR = {"beta": (0.2381, 0.3078), "gamma": (-0.9224, 0.2178)}


def small(flows=SIR, **options):
    data = pd.DataFrame({"day": range(1, 11), "y": [2, 5, 6, 11, 13, 9, 9, 4, 3, 2]})
    given = {"initial": {"S": 38, "I": 2, "R": 0}, "observe": {"y": "Poisson(rho * I + 0.01)"}}
    given |= {"data": data, "time": "day", "dt": 0.25}
    given |= (
        {"constants": {"N": 40}} if re.search(r"\bN\b", str([flows, options.get("define")])) else {}
    )
    return pmm.CompartmentModel(flows, **given | options)


def school(**options):
    given = {
        "initial": {"S": 762, "I": 1, "R": 0},
        "observe": {"in_bed": "Poisson(rho * I + 0.01)"},
    }
    given |= {"data": pmm.datasets.boarding_school(), "dt": 1 / 12, "constants": {"N": 763}}
    return small(**given | {"bounds": {"rho": (0, 1)}} | options)


def priors():
    import pymc as pm

    return {"beta": pm.LogNormal.dist(0, 0.7), "gamma": pm.LogNormal.dist(-0.7, 0.7)}


# The model, its parameters, the log-likelihood and its gradient.
EXACT = {
    "small": (small, SMALL, -21.8710926, [0.9572, -5.782, -0.18884]),
    "noise": (
        lambda: small(noise={"S -> I": "sigma"}),
        SMALL | {"sigma": 0.4},
        -22.2534608,
        [1.08197, -5.93097, -0.19885, -1.68784],
    ),
    "school": (school, SCHOOL, -63.9916104, [1.38145, -83.39189, 69.15737]),
}


def z_scores(model, params, value, gradient, particles=10_000, seeds=30, **options):
    """The errors of the mean likelihood and the mean gradient, in standard errors."""
    runs = [model.filter(params, particles, seed, **options) for seed in range(seeds)]
    ratios = np.exp([run.log_likelihood - value for run in runs])
    errors = np.c_[ratios - 1, np.array([run.gradient[list(params)] for run in runs]) - gradient]
    return errors.mean(axis=0) / errors.std(axis=0, ddof=1) * np.sqrt(seeds)


TOWNS = {"S -> I": "beta * I / N", "I -> R": "gamma"}, {"beta": 0.45, "gamma": 0.25}


def towns(data, sizes, **options):
    """Weekly reports from towns of these sizes, each with its own reporting share."""
    given = {"initial": {"S": "N - 20", "I": 20, "R": 0}, "time": "day", "dt": 1}
    given |= {"observe": {"cases": "NegativeBinomial(rho * flow(S, I) + 0.01, 30)"}}
    given |= {"group": "town", "specific": ["rho"], "bounds": {"rho": (0, 1)}}
    return pmm.CompartmentModel(TOWNS[0], data=data, constants={"N": sizes}, **given | options)


def simulated_towns(count, seed):
    """A model with its data, and the truth."""
    random, names = np.random.default_rng(seed), [f"town {k}" for k in range(count)]
    sizes = dict(zip(names, random.integers(5_000, 50_000, count).tolist()))
    truth = TOWNS[1] | {f"rho[{name}]": random.uniform(0.2, 0.6) for name in names}
    data = towns(None, sizes).simulate(truth, seed, times=7 * np.arange(1, 16))
    return towns(data, sizes), pd.Series(truth)


def wandering(data):
    """An outbreak whose log transmission rate takes a random walk."""
    return pmm.CompartmentModel(
        {"S -> I": "exp(log_beta) * I / N", "I -> R": "gamma"},
        initial={"S": 99_900, "I": 100, "R": 0},
        latent={"log_beta": ("b0", "Normal(log_beta, s * sqrt(dt))")},
        define={"Rt": "exp(log_beta) * S / N / gamma"},
        observe={"cases": "NegativeBinomial(0.5 * flow(S, I) + 0.01, 50)"},
        data=data, time="day", dt=1,
        constants={"N": 100_000, "gamma": 0.2}, bounds={"b0": (None, None)},
    )  # fmt: skip


def rt_is_covered(seed):
    """For each day of a simulated outbreak, whether the fit's 90% band holds the true Rt."""
    truth = wandering(None).simulate({"b0": -1.2, "s": 0.06}, seed, True, times=range(1, 61))
    fit = wandering(truth[["day", "cases"]]).fit({"b0": -1, "s": 0.1}, seed=seed, particles=1000)
    band = fit.states(level=0.9).sel(state="Rt")
    return (band["lower"].values <= truth["Rt"].values) & (
        truth["Rt"].values <= band["upper"].values
    )
