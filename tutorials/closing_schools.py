# %% [markdown]
# # Closing schools
#
# An infection is spreading in a city of half a million. Children meet each other most, so how many
# cases would closing schools avert? The reports here are simulated, so that we know the truth.
#
# ## Who meets whom
#
# A row holds one person's daily contacts with each age band. The figures are rounded from the
# British part of the POLYMOD survey (Mossong and others, 2008), and balanced for these populations.

# %%
import pandas as pd

import pmc_markov as pmm

ages = ["0-4", "5-14", "15-24", "25-44", "45-64", "65+"]
people = pd.Series([30_000, 60_000, 65_000, 140_000, 125_000, 80_000], ages)
contacts = pd.DataFrame(
    [
        [1.9, 1.2, 0.7, 3.1, 1.1, 0.4],
        [0.6, 7.9, 1.4, 3.7, 1.5, 0.6],
        [0.3, 1.3, 6.4, 3.4, 2.2, 0.7],
        [0.7, 1.6, 1.6, 4.6, 2.8, 0.9],
        [0.3, 0.7, 1.1, 3.2, 3.2, 1.2],
        [0.1, 0.5, 0.6, 1.6, 1.9, 1.7],
    ],
    index=ages,
    columns=ages,
)

# %% [markdown]
# ## The model
#
# People are susceptible (S), exposed (E), infectious (I) or recovered (R). `q` is the chance that
# a contact passes the infection on, and `rho` the share of cases that is reported: one in ten, as
# a survey has shown. Counts are large, so an ODE will do.


# %%
def city(reports):
    return pmm.CompartmentModel(
        {"S -> E": "q * (C @ (I / N))", "E -> I": 0.5, "I -> R": 0.4},
        strata={"age": ages},
        constants={"C": contacts, "N": people, "rho": 0.1},
        initial={"S": "N - 10", "E": 0, "I": 10, "R": 0},
        observe={"cases": "NegativeBinomial(rho * flow(E, I) + 0.01, k)"},
        data=reports,
        deterministic=True,
    )


reports = city(None).simulate({"q": 0.052, "k": 20}, seed=1, times=range(7, 43, 7))
fit = city(reports).fit()
print(fit)
print("R0:", round(fit.model.reproduction_number(fit.params, infected=["E", "I"]), 2))

# %% [markdown]
# ## What if schools closed now?
#
# Suppose that those aged 5 to 14 would lose three quarters of their contacts with each other, and
# those aged 15 to 24 half. A scenario takes that other matrix.

# %%
closed = contacts.copy()
closed.loc["5-14", "5-14"] *= 0.25
closed.loc["15-24", "15-24"] *= 0.5
scenarios = {"open": {}, "closed": {"params": {"C": closed}}}
fit.plot_forecast(range(49, 183, 7), scenarios)

# %% [markdown]
# Those who are still susceptible after a year were never infected. Both scenarios take the same
# draws of the parameters, so subtract them draw by draw.

# %%
spared = {
    name: fit.forecast([365], draws=True, **change)["draws"].sel(state="S", time=365)
    for name, change in scenarios.items()
}
averted = (spared["closed"] - spared["open"]).transpose("draw", "age").to_pandas()
print(averted.assign(all=averted.sum(axis=1)).quantile([0.025, 0.5, 0.975]).round(-2).T)

# %% [markdown]
# Children gain most for their number, but adults are spared too. The intervals hold the uncertainty
# in `q`. They hold no doubt about the contacts, or about how a closure changes them.
