"""Newton's method over stochastic matrices, with exact zeros on the boundary.

In each row the entry with most room, the *pivot*, takes up what the others gain or lose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.types import Array
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.kernels import power_jets

# From tables and the powers of a matrix: a value, and its two derivatives by each entry.
Criterion = Callable[[Array, Array], tuple[float, Array, Array]]


def multinomial(tables: Array, chances: Array) -> tuple[float, Array, Array]:
    """The log-likelihood, without the multinomial coefficients."""
    safe = np.maximum(chances, 1e-100)
    value = special.xlogy(tables, np.maximum(chances, 0)).sum()
    return float(value), tables / safe, -tables / safe**2


def squares(tables: Array, chances: Array) -> tuple[float, Array, Array]:
    """Minus half the squared Frobenius distance, scaled like a log-likelihood."""
    gap = 1e4 * (tables - chances)
    return float((gap**2).sum()) / -2, 1e4 * gap, np.full(gap.shape, -1e8)


def powers_of(counts: Counts, matrix: Array) -> Array:
    """The matrix over each gap."""
    return np.array([np.linalg.matrix_power(matrix, k) for k in counts.powers])


class MatrixPeak(NamedTuple):
    """A matrix, and the criterion's shape about it along each direction that stays in the rows."""

    matrix: Array
    value: float
    entries: Array  # (directions,): the flat position of the entry that each raises
    directions: Array  # (directions, n, n)
    slope: Array
    information: Array
    room: Array  # how far each entry is above its bound
    optimal: bool = False  # whether the Karush-Kuhn-Tucker conditions hold


def _derivative(parts: list[Array], power: Array) -> Array:
    """The last part of the power of each jet with these parts, which broadcast."""
    parts = list(np.broadcast_arrays(*parts))

    def some(span: tuple[int, int]) -> Array:
        jets = np.ascontiguousarray(np.stack([part[slice(*span)] for part in parts], axis=1))
        return power_jets(jets, power)[0][:, -1]

    size = WIDTH * max(1, 20_000 // parts[0].shape[-1] ** 3)
    return np.concatenate(list(in_order(some, spans(len(parts[0]), size))))


def survey(counts: Counts, matrix: Array, criterion: Criterion) -> MatrixPeak:
    """Exact first and second derivatives, from jets."""
    n = len(matrix)
    room = matrix - counts.floor
    pivot = np.where(counts.movable, room, -1).argmax(axis=1)
    rows, columns = np.nonzero(counts.movable & (np.arange(n) != pivot[:, None]))
    each = np.arange(len(rows))
    directions = np.zeros((len(rows), n, n))
    directions[each, rows, columns], directions[each, rows, pivot[rows]] = 1, -1
    value, first, second = criterion(counts.tables, powers_of(counts, matrix))
    slope = np.zeros(len(rows))
    hessian = np.zeros((len(rows),) * 2)
    for gap, power in enumerate(counts.powers[:, None]):
        change = _derivative([matrix, directions], power)
        parts = [matrix.T, first[gap], directions.swapaxes(1, 2), second[gap] * change]
        bend = _derivative(parts, power)
        slope += np.tensordot(change, first[gap])
        hessian += bend[:, rows, columns] - bend[:, rows, pivot[rows]]
    entries, information = rows * n + columns, -(hessian + hessian.T) / 2
    return MatrixPeak(matrix, value, entries, directions, slope, information, room[rows, columns])


def _newton_step(peak: MatrixPeak, damping: float) -> Array:
    """A damped step. Entries that it would push through their bounds are held on them."""
    held = (peak.room <= 1e-12) & (peak.slope <= 0)
    while True:
        step, free = np.where(held, -peak.room, 0.0), ~held
        curvature, axes = np.linalg.eigh(peak.information[np.ix_(free, free)])
        pull = (peak.slope - peak.information @ step)[free] @ axes
        step[free] = axes @ (pull / (np.abs(curvature) + damping))
        crossing = step < -peak.room
        if not crossing.any():
            return step
        falling = crossing & (peak.slope <= 0)
        held |= falling if falling.any() else crossing


def polish(counts: Counts, matrix: Array, criterion: Criterion = multinomial) -> MatrixPeak:
    """Climb from `matrix` to a point that meets the conditions for a maximum.

    It is Levenberg's method on an active set: the damping falls tenfold after a step that gains,
    and rises tenfold after one that loses or leaves the simplex.
    """
    peak = survey(counts, matrix, criterion)
    damping = 1e-2
    bounds = counts.floor
    for _ in range(150):
        if not np.isfinite(peak.information).all():
            return peak
        step = _newton_step(peak, damping)
        trial = peak.matrix + np.tensordot(step, peak.directions, 1)
        trial = np.where(np.abs(trial - bounds) < 1e-15, bounds, trial)
        gain = -np.inf
        if (trial >= bounds).all():
            gain = criterion(counts.tables, powers_of(counts, trial))[0] - peak.value
        noise = 1e-9 + 1e-13 * abs(peak.value)
        if gain > -noise:
            peak = survey(counts, trial, criterion)
        if abs(gain) < noise and (damping <= 1e-2 or _is_optimal(peak)):
            break
        damping = max(damping / 10, 1e-3) if gain > -noise else max(10 * damping, 1.0)
    return peak._replace(optimal=_is_optimal(peak))


def _is_optimal(peak: MatrixPeak) -> bool:
    """No entry gains by moving alone as far as it may, and no free direction curves upwards."""
    step = np.clip(peak.slope / (np.abs(np.diag(peak.information)) + 1e-2), -peak.room, 1)
    inside = peak.information[np.ix_(peak.room > 0, peak.room > 0)]
    curvature = np.r_[np.linalg.eigvalsh(inside), 0]
    level = peak.slope @ step < 1e-4 + 1e-11 * abs(peak.value)
    return bool(level and curvature.min() > -0.1 - 1e-7 * curvature.max())
