"""Newton's method over transition matrices, which *polishes* a rough maximum into an exact one.

Entries can end exactly on their lower bounds, such as zero. An entry's *room* is how far it is
above its bound. In each row the entry with most room, the *pivot*, takes up what the others gain or
lose. So each other entry that can move has a *direction*, which raises it and lowers the pivot.
Derivatives come from *jets*: matrices stacked with their directional derivatives.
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

# What is maximised. It takes the tables and the matrix over each gap, both (gaps, n, n), and
# returns a value with its first and second derivatives by each entry of those matrices.
Criterion = Callable[[Array, Array], tuple[float, Array, Array]]


def multinomial(tables: Array, chances: Array) -> tuple[float, Array, Array]:
    """The log-likelihood of `tables`, with its first and second derivatives by each of `chances`.

    All the arrays are shaped (gaps, n, n). The multinomial coefficients are left out.
    """
    safe = np.maximum(chances, 1e-100)
    value = special.xlogy(tables, np.maximum(chances, 0)).sum()
    return float(value), tables / safe, -tables / safe**2


def squares(tables: Array, chances: Array) -> tuple[float, Array, Array]:
    """Minus half the squared Frobenius distance, with its first two derivatives by `chances`.

    It is scaled up, so that the tolerances for a log-likelihood suit it.
    """
    gap = 1e4 * (tables - chances)
    return float((gap**2).sum()) / -2, 1e4 * gap, np.full(gap.shape, -1e8)


def powers_of(counts: Counts, matrix: Array) -> Array:
    """Raise one step's `matrix` to the power for each gap of `counts`, shaped (gaps, n, n)."""
    return np.array([np.linalg.matrix_power(matrix, k) for k in counts.powers])


class MatrixMaximum(NamedTuple):
    """A candidate for a maximum: a matrix, with the criterion's value and derivatives there."""

    matrix: Array
    value: float
    entries: Array  # (directions,): the flat position of the entry that each raises
    directions: Array  # (directions, n, n)
    slope: Array  # (directions,)
    information: Array  # (directions, directions): minus the Hessian
    room: Array  # (directions,): how far each entry is above its bound
    optimal: bool = False  # whether the Karush-Kuhn-Tucker conditions hold


def _derivative(parts: list[Array], power: Array) -> Array:
    """Raise a batch of jets to `power`, and return the last part of each, shaped (batch, n, n).

    The `parts` of the jets broadcast to that shape. The last part of the result is the highest
    derivative.
    """
    parts = list(np.broadcast_arrays(*parts))

    def of_span(span: tuple[int, int]) -> Array:
        jets = np.ascontiguousarray(np.stack([part[slice(*span)] for part in parts], axis=1))
        return power_jets(jets, power)[0][:, -1]

    size = WIDTH * max(1, 20_000 // parts[0].shape[-1] ** 3)
    return np.concatenate(list(in_order(of_span, spans(len(parts[0]), size))))


def survey(counts: Counts, matrix: Array, criterion: Criterion) -> MatrixMaximum:
    """Evaluate `criterion` at `matrix`, with its exact derivatives along each direction."""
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
    return MatrixMaximum(
        matrix, value, entries, directions, slope, information, room[rows, columns]
    )


def _newton_step(point: MatrixMaximum, damping: float) -> Array:
    """Return a damped Newton step from `point`, shaped (directions,).

    Entries that it would push through their bounds are held on them.
    """
    held = (point.room <= 1e-12) & (point.slope <= 0)
    while True:
        step, free = np.where(held, -point.room, 0.0), ~held
        curvature, axes = np.linalg.eigh(point.information[np.ix_(free, free)])
        pull = (point.slope - point.information @ step)[free] @ axes
        step[free] = axes @ (pull / (np.abs(curvature) + damping))
        crossing = step < -point.room
        if not crossing.any():
            return step
        falling = crossing & (point.slope <= 0)
        held |= falling if falling.any() else crossing


def polish(counts: Counts, matrix: Array, criterion: Criterion = multinomial) -> MatrixMaximum:
    """Maximise `criterion` from `matrix`, and return the end with whether it is `optimal`.

    It is Levenberg's method on an active set: the damping falls tenfold after a step that gains,
    and rises tenfold after one that loses or leaves the simplex.
    """
    point = survey(counts, matrix, criterion)
    damping = 1e-2
    bounds = counts.floor
    for _ in range(150):
        if not np.isfinite(point.information).all():
            return point
        step = _newton_step(point, damping)
        trial = point.matrix + np.tensordot(step, point.directions, 1)
        trial = np.where(np.abs(trial - bounds) < 1e-15, bounds, trial)
        gain = -np.inf
        if (trial >= bounds).all():
            gain = criterion(counts.tables, powers_of(counts, trial))[0] - point.value
        noise = 1e-9 + 1e-13 * abs(point.value)
        if gain > -noise:
            point = survey(counts, trial, criterion)
        if abs(gain) < noise and (damping <= 1e-2 or _is_optimal(point)):
            break
        damping = max(damping / 10, 1e-3) if gain > -noise else max(10 * damping, 1.0)
    return point._replace(optimal=_is_optimal(point))


def _is_optimal(point: MatrixMaximum) -> bool:
    """Whether `point` meets the conditions for a maximum.

    No entry may gain by moving alone as far as it can, and no free direction may curve upwards.
    """
    step = np.clip(point.slope / (np.abs(np.diag(point.information)) + 1e-2), -point.room, 1)
    inside = point.information[np.ix_(point.room > 0, point.room > 0)]
    curvature = np.r_[np.linalg.eigvalsh(inside), 0]
    level = point.slope @ step < 1e-4 + 1e-11 * abs(point.value)
    return bool(level and curvature.min() > -0.1 - 1e-7 * curvature.max())
