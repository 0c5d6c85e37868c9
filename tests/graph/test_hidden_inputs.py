"""What users hand to hidden chains: exact zeros, rounded chances, doubtful axes, and any table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pmc_markov as pmm
from tests.checks import differences, in_logs

pytestmark = pytest.mark.usefixtures("uncompiled")
START, P = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.2, 0.8]])
FIRST = np.array([1.0, 0])


def terms(initial, matrices, emissions, observed, **options):
    with pm.Model() as model:
        pmm.HiddenMarkov("y", initial, matrices, emissions, observed=observed, **options)
    return model.logp(sum=False)[0].eval()


def shares(p):
    return np.eye(2, 3) * p + np.array([0, 0, 1]) * (1 - p)


def shifted(p, size):
    return pm.LogNormal.dist(p, size=size) + 2 * FIRST


ZEROS = {
    "categorical": (lambda p: pm.Categorical.dist(shares(p)), [0, 2, 1]),
    "masked logits": (
        lambda p: pm.Categorical.dist(logit_p=p * np.arange(3) + [[0, -np.inf, 0], [0, 0, 0]]),
        [0, 2, 1],
    ),
    "bernoulli": (lambda p: pm.Bernoulli.dist(p * FIRST), [1, 0, 0]),
    "certain": (lambda p: pm.Bernoulli.dist(pt.stack([p, 1])), [1, 0, 1]),
    "binomial": (lambda p: pm.Binomial.dist(3, p * FIRST), [2, 0, 0]),
    "poisson": (lambda p: pm.Poisson.dist(p * FIRST), [2, 0, 1]),
    "multinomial": (lambda p: pm.Multinomial.dist(2, shares(p)), [[1, 0, 1], [0, 0, 2], [0, 2, 0]]),
    "zero-inflated": (lambda p: pm.ZeroInflatedPoisson.dist(p * FIRST, 3 * p), [2, 0, 1]),
    "uniform": (lambda p: pm.Uniform.dist(0, p * np.array([1, 4])), [0.2, 1.5, 0.4]),
    "wald": (lambda p: pm.Wald.dist(p, 1, alpha=2 * FIRST), [2.5, 1, 3]),
    "shifted": (lambda p: pm.CustomDist.dist(p, dist=shifted, size=2), [2.5, 1, 3]),
    "censored": (lambda p: pm.Censored.dist(pm.Normal.dist(p), FIRST, None), [1.0, 0.5, 2]),
}


@pytest.mark.parametrize("kind", ZEROS)
def test_gradients_where_a_state_cannot_give_a_value(kind):
    emissions, y = ZEROS[kind]
    with pm.Model() as model:
        p = pm.Uniform("p", default_transform=None)
        pmm.HiddenMarkov("y", START, P, emissions(p), observed=[*y, np.nan * np.array(y[0])])
    density = model.logp()
    # PyMC rewrites a density before it differentiates, and `laplace` does not.
    slopes = [model.dlogp()[0], *pt.grad(density, model.value_vars)]
    function = pytensor.function(model.value_vars, [density, pt.stack(slopes)])
    with np.errstate(all="ignore"):
        (value, slope), numeric = function(0.6), differences(lambda x: function(x)[0], 0.6)
    assert np.isfinite(value) and np.isfinite(slope).all()
    assert_allclose(slope, numeric.item(), rtol=1e-6)


@pytest.mark.parametrize("written", ["by hand", "by PyMC"])
def test_two_derivatives_through_a_users_own_logarithm_of_zero(written):
    """The likelihood is a constant times p ** 2 * (1 - p)."""
    p, y = pt.dscalar(), np.array([0, 2, 1])
    logs = pt.log(shares(p))[:, y].T
    if written == "by PyMC":
        logs = pm.logp(pm.Categorical.dist(shares(p)), y[:, None])
    slope = pt.grad(pmm.math.hidden_log_likelihood(START, P, logs), p)
    found = pytensor.function([p], [slope, pt.grad(slope, p)])(0.6)
    assert_allclose(found, [2 / 0.6 - 1 / 0.4, -2 / 0.6**2 - 1 / 0.4**2])


def test_the_guard_of_zeros_leaves_a_mixture_exact_in_its_far_tail():
    p, rewritten = pt.dscalar(), pytensor.compile.mode.Mode("py", "fast_run")
    logs = pm.logp(pm.NormalMixture.dist([0.5, 0.5], p + np.array([0, 1]), 1), 0.0)
    value = pmm.math.hidden_log_likelihood(START, P, logs + np.zeros((1, 2)))
    expected = special.logsumexp(stats.norm.logpdf(0, [50, 51]), b=0.5)
    assert_allclose(value.eval({p: 50}, mode=rewritten), expected)


SERIES = np.array([[0.0, 0, 0, 0], [0, 2, 0, 2], [2, 2, 0, 0]])
LOGS = stats.norm.logpdf(SERIES[..., None], [0, 2])
MATRICES = np.array([[[p, 1 - p], [1 - p, p]] for p in (0.95, 0.05, 0.5)])


def with_dims(matrices):
    with pm.Model() as model:
        dims = tuple(f"axis{k}" for k in range(matrices.ndim))
        for name, length in zip(dims, matrices.shape):
            model.add_coord(name, range(length))
        free = pm.Dirichlet("P", np.ones(2), dims=dims, default_transform=None)
        y = pmm.HiddenMarkov("y", START, free, pm.Normal.dist([0, 2]), observed=SERIES)
    return model.logp(y, sum=False)[0].eval({"P": matrices})


ROUTES = {
    "observed": lambda x: terms(START, x, pm.Normal.dist([0, 2]), SERIES),
    "dims": with_dims,
    "logp": lambda x: pm.logp(
        pmm.HiddenMarkov.dist(START, x, pm.Normal.dist([0, 2]), shape=(*x.shape[:-3], 4)), SERIES
    ).eval(),
    "function": lambda x: pmm.math.hidden_log_likelihood(START, x, LOGS).eval(),
}


@pytest.mark.parametrize("route", ROUTES)
def test_an_axis_of_matrices_that_could_count_series(route):
    by_time = [in_logs(START, MATRICES, own) for own in LOGS]
    with pytest.warns(pmm.DataWarning, match=r"matrices\[:, None\].*matrices\[None\]") as caught:
        assert_allclose(ROUTES[route](MATRICES), by_time)
    assert len(caught) == 1
    if route != "dims":  # whose lengths of 1 cannot broadcast
        assert_allclose(ROUTES[route](MATRICES[None]), by_time)
        by_series = [in_logs(START, matrix, own) for matrix, own in zip(MATRICES, LOGS)]
        assert_allclose(ROUTES[route](MATRICES[:, None]), by_series)


def test_an_axis_of_emissions_that_could_count_series():
    means, y = np.arange(6.0).reshape(3, 2), SERIES[:, :3]
    for index in np.s_[None], np.s_[:, None]:
        expected = [in_logs(START, P, x) for x in stats.norm.logpdf(y[..., None], means[index])]
        assert_allclose(terms(START, P, pm.Normal.dist(means[index]), y), expected)
    for route in (
        lambda: terms(START, P, pm.Normal.dist(means), y),
        lambda: pm.logp(pmm.HiddenMarkov.dist(START, P, pm.Normal.dist(means)), y),
    ):
        with pytest.warns(pmm.DataWarning, match=r"emissions\[:, None\].*emissions\[None\]"):
            route()


def test_axes_that_fit_no_reading_are_refused():
    normal, y = pm.Normal.dist([0, 2]), np.zeros((3, 6))
    for arguments, message in [
        ((START, MATRICES, normal), r"where 5 or 1 is needed.*matrices\[:, None\]"),
        ((START, P, pm.Normal.dist(np.zeros((3, 2)))), r"where 6 or 1 .*emissions\[:, None\]"),
        ((np.tile(START, (6, 1)), P, normal), "axes of initial that count series"),
        ((START, np.eye(3), normal), "for n states"),
    ]:
        with pytest.raises(pmm.ModelError, match=message):
            terms(*arguments, y)


ROUNDED = np.array([[0.667, 0.334], [0.333, 0.666]])
RESCALED = ROUNDED / ROUNDED.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("holder", [np.array, pt.constant, pytensor.shared, pd.DataFrame])
def test_rounded_chances_are_rescaled(holder):
    start, expected = ROUNDED[0], in_logs(RESCALED[0], RESCALED, LOGS[1])
    assert_allclose(terms(start, holder(ROUNDED), pm.Normal.dist([0, 2]), SERIES[1]), expected)
    ours = pmm.math.hidden_log_likelihood(start, holder(ROUNDED), LOGS[1])
    assert_allclose(ours.eval(), expected)
    series = pmm.HiddenMarkov.dist(start, holder(ROUNDED), pm.Normal.dist([0, 2]), shape=4)
    assert np.isfinite(pm.draw(series)).all()


def test_coarse_rounding_is_told():
    coarse = np.array([P, P * [[1], [1.01]], P])
    with pytest.warns(pmm.DataWarning, match=r"matrices\[1\] sum to 1.01") as caught:
        ours = terms(START, coarse, pm.Normal.dist([0, 2]), SERIES[1])
    assert len(caught) == 1
    assert_allclose(ours, in_logs(START, P, LOGS[1]))
    with pytest.warns(pmm.DataWarning, match="sums to 1.01"):
        assert_allclose(pmm.math.hidden_log_likelihood(START, coarse, LOGS[1]).eval(), ours)


def test_a_small_risk_of_killing_is_not_taken_for_rounding():
    ours = pmm.math.hidden_log_likelihood(START, 0.999 * P, np.zeros((4, 2)))
    assert_allclose(ours.eval(), 3 * np.log(0.999))


@pytest.mark.parametrize(
    ("initial", "matrix", "message"),
    [
        (START, P.T, "Transpose"),
        (START, 100 * P, "matrices seems to be in percent"),
        (100 * START, P, "initial seems to be in percent"),
        (START, P - np.eye(2), "rates"),
        (START, P / 2, "sum to 0.5"),
        (START, P * [1, np.nan], "missing"),
        ([1, 1], P, "initial sum to 2"),
        ([1.1, -0.1], P, "negative"),
    ],
)
def test_constants_that_are_no_chances_are_refused(initial, matrix, message):
    with pytest.raises(pmm.DataError, match=message):
        pmm.HiddenMarkov.dist(initial, matrix, pm.Normal.dist([0, 2]), shape=4)


GAPPY = [[1, None, 2], [0, 3, None]]
FLOATS = np.array(GAPPY, float)
COLUMNS = {f"t{k}": list(column) for k, column in enumerate(zip(*GAPPY))}
HOLDERS = {
    "lists": lambda: GAPPY,
    "lists with NA": lambda: [[1, pd.NA, 2], (0, 3, np.ma.masked)],
    "nullable frame": lambda: pd.DataFrame(COLUMNS, dtype="Int64"),
    "nullable series": lambda: [pd.Series(row, dtype="Float64") for row in GAPPY],
    "categories": lambda: [pd.Categorical(row) for row in GAPPY],
    "polars frame": lambda: pl.DataFrame(COLUMNS),
    "polars series": lambda: [pl.Series(row) for row in GAPPY],
    "polars lists": lambda: pl.Series(GAPPY),
    "arrow table": lambda: pa.table(COLUMNS),
    "arrow arrays": lambda: [pa.array(GAPPY[0]), pa.chunked_array([GAPPY[1]])],
    "masked integers": lambda: np.ma.masked_equal([[1, 9, 2], [0, 3, 9]], 9),
    "masked rows": lambda: [np.ma.masked_equal(row, 9) for row in ([1, 9, 2], [0, 3, 9])],
    "xarray": lambda: xr.DataArray(FLOATS.T, dims=("time", "series")),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_series_in_any_container(holder):
    for argument in "observed", "given":
        with pm.Model() as model:
            options = {argument: HOLDERS[holder](), "dims": ("series", "time")}
            y = pmm.HiddenMarkov("y", START, P, pm.Poisson.dist([1, 3]), **options)
        assert_array_equal(model.rvs_to_values[y].eval(), FLOATS)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([[1, 2], [3]], "Pad the shorter"),
        (pl.Series(["seen", None]), "'seen', which is not a number"),
        (pd.Series(pd.date_range("2024", periods=2)), "must hold numbers"),
        ([1, np.inf], r"infinite at position \[1\]"),
        ({"y": [1, 2]}, "not a dict"),
    ],
)
def test_series_that_are_no_numbers_are_refused(observed, message):
    with pytest.raises(pmm.DataError, match=message):
        terms(START, P, pm.Normal.dist([0, 2]), observed)


def test_transition_counts_read_the_same_containers_and_rounding():
    counts = np.array([[[8, 2], [1, 9]], [[5, 5], [3, 7]]])
    expected = (counts * np.log(RESCALED @ RESCALED)).sum(axis=(1, 2))

    def total(observed, matrix=ROUNDED):
        with pm.Model() as model:
            pmm.TransitionCounts("moves", matrix, 2, observed=observed)
        return model.logp().eval()

    for batch in counts.tolist(), list(counts), xr.DataArray(counts), np.ma.array(counts):
        assert_allclose(total(batch), expected.sum())
    table = pd.DataFrame(counts[0], dtype="Int64", index=list("ab"), columns=list("ab"))
    for one in (
        table,
        pl.from_pandas(table),
        pa.table(table.to_dict("list")),
        xr.DataArray(counts[0]),
    ):
        assert_allclose(total(one), expected[0])
    with pytest.raises(pmm.DataError, match="none missing"):
        total(np.ma.masked_equal(counts, 9))
    with pytest.raises(pmm.DataError, match="Transpose"):
        total(counts, P.T)


@pytest.mark.parametrize("values", [{1, 2}, {"a": 1.0}.values()])
def test_values_that_have_no_order_are_refused(values):
    with pm.Model(), pytest.raises(pmm.DataError, match="must be an array of numbers"):
        pmm.HiddenMarkov("y", [0.5, 0.5], np.eye(2), pm.Normal.dist([0, 1]), observed=values)
