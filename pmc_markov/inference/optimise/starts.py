"""Searches from several starts: scattering them, choosing the best, and telling maxima apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmc_markov.core.types import Array

TIE = 1e-4  # log-likelihoods this close are equal
RIVAL = 1.92  # a maximum this close to the best lies within its 95% likelihood region
_VALLEY = 1e-3  # the least dip that parts two maxima
_BETWEEN = (0.1, 0.3, 0.5, 0.7, 0.9)


def scattered(random: np.random.Generator, count: int, size: int) -> Array:
    """Draw standard normal offsets from a start, shaped (count, size). The first row is zero."""
    offsets = random.normal(size=(count, size))
    offsets[0] = 0
    return offsets


def first_best(values: Array, tie: float = TIE) -> int:
    """Return the position of the first value that is within `tie` of the highest."""
    return int(np.argmax(values >= values.max() - tie))


def tied(heights: Array, tie: float = TIE) -> Array:
    """Return True for each of the log-likelihoods `heights` that is within `tie` of another."""
    return (np.abs(heights[:, None] - heights) < tie).sum(axis=1) > 1


@dataclass
class Mode:
    """A maximum, and how many starts ended there."""

    x: Array
    value: float
    is_flat: bool  # whether it is one point of a ridge or a plateau
    hits: int = 1


def distinct(ends: list[Mode], height: Callable[[Array], float]) -> list[Mode]:
    """Merge the searches' `ends` that are the same maximum, and return the rest in their order.

    Two ends are distinct if the log-likelihood, which `height` computes, dips on the line between
    them. Equal ends on a ridge count as one. The `hits` of a merged end are added, in place, to the
    earlier one's.
    """

    def joined(first: Mode, second: Mode) -> bool:
        """Return whether two ends are the same maximum."""
        if first.is_flat and second.is_flat and abs(first.value - second.value) < _VALLEY:
            return True  # the ridge may curve, and a straight line leave it
        if np.abs(first.x - second.x).max() < 1e-3:
            return True
        floor = min(first.value, second.value) - _VALLEY
        return all(height(first.x + share * (second.x - first.x)) > floor for share in _BETWEEN)

    modes: list[Mode] = []
    for end in ends:
        if same := next((mode for mode in modes if joined(mode, end)), None):
            same.hits += end.hits
        else:
            modes.append(end)
    return modes
