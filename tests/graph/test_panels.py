"""Panels in users' own models: pieces, offsets, predictive draws, and states that underflow."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import pmc_markov as pmm
from tests.checks import in_logs
from tests.multistate.cases import ARROWS
from tests.multistate.histories import COLUMNS as EXACT, registry, rows_of

pytestmark = pytest.mark.usefixtures("uncompiled")
RATES = np.array([0.2, 0.05, 0.3])
COLUMNS = {"subject": "id", "time": "t", "state": "s", "exact_entry": ["dead"]}


def yearly(subjects, seed):
    """Visits each year for six years, and exact deaths."""
    ill, die, later = np.random.default_rng(seed).exponential(1 / RATES[:, None], (3, subjects))
    rows = []
    for i, death in enumerate(np.where(die < ill, die, ill + later)):
        rows += [(i, t, "ill" if t >= ill[i] else "well") for t in range(7) if t < death]
        rows += [(i, death, "dead")] * int(death <= 6)
    return pd.DataFrame(rows, columns=["id", "t", "s"])


@pytest.mark.slow
def test_predictive_p_values_at_the_truth_are_uniform():
    random, p_values = np.random.default_rng(0), []
    for seed in range(60):
        panel = pmm.Panel(yearly(150, seed), ARROWS, **COLUMNS, follow_up=6, planned_visits=True)
        draws = pm.draw(
            pmm.PanelMarkov.dist(np.log(RATES), panel, size=(100, 150)), random_seed=seed
        )
        both = np.concatenate([panel.records[None], draws])
        counts = [(both == k).sum(axis=(1, 2)) for k in (-1, 0, 1, 2)]
        counts = np.array([*counts, (both == 1).any(axis=2).sum(axis=1)]) + random.random((5, 101))
        p_values.append((counts[:, 1:] < counts[:, :1]).mean(axis=1))
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(p_values)) > 0.005


def test_a_draw_as_a_table():
    data = yearly(80, 1).assign(age=lambda x: 50 + x["id"])
    data.loc[(data["t"] == 2) & (data["id"] < 20), "s"] = "alive"
    options = COLUMNS | {"follow_up": 6, "censored": {"alive": ["well", "ill"]}}
    plain, panel = (pmm.Panel(data, ARROWS, **options, planned_visits=x) for x in (False, True))
    one, other = (pmm.PanelMarkov.dist(np.log(RATES), own) for own in (plain, panel))
    assert_allclose(pm.logp(one, plain.records).eval(), pm.logp(other, panel.records).eval())
    pd.testing.assert_frame_equal(panel.to_table(panel.records), data.assign(t=np.ceil(data["t"])))

    draw = pm.draw(other, random_seed=1)
    table = panel.to_table(draw)
    assert len(table) == (draw >= 0).sum() and (table["age"] == 50 + table["id"]).all()
    assert (table.groupby("id")["t"].diff().dropna() == 1).all()
    assert (table.groupby("id").tail(1).eval("t == 6 or s == 'dead'")).all()
    assert set(table.query("s == 'alive'")["t"]) == {2}
    known = table.assign(s=np.array(panel.states)[draw[draw >= 0]])
    again = pmm.Panel(known, ARROWS, subject="id", time="t", state="s")
    theirs = pm.logp(pmm.PanelMarkov.dist(np.log(RATES), again), again.records)
    assert_allclose(pm.logp(other, draw).eval(), theirs.eval())
    with pytest.warns(pmm.DataWarning, match="planned_visits=True"):
        plain.to_table(pm.draw(one))
    with pytest.raises(pmm.DataError, match="need the shape"):
        panel.to_table(draw[1:])


def test_pieces_give_the_likelihood_of_a_model_with_the_same_steps():
    data = yearly(60, 2)
    model = pmm.MultiStateModel(dict.fromkeys(ARROWS, "t"), data, **COLUMNS, max_step=0.3)
    panel = pmm.Panel(data, ARROWS, **COLUMNS, max_step=0.3, planned_visits=True)
    assert panel.durations.max() <= 0.3
    assert_allclose(
        np.bincount(panel.subject_index, panel.durations), data.groupby("id")["t"].max()
    )
    assert_array_equal(panel.subject_ids[panel.subject_index], panel.intervals["id"])
    middle = (panel.intervals["t"] + panel.durations / 2).to_numpy()
    visits = pmm.PanelMarkov.dist(np.log(RATES) + 0.2 * middle[:, None], panel)
    params = dict(zip(model.parameter_names, np.c_[np.log(RATES), [0.2] * 3].ravel()))
    assert_allclose(pm.logp(visits, panel.records).sum().eval(), model.log_likelihood(params))
    late = pmm.PanelMarkov.dist(np.where(middle[:, None] > 3, 5.0, -30.0) * np.ones(3), panel)
    lived = panel.to_table(pm.draw(late, random_seed=1)).groupby("id")["t"].max()
    assert (lived[data.groupby("id")["t"].max() > 3.5] == 4).all()


@pytest.mark.parametrize("exact", [False, True])
def test_an_offset_is_a_covariate_of_known_slope(exact):
    data, columns = (rows_of(registry(70)), EXACT) if exact else (yearly(70, 3), COLUMNS)
    subject = columns["subject"]
    data[subject] = 1000 - 3 * pd.factorize(data[subject])[0]
    arrows = list(ARROWS)
    model = pmm.MultiStateModel(arrows, data, **columns)
    z = pd.DataFrame(np.random.default_rng(0).normal(size=(70, 3)), data[subject].unique())
    formulas = {arrow: f"offset(z{k})" for k, arrow in enumerate(arrows)}
    other = pmm.MultiStateModel(formulas, data.join(z.add_prefix("z"), on=subject), **columns)
    params, shift = dict(zip(model.parameter_names, np.log(RATES))), z.loc[model.subject_ids].values
    with pm.Model() as graph:
        scale = pm.Normal("scale", 1, 1)
        visits = model.observe("visits", params, offset=scale * shift)
    value, slope = graph.compile_logp(visits), graph.compile_dlogp()
    assert_allclose(value({"scale": 1.0}), other.log_likelihood(params))
    by_steps = (value({"scale": 1 + 1e-6}) - value({"scale": 1 - 1e-6})) / 2e-6
    assert_allclose(slope({"scale": 1.0}), by_steps, rtol=1e-6)
    drawn = pm.draw(pm.do(graph, {"scale": 30.0})["visits"], random_seed=1)
    doomed = shift[:, 1] > np.maximum(shift[:, 0], 0) + 0.4
    assert (drawn[shift.max(axis=1) < -0.4] < 1).all() and (drawn[doomed, 1] == 2).all()
    assert np.isfinite(pm.observe(graph, {"visits": drawn}).point_logps()["visits"])
    with pm.Model(), pytest.raises(pmm.ModelError, match="a row for each of subject_ids"):
        model.observe("visits", params, offset=pt.zeros(3))


def test_a_fit_from_draws_with_offsets_has_no_aic():
    model = pmm.MultiStateModel(ARROWS, yearly(40, 4), **COLUMNS)
    with pm.Model():
        model.observe("visits", pm.Normal("base", -2, 0.3, shape=3), pm.Normal("z", shape=(40, 1)))
        prior = pm.sample_prior_predictive(400, random_seed=1)
    from pmc_markov.graph.versions import from_idata, to_idata

    fit = model.from_idata(to_idata({"posterior": from_idata(prior)["prior"]}), "visits")
    assert np.isnan(fit.aic) and np.isfinite(fit.params).all()


def test_a_saved_fit_keeps_its_clusters(tmp_path):
    data = yearly(240, 5).assign(ward=lambda x: x["id"] // 4)
    fit = pmm.MultiStateModel(ARROWS, data, **COLUMNS).fit(cluster="ward")
    fit.save(tmp_path / "fit")
    again = pmm.load(tmp_path / "fit").model.fit(cluster="ward")
    assert_allclose(again.summary(), fit.summary())


@pytest.mark.parametrize(("gap", "burst"), [(4, 100), (45, 2), (45, 1)])
def test_outcomes_that_seem_to_rule_out_the_true_state(gap, burst):
    y = np.repeat([0.0, gap, 0, gap], [5, burst, 2 * burst, 5])
    data = pd.DataFrame({"id": 1, "t": np.arange(len(y)), "s": None, "y": y})
    model = pmm.MultiStateModel(
        ["a -> b"],
        data,
        subject="id",
        time="t",
        state="s",
        initial={"a": 1},
        outcomes={"y": "normal"},
    )
    values = {"a -> b: Intercept": -4.0, "y | b: Intercept": gap}
    params = {name: values.get(name, 0.0) for name in model.parameter_names}
    matrix = linalg.expm(np.exp(-4) * np.array([[-1, 1], [0, 0]]))
    expected = in_logs([1, 0], matrix, stats.norm.logpdf(y[:, None], [0, gap]))
    assert_allclose(model.log_likelihood(params), expected, rtol=1e-10)


def test_errors_that_seem_to_rule_out_the_true_state():
    """Both readings of the records matter, so the derivatives must weigh them."""
    records = np.repeat([0, 1, 0], [2, 150, 150])
    data = pd.DataFrame({"id": 1, "t": np.arange(302), "s": records})
    model = pmm.MultiStateModel(
        ["0 -> 1"], data, subject="id", time="t", state="s", initial={0: 1},
        misclassified=["0 -> 1", "1 -> 0"],
    )  # fmt: skip

    def exact(x):
        wrong = 1 / (1 + np.exp(-x[1:]))
        logs = np.log(np.where(records[:, None] == [0, 1], 1 - wrong, wrong))
        logs[0] = 0
        return in_logs([1, 0], linalg.expm(np.exp(x[0]) * np.array([[-1, 1], [0, 0]])), logs)

    x, steps = np.array([-4.0, -7.0, -7.0]), 1e-4 * np.eye(3)
    found = model._likelihood(x)
    assert_allclose(found.value, exact(x))
    assert_allclose(
        found.gradient, [(exact(x + d) - exact(x - d)) / 2e-4 for d in steps], rtol=1e-4
    )
    slopes = [
        (model._likelihood(x - d).gradient - model._likelihood(x + d).gradient) for d in steps
    ]
    assert_allclose(found.information, np.array(slopes) / 2e-4, rtol=1e-3, atol=1e-4)


def test_a_record_may_list_states():
    data = pd.DataFrame({"id": 1, "t": [0, 1, 3], "s": ["well", "well or ill", "ill"]})
    panel = pmm.Panel(data, ARROWS, **COLUMNS)
    generator = np.array([[-0.25, 0.2, 0.05], [0, -0.3, 0.3], [0, 0, 0]])
    chance = linalg.expm(generator)[0, :2] @ linalg.expm(2 * generator)[:2, 1]
    ours = pm.logp(pmm.PanelMarkov.dist(np.log(RATES), panel), panel.records)
    assert_allclose(ours.eval(), np.log(chance))
    assert panel.to_table(panel.records)["s"].tolist() == data["s"].tolist()


def test_pieces_of_dates_that_were_written_as_numbers():
    data = pd.DataFrame({"id": 1, "t": [20240125, 20240214], "s": ["well", "ill"]})
    with pytest.warns(pmm.DataWarning, match="looks like a date"):
        panel = pmm.Panel(data, ARROWS, **COLUMNS, time_unit="days", max_step=10)
    assert panel.intervals["t"].tolist() == list(pd.to_datetime(["2024-01-25", "2024-02-04"]))


def test_repeated_rows_must_agree_in_their_follow_up():
    data = pd.DataFrame({"id": 1, "t": [0, 1, 1], "s": ["well", "dead", "dead"], "end": [5, 5, 9]})
    with pytest.raises(pmm.DataError, match="differ in 'end'"):
        pmm.Panel(data, ARROWS, **COLUMNS, follow_up="end")
