"""PyMC variables whose log density and random draws come from compiled kernels.

A model family describes its distribution in a `Law`. `variable` makes a random variable of that, as
a `.dist()` would, and `register` adds the variable to the current model. A *batch* is any leading
axes that parameters have beyond those which the law needs.
"""

import functools
import types
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.printing import str_for_dist
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.tensor.random.utils import normalize_size_param

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.op import PythonOp
from pmc_markov.graph.types import Dims, Length, Shape, Size, Tensor, TensorLike
from pmc_markov.graph.versions import double_precision, pm, random_draw


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution over arrays shaped like `typical`, whose last axis is one observation.

    The axes before that, such as subjects, are independent, but fixed by the data. Parameters may
    have further leading axes, for a batch.
    """

    title: str
    typical: Array  # a value that is possible
    ndims: tuple[int, ...]  # of each parameter, without a batch
    density: Callable[..., Tensor]  # of (value, *parameters), which may both be batches
    draw: Callable[..., Array]  # of (seed, *parameters), as arrays, for one member of a batch
    dims: Mapping[str, Iterable[Hashable]]  # the labels of the value's axes


class _DrawOp(PythonOp):
    """An Op that draws one value of a law for each seed. Parameters broadcast against the seeds."""

    def __init__(self, law: Law) -> None:
        self.law = law

    def make_node(self, seeds: Tensor, *params: Tensor) -> Apply:
        shape = (*seeds.type.shape, *self.law.typical.shape)
        return Apply(self, [seeds, *params], [pt.tensor(dtype=self.law.typical.dtype, shape=shape)])

    def infer_shape(self, *args: Any) -> list[Shape]:
        return [(*args[-1][0], *self.law.typical.shape)]

    def compute(self, seeds: Array, *params: Array) -> list[Array]:
        law = self.law
        whole = [
            np.broadcast_to(x, seeds.shape + x.shape[x.ndim - ndim :])
            for x, ndim in zip(params, law.ndims, strict=True)
        ]
        result = np.empty(seeds.shape + law.typical.shape, law.typical.dtype)
        for index in np.ndindex(seeds.shape):
            result[index] = law.draw(int(seeds[index]), *(np.array(x[index]) for x in whole))
        return [result]


class KernelRV(SymbolicRandomVariable):
    """The Op of a variable with a `Law`. Its inputs are a generator, a size and the parameters."""

    @functools.cached_property
    def law(self) -> Law:
        """The variable's law, read from the inner graph, as some copies of an Op keep no more."""
        return next(node.op.law for node in self.fgraph.apply_nodes if isinstance(node.op, _DrawOp))

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.law.title, rf"\operatorname{{{self.law.title}}}"

    def rv_op(self, *params: TensorLike, size: Size | None = None, rng: Variable = None) -> Tensor:
        """Return a new variable of this law with other inputs, as PyMC needs to resize one."""
        return variable(self.law, *params, size=size, rng=rng)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Map the node's random generator to its next state, so that successive draws differ."""
        return {node.inputs[0]: node.outputs[0]}


def _batch_shape(law: Law, params: Sequence[Tensor], size: Tensor) -> list[Length]:
    """Return the shape of the batch, which is the variable's shape before the axes of the law.

    It is the start of `size` if that is given, and otherwise what the parameters' batches broadcast
    to.
    """
    fixed = law.typical.shape[:-1]
    if rv_size_is_none(size):
        cores = zip(params, law.ndims, strict=True)
        return list(
            pt.broadcast_shape(
                *(tuple(x.shape)[: x.ndim - n] for x, n in cores), arrays_are_shapes=True
            )
        )
    return [size[k] for k in range(size.type.shape[0] - len(fixed))]


def variable(law: Law, *params: Tensor, size: Any = None, rng: Variable = None) -> Tensor:
    """Return a random variable of this law that is in no model, as a `.dist()` does.

    Its shape is (*batch, *law.typical.shape). As in PyMC, `size` leaves out the last axis, so it
    must end with `law.typical.shape[:-1]`.
    """
    tensors = [pt.as_tensor_variable(x) for x in params]
    size, fixed = normalize_size_param(size), law.typical.shape[:-1]
    if not rv_size_is_none(size):
        given = pt.empty(size).type.shape
        ends = zip(given[::-1], fixed[::-1], strict=False)
        if len(given) < len(fixed) or any(asked not in (None, needed) for asked, needed in ends):
            raise ModelError(
                f"The data fix the shape of a {law.title} to end in {law.typical.shape}, so its "
                f"size cannot be {given}. For a mixture, give pm.Mixture a list of components."
            )
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    inputs = [rng.type(), size.type(), *(x.type() for x in tensors)]
    batch = _batch_shape(law, inputs[2:], size if rv_size_is_none(size) else inputs[1])
    if not rv_size_is_none(size):
        batch = [
            length if known is None else known for length, known in zip(batch, given, strict=False)
        ]
    next_rng, seeds = random_draw(pt.random.integers, 0, SEEDS, size=batch, rng=inputs[0])
    cores = [",".join(f"p{k}x{axis}" for axis in range(ndim)) for k, ndim in enumerate(law.ndims)]
    signature = f"[rng],[size],({'),('.join(cores)})->[rng],(value)"
    outputs = [next_rng, _DrawOp(law)(seeds, *inputs[2:])]
    op = KernelRV(inputs=inputs, outputs=outputs, extended_signature=signature, name=law.title)
    return op.make_node(rng, size, *tensors).outputs[1]


@_logprob.register(KernelRV)
def _logp(
    op: KernelRV, values: list[Tensor], rng: Variable, size: Tensor, *params: Tensor, **kwargs: Any
) -> Tensor:
    """Give PyMC the log density of a `KernelRV`, which is its law's."""
    return op.law.density(values[0], *params)


@_support_point.register(KernelRV)
def _typical(op: KernelRV, rv: Tensor, *inputs: Variable) -> Tensor:
    """Give PyMC the support point of a `KernelRV`: its law's typical value, for the whole batch."""
    return pt.broadcast_to(op.law.typical, rv.shape)


def over_batch(function: Callable[[Tensor], Tensor], parameter: Tensor, ndim: int) -> Tensor:
    """Apply `function`, which takes `ndim` axes, to `parameter`, vectorised over any others."""
    if parameter.ndim == ndim:
        return function(parameter)
    member = pt.tensor(dtype=parameter.dtype, shape=parameter.type.shape[parameter.ndim - ndim :])
    return vectorize_graph(function(member), {member: parameter})


def add_dims(name: str, labels: Mapping[str, Iterable[Hashable]]) -> tuple[str, ...]:
    """Add a dimension `<name>_<key>` to the current model for each entry of `labels`.

    Return the dimensions' names, which have a prefix if the model is nested.
    """
    model = pm.modelcontext(None)
    dims = tuple(model.name_for(f"{name}_{key}") for key in labels)
    for dim, values in zip(dims, labels.values(), strict=True):
        model.add_coord(dim, list(values))
    return dims


def register(name: str, rv: Tensor, observed: Array | None, dims: Dims | None = None) -> Tensor:
    """Add a result of `variable` to the current model under `name`, and return it.

    Without `dims`, the batch axes are named `<name>_dim_<k>`, and the rest `<name>_<key>` for each
    key of the law's `dims`. Those of the law's axes whose dimension is new to the model get the
    law's labels.
    """
    model, law = pm.modelcontext(None), rv.owner.op.law
    if dims is None:
        batch = [model.name_for(f"{name}_dim_{k}") for k in range(rv.ndim - len(law.dims))]
        dims = (*batch, *add_dims(name, law.dims))
    dims = convert_dims(dims)
    for dim, labels in zip(dims[::-1], list(law.dims.values())[::-1], strict=False):
        if dim is not None and dim not in model.dim_lengths:
            model.add_coord(dim, list(labels))
    if isinstance(observed, np.ndarray) and rv.ndim > observed.ndim:
        observed = observed[(None,) * (rv.ndim - observed.ndim)]
    with double_precision():  # or PyMC would narrow counts to 16 bits
        rv = model.register_rv(rv, name, observed=observed, dims=dims)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv
