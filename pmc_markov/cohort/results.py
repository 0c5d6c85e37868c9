"""The questions that a fitted cohort model answers."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from pmc_markov.cohort import plots
from pmc_markov.cohort.noise import Noise
from pmc_markov.cohort.problem import Cohort, forward
from pmc_markov.cohort.schedule import Schedule, slot_columns, what_if
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
    listing,
    suggestion,
    warn,
)
from pmc_markov.core.limits import read_times, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.states import as_list, label
from pmc_markov.core.types import Array, Axes
from pmc_markov.inference.profile import profile_table
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.inference.trust_region import Local, maximise

POORLY = 0.5  # a standard error that leaves a factor of 7 open, for covariates scaled to sd 1


class CohortFit(RegressionFit):
    """A fitted `CohortModel`. With groups, derived quantities gain the dimension `group`."""

    family = "cohort"

    def _fit_of(self, group: int) -> Self:
        """The fit whose coefficients serve a group."""
        return self

    def _parts(self) -> list[Self]:
        """The fits of the separate sets of coefficients."""
        return [self]

    @property
    def _members(self) -> list[int]:
        return self._details.get("members", list(range(len(self.model.groups))))

    @property
    def _problem(self) -> Any:
        return self.model._problems[self._members[0] if self.model.pooling != "complete" else 0]

    @property
    def sigma(self) -> Any:
        """The spread of least-squares targets, from RSS / (n - p). NaN if there are none."""
        return float(self._details["noise"][0])

    @property
    def dispersion(self) -> Any:
        """The variance of counts over a binomial's. It is 1 unless it was estimated."""
        return float(self._details["noise"][1])

    @property
    def calls(self) -> int:
        """How often the optimiser ran the cohort."""
        return sum(int(part._details.get("calls", 0)) for part in self._parts())

    @property
    def sum_of_squares(self) -> float:
        """Of the differences between the targets, as shares, and their fitted values."""
        return float(
            np.nansum(np.concatenate([part._residuals()[1] for part in self._parts()]) ** 2)
        )

    def _residuals(self) -> Array:
        """Fitted values, residuals, and those over their standard deviations."""
        observed, means = self._problem.observed, self._details["means"]
        gap = observed.value - means
        return np.array([means, gap, gap / observed.sd(means, Noise(*self._details["noise"]))])

    def residuals(self) -> pd.DataFrame:
        """The targets, with `fitted` shares, `residual`s, and `standardised` residuals."""
        rows = np.concatenate([self.model._targets.row[self.model._rows[g]] for g in self._members])
        values = np.hstack([part._residuals() for part in self._parts()])
        order = np.argsort(rows)
        columns = dict(zip(["fitted", "residual", "standardised"], values[:, order], strict=True))
        return self.model._frame.iloc[rows[order]].assign(**columns)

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

    def _spreads(self) -> Array:
        """Standard errors of the standardised coefficients."""
        if "axes" not in self._details:
            return self.model._coefficients.standardise(self._estimate.draws).std(axis=0)
        curvature, axes = self._details["curvature"], self._details["axes"]
        spread = np.sqrt(axes[:, curvature > 0] ** 2 @ (1 / curvature[curvature > 0]))
        return np.where(self._estimate.undetermined, np.inf, spread)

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
        spread = self._spreads()
        names = np.array(self.model.parameter_names)
        status = np.select(
            [~np.isfinite(spread), spread > POORLY],
            ["undetermined", "poorly determined"],
            "determined",
        )
        curvature = self._details["curvature"]
        axes = self._details["axes"]
        combinations = []
        for k in range(len(names)):
            axis = axes[:, np.argmax(axes[k] ** 2 / np.maximum(curvature, 1e-300))]
            change = self.model._coefficients.to_user @ axis
            shown = (np.abs(axis) > 0.02) | (names == names[k])
            terms = [
                f"{c:+.3g} [{n}]"
                for c, n in zip(change[shown] / (change[k] or 1), names[shown], strict=True)
            ]
            combinations.append(" ".join(terms) if status[k] != "determined" else "")
        return pd.DataFrame(
            {"standardised_se": spread, "status": status, "combination": combinations}, self._index
        )

    def _which(self, flags: Any) -> str:
        """For a warning: the groups that are flagged."""
        return ""

    def _warn(self) -> None:
        parts = self._parts()
        names = np.array(self.model.parameter_names)
        if any(failed := [not part.converged for part in parts]):
            message = f"The fit did not reach a maximum{self._which(failed)}."
            warn(f"{message} Check the targets, or try starts=10.", ConvergenceWarning)
        spreads = np.array([part._spreads() for part in parts])
        # A smooth's coefficients are meant to be loose, and one borderline error is no cause for
        # alarm.
        finite = np.where(np.isfinite(spreads), spreads, 0) * (not self.model._design.curves)
        poor = (finite > POORLY) & (finite.max(axis=1, keepdims=True) > 2 * POORLY)
        for flags, what in (
            (np.isinf(spreads), "cannot determine"),
            (poor, "only poorly determine"),
        ):
            if flags.any():
                message = f"The targets {what} {listing(names[flags.any(axis=0)], 30)}"
                advice = "See identifiability(); add targets, drop terms, or sample with priors."
                warn(f"{message}{self._which(flags.any(axis=1))}. {advice}", IdentifiabilityWarning)
        exact = [
            p._problem.observed.plain.any() and np.isnan(p.sigma) and p.converged for p in parts
        ]
        if any(exact):
            message = f"No target is left over to estimate sigma{self._which(exact)}"
            warn(f"{message}, so there are no intervals. Give each target an se.", DataWarning)
        self._warn_of_dispersion()

    def _warn_of_dispersion(self) -> None:
        if self.model._dispersed or self.model._targets.observed.plain.all():
            return
        statistic, df = np.transpose([part._pearson() for part in self._parts()])
        df = np.maximum(df, 1e-9)
        if (
            over := (df >= 1)
            & (statistic > 1.5 * df)
            & (special.chdtrc(df, statistic) < 1e-4 / len(df))
        ).any():
            warn(
                f"The targets are overdispersed{self._which(over)}: they vary "
                f"{statistic[over].sum() / df[over].sum():.3g} times as much as the model allows, "
                "so intervals are too narrow. For counts use dispersion='estimate'; else check "
                "each se.",
                DataWarning,
            )

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The log-likelihood at each of `values` of a coefficient, with the others refitted.

        The noise is held at its estimate. `attrs["interval"]` is where the curve crosses the
        threshold for `level`; an end that lies beyond `values` is infinite.
        """
        names = self.model.parameter_names
        estimate = self._estimate
        coefficients = self.model._coefficients
        if name not in names:
            raise ModelError(f"{name!r} is no parameter. {suggestion(name, names)}")
        if "penalty" not in self._details:
            raise ModelError("A profile needs the result of fit(), without partial pooling.")
        k = names.index(name)
        noise = Noise(*self._details["noise"])
        best = coefficients.standardise(estimate.values)
        row = coefficients.to_user[k]
        free = linalg.null_space(row[None])
        unit = np.linalg.norm(row)

        def objective(x: Array) -> Local:
            return self._problem.local(x, noise).penalised(x, self._details["penalty"])

        def refit(value: float, x: Array) -> tuple[float, Array]:
            x = x + row * (value - row @ x) / unit**2

            def held(z: Array) -> Local:
                local = objective(x + free @ z)
                return Local(local.value, local.gradient @ free, free.T @ local.information @ free)

            if len(x) > 1:
                x = x + free @ maximise(held, np.zeros(len(x) - 1), 1e-8, radius=0.5).x
            return self.log_likelihood + objective(x).value - objective(best).value, x

        reach = min(estimate.se[k], unit) * 2 * estimate.critical_value(level)
        grid = estimate.values[k] + np.linspace(-reach, reach, 41) if values is None else values
        return profile_table(
            name,
            grid,
            refit,
            (estimate.values[k], best, self.log_likelihood),
            estimate.critical_value(level),
        )

    def _runs(
        self, members: list[int], times: Array, covariates: Any
    ) -> Iterator[tuple[Cohort, Array]]:
        """Each member's run through `times`, on the user's scale, and the step of each time."""
        model, history = self.model, self.model._history
        if not model._timing.continuous and (times % 1 != 0).any():
            raise ModelError(
                f"The time {times[times % 1 != 0][0]:g} is between cycles. Use whole ones."
            )
        if covariates is not None:
            history = what_if(
                covariates, history, model._design, model.groups, model._group, members
            )
        group = np.repeat(members, len(times))
        time = np.tile(times, len(members))
        schedule = Schedule(history, model._timing, group, time)
        columns = slot_columns(model._design, model._chain, schedule.table, standardised=False)
        for g, positions in zip(
            members, schedule.position(group, time).reshape(len(members), -1), strict=True
        ):
            yield model._cohort(schedule, columns, g, np.zeros(0)), positions

    def _by_group(
        self, times: Array, covariates: Any, answer: Callable[..., Array], coords: Any, level: float
    ) -> xr.Dataset:
        """A derived quantity for each member, from `answer(cohort, positions, coefficients)`."""
        members, results = self._members, []
        with Progress("Predicting, groups", len(members)) as progress:
            for g, run in zip(members, self._runs(members, times, covariates), strict=True):

                def function(theta: Array, run: Any = run) -> Array:
                    size = len(theta) * len(run[0].step) * len(self.model._chain.ends)
                    parts = np.array_split(theta, min(len(theta), 1 + size // 10**7))
                    return np.concatenate(
                        [answer(*run, np.ascontiguousarray(part)) for part in parts]
                    )

                results.append(self._fit_of(g)._derive(function, coords, level, len(members) // 4))
                progress.advance()
        if self.model._group is None or "members" in self._details:
            return results[0]
        names = [self.model.groups[g] for g in members]
        return xr.concat(results, "group").assign_coords(group=names)

    def occupancy(
        self, times: Any = None, covariates: Any = None, level: float = 0.95
    ) -> xr.Dataset:
        """The share in each state, by `time` and `state`.

        Parameters
        ----------
        times : array_like, optional
            By default up to the last target. Beyond the covariates, their last row holds.
        covariates : table or dict, optional
            To ask "what if": another table, or constants for some of the columns.
        """
        chain = self.model._chain
        last = self.model._targets.time.max()
        if times is None:
            times = np.linspace(0, last, 101) if chain.diagram.continuous else np.arange(last + 1)
        wanted = read_times(times, 0)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            values = chain.matrices(cohort.columns, cohort.lengths, theta)[0]
            return forward(chain, cohort, values)[:, positions] @ chain.membership

        shown = wanted if chain.diagram.continuous else wanted.astype(np.int64)
        return self._by_group(
            wanted, covariates, answer, {"time": shown, "state": self.model.states}, level
        )

    def transition_matrix(
        self, time: float = 0, covariates: Any = None, level: float = 0.95, time_in_state: int = 0
    ) -> xr.Dataset:
        """The probabilities of the move after `time`; in continuous time, the rates."""
        chain, states = self.model._chain, self.model.states
        cells = chain.first_cell[:-1] + np.minimum(
            whole_number("time_in_state", time_in_state, 0), chain.diagram.caps
        )
        source, target = chain.edges[:, :2].T
        leaves = 1.0 * (source[:, None] == cells)
        enters = chain.membership[target]

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            weights = chain.weights(cohort.columns[cohort.step[-1:]], theta)[0][:, 0]
            matrix = (weights[:, None] * leaves.T) @ enters
            return (
                matrix
                - chain.diagram.continuous * np.eye(len(cells)) * matrix.sum(axis=2)[..., None]
            )

        times = read_times(time, 0)[:1] + np.array(
            [0, 1e-9 * self.model._timing.longest if chain.diagram.continuous else 1]
        )
        return self._by_group(
            times, covariates, answer, {"source": states, "target": states}, level
        )

    def plot(self, ax: Axes = None, groups: Any = None) -> Axes:
        """Draw the targets against the fit, in a panel for each group and kind of target.

        `groups` chooses some; by default the first few are drawn.
        """
        model, targets = self.model, self.model._targets
        for name in (chosen := [label(name) for name in as_list(groups)]):
            if name not in model.groups:
                raise ModelError(f"There is no group {name!r}. {suggestion(name, model.groups)}")
        kinds = len(set(zip(targets.top, targets.bottom, strict=True)))
        members = [model.groups.index(name) for name in chosen] or self._members[
            : max(1, 12 // kinds)
        ]
        curves = [(model.groups[g] if model._group else "", self._fitted(g)) for g in members]
        return plots.targets(curves, targets, model.states, ax)

    def _fitted(self, group: int) -> xr.Dataset:
        """A group's targets as a derived quantity."""
        model, rows = self.model, self.model._rows[group]
        own = dataclasses.replace(model._whole, cohorts=[model._whole.cohorts[group]])

        def means(theta: Array) -> Array:
            xs = np.ascontiguousarray(model._coefficients.standardise(theta))
            return np.array([own.means(x) for x in xs])

        return self._fit_of(group)._derive(means, {"row": range(rows.start, rows.stop)}, 0.95, 5)
