"""`PanelRecord`: the estimate and likelihood that a multi-state fit holds, and what they give.

A *level* is one value of the column that groups subjects for a random effect, such as one centre,
and a *spread* is that effect's standard deviation. LOO is leave-one-out cross-validation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import read_numbers
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.optimise.bounds import walled
from pmc_markov.inference.optimise.profile import coefficient_profile
from pmc_markov.inference.smoothed import RegressionRecord
from pmc_markov.multistate.data.records import PANEL
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.likelihoods.base import Likelihood
from pmc_markov.timing.features import Features

_LOOSE = 1.5  # a smooth whose log rate has a larger standard error is very uncertain
# A draw is dropped if its log-likelihood is further below the maximum than a normal's is with
# chance `_RARE`, by more than `_CLIFF`.
_RARE, _CLIFF = 1e-3, 5.0
_FEWEST_KEPT = 0.1  # about this share of the draws is kept in any case
# With more rows for each coefficient, checking the normal approximation is not worth its cost.
_AMPLE = 2_000
_STEP = 1e-3  # the step in a standardised coefficient for finite differences
_LEAST_SPREAD = 0.1  # the least standard deviation at which the levels' evidence is measured


class LevelEvidence(NamedTuple):
    """Each level's log-likelihood of its effect u, as `pull * u - precision * u**2 / 2`."""

    estimate: Array  # (levels, effects): the posterior mean at the fitted parameters
    precision: Array  # (levels, effects)
    pull: Array  # (levels, effects), at the fitted parameters
    slopes: Array  # (parameters, levels, effects): the derivatives of `pull`


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelRecord(RegressionRecord):
    """The contents of a multi-state fit. Its likelihood has the steps that the fit was made with.

    If the fit is `robust`, the likelihood's weights are rescaled as sampling weights.
    """

    SAVED: ClassVar = {"edf": "edf", "smoothing": "smoothing", "robust": "robust"}

    likelihood: Likelihood
    robust: bool = False
    weight_unit: float = 1.0  # what a weight of 1 in the user's table has become in the likelihood

    def __post_init__(self) -> None:
        if self.robust:
            sampled = self.likelihood.as_sampled
            unit = self.weight_unit * sampled.visits.weight[0] / self.likelihood.visits.weight[0]
            object.__setattr__(self, "likelihood", sampled)
            object.__setattr__(self, "weight_unit", unit)

    @cached_property
    def features(self) -> Features:
        """The features of the rates' formulas, from which questions choose their steps."""
        return self.study.clock.features(self.design, self.study.graph.arrows)

    @property
    def study(self) -> Study:
        """The rows that were fitted, and the states and arrows."""
        return self.likelihood.study

    @property
    def standardised(self) -> Array:
        """The estimates as standardised coefficients, which is how the likelihood takes them."""
        return self.coefficients.standardise(self.estimate.values)

    def _drawn_values(self) -> Array:
        """Return draws of the parameters, shaped (draws, parameters), without implausible ones.

        With exact times, a draw from the normal approximation may make a smooth soar where the data
        show no move. The likelihood there is flat below and falls steeply above, which a normal
        cannot follow. Such draws are dropped, and others are repeated to make up the number.
        """
        estimate, likelihood = self.estimate, self.likelihood
        if estimate.samples is not None or not (likelihood.screens_draws and self._is_loose):
            return estimate.draws
        drawn = self.coefficients.standardise(estimate.draws)
        maximum = likelihood(self.standardised, 1)
        fall = maximum.value - np.array([likelihood(x, order=1).value for x in drawn])
        usual = special.chdtri(len(maximum.gradient), _RARE) / 2 + _CLIFF
        kept = np.flatnonzero(fall < max(usual, np.quantile(fall, _FEWEST_KEPT, method="lower")))
        return estimate.draws[np.resize(kept, len(drawn))] if len(kept) else estimate.draws

    @property
    def _is_loose(self) -> bool:
        """Whether some smooth is very uncertain at an end of the data."""
        table = self.design.table
        for curve in self.design.curves.values():
            ends = [
                f(table[name].to_numpy())
                for name in curve.smooth.spec.variables[:1]
                if table[name].dtype == float
                for f in (np.argmin, np.argmax)
            ]
            columns = curve.smooth.curve(table.iloc[[0, *ends]])
            covariance = self.estimate.covariance[np.ix_(curve.positions, curve.positions)]
            if ((columns @ covariance) * columns).sum(axis=1).max() > _LOOSE**2:
                return True
        return False

    @cached_property
    def level_evidence(self) -> LevelEvidence:
        """A quadratic log-likelihood for each level's `(1 | g)` effects, without their prior.

        It is measured with each spread raised to at least `_LEAST_SPREAD`, since under a tiny
        spread the data could not move the effects.
        """
        count, x = len(self.design.log_spreads), self.standardised.copy()
        fitted = self.likelihood.level_effects(x)
        x[-count:] = np.maximum(x[-count:], np.log(_LEAST_SPREAD))
        mean, variance = self.likelihood.level_effects(x)
        ways = np.eye(len(x))[:-count]
        moved = np.array([self.likelihood.level_effects(x + _STEP * way)[0] for way in ways])
        to_standard = np.linalg.inv(self.design.to_user)[:-count]
        slopes = np.tensordot(to_standard.T, (moved - mean) / _STEP / variance, 1)
        precision = np.maximum(1 / variance - np.exp(-2 * x[-count:]), 0)
        return LevelEvidence(fitted[0], precision, mean / variance, slopes)

    @property
    def loo_score(self) -> str:
        """The name of the LOO score, which says whether a subject or a whole level is left out."""
        levels, effects = self.study.levels, self.study.declared.effects
        if levels and effects and len(levels.labels) < len(self.study.visits.subjects):
            return f"leave one {effects.column} out"
        return "leave one subject out"

    @property
    def loo_caution(self) -> str | None:
        """A warning if the subjects' weights would make LOO mislead, or else None."""
        visits = self.study.visits
        if visits.copies is None and (visits.weight != 1).any():
            return (
                "LOO leaves out a subject's whole weight, if that is a fraction or huge. Use AIC."
            )
        return None

    @property
    def is_robust(self) -> bool:
        return self.robust

    @property
    def responses(self) -> pd.DataFrame:
        """A table of what the likelihood explains, to tell whether two fits share their data."""
        visits = self.study.visits
        columns = {
            "subject": visits.subjects[visits.subject],
            "state": np.array(visits.records.labels)[visits.record],
            "timed": visits.kind != PANEL,  # a density, which is not to be set beside a chance
            "weight": visits.weight / visits.weight.mean(),
            "outcomes": sum((m.values for m in self.study.measured), np.zeros(len(visits.row))),
        }
        gaps = np.diff(visits.time, prepend=0) * ~visits.first  # age and time since entry agree
        return pd.DataFrame(columns | {"gap": gaps})

    @cached_property
    def _penalty(self) -> Array:
        """The smoothing penalty on each standardised coefficient, shaped (coefficients,)."""
        smoothing = np.array([self.smoothing.get(name, 0) for name in self.coefficients.penalties])
        return smoothing @ self.coefficients.weights

    def height(self, x: Array) -> float | None:
        """Return the penalised log-likelihood at the standardised coefficients `x`.

        It is None if the data are so ample that the normal approximation needs no check.
        """
        if len(self.study.visits.row) > _AMPLE * len(x):
            return None
        return self.likelihood(x, order=1).value - self._penalty @ x**2 / 2

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Return the table of the profile likelihood for the parameter at position `k`.

        A log shape is by default profiled over its whole range, and values outside it are refused.
        """
        if self.robust:
            warn(
                "A profile takes the model's own errors, not robust ones. Use summary().",
                DataWarning,
            )
        coefficients, bounds = self.coefficients, self.likelihood.intervals.bounds
        if np.isfinite(bounds[k]).all():
            values = np.linspace(bounds[k, 0], bounds[k, 1], 41) if values is None else values
            for value in read_numbers(values, "values"):
                self.likelihood.intervals.check_shapes(
                    np.where(np.arange(len(bounds)) == k, value, np.nan)
                )
        within = walled(self.likelihood, bounds, self.likelihood.intervals.stiffness)
        return coefficient_profile(
            lambda x: within(x).penalised(x, self._penalty),
            coefficients,
            self.estimate,
            self.fixed,
            k,
            values,
            level,
        )


def by_unit(pointwise: xr.Dataset, study: Study) -> xr.Dataset:
    """Regroup pointwise log-likelihoods from subjects into the units that LOO may leave out.

    A subject of weight n is n terms. The subjects of one level of a random effect are one term, and
    so are the parts of one history that has gaps.
    """
    name, copies = next(iter(pointwise.data_vars)), study.visits.copies
    terms = pointwise[name]
    unit = terms.dims[-1]
    if terms.shape[-1] != len(study.visits.subjects):
        return pointwise
    if study.levels and len(study.levels.labels) < terms.shape[-1]:
        level = xr.DataArray(np.array(study.levels.labels)[study.levels.of_subject], dims=[unit])
        summed = terms.groupby(level.rename(f"{name}_level")).sum()
        return summed.transpose("chain", "draw", ...).to_dataset(name=name)
    if study.visits.resumes.any():
        opens = np.flatnonzero(~study.visits.resumes)
        totals = np.add.reduceat(terms.values, opens, axis=-1)
        terms = terms.isel({unit: opens}).copy(data=totals)
        copies = None if copies is None else copies[opens]
    if copies is None:
        return terms.to_dataset(name=name)
    repeated = np.repeat(np.arange(len(copies)), copies)
    return (terms / copies).isel({unit: repeated}).to_dataset(name=name)
