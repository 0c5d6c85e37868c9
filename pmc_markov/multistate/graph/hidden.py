"""The likelihood of a hidden Markov chain as an Op."""

from typing import Any

import pytensor.tensor as pt

from pmc_markov.core.errors import ModelError
from pmc_markov.graph.op import KernelOp, checked
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.multistate.kernels.chain import chain_curvature, chain_scores

_SHAPES = (
    "hidden_log_likelihood needs initial of shape (..., n), matrices of shape (..., T - 1, n, n) "
    "or (n, n), and log_densities of shape (..., T, n)"
)


class ChainScores(KernelOp):
    """Each chain's log-likelihood, and its gradient by each input."""

    output_ndims = (1, 2, 4, 3)

    def kernel(self) -> Any:
        return chain_scores

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [(shapes[0][0],), *map(tuple, shapes)]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        parts = []
        if bars[0] is not None:
            parts.append([x * pt.shape_padright(bars[0], x.ndim - 1) for x in outputs[1:]])
        if any(bar is not None for bar in bars[1:]):
            pairs = zip(inputs, bars[1:], strict=True)
            direction = [pt.zeros_like(x) if bar is None else bar for x, bar in pairs]
            parts.append(ChainCurvature()(*inputs, *direction))
        return [
            pt.add(*terms) if len(terms) > 1 else terms[0] for terms in zip(*parts, strict=True)
        ]


class ChainCurvature(KernelOp):
    """The Hessian times a direction."""

    output_ndims = (2, 4, 3)

    def kernel(self) -> Any:
        return chain_curvature

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [tuple(shape) for shape in shapes[:3]]


def hidden_log_likelihood(
    initial: TensorLike, matrices: TensorLike, log_densities: TensorLike
) -> Tensor:
    """The log-likelihood of a hidden Markov chain, with its states summed out.

    It is scaled at each step, so any length is safe, and it can be differentiated twice. Leading
    axes, such as subjects, broadcast against each other.

    Parameters
    ----------
    initial : tensor_like, shape (..., n)
        The chance of each state at the first observation.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target probabilities: one matrix, or one for each move. For one matrix in each
        member of a batch, use the shape (..., 1, n, n).
    log_densities : tensor_like, shape (..., T, n)
        That of each observation, given each state. A row of zeros is a missing observation.

    Returns
    -------
    TensorVariable, shape (...)

    Examples
    --------
    >>> y = np.array([0.1, 2.2, 1.9])
    >>> densities = pm.logp(pm.Normal.dist([0, 2], 1), y[:, None])
    >>> P = [[0.9, 0.1], [0.2, 0.8]]
    >>> float(pmm.math.hidden_log_likelihood([0.5, 0.5], P, densities).eval().round(3))
    -5.019
    """
    given = [pt.as_tensor_variable(x).astype("float64") for x in (initial, matrices, log_densities)]
    start, moves, logs = given
    moves = moves[None] if moves.ndim == 2 else moves
    sizes = {*start.type.shape[-1:], *moves.type.shape[-2:], *logs.type.shape[-1:]} - {None}
    sound = start.ndim >= 1 and moves.ndim >= 3 and logs.ndim >= 2 and len(sizes) <= 1
    if sound and None not in (steps := moves.type.shape[-3], length := logs.type.shape[-2]):
        sound = length > 0 and steps in (1, length - 1)
    if not sound:
        raise ModelError(f"{_SHAPES}, not {', '.join(str(x.type.shape) for x in given)}.")
    n, steps, length = logs.shape[-1], moves.shape[-3], logs.shape[-2]
    checks = [pt.eq(size, n) for size in (start.shape[-1], moves.shape[-1], moves.shape[-2])]
    logs = checked(logs, _SHAPES, *checks, length > 0, pt.eq(steps, 1) | pt.eq(steps, length - 1))
    cores = {1: start, 3: moves, 2: logs}
    # Adding zeros broadcasts the leading axes. Its gradient sums over them again.
    zero = pt.add(*(pt.zeros_like(x.sum(axis=tuple(range(-ndim, 0)))) for ndim, x in cores.items()))
    flat = [
        (x + pt.shape_padright(zero, ndim)).reshape((zero.size, *tuple(x.shape)[-ndim:]))
        for ndim, x in cores.items()
    ]
    values = ChainScores()(*flat)[0].reshape(zero.shape, ndim=zero.ndim)
    return pt.specify_shape(values, zero.type.shape)
