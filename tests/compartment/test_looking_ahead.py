"""The filter that looks ahead: unbiased whatever its tables hold, and used only where it gains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmc_markov as pmm
from pmc_markov.compartment.likelihoods import engine, particle
from pmc_markov.compartment.likelihoods.engine import Engine
from tests.compartment import field

WALK = np.array([0.3, 1.4, np.nan, 4.9, 5.2, 3.1, 3.3, 0.4])


def random_walk():
    """Four steps to a row, and precise reports that a blind particle seldom comes near."""
    return pmm.StateSpaceModel(
        {"x": "Normal(0, 1)"},
        {"x": "Normal(x, sigma * sqrt(dt))"},
        {"y": "Normal(x, 0.5)"},
        data={"time": range(1, 9), "y": WALK},
        time="time",
        start_time=0,
        dt=0.25,
    )


def walks_terms(sigma):
    """Each row's log-likelihood given the earlier ones, from the joint normal of the reports."""
    seen = ~np.isnan(WALK)
    times = np.arange(1, 9)[seen]
    root = np.linalg.cholesky(1 + sigma**2 * np.minimum.outer(times, times) + 0.25 * np.eye(7))
    terms = np.zeros(8)
    terms[seen] = stats.norm.logpdf(np.linalg.solve(root, WALK[seen])) - np.log(np.diag(root))
    return terms


def assert_unbiased(values, exact):
    ratios = np.exp(np.array(values) - exact)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < 0.05 and abs(ratios.mean() - 1) < 3.5 * error


def test_a_random_walk_against_its_joint_normal():
    run, exact = Engine(random_walk()._ensemble.first), walks_terms(0.8)
    ahead = np.array([run.look_ahead([0.8], 64, seed).log_likelihood for seed in range(400)])
    plain = [run.filter([0.8], 64, seed)[0].log_likelihood.sum() for seed in range(400)]
    assert_unbiased(ahead.sum(axis=1), exact.sum())
    assert ahead.sum(axis=1).var() < np.var(plain) / 10
    # The guide is exact here, but for its loosening, so it shares the sum rightly among the rows.
    assert_allclose(special.logsumexp(ahead, axis=0) - np.log(400), exact, atol=0.03)


def test_tables_for_other_parameters_leave_it_unbiased(monkeypatch):
    right = engine.twist
    monkeypatch.setattr(engine, "twist", lambda system, theta: right(system, 1.6 * theta))
    run = Engine(random_walk()._ensemble.first)
    values = [run.look_ahead([0.8], 200, seed).log_likelihood.sum() for seed in range(500)]
    assert_unbiased(values, walks_terms(0.8).sum())


def test_gamma_noise_against_sums_of_negative_binomials():
    """Arrivals under gamma noise are negative binomial, and A holds them all."""
    reports, rate, sigma = [9, 41, 47], 30.0, 0.6
    model = pmm.CompartmentModel(
        {"-> A": "c"},
        noise={"-> A": "s"},
        initial={"A": 0},
        observe={"y": "Poisson(0.5 * A + 0.1)"},
        data={"time": [1, 2, 3], "y": reports},
        time="time",
        start_time=0,
        dt=0.25,
    )
    counts = np.arange(400)
    arrivals = stats.nbinom.pmf(counts, sigma**-2, 1 / (1 + rate * sigma**2))
    chances = 1.0 * (counts == 0)
    for y in reports:
        chances = np.convolve(chances, arrivals)[:400] * stats.poisson.pmf(y, 0.5 * counts + 0.1)
    run, theta = Engine(model._ensemble.first), model._theta({"c": rate, "s": sigma})
    values = [run.look_ahead(theta, 200, seed).log_likelihood.sum() for seed in range(600)]
    assert_unbiased(values, np.log(chances.sum()))


def test_it_is_chosen_only_where_filters_are_dear_and_noisy(monkeypatch):
    likelihood, theta = random_walk()._likelihood, np.array([0.8])
    assert not likelihood.quieted(theta, 100).looks_ahead
    monkeypatch.setattr(particle, "DEAR", 0)
    quiet = likelihood.quieted(theta, 100)
    assert quiet.looks_ahead and quiet.only(0).looks_ahead
    assert not likelihood.quieted(theta, 10**6).looks_ahead
    # A gradient is always the plain filter's.
    assert_allclose(*(x.evaluate(theta, 100, 1, 1.0).log_likelihood for x in (quiet, likelihood)))


@pytest.mark.slow
def test_london_looks_ahead_and_halesworth_does_not(dataset):
    for town, params in field.TOWNS.items():
        model = field.measles(*dataset("measles", town))
        chosen = model._likelihood.quieted(model._theta(params), 250).looks_ahead
        assert chosen == (town == "London")
        if chosen:
            values = [model.log_likelihood(params, 500, seed) for seed in range(6)]
            assert np.mean(values) == pytest.approx(field.INDEPENDENT[town], abs=1.5)
