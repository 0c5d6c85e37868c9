"""The likelihood of hidden Markov chains in discrete time, and its first two derivatives.

With e[t] the densities of observation t, alpha[t] = (alpha[t - 1] A[t - 1]) * e[t] / c[t], where
c[t] makes it sum to one. The log-likelihood is the sum of log c[t]. The backward pass has
beta[t - 1] = A[t - 1] (e[t] * beta[t]) / c[t] (Rabiner, 1989).

Chains run `WIDTH` at a time, one in each *lane* of a SIMD register. If there are only a few, they
run one by one, as floats. A chain in which a state becomes so unlikely that it could underflow is
done again by `chain_logs`, which is slower.

The inputs are initial probabilities (chains, n), transition matrices (chains, T - 1 or 1, n, n) and
log densities (chains, T, n). The first two may have one chain, which all share.
"""

import numpy as np

from pmc_markov.compute import elementary as f, lanes
from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.matrix_kernels import from_lanes, to_lanes
from pmc_markov.core.types import Array, Lanes
from pmc_markov.hidden.kernels.chain_logs import LARGEST_LOG, is_valid, of_chain, scores_in_logs

# A possible state keeps a chance of at least _FLOOR. That is lost in rounding while each state's
# forecast is zero or above _FAINT. A smaller forecast sends the chain to `chain_logs`.
_FLOOR, _FAINT = 1e-200, 1e-100
_LARGEST_BETA = 1e150  # where a state cannot be occupied, its beta could overflow
_FEWEST_IN_LANES = 10  # chains; with fewer, too many lanes would be idle
_TINY = 1e-30  # the imaginary step, which has no cancellation and so can be this small


@inner
def _forward(initial: Lanes, matrices: Lanes, seen: Lanes, alpha: Lanes) -> Lanes | float:
    """Run the forward pass, and return the log-likelihood, or NaN for a chain that must be redone.

    It fills in `alpha` (T, n), turns `seen` (T, n) from log densities into e / c, and sets any
    negative entry of `matrices` to zero.
    """
    n, zero = len(initial), f.where(initial[0], 0.0, 0.0)  # a float, or lanes
    total, unsafe = zero, zero
    for m in range(len(matrices)):
        for i in range(n):
            for j in range(n):
                matrices[m, i, j] = f.maximum(matrices[m, i, j], 0.0)
                unsafe += (matrices[m, i, j] > 0.0) * (matrices[m, i, j] < _FAINT)
    for t in range(len(seen)):
        matrix = matrices[max(min(t, len(matrices)) - 1, 0)]
        largest = zero - np.inf  # log density, among the states that can be reached
        for j in range(n):
            forecast = f.maximum(initial[j], 0.0) if t == 0 else zero
            for i in range(n if t else 0):
                forecast += alpha[t - 1, i] * matrix[i, j]
            alpha[t, j] = forecast
            unsafe += (forecast > 0.0) * (forecast < _FAINT) + (seen[t, j] != seen[t, j])
            largest = f.maximum(f.where(forecast, seen[t, j], largest), largest)
        chance = zero
        for j in range(n):
            density = f.exp(f.minimum(seen[t, j] - largest, LARGEST_LOG))
            alpha[t, j] = f.where(
                (alpha[t, j] > 0.0) * (seen[t, j] > -np.inf),
                f.maximum(alpha[t, j] * density, _FLOOR),
                0.0,
            )
            seen[t, j], chance = density, chance + alpha[t, j]
        scale = 1.0 / chance
        for j in range(n):
            seen[t, j] *= scale
            alpha[t, j] *= scale
        total += f.log(chance) + largest
    return f.where((unsafe == 0.0) * (abs(total) < np.inf), total, np.nan)


@inner
def _backward(
    matrices: Lanes, seen: Lanes, alpha: Lanes, beta: Lanes, ahead: Lanes, by_matrices: Lanes
) -> None:
    """Run the backward pass on the results of `_forward`, and leave the gradients in place.

    `alpha` becomes the gradient by the log densities, which is each state's smoothed probability.
    `by_matrices` receives the gradient by the matrices, and `ahead` (n,) that by the initial
    probabilities. `beta` (n,) is workspace.
    """
    n = len(beta)
    for i in range(n):
        beta[i] = 1.0
        for m in range(len(matrices)):
            for j in range(n):
                by_matrices[m, i, j] = 0.0
    for t in range(len(seen) - 1, -1, -1):
        for j in range(n):
            alpha[t, j] *= beta[j]
            ahead[j] = f.minimum(seen[t, j] * beta[j], _LARGEST_BETA)
        m = min(t, len(matrices)) - 1
        for i in range(n if t else 0):
            later, before = 0.0, alpha[t - 1, i]
            for j in range(n):
                later += matrices[m, i, j] * ahead[j]
                by_matrices[m, i, j] += before * ahead[j]
            beta[i] = later


@allocating
def _room(initial: Array, matrices: Array, logs: Array) -> tuple[Array, Array, Array]:
    """Allocate the arrays for each chain's gradients by the three inputs."""
    by_initial = np.empty((len(logs), initial.shape[1]), logs.dtype)
    by_matrices = np.empty((len(logs), *matrices.shape[1:]), logs.dtype)
    return by_initial, by_matrices, np.empty_like(logs)


@allocating
def _in_lanes(
    initial: Array, matrices: Array, logs: Array, values: Array, slopes: tuple[Array, Array, Array]
) -> None:
    """Write each chain's log-likelihood to `values` and its gradients to `slopes`, in lanes."""
    chains, length, n = logs.shape
    vectors, steps = lanes.empty((3, 1, 1, n)), lanes.empty((2, 1, length, n))
    moves, totals = lanes.empty((2, *matrices.shape[1:])), np.empty((1, WIDTH))
    start, beta, ahead, seen, alpha = vectors[0], vectors[1], vectors[2], steps[0], steps[1]
    for first in range(0, chains, WIDTH):
        to_lanes(initial.reshape(-1, 1, 1, n), first, start)
        to_lanes(matrices, first, moves[0])
        to_lanes(logs.reshape(-1, 1, length, n), first, seen)
        lanes.as_lanes(totals)[0] = _forward(start[0, 0], moves[0], seen[0], alpha[0])
        _backward(moves[0], seen[0], alpha[0], beta[0, 0], ahead[0, 0], moves[1])
        for lane in range(min(WIDTH, chains - first)):
            values[first + lane] = totals[0, lane]
        from_lanes(ahead, first, slopes[0].reshape(-1, 1, 1, n))
        from_lanes(moves[1], first, slopes[1])
        from_lanes(alpha, first, slopes[2].reshape(-1, 1, length, n))


@kernel
def chain_scores(initial: Array, matrices: Array, logs: Array) -> tuple[Array, Array, Array, Array]:
    """Return each chain's log-likelihood, shaped (chains,), and its gradient by each input.

    A gradient has the shape of its input, but with an entry for every chain even if they share that
    input.
    """
    chains, moves_any = len(logs), logs.shape[1] > 1
    values, slopes = np.full(chains, np.nan), _room(initial, matrices, logs)
    if moves_any and chains >= _FEWEST_IN_LANES:
        _in_lanes(initial, matrices, logs, values, slopes)
    for b in range(chains):
        start, moves = of_chain(initial, b), of_chain(matrices, b)
        if moves_any and chains < _FEWEST_IN_LANES:
            chances, seen, beta = moves.copy(), logs[b].copy(), np.empty_like(start)
            values[b] = _forward(start, chances, seen, slopes[2][b])
            _backward(chances, seen, slopes[2][b], beta, slopes[0][b], slopes[1][b])
        if np.isnan(values[b]) or not is_valid(start, moves):
            gradients = slopes[0][b], slopes[1][b], slopes[2][b]
            values[b] = scores_in_logs(start, moves, logs[b], gradients)
    return values, slopes[0], slopes[1], slopes[2]


@kernel
def chain_curvature(
    initial: Array,
    matrices: Array,
    logs: Array,
    by_initial: Array,
    by_matrices: Array,
    by_logs: Array,
) -> tuple[Array, Array, Array]:
    """Return each chain's Hessian times a direction, by a complex step (Squire and Trapp, 1998).

    The direction is the three `by_` arrays. They and the results are shaped as the gradients of
    `chain_scores`.
    """
    step = _TINY * 1j
    moved = logs + step * by_logs
    slopes = _room(initial, matrices, moved)
    for b in range(len(logs)):
        start = of_chain(initial, b) + step * by_initial[b]
        moves = of_chain(matrices, b) + step * by_matrices[b]
        scores_in_logs(start, moves, moved[b], (slopes[0][b], slopes[1][b], slopes[2][b]))
    return slopes[0].imag / _TINY, slopes[1].imag / _TINY, slopes[2].imag / _TINY
