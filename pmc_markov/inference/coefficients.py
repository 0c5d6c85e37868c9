"""Regression coefficients on the optimiser's scale, with their default priors.

The optimiser works on *standardised* coefficients, which are those of centred and scaled
covariates. The *user's scale* is that of the covariates as they were given. A *level* is an
intercept, and a *spread* is the prior standard deviation of a smooth term or a random effect.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Differentiable, maximise
from pmc_markov.inference.parameters import (
    Parameters,
    barely_inside,
    free_slope,
    from_free,
    to_free,
)

if TYPE_CHECKING:
    from pmc_markov.formula.design import Design

LEVEL_SD, EFFECT_SD, SMOOTH_SD = 2.0, 1.0, 1.0
_LOG_SPREAD = -0.7  # the prior's centre for a random effect's log sd: 95% of it is from 0.07 to 3.5


class Quadratic(NamedTuple):
    """A log-likelihood near `mode`, as `linear.x - x'(information)x / 2`."""

    mode: Array
    information: Array
    linear: Array


@dataclass(frozen=True)
class Coefficients:
    """A model's coefficients: their names, their two scales, their priors and their penalties."""

    names: list[str]
    to_user: Array  # (coefficients, coefficients)
    centre: Array  # the means of the default priors, on the standardised scale
    is_level: Array  # True for intercepts, and False for effects
    penalties: dict[str, Array]  # a weight for each coefficient, by smoothing parameter
    shift: Array | float = 0.0  # added after `to_user`, where a `Restriction` fixes others
    # (coefficients, 2). With bounds, the standardised scale is the unbounded one of `to_free`.
    bounds: Array | None = None
    mean_squares: Array | None = None  # of the smooths' columns, if they are not all 1

    @classmethod
    def bounded(cls, parameters: Parameters) -> Self:
        """Describe parameters that have bounds and no formula, as unpenalised intercepts."""
        n, names = len(parameters.names), parameters.names
        return cls(names, np.eye(n), np.zeros(n), np.ones(n, bool), {}, bounds=parameters.bounds)

    @classmethod
    def of(cls, design: "Design", levels: Array) -> Self:
        """Describe the coefficients of a design.

        Their priors are centred where each linear predictor is constant at its entry in `levels`.
        """
        table = design.table
        sample = design.columns(table.iloc[:: max(1, len(table) // 200)], standardised=True)
        centre = design.constant_at(levels, sample)
        centre[len(centre) - len(design.log_spreads) :] = _LOG_SPREAD
        given = design.names, design.to_user, centre, design.is_intercept, design.penalties
        return cls(*given, mean_squares=design.mean_squares)

    @cached_property
    def weights(self) -> Array:
        """The penalties as one array, of shape (penalties, coefficients)."""
        return np.reshape(list(self.penalties.values()), (len(self.penalties), len(self.names)))

    @cached_property
    def unit_weights(self) -> Array:
        """The penalties as prior precisions under which each curve has a spread near one."""
        variance = np.divide(1, self.weights, np.zeros_like(self.weights), where=self.weights > 0)
        variance *= 1 if self.mean_squares is None else self.mean_squares
        return self.weights * variance.sum(axis=1, keepdims=True)

    @cached_property
    def precision(self) -> Array:
        """The default priors' precisions, which are zero for penalised coefficients."""
        sd = np.where(self.is_level, LEVEL_SD, EFFECT_SD)
        return np.where(self.weights.any(axis=0), 0, sd**-2)

    @property
    def typical_precision(self) -> Array:
        """The default priors' precisions, with each smooth at a typical spread."""
        return self.precision + self.unit_weights.sum(axis=0) / (SMOOTH_SD / 2) ** 2

    @property
    def spread_names(self) -> list[str]:
        """The names of the smooths' standard deviations, in a posterior."""
        return [f"sd({name})" for name in self.penalties]

    def posterior_edf(self, objective: Differentiable, draws: Array) -> Array:
        """Each coefficient's effective degrees of freedom, from a posterior's covariance."""
        if not self.penalties:
            return np.ones(len(self.names))
        draws = self.standardise(draws.reshape(-1, len(self.names)))
        return (np.cov(draws.T) * objective(np.median(draws, axis=0)).information).sum(axis=1)

    def standardise(self, values: Array) -> Array:
        """Convert values (..., coefficients) from the user's scale to the standardised one."""
        if self.bounds is not None:
            return to_free(barely_inside(values, self.bounds), self.bounds)
        return np.linalg.solve(self.to_user, (values - self.shift).T).T

    def values(self, x: Array) -> Array:
        """Convert standardised coefficients (..., coefficients) to the user's scale."""
        if self.bounds is not None:
            return barely_inside(from_free(x, self.bounds), self.bounds)
        return x @ self.to_user.T + self.shift

    def slopes(self, x: Array) -> Array:
        """The Jacobian of `values` at x, shaped (coefficients, coefficients)."""
        if self.bounds is None:
            return self.to_user
        return np.diag(free_slope(self.values(x), self.bounds))

    def variables(self, draws: Array, smoothing: dict[str, float]) -> dict[str, Array]:
        """The values, by name, of the PyMC model's free variables at `draws` (..., coefficients).

        The draws are on the user's scale. The result covers every choice of priors. Each smooth's
        spread is the constant that its entry in `smoothing` implies.
        """
        named = {variable: draws[..., k] for k, variable in enumerate(self.names)}
        rows = self.standardise(draws.reshape(-1, len(self.names)))
        penalties = zip(self.penalties, self.weights, self.unit_weights, strict=True)
        for name, weights, unit in penalties:
            spread = np.sqrt(unit.sum() / weights.sum() / max(smoothing.get(name, 1.0), 1e-300))
            named[f"sd({name})"] = np.full(draws.shape[:-1], spread)
        return named | {"standardised": (rows - self.centre).reshape(draws.shape)}

    def approximate(self, objective: Differentiable, start: Array) -> Quadratic:
        """Find the mode under the default priors, and return the quadratic log-likelihood there."""
        precision = self.typical_precision
        found = maximise(lambda x: objective(x).penalised(x - self.centre, precision), start, 1e-4)
        return self.quadratic_at(objective, found.x)

    @staticmethod
    def quadratic_at(objective: Differentiable, x: Array) -> Quadratic:
        """The likelihood as a quadratic about x, with no direction of negative information."""
        expansion = objective(x)
        curvature, axes = np.linalg.eigh(expansion.information)
        information = (axes * np.maximum(curvature, 0)) @ axes.T
        return Quadratic(x, information, expansion.gradient + information @ x)

    def describe(self) -> list[str]:
        """The default priors, in words."""
        lines = ["Default priors, with covariates centred and scaled to sd 1:"]
        for k in np.flatnonzero(self.is_level):
            lines.append(f"  {self.names[k]} ~ Normal({self.centre[k]:.3g}, {LEVEL_SD:g})")
        for k in np.flatnonzero(~self.is_level & (self.centre == _LOG_SPREAD)):
            lines.append(f"  {self.names[k]} ~ Normal({_LOG_SPREAD:g}, {EFFECT_SD:g})")
        if (~self.is_level & (self.precision > 0) & (self.centre != _LOG_SPREAD)).any():
            lines.append(f"  each effect ~ Normal(0, {EFFECT_SD:g})")
        return lines + [f"  sd({name}) ~ HalfNormal({SMOOTH_SD:g})" for name in self.penalties]
