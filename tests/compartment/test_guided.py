"""The corrected guide, from which a sampler proposes where filters are slow."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pmc_markov.compartment.fitting import guide, sampler_tuning
from pmc_markov.compartment.graph.sampler import advice
from pmc_markov.compartment.likelihoods import surrogate
from tests.compartment.cases import SCHOOL, school, simulated_towns


def test_a_noisy_row_does_not_spoil_the_regression_of_the_quiet_ones():
    random = np.random.default_rng(0)
    features, slopes = random.normal(size=(40, 8)), random.normal(size=8)
    targets = np.c_[5 + features * slopes, 3 * random.normal(size=40)]
    ours = surrogate.summed_regressions(features, targets)
    plain = np.linalg.lstsq(np.c_[features, np.ones(40)], targets.sum(axis=1))[0][:-1]
    assert np.linalg.norm(ours - slopes) < np.linalg.norm(plain - slopes) / 2
    assert_allclose(surrogate.summed_regressions(np.ones((40, 8)), targets), 0)


@pytest.mark.slow
def test_the_correction_predicts_the_filter_at_points_that_it_has_not_seen():
    model, random = school(), np.random.default_rng(0)
    likelihood, names = model._likelihood, model.parameter_names
    thetas = np.array([SCHOOL[name] for name in names]) * np.exp(random.normal(0, 0.025, (90, 3)))
    rows = np.array(list(likelihood.terms(thetas, 20_000, range(90))))
    plain = likelihood.approximation.surrogate([], [])
    before, after = (
        np.var(rows[50:].sum(axis=1) - each(thetas[50:]) / surrogate._TEMPERED)
        for each in (plain, plain.fitted(thetas[:50], rows[:50]))
    )
    assert after < before / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmc_markov.ConvergenceWarning")
def test_a_guided_chain_takes_towns_and_fixed_parameters(monkeypatch, uncompiled):
    monkeypatch.setattr(guide, "DEAR", 0)
    monkeypatch.setattr(sampler_tuning, "_DEAR", 0)
    model, truth = simulated_towns(2, seed=0)
    options = {"chains": 1, "particles": 300, "progressbar": False, "seed": 1}
    post = model.sample(30, priors="flat", start=truth, fixed={"gamma": 0.25}, **options)
    assert post.idata.sample_stats["guide_used"].all()
    free = post.summary().drop("gamma")
    assert (abs(free["estimate"] - truth[free.index]) < 4 * free["se"]).all()


@pytest.mark.parametrize("rate, more_particles", [(0.4, False), (0.1, True)])
def test_a_slow_guided_chain_is_not_blamed_on_the_gradient(rate, more_particles):
    text = advice(xr.Dataset({"seed_acceptance": rate, "gradient_used": False, "guide_used": True}))
    assert "Gaussian approximation" in text and "gradient" not in text
    assert ("particles" in text) == more_particles
