"""The record behind a `GeneratorFit`: rates estimated from counts, and their uncertainty."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array, Numbers
from pmc_markov.cycle.fitting.rates import Best, CountedMoves, best_rates, reach_from_bound
from pmc_markov.inference.estimate import DRAWS, Estimate, even_normals, invert_information
from pmc_markov.inference.optimise.profile import about_interval, profile_table
from pmc_markov.inference.record import Record


def _draws(moves: CountedMoves, rates: Array, covariance: Array, fall: Array) -> Array:
    """Draw rates that show the uncertainty of a maximum, shaped (draws, arrows).

    A positive rate is normal on the scale of its square root. A rate of zero is drawn from its
    profile likelihood, whose slope and curvature are in `fall` (2, arrows).
    """
    random, se = np.random.RandomState(0), np.sqrt(np.diag(covariance))
    safe = np.where(se > 0, se, 1)
    values, axes = np.linalg.eigh(covariance / np.outer(safe, safe) + np.diag(se == 0))
    roots = np.array([even_normals(DRAWS, random) for _ in rates]).T
    roots = roots @ (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
    # The square root of a rate near zero would have a vast error, so the quadratic term is
    # capped at that of a Poisson count.
    bend = np.minimum(se**2 / np.maximum(4 * rates, 1e-300), 1 / (4 * moves.exposure))
    limited = np.maximum(roots, -se / np.maximum(2 * bend, 1e-300))
    return np.maximum(rates + limited * se + limited**2 * bend, 0) + reach_from_bound(fall, roots)


def estimate_rates(moves: CountedMoves, best: Best, fixed: Array) -> Estimate:
    """Return the estimate at the maximum `best`, with its covariance and draws.

    A rate of zero gets its uncertainty from its profile likelihood. `fixed` has NaN for each rate
    that is free.
    """
    rates, free = best.rates, np.isnan(fixed)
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
    estimate = Estimate(moves.graph.arrows, rates, covariance, *score, best.converged, flat)
    return replace(estimate, samples=draws[None])


@dataclass(frozen=True, kw_only=True, eq=False)
class RatesRecord(Record):
    """The state of a `GeneratorFit`, whose parameters are the arrows' rates."""

    moves: CountedMoves

    def variables(self, draws: Array) -> dict[str, Array]:
        """Return the PyMC model's free variables by name, at `draws` (chains, draws, arrows)."""
        draws = np.maximum(draws, 1e-300)
        return self.moves.parameters.variables(draws, self.fixed) | {
            "rates": draws[..., np.isnan(self.fixed)]
        }

    def interval(self, level: float) -> Array:
        """Return the intervals' ends, (2, arrows). An undetermined rate has 0 and infinity."""
        return np.where(self.estimate.undetermined, [[0.0], [np.inf]], super().interval(level))

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Return the profile log-likelihood of rate `k` at `values`, with the others refitted."""
        moves, rate = self.moves, self.estimate.values[k]

        def refit(value: float, place: None) -> tuple[float, float, None]:
            held = moves.parameters.check(
                np.where(np.arange(len(self.fixed)) == k, value, self.fixed)
            )
            if np.isnan(held).any():
                return best_rates(moves, held).value, 0.0, None
            return moves.log_likelihood(held), 0.0, None

        if values is None:
            limits = 0, 100 * (rate + 1 / moves.exposure[k])
            values = about_interval(rate, self.interval(level)[:, k], limits)
        return profile_table(self.estimate, k, values, level, refit, None)
