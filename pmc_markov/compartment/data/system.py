"""A hidden process with one series of data: all that a filter needs.

A *row* is one time in the data, and a *report* is an observed column with its distribution.
*Strata* divide every compartment along one axis, such as age; a model without them has one stratum.
A *moment* holds what expressions can read at an instant: the time, dt and the covariates. `theta`
is the vector of this series' parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.timeline import Calendar, usual_gap
from pmc_markov.compartment.kernels.records import Point, Timeline
from pmc_markov.compartment.program import codegen
from pmc_markov.compartment.program.mixing import EVERY
from pmc_markov.compartment.program.names import Names, Strata, common_reports
from pmc_markov.compartment.program.statements import Draw, Process
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions import arrays
from pmc_markov.tables.states import label
from pmc_markov.timing.grid import nearest

_MOST_SHOWN = 6  # strata, in a message
UNEVEN = 0.12  # gaps that differ by this share of the usual one are uneven; months differ by less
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
    sources: dict[str, Any] = field(default_factory=dict)  # generated code, shared by all groups

    @property
    def columns(self) -> list[str]:
        """The names of the observed columns."""
        return [label(report.column) for report in self.program.observe]

    @property
    def times(self) -> Array:
        """The rows' times, as numbers on the model's scale."""
        return self.timeline.moments[:-1, 0]

    @property
    def index(self) -> pd.Index:
        """The rows' times, as the user gave them."""
        return self.calendar.clock.labels(self.times)

    @property
    def whose(self) -> str:
        """A prefix for messages that names this series' group. Empty if there are no groups."""
        return "" if self.group is None else f"Group {self.group!r}: "

    @property
    def shown(self) -> list[str]:
        """The names of the states and defined quantities that users see in results."""
        return self.program.visible + self.names.defined

    @property
    def strata(self) -> Strata:
        """The axis along which the compartments are divided."""
        return self.names.strata

    @cached_property
    def common(self) -> Array:
        """True for each column that reports on all the strata together."""
        return common_reports(self.program, self.names)

    @property
    def observed(self) -> Array:
        """The data, shaped (rows, strata, columns). A `common` column repeats in every stratum."""
        return self.spread(self.timeline.observed.reshape(len(self.times), self.strata.count, -1))

    def spread(self, reports: Array) -> Array:
        """Copy the `common` columns of `reports` (..., strata, columns) from the first stratum."""
        return np.where(self.common, reports[..., :1, :], reports) if self.common.any() else reports

    def values(self, theta: Array) -> dict[str, Any]:
        """Return the constants, matrices and parameters by name, to evaluate expressions with.

        A value that differs by stratum has the strata on its last axis.
        """
        names, by_stratum = self.names, theta[self.places].T
        parameters = {
            n: x if n in self.strata.specific else x[0]
            for n, x in zip(names.parameters, by_stratum, strict=True)
        }
        return {**names.constants, **names.matrices, **parameters}

    def values_at(self, theta: Array, states: Array, moments: Array) -> dict[str, Any]:
        """Return everything that an expression can read at some rows, by name.

        This is the constants, matrices and parameters, with the `states` (..., rows, strata,
        states) and the contents of those rows' `moments`.
        """
        by_stratum = moments.reshape(len(moments), self.strata.count, -1)
        values = self.values(theta) | {n: by_stratum[..., k] for n, k in self.names.moment.items()}
        for name, span in self.names.paths.items():
            values[name] = np.interp(values[name], range(len(span)), theta[self.places[0, span]])
        return values | dict(zip(self.program.states, np.moveaxis(states, -1, 0), strict=True))

    def show(self, theta: Array, states: Array, first_row: int = 0) -> Array:
        """Return the quantities that users see, shaped (paths, rows, strata, shown).

        `states` has all the states, shaped (paths, rows, strata, states), from `first_row` on.
        """
        visible = self.program.gathered(states)
        if not self.names.defined:
            return visible
        values = self.values_at(theta, states, self.timeline.moments[first_row:-1])
        defined = [np.broadcast_to(x, visible.shape[:-1]) for x in self._definitions(values)]
        return np.concatenate([visible, np.stack(defined, axis=-1)], axis=-1)

    @cached_property
    def _definitions(self) -> arrays.Program:
        """The program that evaluates the defined quantities that users see."""
        if "definitions" not in self.sources:
            trees = self.program.definitions
            shown = [trees[name] for name in self.names.defined]
            self.sources["definitions"] = arrays.Program(shown, trees)
        return self.sources["definitions"]

    @cached_property
    def drifts(self) -> Array:
        """How fast each entry of the timeline's `steps` changes within its step, for an ODE."""
        return self.calendar.drifts(self.timeline.steps)

    @cached_property
    def turns(self) -> dict[str, Array]:
        """For each walk, the positions of the timeline's `steps` that open at its turns."""
        steps, moment = self.timeline.steps, self.names.moment
        return {
            n: np.flatnonzero(steps[:, moment[x.carry]] == 0) for n, x in self.program.walks.items()
        }

    def walked(self, sizes: Mapping[str, Array]) -> Timeline:
        """Return an ODE's timeline with each walk's jump at its turns: (turns, strata or 1)."""
        steps = self.timeline.steps.copy()
        by_stratum = steps.reshape(len(steps), self.strata.count, self.names.moment_size)
        for name, walk in self.program.walks.items():
            by_stratum[self.turns[name], :, self.names.moment[walk.step]] = sizes[name]
        return self.timeline._replace(steps=steps)

    def until(self, rows: int) -> Self:
        """Return this system with only its first so many `rows`, and the same steps to them."""
        first_step, steps, moments, observed = self.timeline
        kept = first_step[: rows + 1], steps[: first_step[rows]]
        timeline = Timeline(*kept, np.r_[moments[:rows], moments[-1:]], observed[:rows])
        return replace(self, timeline=timeline)

    @cached_property
    def places(self) -> Array:
        """The position in `theta` of each parameter in each stratum: (strata, parameters)."""
        return self.names.places

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        """The constants (strata, constants), and the matrices (matrices, strata, strata)."""
        count, names = self.strata.count, self.names
        columns = [np.broadcast_to(x, count) for x in names.constants.values()]
        square = [x for name, x in names.matrices.items() if name != EVERY]
        return np.column_stack(columns), np.reshape(square, (-1, count, count))

    def point(self, theta: Array, seed: int = 0, reference: Array | None = None) -> Point:
        """Pack `theta` with the constants and a seed, in the form that generated code takes.

        `reference` has the parameters at which particles are moved, and is by default `theta`.
        """
        constants, matrices = self._constants
        values = np.concatenate([np.asarray(theta, float)[self.places], constants], axis=1)
        at_reference = values if reference is None else np.asarray(reference, float)[self.places]
        return Point(values, at_reference, self.places, matrices, int(seed))

    def timeline_at(self, point: Point) -> Timeline:
        """Return a random process's steps, which also heed the events that `point` moves.

        Particles move at the point's reference, so it is those parameters that count.
        """
        rates, names = self.calendar.rates, self.names
        if rates is None or not (point.moving and rates.scan.features.inputs):
            return self.timeline
        values = {**names.constants, **dict(zip(names.parameters, point.reference.T, strict=False))}
        moved = rates.given(values)
        tracks = self.calendar.tracks
        return moved.cut(self.timeline, self.strata.count, tracks) if moved else self.timeline

    def with_constants(self, theta: Array) -> Array:
        """Append the constants to the last axis of `theta`, as the Gaussian filter takes them.

        That filter serves only models without strata, so the first stratum's constants are used.
        """
        constants = np.tile(self._constants[0][0], (*np.shape(theta)[:-1], 1))
        return np.concatenate([theta, constants], axis=-1)

    def describe(self, theta: Array) -> str:
        """Format the parameters for a message, as in "beta=1.2, rho=0.3/0.4"."""
        values = self.values(theta)
        parameters, paths = self.names.parameters, self.names.paths
        plain = parameters[: min((span.start for span in paths.values()), default=None)]
        shown = {name: np.ravel(values[name])[:_MOST_SHOWN] for name in plain}
        for name in set(paths).intersection(self.names.covariates):
            shown[name] = theta[self.places[0, paths[name]]][:_MOST_SHOWN]
        return ", ".join(f"{n}={'/'.join(f'{x:.4g}' for x in xs)}" for n, xs in shown.items())

    def at(self, times: Array, calendar: Calendar | None = None) -> Self:
        """Return this system with its rows replaced by unobserved ones at `times`."""
        calendar = calendar or self.calendar
        blank = np.full((len(times), self.timeline.observed.shape[1]), np.nan)
        timeline = calendar.timeline(times, blank)
        return replace(self, calendar=calendar, timeline=timeline)

    def refined(self, factor: int) -> Self:
        """Return this system with steps that are `factor` times shorter."""
        calendar = self.calendar
        calendar = replace(
            calendar, dt=calendar.dt and calendar.dt / factor, steps=calendar.steps * factor
        )
        timeline = calendar.timeline(self.times, self.timeline.observed)
        return replace(self, calendar=calendar, timeline=timeline)

    def reports(self, drawn: Array) -> Array:
        """Return simulated reports (..., rows, strata, columns) with NaN where none is due.

        A column that has a period to itself is due only in the rows that end such a period.
        """
        reported = self.calendar.reported(self.times, self.timeline.observed)
        return drawn if reported.all() else np.where(reported[:, None], drawn, np.nan)

    @property
    def steps_by_row(self) -> bool:
        """Whether the model takes just one step to each row, so that adding a row changes it."""
        return self.calendar.dt is None and not (self.calendar.steps or self.program.deterministic)

    @property
    def usual_gap(self) -> float:
        """The median gap between rows; for one row, its gap from the start."""
        return usual_gap(
            self.times if len(self.times) > 1 else np.r_[self.calendar.start, self.times]
        )

    def stepping_to(self, wanted: Array) -> Array:
        """Return the times of the rows that are needed to reach the sorted times `wanted`.

        For most models these are just `wanted`. One that takes a single step to each row also needs
        the rows on the way: the data's, and then more at the usual gap, unless the data are uneven
        and the step ignores dt. A step of an unusual length gets a warning if the model cannot
        allow for it.
        """
        times, gap, text = self.times, self.usual_gap, self.calendar.clock.text
        if not self.steps_by_row:
            return wanted
        timed = "dt" in self.program.names_read(["step"])
        if not timed and np.ptp(np.r_[np.diff(times), gap]) > UNEVEN * gap:  # as trading days are
            rows = wanted
            strays = wanted[np.diff(wanted, prepend=min(times[-1], wanted[0])) > 1.5 * gap]
        else:
            check_limit("steps", count := (wanted[-1] - times[-1]) / gap)
            grid = np.r_[times, times[-1] + gap * np.arange(1, count + 1)]
            on = nearest(grid, wanted)
            close = np.abs(grid[on] - wanted) < (1e-6 if timed else UNEVEN) * gap
            rows = np.union1d(np.delete(grid, on[close]), wanted)
            strays = wanted[~close & (not timed)]
        for time in strays[:1]:
            warn(
                f"This model takes one step to each row, and its rows are usually {gap:.4g} "
                f"apart. So the step to {text(time)} is of another length, but counts as one. Ask "
                "for times at the usual gap, or give the model a dt=.",
                DataWarning,
            )
        return rows[rows <= wanted[-1]]

    def observing(self, observed: Array) -> Self:
        """Return this system with the observations of its first rows replaced by `observed`."""
        whole = np.r_[observed, self.timeline.observed[len(observed) :]]
        return replace(self, timeline=self.timeline._replace(observed=whole))

    @cached_property
    def _step_cost(self) -> float:
        """Roughly, the seconds that one particle takes for one step in one stratum."""
        draws = sum(isinstance(statement, Draw) for statement in self.program.step)
        lines = len(self.program.step) + self.strata.count * len(self._constants[1])
        return _DRAW_COST * draws + _LINE_COST * lines

    def cost(self, first: int = 0, last: int | None = None) -> float:
        """Estimate the seconds of one core that a particle takes from row `first` up to `last`.

        Budgets use this and never a clock, so that a seed gives one result on any machine.
        """
        last = len(self.timeline.observed) if last is None else last
        steps = self.timeline.first_step[last] - self.timeline.first_step[first]
        return float(steps * self._step_cost + (last - first) * _ROW_COST) * self.strata.count

    def source(self, mode: str) -> codegen.KernelCode:
        """Return the model's generated code in one of `codegen`'s modes, such as "gradient"."""
        if mode not in self.sources:
            self.sources[mode] = codegen.write(self.program, self.names, mode)
        return self.sources[mode]


def read_alpha(alpha: float) -> float:
    """Check and return `alpha`, the share of a particle's gradient weight that survives a row."""
    if real_number("alpha", alpha, 0) > 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(alpha)
