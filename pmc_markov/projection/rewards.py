"""Adding up the discounted costs and effects that a cohort earns over time.

A *course* holds the cohort's starting shares, and the rates or probabilities of all moves in each
time step. Moves join *cells*, which are states or parts of states. A *reward* is a cost or an
effect, which are its two *kinds*, and its *places* are the cells or moves that earn it.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.projection.course import Course, Numeric
from pmc_markov.projection.kernels import total_rewards

KINDS = ("costs", "effects")


class Earned(NamedTuple):
    """A reward for time in some cells, or for some moves."""

    kind: int  # its position in KINDS
    places: Array  # positions among the cells, and then the moves
    value: Numeric  # it broadcasts to (times, draws)


def _merged(earned: list[Earned]) -> list[Earned]:
    """Add overlapping rewards together, so that no place has more than one of each kind."""
    owners: dict[tuple[int, int], list[int]] = {}
    for k, (kind, places, _) in enumerate(earned):
        for place in places.tolist():
            owners.setdefault((kind, place), []).append(k)
    shared: dict[tuple[int, ...], list[int]] = {}
    for (_, place), same in owners.items():
        shared.setdefault(tuple(same), []).append(place)
    return [
        Earned(earned[same[0]].kind, np.array(where), reduce(add, (earned[k].value for k in same)))
        for same, where in shared.items()
    ]


def _pooled(parts: list[Array], draws: int) -> Array:
    """Stack a row of zeros and then all the `parts`, each of which broadcasts to (rows, draws).

    The draws are padded with zeros and split into groups of `WIDTH`, as the kernel needs. The
    result is (all rows, groups, WIDTH).
    """
    pool = np.empty((1 + sum(map(len, parts)), draws + -draws % WIDTH))
    pool[0], pool[:, draws:], first = 0, 0, 1
    for part in parts:
        pool[first : first + len(part), :draws] = part
        first += len(part)
    return pool.reshape(len(pool), -1, WIDTH)


@dataclass(frozen=True)
class Horizon:
    """The time span, discounts and weights with which the rewards of one course are added up."""

    until: float
    discounts: Array  # for each kind, as a continuous rate
    # (states or moves, kinds, cycles + 1), with the discount. It is empty in continuous time.
    weights: Array
    # The kernel's positions in the pool, kept for the next block of draws with the same layout.
    _positions: dict[Hashable, tuple[Array, Array, Array]] = field(default_factory=dict, init=False)

    def totals(self, course: Course, earned: list[Earned], draws: int) -> tuple[Array, Array]:
        """Return the totals (kinds, draws), and each draw's least rate or probability (draws,).

        The second result serves only to detect negative values, and covers the probability of
        making no move. Unless the course has `weights`, it has one cohort, whose shares may differ
        by draw, and a period for each step.
        """
        total = self._summed if course.lengths is None else self._integrated
        return total(course, _merged(earned), draws)

    def _summed(self, course: Course, earned: list[Earned], draws: int) -> tuple[Array, Array]:
        """Return the totals and least probabilities in discrete time, by summing over cycles."""
        cells, times = course.cells, len(course.step) + 1
        given = [*course.by_move, *(reward.value for reward in earned)]
        shares = course.initial.reshape(-1, len(cells.state)).T
        filled = np.flatnonzero(shares.any(axis=1))
        parts = [np.asarray(x) if np.ndim(x) == 2 else np.reshape(x, (1, -1)) for x in given]
        parts.append(shares[filled])
        sizes = tuple(map(len, parts))  # of each: one row, or one for each time
        key = sizes, filled.tobytes(), *((kind, places.tobytes()) for kind, places, _ in earned)
        if key not in self._positions:
            rows = np.split(np.arange(1, 1 + sum(sizes)), np.cumsum(sizes[:-1]))
            moves = len(cells.ends)
            by_cycle = np.column_stack([np.resize(row, times - 1) for row in rows[:moves]])
            rewards = np.zeros((times, len(KINDS), len(cells.state) + moves), np.int64)
            for (kind, places, _), row in zip(earned, rows[moves:-1], strict=True):
                rewards[:, kind, places] = row[:, None]
            initial = np.zeros(len(shares), np.int64)
            initial[filled] = rows[-1]
            self._positions[key] = by_cycle, rewards, initial
        by_cycle, rewards, initial = self._positions[key]
        layout = by_cycle, rewards, cells.ends, cells.stay, initial
        totals, least = total_rewards(_pooled(parts, draws), *layout, self.weights.reshape(4, -1))
        return totals.reshape(2, -1)[:, :draws], least.ravel()[:draws]

    def _integrated(self, course: Course, earned: list[Earned], draws: int) -> tuple[Array, Array]:
        """Return the totals and least rates in continuous time, by integrating over each step."""
        source, totals = course.cells.ends[:, 0], np.zeros((len(KINDS), draws))
        least = np.zeros(draws)  # a course of several people has NaN for a negative rate
        if course.weights is None:
            moves = np.broadcast_to(course.values, (len(course.step), draws, len(source)))
            least = moves.min(axis=(0, 2))
            course = replace(course, moves=moves) if course.initial.ndim > 2 else course
        for discount in set(self.discounts):
            spent = np.array([time for _, time in course.walk(discount)][1:])
            made = spent[..., source] * course.rates_in(course.step)
            amounts = course.pooled(np.concatenate([spent, made], axis=-1))
            for kind, places, value in earned:
                if self.discounts[kind] == discount:
                    totals[kind] += (amounts[..., places].sum(axis=-1) * value).sum(axis=0)
        return totals, least
