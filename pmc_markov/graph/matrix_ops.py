"""Matrix functions as Ops that can be differentiated any number of times."""

import pytensor.tensor as pt

from pmc_markov.compute.matrix_kernels import expm_jets
from pmc_markov.core.errors import ModelError
from pmc_markov.graph.op import Kernel, KernelOp, checked
from pmc_markov.graph.types import Shape, Tensor, TensorLike


class JetOp(KernelOp):
    """The base of Ops that apply a power series f to jets of shape (batch, parts, n, n).

    A *jet* is a matrix together with directions in which to differentiate: f([A, E]) is [f(A),
    Df(A)[E]], and a jet of four parts gives second derivatives. The adjoint of Df(A) is Df(A'), so
    the pullback is this Op on a jet of twice the parts.
    """

    output_ndims = (4,)

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [tuple(shapes[0])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        jets, *settings = inputs
        # An index, not a slice: PyTensor 2 can misplace a new axis that is then sliced.
        parts = jets.shape[1]
        reverse = parts - 1 - pt.arange(parts)
        doubled = self(pt.concatenate([jets.mT, bars[0][:, reverse]], axis=1), *settings)
        return [doubled[:, parts + reverse], *[None] * len(settings)]

    def on_matrices(self, matrices: Tensor, *settings: TensorLike) -> Tensor:
        """Return f of each matrix in a tensor of shape (..., n, n). `settings` go to the kernel."""
        matrices = pt.as_tensor_variable(matrices).astype("float64")
        known = set(matrices.type.shape[-2:]) - {None}
        if matrices.ndim < 2 or len(known) > 1:
            raise ModelError(f"Square matrices are needed, not shape {matrices.type.shape}.")
        if known:
            n = known.pop()
            matrices = pt.specify_shape(matrices, (*[None] * (matrices.ndim - 2), n, n))
        else:
            n = matrices.shape[-1]
            matrices = checked(
                matrices, "Square matrices are needed.", pt.eq(matrices.shape[-2], n)
            )
        result = self(matrices.reshape((-1, 1, n, n)), *settings)
        return pt.specify_shape(result.reshape(matrices.shape), matrices.type.shape)


class Expm(JetOp):
    """The matrix exponential."""

    def kernel(self) -> Kernel:
        return expm_jets


def expm(Q: TensorLike) -> Tensor:
    """The matrix exponential, batched over leading axes and differentiable to any order.

    Parameters
    ----------
    Q : tensor_like, shape (..., n, n)
        Any square matrices. Repeated and complex eigenvalues are no special case.

    Returns
    -------
    TensorVariable, shape (..., n, n)
        The exponential of each matrix.

    Examples
    --------
    >>> pmm.math.expm([[-1.0, 1.0], [0.0, 0.0]]).eval().round(3)
    array([[0.368, 0.632],
           [0.   , 1.   ]])
    """
    return Expm().on_matrices(Q)
