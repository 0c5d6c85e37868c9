"""Cases in which a cohort's fit could mislead: each is right, or says why not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm

STATES = ["NED", "Mets", "Death"]
RELAPSE = pd.DataFrame([[0.9, 0.1, 0], [0, 0.95, 0.05], [0, 0, 1]], STATES, STATES)
DYING = pd.DataFrame([[0.8, 0.2], [0, 1]], ["ill", "dead"], ["ill", "dead"])


def dying(targets, formula="1", **options):
    return pmm.CohortModel(
        DYING, {"ill -> dead": formula}, initial={"ill": 1}, targets=targets, **options
    )


def relapse(targets):
    return pmm.CohortModel(
        RELAPSE, ["NED -> Mets", "Mets -> Death"], initial={"NED": 1}, targets=targets
    )


def survival_curve(random, people=200):
    time = np.arange(2, 61)
    death = random.geometric(0.2, people) + random.geometric(0.04, people)
    count = (death > time[:, None]).sum(axis=1)
    return pd.DataFrame({"time": time, "state": "NED + Mets", "count": count, "total": people})


def test_the_links_ceiling_is_named():
    targets = {"time": [1, 2], "state": "dead", "count": [700, 910], "total": 1000}
    with pytest.warns(pmm.ConvergenceWarning, match=r"'ill -> dead' has reached 0.556.*link='exp'"):
        assert not dying(targets).fit().converged
    assert dying(targets, link="exp").fit().transition_matrix()["estimate"][0, 1] == pytest.approx(
        0.7
    )


def test_a_known_probability_that_drifts_is_named():
    matrix = pd.DataFrame([[0.85, 0.05, 0.1], [0, 0.8, 0.2], [0, 0, 1]], STATES, STATES)
    targets = {"time": [1], "state": "Mets", "count": [400], "total": 1000}
    with pytest.warns(pmm.DataWarning, match=r"'NED -> Death' is 0.1 in the matrix, but 0.063"):
        pmm.CohortModel(matrix, ["NED -> Mets"], initial={"NED": 1}, targets=targets).fit()


def test_errors_are_read_under_their_other_names():
    base = pd.DataFrame({"time": [1, 2, 3], "state": "dead", "value": [0.1, 0.4, 0.5]})
    se = np.array([0.001, 0.2, 0.2])
    low, high = (base["value"] - 1.959964 * se, base["value"] + 1.959964 * se)
    right = dying(base.assign(se=se)).fit().summary()
    for columns in ({"sd": se}, {"lb": low, "ub": high}, {"Lower": low, "Upper": high}):
        assert_allclose(dying(base.assign(**columns)).fit().summary(), right, rtol=1e-6)
    for columns in ({"std_err": se}, {"ci_low": low}, {"lower": 20, "upper": 30}):
        with pytest.warns(
            pmm.DataWarning, match=f"{next(iter(columns))}.*Call a standard error 'se'"
        ):
            dying(base.assign(**columns))


def test_equal_maxima_are_all_reported():
    time = np.arange(2, 61)
    alive = (0.048 * 0.876**time - 0.124 * 0.952**time) / (0.048 - 0.124)
    model = relapse({"time": time, "state": "NED + Mets", "value": alive, "se": 0.02})
    with pytest.warns(pmm.IdentifiabilityWarning, match="Several maxima"):
        fits = [model.fit(starts=20, seed=seed) for seed in (0, 1)]
    fit = fits[0]
    assert_allclose(fit.params, fits[1].params, rtol=1e-5)
    assert fit.modes["tied"].tolist() == [True, True] and fit.modes["hits"].sum() <= 20
    assert set(fit.identifiability()["status"]) == {"several maxima"}
    chances = [fit.mode(k).transition_matrix()["estimate"].values[0, 1] for k in (0, 1)]
    assert_allclose(chances, [0.124, 0.048], rtol=1e-4)


def test_followed_people_have_the_likelihood_of_their_times_of_death():
    count = np.array([80, 50, 50, 9, 0, 0])
    time = np.array([1, 3, 4, 9, 30, 31])
    targets = pd.DataFrame(
        {"time": time, "state": "ill", "count": count, "total": 100, "followed": "trial"}
    )
    model = dying(targets.iloc[[3, 0, 5, 1, 4, 2]])
    fit = model.fit()
    alive = fit.occupancy(time)["estimate"].values[:, 0]
    deaths, chances = -np.diff(np.r_[100, count, 0]), -np.diff(np.r_[1, alive, 0])
    assert fit.log_likelihood == pytest.approx(stats.multinomial.logpmf(deaths, 100, chances))
    residuals = fit.residuals().sort_index()
    assert_allclose(residuals["fitted"], alive)
    assert_allclose(residuals["residual"], count / 100 - alive, atol=1e-12)
    assert_allclose(fit.plot().lines[0].get_ydata(), alive)
    drawn = np.array(
        [model.simulate(fit.params, seed).sort_values("time")["count"] for seed in range(200)]
    )
    assert (np.diff(drawn) <= 0).all()
    assert_allclose(drawn.mean(axis=0), 100 * alive, atol=1.2)


def test_a_survival_curve_without_followed_is_warned_of():
    curve = survival_curve(np.random.default_rng(0))
    with pytest.warns(pmm.DataWarning, match="too smooth.*followed"):
        narrow = relapse(curve).fit()
    assert (
        relapse(curve.assign(followed=1)).fit().summary()["se"] > 2 * narrow.summary()["se"]
    ).any()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"state": "dead"}, "can be entered"),
        ({"count": [50, 60]}, "above the one before"),
        ({"total": [100, 90]}, "total differs"),
        ({"time": 1}, "same time"),
        ({"among": "ill + dead"}, "no `among`"),
        ({"count": np.nan, "value": 0.5}, "need a count"),
    ],
)
def test_what_cannot_be_followed(change, message):
    targets = {"time": [1, 2], "state": "ill", "count": [80, 60], "total": 100, "followed": "x"}
    with pytest.raises(pmm.DataError, match=message):
        dying(targets | change)


def test_a_count_of_zero_spoils_no_other_error_and_keeps_a_bound():
    targets = {"time": [1, 2, 3], "state": "ill -> dead", "among": "ill", "total": 500}
    covariates = {"time": range(3), "age": range(3)}
    model = dying(targets | {"count": [50, 80, 0]}, "0 + C(age)", covariates=covariates, link="exp")
    with pytest.warns(pmm.IdentifiabilityWarning, match="one-sided"):
        fit = model.fit()
    assert_allclose(
        fit.summary()["se"], [(1 / 50 + 1 / 450) ** 0.5, (1 / 80 + 1 / 420) ** 0.5, np.inf], 1e-3
    )
    upper = fit.transition_matrix(2)["upper"][0, 1]
    assert float(upper) == pytest.approx(-np.expm1(-1.92 / 500), rel=0.02)


def test_an_offset_has_a_coefficient_of_one(uncompiled):
    targets = {"time": [1, 2, 4], "state": "dead", "count": [20, 45, 80], "total": 100}
    given = {"covariates": {"time": [0, 1, 2], "m": [1.0, 2.0, 3.0]}, "link": "exp"}
    model = dying(targets, "offset(log(m))", **given)
    fit, held = model.fit(), dying(targets, "log(m)", **given).fit(fixed={"ill -> dead: log(m)": 1})
    assert model.parameter_names == ["ill -> dead: Intercept"]
    assert_allclose(fit.summary(), held.summary().head(1), rtol=1e-5)
    assert_allclose(
        fit.occupancy([6], {"m": 5})["estimate"], held.occupancy([6], {"m": 5})["estimate"], 1e-5
    )
    graph = model.to_pymc("flat")
    assert graph.compile_logp(graph.observed_RVs)(graph.initial_point()) == pytest.approx(
        fit.log_likelihood, abs=0.01
    )
