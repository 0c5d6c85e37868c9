"""The questions that a fitted compartment or state-space model answers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compartment.data.engine import Engine, Fault, Particles
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.fitting.objective import Objective, Space, searching
from pmc_markov.compartment.fitting.profile import profile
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

    @property
    def _engine(self) -> Engine:
        return self.model._engine

    @property
    def _system(self) -> System:
        return self._engine.system

    def _variables(self, draws: Array) -> dict[str, Array]:
        return scales.variables(
            self._estimate.names, self._system.bounds, draws, np.isnan(self._fixed)
        )

    def _interval(self, level: float) -> Array:
        estimate = self._estimate
        errors = self._details.get("sided_se")  # from the check of each end against the likelihood
        if errors is None:
            return super()._interval(level)
        errors = np.where(np.isnan(errors), estimate.se, errors)
        return estimate.shifted(np.array([[-1], [1]]) * errors * estimate.critical_value(level))

    def _heading(self) -> list[str]:
        error = f"Monte Carlo error {self.log_likelihood_se:.2g}, with {self.particles:,} particles"
        return [*super()._heading(), error]

    def _pool(
        self, paths: Callable[[Array, int, int, int], Array], coords: Any, level: float
    ) -> xr.Dataset:
        """A quantity from `paths(theta, particles, seed, count)`, over draws of the parameters."""
        estimate = self._estimate
        particles = int(np.clip(self.particles, 500, 2000))
        count = int(np.clip(2e8 / particles / (1 + len(self._system.timeline.steps)), 40, 200))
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
        shown = slice(len(self.model.states))

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            kept = np.random.default_rng(seed).integers(particles, size=count)
            history = []

            def watch(now: Particles) -> None:
                which = now.parent.copy() if smoothed else now.parent[kept]
                history.append((now.columns(which, shown), which))

            self._engine.filter(theta, particles, seed, watch=watch)
            rows = []
            for states, parent in reversed(history):
                rows.append(states[kept] if smoothed else states)
                kept = parent[kept] if smoothed else kept
            return np.stack(rows[::-1], axis=1)

        return self._pool(paths, {"time": self._system.index, "state": self.model.states}, level)

    def forecast(self, times: Numbers, level: float = 0.95) -> xr.Dataset:
        """The states and the observed columns, by `time` and `state`, at times after the data.

        A `flow()` counts moves since the previous of these times. The last covariates hold.
        """
        model, seen = self.model, self._system.timeline.observed
        wanted = np.unique(read_times(times))
        if wanted[0] <= self._system.index[-1]:
            raise ModelError(
                f"A forecast needs times after the last row, at {self._system.index[-1]:g}. "
                "For earlier ones use states()."
            )
        blank = np.full((len(wanted), seen.shape[1]), np.nan)
        timeline = self._system.calendar.timeline(
            np.r_[self._system.index, wanted], np.r_[seen, blank]
        )
        onward = Engine(dataclasses.replace(self._system, timeline=timeline))

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            last = self._engine.filter(theta, particles, seed).last
            cloud = last.resampled(slice(len(self._system.program.states)))
            states = np.random.default_rng(seed).choice(cloud, count)
            future = onward.simulate(theta, seed + 1, states, len(seen))
            return np.concatenate(future, axis=2)

        columns = [f"{c}_observed" if c in model.states else c for c in self._system.columns]
        names = model.states + columns
        return self._pool(paths, {"time": wanted, "state": names}, level)

    def profile(
        self, name: str, values: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The log-likelihood at each of `values` of a parameter, with the others refitted.

        The others follow the ridge outwards from the estimate, in steps, however far apart the
        values are. `se` is the Monte Carlo error of each fall from the maximum. `attrs["interval"]`
        is where the curve, raised by that error, last crosses the threshold for `level`; an end
        that lies beyond `values` is infinite.
        """
        estimate, k, details = self._estimate, self._position(name), self._details
        if self.is_posterior:
            raise ModelError("A profile needs the result of fit().")
        moving = details.get("moving", np.arange(len(estimate.names)))
        if k not in moving:
            raise ModelError(f"{name!r} was fixed, so it has no profile. Fit again without that.")
        space = Space(
            estimate.values, moving, self._system.bounds, details.get("unit", estimate.values)
        )
        with searching("Profiling, filters") as progress:
            random = np.random.default_rng(details["seed"])
            objective = Objective(self._engine, space, random, progress)
            objective = objective if "unit" in details else objective.with_units(estimate.values)
            particles = min(self.particles, details.get("searched", self.particles))
            interval, critical = self._interval(level)[:, k], estimate.critical_value(level)
            return profile(objective, estimate, k, values, interval, critical, particles)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw each column against what the filtered states predict, and the effective sample size.

        Given one axes, it draws only the columns.
        """
        engine, timeline = self._engine, self._system.timeline
        times, columns = self._system.index, self._system.columns
        xlabel, hidden = plotting.plain(self._system.time), slice(len(self._system.program.states))

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            kept = np.random.default_rng(seed).integers(particles, size=count)
            drawn: list[Array] = []

            def watch(now: Particles) -> None:
                states = now.columns(now.parent[kept], hidden)
                drawn.append(engine.report(theta, seed + 1, now.row, states))

            engine.filter(theta, particles, seed, watch=watch)
            return np.stack(drawn, axis=1)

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
            run = engine.filter(self._estimate.values, count, self._details["seed"])
            axes[-1].plot(times, run.ess, ".-")
            axes[-1].set(xlabel=xlabel, ylabel="effective sample size", ylim=(0, 1.05 * count))
        return plotting.drawn(axes)


class StateSpaceFit(CompartmentFit):
    """A fitted `StateSpaceModel`. It answers the same questions as a `CompartmentFit`."""

    family = "state space"
