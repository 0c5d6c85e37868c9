# %% [markdown]
# # Calibrating an opioid model, and asking "what if"
#
# Experts gave monthly probabilities between seven states (Eskandari et al.). We let three arrows
# depend on covariates, and calibrate them to yearly targets. The real covariates and targets are
# not public, so **everything below is simulated**, and says nothing about real policy.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pmc_markov as pmm

matrix, initial = pmm.datasets.opioid_matrix(), pmm.datasets.opioid_initial()
covariates = pmm.datasets.simulated_opioid_covariates()
formulas = {
    "OUD -> OD": "fentanyl + naloxone",
    "NU -> PU": "prescribing",
    "OUD -> T": "buprenorphine",
}


def county(targets):
    return pmm.CohortModel(
        matrix, formulas, initial=initial.loc["A"], covariates=covariates, targets=targets
    )


# %% [markdown]
# Each year has a count of overdose deaths, and a survey of those with the disorder or in treatment.

# %%
years = np.arange(12, 145, 12)
deaths = pd.DataFrame(
    {"time": years, "since": years - 12, "state": "OUD -> OD", "count": 0, "total": 10**6}
)
surveys = [pd.DataFrame({"time": years, "state": s, "value": 0, "se": 3e-4}) for s in ("OUD", "T")]
plan = county(pd.concat([deaths, *surveys]))
truth = pd.Series([-7.0, 0.4, -0.2, -4.6, 0.25, -5.1, 0.3], plan.parameter_names)
targets = plan.simulate(truth, seed=1)

fit = county(targets).fit()
print(fit.summary().assign(truth=truth))
print(fit.goodness_of_fit())
fit.plot()

# %% [markdown]
# Deaths alone would not have been enough. The fit warns, and says which coefficients are open.

# %%
print(county(targets.head(12)).fit().identifiability()[["standardised_se", "status"]])

# %% [markdown]
# ## What if naloxone had been at its last year's level all along?
#
# A forecast needs the covariates' future. Here they stay as they were in the last year.

# %%
future = pd.concat([covariates, covariates.tail(1).assign(time=168)])
figure, ax = plt.subplots(layout="constrained")
scenarios = {
    "as it was": future,
    "early naloxone": future.assign(naloxone=future["naloxone"].iloc[-1]),
}
for name, scenario in scenarios.items():
    dead = 1e5 * fit.occupancy(range(169), at=scenario).sel(state="OD")
    ax.plot(dead["time"], dead["estimate"], label=name)
    ax.fill_between(dead["time"], dead["lower"], dead["upper"], alpha=0.2)
ax.axvline(144, color="0.6", linestyle=":", label="forecast from here")
ax.set(xlabel="month", ylabel="overdose deaths so far, per 100,000")
ax.legend()
