"""The Op, and the models built on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.checks import assert_sound_chains, assert_twice_differentiable, find_map
from tests.cohort.cases import MODELS, counties, exact_targets, noisy, opioid
from tests.cohort.test_fitting import overdispersed


def test_occupancy_is_batched_and_twice_differentiable(uncompiled):
    random = np.random.default_rng(0)
    initial, matrices = random.random((2, 3)), random.random((2, 2, 3, 3))
    expected = np.einsum("gi,gij,gjk->gk", initial, matrices[:, 0], matrices[:, 1])
    assert_allclose(pmm.math.occupancy(initial, matrices).eval(mode="FAST_COMPILE")[:, 2], expected)
    assert_allclose(
        pmm.math.occupancy(initial, matrices[0]).eval(mode="FAST_COMPILE")[0, 2], expected[0]
    )
    assert_twice_differentiable(lambda x: pmm.math.occupancy(x[0, 0, 0], x), matrices)
    assert_twice_differentiable(lambda x: pmm.math.occupancy([1, 0, 0], x), matrices[0])


@pytest.mark.slow
def test_find_map_and_nuts_agree_with_fit():
    model = opioid(noisy(exact_targets(), 0, 0.001))
    table = model.fit().summary()
    assert (
        abs(find_map(model.to_pymc("flat"))["params"] - table["estimate"]) < 0.01 * table["se"]
    ).all()
    post = model.sample(seed=1, chains=2, tune=500, progressbar=False)
    assert_sound_chains(post)
    assert (abs(post.params - table["estimate"]) < 0.4 * table["se"]).all()
    assert_allclose(post.summary()["se"], table["se"], rtol=0.2)


@pytest.mark.slow
def test_partial_pooling_samples():
    options, _ = counties(list("ABCDEF"))
    with pytest.warns(pmm.DataWarning):  # the model is too simple for these targets
        model = opioid(**options, formulas=MODELS[1], pooling="partial")
        post = model.sample(seed=1, chains=2, tune=500, progressbar=False)
        table = model.fit().summary()
    assert_sound_chains(post)
    assert (abs(post.params - table["estimate"]) < 0.3 * table["se"]).all()
    assert post.occupancy([12])["estimate"].dims == ("group", "time", "state")
    assert len(post.population()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_dispersion_is_sampled(sampler, uncompiled):
    model = overdispersed(dispersion="estimate")[0]
    post = model.sample(1500, seed=1, chains=2, tune=400, nuts_sampler=sampler, progressbar=False)
    assert post.dispersion == pytest.approx(model.fit().dispersion, rel=0.15)
    assert_allclose(post.summary()["se"], model.fit().summary()["se"], rtol=0.15)
