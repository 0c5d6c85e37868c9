"""The exits from a compartment, drawn for a batch of particles at once.

They are most of a filter's work. One at a time, the search for each count ends at a branch that
the processor cannot predict; in lanes, many searches go on together.
"""

from typing import Any, NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.draws import RECIPROCAL, SMALL_MEAN, binomial_draw
from pmc_markov.compute import lanes, random_kernels
from pmc_markov.compute.jit import allocating, inner
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

SIZE = 4 * WIDTH
# The first rows of a batch are a draw's arguments and its result. Generated code uses the rest.
COUNT, HAZARD, ODDS, DRAWN, FIRST_FREE = range(5)


class Batch(NamedTuple):
    """Room for the values that `SIZE` particles keep across a draw."""

    rows: Array  # (rows, SIZE)
    blocks: Lanes  # the same memory
    streams: Array  # (SIZE,): each particle's random stream


@allocating
def new_batch(rows: int) -> Batch:
    """A batch of zeros."""
    blocks = lanes.empty((rows, SIZE // WIDTH))
    flat = lanes.as_floats(blocks).reshape((rows, SIZE))
    for row in range(rows):
        for i in range(SIZE):
            flat[row, i] = 0.0
    return Batch(flat, blocks, np.zeros(SIZE, np.uint64))


@inner
def _walk(u: Lanes, n: Lanes, odds: Lanes) -> Lanes:
    """Invert binomials. `u` is in units of the mass at zero."""
    mass, total, count, left = lanes.fill(1.0), lanes.fill(1.0), lanes.fill(0.0), n
    for first in range(0, len(RECIPROCAL), 4):
        if lanes.largest(u > total) == 0.0:
            break
        for k in range(4):
            count += u > total
            mass *= left * odds * RECIPROCAL[np.uint64(first + k)]
            total, left = total + mass, left - 1.0
    return lanes.minimum(count, n)


@inner
def draw_exits(batch: Batch, size: int, stream: Any) -> None:
    """How many of COUNT leave under a cumulative HAZARD, whose expm1 is ODDS."""
    rows, blocks, streams = batch
    n, hazard, drawn = rows[COUNT], rows[HAZARD], rows[DRAWN]
    used, large = -(-size // WIDTH), 0
    for i in range(WIDTH * used):
        some = (i < size) & (n[i] > 0) & (hazard[i] > 0)
        small = some & (n[i] * hazard[i] < SMALL_MEAN)
        advanced, u = random_kernels.next_uniform(streams[i])
        streams[i], drawn[i] = (advanced, u) if small else (streams[i], 0.0)
        large += some != small
    for b in range(used):
        u = blocks[DRAWN, b] * lanes.exp(blocks[COUNT, b] * blocks[HAZARD, b])
        blocks[DRAWN, b] = _walk(u, blocks[COUNT, b], blocks[ODDS, b])
    for i in range(size if large else 0):
        if n[i] > 0 and n[i] * hazard[i] >= SMALL_MEAN:
            stream[0] = streams[i]
            drawn[i] = binomial_draw(stream, n[i], 1 / (1 + 1 / rows[ODDS, i]))
            streams[i] = stream[0]
