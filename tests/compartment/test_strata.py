"""Strata, against the same models written out; and blocks, against towns filtered alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pmc_markov as pmm
from tests.compartment.structured import ages, coupled_towns
from tests.compartment.test_ode import assert_gradient

BANDS = ["young", "old"]
CONTACTS = pd.DataFrame([[8.0, 2.0], [1.0, 4.0]], BANDS, BANDS)
SIZES, TRUTH = pd.Series([3000, 6000], BANDS), {"q": 0.09, "rho": 0.4, "k": 20.0}
WEEKS = 7 * np.arange(1, 8)


@pytest.fixture(scope="module")
def data():
    return ages(None, CONTACTS, SIZES).simulate(TRUTH, 1, times=WEEKS)


def written_out(data, **options):
    flows, initial, observe = {}, {}, {}
    for i, band in enumerate(BANDS):
        force = " + ".join(f"{CONTACTS.iloc[i, j]} * I{j} / {SIZES.iloc[j]}" for j in range(2))
        flows |= {f"S{i} -> E{i}": f"q * ({force})", f"E{i} -> I{i}": 0.5, f"I{i} -> R{i}": 0.4}
        initial |= {f"S{i}": SIZES[band] - 10, f"E{i}": 0, f"I{i}": 10, f"R{i}": 0}
        observe[band] = f"NegativeBinomial(rho * flow(E{i}, I{i}) + 0.01, k)"
    wide = data.pivot(index="time", columns="age", values="cases").reset_index()
    return pmm.CompartmentModel(
        flows, initial=initial, observe=observe, data=wide, dt=0.5, **options
    )


def test_an_ode_agrees_with_the_model_written_out(data):
    one, other = (
        model.filter(TRUTH)
        for model in (
            ages(data, CONTACTS, SIZES, deterministic=True),
            written_out(data, deterministic=True),
        )
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-4)
    assert_allclose(one.gradient, other.gradient[one.gradient.index], 1e-4)


@pytest.mark.slow
def test_a_filter_agrees_with_the_model_written_out(data):
    def runs(model):
        found = [model.filter(TRUTH, 4000, seed) for seed in range(20)]
        return np.array([[run.log_likelihood, *run.gradient[list(TRUTH)]] for run in found])

    one, other = runs(ages(data, CONTACTS, SIZES)), runs(written_out(data))
    error = np.sqrt((one.var(axis=0) + other.var(axis=0)) / 19)
    assert (abs(one.mean(axis=0) - other.mean(axis=0)) < 4 * error).all() and error[0] < 0.05


def test_specific_parameters_have_exact_gradients(data):
    model = ages(data, CONTACTS, SIZES, deterministic=True, specific=["q", "rho"])
    assert_gradient(
        model, {"q[young]": 0.09, "q[old]": 0.1, "rho[young]": 0.4, "rho[old]": 0.3, "k": 20.0}
    )


def test_labels_align_and_files_are_read(data, tmp_path):
    CONTACTS.iloc[:, ::-1].to_csv(tmp_path / "contacts.csv")
    SIZES[::-1].rename("N").rename_axis("age").to_csv(tmp_path / "sizes.csv")

    def height(contacts, sizes):
        model = pmm.CompartmentModel(
            {"S -> E": "q * (C @ (I / N))", "E -> I": 0.5, "I -> R": 0.4},
            strata={"age": BANDS},
            initial={"S": "N - 10", "E": 0, "I": 10, "R": 0},
            observe={"cases": "NegativeBinomial(rho * flow(E, I) + 0.01, k)"},
            constants={"C": contacts, "N": sizes},
            data=data,
            deterministic=True,
        )
        return model.log_likelihood(TRUTH)

    plain = height(CONTACTS.to_numpy(), SIZES.to_list())
    assert height(CONTACTS.iloc[::-1], SIZES[::-1]) == plain
    assert height(tmp_path / "contacts.csv", tmp_path / "sizes.csv") == plain


@pytest.mark.parametrize(
    "contacts, sizes, place",
    [
        (CONTACTS.rename(columns={"old": "aged"}), SIZES, "aged"),
        (CONTACTS, SIZES.rename({"old": "aged"}), "aged"),
        (CONTACTS, [1000, 2000, 3000], "'N'"),
        (CONTACTS[["young"]].assign(old=1, other=1), SIZES, "'C'"),
        (CONTACTS.replace(2.0, -2.0), SIZES, "young.*old"),
    ],
)
def test_bad_constants_are_refused_by_place(data, contacts, sizes, place):
    with pytest.raises((pmm.ModelError, pmm.DataError), match=place):
        ages(data, contacts, sizes)


def test_a_row_of_an_unknown_stratum_is_refused(data):
    with pytest.raises(pmm.DataError, match="aged"):
        ages(data.replace("old", "aged"), CONTACTS, SIZES)


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_matrix_moves_people_between_strata(deterministic):
    rates = np.array([[0, 0.3, 0.1], [0, 0, 0.2], [0.05, 0, 0]])
    model = pmm.CompartmentModel(
        {"S -> S": "speed * moves"},
        strata={"place": list("abc")},
        initial={"S": "start"},
        observe={"y": "Poisson(S)"},
        constants={"moves": rates, "start": [1e6, 0, 0]},
        deterministic=deterministic,
        dt=0.002,
    )
    found = model.simulate({"speed": 2.0}, 1, True, times=[2])["S"]
    exact = 1e6 * expm(4 * (rates - np.diag(rates.sum(axis=1))))[0]
    assert_allclose(found, exact, 1e-5 if deterministic else 1e-2)
    assert found.sum() == pytest.approx(1e6)


def test_a_total_is_read_from_rows_with_no_stratum():
    data = pd.DataFrame({"time": [1, 1, 1], "age": ["young", "old", None]})
    model = pmm.CompartmentModel(
        {"I -> R": "gamma * pace"},
        strata={"age": BANDS},
        initial={"I": 100, "R": 0},
        observe={"ill": "Normal(I, 1)", "well": "Normal(total(R), 1)"},
        covariates={"time": [0, 0], "age": BANDS, "pace": [1, 2]},
        data=data.assign(ill=[60, 37, np.nan], well=[np.nan, np.nan, 103]),
        deterministic=True,
    )
    ill = 100 * np.exp([-0.5, -1])
    errors = np.r_[ill - [60, 37], 200 - ill.sum() - 103]
    exact = -(errors @ errors + 3 * np.log(2 * np.pi)) / 2
    assert model.log_likelihood({"gamma": 0.5}) == pytest.approx(exact, abs=1e-3)
    assert_gradient(model, {"gamma": 0.5})


def test_the_code_does_not_grow_with_the_strata():
    def code(count):
        contacts = pd.DataFrame(np.random.default_rng(count).random((count, count)))
        return ages(None, contacts, 1000 + np.arange(count))._ensemble.first.source("gradient").text

    assert code(2) == code(16)


def test_a_scenario_takes_another_matrix(data):
    fit = ages(data, CONTACTS, SIZES, deterministic=True).fit(fixed=TRUTH)
    closed = CONTACTS.replace(8.0, 3.0)
    found = fit.forecast([21], params={"C": closed}, since=0)["estimate"].sel(state="S").squeeze()
    exact = ages(None, closed, SIZES, deterministic=True).simulate(TRUTH, 1, True, times=[21])
    assert_allclose(found.sel(age=BANDS), exact["S"], 1e-5)


@pytest.mark.slow
def test_plots_have_a_panel_for_each_stratum(data):
    fit = ages(data, CONTACTS, SIZES).fit(fixed=TRUTH, seed=1)
    for axes in (
        fit.plot(),
        fit.plot_states("I"),
        fit.plot_forecast([56]),
        fit.plot_forecast_check(),
    ):
        titles = " ".join(ax.get_title() for ax in np.ravel(axes))
        assert "young" in titles and "old" in titles
    assert len(np.ravel(fit.plot_states("I", strata=["old"]))) == 1
    assert sorted(
        text.get_text() for text in fit.model.plot_diagram().texts if text.get_text()
    ) == [*"EIRS"]


@pytest.mark.slow
def test_blocks_keep_a_filter_from_collapsing():
    apart = {"beta": 0.3, "c": 0.0}
    data = coupled_towns(None).simulate(apart, 1, times=7 * np.arange(1, 16))
    alone = pmm.CompartmentModel(
        {"S -> I": "beta * I / 50000", "I -> R": 0.2},
        initial={"S": 49_980, "I": 20, "R": 0},
        observe={"cases": "Poisson(0.3 * flow(S, I) + 0.01)"},
        data=data,
        group="town",
        dt=1,
    ).log_likelihood({"beta": 0.3}, 20_000)
    model = coupled_towns(data)
    assert model.log_likelihood(apart, 20_000, 1) == pytest.approx(alone, abs=1)
    assert "bias" in repr(model) and "bias" in repr(model.filter(apart, 1000, 1))
    with pytest.warns(pmm.ConvergenceWarning, match="block=True"):
        coupled_towns(data, block=False).log_likelihood(apart, 2000)
