"""A hidden process with one series of data: all that a filter needs."""

import dataclasses
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.timeline import Calendar, nearest, usual_gap
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.program import codegen
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Draw, Process
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions import arrays
from pmc_markov.tables.states import label

UNEVEN = 0.12  # of the usual gap: months differ by less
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

    def refined(self, factor: int) -> Self:
        """This system with steps that are so many times shorter."""
        calendar = self.calendar
        calendar = replace(
            calendar, dt=calendar.dt and calendar.dt / factor, steps=calendar.steps * factor
        )
        return replace(
            self, calendar=calendar, timeline=calendar.timeline(self.times, self.timeline.observed)
        )

    def reports(self, drawn: Array) -> Array:
        """Draws (..., rows, columns), with NaN in the rows that do not close a column's period."""
        reported = self.calendar.reported(self.times, self.timeline.observed)
        return drawn if reported.all() else np.where(reported, drawn, np.nan)

    @property
    def usual_gap(self) -> float:
        """The median gap between rows; for one row, its gap from the start."""
        return usual_gap(
            self.times if len(self.times) > 1 else np.r_[self.calendar.start, self.times]
        )

    def stepping_to(self, wanted: Array) -> Array:
        """The rows that lead to some times, if each is one step: the data's, then their like."""
        times, gap, text = self.times, self.usual_gap, self.calendar.clock.text
        if self.calendar.dt is not None or self.calendar.steps:
            return wanted
        timed = "dt" in self.program.names_read(["step"])
        if not timed and np.ptp(np.r_[np.diff(times), gap]) > UNEVEN * gap:  # as trading days are
            rows, strays = (
                wanted,
                wanted[np.diff(wanted, prepend=min(times[-1], wanted[0])) > 1.5 * gap],
            )
        else:
            check_limit("steps", count := (wanted[-1] - times[-1]) / gap)
            grid = np.r_[times, times[-1] + gap * np.arange(1, count + 1)]
            close = (
                np.abs(grid[on := nearest(grid, wanted)] - wanted)
                < (1e-6 if timed else UNEVEN) * gap
            )
            rows, strays = (
                np.union1d(np.delete(grid, on[close]), wanted),
                wanted[~close & (not timed)],
            )
        for time in strays[:1]:
            warn(
                f"This model takes one step to each row, and its rows are usually {gap:.4g} "
                f"apart. So the step to {text(time)} is of another length, but counts as one. Ask "
                "for times at the usual gap, or give the model a dt=.",
                DataWarning,
            )
        return rows[rows <= wanted[-1]]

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
