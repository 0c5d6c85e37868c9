"""Simulators that several tests use. They are at the top level, so they pickle."""

import numpy as np

import pmc_markov as pmm

BOUNDS = {"beta": (0.05, 1.0), "delta": (0.02, 0.5)}
BEST = {
    "beta": 0.299,
    "delta": 0.084,
}  # for Hagelloch, by a response surface; the mean there is -684
FLOWS = {"S -> I": "beta * I / N", "I -> R": "delta"}


def measles(observed):
    simulate = pmm.gillespie(FLOWS, {"S": 187, "I": 1, "R": 0}, range(55), constants={"N": 188})
    return pmm.SimulatorModel(
        simulate, observed, log_likelihood=pmm.beta_binomial(188), bounds=BOUNDS
    )


def took_off(run):
    return run.max() >= 20


X = np.linspace(-1, 1, 25)
Y = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.5, 25)


def line(params, rng):
    return rng.normal(params["a"] + params["b"] * X, 0.5)


def squares(observed, simulated):
    return -((observed - simulated) ** 2).sum() / (2 * 0.5**2)


def regression(simulate=line):
    return pmm.SimulatorModel(
        simulate, Y, log_likelihood=squares, bounds={"a": (-5, 5), "b": (-5, 5)}
    )
