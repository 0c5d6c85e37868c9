# %% [markdown]
# # Influenza at a boarding school
#
# In 1978 one boy brought influenza back to a school of 763. We know how many were in bed each day.

# %%
import pmc_markov as pmm

data = pmm.datasets.boarding_school()


def model(rows):
    return pmm.CompartmentModel(
        {"S -> I": "beta * I / N", "I -> R": "gamma"},
        initial={"S": 762, "I": 1, "R": 0},
        observe={"in_bed": "Poisson(rho * I + 0.01)"},
        data=rows,
        time="day",
        dt=1 / 12,
        constants={"N": 763, "rho": 0.97},
    )


# %% [markdown]
# One run of the filter gives the log-likelihood and its gradient. A low effective sample size
# marks a day that the model finds surprising.

# %%
run = model(data).filter({"beta": 1.9, "gamma": 0.5}, particles=10_000, seed=1)
print(run)
print(run.ess.round())

# %% [markdown]
# `fit()` needs only a rough start. `sample()` would give the exact posterior.

# %%
fit = model(data).fit(start={"beta": 1, "gamma": 1}, seed=1, particles=2000)
print(fit)
print("R0:", fit.params["beta"] / fit.params["gamma"])
print(fit.states(smoothed=True).sel(state="S").to_dataframe().tail(3))
fit.plot()

# %% [markdown]
# ## What could have been foreseen on day 7?

# %%
early = model(data.head(7)).fit(start=fit.params, seed=1, particles=2000)
ahead = early.forecast(range(8, 15)).sel(state="in_bed")
ax = early.plot()[0]
ax.fill_between(
    ahead["time"], ahead["lower"], ahead["upper"], color="C1", alpha=0.3, label="forecast"
)
ax.plot(data["day"][7:], data["in_bed"][7:], "kx", label="not yet seen")
ax.legend(fontsize="small")
