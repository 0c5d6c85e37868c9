"""Dates, gaps and periods. A model of pure decay has its expected flows in closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm

WEEKS = np.array([1, 2, 3, 4, 7, 8, 9, 10])
COUNTS = [9, 9, 8, 6, 5, 5, 4, 3]
START = pd.Timestamp("2020-03-01")
DATES = START + pd.to_timedelta(7 * WEEKS, unit="D")
G = {"g": 0.1}


def decay(times=WEEKS, counts=COUNTS, rate="g", **options):
    given = {"initial": {"I": 100, "R": 0}, "observe": {"y": "Poisson(flow(I, R) + 0.01)"}}
    given |= {"data": pd.DataFrame({"when": times, "y": counts}), "time": "when", "dt": 0.25}
    return pmm.CompartmentModel({"I -> R": rate}, **given | options)


@pytest.mark.parametrize(
    "dates",
    [DATES, DATES.date, DATES.strftime("%d/%m/%Y"), DATES.tz_localize("Europe/London")],
    ids=["timestamps", "dates", "text", "summer time"],
)
@pytest.mark.parametrize("start", [{}, {"start_time": "2020-03-01"}, {"start_time": START}])
def test_dates_give_the_likelihood_of_the_matching_numbers(dates, start):
    def model(times, changes, **options):
        covariates = {"when": changes, "x": [1, 2]}
        return decay(
            times, rate="g * x * exp(-time / 20)", covariates=covariates, period=1, **options
        )

    dated = model(dates, ["2020-02-01", "2020-03-22"], time_unit="weeks", **start)
    assert dated.log_likelihood(G, 200) == model(WEEKS, [-4, 3]).log_likelihood(G, 200)
    assert dated.simulate(G)["when"].tolist() == DATES.tolist()


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (DATES, {}, "needs a time_unit"),
        (DATES, {"time_unit": "days", "start_time": 3}, "start_time must be one too"),
        (DATES, {"time_unit": "days", "start_time": "2020-04-01"}, "2020-03-08, before start_time"),
        (
            DATES,
            {"time_unit": "days", "rate": "g * x", "covariates": {"when": [0], "x": [1]}},
            "same kind",
        ),
        (1948 + WEEKS / 52, {"dt": None}, "from start_time=0 to the first row"),
        (WEEKS, {"period": 2}, "closer than period=2"),
        (WEEKS, {"period": 1, "observe": {"y": "Poisson(I)"}}, "which no expression uses"),
        ([1, 2, 3, 4] * 2, {}, "name their column in group="),
    ],
)
def test_errors_name_the_fix(times, options, message):
    with pytest.raises(ValueError, match=message):
        decay(times, **options)


def test_warnings_name_the_fix():
    with pytest.warns(pmm.DataWarning, match="at 7 is taken to count all.* 3 periods.*period=1"):
        decay()
    with pytest.warns(pmm.DataWarning, match="start_time=0, far before the first row"):
        decay(1948 + np.arange(1, 9) / 12)
    with pytest.warns(pmm.DataWarning, match="give a later start_time"):
        decay(np.arange(10, 18))
    covariates = {"when": [0, 5], "x": [1, 2]}
    with pytest.warns(pmm.DataWarning, match="'x' ends at 5, but the data run to 10"):
        decay(rate="g * x", covariates=covariates, interpolate=True, period=1)
    decay(pd.date_range("2021-01-31", periods=8, freq="ME"), time_unit="days", dt=5)
    decay(observe={"y": "Poisson(I)"})


def test_a_period_is_the_same_as_rows_that_are_missing():
    filled = pd.Series(COUNTS, WEEKS).reindex(range(1, 11))
    runs = [
        m.filter(G, 50_000, seed=1) for m in (decay(period=1), decay(filled.index, filled.values))
    ]
    assert runs[0].log_likelihood == pytest.approx(runs[1].log_likelihood, abs=0.05)
    assert runs[0].gradient["g"] == pytest.approx(runs[1].gradient["g"], abs=2)
    means = decay(period=0.6).simulate(G, 1, paths=4000).groupby("when")["y"].mean()
    assert_allclose(means, 100 * np.exp(-0.1 * WEEKS) * np.expm1(0.06) + 0.01, atol=0.2)


def test_simulating_needs_no_observations():
    plan = decay(data=None, time_unit="weeks", start_time=START, dt=None)
    table = plan.simulate(G, 1, True, times=DATES, paths=4000)
    assert table.columns.tolist() == ["path", "when", "y", "I", "R"]
    assert_allclose(table.groupby("when")["I"].mean(), 100 * np.exp(-0.1 * WEEKS), atol=0.3)
    assert len(decay(data={"when": [1, 2, 3]}).simulate(G)) == 3
    for question in (
        decay(data={"when": [1]}).log_likelihood,
        plan.log_likelihood,
        plan.filter,
        plan.simulate,
    ):
        with pytest.raises(pmm.ModelError, match="has no data"):
            question(G)
    with pytest.raises(pmm.ModelError, match="limit"):
        plan.simulate(G, times=DATES, paths=10**9)


def test_known_columns_serve_in_reports():
    data = pd.DataFrame({"when": [1, 2, 3], "y": [3, None, 20], "tested": [10, None, 50]})
    options = {"observe": {"y": "Binomial(tested, p * I / 100)"}, "rate": 0, "known": ["tested"]}
    model = decay(data=data, **options)
    run, seen = model.filter({"p": 0.35}, 10), data.dropna()
    assert run.log_likelihood == pytest.approx(stats.binom.logpmf(seen.y, seen.tested, 0.35).sum())
    assert run.gradient["p"] == pytest.approx(23 / 0.35 - 37 / 0.65)
    assert model.simulate({"p": 1}).eval("y == tested").all()
    with pytest.raises(pmm.DataError, match="no value in row 1, but 'y' needs it"):
        decay(data=data.assign(y=1), **options)
    with pytest.raises(pmm.ModelError, match="only in observe"):
        decay(data=data, **options | {"rate": "tested"})
    with pytest.raises(pmm.ModelError, match="Name it in known="):
        decay(data=data, **options | {"known": None})
