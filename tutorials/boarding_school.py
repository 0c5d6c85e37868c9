# %% [markdown]
# # Influenza at a boarding school: a particle filter with a gradient
#
# In 1978 one boy brought influenza back to a school of 763. We know how many were in bed each day.
# How many others did each case infect? Chance matters when an outbreak starts from one case, so the
# model is stochastic, and a particle filter estimates its likelihood.
#
# The filter's gradient follows the draft *ADPF for overdispersed continuous-time Markov chains*.
# Its MOP filter differentiates through a particle's path, and DOP through the chances of its moves,
# as whole numbers need. PPOP joins the two, for compartments whose rates are noisy. Our Op is PPOP,
# which is DOP here, since these rates have no noise. The draft has no numerical results, so we
# check against an exact calculation instead.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

outbreak = pmm.CompartmentModel(
    {"S -> I": "beta * I / N", "I -> R": "gamma"},
    initial={"S": 762, "I": 1, "R": 0},
    observe={"in_bed": "Poisson(rho * I + 0.01)"},
    data=pmm.datasets.boarding_school(),
    time="day",
    dt=1 / 12,
    constants={"N": 763},
    bounds={"rho": (0, 1)},
)

# %% [markdown]
# ## The PyMC model
#
# We know more of the days spent in bed, and of the ratio R0, than of the rates themselves. So the
# priors go on those. Most boys who were ill were in bed: their share is `rho`.

# %%
with pm.Model() as model:
    r0 = pm.LogNormal("r0", np.log(3), 0.5)
    days = pm.LogNormal("days", np.log(3), 0.5)
    rho = pm.Beta("rho", 9, 2)
    outbreak.observe("cases", {"beta": r0 / days, "gamma": 1 / days, "rho": rho}, particles=400)

# %% [markdown]
# ## The mode, and Fisher errors
#
# `find_MAP` climbs a smooth stand-in for the filter, and ends near the mode. From there `laplace`
# runs many filters, and takes the mode and the information from their values and gradients.

# %%
point = pm.find_MAP(model=model, progressbar=False)
print({name: point[name].round(3).item() for name in ("r0", "days", "rho")})
fit = pmm.laplace(model, start=point, seed=1)
print(fit)

# %% [markdown]
# ## What `alpha` does to the gradient
#
# Each particle carries a weight, whose derivative is the gradient. At every report that weight is
# raised to the power `alpha`. At 1 nothing is forgotten, and the gradient is right on average as
# the particles grow many. Lower values forget the past, which is steadier but biased.
#
# This school is small enough for a forward pass over every pair of S and I. At the parameters
# below, that gives a log-likelihood of -63.99, and a slope by `gamma` of -83.4.

# %%
params = {"beta": 1.9, "gamma": 0.5, "rho": 0.92}
print(f"The filter's log-likelihood: {outbreak.log_likelihood(params, particles=50_000):.2f}")
slopes = pd.DataFrame(
    {
        alpha: [outbreak.filter(params, 1000, seed, alpha).gradient["gamma"] for seed in range(100)]
        for alpha in (0, 0.5, 0.8, 0.9, 1)
    }
)
ax = plt.subplots(layout="constrained")[1]
ax.errorbar(
    slopes.columns, slopes.mean(), slopes.std(), fmt="o", label="mean and sd of 100 filters"
)
ax.axhline(-83.4, color="k", linestyle=":", label="exact")
ax.set(xlabel="alpha", ylabel="slope of the log-likelihood by gamma")
ax.legend()

# %% [markdown]
# `laplace` always uses 1, since a bias would move the mode. For a sampler, `alpha` is an argument
# of `ParticleLikelihood`. There it changes only the speed, and never the posterior.
#
# ## The posterior
#
# The filter's seed is a variable of the model. `ParticleNUTS` updates it by Metropolis, and the
# parameters by NUTS given the seed, so the posterior is exact with any number of particles.
# `pm.sample` would choose this step by itself. It would then also try a random walk, which with
# three parameters moves further for its cost. We keep NUTS, to see the gradient at work.
# Its trees are cut short on purpose, since the filter's noise soon spoils a long one. For the same
# reason a step may now and then diverge, where every particle has lost the data.

# %%
with model:
    step = pmm.ParticleNUTS(keep_nuts=True, max_treedepth=3)
    idata = pm.sample(
        1000, tune=300, chains=2, cores=1, step=step, random_seed=1, progressbar=False
    )
print(az.summary(idata, var_names=["r0", "days", "rho"]))
stats = idata.sample_stats
print("Divergences:", int(stats["diverging"].sum()))
print(f"New seeds accepted: {float(stats['seed_acceptance'].mean()):.0%}")

# %% [markdown]
# The draws behind the Fisher errors lie close to the posterior. They differ most for `rho`, which
# is near its bound, so that its mode is above its mean.

# %%
axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")[1]
for ax, name in zip(axes, ("r0", "days", "rho"), strict=True):
    bins = ax.hist(idata.posterior[name].values.ravel(), 30, density=True, label="posterior")[1]
    approximate = fit.idata.posterior[name].values.ravel()
    ax.hist(approximate, bins, density=True, histtype="step", linewidth=2, label="laplace")
    ax.set(xlabel=name, yticks=[])
axes[0].legend()

# %% [markdown]
# ## Questions
#
# `from_idata` turns either set of draws into a fit. The first plot sets each day's count against
# what was forecast from the days before. A few fall outside the band: the real outbreak ended more
# abruptly than a constant rate of recovery allows. The second shows how many others a case would
# infect, as the susceptible boys ran out. `outbreak.fit()` and `outbreak.sample()` are shortcuts
# to such a fit.

# %%
answers = outbreak.from_idata(fit.idata, "cases")
answers.plot_forecast_check()
answers.plot_reproduction_number(infected=["I"], smoothed=True)
