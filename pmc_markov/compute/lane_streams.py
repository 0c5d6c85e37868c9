"""A random stream for each lane: the generator of `random_kernels`, many at a time.

Only the lanes that want a draw move on. So a particle's draws never depend on its neighbours', and
are those that it would get alone.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute import random_kernels
from pmc_markov.compute.jit import inlined
from pmc_markov.compute.lanes import FLOATS, INTEGERS, LANES, WIDTH
from pmc_markov.compute.versions import cgutils

_STRETCH = int(random_kernels.GOLDEN) << 24  # from one lane's start to the next: 2^24 draws
_ONE = 0x3FF0000000000000  # the bits of 1.0


def _words(*values: Any) -> Any:
    """Constant lanes of 64 bits, from one value or from `WIDTH`."""
    return INTEGERS([int(value) % 2**64 for value in values] * (WIDTH // len(values)))


@intrinsic
def new_streams(context: Any) -> Any:
    """Room for the streams' states in the calling function's frame. Set them with `restart`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once(builder, INTEGERS), ir.IntType(64).as_pointer())

    return types.CPointer(types.uint64)(), emit


@intrinsic
def _fan_out(context: Any, streams: Any, first: Any) -> Any:
    """Give lane i the state `first`, moved on by i stretches."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = builder.insert_element(INTEGERS(None), args[1], ir.IntType(32)(0))
        each = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)(None))
        states = builder.add(each, _words(*(i * _STRETCH for i in range(WIDTH))))
        builder.store(states, builder.bitcast(args[0], INTEGERS.as_pointer()))
        return context.get_dummy_value()

    return types.none(streams, types.uint64), emit


@inlined
def restart(streams: Any, seed: int, index: int, first: int) -> None:
    """Move the lanes to the stretches from `first` on, of the sequence named (seed, index)."""
    origin = random_kernels.new_stream()
    random_kernels.restart(origin, seed, index)
    _fan_out(streams, origin[0] + (np.uint64(first) << np.uint64(24)) * random_kernels.GOLDEN)


@intrinsic
def uniform(context: Any, streams: Any, wanted: Any) -> Any:
    """Draws from the open interval (0, 1). A lane moves on only where `wanted` is not zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(args[0], INTEGERS.as_pointer())
        before = builder.load(place)
        z = builder.add(before, _words(random_kernels.GOLDEN))
        moving = builder.fcmp_ordered("!=", args[1], FLOATS(None))
        builder.store(builder.select(moving, z, before), place)
        for shift, factor in random_kernels.MIXING:
            z = builder.mul(builder.xor(z, builder.lshr(z, _words(shift))), _words(factor))
        z = builder.xor(z, builder.lshr(z, _words(random_kernels.LAST_SHIFT)))
        # The top 52 bits become the fraction of a float in [1, 2), with no conversion.
        bits = builder.or_(builder.lshr(z, _words(12)), _words(_ONE))
        return builder.fsub(builder.bitcast(bits, FLOATS), FLOATS([1 - 2.0**-53] * WIDTH))

    return LANES(streams, LANES), emit
