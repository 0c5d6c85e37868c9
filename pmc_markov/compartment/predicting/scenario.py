"""What a forecast changes after the last row: covariates, parameters and constants."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data import series
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.series import Group
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.data.timeline import Track
from pmc_markov.core.errors import ModelError, check_known, listing
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.expressions import arrays
from pmc_markov.expressions.flows import read_expression


@dataclass(frozen=True)
class Scenario:
    """One series, until the end of the data and beyond it."""

    past: System
    future: System  # its rows are those of `past`, and then the forecast's
    changed: list[str]
    values: arrays.Program  # of those, from the fitted parameters and the constants

    def at(self, theta: Array) -> tuple[System, Array]:
        """The future's system and parameters, for one draw of the fitted parameters."""
        names = self.future.names
        known = dict(names.constants) | dict(zip(names.parameters, theta, strict=True))
        known |= dict(zip(self.changed, map(float, self.values(known)), strict=True))
        own = dataclasses.replace(names, constants={name: known[name] for name in names.constants})
        theta = np.array([known[name] for name in names.parameters], dtype=float)
        return dataclasses.replace(self.future, names=own), theta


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
    for name in given:
        check_known(name, [*ensemble.names, *constants], "params has", "parameter or constant")
    trees = {name: read_expression(x, f"The new value of {name!r}") for name, x in given.items()}
    for name in arrays.Program(list(trees.values())).inputs:
        check_known(name, [*own, *constants, "pi"], "params uses", "parameter or constant")
    numbers = {name: x for name, x in given.items() if not isinstance(x, str)}
    ensemble.parameters.check(np.array([numbers.get(name, np.nan) for name in ensemble.names]))
    changes = []
    for positions in ensemble.positions:
        full = dict(zip(own, np.array(ensemble.names)[positions], strict=True))
        full |= {name: name for name in constants}
        changes.append({name: trees[key] for name, key in full.items() if key in trees})
    definitions = system.program.definitions
    acting = {*system.program.names_read(["step", "observe"])}
    acting |= {*arrays.Program(list(definitions.values()), definitions).inputs}
    changed = {name for own_changes in changes for name in own_changes}
    if changed and not changed & acting:
        raise ModelError(
            f"{listing(sorted(changed))} acts only at the start, so setting it after the last "
            "row would change nothing. Set something that the rates use."
        )
    return changes


def read_scenarios(ensemble: Ensemble, times: Any, covariates: Any, params: Any) -> list[Scenario]:
    """One for each series. All begin at the last row of the whole table."""
    clock, now = ensemble.first.calendar.clock, max(s.times[-1] for s in ensemble.systems)
    wanted = np.unique(clock.times(times, "times"))
    if wanted[0] <= now:
        raise ModelError(
            f"A forecast needs times after the last row, at {clock.text(now)}. For earlier ones "
            "use states()."
        )
    ensemble.first.calendar.check_period(np.r_[now, wanted])
    new = _new_tracks(ensemble, covariates, now)
    changes = _changes(ensemble, {} if params is None else params)
    names = ensemble.first.names
    varying = names.varying | {name for own in changes for name in own if name in names.constants}
    sources = ensemble.first.sources if varying == names.varying else {}
    scenarios = []
    for system, changed in zip(ensemble.systems, changes, strict=True):
        rows = np.unique(np.r_[system.times, now])
        past = system.at(rows).observing(system.timeline.observed)
        tracks, own = system.calendar.tracks, new.get(None, new.get(system.group, {}))
        tracks = tracks | {name: _joined(tracks[name], track, now) for name, track in own.items()}
        future = system.at(np.r_[rows, wanted], dataclasses.replace(system.calendar, tracks=tracks))
        its_names = dataclasses.replace(system.names, varying=varying)
        future = dataclasses.replace(future, names=its_names, sources=sources)
        scenarios.append(Scenario(past, future, list(changed), arrays.Program([*changed.values()])))
    return scenarios
