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
        By time: each row's term, and the effective number of particles there.
    states : DataFrame
        By time: each state's mean, given the rows so far.
    """

    log_likelihood: float
    gradient: pd.Series
    conditional_log_likelihood: pd.Series
    ess: pd.Series
    states: pd.DataFrame

    def __repr__(self) -> str:
        value, least = self.log_likelihood, self.ess.min()
        heading = f"FilterRun: log-likelihood {value:.3f}, lowest ESS {least:.1f}"
        return f"{heading}\n{self.gradient.to_frame().T.to_string()}"
