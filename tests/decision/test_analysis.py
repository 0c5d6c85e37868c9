"""Costs and effects against published models, closed forms and plain loops."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pmc_markov as pmm
from pmc_markov.decision.graph import draw_inputs
from pmc_markov.projection.corrections import cycle_weights
from tests.decision.cases import calibration, sick_sicker, uncertain_inputs
from tests.families import FAMILIES
from tests.multistate.cases import ARROWS, STUDY


def two_states(text="p", **options):
    return pmm.StateTransitionModel({"ill -> dead": text}, initial={"ill": 1}, **options)


def totals(source, strategies=None, costs=None, effects=None, **options):
    strategies, effects = strategies or {"only": {}}, effects or {"ill": 1}
    analysis = pmm.cost_effectiveness(source, strategies, costs or {}, effects, **options)
    return analysis.table().loc[list(strategies), ["cost", "effect"]].values


@pytest.mark.parametrize(
    "by_age, figures, icers",
    [  # The tutorials' results, recomputed to more digits than they print.
        (
            False,
            [[151579.8660, 20.71133146], [284804.5134, 21.49866281], [259100.4106, 22.18446514],
             [378875.1984, 23.13684414]],
            [72987.63607, 125763.7858],
        ),
        (
            True,
            [[116374.4480, 18.87919531], [218789.3592, 19.63555599], [202536.4599, 20.19892552],
             [296300.3259, 21.09652656]],
            [65287.59526, 104460.5141],
        ),
    ],
)  # fmt: skip
def test_sick_sicker(by_age, figures, icers):
    table = sick_sicker(by_age).table()
    assert_allclose(table.loc[["SoC", "A", "B", "AB"], ["cost", "effect"]], figures, rtol=1e-8)
    assert_allclose(table.loc[["B", "AB"], "icer"], icers, rtol=1e-8)
    assert table["status"].to_dict()["A"] == "dominated" and list(table.index[:2]) == ["SoC", "B"]


@pytest.mark.parametrize(
    "correction, figures",
    [("half", [152262.2907, 21.03815092]), (np.ones(76), [153541.4129, 21.55448661])],
)
def test_other_corrections(correction, figures):
    assert_allclose(
        sick_sicker(correction=correction).table().loc["SoC"].iloc[:2].astype(float), figures, 1e-8
    )


@pytest.mark.parametrize("until", [2, 3, 4, 7, 10])
def test_simpsons_weights_integrate_a_cubic_exactly(until):
    assert cycle_weights("simpson", until) @ np.arange(until + 1) ** 3 == pytest.approx(
        until**4 / 4
    )
    assert cycle_weights("simpson", until).sum() == pytest.approx(until)


def test_hiv_therapy_matches_heemod():
    counts = {
        "A -> B": 350,
        "A -> C": 116,
        "A -> D": 17,
        "B -> C": 512,
        "B -> D": 15,
        "C -> D": 437,
    }
    sizes = {"A": 1734, "B": 1258, "C": 1749}
    arrows = {arrow: f"rr * {n} / {sizes[arrow[0]]}" for arrow, n in counts.items()}
    model = pmm.StateTransitionModel(arrows, initial={"A": 1}, constants={"rr": 1, "extra": 0})
    both = {"rr": "where(time < 2, 0.509, 1)", "extra": "2086.5 * (time <= 2)"}
    costs = {s: f"{cost} + 2278 + extra" for s, cost in {"A": 2756, "B": 3052, "C": 9007}.items()}
    table = pmm.cost_effectiveness(
        model, {"mono": {}, "comb": both}, costs, dict.fromkeys("ABC", 1), until=20,
        discount={"costs": 0.06, "effects": 0}, correction="end",
    ).table()  # fmt: skip
    figures = [[44663.45356, 7.991206646], [50601.65133, 8.937388892]]
    assert_allclose(table[["cost", "effect"]], figures, rtol=1e-8)
    assert table["icer"].iloc[1] == pytest.approx(6275.955604)


def test_the_uncertain_analysis_matches_an_independent_one():
    analysis = sick_sicker(uncertain=uncertain_inputs(), draws=8000)
    # From 4,000 draws of a plain loop; the tolerances are four of the two runs' standard errors.
    means = {
        "cost": [151519.5, 284484.0, 258775.4, 378438.5],
        "effect": [20.534, 21.356, 21.950, 22.944],
    }
    for name, expected in means.items():
        draws = analysis.draws[name].values
        assert (
            abs(draws.mean(axis=0) - expected)
            < 4 * draws.std(axis=0) * (1 / 8000 + 1 / 4000) ** 0.5
        ).all()
    wtp = np.arange(0, 200_001, 5000)
    chances, evpi = analysis.acceptability(wtp), analysis.evpi(wtp)
    assert_allclose(chances.sum(axis=1), 1)
    assert chances.loc[[50_000, 100_000, 150_000]].idxmax(axis=1).tolist() == ["SoC", "B", "AB"]
    assert evpi.idxmax() in (120_000, 125_000) and evpi[120_000] == pytest.approx(10_010, rel=0.1)
    for ax in (analysis.plot(), analysis.plot_acceptability()):
        assert len(ax.get_legend().get_texts()) >= 4


def test_dominance_of_both_kinds_and_markup_in_names():
    points = {
        "a": (0, 0),
        "<b>": (60, 1),
        "c": (100, 4),
        "d": (110, 3),
        "same": (100, 4),
        "e": (200, 5),
    }
    strategies = {name: {"c": c, "e": e} for name, (c, e) in points.items()}
    analysis = pmm.cost_effectiveness(two_states(0), strategies, {"ill": "c"}, {"ill": "e"}, 1, 0)
    table = analysis.table()
    expected = {"<b>": "extended", "d": "dominated", "same": "dominated"}
    assert table["status"].to_dict() == dict.fromkeys(points, "frontier") | expected
    assert table["icer"].dropna().to_dict() == {"c": 25, "e": 100}
    assert "&lt;b&gt;" in analysis._repr_html_() and (analysis.evpi([0, 50]) == 0).all()


def test_inputs_that_share_a_variable_are_drawn_together():
    shares = pm.Dirichlet.dist([5, 5])
    uncertain = {"a": shares[0], "b": shares[1], "c": pm.Gamma.dist(mu=7, sigma=2)}
    rewards = {"ill": "a + b"}, {"ill": "c"}
    analysis = pmm.cost_effectiveness(two_states(0), {"x": {}}, *rewards, 1, 0, uncertain=uncertain)
    assert_allclose(analysis.draws["cost"], 1)
    assert analysis.table().loc["x", "effect"] == pytest.approx(7)
    assert float(analysis.draws["effect"].std()) == pytest.approx(2, rel=0.1)


def test_strategies_that_share_their_moves_are_the_same_as_alone():
    plans = {
        "usual": {},
        "half": {"p": "p * r"},
        "dear": {"price": 9},
        "tenth": {"p": "p * r", "r": 0.1},
        "half, dear": {"p": "p * r", "price": 9},
    }
    given = {"ill": "price * r"}, {"ill": 1}, 20
    params = {"p": 0.2, "r": 0.5, "price": 3}
    together = pmm.cost_effectiveness(two_states(), plans, *given, params=params).table()
    for name, plan in plans.items():
        alone = pmm.cost_effectiveness(two_states(), {name: plan}, *given, params=params).table()
        assert_allclose(*(x.loc[[name], ["cost", "effect"]] for x in (together, alone)))


def test_tunnels_against_a_sum_over_paths():
    model = two_states("0.1 + 0.2 * time_in_state", tunnels={"ill": 3})
    alive = np.cumprod([1, 0.9, 0.7, 0.5, 0.3, 0.3])
    costs = {"ill": "100 * (time_in_state == 1)", "ill -> dead": "time"}
    found = totals(model, costs=costs, until=5, discount=0, correction=np.ones(6))
    assert_allclose(found, [[100 * alive[1] - np.diff(alive) @ np.arange(1, 6), alive.sum()]])


def test_continuous_time_is_integrated():
    def by_quadrature(reward, hazard, total):
        return integrate.quad(lambda t: reward(t) * hazard(t) * np.exp(-total(t)) / 1.05**t, 0, 12)[
            0
        ]

    options = {"costs": {"ill -> dead": 50}, "until": 12, "discount": 0.05, "params": {"p": 0.2}}
    rate = 0.2 + np.log(1.05)
    years = -np.expm1(-12 * rate) / rate
    assert_allclose(totals(two_states(continuous=True), **options), [[50 * 0.2 * years, years]])
    found = totals(
        two_states("p * t / 5", continuous=True), effects={"ill": "1 - t / 20"}, **options
    )
    cost = by_quadrature(lambda t: 50, lambda t: t / 25, lambda t: t * t / 50)
    effect = by_quadrature(lambda t: 1 - t / 20, lambda t: 1, lambda t: t * t / 50)
    assert_allclose(found, [[cost, effect]], rtol=1e-4)


def test_a_calibrated_fit_carries_its_uncertainty():
    with pytest.warns(pmm.IdentifiabilityWarning, match="poorly determine 'hr_S1'"):
        fit = calibration().fit()
    living = dict.fromkeys(["H", "S1", "S2"], 1)
    strategies = {"usual": {}, "slower": {"p_S1S2": "p_S1S2 / 2"}}
    with pytest.warns(pmm.IdentifiabilityWarning, match="normal that its likelihood does not"):
        analysis = pmm.cost_effectiveness(fit, strategies, {}, living, 75, 0, draws=2000)
    years = fit.time_in_states(75).sel(state=list(living))
    assert analysis.table().loc["usual", "effect"] == pytest.approx(float(years["estimate"].sum()))
    effect = analysis.draws["effect"]
    gain = effect.sel(strategy="slower") - effect.sel(strategy="usual")
    assert gain.min() > 0
    dead = fit.time_in_states(75).sel(state="D")
    ends = effect.sel(strategy="usual").quantile([0.025, 0.975])
    assert_allclose(ends, [75 - dead["upper"], 75 - dead["lower"]], atol=0.01)
    held = pmm.cost_effectiveness(fit, strategies, {}, living, 75, params=fit.params)
    assert np.ptp(held.draws["effect"].values, axis=0).max() == 0


def test_models_with_formulas_take_covariates():
    fit = pmm.MultiStateModel(
        dict.fromkeys(ARROWS, "age"), pmm.datasets.simulated_study(), **STUDY
    ).fit()
    strategies = {"70": {"age": 70}, "older": {"age": "age + 5"}}
    found = totals(fit, strategies, until=10, discount=0.03, initial={"well": 1})
    for row, age in zip(found, [70, fit.model._design.typical["age"] + 5]):
        years = fit.time_in_states(10, at={"age": age}, discount=np.log(1.03))["estimate"]
        assert row[1] == pytest.approx(float(years.sel(source="well", target="ill")))

    grouped = FAMILIES["groups"][0]().fit()
    found = totals(grouped, effects={"S": 1}, until=12, group="b")
    years = grouped.time_in_states(12, discount=0.03)["estimate"].sel(group="b", state="S")
    assert found[0, 1] == pytest.approx(float(years))

    matrix = pd.DataFrame([[0.8, 0.2], [0, 1]], *[["ill", "dead"]] * 2)
    targets = {"time": [2, 4, 6], "state": "dead", "count": [35, 52, 60], "total": 100}
    covariates = {"time": [0, 3], "care": ["old", "new"]}
    fit = pmm.CohortModel(
        matrix, {"ill -> dead": "care"}, initial={"ill": 1}, targets=targets, covariates=covariates
    ).fit()
    found = totals(fit, {"new": {"care": "new"}}, until=9, discount=0)
    assert found[0, 1] == pytest.approx(
        float(fit.time_in_states(9, {"care": "new"})["estimate"][0])
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"strategies": {"new": {"pp": 0.1}}}, "'new' sets 'pp'.*"),
        ({"strategies": {"new": {"p": "q", "q": "p"}}}, "each given by the other"),
        (
            {"strategies": {"new": {"p": "p * 9"}}},
            r"'ill -> dead' is 1.8 at time 0 in the strategy 'new', with p = 0.2",
        ),
        ({"costs": {"il": 1}}, "costs names the state 'il'.*'ill'"),
        ({"costs": {"dead -> ill": 1}}, "names the arrow 'dead -> ill'"),
        ({"costs": {"ill": "price"}}, "'price' has no value in the strategy 'only'"),
        ({"costs": {"ill": "log(time)"}}, r"costs\['ill'\] is not a finite number"),
        ({"costs": {"ill": "__import__('os')"}}, "not allowed"),
        ({"params": {"p": 0.2, "typo": 1}}, "params has 'typo'"),
        ({"uncertain": {"typo": pm.Beta.dist(1, 1)}}, "uncertain has 'typo'"),
        ({"uncertain": {"p": 0.3}}, "must be the distribution of one number"),
        ({"uncertain": {"p": pm.Gamma.dist(1, 2)}}, "a probability lies between 0 and 1"),
        ({"discount": 3}, "such as 0.03"),
        ({"correction": [1, 1]}, "need 11"),
        ({"until": 10**9}, "limit"),
    ],
)
def test_slips_are_named(options, message):
    with pytest.raises(pmm.ModelError, match=message):
        totals(two_states(), **{"until": 10, "params": {"p": 0.2}} | options)


@pytest.mark.parametrize(
    "law, exact",
    [
        (lambda: pm.Gamma.dist(4, 2), stats.gamma(4, scale=0.5)),
        (lambda: pm.Gamma.dist(mu=20, sigma=2), stats.gamma(100, scale=0.2)),
        (lambda: pm.Exponential.dist(2), stats.expon(scale=0.5)),
        (lambda: pm.Beta.dist(3, 7), stats.beta(3, 7)),
        (lambda: pm.LogNormal.dist(1, 1 / 4), stats.lognorm(0.25, scale=np.e)),
        (lambda: pm.Uniform.dist(1, 4), stats.uniform(1, 3)),
        (lambda: pm.HalfNormal.dist(2), stats.halfnorm(scale=2)),
        (lambda: pm.Weibull.dist(2, 3), stats.weibull_min(2, scale=3)),
    ],
)
def test_uncertain_inputs_follow_their_distributions(law, exact):
    means, values = draw_inputs({"x": law()}, 4000, np.random.default_rng(0), [])
    assert stats.kstest(values["x"], exact.cdf).pvalue > 1e-3
    assert means["x"] == pytest.approx(exact.mean(), abs=4 * exact.std() / 4000**0.5)
