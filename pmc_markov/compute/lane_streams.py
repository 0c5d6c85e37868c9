"""Random streams for SIMD lanes: the SplitMix64 generator, run `WIDTH` times at once.

A *lane* is one of the `WIDTH` independent problems, such as particles, that a vector holds. Each
lane draws from a different *stretch* of 2^24 draws in one random sequence. Only the lanes that want
a draw advance. So a particle's draws never depend on its neighbours', and are those that it would
get alone.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute import random_kernels
from pmc_markov.compute.jit import inlined
from pmc_markov.compute.lanes import FLOATS, INTEGERS, LANES, WIDTH
from pmc_markov.compute.versions import Context, CPUContext, Intrinsic, Signature, Values, cgutils

_STRETCH = int(random_kernels.GOLDEN) << 24  # from one lane's start to the next: 2^24 draws
_ONE = 0x3FF0000000000000  # the bits of 1.0


def _words(*values: int | np.uint64) -> ir.Constant:
    """Return a constant vector of 64-bit integers, from one value or from `WIDTH` values."""
    return INTEGERS([int(value) % 2**64 for value in values] * (WIDTH // len(values)))


@intrinsic
def new_streams(context: Context) -> Intrinsic:
    """Return a pointer to room for the lanes' states, on the calling function's stack.

    The states must be set with `restart` before use.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.bitcast(cgutils.alloca_once(builder, INTEGERS), ir.IntType(64).as_pointer())

    return types.CPointer(types.uint64)(), emit


@intrinsic
def _fan_out(context: Context, streams: types.CPointer, first: types.Integer) -> Intrinsic:
    """Set the state of lane i to the state `first`, advanced by i stretches."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        start = builder.insert_element(INTEGERS(None), args[1], ir.IntType(32)(0))
        each = builder.shuffle_vector(start, start, ir.VectorType(ir.IntType(32), WIDTH)(None))
        states = builder.add(each, _words(*(i * _STRETCH for i in range(WIDTH))))
        builder.store(states, builder.bitcast(args[0], INTEGERS.as_pointer()))
        return context.get_dummy_value()

    return types.none(streams, types.uint64), emit


@inlined
def restart(streams: types.CPointer, seed: int, index: int, first: int) -> None:
    """Move lane i to the start of stretch `first` + i of the sequence named (seed, index)."""
    origin = random_kernels.new_stream()
    random_kernels.restart(origin, seed, index)
    _fan_out(streams, origin[0] + (np.uint64(first) << np.uint64(24)) * random_kernels.GOLDEN)


@intrinsic
def uniform(context: Context, streams: types.CPointer, wanted: types.Type) -> Intrinsic:
    """Return a draw from (0, 1) in each lane. A lane advances only where `wanted` is not zero."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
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
