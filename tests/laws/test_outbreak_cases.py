"""Outbreak models that once answered another question, each against its right value."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

import pmc_markov as pmm


def arrivals(data, rate="rate", observe=None, **options):
    observe = observe or {"cases": "Poisson(flow(None, I) + 0.001)"}
    return pmm.CompartmentModel(
        {"-> I": rate}, initial={"I": 0}, observe=observe, data=data, **options
    )


def known(model, **values):
    return model.fit(fixed=values, seed=1, particles=500)


def median(answer, state):
    return answer["estimate"].sel(state=state).values


WEEKS = {"time": 7 * np.arange(1, 9), "cases": [700] * 8}


@pytest.mark.parametrize(
    "times, period, expected",
    [
        ([84], None, [700]),
        ([57, 58, 59], None, [700] * 3),
        ([63, 84], "between", [700, 2100]),
        ([63, 84], 28, [2800] * 2),
        ([57], {"cases": 2}, [200]),
    ],
)
def test_a_forecast_counts_its_own_span(times, period, expected):
    fit = known(arrivals(WEEKS), rate=100)
    assert_allclose(median(fit.forecast(times, period=period), "cases"), expected, rtol=0.015)


def test_a_span_that_reaches_back_takes_what_the_data_say_of_the_past():
    # The last week had 1,400 reports where 700 are usual, and reports are nearly exact.
    observe = {"cases": "Normal(flow(None, I), 5)"}
    data = {"time": [7, 14, 21], "cases": [700, 700, 760]}
    fit = arrivals(data, observe=observe, dt=1).fit(fixed={"rate": 100}, seed=1, particles=2000)
    assert median(fit.forecast([22]), "cases").item() == pytest.approx(100 + 758 * 6 / 7, abs=4)


def test_every_parameter_can_be_fixed(tmp_path):
    fit = known(arrivals({"time": [1], "cases": [3]}), rate=2.5)
    exact = stats.poisson.pmf(np.arange(40), 2.5) @ stats.poisson.pmf(3, np.arange(40) + 0.001)
    assert fit.log_likelihood == pytest.approx(np.log(exact), abs=0.03) and fit.edf == 0
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").summary().loc["rate"].tolist() == [2.5, 0, 2.5, 2.5]


def two_streams():
    data = pd.DataFrame({"time": np.arange(1, 29), "cases": 100, "admitted": np.nan})
    data.loc[6::7, "admitted"] = 70
    observe = {"cases": "Poisson(0.5 * new)", "admitted": "Poisson(h * new)"}
    return {"data": data, "observe": observe, "define": {"new": "flow(None, I)"}, "dt": 1}


def test_a_weekly_column_beside_a_daily_one():
    with pytest.warns(pmm.DataWarning, match=r"only every 7.*period=\{'admitted': 7\}"):
        arrivals(**two_streams())
    model = arrivals(**two_streams(), period={"admitted": 7})
    fit = model.fit({"rate": 150, "h": 0.1}, seed=1, particles=300)
    assert_allclose(fit.params[["rate", "h"]], [200, 0.05], rtol=0.03)
    forecast = fit.forecast([29, 35])
    for state, expected in {"cases": 100, "admitted": 70, "new": 200}.items():
        assert_allclose(median(forecast, state), expected, rtol=0.05)
    simulated = model.simulate(fit.params, seed=1)["admitted"]
    assert simulated.notna().equals(two_streams()["data"]["admitted"].notna())
    assert fit.forecast_check()["coverage"].values.tolist() == [1, 1]
    with pytest.raises(pmm.ModelError, match="period names 'admited'.*Did you mean"):
        arrivals(**two_streams(), period={"admited": 7})


def test_a_blank_stream_needs_no_known_values():
    data = {"time": [1, 2], "cases": [5, 7], "tested": [np.nan] * 2, "positive": [np.nan] * 2}
    observe = {"cases": "Poisson(flow(None, I))", "positive": "Binomial(tested, I / 1000)"}
    with pytest.warns(pmm.DataWarning, match="no values in 'positive'"):
        model = arrivals(data, observe=observe, known=["tested"])
    alone = arrivals(data, observe={"cases": observe["cases"]})
    assert model.log_likelihood({"rate": 6}) == pytest.approx(alone.log_likelihood({"rate": 6}))


def doubling(**options):
    data = {"time": [1, 2, 3, 4, 5], "cases": [2, 4, 8, 16, 32]}
    return pmm.StateSpaceModel(
        {"x": 1}, {"x": "2 * x"}, {"cases": "Poisson(rho * x)"}, **{"data": data} | options
    )


def test_a_discrete_model_steps_at_its_usual_gap():
    fit = known(doubling(), rho=1)
    assert median(fit.forecast([9]), "x") == 512
    assert doubling().simulate({"rho": 1}, states=True, times=[2, 9])["x"].tolist() == [4, 512]
    with pytest.warns(pmm.DataWarning, match="step to 6.5 is of another length"):
        fit.forecast([6.5])
    assert median(fit.forecast([7], params={"x": "x / 32"}), "x") == 4


@pytest.mark.parametrize("unit, dt", [("months", 1), ("years", 1 / 12)])
@pytest.mark.parametrize(
    "kind, start", [("MS", "2021-01-01"), ("ME", "2021-01-31"), ("BMS", "2021-01-01")]
)
def test_calendar_months_take_one_step_each(unit, dt, kind, start):
    days = pd.date_range(start, periods=16, freq=kind)
    model = pmm.StateSpaceModel(
        {"n": 0},
        {"n": "n + 1"},
        {"y": "Poisson(mu)"},
        data={"date": days[1:13], "y": 1},
        time="date",
        time_unit=unit,
        dt=dt,
        start_time=start,
    )
    table = model.simulate({"mu": 1}, states=True)
    assert table["n"].tolist() == list(range(1, 13)) and (table["date"] == days[1:13]).all()
    assert median(known(model, mu=1).forecast(days[[13, 15]]), "n").tolist() == [13, 15]


def test_weekdays():
    days = pd.date_range("2024-01-07", "2024-02-04")
    table = pd.DataFrame({"date": days, "sunday": 1.0 * (days.day_of_week == 6)})
    data, week = (
        table.assign(cases=100 - 70 * table["sunday"])[1:],
        pd.date_range("2024-02-05", periods=7),
    )
    options = {"data": data[["date", "cases"]], "time": "date", "time_unit": "days", "dt": 1}
    report = "Poisson(where({}, 0.3, 1) * flow(None, I))"
    fit = known(
        arrivals(observe={"cases": report.format("weekday(time) == 6")}, **options), rate=100
    )
    assert_allclose(median(fit.forecast(week), "cases"), [100] * 6 + [30], atol=2)
    fit = known(
        arrivals(observe={"cases": report.format("sunday")}, covariates=table, **options), rate=100
    )
    with pytest.warns(pmm.DataWarning, match="'sunday' was still changing.*Give its future"):
        assert fit.forecast(week).attrs["assumed"] == {"sunday": 1}
    with pytest.raises(pmm.ModelError, match="times are dates"):
        arrivals(WEEKS, "rate * (weekday(time) < 5)")
    assert arrivals(WEEKS, "weekday").parameter_names == ["weekday"]


def test_a_scenario_in_the_past():
    data, closed = {"time": range(1, 11), "cases": [100] * 10}, {"time": [0], "closed": [0]}
    fit = known(arrivals(data, "rate * (1 - closed)", covariates=closed, dt=1), rate=100)
    rows = {"time": [3, 8], "closed": [1, 0]}
    with pytest.warns(pmm.DataWarning, match="changes 'closed' at 3.*since="):
        fit.forecast([11], at=rows)
    assert_allclose(median(fit.forecast([5, 11], at=rows, since=3), "I"), [300, 600], rtol=0.01)
    assert median(fit.forecast([11], at={"closed": 1}, since=0), "I") == 0
    with pytest.raises(pmm.ModelError, match="since must be one time between"):
        fit.forecast([20], since=15)


def test_a_scenario_sets_a_latent_state():
    model = arrivals(
        WEEKS, "exp(x)", latent={"x": ("log(rate)", "Normal(x, 0.001 * sqrt(dt))")}, dt=1
    )
    halved = known(model, rate=100).forecast([63], params={"x": "x - log(2)"})
    assert median(halved, "cases") == pytest.approx(350, rel=0.02)


def test_the_default_steps_end_where_a_rate_jumps():
    changes = {"time": [0, 3.3], "on": [1, 0]}
    model = arrivals(WEEKS, "rate * (on + (time > 6.9))", covariates=changes)
    assert model.simulate({"rate": 1e7}, seed=0)["cases"][0] == pytest.approx(3.4e7, rel=1e-3)


def flu(**options):
    """Weekly counts from an SEIR model's equations, with R0 = 1.5."""
    size, weeks = 1e7, 7 * np.arange(27)

    def slopes(time, x):
        new = 0.5 * x[0] * x[2] / size
        return [-new, new - x[1] / 2, x[1] / 2 - x[2] / 3]

    s, e, _ = solve_ivp(slopes, (0, weeks[-1]), [size - 1000, 0, 1000], t_eval=weeks, rtol=1e-9).y
    return pmm.CompartmentModel(
        {"S -> E": "R0 * g * I / N", "E -> I": "a", "I ->": "g"},
        initial={"S": "N - 1000", "E": 0, "I": 1000},
        observe={"y": "Poisson(rho * flow(E, I) + 0.001)"},
        constants={"N": size, "a": 0.5, "g": 1 / 3},
        data={"time": weeks[1:], "y": np.round(-0.0002 * np.diff(s + e))},
        **options,
    )


@pytest.mark.slow
def test_a_fit_shortens_the_default_step_and_keeps_it(tmp_path):
    model, start = flu(), {"R0": 1.5, "rho": 0.0002}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Steps of .* would be slow")
        fit = model.fit(start, seed=1, particles=64)
    assert fit.params["R0"] == pytest.approx(1.5, abs=0.006) and "shortened" in repr(model)
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").model.log_likelihood(start, 64) == pytest.approx(
        model.log_likelihood(start, 64)
    )
    with pytest.warns(
        pmm.ConvergenceWarning, match="bias this fit.*write each latent step with dt"
    ):
        flu(latent={"x": (0, "Normal(x, 1)")}).fit(start, seed=1, particles=64)


def test_names_that_nothing_uses_are_named():
    with pytest.warns(pmm.DataWarning, match="constants has 'Rate', which nothing uses"):
        arrivals(WEEKS, constants={"Rate": 3})
    assert arrivals(WEEKS, "\u00b5 * p", constants={"\u00b5": 3}).parameter_names == ["p"]
