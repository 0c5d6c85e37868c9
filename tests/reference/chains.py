"""Models whose likelihoods have short formulas: counts of moves, and hidden chains."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

import pmc_markov as pmm
from tests.reference.plain import Comparison, pick


def counts(random):
    """Counts of moves over several cycles, or over a stretch of continuous time."""
    size, gap = int(random.integers(2, 5)), int(random.integers(2, 6))
    rates = random.uniform(0.02, 0.1, (size, size)) * (1 - np.eye(size))
    table = random.multinomial(400, linalg.expm(gap * (rates - np.diag(rates.sum(axis=1)))))
    is_continuous = pick(random, False, True)
    yield {"counts": table.tolist(), "gap": gap, "continuous": is_continuous}
    model = pmm.GeneratorModel(table, gap) if is_continuous else pmm.CycleModel(table, gap)
    fit = model.fit()
    matrix = np.asarray(fit.rates()["estimate"] if is_continuous else fit.matrix)
    step = linalg.expm(matrix) if is_continuous else matrix
    value = special.xlogy(table, np.linalg.matrix_power(step, gap)).sum()
    yield Comparison("log-likelihood", fit.log_likelihood, value, 1e-6)
    got = fit.transition_probabilities(7)["estimate"]
    yield Comparison("chances", got, np.linalg.matrix_power(step, 7), 1e-9)


@functools.cache
def _hidden_log_likelihood():
    import pytensor
    import pytensor.tensor as pt

    given = [pt.dvector(), pt.dtensor3(), pt.dmatrix()]
    return pytensor.function(given, pmm.math.hidden_log_likelihood(*given), mode="FAST_COMPILE")


def hidden(random):
    """A hidden chain whose matrices change, by a sum over every path."""
    size, length = int(random.integers(2, 4)), int(random.integers(2, 7))
    initial = random.dirichlet(np.ones(size))
    matrices = random.dirichlet(np.full(size, 0.3), (length - 1, size))
    logs = random.normal(0, pick(random, 1, 400), (length, size))
    yield {"states": size, "steps": length}
    paths, steps = np.array([*itertools.product(range(size), repeat=length)]), np.arange(length)
    each = np.log(initial[paths[:, 0]]) + logs[steps, paths].sum(axis=1)
    each += np.log(matrices[steps[:-1], paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    got = _hidden_log_likelihood()(initial, matrices, logs)
    yield Comparison("log-likelihood", got, special.logsumexp(each), 1e-8)


def state_space(random):
    """A particle filter of a linear Gaussian series with gaps, against the joint normal density."""
    params = {"phi": random.uniform(0.2, 0.95), "s": random.uniform(0.3, 1)}
    lags = np.subtract.outer(np.arange(10), np.arange(10))
    root = params["s"] * np.tril(params["phi"] ** np.maximum(lags, 0))
    covariance, seen = root @ root.T + np.eye(10), np.r_[True, random.random(9) < 0.8]
    y = np.where(seen, random.multivariate_normal(np.zeros(10), covariance), np.nan)
    yield params
    model = pmm.StateSpaceModel(
        initial={"x": 0},
        step={"x": "Normal(phi * x, s)"},
        observe={"y": "Normal(x, 1)"},
        data=pd.DataFrame({"time": range(1, 11), "y": y}),
    )
    value = stats.multivariate_normal.logpdf(y[seen], None, covariance[np.ix_(seen, seen)])
    yield Comparison("log-likelihood", model.log_likelihood(params, 100_000, 1), value, 0.1)
