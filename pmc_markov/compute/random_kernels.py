"""Random draws inside kernels, from streams named by (seed, index).

A particle or a subject owns its stream, so results do not depend on the order of the work.
The generator is SplitMix64, with its state on the stack.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.jit import inner
from pmc_markov.compute.versions import cgutils
from pmc_markov.core.types import Seed

SEEDS = 2**52  # seeds lie below this, so a float holds one exactly
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXING = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)
LAST_SHIFT = np.uint64(31)


def integer_seed(seed: Seed) -> int:
    """A seed that kernels take, from the kinds that users give."""
    return int(np.random.default_rng(seed).integers(SEEDS))


@intrinsic
def new_stream(context: Any) -> Any:
    """Room for a stream's state in the calling function's frame. Set it with `restart`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.uint64))

    return types.CPointer(types.uint64)(), emit


@inner
def _mix(z: Any) -> Any:
    for shift, factor in MIXING:
        z = (z ^ (z >> shift)) * factor
    return z ^ (z >> LAST_SHIFT)


@inner
def restart(stream: Any, seed: int, index: int) -> None:
    """Move `stream` to the start of the sequence named (seed, index)."""
    stream[0] = _mix(_mix(np.uint64(seed) + GOLDEN) + np.uint64(index) * GOLDEN)


@inner
def uniform(stream: Any) -> float:
    """A draw from the open interval (0, 1)."""
    stream[0] += GOLDEN
    return (np.int64(_mix(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def exponential(stream: Any) -> float:
    """A draw with mean one."""
    return -math.log(uniform(stream))


@inner
def choose(stream: Any, weights: Any, total: float) -> int:
    """An index drawn in proportion to `weights`, which sum to `total`."""
    left, last = uniform(stream) * total, 0
    for index in range(len(weights)):
        if weights[index] > 0.0:
            left, last = left - weights[index], index
            if left < 0.0:
                break
    return last
