# %% [markdown]
# # Three families in one picture
#
# A panel model, a cohort model and a particle filter. It needs no network: without the
# heart-transplant data, the panel is a simulated study.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pmc_markov as pmm

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")

# %%
if os.environ.get("PMC_MARKOV_DATA"):
    title, data = "Panel: heart transplants", pmm.datasets.cav_illness_death()
    formulas = dict.fromkeys(["1 -> 2", "1 -> 3", "2 -> 3"], "years")
    columns = {"subject": "PTNUM", "exact_entry": [3]}
else:
    title, data = "Panel: a simulated study", pmm.datasets.simulated_study()
    formulas = dict.fromkeys(["well -> ill", "well -> dead", "ill -> dead"], "age")
    columns = {"subject": "subject", "exact_entry": ["dead"]}
fit = pmm.MultiStateModel(formulas, data, time="years", state="state", **columns).fit()
print(title, fit, sep="\n", end="\n\n")
fit.plot(axes[0]).set_title(title)

# %%
title = "Cohort: simulated opioid targets"
matrix, formulas = pmm.datasets.opioid_matrix(), {"OUD -> OD": "fentanyl"}
county = {
    "initial": pmm.datasets.opioid_initial().loc["A"],
    "covariates": pmm.datasets.simulated_opioid_covariates(),
}
plan = pd.DataFrame(
    {"time": range(12, 145, 12), "state": "OUD -> OD", "count": 0, "total": 200_000}
)
plan["since"] = plan["time"] - 12
truth = {"OUD -> OD: Intercept": -7.0, "OUD -> OD: fentanyl": 0.4}
targets = pmm.CohortModel(matrix, formulas, targets=plan, **county).simulate(truth, seed=1)
fit = pmm.CohortModel(matrix, formulas, targets=targets, **county).fit()
print(title, fit, sep="\n", end="\n\n")
fit.plot(axes[1]).set(title=title, xlabel="month", ylabel="overdose deaths per head, by year")

# %%
title = "Particle filter: influenza at a school"
fit = pmm.CompartmentModel(
    {"S -> I": "beta * I / N", "I -> R": "gamma"},
    initial={"S": 762, "I": 1, "R": 0},
    observe={"in_bed": "Poisson(rho * I + 0.01)"},
    data=pmm.datasets.boarding_school(),
    time="day",
    constants={"N": 763, "rho": 0.97},
).fit(start={"beta": 2, "gamma": 0.5}, seed=1, particles=2000)
print(title, fit, sep="\n", end="\n\n")
fit.plot(axes[2]).set_title(title)

# %%
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=110)
print("The picture is in output/demo.png")
