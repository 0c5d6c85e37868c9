"""The questions that fitted rates answer."""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.limits import read_times
from pmc_markov.core.types import Array, Numbers, Panels
from pmc_markov.cycle import plots
from pmc_markov.cycle.fitting.rates import Best, CountedMoves, reach_from_bound
from pmc_markov.inference.estimate import DRAWS, Estimate, even_normals, invert_information
from pmc_markov.inference.fit import Fit
from pmc_markov.tables import matrices


def _draws(moves: CountedMoves, rates: Array, covariance: Array, fall: Array) -> Array:
    """As for Poisson counts: normal on the scale of the square root, and by profile from zero."""
    random, se = np.random.RandomState(0), np.sqrt(np.diag(covariance))
    safe = np.where(se > 0, se, 1)
    values, axes = np.linalg.eigh(covariance / np.outer(safe, safe) + np.diag(se == 0))
    roots = np.array([even_normals(DRAWS, random) for _ in rates]).T
    roots = roots @ (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
    # The square root of a rate near zero would have a vast error, so the curve is the count's.
    bend = np.minimum(se**2 / np.maximum(4 * rates, 1e-300), 1 / (4 * moves.exposure))
    limited = np.maximum(roots, -se / np.maximum(2 * bend, 1e-300))
    return np.maximum(rates + limited * se + limited**2 * bend, 0) + reach_from_bound(fall, roots)


class GeneratorFit(Fit):
    """A fitted `GeneratorModel`."""

    family = "generator"

    @classmethod
    def _at(cls, model: Any, best: Best, fixed: Array) -> Self:
        moves, rates, free = model._moves, best.rates, np.isnan(fixed)
        inside, zero = free & (rates > 0), free & (rates == 0)
        information = np.zeros((len(rates),) * 2)
        information[np.ix_(free, free)] = moves.information(rates, free)
        covariance, flat = np.zeros_like(information), None
        if inside.any():
            unit = np.diag(np.maximum(rates, 1 / moves.exposure))[:, inside]
            covariance, flat = invert_information(unit.T @ information @ unit, unit, 0 * unit[0])
        curvature = np.diag(information - information @ covariance @ information)
        slope = -moves.gradient(rates)
        fall = np.where(zero, np.maximum([slope, curvature], [[1e-6], [0.0]]), np.inf)
        draws = _draws(moves, rates, covariance, fall)
        if flat is not None:
            spread = np.random.RandomState(1).standard_normal((DRAWS, len(flat)))
            draws *= np.exp(np.clip(spread @ flat / np.where(inside, rates, 1), -30, 10))
        covariance = covariance + np.diag(zero * draws.var(axis=0))
        score = best.value, free.sum(), moves.tables.sum()
        estimate = Estimate(model.parameter_names, rates, covariance, *score, best.converged, flat)
        return cls(model, dataclasses.replace(estimate, samples=draws[None]), {"fixed": fixed})

    def _variables(self, draws: Array) -> dict[str, Array]:
        model, free = self.model, np.isnan(self._fixed)
        draws = np.maximum(draws, 1e-300)
        own = model._parameters.variables(draws, self._fixed)
        return own | {"rates": draws[..., free]}

    def _interval(self, level: float) -> Array:
        return np.where(self._estimate.undetermined, [[0.0], [np.inf]], super()._interval(level))

    @property
    def _square(self) -> dict[str, Any]:
        return {"source": self.model.states, "target": self.model.states}

    def rates(self, level: float = 0.95) -> xr.Dataset:
        """The matrix of rates, Q, whose rows sum to zero."""
        return self._derive(self.model._moves.graph.generator, self._square, level)

    def transition_probabilities(self, time: Numbers = 1, level: float = 0.95) -> xr.Dataset:
        """The chance of each target state after `time` (one or several), from each source."""
        wanted, graph = read_times(time, 0), self.model._moves.graph

        def chances(rates: Array) -> Array:
            generators = graph.generator(np.maximum(rates, 0))[:, None]
            return np.clip(expm(generators * wanted[:, None, None]), 0, 1)

        result = self._derive(chances, {"time": wanted} | self._square, level)
        return result if np.ndim(time) else result.isel(time=0, drop=True)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw the observed proportions against the fitted chances over each gap."""
        moves = self.model._moves
        return plots.proportions(moves, moves.chances(self._estimate.values), ax)

    def _tables(self) -> list[pd.DataFrame]:
        generator = self.model._moves.graph.generator(self._estimate.values)
        return [matrices.labelled(generator + 0.0, self.model.states), self.summary()]
