"""A small model of each family, and a question that its fit answers."""

import functools

import numpy as np
import pandas as pd

import pmc_markov as pmm
from tests.cohort.cases import two_states
from tests.compartment.cases import small
from tests.multistate import studies
from tests.multistate.cases import ARROWS, STUDY
from tests.simulator.cases import regression


def multistate():
    data = pmm.datasets.simulated_study(60)
    data["site"] = pd.Categorical(data["subject"].mod(2).map({0: "<b>north", 1: "<i>south"}))
    formulas = dict(zip(ARROWS, ["s(age, k=4)", "site", "center(age)"]))
    return pmm.MultiStateModel(formulas, data, **STUDY, shared={"site": ARROWS[1:2]})


def cohort(**options):
    targets = pd.DataFrame({"time": [2, 4, 6, 8] * 2, "count": [11, 19, 28, 33, 20, 38, 45, 60]})
    targets = targets.assign(state="I", total=100, town=["a"] * 4 + ["b"] * 4)
    targets = targets if options else targets.head(4)
    return pmm.CohortModel(
        two_states(), {"S -> I": "scale(time)"}, initial={"S": 1}, targets=targets, **options
    )


def transitions():
    targets = {"time": [2, 4, 6, 8], "state": "I", "count": [11, 19, 28, 33], "total": 100}
    covariates = {"time": [0, 4], "mu": [0.01, 0.02]}
    arrows, bounds = {"S -> I": "p * (1 - mu)", "S -> D": "mu"}, {"p": (0, 0.5)}
    return pmm.StateTransitionModel(
        arrows, initial={"S": 1}, bounds=bounds, covariates=covariates, targets=targets
    )


def state_space():
    data = {"time": range(1, 9), "y": [0.3, -0.4, 0.8, 1.9, 0.9, 2.6, 1.2, 0.1]}
    return pmm.StateSpaceModel(
        {"x": 0}, {"x": "Normal(x, sigma)"}, {"y": "Normal(x, 0.5)"}, data=data, time="time"
    )


# The model, the options of a quick fit, and the question.
FAMILIES = {
    "multistate": (multistate, {}, lambda fit: fit.transition_probabilities(5, at={"age": 70})),
    "cohort": (cohort, {}, lambda fit: fit.occupancy([3, 12])),
    "groups": (lambda: cohort(group="town"), {}, lambda fit: fit.occupancy([3, 12])),
    "cycle": (
        lambda: pmm.CycleModel([[80, 20], [15, 85]], 3),
        {},
        lambda fit: fit.transition_probabilities(2),
    ),
    "transitions": (transitions, {}, lambda fit: fit.time_in_states(12)),
    "generator": (
        lambda: pmm.GeneratorModel([[80, 20], [15, 85]], 3),
        {},
        lambda fit: fit.transition_probabilities(2),
    ),
    "compartment": (
        lambda: small(constants={"N": 40, "rho": 0.73}),
        {"seed": 1, "particles": 1000},
        lambda fit: fit.forecast([12]),
    ),
    "state_space": (state_space, {"seed": 1, "particles": 1000}, lambda fit: fit.states()),
    "simulator": (regression, {"budget": 600}, lambda fit: fit.corrected.to_xarray().to_dataset()),
}


def towns():
    dates = pd.date_range("2021-03-14", periods=6, freq="W")
    data = {"town": ["a"] * 6 + ["b"] * 6, "date": [*dates] * 2, "tested": 200}
    data["y"] = [31, 22, 21, 12, 11, 6, 60, 49, 33, 30, 19, 16]
    return pmm.CompartmentModel(
        {"I -> R": "g * exp(x)"}, initial={"I": "N", "R": 0}, latent={"x": (0, "Normal(x, 0.02)")},
        observe={"y": "Binomial(tested, rho * flow(I, R) / N)"}, define={"stay": "exp(-x) / g"},
        data=pd.DataFrame(data).drop(index=2), time="date", time_unit="weeks", dt=0.5, period=1,
        known=["tested"], group="town", specific=["rho"], constants={"N": {"a": 900, "b": 2000}},
    )  # fmt: skip


def hidden():
    options, random = ("sojourn", "outcomes", "follow_up"), np.random.default_rng(2)
    people = studies.recruit(options, 200, random)
    return studies.model(options, studies.table(options, studies.truth(options), people, random))


# The same, for options that change what a fit holds. They are fitted and saved, but not sampled.
SAVED_KINDS = FAMILIES | {
    "towns": (towns, {"seed": 1, "particles": 200}, lambda fit: fit.forecast(["2021-04-25"])),
    "hidden": (hidden, {"covariance": "robust"}, lambda fit: fit.staying([1, 2])),
}


@functools.cache
def fitted(family):
    """A family's quick fit. Fits are frozen, so every test can share it."""
    build, options, _ = SAVED_KINDS[family]
    return build().fit(**options)
