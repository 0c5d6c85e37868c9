"""Draws and densities of hidden chains given some values, against enumeration and closed forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.distribution import support_point
from scipy import special, stats

import pmc_markov as pmm
from tests.checks import differences, find_map, in_logs
from tests.graph.test_hidden_chains import enumerated
from tests.graph.test_hidden_vectors import COVS, FREEDOM, MEANS, START, P, normal, student

pytestmark = pytest.mark.usefixtures("uncompiled")
Y = np.array([0.1, np.nan, 2.4, 1.7, np.nan, np.nan])
RECORDS = np.array([[0.7, 0.3, 0], [0.1, 0.2, 0.7]])


def test_gaps_are_filled_jointly_given_the_rest():
    y, count = np.array([0, np.nan, 2, np.nan, np.nan]), 20_000
    series = pmm.HiddenMarkov.dist(START, P, pm.Categorical.dist(RECORDS), given=y, size=count)
    drawn = pm.draw(series, random_seed=1).astype(int)
    assert (drawn[:, [0, 2]] == [0, 2]).all()
    scores = []
    for a, b, c in np.ndindex(3, 3, 3):
        with np.errstate(divide="ignore"):
            logs = np.log(RECORDS[:, [0, a, 2, b, c]].T)
        scores.append(special.logsumexp(enumerated(START, P[None], logs)[1]))
    counts = np.bincount(drawn[:, [1, 3, 4]] @ [9, 3, 1], minlength=27)
    assert stats.chisquare(counts, count * special.softmax(scores)).pvalue > 0.001


@pytest.mark.parametrize("family", ["normal", "student"])
def test_part_of_a_vector_is_filled_from_its_conditional(family):
    """The unknown outcome's distribution is a mixture over the states, with a closed form."""
    y = np.array([[1.0, np.nan, 1.5], [np.nan] * 3, [0.5, 0.2, 0]])
    emissions, density = pm.MvNormal.dist(MEANS, COVS), normal
    if family == "student":
        emissions, density = pm.MvStudentT.dist(FREEDOM, mu=MEANS, scale=COVS), student
    series = pmm.HiddenMarkov.dist(START, P, emissions, given=y, size=10_000)
    drawn = pm.draw(series, random_seed=1)
    assert np.isfinite(drawn).all() and (drawn[:, ~np.isnan(y)] == y[~np.isnan(y)]).all()
    logs = np.array([[density(y[t], state) for state in (0, 1)] for t in (0, 0, 2)])
    paths, scores = enumerated(START, P[None], logs * [[1], [0], [1]])
    weights = [np.bincount(paths[:, t], special.softmax(scores)) for t in (0, 1)]
    conditional, marginal = [], []
    for mean, cov, freedom in zip(MEANS, COVS, FREEDOM if family == "student" else [np.inf] * 2):
        errors, inverse = (y[0] - mean)[::2], np.linalg.inv(cov[::2, ::2])
        slopes = cov[1, ::2] @ inverse
        variance = cov[1, 1] - slopes @ cov[1, ::2]
        variance *= (1 + errors @ inverse @ errors / freedom) / (1 + 2 / freedom)
        conditional.append(stats.t(freedom + 2, mean[1] + slopes @ errors, np.sqrt(variance)))
        marginal.append(stats.t(freedom, mean[1], np.sqrt(cov[1, 1])))
    for t, parts in enumerate([conditional, marginal]):
        uniform = weights[t] @ [part.cdf(drawn[:, t, 1]) for part in parts]
        assert stats.kstest(uniform, "uniform").pvalue > 0.001


def test_whole_vectors_of_counts_are_forecast():
    y, counts = [[6, 0, 0], [None] * 3], pm.Multinomial.dist(6, [[0.8, 0.2, 0], [0, 0, 1]])
    drawn = pm.draw(pmm.HiddenMarkov.dist(START, P, counts, given=y, size=4000), random_seed=1)
    assert (drawn[:, 0] == y[0]).all() and (drawn.sum(axis=-1) == 6).all()
    assert (drawn[:, 1, 2] == 6).mean() == pytest.approx(P[0, 1], abs=0.02)


def test_with_observed_it_is_the_density_of_the_rest():
    whole = np.array([0.1, 0.5, 2.4, 1.7, np.nan, -0.3])

    def expected(means):
        each = [np.nan_to_num(stats.norm.logpdf(y[:, None], means)) for y in (whole, Y)]
        return in_logs(START, P, each[0]) - in_logs(START, P, each[1])

    point = {"means": np.array([0.2, 1.8])}
    for observed in whole, np.where(np.isnan(Y), whole, np.nan):
        with pm.Model() as model:
            emissions = pm.Normal.dist(pm.Flat("means", shape=2))
            pmm.HiddenMarkov("y", START, P, emissions, observed=observed, given=Y)
        assert_allclose(model.compile_logp()(point), expected(point["means"]))
    assert_allclose(model.compile_dlogp()(point), differences(expected, point["means"]), rtol=1e-6)
    series = pmm.HiddenMarkov.dist(START, P, pm.Normal.dist([0, 2]), given=Y)
    assert pm.logp(series, whole + 1).eval() == -np.inf
    assert_allclose(support_point(series).eval(), np.where(np.isnan(Y), 2, Y))


def fitted(given=None):
    with pm.Model(coords={"time": range(6)}) as model:
        emissions = pm.Normal.dist(pm.Normal("means", [0, 2], 0.5), 0.5)
        pmm.HiddenMarkov("y", START, P, emissions, observed=Y[:4])
        if given is not None:
            pmm.HiddenMarkov("ahead", START, P, emissions, given=given, dims="time")
    return model


@pytest.mark.parametrize("holder", [np.array, pytensor.shared])
def test_alone_it_leaves_the_density_as_it_was(holder):
    plain, model = fitted(), fitted(holder(Y))
    assert [x.name for x in model.value_vars] == ["means"]
    for means in [0.3, 1.0], [-40.0, 90.0]:
        assert model.compile_logp()({"means": means}) == plain.compile_logp()({"means": means})
    moved = pm.draw(pm.do(model, {"means": [50.0, 60.0]})["ahead"], random_seed=1)
    assert moved[0] == Y[0] and moved[np.isnan(Y)].min() > 40


@pytest.mark.slow
def test_before_or_after_sampling():
    plain, model = fitted(), fitted(Y)
    assert_allclose(find_map(model)["means"], find_map(plain)["means"])
    one, other = pmm.laplace(plain), pmm.laplace(model)
    assert_allclose(one.summary(), other.summary())
    assert one.aic == pytest.approx(other.aic)
    options = {"progressbar": False, "random_seed": 1}
    sampling = {"chains": 1, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
    before, after = (pm.sample(20, tune=20, model=m, **sampling, **options) for m in (model, plain))
    assert_array_equal(before.posterior["means"], after.posterior["means"])
    with plain:
        pmm.HiddenMarkov("ahead", START, P, pm.Normal.dist(plain["means"], 0.5), given=Y)
    for own in plain, model:
        again = pm.sample_posterior_predictive(after, own, var_names=["ahead"], **options)
        drawn = again.posterior_predictive["ahead"].values[0]
        assert (drawn[:, [0, 2, 3]] == Y[[0, 2, 3]]).all() and len(set(drawn[:, -1])) == 20


def test_one_history_under_a_batch_of_chains():
    stays = np.array([np.eye(2), np.eye(2)[::-1]])[:, None]
    with pm.Model():
        states = pm.DiracDelta.dist(np.array([0, 1]))
        ahead = pmm.HiddenMarkov("ahead", START, stays, states, given=[1, None, None])
    assert pm.draw(ahead).tolist() == [[1, 1, 1], [1, 0, 1]]


@pytest.mark.parametrize("given", [[2, 0, np.nan], [0.5, np.nan], [0, 7]])
def test_impossible_values_are_named(given):
    records = pm.Categorical.dist([[0.7, 0.3, 0], [0, 0.3, 0.7]])
    with pytest.raises(pmm.DataError, match="given values are impossible"):
        pm.draw(pmm.HiddenMarkov.dist(START, np.eye(2), records, given=given))


def test_mistakes_are_named():
    with pm.Model():
        emissions = pm.Normal.dist([0, 2])
        for options, message in [
            ({"given": Y, "observed": Y + 1}, r"differ at position \[0\]"),
            ({"given": Y[:4], "observed": Y}, "Pad both"),
            ({"given": Y, "shape": 9}, "6 times, but the series have 9"),
            ({"given": np.tile(Y, (2, 1)), "size": 3}, "does not broadcast"),
            ({"given": pm.Normal("z", shape=6)}, "must be data"),
            ({"given": pt.constant(1.0)}, "axis for time"),
        ]:
            with pytest.raises((pmm.DataError, pmm.ModelError), match=message):
                pmm.HiddenMarkov("y", START, P, emissions, **options)
