"""Machine code for the series of exp(B), written for one pattern of arrows.

The series is most of the panel likelihood's arithmetic. A loop over a sparse matrix's entries loads
two numbers for each product. Code that knows the pattern keeps them all in registers, and is
several times faster. It is written straight in LLVM's language, which takes a tenth of a
second, so a new model need not wait for Numba.

Forwards, it sums alpha exp(B) = sum_j a_j / j! up to the degree m, and keeps the *powers* a_j =
alpha B^j. Backwards, it forms Horner's partial sums h_0 = b / m! and h_j = B h_(j-1) + b / (m -
j)!, of which the last is exp(B) b. The derivative of alpha exp(B) b by B[i, k] is then sum_j a_j[i]
h_(m-1-j)[k], with no further products. Those derivatives are the *pairs*.

A *tangent* is a derivative along one direction. The same steps give it, by the product rule.
"""

import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir

from pmc_markov.compute.lanes import INVERSE_FACTORIAL, WIDTH
from pmc_markov.compute.versions import HAS_AVX512, cgutils, machine_code
from pmc_markov.core.types import Array

# The row and the column of each entry, the diagonal first; and whether the series leaves it out.
Pattern = tuple[tuple[int, int, int], ...]

_AT_ONCE = 8 if HAS_AVX512 else 4  # lanes: those of one register
_VECTOR, _INTEGER = ir.VectorType(ir.DoubleType(), _AT_ONCE), ir.IntType(64)
_FACTORS = ir.ArrayType(ir.DoubleType(), len(INVERSE_FACTORIAL))
# A number is its value alone, or its value and then its tangent. Arrays are paired in the same way.
_Number = Sequence[ir.Value]


class _Arrays(NamedTuple):
    """The arrays of lanes that one call reads and writes, in the order of its arguments."""

    matrix: _Number  # (entries,)
    vector: _Number  # (n,): alpha, or b
    powers: _Number  # (degree, n)
    product: _Number  # (n,)
    pairs: _Number  # (entries,)


class _SeriesWriter:
    """Writes the instructions for `_AT_ONCE` lanes, which begin at the lane `first`.

    With tangents, only those are stored, since an earlier call has stored the values.
    """

    def __init__(self, builder: ir.IRBuilder, pattern: Pattern, first: ir.Value) -> None:
        self._builder, self._pattern, self._first = builder, pattern, first
        self._states = range(1 + max(row for row, _, _ in pattern))
        self._entries = [(m, i, k) for m, (i, k, is_idle) in enumerate(pattern) if not is_idle]
        self._active = [i for _, i, k in self._entries if i == k]

    def _place(self, array: ir.Value, row: int, term: ir.Value | None) -> ir.Value:
        b, offset = self._builder, self._builder.add(self._first, _INTEGER(row * WIDTH))
        if term is not None:
            offset = b.add(offset, b.mul(term, _INTEGER(len(self._states) * WIDTH)))
        return b.bitcast(b.gep(array, [offset]), _VECTOR.as_pointer())

    def _read(self, arrays: _Number, count: int, term: ir.Value | None = None) -> list[_Number]:
        """Load so many numbers from the start of an array, or from one `term` of the powers."""
        places = ([self._place(x, row, term) for x in arrays] for row in range(count))
        return [[self._builder.load(place, align=8) for place in parts] for parts in places]

    def _write(self, arrays: _Number, numbers: list[_Number], term: ir.Value | None = None) -> None:
        for row, number in enumerate(numbers):
            if term is not None and row not in self._active:
                continue
            self._builder.store(number[-1], self._place(arrays[-1], row, term), align=8)

    def _variables(self, numbers: list[_Number]) -> list[_Number]:
        """Return variables that a loop can change, which start at these `numbers`."""
        return [[cgutils.alloca_once_value(self._builder, x) for x in parts] for parts in numbers]

    def _get(self, variables: list[_Number]) -> list[_Number]:
        return [[self._builder.load(x) for x in parts] for parts in variables]

    def _set(self, variables: list[_Number], numbers: list[_Number]) -> None:
        for places, number in zip(variables, numbers, strict=True):
            for place, x in zip(places, number, strict=True):
                self._builder.store(x, place)

    def _inverse_factorial(self, j: ir.Value) -> _Number:
        b, zero = self._builder, ir.IntType(32)(0)
        value = b.load(b.gep(b.module.get_global("inverse_factorial"), [zero, j]))
        alone = b.insert_element(_VECTOR(ir.Undefined), value, zero)
        return [b.shuffle_vector(alone, alone, ir.VectorType(zero.type, _AT_ONCE)(None))]

    def _product(self, x: _Number, y: _Number, plus: _Number | None = None) -> _Number:
        """Return x y + `plus`. If y has no tangent, it is a constant."""
        result = list(plus or [None] * len(x))
        for i, j in [(0, 0), (1, 0), (0, 1)]:
            if i < len(x) and j < len(y):
                term = self._builder.fmul(x[i], y[j], flags=("contract",))
                if result[i + j] is not None:
                    term = self._builder.fadd(result[i + j], term, flags=("contract",))
                result[i + j] = term
        return result

    def forwards(self, arrays: _Arrays, degree: ir.Value) -> None:
        """Write the code that fills in the powers, and alpha exp(B) as the product."""
        matrix = self._read(arrays.matrix, len(self._pattern))
        alpha = self._read(arrays.vector, len(self._states))
        power, total = self._variables(alpha), self._variables(alpha)
        with cgutils.for_range(self._builder, degree) as loop:
            before, after = self._get(power), dict[int, _Number]()
            self._write(arrays.powers, before, loop.index)
            for m, i, k in self._entries:
                after[k] = self._product(before[i], matrix[m], after.get(k))
            factor = self._inverse_factorial(self._builder.add(loop.index, _INTEGER(1)))
            sums = self._get(total)
            for s in self._active:
                self._set(
                    [power[s], total[s]], [after[s], self._product(after[s], factor, sums[s])]
                )
        self._write(arrays.product, self._get(total))

    def backwards(self, arrays: _Arrays, degree: ir.Value) -> None:
        """Write the code that fills in the pairs, and exp(B) b as the product."""
        b, n = self._builder, len(self._states)
        matrix, ahead = self._read(arrays.matrix, len(self._pattern)), self._read(arrays.vector, n)
        left = {i for i, k, _ in self._pattern if i != k}  # an absorbing row needs no pair

        def scaled(j: ir.Value) -> list[_Number]:
            factor = self._inverse_factorial(j)
            return [self._product(x, factor) for x in ahead]

        horner = self._variables(scaled(degree))
        pairs = self._variables([[_VECTOR(None)] * len(x) for x in matrix])
        with cgutils.for_range(b, degree) as loop:
            j = b.sub(b.sub(degree, loop.index), _INTEGER(1))
            before, after = self._get(horner), scaled(j)
            power, sums = self._read(arrays.powers, n, j), self._get(pairs)
            for m, i, k in self._entries:
                after[i] = self._product(before[k], matrix[m], after[i])
                sums[m] = self._product(power[i], before[k], sums[m]) if i in left else sums[m]
            self._set(horner, after)
            self._set(pairs, sums)
        self._write(arrays.product, self._get(horner))
        self._write(arrays.pairs, self._get(pairs))


@functools.cache
def series_code(pattern: Pattern) -> int:
    """Return the address of the code for matrices with this pattern. It lasts for this process.

    The code takes three integers: 1 to go backwards, 1 for tangents, and the degree. Then it takes
    the `_Arrays` of the values, and those of the tangents.
    """
    module, count = ir.Module(), len(_Arrays._fields)
    factors = ir.GlobalVariable(module, _FACTORS, "inverse_factorial")
    factors.initializer, factors.global_constant = _FACTORS(INVERSE_FACTORIAL.tolist()), True
    factors.linkage = "private"
    kinds = [_INTEGER] * 3 + [ir.DoubleType().as_pointer()] * 2 * count
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name_of(pattern))
    b = ir.IRBuilder(function.append_basic_block())
    is_backwards, has_tangents, degree, *pointers = function.args
    task = b.add(is_backwards, b.mul(has_tangents, _INTEGER(2)))
    for parts in (1, 2):
        arrays = _Arrays(*(pointers[k::count][:parts] for k in range(count)))
        for direction, write in enumerate([_SeriesWriter.forwards, _SeriesWriter.backwards]):
            with (
                b.if_then(b.icmp_signed("==", task, _INTEGER(direction + 2 * (parts - 1)))),
                cgutils.for_range(b, _INTEGER(WIDTH // _AT_ONCE)) as loop,
            ):
                write(
                    _SeriesWriter(b, pattern, b.mul(loop.index, _INTEGER(_AT_ONCE))), arrays, degree
                )
    b.ret_void()
    return machine_code(function)


def pattern_of(sparse: Array) -> Pattern:
    """Return the pattern of a `Layout.sparse`."""
    return tuple(map(tuple, sparse[[0, 1, 3]].T.tolist()))


def name_of(pattern: Pattern) -> str:
    """Return the symbol of a pattern's code, which is the same in every process."""
    return "pmc_markov_series_" + hashlib.sha256(repr(pattern).encode()).hexdigest()[:32]
