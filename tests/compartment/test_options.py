"""Stages, counts and delays, against models written out by hand and plain convolutions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm

DAYS = np.arange(1, 31)
CASES = {"time": DAYS, "y": np.round(20 * 1.1**DAYS)}
PARAMS = {"beta": 0.6, "sigma": 0.4, "mu": 0.05}


def seir(deterministic, by_hand, data=CASES):
    ends = {"I -> R": 0.3, "S -> E1" if by_hand else "S -> E": "beta * I / (S + E + I + R)"}
    flows, initial = {"E -> I": "sigma", "E -> R": "mu"}, {"E": 40}
    options = {"stages": {"E": 3}, "observe": {"y": "NegativeBinomial(flow(E, I) + flow(E, R), 9)"}}
    if by_hand:
        flows = dict.fromkeys(["E1 -> E2", "E2 -> E3", "E3 -> I"], "3 * sigma")
        flows |= {f"E{k} -> R": "mu" for k in (1, 2, 3)}
        initial, left = (
            {"E1": 40, "E2": 0, "E3": 0},
            " + ".join(f"flow(E{k}, R)" for k in (1, 2, 3)),
        )
        options = {"observe": {"y": f"NegativeBinomial(flow(E3, I) + {left}, 9)"}}
        options["define"] = {"E": "E1 + E2 + E3"}
    initial = {"S": "20000 - E - I", **initial, "I": 60, "R": 0}
    return pmm.CompartmentModel(
        ends | flows, initial=initial, data=data, deterministic=deterministic, dt=0.25, **options
    )


@pytest.mark.parametrize("deterministic", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_stages_are_the_model_written_out(deterministic):
    ours, theirs = (seir(deterministic, by_hand) for by_hand in (False, True))
    assert ours.states == ["S", "E", "I", "R"]
    paths = 1 if deterministic else 2000
    found, right = (
        x.simulate(PARAMS, 1, True, paths=paths).groupby("time")[ours.states]
        for x in (ours, theirs)
    )
    errors = 0 if deterministic else 4.5 * np.sqrt(2 / paths) * right.std()
    assert (abs(found.mean() - right.mean()) <= errors + 1e-5 * right.mean()).all(axis=None)
    number = theirs.reproduction_number(PARAMS, ["E1", "E2", "E3", "I"])
    assert ours.reproduction_number(PARAMS, ["E", "I"]) == pytest.approx(number)
    if deterministic:
        assert number == pytest.approx(0.6 / 0.3 * (1.2 / 1.25) ** 3 * 0.995, rel=1e-5)
        found, right = ours.filter(PARAMS), theirs.filter(PARAMS)
        assert_allclose(found.gradient[list(PARAMS)], right.gradient[list(PARAMS)], 1e-5)
        assert_allclose(found.states["E"], right.states.filter(like="E").sum(axis=1), 1e-5)


def test_exits_that_look_like_shares_get_a_warning():
    with pytest.warns(pmm.DataWarning, match="both use 'p'.*branch on the way in"):
        pmm.CompartmentModel(
            {"E -> I": "p / 3", "E ->": "(1 - p) / 3"},
            initial={"E": 9, "I": 0},
            observe={"y": "Poisson(I)"},
            stages={"E": 2},
        )


@pytest.mark.slow
def test_a_move_between_strata_keeps_its_stage():
    model = pmm.CompartmentModel(
        {"E -> E": "moving", "E ->": 0.5},
        initial={"E": 100},
        stages={"E": 3},
        observe={"y": "Poisson(flow(E, None))"},
        strata={"town": ["a", "b"]},
        constants={"moving": [[0, 2], [1, 0]]},
        deterministic=True,
    )
    left = model.simulate({}, 1, True, times=[1, 2, 4]).groupby("time")["E"].sum()
    assert_allclose(left, 200 * stats.gamma.sf([1, 2, 4], 3, scale=2 / 3), 1e-5)


@pytest.mark.parametrize("deterministic", [True, False])
def test_every_dose_is_given_until_the_source_is_empty(deterministic):
    model = pmm.CompartmentModel(
        {"S -> R": "mu"},
        initial={"S": 1000, "R": 0, "V": 0},
        counts={"S -> V": "doses"},
        stages={"S": 2},
        define={"given": "flow(S, V)"},
        observe={"y": "Poisson(given)"},
        deterministic=deterministic,
        dt=0.25,
    )
    run = model.simulate({"mu": 0.1, "doses": 100}, 1, True, times=np.arange(1, 13), paths=50)
    assert_allclose(run[["S", "R", "V"]].sum(axis=1), 1000, 1e-12)
    assert_allclose(run.loc[run["S"] > 0.01, "given"], 100, 1e-9)
    assert run.query("time == 12")["S"].max() < 1e-6 and run["S"].min() >= 0
    few = model.simulate({"mu": 1e-9, "doses": 0.3}, 1, True, times=[10], paths=4000)
    assert few["V"].mean() == pytest.approx(3, abs=4 * np.sqrt(3 / 4000))


def delayed(deterministic, data=None, **options):
    delays = {
        "onsets": ("flow(I, R)", ["p", 0.1, 0, "0.7 - p"]),
        "reports": ("onsets / 2 + flow(None, I)", [0.25, 0.75]),
    }
    return pmm.CompartmentModel(
        {"-> I": "a * (2 + sin(t))", "I -> R": 0.3},
        initial={"I": 50, "R": 0},
        observe={"y": "Poisson(reports + 1)"},
        **{"delays": delays, "define": {"out": "flow(I, R)", "new": "flow(None, I)"}} | options,
        data=data,
        deterministic=deterministic,
        dt=0.5,
    )


def convolved(days, p):
    onsets = np.convolve(days["out"], [p, 0.1, 0, 0.7 - p])[: len(days)]
    return onsets, np.convolve(onsets / 2 + days["new"], [0.25, 0.75])[: len(days)]


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_delay_is_a_convolution(deterministic):
    model, params = delayed(deterministic), {"a": 20, "p": 0.2}
    days = model.simulate(params, 1, True, times=DAYS)
    assert_allclose(days[["onsets", "reports"]].T, convolved(days, 0.2), 1e-9)
    if deterministic:
        weeks = model.simulate(params, 1, True, times=DAYS[6::7])
        assert_allclose(weeks["reports"], days["reports"].rolling(7).sum()[6::7], 1e-5)
    with pytest.raises(pmm.DataError, match="whole units apart"):
        model.simulate(params, times=[1, 2.5])
    with pytest.raises(pmm.ModelError, match="chances of 'onsets' are negative"):
        model.simulate({"a": 20, "p": 0.8}, times=DAYS)


def test_a_delays_gradient_and_its_period():
    data, params = {"time": [3, 9, 10], "y": [100, 130, 90]}, {"a": 20, "p": 0.2}
    model = delayed(True, data, period=1)

    def plain(a, p):
        days = delayed(True).simulate({"a": a, "p": p}, 1, True, times=DAYS)
        return stats.poisson.logpmf(data["y"], 1 + convolved(days, p)[1][[2, 8, 9]]).sum()

    run = model.filter(params)
    assert run.log_likelihood == pytest.approx(plain(**params), rel=1e-5)
    for name, x in params.items():
        up, down = (plain(**params | {name: x + h}) for h in (1e-4, -1e-4))
        assert run.gradient[name] == pytest.approx((up - down) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("deterministic", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_scenario_changes_the_delays_of_later_moves_alone(deterministic):
    fit = pmm.CompartmentModel(
        {"I ->": 0},
        initial={"I": 0},
        counts={"-> I": 100},
        delays={"seen": ("flow(None, I)", ["p", 0, 0, "1 - p"])},
        observe={"y": "Poisson(seen)"},
        data={"time": range(1, 6), "y": 90},
        deterministic=deterministic,
        dt=1,
    ).fit(fixed={"p": 0.9})
    found = fit.forecast(range(6, 11), params={"p": 0.2})["estimate"].sel(state="seen")
    assert_allclose(found, [30, 30, 30, 100, 100])


@pytest.mark.slow
def test_a_filters_gradient_sees_delays_and_counts():
    # With a third of a dose in each of six steps, those given in each unit are binomial.
    model = pmm.CompartmentModel(
        {"V ->": 0},
        initial={"S": 100, "V": 0},
        counts={"S -> V": "doses"},
        delays={"seen": ("flow(S, V)", ["p", "1 - p"])},
        observe={"y": "Poisson(seen + 0.5)"},
        data={"time": [1, 2], "y": [3, 1]},
        dt=1 / 3,
    )

    def exact(doses, p):
        first, second = np.meshgrid(range(4), range(4))
        chances = stats.binom.pmf([first, second], 3, doses / 3).prod(axis=0)
        chances *= stats.poisson.pmf(3, p * first + 0.5)
        return np.log((chances * stats.poisson.pmf(1, first - p * (first - second) + 0.5)).sum())

    run = model.filter(params := {"doses": 1, "p": 0.4}, 200_000, seed=1)
    assert run.log_likelihood == pytest.approx(exact(**params), abs=0.01)
    for name, x in params.items():
        up, down = (exact(**params | {name: x + h}) for h in (1e-5, -1e-5))
        assert run.gradient[name] == pytest.approx((up - down) / 2e-5, abs=0.03)


@pytest.mark.parametrize(
    "options, problem",
    [
        ({"stages": {"X": 2}}, "stages names 'X'"),
        ({"stages": {"R": 2}}, "no flow leaves it"),
        ({"stages": {"I": 0}}, "number of stages"),
        ({"stages": {"I": 10**9}}, "limit"),
        ({"counts": {"I -> Q": 1}}, "initial needs every compartment"),
        ({"delays": {"reports": [0.5, 0.5]}}, "delays must give"),
        ({"delays": {"reports": ("flow(I, R)", [0.6, 0.5])}}, "sum is 1.1"),
        ({"delays": {"reports": ("flow(I, R)", [0] * 999)}}, "limit"),
        ({"delays": {"reports": ("flow(I, R)", pd.Series([1], [2]))}}, "index 0, 1"),
        ({"delays": {"reports": ("I", [1])}}, "must be a flow"),
        ({"delays": {"reports": ("flow(I, R) + 1", [1])}}, "must be a flow"),
        ({"delays": {"reports": ("flow(I, R)", ["exp(-t)"])}}, "changes with time"),
        ({"delays": {"I": ("flow(I, R)", [1])}}, "already stands for"),
        ({"walks": {"I": 7}}, "no parameter"),
        ({"walks": {"b": 7}}, "walks names 'b'"),
        ({"walks": {"a": 0}}, "time between the steps"),
        ({"walks": {"p": 7}}, "changes with time"),
    ],
)
def test_bad_options_are_refused(options, problem):
    with pytest.raises(pmm.ModelError, match=problem):
        delayed(True, **options)
