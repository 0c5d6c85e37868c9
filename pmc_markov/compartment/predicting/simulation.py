"""Simulated outbreaks as a table that the model can read back."""

from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.ensemble import Ensemble, seed_of
from pmc_markov.compartment.data.system import UNEVEN, System
from pmc_markov.compartment.data.timeline import usual_gap
from pmc_markov.compartment.likelihoods.engine import Engine
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array


def _one_series(system: System, theta: Array, seed: int, paths: int, states: bool) -> pd.DataFrame:
    hidden, seen = Engine(system).simulate(theta, seed, paths)
    seen = system.reports(seen)
    rows = np.tile(np.arange(len(system.times)), paths)
    columns: dict[Any, Any] = {system.index.name: system.index[rows]}
    for k, (name, report) in enumerate(zip(system.columns, system.program.observe, strict=True)):
        columns[name] = (
            seen[..., k]
            .ravel()
            .astype(np.int64 if report.law.counts and np.isfinite(seen[..., k]).all() else float)
        )
    for name in system.names.known:
        columns[name] = system.timeline.moments[rows, system.names.moment[name]]
    if states:
        shown = np.moveaxis(system.show(theta, hidden), -1, 0)
        for name, values in zip(system.shown, shown, strict=True):
            columns[f"{name}_state" if name in columns else name] = values.ravel()
    return pd.DataFrame(columns)


def simulated_table(
    ensemble: Ensemble, theta: Array, seed: int, times: Any, paths: int | None, states: bool
) -> pd.DataFrame:
    """New observations of every series, with their hidden `states` if those are wanted."""
    systems, calendar, count = ensemble.systems, ensemble.first.calendar, paths or 1
    if times is not None:
        wanted = np.unique(calendar.clock.times(times, "times"))
        has_rows = ensemble.first.times[-1] > calendar.start
        systems = [
            system.at(system.stepping_to(wanted) if has_rows else wanted) for system in systems
        ]
        if not (
            has_rows or calendar.dt or calendar.steps or "dt" in ensemble.first.program.names_read()
        ) and np.ptp(np.diff(wanted).tolist() or 0) > UNEVEN * usual_gap(wanted):
            warn(
                "These times are uneven, but each takes one step. Give dt=, or even times.",
                DataWarning,
            )
    width = len(ensemble.first.shown) + len(ensemble.first.columns) + 3
    check_limit("values in one result", count * width * sum(len(s.times) for s in systems))
    parts = []
    for k, (system, own) in enumerate(zip(systems, ensemble.positions, strict=True)):
        part = _one_series(system, theta[own], seed_of(seed, k), count, states)
        if ensemble.column is not None:
            part.insert(0, ensemble.column, system.group)
        if paths is not None:
            part.insert(0, "path", np.repeat(np.arange(count), len(system.times)))
        parts.append(part if times is None else part[np.tile(np.isin(system.times, wanted), count)])
    return pd.concat(parts, ignore_index=True)
