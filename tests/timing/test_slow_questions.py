"""The shortcuts that make slow questions quick, each against a plain calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pmc_markov as pmm
from pmc_markov.projection import course

COLUMNS = {"subject": "id", "time": "time", "state": "state", "exact_times": True}


def test_a_long_chain_is_crossed_with_no_dense_matrix(monkeypatch):
    """With one rate on every arrow, the number of moves is Poisson."""
    monkeypatch.setattr(course, "expm", None)
    arrows = {f"s{k} -> s{k + 1}": "r * (1 + time / 10)" for k in range(60)}
    model = pmm.StateTransitionModel(arrows, initial={"s0": 1}, continuous=True)
    options = {"params": {"r": 2.0}, "draws": 1, "discount": 0.03}
    table = pmm.cost_effectiveness(model, {"a": {}}, {"s3": 1}, {"s25": 1}, 10, **options).table()

    def time_in(k):
        return integrate.quad(lambda t: stats.poisson.pmf(k, 2 * t + t * t / 10) / 1.03**t, 0, 10)[
            0
        ]

    assert_allclose(
        table.loc["a", ["cost", "effect"]].astype(float), [time_in(3), time_in(25)], 1e-4
    )


@pytest.fixture(scope="module")
def rows():
    random, n = np.random.default_rng(0), 150
    ill, die, later = 4 * random.weibull([[1], [1], [0.7]], (3, n))
    end = np.minimum(np.where(ill < die, ill + later, die), 8)
    people = {"id": range(n), "ill_at": np.minimum(ill, end), "ill": ill < end, "end": end}
    people |= {"died": end < 8, "x": random.integers(4, size=n) / 2}
    events = {"ill": ("ill_at", "ill"), "dead": ("end", "died")}
    return pmm.visits_from_events(people, subject="id", first="well", events=events)


@pytest.mark.parametrize("formula", ["log(time_in_state) + x", "log(time_in_state) * x"])
def test_people_share_integrals_only_where_their_rates_are_proportional(rows, formula):
    formulas = {"well -> ill": "x", "well -> dead": "1", "ill -> dead": formula}
    fit = pmm.MultiStateModel(formulas, rows, **COLUMNS).fit()
    b = fit.params

    def ill(x, t=3.0):
        falls = np.exp(b["well -> ill: Intercept"] + b["well -> ill: x"] * x)
        leaves = falls + np.exp(b["well -> dead: Intercept"])
        scale = np.exp(b["ill -> dead: Intercept"] + b["ill -> dead: x"] * x)
        shape = (
            1
            + b["ill -> dead: log(time_in_state)"]
            + x * b.get("ill -> dead: log(time_in_state):x", 0)
        )
        return integrate.quad(
            lambda s: falls * np.exp(-leaves * s - scale * (t - s) ** shape / shape), 0, t
        )[0]

    expected = np.mean([ill(x) for x in rows.groupby("id")["x"].first()])
    assert fit.prevalence([3])["estimate"].sel(state="ill").item() == pytest.approx(
        expected, abs=1e-3
    )


def test_the_moves_expected_of_exact_times_are_the_cumulative_hazards(rows):
    formulas = {"well -> ill": "log(time)", "well -> dead": "1", "ill -> dead": "1"}
    fit = pmm.MultiStateModel(formulas, rows, **COLUMNS).fit()
    table, b = fit.goodness_of_fit().attrs["table"], fit.params
    shape, left = 1 + b["well -> ill: log(time)"], rows.groupby("id")["time"].nth(1)
    expected = np.exp(b["well -> ill: Intercept"]) * (left**shape / shape).sum()
    assert table.query("target == 'ill'")["expected"].sum() == pytest.approx(expected, rel=1e-5)
