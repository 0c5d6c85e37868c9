"""Exact times and clocks that reset, against closed forms, quadrature and plain simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pmc_markov as pmm
from pmc_markov.multistate.likelihoods.intervals import Intervals
from pmc_markov.multistate.likelihoods.panel import PanelLikelihood
from tests.checks import find_map
from tests.multistate.histories import (
    ARROWS,
    COLUMNS,
    EVENTS,
    WEIBULLS,
    assert_derivatives,
    registry,
    rows_of,
    true_params,
    weibulls,
)

WIDE = registry(400)
ROWS = rows_of(WIDE)


@pytest.fixture(scope="module")
def fit():
    return weibulls(ROWS).fit()


def laws(params):
    """Each arrow's Weibull, at x = 0."""
    for arrow in ARROWS:
        shape = 1 + params[f"{arrow}: log(time_in_state)"]
        scale = (shape / np.exp(params[f"{arrow}: Intercept"])) ** (1 / shape)
        yield stats.weibull_min(shape, scale=scale)


@pytest.mark.parametrize("shape", [0.4, 0.6, 2.5])
def test_the_likelihood_is_a_weibulls(shape):
    params = true_params(0) | {"well -> ill: log(time_in_state)": shape - 1}
    ill, die, later = laws(params)
    first, fell, died = WIDE["ill_at"], WIDE["ill"] == 1, WIDE["died"] == 1
    second = (WIDE["end"] - first)[fell]
    exact = np.where(fell, ill.logpdf(first), ill.logsf(first)).sum()
    exact += np.where(~fell & died, die.logpdf(first), die.logsf(first)).sum()
    exact += np.where(died[fell], later.logpdf(second), later.logsf(second)).sum()
    assert weibulls(ROWS).log_likelihood(params) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("x * log(time)", {}),
        ("age + offset(x)", {"advancing": ["age"], "change_points": [2]}),
        ("s(log(time + 1), k=4) + x", {"weights": "w"}),
        ("age + x", {"max_step": None, "advancing": ["age"]}),
        ("x", {}),
    ],
)
def test_it_agrees_with_matrix_exponentials(formula, options):
    rows = ROWS.assign(age=ROWS["id"] / 100 + ROWS["time"], w=1 + ROWS["id"] % 3)
    model = pmm.MultiStateModel(dict.fromkeys(ARROWS, formula), rows, **COLUMNS, **options)
    params = model.fit().params * 0.9
    own, x = model._likelihood, model._standardised(params)
    panel = PanelLikelihood(Intervals(own.study, own.design, own.max_step and own.max_step / 8))
    assert own(x).value == pytest.approx(panel(x, 1).value, abs=0.02)
    assert_derivatives(model, params)


def test_two_clocks_in_one_rate():
    model = pmm.MultiStateModel(
        dict.fromkeys(ARROWS[:2], "1") | {"ill -> dead": "time + log(time_in_state)"},
        ROWS,
        **COLUMNS,
    )
    params = dict(zip(model.parameter_names, [-2, -3, -1, 0.1, -0.4]))
    ill = WIDE[WIDE["ill"] == 1]
    exact = -(np.exp(-2) + np.exp(-3)) * WIDE["ill_at"].sum() - 2 * len(ill)
    exact -= 3 * (WIDE["died"].sum() - ill["died"].sum())
    for entry, end, died in ill[["ill_at", "end", "died"]].to_numpy():
        area = integrate.quad(lambda u: np.exp(0.1 * u) * u**-0.4, 0, end - entry)[0]
        exact += (
            died * (-1 + 0.1 * end - 0.4 * np.log(end - entry)) - np.exp(-1 + 0.1 * entry) * area
        )
    assert model.log_likelihood(params) == pytest.approx(exact, abs=2e-3)


def test_predictions_reset_the_clock(fit):
    (ill, die, later), at = laws(fit.params), {"x": 0}

    def falling(f, until):
        return integrate.quad(lambda u: ill.pdf(u) * die.sf(u) * f(u), 0, until)[0]

    def well_and_ill(answer):
        return answer["estimate"].values[0, :2]

    exact = ill.sf(5) * die.sf(5), falling(lambda u: later.sf(5 - u), 5)
    assert_allclose(well_and_ill(fit.transition_probabilities(5, at=at)), exact, 1e-4)
    chance = falling(lambda u: 1, np.inf)
    assert fit.ever_reaches(np.inf, at=at)["estimate"][0, 1] == pytest.approx(chance, 1e-4)
    assert fit.time_in_states(np.inf, at=at)["estimate"][0, 1] == pytest.approx(
        chance * later.mean(), 2e-4
    )
    entries = fit.expected_visits(4, at=at, discount=0.1)["estimate"][0, 1]
    assert entries == pytest.approx(falling(lambda u: np.exp(-0.1 * u), 4), 1e-4)
    lasting = fit.transition_probabilities(3, start=2, at=at, already=2)["estimate"][1, 1]
    assert lasting == pytest.approx(later.sf(3) / later.sf(2), 1e-5)
    rate = fit.rates(at, already=2)["estimate"][1, 2]
    assert rate == pytest.approx(later.pdf(2) / later.sf(2))
    assert fit.sojourn_times(at).attrs["assumed"]["already"] == 0
    with pytest.raises(pmm.ModelError, match="already="):
        fit.rates({"time_in_state": 1})


def test_a_decision_resets_the_clock(fit):
    options = {"discount": 0, "initial": {"ill": 0.5, "well": 0.5}, "already": 1, "draws": 50}
    table = pmm.cost_effectiveness(
        fit, {"a": {"x": 1}}, {"ill -> dead": 1}, {"ill": 1}, 8, **options
    ).table()
    spent = fit.time_in_states(8, at={"x": 1}, already=1)["estimate"][:2, 1].mean().item()
    assert table["effect"].item() == pytest.approx(spent, 1e-3)


@pytest.mark.slow
def test_arrows_that_lead_back():
    random, count = np.random.default_rng(0), 40_000
    stays = np.stack([random.weibull(0.7, (count, 20)), 0.8 * random.weibull(2, (count, 20))], 2)
    moves = stays.reshape(count, -1).cumsum(axis=1)
    rows = [
        (i, t, "ab"[k % 2]) for i in range(300) for k, t in enumerate([0, *moves[i][moves[i] < 3]])
    ]
    rows = pd.DataFrame(rows, columns=["id", "time", "state"])
    rows = pd.concat([rows, rows.groupby("id").tail(1).assign(time=3.0)])
    model = pmm.MultiStateModel(
        dict.fromkeys(["a -> b", "b -> a"], "log(time_in_state)"), rows, **COLUMNS
    )
    truth = dict(zip(model.parameter_names, [np.log(0.7), -0.3, np.log(2 / 0.64), 1]))
    fit = model.fit()
    assert (abs(fit.params - pd.Series(truth)) < 3.5 * fit.summary()["se"]).all()
    known = model.fit(fixed=dict(list(truth.items())[1:]))
    known._record.estimate.values[:] = list(truth.values())
    made = (moves < 3).sum(axis=1)
    assert known.transition_probabilities(3)["estimate"][0, 1] == pytest.approx(
        (made % 2).mean(), abs=0.008
    )
    assert known.expected_visits(3)["estimate"][0].sum() == pytest.approx(made.mean(), abs=0.03)
    tables = (model.simulate(truth, seed) for seed in range(15))
    drawn = [(x["state"] != x.groupby("id")["state"].shift()).sum() / 300 - 1 for x in tables]
    assert np.mean(drawn) == pytest.approx(made.mean(), abs=0.1)


@pytest.mark.slow
def test_simulate_gives_back_its_parameters():
    rows = weibulls(rows_of(registry(6000)), follow_up=10).simulate(true_params(), seed=1)
    again = weibulls(rows).fit()
    assert ((again.params - pd.Series(true_params())) / again.summary()["se"]).abs().max() < 3.5
    shares = again.prevalence([1, 3])
    assert_allclose(shares["estimate"], shares["observed"], atol=0.015)


@pytest.mark.slow
def test_pymc_has_the_same_likelihood(fit, tmp_path):
    assert_allclose(find_map(fit.model.to_pymc("flat"))["params"], fit.params, atol=2e-3)
    posterior = fit.model.sample(seed=1, progressbar=False)
    assert (abs(posterior.params - fit.params) < 0.5 * fit.summary()["se"]).all()
    with fit.model.to_pymc():
        drawn = pm.sample_prior_predictive(2, random_seed=1).prior_predictive["visits"]
    assert set(np.unique(drawn)) <= {-1, 0, 1, 2}
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").staying(1, already=1).identical(fit.staying(1, already=1))


def late_entrants(count=3000):
    random = np.random.default_rng(0)
    x = np.arange(count) % 2
    death, seen = random.weibull(2, count) / np.sqrt(2.0**x), random.uniform(0, 0.6, count)
    columns = {"id": np.repeat(range(count), 2), "time": np.c_[seen, death].ravel(), "began": 0.0}
    rows = pd.DataFrame(columns | {"state": ["ill", "dead"] * count, "x": np.repeat(x, 2)})
    return rows[np.repeat(death > seen, 2)]


@pytest.mark.slow
def test_late_entry_and_the_ratios_of_a_weibull():
    rows, arrow = late_entrants(), "ill -> dead"
    clock = pmm.MultiStateModel(
        {arrow: "x + log(time_in_state)"}, rows, **COLUMNS, entered="began"
    ).fit()
    model = pmm.MultiStateModel(
        {arrow: "x"}, rows, **COLUMNS, sojourn={"ill": "weibull"}, entered="began"
    )
    phases = model.fit()
    assert 1 + clock.params.iloc[-1] == pytest.approx(2, abs=0.1)
    assert np.exp(phases.params["ill: log_shape"]) == pytest.approx(2, abs=0.1)
    assert phases.hazard_ratios()["estimate"].item() == pytest.approx(
        np.exp(clock.params.iloc[1]), 0.03
    )
    assert phases.time_ratios()["estimate"].item() == pytest.approx(np.exp(-phases.params.iloc[1]))
    one, other = (
        own.staying(0.4, {"x": 0}, already=0.5)["estimate"].item() for own in (clock, phases)
    )
    assert one == pytest.approx(other, abs=0.015)
    drawn = model.simulate(phases.params, seed=1).query("state == 'dead'")["time"]
    assert drawn.median() == pytest.approx(rows.query("state == 'dead'")["time"].median(), abs=0.04)


def test_what_is_doubtful_about_a_stay_is_said():
    rows, arrow = late_entrants(300), "ill -> dead"
    with pytest.warns(pmm.DataWarning, match="entered="):
        pmm.MultiStateModel({arrow: "log(time_in_state)"}, rows, **COLUMNS)
    gamma = pmm.MultiStateModel(
        {arrow: "x"}, rows, **COLUMNS, sojourn={"ill": "gamma"}, entered="began"
    )
    with pytest.warns(pmm.DataWarning, match="time_ratios"):
        gamma.fit().hazard_ratios()
    with pytest.raises(pmm.ModelError, match="sojourn="):
        weibulls(ROWS, exact_times=False)
    with pytest.raises(pmm.DataError, match="after the subject's first row"):
        weibulls(ROWS.assign(began=1.0), entered="began")
    with pytest.raises(pmm.ModelError, match="no effect"):
        pmm.MultiStateModel([arrow], rows, **COLUMNS, entered="began")
    with pytest.warns(pmm.DataWarning, match="already="):
        pmm.MultiStateModel([arrow], rows, **COLUMNS).fit().staying(1, already=1)


def test_a_column_named_time_in_state_keeps_its_meaning():
    rows = ROWS.assign(time_in_state=ROWS["x"])
    one, other = (
        pmm.MultiStateModel(dict.fromkeys(ARROWS, x), rows, **COLUMNS).fit()
        for x in ("time_in_state", "x")
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood)


@pytest.mark.slow
def test_a_smooth_of_a_function():
    formulas = dict.fromkeys(ARROWS, "s(log(time_in_state), k=5)")
    fit = pmm.MultiStateModel(formulas, rows_of(registry(3000, effect=0)), **COLUMNS).fit()
    shape, scale = WEIBULLS[2]
    assert fit.staying(2)["estimate"][1] == pytest.approx(np.exp(-((2 / scale) ** shape)), abs=0.03)
    assert fit.term("ill -> dead: s(log(time_in_state))").sizes == {"log(time_in_state)": 100}
    with pytest.raises(pmm.ModelError, match="not allowed"):
        pmm.MultiStateModel({ARROWS[0]: "s(open(time))"}, ROWS, **COLUMNS)


def test_aalen_johansen_is_kaplan_meiers_with_two_states():
    rows = late_entrants(300)
    rows["time"] = np.ceil(rows["time"] * 1000) + np.tile([0, 1], len(rows) // 2)  # with ties
    model = pmm.MultiStateModel(["ill -> dead"], rows, **COLUMNS)
    seen, died = rows["time"].to_numpy().reshape(-1, 2).T
    days, deaths = np.unique(died[(died > 300) & (died <= 800)], return_counts=True)
    at_risk = ((seen < days[:, None]) & (days[:, None] <= died)).sum(axis=1)
    alive = np.prod(1 - deaths / at_risk)
    found = model.aalen_johansen(800, start=300).sel(state="ill")
    assert found["estimate"] == pytest.approx(alive)
    assert found["se"] == pytest.approx(
        alive * np.sqrt((deaths / at_risk / (at_risk - deaths)).sum())
    )


def test_aalen_johansen_is_plain_shares_before_anyone_leaves(fit):
    found = fit.model.aalen_johansen([3, 50], by="x").sel(x=1)
    wide = WIDE[WIDE["x"] == 1]
    dead = ((wide["end"] <= 3) & wide["died"]).mean()
    shares = np.array([(wide["ill_at"] > 3).mean(), 1 - (wide["ill_at"] > 3).mean() - dead, dead])
    assert_allclose(found["estimate"][0], shares)
    assert_allclose(found["se"][0], np.sqrt(shares * (1 - shares) / len(wide)))
    assert found["estimate"][1].isnull().all()
    assert "Aalen-Johansen" in fit.plot().get_title()
    with pytest.raises(pmm.ModelError, match="exact_times"):
        pmm.MultiStateModel(ARROWS, ROWS, **COLUMNS | {"exact_times": False}).aalen_johansen(1)


def test_follow_up_that_ends_early_leaves_the_state_unknown():
    wide = {"id": [1, 2], "ill_at": [1200, 500], "ill": [0, 0], "end": [2100, 900], "died": [1, 0]}
    with pytest.warns(pmm.DataWarning, match="ended early"):
        rows = rows_of(wide)
    assert rows["time"].tolist() == [0, 1200, 1650, 2100, 0, 500, 700, 900]
    assert rows["state"].fillna("?").tolist() == [
        *["well", "well", "?", "dead", "well", "well", "?"],
        "well or ill",
    ]
    model = pmm.MultiStateModel(ARROWS, rows, **COLUMNS)
    params = dict(zip(model.parameter_names, np.log([5e-4, 1e-3, 1e-3])))  # illness kills no faster
    exact = -5e-4 * (1200 + 500) - 1e-3 * (2100 + 900) + np.log(1e-3)
    assert model.log_likelihood(params) == pytest.approx(exact)


def test_an_event_that_no_arrow_allows_is_ignored():
    wide = {
        "id": [1],
        "cured_at": [3],
        "cured": [1],
        "ill_at": [2],
        "ill": [1],
        "end": [5],
        "died": [0],
    }
    events, arrows = (
        {"cured": ("cured_at", "cured")} | EVENTS,
        [*ARROWS, "well -> cured", "cured -> ill"],
    )
    with pytest.warns(pmm.DataWarning, match="1 event"):
        rows = pmm.visits_from_events(
            wide, subject="id", first="well", events=events, arrows=arrows
        )
    assert rows["state"].tolist() == ["well", "ill", "ill"]
