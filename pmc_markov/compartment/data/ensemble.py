"""All of a model's series of data, which share some parameters and are filtered separately.

A *series* is the data of one group, such as a town. A *specific* parameter has a separate value in
each group, named like "rho[London]"; in a model without groups, it has one in each stratum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.system import System
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ModelError, check_known
from pmc_markov.core.types import Array
from pmc_markov.inference.parameters import Parameters
from pmc_markov.tables.states import label

_SEED_STRIDE = 0x9E3779B97F4A7  # between series: large, as callers also use seed + 1 and so on


def seed_of(seed: int, series: int) -> int:
    """Derive the seed of the series at position `series` from the seed of a whole run."""
    return (int(seed) + series * _SEED_STRIDE) % SEEDS if series else int(seed)


@dataclass(frozen=True)
class Ensemble:
    """One `System` for each series, and the map from their parameters to the whole model's.

    An array by row has the rows of each series in turn.
    """

    systems: list[System]
    column: str | None = None  # the data's column of group labels; None for a model with one series
    specific: Sequence[str] = ()  # the parameters that differ by group, or else by stratum

    @classmethod
    def alone(cls, system: System) -> "Ensemble":
        """Return the ensemble of one series, whose parameters are just those that it runs on."""
        return cls(
            [system], None, [x for x in system.names.parameters if x in system.strata.specific]
        )

    @property
    def first(self) -> System:
        """The first series' system, from which to read whatever the series have in common."""
        return self.systems[0]

    @cached_property
    def groups(self) -> list[str]:
        """The label of each series. Empty if the model has no groups."""
        return [system.group for system in self.systems if system.group is not None]

    @property
    def _levels(self) -> tuple[list[str], str]:
        """The labels by which a specific parameter differs, and the word for them in messages."""
        strata = self.first.strata
        return (self.groups, "group") if self.column else (list(strata.labels), str(strata.column))

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names. A specific one has a name for each group, or else each stratum."""
        return [full for name in self.first.names.parameters for full in self._full_names(name)]

    def _full_names(self, name: str) -> list[str]:
        """Return a specific parameter's name at each level, or a shared one's single name."""
        return (
            [f"{name}[{group}]" for group in self._levels[0]] if name in self.specific else [name]
        )

    @cached_property
    def kind(self) -> Array:
        """For each parameter, the position of its bare name among those in the expressions."""
        declared = self.first.names.parameters
        counts = [len(self._full_names(name)) for name in declared]
        return np.repeat(np.arange(len(declared)), counts)

    @cached_property
    def positions(self) -> Array:
        """Where each series' parameters are among all, shaped (series, parameters of one)."""
        if self.column is None:
            return np.arange(len(self.names))[None]
        declared = self.first.names.parameters
        differs = np.isin(declared, list(self.specific))
        firsts = np.searchsorted(self.kind, np.arange(len(declared)))
        return firsts + np.outer(np.arange(len(self.systems)), differs)

    @cached_property
    def sharing(self) -> Array:
        """For each parameter, how many series use it."""
        return np.bincount(self.positions.ravel(), minlength=len(self.names))

    @cached_property
    def parameters(self) -> Parameters:
        """The names and bounds of all the series' parameters."""
        return Parameters(self.names, self.first.bounds[self.kind])

    @cached_property
    def observed(self) -> Array:
        """All the series' observations, shaped (rows, strata * columns), with NaN where missing."""
        return np.concatenate([system.timeline.observed for system in self.systems])

    @cached_property
    def series_of_row(self) -> Array:
        """For each row, the position of its series."""
        return np.repeat(np.arange(len(self.systems)), [len(s.times) for s in self.systems])

    @cached_property
    def index(self) -> pd.Index:
        """The rows' times; with their groups first, if there are any."""
        times = self.first.calendar.clock.labels(np.concatenate([s.times for s in self.systems]))
        if self.column is None:
            return times
        groups = pd.Index(np.array(self.groups, object)[self.series_of_row], name=self.column)
        return pd.MultiIndex.from_arrays([groups, times])

    def by_series(self, rows: Array, axis: int = 0) -> list[Array]:
        """Split an array into one part for each series, along the `axis` that runs over rows."""
        return np.split(rows, np.flatnonzero(np.diff(self.series_of_row)) + 1, axis)

    def by_parameter(self, rows: Array) -> Array:
        """Sum values by row, such as gradients, into one total for each of the model's parameters.

        `rows` is shaped (rows, parameters of one series), and the result (parameters,).
        """
        where = self.positions[self.series_of_row].ravel()
        return np.bincount(where, rows.ravel(), len(self.names))

    def spread(self, given: Any) -> Any:
        """Expand the bare name of each specific parameter in a user's dict into its full names.

        So {"rho": 0.5} becomes {"rho[London]": 0.5, "rho[Leeds]": 0.5}. The value may be one for
        all the groups, a vector in their order, or a dict by group. Values may be numbers, tensors
        or priors. An argument that is not a dict or a Series is returned unchanged.
        """
        if not isinstance(given, Mapping | pd.Series) or not self.specific:
            return given
        result, (levels, kind) = {}, self._levels
        for name in (name for name in self.specific if name in given):
            value, full = given[name], self._full_names(name)
            if isinstance(value, Mapping | pd.Series):
                for group, group_value in value.items():
                    check_known(label(group), levels, f"{name!r} is given for", kind)
                    result[f"{name}[{label(group)}]"] = group_value
            elif getattr(value, "ndim", isinstance(value, list | tuple)):
                length = value.type.shape[0] if hasattr(value, "type") else len(value)
                if length not in (None, len(full)):
                    raise ModelError(f"{name!r} has {length} values, for {len(full)} {kind}s.")
                result |= {full_name: value[k] for k, full_name in enumerate(full)}
            else:
                result |= dict.fromkeys(full, value)
        return result | {name: x for name, x in given.items() if name not in self.specific}
