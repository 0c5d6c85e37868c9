# %% [markdown]
# # From a trial to a decision
#
# A trial followed 600 people for three years. Its new drug slows progression. Should we pay for
# it, what does the answer turn on, and what is worth researching next? The trial is simulated.

# %%
import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

random, count = np.random.default_rng(2), 600
treated = np.arange(count) % 2
progression = random.exponential(1 / (0.3 * 0.6**treated))
death = random.exponential(1 / 0.02, count)
death = np.where(progression < death, progression + random.exponential(2.5, count), death)
end = np.minimum(death, 3)
wide = pd.DataFrame({"id": range(count), "treated": treated, "end": end, "died": 1 * (death < 3)})
wide = wide.assign(worse_at=np.minimum(progression, end), worse=1 * (progression < end))
events = {"progressed": ("worse_at", "worse"), "dead": ("end", "died")}
rows = pmm.visits_from_events(wide, subject="id", first="stable", events=events)

formulas = {"stable -> progressed": "treated", "stable -> dead": "1", "progressed -> dead": "1"}
columns = {"subject": "id", "time": "time", "state": "state", "exact_times": True}
fit = pmm.MultiStateModel(formulas, rows, **columns).fit()
print(fit.hazard_ratios())

# %% [markdown]
# ## Beyond the trial
#
# The decision covers 30 years, so it needs what the trial cannot tell us. People age, so nobody
# may die more slowly than a life table says. And the drug's effect may wane. Here it lasts for the
# trial's three years, and then the log of its hazard ratio fades at the rate `waning`.
#
# A strategy can change an arrow, in which `rate` is the fitted one. A fitted coefficient goes by
# its name in `fit.params`, in backticks.

# %%
life = pd.Series([0.008, 0.013, 0.021, 0.035, 0.06, 0.11, 0.2], [60, 65, 70, 75, 80, 85, 90])
ageing = {f"{state} -> dead": "max(rate, life[age + time])" for state in ("stable", "progressed")}
faded = "rate * exp(-`stable -> progressed: treated` * (1 - exp(-waning * max(time - 3, 0))))"
strategies = {
    "usual care": {"treated": 0, "drug": 0, "work_up": 0} | ageing,
    "new drug": {"treated": 1, "drug": "price", "stable -> progressed": faded} | ageing,
}
analysis = pmm.cost_effectiveness(
    fit,
    strategies,
    costs={
        "-> stable": {"tests": "work_up"},
        "stable": {"drug": "drug", "care": 1000},
        "progressed": {"care": "care"},
        "-> dead": {"care": 4000},
    },
    effects={"stable": "quality", "progressed": 0.5},
    until=30,
    discount=0.035,
    cycle=1,
    initial={"stable": 1},
    at=pd.DataFrame({"age": [60, 75], "weight": [0.6, 0.4]}, ["younger", "older"]),
    params={"life": life, "price": 5000, "work_up": 800},
    uncertain={
        "waning": pm.Gamma.dist(mu=0.3, sigma=0.25),
        "quality": pm.Beta.dist(mu=0.8, sigma=0.04),
        "care": pm.Gamma.dist(mu=9000, sigma=1500),
    },
    draws=2000,
)
print(analysis)
print(analysis.table("mean", wtp=30_000, by_group=True)[["cost", "effect", "icer", "net_benefit"]])
print(analysis.breakdown().groupby(["strategy", "category"]).sum().round(2))
analysis.plot_occupancy()

# %% [markdown]
# ## What does it turn on?
#
# Say that we would pay 30,000 for a quality-adjusted year. A bar that crosses the dotted line is
# an input that could change the decision alone.

# %%
analysis.plot_tornado(30_000)
print(f"The drug is worth up to {analysis.threshold('price', (0, 20_000), 30_000):,.0f} a year")

# %% [markdown]
# ## What is worth researching?
#
# Each bar is the most that learning one input could be worth, for each patient. A real study is
# worth less. For a second trial like the first, we simulate its estimate at each draw.

# %%
analysis.plot_evppi(30_000)
effect = analysis.inputs["stable -> progressed: treated"]
worth = analysis.evsi(random.normal(effect, effect.std()), 30_000)
print(f"A second trial is worth {worth:,.0f} for each patient (Monte Carlo error {worth.se:.0f})")
