"""Random draws inside kernels, from streams named by (seed, index).

A particle or a subject owns its stream, so results do not depend on the order of the work.
The generator is SplitMix64, with its state on the stack.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmc_markov.compute.jit import inner
from pmc_markov.core.types import Seed

SEEDS = 2**52  # seeds lie below this, so a float holds one exactly
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner
def restart(stream: Any, seed: int, index: int) -> None:
    """Move `stream` to the start of the sequence named (seed, index)."""
    stream[0] = _mix(_mix(np.uint64(seed) + _GOLDEN) + np.uint64(index) * _GOLDEN)


@inner
def branch(stream: Any, origin: Any, index: int) -> None:
    """Move `stream` to the index-th stretch of 2^24 draws after `origin`.

    It is quicker than `restart`.
    """
    stream[0] = origin + (np.uint64(index) << np.uint64(24)) * _GOLDEN


@inner
def next_uniform(state: Any) -> tuple[Any, float]:
    """A stream's next state, and the draw that `uniform` would give."""
    state += _GOLDEN
    return state, (np.int64(_mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def uniform(stream: Any) -> float:
    """A draw from the open interval (0, 1)."""
    stream[0], u = next_uniform(stream[0])
    return u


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
