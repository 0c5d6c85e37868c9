"""The likelihood of a hidden Markov chain in discrete time, and its first two derivatives.

With e[t] the densities of observation t, alpha[t] = (alpha[t - 1] A[t - 1]) * e[t] / c[t], where
c[t] makes it sum to one. The log-likelihood is the sum of log c[t]. The backward pass has
beta[t - 1] = A[t - 1] (e[t] * beta[t]) / c[t] (Rabiner, 1989).
"""

import numpy as np

from pmc_markov.compute.jit import allocating, kernel
from pmc_markov.core.types import Array

# Where a state cannot be occupied, its density and its beta are unused, and could overflow.
_LARGEST_LOG, _LARGEST_BETA = 300.0, 1e150
_TINY = 1e-30  # the imaginary step, which has no cancellation and so can be this small


@allocating
def _forward(initial: Array, matrices: Array, logs: Array, alpha: Array, seen: Array) -> complex:
    """Fill in alpha and seen = e / c, each (T, n), and return the log-likelihood."""
    n, total = len(initial), 0.0 * initial[0]
    for t in range(len(logs)):
        top = -np.inf  # the largest log density among the states that can be reached
        for j in range(n):
            alpha[t, j] = initial[j] if t == 0 else 0.0
            for i in range(n if t else 0):
                alpha[t, j] += alpha[t - 1, i] * matrices[min(t, len(matrices)) - 1, i, j]
            if alpha[t, j].real != 0.0:
                top = np.nan if np.isnan(logs[t, j].real) else max(top, logs[t, j].real)
            if np.isnan(top):
                return total + top
        if top == -np.inf:
            return total + top
        chance = 0.0 * total
        for j in range(n):
            gap = logs[t, j].real - top
            seen[t, j] = (
                np.exp(logs[t, j] - top)
                if abs(gap) < _LARGEST_LOG
                else np.exp(min(gap, _LARGEST_LOG))
            )
            chance += alpha[t, j] * seen[t, j]
        for j in range(n):
            seen[t, j] /= chance
            alpha[t, j] *= seen[t, j]
        total += np.log(chance) + top
    return total


@allocating
def _scores(initial: Array, matrices: Array, logs: Array) -> tuple[Array, Array, Array, Array]:
    """Each chain's log-likelihood and its derivatives by each input, for real or complex inputs."""
    values, by_initial = np.zeros_like(initial[:, 0]), np.zeros_like(initial)
    by_matrices, by_logs = np.zeros_like(matrices), np.zeros_like(logs)
    alpha, seen, n = np.empty_like(logs[0]), np.empty_like(logs[0]), initial.shape[1]
    beta = np.empty_like(initial[0])
    for b in range(len(initial)):
        values[b] = _forward(initial[b], matrices[b], logs[b], alpha, seen)
        if not np.isfinite(values[b].real):
            continue
        ahead = by_initial[b]  # e[t] * beta[t] / c[t], which at t = 0 is that derivative
        for i in range(n):
            beta[i] = 1.0
        for t in range(logs.shape[1] - 1, -1, -1):
            for j in range(n):
                by_logs[b, t, j], ahead[j] = alpha[t, j] * beta[j], seen[t, j] * beta[j]
                if abs(ahead[j].real) > _LARGEST_BETA:
                    ahead[j] = _LARGEST_BETA
            m = min(t, matrices.shape[1]) - 1
            for i in range(n if t else 0):
                beta[i] = 0.0
                for j in range(n):
                    beta[i] += matrices[b, m, i, j] * ahead[j]
                    by_matrices[b, m, i, j] += alpha[t - 1, i] * ahead[j]
    return values, by_initial, by_matrices, by_logs


@kernel
def chain_scores(initial: Array, matrices: Array, logs: Array) -> tuple[Array, Array, Array, Array]:
    """For (batch, n), (batch, T - 1 or 1, n, n) and (batch, T, n); see `_scores`."""
    return _scores(initial, matrices, logs)


@kernel
def chain_curvature(
    initial: Array,
    matrices: Array,
    logs: Array,
    by_initial: Array,
    by_matrices: Array,
    by_logs: Array,
) -> tuple[Array, Array, Array]:
    """The Hessian times a direction, by a complex step along it (Squire and Trapp, 1998)."""
    step = _TINY * 1j
    moved = initial + step * by_initial, matrices + step * by_matrices, logs + step * by_logs
    _, first, second, third = _scores(*moved)
    return first.imag / _TINY, second.imag / _TINY, third.imag / _TINY
