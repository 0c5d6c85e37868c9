"""Calling a compiled function by its address.

A driver that is handed an address is compiled once. Handed the function itself, it would be
compiled again for each model.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.versions import cgutils


@intrinsic
def call(context: Any, target: Any, values: Any) -> Any:
    """Call the `address` of a function that returns an integer, with a tuple of its own types."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds, convention = tuple(values), context.call_conv
        shape = convention.get_function_type(types.int64, kinds)
        callee = builder.inttoptr(args[0], shape.as_pointer())
        given = cgutils.unpack_tuple(builder, args[1])
        return convention.call_function(builder, callee, types.int64, kinds, given)[1]

    return types.int64(types.int64, values), emit
