"""The questions that a fitted compartment or state-space model answers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.compartment import plots
from pmc_markov.compartment.data.ensemble import Ensemble, seed_of
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.fitting.record import FilteredRecord
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.runs import BLOCK_NOTE
from pmc_markov.compartment.predicting import paths
from pmc_markov.compartment.predicting.forecast import forecast
from pmc_markov.compartment.predicting.reproduction import NextGeneration
from pmc_markov.compartment.predicting.scenario import read_scenarios
from pmc_markov.core.errors import check_known
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Labels, Panels, Params
from pmc_markov.inference.estimate import quantiles
from pmc_markov.inference.fit import Fit, ModelType
from pmc_markov.inference.questions import quantity, question, read_at, with_draws
from pmc_markov.tables.states import as_list, label, respelled
from pmc_markov.tables.types import Table, Time, Times

_MOST_PLOTTED, _MOST_STRATA = 12, 20  # groups and strata, unless the user names them
_CENTRAL = 501  # paths at an ODE's maximum, for the median of a report


class CompartmentFit(Fit[ModelType]):
    """A fitted `CompartmentModel`.

    Paths are random even at known parameters, so here `estimate` is their median, and the bounds
    cover both that randomness and the parameters' uncertainty. The maximum of an ODE has one path,
    which is the estimate. With groups, every answer has the dimension `group`, and is NaN at times
    when a group has no row. Strata add their own dimension. Plots draw the first 12 groups and 20
    strata, or those that `groups` and `strata` name.
    """

    family = "compartment"
    _record: FilteredRecord

    @property
    def log_likelihood_se(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`."""
        return float(self._record.filtering.log_likelihood_se)

    @property
    def particles(self) -> int:
        """How many particles the fit used: 0 for an ODE."""
        return int(self._record.filtering.particles)

    @property
    def _ensemble(self) -> Ensemble:
        return self._record.likelihood.ensemble

    @property
    def _likelihood(self) -> SeriesLikelihood:
        return self._record.likelihood

    def _heading(self) -> list[str]:
        error = f"Monte Carlo error {self.log_likelihood_se:.2g}, with {self.particles:,} particles"
        notes = [error] * bool(self.particles)
        return [*super()._heading(), *notes, *[BLOCK_NOTE] * self._ensemble.first.strata.block]

    def _strata(self, strata: Labels | None) -> list[int]:
        """The positions of the strata to draw."""
        known = self._ensemble.first.strata
        names = [label(name) for name in as_list(strata)]
        for name in names:
            check_known(name, known.labels if known.column else [], "strata has", "stratum")
        return [*map(known.labels.index, names)] or list(range(known.count))[:_MOST_STRATA]

    def _coords(self, times: Any, **last: list[str]) -> dict[str, Any]:
        return {"time": times, **self._ensemble.first.strata.coords, **last}

    def _chosen(self, groups: Labels | None = None, most: int | None = None) -> list[int]:
        """The positions of some series."""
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
        wanted: Mapping[int, tuple[paths.Paths, Any]],
        level: float,
        draws: bool = False,
        most: int = paths.PATHS,
    ) -> list[xr.Dataset]:
        """A quantity for each of some series, from its kind of path and its coordinates."""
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
                found, labels = pool.run(
                    kind, ensemble.positions[k], estimate.values, seed, progress
                )
                values = centre = found.reshape(-1, *map(len, coords.values()))
                if not self._record.takes_medians:
                    centre = kind(estimate.values[ensemble.positions[k]], 0, seed, _CENTRAL)
                with np.errstate(invalid="ignore"):  # a defined name may be infinite
                    lower, upper = quantiles(values, level)
                band = quantity(
                    np.median(centre, axis=0).reshape(lower.shape), lower, upper, coords
                )
                if draws:
                    band = with_draws(band, values, labels)
                bands.append(band)
        return bands

    def _joined(self, bands: list[xr.Dataset]) -> xr.Dataset:
        if not self._ensemble.groups:
            return bands[0]
        return xr.concat(bands, "group", join="outer").assign_coords(group=self._ensemble.groups)

    def _states(
        self, chosen: list[int], smoothed: bool, level: float, draws: bool = False
    ) -> list[xr.Dataset]:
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
        """The hidden states and the defined names, by `time` and `state`.

        Each is given the rows up to its time; or, if `smoothed`, all the rows.
        """
        return self._joined(self._states(self._chosen(), smoothed, level, draws))

    def _reproduction(
        self, chosen: list[int], infected: Labels, smoothed: bool, level: float, draws: bool = False
    ) -> list[xr.Dataset]:
        infected = as_list(infected)
        each = {k: NextGeneration(self._ensemble.systems[k], infected) for k in chosen}
        wanted = {
            k: (own.through_time(self._likelihood, smoothed), {"time": own.system.index})
            for k, own in each.items()
        }
        return self._bands(wanted, level, draws, min(own.most_paths for own in each.values()))

    @question()
    def reproduction_number(
        self, infected: Labels, smoothed: bool = False, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """How many others a typical case would infect if things stayed as they are, by `time`.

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
        """Draw `reproduction_number` with its band, and a line at 1."""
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
        at: Any = None,
        **changes: Any,
    ) -> list[xr.Dataset]:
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
        """The states, defined names and observed columns after the data, by `time` and `state`.

        Every call starts from the same draws of the parameters and states, and takes the same
        random numbers. So two forecasts differ by what you changed.

        Parameters
        ----------
        times : numbers or dates
        level : float
        at, covariates : table or dict, optional
            New rows for any covariates or known columns; or a dict of values that hold from the
            last row on. Otherwise the model's own hold. Give either name.
        params : dict, optional
            New values for parameters, constants or latent states, from the last row on. An
            expression such as "beta / 2" is taken at each draw, and so keeps the uncertainty of
            `beta`. With strata, a value may be one for each, or another matrix.
        draws : bool
            Whether to add `draws`, the paths themselves, for totals and for differences.
        since : number or date, optional
            A past time to begin at instead, from the hidden states given the rows up to then.
        period : float, dict or "between", optional
            The span that a `flow()` or a `reset` state counts, or one for each of some columns. By
            default the model's `period`, or else the usual gap between its rows. "between" counts
            from each of `times` to the next.
        """
        changes = {"covariates": covariates, "params": params, "since": since, "period": period}
        return self._joined(self._forecasts(self._chosen(), times, level, draws, at, **changes))

    def _reports(
        self, chosen: list[int], ahead: bool, level: float, draws: bool = False
    ) -> list[xr.Dataset]:
        wanted = {
            k: (
                paths.reports(self._likelihood, system, ahead),
                self._coords(system.index, column=system.columns),
            )
            for k, system in zip(chosen, self._systems(chosen), strict=True)
        }
        return self._bands(wanted, level, draws)

    def _at_estimate(self, chosen: list[int], result: str) -> list[Array]:
        """One of a filter's results, for each of some series."""
        run = self._record.likelihood.evaluate(
            self._estimate.values, self.particles, self._record.filtering.seed
        )
        parts = self._ensemble.by_series(getattr(run, result))
        return [parts[k] for k in chosen]

    def _checks(self, chosen: list[int], level: float, draws: bool = False) -> list[xr.Dataset]:
        bands, checks = self._reports(chosen, True, level, draws), []
        terms = self._at_estimate(chosen, "log_likelihood")
        for system, band, own in zip(self._systems(chosen), bands, terms, strict=True):
            seen = band["estimate"].copy(
                data=system.observed.reshape(band["estimate"].shape).copy()
            )
            held = ((band["lower"] <= seen) & (seen <= band["upper"])).sum("time")
            own = np.where(np.isnan(system.timeline.observed).all(axis=1), np.nan, own)
            band = band.assign(observed=seen, conditional_log_likelihood=("time", own))
            checks.append(band.assign(coverage=held / seen.count("time").where(lambda n: n > 0)))
        return checks

    @question()
    def forecast_check(self, level: float = 0.95, *, draws: bool = False) -> xr.Dataset:
        """How well each row is forecast from the rows before it, by `time` and `column`.

        Returns
        -------
        Dataset
            The band of each one-step-ahead forecast, and what was `observed`. `coverage` is the
            share of rows inside their bands. A low `conditional_log_likelihood` marks a row that
            surprised the model. The parameters are those fitted to all the rows.
        """
        return self._joined(self._checks(self._chosen(), level, draws))

    def plot(
        self,
        ax: Panels | None = None,
        *,
        groups: Labels | None = None,
        strata: Labels | None = None,
    ) -> Panels:
        """Draw each column against what the filtered states predict, and the effective sample size.

        Given one axes, or for an ODE, it draws only the columns.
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
        """Draw some states or defined names, such as "I", with their bands; by default all."""
        shown, chosen = self._ensemble.first.shown, self._chosen(groups, _MOST_PLOTTED)
        wanted = [label(name) for name in as_list(names)] or shown
        for name in wanted:
            check_known(name, shown, "names has", "state or defined name")
        return plots.hidden(
            self._systems(chosen),
            self._strata(strata),
            self._states(chosen, smoothed, level),
            wanted,
            ax,
        )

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
        """
        chosen, bands = self._chosen(groups, _MOST_PLOTTED), dict[str, Sequence[xr.Dataset]]()
        for name, changes in (scenarios or {"forecast": {}}).items():
            for key in changes:
                check_known(
                    key,
                    ["at", "covariates", "params", "since", "period"],
                    f"Scenario {name!r} has",
                    "option",
                )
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
        """Draw `forecast_check`, with the rows that fall outside their bands in red."""
        chosen = self._chosen(groups, _MOST_PLOTTED)
        places, checks = self._strata(strata), self._checks(chosen, level)
        return plots.one_step_ahead(self._systems(chosen), places, checks, level, ax)


class StateSpaceFit(CompartmentFit[ModelType]):
    """A fitted `StateSpaceModel`. It answers as a `CompartmentFit` does, but has no flows."""

    family = "state space"
