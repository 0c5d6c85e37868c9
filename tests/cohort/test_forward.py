"""The forward pass and its derivatives, against plain NumPy, SciPy and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import expit

import pmc_markov as pmm
from pmc_markov.cohort.data.noise import Noise
from pmc_markov.compute import sparse_kernels
from tests.checks import differences
from tests.cohort.cases import COVARIATES, INITIAL, MATRIX, TRUTH, exact_targets, opioid

LINKS = {"sigmoid": expit, "softplus": lambda x: np.logaddexp(0, x), "exp": np.exp}


def plain_matrices(link, covariates=COVARIATES):
    b, matrices = TRUTH.values, []
    for t in range(150):
        x, weights = covariates.iloc[min(t // 12, 11)], MATRIX.values.copy()
        predictors = [
            b[:3] @ [1, x.fentanyl, x.naloxone],
            b[3:5] @ [1, x.prescribing],
            b[5:] @ [1, x.buprenorphine],
        ]
        weights[[3, 0, 3], [5, 1, 4]] = link(np.array(predictors))
        matrices.append(weights / weights.sum(axis=1, keepdims=True))
    return matrices


def plain_pass(matrices):
    shares = [INITIAL.loc["A"].values]
    for matrix in matrices:
        shares.append(shares[-1] @ matrix)
    return np.array(shares)


@pytest.mark.parametrize("link", LINKS)
def test_occupancy_forecasts_and_what_ifs(link):
    fit = opioid(exact_targets(link=link), link=link).fit()
    matrices = plain_matrices(LINKS[link])
    with pytest.warns(pmm.DataWarning, match="was still changing when its rows ended"):
        assert_allclose(fit.occupancy(range(151))["estimate"], plain_pass(matrices), atol=1e-10)
    assert_allclose(fit.transition_matrix(24)["estimate"], matrices[24], atol=1e-10)
    other = COVARIATES.assign(naloxone=2.0)
    for asked in (other, {"naloxone": 2.0}):
        expected = plain_pass(plain_matrices(LINKS[link], other))[[144, 3]]
        assert_allclose(fit.occupancy([144, 3], asked)["estimate"], expected, atol=1e-10)


MIXED = pd.DataFrame(
    {
        "time": [5, 30, 30, 40, 50],
        "state": ["OUD + T", "OUD -> OD", "T", "OUD -> OD + OUD -> RD", "MU"],
        "since": [None, 18, None, None, None],
        "among": [None, "NU + PU + MU + OUD + T", "OUD + T", "OUD", None],
        "value": [0.07, None, 0.2, 0.003, None],
        "se": [None, None, 0.05, 0.001, None],
        "count": [None, 40, None, None, 7],
        "total": [None, 90_000, None, None, 200],
    }
)


def assert_derivatives(model, x):
    problem, noise = model._calibration.whole, Noise(0.01, 2.0)
    assert_allclose(problem.evaluate(x)[1], differences(problem.means, x), rtol=1e-6, atol=1e-10)
    numeric = differences(lambda y: problem.expansion(y, noise).value, x)
    assert_allclose(problem.expansion(x, noise).gradient, numeric, rtol=1e-6, atol=1e-8)
    assert_allclose(problem.swept(x, noise)[1], numeric, rtol=1e-6, atol=1e-8)


def test_every_kind_of_target():
    from scipy import stats

    model, matrices = opioid(MIXED), plain_matrices(expit)
    p = plain_pass(matrices)
    deaths = sum(p[t, 3] * matrices[t][3, 5] for t in range(18, 30)) / p[18, :5].sum()
    means = [p[5, 3:5].sum(), p[30, 4] / p[30, 3:5].sum(), matrices[39][3, 5:].sum()]
    expected = stats.norm.logpdf([0.07, 0.2, 0.003], means, [0.01, 0.05, 0.001]).sum()
    expected += stats.binom.logpmf([40, 7], [90_000, 200], [deaths, p[50, 2]]).sum()
    assert model.log_likelihood(TRUTH, sigma=0.01) == pytest.approx(expected, rel=1e-10)
    assert_derivatives(model, model._calibration.read(TRUTH)[0])


@pytest.mark.parametrize("cells", [3, 8, 9])
def test_the_dense_and_sparse_paths_agree(cells):
    random = np.random.default_rng(cells)
    step = np.repeat([[0, 1], [1, 0]], 4, axis=1)
    ends, values = random.integers(cells, size=(20, 2)), random.random((2, 20))
    x, y = random.random((2, 2, 9, cells))
    each, own = np.arange(16).reshape(2, 8), values[step.ravel()]  # a matrix for every step
    for back in (sparse_kernels.FORWARDS, sparse_kernels.BACKWARDS):
        assert_allclose(
            sparse_kernels.recur(ends, step, values, x, back),
            sparse_kernels.recur(ends, each, own, x, back),
        )
    summed = np.eye(2)[step.ravel()].T @ sparse_kernels.pair(ends, each, own, x, y)[0]
    assert_allclose(sparse_kernels.pair(ends, step, values, x, y)[0], summed)


def test_tunnels_count_cycles_in_the_state():
    matrix = pd.DataFrame([[0.7, 0.3, 0], [0, 0.9, 0.1], [0, 0, 1]], list("aTd"), list("aTd"))
    targets = pd.DataFrame({"time": [7, 7], "state": ["T", "T -> d"], "value": 0.1})
    options = {"initial": {"a": 1}, "targets": targets, "link": "exp"}
    model = pmm.CohortModel(matrix, {"T -> d": "time_in_state"}, tunnels={"T": 3}, **options)
    stay = 0.9 / (0.9 + np.exp(-2 + 0.5 * np.minimum(np.arange(7), 3)))
    held = [
        sum(0.7 ** (e - 1) * 0.3 * stay[: t - e].prod() for e in range(1, t + 1)) for t in (6, 7)
    ]
    ours = model.simulate(dict(zip(model.parameter_names, [-2, 0.5])), sigma=0)["value"]
    assert_allclose(ours, [held[1], held[0] + 0.3 * 0.7**6 - held[1]], rtol=1e-12)
    assert_derivatives(model, np.array([-1.0, 0.3]))
    with pytest.raises(pmm.ModelError, match="tunnels must name"):
        pmm.CohortModel(matrix, {"T -> d": "time_in_state"}, **options)


def test_continuous_time_against_an_ode():
    rates = pd.DataFrame([[0, 0.3], [0.2, 0]], ["S", "I"], ["S", "I"])
    targets = pd.DataFrame(
        {"time": [1.3, 4.7], "state": ["I", "S -> I"], "since": [None, 1.3], "value": 0.1}
    )
    covariates = pd.DataFrame({"time": [0, 2.2], "x": [0, 1]})
    model = pmm.CohortModel(
        rates,
        {"S -> I": "time + x"},
        initial={"S": 1},
        targets=targets,
        covariates=covariates,
        continuous=True,
    )

    def slope(t, y):
        flow = np.exp(-2 + 0.1 * t + 0.5 * (t >= 2.2)) * (1 - y[0])
        return [flow - 0.2 * y[0], flow]

    y = solve_ivp(slope, (0, 4.7), [0, 0], t_eval=[1.3, 4.7], rtol=1e-11, atol=1e-12).y
    ours = model.simulate(dict(zip(model.parameter_names, [-2, 0.1, 0.5])), sigma=0)["value"]
    assert_allclose(ours, [y[0, 0], y[1, 1] - y[1, 0]], rtol=1e-5)
    assert_derivatives(model, np.array([-1.0, 0.3, 0.2]))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.floats(-500, 500), min_size=7, max_size=7), st.sampled_from(list(LINKS)))
def test_nobody_is_lost(values, link):
    everyone = pd.DataFrame({"time": [100], "state": " + ".join(MATRIX.index), "value": 1})
    model = opioid(everyone, link=link)
    assert model._expected(dict(zip(TRUTH.index, values)), 0, 1)[0][1] == pytest.approx(
        1, abs=1e-12
    )
