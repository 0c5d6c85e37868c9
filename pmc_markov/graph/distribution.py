"""Observed PyMC variables whose density and draws come from kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, clone_replace, graph_inputs
from pytensor.raise_op import Assert

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import random_draw


class KernelRV(SymbolicRandomVariable):
    """A random variable of fixed shape, whose inputs are a generator and the parameters."""

    density: Callable[..., Tensor]
    observed: Array

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


@_logprob.register(KernelRV)
def _kernel_logprob(op: KernelRV, values: Any, rng: Any, *params: Any, **kwargs: Any) -> Tensor:
    return op.density(values[0], *params)


@_support_point.register(KernelRV)
def _kernel_support_point(op: KernelRV, rv: Any, *inputs: Any) -> Tensor:
    return pt.as_tensor_variable(op.observed)


def observe(
    name: str,
    params: Sequence[Tensor],
    observed: Array,
    *,
    title: str,
    density: Callable[..., Tensor],
    draw: Callable[..., Tensor],
    support_axes: int,
    dims: dict[str, Any],
) -> Tensor:
    """Add an observed variable to the current PyMC model.

    `density(value, *params)` gives log-likelihoods, with the last `support_axes` axes summed.
    `draw(rng, *params)` gives the next generator and a draw. `dims` maps axes to their labels.
    """
    model = pm.modelcontext(None)
    for dim, values in dims.items():
        model.add_coord(dim, list(values))
    rng = pytensor.shared(np.random.default_rng())
    inputs = [rng.type(), *(param.type() for param in params)]
    next_rng, drawn = draw(*inputs)
    drawn = pt.specify_shape(drawn.astype(observed.dtype.name), observed.shape)
    # The inner graph cannot hold shared data, so they come in after the parameters.
    data = [x for x in graph_inputs([drawn]) if isinstance(x, SharedVariable)]
    slots = [x.type() for x in data]
    outputs = clone_replace([next_rng, drawn], dict(zip(data, slots, strict=True)))
    op = KernelRV(inputs=inputs + slots, outputs=outputs, ndim_supp=support_axes, name=title)
    op.density = lambda value, *given: density(value, *given[: len(given) - count])
    op.observed = observed
    op._print_name = (title, rf"\operatorname{{{title}}}")
    count = len(data)
    variable = op.make_node(rng, *params, *data).outputs[1]
    return model.register_rv(variable, name, observed=observed, dims=tuple(dims))


def seeded(draw: Callable[..., Tensor]) -> Callable[..., tuple[Any, Tensor]]:
    """Adapt `draw(seed, *params)`, which hands a one-element seed to a kernel, for `observe`."""

    def from_generator(rng: Any, *params: Tensor) -> tuple[Any, Tensor]:
        next_rng, fraction = random_draw(pt.random.uniform, 0.0, 1.0, size=(1,), rng=rng)
        return next_rng, draw((fraction * float(SEEDS)).astype("int64"), *params)

    return from_generator


def only_at(observed: Array, density: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Guard a density that has its data built in against being asked about other data."""

    def guarded(value: Tensor, *params: Tensor) -> Tensor:
        result = density(*params)
        if isinstance(value, Constant) and np.array_equal(value.data, observed):
            return result
        check = Assert("This likelihood has its data built in. Build another for other data.")
        return check(result, pt.all(pt.eq(value, observed)))

    return guarded
