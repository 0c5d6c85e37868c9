"""`FilterRun`, the labelled result of one evaluation of a likelihood, and its warnings.

A *series* is the data of one group. A *row* is one of its observation times, and a row's *term* is
its log-likelihood given the earlier rows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov.compartment.likelihoods.base import Evaluation, SeriesLikelihood
from pmc_markov.core.errors import ConvergenceWarning, DataWarning, warn
from pmc_markov.core.types import Array

BLOCK_NOTE = "Each stratum is resampled alone (block=True), so the likelihood has a bias."
_FEW = 5.0  # effective particles: a row with fewer adds about 1 / ess to the estimate's variance
_COLLAPSED = 2.0  # the filter has collapsed if such rows add more variance than this
# Strata that are resampled together lose their variety for good, so less is needed to mislead.
_FEW_FOR_STRATA, _COLLAPSED_FOR_STRATA = 20.0, 0.7
_JUDGED = 100  # with fewer particles, few effective ones are no surprise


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
    by_blocks : bool
        Whether each stratum was resampled alone, which has a bias. `ess` is then the lowest one's.

    An ODE has an exact `log_likelihood` and `gradient`, and its `ess` is NaN.
    """

    log_likelihood: float
    gradient: pd.Series
    conditional_log_likelihood: pd.Series
    ess: pd.Series
    states: pd.DataFrame
    gradient_se: pd.Series | None = None
    by_blocks: bool = False

    def __repr__(self) -> str:
        value, least = self.log_likelihood, self.ess.min()
        heading = f"FilterRun: log-likelihood {value:.3f}"
        heading += (
            f", lowest ESS {least:.1f}" * bool(least >= 0) + f"\n{BLOCK_NOTE}" * self.by_blocks
        )
        table = pd.concat([self.gradient, self.gradient_se], axis=1).T
        return f"{heading}\n{table.to_string(float_format='{:.4g}'.format)}"


def as_run(likelihood: SeriesLikelihood, theta: Array, run: Evaluation) -> FilterRun:
    """Label an evaluation at `theta`, which must have a gradient, as a `FilterRun`."""
    ensemble, first = likelihood.ensemble, likelihood.ensemble.first
    terms = np.where(np.isnan(run.log_likelihood), -np.inf, run.log_likelihood)
    names, rows = pd.Index(ensemble.names, name="parameter"), ensemble.index
    gradient = ensemble.by_parameter(run.gradient) if np.isfinite(terms).all() else 0.0
    means = likelihood.state_means(theta, run).reshape(-1, len(first.program.shown))
    places = rows
    if first.strata.column:
        table = rows.repeat(first.strata.count).to_frame(index=False)
        table[first.strata.column] = first.strata.labels * len(rows)
        places = pd.MultiIndex.from_frame(table)
    return FilterRun(
        float(terms.sum()),
        pd.Series(gradient, names, name="gradient"),
        pd.Series(terms, rows, name="conditional_log_likelihood"),
        pd.Series(run.ess, rows, name="ess"),
        pd.DataFrame(first.program.gathered(means), places, first.program.visible),
        pd.Series(np.sqrt(ensemble.by_parameter(run.variance)), names, name="gradient_se"),
        first.strata.block,
    )


def warn_of_run(likelihood: SeriesLikelihood, run: Evaluation, particles: int) -> None:
    """Warn of the first series that has an impossible row, or whose filter has collapsed."""
    ensemble = likelihood.ensemble
    parts = zip(
        ensemble.systems, *map(ensemble.by_series, (run.log_likelihood, run.ess)), strict=True
    )
    for system, terms, ess in parts:
        together = bool(system.strata.column) and not system.strata.block
        few, most = (_FEW_FOR_STRATA, _COLLAPSED_FOR_STRATA) if together else (_FEW, _COLLAPSED)
        text, starved = system.calendar.clock.text, ess < few
        if len(times := system.times[~np.isfinite(terms)]):
            cause, remedy = likelihood.failure
            warn(
                f"{system.whose}{cause} explain the row at time {text(times[0])}, so the "
                f"log-likelihood is -inf. Use {remedy}, or let the distribution allow any value, "
                "as in 'Poisson(rho * I + 0.01)'.",
                DataWarning,
            )
            return
        if particles >= _JUDGED and (1 / ess[starved]).sum() > most:
            remedy = "Use more particles or better parameters, add noise=, or widen the reports."
            if together:
                remedy = (
                    "One particle can seldom fit every stratum at once: give block=True, or "
                    "deterministic=True if counts are large."
                )
            warn(
                f"{system.whose}The filter collapsed: at {starved.sum()} rows, from time "
                f"{text(system.times[starved][0])} on, under {few:g} of its {particles:,} "
                f"particles count. So the log-likelihood is too low, and noisy. {remedy}",
                ConvergenceWarning,
            )
            return
