"""PSPO and SPSA, on functions whose minima are known."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from pmc_markov.simulator.fitting.perturbation import sign_vectors

METHODS = {"pspo": pmm.pspo, "spsa": pmm.spsa, "spsa2": partial(pmm.spsa, order=2)}
each = pytest.mark.parametrize("minimise", METHODS.values(), ids=METHODS)


def bowl(x, rng):
    return ((x - 2) ** 2) @ np.arange(1, len(x) + 1) + rng.normal(0, 0.5)


@each
@pytest.mark.parametrize("common", [True, False])
@pytest.mark.parametrize("bounds", [None, [(-5, 5)] * 3])
def test_default_gains_find_the_minimum(minimise, common, bounds):
    result = minimise(bowl, [-3, 0, 4], 4000, bounds, 0, common_random_numbers=common)
    assert_allclose(result.x, 2, atol=0.1)
    assert (
        result.nfev <= 4000
        and result.history.shape == (result.nit + 1, 3)
        and abs(result.fun) < 0.3
    )


@each
def test_units_do_not_matter(minimise):
    plain = minimise(bowl, [0, 0], 500, [(-5, 5)] * 2, 0, common_random_numbers=False)
    scaled = minimise(
        lambda x, rng: 1e6 * bowl(1e4 * x, rng),
        [0, 0],
        500,
        [(-5e-4, 5e-4)] * 2,
        0,
        common_random_numbers=False,
    )
    assert_allclose(1e4 * scaled.x, plain.x, rtol=1e-6)


@each
@pytest.mark.parametrize("budget", [16, 101, 1000])
def test_the_budget_and_the_bounds_are_hard(minimise, budget):
    seen = []
    result = minimise(
        lambda x, rng: seen.append(x) or bowl(x, rng), [0, 0], budget, [(-1, 1), (-5, 5)], 0
    )
    assert len(seen) == result.nfev <= budget and np.abs(seen).max(axis=0)[0] <= 1
    assert budget < 1000 or np.allclose(result.x, [1, 2], atol=0.1)


@each
def test_no_state_carries_over_and_a_callback_can_stop(minimise):
    def stop(state):
        if state.nit == 3:
            raise StopIteration

    whole = minimise(bowl, [0, 0], 500, seed=3)
    short = minimise(bowl, [0, 0], 500, seed=3, callback=stop)
    assert (short.history == whole.history[:4]).all() and short.nit == 3


@pytest.mark.parametrize("p", [1, 2, 3, 10])
def test_sign_vectors_are_orthogonal(p):
    signs = sign_vectors(np.random.default_rng(0), 32, p)
    assert (signs.T @ signs == 32 * np.eye(p)).all()


def test_a_tighter_tolerance_takes_more_rounds():
    loose, tight = (
        pmm.pspo(bowl, [0, 0], 3000, seed=0, tolerance=t, common_random_numbers=False)
        for t in (100, 1)
    )
    assert tight.nit < loose.nit / 5
