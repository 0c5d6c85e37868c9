"""Halving a grid's steps until each row of an answer has settled.

A *row* is one set of parameters: an estimate, a draw, or a point of a sensitivity analysis. Each
leaves the loop as soon as its answer is accurate, so one hard row does not slow the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import ConvergenceWarning, warn
from pmc_markov.core.types import Array
from pmc_markov.timing.events import Cuts, Scan
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.rules import MEAN

TOLERANCE = 1e-4  # for a chance, and for the share of a total
MOST_STEPS = 2**17
_BEST_GAIN = 16  # from one halving, for a rule of the fourth order
_SHARED_EVENTS = 48  # rows share a grid while they add no more events than this to it

# From a grid and the positions of some rows to their answers, shaped (rows, ...).
Answer = Callable[[Grid, Array], Array]


@dataclass(frozen=True)
class Accuracy:
    """How closely an answer is wanted, and how much work it may take."""

    floor: float = 1.0  # changes are relative to each value, or to this if it is larger
    aim: float = TOLERANCE
    most_steps: int = MOST_STEPS
    judged: Callable[[Array], Array] = np.asarray  # from the answers to the values that must settle

    def change(self, old: Array, new: Array) -> Array:
        """Return each row's largest relative change. Values that are not finite do not count."""
        old, new = self.judged(old), self.judged(new)
        with np.errstate(invalid="ignore"):
            shares = np.abs(new - old) / np.maximum(np.abs(new), self.floor)
        return np.nan_to_num(shares, posinf=0).reshape(len(new), -1).max(axis=1, initial=0)


class Settled(NamedTuple):
    """The answers (rows, ...), a bound on each row's error, and the finest grid used."""

    values: Array
    errors: Array
    grid: Grid


def settle(answer: Answer, grid: Grid, rows: int, accuracy: Accuracy) -> Settled:
    """Return the answer for each of so many rows, on steps that are short enough for that row."""
    pending, errors = np.arange(rows), np.zeros(rows)
    coarse = answer(grid, pending)
    values = coarse.copy()
    while len(pending) and not grid.is_exact:
        grid = grid.halved()
        fine = best = answer(grid, pending)
        if grid.rule == MEAN:  # Richardson's extrapolation removes an error of the second order
            with np.errstate(invalid="ignore"):
                best = fine + np.nan_to_num(fine - coarse, posinf=0, neginf=0) / 3
        # A change that falls faster than the rule allows is two errors that happen to cancel.
        change = accuracy.change(values[pending], best)
        errors[pending] = np.maximum(change, errors[pending] / _BEST_GAIN)
        values[pending] = best
        goes_on = (errors[pending] > accuracy.aim) & (2 * grid.steps <= accuracy.most_steps)
        pending, coarse = pending[goes_on], fine[goes_on]
    return Settled(values, errors, grid)


def settle_scanned(
    answer: Answer, grid: Grid, scans: Sequence[Scan], rows: int, accuracy: Accuracy
) -> Settled:
    """Like `settle`, where the rows are those of the `scans`, whose events `grid` has yet to heed.

    If the rows move their events, they are taken a few at a time, each few on a separate grid.
    """

    def events(chosen: Array) -> Array:
        found = [scan[chosen].events(*grid.edges[[0, -1]]) for scan in scans]
        return np.unique(Cuts.joined(found).time)

    def of_block(known: Array | None, span: tuple[int, int]) -> Settled:
        block = np.arange(*span)
        heeding = grid.heeding(*(scan[block] for scan in scans), events=known)
        return settle(lambda finer, k: answer(finer, block[k]), heeding, len(block), accuracy)

    every = events(np.arange(rows))
    moved = len(every) - len(events(np.arange(1))) if len(every) > _SHARED_EVENTS else 0
    if moved <= _SHARED_EVENTS:
        return of_block(every, (0, rows))
    blocks = spans(rows, max(1, rows * _SHARED_EVENTS // moved))
    values, errors, grids = zip(*in_order(partial(of_block, None), blocks), strict=True)
    return Settled(np.concatenate(values), np.concatenate(errors), grids[0])


def warn_if_unsettled(what: str, error: float, allowed: float = TOLERANCE) -> None:
    """Warn if `what`, which opens a sentence, may be off by more than is `allowed`."""
    if error > allowed:
        warn(
            f"{what} may be off by {100 * error:.2g}%, as the rates change too quickly for the "
            "most steps that can be taken. A very steep start, or very many seasons, can do that.",
            ConvergenceWarning,
        )
