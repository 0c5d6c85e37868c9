"""Hidden chains whose emissions are vectors, against SciPy's densities in a plain recursion."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from pymc.model.fgraph import clone_model
from scipy import special, stats

import pmc_markov as pmm
from tests.checks import assert_twice_differentiable, differences, in_logs

pytestmark = pytest.mark.usefixtures("uncompiled")
START, P = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.2, 0.8]])
MEANS, FREEDOM = np.array([[0.0, 1, -1], [2, 0, 1]]), np.array([7.0, 12])
COVS = np.array([0.4 * np.eye(3) + 0.6, [[2, -0.8, 0], [-0.8, 1, 0.3], [0, 0.3, 0.5]]])
SHARES = np.array([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7]])


def normal(y, state, means=MEANS, covs=COVS):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen], means[state, seen], covs[state][seen][:, seen])


def student(y, state):
    seen = ~np.isnan(y)
    scale = COVS[state][seen][:, seen]
    return stats.multivariate_t.logpdf(y[seen], MEANS[state, seen], scale, FREEDOM[state])


FAMILIES = {
    "normal": (lambda: pm.MvNormal.dist(MEANS, COVS), normal),
    "one covariance": (
        lambda: pm.MvNormal.dist(MEANS, chol=np.linalg.cholesky(COVS[1])),
        lambda y, state: normal(y, state, covs=COVS[[1, 1]]),
    ),
    "precision by time": (
        lambda: pm.MvNormal.dist(MEANS, tau=np.tile(np.linalg.inv(COVS), (2, 5, 1, 1, 1))),
        normal,
    ),
    "student": (lambda: pm.MvStudentT.dist(FREEDOM, mu=MEANS, scale=COVS), student),
    "multinomial": (
        lambda: pm.Multinomial.dist(6, SHARES),
        lambda y, state: stats.multinomial.logpmf(y, 6, SHARES[state]),
    ),
    "dirichlet": (
        lambda: pm.Dirichlet.dist(9 * SHARES),
        lambda y, state: stats.dirichlet.logpdf(y, 9 * SHARES[state]),
    ),
    "dirichlet-multinomial": (
        lambda: pm.DirichletMultinomial.dist(6, 9 * SHARES),
        lambda y, state: stats.dirichlet_multinomial.logpmf(y, 9 * SHARES[state], 6),
    ),
}


def by_recursion(series, density, matrix=P):
    logs = [[0 if np.isnan(y).all() else density(y, state) for state in (0, 1)] for y in series]
    return in_logs(START, matrix, np.array(logs))


def gappy(series=2, length=5, seed=0):
    random = np.random.default_rng(seed)
    y = random.normal(size=(series, length, 3))
    y[random.random(y.shape) < 0.3] = y[0, 1] = np.nan
    return y


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_with_gaps(family):
    emissions, density = FAMILIES[family]
    y = pm.draw(pmm.HiddenMarkov.dist(START, P, emissions(), shape=(2, 5, 3)), random_seed=1)
    y[0, 2] = y[1, 3:] = np.nan
    if "multinomial" not in family and family != "dirichlet":
        y[0, 0, 1] = y[0, 4, :2] = y[1, 1, 1] = np.nan
    expected = [by_recursion(series, density) for series in y]
    for observed in y, pytensor.shared(y):
        with pm.Model() as model:
            pmm.HiddenMarkov("y", START, P, emissions(), observed=observed)
        assert_allclose(model.logp(sum=False)[0].eval(), expected)


def test_part_of_a_vector_of_counts_is_refused():
    y, counts = np.array([[1, 2, 3], [4, np.nan, 0]]), pm.Multinomial.dist(6, SHARES)
    for argument in "observed", "given":
        with pm.Model(), pytest.raises(pmm.DataError, match=rf"{argument} has .* position \[1\]"):
            pmm.HiddenMarkov("y", START, P, counts, **{argument: y})
    series, later = pmm.HiddenMarkov.dist(START, P, counts, shape=(2, 3)), pt.dmatrix()
    for attempt in lambda: pm.logp(series, y), lambda: pm.logp(series, later).eval({later: y}):
        with pytest.raises(pmm.DataError, match="only some outcomes"):
            attempt()


@pytest.mark.parametrize("family", ["normal", "student"])
def test_gradients_with_partly_missing_vectors(family):
    y = gappy()

    def density(x):
        root = x[6:15].reshape((3, 3))
        covs, means = COVS + root @ root.T, x[:6].reshape((2, 3))
        emissions = pm.MvNormal.dist(means, covs)
        if family == "student":
            emissions = pm.MvStudentT.dist(pt.exp(x[15:]), mu=means, scale=covs)
        return pm.logp(pmm.HiddenMarkov.dist(START, P, emissions, shape=y.shape), y).sum()

    x, point = pt.vector(shape=(17,)), np.random.default_rng(1).normal(size=17)
    function = pytensor.function([x], [value := density(x), pt.grad(value, x)])
    assert_allclose(function(point)[1], differences(lambda z: function(z)[0], point), atol=1e-7)


@pytest.mark.slow
def test_second_derivatives():
    y = gappy()[0]

    def density(x):
        emissions = pm.MvNormal.dist(MEANS * x[0], COVS * pt.exp(x[1]))
        return pm.logp(pmm.HiddenMarkov.dist(START, P, emissions, shape=y.shape), y)

    assert_twice_differentiable(density, np.array([0.8, 0.3]))


def test_a_covariance_that_is_not_positive_is_impossible_even_where_it_is_not_needed():
    with pm.Model() as model:
        cov = np.eye(2) + pm.Flat("r") * (1 - np.eye(2))
        y = [[0, np.nan], [np.nan, 1]]
        pmm.HiddenMarkov("y", START, P, pm.MvNormal.dist(MEANS[:, :2], cov), observed=y)
    density = model.compile_logp()
    assert np.isfinite(density({"r": 0.5})) and density({"r": 1.5}) == -np.inf


def test_draws_and_shapes():
    emissions = pm.MvNormal.dist(MEANS, COVS)
    series = pmm.HiddenMarkov.dist([1, 0], [[0, 1], [1, 0]], emissions, shape=(4000, 2, 3))
    y = pm.draw(series, random_seed=1)
    assert_allclose(y.mean(axis=0), MEANS, atol=0.08)
    assert_allclose([np.cov(y[:, t].T) for t in (0, 1)], COVS, atol=0.15)
    sized = pmm.HiddenMarkov.dist(START, np.array([P] * 4), emissions, size=2)
    assert sized.type.shape == pm.draw(sized).shape == (2, 5, 3)
    assert_allclose(support_point(sized).eval(), np.broadcast_to(MEANS[1], (2, 5, 3)))
    batch = pmm.HiddenMarkov.dist(np.eye(2), P, pm.MvNormal.dist(np.tile(MEANS, (4, 1, 1)), COVS))
    assert pm.draw(batch).shape == (2, 4, 3)


def test_a_mixture_of_chains_of_vectors():
    y, matrices = gappy(3), np.array([P, P[::-1]])
    each = [[by_recursion(series, normal, matrix) for matrix in matrices] for series in y]
    emissions = pm.MvNormal.dist(MEANS, COVS)
    kinds = [pmm.HiddenMarkov.dist(START, matrix, emissions, shape=(5, 3)) for matrix in matrices]
    with pm.Model() as model:
        mixed = pm.Mixture("y", [0.4, 0.6], kinds, observed=pt.constant(y))
    expected = special.logsumexp(each, axis=1, b=[0.4, 0.6])
    assert_allclose(model.logp(sum=False)[0].eval(), expected)
    assert pm.draw(mixed).shape == y.shape


def test_mistakes_are_named():
    for emissions, y, message in [
        (pm.MvNormal.dist(MEANS, COVS), np.zeros((3, 5)), r"must be \(..., T, 3\), not \(3, 5\)"),
        (pm.MvNormal.dist(MEANS, COVS), np.zeros(3), "several outcomes"),
        (pm.MvNormal.dist(MEANS.T, np.eye(2)), np.zeros((5, 2)), "2 entries, not 3"),
        (pm.MatrixNormal.dist(MEANS, np.eye(2), colcov=COVS[0]), np.zeros(5), "or of vectors"),
    ]:
        with pm.Model(), pytest.raises(pmm.ModelError, match=message):
            pmm.HiddenMarkov("y", START, P, emissions, observed=y)


def regimes():
    truth = pmm.HiddenMarkov.dist(START, P, pm.MvNormal.dist(MEANS, COVS[0]), shape=(8, 30, 3))
    y = pm.draw(truth, random_seed=2)
    y[np.random.default_rng(0).random(y.shape) < 0.15] = np.nan
    coords = {"series": range(8), "time": range(30), "state": [0, 1], "outcome": list("abc")}
    with pm.Model(coords=coords) as model:
        means = pm.Normal("means", MEANS, 1, dims=("state", "outcome"))
        chol, *_ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        emissions = pm.MvNormal.dist(means, chol=chol)
        dims = "series", "time", "outcome"
        pmm.HiddenMarkov("y", START, P, emissions, observed=y, dims=dims)
    return model, y


@pytest.mark.slow
def test_habits():
    model, y = regimes()
    density = model.point_logps()["y"]
    for copy in clone_model(model), cloudpickle.loads(cloudpickle.dumps(model)):
        assert copy.point_logps()["y"] == density
    idata = pmm.laplace(model).idata.isel(draw=slice(5))
    again = pm.sample_posterior_predictive(idata, model, progressbar=False, random_seed=1)
    assert again.posterior_predictive["y"].dims[2:] == ("series", "time", "outcome")
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    first = {name: idata.posterior[name].values[0, 0] for name in ("means", "chol")}
    root = np.zeros((3, 3))
    root[np.tril_indices(3)] = first["chol"]
    own = first["means"], [root @ root.T] * 2
    expected = [by_recursion(series, lambda x, state: normal(x, state, *own)) for series in y]
    assert_allclose(idata.log_likelihood["y"].values[0, 0], expected)


@pytest.mark.slow
def test_nutpie_with_a_forecast_in_the_model():
    pytest.importorskip("nutpie")
    model, y = regimes()
    with model:
        emissions = pm.MvNormal.dist(model["means"], COVS[0])
        pmm.HiddenMarkov("filled", START, P, emissions, given=y)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(150, tune=150, nuts_sampler="nutpie", random_seed=1, **options)
    assert "filled" not in idata.posterior
    assert_allclose(idata.posterior["means"].mean(["chain", "draw"]), MEANS, atol=0.3)
