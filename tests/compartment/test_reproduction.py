"""Reproduction numbers, against closed forms and against whether outbreaks grow."""

import numpy as np
import pytest

import pmc_markov as pmm
from tests.compartment.cases import SIR
from tests.compartment.structured import ages
from tests.compartment.test_strata import CONTACTS, SIZES, TRUTH


def large(flows=SIR, **options):
    given = {"initial": {"S": "N - 10000", "I": 10_000, "R": 0}, "constants": {"N": 10**8}}
    return pmm.CompartmentModel(flows, observe={"y": "Poisson(I)"}, **given | options)


@pytest.mark.parametrize("beta, gamma", [(0.19, 0.2), (0.3, 1 / 3), (0.175, 0.2)])
def test_one_divides_growth_from_decline_whatever_the_step(beta, gamma):
    """beta / gamma is under 1 in all three."""
    model, params = large(dt=1), {"beta": beta, "gamma": gamma}
    number = model.reproduction_number(params, infected=["I"])
    assert number == pytest.approx(beta / -np.expm1(-gamma), 1e-3)
    assert (model.simulate(params, 1, True, times=[60])["I"].item() > 10_000) == (number > 1)


def test_a_latent_stage_with_deaths():
    flows = {"S -> E": "beta * I / (S + E + I)", "E -> I": "a", "E ->": "mu", "I ->": "gamma + mu"}
    model = large(flows, initial={"S": 1e6, "E": 0, "I": 1}, constants=None, deterministic=True)
    params = {"beta": 2, "a": 0.3, "gamma": 0.5, "mu": 0.1}
    assert model.reproduction_number(params, ["E", "I"]) == pytest.approx(2 * 0.75 / 0.6, 1e-5)
    with pytest.raises(pmm.ModelError, match="Name every compartment"):
        model.reproduction_number(params, ["I"])


def test_ages():
    shares = (SIZES - 10).to_numpy()[:, None] / SIZES.to_numpy()
    radius = max(np.linalg.eigvals(TRUTH["q"] * shares * CONTACTS.to_numpy()))
    for deterministic, stay in ((True, 1 / 0.4), (False, 0.5 / -np.expm1(-0.2))):
        model = ages(None, CONTACTS, SIZES, deterministic=deterministic)
        assert model.reproduction_number(TRUTH, ["E", "I"]) == pytest.approx(radius * stay, 2e-3)


@pytest.mark.parametrize("infected, cause", [(["X"], "'X'"), (["R"], "infect nobody")])
def test_the_infected_must_infect(infected, cause):
    with pytest.raises(pmm.ModelError, match=cause):
        large(dt=1).reproduction_number({"beta": 1, "gamma": 1}, infected)
