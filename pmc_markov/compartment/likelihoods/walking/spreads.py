"""Draws of the parameters of an ODE with walks, which allow for how little is known of a spread.

The maximum of a walk's spread is too low, and often 0, because the walk's first value and the
initial counts are fitted to the same wiggles (Shephard and Harvey, 1990). So a spread is drawn from
its likelihood with the other parameters integrated out, as in REML, under a wide prior. The others
are then drawn given the spreads. Both use each series' quadratic `Surface`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.compartment.likelihoods.coordinates import Coordinates, usual_units
from pmc_markov.compartment.likelihoods.walking.laplace import (
    LEAST_SPREAD,
    StepMode,
    WalkingOde,
    find_mode,
)
from pmc_markov.compartment.likelihoods.walking.surface import Surface
from pmc_markov.compute.threads import spans
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import Estimate, even_normals

_GRID = np.geomspace(1e-6, 10, 160)  # of a spread, in units. Its prior is exponential, with mean 1
_VAGUE = 3.0  # units: the others are taken to lie about so near their maximum
_FURTHEST = 2.0  # units: the most that the quadratic model's centre moves in a round
_ROUNDS, _HELD_STILL = 4, 0.3  # of moving it; the second is a share of a spread
_MOST_NUMBERS = 2_000_000  # in one stack of matrices


class _SeriesQuadratic(NamedTuple):
    """One series' joint log-likelihood, about no change in the parameters and steps of zero."""

    others: Array  # the positions of its parameters among all those that move
    spreads: Array  # the position of each step's spread among all the parameters
    scale: Array  # of each step
    gradient: Array  # by the parameters, and then by the steps
    information: Array

    def integrated(self, thetas: Array) -> tuple[Array, Array, Array]:
        """Integrate out the steps, at the spreads in each row of `thetas`.

        Returns a value, and a gradient and an information matrix by the other parameters.
        """
        count, prior = (
            len(self.others),
            (self.scale / np.maximum(thetas[:, self.spreads], LEAST_SPREAD)) ** 2,
        )
        inner = self.information[count:, count:] + prior[..., None] * np.eye(prior.shape[1])
        sides = np.c_[self.gradient[count:], -self.information[count:, :count]]
        gains = sides.T @ np.linalg.solve(inner, sides[None])
        value = (gains[:, 0, 0] - np.linalg.slogdet(inner)[1] + np.log(prior).sum(axis=1)) / 2
        gradient = self.gradient[:count] + gains[:, 0, 1:]
        return value, gradient, self.information[:count, :count] - gains[:, 1:, 1:]


@dataclass(frozen=True)
class SpreadModel:
    """The quadratic model about the parameters `space.base`, at which the series have `modes`.

    `space` moves the parameters that are free and well determined, but for the `spreads`.
    """

    likelihood: WalkingOde
    space: Coordinates
    spreads: dict[int, float]  # the unit of each free spread, by its position
    modes: list[StepMode]
    maximum: Array  # in `space`

    @cached_property
    def surfaces(self) -> list[Surface]:
        """Each series' quadratic."""
        return [*map(Surface, self.likelihood.series, self.modes)]

    def _quadratic(self, surface: Surface, positions: Array) -> _SeriesQuadratic:
        """Return a series' quadratic in the steps and in the coordinates of `space`."""
        is_moving, steps = np.isin(positions, self.space.moving), surface.series.steps
        kept = np.r_[is_moving, np.ones(len(steps.own), bool)]
        unit = np.r_[self.space.unit[positions], np.ones(len(steps.own))][kept]
        return _SeriesQuadratic(
            np.searchsorted(self.space.moving, positions[is_moving]),
            positions[steps.spread],
            surface.scale,
            surface.gradient[kept] * unit,
            surface.information[np.ix_(kept, kept)] * np.outer(unit, unit),
        )

    @cached_property
    def _parts(self) -> list[_SeriesQuadratic]:
        return [*map(self._quadratic, self.surfaces, self.likelihood.ensemble.positions)]

    def _given(self, thetas: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, in blocks of the rows of spreads `thetas`, what is known given each row.

        That is its log-likelihood with all else integrated out, and the mean and the information of
        the other parameters' coordinates.
        """
        here, count = self.space.point(self.space.base), len(self.space.moving)
        widest = max(count, *(len(part.gradient) for part in self._parts))
        for first, last in spans(len(thetas), max(_MOST_NUMBERS // widest**2, 1)):
            value = np.zeros(last - first)
            gradient = np.tile((self.maximum - here) / _VAGUE**2, (len(value), 1))
            information = np.tile(np.eye(count) / _VAGUE**2, (len(value), 1, 1))
            for part in self._parts:
                found = part.integrated(thetas[first:last])
                value += found[0]
                gradient[:, part.others] += found[1]
                information[:, part.others[:, None], part.others] += found[2]
            change = np.linalg.solve(information, gradient[..., None])[..., 0]
            value += ((change * gradient).sum(axis=1) - np.linalg.slogdet(information)[1]) / 2
            yield value, here + change, information

    def _quantiles(self, position: int, shares: Array | float) -> Array:
        """Return quantiles of one spread, with the others held at the model's centre."""
        grid = np.unique(np.clip(self.spreads[position] * _GRID, *self.space.bounds[position]))
        thetas = np.tile(self.space.base, (len(grid), 1))
        thetas[:, position] = grid
        logs = np.concatenate([found[0] for found in self._given(thetas)])
        logs -= grid / self.spreads[position]
        density = np.exp(logs - logs.max())
        below = np.r_[0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid))]
        return np.interp(shares * below[-1], below, grid)

    def _moved(self) -> "SpreadModel":
        """Return the model about each spread's median, and the others' means given those.

        It is this model itself, if the spreads would hardly move.
        """
        theta, here = self.space.base.copy(), self.space.point(self.space.base)
        theta[[*self.spreads]] = [self._quantiles(position, 0.5) for position in self.spreads]
        if np.allclose(self.space.base, theta, _HELD_STILL, 0):
            return self
        change = next(self._given(theta[None]))[1][0] - here
        change /= max(np.abs(change).max(initial=0) / _FURTHEST, 1)
        theta = replace(self.space, base=theta).theta(here + change)
        given = self.likelihood.series, theta[self.likelihood.ensemble.positions], self.modes
        return replace(self, space=replace(self.space, base=theta), modes=[*map(find_mode, *given)])

    @classmethod
    def of(
        cls, likelihood: WalkingOde, estimate: Estimate, is_free: Array, modes: list[StepMode]
    ) -> "SpreadModel":
        """Centre the model where most of the draws will be, starting from a maximum's `modes`."""
        theta, bounds = estimate.values, likelihood.ensemble.parameters.bounds
        spreads: dict[int, float] = {}
        for series, positions in zip(likelihood.series, likelihood.ensemble.positions, strict=True):
            pairs = zip(positions[series.steps.spread], series.units(theta[positions]), strict=True)
            spreads |= {int(position): unit for position, unit in pairs if is_free[position]}
        others = np.setdiff1d(np.flatnonzero(is_free & ~estimate.undetermined), [*spreads])
        unit = usual_units(theta, bounds)
        space = Coordinates(theta, others.astype(np.int64), bounds, unit)
        model = cls(likelihood, space, spreads, modes, space.point(theta))
        for _ in range(_ROUNDS * bool(spreads)):
            before, model = model, model._moved()
            if model is before:
                break
        return model

    def draws(self, usual: Array) -> Array:
        """Return as many draws as the `usual` ones, which serve for undetermined parameters."""
        if not self.spreads:
            return usual
        random, thetas, points = np.random.RandomState(0), usual.copy(), []
        for position in self.spreads:
            shares = special.ndtr(even_normals(len(usual), random))
            thetas[:, position] = self._quantiles(position, shares)
        for _, mean, information in self._given(thetas):
            root = np.linalg.cholesky(information).swapaxes(1, 2)
            points.append(
                mean + np.linalg.solve(root, random.standard_normal((*mean.shape, 1)))[..., 0]
            )
        moving = self.space.moving
        thetas[:, moving] = self.space.theta(np.concatenate(points))[:, moving]
        return thetas
