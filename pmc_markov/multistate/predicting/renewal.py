"""The course of people whose rates depend on the time in their state.

The renewal equation is solved by cohorts: everyone who enters a state during one step counts as
entering at its middle. So each step has a rate for each earlier step, and costs grow as the square.

A *pair* is one cohort in one step. It is cut into *pieces* where a rate jumps with the time in the
state, and each piece has *nodes*, at which the rates are read.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from pmc_markov.compute.lanes import side_by_side
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.multistate.kernels.renewal import Hazards, renew
from pmc_markov.projection.course import Cells, Course
from pmc_markov.tables.codes import positions_within

# Soon after entry a rate may be infinitely steep. There four nodes are Gauss's in a root of the
# stay. Two plain ones do for a piece that ends before `_SOON` times the stay at which it began,
# unless it fills the share `_LONG` of the time between two of the stays at which rates turn.
_SOON, _LONG, _ROOT = 1.3, 0.25, 6
_FOUR, _TWO = leggauss(4), leggauss(2)
# The newest cohort's first piece is cut at these shares, to show how early its moves come.
_EARLY = np.array([0, 1 / 16, 1 / 4, 1])


@dataclass(frozen=True, kw_only=True)
class RenewalCourse(Course):
    """A course whose shares are already known, shaped (steps, people, draws, cohorts, cells).

    Its rates are each cohort's means in each step: the moves made, over the time at risk.
    """

    shares: Array  # at the end of each step
    spent: Array  # the time in each cell during each step

    @property
    def shape(self) -> tuple[int, ...]:
        return self.shares.shape[1:]

    def rates_in(self, period: int | Array) -> Array:
        return self.values[period]

    def walk(self, discount: float | None = None) -> Iterator[tuple[Array, Array]]:
        assert self.lengths is not None
        yield np.broadcast_to(self.initial, self.shape), np.zeros(self.shape)
        if not discount:
            yield from zip(self.shares, self.spent, strict=True)
            return
        fall = np.maximum(discount * self.lengths, 1e-300)
        after = np.exp(-np.cumsum(fall, axis=0))
        during = np.exp(fall - np.cumsum(fall, axis=0)) * -np.expm1(-fall) / fall
        yield from zip(self.shares * after, self.spent * during, strict=True)


def _pieces(low: Array, high: Array, stays: Array, newest: Array) -> tuple[Array, Array, Array]:
    """Cut spans of the time in a state, shaped (people, pairs), at `stays`.

    Return each piece's pair, and its ends (people, pieces). The `newest` pairs begin at entry.
    """
    first = np.searchsorted(stays, low, side="right")
    pair, k = positions_within(1 + np.maximum(np.searchsorted(stays, high) - first, 0).max(axis=0))
    bounds = np.r_[0, stays, np.inf]
    low, high = (
        np.clip(bounds.take(first[:, pair] + k + side, mode="clip"), low[:, pair], high[:, pair])
        for side in (0, 1)
    )
    is_first = newest[pair] & (k == 0)
    piece, k = positions_within(np.where(is_first, len(_EARLY) - 1, 1))
    low, width, is_first = low[:, piece], (high - low)[:, piece], is_first[piece]
    return pair[piece], low + width * _EARLY[k], low + width * np.where(is_first, _EARLY[k + 1], 1)


class Renewal:
    """The nodes at which rates are needed, for steps with these `edges` (people, steps + 1).

    `already` is how long each person has been in their state at their first edge. `stays` are the
    times in a state at which a rate jumps or turns. The attributes `times` and `stayed`, shaped
    (people, nodes), give each node's time and its time in the state.
    """

    def __init__(self, edges: Array, already: Array, stays: Array) -> None:
        self._lengths = np.diff(edges)
        steps = self._lengths.shape[1]
        check_limit("values in one result", 20.0 * len(edges) * steps * (steps + 4 * len(stays)))
        step, cohort = positions_within(np.arange(steps) + 2)
        # Stays are counted from the first edge, so that the shortest keep their digits.
        since = edges - edges[:, :1]
        entry = np.c_[-already, since[:, :-1] + self._lengths / 2][:, cohort]
        opens, closes = (np.maximum(since[:, step + side] - entry, 0) for side in (0, 1))
        pair, low, high = _pieces(opens, closes, stays, cohort > step)
        self._first_piece = np.searchsorted(pair, np.arange(len(step) + 1))
        self._shares = (high - low) / np.maximum(closes - opens, 1e-300)[:, pair]
        is_cut = np.diff(self._first_piece)[pair] > 1
        between = np.diff(np.r_[0, stays, np.inf])[np.searchsorted(stays, low, side="right")]
        is_long = (high > _SOON * low) | (high - low > _LONG * between)
        is_near = is_long.any(axis=0) | is_cut | (cohort[pair] == 0)
        counts = np.where(is_near, len(_FOUR[0]), len(_TWO[0]))
        piece, k = positions_within(counts)
        self._first_node, near = np.cumsum(counts) - counts, is_near[piece]
        low, high = low[:, piece], high[:, piece]
        self.stayed = low + (high - low) * (_TWO[0].take(k, mode="clip") + 1) / 2
        self._weights = (high - low) / 2
        low, high, k = low[:, near] ** (1 / _ROOT), high[:, near] ** (1 / _ROOT), k[near]
        root = low + (high - low) * (_FOUR[0][k] + 1) / 2
        self.stayed[:, near] = root**_ROOT
        self._weights[:, near] = (high - low) * _FOUR[1][k] / 2 * _ROOT * root ** (_ROOT - 1)
        elapsed = np.maximum(entry[:, pair[piece]] + self.stayed, since[:, step[pair[piece]]])
        self.times = edges[:, :1] + elapsed

    def hazards(self, rates: Array, who: Array) -> Array:
        """Integrate `rates` (draws, len(who), nodes, moves) over each piece, for these people."""
        return np.add.reduceat(rates * self._weights[who, :, None], self._first_node, axis=2)

    def course(
        self, cells: Cells, initial: Array, hazards: Array, row: Array, who: Array, factors: Array
    ) -> RenewalCourse:
        """The course from shares (cohorts, cells), for the people `who`.

        Each has one `row` of the `hazards`, times its `factors` (draws, len(who), moves).
        """
        (draws, count, arrows), steps, n = factors.shape, self._lengths.shape[1], initial.shape[1]
        rows = row + hazards.shape[1] * (np.arange(draws)[:, None] % len(hazards))
        by_lane = rows.ravel(), np.tile(who, draws), factors.reshape(-1, arrows)
        arrays = (
            hazards.reshape(-1, *hazards.shape[2:]),
            self._shares,
            self._first_piece,
            cells.ends,
        )
        given = Hazards(
            *(np.require(x, requirements=["C", "W"]) for x in arrays), *map(side_by_side, by_lane)
        )
        found = renew(given, np.array(initial, float, order="C"), steps)
        found = found.reshape(*found.shape[:3], -1)[..., : count * draws]
        found = found.reshape(*found.shape[:3], draws, count).transpose(0, 4, 3, 1, 2)
        shares, means, moves = np.split(found, [n, 2 * n], axis=-1)
        lengths = self._lengths[who].T[..., None, None, None]
        spent = means * lengths
        pooled = moves / np.maximum(spent[..., cells.ends[:, 0]], 1e-200)
        return RenewalCourse(
            cells, initial, pooled, np.arange(steps), lengths, shares=shares, spent=spent
        )
