"""The Ops for hidden Markov chains, and the functions `pmm.math.hidden_*` that are built on them.

Each Op takes initial probabilities (chains, n), transition matrices (chains, T - 1 or 1, n, n) and
log densities (chains, T, n), for n states and T times. The first two may have a single chain, which
all share. A *row* of a chain is its observation at one time.
"""

from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.errors import ModelError
from pmc_markov.graph.known import lengths
from pmc_markov.graph.op import Kernel, KernelOp, checked
from pmc_markov.graph.types import Shape, Tensor, TensorLike
from pmc_markov.graph.versions import pm
from pmc_markov.hidden.graph.chain_inputs import as_floats, check_time_axis, partial_chances
from pmc_markov.hidden.graph.zeros import with_safe_zeros
from pmc_markov.hidden.kernels.chain import chain_curvature, chain_scores
from pmc_markov.hidden.kernels.chain_logs import chain_samples, chain_viterbi

_SHAPES = (
    "A hidden chain needs initial of shape (..., n), matrices of shape (..., T - 1, n, n) "
    "or (n, n), and log_densities of shape (..., T, n)"
)


def _slopes_shapes(*shapes: Shape) -> list[Shape]:
    """Return the shapes of the gradients by the three inputs. Each has an entry for every chain.

    That holds even for an input that all the chains share.
    """
    return [(shapes[2][0], *tuple(shape)[1:]) for shape in shapes[:3]]


class ChainScores(KernelOp):
    """Each chain's log-likelihood, and its gradient by each input."""

    output_ndims, is_likelihood = (1, 2, 4, 3), True

    def kernel(self) -> Kernel:
        return chain_scores

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[2][0],), *_slopes_shapes(*shapes)]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        parts = []
        if bars[0] is not None:
            parts.append([x * pt.shape_padright(bars[0], x.ndim - 1) for x in outputs[1:]])
        if any(bar is not None for bar in bars[1:]):
            pairs = zip(outputs[1:], bars[1:], strict=True)
            direction = [pt.zeros_like(x) if bar is None else bar for x, bar in pairs]
            parts.append(ChainCurvature()(*inputs, *direction))
        slopes = [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]
        return [
            slope.sum(axis=0, keepdims=True) if x.type.shape[0] == 1 else slope
            for x, slope in zip(inputs, slopes, strict=True)
        ]


class ChainCurvature(KernelOp):
    """Each chain's Hessian times a direction, given as three more inputs shaped as gradients."""

    output_ndims = (2, 4, 3)

    def kernel(self) -> Kernel:
        return chain_curvature

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return _slopes_shapes(*shapes)


class ChainViterbi(KernelOp):
    """Each chain's likeliest path of states, as floats of shape (chains, T)."""

    output_ndims = (2,)

    def kernel(self) -> Kernel:
        return chain_viterbi

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [tuple(shapes[2])[:2]]


class ChainSamples(ChainViterbi):
    """A random path of each chain given its rows. A fourth input has uniforms (chains, T)."""

    def kernel(self) -> Kernel:
        return chain_samples


class ChainBatch(NamedTuple):
    """The three inputs of the Ops, with the user's leading axes flattened into one of chains."""

    inputs: list[Tensor]
    logs: Tensor  # the log densities, with the leading axes that the user's inputs broadcast to

    @classmethod
    def of(cls, start: Tensor, moves: Tensor, logs: Tensor) -> Self:
        """Check, broadcast and flatten the initial probabilities, matrices and log densities.

        Their shapes are (..., n), (..., T - 1 or 1, n, n) and (..., T, n).
        """
        sizes = {*start.type.shape[-1:], *moves.type.shape[-2:], *logs.type.shape[-1:]} - {None}
        sound = start.ndim >= 1 and moves.ndim >= 3 and logs.ndim >= 2 and len(sizes) <= 1
        if sound and None not in (steps := moves.type.shape[-3], length := logs.type.shape[-2]):
            sound = length > 0 and steps in (1, length - 1)
        if not sound:
            shapes = ", ".join(str(x.type.shape) for x in (start, moves, logs))
            raise ModelError(f"{_SHAPES}, not {shapes}.")
        n, steps, length = logs.shape[-1], moves.shape[-3], logs.shape[-2]
        checks = [pt.eq(size, n) for size in (start.shape[-1], moves.shape[-1], moves.shape[-2])]
        checks += [length > 0, pt.eq(steps, 1) | pt.eq(steps, length - 1)]
        logs = checked(logs.astype("float64"), _SHAPES, *checks)

        def zeros(x: Tensor, ndim: int) -> Tensor:
            return pt.zeros_like(x.sum(axis=tuple(range(-ndim, 0))))

        # Adding zeros broadcasts the leading axes. Its gradient sums over them again.
        zero = zeros(start, 1) + zeros(moves, 3) + zeros(logs, 2)

        def flat(x: Tensor, ndim: int) -> Tensor:
            if all(length == 1 for length in x.type.shape[:-ndim]):  # every chain shares it
                return x[(0,) * (x.ndim - ndim)][None]
            return (x + pt.shape_padright(zero, ndim)).reshape((zero.size, *tuple(x.shape)[-ndim:]))

        if start.ndim > 1 or moves.ndim > 3:
            logs = logs + pt.shape_padright(zero, 2)
        each = logs.reshape((zero.size, length, n))
        return cls([flat(start, 1), flat(moves, 3), each], logs)

    def restore(self, result: Tensor) -> Tensor:
        """Give an Op's result, (chains,), (chains, T) or (chains, T, n), the user's axes."""
        ndim = self.logs.ndim - 3 + result.ndim
        shaped = result.reshape(tuple(self.logs.shape)[:ndim], ndim=ndim)
        return pt.specify_shape(shaped, self.logs.type.shape[:ndim])

    def log_likelihood(self) -> Tensor:
        """Return each chain's log-likelihood, in the shape of the user's leading axes."""
        return self.restore(ChainScores()(*self.inputs)[0])

    def paths(self, uniforms: Tensor) -> Tensor:
        """Draw each chain's states given its rows. `uniforms` and the result are (..., T)."""
        flat = uniforms.astype("float64").reshape(tuple(self.inputs[2].shape)[:2])
        return self.restore(ChainSamples()(*self.inputs, flat)).astype("int64")


def _chains(initial: TensorLike, matrices: TensorLike, log_densities: TensorLike) -> ChainBatch:
    """Check the arguments of the public functions, and return them as a `ChainBatch`."""
    start, moves = as_floats(initial, "initial"), as_floats(matrices, "matrices")
    logs = with_safe_zeros(pt.as_tensor_variable(log_densities))
    if start.ndim >= 1 and moves.ndim >= 2 and logs.ndim >= 2:  # or else ChainBatch refuses them
        start, moves = partial_chances(start, "initial"), partial_chances(moves, "matrices")
        series = max(lengths(logs)[:-2], lengths(start)[:-1], key=len)
        check_time_axis("matrices", lengths(moves)[:-2], series, lengths(logs)[-2] - 1)
    return ChainBatch.of(start, moves[None] if moves.ndim == 2 else moves, logs)


def hidden_log_likelihood(
    initial: TensorLike, matrices: TensorLike, log_densities: TensorLike
) -> Tensor:
    """The log-likelihood of a hidden Markov chain, with its states summed out.

    No state's chance can underflow, and it can be differentiated twice. Leading axes, such as
    subjects, broadcast against each other. A row of chances may sum to less than 1, for a chain
    that can be killed. A negative entry, or a sum above 1, gives `-inf`; but constant chances
    that exceed 1 only by rounding are rescaled.

    Parameters
    ----------
    initial : tensor_like, shape (..., n)
        The chance of each state at the first observation.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target probabilities: one matrix, or one for each move. For one matrix in each
        member of a batch, use the shape (..., 1, n, n).
    log_densities : tensor_like, shape (..., T, n)
        The log density of each observation, given each state. A row of zeros is a missing
        observation. A logarithm of an exact zero in its graph is guarded, so that the gradient
        stays finite.

    Returns
    -------
    TensorVariable, shape (...)
        One log-likelihood for each chain.

    Examples
    --------
    >>> y = np.array([0.1, 2.2, 1.9])
    >>> densities = pm.logp(pm.Normal.dist([0, 2], 1), y[:, None])
    >>> P = [[0.9, 0.1], [0.2, 0.8]]
    >>> float(pmm.math.hidden_log_likelihood([0.5, 0.5], P, densities).eval().round(3))
    -5.019
    """
    return _chains(initial, matrices, log_densities).log_likelihood()


def hidden_state_probabilities(
    initial: TensorLike, matrices: TensorLike, log_densities: TensorLike
) -> Tensor:
    """The chance of each state of a hidden Markov chain at each time, given all the observations.

    Parameters
    ----------
    initial : tensor_like, shape (..., n)
        The chance of each state at the first observation.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target probabilities: one matrix, or one for each move.
    log_densities : tensor_like, shape (..., T, n)
        The log density of each observation, given each state. Zeros mark a missing observation.

    Returns
    -------
    TensorVariable, shape (..., T, n)
        NaN for a chain whose log-likelihood is not finite.

    Examples
    --------
    >>> densities = pm.logp(pm.Normal.dist([0, 2], 1), np.array([[0.1], [2.2], [1.9]]))
    >>> P = [[0.9, 0.1], [0.2, 0.8]]
    >>> pmm.math.hidden_state_probabilities([0.5, 0.5], P, densities).eval()[:, 1].round(2)
    array([0.52, 0.9 , 0.91])
    """
    chains = _chains(initial, matrices, log_densities)
    values, _, _, chances = ChainScores()(*chains.inputs)
    return chains.restore(pt.switch(pt.abs(values[:, None, None]) < np.inf, chances, np.nan))


def hidden_viterbi(initial: TensorLike, matrices: TensorLike, log_densities: TensorLike) -> Tensor:
    """The likeliest whole path of a hidden Markov chain, by Viterbi's recursion.

    Parameters
    ----------
    initial : tensor_like, shape (..., n)
        The chance of each state at the first observation.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target probabilities: one matrix, or one for each move.
    log_densities : tensor_like, shape (..., T, n)
        The log density of each observation, given each state. Zeros mark a missing observation.

    Returns
    -------
    TensorVariable, shape (..., T)
        Positions of states; -1 for a chain whose log-likelihood is not finite.

    Examples
    --------
    >>> densities = pm.logp(pm.Normal.dist([0, 2], 1), np.array([[-0.5], [2.2], [1.9]]))
    >>> pmm.math.hidden_viterbi([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], densities).eval()
    array([0, 1, 1])
    """
    chains = _chains(initial, matrices, log_densities)
    return chains.restore(ChainViterbi()(*chains.inputs)).astype("int64")


def hidden_sample(initial: TensorLike, matrices: TensorLike, log_densities: TensorLike) -> Tensor:
    """A random path of a hidden Markov chain, given all its observations, for `pm.draw`.

    Parameters
    ----------
    initial : tensor_like, shape (..., n)
        The chance of each state at the first observation.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target probabilities: one matrix, or one for each move.
    log_densities : tensor_like, shape (..., T, n)
        The log density of each observation, given each state. Zeros mark a missing observation.

    Returns
    -------
    TensorVariable, shape (..., T)
        Positions of states; -1 for a chain whose log-likelihood is not finite.

    Examples
    --------
    >>> densities = pm.logp(pm.Normal.dist([0, 2], 1), np.array([[0.1], [2.2], [1.9]]))
    >>> path = pmm.math.hidden_sample([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], densities)
    >>> pm.draw(path, 100, random_seed=1).shape
    (100, 3)
    """
    chains = _chains(initial, matrices, log_densities)
    return chains.paths(pm.Uniform.dist(size=tuple(chains.logs.shape)[:-1]))
