"""The base of every Op: a kernel, its shapes and its derivative, on all three back ends."""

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
from pmc_markov.graph.linking import link
from pmc_markov.graph.types import Tensor

_SERIAL = itertools.count()


def as_data(arrays: Sequence[Array]) -> list[Tensor]:
    """Arrays as shared variables, so that one compiled graph serves every data set."""
    # nutpie wants a different name for each.
    return [pytensor.shared(array, f"data{next(_SERIAL)}", borrow=True) for array in arrays]


def checked(x: Tensor, message: str, *conditions: Tensor) -> Tensor:
    """`x`, once the conditions hold. PyTensor 2 can vectorize only one at a time."""
    for condition in conditions:
        x = Assert(message)(x, condition)
    return x


class KernelOp(Op):
    """An Op that calls a kernel. Subclasses set the attributes and define `shapes` and `vjp`.

    The inputs are the fields of `record`, if there is one, and then the kernel's other arguments.
    Each is a float or integer array of at least one axis. The kernel returns a tuple of float
    arrays. An Op holds no arrays or compiled code, so it pickles.
    """

    __props__: tuple[str, ...] = ()
    record: ClassVar[Any] = None
    is_likelihood: ClassVar[bool] = False  # so that `laplace` knows a potential for data
    output_ndims: ClassVar[tuple[int, ...]]

    def kernel(self) -> Any:
        """The compiled function."""
        raise NotImplementedError

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        """The outputs' shapes from the inputs'. It must serve for ints and for tensors."""
        raise NotImplementedError

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        """Cotangents of the inputs after the record, given `bars` for the outputs.

        An output that nothing uses has the cotangent None. Return None for an input that is data.
        """
        raise NotImplementedError(f"{self} has no derivative.")

    @property
    def fields(self) -> int:
        """How many leading inputs belong to the record."""
        return len(self.record._fields) if self.record else 0

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        tensors = [x.astype("float64" if x.dtype.startswith("f") else "int64") for x in tensors]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * n) for n in self.output_ndims]
        return Apply(self, tensors, outputs)

    def call(self, *arrays: Any) -> tuple[Array, ...]:
        """Run the kernel on arrays."""
        ready = [x if x.flags.carray else np.array(x, order="C") for x in map(np.asarray, arrays)]
        if self.record:
            return self.kernel()(self.record(*ready[: self.fields]), *ready[self.fields :])
        return self.kernel()(*ready)

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        for cell, value in zip(storage, self.call(*inputs), strict=True):
            cell[0] = value

    def infer_shape(self, *args: Any) -> Any:
        return self.shapes(*args[-1])  # PyTensor 2 and 3 differ in what comes before

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [
            [position >= self.fields and x.dtype == "float64"] * len(node.outputs)
            for position, x in enumerate(node.inputs)
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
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

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return self.pullback(inputs, outputs, cotangents)  # PyTensor 2's name


class PythonOp(Op):
    """An Op that calls Python on every back end but JAX. Subclasses define `compute`."""

    def compute(self, *arrays: Any) -> list[Array]:
        """The outputs."""
        raise NotImplementedError

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        for cell, value in zip(storage, self.compute(*map(np.asarray, inputs)), strict=True):
            cell[0] = value

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return self.pullback(inputs, outputs, cotangents)

    def __str__(self) -> str:
        return type(self).__name__


@register_funcify_and_cache_key(PythonOp)
def python_dispatch(op: PythonOp, node: Any, **kwargs: Any) -> tuple[Any, None]:
    with ignoring("Numba will use object mode"):  # which is the design
        return generate_fallback_impl(op, node), None


@register_funcify_and_cache_key(KernelOp)
def _numba_dispatch(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Any, str]:
    return link(op.kernel(), op.record, [(x.dtype, x.ndim) for x in node.inputs])


def _jax_dispatch(op: KernelOp, node: Any, **kwargs: Any) -> Callable[..., Any]:
    """A callback to the kernel. Its derivative rule is the Op's own `vjp`, converted."""
    import jax
    from jax.custom_derivatives import SymbolicZero
    from pytensor.compile.mode import JAX
    from pytensor.link.jax.dispatch import jax_funcify

    def run(*arrays: Any) -> tuple[Any, ...]:
        shapes = op.shapes(*[x.shape for x in arrays])
        results = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
        # JAX's 64-bit setting is by thread, so a callback can be handed narrowed arrays.
        words = [jax.lax.bitcast_convert_type(x, np.uint32) for x in arrays]
        dtypes = [x.dtype for x in node.inputs]

        def callback(*given: Any) -> tuple[Array, ...]:
            pairs = zip(given, dtypes, strict=True)
            outputs = op.call(*[np.array(x, order="C").view(d)[..., 0] for x, d in pairs])
            return tuple(x[..., None].view(np.uint32) for x in outputs)

        packed = tuple(jax.ShapeDtypeStruct((*r.shape, 2), np.uint32) for r in results)
        outputs = jax.pure_callback(callback, packed, *words, vmap_method="sequential")
        return tuple(jax.lax.bitcast_convert_type(x, np.float64) for x in outputs)

    def forward(*primals: Any) -> Any:
        arrays = [primal.value for primal in primals]
        outputs = function(*arrays)
        return outputs, (arrays, outputs)

    def backward(saved: Any, cotangents: Any) -> tuple[Any, ...]:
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

    def converted(*arrays: Any) -> Any:
        pairs = zip(arrays, node.inputs, strict=True)
        outputs = function(*[jax.numpy.asarray(x, dtype=like.dtype) for x, like in pairs])
        return outputs[0] if len(outputs) == 1 else outputs

    return converted


# Importing JAX takes a second and makes forking unsafe, so wait until PyTensor does it.
after_import(
    "pytensor.link.jax.dispatch",
    lambda module: module.jax_funcify.register(KernelOp)(_jax_dispatch),
)
