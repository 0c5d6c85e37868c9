"""Mistakes and awkward tables that users bring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from tests.multistate.cases import ARROWS, STUDY, study_model


@pytest.fixture
def data():
    return pmm.datasets.simulated_study(300)


@pytest.fixture(scope="module")
def clean():
    return study_model().fit()


def test_a_raw_calendar_year_gives_the_same_maximum(data, clean):
    fit = study_model(data.assign(age=data["age"] + 1950)).fit()
    assert fit.log_likelihood == pytest.approx(clean.log_likelihood, abs=1e-7)
    assert_allclose(fit.summary().iloc[1::2], clean.summary().iloc[1::2], rtol=1e-5)


@pytest.mark.parametrize("factor", [365.25, 3.15e7, 1e-3])
def test_the_unit_of_time_only_rescales(data, clean, factor):
    fit = study_model(data.assign(years=data["years"] * factor)).fit()
    assert_allclose(fit.rates().to_dataarray() * factor, clean.rates().to_dataarray(), rtol=1e-5)
    ours, theirs = fit.time_in_states(5 * factor), clean.time_in_states(5)
    assert_allclose(ours["estimate"] / factor, theirs["estimate"], rtol=1e-5)


def test_dates_need_a_unit(data, clean):
    days = pd.to_timedelta(data["years"] * 365.25 + data["subject"], unit="D")
    dated = data.assign(years=pd.Timestamp("2001-01-01") + days)
    with pytest.raises(pmm.DataError, match="time_unit"):
        study_model(dated)
    model = study_model(dated, time_unit="years")
    assert_allclose(model.fit().params, clean.params, rtol=1e-5)
    again = model.simulate(clean.params, seed=1)
    plain = clean.model.simulate(clean.params, seed=1)
    assert_allclose(
        study_model(again, time_unit="years").fit().params, study_model(plain).fit().params, 1e-5
    )


def with_subject(data, states, **columns):
    extra = pd.DataFrame(
        {"subject": 9999, "years": np.arange(4.0, 4 + len(states)), "state": states}
    )
    return pd.concat([data, extra.assign(age=60, **columns)], ignore_index=True)


def test_an_impossible_move_is_named(data):
    text = "Subject 9999 moves from state ill to state well between times 4.0 and 5.0, but no"
    with pytest.raises(pmm.DataError, match=text):
        study_model(with_subject(data, ["ill", "well"]))
    message = "Subject 9999 moves from state ill or dead to state well"
    with pytest.raises(pmm.DataError, match=message):
        study_model(with_subject(data, ["ill", None, "well"]))


def test_an_exact_move_needs_an_arrow(data):
    with pytest.raises(pmm.DataError, match="no arrow 'well -> dead'"):
        pmm.MultiStateModel([ARROWS[0], ARROWS[2]], data, **STUDY, exact_times=True)


def test_what_the_data_never_inform_is_named(data, clean):
    formulas = dict.fromkeys(ARROWS, "age") | {"lost -> dead": "1"}
    with pytest.warns(pmm.IdentifiabilityWarning, match="determine 'lost -> dead: Intercept':"):
        fit = pmm.MultiStateModel(formulas, data, **STUDY).fit()
    assert_allclose(fit.summary()["se"], [*clean.summary()["se"], np.inf], rtol=1e-5)
    with pytest.warns(pmm.IdentifiabilityWarning, match="bounds are wide"):
        assert fit.rates()["upper"].sel(source="lost", target="dead") == np.inf
    never_ill = ~data["subject"].isin(data.query("state != 'well'")["subject"])
    grouped = data.assign(site=np.where(never_ill & (data["subject"] < 60), "b", "a"))
    with pytest.warns(pmm.IdentifiabilityWarning, match=r"'ill -> dead: site\[T.b\]'"):
        table = study_model(grouped, "site").fit().summary()
    assert np.isfinite(table["se"]).tolist() == [True, False] * 3


def test_nine_states_and_twenty_arrows():
    arrows = [f"{s} -> {t}" for s in range(1, 9) for t in {s + 1, 9}]
    arrows += [f"{s + 1} -> {s}" for s in range(1, 6)]
    plan = pd.DataFrame({"subject": np.repeat(range(1600), 6), "years": np.tile(range(6), 1600)})
    plan = plan.assign(state=plan["subject"] % 8 + 1, x=np.sin(np.arange(len(plan))))
    options = STUDY | {"exact_entry": 9}
    model = pmm.MultiStateModel(dict.fromkeys(arrows, "x"), plan, **options)
    truth = pd.Series([-2.0, 0.3] * 20, model.parameter_names)
    data = model.simulate(truth, 0)
    table = pmm.MultiStateModel(dict.fromkeys(arrows, "x"), data, **options).fit().summary()
    assert (abs(table["estimate"] - truth) < 4 * table["se"]).all()


def test_weights_count_subjects_and_zero_hides_an_impossible_one(data, clean):
    weighted = with_subject(data.assign(w=2), ["dead", "well"], w=0)
    with pytest.warns(pmm.DataWarning, match="weight zero"):
        fit = study_model(weighted, weights="w").fit()
    assert fit.log_likelihood == pytest.approx(2 * clean.log_likelihood)
    with pytest.raises(pmm.DataError, match="one weight"):
        study_model(data.assign(w=data["years"]), weights="w")


def test_untidy_rows_are_sorted_or_set_aside_with_a_count(data, clean):
    after = data.query("state == 'dead'").head(4).assign(years=50, age=np.nan)
    untidy = with_subject(pd.concat([data, data.head(3), after]), ["well"])
    untidy = untidy.sample(frac=1, random_state=0)
    before = untidy.copy()
    with pytest.warns(pmm.DataWarning) as caught:
        fit = study_model(untidy).fit()
    assert [str(w.message)[:13] for w in caught] == [
        "3 exactly rep",
        "4 row(s) afte",
        "1 subject(s) ",
    ]
    assert_allclose(fit.params, clean.params, rtol=1e-9)
    assert untidy.equals(before)
    message = "Subject 1 has two rows at time 0.0 that differ in 'state'"
    with pytest.raises(pmm.DataError, match=message):
        study_model(pd.concat([data, data.head(1).assign(state="ill")]))


def test_a_missing_state_means_any_state(data):
    inner = data["subject"].duplicated() & data["subject"].duplicated(keep="last")
    inner &= data.index % 3 == 0
    fit = study_model(data.assign(state=data["state"].mask(inner))).fit()
    assert fit.log_likelihood == pytest.approx(study_model(data[~inner]).fit().log_likelihood)


def test_names_with_spaces_and_accents(data, clean):
    fit = study_model(data.rename(columns={"age": "âge à l'entrée"}), "`âge à l'entrée`").fit()
    assert fit.params["well -> ill: âge à l'entrée"] == pytest.approx(
        clean.params["well -> ill: age"]
    )


def test_an_advancing_column_in_another_unit_is_noticed(data):
    with pytest.warns(pmm.DataWarning, match="grows by 12 for each unit"):
        study_model(data.assign(age=12 * (data["age"] + data["years"])), advancing="age")


@pytest.mark.parametrize(
    "options, text",
    [
        ({"formula": "s(age, k=200)"}, r"s\(age\).*distinct values"),
        ({"formula": "s(one)"}, r"s\(one\).*constant"),
        ({"formula": "s(age, bs='zz')"}, r"s\(age.*'zz'"),
        ({"formula": "agee"}, "Did you mean 'age'"),
        ({"formula": "years", "max_step": 1e-9}, "limit"),
        ({"exact_entry": "dad"}, "Did you mean 'dead'"),
        ({"shared": {"sex": ARROWS}}, "'sex'"),
        ({"advancing": "ag"}, "'ag'"),
        ({"initial": "estimate"}, "uncertain"),
        ({"state": "none"}, "'none' has no values"),
    ],
)
def test_bad_models(data, options, text):
    with pytest.raises((pmm.ModelError, pmm.DataError), match=text):
        study_model(data.assign(one=1, none=np.nan), **options)


def test_an_unseen_level_names_the_term(data):
    fit = study_model(data.assign(site=np.where(data["subject"] % 2, "a", "b")), "site").fit()
    with pytest.raises(pmm.DataError, match="'site'.*no level 'c'"):
        fit.rates({"site": "c"})
