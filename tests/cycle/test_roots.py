"""Roots of matrices whose roots are known."""

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import pmc_markov as pmm

DEFECTIVE = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
TURNING = [[0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.8, 0.1, 0.1]]


@pytest.mark.parametrize(
    "root, cycles", [(DEFECTIVE, 12), (TURNING, 4), ([[0.3, 0.7], [0.7, 0.3]], 3), (np.eye(2), 2)]
)
def test_a_known_root_is_found(root, cycles):
    power = matrix_power(root, cycles)
    found = pmm.stochastic_roots(power, cycles)
    assert any(np.allclose(one, root, atol=1e-9) for one in found)
    assert_allclose(matrix_power(pmm.nearest_root(100 * power, cycles), cycles), power, atol=1e-8)


def test_no_root_has_a_reason_and_a_nearest():
    yearly = pmm.datasets.hiv_counts() + np.diag([0, 0, 0, 1])
    yearly = yearly.div(yearly.sum(axis=1), axis=0)
    roots = pmm.stochastic_roots(yearly, 12)
    assert roots == [] and "negative entries" in roots.reason and "'B -> D'" in roots.reason

    def matrix(x):
        moves = np.vstack([x.reshape(3, 4), np.zeros(4)]) * (1 - np.eye(4))
        return moves + np.diag(1 - moves.sum(axis=1))

    peer = least_squares(
        lambda x: (matrix_power(matrix(x), 12) - yearly.values).ravel(),
        np.full(12, 0.01),
        bounds=(0, 1),
        gtol=1e-14,
    )
    with pytest.warns(pmm.DataWarning, match="largest error"):
        assert_allclose(pmm.nearest_root(yearly, 12), matrix(peer.x), atol=1e-5)
    with pytest.raises(pmm.DataError, match="Transpose"):
        pmm.nearest_root(yearly.T, 12)
