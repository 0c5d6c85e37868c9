"""Quicker versions of two kernels of `sparse_kernels`, for vectors of up to eight elements.

The matrices are made dense and padded to 8 by 8, so that a whole row fits in a SIMD register.
"""

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numba.types import Type, float64, int64, none

from pmc_markov.compute.jit import allocating
from pmc_markov.compute.versions import Context, CPUContext, Intrinsic, Signature, Values
from pmc_markov.core.types import Array

SIZE = 8
_ROW = ir.VectorType(ir.DoubleType(), SIZE)


def _address(
    context: CPUContext, builder: ir.IRBuilder, kind: Type, array: ir.Value, row: ir.Value
) -> ir.Value:
    """Return a pointer to a row of eight floats, counted from the start of a contiguous array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _ROW.as_pointer()), [row])


def _scaled(builder: ir.IRBuilder, vector: ir.Value, k: int, address: ir.Value) -> ir.Value:
    """Return element k of `vector` times the row of eight floats at `address`."""
    copies = builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), SIZE)([k] * SIZE))
    return builder.fmul(copies, builder.load(address, align=8), flags=("contract",))


@intrinsic
def _add_product(_: Context, x: Type, t: Type, matrices: Type, first: Type, to: Type) -> Intrinsic:
    """Add x[t] @ M to x[to], where M is the eight rows of `matrices` from row `first` on."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        before = _address(context, builder, x, *args[:2])
        rows = _address(context, builder, matrices, *args[2:4])
        vector = builder.load(before, align=8)
        after = _address(context, builder, x, args[0], args[4])
        terms = [builder.load(after, align=8)]
        for k in range(SIZE):
            terms.append(_scaled(builder, vector, k, builder.gep(rows, [ir.IntType(64)(k)])))
        while len(terms) > 1:  # summed as a tree, so that the additions can overlap
            terms = [*terms[2:], builder.fadd(*terms[:2], flags=("contract",))]
        builder.store(terms[0], after, align=8)
        return context.get_dummy_value()

    return none(x, int64, matrices, int64, int64), emit


@intrinsic
def _add_row(_: Context, sums: Type, row: Type, y: Type, t: Type, scale: Type) -> Intrinsic:
    """Add scale * y[t] to a row of `sums`."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        target = _address(context, builder, sums, *args[:2])
        source = _address(context, builder, y, *args[2:4])
        first = builder.insert_element(_ROW(None), args[4], ir.IntType(32)(0))
        product = _scaled(builder, first, 0, source)
        total = builder.fadd(builder.load(target, align=8), product, flags=("contract",))
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return none(sums, int64, y, int64, float64), emit


@allocating
def _padded(x: Array) -> Array:
    """Return a copy of `x` (times, n) that is padded with zeros to the shape (times, 8)."""
    wide = np.zeros((len(x), SIZE))
    for t in range(len(x)):
        for s in range(x.shape[1]):
            wide[t, s] = x[t, s]
    return wide


@allocating
def recur(rows: Array, columns: Array, step: Array, values: Array, x: Array, back: int) -> None:
    """Add x[t] A[t] to x[t + 1] for each t in turn, in place, for `x` shaped (batch, T + 1, n).

    In run b, A[t] holds `values[step[b, t]]` at the positions (`rows`, `columns`). If `back` is 1,
    time runs backwards, and x[t + 1] A[t] is added to x[t].
    """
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
    """Set `out` (matrices, edges) to the sums of x[b, t, i] * y[b, t + 1, j] for each edge (i, j).

    Row u sums over the runs b and steps t with step[b, t] = u. `ends` (edges, 2) lists the edges,
    and `x` and `y` are shaped (batch, T + 1, n). Whole rows are summed at a time.
    """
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
