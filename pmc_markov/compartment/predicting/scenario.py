"""What a forecast asks for, and the covariates, parameters and states that it changes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data import series
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.series import Group
from pmc_markov.compartment.data.system import UNEVEN, System
from pmc_markov.compartment.data.timeline import Track, nearest
from pmc_markov.core.assumptions import hold_last
from pmc_markov.core.errors import (
    DataWarning,
    ModelError,
    check_choice,
    check_known,
    listing,
    warn,
    warn_of_unused,
)
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions import arrays
from pmc_markov.expressions.flows import read_expression
from pmc_markov.tables.states import label

_SAME_TIME = 1e-3  # of the usual gap


@dataclass(frozen=True)
class Scenario:
    """One series, until the scenario begins and beyond that."""

    past: System
    future: System  # its rows are those of `past`, and then the forecast's
    asked: Array  # the rows that are wanted
    opens: Array  # (1 + columns, asked): the first row that is counted, for states and each report
    carried: (
        Array  # (rows of the past that are counted, tallies): 1 if it ran on from the row before
    )
    changed: list[str]
    values: arrays.Program  # of those, from the fitted parameters, the constants and the states

    @property
    def first_needed(self) -> int:
        """The first row that any count reaches back to, or else the forecast's first."""
        return min(int(self.opens.min()), len(self.past.times))

    def at(self, theta: Array, states: Array) -> tuple[System, Array, Array]:
        """The future's system, parameters and first states, for one draw of the fitted ones."""
        names, hidden = self.future.names, self.future.program.states
        known: dict[str, Any] = dict(names.constants) | dict(
            zip(names.parameters, theta, strict=True)
        )
        known |= dict(zip(hidden, states.T, strict=True))
        known |= dict(zip(self.changed, self.values(known), strict=True))
        own = dataclasses.replace(
            names, constants={name: float(known[name]) for name in names.constants}
        )
        theta = np.array([known[name] for name in names.parameters], dtype=float)
        states = np.column_stack([np.broadcast_to(known[name], len(states)) for name in hidden])
        return dataclasses.replace(self.future, names=own), theta, states


def _new_tracks(ensemble: Ensemble, given: Any, now: float) -> dict[Group, dict[str, Track]]:
    if given is None:
        return {None: {}}
    clock, tracks = ensemble.first.calendar.clock, ensemble.first.calendar.tracks
    if isinstance(given, Mapping) and all(np.ndim(value) == 0 for value in given.values()):
        for name in given:
            check_known(name, tracks, "covariates has", "covariate or known column of the model")
        values = {name: np.array([real_number(name, value)]) for name, value in given.items()}
        return {None: {name: Track(np.array([now]), value) for name, value in values.items()}}
    frame = tables.as_frame(given, "covariates")
    if not (names := [name for name in tracks if name in frame]):
        raise ModelError(f"covariates has none of the model's, which are {listing(tracks)}.")
    found = series.read_covariates(frame, ensemble.column, clock, names)
    for group in (group for group in found if group is not None):
        check_known(group, ensemble.groups, "covariates has", "group")
    return found


def _joined(old: Track, new: Track, now: float) -> Track:
    """The old track until the new one begins."""
    if not len(new.times):
        return old
    times = np.unique(np.r_[old.times, now])
    times = times[times < new.times[0]]
    values = old.at(times, np.zeros(len(times)))
    return Track(np.r_[times, new.times], np.r_[values, new.values], old.linear)


def _changes(ensemble: Ensemble, params: Any) -> list[dict[str, Any]]:
    """For each series, the tree of each parameter or constant that is set."""
    if not isinstance(params, Mapping | pd.Series):
        raise ModelError("params must be a dict, such as {'beta': 0.2} or {'beta': 'beta / 2'}.")
    system, given = ensemble.first, dict(ensemble.spread(params).items())
    own = system.names.parameters
    constants = [name for name in system.names.constants if name[0] != "#" and name != "pi"]
    latent = [name for name in system.program.shown if name not in system.program.counts]
    kind = "parameter or constant" + ", nor a latent state" * bool(latent)
    for name in given:
        check_known(name, [*ensemble.names, *constants, *latent], "params has", kind)
    trees = {name: read_expression(x, f"The new value of {name!r}") for name, x in given.items()}
    for key, tree in trees.items():
        states = system.program.shown if key in latent else []  # a parameter is one for all paths
        for name in arrays.Program([tree]).inputs:
            check_known(
                name, [*own, *constants, *states, "pi"], "params uses", "parameter or constant"
            )
    numbers = {name: x for name, x in given.items() if not isinstance(x, str)}
    ensemble.parameters.check(np.array([numbers.get(name, np.nan) for name in ensemble.names]))
    changes = []
    for positions in ensemble.positions:
        full = dict(zip(own, np.array(ensemble.names)[positions], strict=True))
        full |= {name: name for name in (*constants, *latent)}
        changes.append({name: trees[key] for name, key in full.items() if key in trees})
    definitions = system.program.definitions
    acting = {*latent, *system.program.names_read(["step", "observe"])}
    acting |= {*arrays.Program(list(definitions.values()), definitions).inputs}
    changed = {name for own_changes in changes for name in own_changes}
    if changed & acting:
        warn_of_unused(
            "params", sorted(changed), acting, "It acts only at the start, so leave it out."
        )
    elif changed:
        raise ModelError(
            f"{listing(sorted(changed))} acts only at the start, so setting it after the last "
            "row would change nothing. Set something that the rates use."
        )
    return changes


def _tracks(system: System, new: dict[str, Track], now: float, until: float) -> dict[str, Track]:
    """A series' columns in a scenario, with a word on any that cannot be taken as they are."""
    tracks, text = dict(system.calendar.tracks), system.calendar.clock.text
    for name, old in system.calendar.tracks.items():
        tracks[name] = track = _joined(old, new[name], now) if name in new else old
        times = np.union1d(old.times, track.times)
        times = np.maximum(times[times < now], system.calendar.start)
        if len(differs := times[~np.isclose(old.at(times, 0 * times), track.at(times, 0 * times))]):
            warn(
                f"The scenario changes {name!r} at {text(differs[0])}, but applies only from "
                f"{text(now)} on. To ask what would have happened, give that time as since=.",
                DataWarning,
            )
        if name not in new or len(new[name].times) > 1:  # one value is meant to hold
            remedy = None if name in new else f"Give its future, as in at={{{name!r}: ...}}."
            hold_last(name, track.times, track.values, system.times[-1], until, remedy)
    return tracks


def _spans(system: System, period: Any) -> list[float | None]:
    """What the states, and then each report, count over. None is since the time asked before."""
    periods, program = system.calendar.periods, system.program
    usual = periods.get(0) or system.usual_gap
    spans = [usual, *(periods.get(k + 1) or usual for k in range(len(system.columns)))]
    if period is not None and not program.tallies:
        raise ModelError(
            "period sets the span of flow() or of a reset state, and the model has none."
        )
    if isinstance(period, str):
        check_choice("period", period, ["between"])
        return [None] * len(spans)
    if period is None or isinstance(period, Mapping):
        for column, span in (period or {}).items():
            check_known(label(column), system.columns, "period names", "observed column")
            spans[1 + system.columns.index(label(column))] = real_number(
                "period", span, 0, strict=True
            )
        return [*spans]
    return [real_number("period", period, 0, strict=True)] * len(spans)


def _past(system: System, now: float, opened: Array) -> tuple[System, list[Array]]:
    """The series up to `now`, with a row wherever a count opens; and when each window opened."""
    calendar, kept = system.calendar, system.times <= now
    times, observed = system.times[kept], system.timeline.observed[kept]
    openings = [own[own < now] for own in calendar.openings(system.times, system.timeline.observed)]
    rows = np.union1d(times, [now])
    if system.program.counters and len(early := opened[opened < now]):  # a row would zero `reset`
        extra = np.concatenate([early, *openings])
        rows = _with_rows(rows, extra[(extra >= early.min()) & (extra > calendar.start)], system)
    values = np.full((len(rows), observed.shape[1]), np.nan)
    values[np.searchsorted(rows, times)] = observed
    return replace(system, timeline=calendar.timeline(rows, values, openings)), openings


def _with_rows(rows: Array, extra: Array, system: System) -> Array:
    """Sorted rows, and those of `extra` that are not one of them but for rounding."""
    near, extra = max(_SAME_TIME * system.usual_gap, system.calendar.slack), np.unique(extra)
    new = (np.abs(rows[nearest(rows, extra)] - extra) > near) & (
        np.diff(extra, prepend=-np.inf) > near
    )
    return np.union1d(rows, extra[new])


def _layout(
    system: System, wanted: Array, now: float, period: Any
) -> tuple[System, Array, Array, Array]:
    """A `Scenario`'s past, its future's rows, and its `opens` and `carried`."""
    program, start = system.program, system.calendar.start
    before = np.r_[now, wanted[:-1]]
    opened = np.array(
        [before if span is None else wanted - span for span in _spans(system, period)]
    )
    counts = np.r_[True, [program.is_tally(report) for report in program.observe]] & bool(
        program.tallies
    )
    past, openings = _past(system, now, opened[counts].ravel())
    rows = np.r_[past.times, [x for x in system.stepping_to(wanted) if x > now]]
    if system.calendar.dt is not None or system.calendar.steps:
        rows = _with_rows(rows, opened[counts][opened[counts] > now], system)
    ends, asked = np.r_[start, rows], np.searchsorted(rows, wanted)
    opens = np.where(counts[:, None], np.minimum(nearest(ends, opened), asked), asked)
    missed = np.abs(ends[opens] - np.maximum(opened, start))[counts] > UNEVEN * system.usual_gap
    for time in wanted[missed.any(axis=0)][:1]:
        warn(
            "A reset state can be counted only from a row, so its span at "
            f"{system.calendar.clock.text(time)} is not the usual one. Ask for times at the usual "
            "gap, or give period='between'.",
            DataWarning,
        )
    counted = np.arange(min(opens.min(), len(past.times)), len(past.times))
    carried = np.zeros((len(counted), len(program.tallies)))
    for k, (_, window) in enumerate(program.counters.values()):
        carried[:, k] = ~np.isin(counted, nearest(ends, openings[program.windows.index(window)]))
    return past, rows, opens, carried


def read_scenarios(
    ensemble: Ensemble,
    times: Any,
    covariates: Any = None,
    params: Any = None,
    since: Any = None,
    period: Any = None,
) -> list[Scenario]:
    """A scenario for each series. All begin at `since`, or else at the whole table's last row."""
    clock, now = ensemble.first.calendar.clock, max(s.times[-1] for s in ensemble.systems)
    if since is not None:
        last, now = now, float(clock.times(since, "since")[0])
        if np.ndim(since) or not max(s.calendar.start for s in ensemble.systems) <= now <= last:
            raise ModelError(
                f"since must be one time between the start and the last row, at {clock.text(last)}."
            )
    wanted = np.unique(clock.times(times, "times"))
    if wanted[0] <= now:
        raise ModelError(
            f"A forecast needs times after {'the last row' if since is None else 'since'}, at "
            f"{clock.text(now)}. For earlier ones use states(), or an earlier since=."
        )
    new = _new_tracks(ensemble, covariates, now)
    changes = _changes(ensemble, {} if params is None else params)
    names = ensemble.first.names
    varying = names.varying | {name for own in changes for name in own if name in names.constants}
    sources = ensemble.first.sources if varying == names.varying else {}
    scenarios = []
    for system, changed in zip(ensemble.systems, changes, strict=True):
        past, rows, opens, carried = _layout(system, wanted, now, period)
        tracks = _tracks(system, new.get(None, new.get(system.group, {})), now, wanted[-1])
        by_row = dict.fromkeys(system.calendar.periods)  # every counter starts afresh at each row
        future = system.at(rows, replace(system.calendar, tracks=tracks, periods=by_row))
        future = replace(future, names=replace(system.names, varying=varying), sources=sources)
        values = arrays.Program([*changed.values()])
        scenarios.append(
            Scenario(
                past, future, np.searchsorted(rows, wanted), opens, carried, list(changed), values
            )
        )
    return scenarios
