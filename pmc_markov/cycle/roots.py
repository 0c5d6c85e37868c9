"""Roots of a transition matrix, for users who have probabilities but no counts.

A k-th root of P is a matrix whose k-th power is P, and so describes a cycle that is k times
shorter. Each eigenvalue has k complex roots, its *branches*. A *primary* root of P takes one branch
for each distinct eigenvalue, and the *principal* root takes the principal branch of each.
"""

import dataclasses
import math
from fractions import Fraction

import numpy as np
import pandas as pd
from scipy import linalg

from pmc_markov.compute.threads import serial_blas, spans
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.types import Array, Arrows
from pmc_markov.cycle.data import LIMIT, Counts, as_fraction, read_allowed
from pmc_markov.cycle.fitting import starts
from pmc_markov.cycle.fitting.polish import polish, squares
from pmc_markov.cycle.fitting.search import default_starts, search
from pmc_markov.tables import matrices
from pmc_markov.tables.states import reachable
from pmc_markov.tables.types import Matrix

_SLACK = 1e-9
# An error in a probability p matters if it exceeds _NOTABLE, or _SLIGHT + _NOTABLE_SHARE * p.
_NOTABLE, _SLIGHT, _NOTABLE_SHARE = 0.01, 0.001, 0.1


class Roots(list[pd.DataFrame | Array]):
    """A list of matrices. If it is empty, `reason` says why."""

    reason = ""

    def __repr__(self) -> str:
        return super().__repr__() if self else f"[]  # {self.reason}"


def _read(P: Matrix) -> tuple[list[str], Array]:
    """Check that `P` is a transition matrix, and return its states and its (n, n) values."""
    states, values = matrices.read_square(P, "P", LIMIT)
    for_rates = "Their matrix exponential suits any cycle."
    return states, matrices.probabilities(values, states, "P", for_rates)


def _like(P: Matrix, values: Array, states: list[str]) -> pd.DataFrame | Array:
    """Return `values` as a labelled DataFrame if `P` is a DataFrame, and otherwise as they are."""
    return matrices.labelled(values, states) if isinstance(P, pd.DataFrame) else values


def _branches(matrix: Array, value: complex, power: int) -> Array | str:
    """The terms that the eigenvalue `value`, with its conjugate, can add to a real root.

    Returns an array (branches, n, n), and a primary root is the sum of one such term for each
    distinct eigenvalue. If this one rules out every real primary root, returns the reason as text.
    """
    n = len(matrix)
    form, basis, size = linalg.schur(matrix, "complex", sort=lambda z: _same(z, value))
    block = form[:size, :size]
    left = basis[:, :size].conj().T
    if abs(value) < 1e-12:
        vanishes = np.abs(block).max() < _SLACK
        return np.zeros((1, n, n)) if vanishes else "its zero eigenvalue is defective"
    if size < n:  # this makes a projector onto the eigenvalue's subspace, with no eigenvectors
        coupling = linalg.solve_sylvester(block, -form[size:, size:], form[:size, size:])
        left = left + coupling @ basis[:, size:].conj().T
    value = np.trace(block) / size
    real = _same(value, value.conjugate())
    shape = basis[:, :size] @ linalg.fractional_matrix_power(block / value, 1 / power) @ left
    if real and value.real < 0 and power % 2 == 0:
        return f"it has a negative eigenvalue, {value.real:.4g}, so every primary root is complex"
    if real:
        signs = [1, -1] if power % 2 == 0 and not _same(value, 1) else [np.sign(value.real)]
        return np.multiply.outer(np.array(signs) * abs(value) ** (1 / power), shape.real)
    roots = value ** (1 / power) * np.exp(2j * np.pi * np.arange(power) / power)
    # No eigenvalue of a stochastic matrix lies outside this wedge (Dmitriev and Dynkin, 1946).
    inside = roots.real + np.abs(roots.imag) * np.tan(np.pi / n) <= 1 + _SLACK
    return 2 * np.multiply.outer(roots[inside | (np.arange(power) == 0)], shape).real


def _same(a: complex, b: complex) -> bool:
    """Whether two eigenvalues are close enough to count as one."""
    return abs(a - b) <= 1e-5 * abs(b) + 1e-12


def stochastic_roots(P: Matrix, cycles: int) -> Roots:
    """Every primary root of `P` that is itself a transition matrix.

    A primary root takes one branch for each distinct eigenvalue. If there is none, the list is
    empty, and its `reason` says why.

    Returns
    -------
    list
        The (n, n) matrices whose power `cycles` is `P`. Each is a DataFrame of `source` by `target`
        if `P` is a DataFrame, and otherwise an array.

    Examples
    --------
    >>> pmm.stochastic_roots([[0.81, 0.19], [0, 1]], 2)[0].round(3)
    array([[0.9, 0.1],
           [0. , 1. ]])
    >>> pmm.stochastic_roots([[0.2, 0.8], [0.7, 0.3]], 2).reason
    'There is no valid root: it has a negative eigenvalue, -0.5, so every primary root is complex.'
    """
    states, matrix = _read(P)
    power = whole_number("cycles", cycles)
    roots = Roots()
    distinct: list[complex] = []
    for value in np.diag(linalg.schur(matrix, "complex")[0]):
        if not any(_same(value, seen) or _same(value.conjugate(), seen) for seen in distinct):
            distinct.append(value)
    branches = [_branches(matrix, value, power) for value in distinct]
    if causes := [part for part in branches if isinstance(part, str)]:
        roots.reason = f"There is no valid root: {causes[0]}."
        return roots
    parts = [part for part in branches if not isinstance(part, str)]
    shape = [len(part) for part in parts]
    check_limit("candidate roots", math.prod(shape))
    for first, last in spans(math.prod(shape), 8192):
        choices = np.array(np.unravel_index(np.arange(first, last), shape))
        for row in range(len(matrix)):  # most candidates fail in the first rows
            terms = [part[choice, row] for part, choice in zip(parts, choices, strict=True)]
            entries = np.sum(terms, axis=0)
            choices = choices[:, entries.min(axis=1, initial=0) > -_SLACK]
        for choice in choices.T:
            root = np.sum([part[k] for part, k in zip(parts, choice, strict=True)], axis=0)
            root = np.where(root < 1e-13, 0, root)
            root /= root.sum(axis=1, keepdims=True)
            if np.abs(np.linalg.matrix_power(root, power) - matrix).max() < 1e-6:
                roots.append(_like(P, root, states))
    if not roots:
        principal = np.sum([part[0] for part in parts], axis=0)
        i, j = np.unravel_index(principal.argmin(), principal.shape)
        roots.reason = (
            "There is no valid root: every real primary root has negative entries, such as "
            f"{principal[i, j]:.3g} for '{states[i]} -> {states[j]}' in the principal one. Try "
            "nearest_root."
        )
    return roots


def _warn_of_errors(matrix: Array, rebuilt: Array, states: list[str]) -> None:
    """Warn if `rebuilt`, the root's power, is far from `matrix` or allows a move that it lacks."""

    def entry(scores: Array) -> str:
        i, j = np.unravel_index(scores.argmax(), scores.shape)
        return f"'{states[i]} -> {states[j]}' is {rebuilt[i, j]:.3g} in place of {matrix[i, j]:.3g}"

    error, faults = np.abs(rebuilt - matrix), []
    matters = error > np.minimum(_NOTABLE, _SLIGHT + _NOTABLE_SHARE * matrix)
    if matters.any():
        faults.append(
            f"Its largest error is {error.max():.2g}, and {entry(error / (matrix + 0.01))}."
        )
    if (opened := rebuilt * ~reachable(matrix > 0)).max() > _SLIGHT**2:
        faults.append(f"It opens a move that P forbids: {entry(opened)}. allowed= prevents that.")
    elif (opened := rebuilt * (matrix == 0)).max() > _SLIGHT:
        faults.append(f"Shorter cycles let moves follow each other, so {entry(opened)}.")
    if faults:
        warn(f"The nearest root does not give P back. {' '.join(faults)}", DataWarning)


def nearest_root(
    P: Matrix, cycles: float | Fraction, *, allowed: Arrows | None = None
) -> pd.DataFrame | Array:
    """The transition matrix whose power `cycles` is closest to `P`, in the Frobenius norm.

    Absorbing states stay so. With counts, `CycleModel` is better: it weighs rows by their size.
    A warning gives the error, if it matters, and names a move that only the root allows.

    Parameters
    ----------
    P : array or DataFrame
    cycles : int or ratio
        How many of the new cycles `P` spans, such as 12, or 52 / 12.
    allowed : list of str, optional
        The arrows that may be non-zero in one new cycle; all by default. Staying is always
        allowed.

    Returns
    -------
    DataFrame or ndarray
        The (n, n) matrix for one new cycle: a DataFrame of `source` by `target` if `P` is a
        DataFrame, and otherwise an array.

    Examples
    --------
    >>> pmm.nearest_root([[0.81, 0.19], [0, 1]], 2).round(3)
    array([[0.9, 0.1],
           [0. , 1. ]])
    """
    states, matrix = _read(P)
    ratio = as_fraction(cycles)
    mask = read_allowed(allowed, states, np.diag(matrix) == 1, ratio.denominator)
    problem = Counts(states, matrix[None], np.array([ratio.numerator]), mask, 0 * matrix[0])
    step = _nearest_step(problem)
    _warn_of_errors(matrix, np.linalg.matrix_power(step, ratio.numerator), states)
    return _like(P, np.linalg.matrix_power(step, ratio.denominator), states)


def _nearest_step(problem: Counts) -> Array:
    """Find the (n, n) transition matrix whose power is closest to the one table in `problem`.

    Of matrices that are equally close, returns the one with the largest diagonal.
    """
    n, random = len(problem.states), np.random.default_rng(0)
    if problem.allowed.sum() == n:
        return np.eye(n)
    # The likelihood's search supplies guesses, so it must not be given moves that are ruled out.
    possible = np.linalg.matrix_power(1.0 * problem.allowed, min(problem.powers[0], n)) > 0
    weighted = dataclasses.replace(problem, tables=1e4 * problem.tables * possible)
    with serial_blas(), np.errstate(all="ignore"):
        guesses = [mode.maximum.matrix for mode in search(weighted, default_starts(n), random)[0]]
        guesses += list(starts.opening(problem, max(1, default_starts(n) // 128), random))
        maxima = [polish(problem, guess, squares) for guess in guesses]
    best = max(end.value for end in maxima)
    tied = [end.matrix for end in maxima if end.value >= best * (1 + 1e-6) - 1e-6]
    return max(tied, key=np.trace)
