# %% [markdown]
# # From yearly counts to a monthly model
#
# We have yearly moves between three stages of HIV infection (A, B, C) and death (D), and a model of
# costs needs monthly cycles. This is Study 2 of Duncan Ermini Leaf's *Maximum likelihood estimation
# for nonembeddable Markov chains when the cycle length is shorter than the data observation
# interval*. The obvious answer, a twelfth root of the yearly proportions, fails:

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

counts = pmm.datasets.hiv_counts()
yearly = counts.div(counts.sum(axis=1), axis=0)
yearly.loc["D"] = [0, 0, 0, 1]
print(pmm.stochastic_roots(yearly, 12).reason)

# %% [markdown]
# ## The model
#
# The paper's method is **constrained maximum likelihood**: among valid monthly matrices $P$, it
# maximises $\sum_{ij} n_{ij} \log (P^{12})_{ij}$. `observe` adds that likelihood to a PyMC model.
# We keep $P$ valid by building each row from conditional chances: of leaving a stage, and then of
# passing over the next.

# %%
arrows = ["A -> B", "A -> C", "A -> D", "B -> C", "B -> D", "C -> D"]
model = pmm.CycleModel(counts, cycles=12, allowed=arrows)

steps = ["leave A", "A, pass B", "A, pass C", "leave B", "B, pass C", "leave C"]
with pm.Model(coords={"step": steps}) as m:
    chance = pm.Uniform("chance", 0, 1, dims="step", initval=np.full(6, 0.05))
    a, ab, ac, b, bc, c = (chance[k] for k in range(6))
    rows = [1 - a, a * (1 - ab), a * ab * (1 - ac), a * ab * ac]
    rows += [1 - b, b * (1 - bc), b * bc]
    rows += [1 - c, c]
    model.observe("moves", dict(zip(model.parameter_names, rows, strict=True)))

# %% [markdown]
# ## The maximum, and its errors
#
# The priors are flat, so `find_MAP` is maximum likelihood. `laplace` adds errors from the Fisher
# information, and `from_idata` reads them by arrow. The paper prints its matrix to three decimals,
# with no errors, and ours rounds to it. B -> D lies on its bound, so read its interval, not `se`.

# %%
point = pm.find_MAP(model=m, progressbar=False)
mode = pmm.laplace(m, start=point)
paper = [0.973, 0.025, 0.002, 0.000, 0.956, 0.044, 0.000, 0.978, 0.022]
estimates = pd.DataFrame({"paper": paper, "ours": point["moves_params"]}, model.parameter_names)
errors = model.from_idata(mode.idata, "moves").summary()[["se", "lower", "upper"]]
print(estimates.join(errors).round(5))
print(f"Log-likelihood: {mode.log_likelihood:.2f}")

# %% [markdown]
# ## The posterior
#
# The paper lists no Bayesian method that does without continuous time. Here NUTS is one more call.

# %%
with m:
    options = {"tune": 500, "chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    idata = pm.sample(750, nuts_sampler="pymc", **options)
    drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
summary = az.summary(idata, var_names=["chance"], round_to=4)
print(summary[["mean", "sd", "ess_bulk", "ess_tail", "r_hat"]])
print("Divergences:", int(idata.sample_stats["diverging"].sum()))

# %% [markdown]
# The chains are sound, but the model is not. So many go from B to C within a year that about 160
# should have died by its end, and only 36 did. No monthly chain gives these counts, so ours is a
# compromise.

# %%
replicates = drawn.posterior_predictive["moves"]
figure, axes = plt.subplots(2, 3, figsize=(9, 4.5), layout="constrained")
for ax, arrow in zip(axes.flat, arrows, strict=True):
    source, target = arrow.split(" -> ")
    ax.hist(replicates.sel(moves_source=source, moves_target=target).values.ravel(), color="0.7")
    ax.axvline(counts.loc[source, target], color="C3")
    ax.set(title=arrow, yticks=[])
figure.supxlabel("moves in a year: predicted (grey) and observed (red)")

# %% [markdown]
# ## What the usual conversion gets wrong
#
# Turning each probability $p$ into $1 - (1 - p)^{1/12}$ forgets that a person can move twice in a
# year. Those second moves are counted once as direct jumps, and then happen again. We ask the
# posterior where people are a year after A. The conversion doubles the deaths.

# %%
posterior = model.from_idata(idata, "moves")
converted = (1 - (1 - yearly.to_numpy()) ** (1 / 12)) * (1 - np.eye(4))
converted += np.diag(1 - converted.sum(axis=1))
year = posterior.transition_probabilities(12).sel(source="A", drop=True).to_dataframe()
year = year.assign(observed=yearly.loc["A"], converted=np.linalg.matrix_power(converted, 12)[0])
print(year.round(4))
for name, monthly in {"posterior": posterior.matrix.to_numpy(), "converted": converted}.items():
    months = np.linalg.inv(np.eye(3) - monthly[:3, :3])[0].sum()
    print(f"Life expectancy from A, {name}: {months / 12:.2f} years")

# %% [markdown]
# ## The shortcut
#
# `model.fit()` and `model.sample()` need no PyMC code. The paper warns that such a likelihood can
# have several peaks, and searches a grid of starts. `fit()` climbs from thousands, and here they
# all reach the peak that `find_MAP` found.

# %%
print(model.fit(seed=0).modes)
