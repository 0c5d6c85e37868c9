"""A hidden process with its data: all that a filter, a search or a PyMC graph needs."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data.timeline import Calendar, read_covariates, read_observations
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.program import codegen
from pmc_markov.compartment.program.names import Names, resolve
from pmc_markov.compartment.program.statements import Draw, Program, Report
from pmc_markov.core.errors import DataWarning, ModelError, check_known, warn
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.tape import constant_value
from pmc_markov.inference import scales
from pmc_markov.inference.model import Arguments
from pmc_markov.tables.states import as_list, label

_DRAW_COST, _LINE_COST, _ROW_COST = 6e-9, 5e-11, 2e-8  # seconds for one particle
_NARROW = 0.1  # a normal this narrow has a density well above 1 at its mean


@dataclass(frozen=True, kw_only=True)
class FilteredArguments(Arguments):
    """Those that both kinds of model have."""

    initial: Any
    observe: Any
    data: Any
    time: Any
    start_time: Any
    dt: Any
    constants: Any
    covariates: Any
    bounds: Any
    define: Any = None
    interpolate: Any = False
    floor: Any = 0


@dataclass(frozen=True)
class System:
    """The model's program, the meaning of its names, and the steps and rows that it runs over."""

    program: Program
    names: Names
    bounds: Array  # (parameters, 2)
    calendar: Calendar
    timeline: Timeline
    time: str  # the column's name
    _sources: dict[str, codegen.Source] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """Those that are observed."""
        return [label(report.column) for report in self.program.observe]

    @property
    def index(self) -> pd.Index:
        """The rows' times."""
        return pd.Index(self.timeline.moments[:-1, 0], name=self.time)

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

    def source(self, mode: str) -> codegen.Source:
        """The code for a mode of `codegen`."""
        if mode not in self._sources:
            self._sources[mode] = codegen.write(self.program, self.names, mode)
        return self._sources[mode]


def read_system(
    program: Program, constants: dict[str, float], given: FilteredArguments, steps_per_row: int
) -> tuple[System, dict[str, Any]]:
    """The system, and the arguments `data` and `covariates` cut down to what it uses.

    With no `dt`, zero `steps_per_row` means one step to each gap.
    """
    time = label(given.time)
    frame = tables.as_frame(given.data, "data")
    times, observed, rows = read_observations(frame, time, program.observe)
    try:
        bounds = dict(given.bounds or {})
    except (TypeError, ValueError):
        raise ModelError("bounds must be a dict, such as {'rho': (0, 1)}.") from None
    covariates = given.covariates
    if covariates is not None:
        covariates = tables.as_frame(covariates, "covariates")
    names = resolve(program, constants, time, (frame, covariates), bounds)
    positive = dict.fromkeys(names.parameters, (0, None))
    limits = scales.read_bounds(positive | bounds, names.parameters)

    start = real_number("start_time", given.start_time)
    held = read_covariates(covariates, time, names.covariates, start)
    dt = _longest_step(given.dt, np.r_[start, times], steps_per_row)
    calendar = Calendar(start, dt, held, _interpolated(given.interpolate, names.covariates))
    program = dataclasses.replace(program, floor=real_number("floor", given.floor, 0))
    system = System(program, names, limits, calendar, calendar.timeline(times, observed), time)
    _warn_of_vanishing_spread(system)
    if covariates is not None:
        used = (*names.covariates, time, "time")
        covariates = covariates[[name for name in covariates if name in used]].copy()
    data = tables.only(frame, [time, *system.columns]).iloc[rows]
    return system, {"data": data, "covariates": covariates}


def _interpolated(given: Any, covariates: list[str]) -> Array:
    """For each covariate in use, whether `interpolate` names it."""
    if isinstance(given, bool | np.bool_):
        return np.full(len(covariates), given)
    chosen = [label(name) for name in as_list(given)]
    for name in chosen:
        check_known(name, covariates, "interpolate names", "covariate of the model")
    return np.isin(covariates, chosen)


def _warn_of_vanishing_spread(system: System) -> None:
    """A count of 0 has an unbounded density if its mean and spread vanish with the outbreak."""
    names, program = system.names, system.program
    middle = scales.from_free(np.zeros(len(system.bounds)), system.bounds)
    known = dict(names.constants) | dict(zip(names.parameters, middle, strict=True))
    known |= {name: system.timeline.moments[0, k] for name, k in names.moment.items()}

    def spread(report: Report, level: float) -> float:
        values = known | dict.fromkeys(program.states, level)
        for name, tree in needed(program.definitions, report.arguments).items():
            values[name] = constant_value(tree, values)
        return constant_value(report.arguments[-1], values)

    for report, values in zip(program.observe, system.timeline.observed.T, strict=True):
        whole = (values == 0).any() and not (values % 1 > 0).any()
        if whole and report.name in ("Normal", "StudentT"):
            empty = spread(report, 0.0)
            if empty < _NARROW and empty < spread(report, 100.0):
                warn(
                    f"{report.column!r} holds counts, but its {report.name} has a spread that "
                    "vanishes with the states. Its density at 0 then has no limit, and the "
                    "log-likelihood means nothing. Use DiscreteNormal or NegativeBinomial.",
                    DataWarning,
                )


def _longest_step(dt: Any, times: Array, steps_per_row: int) -> float | None:
    if dt is not None:
        return real_number("dt", dt, 0, strict=True)
    gaps = np.diff(np.unique(times))
    usual = float(np.median(gaps)) if len(gaps) else 1.0
    return usual / steps_per_row if steps_per_row else None


def read_alpha(alpha: Any) -> float:
    """The discount."""
    if real_number("alpha", alpha, 0) > 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(alpha)
