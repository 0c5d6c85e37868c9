"""Whole powers of matrices as a PyTensor Op, which can be differentiated to any order."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Array
from pmc_markov.cycle.kernels import power_jets
from pmc_markov.graph.matrix_ops import JetOp
from pmc_markov.graph.types import Tensor, TensorLike


class MatrixPower(JetOp):
    """An Op that raises jets, which are matrices with their derivatives, to a whole power."""

    def kernel(self) -> Callable[[Array, Array], tuple[Array]]:
        return power_jets


def matrix_power(P: TensorLike, cycles: int) -> Tensor:
    """A whole power of a matrix, batched over leading axes and differentiable to any order.

    Returns
    -------
    TensorVariable
        Each matrix to the power `cycles`, with the shape (..., n, n) of `P`.

    Examples
    --------
    >>> pmm.math.matrix_power([[0.9, 0.1], [0.0, 1.0]], 2).eval()
    array([[0.81, 0.19],
           [0.  , 1.  ]])
    """
    power = whole_number("cycles", cycles, 0)
    result = MatrixPower().on_matrices(P, np.array([max(power, 1)]))
    return result if power else 0 * result + pt.eye(result.shape[-1])
