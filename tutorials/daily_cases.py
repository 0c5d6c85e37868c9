# %% [markdown]
# # Daily cases: Rt, a forecast, and how far to trust it
#
# These are the confirmed cases of one epidemic, from February to June 2020, as published with the
# R package EpiNow2. We stand at the end of May. Is the epidemic shrinking, and what will the next
# four weeks bring?
#
# ## The model
#
# People are exposed (E) for three days on average, and then infectious (I) for four. A case is
# reported some days after it becomes infectious. These times are assumptions: cases alone cannot
# tell them. We take the delay to be a gamma with a mean of six days, rounded to whole days.

# %%
import numpy as np
import pandas as pd
from scipy import stats

import pmc_markov as pmm

every_day = pmm.datasets.daily_cases()
known = every_day[every_day["date"] <= "2020-05-31"]
delay = np.diff(stats.gamma.cdf(np.r_[0, np.arange(22) + 0.5], 3, scale=2))

# %% [markdown]
# Transmission, `beta`, takes a step each week, and the data say how large such steps are. Fewer
# cases are reported on Mondays and Tuesdays, by the factor `lull`. So few people were infected that
# we leave out the susceptibles, and follow only the infections that will be reported.
#
# The model starts three weeks before the first report, so that the delays have time to fill.

# %%
model = pmm.CompartmentModel(
    {"-> E": "beta * I", "E -> I": 1 / 3, "I ->": 1 / 4},
    initial={"E": "seed", "I": "seed"},
    stages={"E": 2},
    delays={"reported": ("flow(E, I)", delay)},
    walks={"beta": 7},
    observe={"cases": "NegativeBinomial(where(weekday(time) < 2, lull, 1) * reported, k)"},
    data=known,
    time="date",
    time_unit="days",
    start_time="2020-02-01",
    period=1,
    deterministic=True,
)
fit = model.fit()
print(fit)
fit.plot()

# %% [markdown]
# ## Rt
#
# The reproduction number is how many people each case infects. The epidemic shrinks while it is
# below 1. The band widens in the last two weeks, whose infections have hardly been reported yet.

# %%
fit.plot_reproduction_number(["E", "I"])

# %% [markdown]
# ## The next four weeks
#
# The forecast goes on walking, so it allows for transmission changing as it has before. We add the
# cases that really came, which the model has not seen.

# %%
june = pd.date_range("2020-06-01", periods=28)
ax = fit.plot_forecast(june)
came = every_day[every_day["date"].isin(june)]
ax.plot(came["date"], came["cases"], "x", color="C3", ms=4, label="what came")
ax.set_yscale("log")
ax.legend()

# %% [markdown]
# A forecast hub wants weekly totals, as quantiles. Each total is the sum of seven daily reports.

# %%
weekly = fit.forecast(june[6::7], period=7, draws=True)
table = pmm.quantile_table(weekly.sel(state=["cases"]))
print(table[table["output_type_id"].isin([0.025, 0.5, 0.975])].round({"value": 0}))

# %% [markdown]
# ## Would it have worked before?
#
# A backtest stands on each of some past Sundays, fits again to what was known then, and forecasts
# the next two weeks.

# %%
sundays = pd.date_range("2020-03-22", "2020-05-17", freq="W")
scores = fit.backtest(sundays, horizons=range(1, 15))
fit.plot_backtest(scores).set_yscale("log")

# %% [markdown]
# The continuous ranked probability score, `crps`, is an absolute error that also rewards honest
# uncertainty. So it can be set beside the absolute error of a naive forecast: that each day will be
# like the same weekday in the last known week.

# %%
rows = scores.reset_index()
rows["week"] = (rows["horizon"] + 6) // 7
before = rows["time"] - pd.to_timedelta(7 * rows["week"], "D")
rows["naive"] = abs(rows["observed"] - known.set_index("date")["cases"][before].to_numpy())
print(rows.groupby("week")[["crps", "naive", "covered"]].mean().round(2))
print(rows.groupby("origin")[["crps", "naive"]].mean().round())

# %% [markdown]
# At the peak the model is far worse than the naive forecast. A walk expects no trend, and the
# reports had not yet shown that transmission was falling. From late April it has under half the
# naive error. So trust it most when nothing has changed in the last two weeks.
