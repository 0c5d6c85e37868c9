"""Simulating outbreaks, as a table that the model can read back as its data."""

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.ensemble import seed_of
from pmc_markov.compartment.data.system import UNEVEN, System
from pmc_markov.compartment.data.timeline import usual_gap
from pmc_markov.compartment.likelihoods.base import Dynamics, SeriesLikelihood
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.types import Times


def _one_series(
    dynamics: Dynamics, system: System, theta: Array, seed: int, paths: int, states: bool
) -> tuple[pd.DataFrame, Array, Array]:
    """Simulate `paths` paths of one series, with a row for each path, time and stratum.

    Returns the table; and, for each of its rows, the path and the position of its time in the
    series. With `states`, the table also has the hidden states.
    """
    hidden, seen = dynamics.simulate(theta, seed, paths)
    seen, strata, common = system.reports(seen), system.strata, system.common
    # Reports of all strata together get separate rows, after the strata's, with no stratum named.
    places = [*range(strata.count)] * (states or not common.all()) + [-1] * int(common.any())
    path, row, place = (
        x.ravel()
        for x in np.meshgrid(range(paths), range(len(system.times)), places, indexing="ij")
    )
    is_blank, stratum = place < 0, np.maximum(place, 0)
    columns: dict[str, Array | pd.Index] = {system.index.name: system.index[row]}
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
    times: Times | None,
    paths: int | None,
    states: bool,
) -> pd.DataFrame:
    """Simulate new observations of every series at the parameters `theta`, as one table.

    Its rows are at `times`, or else at the data's. Its columns are "path" if `paths` is given, the
    group and the stratum if the model has them, the time, the observed and known columns, and the
    hidden states if `states` is true.
    """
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
    for k, (system, positions) in enumerate(zip(systems, ensemble.positions, strict=True)):
        dynamics = likelihood.dynamics(system)
        part, path, row = _one_series(
            dynamics, system, theta[positions], seed_of(seed, k), count, states
        )
        if ensemble.column is not None:
            part.insert(0, ensemble.column, system.group)
        if paths is not None:
            part.insert(0, "path", path)
        parts.append(part if times is None else part[np.isin(system.times, wanted)[row]])
    return pd.concat(parts, ignore_index=True)
