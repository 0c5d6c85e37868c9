"""The result of `fit()` and `sample()`, and the one way in which quantities get intervals."""

import copy
import dataclasses
import html
import inspect
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core import plotting
from pmc_markov.core.errors import (
    IdentifiabilityWarning,
    ModelError,
    check_choice,
    check_known,
    listing,
    warn,
)
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Panels
from pmc_markov.graph.types import InferenceData
from pmc_markov.inference import archive
from pmc_markov.inference.estimate import Estimate, quantiles
from pmc_markov.tables.types import Profile

Coords = Mapping[str, Any]


def quantity(estimate: Array, lower: Array, upper: Array, coords: Coords) -> xr.Dataset:
    """A derived quantity. `coords` maps each axis, in order, to its labels."""
    parts = {"estimate": estimate, "lower": lower, "upper": upper}
    labels = {dim: np.asarray(values) for dim, values in coords.items()}
    return xr.Dataset({name: (tuple(coords), values) for name, values in parts.items()}, labels)


def _furthest(estimate: Estimate) -> Array:
    """The longest step back from each edge, in the parameters that are at it."""
    assert estimate.edge_paths is not None
    return estimate.edge_paths[:, -1] * (estimate.edges != 0)


class Fit:
    """Estimates and their uncertainty, from maximum likelihood or from a posterior.

    Models return one; it is not built by hand. Each family adds its own questions.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    family = "any"
    _keeps_draws = False  # whether a question's answer has its `draws` too, for `contrast`

    def __init__(
        self,
        model: Any,
        estimate: Estimate,
        details: dict[str, Any] | None = None,
        groups: dict[str, xr.Dataset] | None = None,
    ) -> None:
        self.model = model
        self._estimate = estimate
        self._details = details or {}  # the family's own results, as plain data
        self._groups = groups  # a posterior's, for ArviZ

    @property
    def is_posterior(self) -> bool:
        """Whether this came from `sample()`."""
        return self._groups is not None

    @property
    def params(self) -> pd.Series:
        """The estimates by name: the maximum, or the posterior medians."""
        return pd.Series(self._estimate.values, self._index, name="estimate", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance. An undetermined parameter has infinite variance."""
        matrix = self._estimate.covariance.copy()
        lost = self._estimate.undetermined
        matrix[lost, :] = matrix[:, lost] = np.nan
        matrix[lost, lost] = np.inf
        return pd.DataFrame(matrix, self._index, self._index)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at `params`, without penalties or priors."""
        return float(self._estimate.log_likelihood)

    @property
    def edf(self) -> float:
        """The effective number of parameters."""
        return float(self._estimate.edf)

    @property
    def aic(self) -> float:
        """-2 `log_likelihood` + 2 `edf`."""
        return -2 * self.log_likelihood + 2 * self.edf

    @property
    def bic(self) -> float:
        """-2 `log_likelihood` + log(observations) `edf`."""
        return -2 * self.log_likelihood + float(np.log(self._estimate.observations)) * self.edf

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the sampler passed its checks."""
        return bool(self._estimate.converged)

    @cached_property
    def idata(self) -> InferenceData:
        """Draws for ArviZ, in the variable `params`: the posterior, or its approximation.

        The other variables are the same draws as `to_pymc()` names them, so that
        `pm.sample_posterior_predictive` can use them.
        """
        from pmc_markov.graph.versions import to_idata

        if self._groups:
            return to_idata(self._groups)
        posterior = self._approximation()
        for name, values in self._variables(posterior["params"].values).items():
            dims = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))]
            if name not in ("params", *posterior.dims):
                posterior[name.replace("/", " over ")] = dims, values
        return to_idata({"posterior": posterior})

    def _variables(self, draws: Array) -> dict[str, Array]:
        """The free variables of the model's PyMC graphs, at (chains, draws, ...) of `params`."""
        stored = self._details.get("variables", {})
        return {name: x.reshape(*draws.shape[:2], *x.shape[1:]) for name, x in stored.items()}

    @property
    def _fixed(self) -> Array:
        """The value at which each of the model's parameters was held, or NaN."""
        return self._details.get("fixed", np.full(len(self.model.parameter_names), np.nan))

    def _approximation(self) -> xr.Dataset:
        draws = self._details.get("draws", self._estimate.draws)
        chains = 4 if len(draws) % 4 == 0 else 1  # ArviZ's summaries want several
        draws = draws.reshape(chains, -1, draws.shape[-1])
        coords = {"chain": range(chains), "draw": range(draws.shape[1])}
        variables = {"params": (("chain", "draw", "parameter"), draws)}
        return xr.Dataset(variables, coords | {"parameter": self._estimate.names})

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._estimate.names, name="parameter")

    def summary(self, level: float = 0.95, *, p_values: bool = False) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` by parameter; and `r_hat` and `ess` if sampled.

        `p_values` adds `p_value`, from Wald's test that the parameter is zero.
        """
        lower, upper = self._interval(level)
        columns = {"estimate": self._estimate.values, "se": self._se()}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, self._index, copy=True)
        if self.is_posterior:
            table["r_hat"], table["ess"] = self._details["r_hat"], self._details["ess"]
        if p_values:
            testable = (table["se"] > 0) & np.isfinite(table["se"])
            ratio = (table["estimate"].abs() / table["se"]).where(testable)
            table["p_value"] = 2 * special.stdtr(min(self._estimate.residual_df, 1e12), -ratio)
        return table

    def contrast(
        self,
        question: str,
        *args: Any,
        at: Profile,
        versus: Profile,
        kind: str = "difference",
        level: float = 0.95,
        **options: Any,
    ) -> xr.Dataset:
        """Compare the answer to a question between two kinds of people, with an interval.

        Parameters
        ----------
        question : str
            The name of a method that takes `at`, such as "transition_probabilities".
        *args, **options
            Its other arguments.
        at, versus : dict or table
            The covariates on each side. Both sides use the same draws of the parameters.
        kind : "difference" or "ratio"
        level : float
        """
        check_choice("kind", kind, ["difference", "ratio"])
        offered = [name for name, x in inspect.getmembers(type(self), inspect.isfunction)
                   if "at" in inspect.signature(x).parameters
                   and not name.startswith(("_", "plot", "contrast"))]  # fmt: skip
        check_known(question, offered, "contrast asks for", "question that takes at=")
        twin = copy.copy(self)
        twin._keeps_draws = True
        one, other = (getattr(twin, question)(*args, at=x, **options) for x in (at, versus))
        shared = {"draw": slice(min(one.sizes["draw"], other.sizes["draw"]))}
        one, other = one.isel(shared), other.isel(shared)
        both = one - other if kind == "difference" else one / other
        draws = both["draws"].dropna("draw", how="all")
        result = both[["estimate"]]
        if self.is_posterior:
            result["estimate"] = draws.median("draw", skipna=False)
        with np.errstate(invalid="ignore"):
            ends = quantiles(draws.values, level)
        ends = np.where(np.isnan(one["lower"].values), np.nan, ends)
        dims = result["estimate"].dims
        return result.assign(lower=(dims, ends[0]), upper=(dims, ends[1]))

    def _se(self) -> Array:
        return self._estimate.se

    def _interval(self, level: float) -> Array:
        return self._estimate.interval(level)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw each estimate with its interval, and return the axes."""
        (panel,) = plotting.panels(ax, 1)
        table = self.summary()
        rows = np.arange(len(table))
        panel.hlines(rows, table["lower"], table["upper"])
        panel.plot(table["estimate"], rows, "o")
        panel.set_yticks(rows, [plotting.plain(name) for name in table.index])
        panel.set(xlabel="estimate and 95% interval", ylim=(len(table) - 0.5, -0.5))
        return panel

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `pmm.load` reads. It includes the columns that the model used."""
        fields = dataclasses.fields(self._estimate)
        content = {
            "family": self.family,
            "model": None if self.model is None else self.model._saved(),
            "estimate": {field.name: getattr(self._estimate, field.name) for field in fields},
            "details": self._details,
            "groups": self._groups,
        }
        archive.write(path, content)

    @property
    def _draws(self) -> Array:
        """(draws, parameters): what gives every derived quantity its interval."""
        return self._estimate.draws

    def _possible(self, values: Array) -> Array:
        """A quantity's draws, without those at which the model is not defined."""
        return values

    def _derive(
        self, function: Callable[[Array], Array], coords: Coords, level: float, thin: int = 1
    ) -> xr.Dataset:
        """A quantity with bounds over the draws. `function` maps (rows, parameters) to rows.

        A dear function can be given only one in `thin` of the draws, but gets at least 400.
        """
        estimate = self._estimate
        stride = max(1, min(thin, len(self._draws) // 400))
        draws = self._draws[::stride]
        if self._keeps_draws:  # two answers share their first draws, however each is thinned
            draws = np.random.RandomState(0).permutation(self._draws)[: len(draws)]
        size = np.prod([len(labels) for labels in coords.values()], dtype=float)
        check_limit("values in one result", size * len(draws))
        with serial_blas():
            centre = None if self.is_posterior else self._at_maximum(function)
            drawn = function(draws)
        values = self._possible(drawn)
        lower, upper = quantiles(values, level)
        if estimate.samples is None and np.isnan(estimate.covariance).any():
            lower = upper = np.full_like(lower, np.nan)
        centre = np.median(values, axis=0) if centre is None else centre
        result = quantity(centre, lower, upper, coords)
        return result.assign(draws=(("draw", *coords), drawn)) if self._keeps_draws else result

    def _at_maximum(self, function: Callable[[Array], Array]) -> Array:
        """A quantity's estimate, with a warning if it moves along a flat direction."""
        estimate = self._estimate
        still = np.zeros((1, len(estimate.names)))
        flat = still[:0] if estimate.flat is None else estimate.flat
        centre, *probes = function(estimate.shifted(np.vstack([still, flat, -flat])))
        moved = [not np.allclose(probe, centre, 1e-6, 1e-9, equal_nan=True) for probe in probes]
        self._warn_of_dependence(np.logical_or(*np.reshape(moved, (2, -1))))
        return centre

    def _derive_exp(
        self, logarithm: Callable[[Array], Array], gradient: Array, coords: Coords, level: float
    ) -> xr.Dataset:
        """A positive quantity, with normal bounds on its `logarithm` where there are no samples.

        They are exact if the logarithm is linear. `gradient` has a last axis of parameters.
        """
        estimate = self._estimate
        if estimate.samples is not None or self._keeps_draws:
            return self._derive(lambda rows: np.exp(logarithm(rows)), coords, level)
        centre = logarithm(estimate.values[None])[0]
        se = np.sqrt(np.abs(((gradient @ estimate.covariance) * gradient).sum(axis=-1)))
        if estimate.flat is not None:
            probes = estimate.values + np.vstack([estimate.flat, -estimate.flat])
            moved = np.abs(logarithm(probes) - centre)
            moved = moved.reshape(2, len(estimate.flat), *centre.shape).max(axis=0) > 1e-3
            self._warn_of_dependence(moved.reshape(len(moved), -1).any(axis=1))
            se = np.where(moved.any(axis=0), np.inf, se)
        reach = estimate.critical_value(level) * se
        lower, upper = centre - reach, centre + reach
        if estimate.edges is not None:  # there the logarithm is far from normal
            drawn = quantiles(logarithm(estimate.draws), level)
            outwards = logarithm(estimate.values - estimate.edges) - centre
            back = np.abs(logarithm(estimate.values + _furthest(estimate)) - centre)
            at_edge = (back > 1e-3).any(axis=0) & np.isfinite(se)
            lower, upper = np.where(at_edge, drawn, [lower, upper])
            lower = np.where((outwards < -1e-3).any(axis=0), -np.inf, lower)
            upper = np.where((outwards > 1e-3).any(axis=0), np.inf, upper)
        with np.errstate(over="ignore"):
            return quantity(np.exp(centre), np.exp(lower), np.exp(upper), coords)

    def _position(self, name: str) -> int:
        """That of a parameter which a question names."""
        check_known(name, self.model.parameter_names, "This asks for", "parameter")
        position = self.model.parameter_names.index(name)
        if not np.isnan(self._fixed[position]):
            raise ModelError(f"{name!r} was fixed, so it cannot vary here. Fit again without that.")
        return position

    def _warn_of_dependence(self, directions: Array) -> None:
        if self._estimate.flat is not None and directions.any():
            involved = self._estimate.flat[directions].any(axis=0)
            names = listing(np.array(self._estimate.names)[involved])
            message = f"This depends on {names}, which the data cannot determine: bounds are wide."
            warn(message, IdentifiabilityWarning)

    def _heading(self) -> list[str]:
        how = "posterior" if self.is_posterior else "maximum"
        state = "converged" if self.converged else "NOT converged"
        return [
            f"{type(self).__name__} ({how}, {state})",
            f"log-likelihood {self.log_likelihood:.3f}, edf {self.edf:.4g}, AIC {self.aic:.1f}",
        ]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.summary()]

    def __repr__(self) -> str:
        shown = [t.to_string(float_format="{:.4g}".format, max_rows=80) for t in self._tables()]
        return "\n".join([*self._heading(), *shown])

    def _repr_html_(self) -> str:
        shown = [t.to_html(float_format="{:.4g}".format, max_rows=80) for t in self._tables()]
        return f"<p>{'<br>'.join(map(html.escape, self._heading()))}</p>{''.join(shown)}"
