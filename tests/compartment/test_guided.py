"""Where filters are slow: the guided search, and the posterior by importance sampling."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pmc_markov as pmm
from pmc_markov.compartment.fitting import iterated, search
from pmc_markov.compartment.graph.sampler import advice
from pmc_markov.compartment.sampling import surrogate
from pmc_markov.inference.samplers import importance
from tests.compartment import field
from tests.compartment.cases import SCHOOL, school, simulated_towns


def test_ridge_regression_finds_a_signal_and_not_noise():
    random = np.random.default_rng(0)
    features, slopes = random.normal(size=(200, 30)), random.normal(size=30)
    noise = random.normal(size=200)
    assert_allclose(surrogate.ridge(features, 5 + features @ slopes + noise), slopes, atol=0.3)
    plain = np.linalg.lstsq(features, noise)[0]
    assert np.linalg.norm(surrogate.ridge(features, noise)) < np.linalg.norm(plain) / 2
    assert_allclose(surrogate.ridge(np.ones((200, 8)), noise), 0)


def test_walkers_spread_along_a_thin_curved_ridge_before_they_are_called_settled():
    def density(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.2)

    random = np.random.default_rng(0)
    walkers = importance.Walkers(0.01 * random.normal(size=(128, 2)), random)
    assert not walkers.settle(density, 80).any()
    assert stats.kstest(walkers.walk(density, 400)[::100, :, 0].ravel(), "norm").pvalue > 0.01
    level = walkers.settle(lambda x: stats.norm.logpdf(x[:, 0]) - np.logaddexp(0, x[:, 1]), 80)
    assert level.tolist() == [False, True]  # the second has no end below


def test_pooled_draws_of_unnormalised_densities_are_weighted_rightly():
    random, laws = np.random.default_rng(0), [stats.norm(-1, 1), stats.norm(2, 2)]
    x = np.r_[laws[0].rvs(6000, random), laws[1].rvs(2000, random)]
    densities = np.array([law.logpdf(x) + constant for law, constant in zip(laws, [40, -7])])
    pooled = importance.log_mixture(densities, np.array([3, 1]))
    assert np.ptp(pooled - np.log(3 * laws[0].pdf(x) + laws[1].pdf(x))) < 0.1
    log_weights = stats.norm.logpdf(x, 0.5) - pooled
    chosen = importance.resampled(log_weights, 8000, random)
    assert_allclose(
        np.bincount(chosen, minlength=8000), 8000 * special.softmax(log_weights), atol=1
    )
    assert_allclose([x[chosen].mean(), x[chosen].std()], [0.5, 1], atol=0.05)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail_is_recovered(k):
    weights = stats.genpareto.rvs(k, size=40_000, random_state=0)
    assert importance.pareto_k(np.log(weights)) == pytest.approx(k, abs=0.15)


@pytest.mark.slow
def test_weighted_draws_cover_consetts_ridge_though_the_guide_does_not():
    model, priors, right = field.posterior_cases()["Consett"]
    with field.always_guided():
        post = model.sample(priors=priors, seed=1)
    draws = post.idata.posterior
    for name, (mean, sd) in right.items():
        assert abs(draws[name].mean() - mean) < 0.1 * sd and abs(draws[name].std() / sd - 1) < 0.1
    assert draws.attrs["pareto_k"] < 0.7 and post.converged
    assert post.summary()["ess"].min() < 1.2 * draws.attrs["effective_weights"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmc_markov.ConvergenceWarning")
def test_weighted_draws_take_towns_fixed_parameters_and_an_executor(uncompiled, tmp_path):
    model, truth = simulated_towns(2, seed=0)
    options = {"priors": "flat", "start": truth, "fixed": {"gamma": 0.25}, "seed": 1}
    with field.always_guided(), ThreadPoolExecutor(2) as pool:
        post, again = (
            model.sample(30, chains=1, particles=300, executor=executor, **options)
            for executor in (None, pool)
        )
    assert post.idata.sample_stats["guide_used"].all()
    free = post.summary().drop("gamma")
    assert (abs(free["estimate"] - truth[free.index]) < 4 * free["se"]).all()
    post.save(tmp_path / "fit")
    for other in (again, pmm.load(tmp_path / "fit")):
        assert_allclose(other.idata.posterior["params"], post.idata.posterior["params"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmc_markov.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::pmc_markov.IdentifiabilityWarning")
def test_a_search_that_is_led_astray_goes_back_to_a_point_that_it_passed(monkeypatch):
    model, climb, calls = school(dt=0.25), search.newton_rounds, []

    def astray(objective, guide, maximum, effort):
        calls.append(maximum)
        wrong = maximum._replace(centre=maximum.centre - 0.5, converged=True)
        return climb(objective, guide, maximum, effort) if len(calls) > 1 else iter([wrong])

    monkeypatch.setattr(search, "newton_rounds", astray)
    monkeypatch.setattr(iterated, "iterate", lambda *given: ())
    fit = model.fit(SCHOOL, seed=1)
    assert len(calls) == 2 and fit.log_likelihood > model.log_likelihood(SCHOOL) - 0.3


@pytest.mark.parametrize("rate, more_particles", [(0.4, False), (0.1, True)])
def test_uneven_weights_are_not_blamed_on_the_gradient(rate, more_particles):
    text = advice(xr.Dataset({"seed_acceptance": rate, "gradient_used": False, "guide_used": True}))
    assert "Gaussian approximation" in text and "gradient" not in text
    assert ("particles" in text) == more_particles
