"""One run of the particle filter, as users see it."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class FilterRun:
    """One run of the particle filter.

    Attributes
    ----------
    log_likelihood : float
        Its exponential is an unbiased estimate of the likelihood.
    gradient : Series
        By parameter, on the scale on which they were given.
    conditional_log_likelihood, ess : Series
        By time, or by group and time: each row's term, and the effective number of particles there.
    states : DataFrame
        By time: each state's mean, given the rows so far.
    gradient_se : Series
        The gradient's Monte Carlo error, from the spread among the particles. It is rough: the
        true one can be three times as large.
    """

    log_likelihood: float
    gradient: pd.Series
    conditional_log_likelihood: pd.Series
    ess: pd.Series
    states: pd.DataFrame
    gradient_se: pd.Series | None = None

    def __repr__(self) -> str:
        value, least = self.log_likelihood, self.ess.min()
        heading = f"FilterRun: log-likelihood {value:.3f}, lowest ESS {least:.1f}"
        table = pd.concat([self.gradient, self.gradient_se], axis=1).T
        return f"{heading}\n{table.to_string(float_format='{:.4g}'.format)}"
