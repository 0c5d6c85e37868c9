"""The questions that a fitted cycle model answers."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.compute.threads import serial_blas, spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Panels
from pmc_markov.cycle import plots
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.fitting.polish import MatrixPeak, multinomial, polish, powers_of
from pmc_markov.cycle.fitting.rates import reach_from_bound
from pmc_markov.cycle.fitting.search import TIE, MatrixMode, run_em
from pmc_markov.inference.estimate import Score, even_normals, from_draws
from pmc_markov.inference.fit import Fit
from pmc_markov.tables import matrices

_REPLICATES = 1000


def _refits(
    model: Any, counts: Counts, starts: Array, chances: Array, seed: int
) -> tuple[Array, Array, Array]:
    """Tables drawn from `chances`, and the maxima and log-likelihoods that EM reaches on them."""
    random = np.random.default_rng(seed)
    size = _REPLICATES if len(counts.states) <= 12 else _REPLICATES // 5
    tables = model._draw(chances, random, size).astype(float)
    starts = starts[random.integers(len(starts), size=size)]
    starts = counts.feasible(starts, 1e-3 / counts.powers.max())
    parts = []
    with Progress("Bootstrapping", size) as progress:
        for a, b in spans(size, 512 if len(counts.states) <= 12 else 64):
            parts.append(run_em(counts, starts[a:b], 200, tables[a:b]))
            progress.advance(b - a)
    ends, values, _ = map(np.concatenate, zip(*parts, strict=True))
    return tables, np.where(counts.movable, np.where(ends < 1e-12, 0, ends), counts.floor), values


def _saturated(tables: Array) -> Array:
    """The log-likelihood of the observed proportions."""
    shares = tables / np.maximum(tables.sum(axis=-1, keepdims=True), 1e-300)
    return special.xlogy(tables, shares).sum(axis=(-1, -2, -3))


def _fall_from_bounds(peak: MatrixPeak) -> Array:
    """(2, n * n): the slope and curvature of the profile as each entry leaves its bound."""
    inside = peak.room > 0
    information = peak.information
    cross = information[np.ix_(inside, ~inside)]
    inverse = np.linalg.pinv(information[np.ix_(inside, inside)], hermitian=True)
    explained = (cross * (inverse @ cross)).sum(axis=0)
    fall = np.full((2, peak.matrix.size), np.inf)
    fall[:, peak.entries[~inside]] = -peak.slope[~inside], np.diag(information)[~inside] - explained
    return np.maximum(fall, 1e-12)


class CycleFit(Fit):
    """A fitted `CycleModel`. After `fit()`, intervals come from a bootstrap about its mode."""

    family = "cycle"

    @classmethod
    def _at_mode(cls, model: Any, details: dict[str, Any], rank: int) -> Self:
        counts, found = (
            model._counts.restricted(details.get("fixed", np.nan)),
            details["found"][rank],
        )
        with serial_blas(), np.errstate(all="ignore"):
            peak = polish(counts, found["matrix"])
            flat = MatrixMode(peak, found["ends"]).flat[:, counts.estimated]
            ends = _refits(model, counts, found["ends"], counts.tables, details["seed"])[1]
        free = counts.movable.sum() - len(counts.states)
        score = Score(peak.value, free, counts.tables.sum())
        estimate = dataclasses.replace(
            from_draws(model.parameter_names, ends[None][..., counts.estimated], score),
            values=peak.matrix[counts.estimated],
            converged=peak.optimal,
            flat=0.01 * np.where(np.abs(flat) > 0.02, flat, 0) if len(flat) else None,
        )
        fall = _fall_from_bounds(peak)[:, counts.estimated.ravel()]
        return cls(model, estimate, details | {"fall": fall})

    def _variables(self, draws: Array) -> dict[str, Array]:
        counts = self.model._counts.restricted(self._fixed)
        shares = np.maximum(self.model._matrices(draws) - counts.floor, 0) / counts.room[:, None]
        rows = np.flatnonzero(counts.movable.sum(axis=1) > 1)
        return {f"from {counts.states[i]}": shares[..., i, counts.movable[i]] for i in rows}

    @cached_property
    def _draws(self) -> Array:
        """The bootstrap's, with each entry at a bound also drawn from its profile."""
        draws, counts = self._estimate.draws, self.model._counts.restricted(self._fixed)
        if self.is_posterior:
            return draws
        random = np.random.RandomState(0)
        roots = np.array([even_normals(len(draws), random) for _ in range(draws.shape[1])]).T
        reach = np.minimum(reach_from_bound(self._details["fall"], roots), 1)
        lifted = np.where(reach > 0, np.maximum(self._estimate.values + reach - draws, 0), 0)
        room, extra = self.model._matrices(draws) - counts.floor, 0 * self.model._matrices(draws)
        extra[:, counts.estimated] = lifted
        extra *= counts.movable
        # The rest of each row gives way in proportion.
        taken = np.minimum(extra.sum(axis=2, keepdims=True) / counts.room[:, None], 1)
        shares = room * (1 - taken) + extra + 1e-300 * counts.movable
        shares *= counts.room[:, None] / shares.sum(axis=2, keepdims=True)
        return (counts.floor + shares)[:, counts.estimated]

    def _interval(self, level: float) -> Array:
        lower, upper = super()._interval(level)
        values = self._estimate.values
        if not self.is_posterior:
            # Resampling never fills an empty cell, so a bound's interval comes from its profile.
            reach = reach_from_bound(self._details["fall"], special.ndtri((1 + level) / 2))
            lower = np.minimum(lower, values)
            upper = np.clip(values + reach, upper, 1)
            lower[self._estimate.undetermined] = 0
            upper[self._estimate.undetermined] = 1
        return np.array([lower, upper])

    @property
    def _step(self) -> Array:
        matrix = self.model._matrices(self._estimate.values)
        return matrix / matrix.sum(axis=1, keepdims=True)

    @property
    def matrix(self) -> pd.DataFrame:
        """The one-cycle matrix: the maximum, or the posterior medians rescaled to sum to one."""
        power = np.linalg.matrix_power(self._step, self.model._counts.steps_per_cycle)
        return matrices.labelled(power, self.model.states)

    @property
    def modes(self) -> pd.DataFrame:
        """The best distinct maxima, best first.

        `hits` counts the starts that ended at each, `tied` marks those that equal another, and
        `mass` is a rough share of the posterior under flat priors.
        """
        table = pd.DataFrame(self._details["modes"], copy=True).rename_axis("mode")
        heights = table["log_likelihood"].to_numpy()
        return table.assign(tied=(np.abs(heights[:, None] - heights) < TIE).sum(axis=1) > 1)

    def mode(self, rank: int) -> Self:
        """The fit at one of `modes`; 0 is the best."""
        if whole_number("rank", rank, 0) >= len(self._details["found"]):
            raise ModelError(
                f"There is no mode {rank}: the search found {len(self._details['found'])}."
            )
        return self._at_mode(self.model, self._details, int(rank))

    def transition_probabilities(self, cycles: float = 1, level: float = 0.95) -> xr.Dataset:
        """The chance of each target state after `cycles` cycles, from each source."""
        model = self.model
        steps = real_number("cycles", cycles, 0) * model._counts.steps_per_cycle
        power = whole_number("cycles", round(steps, 9), 0)
        coords = {"source": model.states, "target": model.states}

        def powers(theta: Array) -> Array:
            return np.linalg.matrix_power(model._matrices(theta), power)

        return self._derive(powers, coords, level)

    def goodness_of_fit(self) -> pd.Series:
        """The likelihood-ratio test against unrestricted multinomial rows.

        The maximum is often on the boundary, so the p-value comes from a parametric bootstrap.
        """
        counts = self.model._counts.restricted(self._fixed)
        best = self._details["found"][0]["matrix"] if self.is_posterior else self._step
        chances = powers_of(counts, best)
        statistic = 2 * abs(_saturated(counts.tables) - multinomial(counts.tables, chances)[0])
        tables, _, values = _refits(
            self.model, counts, best[None], chances, self._details["seed"] + 1
        )
        extreme = 2 * (_saturated(tables) - values) >= statistic - 1e-6
        p_value = (1 + extreme.sum()) / (1 + len(extreme))
        return pd.Series({"statistic": statistic, "p_value": p_value})

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw the observed proportions against the fitted chances over each gap."""
        counts = self.model._counts
        return plots.proportions(counts, powers_of(counts, self._step), ax)

    def plot_modes(self, ax: Panels | None = None) -> Panels:
        """Draw the log-likelihood at which each start ended, ranked. A shelf is a maximum."""
        best = self._details["modes"]["log_likelihood"].max()
        return plots.modes(self._details["ranked"] - best, ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.matrix, self.summary()]
