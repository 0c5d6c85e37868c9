# %% [markdown]
# # Does the Markov assumption hold?
#
# 305 patients with psoriatic arthritis were seen at a clinic, and their damaged joints were
# counted: none (state 1), 1 to 4 (2), 5 to 9 (3), or 10 or more (4). Damage never heals. A Markov
# model says that the chance of moving on does not depend on how long a patient has been in a state.
# Is that so?

# %%
import matplotlib.pyplot as plt
import numpy as np

import pmc_markov as pmm

psor = pmm.datasets.psor()
arrows = ["1 -> 2", "2 -> 3", "3 -> 4"]
columns = {"subject": "ptnum", "time": "months", "state": "state"}
markov = pmm.MultiStateModel(arrows, psor, **columns).fit()
markov.model.plot_diagram()
print(markov.sojourn_times().to_pandas())

# %% [markdown]
# ## Check the fit
#
# Compare the moves between visits with the numbers that the model expects. Interval group 1 holds
# the shorter gaps between visits, and group 2 the longer.

# %%
test = markov.goodness_of_fit(time_groups=1, interval_groups=2)
print(test)
print(test.attrs["table"].query("source == '1'").round(1))

# %% [markdown]
# The model fails. Far too many patients left state 1 after a short gap, and too few after a long
# one. That is what happens if the risk is highest early in a stay.
#
# ## Let time in the state matter
#
# Give the stay in state 1 a gamma distribution. Its *shape* is 1 under the Markov assumption, and
# below 1 if the risk falls with time. Two free phases are another way to say the same.
# We count each stay from the patient's first visit, and `entered` says so.

# %%
columns["entered"] = columns["time"]
gamma = pmm.MultiStateModel(arrows, psor, **columns, sojourn={1: "gamma"}).fit()
phases = pmm.MultiStateModel(arrows, psor, **columns, sojourn={1: 2}).fit()
print(np.exp(gamma.summary().loc["1: log_shape", ["estimate", "lower", "upper"]]))
print(pmm.likelihood_ratio(markov, gamma))
print(pmm.compare(markov=markov, gamma=gamma, phases=phases))

# %% [markdown]
# The shape is about 0.6. Its interval is only approximate, and just reaches 1; the likelihood-ratio
# test is the better guide, and it rejects the Markov assumption (p = 0.014). Both models also have
# a lower, which is better, AIC. Here is what that does to the chance of staying free of damage.

# %%
times = np.linspace(0, 30, 61)
_, ax = plt.subplots()
for name, fit in {"Markov": markov, "gamma stay": gamma}.items():
    staying = fit.staying(times).sel(state="1")
    ax.plot(times, staying["estimate"], label=name)
    ax.fill_between(times, staying["lower"], staying["upper"], alpha=0.2)
ax.set(xlabel="time in state 1", ylabel="chance of still being there")
ax.legend()

# %% [markdown]
# Some patients are damaged early, and the rest stay well for longer than the Markov model says.
#
# Two cautions. A stay is counted from the first visit, and some patients had been ill before it.
# And the gain in log-likelihood is small beside the misfit in the table of moves. Patients who get
# worse probably come back sooner, which gives the same pattern; no model here allows for that.
