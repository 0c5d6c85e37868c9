"""Comparing fits of the same data."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.core.errors import ConvergenceWarning, DataWarning, ModelError, listing, warn
from pmc_markov.graph.types import Groups
from pmc_markov.inference.fit import Fit, record_of
from pmc_markov.inference.record import Record

_CONSTANT = 1e-9  # a pointwise log-likelihood whose range is below this counts as constant
_ROUNDING = 1e-3  # how far short of the maximum log-likelihood a converged search may stop


def _loo(groups: Groups) -> tuple[float, float]:
    """The expected log predictive density by PSIS-LOO, and its standard error."""
    from pmc_markov.graph.versions import LOO_DDOF, loo_terms

    variables = [
        x.transpose("chain", "draw", ...).values for x in groups["log_likelihood"].values()
    ]
    terms = np.concatenate([x.reshape(*x.shape[:2], -1) for x in variables], axis=2)
    # A constant has no tail to smooth, and is its own score. A constant zero stands for no data.
    varies, scores = np.ptp(terms, axis=(0, 1)) > _CONSTANT, terms[0, 0].copy()
    if varies.any():
        varying = xr.DataArray(terms[..., varies], dims=["chain", "draw", "term"])
        scores[varies] = loo_terms(varying, groups["posterior"]).values
    scores = scores[varies | (np.abs(scores) > _CONSTANT)]
    variance = scores.var(ddof=LOO_DDOF) if len(scores) > 1 else 0.0
    return float(scores.sum()), float(np.sqrt(len(scores) * variance))


def _unlike_data(records: list[Record]) -> str | None:
    """The reason why these fits' likelihoods cannot be compared, or None if they can."""
    if len({record.estimate.observations for record in records}) > 1:
        return "used different numbers of observations"
    for first, second in itertools.combinations(records, 2):
        if type(first) is type(second) and not _same(first.responses, second.responses):
            return "are of different data, or differ in which moves are exactly timed"
    return None


def compare(**fits: Fit) -> pd.DataFrame:
    """Tabulate fits of the same data, best first.

    Returns
    -------
    DataFrame
        Indexed by `model`, with the columns `log_likelihood`, `edf`, `aic`, `delta_aic` and `bic`.
        Posteriors also get `elpd_loo` (higher is better), `loo_se`, and `score`, which says what
        `elpd_loo` predicts. Rows are ranked by `elpd_loo` if all have it, else by AIC. Fits of
        different data, or with different kinds of `score`, stay in the order given, with a warning.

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
    records = {name: record_of(fit) for name, fit in fits.items()}
    columns = ["log_likelihood", "edf", "aic", "bic"]
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    table = pd.DataFrame(rows, pd.Index(fits, name="model"), columns)
    unlike = _unlike_data(list(records.values()))
    table.insert(3, "delta_aic", np.nan if unlike else table["aic"] - table["aic"].min())
    sampled = {}
    for name, record in records.items():
        if record.chains and "log_likelihood" in record.chains.groups:
            sampled[name] = (*_loo(record.chains.groups), record.loo_score)
            if record.loo_caution:
                warn(f"{name}: {record.loo_caution}", DataWarning)
    if sampled:
        scores = pd.DataFrame(sampled.values(), list(sampled), ["elpd_loo", "loo_se", "score"])
        table = table.join(scores).fillna({"score": "AIC only"})
    by_loo = len(sampled) == len(fits)
    if by_loo and table["score"].nunique() > 1:
        unlike = unlike or f"have different kinds of score ({listing(table['score'].unique())})"
    if unlike:
        warn(f"These fits {unlike}, so cannot be compared fairly, and are not ranked.", DataWarning)
        return table
    return table.sort_values("elpd_loo", ascending=False) if by_loo else table.sort_values("aic")


def _same(first: Any, second: Any) -> bool:
    """Whether two models' responses agree. Tables may differ in their further columns."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(
            _same(first[key], second[key]) for key in first
        )
    if isinstance(first, pd.DataFrame) and isinstance(second, pd.DataFrame):
        shared = [name for name in first if name in second]
        return bool(shared) and all(_same(first[name], second[name]) for name in shared)
    first, second = np.asarray(first), np.asarray(second)
    if first.shape == second.shape and {first.dtype.kind, second.dtype.kind} <= set("biuf"):
        return np.allclose(first, second, rtol=1e-9, atol=1e-9, equal_nan=True)
    return np.array_equal(first.astype(str), second.astype(str))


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
    small, large = map(record_of, fits)
    alike = small.estimate.observations == large.estimate.observations
    if not (alike and _same(small.responses, large.responses)):
        raise ModelError(
            "These fits are of different data, or differ in which moves are exactly timed. If rows "
            "were set aside for a missing covariate, remove them from both."
        )
    df, gain = larger.edf - smaller.edf, larger.log_likelihood - smaller.log_likelihood
    if df <= 0:
        raise ModelError(
            f"The second fit must have more parameters, but has {larger.edf:.4g} against "
            f"{smaller.edf:.4g}. Give the smaller model first."
        )
    if small.is_robust or large.is_robust:
        message = (
            "This test takes the model's own errors, not robust ones. Use summary(p_values=True)."
        )
        warn(message, DataWarning)
    if gain < -_ROUNDING or not (smaller.converged and larger.converged):
        message = "A fit missed its maximum, or the larger model does not contain the smaller."
        warn(message, ConvergenceWarning)
    statistic = max(2 * gain, 0.0)
    return pd.Series({"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)})
