"""Sampling, against a posterior that is known exactly."""

import numpy as np
import pymc as pm
import pytest

import pmc_markov as pmm
from pmc_markov.core import progress
from tests.compartment import field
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


@pytest.mark.slow
def test_sample():
    model = small(constants={"N": 40, "rho": 0.73})
    post = model.sample(2500, priors=priors(), seed=1, chains=2, progressbar=False)
    assert_exact(post.idata.posterior)
    assert post.idata.log_likelihood["observations"].shape == (2, 2500, 10)


@pytest.mark.slow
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


@pytest.mark.slow
def test_nuts_can_be_kept_and_is_exact(uncompiled):
    with by_hand(particles=100):
        step = pmm.ParticleNUTS(keep_nuts=True, max_treedepth=3)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(1500, tune=200, step=step, random_seed=1, **options)
    assert idata.sample_stats["gradient_used"].all()
    assert_exact(idata.posterior)


def test_plain_nuts_is_never_silent(uncompiled):
    with by_hand(particles=6) as model:
        with pytest.warns(pmm.ConvergenceWarning, match="NUTS would tune its step to nothing"):
            step = pm.NUTS([model["beta"], model["gamma"]])
        with pytest.raises(pmm.ModelError, match="wrong posterior"):
            pm.sample(step=step)


@pytest.mark.slow
def test_weighted_draws_are_exact_however_poor_their_guide():
    model = small(constants={"N": 40, "rho": 0.73})
    with field.always_guided():
        post = model.sample(1500, priors=priors(), seed=1, chains=2, particles=100)
    assert post.idata.sample_stats["guide_used"].all()
    assert_exact(post.idata.posterior)


@pytest.mark.slow
def test_a_gradient_that_is_noise_is_dropped_and_the_chain_still_moves():
    """A clipped noise cannot be held, so the gradient follows a chaotic path."""
    ricker = field.ricker({"n": "r * n * exp(-n + min(Normal(0, sigma), 9))"})
    with pm.Model():
        params = {"r": pm.LogNormal("r", 3.5, 1), "sigma": 0.3, "phi": 10}
        pmm.ParticleLikelihood("y", ricker, params, particles=300)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        with np.errstate(all="ignore"):
            idata = pm.sample(300, tune=150, random_seed=1, initvals={"r": 45}, **options)
    assert not idata.sample_stats["gradient_used"].any()
    draws = idata.posterior["r"].values[0]
    assert 2 < draws.std() < 7 and np.corrcoef(draws[1:], draws[:-1])[0, 1] < 0.7


@pytest.mark.slow
def test_a_sticky_chain_is_blamed_on_the_filter(uncompiled):
    with pytest.warns(pmm.ConvergenceWarning, match="particles") as caught:
        field.ricker().sample(
            30,
            tune=30,
            seed=1,
            chains=2,
            cores=1,
            particles=16,
            start=field.RICKER,
            progressbar=False,
        )
    assert "draw more" not in str(caught[-1].message)


def test_a_slow_filter_in_a_graph_leaves_progress_to_pymc(uncompiled, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    small().log_likelihood({"beta": 1, "gamma": 0.5, "rho": 0.73}, 50, 1)
    assert "Filtering, rows" in capsys.readouterr().err
    model = by_hand(particles=50)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    assert "Filtering" not in capsys.readouterr().err
