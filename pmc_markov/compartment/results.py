"""The fits of compartment and state-space models: hidden states, forecasts, checks and plots.

A *series* is the data of one group, a *row* is one of its observation times, and a *report* is an
observed value. Each answer summarises simulated *paths*, pooled over draws of the parameters. A
*band* is that summary for one series: a Dataset of `estimate`, `lower` and `upper`. In private
methods, `chosen` lists the positions of the series that are wanted.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compartment import plots
from pmc_markov.compartment.data.ensemble import Ensemble, seed_of
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.fitting.record import FilteredRecord
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.runs import BLOCK_NOTE
from pmc_markov.compartment.predicting import paths
from pmc_markov.compartment.predicting.backtest import backtest
from pmc_markov.compartment.predicting.forecast import forecast
from pmc_markov.compartment.predicting.reproduction import NextGeneration
from pmc_markov.compartment.predicting.scenario import read_scenarios
from pmc_markov.compartment.predicting.scores import OF_ALL_STRATA
from pmc_markov.core.errors import ModelError, check_known
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Labels, Numbers, Panels, Params
from pmc_markov.inference.estimate import quantiles
from pmc_markov.inference.fit import Fit, ModelType
from pmc_markov.inference.questions import Coords, quantity, question, read_at, with_draws
from pmc_markov.tables.states import as_list, label, respelled
from pmc_markov.tables.types import Table, Time, Times

_MOST_PLOTTED, _MOST_STRATA = 12, 20  # groups and strata, unless the user names them
_CENTRAL = 501  # paths at an ODE's maximum, for the median of a report


class CompartmentFit(Fit[ModelType]):
    """A fitted `CompartmentModel`.

    Paths are random even at known parameters, so here `estimate` is their median, and the bounds
    cover both that randomness and the parameters' uncertainty. The maximum of an ODE has one path,
    which is the estimate, unless it has walks. With groups, every answer has the dimension `group`,
    and is NaN at times when a group has no row. Strata add their own dimension. Plots draw the
    first 12 groups and 20 strata, or those that `groups` and `strata` name.
    """

    family = "compartment"
    _record: FilteredRecord

    @property
    def log_likelihood_se(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`, as a float."""
        return float(self._record.filtering.log_likelihood_se)

    @property
    def particles(self) -> int:
        """The number of particles that the fit used, as an int. It is 0 for an ODE."""
        return int(self._record.filtering.particles)

    @property
    def _ensemble(self) -> Ensemble:
        return self._record.likelihood.ensemble

    @property
    def _likelihood(self) -> SeriesLikelihood:
        return self._record.likelihood

    def _heading(self) -> list[str]:
        """Return the first lines of the printed fit, with notes on the filter's error and bias."""
        error = f"Monte Carlo error {self.log_likelihood_se:.2g}, with {self.particles:,} particles"
        notes = [error] * bool(self.particles)
        return [*super()._heading(), *notes, *[BLOCK_NOTE] * self._ensemble.first.strata.block]

    def _strata(self, strata: Labels | None) -> list[int]:
        """Return the positions of the named strata, or by default of the first 20."""
        known = self._ensemble.first.strata
        names = [label(name) for name in as_list(strata)]
        for name in names:
            check_known(name, known.labels if known.column else [], "strata has", "stratum")
        return [*map(known.labels.index, names)] or list(range(known.count))[:_MOST_STRATA]

    def _coords(self, times: pd.Index, **last: list[str]) -> Coords:
        """Return a band's coordinates: the times, any strata, and then the axis in `last`."""
        return {"time": times, **self._ensemble.first.strata.coords, **last}

    def _chosen(self, groups: Labels | None = None, most: int | None = None) -> list[int]:
        """Return the positions of the named groups' series, or by default of the first `most`."""
        known = self._ensemble.groups
        if not (names := respelled(as_list(groups), known)):
            return list(range(len(self._ensemble.systems)))[:most]
        for name in names:
            check_known(name, known, "groups has", "group")
        return [known.index(name) for name in names]

    def _systems(self, chosen: list[int]) -> list[System]:
        return [self._ensemble.systems[k] for k in chosen]

    def _bands(
        self,
        wanted: Mapping[int, tuple[paths.Paths, Coords]],
        level: float,
        draws: bool = False,
        most: int = paths.PATHS,
    ) -> list[xr.Dataset]:
        """Simulate paths of some series, and return a band for each.

        `wanted` maps a series' position to the function that draws its paths, and to the band's
        coordinates. Each series gets about `most` paths, which `draws` adds to its band.
        """
        estimate, ensemble, bands = self._estimate, self._ensemble, []
        pool = paths.Pool.of(self._likelihood, self._record.draws, self.particles, most)
        self._record.warn_of_dependence(
            np.ones(0 if estimate.flat is None else len(estimate.flat), bool)
        )
        count = len(pool.draws) * pool.each
        for _, coords in wanted.values():
            size = np.prod([*map(len, coords.values())], dtype=float)
            check_limit("values in one result", size * count * (len(wanted) if draws else 1))
        with Progress("Predicting, draws", len(pool.draws) * len(wanted)) as progress:
            for k, (kind, coords) in wanted.items():
                seed = seed_of(self._record.filtering.seed, k)
                theta = estimate.values[ensemble.positions[k]]
                thetas = self._record.for_series(k, pool.draws)
                found, labels = pool.run(kind, thetas, theta, seed, progress)
                values = centre = found.reshape(-1, *map(len, coords.values()))
                if not self._record.takes_medians:
                    centre = kind(theta, 0, seed, _CENTRAL)
                with np.errstate(invalid="ignore"):  # a defined name may be infinite
                    lower, upper = quantiles(values, level)
                median = np.median(centre, axis=0).reshape(lower.shape)
                band = quantity(median, lower, upper, coords)
                if draws:
                    band = with_draws(band, values, labels)
                bands.append(band)
        return bands

    def _joined(self, bands: list[xr.Dataset]) -> xr.Dataset:
        """Join the bands of all the series along `group`, or return the only one."""
        if not self._ensemble.groups:
            return bands[0]
        return xr.concat(bands, "group", join="outer").assign_coords(group=self._ensemble.groups)

    def _states(
        self, chosen: list[int], smoothed: bool, level: float, draws: bool = False
    ) -> list[xr.Dataset]:
        """Return a band of the hidden states and defined names for each chosen series."""
        wanted = {
            k: (
                paths.states(self._likelihood, system, smoothed),
                self._coords(system.index, state=system.shown),
            )
            for k, system in zip(chosen, self._systems(chosen), strict=True)
        }
        return self._bands(wanted, level, draws)

    @question()
    def states(
        self, smoothed: bool = False, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """Estimate the hidden states and the defined names at the time of each row.

        Each is given the rows up to its time; or, if `smoothed`, all the rows. The steps of an
        ODE's walks are always given all the rows, as its parameters are.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with dims `time`, any strata, and `state`. With groups,
            `group` comes first. With `draws`, the variable `draws` has the further dim `draw`.
        """
        return self._joined(self._states(self._chosen(), smoothed, level, draws))

    def _reproduction(
        self, chosen: list[int], infected: Labels, smoothed: bool, level: float, draws: bool = False
    ) -> list[xr.Dataset]:
        """Return a band of the reproduction number for each chosen series."""
        infected = as_list(infected)
        numbers = {k: NextGeneration(self._ensemble.systems[k], infected) for k in chosen}
        wanted = {
            k: (number.through_time(self._likelihood, smoothed), {"time": number.system.index})
            for k, number in numbers.items()
        }
        return self._bands(
            wanted, level, draws, min(number.most_paths for number in numbers.values())
        )

    @question()
    def reproduction_number(
        self, infected: Labels, smoothed: bool = False, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """Estimate how many others a typical case would infect if things stayed as they are.

        It is the spectral radius of the next-generation matrix, for the model as it is simulated,
        the length of its step included. So the outbreak grows where it is above 1.

        Parameters
        ----------
        infected : list of str
            Every compartment from infection to the end of infectiousness, such as `["E", "I"]`.
            New infections are the flows into these from elsewhere.
        smoothed : bool
            Whether the states at each time are given all the rows, not only those up to it.
        level : float
        draws : bool

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with the dim `time`. With groups, `group` comes first.
            With `draws`, the variable `draws` has the further dim `draw`.
        """
        return self._joined(self._reproduction(self._chosen(), infected, smoothed, level, draws))

    def plot_reproduction_number(
        self,
        infected: Labels,
        smoothed: bool = False,
        level: float = 0.95,
        ax: Panels | None = None,
        groups: Labels | None = None,
    ) -> Panels:
        """Draw `reproduction_number` with its band, and a line at 1.

        Returns
        -------
        Axes or array of Axes
            The axes that were drawn on.
        """
        chosen = self._chosen(groups, _MOST_PLOTTED)
        bands = self._reproduction(chosen, infected, smoothed, level)
        return plots.reproduction(self._systems(chosen), bands, ax)

    @property
    def _reported(self) -> list[str]:
        """The observed columns, as a forecast names them."""
        system = self._ensemble.first
        return [f"{name}_observed" if name in system.shown else name for name in system.columns]

    def _forecasts(
        self,
        chosen: list[int],
        times: Times,
        level: float,
        draws: bool = False,
        at: Table | None = None,
        **changes: Any,
    ) -> list[xr.Dataset]:
        """Return a band of the forecast for each chosen series.

        `changes` are the arguments `covariates`, `params`, `since` and `period` of `forecast`.
        """
        changes["covariates"] = read_at(at, changes.get("covariates"))
        scenarios = read_scenarios(self._ensemble, times, **changes)
        first = scenarios[0]
        coords = self._coords(
            first.future.index[first.asked], state=first.past.shown + self._reported
        )
        wanted = {k: (forecast(self._likelihood, scenarios[k]), coords) for k in chosen}
        return self._bands(wanted, level, draws)

    @question(at=True)
    def forecast(
        self,
        times: Times,
        level: float = 0.95,
        *,
        covariates: Table | None = None,
        params: Params | None = None,
        draws: bool = False,
        at: Table | None = None,
        since: Time | None = None,
        period: float | Mapping[str, float] | str | None = None,
    ) -> xr.Dataset:
        """Forecast the states, the defined names and the observed columns after the data.

        Every call starts from the same draws of the parameters and states, and takes the same
        random numbers. So two forecasts differ by what you changed.

        Parameters
        ----------
        times : numbers or dates
        level : float
        at, covariates : table or dict, optional
            New rows for any covariates or known columns; or a dict of values that hold from the
            last row on. Otherwise the model's values hold. Give either name.
        params : dict, optional
            New values for parameters, constants or latent states, from the last row on. An
            expression such as "beta / 2" is taken at each draw, and so keeps the uncertainty of
            `beta`. With strata, a value may be one for each, or another matrix.
        draws : bool
            Whether to add `draws`, the paths themselves, for totals and for differences.
        since : number or date, optional
            A past time to begin at instead, from the hidden states given the rows up to then. An
            ODE's walks take their fitted steps, for as long as the data last.
        period : float, dict or "between", optional
            The span that a `flow()` or a `reset` state counts, or one for each of some columns. By
            default the model's `period`, or else the usual gap between its rows. "between" counts
            from each of `times` to the next. Over several whole rows, an observed column is the
            sum of those rows' reports; any that the data already hold count as they are.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with dims `time`, any strata, and `state`. An observed
            column that has the name of a state is labelled `<name>_observed`. With groups, `group`
            comes first. With `draws`, the variable `draws` has the further dim `draw`.
        """
        changes = {"covariates": covariates, "params": params, "since": since, "period": period}
        answer = self._joined(self._forecasts(self._chosen(), times, level, draws, at, **changes))
        if not (system := self._ensemble.first).strata.column:
            return answer
        common = [name for name in system.shown if name not in system.names.by_stratum]
        common += [name for name, x in zip(self._reported, system.common, strict=True) if x]
        return answer.assign_attrs({OF_ALL_STRATA: common})

    def _reports(
        self, chosen: list[int], ahead: bool, level: float, draws: bool = False
    ) -> list[xr.Dataset]:
        """Return a band of the predicted reports for each chosen series.

        Each row is predicted from the rows up to it; or, if `ahead`, only from those before it.
        """
        wanted = {
            k: (
                paths.reports(self._likelihood, system, ahead),
                self._coords(system.index, column=system.columns),
            )
            for k, system in zip(chosen, self._systems(chosen), strict=True)
        }
        return self._bands(wanted, level, draws)

    def _at_estimate(self, chosen: list[int], result: str) -> list[Array]:
        """Filter at the estimate, and return the field `result` by row for each chosen series."""
        run = self._record.likelihood.evaluate(
            self._estimate.values, self.particles, self._record.filtering.seed
        )
        parts = self._ensemble.by_series(getattr(run, result))
        return [parts[k] for k in chosen]

    def _checks(self, chosen: list[int], level: float, draws: bool = False) -> list[xr.Dataset]:
        """Return the Dataset of `forecast_check` for each chosen series."""
        bands, checks = self._reports(chosen, True, level, draws), []
        terms = self._at_estimate(chosen, "log_likelihood")
        for system, band, by_row in zip(self._systems(chosen), bands, terms, strict=True):
            observed = system.observed.reshape(band["estimate"].shape)
            seen = band["estimate"].copy(data=observed.copy())
            held = ((band["lower"] <= seen) & (seen <= band["upper"])).sum("time")
            by_row = np.where(np.isnan(system.timeline.observed).all(axis=1), np.nan, by_row)
            band = band.assign(observed=seen, conditional_log_likelihood=("time", by_row))
            checks.append(band.assign(coverage=held / seen.count("time").where(lambda n: n > 0)))
        return checks

    @question()
    def forecast_check(self, level: float = 0.95, *, draws: bool = False) -> xr.Dataset:
        """Check how well each row is forecast from the rows before it.

        Returns
        -------
        Dataset
            The `estimate`, `lower` and `upper` of each one-step-ahead forecast, and what was
            `observed`, with dims `time`, any strata, and `column`. `coverage`, which has no `time`,
            is the share of rows inside their bands. A low `conditional_log_likelihood`, by `time`,
            marks a row that surprised the model. With groups, `group` comes first. The parameters
            are those fitted to all the rows, and so are the steps of an ODE's walks.
        """
        return self._joined(self._checks(self._chosen(), level, draws))

    def backtest(self, origins: Times, horizons: Numbers) -> pd.DataFrame:
        """Fit again to the rows up to each origin, and score its forecasts of the rows after it.

        The same parameters are held fixed. Covariates and known columns keep their real values
        after the origin. A report that is missing, or beyond the data, is left out.

        Parameters
        ----------
        origins : numbers or dates
        horizons : ints
            How many rows ahead.

        Returns
        -------
        DataFrame
            By `origin`, `horizon`, any group and stratum, and `column`. It has what was `observed`,
            the forecast's `median`, its scores `crps` and `wis` (lower is better), and whether the
            central 95% `covered` the report. That band is from `lower` to `upper`, at `time`.
        """
        return backtest(self._record, origins, horizons)

    def plot_backtest(
        self,
        scores: pd.DataFrame,
        ax: Panels | None = None,
        groups: Labels | None = None,
        *,
        strata: Labels | None = None,
    ) -> Panels:
        """Draw the forecasts in a table from `backtest` over the data, with their misses in red.

        Returns
        -------
        Axes or array of Axes
            The axes that were drawn on.
        """
        table = scores.reset_index() if isinstance(scores, pd.DataFrame) else pd.DataFrame()
        if not {"origin", "column", "time", "observed", "median", "lower", "upper", "covered"} <= {
            *table
        }:
            raise ModelError("plot_backtest needs the result of backtest(), or some of its rows.")
        systems = self._systems(self._chosen(groups, _MOST_PLOTTED))
        return plots.backtests(systems, self._strata(strata), table, ax)

    def plot(
        self,
        ax: Panels | None = None,
        *,
        groups: Labels | None = None,
        strata: Labels | None = None,
    ) -> Panels:
        """Draw each column against what the filtered states predict, and the effective sample size.

        Given one axes, or for an ODE, it draws only the columns.

        Returns
        -------
        Axes or array of Axes
            The axes that were drawn on.
        """
        chosen = self._chosen(groups, _MOST_PLOTTED)
        places, bands = self._strata(strata), self._reports(chosen, False, 0.95)
        sizes = self._at_estimate(chosen, "ess") if self.particles else None
        return plots.fitted(self._systems(chosen), places, bands, sizes, self.particles, ax)

    def plot_states(
        self,
        names: Labels | None = None,
        smoothed: bool = False,
        level: float = 0.95,
        ax: Panels | None = None,
        groups: Labels | None = None,
        *,
        strata: Labels | None = None,
    ) -> Panels:
        """Draw some states or defined names, such as "I", with their bands; by default all.

        Returns
        -------
        Axes or array of Axes
            The axes that were drawn on.
        """
        shown, chosen = self._ensemble.first.shown, self._chosen(groups, _MOST_PLOTTED)
        wanted = [label(name) for name in as_list(names)] or shown
        for name in wanted:
            check_known(name, shown, "names has", "state or defined name")
        places, bands = self._strata(strata), self._states(chosen, smoothed, level)
        return plots.hidden(self._systems(chosen), places, bands, wanted, ax)

    def plot_forecast(
        self,
        times: Times,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        level: float = 0.95,
        ax: Panels | None = None,
        groups: Labels | None = None,
        *,
        strata: Labels | None = None,
    ) -> Panels:
        """Draw the reports so far, and their forecast in each scenario.

        `scenarios` maps each one's name to its options for `forecast`, as in
        `{"as now": {}, "closed": {"params": {"beta": "beta / 2"}}}`.

        Returns
        -------
        Axes or array of Axes
            The axes that were drawn on.
        """
        chosen, bands = self._chosen(groups, _MOST_PLOTTED), dict[str, Sequence[xr.Dataset]]()
        options = ["at", "covariates", "params", "since", "period"]
        for name, changes in (scenarios or {"forecast": {}}).items():
            for key in changes:
                check_known(key, options, f"Scenario {name!r} has", "option")
            bands[name] = self._forecasts(chosen, times, level, **changes)
        return plots.forecasts(
            self._systems(chosen), self._strata(strata), bands, self._reported, ax
        )

    def plot_forecast_check(
        self,
        level: float = 0.95,
        ax: Panels | None = None,
        groups: Labels | None = None,
        *,
        strata: Labels | None = None,
    ) -> Panels:
        """Draw `forecast_check`, with the rows that fall outside their bands in red.

        Returns
        -------
        Axes or array of Axes
            The axes that were drawn on.
        """
        chosen = self._chosen(groups, _MOST_PLOTTED)
        places, checks = self._strata(strata), self._checks(chosen, level)
        return plots.one_step_ahead(self._systems(chosen), places, checks, level, ax)


class StateSpaceFit(CompartmentFit[ModelType]):
    """A fitted `StateSpaceModel`. It answers as a `CompartmentFit` does, but has no flows."""

    family = "state space"
