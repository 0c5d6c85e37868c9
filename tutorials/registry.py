# %% [markdown]
# # From a registry to one patient's outlook
#
# A registry follows patients after surgery, at 25 hospitals. It records the dates of relapse and
# of death. What is the outlook for a woman of 70 who relapsed two years ago? The registry here is
# simulated, so that we know the truth.

# %%
import numpy as np
import pandas as pd

import pmc_markov as pmm

random, count = np.random.default_rng(1), 3000
hospital, age = random.integers(25, size=count), random.normal(65, 8, count).round()
risk = np.exp(random.normal(0, 0.4, 25)[hospital])
relapse = 6 * (random.exponential(size=count) / risk) ** (1 / 1.3)
death = random.exponential(20 * np.exp(-0.06 * (age - 65)))
death = np.where(relapse < death, relapse + 3 * random.weibull(0.7, count), death)
end = np.minimum(death, random.uniform(5, 10, count))
wide = pd.DataFrame({"id": range(count), "hospital": hospital, "age": age})
wide = wide.assign(relapse_at=np.minimum(relapse, end), relapsed=1 * (relapse < end))
wide = wide.assign(end=end, died=1 * (death == end))
print(wide.head())

# %% [markdown]
# ## One row for each change of state

# %%
events = {"relapse": ("relapse_at", "relapsed"), "dead": ("end", "died")}
rows = pmm.visits_from_events(wide, subject="id", first="well", events=events)
print(rows.head())

# %% [markdown]
# ## Two clocks
#
# `log(time)` gives a Weibull rate in the years since surgery. `log(time_in_state)` gives one in
# the years since relapse. `(1 | hospital)` lets the rate of relapse differ between hospitals.

# %%
formulas = {
    "well -> relapse": "log(time) + (1 | hospital)",
    "well -> dead": "age",
    "relapse -> dead": "log(time_in_state)",
}
columns = {"subject": "id", "time": "time", "state": "state", "exact_times": True}
model = pmm.MultiStateModel(formulas, rows, **columns)
fit = model.fit()
print(fit)
print(fit.random_effects().sort_values("estimate").tail(3))

# %% [markdown]
# A Weibull's shape is one more than its coefficient. So the risk of relapse rises with time, and
# the risk of death is highest just after a relapse.
#
# ## Check it against the data alone
#
# The Aalen-Johansen curve needs no model of the rates. The model's bands should hold it.

# %%
fit.plot()
print(model.aalen_johansen(5).to_pandas())

# %% [markdown]
# ## One patient
#
# She had surgery three years ago, and relapsed a year later. `already` is her time in that state.
# Having come through the first two years, she has a better outlook than someone newly relapsed.

# %%
for years in (0, 2):
    ahead = fit.transition_probabilities(8, start=3, at={"age": 70}, already=years)
    alive = ahead.sel(source="relapse", target="relapse")
    chance, low, high = (float(alive[name]) for name in ("estimate", "lower", "upper"))
    print(f"{years} years after relapse, {chance:.0%} live five more ({low:.0%} to {high:.0%})")
fit.plot_transition_probabilities({"age": 70}, np.linspace(3, 10, 29), start=3, already=2)

# %% [markdown]
# We named no hospital, so these chances are averaged over hospitals. `at={"hospital": 7}` would
# give those for one.
