# %% [markdown]
# # Birds that are not seen
#
# A ringed bird that is not seen this spring may be dead, or may have been missed. Capture-recapture
# tells the two apart, from the birds that turn up again. It is a hidden Markov model with the
# states alive and dead. The birds here are simulated, so we know the truth: 75% survive each year,
# and a living bird is seen with a chance of 60%, or of 25% if it nests far from the path.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmc_markov as pmm

random = np.random.default_rng(1)
birds, years = 600, 9
alive = np.cumprod(random.random((birds, years)) < 0.75, axis=1)
far = random.random(birds) < 0.5
seen = 1.0 * (random.random((birds, years)) < alive * np.where(far, 0.25, 0.6)[:, None])
# Each row starts in the year after ringing. Birds that were ringed late have fewer years.
seen[np.arange(years) >= random.integers(4, years + 1, birds)[:, None]] = np.nan

# %% [markdown]
# ## The model
#
# A bird is alive when it is ringed, so a year later its state follows the first row of the matrix.
# The last axis of the emissions is the state, and the dead are never seen. We fit one chance of
# being seen for all the birds, and then one for each kind of nest.


# %%
def model(nest):
    with pm.Model() as built:
        survival = pm.Uniform("survival")
        detection = pm.Uniform("detection", shape=len(set(nest)))[nest, None]
        matrix = pm.math.stack([[survival, 1 - survival], [0, 1]])
        chances = pm.math.stack([detection, pm.math.zeros_like(detection)], axis=-1)
        pmm.HiddenMarkov("seen", matrix[0], matrix, pm.Bernoulli.dist(chances), observed=seen)
    return built


models = {"alike": model(np.zeros(birds, int)), "by nest": model(1 * far)}
fits = {name: pmm.laplace(own) for name, own in models.items()}
print(pmm.compare(**fits).round(1))
print(fits["by nest"].summary().round(3))

# %% [markdown]
# With flat priors `laplace` gives maximum likelihood. `pm.sample` works on the same models.
#
# ## Check it
#
# We draw new histories from each fit, and count the sightings of the far birds. A draw has every
# year, so we blank those that the data lack. One chance for all predicts too many.

# %%
_, axis = plt.subplots()
for name, fit in fits.items():
    idata = fit.idata.isel(draw=slice(200))
    again = pm.sample_posterior_predictive(idata, models[name], random_seed=1, progressbar=False)
    draws = np.where(np.isnan(seen), np.nan, again.posterior_predictive["seen"][0])
    axis.hist(np.nansum(draws[:, far], axis=(1, 2)), bins=20, alpha=0.6, label=name)
axis.axvline(np.nansum(seen[far]), color="black", label="observed")
axis.set(xlabel="sightings of far birds", ylabel="draws")
axis.legend()

# %% [markdown]
# ## Which birds are alive?
#
# The functions in `pmm.math` take each record's log density under each state. After its last
# sighting, a far bird is more likely than a near one to be alive still.

# %%
survival, *detection = fits["by nest"].params
matrix = np.array([[survival, 1 - survival], [0, 1]])
chances = np.array(detection)[1 * far, None, None] * [1, 0]
densities = pm.logp(pm.Bernoulli.dist(chances), np.nan_to_num(seen)[..., None]).eval()
chain = matrix[0], matrix, np.where(np.isnan(seen)[..., None], 0, densities)
living = pmm.math.hidden_state_probabilities(*chain).eval()[..., 0]
print("Bird-years decoded rightly:", (pmm.math.hidden_viterbi(*chain).eval() == 1 - alive).mean())

paths = pm.draw(pmm.math.hidden_sample(*chain), 200, random_seed=1)
low, high = np.percentile((paths == 0).sum(axis=1), [2.5, 97.5], axis=0)
since = np.arange(1, years + 1)
_, axis = plt.subplots()
axis.fill_between(since, low, high, alpha=0.3, label="95% of paths, at the estimates")
axis.plot(since, living.sum(axis=0), label="expected alive")
axis.plot(since, alive.sum(axis=0), "o", color="black", label="truly alive")
axis.plot(since, np.nansum(seen, axis=0), "x", color="grey", label="seen")
axis.set(xlabel="years since ringing", ylabel="birds")
axis.legend()
