"""The base classes of the package's Ops, and their support on the C, Numba and JAX back ends.

A *kernel* is a function on arrays that Numba has compiled. A `KernelOp` wraps one, and adds its
output shapes and its derivative. A `PythonOp` wraps plain Python. A *record* is a named tuple of
arrays that a kernel takes before its other arguments. A *bar* is a cotangent: the gradient of the
cost with respect to an output.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    register_funcify_and_cache_key,
)
from pytensor.raise_op import Assert

from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array
from pmc_markov.graph.import_hook import after_import
from pmc_markov.graph.linking import Code, link, packed
from pmc_markov.graph.types import Shape, Tensor, TensorLike

Tensors = Sequence[Tensor]
Kernel = Callable[..., tuple[Array, ...]]
_SERIAL = itertools.count()


def as_data(arrays: Sequence[Array]) -> list[Tensor]:
    """Return the arrays as shared variables, so that one compiled graph serves every data set."""
    # nutpie wants a different name for each.
    return [pytensor.shared(array, f"data{next(_SERIAL)}", borrow=True) for array in arrays]


def checked(x: Tensor, message: str, *conditions: Tensor) -> Tensor:
    """Return `x`, with assertions that raise `message` at run time unless every condition holds.

    Each condition has a separate `Assert`, since PyTensor 2 can vectorise only one at a time.
    """
    for condition in conditions:
        x = Assert(message)(x, condition)
    return x


class KernelOp(Op):
    """An Op that calls a kernel. Subclasses set the attributes and define `shapes` and `vjp`.

    The inputs are the fields of any `records`, and then the kernel's other arguments.
    Each is a float or integer array of at least one axis. The kernel returns a tuple of float
    arrays. An Op holds no arrays or compiled code, so it pickles.
    """

    __props__: tuple[str, ...] = ()
    records: ClassVar[tuple[Any, ...]] = ()
    is_likelihood: ClassVar[bool] = False  # tells `laplace` that a potential holds data
    output_ndims: ClassVar[tuple[int, ...]]

    def kernel(self) -> Kernel:
        """Return the compiled function that this Op calls."""
        raise NotImplementedError

    def code(self) -> Code | None:
        """Return any generated code whose address the kernel takes as its last argument."""
        return None

    def shapes(self, *shapes: Shape) -> list[Shape]:
        """Return each output's shape, given each input's. Lengths may be ints or tensors."""
        raise NotImplementedError

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        """Return the cotangent of each input after the records, given `bars` for the outputs.

        The bar of an output that nothing uses is None. Return None for an input that is data.
        """
        raise NotImplementedError(f"{self} has no derivative.")

    @property
    def fields(self) -> int:
        """How many leading inputs belong to the records."""
        return sum(len(record._fields) for record in self.records)

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        tensors = [x.astype("float64" if x.dtype.startswith("f") else "int64") for x in tensors]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * n) for n in self.output_ndims]
        return Apply(self, tensors, outputs)

    def call(self, *arrays: Array) -> tuple[Array, ...]:
        """Run the kernel on NumPy arrays, one for each input of the Op, and return its outputs."""
        ready = [x if x.flags.carray else np.array(x, order="C") for x in map(np.asarray, arrays)]
        given, code = packed(self.records, ready, tuple.__new__), self.code()
        return self.kernel()(*given, code.address) if code else self.kernel()(*given)

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array | None]]) -> None:
        for cell, value in zip(storage, self.call(*inputs), strict=True):
            cell[0] = value

    def infer_shape(self, *args: Any) -> list[Shape]:
        return self.shapes(*args[-1])  # PyTensor 2 and 3 differ in what comes before

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Tell PyTensor that gradients reach only the float inputs outside the records."""
        return [
            [position >= self.fields and x.dtype == "float64"] * len(node.outputs)
            for position, x in enumerate(node.inputs)
        ]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        """Return each input's cotangent from `vjp`, or PyTensor's marker where it has none."""
        bars = [None if isinstance(bar.type, DisconnectedType) else bar for bar in cotangents]
        results = [None] * self.fields + self.vjp(list(inputs), list(outputs), bars)
        for position, x in enumerate(inputs):
            if position < self.fields or x.dtype != "float64":
                results[position] = DisconnectedType()()
            elif results[position] is None:
                results[position] = grad_not_implemented(self, position, x)
            else:
                results[position] = pt.specify_shape(results[position], x.type.shape)
        return results

    def L_op(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        return self.pullback(inputs, outputs, cotangents)  # PyTensor 2's name


class PythonOp(Op):
    """An Op that calls Python on every back end but JAX. Subclasses define `compute`."""

    def compute(self, *arrays: Any) -> list[Array]:
        """Return an array for each output, given an array for each input."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array | None]]) -> None:
        for cell, value in zip(storage, self.compute(*map(np.asarray, inputs)), strict=True):
            cell[0] = value

    def L_op(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        return self.pullback(inputs, outputs, cotangents)

    def __str__(self) -> str:
        return type(self).__name__


@register_funcify_and_cache_key(PythonOp)
def python_dispatch(op: PythonOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], None]:
    """Return a Numba function that runs the Op in object mode, and no key, so it is not cached."""
    with ignoring("Numba will use object mode"):  # which is the design
        return generate_fallback_impl(op, node), None


@register_funcify_and_cache_key(KernelOp)
def _numba_dispatch(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    """Return a Numba function that calls the Op's kernel by symbol, and a key for caching it."""
    return link(op.kernel(), op.records, [(x.dtype, x.ndim) for x in node.inputs], op.code())


def _jax_dispatch(op: KernelOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    """Return a JAX function that calls back to the kernel. Its derivative is the Op's `vjp`."""
    import jax
    from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
    from pytensor.compile.mode import JAX
    from pytensor.link.jax.dispatch import jax_funcify

    def run(*arrays: jax.Array) -> tuple[jax.Array, ...]:
        """Call the kernel from JAX, passing each 64-bit number as two 32-bit words."""
        shapes = op.shapes(*[x.shape for x in arrays])
        results = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
        # JAX's 64-bit setting is by thread, so a callback can be handed narrowed arrays.
        words = [jax.lax.bitcast_convert_type(x, np.uint32) for x in arrays]
        dtypes = [x.dtype for x in node.inputs]

        def callback(*given: jax.Array) -> tuple[Array, ...]:
            pairs = zip(given, dtypes, strict=True)
            outputs = op.call(*[np.array(x, order="C").view(d)[..., 0] for x, d in pairs])
            return tuple(x[..., None].view(np.uint32) for x in outputs)

        packed = tuple(jax.ShapeDtypeStruct((*r.shape, 2), np.uint32) for r in results)
        outputs = jax.pure_callback(callback, packed, *words, vmap_method="sequential")
        return tuple(jax.lax.bitcast_convert_type(x, np.float64) for x in outputs)

    def forward(*primals: CustomVJPPrimal) -> tuple[Any, ...]:
        arrays = [primal.value for primal in primals]
        outputs = function(*arrays)
        return outputs, (arrays, outputs)

    def backward(saved: Any, cotangents: Sequence[jax.Array]) -> tuple[Any, ...]:
        """Build the Op's `vjp` as a PyTensor graph, convert it to JAX, and evaluate it."""
        inputs, outputs = ([x.type() for x in xs] for xs in (node.inputs, node.outputs))
        used = [not isinstance(bar, SymbolicZero) for bar in cotangents]
        bars = [x.type() if use else None for x, use in zip(outputs, used, strict=True)]
        results = [None] * op.fields + op.vjp(inputs, outputs, bars)
        graph = FunctionGraph(
            [*inputs, *outputs, *(bar for bar in bars if bar is not None)],
            [result for result in results if result is not None],
        )
        JAX.optimizer.rewrite(graph)
        given = [bar for bar, use in zip(cotangents, used, strict=True) if use]
        values = iter(jax_funcify(graph)(*saved[0], *saved[1], *given))
        return tuple(None if result is None else next(values) for result in results)

    function = jax.custom_vjp(run)
    function.defvjp(forward, backward, symbolic_zeros=True)

    def converted(*arrays: jax.Array) -> jax.Array | Sequence[jax.Array]:
        pairs = zip(arrays, node.inputs, strict=True)
        outputs = function(*[jax.numpy.asarray(x, dtype=like.dtype) for x, like in pairs])
        return outputs[0] if len(outputs) == 1 else outputs

    return converted


# Importing JAX takes a second and makes forking unsafe, so wait until PyTensor does it.
after_import(
    "pytensor.link.jax.dispatch",
    lambda module: module.jax_funcify.register(KernelOp)(_jax_dispatch),
)
