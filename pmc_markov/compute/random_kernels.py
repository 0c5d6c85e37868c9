"""Random draws inside kernels, from streams that are named by (seed, index).

Each particle or subject has a separate stream, so results do not depend on the order of the work.
The generator is SplitMix64, and a *stream* is a pointer to its 64-bit state on the stack.
"""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.jit import inner
from pmc_markov.compute.versions import Context, CPUContext, Intrinsic, Signature, Values, cgutils
from pmc_markov.core.types import Array, Seed

SEEDS = 2**52  # seeds lie below this, so a float holds one exactly
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXING = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)
LAST_SHIFT = np.uint64(31)


def integer_seed(seed: Seed) -> int:
    """Return an integer seed for kernels, drawn from a user's seed or generator."""
    return int(np.random.default_rng(seed).integers(SEEDS))


@intrinsic
def new_stream(context: Context) -> Intrinsic:
    """Return a pointer to room for a stream's state, on the calling function's stack.

    The state must be set with `restart` before use.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return cgutils.alloca_once(builder, context.get_value_type(types.uint64))

    return types.CPointer(types.uint64)(), emit


@inner
def _mix(z: np.uint64) -> np.uint64:
    """Return the 64 bits of `z`, scrambled by SplitMix64's output function."""
    for shift, factor in MIXING:
        z = (z ^ (z >> shift)) * factor
    return z ^ (z >> LAST_SHIFT)


@inner
def restart(stream: types.CPointer, seed: int, index: int) -> None:
    """Move `stream` to the start of the sequence named (seed, index)."""
    stream[0] = _mix(_mix(np.uint64(seed) + GOLDEN) + np.uint64(index) * GOLDEN)


@inner
def uniform(stream: types.CPointer) -> float:
    """Return a uniform draw from the open interval (0, 1)."""
    stream[0] += GOLDEN
    return (np.int64(_mix(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def exponential(stream: types.CPointer) -> float:
    """Return an exponential draw with mean one."""
    return -math.log(uniform(stream))


@inner
def choose(stream: types.CPointer, weights: Array, total: float) -> int:
    """Return an index drawn in proportion to `weights`, which sum to `total`."""
    left, last = uniform(stream) * total, 0
    for index in range(len(weights)):
        if weights[index] > 0.0:
            left, last = left - weights[index], index
            if left < 0.0:
                break
    return last
