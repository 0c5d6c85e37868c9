"""What an appraisal needs: entry costs, tables, clocks, subgroups, sensitivity and research."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from tests.decision import appraisals

RULES = ["half", "start", "end", "simpson"]
DYING = pmm.StateTransitionModel({"ill -> dead": "p"}, initial={"ill": 1}, constants={"p": 0.3})


def totals(analysis, names=None, **options):
    table = analysis.table(**options)
    return table.loc[names or table.index, ["cost", "effect"]].to_numpy()


def simple(source=DYING, costs=None, until=4, strategies=None, **options):
    options = {"discount": 0} | options
    return pmm.cost_effectiveness(
        source, strategies or {"a": {}}, costs or {}, {"ill": 1}, until, **options
    )


@pytest.fixture(scope="module")
def screened():
    return appraisals.screening(uncertain={"se": pm.Beta.dist(45, 5), "sp": pm.Beta.dist(85, 15)})


def test_hips_for_five_ages_in_one_call():
    """The figures are from a NumPy loop over the book's model; heemod gives an ICER of 2,199."""
    weights = np.array([5, 10, 40, 25, 20])
    analysis = appraisals.hip({"age": [55, 60, 65, 70, 75], "male": 0, "weight": weights})
    expected = np.array([
        [560.17393799, 17.03741663, 623.16864583, 17.10967606],
        [512.43465834, 14.65318961, 610.31181776, 14.69770986],
        [475.63617658, 12.29928589, 600.49614401, 12.32575213],
        [448.26237407, 10.07401688, 593.24560094, 10.08919583],
        [428.71047131, 8.00062432, 588.09359649, 8.00912545],
    ])  # fmt: skip
    table = analysis.table(by_group=True)
    assert_allclose(table[["cost", "effect"]].to_numpy().reshape(5, 4), expected, rtol=1e-8)
    assert table.loc[(1, "np1"), "age"] == 60
    assert table.loc[(1, "np1"), "icer"] == pytest.approx(2199, abs=1)
    assert_allclose(totals(analysis).ravel(), weights @ expected / 100, rtol=1e-8)
    assert_allclose(analysis.breakdown().groupby("strategy", sort=False).sum(), totals(analysis))


def test_subgroups_share_their_draws():
    options = {"uncertain": {"rrr": pm.Beta.dist(4, 96), "b_new": pm.Normal.dist(-1.3, 0.4)}}
    both = appraisals.hip({"age": [55, 70], "male": [0, 1]}, **options)
    each = [appraisals.hip({"age": a, "male": m}, **options) for a, m in [(55, 0), (70, 1)]]
    assert_allclose(both.draws["cost"], sum(x.draws["cost"] for x in each) / 2)
    means = both.table("mean", wtp=2000, by_group=True).loc[1]
    assert_allclose(means["net_benefit"], each[1].table("mean", wtp=2000)["net_benefit"])


def test_a_clock_runs_through_two_states():
    """The exact expectation of the DARTH microsimulation, by a NumPy loop."""
    expected = [[62706.618484191, 15.297737581944], [117544.56926786, 15.805551974126]]
    assert_allclose(totals(appraisals.sick_sicker_by_clock()), expected, rtol=1e-9)


def test_a_test_and_then_treatment(screened):
    expected = [[1552.6533285642, 9.7166076378552], [2016.8177842417, 10.762030406498]]
    assert_allclose(totals(screened), expected, rtol=1e-9)
    parts = screened.breakdown().loc["test"].groupby("category").sum()["cost"]
    assert_allclose(parts[["test", "treatment"]], [100, 3000 * (0.18 + 0.8 * 0.15)])
    trace = screened.occupancy().loc["test"]
    assert_allclose(trace["found"], 0.18 * 0.95 ** np.arange(21))
    assert_allclose(trace.sum(axis=1), 1)
    assert "20 cycles. Discount: 3.5% a cycle. Correction: 'half'" in repr(screened)


@pytest.mark.parametrize("rule", RULES)
def test_moves_and_entries_are_counted_once(rule):
    once = pmm.StateTransitionModel({"start -> ill": 1}, initial={"start": 1})
    for key in ("start -> ill", "-> ill", "-> start"):
        assert totals(simple(once, {key: 1000}, correction=rule))[0, 0] == pytest.approx(1000)
    deaths = totals(simple(costs={"ill -> dead": 1000}, correction=rule))[0, 0]
    assert deaths == pytest.approx(1000 * (1 - 0.7**4))
    if rule != "start":
        with pytest.warns(pmm.DataWarning, match="write '-> start'"):
            simple(once, {"start": 1000}, correction=rule)


def test_entries_in_continuous_time():
    model = pmm.StateTransitionModel({"ill -> dead": 0.3}, initial={"ill": 1}, continuous=True)
    analysis = simple(model, {"-> ill": 50, "-> dead": 1000}, discount=0.2, cycle=0.5)
    rate = 0.3 + np.log(1.2) / 2
    years = (1 - np.exp(-4 * rate)) / rate
    assert_allclose(totals(analysis), [[50 + 300 * years, years]])
    trace = analysis.occupancy().loc["a", "ill"]
    assert_allclose(trace, np.exp(-0.3 * trace.index))


def test_a_discount_is_yearly_once_the_cycle_is_known():
    monthly = {"until": 480, "params": {"p": 0.005}, "discount": 0.03}
    with pytest.warns(pmm.DataWarning, match="give cycle="):
        simple(**monthly)
    years = totals(simple(**monthly, cycle=1 / 12))[0, 1] / 12
    assert years == pytest.approx(10.84, abs=0.005)


def test_sensitivity_agrees_with_asking_again(screened):
    grid = screened.vary({"price": [1000, 5000], "se": [0.5, 0.7, 0.8]})
    again = appraisals.screening(params={"price": 5000, "se": 0.7})
    own = grid.sel(price=5000, se=0.7)
    assert_allclose(np.c_[own["cost"], own["effect"]], totals(again))

    def gain(**params):
        benefit = appraisals.screening(params=params).table(wtp=1000)["net_benefit"]
        return benefit["test"] - benefit["none"]

    assert gain(price=screened.threshold("price", (0, 9000), 1000)) == pytest.approx(0, abs=1e-6)
    bars = screened.tornado(1000)
    assert_allclose(bars.loc["se", ["low", "high"]], screened.inputs["se"].quantile([0.025, 0.975]))
    assert bars.loc["sp", "at_high"] == pytest.approx(gain(sp=bars.loc["sp", "high"]))


def test_chemotherapy_at_one_of_vois_draws():
    params = {
        "p1": 0.435440377514488, "p2": 0.27650829228745, "c_home": 827.261113711506,
        "c_hospital": 2367.13198254421, "c_death": 1708.91224076161, "r": 0.0383148750151163,
        "u_recovery": 0.98390767295254, "u_home": 0.398706508974783, "p_died": 0.308017734247337,
        "u_hospital": 0.408700547362653, "p_hospitalised": 0.815221324886488,
        "lambda_home": 0.213978680512366, "lambda_hosp": 0.0175612144892165,
    }  # fmt: skip
    expected = [[1502.90818426636, 8.15544832529838], [3331.45656051351, 8.24244900375194]]
    assert_allclose(totals(appraisals.chemotherapy(params=params)), expected, rtol=1e-8)


@pytest.mark.slow
def test_the_value_of_research_is_vois():
    analysis = appraisals.chemotherapy(uncertain=appraisals.chemotherapy_inputs(100_000, 0))
    counts = np.random.default_rng(1).binomial(100, analysis.inputs[["p1", "p2"]])
    found = analysis.evpi(2e4).item(), analysis.evppi("p2", 2e4), analysis.evsi(counts, 2e4)
    print(found)
    assert_allclose(found, [368.6, 262.1, 242.1], rtol=0.05)


def test_evppi_of_a_linear_normal_model():
    sds = {"a": 100, "b": 60, "c": 80, "d": 150}
    analysis = simple(
        costs={"-> ill": "extra"},
        strategies={"old": {"extra": 0}, "new": {"extra": "a + b + c + d - 20"}},
        uncertain={name: pm.Normal.dist(0, sd) for name, sd in sds.items()},
        draws=100_000,
    )
    for names in ("a", "abc"):
        sd = np.linalg.norm([sds[name] for name in names])
        exact = sd * stats.norm.pdf(20 / sd) - 20 * stats.norm.cdf(-20 / sd)
        found = analysis.evppi(list(names), 0)
        print(found, exact, found.se)
        assert found == pytest.approx(exact, rel=0.02)
        assert abs(found - exact) < 3 * found.se < 0.05 * exact


def test_a_strategy_changes_a_fitted_arrow():
    data = pd.DataFrame({"id": np.repeat(range(50), 2), "state": ["ill", "dead"] * 50})
    data["time"] = np.c_[np.zeros(50), np.linspace(1, 9, 50)].ravel()
    columns = {"subject": "id", "time": "time", "state": "state", "exact_times": True}
    fit = pmm.MultiStateModel(["ill -> dead"], data, **columns).fit()
    waning = {"usual": {}, "drug": {"ill -> dead": "rate * where(time < 2, hr, 1)"}}
    options = {"strategies": waning, "initial": {"ill": 1}, "until": 10}
    analysis = simple(fit, **options, params={"hr": 0.5})
    early = (1 - np.exp(-0.2)) / 0.1
    expected = [(1 - np.exp(-2)) / 0.2, early + np.exp(-0.2) * (1 - np.exp(-1.6)) / 0.2]
    assert_allclose(totals(analysis, ["usual", "drug"])[:, 1], expected, rtol=1e-5)
    looked_up = options | {"strategies": {"drug": {"ill -> dead": "rate * hr[time]"}}}
    analysis = simple(fit, **looked_up, params={"hr": pd.Series([0.5, 1], [0, 2])})
    assert totals(analysis)[0, 1] == pytest.approx(expected[1], rel=1e-5)
    with pytest.raises(pmm.ModelError, match="Rename the other 'rate'"):
        simple(fit, **options, params={"hr": 0.5, "rate": 1})


def test_arrays_of_draws_and_a_name_that_python_reserves():
    model = pmm.StateTransitionModel({"ill -> dead": "1 - exp(-lambda)"}, initial={"ill": 1})
    rates = np.array([0.1, 0.2, 0.6])
    analysis = simple(model, until=2, correction="start", uncertain={"lambda": rates})
    assert_allclose(analysis.inputs["lambda"], rates)
    assert_allclose(analysis.draws["effect"][:, 0], 1 + np.exp(-rates))
    assert totals(analysis)[0, 1] == pytest.approx(1 + np.exp(-0.3))


def test_an_analysis_is_saved_whole(screened, tmp_path):
    at = pd.DataFrame({"age": [55, 70], "male": 1}, ["younger", "older"])
    hips = appraisals.hip(at, uncertain={"rrr": pm.Beta.dist(4, 96)})
    for analysis, name in ((screened, "se"), (hips, "rrr")):
        analysis.save(tmp_path / "analysis.pmm")
        for copy in (pmm.load(tmp_path / "analysis.pmm"), pickle.loads(pickle.dumps(analysis))):
            assert repr(copy) == repr(analysis)
            assert copy.table(by_group=True).equals(analysis.table(by_group=True))
            assert copy.draws.equals(analysis.draws)
            assert copy.inputs.equals(analysis.inputs)
            assert copy.vary({name: [0.1, 0.2]}).equals(analysis.vary({name: [0.1, 0.2]}))


def test_tables_go_to_excel(screened, tmp_path):
    own = screened.table("mean", 1000), screened.table(by_group=True), screened.tornado(1000)
    for table in (*own, screened.occupancy(), screened.breakdown(), screened.inputs):
        table.to_excel(tmp_path / "table.xlsx")
        back = pd.read_excel(tmp_path / "table.xlsx", index_col=[*range(table.index.nlevels)])
        assert_allclose(back.select_dtypes("number"), table.select_dtypes("number"))


def test_plots_show_their_tables(screened):
    assert len(screened.plot_tornado(1000).patches) == 4
    assert len(screened.plot_occupancy()) == 2
    widest = max(bar.get_width() for bar in screened.plot_evppi(450).patches)
    assert widest == max(screened.evppi(name, 450) for name in ("se", "sp"))


def test_mistakes_name_their_cause(screened):
    uneven = {"ill": "p", "dead": 0.5}
    for cause, ask in {
        "'prize'.*price": lambda: screened.vary({"prize": [1]}),
        "'sensitivity'": lambda: screened.evppi("sensitivity", 1000),
        "'test' is best for every 'price'": lambda: screened.threshold("price", (0, 10), 1000),
        "a row for each of the 1,000": lambda: screened.evsi([1, 2], 1000),
        "men.21. is below.*35": lambda: appraisals.hip({"age": 20, "male": 0}),
        "'height'": lambda: appraisals.hip({"age": 60, "male": 0, "height": 2}),
        "sum to": lambda: simple(initial=uneven),
        "p = 1.5": lambda: simple(uncertain={"p": [0.1, 1.5]}),
        "weighs the rows": lambda: simple(costs={"ill": "weight"}, at={"weight": [1, 2]}),
    }.items():
        with pytest.raises((pmm.ModelError, pmm.DataError), match=cause):
            ask()
