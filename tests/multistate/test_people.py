"""Whom an answer is about: centres, weights, late entry, and what a survivor's frailty must be."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmc_markov as pmm
from tests.multistate.histories import assert_derivatives

COLUMNS = {"subject": "id", "time": "time", "state": "state"}
CENTRES = np.array(
    ["Leeds", "York", "Hull", "Bath", "Derby", "Ely", *(f"site {k}" for k in range(24))]
)
NORMALS = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]


def survival(time, entry=0.0, limit=8, **columns):
    first = pd.DataFrame({"id": range(len(time)), "time": entry, "state": "alive", **columns})
    last = first.assign(time=np.minimum(time, limit), state=np.where(time < limit, "dead", "alive"))
    return pd.concat([first, last], ignore_index=True)


def fitted(formula, rows, **options):
    model = pmm.MultiStateModel(
        {"alive -> dead": formula}, rows, **COLUMNS, exact_times=True, **options
    )
    return model.fit()


@functools.cache
def by_centre():
    random, centre = np.random.default_rng(0), np.arange(600) % 30
    x = random.integers(0, 2, 600)
    time = random.exponential(4 / np.exp(np.linspace(-1, 1, 30)[centre] + 0.5 * x))
    return fitted("x + (1 | centre)", survival(time, centre=CENTRES[centre], x=x))


def years(fit, strategies=None, **options):
    given = {"until": 5, "initial": {"alive": 1}, "discount": 0, "draws": 300} | options
    return pmm.cost_effectiveness(fit, strategies or {"a": {}}, {}, {"alive": 1}, **given)


def test_a_named_centre_has_one_answer_on_every_route_and_in_every_draw():
    fit, at = by_centre(), {"centre": "Leeds", "x": 1}
    log_rate = (
        fit.params.iloc[:2].sum()
        + fit.random_effects()["estimate"].xs("Leeds", level="level").item()
    )
    asked = fit.time_in_states(5, at=at, draws=True).sel(source="alive", target="alive")
    assert asked["estimate"] == pytest.approx(-np.expm1(-5 * np.exp(log_rate)) / np.exp(log_rate))
    for analysis in years(fit, at=at), years(fit, {"a": at}):
        assert analysis.table()["effect"].item() == pytest.approx(asked["estimate"])
        assert_allclose(analysis.draws["effect"][:, 0], asked["draws"].sel(draw=analysis.fit_draws))
        assert "centre" not in analysis.table().attrs["assumed"]


@pytest.mark.parametrize("typed", ["Leds", "leeds"])
def test_a_mistyped_centre_is_named(typed):
    with pytest.warns(pmm.DataWarning, match="Did you mean 'Leeds'"):
        by_centre().staying(1, at={"centre": typed})
    with pytest.warns(pmm.DataWarning, match="Did you mean 'Leeds'"):
        years(by_centre(), at={"centre": typed})
    assert by_centre().staying(1, at={"centre": "Truro"}).equals(by_centre().staying(1))


@pytest.mark.parametrize(
    ("typed", "value", "meant"),
    [("center", "York", "centre"), ("Already", 2, "already"), ("weights", 3, "weight")],
)
def test_a_mistyped_column_of_a_table_is_named(typed, value, meant):
    table = pd.DataFrame({"x": [0, 1], "height": 170, typed: value})
    with pytest.warns(pmm.DataWarning, match=f"{typed!r} .* Did you mean {meant!r}") as seen:
        by_centre().staying(1, at=table)
    assert len(seen) == 1


def test_a_decision_says_when_a_centre_is_new_and_warns_of_the_past_only_then():
    both, given = {"a": {"x": 0}, "b": {"x": 1}}, {"already": 2, "draws": 5}
    assert (
        "centre"
        not in years(by_centre(), both, at={"centre": "York"}, **given).table().attrs["assumed"]
    )
    with pytest.warns(pmm.DataWarning, match="its survivors have other random effects"):
        new = years(by_centre(), both, at={"centre": "Paris"}, **given)
    assert new.table().attrs["assumed"]["centre"] == "a new level"
    with pytest.raises(pmm.ModelError, match="Did you mean 'centre'"):
        years(by_centre(), at={"center": "York"})


def test_questions_and_decisions_read_one_table_alike():
    fit = by_centre()
    at = pd.DataFrame({"label": ["new", "old"], "x": [0, 1], "weight": [3, 1], "already": [0, 2]})
    rates = np.exp(
        fit.params.iloc[0]
        + fit.params.iloc[1] * at["x"].values
        + NORMALS * np.exp(fit.params.iloc[2])
    )
    survived = np.exp(-rates * at["already"].values)
    each = (survived * -np.expm1(-5 * rates) / rates).sum(axis=0) / survived.sum(axis=0)
    answer = fit.time_in_states(5, at=at)["estimate"].sel(source="alive", target="alive")
    analysis = years(fit, at=at, draws=2)
    assert_allclose([answer, analysis.table()["effect"].item()], each @ [0.75, 0.25], 5e-4)
    assert analysis.table(by_group=True)["label"].tolist() == ["new", "old"]


def test_a_subjects_weight_is_a_measurement():
    at = pd.DataFrame({"id": [1, 2], "x": [0, 1], "weight": [90, 60]})
    with pytest.warns(pmm.DataWarning, match="taken for a measurement"):
        assert by_centre().staying(1, at=at).equals(by_centre().staying(1, at=at[["x"]]))


def test_a_tables_time_column_is_not_passed_over():
    fit = fitted("time", survival(5 * np.random.default_rng(1).weibull(2, 300)))
    with pytest.warns(pmm.DataWarning, match="'time' of at is not used.*start="):
        fit.staying(1, at=pd.DataFrame({"time": [5.0]}))
    a, slope = fit.params
    expected = np.exp(-np.exp(a) * (np.exp(6 * slope) - np.exp(5 * slope)) / slope)
    answer = fit.staying(1, at=pd.DataFrame({"time": [5.0]}), start=5)
    assert answer["estimate"].item() == pytest.approx(expected)


def test_time_already_spent_was_spent_at_the_rates_of_that_time():
    random, centre = np.random.default_rng(2), np.arange(600) // 10
    time = 5 * random.weibull(2, 600) * np.exp(random.normal(0, 0.5, 60))[centre]
    fit = fitted("time + (1 | centre)", survival(time, centre=centre))
    three, four = fit.staying([3, 4])["estimate"].values.ravel()
    later = fit.staying(1, start=3, already=3)["estimate"].item()
    assert later == pytest.approx(four / three, abs=1e-5)


@pytest.mark.parametrize("grouping", ["id", "centre"])
def test_late_entry_weighs_a_frailty_but_not_a_centre(grouping):
    random, centre = np.random.default_rng(3), np.arange(60) // 6
    entry = random.uniform(0, 2, 60) * (np.arange(60) % 3 > 0)
    time = entry + random.exponential(3, 60)
    rows, formula = (
        survival(time, entry, centre=centre, began=0.0),
        f"log(time_in_state) + (1 | {grouping})",
    )
    model = pmm.MultiStateModel(
        {"alive -> dead": formula}, rows, **COLUMNS, exact_times=True, entered="began"
    )
    params = dict(zip(model.parameter_names, [-1.2, 0.4, -0.2]))
    end, factor = np.minimum(time, 8), np.exp(-1.2 + np.exp(-0.2) * NORMALS)
    before = -factor * entry**1.4 / 1.4
    whole = (time < 8) * np.log(factor * end**0.4) - factor * end**1.4 / 1.4
    if grouping == "id":
        expected = special.logsumexp(whole, axis=0) - special.logsumexp(before, axis=0)
    else:
        expected = special.logsumexp((whole - before).reshape(4000, 10, 6).sum(axis=2), 0, 1 / 4000)
    assert model.log_likelihood(params) == pytest.approx(expected.sum(), abs=5e-3)
    assert_derivatives(model, params)


def test_late_entry_weighs_a_frailty_with_phases():
    """A gamma stay of shape 2, seen at two visits."""
    entry, dead = np.linspace(0.5, 3, 20), np.arange(20) % 2 == 0
    first = pd.DataFrame({"id": range(20), "time": entry, "state": "alive", "began": 0.0})
    rows = pd.concat([first, first.assign(time=entry + 1, state=np.where(dead, "dead", "alive"))])
    options = {"sojourn": {"alive": "gamma"}, "entered": "began"}
    model = pmm.MultiStateModel({"alive -> dead": "(1 | id)"}, rows, **COLUMNS, **options)
    params = dict(zip(model.parameter_names, [-1.0, np.log(2), -0.3]))
    stay = stats.gamma(2, scale=np.exp(1 - np.exp(-0.3) * NORMALS) / 2)
    lasts = stay.sf(entry + 1).mean(axis=0) / stay.sf(entry).mean(axis=0)
    expected = np.log(np.where(dead, 1 - lasts, lasts)).sum()
    assert model.log_likelihood(params) == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 25], ids=["frailty", "centres"])
def test_goodness_of_fit_accepts_a_true_effect_and_misses_one_that_is_left_out(size):
    random, count = np.random.default_rng(4), 1000
    onset = 0.3 * np.exp(random.normal(0, 1.2, count // size)).repeat(size)
    total, ill = onset + 0.5, [np.zeros(count, bool)]
    for _ in range(7):  # the closed form of a chain of two states, over one year
        ill.append(random.random(count) < onset / total + (ill[-1] - onset / total) / np.exp(total))
    rows = pd.DataFrame({"id": np.tile(range(count), 8), "time": np.repeat(range(8), count)})
    rows = rows.assign(state=np.where(np.ravel(ill), "ill", "well"), g=rows["id"] // size)

    def p_value(formula):
        model = pmm.MultiStateModel({"well -> ill": formula, "ill -> well": "1"}, rows, **COLUMNS)
        return model.fit().goodness_of_fit()["p_value"]

    assert p_value("(1 | g)") > 0.05 and p_value("1") < 0.01


def test_the_band_of_prevalence_has_the_error_of_the_initial_shares():
    random = np.random.default_rng(1)
    ill, rows = (
        random.random(200) < 0.4,
        [pd.DataFrame({"id": range(200), "time": 0.0, "state": None})],
    )
    for time in 0.1, 1.1, 2.1:
        rows.append(rows[0].assign(time=time, state=np.where(ill, "ill", "well")))
        ill = ill ^ (random.random(200) < 0.1)
    arrows = ["well -> ill", "ill -> well"]
    fit = pmm.MultiStateModel(arrows, pd.concat(rows), **COLUMNS, initial="estimate").fit()
    ends = special.expit(fit.summary().loc["initial ill: Intercept", ["lower", "upper"]])
    band = fit.prevalence([0, 1]).sel(time=0, state="ill")
    assert_allclose([band["lower"], band["upper"]], ends, atol=0.005)


@pytest.mark.filterwarnings("ignore::pmc_markov.IdentifiabilityWarning")
def test_the_intervals_of_few_centres_cover_their_effects():
    random, centre, covered = np.random.default_rng(5), np.arange(120) % 6, []
    for _ in range(40):
        true = random.normal(0, 0.3, 6)
        time = random.exponential(np.exp(1.5 - true[centre]))
        table = fitted("(1 | centre)", survival(time, limit=5, centre=centre)).random_effects()
        covered += [*(table["lower"] < true) & (true < table["upper"])]
        assert table["se"].min() > 0.02
    assert 0.88 < np.mean(covered) < 0.995


def test_a_cluster_is_saved_with_the_fit_but_leaves_the_model_alone(tmp_path):
    rows = survival(np.random.default_rng(6).exponential(4, 200), ward=np.arange(200) % 20)
    model = pmm.MultiStateModel(["alive -> dead"], rows, **COLUMNS, exact_times=True)
    model.fit(cluster="ward").save(tmp_path / "clustered")
    model.fit().save(tmp_path / "plain")
    assert pmm.load(tmp_path / "clustered").model.fit(cluster="ward").converged
    with pytest.raises(pmm.DataError, match="ward"):
        pmm.load(tmp_path / "plain").model.fit(cluster="ward")


def test_a_misspelt_column_and_one_weight_are_refused():
    with pytest.raises(pmm.ModelError, match="'Centre'"):
        years(by_centre(), at={"Centre": ["Leeds", "York"]})
    with pytest.raises(pmm.ModelError, match="'weight', which no formula uses"):
        by_centre().staying(1, at={"x": 1, "weight": 80})


def test_a_past_that_only_the_user_can_settle_gets_a_warning():
    with pytest.warns(pmm.DataWarning, match="held during the time already spent"):
        years(by_centre(), {"a": {"x": 0}, "b": {"x": 1}}, already=2, draws=2)
    years(by_centre(), {"a": {}, "b": {"alive -> dead": "rate / 2"}}, already=2, draws=2)
    time, centre = 4 * np.random.default_rng(7).weibull(0.7, 300), np.arange(300) // 10
    fit = fitted("log(time) + (1 | centre)", survival(time * np.exp(centre % 3 - 1), centre=centre))
    with pytest.warns(pmm.DataWarning, match="reaches back before the data"):
        barely = fit.staying(1, already=0.01)["estimate"].item()
    assert barely == pytest.approx(fit.staying(1)["estimate"].item(), abs=0.005)


def test_another_fits_draws_are_independent_of_a_decisions():
    other = fitted("1", survival(np.random.default_rng(8).exponential(4, 100)))
    rate = other.rates(draws=True)["draws"].sel(source="alive", target="dead").values
    fit = fitted("1", survival(np.random.default_rng(9).exponential(4, 100)))
    analysis = years(fit, {"a": {"alive -> dead": "rate + more"}}, uncertain={"more": rate})
    assert abs(analysis.inputs.corr().iloc[0, 1]) < 0.2


def test_equal_weights_below_one_change_no_expected_count():
    time = np.random.default_rng(10).exponential(size=200) * np.exp(np.arange(200) % 4)
    rows, fixed = survival(time, w=0.25), {"alive -> dead: log_sd(id)": 0}
    tables = [
        pmm.MultiStateModel(
            {"alive -> dead": "(1 | id)"}, rows, **COLUMNS, exact_times=True, weights=weights
        ).fit(fixed=fixed).goodness_of_fit(time_groups=1).attrs["table"]
        for weights in (None, "w")
    ]  # fmt: skip
    assert tables[1]["expected"].sum() == pytest.approx(tables[0]["expected"].sum() / 4, rel=1e-3)
