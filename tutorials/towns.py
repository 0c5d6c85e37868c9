# %% [markdown]
# # Three towns, and two interventions
#
# An outbreak is growing in three towns. Each sends a weekly count of new cases, and each finds a
# different share of them. What would closing schools do, and how does that compare with isolating
# cases sooner? The reports here are simulated, so that we know the truth.
#
# ## The model
#
# People go from susceptible (S) to infectious (I) to recovered (R). The rates are per day. The
# towns share a transmission rate, `beta`, and each has its own reporting share, `rho`. The mean
# infectious period is taken as known: 1 / `gamma` is five days.

# %%
import pandas as pd

import pmc_markov as pmm

towns = pd.DataFrame({"town": ["Ashby", "Brook", "Carne"], "N": [90_000, 40_000, 150_000]})


def outbreak(reports):
    return pmm.CompartmentModel(
        {"S -> I": "beta * I / N", "I -> R": "gamma"},
        initial={"S": "N - 30", "I": 30, "R": 0},
        observe={"cases": "NegativeBinomial(rho * flow(S, I) + 0.01, 40)"},
        data=reports,
        time="date",
        time_unit="days",
        start_time="2024-01-07",
        period=7,
        dt=1,
        group="town",
        specific=["rho"],
        constants=towns.assign(gamma=0.2),
        bounds={"rho": (0, 1)},
    )


truth = {"beta": 0.3, "rho": {"Ashby": 0.3, "Brook": 0.5, "Carne": 0.2}}
sundays = pd.date_range("2024-01-14", periods=8, freq="W")
reports = outbreak(None).simulate(truth, seed=1, times=sundays)
reports = reports.drop(index=12)  # one week's report from Brook never came
print(reports.pivot(index="date", columns="town", values="cases"))

# %% [markdown]
# `period=7` says that every report counts one week. Without it, the report after the gap would be
# taken to count two, and the model would warn of that.
#
# ## Fit, and check

# %%
fit = outbreak(reports).fit({"beta": 0.4, "rho": 0.4}, seed=1, particles=1000)
print(fit)
fit.plot_forecast_check()

# %% [markdown]
# On the left, each week is forecast from the weeks before it. About 95% of the reports should lie
# in their bands. On the right is each week's log-likelihood. It drifts down as counts grow, since
# any one large count is less likely; a sudden dip would mark a week that the model cannot explain.
#
# The reproduction number is how many people each case infects. The outbreak grows while it is
# above 1.

# %%
fit.plot_reproduction_number(infected=["I"])

# %% [markdown]
# ## What if?
#
# Suppose that closing schools cuts transmission by a fifth, and that isolation shortens the
# infectious period from five days to three. Each scenario starts at the last report.

# %%
weeks = pd.date_range(sundays[-1], periods=17, freq="W")[1:]
scenarios = {
    "no change": {},
    "close schools": {"params": {"beta": "0.8 * beta"}},
    "isolate sooner": {"params": {"gamma": 1 / 3}},
}
fit.plot_forecast(weeks, scenarios)

# %% [markdown]
# How many infections does each prevent? Every scenario starts from the same draws, and takes the
# same random numbers, so subtract them draw by draw. Those who are still susceptible at the end
# were never infected.

# %%
spared = {}
for name, change in scenarios.items():
    paths = fit.forecast(weeks, draws=True, **change)["draws"]
    spared[name] = paths.sel(state="S", time=weeks[-1]).sum("group").to_pandas()
prevented = pd.DataFrame(spared).sub(spared["no change"], axis=0).drop(columns="no change")
print(prevented.quantile([0.025, 0.5, 0.975]).round(-2))

# %% [markdown]
# Isolation prevents more, because it cuts the reproduction number further. These intervals hold
# the uncertainty in the parameters, in today's hidden counts and in chance. They do not hold any
# doubt about the size of each intervention's effect, which we assumed.
