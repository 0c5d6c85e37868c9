"""Gaps in follow-up, recurrent events, and robust errors for the Aalen-Johansen curve."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmc_markov as pmm
from tests.multistate import histories
from tests.multistate.histories import COLUMNS

STAYS = {"subject": "id", "start": "t0", "stop": "t1", "source": "a", "target": "b"}
GAPS = COLUMNS | {"rejoins": "rejoins"}


def attacks(count=150, sd=0.0, shape=1.0):
    """Attacks over five years. After each, someone is off risk for half a year, or not at all."""
    random, stays = np.random.default_rng(0), []
    for person in range(count):
        now, scale = 0.0, 2 * np.exp(-random.normal(0, sd) / shape)
        while now < 5:
            end = now + scale * random.weibull(shape)
            stays.append((person, now, min(end, 5), "well", "attack" if end < 5 else None))
            now = end + 0.5 * random.integers(2)
    return pd.DataFrame(stays, columns=["id", "t0", "t1", "a", "b"])


def rows_of(stays):
    return pmm.visits_from_stays(stays, **STAYS, gaps=True)


def test_stays_need_not_meet():
    stays = {"id": 1, "t0": [0, 2, 4, 6], "t1": [2, 3, 6, 7], "a": ["well", "ill", "well", "well"]}
    stays["b"] = ["ill", None, "ill", None]
    rows = rows_of(pd.DataFrame(stays))
    assert rows["time"].tolist() == [0, 2, 3, 4, 6, 6, 7]
    assert rows["state"].tolist() == ["well", "ill", "ill", "well", "ill", "well", "well"]
    assert np.flatnonzero(rows["rejoins"]).tolist() == [3, 5]
    with pytest.raises(pmm.DataError, match="did not end then.*gaps=True"):
        pmm.visits_from_stays(pd.DataFrame(stays), **STAYS)
    for change, problem in ({"t0": [0, 2, 2.5, 6]}, "then"), ({"t0": [0, 2, 3, 6]}, "there"):
        with pytest.raises(pmm.DataError, match=f"did not end {problem}"):
            rows_of(pd.DataFrame(stays | change))


def test_the_rate_of_recurrent_events_is_their_number_over_the_time_at_risk():
    stays = attacks()
    rows = rows_of(stays).sample(frac=1, random_state=0)
    model = pmm.MultiStateModel(["well -> attack"], rows, **GAPS)
    fit, at_risk = model.fit(covariance="robust"), (stays["t1"] - stays["t0"]).groupby(stays["id"])
    events = stays["b"].notna().groupby(stays["id"]).sum()
    rate = events.sum() / at_risk.sum().sum()
    assert fit.params.item() == pytest.approx(np.log(rate))
    se = np.linalg.norm(events - rate * at_risk.sum()) / events.sum()  # a person is one cluster
    assert fit.summary()["se"].item() == pytest.approx(se)
    np.testing.assert_allclose(
        fit.log_likelihood_of(rows), events * np.log(rate) - rate * at_risk.sum()
    )
    assert list(model.subject_ids) == list(range(150))
    with pytest.warns(pmm.DataWarning, match="too few events"):
        simulated = model.simulate(fit.params, seed=1)
    again = pmm.MultiStateModel(["well -> attack"], simulated, **GAPS).fit()
    assert abs(again.params.item() - np.log(rate)) < 3 * again.summary()["se"].item()
    with pytest.warns(pmm.DataWarning, match="marks gaps"), pytest.raises(pmm.DataError):
        pmm.MultiStateModel(["well -> attack"], rows, **COLUMNS)


def test_a_frailty_spans_the_gaps_and_the_clock_starts_again():
    stays = attacks(sd=0.7, shape=1.4)
    rows = rows_of(stays)
    formula = {"well -> attack": "log(time_in_state) + (1 | id)"}
    model = pmm.MultiStateModel(formula, rows, **GAPS, entered="time")
    fit = model.fit(fixed=dict(zip(model.parameter_names, [-0.5, 0.4, np.log(0.7)])))
    effects, length = np.linspace(-8, 8, 801), (stays["t1"] - stays["t0"]).to_numpy()[:, None]
    law = stats.weibull_min(1.4, scale=(1.4 * np.exp(0.5 - 0.7 * effects)) ** (1 / 1.4))
    logs = np.where(stays[["b"]].notna(), law.logpdf(length), law.logsf(length))
    logs = pd.DataFrame(logs).groupby(stays["id"]).sum() + special.log_softmax(-(effects**2) / 2)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(logs, axis=1).sum(), abs=1e-4)
    person = stays[stays["b"].isna()].groupby("id")["t0"].max().idxmax()
    stayed = length[stays["id"] == person][-1]
    right = special.softmax(logs.loc[person]) @ np.exp(law.logsf(stayed + 1) - law.logsf(stayed))
    answer = fit.predict(rows[rows["id"] == person], 6)["estimate"]
    assert answer.sel(state="well").item() == pytest.approx(right, abs=1e-4)


def test_entered_gives_the_time_in_a_state_after_a_gap():
    rows = {"id": 1, "time": [0, 1, 4, 6], "state": ["well", "well", "ill", "dead"], "x": 0}
    rows = pd.DataFrame(rows | {"rejoins": [0, 0, 1, 0], "began": [0, 0, 3, 3]})
    model = histories.weibulls(rows, rejoins="rejoins", entered="began")
    falls, dies, after = (stats.weibull_min(k, 0, s) for k, s in histories.WEIBULLS)
    right = falls.logsf(1) + dies.logsf(1) + after.logpdf(3) - after.logsf(1)
    assert model.log_likelihood(histories.true_params()) == pytest.approx(right, abs=1e-5)
    with pytest.raises(pmm.DataError, match="in another state after that"):
        histories.weibulls(rows.assign(began=0), rejoins="rejoins", entered="began")
    with pytest.warns(pmm.DataWarning, match="first seen late"):
        histories.weibulls(rows, rejoins="rejoins")


def test_initial_weights_that_overrule_a_record_after_a_gap_get_a_warning():
    rows = {
        "id": 1,
        "time": range(4),
        "state": ["well", "well", "ill", "ill"],
        "rejoins": [0, 0, 1, 0],
    }
    options = {"misclassified": ["well -> ill"], "initial": {"well": 1}, "exact_times": False}
    with pytest.warns(pmm.DataWarning, match="initial= applies after a gap"):
        pmm.MultiStateModel(["well -> ill"], rows, **GAPS | options)


@pytest.mark.slow
def test_loo_leaves_out_a_whole_person():
    model = pmm.MultiStateModel(["well -> attack"], rows_of(attacks(40)), **GAPS)
    posterior = model.sample(500, seed=1)
    terms = posterior.idata.log_likelihood["visits"]
    assert terms.shape[-1] == 40
    params = posterior.idata.posterior["params"][0, 0].item()
    value = model.log_likelihood({model.parameter_names[0]: params})
    assert float(terms[0, 0].sum()) == pytest.approx(value)


@pytest.mark.parametrize("start, cluster", [(None, None), (1.0, None), (None, "centre")])
def test_robust_errors_are_the_curves_derivatives_by_the_weights(start, cluster):
    """Some subjects enter late, some moves share a time, and some subjects start out ill."""
    wide = histories.registry(60, centres=8)
    wide["w"] = np.random.default_rng(0).uniform(50, 400, 60)
    wide[["ill_at", "end"]] = np.ceil(4 * wide[["ill_at", "end"]]) / 4 + [0, 0.25]
    wide["ill_at"] = wide["ill_at"].where(wide["ill"] == 1, wide["end"])
    rows = histories.rows_of(wide)
    is_first, next_time = rows["time"] == 0, rows["time"].shift(-1)
    rows.loc[is_first & (rows["id"] % 7 == 0) & (next_time > 2), "time"] = 1.5
    rows.loc[rows["id"] % 9 == 1, "state"] = rows["state"].replace("well", "ill")

    def curve(table, **options):
        model = pmm.MultiStateModel(histories.ARROWS, table, **COLUMNS, weights="w")
        return model.aalen_johansen([2, 5], start, **{"covariance": "robust"} | options)

    units, answer = rows[cluster or "id"], curve(rows, cluster=cluster)
    moved = [curve(rows.assign(w=rows["w"] * (1 + 1e-6 * (units == x)))) for x in units.unique()]
    slopes = np.array([x["estimate"] - answer["estimate"] for x in moved]) / 1e-6
    widening = np.sqrt(8 / 7) if cluster else 1
    np.testing.assert_allclose(answer["se"], widening * np.linalg.norm(slopes, axis=0), 1e-4)
    reach = special.logit(answer["upper"]) - special.logit(answer["estimate"])
    critical = reach * answer["estimate"] * (1 - answer["estimate"]) / answer["se"]
    np.testing.assert_allclose(critical, stats.t.ppf(0.975, 7 if cluster else 1e9))
    with pytest.warns(pmm.DataWarning, match="fractions.*covariance='robust'"):
        curve(rows, covariance=None)


def test_a_stay_after_a_gap_cannot_begin_before_an_earlier_move():
    states = ["well", "ill", "well", "well", "well", "ill"]
    rows = pd.DataFrame({"id": 1, "time": [0, 1, 2, 3, 5, 6], "state": states})
    rows, rates = rows.eval("back = time == 5"), {"well -> ill": "time_in_state", "ill -> well": 1}
    options = histories.COLUMNS | {"rejoins": "back", "entered": "began"}
    pmm.MultiStateModel(rates, rows.assign(began=2 * rows["back"]), **options)
    with pytest.raises(pmm.DataError, match="in another state after that"):
        pmm.MultiStateModel(rates, rows.assign(began=1.5 * rows["back"]), **options)


def lives_with_gaps(count=3000):
    """Deaths at a rate of 0.15 over 8 years. Every second person is unseen from year 2 to 4."""
    rows = []
    for k, death in enumerate(np.random.default_rng(0).exponential(1 / 0.15, count)):
        for begin, end in [(0, 2), (4, 8)] if k % 2 else [(0, 8)]:
            if begin < death:
                last = min(death, end), "dead" if death < end else "well"
                rows += [(k, begin, "well", begin > 0), (k, *last, False)]
    return pd.DataFrame(rows, columns=["id", "time", "state", "rejoins"])


@pytest.mark.parametrize("follow_up", [None, 8])
def test_gaps_do_not_bias_the_prevalence_or_revive_the_dead(follow_up):
    model = pmm.MultiStateModel(["well -> dead"], lives_with_gaps(), **GAPS, follow_up=follow_up)
    fit, times = model.fit(), np.array([1, 3, 5, 7.5])
    shares = fit.prevalence(times).sel(state="dead")
    for part in "observed", "estimate":
        np.testing.assert_allclose(shares[part], -np.expm1(-0.15 * times), atol=0.025)
    simulated = model.simulate(fit.params, seed=1)
    assert not simulated["state"].eq("dead").groupby(simulated["id"]).shift().any()


def test_a_time_when_nobody_is_followed_gets_a_warning():
    model = pmm.MultiStateModel(["well -> dead"], lives_with_gaps(50).query("id % 2 == 1"), **GAPS)
    with pytest.warns(pmm.DataWarning, match="Nobody is followed from time 2 to 4"):
        model.aalen_johansen(5)
