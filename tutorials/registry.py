# %% [markdown]
# # From a registry to one patient's outlook
#
# A registry follows patients after surgery, at 25 hospitals. It records the dates of relapse and
# of death. What is the outlook for a woman of 70 who relapsed two years ago, and can we trust it?
# The registry here is simulated, so that we know the truth.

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
# We hold out one patient in ten, to test the model on later.

# %%
training, held_out = rows[rows["id"] >= 300], rows[rows["id"] < 300]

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
model = pmm.MultiStateModel(formulas, training, **columns)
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
# ## Test it on the held-out patients
#
# `log_likelihood_of` scores each of them, and a higher score is better. The two clocks should do
# clearly better than constant rates.

# %%
constant = pmm.MultiStateModel(list(formulas), training, **columns).fit()
gain = fit.log_likelihood_of(held_out) - constant.log_likelihood_of(held_out)
print(f"The gain is {gain.sum():.0f}, with a standard error of {gain.std() * len(gain) ** 0.5:.0f}")

# %% [markdown]
# The chances should also be *calibrated*: of those who are given a chance of 30%, about 30% should
# have the event. We predict from each patient's first row, and compare the chance of being well
# after five years with what happened, in thirds by that chance.

# %%
at_surgery = held_out.groupby("id").head(1)
chance = fit.predict(at_surgery, 5)["estimate"].sel(state="well").to_series()
stayed_well = (wide["relapse_at"] >= 5)[chance.index]
checked = pd.DataFrame({"predicted": chance, "observed": stayed_well})
print(checked.groupby(pd.qcut(chance, 3, ["low", "middle", "high"]), observed=True).mean().round(2))

# %% [markdown]
# With 100 patients in a third, its observed share has a standard error of about 0.05.
#
# ## One patient
#
# She had surgery at hospital 7, relapsed a year later, and was last seen at three years. `predict`
# reads her rows up to each time, so it knows how long she has been in her state.

# %%
patient = pd.DataFrame({"time": [0, 1, 3], "state": ["well", "relapse", "relapse"]})
patient = patient.assign(id="new", age=70, hospital=7)
fit.plot_prediction(patient, 10)
print(fit.predict(patient, 8).sel(subject="new", drop=True).to_pandas().round(2))

# %% [markdown]
# The curves jump at each of her rows, when we learn her state. The risk of death is highest just
# after a relapse, so each year that she survives improves her outlook.
