"""From the arguments `at`, `start` and `already` of a question or a decision to its `People`."""

from difflib import get_close_matches

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.assumptions import assume
from pmc_markov.core.errors import DataWarning, ModelError, suggestion, warn
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.clock import TIME_IN_STATE
from pmc_markov.multistate.data.late_entry import has_frailty
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import NEW, Effect, RandomSmooth, effects_of
from pmc_markov.multistate.predicting.people import People
from pmc_markov.projection.subgroups import ALREADY, WEIGHT, is_by_name, read_at, read_shares
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.states import respelled
from pmc_markov.tables.types import Profile

NEW_LEVEL = "a new level"
_ALIKE = 0.75  # how similar a name must be to a known one, to be taken for a slip


class _Unstated(int):
    """The default of `start` and `already`, which can be told from a zero that the user gave."""


ORIGIN = _Unstated(0)


def _check_names(record: PanelRecord, frame: pd.DataFrame, grouping: list[str]) -> None:
    """Refuse a name in a dict that would change nothing."""
    clock = record.study.clock
    known = [name for name in record.design.variables if name not in clock.supplied] + grouping
    for name in frame:
        if name == clock.time:
            raise ModelError(f"{name!r} is the time, which moves. Give it as start=, not in at.")
        if name == TIME_IN_STATE and clock.resets:
            raise ModelError(f"{name!r} moves, and each move resets it. Give it as already=.")
        if name not in (*known, *clock.advancing, ALREADY, *[WEIGHT] * (len(frame) > 1)):
            raise ModelError(f"at has {name!r}, which no formula uses. {suggestion(name, known)}")


def _warn_of_spelling(record: PanelRecord, frame: pd.DataFrame, grouping: list[str]) -> None:
    """Warn of a table's spare column that seems meant for an optional one that it lacks."""
    absent = {name.casefold(): name for name in grouping if not tables.has_column(frame, name)}
    for name in frame.columns.difference([*record.design.variables, *grouping], sort=False):
        folded = str(name).casefold()
        meant = [absent[close] for close in get_close_matches(folded, absent, 1, _ALIKE)]
        # These two must match more closely, or every table with a height would get a warning.
        meant += [x for x in (WEIGHT, ALREADY) if x not in frame and folded in (x, x + "s")]
        if meant:
            warn(f"The column {name!r} of at is not used. Did you mean {meant[0]!r}?", DataWarning)


def _warn_of_times(record: PanelRecord, frame: pd.DataFrame, start: float, already: Array) -> None:
    """Warn of a start outside the data, and of a table's column of times that is not the start."""
    clock, seen = record.study.clock, record.study.visits.time
    moves = clock.moves(record.design.formulas.values())
    if moves and start is ORIGIN and not seen.min() <= 0 <= seen.max():
        warn(
            f"This starts at {clock.time} = 0, but the data run from {seen.min():g} to "
            f"{seen.max():g}, and the model changes with {clock.time}. Give start=.",
            DataWarning,
        )
    unread = [(clock.time, np.array(start), "start=")] * moves
    unread += [(TIME_IN_STATE, already, f"already=, or name it {ALREADY!r}")] * clock.resets
    for name, used, remedy in unread:
        is_numeric = name in frame and pd.api.types.is_numeric_dtype(frame[name])
        if is_numeric and not np.allclose(frame[name], used):
            message = f"The column {name!r} of at is not used. Give that time as {remedy}."
            warn(message, DataWarning)


def read_effect_levels(record: PanelRecord, frame: pd.DataFrame, effect: Effect) -> Array:
    """The position of each row's level, or `NEW`. A name that seems mistyped gets a warning."""
    level = np.full(len(frame), NEW)
    if tables.has_column(frame, effect.column):
        given = tables.labels(tables.column(frame, effect.column), missing=True)
        level = pd.Index(effect.levels).get_indexer(respelled(np.asarray(given), effect.levels))
        folded = {name.casefold(): name for name in effect.levels if not name[-1:].isdigit()}
        unseen = [] if has_frailty(record.study) else given[level == NEW].dropna().unique()
        for name in unseen:  # but new people have new names, and numbered levels all look alike
            # A number is taken for a code if the fit's levels are all words.
            likeness = 0 if name.isdigit() and len(folded) == len(effect.levels) else _ALIKE
            if close := get_close_matches(name.casefold(), folded, 1, likeness):
                warn(
                    f"The fit has no {effect.column} {name!r}, so this answer is for a new one. "
                    f"Did you mean {folded[close[0]]!r}? For a new one, leave the name out.",
                    DataWarning,
                )
    if (level == NEW).any():
        assume(effect.column, NEW_LEVEL)
    return level


def _read_already(record: PanelRecord, frame: pd.DataFrame, already: float, counts: bool) -> Array:
    """Each row's time in its state so far. It `counts` unless the answer is one moment's rates."""
    study = record.study
    has_clock = study.clock.resets or (counts and bool(study.space.stays))
    values = np.full(len(frame), real_number("already", already, 0))
    if ALREADY in frame and ALREADY not in record.design.variables:
        if already is not ORIGIN:
            raise ModelError("already= is given, and at has it as a column too. Keep one.")
        values = tables.numbers(frame[ALREADY])
        tables.refuse(frame[ALREADY], values < 0, ", but a time in a state cannot be negative.")
    elif already is ORIGIN and has_clock:
        assume("already", 0.0)
    if values.any() and not (has_clock or (counts and effects_of(record))):
        message = "already= has no effect here, as this does not depend on the time in a state."
        warn(message, DataWarning)
    return values


def _read_weights(record: PanelRecord, frame: pd.DataFrame) -> Array:
    """Each row's share. A column `weight` gives those, unless it is a measurement of the people."""
    columns = record.study.declared.columns
    if WEIGHT not in frame or WEIGHT in record.design.variables:
        return read_shares(frame[[]])
    if columns.subject in frame and columns.weights != WEIGHT:
        warn(
            f"at is a table of subjects, so its {WEIGHT!r} was taken for a measurement. To weigh "
            f"the rows by it, leave out {columns.subject!r}; or else leave out {WEIGHT!r}.",
            DataWarning,
        )
        return read_shares(frame[[]])
    assume(WEIGHT, "weighs the rows of at")
    return read_shares(frame)


def read_people(
    record: PanelRecord,
    at: Profile | None,
    start: float,
    already: float = ORIGIN,
    projected: bool = True,
) -> People:
    """Check a question's arguments, and merge the rows of `at` that are alike.

    People who are `projected` through time are averaged over a new level's effect. For one moment's
    rates, that effect is zero instead.
    """
    design, clock, effects = record.design, record.study.clock, effects_of(record)
    frame, grouping = read_at(at), [effect.column for effect in effects]
    if is_by_name(at):
        _check_names(record, frame, grouping)
    else:
        for name in set(design.variables) - {*clock.supplied, *grouping}:
            tables.column(frame, name)  # a table must have every covariate
        _warn_of_spelling(record, frame, grouping)
    levels = np.reshape([read_effect_levels(record, frame, e) for e in effects], (-1, len(frame))).T
    smooths = [k for k, effect in enumerate(effects) if isinstance(effect, RandomSmooth)]
    table = design.conform(frame, [*clock.supplied, *(grouping[k] for k in smooths)])
    for name in (name for name in table if not tables.has_column(frame, name)):
        assume(name, design.typical[name])
    for k in smooths:
        table[grouping[k]] = pd.Categorical.from_codes(levels[:, k], effects[k].levels)
    if start is ORIGIN:
        assume("start", 0.0)
    stayed = _read_already(record, frame, already, projected)
    taken = np.full(len(table), real_number("start", start))
    _warn_of_times(record, frame, start, stayed)

    kinds = row_codes(stayed, *(table[name].array for name in table), *levels.T)
    share = np.bincount(kinds, _read_weights(record, frame))
    rows = first_of_each(kinds)[share > 0]
    people = People(
        record, table, taken, np.c_[rows, rows + 1], share[share > 0], stayed[rows], rows
    )
    if effects and (projected or (levels != NEW).any()):
        people = people.with_effects(effects, levels[rows], None if projected else 1)
    reaches_back = stayed.any() and start - stayed.max() < record.study.visits.time.min()
    if reaches_back and projected and people.is_steep:
        warn(
            f"already= reaches back before the data, where a steep rate of {clock.time} has no "
            "value. Early rates stand in for it. Give a later start=, or a shorter stay.",
            DataWarning,
        )
    return people
