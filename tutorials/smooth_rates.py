# %% [markdown]
# # Rates that change smoothly with time
#
# This redraws the heart-transplant analysis of Eletti, Marra and Radice. The states are healthy
# (1), vasculopathy (2) and dead (3). Each rate has a spline of the years since the transplant.

# %%
import numpy as np

import pmc_markov as pmm

data, arrows = pmm.datasets.cav_illness_death(), ["1 -> 2", "1 -> 3", "2 -> 3"]


def model(formula, **options):
    columns = {"subject": "PTNUM", "time": "years", "state": "state", "exact_entry": [3]}
    return pmm.MultiStateModel(dict.fromkeys(arrows, formula), data, **columns, **options)


# %% [markdown]
# The paper holds each rate at its value at the last visit, which is `max_step=None`.

# %%
spline = "s(years, bs='cr', k=10) + dage + pdiag"
fit = model(spline, max_step=None).fit()
print(fit)
fit.plot_smooths()

# %% [markdown]
# Its typical patient had ischaemic heart disease, and a donor aged 26. Its probabilities take
# yearly steps, again with rates held at each start.

# %%
patient = {"dage": 26, "pdiag": 1}
fit.plot_rates(at=patient)
fit.plot_transition_probabilities(at=patient)
five = fit.transition_probabilities(5, at=patient, step=1, rule="start")
print(five["estimate"].to_pandas().round(2))

# %% [markdown]
# Could the arrows share their effects? Does the donor's age change the shape over time?

# %%
surface = "s(years, bs='cr', k=10) + s(dage, bs='cr', k=10) + ti(years, dage) + pdiag"
fits = {
    "linear": model("years + dage + pdiag", max_step=None).fit(),
    "shared": model(spline, max_step=None, shared={"dage": arrows, "pdiag": arrows}).fit(),
    "surface": model(surface, max_step=None).fit(),
}
print(pmm.compare(spline=fit, **fits).round(1))
fits["surface"].plot_smooths([f"{arrow}: ti(years, dage)" for arrow in arrows])

# %% [markdown]
# ## Letting time run between visits
#
# Holding rates for a year blurs whatever is quicker than that. By default they move inside each
# interval, which uncovers the high death rate in the first months after surgery.

# %%
moving = model(spline).fit()
print(pmm.compare(held=fit, moving=moving).round(1))
moving.plot_rates(at=patient, times=np.linspace(0, 12, 200))
print(moving.time_in_states(15, at=patient).sel(source="1").to_dataframe())
