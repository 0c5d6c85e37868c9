"""Several starts: scattering them, choosing the best end, and telling the maxima apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmc_markov.core.types import Array

TIE = 1e-4  # log-likelihoods this close are equal
RIVAL = 1.92  # a maximum this close to the best lies within its 95% likelihood region
_VALLEY = 1e-3  # the least dip that parts two maxima
_BETWEEN = (0.1, 0.3, 0.5, 0.7, 0.9)


def scattered(random: np.random.Generator, count: int, size: int) -> Array:
    """(count, size) standard normal offsets from a start. The first is zero: the start itself."""
    offsets = random.normal(size=(count, size))
    offsets[0] = 0
    return offsets


def first_best(values: Array, tie: float = TIE) -> int:
    """The position of the highest value; but a later one must gain `tie` to be preferred."""
    return int(np.argmax(values >= values.max() - tie))


def tied(heights: Array, tie: float = TIE) -> Array:
    """True for each maximum whose log-likelihood equals another's."""
    return (np.abs(heights[:, None] - heights) < tie).sum(axis=1) > 1


@dataclass
class Mode:
    """A maximum, and how many starts ended there."""

    x: Array
    value: float
    is_flat: bool  # whether it is one point of a ridge or a plateau
    hits: int = 1


def distinct(ends: list[Mode], height: Callable[[Array], float]) -> list[Mode]:
    """The ends that a valley parts, in their order. Equal ends on a ridge count as one."""

    def joined(one: Mode, other: Mode) -> bool:
        if one.is_flat and other.is_flat and abs(one.value - other.value) < _VALLEY:
            return True  # the ridge may curve, and a straight line leave it
        if np.abs(one.x - other.x).max() < 1e-3:
            return True
        floor = min(one.value, other.value) - _VALLEY
        return all(height(one.x + share * (other.x - one.x)) > floor for share in _BETWEEN)

    modes: list[Mode] = []
    for end in ends:
        if same := next((mode for mode in modes if joined(mode, end)), None):
            same.hits += end.hits
        else:
            modes.append(end)
    return modes
