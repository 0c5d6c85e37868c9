"""Sampling, against a posterior that is known exactly."""

import numpy as np
import pymc as pm
import pytest

import pmc_markov as pmm
from tests.compartment.cases import POSTERIOR, priors, small


def assert_exact(draws):
    for name, (mean, sd) in POSTERIOR.items():
        logs = np.log(draws[name].values)
        assert abs(logs.mean() - mean) < 0.15 * sd and abs(logs.std() / sd - 1) < 0.15


def by_hand(particles):
    with pm.Model() as model:
        params = {
            "beta": pm.LogNormal("beta", 0, 0.7),
            "gamma": pm.LogNormal("gamma", -0.7, 0.7),
            "rho": 0.73,
        }
        pmm.ParticleLikelihood("cases", small(), params=params, particles=particles)
    return model


def test_sample():
    model = small(constants={"N": 40, "rho": 0.73})
    post = model.sample(2500, priors=priors(), seed=1, chains=2, progressbar=False)
    assert_exact(post.idata.posterior)
    assert post.idata.log_likelihood["observations"].shape == (2, 2500, 10)


def test_a_hand_written_model_with_a_noisy_filter():
    model = by_hand(particles=6)
    idata = pm.sample(
        6000,
        chains=2,
        cores=2,
        model=model,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert 0.3 < idata.sample_stats["seed_acceptance"].mean() < 0.65  # so the sd is near 1
    assert_exact(idata.posterior)
    assert (pm.draw(model["cases"], 2, random_seed=0) >= 0).all()


def test_plain_nuts_is_never_silent(uncompiled):
    with by_hand(particles=6) as model:
        with pytest.warns(pmm.ConvergenceWarning, match="NUTS would tune its step to nothing"):
            step = pm.NUTS([model["beta"], model["gamma"]])
        with pytest.raises(pmm.ModelError, match="wrong posterior"):
            pm.sample(step=step)
