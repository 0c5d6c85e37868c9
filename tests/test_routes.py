"""For each option, the PyMC graph has the kernel's likelihood, and a saved fit opens whole."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmc_markov as pmm
from tests.cohort.cases import two_states
from tests.cycle.studies import STUDIES
from tests.families import cohort
from tests.multistate.cases import study_model

STUDY = pmm.datasets.simulated_study(60)
DATED = STUDY.assign(
    years=pd.Timestamp("2001-01-01") + pd.to_timedelta(STUDY["years"] * 365, unit="D")
)
VAGUE = STUDY.assign(
    state=STUDY["state"].mask((STUDY.index % 7 == 0) & (STUDY["state"] != "dead"), "alive"),
    w=STUDY["subject"] % 3 + 1,
)
TARGETS = pd.DataFrame(
    {
        "time": [2, 4, 6, 8, 9, 9],
        "state": ["I", "I", "S -> I", "I", "S", "I"],
        "among": [None, None, "S", "S + I", None, None],
        "value": [0.1, None, 0.06, 0.3, 0.62, None],
        "se": [0.02, None, 0.01, 0.03, 0.02, None],
        "count": [None, 20, None, None, None, 41],
        "total": [None, 100, None, None, None, 100],
    }
)


def two(matrix, formulas, targets=TARGETS, **options):
    return pmm.CohortModel(matrix, formulas, initial={"S": 1}, targets=targets, **options)


MODELS = {
    "dates and change points": lambda: study_model(
        DATED, "1", time_unit="years", change_points=[3]
    ),
    "split intervals": lambda: study_model(STUDY, "years"),
    "hidden states": lambda: study_model(
        VAGUE,
        "1",
        censored={"alive": ["well", "ill"]},
        initial="estimate",
        misclassified={"well -> ill": "age"},
        weights="w",
    ),
    "continuous": lambda: two(two_states() - np.eye(2), {"S -> I": "time"}, continuous=True),
    "tunnels": lambda: two(
        two_states(), {"S -> I": "time_in_state"}, tunnels={"S": 3}, link="softplus"
    ),
    "least squares": lambda: two(
        two_states(), ["S -> I"], TARGETS.dropna(subset="se").drop(columns="se")
    ),
    "a smooth": lambda: two(two_states(), {"S -> I": "s(time, k=4)"}),
    "separate groups": lambda: cohort(group="town"),
    "complete pooling": lambda: cohort(group="town", pooling="complete"),
    "partial pooling": lambda: cohort(group="town", pooling="partial"),
    "gaps and bounds": lambda: pmm.CycleModel(
        {6: STUDIES[1][0], 2.5: np.eye(3) * 50 + 3}, min_stay=0.3
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_routes_and_saving(name, uncompiled, tmp_path):
    model = MODELS[name]()
    with warnings.catch_warnings():
        for category in (pmm.IdentifiabilityWarning, pmm.DataWarning):  # the data are tiny
            warnings.simplefilter("ignore", category)
        fit = model.fit()
    flat = model.to_pymc("flat")
    outputs = [flat.observedlogp, *flat.replace_rvs_by_values([flat["params"]])]
    value, params = flat.compile_fn(outputs, inputs=flat.value_vars)(flat.initial_point())
    noise = {"sigma": fit.sigma} if name == "least squares" else {}
    assert value == pytest.approx(
        model.log_likelihood(pd.Series(params.ravel(), fit.params.index), **noise)
    )
    assert np.isfinite(pm.draw(model.to_pymc().observed_RVs[0], random_seed=0)).all()
    fit.save(tmp_path / "fit")
    loaded = pmm.load(tmp_path / "fit")
    assert loaded.summary().equals(fit.summary())
    assert loaded.model.log_likelihood(fit.params) == model.log_likelihood(fit.params)
