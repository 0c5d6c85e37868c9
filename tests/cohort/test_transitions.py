"""`StateTransitionModel`, against DARTH's calibration, plain loops and finite differences."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from tests.checks import assert_sound_chains, differences, find_map
from tests.decision.cases import DEATH_RATES, calibration

NAMES = ["p_S1S2", "hr_S1", "hr_S2"]
MODE = [0.1078686, 2.329427, 9.750293]  # by a general optimiser on a plain NumPy model


def dying(text, **options):
    return pmm.StateTransitionModel({"a -> d": text}, initial={"a": 1}, **options)


def test_occupancy_is_the_textbook_loop():
    shares, (p, hr1, hr2) = [np.eye(4)[0]], MODE
    for mu in DEATH_RATES[:40]:
        dead = 1 - np.exp(-mu * np.array([1, hr1, hr2]))
        living = np.array([[0.85, 0.15, 0], [0.5, 0.5 - p, p], [0, 0, 1]]) * (1 - dead[:, None])
        shares.append(shares[-1] @ np.vstack([np.c_[living, dead], np.eye(4)[3]]))
    found = calibration(targets=None).occupancy(dict(zip(NAMES, MODE)), range(41))
    assert_allclose(found[["H", "S1", "S2", "D"]], shares, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*poorly determine 'hr_S1'")
def test_the_calibration_finds_the_exact_mode(uncompiled):
    model = calibration()
    fit = model.fit()
    assert_allclose(fit.params[NAMES], MODE, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(21.8520023) and len(fit.modes) == 1
    assert_allclose(find_map(model.to_pymc("flat"))["params"], fit.params, rtol=1e-3)
    low, high = fit.profile("hr_S2").attrs["interval"]
    for end in (low, high):
        with pytest.warns(pmm.IdentifiabilityWarning, match="'hr_S1'"):  # it runs to a bound
            held = model.fit(fixed={"hr_S2": end})
        assert fit.log_likelihood - held.log_likelihood == pytest.approx(1.92, abs=0.05)


@pytest.mark.slow
def test_the_default_posterior():
    posterior = calibration().sample(seed=1, progressbar=False)
    assert_sound_chains(posterior)
    draws = posterior.idata.posterior["params"].sel(parameter=NAMES)
    means = [0.1075398, 2.702726, 9.579032]  # by quadrature on a grid
    assert (abs(draws.mean(["chain", "draw"]) - means) < 0.1 * draws.std(["chain", "draw"])).all()


@pytest.mark.parametrize("continuous", [False, True])
def test_derivatives_and_the_graph(continuous, uncompiled):
    spent = "t" if continuous else "time_in_state"
    arrows = {
        "a -> b": "expit(x + k * sqrt(time) * (time != 2)) / 2",
        "b -> a": "0.1 * gammainc(k, 1 + time * r) * ((time < 3) | ~(time <= 4))",
        "b -> d": f"1 - exp(-(({spent} + 1)**k - {spent}**k) * r) * normal_cdf(3)",
    }
    targets = {"time": [2, 4, 5], "state": ["b", "b -> d", "d"], "count": [30, 4, 15], "total": 100}
    model = pmm.StateTransitionModel(
        arrows, initial={"a": 1}, bounds={"x": (None, None), "k": (0.2, 3)}, targets=targets,
        continuous=continuous, tunnels=None if continuous else {"b": 3},
    )  # fmt: skip
    problem, x = model._calibration.whole, np.array([-0.5, -0.4, -2.0])
    assert_allclose(problem.evaluate(x)[1], differences(problem.means, x), rtol=1e-6, atol=1e-10)
    with pm.Model() as own:
        model.observe("seen", pm.Flat("theta", shape=3))
    theta = model._calibration.coefficients.values(x)

    def value(values):
        return model.log_likelihood(dict(zip(model.parameter_names, values)))

    assert own.compile_logp()({"theta": theta}) == pytest.approx(value(theta), rel=1e-12)
    assert_allclose(own.compile_dlogp()({"theta": theta}), differences(value, theta), rtol=1e-6)
    assert own.compile_logp()({"theta": theta * [1, 1, -5]}) == -np.inf == value(theta * [1, 1, -5])


def test_impossible_probabilities_are_named():
    with pytest.raises(pmm.ModelError, match=r"'a -> d' is 1.2 at time 4, with p = 0.3"):
        dying("p * time").occupancy({"p": 0.3}, [10])
    model = pmm.StateTransitionModel({"a -> b": 0.7, "a -> d": "0.2 * t"}, initial={"a": 1})
    with pytest.raises(pmm.ModelError, match=r"out of 'a' sum to 1.1 at time 2.*'a -> b' is 0.7"):
        model.occupancy({}, [3])
    dusty = pmm.StateTransitionModel({"a -> b": "0.1 + 0.2", "a -> d": 0.7}, initial={"a": 1})
    assert dusty.occupancy({}, 1).loc[1, "a"] == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: dying("p").fit(), "needs targets="),
        (lambda: dying("p * a"), "uses the state 'a'"),
        (lambda: dying("p * time_in_state"), "tunnels must name"),
        (lambda: dying("p", bounds={"q": (0, 1)}), "bounds has 'q'"),
        (lambda: dying("MU", covariates={"time": [0], "mu": [0.1]}), "No expression uses a column"),
        (lambda: dying("p", bounds={"p": (0, 0.5)}).occupancy({"p": 0.6}, 1), "outside its bounds"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(pmm.ModelError, match=message):
        call()


def test_a_parameter_at_its_bound_keeps_a_one_sided_interval():
    targets = {"time": [1], "state": "d", "count": [8], "total": 100}
    with pytest.warns(pmm.IdentifiabilityWarning, match="one-sided"):
        fit = dying("0.1 * hr", bounds={"hr": (1, 5)}, targets=targets).fit()
    estimate, _, lower, upper = fit.summary().loc["hr"]
    fall = np.diff(stats.binom.logpmf(8, 100, [0.1 * upper, 0.1]))[0]
    assert_allclose([estimate, lower, fall], [1, 1, 1.92], rtol=0.05)
    assert float(fit.occupancy([1])["upper"][0, 1]) == pytest.approx(0.1 * upper, rel=0.01)


@pytest.mark.parametrize("continuous", [False, True])
def test_life_expectancy_has_its_closed_form(continuous):
    targets = {"time": [1], "state": "d", "count": [200], "total": 1000}
    covariates = pd.DataFrame({"time": [0, 3], "k": [1, 2]})
    fit = dying("p * k", targets=targets, covariates=covariates, continuous=continuous).fit()
    p = fit.params["p"]
    if continuous:
        expected = -np.expm1(-3 * p) / p + np.exp(-3 * p) / (2 * p)
    else:
        expected = (1 - (1 - p) ** 3) / p + (1 - p) ** 3 / (2 * p) - 0.5
    years = fit.time_in_states()
    assert_allclose(years["estimate"], [expected, np.inf])
    assert years["lower"][0] < expected < years["upper"][0]
    assert_allclose(fit.time_in_states([2, 500, np.inf])["estimate"][1:, 0], expected)
    assert float(fit.time_in_states(7)["estimate"].sum()) == pytest.approx(7)
    assert_allclose(fit.transition_matrix([0, 2, 3, 9])["estimate"][:, 0, 1], p * np.r_[1, 1, 2, 2])
