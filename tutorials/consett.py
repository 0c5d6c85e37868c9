# %% [markdown]
# # Measles in Consett: from a fit to a profile to a posterior
#
# Consett had 38,000 people in 1948, and one outbreak of measles. We do not know what share of
# them, `eta`, could catch it, nor what share of cases, `rho`, were reported. The model is that of
# King and Ionides; the reports are from Korevaar, Metcalf and Grenfell (2020).

# %%
import warnings

import matplotlib.pyplot as plt
import pymc as pm

import pmc_markov as pmm

cases = [0, 0, 2, 0, 3, 0, 1, 0, 2, 4, 2, 4, 7, 34, 35, 22, 18, 75, 43, 47, 44, 63, 49, 17, 19, 16]
cases += [1, 2, 0, 1, 1, 1, 1, 1, 4, 1, 0, 1, 0, 0, 0, 0]
model = pmm.CompartmentModel(
    {"S -> I": "beta * I / N", "I -> R": "mu_IR"},
    initial={"S": "eta * N", "I": 1, "R": "(1 - eta) * N"},
    observe={"cases": "NegativeBinomial(rho * flow(I, R), k)"},
    data={"week": range(1, 43), "cases": cases},
    time="week",
    dt=1 / 7,
    constants={"N": 38000, "k": 10, "mu_IR": 2},
    bounds={"rho": (0, 1), "eta": (0, 1)},
)

# %% [markdown]
# The fit checks each interval against the likelihood at its ends. Here it finds the likelihood far
# flatter than the standard errors say, so it widens the intervals, and warns.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fit = model.fit({"beta": 15, "rho": 0.5, "eta": 0.06}, seed=2)
print(fit, *(warning.message for warning in caught), sep="\n")
fit.plot()

# %% [markdown]
# A profile shows why. It holds `eta` at each value and refits the rest. Twice the susceptibles,
# with half the transmission and half the reporting, give almost the same reports.

# %%
profile = fit.profile("eta", [0.15, 0.2, 0.3, 0.6, 0.99])
print(profile, profile.attrs["interval"], sep="\n")
_, ax = plt.subplots()
ax.errorbar(profile.index, profile["log_likelihood"], 2 * profile["se"], fmt="o-")
ax.axhline(fit.log_likelihood - 1.92, color="k", linestyle=":", label="95% threshold")
ax.set(xlabel="eta", ylabel="profile log-likelihood")
ax.legend()

# %% [markdown]
# The data set only a lower limit, so the rest must come from what else we know. With priors, the
# posterior lies along the same ridge. Two chains are run here; the default is four.

# %%
priors = {"beta": pm.LogNormal.dist(1.5, 1), "rho": pm.Beta.dist(1, 1), "eta": pm.Beta.dist(2, 2)}
posterior = model.sample(priors=priors, seed=1, start=fit.params, chains=2, progressbar=False)
print(posterior)
draws = posterior.idata.posterior
_, ax = plt.subplots()
ax.plot(draws["eta"].values.ravel(), draws["beta"].values.ravel(), ".", ms=2, alpha=0.4)
ax.set(xlabel="eta", ylabel="beta")
