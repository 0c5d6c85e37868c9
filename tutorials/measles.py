# %% [markdown]
# # Calibrating a simulator to the Hagelloch measles outbreak
#
# In 1861 measles reached 188 children in one village. We treat an exact SIR simulation as a black
# box: any function of parameters and a random generator would do in its place.

# %%
import pmc_markov as pmm

observed = pmm.datasets.hagelloch()["infectious"]
simulate = pmm.gillespie(
    {"S -> I": "beta * I / N", "I -> R": "delta"},
    initial={"S": 187, "I": 1, "R": 0},
    times=range(55),
    constants={"N": 188},
)
model = pmm.SimulatorModel(
    simulate,
    observed,
    log_likelihood=pmm.beta_binomial(188),
    bounds={"beta": (0.05, 1.0), "delta": (0.02, 0.5)},
)

# %% [markdown]
# Many simulated outbreaks die out at once. Ours did not, so the bootstrap should compare it only
# with runs that took off.

# %%
fit = model.fit(start={"beta": 0.5, "delta": 0.2}, keep=lambda run: run.max() >= 20, seed=0)
print(fit.summary().assign(corrected=fit.corrected))
print(fit.cost)
fit.plot_convergence()
fit.plot().set(xlabel="day", ylabel="infectious children")

# %% [markdown]
# The maximum of a pseudo-likelihood is biased, so the intervals surround the corrected values.
# `plausible` draws from them, and keeps the sets whose run looked like the data.

# %%
sets = fit.plausible(100)
print((sets["beta"] / sets["delta"]).describe())
ax = fit.plot_ellipse()
ax.plot(sets["beta"], sets["delta"], "C1.", label="plausible")
ax.legend(fontsize="small")
