"""Predictions under changing rates, against quadrature and an ODE solver; simulation; plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pmc_markov as pmm
from tests.multistate.cases import ARROWS, STUDY, study_model


@pytest.fixture(scope="module")
def ageing():
    data = pmm.datasets.simulated_study(400)
    return study_model(data.assign(age=data["age"] + data["years"]), advancing=["age"]).fit()


def solve(fit, age, until, discount=0.0):
    """Kolmogorov's forward equations from well, and their discounted integral."""

    def slope(t, y):
        a, b, c = np.exp(fit.params.values.reshape(3, 2) @ [1, age + t])
        moves = [-(a + b) * y[0], a * y[0] - c * y[1], b * y[0] + c * y[1]]
        return [*moves, *(y[:3] * np.exp(-discount * t)), a * y[0]]

    return solve_ivp(slope, (0, until), np.eye(7)[0], "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]


def test_age_advances_in_every_prediction(ageing):
    at = {"age": 55}
    ten = solve(ageing, 55, 10, 0.03)
    life = solve(ageing, 55, 120)
    assert_allclose(ageing.transition_probabilities(12, 2, at)["estimate"][0], ten[:3], atol=1e-7)
    assert_allclose(ageing.time_in_states(10, at=at, discount=0.03)["estimate"][0], ten[3:6], 1e-6)
    assert_allclose(ageing.time_in_states(np.inf, at=at)["estimate"][0], [*life[3:5], np.inf], 1e-6)
    assert_allclose(ageing.first_passage("dead", at)["estimate"][0], life[3:5].sum(), 1e-6)
    assert_allclose(ageing.sojourn_times(at)["estimate"][0], life[3], 1e-6)
    assert_allclose(ageing.next_state(at)["estimate"][0, 1], life[6], 1e-6)
    assert ageing.first_passage("ill", at)["estimate"][0] == np.inf
    later = ageing.rates(at, times=[0, 5])["estimate"][1]
    assert_allclose(later, ageing.rates({"age": 60})["estimate"])


def test_predictions_average_over_people(ageing):
    people = pd.DataFrame({"age": [50, 70, 70]})
    expected = (solve(ageing, 50, 5) + 2 * solve(ageing, 70, 5)) / 3
    assert_allclose(
        ageing.transition_probabilities(5, at=people)["estimate"][0], expected[:3], 1e-6
    )


def test_change_points_move_predictions():
    fit = study_model(formula="1", change_points=[4]).fit()
    rates = -fit.rates(times=[0, 4])["estimate"][:, 1, 1].values
    stay = fit.transition_probabilities([7, 3])["estimate"][:, 1, 1]
    assert_allclose(stay, np.exp([-4 * rates[0] - 3 * rates[1], -3 * rates[0]]))


def test_bounds_are_fixed_and_follow_the_level(ageing):
    wide, narrow = (ageing.transition_probabilities(5, level=level) for level in (0.95, 0.5))
    assert wide.equals(ageing.transition_probabilities(5))
    assert wide["lower"][0, 0] < narrow["lower"][0, 0] < narrow["upper"][0, 0] < wide["upper"][0, 0]


def test_prevalence_follows_the_data(ageing):
    shares = ageing.prevalence([0, 4, 8])
    assert_allclose(shares["estimate"].sum("state"), 1)
    assert_allclose(
        shares["observed"].sel(state="dead"), shares["estimate"].sel(state="dead"), atol=0.03
    )


@pytest.mark.parametrize(
    "ask, text",
    [
        (lambda fit: fit.rates({"agee": 3}), "Did you mean 'age'"),
        (lambda fit: fit.transition_probabilities(1, start=2), "before the start"),
        (lambda fit: fit.transition_probabilities(1, at={"years": 2}), "start="),
        (lambda fit: fit.first_passage("gone"), "'gone'"),
        (lambda fit: fit.transition_probabilities(1, step=1e-9), "limit"),
    ],
)
def test_bad_questions(ageing, ask, text):
    with pytest.raises(pmm.ModelError, match=text):
        ask(ageing)


@pytest.mark.parametrize(
    "options",
    [{}, {"exact_times": True}, {"misclassified": ["well -> ill"], "known_state": "first"}],
    ids=["panel", "exact", "misclassified"],
)
def test_simulated_data_give_back_their_parameters(options):
    plan = pd.DataFrame({"subject": np.repeat(range(3000), 6), "years": np.tile(range(6), 3000)})
    plan = plan.assign(state="well", age=plan["subject"] % 5, first=plan["years"] == 0)
    model = study_model(plan, **options)
    truth = dict(zip(model.parameter_names, [-1.5, 0.1, -2.5, -0.2, -1.0, 0.0, -2.0]))
    data = model.simulate(truth, seed=3)
    assert data.equals(model.simulate(truth, seed=3))
    table = study_model(data, **options).fit().summary()
    assert (abs(table["estimate"] - pd.Series(truth)) < 3.5 * table["se"]).all()


@pytest.mark.slow
def test_intervals_cover():
    model, covered = study_model(), []
    truth = model.fit().params
    for seed in range(200):
        table = study_model(model.simulate(truth, seed=seed)).fit().summary()
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    assert 0.92 < np.mean(covered) < 0.98


def test_plots():
    formulas = dict(zip(ARROWS, ["s(years, k=5)", "1", "te(years, age, k=3)"]))
    fit = pmm.MultiStateModel(formulas, pmm.datasets.simulated_study(), **STUDY).fit("efs")
    assert len(fit.plot().lines) == 6
    assert [ax.get_title() for ax in fit.plot_rates()] == ARROWS
    assert len(fit.plot_transition_probabilities()) == len(fit.plot_smooths()) == 2
    assert len(fit.plot_occupancy().collections) == 3
