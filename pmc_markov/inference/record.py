"""What a fit holds, and the one way in which derived quantities get their intervals from it.

A *record* is the state behind a `Fit`: its estimate, any chains, and what it was fitted with. A
*quantity* is a function of the parameters, and an *answer* is a Dataset of its `estimate`, `lower`
and `upper`. A *maximum* is a fit by maximum likelihood, as opposed to a posterior. Flat directions,
edges and skews are where a maximum is far from normal: the likelihood does not change, the estimate
is at a bound, or the profile is lopsided.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import IdentifiabilityWarning, ModelError, check_known, listing, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Numbers, Saved
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.estimate import CHAINS, Estimate, quantiles
from pmc_markov.inference.questions import Coords, quantity, with_draws

Quantity = Callable[[Draws], Array]  # its result has a first axis with an entry for each row

_FEWEST_DRAWS = 400  # an expensive quantity is never thinned to fewer draws than this


class Chains(NamedTuple):
    """A posterior as ArviZ's groups, with each parameter's checks."""

    groups: dict[str, xr.Dataset]
    r_hat: Array
    ess: Array


def _furthest(estimate: Estimate) -> Array:
    """The longest step back from each edge, (edges, parameters). Those not at it get zero."""
    assert estimate.edge_paths is not None
    return estimate.edge_paths[:, -1] * (estimate.edges != 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """A fit's state. Each family adds fields: its own results, and what it was fitted with.

    `encode` and `decode` are the family's codec for the `details` of a saved file. By default they
    write the fields in `SAVED`, under the keys that it gives. Those keys must never change.
    """

    SAVED: ClassVar[Mapping[str, str]] = {}

    estimate: Estimate
    fixed: Array  # the value at which each of the model's parameters was held, or NaN
    chains: Chains | None = None
    declared: Saved | None = None  # the model as it then was, as a file holds it

    def encode(self) -> Saved:
        """The family's results as plain data, for the `details` of a saved file."""
        values = {key: getattr(self, name) for name, key in self.SAVED.items()}
        return {key: value for key, value in values.items() if value is not None}

    @classmethod
    def decode(cls, details: Saved, **known: Any) -> Self:
        """Make a record from saved `details` and the other fields, `known`.

        Old files lack some keys, whose fields keep their defaults.
        """
        saved = {name: details[key] for name, key in cls.SAVED.items() if key in details}
        return cls(**known, **saved)

    @classmethod
    def of(cls, **known: Any) -> Self:
        """A record from its fields, of which a family may derive some."""
        return cls(**known)

    @property
    def responses(self) -> Any:
        """What the likelihood explains, to tell whether two fits are of the same data."""
        given = self.declared["arguments"] if self.declared else {}
        keys = "counts", "targets", "data", "observed"
        return next((given[key] for key in keys if key in given), None)

    @property
    def loo_score(self) -> str:
        """What a posterior's pointwise log-likelihoods predict, and from what."""
        return "leave one row out"

    @property
    def loo_caution(self) -> str | None:
        """Why leave-one-out cross-validation would mislead, if it would."""
        return None

    @property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich, which the likelihood's shape does not give."""
        return False

    @property
    def normal_agreement(self) -> float:
        """How well the normal approximation matches the likelihood, from 0 to 1.

        It is the effective sample size of the normal draws, once they are weighted by the
        likelihood, as a share of their number. It is 1 where that is not measured.
        """
        return 1.0

    @property
    def takes_medians(self) -> bool:
        """Whether an answer's estimate is the median of its draws, not its value at a maximum."""
        return self.chains is not None

    @property
    def se(self) -> Array:
        """Each parameter's standard error."""
        return self.estimate.se

    def interval(self, level: float) -> Array:
        """The ends of each parameter's interval, shaped (2, parameters)."""
        return self.estimate.interval(level)

    @cached_property
    def draws(self) -> Draws:
        """The draws behind `idata`, every question's interval and every decision."""
        return Draws.labelled(self._drawn_values())

    def _drawn_values(self) -> Array:
        """The values of `draws`. A family corrects them here, where a normal strays too far."""
        return self.estimate.draws

    def possible(self, values: Array) -> Array:
        """A quantity's draws, without those at which the model is not defined."""
        return values

    def approximation(self) -> xr.Dataset:
        """The draws of a maximum, as the variable `params` of a posterior."""
        draws = self.draws.values
        chains = CHAINS if len(draws) % CHAINS == 0 else 1
        draws = draws.reshape(chains, -1, draws.shape[-1])
        coords = {"chain": range(chains), "draw": range(draws.shape[1])}
        variables = {"params": (("chain", "draw", "parameter"), draws)}
        return xr.Dataset(variables, coords | {"parameter": self.estimate.names})

    def groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups: those of the chains, or else the draws of the approximation."""
        if self.chains:
            return self.chains.groups
        posterior = self.approximation()
        for name, values in self.variables(posterior["params"].values).items():
            dims = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))]
            if name not in ("params", *posterior.dims):
                posterior[name.replace("/", " over ")] = dims, values
        return {"posterior": posterior}

    def variables(self, draws: Array) -> dict[str, Array]:
        """The values, by name, of the PyMC model's free variables at some draws of `params`.

        `draws` is (chains, draws, parameters), and each result has the same first two axes.
        """
        raise NotImplementedError

    def position(self, name: str) -> int:
        """The position of a free parameter that the user named."""
        check_known(name, self.estimate.names, "This asks for", "parameter")
        position = self.estimate.names.index(name)
        if not np.isnan(self.fixed[position]):
            raise ModelError(f"{name!r} was fixed, so it cannot vary here. Fit again without that.")
        return position

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Tabulate the profile log-likelihood of the free parameter at position k."""
        raise NotImplementedError

    def thinned(self, thin: int, fewest: int = _FEWEST_DRAWS) -> Draws:
        """One in `thin` of the draws, but not fewer than `fewest`."""
        stride = max(1, min(thin, len(self.draws) // fewest))
        return self.draws.subset(len(self.draws) // stride)

    def derive(
        self,
        function: Quantity,
        coords: Coords,
        level: float,
        draws: bool = False,
        thin: int = 1,
        fewest: int = _FEWEST_DRAWS,
    ) -> xr.Dataset:
        """A quantity's `estimate`, `lower` and `upper`; and its `draws`, if they are asked for.

        `coords` labels the quantity's axes. An expensive one uses only one in `thin` of the draws,
        but not fewer than `fewest`.
        """
        rows = self.thinned(thin, fewest)
        size = np.prod([len(labels) for labels in coords.values()], dtype=float)
        check_limit("values in one result", size * len(rows))
        with serial_blas():
            centre = None if self.takes_medians else self._at_maximum(function)
            drawn = function(rows)
        values = self.possible(drawn)
        lower, upper = quantiles(values, level)
        if self.estimate.samples is None and np.isnan(self.estimate.covariance).any():
            lower = upper = np.full_like(lower, np.nan)
        centre = np.median(values, axis=0) if centre is None else centre
        answer = quantity(centre, lower, upper, coords)
        return with_draws(answer, drawn, rows.labels) if draws else answer

    def add_draws(self, answer: xr.Dataset, function: Quantity) -> xr.Dataset:
        """Add the quantity's `draws` to an answer whose bounds were found without them."""
        with serial_blas():
            return with_draws(answer, function(self.draws), self.draws.labels)

    def _at_maximum(self, function: Quantity) -> Array:
        """A quantity's estimate, with a warning if it moves along a flat direction."""
        estimate = self.estimate
        still = np.zeros((1, len(estimate.names)))
        flat = still[:0] if estimate.flat is None else estimate.flat
        centre, *probes = function(Draws.points(estimate.shifted(np.vstack([still, flat, -flat]))))
        moved = [not np.allclose(probe, centre, 1e-6, 1e-9, equal_nan=True) for probe in probes]
        self.warn_of_dependence(np.logical_or(*np.reshape(moved, (2, -1))))
        return centre

    def derive_exp(
        self,
        logarithm: Callable[[Array], Array],
        gradient: Array,
        coords: Coords,
        level: float,
        draws: bool,
    ) -> xr.Dataset:
        """The answer for a positive quantity, such as a rate, from its `logarithm`.

        A posterior uses its draws. A maximum uses the delta method on the log scale, which is exact
        if the logarithm is linear; `gradient` (..., parameters) is that of the logarithm. Where an
        edge or a skew makes that poor, the bounds come from draws. A bound is zero or infinite
        where the data set no limit.
        """
        estimate = self.estimate

        def positive(rows: Draws) -> Array:
            return np.exp(logarithm(rows.values))

        if estimate.samples is not None:
            return self.derive(positive, coords, level, draws)
        centre = logarithm(estimate.values[None])[0]
        lower, upper = centre + estimate.reach(gradient, estimate.critical_value(level))
        known = np.ones(centre.shape, bool)
        if estimate.flat is not None:
            probes = estimate.values + np.vstack([estimate.flat, -estimate.flat])
            moved = np.abs(logarithm(probes) - centre)
            moved = moved.reshape(2, len(estimate.flat), *centre.shape).max(axis=0) > 1e-3
            self.warn_of_dependence(moved.reshape(len(moved), -1).any(axis=1))
            known = ~moved.any(axis=0)
            lower, upper = np.where(known, lower, -np.inf), np.where(known, upper, np.inf)
        if estimate.skews is not None:  # a sum of rates is not linear across a profile's reach
            ways = estimate.skews[:, 1]
            linear = np.moveaxis(gradient @ ways.T, -1, 0)
            bent = logarithm(estimate.values + ways) - centre - linear
            if (curved := (np.abs(bent) > 1e-6).any(axis=0) & known).any():
                drawn = quantiles(logarithm(self.draws.values), level)
                lower, upper = np.where(curved, drawn, [lower, upper])
        if estimate.edges is not None:  # there the logarithm is far from normal
            drawn = quantiles(logarithm(self.draws.values), level)
            outwards = logarithm(estimate.values - estimate.edges) - centre
            back = np.abs(logarithm(estimate.values + _furthest(estimate)) - centre)
            at_edge = (back > 1e-3).any(axis=0) & known
            lower, upper = np.where(at_edge, drawn, [lower, upper])
            lower = np.where((outwards < -1e-3).any(axis=0), -np.inf, lower)
            upper = np.where((outwards > 1e-3).any(axis=0), np.inf, upper)
        with np.errstate(over="ignore"):
            answer = quantity(np.exp(centre), np.exp(lower), np.exp(upper), coords)
            return self.add_draws(answer, positive) if draws else answer

    def warn_of_dependence(self, directions: Array) -> None:
        """Warn that an answer depends on undetermined parameters, if it does.

        `directions` is True for each flat direction along which the answer moves.
        """
        if self.estimate.flat is not None and directions.any():
            involved = self.estimate.flat[directions].any(axis=0)
            names = listing(np.array(self.estimate.names)[involved])
            message = f"This depends on {names}, which the data cannot determine: bounds are wide."
            warn(message, IdentifiabilityWarning)
