"""Slips in a model's arguments that would otherwise give a wrong answer in silence."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmc_markov as pmm

ROOT = Path(__file__).parents[1]


def dying(arrow="p", state="ill", **options):
    return pmm.StateTransitionModel({f"{state} -> dead": arrow}, initial={state: 1}, **options)


def analysis(model, cost=1, until=10, **options):
    strategies, state = {"usual": {}, "_new": {}}, model.states[0]
    return pmm.cost_effectiveness(model, strategies, {state: cost}, {state: 1}, until, **options)


def test_the_default_seed_does_not_repeat_the_users_draws():
    uncertain = {"a": np.random.default_rng(0).normal(size=1000), "b": pm.Normal.dist()}
    assert abs(analysis(dying(0.1), "a - b", uncertain=uncertain).inputs.corr().iloc[0, 1]) < 0.1


@pytest.mark.parametrize("others", [{}, {"p": pm.Beta.dist(2, 2) / 2}])
def test_an_impossible_distribution_is_named(others):
    uncertain = others | {"price": pm.Beta.dist(mu=0.95, sigma=0.3)}
    with pytest.raises(pmm.ModelError, match="'price'.* cannot be drawn"):
        analysis(dying("p" if others else 0.1), "price", uncertain=uncertain)


def test_a_table_that_runs_out_is_recorded():
    model = dying("life[60 + time]", constants={"life": pd.Series(np.linspace(0, 0.4, 81))})
    assert analysis(model, until=21).table().attrs["assumed"] == {}
    for answer in analysis(model, until=50).table(), model.occupancy({}, [50]):
        assert answer.attrs["assumed"] == {"life after 80": 0.4}


def test_a_table_that_runs_out_at_a_varied_value_is_recorded(tmp_path):
    model = dying("life[age + time]", constants={"life": pd.Series(np.linspace(0, 0.4, 81))})
    found = analysis(model, params={"age": 50})
    for answer in found.vary({"age": [50, 95]}), found.tornado(1, {"age": (50, 95)}):
        assert answer.attrs["assumed"] == {"life after 80": 0.4}
    found.to_excel(tmp_path / "a.xlsx")
    assert "life[age + time]" in pd.read_excel(tmp_path / "a.xlsx", "inputs")["value"].tolist()


@pytest.mark.parametrize("slip", ["Dead", "daed", "de_ad", "deadd"])
def test_a_misspelt_state_gets_a_warning(slip):
    with pytest.warns(pmm.DataWarning, match=f"'dead' and '{slip}'"):
        pmm.StateTransitionModel({"well -> dead": 0.1, f"ill -> {slip}": 0.2}, initial={"well": 1})
    pmm.StateTransitionModel({"Aa -> aa": 0.1, "stage12 -> stage21": 0.1}, initial={"Aa": 1})
    pmm.StateTransitionModel({"stageII -> stageIII": 0.1}, initial={"stageII": 1})


def test_values_beyond_a_bound_get_a_warning():
    found = analysis(dying("p / 5", bounds={"p": (0, 1)}), params={"p": 0.5})
    for ask in lambda: found.vary({"p": [1.5]}), lambda: found.tornado(1, {"p": (0.5, 1.5)}):
        with pytest.warns(pmm.DataWarning, match="values of 'p' are outside its bounds"):
            ask()


def test_a_short_tunnel_gets_a_warning_at_any_value_that_is_tried():
    model, cost = dying(0.1, tunnels={"ill": 3}), "where(time_in_state < stop, 1, 0)"
    found = analysis(model, cost, params={"stop": 2})
    dying("0.02 * min(time_in_state, 3)", tunnels={"ill": 3})
    for ask in (
        lambda: found.vary({"stop": [5]}),
        lambda: analysis(model, "time_in_state < a - b", params={"a": 3, "b": 1}).vary(
            {"a": [3, 7], "b": [1, 5]}
        ),
        lambda: analysis(model, cost, at={"stop": [2, 5]}),
        lambda: dying("0.1 * (time_in_state < cut)", tunnels={"ill": 3}).occupancy({"cut": 5}, [9]),
        lambda: dying("0.02 * min(time_in_state, 4)", tunnels={"ill": 3}),
    ):
        with pytest.warns(pmm.DataWarning, match="counts no further"):
            ask()


def test_a_label_with_an_underscore_is_in_the_legend():
    legend = np.ravel(analysis(dying(0.1, "_ill")).plot_occupancy())[0].get_legend()
    assert [text.get_text().strip() for text in legend.get_texts()] == ["_ill", "dead"]


def test_a_covariate_called_state_is_kept():
    people = {"id": [1, 2], "end": [1, 2], "died": [1, 0], "state": ["NY", "TX"]}
    options = {"subject": "id", "first": "well", "events": {"dead": ("end", "died")}}
    assert set(pmm.visits_from_events(people, **options)["state_covariate"]) == {"NY", "TX"}
    with pytest.raises(pmm.DataError, match="'state_covariate' is taken"):
        pmm.visits_from_events(people | {"state_covariate": 0}, **options)


@pytest.mark.parametrize("digits", [12, 0])
def test_a_simulator_that_draws_nothing_gets_a_regressions_errors(digits):
    days = np.arange(15)
    model = pmm.SimulatorModel(
        lambda params, rng: np.round(params["first"] * np.exp(params["growth"] * days), digits),
        np.random.default_rng(1).poisson(10 * np.exp(0.15 * days)),
        log_likelihood=lambda seen, run: stats.poisson.logpmf(seen, run).sum(),
        bounds={"first": (1, 40), "growth": (0, 0.4)},
    )
    with pytest.warns(pmm.ConvergenceWarning, match="runs do not vary"):
        fit = model.fit(budget=1000, seed=0)
    design, means = np.c_[days**0, days], fit.params["first"] * np.exp(fit.params["growth"] * days)
    right = np.linalg.inv(design.T * means @ design)[1, 1] ** 0.5
    assert fit.summary().loc["growth", "se"] == pytest.approx(right, rel=0.1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It caps memory as Linux does.")
def test_a_huge_size_is_answered_or_refused_by_its_limit():
    script, env = ROOT / "tests" / "huge_values.py", os.environ | {"MALLOC_ARENA_MAX": "1"}
    lines = subprocess.check_output([sys.executable, script], env=env, text=True).splitlines()
    outcomes = {call: outcome for call, outcome, _ in map(json.loads, lines)}
    fair = re.compile("answered|ModelError: .*(limit is|more groups than rows)")
    assert len(outcomes) > 70 and {k: x for k, x in outcomes.items() if not fair.match(x)} == {}


def test_the_release_has_one_version():
    assert f"\nversion: {pmm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search("^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == pmm.__version__
