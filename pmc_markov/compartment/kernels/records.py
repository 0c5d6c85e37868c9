"""What the filter's kernels and a model's generated code pass to each other."""

from typing import NamedTuple

from pmc_markov.core.types import Array


class Timeline(NamedTuple):
    """When things happen. A *moment* is (time, dt, columns...); see `program.names`."""

    first_step: Array  # (rows + 1,)
    steps: Array  # (steps, moment)
    moments: Array  # (rows + 1, moment): each row's, and then the start's
    observed: Array  # (rows, columns), with NaN where missing


class Point(NamedTuple):
    """Where generated code runs."""

    theta: Array  # the parameters, and then the constants
    reference: Array
    seed: int
    scoring: (
        float  # 1 to score continuous noise, or 0 to follow its path; see `program.score_gradients`
    )
    moving: bool  # False only draws reports, for states that are given


class Slots(NamedTuple):
    """Where things are in a particle's column of numbers. Its states come first."""

    weight: int  # the log weight, and then its derivatives
    derivatives: int  # how many: that of the parameters, or 0
    theta: int  # its own parameters, and then those on the free scale, where they wander
    width: int


class Cloud(NamedTuple):
    """The particles, in blocks of `WIDTH`. Spare lanes in the last block have no weight."""

    state: Array  # (2, blocks, width, WIDTH): row r is written to side r % 2, from the other
    density: Array  # (blocks, 2 + derivatives, WIDTH): of the row, at the reference and at theta
    parent: Array  # (blocks * WIDTH,): from whom each particle of the next row descends
    faults: Array  # (blocks,)
    size: int
    slots: Slots
