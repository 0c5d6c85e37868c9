"""Rules that stand constant rates in for changing ones, within each step of time.

A rule reads the rates at some *nodes* of a step, and gives a constant rate for each of the step's
equal *parts*. Arrays of values have a first axis that runs over the nodes of every step in turn.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from pmc_markov.core.types import Array


@dataclass(frozen=True)
class Rule:
    """Where a step's nodes lie, and how each part mixes their values."""

    fractions: tuple[float, ...]  # of the step, for each node
    mix: tuple[tuple[float, ...], ...]  # (parts, nodes)

    @property
    def parts(self) -> int:
        """The number of parts in a step."""
        return len(self.mix)

    def nodes(self, edges: Array) -> Array:
        """Return the times of the nodes, (..., nodes of all steps), from edges (..., steps + 1)."""
        times = edges[..., :-1, None] + np.diff(edges)[..., None] * self.fractions
        return times.reshape(*edges.shape[:-1], -1)

    def weights(self, edges: Array) -> Array:
        """Return the length of time that each node stands for in an integral."""
        lengths = np.diff(edges)[..., None] * np.mean(self.mix, axis=0)
        return lengths.reshape(*edges.shape[:-1], -1)

    def lengths(self, edges: Array) -> Array:
        """Return the length of each part of every step."""
        return np.repeat(np.diff(edges) / self.parts, self.parts, axis=-1)

    def steady(self, values: Array) -> Array:
        """Return each part's constant value, from the `values` at the nodes."""
        if len(self.fractions) == 1:
            return values
        by_step = values.reshape(len(values) // len(self.fractions), len(self.fractions), -1)
        return (np.array(self.mix) @ by_step).reshape(-1, *values.shape[1:])

    def steady_rates(self, rates: Array) -> Array:
        """Return each part's constant rate, which is negative only if a rate at a node is.

        A steep rate may be mixed to below zero in one part. The other then has its whole integral.
        """
        mixed = self.steady(rates)
        if self.parts == 1 or mixed.min(initial=0) >= 0 <= rates.min(initial=0):
            return mixed
        pairs = mixed.reshape(-1, self.parts, *rates.shape[1:])
        least = rates.reshape(len(pairs), -1, *rates.shape[1:]).min(axis=1, keepdims=True)
        kept = np.clip(pairs, 0, pairs.sum(axis=1, keepdims=True))
        return np.where(least < 0, least, kept).reshape(mixed.shape)


_PLACES, _SHARES = leggauss(4)  # on (-1, 1)
_GAUSS = tuple((_PLACES + 1) / 2)

START = Rule((0.0,), ((1.0,),))
MIDPOINT = Rule((0.5,), ((1.0,),))  # exact for what changes only at the edges
MEAN = Rule(_GAUSS, (tuple(_SHARES / 2),))  # its error falls as the square of the step
# The commutator-free Magnus rule of Blanes and Moan (2006), whose error falls as the fourth power.
# Each half has the step's mean rate, tilted by its first moment.
MAGNUS = Rule(_GAUSS, (tuple(_SHARES * (0.5 - _PLACES)), tuple(_SHARES * (0.5 + _PLACES))))
