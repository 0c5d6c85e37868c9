"""The questions that a fitted cohort model answers."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from pmc_markov.cohort import plots
from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.data.runs import Cohort, Runner
from pmc_markov.cohort.fitting import diagnostics
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.problem import Problem, forward
from pmc_markov.core.errors import (
    ModelError,
)
from pmc_markov.core.limits import read_times, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import (
    Array,
    Labels,
    Numbers,
    Panels,
)
from pmc_markov.inference.fixed import Held
from pmc_markov.inference.profile import profile_table
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.inference.trust_region import Local, maximise
from pmc_markov.tables.states import as_list
from pmc_markov.tables.types import Table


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
        held = Held.of(self._calibration.coefficients, self._fixed)
        return held.rest.variables(draws[..., held.free], self.smoothing) | self._noise_variables(
            draws
        )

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
        order = np.argsort(rows)
        columns = dict(zip(["fitted", "residual", "standardised"], values[:, order], strict=True))
        return self._calibration.targets.frame.iloc[rows[order]].assign(**columns)

    def _pearson(self) -> tuple[float, float]:
        observed, means = self._problem.observed, self._details["means"]
        known = ~observed.plain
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
        held = coefficients.to_user[~np.isnan(self._fixed)]
        row = coefficients.to_user[k]
        row = row - row @ np.linalg.pinv(held) @ held  # a step along it leaves those where they are
        free, unit = linalg.null_space(np.vstack([row, held])), np.linalg.norm(row)

        def objective(x: Array) -> Local:
            return self._problem.local(x, noise).penalised(x, self._details["penalty"])

        def refit(value: float, x: Array) -> tuple[float, float, Array]:
            x = x + row * (value - coefficients.to_user[k] @ x) / unit**2

            def others(z: Array) -> Local:
                local = objective(x + free @ z)
                return Local(local.value, local.gradient @ free, free.T @ local.information @ free)

            if free.size:
                x = x + free @ maximise(others, np.zeros(free.shape[1]), 1e-8, radius=0.5).x
            return self.log_likelihood + objective(x).value - objective(best).value, 0.0, x

        critical = estimate.critical_value(level)
        if values is None:
            reach = min(estimate.se[k], unit) * 2 * critical
            values = estimate.values[k] + np.linspace(-reach, reach, 41)
        peak = estimate.values[k], best, self.log_likelihood
        return profile_table(name, values, refit, peak, critical)

    def _by_group(
        self, times: Array, covariates: Any, answer: Callable[..., Array], coords: Any, level: float
    ) -> xr.Dataset:
        """A derived quantity for each member, from `answer(cohort, positions, coefficients)`."""
        members, results = self._members, []
        with Progress("Predicting, groups", len(members)) as progress:
            runs = self._runner.to_times(members, times, covariates)
            for g, run in zip(members, runs, strict=True):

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

        shown = wanted if chain.diagram.continuous else wanted.astype(np.int64)
        coords = {"time": shown, "state": self.model.states}
        return self._by_group(wanted, covariates, answer, coords, level)

    def transition_matrix(
        self,
        time: float = 0,
        covariates: Table | None = None,
        level: float = 0.95,
        time_in_state: int = 0,
    ) -> xr.Dataset:
        """The probabilities of the move after `time`; in continuous time, the rates."""
        chain, states = self._runner.chain, self.model.states
        spent = whole_number("time_in_state", time_in_state, 0)
        cells = chain.first_cell[:-1] + np.minimum(spent, chain.diagram.caps)
        source, target = chain.edges[:, :2].T
        leaves = 1.0 * (source[:, None] == cells)
        enters = chain.membership[target]

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            weights = chain.weights(cohort.columns[cohort.step[-1:]], theta)[0][:, 0]
            matrix = (weights[:, None] * leaves.T) @ enters
            if chain.diagram.continuous:
                matrix -= np.eye(len(cells)) * matrix.sum(axis=2, keepdims=True)
            return matrix

        instant = 1e-9 * self._runner.population.timing.longest if chain.diagram.continuous else 1
        if len(times := read_times(time, 0)) > 1:
            raise ModelError("transition_matrix takes one time. Ask once for each.")
        times = times + np.array([0, instant])
        coords = {"source": states, "target": states}
        return self._by_group(times, covariates, answer, coords, level)

    def plot(self, ax: Panels | None = None, groups: Labels | None = None) -> Panels:
        """Draw the targets against the fit, in a panel for each group and kind of target.

        `groups` chooses some; by default the first few are drawn.
        """
        model, targets = self.model, self._calibration.targets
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
            return np.array([problem.means(x) for x in calibration.standardise(theta)])

        return self._fit_of(group)._derive(
            means, {"row": range(rows.start, rows.stop)}, 0.95, thin=5
        )
