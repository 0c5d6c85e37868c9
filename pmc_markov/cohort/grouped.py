"""Fits in which each group has its own coefficients."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from pmc_markov.cohort.fitting.search import Outcome
from pmc_markov.cohort.results import CohortFit
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Array, Label
from pmc_markov.inference.estimate import Estimate, Score, from_draws
from pmc_markov.inference.restriction import Restriction

_MOST_NAMED = 100  # groups with variables of their own; a graph of more would take hours to compile


def _failure(model: Any, group: int) -> Outcome:
    names = model.parameter_names
    rows = len(model._calibration.problems[group].observed.value)
    unknown, none = np.full(len(names), np.nan), np.full(rows, np.nan)
    estimate = Estimate(names, unknown, np.diag(unknown), np.nan, np.nan, rows, converged=False)
    details = {"noise": np.full(2, np.nan), "means": none, "used": none, "edf": unknown}
    return Outcome(estimate, details | {"curvature": np.ones(len(names)), "axes": np.diag(unknown)})


class GroupedCohortFit(CohortFit):
    """A `CohortFit` indexed by (group, parameter). `group(name)` gives one group's own fit."""

    @classmethod
    def _gather(cls, model: Any, outcomes: Sequence[Outcome | None], details: Any = None) -> Self:
        """Join the groups' outcomes. The joint estimate holds variances, not a covariance."""
        parts = [outcome or _failure(model, g) for g, outcome in enumerate(outcomes)]
        estimates = [part.estimate for part in parts]
        totals = np.nansum([(e.log_likelihood, e.edf, e.observations) for e in estimates], axis=0)
        joint = Estimate(
            model.parameter_names * len(parts),
            np.concatenate([e.values for e in estimates]),
            np.concatenate([e.se for e in estimates]) ** 2,
            totals[0],
            totals[1],
            totals[2],
            all(e.converged for e in estimates),
        )
        fields = [field.name for field in dataclasses.fields(Estimate)]
        saved = [p.details | {"estimate": [getattr(p.estimate, f) for f in fields]} for p in parts]
        return cls(model, joint, {"parts": saved} | (details or {}))

    @cached_property
    def _fits(self) -> list[CohortFit]:
        fits = []
        names = self.model.parameter_names
        samples = self._estimate.samples
        for g, part in enumerate(self._details["parts"]):
            if samples is None:
                estimate = Estimate(*part["estimate"])
                fits.append(CohortFit(self.model, estimate, part | {"members": [g]}))
                continue
            own = slice(g * len(names), (g + 1) * len(names))
            score = Score(part["value"], np.nan, len(part["means"]))
            estimate = from_draws(names, samples[..., own], score)
            checks = {name: self._details[name][own] for name in ("r_hat", "ess")}
            groups = {"posterior": (self._groups or {})["posterior"].isel(group=g)}
            fits.append(CohortFit(self.model, estimate, part | checks | {"members": [g]}, groups))
        return fits

    def _parts(self) -> Any:
        return self._fits

    def _fit_of(self, group: int) -> Any:
        fit = self._fits[group]  # a copy, so that thousands of groups do not each keep their draws
        return CohortFit(self.model, dataclasses.replace(fit._estimate), fit._details, fit._groups)

    def group(self, name: Label) -> CohortFit:
        """One group's fit."""
        return self._fits[self._calibration.targets.position(name)]

    @property
    def _index(self) -> pd.Index:
        levels = [self.model.groups, self.model.parameter_names]
        return pd.MultiIndex.from_product(levels, names=["group", "parameter"])

    def _se(self) -> Array:
        return np.concatenate([fit._se() for fit in self._fits])

    def _interval(self, level: float) -> Array:
        return np.hstack([fit._interval(level) for fit in self._fits])

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance.

        After `fit()` it has a block for each group, and zeros between.
        """
        if self.is_posterior:
            return super().covariance
        if len(self._estimate.values) > LIMITS["coefficients"]:
            raise ModelError("This matrix would be too large. Use fit.group(name).covariance.")
        blocks = linalg.block_diag(*[fit.covariance for fit in self._fits])
        return pd.DataFrame(blocks, self._index, self._index)

    def _approximation(self) -> xr.Dataset:
        parts = []
        for g in range(len(self._fits)):
            part = self._fit_of(g)._approximation()  # shuffled, since all share their normal draws
            order = np.random.RandomState(g).permutation(part.sizes["draw"])
            parts.append(part.isel(draw=order).assign_coords(draw=part["draw"]))
        joined = xr.concat(parts, "group").assign_coords(group=self.model.groups)
        return joined.transpose("chain", "draw", "group", "parameter")

    def _variables(self, draws: Array) -> dict[str, Array]:
        restriction = Restriction.of(self._calibration.coefficients, self._fixed)
        rest, own = restriction.rest, draws[..., restriction.free]
        rows = rest.standardise(own.reshape(-1, own.shape[-1])).reshape(own.shape)
        found = {"standardised": rows} | self._noise_variables(draws)
        if self.model.pooling == "partial":
            found["spread"] = rows.std(axis=2)
            return found | {f"mean {k}": x for k, x in rest.variables(own.mean(axis=2), {}).items()}
        if len(self._fits) <= _MOST_NAMED:
            for g, fit in enumerate(self._fits):
                named = rest.variables(own[:, :, g], fit.smoothing)
                found |= {f"group {g}, {name}": x for name, x in named.items()}
        return found

    def _by_name(self, attribute: str) -> Any:
        values = [getattr(fit, attribute) for fit in self._fits]
        if self.model.pooling == "partial":
            return values[0]
        return pd.Series(values, pd.Index(self.model.groups, name="group"), name=attribute)

    @property
    def sigma(self) -> float | pd.Series:
        """The spread of least-squares targets: a Series by group, or one if groups are pooled."""
        return self._by_name("sigma")

    @property
    def dispersion(self) -> float | pd.Series:
        """The variance of counts over a binomial's: by group, or one if groups are pooled."""
        return self._by_name("dispersion")

    def by_group(self) -> pd.DataFrame:
        """Whether each group converged, and its log-likelihood, sum of squares and noise."""
        names = ["converged", "log_likelihood", "sum_of_squares", "sigma", "dispersion"]
        rows = [[getattr(fit, name) for name in names] for fit in self._fits]
        return pd.DataFrame(rows, pd.Index(self.model.groups, name="group"), names)

    def population(self) -> pd.DataFrame:
        """With partial pooling: each coefficient's mean, its `se`, and its `sd_between_groups`."""
        if self.model.pooling != "partial":
            raise ModelError("Only pooling='partial' estimates a population of groups.")
        index = pd.Index(self.model.parameter_names, name="parameter")
        if self._groups is None:
            return pd.DataFrame(self._details["population"], index, copy=True)
        draws, axes = self._groups["posterior"], ["chain", "draw"]
        sampled = "spread" in draws  # flat priors hold it fixed
        if "population" not in draws:
            raise ModelError("These draws are of your own model, which says how groups are pooled.")
        restriction = Restriction.of(self._calibration.coefficients, self._fixed)
        spread = (
            draws["spread"].median(axes).values
            if sampled
            else np.full(restriction.free.sum(), np.nan)
        )
        columns = {
            "estimate": draws["population"].median(axes).values,
            "se": draws["population"].std(axes).values,
            "sd_between_groups": restriction.spread(
                np.sqrt(restriction.rest.to_user**2 @ spread**2)
            ),
        }
        return pd.DataFrame(columns, index)

    def _stacked(self, question: str) -> pd.DataFrame:
        answers = [getattr(fit, question)() for fit in self._fits]
        return pd.concat(answers, keys=self.model.groups, names=["group"])

    def identifiability(self) -> pd.DataFrame:
        """`CohortFit.identifiability`, by group."""
        return self._stacked("identifiability")

    def smooths(self) -> pd.DataFrame:
        """`CohortFit.smooths`, by group."""
        return self._stacked("smooths")

    def _one_group_only(self, *args: object, **kwargs: object) -> NoReturn:
        raise ModelError("Each group has its own answer. Ask fit.group(name).")

    profile = term = plot_smooths = _one_group_only
