# %% [markdown]
# # Heart transplants: one likelihood, three routes
#
# 622 patients had an angiogram about once a year. It shows no vasculopathy (state 1), a mild one
# (2) or a severe one (3). Moves between visits are unseen, but a death (4) has its exact date.

# %%
import arviz as az
import numpy as np
import pymc as pm

import pmc_markov as pmm

cav = pmm.datasets.cav()
arrows = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
columns = {"subject": "PTNUM", "time": "years", "state": "state", "exact_entry": [4]}
model = pmm.MultiStateModel(arrows, data=cav, **columns)
print(model.observed_moves())

# %% [markdown]
# Some patients go from 1 to 3 between two visits. That needs no arrow: they passed through 2.
#
# ## Maximum likelihood

# %%
fit = model.fit()
print(fit)
print(fit.sojourn_times().to_dataframe())
print(fit.transition_probabilities(10)["estimate"].to_pandas())
print(fit.time_in_states(np.inf).sel(source="1").to_dataframe())
fit.plot()

# %% [markdown]
# Does the donor's age matter? Give the arrows out of state 1 a formula.

# %%
formulas = dict.fromkeys(arrows, "1") | {"1 -> 2": "dage", "1 -> 4": "dage"}
by_donor = pmm.MultiStateModel(formulas, data=cav, **columns).fit()
print(by_donor.hazard_ratios().to_dataframe())
print(pmm.compare(constant=fit, by_donor=by_donor))
by_donor.plot_transition_probabilities(at={"dage": 50})

# %% [markdown]
# ## PyMC's optimiser
#
# With flat priors the mode is the same maximum. `pmm.laplace(flat)` would add standard errors.

# %%
flat = model.to_pymc(priors="flat")
mode = pm.find_MAP(model=flat, progressbar=False)
print("Largest difference from fit():", np.abs(mode["params"] - fit.params).max())

# %% [markdown]
# ## NUTS
#
# `print(model)` shows the default priors. A posterior answers the same questions as a fit. This
# run is short; the default is four chains.

# %%
print(model)
post = model.sample(seed=1, chains=2, tune=400, progressbar=False)
print(az.summary(post.idata, var_names=["params"]))
print(az.loo(post.idata))
print(post.first_passage(to=4).to_dataframe())
post.plot_occupancy()
