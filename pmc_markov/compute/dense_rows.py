"""A quicker path for up to eight cells, where a whole row of a matrix fits in a SIMD register."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.jit import allocating
from pmc_markov.core.types import Array

SIZE = 8
_ROW = ir.VectorType(ir.DoubleType(), SIZE)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """The address of a row of eight, counted from the start of a contiguous array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _ROW.as_pointer()), [row])


def _scaled(builder: Any, vector: Any, k: int, address: Any) -> Any:
    """Element k of a vector, times the row at an address."""
    copies = builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), SIZE)([k] * SIZE))
    return builder.fmul(copies, builder.load(address, align=8), flags=("contract",))


@intrinsic
def _add_product(context: Any, x: Any, t: Any, matrices: Any, first: Any, to: Any) -> Any:
    """x[to] += x[t] @ M, where M is the eight rows of `matrices` from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        before = _address(context, builder, x, *args[:2])
        rows = _address(context, builder, matrices, *args[2:4])
        vector = builder.load(before, align=8)
        after = _address(context, builder, x, args[0], args[4])
        terms = [builder.load(after, align=8)]
        for k in range(SIZE):
            terms.append(_scaled(builder, vector, k, builder.gep(rows, [ir.IntType(64)(k)])))
        while len(terms) > 1:  # as a tree, since each step waits for the last
            terms = [*terms[2:], builder.fadd(*terms[:2], flags=("contract",))]
        builder.store(terms[0], after, align=8)
        return context.get_dummy_value()

    return types.none(x, types.int64, matrices, types.int64, types.int64), emit


@intrinsic
def _add_row(context: Any, sums: Any, row: Any, y: Any, t: Any, scale: Any) -> Any:
    """Add scale * y[t] to a row of `sums`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = _address(context, builder, sums, *args[:2])
        source = _address(context, builder, y, *args[2:4])
        first = builder.insert_element(_ROW(None), args[4], ir.IntType(32)(0))
        product = _scaled(builder, first, 0, source)
        total = builder.fadd(builder.load(target, align=8), product, flags=("contract",))
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.none(sums, types.int64, y, types.int64, types.float64), emit


@allocating
def _padded(x: Array) -> Array:
    wide = np.zeros((len(x), SIZE))
    for t in range(len(x)):
        for s in range(x.shape[1]):
            wide[t, s] = x[t, s]
    return wide


@allocating
def recur(rows: Array, columns: Array, step: Array, values: Array, x: Array, back: int) -> None:
    """Run `sparse_kernels.recur` in place, with each matrix made dense."""
    matrices = np.zeros((len(values), SIZE, SIZE))
    for u in range(len(values)):
        for e in range(len(rows)):
            matrices[u, np.uint64(rows[e]), np.uint64(columns[e])] += values[u, e]
    for b in range(len(x)):
        wide = _padded(x[b])
        for k in range(step.shape[1]):
            t = step.shape[1] - 1 - k if back else k
            _add_product(wide, t + back, matrices, SIZE * step[b, t], t + 1 - back)
        for t in range(len(wide)):
            for s in range(x.shape[2]):
                x[b, t, s] = wide[t, s]


@allocating
def pair(ends: Array, step: Array, x: Array, y: Array, out: Array) -> None:
    """Write `sparse_kernels.pair` into `out`, summing whole rows at a time."""
    sums = np.zeros((len(out), SIZE, SIZE))
    for b in range(len(x)):
        wide = _padded(y[b])
        for t in range(step.shape[1]):
            first = SIZE * step[b, t]
            for s in range(x.shape[2]):
                _add_row(sums, first + s, wide, t + 1, x[b, t, s])
    for u in range(len(out)):
        for e in range(len(ends)):
            out[u, e] = sums[u, np.uint64(ends[e, 0]), np.uint64(ends[e, 1])]
