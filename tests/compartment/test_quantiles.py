"""The quantiles that draws are made from, against SciPy's distribution functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pmc_markov.compartment.kernels import quantiles
from pmc_markov.compute import lanes
from pmc_markov.compute.jit import kernel

EDGE = 2.0**-53  # the nearest that a uniform comes to 0 or 1
TAILS = np.geomspace(EDGE, 0.5, 3000)


@kernel
def both_quantiles(u, n, fall, mean, p):
    given, normals, counts = lanes.as_lanes(u), np.empty_like(u), np.empty_like(u)
    for b in range(len(u)):
        lanes.as_lanes(normals)[b] = quantiles.normal(given[b])
        lanes.as_lanes(counts)[b] = quantiles.large_count(
            given[b], lanes.fill(n), fall, lanes.fill(mean), lanes.fill(p)
        )
    return normals, counts


def quantiles_of(u, n=1.0, fall=0.0, mean=100.0, p=0.0):
    blocks = np.resize(u, (len(u) // lanes.WIDTH + 1, lanes.WIDTH))
    found = both_quantiles(blocks, *map(float, (n, fall, mean, p)))
    return [values.ravel()[: len(u)] for values in found]


def test_the_normal_out_to_the_last_uniform():
    u = np.r_[TAILS, 1 - TAILS, np.linspace(0.001, 0.999, 1000)]
    assert_allclose(quantiles_of(u)[0], special.ndtri(u), rtol=1e-13, atol=1e-15)


def count_law(mean, p):
    """SciPy's distribution, with a mean of at least `mean`, and our arguments for it."""
    if not p:
        return stats.poisson(mean), (1, 0, mean, 0)
    n = np.ceil(mean / p)
    return stats.binom(n, p), (n, 1, n * p, p)


@pytest.mark.parametrize("p", [0, 1e-7, 0.02, 0.1, 0.2, 0.3, 0.4, 0.5])
def test_a_count_steps_exactly_where_its_distribution_function_does(p):
    for mean in quantiles.SMALL_MEAN * np.r_[np.linspace(1, 3, 14), np.geomspace(4, 1e4, 10)]:
        law, arguments = count_law(mean, p)
        k = np.arange(law.ppf(1e-12), law.isf(1e-8))
        step, mass = law.cdf(k), law.pmf(k)
        # From so near a step that the masses must be summed, to where the expansion is trusted.
        for share in (1e-4, 1e-3, 1e-2, 0.1, 0.5):
            assert_array_equal(quantiles_of(step - share * mass, *arguments)[1], k)
            after = step + share * law.pmf(k + 1)
            assert_array_equal(quantiles_of(after, *arguments)[1], k + 1)


@pytest.mark.parametrize("mean, p", [(10, 0), (10, 0.5), (35, 0.4), (500, 0.01), (1e12, 0.3)])
def test_a_count_in_its_furthest_tails(mean, p):
    law, arguments = count_law(mean, p)
    lower, upper = (quantiles_of(u, *arguments)[1] for u in (TAILS, 1 - TAILS))
    slack = 1e-9 * TAILS + 2 * np.spacing(float(mean)) * law.pmf(lower)  # the mean is rounded
    assert (law.cdf(lower - 1) < TAILS + slack).all() and (TAILS - slack <= law.cdf(lower)).all()
    slack += 20 * EDGE  # a sum of masses that is near 1 has only so many digits
    assert (law.sf(upper) < TAILS + slack).all() and (TAILS - slack <= law.sf(upper - 1)).all()
    assert upper.max() <= law.support()[1]
