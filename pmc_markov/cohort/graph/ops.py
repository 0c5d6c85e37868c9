"""A cohort's forward pass as a PyTensor Op, and `pmm.math.occupancy`, which is built on it.

The three Ops here are each other's derivatives, to any order. Their matrices are sparse: `ends`
(edges, 2) has the row and the column of each entry, and step t of batch b uses the entries in
`values[step[b, t]]`. Shares `x` are shaped (batch, T + 1, n).
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply

from pmc_markov.compute import sparse_kernels
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.op import KernelOp, checked
from pmc_markov.graph.types import Tensor, TensorLike


class _Linear(KernelOp):
    """A linear map with inputs (ends, step, values, x), or its adjoint.

    The kernel reverses time itself: PyTensor 2 can misplace a new axis that is then sliced.
    """

    __props__ = ("back",)
    output_ndims = (3,)

    def __init__(self, back: bool = False) -> None:
        self.back = back

    def make_node(self, *inputs: TensorLike) -> Apply:
        return super().make_node(
            *inputs[:4], sparse_kernels.BACKWARDS if self.back else sparse_kernels.FORWARDS
        )

    def shapes(self, *shapes: Sequence[int | Tensor]) -> list[tuple[int | Tensor, ...]]:
        return [tuple(shapes[3])]

    def cotangents(
        self, inputs: list[Tensor], source: Tensor, target: Tensor, by_x: Tensor
    ) -> list[Tensor]:
        """Return the cotangents of the five inputs, of which only `values` and `x` have one.

        `source` is the vector that the matrices multiply, `target` is the cotangent of the product,
        and `by_x` is the cotangent of `x`.
        """
        ends, step, values, *_ = inputs
        x, y = (target, source) if self.back else (source, target)
        return [None, None, Pair()(ends, step, values, x, y), by_x, None]


class Recur(_Linear):
    """The recursion y[t + 1] = y[t] A[t] + x[t + 1] from y[0] = x[0], or its backward sweep."""

    def kernel(self) -> Callable[..., tuple[Array, ...]]:
        return sparse_kernels.recur

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        adjoint = type(self)(not self.back)(*inputs[:3], bars[0])
        return self.cotangents(inputs, outputs[0], adjoint, adjoint)


class Advance(_Linear):
    """One step from every time at once, y[t + 1] = x[t] A[t] with y[0] = 0, or its adjoint."""

    def kernel(self) -> Callable[..., tuple[Array, ...]]:
        return sparse_kernels.advance

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        by_x = type(self)(not self.back)(*inputs[:3], bars[0])
        return self.cotangents(inputs, inputs[3], bars[0], by_x)


class Pair(KernelOp):
    """The derivative of sum(y * Advance(x)) by `values`, for inputs (ends, step, values, x, y)."""

    output_ndims = (2,)

    def kernel(self) -> Callable[..., tuple[Array, ...]]:
        return sparse_kernels.pair

    def shapes(self, *shapes: Sequence[int | Tensor]) -> list[tuple[int | Tensor, ...]]:
        return [tuple(shapes[2])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        ends, step, values, x, y = inputs
        by_x = Advance(back=True)(ends, step, bars[0], y)
        by_y = Advance()(ends, step, bars[0], x)
        return [None, None, pt.zeros_like(values), by_x, by_y]


def occupancy(initial: TensorLike, matrices: TensorLike) -> Tensor:
    """The forward pass of a cohort, p[t + 1] = p[t] @ matrices[t], differentiable to any order.

    Parameters
    ----------
    initial : tensor_like, shape (..., n)
    matrices : tensor_like, shape (..., T, n, n)
        Leading axes, such as groups, broadcast against those of `initial`.

    Returns
    -------
    TensorVariable, shape (..., T + 1, n)

    Examples
    --------
    >>> pmm.math.occupancy([1.0, 0.0], [[[0.9, 0.1], [0.0, 1.0]]] * 2).eval()
    array([[1.  , 0.  ],
           [0.9 , 0.1 ],
           [0.81, 0.19]])
    """
    initial, matrices = (pt.as_tensor_variable(x).astype("float64") for x in (initial, matrices))
    sizes = {*initial.type.shape[-1:], *matrices.type.shape[-2:]} - {None}
    message = "occupancy needs initial of shape (..., n) and matrices of shape (..., T, n, n)"
    if initial.ndim < 1 or matrices.ndim < 3 or len(sizes) > 1:
        raise ModelError(f"{message}, not {initial.type.shape} and {matrices.type.shape}.")
    n, cycles = initial.shape[-1], matrices.shape[-3]
    square = pt.eq(matrices.shape[-1], n), pt.eq(matrices.shape[-2], n)
    values = checked(matrices, message, *square).reshape((-1, n * n))
    step = pt.arange(values.shape[0]).reshape(matrices.shape[:-2], ndim=matrices.ndim - 2)
    step = pt.specify_shape(step, matrices.type.shape[:-2])
    # Adding zeros broadcasts the leading axes without copying any matrix.
    step = step + pt.zeros_like(initial[..., :1], dtype="int64")
    initial = initial + pt.zeros_like(step.sum(axis=-1, keepdims=True), dtype="float64")
    first = initial.reshape((-1, n))
    inflow = first[:, None] * pt.eq(pt.arange(cycles + 1), 0)[:, None]
    entry = pt.arange(n * n) if not sizes else np.arange(min(sizes) ** 2)
    ends = pt.stack([entry // n, entry % n], axis=1)
    result = Recur()(ends, step.reshape((first.shape[0], cycles)), values, inflow)
    return result.reshape((*tuple(initial.shape)[:-1], cycles + 1, n))
