# %% [markdown]
# # From yearly counts to a monthly model
#
# We have yearly moves between three stages of HIV infection and death (D). A model of costs needs
# monthly cycles.

# %%
import numpy as np
import pandas as pd

import pmc_markov as pmm

counts = pmm.datasets.hiv_counts()
yearly = counts.div(counts.sum(axis=1), axis=0)
yearly.loc["D"] = [0, 0, 0, 1]
print(pmm.stochastic_roots(yearly, 12).reason)

# %% [markdown]
# No monthly matrix gives these proportions exactly, so we take the likeliest one.

# %%
fit = pmm.CycleModel(counts, cycles=12).fit(seed=0)
print(fit.matrix.round(5))
print(fit.summary().query("upper > 1e-4").round(5))
print(fit.modes.head(3))
fit.plot()

# %% [markdown]
# The test of fit rejects the model. So many go from B to C within a year that more of them should
# have died by its end: the counts do not come from any monthly chain, and ours is a compromise.

# %%
print(fit.goodness_of_fit())

# %% [markdown]
# A posterior has no trouble with the chances that are near zero, and answers the same questions.

# %%
posterior = pmm.CycleModel(counts, cycles=12).sample(seed=1, chains=2, cores=2, progressbar=False)
print(posterior.matrix.round(5))

# %% [markdown]
# ## What the usual shortcut gets wrong
#
# Turning each probability p into 1 - (1 - p)^(1/12) forgets that a person can move twice in a
# year. Those second moves are counted once as direct jumps, and then happen again.

# %%
shortcut = (1 - (1 - yearly.to_numpy()) ** (1 / 12)) * (1 - np.eye(4))
shortcut += np.diag(1 - shortcut.sum(axis=1))
after_a_year = {
    "observed": yearly.loc["A"],
    "maximum likelihood": fit.transition_probabilities(12)["estimate"].sel(source="A").to_pandas(),
    "shortcut": np.linalg.matrix_power(shortcut, 12)[0],
}
print(pd.DataFrame(after_a_year).round(4))
for name, monthly in {"maximum likelihood": fit.matrix.to_numpy(), "shortcut": shortcut}.items():
    months = np.linalg.inv(np.eye(3) - monthly[:3, :3])[0].sum()
    print(f"Life expectancy from A, {name}: {months / 12:.2f} years")
