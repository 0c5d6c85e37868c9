"""References to records, by which kernels pass many arrays as one pointer.

A *record* is a named tuple of arrays, or of other records. Numba passes one by value, at seven
words for each array. For a large record, that is most of the code that LLVM must then compile. A
reference has the same fields as its record, and exists only inside compiled code.
"""

from llvmlite import ir
from numba import extending, types

from pmc_markov.compute.versions import (
    AttributeTemplate,
    Context,
    CPUContext,
    Intrinsic,
    Signature,
    Values,
    cgutils,
)


class Reference(types.Type):
    """The Numba type of a pointer to a record."""

    def __init__(self, record: types.BaseNamedTuple) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

    @property
    def key(self) -> types.BaseNamedTuple:
        return self.record

    def field(self, name: str) -> types.Type:
        """Return the type of a field. A record within the record is a reference too."""
        kind = self.record[self.record.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


extending.register_model(Reference)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    """Tells Numba the types of a reference's fields."""

    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> types.Type | None:
        return reference.field(name) if name in reference.record.fields else None


@extending.lower_getattr_generic(Reference)
def _read_field(
    context: CPUContext, builder: ir.IRBuilder, reference: Reference, pointer: ir.Value, name: str
) -> ir.Value:
    """Write the instructions that read one field."""
    record = builder.bitcast(pointer, context.get_value_type(reference.record).as_pointer())
    place = cgutils.gep_inbounds(builder, record, 0, reference.record.fields.index(name))
    if isinstance(kind := reference.field(name), Reference):
        return builder.bitcast(place, cgutils.voidptr_t)
    value = builder.load(place)
    # A record never changes, so a loop that writes to its arrays need not read it again.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if context.enable_nrt:
        context.nrt.incref(builder, kind, value)
    return value


@extending.intrinsic
def refer(context: Context, record: types.BaseNamedTuple) -> Intrinsic:
    """Return a reference to a record, which lasts until the calling function returns.

    It does not keep the record's arrays alive. So a function that made them must end with `keep`.
    """

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        pointer = builder.bitcast(cgutils.alloca_once_value(builder, args[0]), cgutils.voidptr_t)
        # No instruction, but LLVM cannot move a read from its result to before the record's store.
        shape = ir.FunctionType(pointer.type, [pointer.type])
        return builder.asm(shape, "", "=r,0,~{memory}", [pointer], side_effect=True)

    return Reference(record)(record), emit


@extending.intrinsic
def keep(context: Context, record: types.BaseNamedTuple) -> Intrinsic:
    """Do nothing, but count as a use of the record, so that its arrays are not freed before."""
    return types.none(record), lambda context, *_: context.get_dummy_value()
