"""The matrix exponential, against SciPy and finite differences."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pmc_markov as pmm
from pmc_markov.compute.matrix_kernels import expm, expm_jets
from tests.checks import assert_twice_differentiable


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(-10, 6))
def test_generators_of_any_size_and_scale(seed, n, power):
    random = np.random.default_rng(seed)
    rates = random.integers(0, 3, (35, n, n)) * (1 - np.eye(n)) * 10**power  # with ties and zeros
    q = rates - np.eye(n) * rates.sum(axis=2, keepdims=True)
    assert_allclose(expm(q), linalg.expm(q), rtol=1e-7, atol=1e-13)


def test_the_op_is_twice_differentiable_and_pickles(uncompiled):
    defective = np.array(
        [[[-1.0, 1, 0], [0, -1, 1], [0, 0, 0]], [[0, 2, 0], [-2, 0, 0], [0, 0, 0]]]
    )
    assert_twice_differentiable(pmm.math.expm, defective)
    x = pt.tensor3()
    function = pickle.loads(pickle.dumps(pytensor.function([x], pmm.math.expm(x))))
    assert_allclose(function(defective), linalg.expm(defective), atol=1e-14)
    with pytest.raises(pmm.ModelError, match="Square"):
        pmm.math.expm(np.ones((2, 3)))


def test_large_matrices_keep_their_tiny_entries_and_their_derivatives():
    """Along a chain of equal rates, the chance of being k states on is Poisson."""
    n, random = 40, np.random.default_rng(0)
    chain = np.eye(n, k=1) - np.eye(n)
    for time in (0.5, 30.0):
        exact = stats.poisson.pmf(range(20), time)
        np.testing.assert_allclose(expm(time * chain)[0, :20], exact, rtol=1e-11)
    jets = random.normal(size=(3, 4, n, n)) * np.array([0.001, 0.1, 1.0])[:, None, None, None]
    for (a, b, c, d), ours in zip(jets, expm_jets(jets)[0]):
        zero = 0 * a
        whole = np.block([[a, b, c, d], [zero, a, zero, c], [zero, zero, a, b], [zero] * 3 + [a]])
        assert_allclose(np.hstack(ours), linalg.expm(whole)[:n], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("n", [2, 5, 12])
def test_one_matrix_and_a_batch_agree_though_their_methods_differ(n, uncompiled):
    matrices = np.random.default_rng(n).normal(size=(64, n, n))
    assert_allclose([expm(x) for x in matrices], expm(matrices), rtol=1e-10, atol=1e-12)
    for own in matrices[0], matrices:
        cubes = np.linalg.matrix_power(own, 11)
        assert_allclose(pmm.math.matrix_power(own, 11).eval(), cubes, atol=1e-9 * abs(cubes).max())
