"""The questions that a fitted cohort model answers."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from pmc_markov.cohort import plots
from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.data.runs import Cohort, Runner
from pmc_markov.cohort.fitting import diagnostics, exposure, weights
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.problem import Problem, forward
from pmc_markov.core.errors import ConvergenceWarning, IdentifiabilityWarning, ModelError, warn
from pmc_markov.core.limits import read_times, real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Labels, Numbers, Panels
from pmc_markov.inference.optimise.profile import profile_table
from pmc_markov.inference.optimise.starts import TIE
from pmc_markov.inference.optimise.trust_region import Expansion, maximise
from pmc_markov.inference.parameters import Parameters
from pmc_markov.inference.restriction import Restriction
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.tables.states import as_list
from pmc_markov.tables.types import Table

_HORIZONS = 1.5 ** np.arange(9)  # multiples of the targets' span, in which to look for an end
_NOBODY = 1e-8
_NEAR_BOUND = 3.0  # on the free scale
_MOSTLY = 0.9  # of the draws should be possible


class CohortFit(RegressionFit):
    """A fitted `CohortModel`. With groups, derived quantities gain the dimension `group`."""

    family = "cohort"

    @property
    def _runner(self) -> Runner:
        return self.model._runner

    @property
    def _calibration(self) -> Calibration:
        return self.model._calibration

    def _fit_of(self, group: int) -> Self:
        """The fit whose coefficients serve a group."""
        return self

    def _parts(self) -> list[Self]:
        """The fits of the separate sets of coefficients."""
        return [self]

    def _noise_variables(self, draws: Array) -> dict[str, Array]:
        noise = np.array([part._details["noise"] for part in self._parts()]).T
        noise = noise if self.model.pooling == "none" and noise.shape[1] > 1 else noise[:, 0]
        sigma, dispersion = (np.broadcast_to(x, draws.shape[:2] + x.shape) for x in noise)
        found = {"sigma": sigma} if self._calibration.targets.observed.plain.any() else {}
        if self._calibration.dispersed:
            found["excess_dispersion"] = np.maximum(dispersion - 1, 1e-6)
        return found

    def _variables(self, draws: Array) -> dict[str, Array]:
        restriction = Restriction.of(self._calibration.coefficients, self._fixed)
        return restriction.rest.variables(
            draws[..., restriction.free], self.smoothing
        ) | self._noise_variables(draws)

    @property
    def _members(self) -> list[int]:
        return self._details.get("members", list(range(len(self.model.groups))))

    @property
    def _problem(self) -> Problem:
        group = 0 if self.model.pooling == "complete" else self._members[0]
        return self._calibration.problems[group]

    @property
    def sigma(self) -> float | pd.Series:
        """The spread of least-squares targets, from RSS / (n - p). NaN if there are none."""
        return float(self._details["noise"][0])

    @property
    def dispersion(self) -> float | pd.Series:
        """The variance of counts over a binomial's. It is 1 unless it was estimated."""
        return float(self._details["noise"][1])

    @property
    def calls(self) -> int:
        """How often the optimiser ran the cohort."""
        return sum(int(part._details.get("calls", 0)) for part in self._parts())

    @property
    def sum_of_squares(self) -> float:
        """Of the differences between the targets, as shares, and their fitted values."""
        gaps = np.concatenate([part._residuals()[1] for part in self._parts()])
        return float(np.nansum(gaps**2))

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima that the starts reached, best first, with the values at each.

        `hits` counts the starts that ended at each, and `tied` marks those that equal another.
        """
        if "modes" not in self._details:
            raise ModelError("Only one set of coefficients from fit() has modes. See fit.group().")
        found = self._details["modes"]
        heights = self.log_likelihood - found["fall"]
        tied = (np.abs(heights[:, None] - heights) < TIE).sum(axis=1) > 1
        table = pd.DataFrame({"log_likelihood": heights, "hits": found["hits"], "tied": tied})
        values = pd.DataFrame(found["values"], columns=self.model.parameter_names)
        return pd.concat([table, values], axis=1).rename_axis("mode")

    def mode(self, rank: int) -> Self:
        """The fit at one of `modes`; 0 is the best."""
        if whole_number("rank", rank, 0) >= len(self.modes):
            raise ModelError(f"There is no mode {rank}: the search found {len(self.modes)}.")
        names = self.model.parameter_names
        start = dict(zip(names, self._details["modes"]["values"][int(rank)], strict=True))
        held = {name: x for name, x in zip(names, self._fixed, strict=True) if not np.isnan(x)}
        return self.model.fit(start=start, starts=1, fixed=held)

    def _unless_capped(self) -> Self:
        """The same; but a search that ran into its link's ceiling has not converged."""
        if any(
            weights.faults(part)[0] and part._estimate.undetermined.any() for part in self._parts()
        ):
            self._estimate = dataclasses.replace(self._estimate, converged=False)
        return self

    def _residuals(self) -> Array:
        """Fitted values, residuals, and those over their standard deviations."""
        observed, means = self._problem.observed, self._details["means"]
        gap = observed.value - means
        return np.array([means, gap, gap / observed.sd(means, Noise(*self._details["noise"]))])

    def residuals(self) -> pd.DataFrame:
        """The targets, with `fitted` shares, `residual`s, and `standardised` residuals."""
        spans = self._calibration.rows
        rows = np.concatenate([self._calibration.targets.row[spans[g]] for g in self._members])
        values = np.hstack([part._residuals() for part in self._parts()])
        own = slice(spans[self._members[0]].start, spans[self._members[-1]].stop)
        fitted, seen = self._calibration.targets.unconditional(np.cumsum(values[:2], axis=0), own)
        later = self._calibration.targets.previous[own] >= 0
        values[:2, later] = fitted[later], (seen - fitted)[later]
        order = np.argsort(rows)
        columns = dict(zip(["fitted", "residual", "standardised"], values[:, order], strict=True))
        return self._calibration.targets.frame.iloc[rows[order]].assign(**columns)

    def _pearson(self) -> tuple[float, float]:
        observed, means = self._problem.observed, self._details["means"]
        known = ~observed.plain & (observed.total != 0)
        residuals = ((observed.value - means) / observed.sd(means, Noise(1.0)))[known]
        return float(residuals @ residuals), float((1 - self._details["used"][known]).sum())

    def goodness_of_fit(self) -> pd.Series:
        """Pearson's test, over the targets with a count or an se, before any extra dispersion."""
        statistic, df = np.nansum([part._pearson() for part in self._parts()], axis=0)
        if df <= 0:
            raise ModelError(
                "A test of fit needs more targets with a count or an se than coefficients."
            )
        values = [statistic, df, special.chdtrc(df, statistic), statistic / df]
        return pd.Series(values, ["statistic", "df", "p_value", "dispersion"])

    def identifiability(self) -> pd.DataFrame:
        """What the targets can say about each coefficient, from their Jacobian.

        Returns
        -------
        DataFrame
            `standardised_se` is for covariates centred and scaled to sd 1. `status` is
            "determined", "poorly determined" (that is above 0.5) or "undetermined". For those,
            `combination` is the change in the coefficients that the targets see least.
        """
        if self.is_posterior:
            raise ModelError("Priors hide what the targets leave open. Ask the result of fit().")
        return diagnostics.identifiability(self)

    def profile(
        self, name: str, values: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The log-likelihood at each of `values` of a coefficient, with the others refitted.

        The noise is held at its estimate. `attrs["interval"]` is where the curve crosses the
        threshold for `level`; an end that lies beyond `values` is infinite.
        """
        k, estimate = self._position(name), self._estimate
        coefficients = self._calibration.coefficients
        if "penalty" not in self._details:
            raise ModelError("A profile needs the result of fit(), without partial pooling.")
        noise, best = Noise(*self._details["noise"]), coefficients.standardise(estimate.values)
        linear = coefficients.bounds is None
        held = coefficients.to_user[~np.isnan(self._fixed)]
        row = coefficients.to_user[k]
        row = row - row @ np.linalg.pinv(held) @ held  # a step along it leaves those where they are
        free, unit = linalg.null_space(np.vstack([row, held])), np.linalg.norm(row)

        def objective(x: Array) -> Expansion:
            return self._problem.expansion(x, noise).penalised(x, self._details["penalty"])

        def refit(value: float, x: Array) -> tuple[float, float, Array]:
            if coefficients.bounds is not None:
                Parameters([name], coefficients.bounds[k : k + 1]).check(np.array([value]))
                value = coefficients.standardise(np.full(len(x), value))[k]
            x = x + row * (value - coefficients.to_user[k] @ x) / unit**2

            def others(z: Array) -> Expansion:
                expansion = objective(x + free @ z)
                return Expansion(
                    expansion.value,
                    expansion.gradient @ free,
                    free.T @ expansion.information @ free,
                )

            if free.size:
                # One that ran to its bound has no slope there, and could never come back.
                origins = [0 * x] if linear else [0 * x, np.clip(x, -_NEAR_BOUND, _NEAR_BOUND) - x]
                ends = [maximise(others, origin @ free, 1e-8, radius=0.5) for origin in origins]
                x = x + free @ max(ends, key=lambda end: end.expansion.value).x
            return self.log_likelihood + objective(x).value - objective(best).value, 0.0, x

        critical = estimate.critical_value(level)
        if values is None and not linear:
            values = self._across_bounds(k, critical)
        elif values is None:
            reach = min(estimate.se[k], unit) * 2 * critical
            values = estimate.values[k] + np.linspace(-reach, reach, 41)
        peak = estimate.values[k], best, self.log_likelihood
        return profile_table(name, values, refit, peak, critical)

    def _across_bounds(self, k: int, critical: float) -> Array:
        """Values of a bounded parameter, to about twice as far as its interval reaches."""
        estimate = self._estimate
        if estimate.undetermined[k]:
            return np.linspace(estimate.draws[:, k].min(), estimate.draws[:, k].max(), 41)
        steps = np.outer(
            np.linspace(-2, 2, 41) * critical, estimate.se * (np.arange(len(estimate.se)) == k)
        )
        return estimate.shifted(steps)[:, k]

    def _by_group(
        self, times: Array, covariates: Any, answer: Callable[..., Array], coords: Any, level: float
    ) -> xr.Dataset:
        """A derived quantity for each member, from `answer(cohort, positions, coefficients)`."""
        members, results = self._members, []
        with Progress("Predicting, groups", len(members)) as progress:
            runs = self._runner.to_times(members, times, covariates)
            for g, run in zip(members, runs, strict=True):
                self._runner.chain.check(run[0].columns, self._fit_of(g)._estimate.values)

                def function(theta: Array, run: Any = run) -> Array:
                    size = len(theta) * len(run[0].step) * len(self._runner.chain.ends)
                    parts = np.array_split(theta, min(len(theta), 1 + size // 10**7))
                    return np.concatenate([answer(*run, part.copy()) for part in parts])

                results.append(self._fit_of(g)._derive(function, coords, level, len(members) // 4))
                progress.advance()
        if self._runner.population.group_column is None or "members" in self._details:
            return results[0]
        names = [self.model.groups[g] for g in members]
        return xr.concat(results, "group").assign_coords(group=names)

    def occupancy(
        self, times: Numbers | None = None, covariates: Table | None = None, level: float = 0.95
    ) -> xr.Dataset:
        """The share in each state, by `time` and `state`.

        Parameters
        ----------
        times : array_like, optional
            By default up to the last target. Beyond the covariates, their last row holds.
        covariates : table or dict, optional
            To ask "what if": another table, or constants for some of the columns.
        """
        chain = self._runner.chain
        last = self._calibration.targets.time.max()
        if times is None:
            times = np.linspace(0, last, 101) if chain.diagram.continuous else np.arange(last + 1)
        wanted = read_times(times, 0)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            values = chain.matrices(cohort.columns, cohort.lengths, theta)[0]
            return forward(chain, cohort, values)[:, positions] @ chain.membership

        coords = {"time": self._shown(wanted), "state": self.model.states}
        return self._by_group(wanted, covariates, answer, coords, level)

    def transition_matrix(
        self,
        time: Numbers = 0,
        covariates: Table | None = None,
        level: float = 0.95,
        time_in_state: int = 0,
    ) -> xr.Dataset:
        """The probabilities of the move after `time`, or after each of several times.

        In continuous time they are the rates.
        """
        chain, states = self._runner.chain, self.model.states
        spent = whole_number("time_in_state", time_in_state, 0)
        cells = chain.first_cell[:-1] + np.minimum(spent, chain.diagram.caps)
        wanted = read_times(time, 0)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            periods = cohort.step[positions[: len(wanted)]]
            matrix = chain.by_state(chain.weights(cohort.columns[periods], theta)[0], cells)
            if chain.diagram.continuous:
                matrix -= np.eye(len(cells)) * matrix.sum(axis=-1, keepdims=True)
            return matrix

        instant = 1e-9 * self._runner.population.timing.longest if chain.diagram.continuous else 1
        coords = {"time": self._shown(wanted), "source": states, "target": states}
        result = self._by_group(np.r_[wanted, wanted + instant], covariates, answer, coords, level)
        return result if np.ndim(time) else result.isel(time=0, drop=True)

    def _shown(self, times: Array) -> Array:
        whole = not self._runner.chain.diagram.continuous and np.isfinite(times).all()
        return times.astype(np.int64) if whole else times

    def time_in_states(
        self,
        until: Numbers = np.inf,
        covariates: Table | None = None,
        discount: float = 0,
        correction: str | Numbers = "half",
        level: float = 0.95,
    ) -> xr.Dataset:
        """The expected time in each `state` from time 0 to `until`, for one member of the cohort.

        The sum over the living states is life expectancy.

        Parameters
        ----------
        until : float or array_like
            By default there is no end, and the last row of the covariates holds for ever.
        covariates : table or dict, optional
            As for `occupancy`.
        discount : float
            Time t has the weight (1 + discount)^-t.
        correction : {"half", "start", "end", "simpson"} or array
            As for `cost_effectiveness`. Continuous time is integrated, and needs none.
        """
        chain, wanted = self._runner.chain, read_times(until, 0, endless=True)
        rate, endless = real_number("discount", discount, 0), np.isinf(wanted)
        times = wanted
        if endless.any():
            times = np.where(endless, max(self._settled(covariates), *wanted[~endless], 0), wanted)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            ends = np.where(endless, -1, positions)
            return exposure.time_in_states(chain, cohort, theta, ends, rate, correction)

        coords = {"time": self._shown(wanted), "state": self.model.states}
        result = self._by_group(times, covariates, answer, coords, level)
        return result if np.ndim(until) else result.isel(time=0, drop=True)

    def _settled(self, covariates: Table | None) -> float:
        """A time after which the matrix no longer changes, or nobody is left to move."""
        runner = self._runner
        last = float(np.ceil(runner.history(self._members, covariates).time.max())) + 1
        if not runner.population.timing.uses_time:
            return last
        chain, left = runner.chain, 1.0
        moving = (chain.diagram.matrix * (1 - np.eye(len(self.model.states)))).any(axis=1)
        for horizon in np.ceil(max(last, self._calibration.targets.time.max()) * _HORIZONS):
            runs = runner.to_times(self._members, np.array([horizon]), covariates)
            shares = []
            for g, (cohort, _) in zip(self._members, runs, strict=True):
                theta = self._fit_of(g)._estimate.values[None].copy()
                steps = chain.matrices(cohort.columns, cohort.lengths, theta)[0]
                shares.append(forward(chain, cohort, steps)[0, -1] @ chain.membership @ moving)
            if not (left := np.max(shares)) > _NOBODY:
                return horizon
        warn(
            f"A share of {left:.2g} is still moving at time {horizon:g}, and `time` is held there "
            "from then on. Give a finite until=.",
            ConvergenceWarning,
        )
        return horizon

    def plot(self, ax: Panels | None = None, groups: Labels | None = None) -> Panels:
        """Draw the targets against the fit, in a panel for each group and kind of target.

        `groups` chooses some; by default the first few are drawn.
        """
        model, targets = self.model, self._calibration.targets.as_given
        chosen = [targets.position(name) for name in as_list(groups)]
        kinds = len(set(zip(targets.top, targets.bottom, strict=True)))
        members = chosen or self._members[: max(1, 12 // kinds)]
        grouped = self._runner.population.group_column is not None
        curves = [(model.groups[g] if grouped else "", self._fitted(g)) for g in members]
        return plots.targets(curves, targets, model.states, ax)

    def _fitted(self, group: int) -> xr.Dataset:
        """A group's targets as a derived quantity."""
        calibration = self._calibration
        problem, rows = calibration.of_group(group), calibration.rows[group]

        def means(theta: Array) -> Array:
            shares = np.array([problem.means(x) for x in calibration.standardise(theta)])
            return calibration.targets.unconditional(shares, rows)

        return self._fit_of(group)._derive(
            means, {"row": range(rows.start, rows.stop)}, 0.95, thin=5
        )


class StateTransitionFit(CohortFit):
    """A fitted `StateTransitionModel`. It answers the questions of a `CohortFit`."""

    family = "state transition"

    def _variables(self, draws: Array) -> dict[str, Array]:
        own = self.model._parameters.variables(draws, self._fixed)
        return own | self._noise_variables(draws)

    @cached_property
    def _draws(self) -> Array:
        """A normal approximation can stray to where a row sums past 1."""
        draws, columns = self._estimate.draws, self._problem.cohorts[0].columns
        parts = np.array_split(draws, 1 + len(draws) * columns.size // 10**5)
        sums = [self.model._chain.weights(columns, part)[0].sum(axis=(1, 2)) for part in parts]
        possible = ~np.isnan(np.concatenate(sums))
        return draws[possible] if possible.any() else draws

    def _possible(self, values: Array) -> Array:
        possible = ~np.isnan(values).reshape(len(values), -1).any(axis=1)
        share = possible.mean() * len(self._draws) / len(self._estimate.draws)
        if share < _MOSTLY:
            warn(
                f"{1 - share:.0%} of the draws make a probability impossible, and were left out "
                "of this interval. Tighten the bounds, or write the arrows so that rows stay "
                "below 1.",
                IdentifiabilityWarning,
            )
        return values[possible] if possible.any() else values
