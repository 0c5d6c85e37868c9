"""The Op, the distribution and the samplers."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.checks import assert_sound_chains, assert_twice_differentiable, find_map
from tests.multistate.cases import ARROWS, CAV, CAV_ARROWS, STUDY, study_model


@pytest.fixture(scope="module")
def cav(dataset):
    return pmm.MultiStateModel(CAV_ARROWS, dataset("cav"), **CAV, exact_entry=[4])


def test_find_map_and_laplace_agree_with_fit(cav, uncompiled):
    table, flat = cav.fit().summary(), cav.to_pymc(priors="flat")
    assert_allclose(find_map(flat)["params"], table["estimate"], atol=2e-3)
    assert_allclose(pmm.laplace(flat).summary().loc[table.index], table, rtol=1e-4)


@pytest.mark.slow
def test_nuts_and_arviz(cav):
    post = cav.sample(seed=1, chains=2, cores=2, tune=400, progressbar=False)
    fit = cav.fit()
    assert_sound_chains(post)
    assert (abs(post.params - fit.params) < 0.5 * fit.summary()["se"]).all()
    assert len(az.summary(post.idata, var_names=["params"])) == 7
    assert post.idata.log_likelihood["visits"].shape == (2, 1000, 622)
    assert pmm.compare(post=post)["elpd_loo"].item() == pytest.approx(-fit.aic / 2, abs=3)
    few = post.idata.posterior.isel(draw=slice(20))
    few = few.to_dataset() if hasattr(few, "to_dataset") else few
    drawn = pm.sample_posterior_predictive(few, cav.to_pymc(), random_seed=1, progressbar=False)
    states = drawn.posterior_predictive["visits"]
    seen = drawn.observed_data["visits"].values
    assert ((states < 0) == (seen < 0)).all()
    assert float((states[..., 1] == 0).mean()) == pytest.approx((seen[:, 1] == 0).mean(), abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_other_samplers(sampler, uncompiled):
    model = study_model(pmm.datasets.simulated_study(40), "1")
    post = model.sample(1000, chains=2, tune=400, seed=1, nuts_sampler=sampler, progressbar=False)
    assert (abs(post.params - model.fit().params) < 0.4 * post.summary()["se"]).all()


def test_own_priors_are_on_the_users_scale(uncompiled):
    priors = {
        "well -> ill: age": pm.Normal.dist(0.5, 0.01),
        "ill -> dead: Intercept": pm.Uniform.dist(-2, -1),
    }
    draws = pm.draw(study_model().to_pymc(priors)["params"], 500, random_seed=1)
    assert_allclose([draws[:, 1].mean(), draws[:, 1].std()], [0.5, 0.01], rtol=0.1)
    assert -2 < draws[:, 4].min() < draws[:, 4].max() < -1


@pytest.mark.slow
def test_the_op_is_twice_differentiable_for_any_cotangent():
    panel = pmm.Panel(pmm.datasets.simulated_study(3), ARROWS, **STUDY)

    def build(log_rates):
        with pm.Model() as model:
            visits = pmm.PanelMarkov("visits", log_rates=log_rates, observed=panel)
        return pm.logp(visits, model.rvs_to_values[visits])

    assert_twice_differentiable(
        build, np.random.default_rng(0).normal(-1.5, 0.5, (len(panel.intervals), 3))
    )
    with pm.Model(), pytest.raises(pmm.ModelError, match="one for each arrow"):
        pmm.PanelMarkov("visits", log_rates=np.zeros(4), observed=panel)


@pytest.mark.slow
def test_a_frailty_model_samples():
    data = pmm.datasets.simulated_study(80)
    panel = pickle.loads(pickle.dumps(pmm.Panel(data, ARROWS, **STUDY)))
    with pm.Model():
        base = pm.Normal("base", -2, 2, shape=3)
        frailty = pm.Normal("z", shape=len(panel.subjects)) * pm.HalfNormal("sd", 0.5)
        pmm.PanelMarkov(
            "visits", log_rates=base + frailty[panel.subject_index, None], observed=panel
        )
        prior = pm.sample_prior_predictive(5, random_seed=1)
        idata = pm.sample(
            300, tune=300, chains=2, random_seed=1, progressbar=False, nuts_sampler="pymc"
        )
    assert set(np.unique(prior.prior_predictive["visits"])) == {-1, 0, 1, 2}
    plain = study_model(data, "1").fit().summary()
    assert (
        abs(idata.posterior["base"].mean(["chain", "draw"]).values - plain["estimate"])
        < 2 * plain["se"]
    ).all()


@pytest.mark.slow
def test_smooths_sample_without_divergences():
    formulas = dict.fromkeys(ARROWS, "1") | {ARROWS[0]: "s(age, k=6)"}
    model = pmm.MultiStateModel(formulas, pmm.datasets.simulated_study(60), **STUDY)
    post = model.sample(seed=1, chains=2, tune=500, progressbar=False)
    fit = model.fit("efs")
    assert_sound_chains(post)
    curve = post.term("well -> ill: s(age)")["estimate"]
    band = fit.term("well -> ill: s(age)")
    assert ((band["lower"] - 0.1 < curve) & (curve < band["upper"] + 0.1)).all()
