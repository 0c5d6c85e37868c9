"""Scores of forecasts that are given as draws, and the table of quantiles that forecast hubs take.

Each score is in the units of the data, and lower is better. Draws run along the first axis.
"""

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array

OF_ALL_STRATA = "of_all_strata"  # a forecast's attribute: what it repeats in every stratum
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]  # the hubs' 23 quantiles


def crps(draws: Array, observed: Array) -> Array:
    """Return the continuous ranked probability score, E|X - y| - E|X - X'| / 2.

    X and X' are independent picks from the draws (Gneiting and Raftery, 2007, equation 21).
    """
    count = len(draws)
    # In order, a draw is above as many as come before it, and below the rest.
    weights = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(draws - observed).mean(axis=0) - np.tensordot(weights, np.sort(draws, axis=0), 1)


def weighted_interval_score(draws: Array, observed: Array) -> Array:
    """Return the weighted interval score of the median and the 11 central intervals of `LEVELS`.

    It equals twice the mean pinball loss of those quantiles (Bracher and others, 2021, equation 4).
    """
    above = np.moveaxis(np.quantile(draws, LEVELS, axis=0) - observed, 0, -1)
    return 2 * (((above > 0) - LEVELS) * above).mean(axis=-1)


def quantile_table(forecast: xr.Dataset) -> pd.DataFrame:
    """Lay out a forecast's quantiles as forecast hubs take them.

    Parameters
    ----------
    forecast : Dataset
        The result of `forecast(..., draws=True)`, or a selection from it such as
        `.sel(state=["cases"])`. Each entry of its `state` is a target.

    Returns
    -------
    DataFrame
        The columns `target`, `target_end_date`, `output_type`, `output_type_id` and `value`, with a
        row for each of 23 levels: 0.01, 0.025, 0.05 to 0.95 by 0.05, 0.975 and 0.99. Groups and
        strata add their columns before these. What is of all strata together has a blank stratum.
    """
    is_forecast = isinstance(forecast, xr.Dataset) and {"time", "state"} <= set(forecast.coords)
    if not (is_forecast and "draws" in forecast):
        raise ModelError("quantile_table needs the result of forecast(..., draws=True).")
    draws = forecast["draws"]
    draws = draws.expand_dims([name for name in draws.coords if not draws[name].ndim])
    others = [str(dim) for dim in draws.dims if dim not in ("state", "time", "draw")]
    found = draws.quantile(LEVELS, "draw").transpose(*others, "state", "time", "quantile")
    table = found.to_series().rename("value").reset_index()
    if OF_ALL_STRATA in forecast.attrs:
        for stratum in (name for name in others if name != "group"):
            table[stratum] = table[stratum].mask(table["state"].isin(forecast.attrs[OF_ALL_STRATA]))
        table = table.drop_duplicates(ignore_index=True)
    table.insert(len(others) + 2, "output_type", "quantile")
    names = {"state": "target", "time": "target_end_date", "quantile": "output_type_id"}
    return table.rename(columns=names)
