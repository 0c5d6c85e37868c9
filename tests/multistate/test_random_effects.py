"""Random effects, against brute-force integrals, simulation, and an independent quadrature."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmc_markov as pmm
from tests.checks import find_map
from tests.multistate.histories import (
    ARROWS,
    COLUMNS,
    assert_derivatives,
    frail_model,
    frail_panel,
    registry,
    rows_of,
    weibulls,
)

PANEL, ROWS = frail_panel(), rows_of(registry(600, sd=0.7))
SHARED = {"(1 | centre)": ARROWS[:2]}


@pytest.fixture(scope="module")
def fit():
    return frail_model(PANEL).fit()


def test_a_frailty_matches_an_independent_quadrature(fit):
    """The figures are from plain NumPy and SciPy's optimiser."""
    assert fit.log_likelihood == pytest.approx(-1050.469, abs=2e-3)
    assert_allclose(fit.params, [-1.4041, 0.8949, -1.0063, np.log(1.401)], atol=1e-3)
    assert fit.summary()["se"]["1 -> 2: x"] == pytest.approx(0.217, abs=1e-3)
    assert fit.params.index[-1] == "1 -> 2: log_sd(id)"


def test_chances_are_averaged_and_rates_are_not(fit):
    level, _, down, log_sd = fit.params
    up = np.exp(level + np.exp(log_sd) * special.ndtri((np.arange(20_000) + 0.5) / 20_000))
    total = up + np.exp(down)
    for at in ({"x": 0}, {"x": 0, "id": "unseen"}):
        answer = fit.transition_probabilities(2, at=at)
        assert answer["estimate"][0, 1] == pytest.approx(
            np.mean(up / total * -np.expm1(-2 * total)), 1e-3
        )
        assert fit.rates(at)["estimate"][0, 1] == pytest.approx(np.exp(level))
        assert answer.attrs["assumed"]["id"] == "a new level"
    table = pmm.cost_effectiveness(
        fit, {"a": {"x": 0}}, {}, {2: 1}, 5, 0, initial={1: 1}, draws=20
    ).table()
    assert table["effect"].item() == pytest.approx(
        fit.time_in_states(5, at={"x": 0})["estimate"][0, 1].item(), 1e-3
    )
    shares = fit.prevalence([3])
    assert_allclose(shares["estimate"], shares["observed"], atol=0.05)


def test_a_named_level_has_its_own_effect(fit):
    own = fit.random_effects().loc[("1 -> 2: id", "2")]
    rate = fit.rates({"x": 0, "id": 2}).isel(source=0, target=1)
    assert np.log(rate["estimate"]) == pytest.approx(fit.params.iloc[0] + own["estimate"])
    assert np.log(rate["upper"] / rate["lower"]) == pytest.approx(own["upper"] - own["lower"], 0.1)


def test_exact_times_match_a_brute_force_integral():
    formulas = dict.fromkeys(ARROWS, "(1 | centre)") | {ARROWS[0]: "x + (1|centre)"}
    model = pmm.MultiStateModel(formulas, ROWS, **COLUMNS, shared=SHARED)
    params = dict(zip(model.parameter_names, [-1.5, 0.4, -3, -1, -0.3, -1.2]))
    assert model.parameter_names[-2] == "well -> ill, well -> dead: log_sd(centre)"
    stays = ROWS.join(ROWS.groupby("id")[["time", "state"]].shift(-1), rsuffix="2").dropna()
    stays["gap"], z, exact = stays["time2"] - stays["time"], np.linspace(-8, 8, 2001), 0
    for (_, x, state), own in stays.groupby(["centre", "x", "state"]):
        exits, log_sd = (
            ({"ill": -1.5 + 0.4 * x, "dead": -3}, -0.3) if state == "well" else ({"dead": -1}, -1.2)
        )
        rates = {to: level + np.exp(log_sd) * z for to, level in exits.items()}
        logs = sum(
            (own["state2"] == to).sum() * r - own["gap"].sum() * np.exp(r)
            for to, r in rates.items()
        )
        exact += special.logsumexp(logs + stats.norm.logpdf(z), b=z[1] - z[0])
    assert model.log_likelihood(params) == pytest.approx(exact, abs=1e-5)
    assert_derivatives(model, params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"second": "(1 | id)"},
        {"first": "time + (1 | centre)", "weights": "w"},
        {"sojourn": {2: 2}},
    ],
    ids=["one", "two", "centres", "phases"],
)
def test_derivatives_with_panel_data(options):
    rows = PANEL[PANEL["id"] < 60].assign(centre=PANEL["id"] % 4, w=1 + PANEL["id"] % 3)
    model = frail_model(rows, **options)
    assert_derivatives(
        model,
        dict.fromkeys(model.parameter_names, -0.7)
        | ({"1 -> 2: time": 0.1} if "weights" in options else {}),
    )


@pytest.mark.slow
def test_a_weight_is_so_many_people():
    rows = PANEL.assign(w=1 + (PANEL["id"] < 100))
    copies = rows.loc[rows.index.repeat(rows["w"])]
    copies["id"] += 1000 * copies.index.duplicated()
    assert_allclose(
        frail_model(rows, weights="w").fit().summary(), frail_model(copies).fit().summary(), 1e-3
    )


@pytest.mark.slow
def test_no_spread_is_found_where_there_is_none():
    rows = rows_of(registry(400, seed=3, centres=2).assign(site=np.arange(400) // 40))
    rows = rows.loc[rows.index.repeat(2)].assign(copy=np.tile([0, 1], len(rows)))
    rows = rows.assign(id=2 * rows["id"] + rows["copy"])  # two levels with just the same data
    with pytest.warns(pmm.IdentifiabilityWarning):
        mixed = weibulls(rows, "x + (1 | copy)").fit()
    assert mixed.log_likelihood == pytest.approx(weibulls(rows).fit().log_likelihood, abs=1e-3)


@pytest.mark.slow
def test_simulate_draws_new_effects(fit):
    model = frail_model(frail_panel(3000))
    again = frail_model(model.simulate(fit.params, seed=1)).fit()
    assert (abs(again.params - fit.params) < 3.5 * again.summary()["se"]).all()


@pytest.mark.slow
def test_sampling_and_saving(tmp_path):
    model = weibulls(ROWS, "x + (1 | centre)")
    fit, posterior = model.fit(), model.sample(300, seed=1, progressbar=False)
    assert (abs(posterior.params - fit.params) < 0.6 * fit.summary()["se"]).all()
    assert posterior.idata.log_likelihood["visits"].shape[-1] == 20
    assert az.ess(posterior.idata, var_names=["params"])["params"].min() > 100
    assert_allclose(find_map(model.to_pymc("flat"))["params"], fit.params, atol=5e-3)
    assert model.fit(covariance="robust").summary()["se"]["well -> ill: x"] > 0.15
    for own in (fit, posterior):
        own.save(tmp_path / "fit")
        assert pmm.load(tmp_path / "fit").random_effects().equals(own.random_effects())


@pytest.mark.slow
def test_a_smooth_over_levels_has_no_wall_and_no_first_level():
    fit = frail_model(PANEL.assign(who=PANEL["id"]), "x + s(who, bs='re')").fit("efs")
    assert (
        next(iter(fit.smoothing.values())) ** -0.5 > 1.1 and fit.smooths()["p_value"].item() < 0.01
    )
    assert fit.rates({"x": 0})["estimate"][0, 1] == pytest.approx(np.exp(fit.params.iloc[0]))
    own = fit.random_effects()["estimate"].iloc[5]
    assert fit.rates({"x": 0, "who": 5})["estimate"][0, 1] == pytest.approx(
        np.exp(fit.params.iloc[0] + own)
    )


@pytest.mark.parametrize(
    "formula, cause",
    [
        ("(1 | id) + (1 | x)", "one"),
        ("x * (1 | id)", "term of its own"),
        ("(1 | time)", "one level"),
        ("(1 | nobody)", "nobody"),
    ],
)
def test_bad_effects_are_refused(formula, cause):
    with pytest.raises((pmm.ModelError, pmm.DataError), match=cause):
        frail_model(PANEL, formula)
