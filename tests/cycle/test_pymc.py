"""The Op, the distribution and the samplers."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.checks import assert_sound_chains, assert_twice_differentiable, find_map
from tests.cycle.studies import STUDIES


def test_matrix_power(uncompiled):
    matrices = np.random.default_rng(0).random((2, 3, 3)) / 2
    for power in (0, 1, 6):
        ours = pmm.math.matrix_power(matrices, power).eval(mode="FAST_COMPILE")
        assert_allclose(ours, np.linalg.matrix_power(matrices, power))
    assert_twice_differentiable(lambda x: pmm.math.matrix_power(x, 5), matrices)


@pytest.mark.slow
def test_find_map_and_nuts_agree_with_fit():
    model = pmm.CycleModel(STUDIES[1][0], 6)
    fit = model.fit()
    post = model.sample(seed=1, chains=2, tune=500, progressbar=False)
    assert_allclose(find_map(model.to_pymc("flat"))["params"], fit.params, atol=2e-4)
    assert_sound_chains(post)
    assert (abs(post.params - fit.params) < fit.summary()["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_one_cycle_gives_the_conjugate_posterior(sampler, uncompiled):
    model = pmm.CycleModel([[30, 10], [0, 0]], 1)
    priors = {0: pm.Dirichlet.dist([10.0, 10.0])}
    post = model.sample(
        2000, priors=priors, seed=1, chains=2, tune=400, nuts_sampler=sampler, progressbar=False
    )
    assert_allclose(post.summary().iloc[0, :2], [2 / 3, np.sqrt(2 / 9 / 61)], atol=0.006)


@pytest.mark.slow
def test_transition_counts(uncompiled):
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones((2, 2)))
        moves = pmm.TransitionCounts("moves", matrix=P, cycles=12, observed=[[80, 20], [5, 45]])
    assert model.point_logps(round_vals=8)["moves"] == pytest.approx(150 * np.log(0.5))
    assert (pm.draw(moves, 3, random_seed=0).sum(axis=2) == [100, 50]).all()
