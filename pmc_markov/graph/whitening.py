"""Transforms that hand the sampler a posterior that is nearly a standard normal.

They change only the coordinates in which PyMC works, never the model. In each, `forward` maps the
model's variable x to the sampler's coordinate z, `backward` maps z to x, and `log_jac_det` is the
log determinant of dx/dz.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmc_markov.compute.jit import kernel
from pmc_markov.core.types import Array
from pmc_markov.graph.op import Kernel, KernelOp
from pmc_markov.graph.types import Shape, Tensor


@kernel
def inverse_cholesky(matrices: Array) -> tuple[Array]:
    """Return the lower triangular W with W A W' = I, for each A of an array (batch, p, p)."""
    result, p = np.zeros_like(matrices), matrices.shape[1]
    row = np.empty(p)
    for b in range(len(matrices)):
        a, w = matrices[b], result[b]
        for i in range(p):
            rest = a[i, i]
            for j in range(i):  # row i of the Cholesky factor
                entry = 0.0
                for k in range(j + 1):
                    entry += w[j, k] * a[i, k]
                row[j] = entry
                rest -= entry * entry
            w[i, i] = 1 / np.sqrt(rest)
            for j in range(i):
                for k in range(j + 1):
                    w[i, k] -= w[i, i] * row[j] * w[j, k]
    return (result,)


class InverseCholesky(KernelOp):
    """The Op of `inverse_cholesky`. PyTensor's batched Ops would loop over matrices in Python."""

    output_ndims = (3,)

    def kernel(self) -> Kernel:
        return inverse_cholesky

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [tuple(shapes[0])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        w, index = outputs[0], pt.arange(inputs[0].shape[1])
        lower = (pt.sign(index[:, None] - index) + 1.0) / 2
        product = w.mT @ ((bars[0] @ w.mT) * lower) @ w
        return [-(product + product.mT) / 2]


class Affine(Transform):
    """The transform x = centre + root @ z for a vector, or x = centre + root * z for a number."""

    name = "whitened"

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = np.asarray(centre), np.asarray(root)
        self.ndim_supp = self.centre.ndim

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        step = pt.dot(value, self.root.T) if self.ndim_supp else value * self.root
        return (self.centre + step).astype(value.dtype)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if self.ndim_supp:
            return pt.dot(value - self.centre, np.linalg.inv(self.root).T).astype(value.dtype)
        return ((value - self.centre) / self.root).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        size = np.linalg.slogdet(np.atleast_2d(self.root))[1]
        return pt.full(value.shape[: value.ndim - self.ndim_supp], size)


class Conditional(Transform):
    """The transform for x ~ Normal(mu, sd), where mu and sd are themselves sampled.

    With a log-likelihood near `linear.x - x'(information)x / 2`, x given mu and sd is nearly
    normal, and z is its standard score. This is the centred form where data are strong and the
    non-centred form where they are weak, so neither has a funnel. Arrays may have a batch axis.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, information: Array, linear: Array) -> None:
        self.shape, p = linear.shape, linear.shape[-1]
        self.information = information.reshape(-1, p, p)
        self.linear = linear.reshape(-1, p)

    def _parts(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the precision of x given mu and sd, its inverse Cholesky factor W, and W times b.

        Here b is `linear + mu / sd**2`, and mu and sd are the last two `inputs`. The shapes are
        (batch, p, p), (batch, p, p) and (batch, p).
        """
        mu, sd = (pt.broadcast_to(x, self.shape).reshape(self.linear.shape) for x in inputs[-2:])
        precision = self.information + np.eye(self.shape[-1]) / sd[:, :, None] ** 2
        w = pt.specify_shape(InverseCholesky()(precision), self.information.shape)
        return precision, w, (w * (self.linear + mu / sd**2)[:, None, :]).sum(axis=2)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, w, shift = self._parts(inputs)
        score = value.reshape(self.linear.shape) + shift
        return (w * score[:, :, None]).sum(axis=1).reshape(self.shape).astype(value.dtype)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        precision, w, shift = self._parts(inputs)
        pulled = (precision * value.reshape(self.linear.shape)[:, None, :]).sum(axis=2)
        score = (w * pulled[:, None, :]).sum(axis=2) - shift
        return score.reshape(self.shape).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        diagonal = (self._parts(inputs)[1] * np.eye(self.shape[-1])).sum(axis=2)
        return pt.log(diagonal).sum(axis=1).reshape(self.shape[:-1])


class Stacked(Transform):
    """The transform x[k] = centres[k] + roots[k] @ z[k], with `roots` of shape (rows, p, p)."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, centres: Array, roots: Array) -> None:
        self.centres, self.roots = centres, roots

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (self.centres + (self.roots * value[:, None]).sum(axis=2)).astype(value.dtype)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        offsets = (value - self.centres)[:, None]
        return (np.linalg.inv(self.roots) * offsets).sum(axis=2).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.as_tensor(np.linalg.slogdet(self.roots)[1])
