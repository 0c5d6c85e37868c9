# %% [markdown]
# # Rates that change smoothly with time
#
# This redraws the heart-transplant analysis in *Spline-Based Multi-State Models for Analyzing
# Disease Progression*, by Eletti, Marra and Radice. The states are healthy (1), vasculopathy (2)
# and dead (3). Each log rate is a spline of the years since the transplant, plus effects of the
# donor's age (`dage`) and of ischaemic heart disease (`pdiag`). Their method, in the R package
# flexmsm, is **penalised maximum likelihood**. In PyMC the penalty becomes a prior.

# %%
import arviz as az
import numpy as np
import pymc as pm
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

import pmc_markov as pmm

data, arrows = pmm.datasets.cav_illness_death(), ["1 -> 2", "1 -> 3", "2 -> 3"]
data["dage"] = (data["dage"] - 26) / 10  # decades: find_MAP needs coefficients of a like size
columns = {"subject": "PTNUM", "time": "years", "state": "state", "exact_entry": [3]}
knots = [0, 2, 3, 4, 5, 6, 7, 8, 10, 15]
formula = f"0 + cr(years, knots={knots[1:-1]}, lower_bound=0, upper_bound=15) + dage + pdiag"
model = pmm.MultiStateModel(dict.fromkeys(arrows, formula), data, **columns, max_step=None)

# %% [markdown]
# ## The model
#
# As in the paper, `max_step=None` holds each rate from one visit to the next. The coefficients of
# `cr` are the curve's heights at ten knots, and the penalty is its integrated squared second
# derivative. That leaves a line free. We scale the other eight directions to equal penalty, and
# give them independent normal priors, whose `sd` is about how far a log rate strays from its line.

# %%
basis, years = CubicSpline(knots, np.eye(10), bc_type="natural"), data["years"].to_numpy()
curvature = basis(np.linspace(0, 15, 1000), nu=2)
penalties, directions = np.linalg.eigh(curvature.T @ curvature)
bends = directions[:, 2:] / np.sqrt(penalties[2:])
bends -= np.vander(knots, 2) @ np.polyfit(years, basis(years) @ bends, 1)  # no line left in them
bends /= np.sqrt((basis(years) @ bends).var(axis=0).sum())


def build(sd=None):
    coords = {"arrow": arrows, "covariate": ["dage", "pdiag"], "bend": range(8)}
    with pm.Model(coords=coords) as m:
        sd = pm.Gamma("sd", mu=0.3, sigma=0.15, dims="arrow") if sd is None else sd
        z = pm.Normal("z", dims=("arrow", "bend"))
        level = pm.Normal("level", -2, 2, dims="arrow")
        trend = pm.Normal("trend", 0, 2, dims="arrow")
        effect = pm.Normal("effect", 0, 2, dims=("arrow", "covariate"))
        line = level[:, None] + trend[:, None] * (knots - years.mean()) / 10
        heights = line + sd[:, None] * (z @ bends.T)
        model.observe("visits", pm.math.concatenate([heights, effect], axis=1).ravel())
    return m


# %% [markdown]
# ## The penalised estimate
#
# A joint mode is a poor way to choose a spread, so we first hold `sd` at its prior mean.
# `find_MAP` is then penalised likelihood, and `laplace` adds errors from the Fisher information.
# The paper tunes its penalties by an estimate of AIC instead, yet our effects are within a fifth of
# a standard error of its Table 2, which we give with `dage` in decades.

# %%
held = build(sd=np.full(3, 0.3))
point = pm.find_MAP(model=held, progressbar=False)
mode = pmm.laplace(held, start=point)
paper = {
    "paper": [0.23, 0.414, 0.40, 0.341, -0.16, 0.002],
    "paper_se": [0.06, 0.132, 0.11, 0.255, 0.09, 0.178],
}
print(mode.summary().filter(like="effect", axis=0)[["estimate", "se"]].assign(**paper).round(3))

# %% [markdown]
# ## The posterior
#
# NUTS samples `sd` too, so its intervals allow for doubt about the smoothness. It needs fewer steps
# with a good metric: about the prior variance for log `sd`, and the Laplace covariance otherwise.

# %%
with build():
    metric = block_diag(0.5**2 * np.eye(3), mode.covariance)
    step = pm.NUTS(scaling=metric, is_cov=True, target_accept=0.95)
    options = {"tune": 150, "chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    idata = pm.sample(1000, step=step, **options)
summary = az.summary(idata, var_names=["effect", "sd"], round_to=3)
print(summary[["mean", "sd", "ess_bulk", "r_hat"]])
print("Divergences:", int(idata.sample_stats["diverging"].sum()))

# %% [markdown]
# `from_idata` turns the draws into a fit. The shares that it expects in each state are near those
# observed for ten years. After that it expects too few dead. As the paper notes, the data do not
# say how long survivors were followed after their last visit.

# %%
posterior = model.from_idata(idata, "visits")
posterior.plot()

# %% [markdown]
# ## Five years on
#
# The paper's typical patient had ischaemic heart disease, and a donor aged 26. Its probabilities
# take yearly steps, with rates held at each start. The late rates are very uncertain.

# %%
patient = {"dage": 0, "pdiag": 1}
posterior.plot_rates(at=patient)
five = posterior.transition_probabilities(5, at=patient, step=1, rule="start")
printed = ["0.48 (0.42, 0.53)", "0.29 (0.24, 0.34)", "0.23 (0.19, 0.29)"]
print(five.sel(source="1", drop=True).to_dataframe().round(2).assign(paper=printed))

# %% [markdown]
# ## The shortcut
#
# With `s()` in a formula, `fit()` builds the penalty and tunes it as the paper does, whose AIC is
# 2915.2. `sample()` gives a posterior, by steered Hamiltonian Monte Carlo rather than NUTS. Leave
# out `max_step=None` to let the rates move between visits, at the cost of a slower fit.

# %%
smooths = dict.fromkeys(arrows, "s(years, bs='cr', k=10) + dage + pdiag")
fit = pmm.MultiStateModel(smooths, data, **columns, max_step=None).fit()
print(fit.summary().filter(regex="dage|pdiag", axis=0)[["estimate", "se"]].assign(**paper).round(3))
print(f"AIC: {fit.aic:.1f}")
