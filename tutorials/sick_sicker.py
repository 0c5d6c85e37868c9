# %% [markdown]
# # From a life table and targets to a posterior, and on to a decision
#
# People aged 25 move between healthy (H), sick (S1), sicker (S2) and dead (D) in yearly cycles.
# Three inputs are unknown, and are calibrated to a study. Which treatment is then worth its price?
# The model and the study are the DARTH workgroup's teaching example (Alarid-Escudero et al., 2023).

# %%
import pandas as pd
import pymc as pm

import pmc_markov as pmm

# %% [markdown]
# ## The inputs
#
# An abridged life table: the yearly US death rate in 2015, in the middle of each five years of age.
# `time` counts years from the age of 25.

# %%
rates = [1.07, 1.29, 1.55, 2.05, 3.02, 4.91, 7.40, 10.5, 14.7, 22.9, 36.0, 59.9, 104, 172, 288]
life_table = pd.DataFrame({"time": range(0, 75, 5), "mu": [rate / 1000 for rate in rates]})

# %% [markdown]
# The study followed 500 people. Its survivors are the same people at each visit, which `followed`
# says. It also counted the sick among the living, and the sicker among the sick.

# %%
living, sick = "H + S1 + S2", "S1 + S2"
targets = pd.DataFrame(
    {
        "time": [10, 20, 30] * 3,
        "state": [living] * 3 + [sick] * 3 + ["S2"] * 3,
        "among": [None] * 3 + [living] * 3 + [sick] * 3,
        "count": [489, 467, 380, 162, 231, 193, 75, 147, 147],
        "total": [500, 500, 500, 489, 467, 380, 162, 231, 193],
        "followed": ["study"] * 3 + [None] * 6,
    }
)

# %% [markdown]
# ## The model
#
# Each arrow is a probability for one year. Death comes first, and other moves are among those who
# survive. The three names with bounds are the parameters, and get uniform priors.

# %%
model = pmm.StateTransitionModel(
    {
        "H -> S1": "(1 - dH) * 0.15",
        "S1 -> H": "(1 - dS1) * 0.5",
        "S1 -> S2": "(1 - dS1) * p_worse",
        "H -> D": "dH",
        "S1 -> D": "dS1",
        "S2 -> D": "1 - exp(-mu * hr_S2)",
    },
    initial={"H": 1},
    define={"dH": "1 - exp(-mu)", "dS1": "1 - exp(-mu * hr_S1)"},
    bounds={"p_worse": (0.01, 0.5), "hr_S1": (1, 4.5), "hr_S2": (5, 15)},
    covariates=life_table,
    targets=targets,
)
posterior = model.sample(seed=1, progressbar=False)
print(posterior.summary().round(3))
posterior.plot()

# %% [markdown]
# The targets say little about `hr_S1`, whose interval is nearly its prior's. Life expectancy is the
# time spent in the living states.

# %%
print(posterior.time_in_states().to_dataframe().drop("D").round(1))

# %% [markdown]
# ## The decision
#
# Treatment A makes sickness easier to bear, and B slows its worsening. A strategy replaces names.
# Each draw of the posterior is joined by a draw of the other uncertain inputs.

# %%
a, b = {"u_S1": 0.95, "drug": 12_000}, {"p_worse": "p_worse * effect_B", "drug": 13_000}
analysis = pmm.cost_effectiveness(
    posterior,
    strategies={"usual care": {}, "A": a, "B": b, "A and B": a | b | {"drug": 25_000}},
    costs={"H": 2000, "S1": "4000 + drug", "S2": "c_S2 + drug"},
    effects={"H": 1, "S1": "u_S1", "S2": 0.5},
    until=75,
    discount=0.03,
    params={"drug": 0},
    uncertain={
        "effect_B": pm.LogNormal.dist(-0.51, 0.1),
        "c_S2": pm.Gamma.dist(mu=15_000, sigma=1000),
        "u_S1": pm.Beta.dist(130, 45),
    },
)
print(analysis)
analysis.plot()

# %% [markdown]
# A is dominated: B costs less and does more. The ICERs are the prices of a quality-adjusted year at
# which the choice moves to B, and then to both. The curves show how sure each choice is, and the
# EVPI is the most that removing all doubt would be worth, for each patient.

# %%
analysis.plot_acceptability(range(0, 200_001, 2500))
print(analysis.evpi([50_000, 100_000, 150_000]).round())
