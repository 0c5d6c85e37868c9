# %% [markdown]
# # Calibrating an opioid model, and asking "what if"
#
# This follows *Calibrating Covariate-Dependent Discrete-Time Markov Chain Models of Disease
# Progression to Prevalence Target Data*, by Eskandari, Lamperski, Roberts, Krauland, Kumar, Nataraj
# and Rikard. In their covariate-dependent chain, the **CD-DTMC**, experts give monthly chances
# between seven states, and some arrows then vary with covariates. In Model 3 these lead from opioid
# use disorder (OUD) to overdose death (OD) and to treatment (T), and from no use (NU) to prescribed
# use (PU).
#
# The matrix and County A's first shares are the paper's. Its covariates are not public, so **our
# covariates and targets are simulated**, and say nothing about real policy. It prints no
# coefficients either, so we compare ours with those that made the data.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

matrix, initial = pmm.datasets.opioid_matrix(), pmm.datasets.opioid_initial()
covariates = pmm.datasets.simulated_opioid_covariates()
formulas = {
    "OUD -> OD": "fentanyl + naloxone",
    "NU -> PU": "prescribing",
    "OUD -> T": "buprenorphine",
}
county = {"initial": initial.loc["A"], "covariates": covariates}

# %% [markdown]
# Each of twelve years has a count of overdose deaths, and a survey of OUD and of treatment. The
# paper minimises squared errors. We give each target a likelihood, binomial or normal.

# %%
years = np.arange(12, 145, 12)
deaths = pd.DataFrame(
    {"time": years, "since": years - 12, "state": "OUD -> OD", "count": 0, "total": 10**6}
)
surveys = [pd.DataFrame({"time": years, "state": s, "value": 0, "se": 3e-4}) for s in ("OUD", "T")]
plan = pmm.CohortModel(matrix, formulas, targets=pd.concat([deaths, *surveys]), **county)
truth = pd.Series([-7.0, 0.4, -0.2, -4.6, 0.25, -5.1, 0.3], plan.parameter_names)
targets = plan.simulate(truth, seed=1)
model = pmm.CohortModel(matrix, formulas, targets=targets, **county)

# %% [markdown]
# ## Calibration
#
# The paper starts its search at the experts' logits, with no effects, and we centre our priors
# there. `observe` adds the targets, with the cohort's exact gradient. `find_MAP` follows that to
# the mode, and `laplace` adds errors from the Fisher information.

# %%
experts = pd.Series(0.0, model.parameter_names)
for arrow in formulas:
    chance = matrix.loc[*arrow.split(" -> ")]
    experts[f"{arrow}: Intercept"] = np.log(chance / (1 - chance))

with pm.Model(coords={"term": model.parameter_names}) as m:
    beta = pm.Normal("beta", experts.to_numpy(), 0.5, dims="term")
    model.observe("targets", beta)

point = pm.find_MAP(model=m, progressbar=False)
mode = pmm.laplace(m, start=point)
print(mode.summary().assign(truth=truth.to_numpy()).round(3))

# %% [markdown]
# Each interval holds the truth. The paper could not recover Model 3 from deaths alone, and we see
# why: on two of the arrows, the errors then grow to 0.3 or more, against the prior's 0.5.

# %%
with pm.Model(coords={"term": model.parameter_names}):
    beta = pm.Normal("beta", experts.to_numpy(), 0.5, dims="term")
    pmm.CohortModel(matrix, formulas, targets=targets.head(12), **county).observe("deaths", beta)
    alone = pmm.laplace()
errors = {"all targets": mode.summary()["se"], "deaths alone": alone.summary()["se"]}
print(pd.DataFrame(errors).round(3))

# %% [markdown]
# ## The posterior
#
# Some coefficients are strongly correlated, so NUTS takes the Laplace covariance as its metric.

# %%
with m:
    step = pm.NUTS(scaling=mode.covariance.to_numpy(), is_cov=True)
    options = {"tune": 300, "chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    idata = pm.sample(500, step=step, initvals={"beta": point["beta"]}, **options)
summary = az.summary(idata, var_names=["beta"], round_to=3)
print(summary[["mean", "sd", "ess_bulk", "r_hat"]])
print("Divergences:", int(idata.sample_stats["diverging"].sum()))

# %% [markdown]
# `from_idata` turns the draws into a fit, which we check against the targets.

# %%
posterior = model.from_idata(idata, "targets")
posterior.plot()

# %% [markdown]
# ## What if naloxone had been at its last year's level all along?
#
# A forecast needs the covariates' future. Here two more years repeat the last.

# %%
future = pd.concat([covariates, *(covariates.tail(1).assign(time=t) for t in (144, 156))])
scenarios = {
    "as it was": future,
    "early naloxone": future.assign(naloxone=future["naloxone"].iloc[-1]),
}
figure, ax = plt.subplots(layout="constrained")
for name, scenario in scenarios.items():
    dead = 1e5 * posterior.occupancy(range(169), at=scenario).sel(state="OD")
    ax.plot(dead["time"], dead["estimate"], label=name)
    ax.fill_between(dead["time"], dead["lower"], dead["upper"], alpha=0.2)
ax.axvline(144, color="0.6", linestyle=":", label="forecast from here")
ax.set(xlabel="month", ylabel="overdose deaths so far, per 100,000")
ax.legend()

# %% [markdown]
# ## The shortcut
#
# `model.fit()` gives maximum likelihood with no PyMC code, and `model.sample()` a posterior under
# default priors. Both answer the same questions.

# %%
print(model.fit().summary().round(3))
