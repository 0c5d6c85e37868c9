"""The fit of a `CohortModel` in which each group has a separate set of coefficients."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from pmc_markov.cohort.fitting.record import GroupedRecord
from pmc_markov.cohort.results import CohortFit, RefittableType
from pmc_markov.core import plotting
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import LIMITS
from pmc_markov.core.types import Label, Labels, Numbers, Panels
from pmc_markov.inference.questions import question

_MOST_PLOTTED = 6  # groups


class GroupedCohortFit(CohortFit[RefittableType]):
    """A `CohortFit` indexed by (group, parameter). `group(name)` gives the fit of one group."""

    _record: GroupedRecord

    @cached_property
    def _fits(self) -> list[CohortFit[RefittableType]]:
        return [CohortFit(self.model, part) for part in self._record.parts]

    def group(self, name: Label) -> CohortFit[RefittableType]:
        """Select the fit of the group that has this name.

        Returns
        -------
        CohortFit
            It has that group's coefficients, and its answers have no dimension `group`.
        """
        return self._fits[self._record.targets.position(name)]

    @property
    def _groups(self) -> pd.Index:
        return pd.Index(self._record.targets.groups, name="group")

    @property
    def _index(self) -> pd.Index:
        levels = [self._record.targets.groups, self._record.coefficients.names]
        return pd.MultiIndex.from_product(levels, names=["group", "parameter"])

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance, as a DataFrame with (group, parameter) on both axes.

        After `fit()` it has a block for each group, and zeros between.
        """
        if self.is_posterior:
            return super().covariance
        if len(self._estimate.values) > LIMITS["coefficients"]:
            raise ModelError("This matrix would be too large. Use fit.group(name).covariance.")
        blocks = linalg.block_diag(*[fit.covariance for fit in self._fits])
        return pd.DataFrame(blocks, self._index, self._index)

    def _by_name(self, attribute: str) -> float | pd.Series:
        """Return an attribute of the groups' fits: a Series, or one value with partial pooling."""
        values = [getattr(fit, attribute) for fit in self._fits]
        if self._record.calibration.pooling == "partial":
            return values[0]
        return pd.Series(values, self._groups, name=attribute)

    @property
    def sigma(self) -> float | pd.Series:
        """The residual sd of least-squares targets: a Series by group, or a float if pooled."""
        return self._by_name("sigma")

    @property
    def dispersion(self) -> float | pd.Series:
        """The counts' variance over a binomial's: a Series by group, or a float if pooled."""
        return self._by_name("dispersion")

    def by_group(self) -> pd.DataFrame:
        """Summarise how well each group was fitted.

        Returns
        -------
        DataFrame
            Indexed by `group`, with the columns `converged`, `log_likelihood`, `sum_of_squares`,
            `sigma` and `dispersion`.
        """
        names = ["converged", "log_likelihood", "sum_of_squares", "sigma", "dispersion"]
        rows = [[getattr(fit, name) for name in names] for fit in self._fits]
        return pd.DataFrame(rows, self._groups, names)

    def population(self) -> pd.DataFrame:
        """Describe how each coefficient is distributed over the groups, after partial pooling.

        Returns
        -------
        DataFrame
            Indexed by `parameter`, with the mean over groups as `estimate`, its `se`, and
            `sd_between_groups`.
        """
        if self._record.calibration.pooling != "partial":
            raise ModelError("Only pooling='partial' estimates a population of groups.")
        index = pd.Index(self._record.coefficients.names, name="parameter")
        if self._record.chains is None:
            return pd.DataFrame(self._record.population, index, copy=True)
        draws, axes = self._record.chains.groups["posterior"], ["chain", "draw"]
        sampled = "spread" in draws  # with flat priors the spreads are fixed, not sampled
        if "population" not in draws:
            raise ModelError("These draws are of your own model, which says how groups are pooled.")
        restriction = self._record.restriction
        unknown = np.full(restriction.free.sum(), np.nan)
        spread = draws["spread"].median(axes).values if sampled else unknown
        between = np.sqrt(restriction.rest.to_user**2 @ spread**2)
        columns = {
            "estimate": draws["population"].median(axes).values,
            "se": draws["population"].std(axes).values,
            "sd_between_groups": restriction.spread(between),
        }
        return pd.DataFrame(columns, index)

    def _stacked(self, question: str) -> pd.DataFrame:
        """Call the method named `question` on each group's fit, and stack the tables by group."""
        answers = [getattr(fit, question)() for fit in self._fits]
        return pd.concat(answers, keys=self._record.targets.groups, names=["group"])

    def identifiability(self) -> pd.DataFrame:
        """Tell how well each group's targets determine its coefficients.

        Returns
        -------
        DataFrame
            Indexed by (`group`, `parameter`), with the columns `standardised_se`, `status` and
            `combination`, which `CohortFit.identifiability` explains.
        """
        return self._stacked("identifiability")

    def smooths(self) -> pd.DataFrame:
        """Summarise each group's smooths, with an approximate test that each is zero everywhere.

        Returns
        -------
        DataFrame
            Indexed by (`group`, `smooth`), with the columns `edf`, `statistic` and `p_value`.
        """
        return self._stacked("smooths")

    def profile(
        self, name: str, values: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Compute each group's log-likelihood at `values` of a parameter, refitting the others.

        Returns
        -------
        DataFrame
            `log_likelihood`, indexed by group and value. `attrs["interval"]` is a dict of each
            group's interval at `level`.
        """
        fits = zip(self._record.targets.groups, self._fits, strict=True)
        each = {group: fit.profile(name, values, level) for group, fit in fits}
        table = pd.concat(each, names=["group"])
        table.attrs["interval"] = {group: curve.attrs["interval"] for group, curve in each.items()}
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
        """Evaluate a smooth in each group, with its pointwise band, on the predictor's scale.

        `name` is as in `smooths()`. `at` maps the smooth's variables to values, which by default
        span the data.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` by `group` and each of the smooth's variables, and
            `draws` if asked for.
        """
        curves = [fit.term(name, at, level, draws=draws) for fit in self._fits]
        return xr.concat(curves, "group").assign_coords(group=self._record.targets.groups)

    def plot_smooths(self, names: Labels | None = None, ax: Panels | None = None) -> Panels:
        """Draw the smooths of the first few groups, in a row for each.

        Returns
        -------
        Axes or array of Axes
            The panels that were drawn on.
        """
        names, groups = self._smooth_names(names), self._record.targets.groups[:_MOST_PLOTTED]
        axes = plotting.panels(ax, len(groups) * len(names), len(names) if len(names) > 1 else 3)
        for group, fit, row in zip(groups, self._fits, axes.reshape(len(groups), -1), strict=False):
            fit.plot_smooths(names, row)
            for panel in row:
                panel.set_title(f"{plotting.plain(group)}: {panel.get_title()}", fontsize="medium")
        return plotting.drawn(axes)
