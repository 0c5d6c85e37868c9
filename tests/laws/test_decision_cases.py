"""Analyses that once answered another question, each against its right value."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pmc_markov as pmm


def dying(rate, **options):
    return pmm.StateTransitionModel({"well -> dead": rate}, initial={"well": 1}, **options)


def total(source, reward, until, kind="effect", **options):
    rewards = [{}, {"well": reward}][:: 1 if kind == "effect" else -1]
    return (
        pmm.cost_effectiveness(source, {"a": {}}, *rewards, until, **{"discount": 0} | options)
        .table()[kind]
        .item()
    )


@pytest.mark.parametrize(
    "law, mean",
    [
        (lambda: pm.Dirichlet.dist([2, 8, 90])[0], 0.02),
        (lambda: 1 - pm.MvNormal.dist([0.3, 0.9], np.eye(2) / 1e4)[1], 0.1),
        (lambda: pm.math.exp(pm.Normal.dist(-3, 0.1)), pytest.approx(np.exp(-2.995), rel=1e-3)),
        (lambda: pm.Weibull.dist(2, 0.1), pytest.approx(0.1 * special.gamma(1.5), rel=0.02)),
    ],
)
def test_the_base_case_ignores_the_seed_and_the_draws(law, mean):
    each = [
        total(dying(0.0), "p", 1, uncertain={"p": law()}, seed=s, draws=n)
        for s, n in ((0, 50), (1, 10))
    ]
    assert each[0] == each[1] and (
        each[0] == pytest.approx(mean) if isinstance(mean, float) else each[0] == mean
    )


def test_inputs_are_checked():
    model = dying("0.01 * hr", bounds={"hr": (1, 4.5)})
    with pytest.raises(pmm.ModelError, match="hr = 30 is outside its bounds"):
        total(model, 1, 10, params={"hr": 30})
    with pytest.warns(pmm.DataWarning, match="draws of 'hr' are outside its bounds"):
        total(model, 1, 10, uncertain={"hr": pm.Uniform.dist(0, 4)})
    with pytest.raises(pmm.ModelError, match="uncertain has 'name', which is no free name"):
        total(model, 1, 10, uncertain=pd.DataFrame({"name": ["hr"], "mean": [2]}))


@pytest.mark.parametrize("years", [4 / 52, 0.25, 0.5])
def test_a_short_course_in_continuous_time(years):
    rate, model = 0.02 + np.log(1.035), dying(0.02, continuous=True)
    cost = total(
        model,
        "where(time < weeks / 52, 52000, 0)",
        50,
        "cost",
        discount=0.035,
        params={"weeks": 52 * years},
    )
    assert cost == pytest.approx(52000 * -np.expm1(-rate * years) / rate, rel=1e-9)


def test_a_short_risk_and_a_steep_one_in_continuous_time():
    risky = dying("0.02 + where(time < 0.1, 1.2, 0)", continuous=True)
    expected = -np.expm1(-0.122) / 1.22 + np.exp(-0.122) * -np.expm1(-0.998) / 0.02
    assert total(risky, 1, 50) == pytest.approx(expected, rel=1e-9)
    assert risky.occupancy({}, [50])["well"].item() == pytest.approx(np.exp(-1.12), rel=1e-9)
    weibull = dying("0.5 / sqrt(time)", continuous=True)
    assert total(weibull, 1, 49) == pytest.approx(2 - 16 * np.exp(-7), rel=3e-4)


def test_a_comparator_that_leaves_a_covariate_out():
    end = np.where(np.arange(200) % 2, 10.0, 5.0)
    rows = pd.DataFrame({"id": range(200), "treated": np.arange(200) % 2})
    rows = pd.concat([rows.assign(t=0.0, s="well"), rows.assign(t=end, s="dead")])
    fit = pmm.MultiStateModel(
        {"well -> dead": "treated"}, rows, subject="id", time="t", state="s", exact_times=True
    ).fit()

    def run(usual):
        strategies = {"usual": usual, "new": {"treated": 1}}
        return pmm.cost_effectiveness(
            fit, strategies, {}, {"well": 1}, 500, 0, initial={"well": 1}, draws=2
        )

    table = run({"treated": 0}).table()
    assert table["effect"].to_dict() == pytest.approx({"usual": 5, "new": 10}, rel=1e-5)
    assert table.attrs["assumed"] == {"start": 0}
    with pytest.warns(pmm.DataWarning, match="Only some strategies set 'treated'.*mean, 0.5"):
        assert "Assumed: treated = 0.5" in repr(run({}))


@pytest.mark.parametrize("chance", ["q", 0.01])
def test_a_reward_uses_a_column_that_no_arrow_does(chance):
    model = dying(chance, covariates={"time": [0, 5], "q": 0.01, "u": [0.9, 0.5]})
    expected = np.where(np.arange(10) < 5, 0.9, 0.5) @ 0.99 ** np.arange(10)
    assert total(model, "u", 10, correction="start") == pytest.approx(expected)
    with pytest.raises(pmm.ModelError, match="params has 'u'"):
        total(model, "u", 10, params={"u": 1})


def test_a_fit_with_formulas_lends_its_other_columns_too(tmp_path):
    matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], ["well", "dead"], ["well", "dead"])
    targets = {"time": [1], "state": "dead", "count": 100, "total": 1000}
    covariates = {"time": [0, 1], "u": [0.9, 0.5]}
    pmm.CohortModel(
        matrix, ["well -> dead"], initial={"well": 1}, targets=targets, covariates=covariates
    ).fit().save(tmp_path / "fit")
    assert total(pmm.load(tmp_path / "fit"), "u", 2, correction="start") == pytest.approx(1.35)


def test_time_in_state_needs_a_long_enough_tunnel():
    course = "where(time_in_state < 3, 1000, 0)"
    assert total(dying(0.1, tunnels={"well": 3}), course, 99, correction="start") == pytest.approx(
        2710
    )
    with pytest.raises(pmm.ModelError, match="uses time_in_state, so tunnels must name 'well'"):
        total(dying(0.1), course, 99)
    with pytest.raises(
        pmm.ModelError, match="'well -> dead', in the strategy 'a', uses time_in_state"
    ):
        pmm.cost_effectiveness(dying("p"), {"a": {"p": "0.1 * (time_in_state < 2)"}}, {}, {}, 9)
    with pytest.warns(pmm.DataWarning, match="beyond 2, but the tunnel of 'well'"):
        total(dying(0.1, tunnels={"well": 2}), course, 99)
    with pytest.warns(pmm.DataWarning, match="beyond 2, but the tunnel of 'well'"):
        dying("0.1 * (time_in_state < 3)", tunnels={"well": 2})


def test_a_micro_sign_is_a_mu():
    assert dying("\u00b5 * p", constants={"\u00b5": 0.1}).parameter_names == ["p"]
    assert dying("\u00b5").occupancy({"\u00b5": 0.1}, [1])["dead"].item() == pytest.approx(0.1)
    assert total(dying(0.0), "\u00b5", 1, params={"\u00b5": 3}) == 3
    with pytest.warns(pmm.DataWarning, match="meant the constant 'Mu'"):
        dying("mu", constants={"Mu": 0.1})
