"""Comparing fits of the same data."""

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.inference.fit import Fit


def compare(**fits: Fit) -> pd.DataFrame:
    """Tabulate fits of the same data, best first.

    Returns
    -------
    DataFrame
        `log_likelihood`, `edf`, `aic`, `delta_aic` and `bic`. Posteriors also get `elpd_loo`
        (higher is better) and `loo_se`. Rows are ranked by LOO if all have it, else by AIC.

    Examples
    --------
    >>> study = pmm.datasets.simulated_study()
    >>> arrows = ["well -> ill", "well -> dead", "ill -> dead"]
    >>> def fit(formula):
    ...     return pmm.MultiStateModel(dict.fromkeys(arrows, formula), study, subject="subject",
    ...                                time="years", state="state", exact_entry=["dead"]).fit()
    >>> pmm.compare(constant=fit("1"), by_age=fit("age")).index.tolist()
    ['by_age', 'constant']
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ModelError("Give compare fits by name, as in compare(simple=fit1, full=fit2).")
    if len({fit._estimate.observations for fit in fits.values()}) > 1:
        message = "These fits used different numbers of observations, so cannot be compared fairly."
        warn(message, DataWarning)
    columns = ["log_likelihood", "edf", "aic", "bic"]
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    table = pd.DataFrame(rows, pd.Index(fits, name="model"), columns)
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    sampled = ["log_likelihood" in (fit._groups or {}) for fit in fits.values()]
    if any(sampled):
        from pmc_markov.graph.versions import loo

        pairs = zip(fits.values(), sampled, strict=True)
        table[["elpd_loo", "loo_se"]] = [loo(f.idata) if s else (np.nan, np.nan) for f, s in pairs]
    if all(sampled):
        return table.sort_values("elpd_loo", ascending=False)
    return table.sort_values("aic")
