"""`predict` and `log_likelihood_of`, against plain forward recursions and closed forms."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.linalg import expm

import pmc_markov as pmm
from tests.multistate import histories
from tests.multistate.cases import ARROWS, STUDY, study_model
from tests.multistate.histories import COLUMNS, frail_model, frail_panel

PANEL = COLUMNS | {"exact_times": False}
EFFECTS = np.linspace(-8, 8, 801)  # in standard deviations, for the trapezium rule


def table(times, states, **columns):
    return pd.DataFrame({"id": 7, "time": times, "state": states} | columns)


def generator(*rates, ends=((0, 1), (0, 2), (1, 2)), size=3):
    matrix = np.zeros((size, size))
    matrix[tuple(np.transpose(ends))] = rates
    return matrix - np.diag(matrix.sum(axis=1))


def fixed(model, values):
    """A fit at these values, and at zero for every other parameter."""
    return model.fit(fixed=dict.fromkeys(model.parameter_names, 0.0) | values)


@functools.cache
def by_age():
    return study_model().fit()


@functools.cache
def registry_fit():
    rows = histories.rows_of(histories.registry(500, centres=10, sd=0.6))
    return histories.weibulls(rows, "(1 | centre)").fit(), rows


def test_each_time_is_given_the_rows_up_to_then_and_the_covariates_future():
    fit, times = by_age(), [0.5, 1, 2, 3, 3.5, 6]
    rows = {"subject": "new", "years": [1, 3, 4, 5], "state": ["well", "ill", None, None]}
    answer = fit.predict(pd.DataFrame(rows | {"age": [60, 70, 80, np.nan]}), times)
    level, slope = fit.params.to_numpy().reshape(3, 2).T

    def moves(age, time):
        return expm(generator(*np.exp(level + slope * age)) * time)

    right = [[np.nan] * 3, [1, 0, 0], moves(60, 1)[0], [0, 1, 0], moves(70, 0.5)[1]]
    right.append((moves(70, 1) @ moves(80, 2))[1])
    np.testing.assert_allclose(answer["estimate"].sel(subject="new"), right, atol=1e-10)
    assert answer["estimate"].dims == ("subject", "time", "state") and "age" in answer.assumed
    assert (answer["lower"][0, 1:] <= answer["upper"][0, 1:]).all()


def test_bounds_by_the_delta_method_agree_with_those_of_draws():
    fit, row = by_age(), {"subject": [1], "years": 0, "state": "well", "age": 75}
    answer = fit.predict(row, 4, draws=True).isel(subject=0)
    asked = fit.transition_probabilities(4, at={"age": 75}, draws=True).sel(source="well")
    np.testing.assert_allclose(answer["draws"], asked["draws"], atol=1e-10)
    width = special.logit(answer["upper"]) - special.logit(answer["lower"])
    np.testing.assert_allclose(width / 2, 1.96 * special.logit(asked["draws"]).std("draw"), 0.05)


def test_misclassified_states_outcomes_and_phases_are_inferred():
    random, data = np.random.default_rng(0), pmm.datasets.simulated_study(40)
    data["y"] = np.where(data["state"] == "dead", np.nan, random.normal(size=len(data)))
    data["grade"] = np.where(data["y"].isna(), None, random.choice(["a", "b", "c"], len(data)))
    options = {"misclassified": ["well -> ill", "ill -> well"], "sojourn": {"ill": "gamma"}}
    options |= {"outcomes": {"y": "normal", "grade": "categorical"}}
    values = dict(zip([f"{x}: Intercept" for x in ARROWS], np.log([0.3, 0.1, 0.4])))
    values |= {"well recorded as ill: Intercept": np.log(1 / 4), "ill: log_shape": np.log(2)}
    values |= {"ill recorded as well: Intercept": np.log(1 / 9), "y | ill: Intercept": 1.5}
    fit = fixed(study_model(data, "1", **options), values | {"grade[c] | ill: Intercept": 1})
    ends = (0, 1), (0, 3), (1, 2), (2, 3)
    rates, state = generator(0.3, 0.1, 0.8, 0.8, ends=ends, size=4), [0, 1, 1, 2]
    recorded = {"well": [0.8, 0.1, 0], "ill": [0.2, 0.9, 0], None: [1, 1, 1]}
    rows = {"years": [0, 1, 2.5, 3], "state": ["well", "ill", None, "well"], "y": [0.2, 2, 1, 0.9]}
    chance, right, before = np.array([1.0, 1, 0, 0]), [], 0
    for time, record, y in zip(*rows.values()):
        weights = recorded[record] * np.r_[stats.norm.pdf(y, [0, 1.5]), 0]
        chance = chance @ expm(rates * (time - before)) * weights[state]
        chance *= np.array([1 / 3, np.e / (2 + np.e), 0])[state]
        right.append(np.bincount(state, chance @ expm(rates * 0.4)) / chance.sum())
        before = time
    new = pd.DataFrame(rows | {"subject": 1, "grade": "c"})
    answer = fit.predict(new, np.add(rows["years"], 0.4))
    np.testing.assert_allclose(answer["estimate"][0], right, atol=1e-4)
    assert fit.log_likelihood_of(new).item() == pytest.approx(np.log(chance.sum() / 0.9), abs=1e-4)
    with pytest.raises(pmm.DataError, match="knows only the levels 'a', 'b', 'c'"):
        fit.predict(new.assign(grade="d"), 1)


def test_a_hidden_state_is_inferred_closely_while_rates_change():
    data = pmm.datasets.simulated_study(40)
    model = study_model(data, "years", misclassified=["well -> ill"], max_step=None)
    values = {"well -> ill: years": 0.8, "well -> ill: Intercept": -2, "ill -> dead: years": -1}
    fit = fixed(model, values | {"well -> dead: Intercept": -3})

    def moved(chance, start, end):
        def slope(t, x):
            return x @ generator(np.exp(0.8 * t - 2), np.exp(-3), np.exp(-t))

        return integrate.solve_ivp(slope, (start, end), chance, rtol=1e-10, atol=1e-12).y[:, -1]

    seen = moved([1, 0, 0], 0, 2) * [0.5, 1, 0]
    answer = fit.predict({"subject": 1, "years": [0, 2], "state": ["well", "ill"]}, 2.5)
    np.testing.assert_allclose(answer["estimate"][0], moved(seen / seen.sum(), 2, 2.5), atol=1e-4)


@pytest.mark.parametrize("states", [[1], [1, 1, 1, 1], [1, 2, 2, 1, 2], [1, 2] * 40])
def test_a_frailty_is_inferred_from_the_rows_at_hand(states):
    """The subject's label is one of the fit's, whose own rows must not count."""
    values = {"1 -> 2: Intercept": -1.5, "2 -> 1: Intercept": 1, "1 -> 2: log_sd(id)": 0.3}
    fit = fixed(frail_model(frail_panel(20)), values)
    rates = np.exp(np.exp(0.3) * EFFECTS - 1.5)
    matrices = expm(np.array([[[-up, up], [np.e, -np.e]] for up in rates]) / 2)
    path, weights = np.subtract(states, 1), special.softmax(-(EFFECTS**2) / 2)
    weights = weights * matrices[:, path[:-1], path[1:]].prod(axis=1)
    rows = table(np.arange(len(path)) / 2, states, x=0)
    answer = fit.predict(rows, len(path) / 2)["estimate"][0]
    np.testing.assert_allclose(answer, weights @ matrices[:, path[-1]] / weights.sum(), atol=1e-5)
    assert fit.log_likelihood_of(rows).item() == pytest.approx(np.log(weights.sum()), abs=1e-4)


def test_a_clock_that_resets_runs_from_the_last_move():
    rows = histories.rows_of(histories.registry(50))
    fit = histories.weibulls(rows).fit(fixed=histories.true_params(effect=0.5))
    (falls, dies, after), times = (
        (stats.weibull_min(k, 0, s) for k, s in histories.WEIBULLS),
        [2, 5],
    )
    new = table([0, 1, 3, 3.5, 4], ["well", "well", "ill", "ill", None], x=[0, 0, 0, 0, 1])

    def well(t):
        return falls.sf(t) * dies.sf(t) / falls.sf(1) / dies.sf(1)

    ill = integrate.quad(lambda t: well(t) * falls.pdf(t) / falls.sf(t) * after.sf(2 - t), 1, 2)[0]
    right = [[well(2), ill], [0, after.sf(2) / after.sf(0.5)]]
    np.testing.assert_allclose(fit.predict(new, times)["estimate"][0, :, :2], right, atol=1e-4)
    with pytest.warns(pmm.DataWarning, match="first seen late.*Add a row"):
        fit.predict(new[3:], times)


def test_a_stay_before_the_first_row_tells_of_the_frailty_and_the_clock():
    rows = histories.rows_of(histories.registry(50)).assign(began=np.nan)
    model = histories.weibulls(rows, "x + (1 | id)", entered="began")
    fit = model.fit(fixed=histories.true_params() | {"well -> ill: log_sd(id)": 0.0})
    answer = fit.predict(table([3], ["well"], x=1, began=1), 5)["estimate"][0]
    falls, dies = (np.array([2, 4]) ** k / s**k for k, s in histories.WEIBULLS[:2])
    lasts = stats.norm.pdf(EFFECTS) @ np.exp(-np.outer(np.exp(0.5 + EFFECTS), falls) - dies)
    assert answer[0] == pytest.approx(lasts[1] / lasts[0], abs=1e-4)


@pytest.mark.slow
def test_a_known_centre_keeps_its_effect_and_a_new_one_is_averaged_over():
    fit, _ = registry_fit()
    for centre in 3, 99:
        answer = fit.predict(table([0], ["well"], centre=centre), 3).isel(subject=0)
        asked = fit.transition_probabilities(3, at={"centre": centre}).sel(source="well")
        np.testing.assert_allclose(answer["estimate"], asked["estimate"], atol=1e-4)
        ours, drawn = (
            special.logit(x["upper"]) - special.logit(x["lower"]) for x in (answer, asked)
        )
        np.testing.assert_allclose(ours, drawn, 0.15)  # three errors of a width from 400 draws


def test_a_centre_is_scored_at_its_effect_and_a_new_one_by_its_integral():
    fit, _ = registry_fit()
    params, effect = fit.params, fit.random_effects()["estimate"].iloc[3]
    rows = pd.concat([table([0, 2], "well", centre=c).assign(id=c) for c in (3, 99)])
    falls, dies = (
        np.exp(params[f"{x}: Intercept"]) * 2 ** (k := 1 + params[f"{x}: log(time_in_state)"]) / k
        for x in ARROWS[:2]
    )
    new = special.softmax(-(EFFECTS**2) / 2) @ np.exp(
        -falls * np.exp(np.exp(params.iloc[-1]) * EFFECTS)
    )
    right = np.array([-falls * np.exp(effect), np.log(new)]) - dies
    assert fit.random_effects().index[3][1] == "3"
    np.testing.assert_allclose(fit.log_likelihood_of(rows), right, atol=1e-5)


def test_a_new_level_of_a_random_smooth_is_inferred_too():
    data = frail_panel(120).assign(site=lambda x: "s" + (x["id"] % 40).astype(str))
    fit = frail_model(data, "s(site, bs='re')").fit()
    assert fit.log_likelihood_of(data).sum() == pytest.approx(fit.log_likelihood)
    rows = table([0, 1, 2, 3], [1, 1, 1, 1], site="elsewhere")
    stays = np.exp(fit.log_likelihood_of(rows).item() - fit.log_likelihood_of(rows[:3]).item())
    assert fit.predict(rows[:3], 3)["estimate"][0, 0] == pytest.approx(stays, abs=1e-6)
    assert stays > fit.predict(rows[:1], 1)["estimate"][0, 0] + 0.005


def weighted():
    return pmm.datasets.simulated_study(150).assign(w=lambda x: 1.5 + x["subject"] % 3)


OWN_DATA = {
    "knots": lambda: (weighted(), {"formula": "scale(age) + s(years, k=4)"}, {}),
    "steep": lambda: (weighted(), {"formula": "log(years)"}, {}),
    "held rates": lambda: (weighted(), {"formula": "years", "max_step": None}, {}),
    "weights": lambda: (weighted(), {"weights": "w", "misclassified": ["ill -> well"]}, {}),
    "sampling": lambda: (weighted(), {"weights": "w"}, {"covariance": "robust"}),
    "exact": lambda: (weighted(), {"formula": "log(years)", "exact_times": True}, {}),
}


@pytest.mark.filterwarnings("ignore::pmc_markov.IdentifiabilityWarning")
@pytest.mark.parametrize("name", OWN_DATA)
def test_the_terms_add_up_to_the_fit_and_a_subset_has_the_same(name, tmp_path):
    data, options, how = OWN_DATA[name]()
    fit = study_model(data, **options).fit(**how)
    terms = fit.log_likelihood_of(data)
    assert terms.sum() == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert list(terms.index) == list(fit.model.subject_ids) and terms.index.name == "subject"
    fit.save(tmp_path / "fit")
    brief = data[data.groupby("subject")["years"].transform("max") < 4]
    some = pmm.load(tmp_path / "fit").log_likelihood_of(brief)
    np.testing.assert_allclose(some, terms[some.index], atol=1e-6)


def test_a_frailtys_terms_add_up_to_the_fit():
    data = frail_panel(80).assign(w=lambda x: 1 + x["id"] % 2)
    fit = frail_model(data, weights="w").fit()
    terms = fit.log_likelihood_of(data)
    assert terms.sum() == pytest.approx(fit.log_likelihood, abs=1e-8)
    assert fit.log_likelihood_of(data[data["id"] == 5]).item() == pytest.approx(terms[5], abs=1e-6)


def test_a_lone_row_scores_nothing_and_a_subject_without_covariates_gets_nan():
    rows = {"subject": [1, 2, 2], "years": [0, 0, 1], "state": "well", "age": [np.nan, 60, 60]}
    terms = by_age().log_likelihood_of(rows)
    assert terms[1] == 0 and terms[2] < 0
    assert by_age().log_likelihood_of(pd.DataFrame(rows)[:1]).tolist() == [0]
    with pytest.warns(pmm.DataWarning, match="'1' have no value of 'age'"):
        answer = by_age().predict(rows, 3)["estimate"]
    assert answer.isnull().all("state").values.tolist() == [True, False]
    with pytest.raises(pmm.DataError, match="age"):
        by_age().predict(pd.DataFrame(rows).drop(columns="age"), 3)


def test_blank_covariates_cannot_raise_a_score_in_silence():
    rows = {
        "subject": [1, 1, 2, 2],
        "years": [0, 1] * 2,
        "state": "well",
        "age": [None] * 2 + [60] * 2,
    }
    with pytest.warns(pmm.DataWarning) as caught:
        assert by_age().log_likelihood_of(rows).isna().tolist() == [True, False]
    assert any("cannot be compared" in str(x.message) for x in caught)


def test_a_state_is_never_invented():
    rows = {"subject": [1, 2, 2, 3], "years": [0, 0, 1, 0], "state": [None, None, "ill", "well"]}
    with pytest.warns(pmm.DataWarning, match="Subjects '1', '2' have no usable row with a state"):
        answer = by_age().predict(pd.DataFrame(rows).assign(age=60), [0.5, 1])["estimate"]
    assert np.isnan(answer.sel(state="ill")).values.tolist() == [[1, 1], [1, 0], [0, 0]]


def test_a_gap_in_new_data_is_off_risk_though_the_fit_had_none():
    rows = table([0, 1, 9, 10], ["well", "well", "well", "dead"])
    model = pmm.MultiStateModel(["well -> dead"], rows, **COLUMNS)
    fit = model.fit(fixed=dict.fromkeys(model.parameter_names, np.log(0.3)))
    found = fit.log_likelihood_of(rows.assign(rejoins=[False, False, True, False])).item()
    assert found == pytest.approx(np.log(0.3) - 2 * 0.3)


def test_a_clock_that_resets_needs_every_state_but_not_the_column_entered():
    rows = histories.rows_of(histories.registry(30)).assign(began=np.nan)
    fit = histories.weibulls(rows, entered="began").fit(fixed=histories.true_params())
    person = table([0, 1, 2], ["well", None, "ill"], x=0)
    right = fit.log_likelihood_of(person.dropna().assign(began=0)).item()
    assert fit.log_likelihood_of(person.dropna()).item() == pytest.approx(right)
    with pytest.raises(pmm.DataError, match="needs the state in every row"):
        fit.predict(person, 3)


def test_times_may_be_dates():
    data, day = pmm.datasets.simulated_study(100), pd.Timedelta(days=365.25)
    data["years"] = pd.Timestamp("2010-01-01") + (data["years"] + data["subject"] % 2) * day
    fit, two = study_model(data, time_unit="years").fit(), data[data["subject"].isin([2, 3])]
    dates = pd.Timestamp("2010-01-01") + np.array([0.5, 3]) * day
    answer, counted = (fit.predict(two, x)["estimate"] for x in (dates, [-0.5, 0.5, 2, 3]))
    np.testing.assert_allclose(answer, [counted[0, [1, 3]], counted[1, [0, 2]]], atol=1e-9)
    assert answer["time"].dtype.kind == "M" and np.isnan(answer[1, 0]).all()
    assert "time" not in fit.predict(two, "2015-06-01").dims
    with pytest.raises(pmm.ModelError, match="give times as numbers"):
        by_age().predict(pmm.datasets.simulated_study(2), dates)


@pytest.mark.slow
def test_a_posterior_averages_the_likelihood_over_its_draws():
    data = pmm.datasets.simulated_study(80)
    posterior = study_model(data, "1").sample(500, seed=1)
    rates = np.exp(posterior.idata.posterior["params"].values.reshape(-1, 3))
    stays = np.exp(-2 * rates[:, :2].sum(axis=1))
    rows = pd.DataFrame({"subject": 1, "years": [0, 2], "state": "well"})
    assert posterior.log_likelihood_of(rows).item() == pytest.approx(np.log(stays.mean()))
    answer = posterior.predict(rows, 4).sel(subject=1, state="well")
    np.testing.assert_allclose(answer.to_dataarray(), np.quantile(stays, [0.5, 0.025, 0.975]))


@pytest.mark.slow
def test_chances_are_calibrated_in_a_simulated_study():
    """Held-out subjects, with a frailty and errors: each fifth by risk moves as often as due."""
    random, data = np.random.default_rng(1), frail_panel(4000, seed=3)
    slips = (data["time"] > 0) & (data["state"] == 1) & (random.random(len(data)) < 0.1)
    noisy, options = data.assign(state=data["state"] + slips), {"misclassified": ["1 -> 2"]}
    fit = frail_model(noisy[noisy["id"] < 2000], **options).fit()
    known = noisy[(noisy["id"] >= 2000) & (noisy["time"] <= 4)]
    chance = fit.predict(known, 6)["estimate"].sel(state="2").to_series()
    came = data[data["time"] == 6].set_index("id")["state"][chance.index] == 2
    fifth = pd.qcut(chance.rank(method="first"), 5, labels=False)
    excess = (came - chance).groupby(fifth).sum()
    assert (abs(excess) < 3 * np.sqrt((chance * (1 - chance)).groupby(fifth).sum())).all()
    assert np.ptp(chance.groupby(fifth).mean()) > 0.4


def test_a_plot_draws_one_subjects_rows_and_the_jumps_at_them():
    data = pmm.datasets.simulated_study(5)
    one = data[data["subject"] == data["subject"].iloc[0]]
    ax = by_age().plot_prediction(one, 12)
    assert sum(line.get_marker() == "o" for line in ax.lines) == len(one)
    x, y = ax.lines[0].get_data()
    assert x[0] == 0 and x[-1] == 12 and set(y[np.isin(x, one["years"])]) <= {0, 1}
    with pytest.raises(pmm.ModelError, match="one subject, but data has 5"):
        by_age().plot_prediction(data, 12)
    assert STUDY["time"] == ax.get_xlabel()
