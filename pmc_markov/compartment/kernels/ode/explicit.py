"""One step of Dormand and Prince's (1980) explicit pair, of orders 5 and 4."""

import numpy as np

from pmc_markov.compartment.kernels.ode.equations import (
    STAGES,
    SolverWork,
    Stretch,
    copy,
    error_ratio,
    slopes,
)
from pmc_markov.compute.jit import inlined
from pmc_markov.core.types import Array

NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
ORDER = 5  # of the estimate of a step's error, as a power of its length
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@inlined
def _combine(y: Array, stages: Array, s: int, h: float) -> None:
    """Write to `stages[s]` the point at which stage s is evaluated."""
    stage = stages[s]
    for i in range(len(y)):
        total = _WEIGHTS[s, 0] * stages[0, i]
        for j in range(1, s):
            total += _WEIGHTS[s, j] * stages[j, i]
        stage[i] = y[i] + h * total


@inlined
def step(
    stretch: Stretch, work: SolverWork, y: Array, elapsed: float, h: float, least: float
) -> float:
    """Try a step of length `h` from `y`, and return its `error_ratio` with floors of `least`.

    `work.stages` must begin with the slopes at `y`. The step fills in its other rows.
    """
    stages, error = work.stages, work.error
    # Written out, so that each sum has a fixed length and runs on vectors.
    _combine(y, stages, np.int64(1), h)
    slopes(stretch, elapsed + NODES[1] * h, stages[1])
    _combine(y, stages, np.int64(2), h)
    slopes(stretch, elapsed + NODES[2] * h, stages[2])
    _combine(y, stages, np.int64(3), h)
    slopes(stretch, elapsed + NODES[3] * h, stages[3])
    _combine(y, stages, np.int64(4), h)
    slopes(stretch, elapsed + NODES[4] * h, stages[4])
    _combine(y, stages, np.int64(5), h)
    slopes(stretch, elapsed + h, stages[5])
    _combine(y, stages, np.int64(6), h)
    copy(stages[STAGES], stages[6])
    slopes(stretch, elapsed + h, stages[6])
    for i in range(len(y)):
        total = _ERRORS[0] * stages[0, i]
        for s in range(2, STAGES):
            total += _ERRORS[s] * stages[s, i]
        error[i] = h * total
    return error_ratio(stretch.equations, work, y, least)
