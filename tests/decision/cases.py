"""The teaching models of health economics.

Sick-Sicker and its inputs are from the DARTH workgroup's tutorials (Alarid-Escudero et al., 2023,
Medical Decision Making 43:3 and 43:21; MIT licence).
"""

import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

# US death rates in 2015, at the ages 25 to 100, as the tutorials use them.
DEATH_RATES = [
    0.001014, 0.000999, 0.00107, 0.001087, 0.001162, 0.001167, 0.001213, 0.001289, 0.001331,
    0.001375, 0.00142, 0.00149, 0.00155, 0.001616, 0.001657, 0.001747, 0.001902, 0.002052,
    0.002173, 0.002395, 0.002559, 0.002807, 0.003023, 0.003349, 0.003712, 0.004085, 0.00449,
    0.004905, 0.005364, 0.005806, 0.006253, 0.006775, 0.007395, 0.007895, 0.008418, 0.008974,
    0.009666, 0.010456, 0.011384, 0.011838, 0.012667, 0.013593, 0.0147, 0.015732, 0.01734,
    0.018758, 0.020967, 0.022917, 0.024913, 0.026767, 0.029707, 0.032412, 0.035982, 0.039238,
    0.043595, 0.048727, 0.053735, 0.059911, 0.066618, 0.074051, 0.08219, 0.090754, 0.103968,
    0.115093, 0.124341, 0.137872, 0.154177, 0.172393, 0.1941, 0.212654, 0.243752, 0.259087,
    0.287781, 0.316429, 0.339149, 0.367247,
]  # fmt: skip
LIFE_TABLE = pd.DataFrame({"time": range(76), "mu": DEATH_RATES})
ARROWS = {
    "H -> S1": "(1 - dH) * p_HS1", "S1 -> H": "(1 - dS1) * p_S1H", "S1 -> S2": "(1 - dS1) * p_S1S2",
    "H -> D": "dH", "S1 -> D": "dS1", "S2 -> D": "1 - exp(-mu * hr_S2)",
}  # fmt: skip
DEATHS = {"dH": "1 - exp(-mu)", "dS1": "1 - exp(-mu * hr_S1)"}
INPUTS = {
    "r_HS1": 0.15, "r_S1H": 0.5, "r_S1S2": 0.105, "hr_S1": 3, "hr_S2": 10, "hr_B": 0.6,
    "c_H": 2000, "c_S1": 4000, "c_S2": 15000, "c_A": 12000, "c_B": 13000, "drug": 0,
    "u_H": 1, "u_S1": 0.75, "u_S2": 0.5, "u_A": 0.95,
}  # fmt: skip
# The tutorials call these Simpson's weights, though they have the 4/3 at even times.
WEIGHTS = np.r_[1, np.tile([2, 4], 37), 1] / 3


def sick_sicker(by_age=False, correction=WEIGHTS, **options):
    define = DEATHS | {f"p_{move}": f"1 - exp(-r_{move})" for move in ("HS1", "S1H", "S1S2")}
    mortality = {"covariates": LIFE_TABLE} if by_age else {"constants": {"mu": 0.002}}
    model = pmm.StateTransitionModel(ARROWS, initial={"H": 1}, define=define, **mortality)
    a, b = {"u_S1": "u_A", "drug": "c_A"}, {"r_S1S2": "r_S1S2 * hr_B", "drug": "c_B"}
    strategies = {"SoC": {}, "A": a, "B": b, "AB": a | b | {"drug": "c_A + c_B"}}
    costs = {"H": "c_H", "S1": "c_S1 + drug", "S2": "c_S2 + drug"}
    effects = {"H": "u_H", "S1": "u_S1", "S2": "u_S2"}
    if by_age:
        costs |= {"H -> S1": 1000, "H -> D": 2000, "S1 -> D": 2000, "S2 -> D": 2000}
        effects |= {"H -> S1": -0.01}
    options = {"until": 75, "correction": correction, "params": INPUTS} | options
    return pmm.cost_effectiveness(model, strategies, costs, effects, **options)


def uncertain_inputs():
    rates = {"mu": (20, 10000), "r_HS1": (30, 200), "r_S1H": (60, 120), "r_S1S2": (84, 800)}
    ratios = {"hr_S1": (3, 0.01), "hr_S2": (10, 0.02), "hr_B": (0.6, 0.02)}
    costs = {"c_H": (100, 20), "c_S1": (177.8, 22.5), "c_S2": (225, 66.7)}
    costs |= {"c_A": (73.5, 163.3), "c_B": (86.2, 150.8)}
    utilities = {"u_H": (200, 3), "u_S1": (130, 45), "u_S2": (230, 230), "u_A": (300, 15)}
    return (
        {name: pm.Gamma.dist(*pair) for name, pair in rates.items()}
        | {name: pm.LogNormal.dist(np.log(median), sd) for name, (median, sd) in ratios.items()}
        | {name: pm.Gamma.dist(shape, 1 / scale) for name, (shape, scale) in costs.items()}
        | {name: pm.Beta.dist(*pair) for name, pair in utilities.items()}
    )


def calibration(**options):
    """The targets are darthpack's: shares of 500 simulated people, with binomial errors."""
    count = np.array([489, 467, 380, 162, 231, 193, 75, 147, 147])
    total = np.r_[500, 500, 500, count[:6]]
    share = count / total
    targets = pd.DataFrame({"time": [10, 20, 30] * 3, "value": share})
    targets["se"] = np.sqrt(share * (1 - share) / total)
    targets["state"] = np.repeat(["H + S1 + S2", "S1 + S2", "S2"], 3)
    targets["among"] = np.repeat([None, "H + S1 + S2", "S1 + S2"], 3)
    given = {
        "constants": {"p_HS1": 0.15, "p_S1H": 0.5},
        "bounds": {"p_S1S2": (0.01, 0.5), "hr_S1": (1, 4.5), "hr_S2": (5, 15)},
        "covariates": LIFE_TABLE,
        "targets": targets,
    }
    return pmm.StateTransitionModel(ARROWS, initial={"H": 1}, define=DEATHS, **given | options)
