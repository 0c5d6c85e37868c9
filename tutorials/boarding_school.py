# %% [markdown]
# # Influenza at a boarding school
#
# In 1978 one boy brought influenza back to a school of 763. We know how many were in bed each day.
# How many others did each case infect? We answer with an ODE, and then with its stochastic twin.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmc_markov as pmm

data = pmm.datasets.boarding_school()


def model(rows, deterministic):
    return pmm.CompartmentModel(
        {"S -> I": "beta * I / N", "I -> R": "gamma"},
        initial={"S": 762, "I": 1, "R": 0},
        observe={"in_bed": "NegativeBinomial(I + 0.01, 1 / spread)"},
        data=rows,
        time="day",
        dt=1 / 12,
        constants={"N": 763},
        deterministic=deterministic,
    )


ode = model(data, deterministic=True)

# %% [markdown]
# ## Priors
#
# We expect about two infectious contacts a day, and a few days in bed. `spread` is how much more
# the counts vary than Poisson ones would. Outbreaks drawn from these priors should cover any that
# we could believe, and they do: some fade out, and some take the whole school.

# %%
priors = {
    "beta": pm.TruncatedNormal.dist(2, 1, lower=0),
    "gamma": pm.TruncatedNormal.dist(0.4, 0.5, lower=0),
    "spread": pm.Exponential.dist(5),
}
random = np.random.default_rng(1)
drawn = random.normal([2, 0.4], [1, 0.5], (200, 2))
ax = plt.subplots()[1]
for beta, gamma in drawn[(drawn > 0).all(axis=1)][:100]:
    path = ode.simulate({"beta": beta, "gamma": gamma, "spread": 0.2}, seed=1, states=True)
    ax.plot(path["day"], path["I"], color="C0", alpha=0.2)
ax.set(xlabel="day", ylabel="ill", title="100 outbreaks from the priors")

# %% [markdown]
# ## The posterior, and a predictive check
#
# The band holds 95% of the counts that the fitted model would give. A count outside it is red.

# %%
posterior = ode.sample(priors=priors, seed=1, progressbar=False)
print(posterior)
posterior.plot_forecast_check()

# %% [markdown]
# ## The stochastic twin
#
# With one case at the start, chance matters: the outbreak may take off a day early or late. The
# same text with `deterministic=False` lets each boy move at random, and a particle filter
# estimates the likelihood. Chance in the outbreak now explains most of what `spread` had to, so
# we hold that small.

# %%
twin = model(data, deterministic=False).fit(posterior.params, seed=1, fixed={"spread": 0.02})
print(twin)
axes = plt.subplots(1, 2, sharey=True, figsize=(9, 3.5), layout="constrained")[1]
for ax, fit, title in zip(axes, (posterior, twin), ("ODE", "stochastic"), strict=True):
    print(title, "R0:", round(fit.model.reproduction_number(fit.params, infected=["I"]), 2))
    fit.plot_reproduction_number(infected=["I"], smoothed=True, ax=ax)
    ax.set_title(title)

# %% [markdown]
# ## What could have been foreseen on day 7?

# %%
early = model(data.head(7), deterministic=True).sample(priors=priors, seed=1, progressbar=False)
ax = np.ravel(early.plot_forecast(range(8, 15)))[0]
ax.plot(data["day"][7:], data["in_bed"][7:], "kx", label="not yet seen")
ax.legend(fontsize="small")
