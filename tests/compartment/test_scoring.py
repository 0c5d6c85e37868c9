"""Scores, backtests, tables of quantiles, and the spans that reports count."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from pmc_markov.compartment.predicting.scores import crps, weighted_interval_score

ALPHAS = np.r_[0.02, 0.05, np.arange(1, 10) / 10]


def arrivals(data, observe="Poisson(flow(None, I))", **options):
    observe = observe if isinstance(observe, dict) else {"y": observe}
    options = {"deterministic": True} | options
    return pmm.CompartmentModel(
        {"-> I": "a"}, initial={"I": 0}, observe=observe, data=data, **options
    )


def interval_score(law, y):
    """Equations 1 and 2 of Bracher and others (2021)."""
    low, high = law.ppf([ALPHAS / 2, 1 - ALPHAS / 2])
    each = high - low + 2 / ALPHAS * (np.maximum(low - y, 0) + np.maximum(y - high, 0))
    return (abs(y - law.median()) / 2 + ALPHAS @ each / 2) / 11.5


@pytest.mark.parametrize("y", [3.0, 4.5, -6.0])
def test_the_scores_of_a_normal(y):
    law, z = stats.norm(3, 2), (y - 3) / 2
    draws = law.ppf((np.random.default_rng(0).permutation(100_000) + 0.5) / 100_000)
    # Gneiting and Raftery (2007), section 4.2, with the sign that makes lower better.
    right = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    assert crps(draws, y) == pytest.approx(right, rel=1e-5)
    assert weighted_interval_score(draws, y) == pytest.approx(interval_score(law, y), rel=1e-4)
    assert crps(np.ones(5), y) == pytest.approx(abs(y - 1))
    assert weighted_interval_score(np.ones(5), y) == pytest.approx(abs(y - 1))


def test_a_backtest_sees_only_the_rows_up_to_its_origin():
    y = np.r_[[1000] * 10, [2000] * 10, np.nan, 1500]
    fit = arrivals({"time": range(1, 23), "y": y}).fit()
    scores = fit.backtest([10, 20], [1, 2, 5])
    assert scores.index.names == ["origin", "horizon", "column"]
    assert [x[:2] for x in scores.index] == [(10, 1), (10, 2), (10, 5), (20, 2)]
    assert_allclose(scores["median"], [1000, 1000, 1000, 1500], 0.005)
    assert scores["covered"].tolist() == [False] * 3 + [True] and scores["time"].iloc[-1] == 22
    law = stats.norm(1500, np.sqrt(1500 * (1 + 1 / 20)))
    right = law.std() * (np.sqrt(2) - 1) / np.sqrt(np.pi), interval_score(law, 1500)
    assert_allclose(scores[["crps", "wis"]].iloc[-1], right, 0.1)
    assert len(fit.plot_backtest(scores).collections) == 4
    for origins, horizons, problem in (
        (0.5, 1, "nothing to fit"),
        (22, 1, "nothing to score"),
        (5, 0, "horizon"),
    ):
        with pytest.raises(pmm.ModelError, match=problem):
            fit.backtest(origins, horizons)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"group": "town"}, {"strata": {"town": ["a", "b"]}}])
def test_groups_and_strata_add_their_columns(options):
    dates = pd.date_range("2024-01-01", periods=6)
    data = pd.DataFrame(
        {"town": [*"aaaaaabbbbbb"], "time": [*dates] * 2, "y": [100] * 6 + [400] * 6}
    )
    fit = arrivals(data, time_unit="days", specific=["a"], **options).fit()
    scores, name = fit.backtest(["2024-01-04"], [1, 2]), "group" if "group" in options else "town"
    assert_allclose(scores.groupby(name)["median"].mean(), [100, 400], 0.03)
    assert fit.plot_backtest(scores).shape == (2,)
    table = pmm.quantile_table(fit.forecast(["2024-01-07"], draws=True).sel(state="y"))
    assert [*table][:2] == [name, "target"] and len(table) == 46
    assert_allclose(table.query("output_type_id == 0.5")["value"], [100, 400], 0.03)


@pytest.mark.slow
def test_a_total_of_all_strata_is_tabulated_once():
    data, strata = {"time": [1, 2], "y": 20}, {"town": ["a", "b"]}
    fit = arrivals(data, "Poisson(total(flow(None, I)))", strata=strata).fit(fixed={"a": 10})
    table = pmm.quantile_table(fit.forecast([3], draws=True)).query("output_type_id == 0.5")
    found = table.fillna({"town": ""}).set_index(["town", "target"])["value"].round().to_dict()
    assert found == {("a", "I"): 30, ("b", "I"): 30, ("", "y"): 20}


@pytest.mark.parametrize("deterministic", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_week_is_the_sum_of_its_days(deterministic):
    data = {
        "time": pd.date_range("2024-01-01", periods=10),
        "y": [1000] * 5 + [200] * 2 + [990] * 3,
    }
    report = "NegativeBinomial(where(weekday(time) >= 5, 0.2, 1) * flow(None, I), 100)"
    fit = arrivals(data, report, time_unit="days", deterministic=deterministic).fit(
        fixed={"a": 1000}
    )
    weeks = fit.forecast(["2024-01-14", "2024-01-21"], period=7, draws=True).sel(state="y")
    # Three days of the first week are in the data already.
    for draws, weekdays, known in zip(weeks["draws"].T, (2, 5), (2970, 0)):
        means = np.r_[[1000] * weekdays, 200, 200]
        variance = (means + means**2 * (0.01 + 0.00101 * (not deterministic))).sum()
        assert_allclose(draws.mean(), known + means.sum(), 0.005)
        assert_allclose(draws.std(), np.sqrt(variance), 0.06)
    table = pmm.quantile_table(weeks)
    assert [*table] == ["target", "target_end_date", "output_type", "output_type_id", "value"]
    assert table["output_type_id"][:23].tolist() == sorted(
        {0.5, *np.round([ALPHAS / 2, 1 - ALPHAS / 2], 3).flat}
    )
    assert_allclose(table["value"].iloc[[1, 21]], [weeks["lower"][0], weeks["upper"][0]])
    with pytest.raises(pmm.ModelError, match="draws=True"):
        pmm.quantile_table(weeks.drop_vars("draws"))


@pytest.mark.parametrize("survey", [5, np.nan])
def test_a_midweek_row_that_cuts_a_count_gets_a_warning(survey):
    data = {"time": [7, 14, 18, 21, 28], "y": [70, 70, np.nan, 70, 70], "z": [np.nan] * 5}
    data["z"][:3], observe = (
        [70, np.nan, survey],
        {"y": "Poisson(flow(None, I))", "z": "Poisson(I)"},
    )
    with pytest.warns(pmm.DataWarning, match="at 21 is just 3.*period={'y': 7}"):
        arrivals(data, observe)
    arrivals(data, observe, period={"y": 7})


def test_a_sparse_column_at_uneven_times_gets_a_warning():
    data = pd.DataFrame({"time": range(1, 31), "z": 5, "y": np.nan})
    data.loc[[3, 8, 16, 25, 29], "y"] = 50
    with pytest.warns(pmm.DataWarning, match="'y' has a value only every"):
        arrivals(data, {"y": "Poisson(flow(None, I))", "z": "Poisson(I)"})


def test_a_group_that_starts_late_gets_a_warning():
    data = {"town": [*"aaaaabbb"], "time": [7, 14, 21, 28, 35, 21, 28, 35], "y": 70}
    with pytest.warns(pmm.DataWarning, match="'b': Its rows begin late.*period=7"):
        arrivals(data, group="town")
    arrivals(data, group="town", start_time={"a": 0, "b": 14})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmc_markov.IdentifiabilityWarning")
def test_draws_of_a_spread_near_zero_end_where_its_interval_does():
    cases = [85, 195, 329, 981, 2270, 3841, 3262, 4410, 5294, 1862, 1217]
    fit = pmm.CompartmentModel(
        {"S -> I": "exp(lb) * I / 1e5", "I -> R": 0.25},
        initial={"S": 99_900, "I": 100, "R": 0},
        latent={"lb": ("b0", "Normal(lb, s * sqrt(dt))")},
        observe={"cases": "NegativeBinomial(0.4 * flow(S, I) + 0.01, 30)"},
        data={"time": 7 * np.arange(1, 12), "cases": cases},
        bounds={"b0": (None, None)},
        dt=1,
    ).fit({"s": 0.002469, "b0": -1.080373}, seed=1)
    drawn = fit.idata.posterior["params"].sel(parameter="s").quantile(0.975)
    assert drawn == pytest.approx(fit.summary().loc["s", "upper"], rel=0.3)
