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
from pmc_markov.multistate.data.clock import TIME_IN_STATE, TimeScales
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import (
    NEW_LEVEL,
    Effect,
    RandomSmooth,
    Shifts,
    averaged,
    effects_of,
)
from pmc_markov.projection.course import Cells
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.states import respelled


def cell_log_rates(
    space: CellSpace, design: Design, columns: Array, theta: Array, shifts: Array | float = 0.0
) -> Array:
    """(draws, ..., arrows between cells), from columns (..., columns) and rows of coefficients.

    `shifts` are added to the log rates of the user's arrows.
    """
    spare = (slice(None), *[None] * (columns.ndim - 2))
    predictors = columns @ design.slopes(theta)[..., : len(space.graph.ends)][spare] + shifts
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
    already: float = 0.0  # how long they have been in their state
    shifts: Shifts | None = None

    def columns(self, times: Array, stayed: Array | None = None) -> Array:
        """The design's columns (people, times, columns); by default, for those who never move.

        `times`, and the times in the state, may have a first axis of people.
        """
        count, size = len(self.share), times.shape[-1]
        times = np.broadcast_to(times, (count, size)).ravel()
        rows = self.covariates.iloc[np.repeat(np.arange(count), size)]
        table = self.clock.table(rows, times, times - self.start)
        if self.clock.resets:
            stayed = self.already + times - self.start if stayed is None else stayed.ravel()
            table[TIME_IN_STATE] = stayed + self.clock.nudge
        return self.design.columns(table).reshape(count, size, -1)

    def log_rates(self, columns: Array, theta: Array) -> Array:
        """(draws, people, times, arrows between cells)."""
        shifts = 0.0 if self.shifts is None else self.shifts(theta)[:, :, None]
        return cell_log_rates(self.space, self.design, columns, theta, shifts)

    def initial(self, theta: Array) -> Array:
        """(states, cells): where in each state they are; by draw and person, if that differs."""
        if not (self.already and self.space.stays):
            return self.space.entering(np.eye(len(self.space.sizes)))
        log_rates = self.log_rates(self.columns(np.array([self.start])), theta)[:, :, 0]
        return self.space.phases_after(
            np.exp(np.minimum(log_rates, 20 - np.log(self.span))), self.already
        )


@dataclass(frozen=True)
class Wanted:
    """Occupancy, discounted time in states, or entries into them, at `times` from each state."""

    cells: Cells  # the model's, perhaps with fewer moves, or with a copy of the cells after them
    arrows: Array  # the model's arrow between cells, for each move
    times: Array
    discount: float | None = None  # None asks for occupancy
    entries: bool = False  # with a discount, asks for the number of entries instead of the time


class _Unstated(int):
    """The default of `start` and `already`, which can be told from a zero that the user gave."""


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


def _read_at(record: PanelRecord, at: Any, grouping: list[str]) -> pd.DataFrame:
    design, clock = record.design, record.study.clock
    if not (at is None or isinstance(at, Mapping | pd.Series)):
        frame = tables.as_frame(at, "at")
        for name in set(design.variables) - {*clock.supplied, *grouping}:
            tables.column(frame, name)
        return frame
    given = {} if at is None else dict(at.items())
    known = [name for name in design.variables if name not in clock.supplied] + grouping
    for name in given:
        if name == clock.time:
            raise ModelError(f"{name!r} is the time, which moves. Give it as start=, not in at.")
        if name == TIME_IN_STATE and clock.resets:
            raise ModelError(f"{name!r} moves, and each move resets it. Give it as already=.")
        if name not in known + clock.advancing:
            raise ModelError(f"at has {name!r}, which no formula uses. {suggestion(name, known)}")
    single = all(np.ndim(value) == 0 for value in given.values())
    return pd.DataFrame(given, index=[0]) if single else tables.as_frame(given, "at")


def _read_levels(frame: pd.DataFrame, effect: Effect) -> Array:
    """Each row's level, or -1 for a new one."""
    level = np.full(len(frame), -1)
    if tables.has_column(frame, effect.column):
        given = np.asarray(tables.labels(tables.column(frame, effect.column), missing=True))
        level = pd.Index(effect.levels).get_indexer(respelled(given, effect.levels))
    if (level < 0).any():
        assume(effect.column, NEW_LEVEL)
    return level


def read_already(study: Study, already: Any, phases: bool = True) -> float:
    """Check the argument of that name. `phases` says whether it counts in a `sojourn` state."""
    matters = study.clock.resets or (phases and bool(study.space.stays))
    if already is ORIGIN and matters:
        assume("already", 0.0)
    if (value := real_number("already", already, 0)) and not matters:
        warn(
            "already= has no effect here, as this does not depend on the time in a state.",
            DataWarning,
        )
    return value


def read_people(
    record: PanelRecord, at: Any, start: Any, already: float = 0.0, average: bool = True
) -> People:
    """Check a question's arguments. Unless told to `average`, a new level has an effect of zero."""
    study, design, clock, effects = (
        record.study,
        record.design,
        record.study.clock,
        effects_of(record),
    )
    frame = _read_at(record, at, [effect.column for effect in effects])
    levels = np.reshape([_read_levels(frame, effect) for effect in effects], (-1, len(frame))).T
    smooths = {
        e.column: (e, own)
        for e, own in zip(effects, levels.T, strict=True)
        if isinstance(e, RandomSmooth)
    }
    table = design.conform(frame, [*clock.supplied, *smooths])
    for name in (name for name in table if not tables.has_column(frame, name)):
        assume(name, design.typical[name])
    for name, (effect, own) in smooths.items():
        table[name] = pd.Categorical.from_codes(own, effect.levels)
    if start is ORIGIN:
        assume("start", 0.0)
    codes = row_codes(np.zeros(len(table)), *(table[name].array for name in table), *levels.T)
    rows, share, shifts = first_of_each(codes), np.bincount(codes) / len(codes), None
    if effects and (average or (levels >= 0).any()):
        person, weights, shifts = averaged(effects, levels[rows], None if average else 1)
        rows, share = rows[person], share[person] * weights
    _warn_of_origin(record.likelihood, start)
    span = float(np.ptp(study.visits.time))
    return People(
        study.space,
        design,
        clock,
        table.iloc[rows],
        share,
        real_number("start", start),
        study.declared.varies,
        span,
        record.likelihood.max_step is not None and study.since_steep.min() < span / 1000,
        already,
        shifts,
    )
