# %% [markdown]
# # Measles in London
#
# This is the model of He, Ionides and King (2010). Transmission rises in school terms, and varies
# at random from day to day. A share of each year's children start school together, in September.
# To be quick we fit two years of the fourteen. All of them take a few minutes.

# %%
import pmc_markov as pmm

data, covariates = pmm.datasets.measles("London")
model = pmm.CompartmentModel(
    {
        "-> S": "birthrate * (1 - cohort + cohort * first_day / dt)",
        "S -> E": "R0 * (gamma + mu) * season * (I + iota) ** alpha / pop",
        "E -> I": "sigma",
        "I -> R": "gamma",
        "S ->": "mu",
        "E ->": "mu",
        "I ->": "mu",
    },
    define={
        "day": "365.25 * (time % 1)",
        "first_day": "abs(time % 1 - 251 / 365) < dt / 2",
        "term": "(7 <= day <= 100) + (115 <= day <= 199) + (252 <= day <= 300)"
        " + (308 <= day <= 356)",
        "season": "where(term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)",
        "m": "rho * flow(I, R)",
    },
    noise={"S -> E": "sigmaSE"},
    initial={"S": "pop * S_0", "E": "pop * E_0", "I": "pop * I_0", "R": 0},
    observe={"cases": "DiscreteNormal(m, sqrt(m * (1 - rho + psi**2 * m)))"},
    data=data[data["time"] < 1952],
    time="time",
    start_time=data["time"].min() - 7 / 365.25,
    dt=1 / 365.25,
    constants={"mu": 0.02},
    covariates=covariates,
    interpolate=True,
    floor=1e-18,
    bounds=dict.fromkeys(["rho", "cohort", "amplitude", "S_0", "E_0", "I_0"], (0, 1)),
)

# %% [markdown]
# Two years cannot tell thirteen parameters apart, so we hold most at their published values.
# Counts are large, so a Gaussian approximation guides the search. Every figure that is reported
# still comes from the particle filter. Each interval is checked against it, and a warning names any
# that had to be widened.

# %%
published = {"sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9, "cohort": 0.557}
published |= {"S_0": 0.029706, "E_0": 5.171e-5, "I_0": 5.141e-5, "psi": 0.116, "sigmaSE": 0.0878}
rough = {"R0": 40, "amplitude": 0.3, "rho": 0.6}
fit = model.fit(rough, seed=1, particles=300, fixed=published)
print(fit)
fit.plot()

# %% [markdown]
# The reports show the infections. The filter also tells us what nobody counted: the susceptibles,
# who build up with each birth and are then used up in an epidemic.

# %%
susceptible = fit.states().sel(state="S", drop=True).to_dataframe()
susceptible.plot(style=["-", ":", ":"], color="C0", ylabel="susceptible")
