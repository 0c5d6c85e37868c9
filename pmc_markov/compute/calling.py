"""Calling a compiled function by its address.

A kernel that is handed the address of a model's function is compiled once. If it were handed the
function itself, it would be compiled again for each model.
"""

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.versions import Context, CPUContext, Intrinsic, Signature, Values, cgutils


@intrinsic
def call(context: Context, target: types.Integer, values: types.BaseTuple) -> Intrinsic:
    """Call the Numba function at the address `target`, and return its integer result.

    The address comes from `versions.address`. The tuple `values` holds the arguments, which must
    have exactly the types for which the function was compiled.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        kinds, convention = tuple(values), context.call_conv
        shape = convention.get_function_type(types.int64, kinds)
        callee = builder.inttoptr(args[0], shape.as_pointer())
        given = cgutils.unpack_tuple(builder, args[1])
        return convention.call_function(builder, callee, types.int64, kinds, given)[1]

    return types.int64(types.int64, values), emit


@intrinsic
def call_plain(context: Context, target: types.Integer, values: types.BaseTuple) -> Intrinsic:
    """Call the code at an address from `versions.machine_code`, which returns nothing.

    Each array among the `values` is passed as a pointer to its data, and the rest as integers.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        given = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(values, cgutils.unpack_tuple(builder, args[1]), strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(args[0], shape.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.int64, values), emit
