"""Backtests: forecasts from fits to the earlier rows alone, scored against the rows that followed.

An *origin* is the time up to which a fit sees the data. A *horizon* counts a series' rows after it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.ensemble import seed_of
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.data.tracks import DUST
from pmc_markov.compartment.fitting.fitter import fitter_for
from pmc_markov.compartment.fitting.record import FilteredRecord
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.predicting.paths import Paths, Pool
from pmc_markov.compartment.predicting.scores import crps, weighted_interval_score
from pmc_markov.core.errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    ModelError,
    listing,
    warn,
)
from pmc_markov.core.limits import whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.estimate import quantiles
from pmc_markov.inference.parameters import by_name
from pmc_markov.tables.types import Times

_DRAWS, _PATHS = 100, 1000  # at each origin: draws of the parameters, and paths in all
_COVERAGE = 0.95
_WILD = 2.0  # times the weighted interval score, which is otherwise within a quarter of the CRPS


def _rows_by(system: System, origin: float) -> int:
    """Return how many of a series' rows are at or before an origin."""
    return int(np.searchsorted(system.times, origin + DUST * system.usual_gap, "right"))


def _read_origins(systems: list[System], origins: Times, nearest: int) -> Array:
    """Check the argument `origins`, and return them in order. `nearest` is the least horizon."""
    clock = systems[0].calendar.clock
    times = np.unique(clock.times(origins, "origins"))
    for system in (system for system in systems if not _rows_by(system, times[0])):
        raise ModelError(
            f"{system.whose}The origin {clock.text(times[0])} is before the first row, at "
            f"{clock.text(system.times[0])}, so there is nothing to fit."
        )
    if all(_rows_by(system, times[-1]) + nearest > len(system.times) for system in systems):
        raise ModelError(
            f"The origin {clock.text(times[-1])} has fewer than {nearest} row(s) after it, so "
            "there is nothing to score. Horizons count rows ahead."
        )
    return times


def _refits(record: FilteredRecord, origins: Array) -> Iterator[tuple[FilteredRecord, bool]]:
    """Yield the fit up to each origin, and whether it is sound. Each starts from the one before."""
    whole, ensemble = record.likelihood, record.likelihood.ensemble
    for origin in origins:
        systems = [system.until(_rows_by(system, origin)) for system in ensemble.systems]
        likelihood = replace(whole, ensemble=replace(ensemble, systems=systems))
        fitter = fitter_for(likelihood, record.fixed, record.filtering.seed)
        with ignoring(category=ConvergenceWarning), ignoring(category=IdentifiabilityWarning):
            estimate, filtering = fitter.refit(record.estimate, record.filtering)
            if origin == origins[0] and (is_open := fitter.left_open(estimate)).any():
                # Such a parameter has kept its start, which had seen the later rows.
                start = by_name(estimate.names, np.where(is_open, np.nan, estimate.values))
                estimate, filtering = fitter.fit(start, None)
        record = replace(record, likelihood=likelihood, estimate=estimate, filtering=filtering)
        yield record, estimate.converged and not fitter.left_open(estimate).any()


def _onward(likelihood: SeriesLikelihood, past: System, future: System) -> Paths:
    """Return a function that draws the reports in the rows that `future` has beyond `past`."""
    before, after, first = likelihood.dynamics(past), likelihood.dynamics(future), len(past.times)

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        starts = before.history(theta, particles, seed, count, "all", first - 1)[:, -1]
        return after.simulate(theta, seed + 1, starts, first)[1]

    return paths


def _scores(system: System, rows: Array, draws: Array) -> pd.DataFrame:
    """Score `draws` (paths, rows, strata, columns) of some rows' reports, where those were seen.

    The table has a row for each report. Its column `row` gives the report's position in `rows`.
    """
    observed = system.observed[rows]
    is_own = ~system.common | (np.arange(system.strata.count) == 0)[:, None]
    row, stratum, column = np.nonzero(~np.isnan(observed) & is_own)
    draws, observed = draws[:, row, stratum, column], observed[row, stratum, column]
    lower, upper = quantiles(draws, _COVERAGE)
    strata = np.where(system.common[column], None, np.array(system.strata.labels, object)[stratum])  # type: ignore[call-overload]
    return pd.DataFrame(
        {
            "row": row,
            **dict.fromkeys(system.strata.coords, strata),
            "column": np.array(system.columns, object)[column],
            "observed": observed,
            "median": np.median(draws, axis=0),
            "crps": crps(draws, observed),
            "wis": weighted_interval_score(draws, observed),
            "covered": (lower <= observed) & (observed <= upper),
            "lower": lower,
            "upper": upper,
            "time": system.index[rows[row]],
        }
    )


def _scored(
    whole: list[System], refit: FilteredRecord, horizons: Array, progress: Progress
) -> Iterator[pd.DataFrame]:
    """Yield the scores of one refit's forecast for each of the `whole` series that goes on."""
    likelihood, filtering = refit.likelihood, refit.filtering
    pool = Pool.of(likelihood, refit.draws.subset(_DRAWS), filtering.particles, _PATHS)
    for k, (past, system) in enumerate(zip(likelihood.ensemble.systems, whole, strict=True)):
        if not len(ahead := horizons[horizons <= len(system.times) - len(past.times)]):
            continue
        paths = _onward(likelihood, past, system.until(len(past.times) + ahead[-1]))
        theta = refit.estimate.values[likelihood.ensemble.positions[k]]
        thetas, seed = refit.for_series(k, pool.draws), seed_of(filtering.seed, k)
        draws = pool.run(paths, thetas, theta, seed, progress)[0]
        table = _scores(system, len(past.times) - 1 + ahead, draws[:, ahead - 1])
        yield table.assign(horizon=ahead[table.pop("row")], group=system.group)


def backtest(record: FilteredRecord, origins: Times, horizons: Numbers) -> pd.DataFrame:
    """Return the table of `CompartmentFit.backtest`."""
    if record.chains:
        raise ModelError(
            "backtest fits again by maximum likelihood, which would ignore a posterior's priors. "
            "Ask it of the result of fit()."
        )
    ensemble, clock = record.likelihood.ensemble, record.likelihood.ensemble.first.calendar.clock
    ahead = np.unique([whole_number("A horizon", x) for x in np.ravel(np.array(horizons)).tolist()])
    if not len(ahead):
        raise ModelError("horizons needs a number of rows ahead, such as [7, 14].")
    times, parts, loose = _read_origins(ensemble.systems, origins, ahead[0]), [], []
    with Progress("Backtesting, draws", whole=True) as progress:
        for origin, (refit, is_sound) in zip(times, _refits(record, times), strict=True):
            tables = _scored(ensemble.systems, refit, ahead, progress)
            parts += [table.assign(origin=clock.labels(origin[None])[0]) for table in tables]
            if not is_sound:
                loose.append(clock.text(origin))
    if loose:
        warn(
            f"The fits up to {listing(loose)} did not settle, or "
            "leave a parameter undetermined. Their forecasts are scored as they are.",
            ConvergenceWarning,
        )
    table = pd.concat(parts).sort_values(["origin", "horizon"], kind="stable")
    if table.empty:
        raise ModelError("Every report at those origins and horizons is missing.")
    if wild := int((table["crps"] > _WILD * table["wis"] + 1).sum()):
        warn(
            f"A few paths grow so large that they dominate {wild} of the values of crps, which may "
            "then be far off. Compare by wis, or limit the growth with a pool of susceptibles.",
            ConvergenceWarning,
        )
    table = table if ensemble.groups else table.drop(columns="group")
    levels = [*["group"] * bool(ensemble.groups), *ensemble.first.strata.coords]
    return table.set_index(["origin", "horizon", *levels, "column"])
