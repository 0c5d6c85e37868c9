# %% [markdown]
# # A small study and a large survey
#
# A study followed 80 people, so it says little about each rate. A survey of a large cohort gives
# precise shares, but cannot tell who died after falling ill. One PyMC model joins the two through
# the rates that they share. Both data sets are simulated here.

# %%
import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

arrows = ["well -> ill", "well -> dead", "ill -> dead"]
formulas = dict.fromkeys(arrows, "1")
truth = pd.Series(np.log([0.15, 0.03, 0.3]), [f"{arrow}: Intercept" for arrow in arrows])
columns = {"subject": "subject", "time": "years", "state": "state", "exact_entry": ["dead"]}
visits = pmm.MultiStateModel(formulas, pmm.datasets.simulated_study(80), **columns)
study = pmm.MultiStateModel(formulas, visits.simulate(truth, seed=1), **columns)

states = ["well", "ill", "dead"]
guess = pd.DataFrame([[-0.2, 0.1, 0.1], [0, -0.1, 0.1], [0, 0, 0]], states, states)
options = {"initial": {"well": 1}, "continuous": True}
planned = pd.DataFrame({"time": [2, 4, 6, 8, 10], "state": "ill", "count": 0, "total": 2000})
targets = pmm.CohortModel(guess, formulas, targets=planned, **options).simulate(truth, seed=1)
survey = pmm.CohortModel(guess, formulas, targets=targets, **options)

# %% [markdown]
# In continuous time, the coefficients of both models are log rates, and they have the same names.
# `observe` adds each likelihood to our own model.

# %%
with pm.Model(coords={"rate": study.parameter_names}):
    log_rates = pm.Normal("log_rates", -2, 1.5, dims="rate")
    params = {name: log_rates[k] for k, name in enumerate(study.parameter_names)}
    study.observe("visits", params)
    survey.observe("survey", params)
    idata = pm.sample(
        1000, chains=4, cores=1, nuts_sampler="pymc", random_seed=1, progressbar=False
    )

# %% [markdown]
# `from_idata` turns the draws into a fit of either model, which answers its usual questions. The
# survey narrows the rates of falling ill and of dying after it.

# %%
joint = study.from_idata(idata, "visits")
print(pd.DataFrame({"study alone": study.fit().summary()["se"], "both": joint.summary()["se"]}))
print(joint.transition_probabilities(5)["estimate"].to_pandas().round(2))
survey.from_idata(idata, "survey").plot()
