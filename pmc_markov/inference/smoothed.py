"""Questions about smooth terms, for the fits of any family that has formulas."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov import tables
from pmc_markov.core import plotting
from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.types import Array, Axes, Labels, Options, Panels
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.fit import Fit, ModelType
from pmc_markov.inference.questions import quantity, question
from pmc_markov.inference.record import Record
from pmc_markov.inference.restriction import Restriction
from pmc_markov.tables.states import as_list

if TYPE_CHECKING:
    from pmc_markov.formula.design import Curve, Design
    from pmc_markov.formula.smooths import SmoothSpec


_CHECKED = 200  # how many draws are used to compare the likelihood with its normal approximation


def _wald(columns: Array, values: Array, covariance: Array, edf: float) -> tuple[float, float]:
    """Wald's statistic and p-value for a curve's being zero (Wood, 2013).

    `columns` is its basis at the data, and `values` its coefficients. The test uses the leading
    directions of the curve's covariance. Penalised directions have almost no variance, so the rank
    is the edf, rounded up.
    """
    root = np.linalg.qr(columns).R
    variances, axes = np.linalg.eigh(root @ covariance @ root.T)
    rank = int(np.clip(np.ceil(edf - 0.05), 1, len(variances)))
    statistic = float(((root @ values @ axes)[-rank:] ** 2 / variances[-rank:]).sum())
    return statistic, float(special.chdtrc(rank, statistic))


def _draw(ax: Axes, term: xr.Dataset, spec: "SmoothSpec", seen: pd.DataFrame) -> None:
    """Plot one smooth, and mark the data `seen`. Variables after the second are held mid-range."""
    term = term.isel({name: term.sizes[name] // 2 for name in spec.variables[2:]})
    x, *others = spec.variables
    if others:
        reach = float(np.abs(term["estimate"]).max()) + 1e-9
        colours: Options = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        surface = ax.pcolormesh(term[x], term[others[0]], term["estimate"].T, **colours)
        ax.plot(seen[x], seen[others[0]], "k.", markersize=1, alpha=0.25)
        ax.figure.colorbar(surface, ax=ax, label="effect")
    elif spec.factors:
        ax.vlines(term[x], term["lower"], term["upper"])
        ax.plot(term[x], term["estimate"], "o")
    else:
        plotting.band(ax, term[x], term)
        rug = np.full(len(seen), 0.02)
        ax.plot(seen[x], rug, "k|", alpha=0.15, transform=ax.get_xaxis_transform())
    ax.set(xlabel=plotting.plain(x), ylabel=plotting.plain(others[0] if others else "effect"))


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionRecord(Record):
    """The record of a model that has formulas."""

    design: "Design"
    coefficients: Coefficients
    edf: Array  # of each coefficient
    smoothing: dict[str, float] = field(default_factory=dict)  # by penalty

    @cached_property
    def restriction(self) -> Restriction:
        """The map from the coefficients that were fitted to all of them."""
        return Restriction.of(self.coefficients, self.fixed)

    def height(self, x: Array) -> float | None:
        """The penalised log-likelihood at standardised coefficients; None if there is none."""
        return None

    @cached_property
    def normal_agreement(self) -> float:
        if self.chains or self.is_robust or not self.restriction.free.any():
            return 1.0
        drawn = self.coefficients.standardise(self.estimate.draws)
        with np.errstate(all="ignore"):
            log_likelihoods = [self.height(x) for x in drawn[:_CHECKED]]
        if None in log_likelihoods or not np.isfinite(drawn).all():
            return 1.0
        apart = (drawn - drawn.mean(axis=0))[:, self.restriction.free]
        distances = np.linalg.svd(apart, full_matrices=False)[0][:_CHECKED] ** 2 * len(apart)
        logs = np.nan_to_num(np.array(log_likelihoods, float), nan=-np.inf, neginf=-np.inf)
        logs += distances.sum(axis=1) / 2
        weights = np.exp(logs - logs.max())
        return float(weights.sum() ** 2 / (weights @ weights) / len(weights))

    def variables(self, draws: Array) -> dict[str, Array]:
        if not self.restriction.free.any():
            return {}
        return self.restriction.rest.variables(draws[..., self.restriction.free], self.smoothing)


class RegressionFit(Fit[ModelType]):
    """A fit whose model has formulas."""

    _record: RegressionRecord

    def _curve(self, name: str) -> "Curve":
        curves = self._record.design.curves
        if name not in list(curves):
            raise ModelError(f"The model has no smooth {name!r}. {suggestion(name, curves)}")
        return curves[name]

    def smooths(self) -> pd.DataFrame:
        """Tabulate the smooth terms, with an approximate test that each is zero everywhere.

        Returns
        -------
        DataFrame
            Indexed by `smooth`, with the columns `edf` (effective degrees of freedom),
            `statistic` (Wald's) and `p_value`. The last two are NaN for a smooth that is fixed or
            undetermined.
        """
        estimate, rows = self._estimate, {}
        table = self._record.design.table
        table = table.iloc[:: max(1, len(table) // 5000)]
        for name, curve in self._record.design.curves.items():
            at = curve.positions
            edf = self._record.edf[at].sum()
            columns = curve.smooth.curve(table)
            covariance = estimate.covariance[np.ix_(at, at)]
            test = np.nan, np.nan
            if covariance.any() and not estimate.undetermined[at].any():
                test = _wald(columns, estimate.values[at], covariance, edf)
            rows[name] = (edf, *test)
        names = ["edf", "statistic", "p_value"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=names).rename_axis("smooth")

    @property
    def smoothing(self) -> dict[str, float]:
        """A dict of the smoothing parameters by term, as `fit(smoothing=...)` takes them."""
        return dict(self._record.smoothing)

    @question(at=True)
    def term(
        self,
        name: str,
        at: Mapping[str, Labels] | None = None,
        level: float = 0.95,
        *,
        draws: bool = False,
    ) -> xr.Dataset:
        """A smooth's curve or surface with its pointwise band, on the predictor's scale.

        Parameters
        ----------
        name : str
            As in `smooths()`, such as "1 -> 2: s(years)".
        at : dict, optional
            Values for each of its variables. By default they span the data.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with a dim for each of the smooth's variables. With
            `draws=True` it also has `draws`, whose first dim is `draw`.
        """
        curve = self._curve(name)
        table = self._record.design.table
        if not isinstance(at or {}, Mapping):
            raise ModelError("at must map the smooth's variables to values, as in {'age': [50]}.")
        variables, coords = curve.smooth.spec.variables, dict[str, Array]()
        if unknown := set(at or {}) - set(variables):
            first = min(unknown)
            raise ModelError(f"{name!r} does not use {first!r}. {suggestion(first, variables)}")
        for variable in variables:
            if at and variable in at:
                coords[variable] = np.atleast_1d(at[variable])
            elif variable in curve.smooth.spec.factors:
                coords[variable] = np.array(tables.labels(table[variable].sort_values()).categories)
            else:
                size = (100, 30, 12)[min(len(variables), 3) - 1]
                coords[variable] = np.linspace(table[variable].min(), table[variable].max(), size)
        grid = pd.MultiIndex.from_product(list(coords.values()), names=variables).to_frame(False)
        columns = curve.smooth.curve(grid)
        where = curve.positions
        shape = [len(values) for values in coords.values()]
        estimate = self._estimate

        def curve_values(rows: Draws) -> Array:
            return (rows.values[:, where] @ columns.T).reshape(-1, *shape)

        if estimate.samples is not None or estimate.undetermined[where].any():
            return self._record.derive(curve_values, coords, level, draws)
        centre = (columns @ estimate.values[where]).reshape(shape)
        variance = ((columns @ estimate.covariance[np.ix_(where, where)]) * columns).sum(axis=1)
        reach = estimate.critical_value(level) * np.sqrt(variance).reshape(shape)
        answer = quantity(centre, centre - reach, centre + reach, coords)
        return self._record.add_draws(answer, curve_values) if draws else answer

    def _smooth_names(self, names: Labels | None) -> list[str]:
        """The names of the smooths to plot: those given, or else all of them."""
        if not (chosen := as_list(names or self._record.design.curves)):
            raise ModelError("The model has no smooth terms to plot.")
        return chosen

    def plot_smooths(self, names: Labels | None = None, ax: Panels | None = None) -> Panels:
        """Draw each smooth: a curve with its band and a rug, or a surface with the data on it.

        Returns
        -------
        Axes or array of Axes
            One for each smooth.
        """
        table, names = self._record.design.table, self._smooth_names(names)
        axes = plotting.panels(ax, len(names))
        edf = self.smooths()["edf"]
        seen = table.iloc[:: max(1, len(table) // 3000)]
        for panel, name in zip(axes, names, strict=True):
            _draw(panel, self.term(name), self._curve(name).smooth.spec, seen)
            panel.set_title(f"{plotting.plain(name)}, edf {edf[name]:.1f}", fontsize="medium")
        return plotting.drawn(axes)

    def _tables(self) -> list[pd.DataFrame]:
        design = self._record.design
        if not design.curves or len(self._estimate.names) != len(design.names):
            return [self.summary()]
        return [self.summary()[~design.smoothed], self.smooths()]
