"""The opioid models of Eskandari et al., with simulated covariates."""

import numpy as np
import pandas as pd

import pmc_markov as pmm

FORMULAS = {
    "OUD -> OD": "fentanyl + naloxone",
    "NU -> PU": "prescribing",
    "OUD -> T": "buprenorphine",
}
MODELS = {
    1: {"OUD -> OD": "fentanyl"},
    2: {"OUD -> OD": "fentanyl", "NU -> PU": "prescribing"},
    3: FORMULAS,
}
TRUTH = pd.Series(
    {
        "OUD -> OD: Intercept": -7.0,
        "OUD -> OD: fentanyl": 0.4,
        "OUD -> OD: naloxone": -0.2,
        "NU -> PU: Intercept": -4.6,
        "NU -> PU: prescribing": 0.25,
        "OUD -> T: Intercept": -5.1,
        "OUD -> T: buprenorphine": 0.3,
    }
)
MATRIX, INITIAL = pmm.datasets.opioid_matrix(), pmm.datasets.opioid_initial()
COVARIATES = pmm.datasets.simulated_opioid_covariates()


def opioid(targets, formulas=FORMULAS, **options):
    options = {"initial": INITIAL.loc["A"], "covariates": COVARIATES} | options
    return pmm.CohortModel(options.pop("matrix", MATRIX), formulas, targets=targets, **options)


def exact_targets(states=("OUD", "OD"), formulas=FORMULAS, **options):
    plan = pd.DataFrame(
        [(t, s, 0.5) for t in range(12, 145, 12) for s in states],
        columns=["time", "state", "value"],
    )
    model = opioid(plan, formulas, **options)
    return model.simulate(TRUTH[model.parameter_names], sigma=0)


def noisy(targets, seed, share=0.005):
    se = share * targets["value"]
    return targets.assign(se=se, value=np.random.default_rng(seed).normal(targets["value"], se))


def counties(names, spread=0.15, seed=0):
    """Keyword arguments for a grouped model with noisy targets, and each county's truth."""
    random, plan = np.random.default_rng(seed), exact_targets()
    truth = pd.concat({name: TRUTH + random.normal(0, spread, 7) for name in names})
    initial = INITIAL.iloc[np.arange(len(names)) % 14].set_axis(names)
    covariates = pmm.datasets.simulated_opioid_covariates(names, seed)
    options = {"initial": initial, "covariates": covariates, "group": "county"}
    plan = pd.concat([plan] * len(names)).assign(county=np.repeat(names, len(plan)))
    return options | {
        "targets": noisy(opioid(plan, **options).simulate(truth, sigma=0), seed)
    }, truth


def two_states(p=0.05):
    return pd.DataFrame([[1 - p, p], [0, 1]], ["S", "I"], ["S", "I"])
