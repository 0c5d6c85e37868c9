"""The records that the filter's kernels and a model's generated code pass to each other.

Particles come in *blocks* of `WIDTH`, one in each SIMD *lane*. Each has a *column* of numbers for
each stratum, whose entries are *slots*. The *reference* is the parameter point at which draws are
made, when the filter reweights them to another point, `theta`. A *report* is an observed column of
the data.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array


class Timeline(NamedTuple):
    """The times of the steps and of the data's rows, with the observed values.

    A *moment* is the vector (time, dt, columns...) that a step or a row gives to generated code. A
    row of `steps`, `moments` or `observed` has each stratum's part in turn.
    """

    first_step: Array  # (rows + 1,): the first of the steps that lead up to each row
    steps: Array  # (steps, moment)
    moments: Array  # (rows + 1, moment): each row's, and then the start's
    observed: Array  # (rows, columns), with NaN where missing


class Point(NamedTuple):
    """The parameters, constants and seed with which generated code runs."""

    theta: Array  # (strata, parameters and then constants)
    reference: Array  # shaped like `theta`
    places: Array  # (strata, parameters): where each one's derivative goes
    matrices: Array  # (matrices, strata, strata)
    seed: int = 0
    scoring: float = 0.0  # 1 to score continuous noise; see `program.score_gradients`
    moving: bool = True  # False only draws reports, for states that are given


# An empty point, used for compiling: Numba gives it the same type as every real one.
ANY_POINT = Point(
    np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0), np.int64), np.zeros((0, 0, 0))
)


class Slots(NamedTuple):
    """The layout of a particle's column of numbers in one stratum. The states come first."""

    weight: int  # the log weight, and then its derivatives
    derivatives: int  # how many: the number of parameters, or 0
    theta: int  # in iterated filtering: the particle's parameters, then their unconstrained values
    width: int
    reports: int  # the width of its column of densities, or of drawn reports
    shown: int  # how many states have their means taken


class Cloud(NamedTuple):
    """The particles, in blocks of `WIDTH`. Spare lanes in the last block have no weight.

    A *part* is what is resampled as one: all the strata together, or else each alone.
    """

    state: Array  # (2, blocks, strata * width, WIDTH): row r is written to side r % 2
    density: Array  # (blocks, strata * reports, WIDTH): at the reference, at theta, its derivatives
    parent: Array  # (parts, blocks * WIDTH): from whom each particle of the next row descends
    faults: Array  # (blocks,)
    size: int
    slots: Slots
