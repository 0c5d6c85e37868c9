"""Multi-state fits that once answered another question, each against its right value."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import expm

import pmc_markov as pmm
from tests.benchmarks import coverage
from tests.multistate.cases import ARROWS, STUDY

EXACT = {"subject": "id", "time": "t", "state": "s", "exact_times": True}


def lifetimes(times, died, **columns):
    rows = pd.DataFrame({"id": range(len(times)), **columns})
    return pd.concat([rows.assign(t=0.0, s="a"), rows.assign(t=times, s=np.where(died, "b", "a"))])


def test_a_rate_with_one_move_has_the_interval_of_its_profile():
    fit = pmm.MultiStateModel(
        ["a -> b"], lifetimes(np.ones(5000), np.arange(5000) < 1), **EXACT
    ).fit()
    ends = [optimize.brentq(lambda m: m - 1 - np.log(m) - 1.9207, 1, far) for far in (1e-3, 20)]
    assert_allclose(np.exp(fit.summary()[["lower", "upper"]].iloc[0]) * 5000, ends, rtol=0.02)
    chance = fit.transition_probabilities(1).sel(source="a", target="b")
    assert_allclose([chance["lower"] * 5000, chance["upper"] * 5000], ends, rtol=0.2)


@pytest.mark.parametrize("seed", [80, 74])
def test_a_rate_near_zero_does_not_ruin_the_other_answers(seed):
    data = coverage.followed(np.tile([0.2, 0.05, 0.3], (20, 1)), np.random.default_rng(seed))
    model = pmm.MultiStateModel(ARROWS, data, **coverage.COLUMNS)
    fit = model.fit()

    def dead(rates, sign):
        a, b, c = rates
        return sign * expm(5 * np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]]))[0, 2]

    def room(rates):
        return (
            model.log_likelihood(dict(zip(model.parameter_names, np.log(rates))))
            - fit.log_likelihood
            + 1.92
        )

    # The least and the most that the chance can be, within the 95% likelihood region.
    region = {"bounds": [(1e-9, 3)] * 3, "constraints": {"type": "ineq", "fun": room}}
    ends = [s * optimize.minimize(dead, [0.18, 0.01, 0.2], s, **region).fun for s in (1, -1)]
    chance = fit.transition_probabilities(5).sel(source="well", target="dead")
    assert_allclose([chance["lower"], chance["upper"]], ends, atol=0.045)


def test_each_piece_without_a_move_has_a_bound_of_its_own():
    times = np.r_[np.linspace(2.1, 5, 100), np.full(100, 5.0)]
    model = pmm.MultiStateModel(
        ["a -> b"], lifetimes(times, times < 5), **EXACT, change_points=[0.5, 2]
    )
    with pytest.warns(pmm.IdentifiabilityWarning):
        upper = model.fit().rates(times=[0.2, 1])["upper"].sel(source="a", target="b")
    assert_allclose(upper, 1.92 / (200 * np.array([0.5, 1.5])), rtol=0.03)


def test_a_missing_covariate_loses_one_stay_and_invents_no_move():
    random, rows = np.random.default_rng(0), []
    for i in range(300):
        first, second = np.cumsum(random.exponential(1, 2))
        path = [(0.0, "a"), (first, "b"), (second, "c")] if i % 3 else [(0.0, "a"), (first, "c")]
        rows += [(i, t, s, float(i % 7)) for t, s in path]
    whole = pd.DataFrame(rows, columns=["id", "t", "s", "lab"])
    arrows = {"a -> b": "1", "a -> c": "1", "b -> c": "lab"}
    expected = pmm.MultiStateModel(arrows, whole, **EXACT)
    unneeded = pmm.MultiStateModel(
        arrows, whole.assign(lab=whole["lab"].where(whole["s"] == "b")), **EXACT
    )
    assert_allclose(unneeded.fit().params, expected.fit().params, atol=1e-7)
    gaps = whole.assign(lab=whole["lab"].mask((whole["s"] == "b") & (whole["id"] < 90)))
    with pytest.warns(pmm.DataWarning, match="60 stay.*missing value of 'lab'"):
        model = pmm.MultiStateModel(arrows, gaps, **EXACT)
    assert model.observed_moves().loc["a"].equals(expected.observed_moves().loc["a"])
    assert_allclose(model.fit().params[:2], expected.fit().params[:2], atol=1e-7)


@pytest.mark.parametrize(
    "terms", ["year + I(year**2)", "year + I(year**2) + I(year**3)", "year * odd"]
)
def test_a_calendar_year_needs_no_centring(terms):
    study, answers = pmm.datasets.simulated_study(), []
    for origin in (0, 2000):
        data = study.assign(year=origin + study["subject"] % 10, odd=study["subject"] // 10 % 2)
        fit = pmm.MultiStateModel(
            dict.fromkeys(ARROWS, "1") | {ARROWS[0]: terms}, data, **STUDY
        ).fit()
        at = {"year": origin + 3} | ({"odd": 1} if "odd" in terms else {})
        answers.append(
            (fit.rates(at).to_dataarray(), fit.transition_probabilities(5, at=at).to_dataarray())
        )
    assert_allclose(answers[0][0], answers[1][0], rtol=1e-4)
    assert_allclose(answers[0][1], answers[1][1], atol=0.015)


def test_polars_categories_stay_categories_in_their_order():
    data = pl.from_pandas(pmm.datasets.simulated_study())
    data = data.with_columns(
        site=(pl.col("subject") % 3).cast(pl.String).cast(pl.Enum(["2", "0", "1"]))
    )
    model = pmm.MultiStateModel(dict.fromkeys(ARROWS, "1") | {ARROWS[0]: "site"}, data, **STUDY)
    assert model.parameter_names[1:3] == ["well -> ill: site[T.0]", "well -> ill: site[T.1]"]


@pytest.mark.parametrize(
    "unit, times",
    [
        ("years", [15000, 15365, 15830]),
        ("years", [0, 200, 900]),
        ("weeks", [0, 7, 21]),
        ("months", [0, 31, 61]),
    ],
)
def test_a_time_unit_beside_numbers_of_days(unit, times):
    data = {"id": 1, "t": times, "s": list("aab")}
    with pytest.warns(pmm.DataWarning, match="look like days.*does not rescale"):
        pmm.MultiStateModel(["a -> b"], data, **EXACT, time_unit=unit)
    pmm.MultiStateModel(["a -> b"], data | {"t": [2001, 2003, 2004.5]}, **EXACT, time_unit=unit)


def test_frequency_weights_are_copies_in_a_mixture(uncompiled):
    study, columns = (
        pmm.datasets.simulated_study(30),
        {"subject": "subject", "time": "years", "state": "state"},
    )

    def logp(weight):
        panel = pmm.Panel(study.assign(n=weight), ARROWS, **columns, weights="n")
        kinds = [pmm.PanelMarkov.dist(np.log([rate, 0.05, 0.3]), panel) for rate in (0.2, 0.03)]
        return pm.logp(pm.Mixture.dist([0.7, 0.3], kinds), panel.records).sum().eval()

    assert logp(3) == pytest.approx(3 * logp(1))
    with pytest.warns(pmm.DataWarning, match="Inside a mixture that is another model"):
        logp(1.5)


@pytest.mark.filterwarnings("ignore::pmc_markov.ConvergenceWarning")
def test_frequency_weights_are_copies_in_loo(uncompiled):
    model = pmm.MultiStateModel(
        ARROWS, pmm.datasets.simulated_study(30).assign(n=2), **STUDY, weights="n"
    )
    post = model.sample(5, tune=5, chains=1, seed=0, progressbar=False)
    terms, first = post.idata.log_likelihood["visits"][0, 0], post.idata.posterior["params"][0, 0]
    assert len(terms) == 60 and terms.sum() == pytest.approx(
        model.log_likelihood(first.to_pandas())
    )


@pytest.mark.slow
def test_a_gamma_sojourn_is_no_worse_than_the_markov_model(dataset):
    fev = dataset("fev")
    fev = fev[fev["ptnum"].isin(fev["ptnum"].unique()[:80])]
    dead = fev["fev"] == 999
    fev = fev.assign(s=np.where(dead, 3, np.nan), fev=fev["fev"].mask(dead), t=fev["days"] / 365.25)
    model = pmm.MultiStateModel(
        {"1 -> 2": "acute", "1 -> 3": "1", "2 -> 3": "1"},
        fev,
        subject="ptnum",
        time="t",
        state="s",
        exact_entry=[3],
        initial={1: 1},
        sojourn={2: "gamma"},
        outcomes={"fev": {"family": "normal", "formula": "acute"}},
    )
    # With exponential stays it is 30425.55, and a search from that maximum ends here.
    assert -2 * model.fit().log_likelihood == pytest.approx(30424.70, abs=0.01)


def test_few_clusters_get_the_jackknife_and_students_t():
    random, centre = np.random.default_rng(0), np.repeat(np.arange(6), 300)
    times = random.exponential(np.exp(random.normal(0, 0.1, 6))[centre])
    data = lifetimes(times, True, centre=centre)
    row = pmm.MultiStateModel(["a -> b"], data, **EXACT).fit(cluster="centre").summary().iloc[0]
    without = [-np.log(times[centre != k].mean()) for k in range(6)]
    assert row["se"] == pytest.approx(np.sqrt(5) * np.std(without), rel=0.05)
    assert row["upper"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, 5) * row["se"])
