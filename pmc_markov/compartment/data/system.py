"""A hidden process with its data: all that a filter, a search or a PyMC graph needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data.timeline import Calendar, read_covariates, read_observations
from pmc_markov.compartment.kernels.weighing import Timeline
from pmc_markov.compartment.program import codegen
from pmc_markov.compartment.program.names import Names, resolve
from pmc_markov.compartment.program.statements import Program
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.inference import scales
from pmc_markov.inference.model import Arguments
from pmc_markov.tables.states import label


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
        return [label(draw.target) for draw in self.program.observe]

    @property
    def index(self) -> pd.Index:
        """The rows' times."""
        return pd.Index(self.timeline.moments[:-1, 0], name=self.time)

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
    calendar = Calendar(start, _longest_step(given.dt, np.r_[start, times], steps_per_row), held)
    system = System(program, names, limits, calendar, calendar.timeline(times, observed), time)
    if covariates is not None:
        used = (*names.covariates, time, "time")
        covariates = covariates[[name for name in covariates if name in used]].copy()
    data = tables.only(frame, [time, *system.columns]).iloc[rows]
    return system, {"data": data, "covariates": covariates}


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
