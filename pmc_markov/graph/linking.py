"""Calling a compiled kernel from PyTensor's Numba back end, by symbol.

An ordinary call would copy the kernel into each graph and optimise it again, which takes longer
than most fits. A call by symbol compiles in an instant, and can still be cached.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.jit import source_digest
from pmc_markov.compute.versions import address, cgutils


class Code(NamedTuple):
    """Generated code that a kernel calls. Only its symbol is the same in every process."""

    symbol: str
    address: int


def packed(
    records: Sequence[type[NamedTuple]], items: Sequence[Any], pack: Callable[[Any, Any], Any]
) -> tuple[Any, ...]:
    """Return `items` with its leading runs replaced by `pack(record, run)`, for each record."""
    found, first = [], 0
    for record in records:
        found.append(pack(record, items[first : (first := first + len(record._fields))]))
    return (*found, *items[first:])


def link(
    kernel: Any,
    records: Sequence[type[NamedTuple]],
    inputs: Sequence[tuple[str, int]],
    code: Code | None,
) -> tuple[Callable[..., Any], str]:
    """Return a Numba function that calls `kernel` by its symbol, and a key for caching it.

    The function takes one array for each of `inputs`, which gives their dtypes and numbers of axes.
    The leading arrays are packed into the named tuples `records`, as the kernel's first arguments.
    The address of any `code` is its last. The function returns the kernel's tuple of arrays, or the
    array itself if there is only one.
    """
    arrays = [types.Array(numba.from_dtype(np.dtype(d)), ndim, "C") for d, ndim in inputs]
    arguments = packed(records, arrays, lambda record, x: types.BaseTuple.from_types(x, record))
    if code:
        arguments += (types.int64,)
        binding.add_symbol(code.symbol, code.address)
    target = address(kernel, arguments)
    result = kernel.overloads[arguments].signature.return_type
    identity = f"{kernel.__module__}{kernel.__name__}{arguments}{source_digest(kernel.py_func)}"
    identity += code.symbol if code else ""
    symbol = "pmc_markov_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    binding.add_symbol(symbol, target)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: list[ir.Value]) -> ir.Value:
        """Write the LLVM code that calls the symbol, and that passes on any exception from it."""
        # A read-only array has the layout of a writable one, and kernels never write to inputs.
        kinds = dict(zip(records, arguments, strict=False))
        given = cgutils.unpack_tuple(builder, args[0])
        values = packed(records, given, lambda x, part: context.make_tuple(builder, kinds[x], part))
        if code:
            nothing = ir.FunctionType(ir.VoidType(), [])  # only its address is taken
            function = cgutils.get_or_insert_function(builder.module, nothing, code.symbol)
            values += (builder.ptrtoint(function, ir.IntType(64)),)
        shape = context.call_conv.get_function_type(result, arguments)
        callee = cgutils.get_or_insert_function(builder.module, shape, symbol)
        status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    names = [f"x{position}" for position in range(len(inputs))]
    contiguous = "".join(f"ascontiguousarray({name}), " for name in names)
    only = "[0]" if len(result) == 1 else ""
    scope = {
        "call": intrinsic(lambda context, values: (result(values), emit)),
        "ascontiguousarray": np.ascontiguousarray,
        "__name__": __name__,
    }
    exec(f"def linked({', '.join(names)}): return call(({contiguous})){only}", scope)
    return numba.njit(scope["linked"], no_cpython_wrapper=True, no_cfunc_wrapper=True), symbol
