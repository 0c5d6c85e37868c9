# %% [markdown]
# # A force of infection from one survey
#
# In 1964, 850 Bulgarians were tested for antibodies to hepatitis A. If infection has been steady,
# age plays the part of time: everyone is born susceptible (S), and is immune (I) once infected.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import pmc_markov as pmm

survey = pmm.datasets.hepatitis_a()
targets = survey.rename(columns={"age": "time", "pos": "count", "tot": "total"}).assign(state="I")
rates = pd.DataFrame([[0, 0.05], [0, 0]], index=["S", "I"], columns=["S", "I"])


def fit(formula):
    model = pmm.CohortModel(
        rates, {"S -> I": formula}, initial={"S": 1}, targets=targets, continuous=True
    )
    return model.fit()


constant = fit("1")
print("Yearly force of infection:")
print(constant.transition_matrix().sel(source="S", target="I").to_pandas())
print(constant.goodness_of_fit())
constant.plot().set(xlabel="age", ylabel="share with antibodies")

# %% [markdown]
# Does the force change with age? The profile likelihood of a trend includes zero.

# %%
trend = fit("time")
print(pmm.compare(constant=constant, trend=trend))
profile = trend.profile("S -> I: time")
print("95% interval:", profile.attrs["interval"])
profile.plot(ax=plt.subplots(layout="constrained")[1], ylabel="log-likelihood", legend=False)
