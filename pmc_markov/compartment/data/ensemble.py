"""All of a model's series. They share some parameters, and are filtered apart."""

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

_SEED_STRIDE = 0x9E3779B97F4A7  # between series: callers take a few seeds next to their own


def seed_of(seed: int, series: int) -> int:
    """The seed of one series, from that of a whole run."""
    return (int(seed) + series * _SEED_STRIDE) % SEEDS if series else int(seed)


@dataclass(frozen=True)
class Ensemble:
    """Rows are those of each series in turn."""

    systems: list[System]
    column: str | None = None  # that of the groups; None for a model with one series
    specific: Sequence[str] = ()

    @property
    def first(self) -> System:
        """One that serves for all that the series have in common."""
        return self.systems[0]

    @cached_property
    def groups(self) -> list[str]:
        """Empty if there is no column for them."""
        return [system.group for system in self.systems if system.group is not None]

    @property
    def _levels(self) -> tuple[list[str], str]:
        """The labels by which a specific parameter differs, and what they are of."""
        strata = self.first.strata
        return (self.groups, "group") if self.column else (list(strata.labels), str(strata.column))

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names. A specific one has a name for each group, or else each stratum."""
        own = self.first.names.parameters
        return [full for name in own for full in self._full_names(name)]

    def _full_names(self, name: str) -> list[str]:
        return (
            [f"{name}[{group}]" for group in self._levels[0]] if name in self.specific else [name]
        )

    @cached_property
    def kind(self) -> Array:
        """For each parameter, its position among those of one series."""
        own = self.first.names.parameters
        return np.repeat(np.arange(len(own)), [len(self._full_names(name)) for name in own])

    @cached_property
    def positions(self) -> Array:
        """(series, their own parameters): where each is among all the parameters."""
        if self.column is None:
            return np.arange(len(self.names))[None]
        own = self.first.names.parameters
        differs = np.isin(own, list(self.specific))
        firsts = np.searchsorted(self.kind, np.arange(len(own)))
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
        """All the series' observations: (rows, columns)."""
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
        """Cut an array along its axis of rows."""
        return np.split(rows, np.flatnonzero(np.diff(self.series_of_row)) + 1, axis)

    def by_parameter(self, rows: Array) -> Array:
        """Add up (rows, a series' own parameters), such as a gradient, for each parameter."""
        where = self.positions[self.series_of_row].ravel()
        return np.bincount(where, rows.ravel(), len(self.names))

    def spread(self, given: Any) -> Any:
        """A dict by parameter, in which the bare name of a specific one stands for every group.

        Its value is one for them all, a vector in their order, or a dict by group.
        """
        if not isinstance(given, Mapping | pd.Series) or not self.specific:
            return given
        result, (levels, kind) = {}, self._levels
        for name in (name for name in self.specific if name in given):
            value, full = given[name], self._full_names(name)
            if isinstance(value, Mapping | pd.Series):
                for group, own in value.items():
                    check_known(label(group), levels, f"{name!r} is given for", kind)
                    result[f"{name}[{label(group)}]"] = own
            elif getattr(value, "ndim", isinstance(value, list | tuple)):
                length = value.type.shape[0] if hasattr(value, "type") else len(value)
                if length not in (None, len(full)):
                    raise ModelError(f"{name!r} has {length} values, for {len(full)} {kind}s.")
                result |= {own: value[k] for k, own in enumerate(full)}
            else:
                result |= dict.fromkeys(full, value)
        return result | {name: x for name, x in given.items() if name not in self.specific}
