"""Fits in which each group has its own coefficients."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from pmc_markov.cohort.fitting.record import GroupedRecord
from pmc_markov.cohort.results import CohortFit
from pmc_markov.core import plotting
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Label, Labels, Numbers, Panels
from pmc_markov.inference.questions import question

_MOST_PLOTTED = 6  # groups


class GroupedCohortFit(CohortFit):
    """A `CohortFit` indexed by (group, parameter). `group(name)` gives one group's own fit."""

    _record: GroupedRecord

    @cached_property
    def _fits(self) -> list[CohortFit]:
        return [CohortFit(self.model, part) for part in self._record.parts]

    def group(self, name: Label) -> CohortFit:
        """One group's fit."""
        return self._fits[self._record.calibration.targets.position(name)]

    @property
    def _index(self) -> pd.Index:
        levels = [self.model.groups, self.model.parameter_names]
        return pd.MultiIndex.from_product(levels, names=["group", "parameter"])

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
        if self._record.chains is None:
            return pd.DataFrame(self._record.population, index, copy=True)
        draws, axes = self._record.chains.groups["posterior"], ["chain", "draw"]
        sampled = "spread" in draws  # flat priors hold it fixed
        if "population" not in draws:
            raise ModelError("These draws are of your own model, which says how groups are pooled.")
        restriction = self._record.restriction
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
        """What each group's targets can say about its coefficients; see `CohortFit`."""
        return self._stacked("identifiability")

    def smooths(self) -> pd.DataFrame:
        """Each group's smooths, with their `edf` and a test that they are zero."""
        return self._stacked("smooths")

    def profile(
        self, name: str, values: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The groups' profiles, by group and value. `attrs["interval"]` is a dict by group."""
        each = {
            g: fit.profile(name, values, level)
            for g, fit in zip(self.model.groups, self._fits, strict=True)
        }
        table = pd.concat(each, names=["group"])
        table.attrs["interval"] = {group: own.attrs["interval"] for group, own in each.items()}
        return table

    @question(at=True)
    def term(
        self,
        name: str,
        at: Mapping[str, Labels] | None = None,
        level: float = 0.95,
        *,
        draws: bool = False,
    ) -> xr.Dataset:
        """Each group's smooth, as `CohortFit.term` gives it, along the dimension `group`."""
        curves = [fit.term(name, at, level, draws=draws) for fit in self._fits]
        return xr.concat(curves, "group").assign_coords(group=self.model.groups)

    def plot_smooths(self, names: Labels | None = None, ax: Panels | None = None) -> Panels:
        """Draw the smooths of the first few groups, in a row for each."""
        names, groups = self._smooth_names(names), self.model.groups[:_MOST_PLOTTED]
        axes = plotting.panels(ax, len(groups) * len(names), len(names) if len(names) > 1 else 3)
        for group, fit, row in zip(groups, self._fits, axes.reshape(len(groups), -1), strict=False):
            fit.plot_smooths(names, row)
            for panel in row:
                panel.set_title(f"{plotting.plain(group)}: {panel.get_title()}", fontsize="medium")
        return plotting.drawn(axes)
