"""Short, steep and late happenings in histories, decisions and ODEs, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import pmc_markov as pmm

COLUMNS = {"subject": "id", "time": "time", "state": "state", "exact_times": True}


def survival(deaths, until=np.inf, **covariates):
    first = pd.DataFrame({"id": range(len(deaths)), "time": 0.0, "state": "alive"} | covariates)
    state = np.where(deaths < until, "dead", "alive")
    return pd.concat([first, first.assign(time=np.minimum(deaths, until), state=state)])


def test_deaths_at_time_zero_count_in_the_curve():
    model = pmm.MultiStateModel(["alive -> dead"], survival(np.r_[0, 0:9.0]), **COLUMNS)
    assert_allclose(model.aalen_johansen([0.5, 4.5])["estimate"].sel(state="alive"), [0.8, 0.4])


def test_a_death_at_time_zero_does_not_bend_a_weibull_in_silence():
    deaths = np.r_[0, np.ceil(300 * np.random.default_rng(1).weibull(1.5, 199))]
    with pytest.warns(pmm.DataWarning, match="log"):
        pmm.MultiStateModel({"alive -> dead": "log(time)"}, survival(deaths), **COLUMNS).fit()


def test_a_first_week_with_its_own_effect_of_age():
    random = np.random.default_rng(1)
    age, deaths = random.normal(0, 1, 400), 2000 * random.random(400) ** 3
    rows = survival(deaths, 1825, age=age)
    fit = pmm.MultiStateModel({"alive -> dead": "age * I(time <= 7)"}, rows, **COLUMNS).fit()
    a, b, c, d = fit.params
    late, early = np.exp(a + b * age), np.exp(a + c + (b + d) * age)
    hazard = early * np.minimum(deaths, 7) + late * np.clip(deaths - 7, 0, 1818)
    expected = np.log(np.where(deaths <= 7, early, late))[deaths < 1825].sum() - hazard.sum()
    assert_allclose(fit.log_likelihood, expected, atol=1e-6)
    alive = fit.transition_probabilities(1825, at={"age": 0})["estimate"].values[0, 0]
    assert_allclose(alive, np.exp(-7 * np.exp(a + c) - 1818 * np.exp(a)), atol=1e-8)


@pytest.mark.parametrize("test", ["'a' == kind", "kind != 'b'"])
def test_a_factor_moves_a_jump(test):
    deaths, kind = 2000 * np.random.default_rng(1).random(200) ** 3, ["a", "b"] * 100
    formulas = {"alive -> dead": f"I(time <= where({test}, 7, 14))"}
    fit = pmm.MultiStateModel(formulas, survival(deaths, 1825, kind=kind), **COLUMNS).fit()
    late, early = np.exp(np.cumsum(fit.params))
    alive = fit.transition_probabilities(1825, at={"kind": "a"})["estimate"].values[0, 0]
    assert_allclose(alive, np.exp(-7 * early - 1818 * late), atol=1e-8)


def test_a_jump_that_cannot_be_found_is_warned_of():
    kind, other = pd.Categorical(list("ab") * 5), pd.Categorical(list("aabba") * 2)
    rows = survival(np.arange(1.0, 11), kind=kind, other=other)
    formulas = {"alive -> dead": "I(time <= where(kind == other, 3, 6))"}
    with pytest.warns(pmm.ConvergenceWarning, match="cannot be found"):
        pmm.MultiStateModel(formulas, rows, **COLUMNS).fit()


def test_a_narrow_bump_that_no_visit_falls_in_is_fitted():
    """A campaign kills a fifth of the living between two yearly visits."""
    random = np.random.default_rng(0)
    deaths = random.exponential(10, 2000)
    deaths[(deaths > 1.5) & (random.random(2000) < 0.2)] = 1.5
    rows = pd.DataFrame({"id": np.repeat(range(2000), 4), "time": [0, 1, 2, 3] * 2000})
    rows["state"] = np.where(rows["time"] < deaths[rows["id"]], "alive", "dead")
    rows = rows[rows["time"] < deaths[rows["id"]] + 1]
    formulas = {"alive -> dead": "exp(-((time - 1.5) / 0.05) ** 2)"}
    columns = COLUMNS | {"exact_times": False}
    fit = pmm.MultiStateModel(formulas, rows, **columns, max_step=0.01).fit()
    second_year = fit.transition_probabilities(2, start=1)["estimate"].values[0, 0]
    assert_allclose(second_year, (deaths > 2).sum() / (deaths > 1).sum(), atol=2e-3)


def test_prevalence_with_rates_held_and_a_clock_that_resets():
    rows = survival(np.random.default_rng(0).weibull(1.3, 100), 2)
    formulas = {"alive -> dead": "time_in_state"}
    model = pmm.MultiStateModel(formulas, rows, **COLUMNS, max_step=None)
    fit = model.fit(fixed={"alive -> dead: time_in_state": 0})
    alive = fit.prevalence([0.5, 1])["estimate"].sel(state="alive")
    assert_allclose(alive, np.exp(-np.exp(fit.params.iloc[0]) * np.array([0.5, 1])), atol=1e-3)


def test_a_pymc_model_of_a_cohort_warns_of_a_jump_that_moves():
    targets = {"time": [2, 5], "state": "b", "count": [30, 40], "total": 100}
    options = {"initial": {"a": 1}, "targets": pd.DataFrame(targets), "continuous": True}
    model = pmm.StateTransitionModel({"a -> b": "where(time < day, 0.2, 0.05)"}, **options)
    with pm.Model(), pytest.warns(pmm.ConvergenceWarning, match="depends on 'day'"):
        model.observe("y", {"day": pm.Uniform("day", 0, 5)})


@pytest.mark.parametrize("until", [100, 1e5])
def test_a_very_long_horizon(until):
    deaths = 2 * np.random.default_rng(0).weibull(1.3, 200)
    fit = pmm.MultiStateModel({"alive -> dead": "time"}, survival(deaths, 8), **COLUMNS).fit()
    a, b = fit.params
    expected = quad(lambda t: np.exp(-np.exp(a) * np.expm1(b * t) / b), 0, 50)[0]
    assert_allclose(fit.time_in_states(until)["estimate"].values[0, 0], expected, 1e-4)


def appraise(rate, cost, continuous, **options):
    model = pmm.StateTransitionModel(
        {"ill -> dead": rate}, initial={"ill": 1}, continuous=continuous
    )
    return pmm.cost_effectiveness(model, {"drug": {}}, {"ill": cost}, {"ill": 1}, 50, 0, **options)


def test_a_cost_that_stops_under_a_half_cycle_correction():
    with pytest.warns(pmm.DataWarning, match="15,000, where whole cycles would give 20,000"):
        appraise("0", "where(time < 2, 10000, 0)", False).table()
    advised = appraise("0", "10000 * ((time < 2) + (time <= 2)) / 2", False)
    assert advised.table()["cost"].item() == 20_000


def test_every_value_of_a_stopping_time_gets_a_step():
    stops = np.linspace(2, 0.1, 200)
    analysis = appraise("0.1", "where(time < stop, 10000, 0)", True, params={"stop": 1})
    assert_allclose(analysis.vary({"stop": stops})["cost"][:, 0], -1e5 * np.expm1(-0.1 * stops))


def ode(flows, initial, report="Poisson(1)", **options):
    observe = {"seen": report}
    return pmm.CompartmentModel(
        flows, initial=initial, observe=observe, deterministic=True, **options
    )


@pytest.mark.parametrize(
    "pulse",
    [
        "where((time > day) * (time < day + 1), 0.5, 0)",
        "(expit(10 * (time - day)) - expit(10 * (time - day - 1))) / 2",
        "max(0, 1 - abs(time - day)) / 2",
        "exp(-((time - day) / 0.5) ** 2) / sqrt(pi)",
        "exp(-(log(time / day) / 0.002) ** 2) * 250 / sqrt(pi) / day",
    ],
)
def test_a_campaign_of_one_day_between_monthly_rows(pulse):
    model = ode({"S -> V": pulse}, {"S": 1000, "V": 0})
    table = model.simulate({"day": 50}, seed=1, states=True, times=[30, 60, 90])
    assert_allclose(table["V"], np.array([0, 1, 1]) * -1000 * np.expm1(-0.5), 1e-5, 1e-9)


@pytest.mark.parametrize(
    "rate, value, delay",
    [("0.1 * (time > x)", 21.5, 1), ("0.1 * (C > x)", 43, 0.5)],
    ids=["day", "threshold"],
)
def test_the_gradient_by_a_parameter_that_only_moves_a_jump(rate, value, delay):
    data = {"time": [15, 30], "seen": [0, 500]}
    model = ode({"S -> V": rate, "-> C": 2}, {"S": 1000, "V": 0, "C": 0}, "Poisson(V)", data=data)
    left = 1000 * np.exp(-0.1 * 8.5)
    expected = (1 - 500 / (1000 - left)) * 0.1 * left * delay
    assert_allclose(model.filter({"x": value}).gradient["x"], expected, 1e-4)


@pytest.mark.parametrize("rate", ["where(I > alarm, 0.2, beta)", "beta - 0.25 * (I >= alarm)"])
def test_a_lockdown_holds_prevalence_at_its_threshold(rate):
    """While it is held there, as many fall ill as recover. It ends with the herd's immunity."""
    flows = {"S -> I": f"({rate}) * I / 1e5", "I ->": 0.2}
    data = {"time": [50, 100, 150], "seen": [8e4, 5e4, 3e4]}
    model = ode(flows, {"S": 99_990, "I": 10}, "Poisson(S)", data=data)

    def susceptible(beta, alarm):
        def slopes(t, y):
            return [-beta * y[0] * y[1] / 1e5, beta * y[0] * y[1] / 1e5 - 0.2 * y[1]]

        options = {"rtol": 1e-11, "atol": 1e-9}
        rise = solve_ivp(slopes, (0, 50), [99_990, 10], events=lambda t, y: y[1] - alarm, **options)
        reached, left, immune = rise.t_events[0][0], rise.y_events[0][0, 0], 2e4 / beta
        lifted = reached + (left - immune) / (0.2 * alarm)
        fall = solve_ivp(slopes, (lifted, 150), [immune, alarm], t_eval=[100, 150], **options)
        return np.r_[left - 0.2 * alarm * (50 - reached), fall.y[0]]

    params = {"beta": 0.45, "alarm": 4000}
    run, expected = model.filter(params), susceptible(**params)
    assert_allclose(np.asarray(run.states)[:, 0], expected, 1e-4)
    for name, x in params.items():
        below, above = (susceptible(**params | {name: x * k}) for k in (0.9999, 1.0001))
        slope = (data["seen"] / expected - 1) @ (above - below) / (2e-4 * x)
        assert_allclose(run.gradient[name], slope, 1e-3)


def test_two_fixed_flows_share_an_empty_source_by_their_sizes():
    flows = {"-> S": 10, "S -> V": "first / S", "S -> W": "20 / S"}
    data = {"time": [50, 100], "seen": [10, 30]}
    run = ode(flows, dict.fromkeys("SVW", 0), "Poisson(W)", data=data).filter({"first": 900})
    expected = np.array([500, 1000]) * 20 / 920
    assert_allclose(np.asarray(run.states)[:, 2], expected, 1e-5)
    assert_allclose(run.gradient["first"], (expected - data["seen"]).sum() / 920, 1e-4)


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize(
    "rate, values, interpolate",
    [
        ("0.5 * (time > x) * (time < x + 1)", np.full(91, 40.3), False),
        ("0.5 * x", 1.0 * (np.arange(91) == 41), True),
        ("exp(-((x - 60.3) / 0.25) ** 2) * 2 / sqrt(pi)", np.arange(20.0, 111), True),
    ],
    ids=["its day", "its rate", "an age"],
)
def test_a_campaign_that_a_covariate_gives(rate, values, interpolate, deterministic):
    options = {"covariates": {"time": range(91), "x": values}, "interpolate": interpolate}
    options |= {"initial": {"S": 1e9, "V": 0}, "observe": {"seen": "Poisson(1)"}}
    model = pmm.CompartmentModel({"S -> V": rate}, deterministic=deterministic, **options)
    table = model.simulate({}, seed=1, states=True, times=[30, 60, 90])
    assert_allclose(table["V"].iloc[-1], -1e9 * np.expm1(-0.5), 1e-5 if deterministic else 0.01)


def test_the_gradient_at_an_equilibrium():
    times, seen = np.arange(30.0, 181, 30), np.array([110, 105, 120, 98, 115, 108])
    data = {"time": times, "seen": seen}
    model = ode({"-> X": "inflow", "X ->": "rate"}, {"X": 100}, "Poisson(X)", data=data)
    expected = ((seen / 100 - 1) * -np.expm1(-0.5 * times) / 0.5).sum()
    assert_allclose(model.filter({"inflow": 50, "rate": 0.5}).gradient["inflow"], expected, 1e-4)


@pytest.mark.parametrize("size", [1, 1e6])
def test_a_second_wave_after_a_trough_of_1e_minus_50(size):
    mu, quarters = 1 / (50 * 365), np.arange(1, 26) * 91.25
    flows = {"-> S": "mu * N", "S -> I": "3 * I / N", "I ->": "0.2 + mu", "S ->": "mu"}
    model = ode(flows, {"S": "N", "I": "N / 1e5"})
    table = model.simulate({"N": size, "mu": mu}, seed=1, states=True, times=quarters)

    def slopes(t, y):  # of S and log I
        return [mu * (1 - y[0]) - 3 * y[0] * np.exp(y[1]), 3 * y[0] - 0.2 - mu]

    options = {"t_eval": quarters, "rtol": 1e-10, "atol": 1e-18, "max_step": 5}
    share, log_ill = solve_ivp(slopes, (0, quarters[-1]), [1, np.log(1e-5)], **options).y
    assert_allclose(table["S"] / size, share, 1e-4)
    assert_allclose(np.log(table["I"] / size), log_ill, atol=1e-3)


@pytest.mark.parametrize("fast", [100, 1e5])
def test_the_gradient_of_a_stiff_system(fast):
    flows = {"S -> E": "beta * I / 1e6", "E -> I": "k", "I -> R": 0.1}
    data = {
        "time": np.arange(14, 141, 14.0),
        "seen": [90, 700, 9e3, 4e4, 2e5, 3e5, 1e5, 4e4, 9e3, 5e3],
    }
    initial = {"S": 1e6, "E": 0, "I": 10, "R": 0}
    model = ode(flows, initial, "NegativeBinomial(flow(E, I) + 0.01, 20)", data=data)
    for beta in np.linspace(0.2, 0.3, 6):
        below, above = (model.log_likelihood({"beta": beta + h, "k": fast}) for h in (-1e-4, 1e-4))
        found = model.filter({"beta": beta, "k": fast}).gradient["beta"]
        assert_allclose(found, (above - below) / 2e-4, 1e-3)
