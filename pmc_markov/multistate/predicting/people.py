"""The kinds of people that a question is about, and their rates as time passes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.assumptions import assume
from pmc_markov.core.errors import DataWarning, ModelError, suggestion, warn
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.multistate.data.clock import TimeScales
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.tables.codes import first_of_each, row_codes


def cell_log_rates(space: CellSpace, design: Design, columns: Array, theta: Array) -> Array:
    """(draws, ..., arrows between cells), from columns (..., columns) and rows of coefficients."""
    spare = (slice(None), *[None] * (columns.ndim - 2))
    predictors = columns @ design.slopes(theta)[..., : len(space.graph.ends)][spare]
    if not space.stays:
        return predictors
    values = theta[:, [design.position(name) for name in space.names]][spare][..., None, :]
    return space.log_rates(np.clip(predictors, -300, 300), np.clip(values, -300, 300))


@dataclass(frozen=True)
class People:
    """Kinds of people, as they are at time `start`."""

    space: CellSpace
    design: Design
    clock: TimeScales
    covariates: pd.DataFrame
    share: Array
    start: float
    varies: bool  # whether rates change between change points
    span: float  # of the data
    steep: bool = False  # whether a rate such as log(t) is

    def columns(self, times: Array) -> Array:
        """The design's columns, with shape (people, times, columns)."""
        count = len(self.share)
        rows = self.covariates.iloc[np.repeat(np.arange(count), len(times))]
        table = self.clock.table(rows, np.tile(times, count), np.tile(times - self.start, count))
        return self.design.columns(table).reshape(count, len(times), -1)


class _Unstated(int):
    """The default of `start`, which can be told from a zero that the user gave."""


ORIGIN = _Unstated(0)


def _warn_of_origin(likelihood: PanelLikelihood, start: Any) -> None:
    clock, seen = likelihood.study.clock, likelihood.study.visits.time
    outside = start is ORIGIN and not seen.min() <= 0 <= seen.max()
    if outside and clock.moves(likelihood.design.formulas.values()):
        warn(
            f"This starts at {clock.time} = 0, but the data run from {seen.min():g} to "
            f"{seen.max():g}, and the model changes with {clock.time}. Give start=.",
            DataWarning,
        )


def read_people(likelihood: PanelLikelihood, at: Any, start: Any) -> People:
    """Check a question's arguments of these names."""
    study, design, clock = likelihood.study, likelihood.design, likelihood.study.clock
    if at is None or isinstance(at, Mapping | pd.Series):
        given = {} if at is None else dict(at.items())
        known = [name for name in design.variables if name not in clock.supplied]
        for name in given:
            if name == clock.time:
                raise ModelError(
                    f"{name!r} is the time, which moves. Give it as start=, not in at."
                )
            if name not in known + clock.advancing:
                raise ModelError(
                    f"at has {name!r}, which no formula uses. {suggestion(name, known)}"
                )
        single = all(np.ndim(value) == 0 for value in given.values())
        frame = pd.DataFrame(given, index=[0]) if single else tables.as_frame(given, "at")
    else:
        frame = tables.as_frame(at, "at")
        for name in set(design.variables) - set(clock.supplied):
            tables.column(frame, name)
    table = design.conform(frame, clock.supplied)
    for name in (name for name in table if not tables.has_column(frame, name)):
        assume(name, design.typical[name])
    if start is ORIGIN:
        assume("start", 0.0)
    codes = row_codes(np.zeros(len(table)), *(table[name].array for name in table))
    _warn_of_origin(likelihood, start)
    span = float(np.ptp(study.visits.time))
    return People(
        study.space,
        design,
        clock,
        table.iloc[first_of_each(codes)],
        np.bincount(codes) / len(codes),
        real_number("start", start),
        study.declared.varies,
        span,
        likelihood.max_step is not None and study.since_steep.min() < span / 1000,
    )
