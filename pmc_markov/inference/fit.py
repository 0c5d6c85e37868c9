"""The result of `fit()` and `sample()`."""

import dataclasses
import html
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core import plotting
from pmc_markov.core.assumptions import Assumed
from pmc_markov.core.errors import DataError, ModelError, check_choice, check_known
from pmc_markov.core.types import Numbers, Options, Panels, Saved
from pmc_markov.graph.types import InferenceData
from pmc_markov.inference import archive
from pmc_markov.inference.estimate import Estimate
from pmc_markov.inference.questions import contrasted, questions_of
from pmc_markov.inference.record import Chains, Record
from pmc_markov.tables.types import Profile

# A model knows its class of fit. The fit knows its model only through this, so no imports circle.
ModelType = TypeVar("ModelType", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[ModelType]):
    """Estimates and their uncertainty, from maximum likelihood or from a posterior.

    Models return one; it is not built by hand. It never changes, whatever is done later to the
    model. Each family adds its own *questions*, which return a Dataset of `estimate`, `lower` and
    `upper`. Given `draws=True` they add `draws`, for totals and comparisons of your own. An
    answer's `attrs["assumed"]` has each value that you left out and it filled in.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    family = "any"

    model: ModelType
    _record: Record

    @property
    def _estimate(self) -> Estimate:
        return self._record.estimate

    @property
    def is_posterior(self) -> bool:
        """Whether this came from `sample()`."""
        return self._record.chains is not None

    @property
    def params(self) -> pd.Series:
        """The estimates as a Series by `parameter`: the maximum, or the posterior medians."""
        return pd.Series(self._estimate.values, self._index, name="estimate", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance, as a DataFrame with `parameter` on both axes.

        An undetermined parameter has an infinite variance, and NaN for its covariances.
        """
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
        """Akaike's information criterion, as a float: -2 `log_likelihood` + 2 `edf`."""
        return -2 * self.log_likelihood + 2 * self.edf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: -2 `log_likelihood` + log(observations) `edf`."""
        return -2 * self.log_likelihood + float(np.log(self._estimate.observations)) * self.edf

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the sampler passed its checks."""
        return bool(self._estimate.converged)

    @cached_property
    def idata(self) -> InferenceData:
        """The posterior or its approximation, as InferenceData (a DataTree under PyMC 6).

        The variable `params` has the dims (chain, draw, parameter). The other variables are the
        same draws as `to_pymc()` names them, so that `pm.sample_posterior_predictive` can use them.
        """
        from pmc_markov.graph.versions import to_idata

        return to_idata(self._record.groups())

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._estimate.names, name="parameter")

    def summary(self, level: float = 0.95, *, p_values: bool = False) -> pd.DataFrame:
        """Tabulate each parameter's estimate, standard error and interval.

        Parameters
        ----------
        level : float
            The probability that each interval covers.
        p_values : bool
            Whether to add `p_value`, from Wald's test that the parameter is zero.

        Returns
        -------
        DataFrame
            Indexed by `parameter`, with the columns `estimate`, `se`, `lower` and `upper`. A
            posterior also has `r_hat` and `ess`.
        """
        lower, upper = self._record.interval(level)
        columns = {"estimate": self._estimate.values, "se": self._record.se}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, self._index, copy=True)
        if chains := self._record.chains:
            table["r_hat"], table["ess"] = chains.r_hat, chains.ess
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
        draws: bool = False,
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
        draws : bool
            Whether to add the contrast's `draws`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` of `at` minus `versus`, or of `at` over `versus`, with
            the dims of the question's answer. `draws` has the dim `draw` before those.
        """
        check_choice("kind", kind, ["difference", "ratio"])
        offered = [name for name, declared in questions_of(type(self)).items() if declared.takes_at]
        check_known(question, offered, "contrast asks for", "question that takes at=")
        ask = getattr(self, question)
        first, second = (ask(*args, at=x, draws=True, **options) for x in (at, versus))
        result = contrasted(first, second, kind, level, self._record.takes_medians)
        result.attrs = {"assumed": Assumed(first.attrs["assumed"] | second.attrs["assumed"])}
        return result if draws else result.drop_vars(["draws", "draw"])

    def profile(
        self, name: str, values: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The log-likelihood at each of `values` of a parameter, with the others refitted.

        Smoothing, and a cohort's noise, stay at their estimates.

        Returns
        -------
        DataFrame
            Indexed by the parameter's values, with the column `log_likelihood`. A simulated
            likelihood also has `se`, the Monte Carlo error of each fall from the maximum.
            `attrs["interval"]` is where the curve, raised by that error, last crosses the
            threshold for `level`. An end that lies beyond `values` is infinite.
        """
        if self.is_posterior:
            raise ModelError("A profile needs the result of fit().")
        with serial_blas():
            return self._record.profile(self._record.position(name), values, level)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw each estimate with its 95% interval.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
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
        archive.write(path, self._content())

    def _content(self) -> Saved:
        """Everything that `save` writes, as plain data."""
        record, chains = self._record, self._record.chains
        checks = {"r_hat": chains.r_hat, "ess": chains.ess} if chains else {}
        estimate = {x.name: getattr(record.estimate, x.name) for x in dataclasses.fields(Estimate)}
        return {
            "family": self.family,
            "model": record.declared,
            "estimate": estimate,
            "details": record.encode() | checks | {"fixed": record.fixed},
            "groups": chains and chains.groups,
        }

    def _heading(self) -> list[str]:
        """The lines of text that begin the printed fit."""
        how = "posterior" if self.is_posterior else "maximum"
        state = "converged" if self.converged else "NOT converged"
        chains = self._record.chains
        sampler = chains and chains.groups["posterior"].attrs.get("sampler")
        return [
            f"{type(self).__name__} ({how}, {state}){f', by {sampler}' if sampler else ''}",
            f"log-likelihood {self.log_likelihood:.3f}, edf {self.edf:.4g}, AIC {self.aic:.1f}",
        ]

    def _tables(self) -> list[pd.DataFrame]:
        """The tables that the printed fit shows under its heading."""
        return [self.summary()]

    def __repr__(self) -> str:
        shown = [t.to_string(float_format="{:.4g}".format, max_rows=80) for t in self._tables()]
        return "\n".join([*self._heading(), *shown])

    def _repr_html_(self) -> str:
        shown = [t.to_html(float_format="{:.4g}".format, max_rows=80) for t in self._tables()]
        return f"<p>{'<br>'.join(map(html.escape, self._heading()))}</p>{''.join(shown)}"


def record_of(fit: Fit) -> Record:
    """What a fit holds, for the parts of the package that compare or warn of fits."""
    return fit._record  # noqa: SLF001 (as a public attribute it would be promised to users)


def read_saved(content: Saved, parameters: int) -> Options:
    """Read the fields that every `Record` has from a saved file, as keywords for its class.

    `parameters` is the number of the model's parameters.
    """
    estimate = Estimate(**content["estimate"])
    details, groups = content["details"], content["groups"]
    if estimate.covariance.shape[-1] != len(estimate.values):
        raise DataError("its estimates do not match their covariance")
    return {
        "estimate": estimate,
        "fixed": details.get("fixed", np.full(parameters, np.nan)),
        "chains": groups and Chains(groups, details["r_hat"], details["ess"]),
    }
