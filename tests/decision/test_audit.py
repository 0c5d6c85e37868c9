"""What a reviewer checks: each cycle's terms, the exported sheets, the tornado and the curves."""

import ast
import functools
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pmc_markov as pmm
from tests.multistate import histories
from tests.multistate.histories import COLUMNS

DISCOUNTS = {"costs": 0.06, "effects": 0.015}


def dying(continuous=False, names=("usual", "drug", "dear"), **options):
    """One rate or chance of death, 0.2, which the drug halves."""
    model = pmm.StateTransitionModel(
        {"ill -> dead": "p"}, initial={"ill": 1}, continuous=continuous
    )
    changes = [{}, {"p": "p / 2", "price": 600}, {"price": 900}]
    costs = {"ill": {"drug": "price", "care": "10 * time"}, "-> ill": 50, "ill -> dead": 2000}
    options = {"until": 6.5 if continuous else 6, "params": {"p": 0.2, "price": 100}} | options
    strategies = dict(zip(names, changes))
    return pmm.cost_effectiveness(
        model, strategies, costs, {"ill": 0.8}, discount=DISCOUNTS, **options
    )


def test_increments_from_one_strategy():
    analysis = dying()
    plain, table = analysis.table(), analysis.table(versus="dear")
    steps = plain[["cost", "effect"]] - plain.loc["dear", ["cost", "effect"]].astype(float)
    assert_allclose(table[["incremental_cost", "incremental_effect"]], steps)
    assert table["icer"]["drug"] == pytest.approx(steps["cost"]["drug"] / steps["effect"]["drug"])
    assert np.isnan(table["icer"]["dear"]) and table["icer"]["usual"] == -np.inf
    assert table["status"].equals(plain["status"]) and table.columns.equals(plain.columns)
    with pytest.raises(pmm.ModelError, match="Did you mean 'usual'"):
        analysis.table(versus="Usuall")


def test_each_cycles_terms():
    parts, time = dying().breakdown(by_time=True).loc["usual"].sort_index(), np.arange(7)
    alive = 0.8**time * np.r_[0.5, np.ones(5), 0.5]
    right = {
        ("ill", "drug"): 100 * alive,
        ("ill", "care"): 10 * time * alive,
        ("-> ill", "all"): 50 * (time == 0),
        ("ill -> dead", "all"): 2000 * np.r_[0, 0.2 * 0.8 ** time[:-1]],
    }
    for key, costs in right.items():
        assert_allclose(
            parts.loc[key][["undiscounted_cost", "cost"]].T, [costs, costs / 1.06**time]
        )
    effects = parts.loc[("ill", "all")][["undiscounted_effect", "effect"]].T
    assert_allclose(effects, [0.8 * alive, 0.8 * alive / 1.015**time])


def test_each_unit_of_continuous_time():
    parts = dying(continuous=True).breakdown(by_time=True).loc["usual"].groupby("time").sum()
    for column, discount in ("cost", 1.06), ("undiscounted_cost", 1):

        def cost(t, discount=discount):
            return (100 + 10 * t + 0.2 * 2000) * np.exp(-0.2 * t) / discount**t

        right = [integrate.quad(cost, t, min(t + 1, 6.5))[0] + 50 * (t == 0) for t in range(7)]
        assert_allclose(parts[column], right, 1e-5)


@functools.cache
def weibull_fit():
    model = histories.weibulls(histories.rows_of(histories.registry(50)))
    return model.fit(fixed=histories.true_params())


def by_stay(**options):
    costs = {"ill": "where(time_in_state < spell, 9000, 200 * time_in_state)"}
    effects = {"ill -> dead": "time_in_state"}
    options = {"initial": {"well": 1}, "params": {"spell": 1}, "draws": 2} | options
    return pmm.cost_effectiveness(
        weibull_fit(), {"a": {"x": 0}}, costs, effects, 6, 0.05, **options
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: dying(names=["=1+1", "#N/A", "@x"], uncertain={"price": [50.0, 150.0]}),
        lambda: dying(True, ["=1+1", "b", "c"], params={"price": 1}, at={"p": [0.1, 0.9]}),
        pytest.param(by_stay, marks=pytest.mark.slow),
    ],
)
def test_the_sheets_add_up_to_the_table(build, tmp_path):
    analysis, path = build(), tmp_path / "appraisal.xlsx"
    analysis.to_excel(path)
    book, table = openpyxl.load_workbook(path), analysis.table()
    assert book.sheetnames == ["results", "inputs", "trace", "rewards"]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"n", "s"}
    results, inputs, trace, rewards = (
        pd.DataFrame(rows[1:], columns=rows[0]) for rows in (list(x.values) for x in book)
    )
    assert list(results["strategy"]) == list(table.index)
    totals = rewards.groupby("strategy")[["cost", "effect"]].sum().loc[table.index]
    for found in totals, results[["cost", "effect"]]:
        assert_allclose(found, table[["cost", "effect"]], 1e-13)
    assert_allclose(trace.iloc[:, 2:], analysis.occupancy(), 1e-13)
    assert "until" in set(inputs["input"])


def test_a_sheet_lists_the_inputs_and_a_failure_keeps_the_old_file(tmp_path):
    path = tmp_path / "appraisal.xlsx"
    dying(uncertain={"price": [50.0, 250.0]}).to_excel(path)
    inputs = pd.read_excel(path, "inputs", index_col=0)
    assert inputs.loc["price"].iloc[0, 1:].tolist() == [100, 150, 55, 245]
    assert inputs.loc["p", "value"].tolist() == [0.2, "p / 2"]
    assert inputs.loc["ill -> dead", "value"] == "p" and "correction" in inputs.index
    assert inputs.loc["discount[effects]", "value"] == 0.015
    before = path.read_bytes()
    with pytest.raises(pmm.DataError, match="cannot hold the text"):
        dying(names=["a\x07", "b", "c"]).to_excel(path)
    with pytest.raises(pmm.ModelError, match="must end in that"):
        dying().to_excel(tmp_path / "appraisal.xls")
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_rewards_by_the_time_in_a_state():
    falls, dies, after = (stats.weibull_min(k, 0, s) for k, s in histories.WEIBULLS)

    def from_entry(reward, entry, stayed=0.0, spell=1.0, until=6):
        def earned(s):
            return reward(s) / after.sf(stayed) / 1.05 ** (entry + s - stayed)

        return integrate.quad(earned, stayed, until + stayed - entry, points=[spell])[0]

    def cost(spell):
        return lambda s: (9000 if s < spell else 200 * s) * after.sf(s)

    def from_well(reward, spell=1.0, until=6):
        def entering(t):
            return falls.pdf(t) * dies.sf(t) * from_entry(reward, t, spell=spell, until=until)

        return integrate.quad(entering, 0, until, points=[until - spell], epsrel=1e-6)[0]

    analysis = by_stay()
    right = from_well(cost(1)), from_well(lambda s: s * after.pdf(s))
    assert_allclose(analysis.table()[["cost", "effect"]].iloc[0], right, 1e-4)
    rows = analysis.breakdown(by_time=True)["cost"].groupby("time").sum().cumsum()
    assert rows[1] == pytest.approx(from_well(cost(1), until=2), rel=2e-4)
    moved = analysis.vary({"spell": [0.3, 1]})["cost"].squeeze()
    assert_allclose(moved, [from_well(cost(0.3), 0.3), right[0]], 1e-4)
    late = by_stay(initial={"ill": 1}, already=0.6).table()["cost"].item()
    assert late == pytest.approx(from_entry(cost(1), 0, 0.6), rel=1e-4)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_strategy_swaps_a_table(continuous, tmp_path):
    old, new = pd.Series([0.1, 0.2], [0, 5]), pd.Series([0.05, 0.3], [0, 2.5])
    options = {"initial": {"ill": 1}, "constants": {"old": old}, "continuous": continuous}
    model = pmm.StateTransitionModel({"ill -> dead": "old[time]"}, **options)

    def analyse(strategies):
        return pmm.cost_effectiveness(model, strategies, {}, {"ill": 1}, 4, 0, params={"new": new})

    analyse({"named": {"old": "new"}, "given": {"old": new}}).save(tmp_path / "saved")
    alive = pmm.load(tmp_path / "saved").occupancy().xs(4, level="time")["ill"]
    assert_allclose(alive, np.exp(-0.575) if continuous else 0.95**3 * 0.7)
    with pytest.raises(pmm.ModelError, match="'old' is a table.*Did you mean 'new'"):
        analyse({"a": {"old": "neww"}})


def survivors(shift=0.0):
    random = np.random.default_rng(1)
    age, treated = random.normal(70, 6, 600), random.integers(0, 2, 600)
    lived = random.exponential(1 / np.exp(-2 + 0.06 * (age - 70) - 0.5 * treated))
    first = pd.DataFrame({"id": range(600), "time": 0.0, "state": "alive", "age": age + shift})
    first = first.assign(treated=treated, site=np.resize(["a", "b", "c"], 600))
    last = first.assign(time=np.minimum(lived, 5), state=np.where(lived < 5, "dead", "alive"))
    return pd.concat([first, last])


def appraised(formula, shift=0.0):
    fit = pmm.MultiStateModel({"alive -> dead": formula}, survivors(shift), **COLUMNS).fit()
    strategies = {"usual": {"treated": 0}, "new": {"treated": 1}}
    options = {"initial": {"alive": 1}, "draws": 2000}
    return fit, pmm.cost_effectiveness(fit, strategies, {}, {"alive": 1}, 10, **options)


@pytest.mark.parametrize(
    "formula",
    [
        *("age + treated", "age * treated", "0 + site + age + treated"),
        *("I(age**2) + age + treated", "poly(age, 2, raw=True) + treated"),
    ],
)
def test_a_tornado_does_not_depend_on_centring(formula):
    raw, centred = (appraised(formula, shift)[1].tornado(1).sort_index() for shift in (0, -70))
    for columns in ["low", "high"], ["at_low", "at_high"]:
        swing = np.ptp(centred[columns], axis=1).to_numpy()[:, None]
        assert (abs(raw[columns] - centred[columns]) <= 0.1 * swing + 1e-8).all(axis=None)


def test_an_intercept_stands_for_the_rate_at_the_mean_but_a_range_moves_alone():
    (fit, analysis), means = appraised("age + treated"), survivors()[["age", "treated"]].mean()
    table, (intercept, age, treated) = analysis.tornado(1), fit.params.index
    levels = analysis.inputs @ np.r_[1, means]
    assert_allclose(table.loc[intercept, ["low", "high"]], levels.quantile([0.025, 0.975]))
    effect = analysis.inputs[treated].quantile(0.025)
    rates = np.exp(fit.params @ np.r_[1, means] + effect * (np.r_[0, 1] - means["treated"]))
    years = -np.expm1(-10 * (rates + np.log(1.03))) / (rates + np.log(1.03))
    assert_allclose(table.loc[treated, ["low", "at_low"]], [effect, years[1] - years[0]])
    alone = analysis.tornado(1, {age: [0.05, 0.06]}).loc[age, "at_low"]
    assert alone == pytest.approx(
        float(analysis.vary({age: [0.05]})["effect"].diff("strategy").item())
    )


def test_an_advancing_age_plus_the_time_gets_a_warning():
    rows, life = survivors().eval("age = age + time"), pd.Series(np.linspace(0.01, 0.5, 150))
    fit = pmm.MultiStateModel({"alive -> dead": "age"}, rows, **COLUMNS, advancing=["age"]).fit()

    def years(index):
        strategy = {"a": {"age": 60, "alive -> dead": f"life[{index}]"}}
        options = {"initial": {"alive": 1}, "params": {"life": life}, "draws": 2}
        return pmm.cost_effectiveness(fit, strategy, {}, {"alive": 1}, 5, **options).table()[
            "effect"
        ]

    with pytest.warns(pmm.DataWarning, match="adds the time to 'age'.*counts twice"):
        assert_allclose(years("floor(t) + age"), years("60 + time + floor(time)"))
    with pytest.warns(pmm.DataWarning, match="A formula adds the time to 'age'"):
        pmm.MultiStateModel({"alive -> dead": "I(age + time)"}, rows, **COLUMNS, advancing=["age"])
    assert_allclose(years("age"), years("60 + time"))


def priced(seed, idle, matter=1):
    """Each input that matters adds a normal cost of sd 100 to the second strategy."""
    random = np.random.default_rng(seed)
    inputs = {f"x{k}": random.normal(size=1000) for k in range(matter + idle)}
    price = " + ".join(f"{100 * (k < matter)} * {name}" for k, name in enumerate(inputs))
    model = pmm.StateTransitionModel({"ill -> dead": 0.1}, initial={"ill": 1})
    strategies = {"worst": {"price": 5000}, "usual": {"price": 0}, "new": {"price": price}}
    return pmm.cost_effectiveness(model, strategies, {"-> ill": "price"}, {}, 1, uncertain=inputs)


@pytest.mark.parametrize("count", [1, 3, 4, 6])
def test_inputs_are_worth_their_closed_form_and_idle_ones_nothing(count):
    names = [f"x{k}" for k in range(count + 1)]
    value = priced(0, 0, count + 1).evppi(names[1:], 1)
    assert abs(value - 100 * np.sqrt(count / 2 / np.pi)) < 3 * value.se < 0.3 * value
    idle = [priced(seed, count).evppi(names[1:], 1) for seed in range(12)]
    assert sum(x > 2 * x.se for x in idle) <= 2 and np.mean(idle) < 0.04 * 100 / np.sqrt(2 * np.pi)


def generalised_gamma(mu, sigma, Q):
    return stats.gengamma(Q**-2, Q / sigma, scale=np.exp(mu) * (Q**2) ** (sigma / Q))


CURVES = [
    ("Exponential", {"rate": 0.3}, stats.expon(scale=1 / 0.3)),
    ("Weibull", {"shape": 0.7, "scale": 4}, stats.weibull_min(0.7, scale=4)),
    ("Gompertz", {"shape": 0.1, "rate": 0.05}, stats.gompertz(0.5, scale=10)),
    ("Log-logistic", {"shape": 1.8, "scale": 3}, stats.fisk(1.8, scale=3)),
    ("Log-normal", {"mu": -0.2, "sigma": 0.9}, stats.lognorm(0.9, scale=np.exp(-0.2))),
    ("Gamma", {"shape": 0.6, "rate": 0.2}, stats.gamma(0.6, scale=5)),
    ("Gamma", {"shape": 3, "rate": 4}, stats.gamma(3, scale=0.25)),
    ("Generalised gamma", {"mu": 1, "sigma": 0.8, "Q": 1.4}, generalised_gamma(1, 0.8, 1.4)),
    ("Generalised gamma", {"mu": 1, "sigma": 0.8, "Q": -0.6}, generalised_gamma(1, 0.8, -0.6)),
]


@pytest.mark.parametrize("name, values, law", CURVES)
def test_the_manuals_survival_curves(name, values, law):
    page = (Path(__file__).parents[2] / "docs/decision.md").read_text()
    hazard, define = re.search(rf"^\| {name} \| `(.*?)` \| `?(.*?)`? ?\|$", page, re.M).groups()
    options = {"constants": values, "define": ast.literal_eval(define or "{}"), "continuous": True}
    model = pmm.StateTransitionModel({"alive -> dead": hazard}, initial={"alive": 1}, **options)
    times = [0.1, 1, 5, 40]
    assert_allclose(model.occupancy({}, times)["alive"], law.sf(times), atol=1e-5)
    years = pmm.cost_effectiveness(model, {"a": {}}, {}, {"alive": 1}, 40, 0).table()["effect"]
    assert years.item() == pytest.approx(integrate.quad(law.sf, 0, 40)[0], rel=1e-4)


def test_and_or_and_not():
    def total(text):
        model = pmm.StateTransitionModel({"a -> b": 0}, initial={"a": 1}, continuous=True)
        return (
            pmm.cost_effectiveness(model, {"s": {}}, {"a": text}, {}, 9, 0).table()["cost"].item()
        )

    assert total("5 * ((t > 1) & (t < 1.25))") == pytest.approx(1.25)
    assert total("(t < 2) | (t < 3) | ~(t <= 8.5)") == pytest.approx(3.5)
    assert total("~floor(t / 4)") == pytest.approx(4)
    for text in "t > 1 & t < 3", "5 * (t > 1) & (t < 3)", "~t < 3", "t > 1 and t < 3":
        with pytest.raises(pmm.ModelError, match="brackets"):
            total(text)
