"""The course of people whose rates depend on the time in their state.

The renewal equation is solved by cohorts: everyone who enters a state during one step counts as
entering at its middle. So each step has a rate for each earlier step, and costs grow as the square.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.multistate.kernels.renewal import renew
from pmc_markov.projection.course import Cells, Course
from pmc_markov.tables.codes import positions_within

# Soon after entry a rate may be infinitely steep. There nodes are Gauss's, in a root of the stay.
_SOON, _ROOT = 6, 6
_NODES, _WEIGHTS = leggauss(4)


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


class Renewal:
    """The nodes at which rates are needed, for steps with these `edges` (people, steps + 1).

    `already` is how long each person has been in their state at their first edge. The attributes
    `times` and `stayed`, shaped (people, nodes), give each node's time and its time in the state.
    """

    def __init__(self, edges: Array, already: Array) -> None:
        self._lengths = np.diff(edges)
        step, cohort = positions_within(np.arange(self._lengths.shape[1]) + 2)
        check_limit("values in one result", 20 * len(step) * len(edges))
        counts = np.where((cohort == 0) | (step - cohort < _SOON), len(_NODES), 1)
        pair, k = positions_within(counts)
        self._first, near, step = np.cumsum(counts) - counts, counts[pair] > 1, step[pair]
        entry = np.c_[edges[:, 0] - already, edges[:, :-1] + self._lengths / 2][:, cohort[pair]]
        low, high = np.maximum(edges[:, step] - entry, 0), np.maximum(edges[:, step + 1] - entry, 0)
        self.stayed, self._weights = (low + high) / 2, high - low
        low, high, k = low[:, near] ** (1 / _ROOT), high[:, near] ** (1 / _ROOT), k[near]
        root = low + (high - low) * (_NODES[k] + 1) / 2
        self.stayed[:, near] = root**_ROOT
        self._weights[:, near] = (high - low) * _WEIGHTS[k] / 2 * _ROOT * root ** (_ROOT - 1)
        self.times = entry + self.stayed

    def course(self, cells: Cells, initial: Array, rates: Array) -> RenewalCourse:
        """The course from shares (cohorts, cells), at `rates` (draws, people, nodes, moves)."""
        hazards = np.add.reduceat(rates * self._weights[..., None], self._first, axis=2)
        flat, steps = hazards.reshape(-1, *hazards.shape[2:]), self._lengths.shape[1]
        found = renew(*(np.array(x, order="C") for x in (flat, cells.ends, initial)), steps)
        shares, means, moves = (
            x.reshape(*hazards.shape[:2], *x.shape[1:]).swapaxes(0, 2) for x in found
        )
        lengths = self._lengths.T[..., None, None, None]
        spent = means * lengths
        pooled = moves / np.maximum(spent[..., cells.ends[:, 0]], 1e-200)
        given = cells, initial, pooled, np.arange(steps), lengths
        return RenewalCourse(*given, shares=shares, spent=spent)


def graded(start: float, ends: Array, span: float, steps: int) -> Array:
    """The edges of about so many steps that stop at `ends`.

    They are short soon after `start`, and grow ever longer once `span` has passed.
    """
    marks = np.arcsinh(np.sqrt((np.unique(np.r_[start, ends]) - start) / span))
    counts = np.ceil(steps * np.diff(marks) / max(marks[-1], 1e-300)).astype(np.int64)
    part, k = positions_within(counts)
    inside = (marks[part] + np.diff(marks)[part] * k / counts[part])[k > 0]
    return np.unique(np.r_[start, ends, start + span * np.sinh(inside) ** 2])
