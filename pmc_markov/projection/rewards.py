"""Adding up the discounted costs and effects that a cohort earns over time.

A *course* holds the cohort's starting shares, and the rates or probabilities of all moves in each
time step. Moves join *cells*, which are states or parts of states. A *reward* is a cost or an
effect, which are its two *kinds*, and its *places* are the cells or moves that earn it.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.projection.course import Course, Numeric
from pmc_markov.projection.engine import cycles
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
    corrections: Array  # (states or moves, cycles + 1): each time's weight; none in continuous time
    # The kernel's positions in the pool, kept for the next block of draws with the same layout.
    _positions: dict[Hashable, tuple[Array, Array, Array]] = field(default_factory=dict, init=False)

    @cached_property
    def weights(self) -> Array:
        """The corrections with the discount, shaped (states or moves, kinds, cycles + 1)."""
        times = np.arange(self.corrections.shape[1])
        return self.corrections[:, None] * np.exp(-np.outer(self.discounts, times))

    def by_step(self, course: Course, earned: list[Earned]) -> Array:
        """Return the rewards of one draw, shaped (kinds, times or steps).

        In discrete time they are by time, and a move's counts when the move is complete. In
        continuous time they are by step.
        """
        if course.lengths is not None:
            return self._in_steps(course, earned, 1)[..., 0]
        shares = cycles(replace(course, initial=course.initial.reshape(1, -1)))[0, :, 0]
        made = shares[:-1, course.cells.ends[:, 0]] * course.values[course.step, 0]
        amounts = np.c_[shares, np.vstack([0 * made[:1], made])]
        rewards = np.zeros((len(KINDS), len(shares)))
        for kind, places, value in earned:
            weights = self.weights[1 * (places >= shares.shape[1]), kind].T
            rewards[kind] += (amounts[:, places] * weights).sum(axis=1) * np.ravel(value)
        return rewards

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

    def _in_steps(self, course: Course, earned: list[Earned], draws: int) -> Array:
        """Return the rewards in each step of continuous time, shaped (kinds, steps, draws)."""
        source, rewards = course.cells.ends[:, 0], np.zeros((len(KINDS), len(course.step), draws))
        for discount in set(self.discounts):
            spent = np.array([time for _, time in course.walk(discount)][1:])
            made = spent[..., source] * course.rates_in(course.step)
            amounts = course.pooled(np.concatenate([spent, made], axis=-1))
            for kind, places, value in earned:
                if self.discounts[kind] == discount:
                    rewards[kind] += amounts[..., places].sum(axis=-1) * value
        return rewards

    def _integrated(self, course: Course, earned: list[Earned], draws: int) -> tuple[Array, Array]:
        """Return the totals and least rates in continuous time, by integrating over each step."""
        least = np.zeros(draws)  # a course of several people has NaN for a negative rate
        if course.weights is None:
            shape = len(course.step), draws, len(course.cells.ends)
            moves = np.broadcast_to(course.values, shape)
            least = moves.min(axis=(0, 2))
            course = replace(course, moves=moves) if course.initial.ndim > 2 else course
        return self._in_steps(course, earned, draws).sum(axis=1), least
