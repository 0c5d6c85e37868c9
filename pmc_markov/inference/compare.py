"""Comparing fits of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.core.errors import ConvergenceWarning, DataWarning, ModelError, warn
from pmc_markov.inference.fit import Fit, record_of

_ROUNDING = 1e-3  # of a log-likelihood, which a search may leave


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
    if len({record_of(fit).estimate.observations for fit in fits.values()}) > 1:
        message = "These fits used different numbers of observations, so cannot be compared fairly."
        warn(message, DataWarning)
    columns = ["log_likelihood", "edf", "aic", "bic"]
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    table = pd.DataFrame(rows, pd.Index(fits, name="model"), columns)
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    chains = [record_of(fit).chains for fit in fits.values()]
    sampled = [own is not None and "log_likelihood" in own.groups for own in chains]
    if any(sampled):
        from pmc_markov.graph.versions import loo

        for name, fit in fits.items():
            if fit.is_posterior and (caution := record_of(fit).loo_caution):
                warn(f"{name}: {caution}", DataWarning)
        pairs = zip(fits.values(), sampled, strict=True)
        table[["elpd_loo", "loo_se"]] = [loo(f.idata) if s else (np.nan, np.nan) for f, s in pairs]
    if all(sampled):
        return table.sort_values("elpd_loo", ascending=False)
    return table.sort_values("aic")


def _same(one: Any, other: Any) -> bool:
    """Whether two models' responses agree. Tables may differ in their further columns."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, pd.DataFrame) and isinstance(other, pd.DataFrame):
        shared = [name for name in one if name in other]
        return bool(shared) and all(_same(one[name], other[name]) for name in shared)
    one, other = np.asarray(one), np.asarray(other)
    if one.shape == other.shape and {one.dtype.kind, other.dtype.kind} <= set("biuf"):
        return np.allclose(one, other, rtol=1e-9, atol=1e-9, equal_nan=True)
    return np.array_equal(one.astype(str), other.astype(str))


def likelihood_ratio(smaller: Fit, larger: Fit) -> pd.Series:
    """Test a model against a larger one that contains it, such as one with a further covariate.

    Where the smaller model lies at an edge of the larger (an arrow left out, or fewer phases), the
    p-value is only a guide.

    Returns
    -------
    Series
        `statistic` (twice the gain in log-likelihood), `df` and `p_value`.

    Examples
    --------
    >>> study = pmm.datasets.simulated_study()
    >>> arrows = ["well -> ill", "well -> dead", "ill -> dead"]
    >>> def fit(formula):
    ...     return pmm.MultiStateModel(dict.fromkeys(arrows, formula), study, subject="subject",
    ...                                time="years", state="state", exact_entry=["dead"]).fit()
    >>> float(pmm.likelihood_ratio(fit("1"), fit("age"))["df"])
    3.0
    """
    fits = smaller, larger
    if not all(isinstance(fit, Fit) and not fit.is_posterior for fit in fits):
        raise ModelError(
            "likelihood_ratio needs two results of fit(). For posteriors, use compare."
        )
    one, other = map(record_of, fits)
    alike = one.estimate.observations == other.estimate.observations
    if not (alike and _same(one.responses, other.responses)):
        raise ModelError(
            "These fits are of different data. If rows were set aside for a missing covariate, "
            "remove them from both."
        )
    df, gain = larger.edf - smaller.edf, larger.log_likelihood - smaller.log_likelihood
    if df <= 0:
        raise ModelError(
            f"The second fit must have more parameters, but has {larger.edf:.4g} against "
            f"{smaller.edf:.4g}. Give the smaller model first."
        )
    if one.is_robust or other.is_robust:
        message = (
            "This test takes the model's own errors, not robust ones. Use summary(p_values=True)."
        )
        warn(message, DataWarning)
    if gain < -_ROUNDING or not (smaller.converged and larger.converged):
        message = "A fit missed its maximum, or the larger model does not contain the smaller."
        warn(message, ConvergenceWarning)
    statistic = max(2 * gain, 0.0)
    return pd.Series({"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)})
