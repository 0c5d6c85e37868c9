"""A hidden process with one series of data: all that a filter needs."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.timeline import Calendar
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.program import codegen
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Draw, Process
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions import arrays
from pmc_markov.tables.states import label

_DRAW_COST, _LINE_COST, _ROW_COST = 6e-9, 5e-11, 2e-8  # seconds for one particle


@dataclass(frozen=True)
class System:
    """The model's program, the meaning of its names, and the steps and rows that it runs over."""

    program: Process
    names: Names
    bounds: Array  # (parameters, 2)
    calendar: Calendar
    timeline: Timeline
    group: str | None = None
    sources: dict[str, Any] = field(
        default_factory=dict
    )  # generated code, shared by all the groups

    @property
    def columns(self) -> list[str]:
        """The names of the observed columns."""
        return [label(report.column) for report in self.program.observe]

    @property
    def times(self) -> Array:
        """The rows' times, on the model's own scale."""
        return self.timeline.moments[:-1, 0]

    @property
    def index(self) -> pd.Index:
        """The rows' times, as the user gave them."""
        return self.calendar.clock.labels(self.times)

    @property
    def whose(self) -> str:
        """The opening of a message about this series."""
        return "" if self.group is None else f"Group {self.group!r}: "

    @property
    def shown(self) -> list[str]:
        """What users see of the hidden process."""
        return self.program.shown + self.names.defined

    def show(self, theta: Array, states: Array, first_row: int = 0) -> Array:
        """(paths, rows, shown), from the paths of all the states from `first_row` on."""
        program, names = self.program, self.names
        own = states[..., : len(program.shown)]
        if not names.defined:
            return own
        values: dict[str, Any] = dict(names.constants)
        values |= dict(zip(names.parameters, theta, strict=True))
        values |= {n: self.timeline.moments[first_row:-1, k] for n, k in names.moment.items()}
        values |= dict(zip(program.states, np.moveaxis(states, -1, 0), strict=True))
        defined = [np.broadcast_to(x, own.shape[:-1]) for x in self._definitions(values)]
        return np.concatenate([own, np.stack(defined, axis=-1)], axis=-1)

    @cached_property
    def _definitions(self) -> arrays.Program:
        trees = self.program.definitions
        return arrays.Program([trees[name] for name in self.names.defined], trees)

    def with_constants(self, theta: Array) -> Array:
        """Parameters, on the last axis, as generated code takes them."""
        constants = list(self.names.constants.values())
        return np.concatenate([theta, np.tile(constants, (*np.shape(theta)[:-1], 1))], axis=-1)

    def at(self, times: Array, calendar: Calendar | None = None) -> Self:
        """This system with rows at these times in place of its own, and nothing observed."""
        calendar = calendar or self.calendar
        timeline = calendar.timeline(times, np.full((len(times), len(self.columns)), np.nan))
        return dataclasses.replace(self, calendar=calendar, timeline=timeline)

    def observing(self, observed: Array) -> Self:
        """This system with these observations in its first rows."""
        whole = np.r_[observed, self.timeline.observed[len(observed) :]]
        return dataclasses.replace(self, timeline=self.timeline._replace(observed=whole))

    @cached_property
    def _step_cost(self) -> float:
        draws = sum(isinstance(statement, Draw) for statement in self.program.step)
        return _DRAW_COST * draws + _LINE_COST * len(self.program.step)

    def cost(self, first: int = 0, last: int | None = None) -> float:
        """Roughly, the seconds of one core that a particle takes over some rows.

        Budgets use this and never a clock, so that a seed gives one result on any machine.
        """
        last = len(self.timeline.observed) if last is None else last
        steps = self.timeline.first_step[last] - self.timeline.first_step[first]
        return float(steps * self._step_cost + (last - first) * _ROW_COST)

    def source(self, mode: str) -> codegen.KernelCode:
        """The code for a mode of `codegen`."""
        if mode not in self.sources:
            self.sources[mode] = codegen.write(self.program, self.names, mode)
        return self.sources[mode]


def read_alpha(alpha: Any) -> float:
    """The discount."""
    if real_number("alpha", alpha, 0) > 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(alpha)
