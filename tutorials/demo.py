# %% [markdown]
# # From a PyMC model to a picture
#
# People are seen at irregular visits, and move between well, ill and dead. We put the likelihood of
# their visits in a PyMC model, find its mode, read off Fisher errors, sample it by NUTS, and ask
# the draws a question. The study is simulated, so this needs no network.

# %%
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmc_markov as pmm

arrows = ["well -> ill", "well -> dead", "ill -> dead"]
columns = {"subject": "subject", "time": "years", "state": "state", "exact_entry": ["dead"]}
study = pmm.MultiStateModel(arrows, pmm.datasets.simulated_study(), **columns)

with pm.Model(coords={"arrow": arrows}):
    rate = pm.LogNormal("rate", -2, 1, dims="arrow")
    study.observe("visits", pm.math.log(rate))
    point = pm.find_MAP(progressbar=False)
    fit = pmm.laplace(start=point)
    idata = pm.sample(chains=2, cores=1, nuts_sampler="pymc", random_seed=1, progressbar=False)

print("The mode, with Fisher errors:", fit.summary(), sep="\n", end="\n\n")
print("The posterior, by NUTS:", az.summary(idata, var_names=["rate"]), sep="\n", end="\n\n")

# %%
figure, (rates, shares) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for shift, label, draws in ((-0.1, "find_MAP and laplace", fit.idata), (0.1, "NUTS", idata)):
    low, middle, high = (
        draws.posterior["rate"].quantile([0.025, 0.5, 0.975], ["chain", "draw"]).values
    )
    rates.errorbar(
        middle, np.arange(3) + shift, xerr=[middle - low, high - middle], fmt="o", label=label
    )
rates.set(
    xlabel="rate a year, with 95% interval", yticks=range(3), yticklabels=arrows, ylim=(2.5, -0.5)
)
rates.legend()
study.from_idata(idata, "visits").plot(shares)

Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=110)
print("The picture is in output/demo.png")
