"""One step of the implicit Radau IIA method of order 5, for stiff equations.

It follows Hairer and Wanner (1996, section IV.8). The three stages solve Z = h A f(y + Z) by
Newton's method. In the eigenvectors of A's inverse, that is one real and one complex linear system.

The states' Jacobian serves for their sensitivities too. It is found by differences, for each
*system*: a stratum alone, or all strata together where people move between them. It need only be
rough, since it decides how fast Newton's method converges and not where.
"""

import numpy as np

from pmc_markov.compartment.kernels.ode.equations import (
    RELATIVE,
    STAGES,
    Equations,
    SolverWork,
    Stretch,
    copy,
    error_ratio,
    slopes,
)
from pmc_markov.compute.jit import inlined, inner
from pmc_markov.core.types import Array

_ROOT = np.sqrt(6)
NODES = np.array([0, (4 - _ROOT) / 10, (4 + _ROOT) / 10, 1, 0, 0, 1])  # 0 for a row with no stage
ORDER = 4  # of the estimate of a step's error, as a power of its length
_ERRORS = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3
_OVERSTATED = 10.0  # that estimate is of a lower order than the step
_DIFFERENCE = 1e-8  # of a state
_MOST_APART = 16  # systems; with more, several are probed at once, which blurs their coupling
_MOST_ITERATIONS, _CONVERGED = 8, 0.3  # the second is a share of the tolerance
_FAILED = 16.0  # the error ratio that is reported for a step that did not converge, which halves it


def _decomposed() -> tuple[Array, Array, Array]:
    """Return the real and one complex eigenvalue of A's inverse, and the maps to and from them."""
    nodes, powers = NODES[1:4, None], np.arange(3)
    collocation = nodes ** (powers + 1) / (powers + 1) @ np.linalg.inv(nodes**powers)
    values, vectors = np.linalg.eig(np.linalg.inv(collocation))
    vectors, kept = vectors / vectors[-1], np.argsort(values.imag)[1:]
    # The third is the conjugate of the second, which therefore counts twice.
    return (
        values[kept],
        np.linalg.inv(vectors)[kept],
        np.array(vectors[:, kept] * [1, 2], order="C"),
    )


_EIGENVALUES, _TO_EIGEN, _FROM_EIGEN = _decomposed()


@inlined
def _slot(equations: Equations, system: int, row: int, column: int) -> int:
    """Return where a row of a system lies in `y`: its state in column 0, then its sensitivities."""
    stratum, state = divmod(row, len(equations.carried)) if equations.together > 1 else (0, row)
    within = equations.carried[state] + column - 1 if column else state
    return (system * equations.together + stratum) * equations.slots.width + within


@inlined
def probes(work: SolverWork) -> int:
    """Return how many times the slopes are evaluated for one Jacobian."""
    return min(len(work.jacobian), _MOST_APART) * work.jacobian.shape[1]


@inner
def find_jacobian(stretch: Stretch, work: SolverWork, y: Array, elapsed: float) -> float:
    """Fill in `work.jacobian` at `y`, and return the fastest rate on its diagonal."""
    equations, jacobian, probe, fastest = stretch.equations, work.jacobian, work.error, 0.0
    value, n = np.int64(0), jacobian.shape[1]
    for k in range(probes(work)):
        first, column = divmod(k, n)
        systems, size = range(first, len(jacobian), _MOST_APART), 0.0
        for system in systems:
            i = _slot(equations, system, column, value)
            size = max(size, _DIFFERENCE * (abs(y[i]) + RELATIVE * work.floors[i]))
        copy(probe, y)
        for system in systems:
            probe[_slot(equations, system, column, value)] += size
        slopes(stretch, elapsed, probe)
        for system in systems:
            for row in range(n):
                i = _slot(equations, system, row, value)
                jacobian[system, row, column] = (probe[i] - work.stages[0, i]) / size
            fastest = max(fastest, -jacobian[system, column, column])
    return fastest


@inner
def _invert(shift: complex, jacobian: Array, out: Array) -> None:
    """Set `out` to the inverse of shift * I - jacobian, by Gauss-Jordan elimination.

    The diagonal dominates in a system of flows. Pivoting would only mix large states into tiny
    ones.
    """
    n = len(out)
    for i in range(n):
        for j in range(n):
            out[i, j] = -jacobian[i, j]
        out[i, i] += shift
    for k in range(n):
        pivot = out[k, k].conjugate() * (1 / (out[k, k].real ** 2 + out[k, k].imag ** 2))
        out[k, k] = 1.0
        for j in range(n):
            out[k, j] *= pivot
        for i in range(n):
            factor = out[i, k]
            if i != k and factor != 0:
                out[i, k] = 0.0
                for j in range(n):
                    out[i, j] -= factor * out[k, j]


@inner
def _multiply(equations: Equations, inverse: Array, vector: Array, out: Array) -> None:
    """Set `out` to `inverse @ vector` in each system, for the states and for each sensitivity."""
    n, value, sensitivity = inverse.shape[1], np.int64(0), np.int64(1)
    for i in range(len(out)):
        out[i] = 0.0
    for system in range(len(inverse)):
        for row in range(n):
            state = np.uint64(_slot(equations, system, row, value))
            first = _slot(equations, system, row, sensitivity)
            for column in range(n):
                factor = inverse[system, row, column]
                if factor != 0:
                    out[state] += (
                        factor * vector[np.uint64(_slot(equations, system, column, value))]
                    )
                    other = _slot(equations, system, column, sensitivity)
                    for p in range(equations.slots.derivatives):
                        out[np.uint64(first + p)] += factor * vector[np.uint64(other + p)]


@inlined
def _increment(unknowns: Array, stage: int, i: int) -> float:
    """Return one entry of a stage's Z, from the unknowns in the eigenvectors' terms."""
    return (_FROM_EIGEN[stage, 0] * unknowns[0, i] + _FROM_EIGEN[stage, 1] * unknowns[1, i]).real


@inlined
def _iterate(stretch: Stretch, work: SolverWork, y: Array, elapsed: float, h: float) -> None:
    """Take one of Newton's steps. Write its size to `work.error`, and the end to `work.stages`."""
    stages, unknowns, residual, change = (
        work.stages,
        work.newton[:2],
        work.newton[2],
        work.newton[3],
    )
    for s in range(3):
        for i in range(len(y)):
            stages[1 + s, i] = y[i] + _increment(unknowns, s, i)
        slopes(stretch, elapsed + NODES[1 + s] * h, stages[1 + s])
    for j in range(2):
        weights, shift = _TO_EIGEN[j], _EIGENVALUES[j] * (1 / h)
        for i in range(len(y)):
            slope = (
                weights[0] * stages[1, i] + weights[1] * stages[2, i] + weights[2] * stages[3, i]
            )
            residual[i] = slope - shift * unknowns[j, i]
        _multiply(stretch.equations, work.inverses[j], residual, change)
        for i in range(len(y)):
            unknowns[j, i] += change[i]
            work.error[i] = abs(change[i].real) + abs(change[i].imag) + (work.error[i] if j else 0)
    for i in range(len(y)):
        stages[STAGES, i] = y[i] + _increment(unknowns, np.int64(2), i)


@inner
def step(
    stretch: Stretch, work: SolverWork, y: Array, elapsed: float, h: float, least: float
) -> float:
    """Try a step of length `h` from `y`, and return its `error_ratio` with floors of `least`.

    `work` must hold the slopes and the Jacobian at `y`. The step fills in `work.stages`.
    """
    equations, stages, newton = stretch.equations, work.stages, work.newton
    for j in range(2):
        for system in range(len(work.jacobian)):
            _invert(_EIGENVALUES[j] * (1 / h), work.jacobian[system], work.inverses[j, system])
        for i in range(len(y)):
            newton[j, i] = 0.0
    before = 0.0
    for iteration in range(_MOST_ITERATIONS + 1):
        if iteration == _MOST_ITERATIONS or before == np.inf:
            return _FAILED
        _iterate(stretch, work, y, elapsed, h)
        size = error_ratio(equations, work, y, least)
        # If each change is a fixed share of the last, this bounds all that are to come.
        if size < _CONVERGED or size * size < _CONVERGED * (before - size) * (iteration > 1):
            break
        before = size
    for i in range(len(y)):
        total = 0.0
        for s in range(3):
            total += _ERRORS[s] * _increment(newton, s, i)
        newton[2, i] = stages[0, i] + total / h
    _multiply(equations, work.inverses[0], newton[2], newton[3])
    for i in range(len(y)):
        work.error[i] = newton[3, i].real
    copy(stages[STAGES - 1], stages[STAGES])
    slopes(stretch, elapsed + h, stages[STAGES - 1])
    return error_ratio(equations, work, y, least) / _OVERSTATED
