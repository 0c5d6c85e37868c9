"""What the filter's kernels and a model's generated code pass to each other."""

from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array


class Timeline(NamedTuple):
    """When things happen. A *moment* is (time, dt, columns...); see `program.names`.

    A row of `steps`, `moments` or `observed` has each stratum's part in turn.
    """

    first_step: Array  # (rows + 1,)
    steps: Array  # (steps, moment)
    moments: Array  # (rows + 1, moment): each row's, and then the start's
    observed: Array  # (rows, columns), with NaN where missing


class Point(NamedTuple):
    """Where generated code runs."""

    theta: Array  # (strata, parameters and then constants)
    reference: Array
    places: Array  # (strata, parameters): where each one's derivative goes
    matrices: Array  # (matrices, strata, strata)
    seed: int = 0
    scoring: float = 0.0  # 1 to score continuous noise; see `program.score_gradients`
    moving: bool = True  # False only draws reports, for states that are given


# For compiling: it has the types of every point.
ANY_POINT = Point(
    np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0), np.int64), np.zeros((0, 0, 0))
)


class Slots(NamedTuple):
    """Where things are in the column of numbers of one stratum of a particle. States come first."""

    weight: int  # the log weight, and then its derivatives
    derivatives: int  # how many: that of the parameters, or 0
    theta: int  # its own parameters, and then those on the free scale, where they wander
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
