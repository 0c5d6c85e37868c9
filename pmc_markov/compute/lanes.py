"""A Numba type that holds `WIDTH` floats and computes on them all at once.

Each of the floats is a *lane*. A kernel written on `Lanes` reads like the scalar recursion, but
runs `WIDTH` independent problems in SIMD registers. Comparisons give 0 or 1 in each lane. Arrays of
lanes are indexed like any other array. Lanes exist only inside compiled code.
"""

import math
import operator
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import intrinsic, lower_builtin, type_callable
from numba.types import Type

from pmc_markov.compute import versions
from pmc_markov.compute.jit import inner
from pmc_markov.compute.versions import Context, CPUContext, Intrinsic, Signature, Values, cgutils
from pmc_markov.core.types import Array, Lanes

WIDTH = 32
_CACHE_LINE = 64  # bytes
# AVX-512 tests a mask of all the lanes at once. Elsewhere, packing one is slower than folding it.
_FOLDED = WIDTH if versions.HAS_AVX512 else 4
_DOUBLE = ir.DoubleType()
FLOATS = ir.VectorType(_DOUBLE, WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_Emit = Callable[..., ir.Value]  # writes LLVM instructions, given a builder and the operands


class LanesType(Type):
    """The Numba type of a vector of lanes. A float converts to it by filling every lane."""

    def can_convert_from(self, context: Context, other: Type) -> versions.Conversion | None:
        return versions.Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, context: Context, other: Type) -> Type | None:
        return self if isinstance(other, types.Float) else None


LANES = LanesType("Lanes")


@extending.register_model(LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    """Tells Numba to store lanes as an LLVM vector of doubles."""

    def __init__(self, manager: versions.DataModelManager, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, FLOATS)


@extending.lower_cast(types.Float, LanesType)
def _fill(context: CPUContext, b: ir.IRBuilder, source: Type, _: Type, value: ir.Value) -> ir.Value:
    """Write the instructions that convert a float to lanes, by copying it into each."""
    value = context.cast(b, value, source, types.float64)
    first = b.insert_element(FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return b.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(function: Callable[..., Lanes], arity: int, emit: _Emit, result: Type = LANES) -> None:
    """Teach Numba to compile `function` when an argument is lanes, and the rest lanes or floats.

    `emit(builder, *values)` writes its instructions, and `result` is the type that it returns.
    """

    def infer(*args: Type) -> Signature | None:
        known = all(isinstance(arg, LanesType | types.Float) for arg in args)
        return result(*[LANES] * arity) if known and LANES in args else None

    typers = {1: lambda a: infer(a), 2: lambda a, b: infer(a, b), 3: lambda a, b, c: infer(a, b, c)}
    type_callable(function)(lambda context: typers[arity])
    lower_builtin(function, *[LanesType] * arity)(lambda _, b, __, args: emit(b, *args))


def _function(arity: int, emit: _Emit, result: Type = LANES) -> Callable[..., Lanes]:
    """Return a new function of `arity` lanes, which only compiled code can call."""

    def only_in_kernels(*args: Lanes) -> Lanes:
        raise TypeError("Lanes exist only inside kernels.")

    _define(only_in_kernels, arity, emit, result)
    return only_in_kernels


def _llvm(
    builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value, flags: tuple[str, ...] = ()
) -> ir.Value:
    """Write a call of LLVM's built-in function `name` on vectors, and return its result."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    callee = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(callee, args, fastmath=flags)


def _arithmetic(name: str) -> _Emit:
    """Return an emitter of the binary instruction `name`, which may fuse into a multiply-add."""
    return lambda b, x, y: getattr(b, name)(x, y, flags=("contract",))


def _one_or_zero(b: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """Convert a vector of booleans to lanes that hold 1.0 or 0.0."""
    # Without AVX-512, converting the mask would first pack it into bytes, which is slow.
    return b.select(mask, FLOATS([1.0] * WIDTH), FLOATS(None))


def _comparison(symbol: str) -> _Emit:
    """Return an emitter of lanes that hold 1 where `x symbol y` is true, and 0 elsewhere."""
    return lambda b, x, y: _one_or_zero(b, b.fcmp_ordered(symbol, x, y))


def _choose(symbol: str) -> _Emit:
    """Return an emitter of lanes that hold x where `x symbol y` is true, and y elsewhere."""
    return lambda b, x, y: b.select(b.fcmp_ordered(symbol, x, y), x, y)


def _emit_power_of_two(b: ir.IRBuilder, k: ir.Value) -> ir.Value:
    # Adding 2^52 leaves the biased exponent in the low bits, with no conversion instruction.
    biased = b.bitcast(b.fadd(k, FLOATS([2.0**52 + 1023] * WIDTH)), INTEGERS)
    return b.bitcast(b.shl(biased, INTEGERS([52] * WIDTH)), FLOATS)


def _emit_exponent(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Write the instructions that read floor(log2(x)) from the bits of each positive lane."""
    biased = b.lshr(b.bitcast(x, INTEGERS), INTEGERS([52] * WIDTH))
    shifted = b.bitcast(b.or_(biased, INTEGERS([0x4330000000000000] * WIDTH)), FLOATS)
    return b.fsub(shifted, FLOATS([2.0**52 + 1023] * WIDTH))


def _emit_anywhere(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Write the instructions that test whether any lane is neither zero nor NaN."""
    words = b.sext(b.fcmp_ordered("!=", x, FLOATS(None)), INTEGERS)
    while (half := words.type.count // 2) >= _FOLDED:
        places = ir.VectorType(ir.IntType(32), half)
        halves = (places([*range(first, first + half)]) for first in (0, half))
        words = b.or_(*(b.shuffle_vector(words, words, chosen) for chosen in halves))
    bits = b.bitcast(b.icmp_signed("<", words, words.type(None)), ir.IntType(_FOLDED))
    return b.icmp_unsigned("!=", bits, bits.type(0))


def _emit_total(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return _llvm(b, "vector.reduce.fadd", _DOUBLE, _DOUBLE(0.0), x, flags=("reassoc",))


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), 2, _arithmetic(_code))
    _define(getattr(operator, "i" + _name), 2, _arithmetic(_code))
for _name, _code in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define(getattr(operator, _name), 2, _comparison(_code))
_define(operator.ne, 2, lambda b, x, y: _one_or_zero(b, b.fcmp_unordered("!=", x, y)))
_define(operator.neg, 1, lambda b, x: b.fneg(x))
_define(abs, 1, lambda b, x: _llvm(b, "fabs", FLOATS, x))

maximum = _function(2, _choose(">"))  # returns the second argument where either is NaN
minimum = _function(2, _choose("<"))
floor = _function(1, lambda b, x: _llvm(b, "floor", FLOATS, x))
sqrt = _function(1, lambda b, x: _llvm(b, "sqrt", FLOATS, x))
where = _function(3, lambda b, c, x, y: b.select(b.fcmp_ordered("!=", c, FLOATS(None)), x, y))
power_of_two = _function(1, _emit_power_of_two)  # 2^k, for whole k from -1022 to 1023
exponent = _function(1, _emit_exponent)  # floor(log2(x)), for positive x
anywhere = _function(1, _emit_anywhere, types.boolean)  # whether any lane is not zero
total = _function(1, _emit_total, types.float64)  # the sum over the lanes
# The maximum over the lanes, as one float.
largest = _function(1, lambda b, x: _llvm(b, "vector.reduce.fmax", _DOUBLE, x), types.float64)


@intrinsic
def fill(context: Context, value: Type) -> Intrinsic:
    """Return lanes that all hold the float `value`. Lanes are returned as they are."""
    return LANES(value), lambda context, b, _, args: context.cast(b, args[0], value, LANES)


@intrinsic
def align_stack(context: Context) -> Intrinsic:
    """Start the calling function's frame on a cache line.

    Lanes overflow the registers onto the stack. LLVM aligns a frame only for a variable that asks
    for it, so without one their speed depends on where the stack happens to start.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        room = cgutils.alloca_once(builder, ir.IntType(8))
        room.align = _CACHE_LINE
        # No instruction, but a use of the variable that cannot be optimised away.
        builder.asm(ir.FunctionType(ir.VoidType(), [room.type]), "", "r", [room], side_effect=True)
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def unpack(context: Context, value: Type) -> Intrinsic:
    """Copy lanes to the calling function's stack, and return a pointer to the `WIDTH` floats."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        room = cgutils.alloca_once_value(builder, args[0])
        return builder.bitcast(room, _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(LANES), emit


@intrinsic
def pack(context: Context, floats: types.CPointer) -> Intrinsic:
    """Return the `WIDTH` floats at a pointer, such as one from `unpack`, as lanes."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        return builder.load(builder.bitcast(args[0], FLOATS.as_pointer()), align=8)

    return LANES(floats), emit


@intrinsic
def take(context: Context, array: types.Array, places: Type, shift: Type) -> Intrinsic:
    """Return lanes that hold `array.flat[places + shift]`, for a contiguous array of floats.

    `places` holds a whole number in each lane, and `shift` is one integer.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        origin, offsets = builder.gep(data, [args[2]]), builder.fptoui(args[1], INTEGERS)
        result = FLOATS(ir.Undefined)
        for lane in map(ir.IntType(32), range(WIDTH)):
            value = builder.load(builder.gep(origin, [builder.extract_element(offsets, lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return LANES(array, LANES, types.int64), emit


def _view(array: types.Array, result: types.Array) -> Intrinsic | None:
    """Return the intrinsic that views an array as the type `result`, without copying it.

    The view drops or adds a last axis of `WIDTH`. An array that is not C-contiguous gives None,
    which makes Numba refuse the call.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        old = context.make_array(array)(context, builder, args[0])
        new = context.make_array(result)(context, builder)
        size = context.get_abi_sizeof(context.get_data_type(result.dtype))
        shape, strides = (cgutils.unpack_tuple(builder, x) for x in (old.shape, old.strides))
        context.populate_array(
            new,
            data=builder.bitcast(old.data, new.data.type),
            shape=[*shape, cgutils.intp_t(WIDTH)][: result.ndim],
            strides=[*strides, cgutils.intp_t(8)][: result.ndim],
            itemsize=size,
            meminfo=old.meminfo,
        )
        if context.enable_nrt:
            context.nrt.incref(builder, result, versions.array_value(new))
        return versions.array_value(new)

    return (result(array), emit) if array.layout == "C" else None


@intrinsic
def as_lanes(context: Context, array: types.Array) -> Intrinsic | None:
    """View floats of shape (..., WIDTH) as lanes of shape (...)."""
    return _view(array, types.Array(LANES, array.ndim - 1, "C", aligned=False))


@intrinsic
def as_floats(context: Context, array: types.Array) -> Intrinsic | None:
    """View lanes of shape (...) as floats of shape (..., WIDTH)."""
    return _view(array, types.Array(types.float64, array.ndim + 1, "C"))


@intrinsic
def empty(context: Context, shape: types.BaseTuple) -> Intrinsic:
    """Return an uninitialised array of lanes that starts on a cache line.

    The calling function must be compiled by `kernel` or `allocating`, so that it can allocate.
    """
    result = types.Array(LANES, len(shape), "C", aligned=False)

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        given = zip(cgutils.unpack_tuple(builder, args[0]), shape, strict=True)
        lengths = [context.cast(builder, x, kind, types.intp) for x, kind in given]
        strides = [cgutils.intp_t(8 * WIDTH)]
        for length in reversed(lengths):
            strides.insert(0, builder.mul(strides[0], length))
        info = context.nrt.meminfo_alloc_aligned(builder, strides[0], _CACHE_LINE)
        array = context.make_array(result)(context, builder)
        data = builder.bitcast(context.nrt.meminfo_data(builder, info), array.data.type)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides[1:], itemsize=strides[-1], meminfo=info
        )
        return versions.array_value(array)

    return result(shape), emit


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Return zeros that start on a cache line, so that no load of lanes straddles two lines.

    This is for Python code, which makes the array and hands it to a kernel.
    """
    memory = np.zeros(math.prod(shape) + 8)
    skip = -(memory.ctypes.data // 8) % 8
    return memory[skip : skip + math.prod(shape)].reshape(shape)


def side_by_side(rows: Array) -> Array:
    """Rearrange (items, ...) as (blocks, ..., WIDTH), in Python. Spare lanes repeat the last."""
    padded = rows[np.minimum(np.arange(len(rows) + -len(rows) % WIDTH), len(rows) - 1)]
    blocks = padded.reshape(-1, WIDTH, *rows.shape[1:])
    return np.ascontiguousarray(np.moveaxis(blocks, 1, -1), dtype=float)


INVERSE_FACTORIAL = np.array([1 / math.factorial(j) for j in range(166)])
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10


@inner
def exp(x: Lanes) -> Lanes:
    """Return e^x to rounding error. It is zero below -708, and held at e^709 above 709."""
    clipped = minimum(maximum(x, -708.0), 709.0)
    k = floor(clipped * 1.4426950408889634 + 0.5)
    r = clipped - k * _LN2_HIGH - k * _LN2_LOW
    square = r * r  # even and odd terms are summed apart, so that the two sums can overlap
    even = square * INVERSE_FACTORIAL[12] + INVERSE_FACTORIAL[10]
    odd = square * INVERSE_FACTORIAL[13] + INVERSE_FACTORIAL[11]
    for j in range(8, -1, -2):
        even = even * square + INVERSE_FACTORIAL[j]
        odd = odd * square + INVERSE_FACTORIAL[j + 1]
    return where(x < -708.0, 0.0, (even + r * odd) * power_of_two(k))


@inner
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm to rounding error. It is -inf below 1e-300, and for NaN."""
    k = exponent(maximum(x, 1e-300) * 1.4142135623730951)
    mantissa = x * power_of_two(-k)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square = z * z
    series = square * (1.0 / 21) + 1.0 / 19
    for j in range(17, 0, -2):
        series = series * square + 1.0 / j
    return where(x >= 1e-300, k * _LN2_HIGH + (2.0 * z * series + k * _LN2_LOW), -np.inf)
