"""The questions that a fitted compartment or state-space model answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compartment import search
from pmc_markov.compartment.engine import Fault
from pmc_markov.core import plotting
from pmc_markov.core.errors import DataWarning, ModelError, suggestion, warn
from pmc_markov.core.limits import read_times
from pmc_markov.core.progress import Progress
from pmc_markov.core.threads import in_order
from pmc_markov.core.types import Array, Axes
from pmc_markov.inference import scales
from pmc_markov.inference.estimate import quantiles
from pmc_markov.inference.fit import Fit, quantity
from pmc_markov.inference.profile import profile_table
from pmc_markov.inference.surface import Ellipsoid

_PATHS = 4000  # pooled over the draws of the parameters


class CompartmentFit(Fit):
    """A fitted `CompartmentModel`.

    Paths are random even at known parameters, so here `estimate` is their median, and the bounds
    cover both that randomness and the parameters' uncertainty.
    """

    family = "compartment"

    @property
    def log_likelihood_se(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`."""
        return float(self._details["log_likelihood_se"])

    @property
    def particles(self) -> int:
        """How many particles the fit used."""
        return int(self._details["particles"])

    def _heading(self) -> list[str]:
        error = f"Monte Carlo error {self.log_likelihood_se:.2g}, with {self.particles:,} particles"
        return [*super()._heading(), error]

    def _pool(
        self, paths: Callable[[Array, int, int, int], Array], coords: Any, level: float
    ) -> xr.Dataset:
        """A quantity from `paths(theta, particles, seed, count)`, over draws of the parameters."""
        estimate = self._estimate
        particles = int(np.clip(self.particles, 500, 2000))
        count = int(np.clip(2e8 / particles / (1 + len(self.model._timeline.steps)), 40, 200))
        draws = estimate.draws[np.linspace(0, len(estimate.draws) - 1, count).astype(int)]
        self._warn_of_dependence(np.ones(0 if estimate.flat is None else len(estimate.flat), bool))

        def one(k: int) -> Array | None:
            try:
                return paths(
                    draws[k].copy(), particles, self._details["seed"] + 2 * k, _PATHS // count
                )
            except Fault:
                return None

        parts = []
        with Progress("Predicting, draws", count) as progress:
            for part in in_order(one, range(count)):
                parts += [] if part is None else [part]
                progress.advance()
        if len(parts) < count:
            paths(estimate.values, 2, 0, 1)  # if the estimate itself fails, say why
            warn(
                f"{count - len(parts)} of {count} draws were left out: the model cannot run at "
                "them.",
                DataWarning,
            )
        pooled = np.concatenate(parts)
        lower, upper = quantiles(pooled, level)
        return quantity(np.median(pooled, axis=0), lower, upper, coords)

    def states(self, smoothed: bool = False, level: float = 0.95) -> xr.Dataset:
        """The hidden states by `time` and `state`, given past rows, or all if `smoothed`."""
        model = self.model

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            kept = np.random.default_rng(seed).integers(particles, size=count)
            history = []

            def watch(cloud: Any) -> None:
                history.append(
                    (
                        cloud.state[slice(None) if smoothed else kept, : len(model.states)].copy(),
                        cloud.parent.copy() if smoothed else None,
                    )
                )

            model._engine.filter(model._timeline, theta, particles, seed, watch=watch)
            rows = []
            for states, parent in reversed(history):
                rows.append(states[kept] if smoothed else states)
                kept = parent[kept] if smoothed else kept
            return np.stack(rows[::-1], axis=1)

        return self._pool(paths, {"time": model._index, "state": model.states}, level)

    def forecast(self, times: Any, level: float = 0.95) -> xr.Dataset:
        """The states and the observed columns, by `time` and `state`, at times after the data.

        A `flow()` counts moves since the previous of these times. The last covariates hold.
        """
        model, seen = self.model, self.model._timeline.observed
        wanted = np.unique(read_times(times))
        if wanted[0] <= model._index[-1]:
            raise ModelError(
                f"A forecast needs times after the last row, at {model._index[-1]:g}. For earlier "
                "ones use states()."
            )
        blank = np.full((len(wanted), seen.shape[1]), np.nan)
        timeline = model._calendar.timeline(np.r_[model._index, wanted], np.r_[seen, blank])

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            last: dict[str, Array] = {}
            model._engine.filter(
                model._timeline, theta, particles, seed, watch=lambda c: last.update(state=c.state)
            )
            states = np.random.default_rng(seed).choice(last["state"], count)
            return np.concatenate(
                model._engine.simulate(timeline, theta, seed + 1, states, len(seen)), axis=2
            )

        names = [
            *model.states,
            *(f"{c}_observed" if c in model.states else c for c in model._columns),
        ]
        return self._pool(paths, {"time": wanted, "state": names}, level)

    def profile(self, name: str, values: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The log-likelihood at each of `values` of a parameter, with the others refitted.

        `attrs["interval"]` is where the curve crosses the threshold for `level`; an end that lies
        beyond `values` is infinite.
        """
        model, estimate = self.model, self._estimate
        if name not in estimate.names:
            raise ModelError(f"{name!r} is no parameter. {suggestion(name, estimate.names)}")
        if self.is_posterior:
            raise ModelError("A profile needs the result of fit().")
        k = estimate.names.index(name)
        bounds = model._bounds
        critical = estimate.critical_value(level)
        others = np.arange(len(bounds)) != k
        slope = scales.slope(estimate.values, bounds)
        best = scales.to_free(estimate.values, bounds)
        covariance = estimate.covariance / np.outer(slope, slope) + np.diag(
            estimate.undetermined + 1e-12
        )
        shift = covariance[:, k] / covariance[k, k]
        root = np.linalg.cholesky(
            (covariance - np.outer(shift, covariance[k]))[np.ix_(others, others)]
        )
        if values is None:
            steps = np.linspace(-1.6, 1.6, 8) * critical * np.sqrt(covariance[k, k])
            values = scales.from_free(best[k] + steps, bounds[k : k + 1])

        def refit(value: float, free: Array) -> tuple[float, Array]:
            held = scales.to_free(
                scales.inside(
                    scales.within(np.array([value]), bounds[k : k + 1], [name]), bounds[k : k + 1]
                ),
                bounds[k : k + 1],
            )
            objective.origin = free + shift * (held - free[k])
            u = np.zeros(others.sum())
            if others.any():
                u = search.polish(
                    objective, Ellipsoid(u, root), self.particles // 2, effort=1
                ).region.centre
            return search.replicated(objective, u, self.particles)[
                0
            ], objective.origin + objective.basis @ u

        with Progress("Profiling, filters") as progress, np.errstate(all="ignore"):
            objective = model._objective(estimate.values, self._details["seed"], progress)
            objective.basis = np.eye(len(bounds))[:, others]
            return profile_table(
                name, values, refit, (estimate.values[k], best, self.log_likelihood), critical
            )

    def plot(self, ax: Axes = None) -> Axes:
        """Draw each column against what the filtered states predict, and the effective sample size.

        Given one axes, it draws only the columns.
        """
        model, timeline, times = self.model, self.model._timeline, self.model._index

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            kept = np.random.default_rng(seed).integers(particles, size=count)
            states = []
            model._engine.filter(
                timeline, theta, particles, seed, watch=lambda c: states.append(c.state[kept])
            )
            return model._engine.report(timeline, theta, seed + 1, states)

        fitted = self._pool(paths, {"time": times, "column": model._columns}, 0.95)
        together = ax is not None and np.size(ax) == 1
        axes = plotting.panels(ax, 1 if together else len(model._columns) + 1, columns=2)
        for k, (column, panel) in enumerate(
            zip(model._columns, np.resize(axes, len(model._columns)), strict=True)
        ):
            colour = plotting.band(panel, times, fitted.isel(column=k), f"{column}, fitted")
            panel.plot(
                times,
                timeline.observed[:, k],
                "o",
                color=colour if together else "k",
                ms=3,
                label="observed",
            )
            panel.set(xlabel=plotting.plain(model._time), ylabel=plotting.plain(column))
            plotting.legend(panel)
        if not together:
            ess = model._engine.filter(
                timeline, self._estimate.values, self.particles, self._details["seed"]
            ).ess
            axes[-1].plot(times, ess, ".-")
            axes[-1].set(
                xlabel=plotting.plain(model._time),
                ylabel="effective sample size",
                ylim=(0, 1.05 * self.particles),
            )
        return plotting.drawn(axes)


class StateSpaceFit(CompartmentFit):
    """A fitted `StateSpaceModel`. It answers the same questions as a `CompartmentFit`."""

    family = "state space"
