"""The questions that a fitted compartment or state-space model answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compartment.fitting import search
from pmc_markov.compartment.fitting.engine import Fault
from pmc_markov.compute.threads import in_order
from pmc_markov.core import plotting
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.limits import read_times
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import (
    Array,
    Numbers,
    Panels,
)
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
        count = int(
            np.clip(2e8 / particles / (1 + len(self.model._system.timeline.steps)), 40, 200)
        )
        draws = estimate.draws[np.linspace(0, len(estimate.draws) - 1, count).astype(int)]
        self._warn_of_dependence(np.ones(0 if estimate.flat is None else len(estimate.flat), bool))

        def one(k: int) -> Array | None:
            try:
                seed = self._details["seed"] + 2 * k
                return paths(draws[k].copy(), particles, seed, _PATHS // count)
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
                shown = cloud.state[:, : len(model.states)]
                history.append(
                    (shown.copy(), cloud.parent.copy()) if smoothed else (shown[kept], None)
                )

            model._engine.filter(model._system.timeline, theta, particles, seed, watch=watch)
            rows = []
            for states, parent in reversed(history):
                rows.append(states[kept] if smoothed else states)
                kept = parent[kept] if smoothed else kept
            return np.stack(rows[::-1], axis=1)

        return self._pool(paths, {"time": model._system.index, "state": model.states}, level)

    def forecast(self, times: Numbers, level: float = 0.95) -> xr.Dataset:
        """The states and the observed columns, by `time` and `state`, at times after the data.

        A `flow()` counts moves since the previous of these times. The last covariates hold.
        """
        model, seen = self.model, self.model._system.timeline.observed
        wanted = np.unique(read_times(times))
        if wanted[0] <= model._system.index[-1]:
            raise ModelError(
                f"A forecast needs times after the last row, at {model._system.index[-1]:g}. "
                "For earlier ones use states()."
            )
        blank = np.full((len(wanted), seen.shape[1]), np.nan)
        timeline = model._system.calendar.timeline(
            np.r_[model._system.index, wanted], np.r_[seen, blank]
        )

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            cloud = model._engine.filter(model._system.timeline, theta, particles, seed).cloud
            states = np.random.default_rng(seed).choice(cloud.state, count)
            future = model._engine.simulate(timeline, theta, seed + 1, states, len(seen))
            return np.concatenate(future, axis=2)

        columns = [f"{c}_observed" if c in model.states else c for c in model._system.columns]
        names = model.states + columns
        return self._pool(paths, {"time": wanted, "state": names}, level)

    def profile(
        self, name: str, values: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The log-likelihood at each of `values` of a parameter, with the others refitted.

        `attrs["interval"]` is where the curve crosses the threshold for `level`; an end that lies
        beyond `values` is infinite.
        """
        model, estimate, k = self.model, self._estimate, self._position(name)
        if self.is_posterior:
            raise ModelError("A profile needs the result of fit().")
        bounds, own = model._system.bounds, model._system.bounds[k : k + 1]
        others = np.arange(len(bounds)) != k
        # On the free scale, the normal approximation says where the others will be, and how widely.
        best = scales.to_free(estimate.values, bounds)
        slope = scales.slope(estimate.values, bounds)
        covariance = estimate.covariance / np.outer(slope, slope)
        covariance += np.diag(estimate.undetermined + 1e-12)
        shift = covariance[:, k] / covariance[k, k]
        given_one = covariance - np.outer(shift, covariance[k])
        root = np.linalg.cholesky(given_one[np.ix_(others, others)])
        critical = estimate.critical_value(level)
        if values is None:
            steps = np.linspace(-1.6, 1.6, 8) * critical * np.sqrt(covariance[k, k])
            values = scales.from_free(best[k] + steps, own)

        def refit(value: float, free: Array) -> tuple[float, Array]:
            held = scales.inside(scales.within(np.array([value]), own, [name]), own)
            objective.origin = free + shift * (scales.to_free(held, own) - free[k])
            region = Ellipsoid(np.zeros(others.sum()), root)
            if others.any():
                region = search.polish(objective, region, self.particles // 2, effort=1).region
            height, _ = search.replicated(objective, region.centre, self.particles)
            return height, objective.origin + objective.basis @ region.centre

        with Progress("Profiling, filters") as progress, np.errstate(all="ignore"):
            objective = model._objective(estimate.values, self._details["seed"], progress)
            objective.basis = np.eye(len(bounds))[:, others]
            peak = estimate.values[k], best, self.log_likelihood
            return profile_table(name, values, refit, peak, critical)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw each column against what the filtered states predict, and the effective sample size.

        Given one axes, it draws only the columns.
        """
        model, engine, timeline = self.model, self.model._engine, self.model._system.timeline
        times, columns, xlabel = (
            model._system.index,
            model._system.columns,
            plotting.plain(model._system.time),
        )

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            kept = np.random.default_rng(seed).integers(particles, size=count)
            states: list[Array] = []

            def watch(cloud: Any) -> None:
                states.append(cloud.state[kept])

            engine.filter(timeline, theta, particles, seed, watch=watch)
            return engine.report(timeline, theta, seed + 1, states)

        fitted = self._pool(paths, {"time": times, "column": columns}, 0.95)
        together = plotting.is_single(ax)
        axes = plotting.panels(ax, 1 if together else len(columns) + 1, columns=2)
        for k, column in enumerate(columns):
            panel = axes[0 if together else k]
            colour = plotting.band(panel, times, fitted.isel(column=k), f"{column}, fitted")
            marks = {"color": colour if together else "k", "ms": 3, "label": "observed"}
            panel.plot(times, timeline.observed[:, k], "o", **marks)
            panel.set(xlabel=xlabel, ylabel=plotting.plain(column))
            plotting.legend(panel)
        if not together:
            count = self.particles
            run = engine.filter(timeline, self._estimate.values, count, self._details["seed"])
            axes[-1].plot(times, run.ess, ".-")
            axes[-1].set(xlabel=xlabel, ylabel="effective sample size", ylim=(0, 1.05 * count))
        return plotting.drawn(axes)


class StateSpaceFit(CompartmentFit):
    """A fitted `StateSpaceModel`. It answers the same questions as a `CompartmentFit`."""

    family = "state space"
