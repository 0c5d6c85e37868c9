"""Estimates and their uncertainty."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pmc_markov as pmm
from tests.cohort.cases import MODELS, TRUTH, counties, exact_targets, noisy, opioid, two_states


@pytest.mark.parametrize("number", MODELS)
def test_the_opioid_models_are_recovered(number):
    fit = opioid(exact_targets(formulas=MODELS[number]), MODELS[number]).fit()
    assert fit.converged and fit.sum_of_squares < 1e-25
    assert_allclose(fit.params, TRUTH[fit.params.index], atol=1e-8)


@pytest.mark.parametrize("method", ["bfgs", "nelder-mead"])
def test_the_other_methods_agree(method):
    model = opioid(noisy(exact_targets(formulas=MODELS[2]), 0), MODELS[2])
    assert_allclose(model.fit(method).params, model.fit(starts=3).params, atol=1e-5)


@pytest.mark.parametrize("size", [1e-2, 1e-9])
def test_stopping_ignores_the_scale_of_the_targets(size):
    targets = pd.DataFrame(
        {"time": range(1, 9), "state": "I", "value": 1 - (1 - size) ** np.arange(1, 9)}
    )
    fit = pmm.CohortModel(two_states(5 * size), ["S -> I"], initial={"S": 1}, targets=targets).fit()
    assert fit.transition_matrix()["estimate"][0, 1] == pytest.approx(size, rel=1e-6)


def test_least_squares_matches_scipy():
    time = np.arange(1, 13)
    value = 1 - 0.9**time + np.random.default_rng(0).normal(0, 0.01, 12)
    targets = pd.DataFrame({"time": time, "state": "I", "value": value})
    model = pmm.CohortModel(two_states(), ["S -> I"], initial={"S": 1}, targets=targets, link="exp")
    fit = model.fit()
    best, variance = optimize.curve_fit(
        lambda t, b: 1 - (0.95 / (0.95 + np.exp(b))) ** t, time, value, [-2]
    )
    se = np.sqrt(variance.item())
    assert_allclose(
        fit.summary().iloc[0], [best[0], se, *stats.t.interval(0.95, 11, best[0], se)], 1e-5
    )
    assert fit.sigma**2 == pytest.approx(fit.sum_of_squares / 11)
    assert model.log_likelihood(fit.params) == pytest.approx(fit.log_likelihood)


def test_hepatitis_a_matches_the_binomial_regressions(dataset):
    """The figures are from a GLM, and from direct maximisation, with observed information."""
    targets = dataset("hepatitis_a").set_axis(["time", "count", "total"], axis=1).assign(state="I")
    rates = two_states() - np.eye(2)
    fit = pmm.CohortModel(
        rates, ["S -> I"], initial={"S": 1}, targets=targets, continuous=True
    ).fit()
    assert_allclose(
        [*fit.summary().iloc[0, :2], fit.log_likelihood], [-2.985774, 0.0489166, -108.596842], 1e-5
    )
    fit = pmm.CohortModel(
        two_states(), {"S -> I": "time"}, initial={"S": 1}, targets=targets, link="exp"
    ).fit()
    assert_allclose(
        fit.summary().iloc[:, :2], [[-3.143338, 0.106371], [0.00786956, 0.0054479]], 1e-4
    )
    assert fit.log_likelihood == pytest.approx(-107.606594)
    low, high = fit.profile("S -> I: time").attrs["interval"]
    ends = fit.profile("S -> I: time", [low, high])["log_likelihood"]
    assert_allclose(fit.log_likelihood - ends, stats.chi2.ppf(0.95, 1) / 2, rtol=0.005)
    smooth = pmm.CohortModel(
        two_states(), {"S -> I": "s(time, k=6)"}, initial={"S": 1}, targets=targets
    ).fit()
    assert smooth.converged and smooth.aic < fit.aic + 0.1 and len(smooth.smooths()) == 1


def test_deaths_alone_leave_coefficients_open():
    with pytest.warns(pmm.IdentifiabilityWarning, match="NU -> PU"):
        fit = opioid(noisy(exact_targets(["OD"]), 0, 0.02)).fit()
    table = fit.identifiability()
    assert table.loc["OUD -> T: Intercept", "status"] != "determined"
    assert "[OUD -> T: Intercept]" in table.loc["OUD -> T: Intercept", "combination"]


def test_collinear_terms_are_named_and_the_rest_keep_their_errors():
    targets = noisy(exact_targets(formulas=MODELS[2]), 0)
    formulas = MODELS[2] | {"OUD -> OD": "fentanyl + I(2 * fentanyl)"}
    message = "cannot determine 'OUD -> OD: fentanyl', 'OUD"
    with pytest.warns(pmm.IdentifiabilityWarning, match=message):
        fit = opioid(targets, formulas).fit()
    assert_allclose(
        fit.summary()["se"].iloc[3:],
        opioid(targets, MODELS[2]).fit().summary()["se"].iloc[2:],
        1e-4,
    )
    assert "-0.5 [OUD -> OD: I(2 * fentanyl)]" in fit.identifiability()["combination"].iloc[1]


@pytest.mark.slow
def test_intervals_cover():
    exact = exact_targets()
    tables = [opioid(noisy(exact, seed)).fit().summary() for seed in range(200)]
    assert 0.92 < np.mean([(t["lower"] < TRUTH) & (t["upper"] > TRUTH) for t in tables]) < 0.98


def overdispersed(**options):
    count = np.random.default_rng(0).negative_binomial(50, 50 / (50 + 500), 30)
    targets = pd.DataFrame(
        {"time": range(1, 31), "state": "S -> I", "among": "S", "count": count, "total": 10**6}
    )
    given = {"initial": {"S": 1}, "targets": targets} | options
    return pmm.CohortModel(two_states(1e-4), ["S -> I"], **given), count


def test_overdispersion_is_noticed_and_estimated():
    model, count = overdispersed()
    with pytest.warns(pmm.DataWarning, match="overdispersed"):
        plain = model.fit()
    wide = overdispersed(dispersion="estimate")[0].fit()
    ratio = count.var(ddof=1) / count.mean()
    assert wide.dispersion == pytest.approx(ratio, rel=1e-3)
    assert_allclose(wide.summary()["se"], plain.summary()["se"] * ratio**0.5, 1e-3)
    assert plain.goodness_of_fit()["p_value"] < 1e-10 and wide.aic < plain.aic
    assert wide.residuals()["standardised"].std() == pytest.approx(1)


@pytest.fixture(scope="module")
def grouped():
    return counties(list("ABCDEFGHIJKLMN"))


@pytest.mark.slow
def test_groups_fit_alone_on_any_executor(grouped):
    distributed = pytest.importorskip("dask.distributed")
    options, model = grouped[0], opioid(**grouped[0])
    fit = model.fit()
    own = {k: options[k].query("county == 'C'") for k in ("targets", "covariates")}
    alone = opioid(**own, initial=options["initial"].loc["C"]).fit()
    assert_allclose(fit.summary().loc["C"], alone.summary(), rtol=1e-4)
    assert_allclose(
        fit.occupancy([50]).sel(group="C")["estimate"], alone.occupancy([50])["estimate"], 1e-5
    )
    assert model.log_likelihood(fit.params) == pytest.approx(fit.log_likelihood)
    assert len(fit.plot(groups=["C", "D"])) == 4
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert model.fit(executor=pool).params.equals(fit.params)
    local = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**local, protocol="tcp") as cluster,
        distributed.Client(cluster) as client,
    ):
        assert model.fit(executor=client).params.equals(fit.params)


@pytest.mark.filterwarnings("ignore::pmc_markov.IdentifiabilityWarning")
@pytest.mark.parametrize("kind", ["se", "least squares", "counts"])
def test_groups_in_lanes_get_the_fits_that_they_would_alone(kind):
    names = [f"county {k}" for k in range(40)]
    options, _ = counties(names)
    targets = options["targets"].sample(frac=0.9, random_state=0)  # so each has its own
    if kind == "counts":
        counts = np.round(1e6 * targets["value"])
        targets = targets.assign(count=counts, total=10**6).drop(columns=["value", "se"])
    targets = targets.drop(columns="se") if kind == "least squares" else targets
    fixed = {"OUD -> T: buprenorphine": 0.3}
    with warnings.catch_warnings(action="ignore", category=pmm.DataWarning):
        together = opioid(**options | {"targets": targets}).fit(fixed=fixed).summary()
        for name in names[::13]:
            own = {key: x[x["county"] == name] for key, x in options.items() if key == "covariates"}
            own |= {
                "targets": targets[targets["county"] == name],
                "initial": options["initial"].loc[[name]],
            }
            alone = opioid(**options | own).fit(fixed=fixed).summary().loc[name]
            assert (abs(together.loc[name] - alone).max(axis=1) <= 1e-3 * alone["se"]).all()


@pytest.mark.parametrize("shortest", [0, 8])
def test_groups_in_lanes_may_end_at_different_times(shortest):
    """Against a likelihood in plain NumPy, in which staying weighs 0.9 and moving a sigmoid."""
    random, states = np.random.default_rng(0), ["well", "ill"]
    z, ends = random.normal(size=(12, 25)), np.r_[shortest, random.integers(8, 25, 11)]

    def still_well(group, x):
        odds = np.exp(x[0] + x[1] * z[group, : ends[group]])
        return np.cumprod(np.r_[1, 0.9 / (0.9 + odds / (1 + odds))])

    counts = [random.binomial(2000, still_well(g, [-2.5, 0.4])) for g in range(12)]
    targets = pd.concat(
        pd.DataFrame({"g": g, "time": range(len(x)), "state": "well", "count": x, "total": 2000})
        for g, x in enumerate(counts)
    )
    covariates = pd.DataFrame({"g": np.repeat(range(12), 25), "time": [*range(25)] * 12})
    with warnings.catch_warnings(action="ignore"):  # a group that ends at once informs nothing
        fit = pmm.CohortModel(
            pd.DataFrame([[0.9, 0.1], [0.0, 1.0]], states, states),
            {"well -> ill": "z"},
            initial={"well": 1},
            targets=targets,
            covariates=covariates.assign(z=z.ravel()),
            group="g",
        ).fit()
    for g in range(1, 12):

        def fall(x, g=g):
            return -stats.binom.logpmf(counts[g][1:], 2000, still_well(g, x)[1:]).sum()

        found = fit.summary().loc[str(g)]
        at, steps = found["estimate"].to_numpy(), 1e-3 * np.eye(2)
        best = optimize.minimize(fall, [-2.5, 0.4], method="Nelder-Mead", tol=1e-9).x
        curvature = [
            [
                fall(at + a + b) - fall(at + a - b) - fall(at - a + b) + fall(at - a - b)
                for b in steps
            ]
            for a in steps
        ]
        assert at == pytest.approx(best, abs=1e-5)
        assert found["se"].tolist() == pytest.approx(
            2e-3 * np.diag(np.linalg.inv(curvature)) ** 0.5, 1e-3
        )


def test_one_bad_group_fails_alone(grouped):
    options = grouped[0]
    impossible = pd.DataFrame({"county": ["B"], "time": 0, "state": "OD", "count": 3, "total": 10})
    with pytest.warns(pmm.ConvergenceWarning, match="in group 'B'"):
        fit = opioid(**options | {"targets": pd.concat([options["targets"], impossible])}).fit()
    assert fit.params["B"].isna().all() and fit.by_group()["converged"].sum() == 13
    assert_allclose(fit.params["A"], opioid(**options).fit().params["A"])


def test_partial_pooling_beats_both_extremes(grouped):
    options, truth = grouped
    partial = opioid(**options, pooling="partial").fit()
    separate = opioid(**options).fit()
    with pytest.warns(pmm.DataWarning, match="overdispersed"):
        complete = opioid(**options, pooling="complete").fit()
    assert (partial.params - truth).std() < (separate.params - truth).std()
    assert (partial.params - truth).std() < (truth.unstack() - complete.params).stack().std()
    assert (
        partial.converged
        and (abs(partial.params - truth) < 2 * partial.summary()["se"]).mean() > 0.85
    )
    assert partial.population()["sd_between_groups"].median() == pytest.approx(0.15, abs=0.04)


def test_as_many_targets_as_coefficients_give_an_estimate_and_no_interval():
    targets = {"time": [2], "state": "I", "value": [0.19]}
    with pytest.warns(pmm.DataWarning, match="left over"):
        fit = pmm.CohortModel(two_states(), ["S -> I"], initial={"S": 1}, targets=targets).fit()
    assert fit.identifiability()["status"].item() == "determined"
    assert_allclose(fit.transition_matrix().to_dataarray()[:, 0, 1], [0.1, np.nan, np.nan])
