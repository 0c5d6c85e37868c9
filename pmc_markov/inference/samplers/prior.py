"""The prior of regression coefficients as plain functions, for samplers that need no graph.

It is the one that `inference.graph.coefficients` builds. Here x is the standardised coefficients
less their centre, and a spread is the standard deviation of a smooth.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import SMOOTH_SD, Coefficients
from pmc_markov.inference.optimise.trust_region import Expansion

_STEP = 1e-4  # for finite differences, on the standardised scale
_WALL = 0.02  # how far a coefficient strays past its range, as a standard deviation


def wall(excess: Any) -> Any:
    """Return the log density that keeps a coefficient near its range, for numbers or a tensor."""
    return -((excess / _WALL) ** 2) / 2


def _walled(ends: Array, value: float) -> float:
    return wall(value - min(max(value, ends[0]), ends[1]))


@dataclass(frozen=True)
class Prior:
    """The joint prior of the coefficients and the spreads.

    `given` has the log density, by name, of each one for which the user gave a prior. The other
    coefficients keep their defaults, which are the *normal part* of the prior. `ranges` has
    the lowest and highest value of any that has a `wall`, which counts with the user's priors.
    """

    coefficients: Coefficients
    given: Mapping[str, Callable[[float], float]]
    ranges: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def taken(self) -> Array:
        """True for each coefficient whose prior the user gave."""
        return np.isin(self.coefficients.names, list(self.given))

    @property
    def typical_spreads(self) -> Array:
        """Where the smooths' spreads start."""
        return np.full(len(self.coefficients.penalties), SMOOTH_SD / 2)

    def default_precision(self, spreads: Array) -> Array:
        """Each coefficient's precision, if it had the default prior."""
        return self.coefficients.precision + spreads**-2 @ self.coefficients.unit_weights

    def precision(self, spreads: Array) -> Array:
        """The precisions of the normal part of the prior: zero where the user gave a prior."""
        return self.default_precision(spreads) * ~self.taken

    def level(self, spreads: Array) -> float:
        """The log density of the spreads' logs, and of the normal part at its centre."""
        total = np.log(self.default_precision(spreads)[~self.taken]).sum() / 2
        for name, spread in zip(self.coefficients.spread_names, spreads, strict=True):
            density = self.given.get(name)
            total += np.log(spread) + (
                density(spread) if density else -((spread / SMOOTH_SD) ** 2) / 2
            )
        return float(total)

    @cached_property
    def _user_coefficients(self) -> list[tuple[int, Callable[[float], float]]]:
        """The position and the log density of each coefficient whose prior the user gave."""
        names = list(enumerate(self.coefficients.names))
        walls = [(k, partial(_walled, self.ranges[x])) for k, x in names if x in self.ranges]
        return [*((k, self.given[name]) for k, name in names if name in self.given), *walls]

    def user_part(self, x: Array) -> float:
        """The total log density at x of the priors that the user gave for coefficients."""
        if not self._user_coefficients:
            return 0.0
        values = self.coefficients.values(x + self.coefficients.centre)
        return sum(density(values[k]) for k, density in self._user_coefficients)

    def user_expansion(self, x: Array) -> Expansion:
        """The log density of the user's priors for coefficients, with its derivatives in x.

        The gradient and the information come from finite differences.
        """
        values = self.coefficients.values(x + self.coefficients.centre)
        total = Expansion(0.0, np.zeros(len(x)), np.zeros((len(x), len(x))))
        for k, density in self._user_coefficients:
            row = self.coefficients.to_user[k]
            step = _STEP * np.abs(row).max()
            below, here, above = (density(values[k] + side * step) for side in (-1, 0, 1))
            if not np.isfinite(below + here + above):
                return total._replace(value=-np.inf)
            slope, bend = (above - below) / (2 * step), (2 * here - above - below) / step**2
            total = total.plus(Expansion(here, slope * row, bend * np.outer(row, row)))
        return total
