"""Simulated outbreaks as a table that the model can read back."""

from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.ensemble import seed_of
from pmc_markov.compartment.data.system import UNEVEN, System
from pmc_markov.compartment.data.timeline import usual_gap
from pmc_markov.compartment.likelihoods.base import Dynamics, SeriesLikelihood
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array


def _one_series(
    dynamics: Dynamics, system: System, theta: Array, seed: int, paths: int, states: bool
) -> tuple[pd.DataFrame, Array, Array]:
    """The table, and the path and the row of the series that each of its rows is from."""
    hidden, seen = dynamics.simulate(theta, seed, paths)
    seen, strata, common = system.reports(seen), system.strata, system.common
    # Reports of all strata together get rows of their own, after the strata's, with none named.
    places = [*range(strata.count)] * (states or not common.all()) + [-1] * int(common.any())
    path, row, place = (
        x.ravel()
        for x in np.meshgrid(range(paths), range(len(system.times)), places, indexing="ij")
    )
    is_blank, stratum = place < 0, np.maximum(place, 0)
    columns: dict[Any, Any] = {system.index.name: system.index[row]}
    if strata.column:
        columns[strata.column] = np.array([*strata.labels, None], object)[place]
    for k, (name, report) in enumerate(zip(system.columns, system.program.observe, strict=True)):
        values = np.where(is_blank == common[k], seen[path, row, stratum, k], np.nan)
        whole = report.law.counts and np.isfinite(values).all()
        columns[name] = values.astype(np.int64 if whole else float)
    for name in system.names.known:
        position = stratum * system.names.moment_size + system.names.moment[name]
        columns[name] = system.timeline.moments[row, position]
    if states:
        shown = np.where(is_blank[:, None], np.nan, system.show(theta, hidden)[path, row, stratum])
        for name, values in zip(system.shown, shown.T, strict=True):
            columns[f"{name}_state" if name in columns else name] = values
    return pd.DataFrame(columns), path, row


def simulated_table(
    likelihood: SeriesLikelihood,
    theta: Array,
    seed: int,
    times: Any,
    paths: int | None,
    states: bool,
) -> pd.DataFrame:
    """New observations of every series, with their hidden `states` if those are wanted."""
    ensemble = likelihood.ensemble
    systems, calendar, count = ensemble.systems, ensemble.first.calendar, paths or 1
    if times is not None:
        wanted = np.unique(calendar.clock.times(times, "times"))
        has_rows = ensemble.first.times[-1] > calendar.start
        systems = [
            system.at(system.stepping_to(wanted) if has_rows else wanted) for system in systems
        ]
        if not (
            has_rows
            or not ensemble.first.steps_by_row
            or "dt" in ensemble.first.program.names_read()
        ) and np.ptp(np.diff(wanted).tolist() or 0) > UNEVEN * usual_gap(wanted):
            warn(
                "These times are uneven, but each takes one step. Give dt=, or even times.",
                DataWarning,
            )
    first = ensemble.first
    width = (len(first.shown) + len(first.columns) + 3) * first.strata.count
    check_limit("values in one result", count * width * sum(len(s.times) for s in systems))
    parts = []
    for k, (system, own) in enumerate(zip(systems, ensemble.positions, strict=True)):
        dynamics = likelihood.dynamics(system)
        part, path, row = _one_series(dynamics, system, theta[own], seed_of(seed, k), count, states)
        if ensemble.column is not None:
            part.insert(0, ensemble.column, system.group)
        if paths is not None:
            part.insert(0, "path", path)
        parts.append(part if times is None else part[np.isin(system.times, wanted)[row]])
    return pd.concat(parts, ignore_index=True)
