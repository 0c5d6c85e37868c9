"""The recursions of one hidden Markov chain, with a scale for each state, so none underflows.

A chance is held as `digits * exp(scale)`. The scale is real, and the digits are 1 or 0, plus any
imaginary part that carries a derivative. Plain logarithms would lose the derivative at a zero.

A chain has `initial` probabilities (n,), transition `matrices` (T - 1 or 1, n, n), and `logs` (T,
n), the log density of each observation under each state. For the two kernels, each has a further
first axis for the chains. That of `initial` or `matrices` may have length 1, if all the chains
share it.
"""

import numpy as np

from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.compute.viterbi import likeliest_path
from pmc_markov.core.types import Array

LARGEST_LOG = 300.0  # a derivative by a chance of zero could overflow, and is held at this
SUM_TOLERANCE = 1e-5  # as in PyMC's Categorical, which allows for single precision
_ROUNDING = 1e-12  # a matrix exponential can leave a zero this far below
_FAINT = 1e-100  # a smaller sum may have lost a term to underflow


@allocating
def of_chain(array: Array, chain: int) -> Array:
    """Return one chain's entry of an input, or the single entry if all the chains share it."""
    return array[min(chain, len(array) - 1)]


@inner
def _are_chances(row: Array) -> bool:
    """Return whether a row has no negative entry and sums to at most 1, allowing for rounding."""
    total = 0.0
    for chance in row:
        total += chance.real if chance.real >= -_ROUNDING else np.inf
    return total <= 1.0 + SUM_TOLERANCE


@inner
def is_valid(initial: Array, matrices: Array) -> bool:
    """Whether no chance is negative, and no row sums to more than one."""
    valid = _are_chances(initial)
    for m in range(matrices.shape[0]):
        for i in range(matrices.shape[1]):
            valid &= _are_chances(matrices[m, i])
    return valid


@inner
def _chance(entry: complex) -> complex:
    """Return a probability with any negative real part, which is rounding error, raised to zero."""
    return entry - min(entry.real, 0.0)


@inner
def _split(value: complex, scale: float) -> tuple[complex, float]:
    """Return `value * exp(scale)` as digits and a scale. An exact zero has the scale -inf."""
    if value.real > 0.0:
        return value / value.real, scale + np.log(value.real)
    return value, scale if value != 0.0 else -np.inf


@inner
def _faint_sum(digits: Array, scale: Array, weights: Array) -> tuple[complex, float]:
    """Return the weighted sum of chances as digits and a scale, even if its terms underflow."""
    shift, derivatives_shift = -np.inf, -np.inf
    for i in range(len(digits)):
        term = digits[i] * _chance(weights[i])
        if term.real > 0.0:
            shift = max(shift, scale[i] + np.log(term.real))
        elif term != 0.0:
            derivatives_shift = max(derivatives_shift, scale[i])
    shift, total = shift if shift > -np.inf else derivatives_shift, 0.0 * digits[0]
    for i in range(len(digits) if shift > -np.inf else 0):
        term = digits[i] * _chance(weights[i])
        total += term * np.exp(min(scale[i] - shift, 700.0 if term.real else LARGEST_LOG))
    return _split(total, shift)


@inner
def _times(
    digits: Array, scale: Array, matrix: Array, plain: Array, out: Array, out_scale: Array
) -> None:
    """Multiply a row of chances by a matrix, into the digits `out` and the scales `out_scale`.

    The row's largest scale must be zero. `plain` (n,) is workspace.
    """
    for i in range(len(digits)):
        plain[i] = digits[i] * np.exp(scale[i])
    for j in range(len(digits)):
        total = 0.0 * plain[0]
        for i in range(len(digits)):
            total += plain[i] * _chance(matrix[i, j])
        if total.real >= _FAINT:
            out[j], out_scale[j] = _split(total, 0.0)
        else:
            out[j], out_scale[j] = _faint_sum(digits, scale, matrix[:, j])


@inner
def _observe(digits: Array, scale: Array, logs: Array) -> float:
    """Multiply chances by `exp(logs)` in place. Subtract the largest scale and return it."""
    shift = -np.inf
    for j in range(len(digits)):
        if digits[j] == 0.0 or logs[j].real == -np.inf:
            digits[j], scale[j] = 0.0, -np.inf
            continue
        scale[j] += logs[j].real
        digits[j] *= 1.0 + (logs[j] - logs[j].real)  # the exponential of a tiny imaginary step
        if digits[j].real != 0.0 and not np.isnan(shift):
            shift = scale[j] if np.isnan(scale[j]) else max(shift, scale[j])
    for j in range(len(digits)):
        scale[j] = min(scale[j] - shift, LARGEST_LOG) if digits[j] != 0.0 else -np.inf
    return shift


@allocating
def _filtered(initial: Array, matrices: Array, logs: Array) -> tuple[float, Array, Array]:
    """Run the forward pass, and return the log-likelihood and the filtered chances.

    Those are digits and scales of shape (T, n): each state's chance given the observations so far,
    up to a factor for each time. They are incomplete if the log-likelihood is not finite.
    """
    alpha, scale, plain = np.empty_like(logs), np.empty(logs.shape), np.empty_like(logs[0])
    if not is_valid(initial, matrices):
        return -np.inf, alpha, scale
    for j in range(len(initial)):
        alpha[0, j], scale[0, j] = _split(_chance(initial[j]), 0.0)
    total = 0.0
    for t in range(len(logs)):
        if t:
            matrix = matrices[min(t, len(matrices)) - 1]
            _times(alpha[t - 1], scale[t - 1], matrix, plain, alpha[t], scale[t])
        total += _observe(alpha[t], scale[t], logs[t])
        if not np.isfinite(total):
            return total, alpha, scale
    last = 0.0
    for j in range(len(initial)):
        last += alpha[-1, j].real * np.exp(scale[-1, j])
    return total + np.log(last), alpha, scale


@inner
def _smooth(
    alpha: Array, alpha_scale: Array, beta: Array, beta_scale: Array, out: Array
) -> tuple[complex, float]:
    """Set `out` to alpha * beta over its sum, and return that sum as digits and a scale."""
    shift, total = -np.inf, 0.0 * alpha[0]
    for j in range(len(out)):
        if alpha[j].real * beta[j].real > 0.0:
            shift = max(shift, alpha_scale[j] + beta_scale[j])
    for j in range(len(out)):
        gap = min(alpha_scale[j] + beta_scale[j] - shift, LARGEST_LOG)
        out[j] = alpha[j] * beta[j] * np.exp(gap)
        total += out[j]
    for j in range(len(out)):
        out[j] /= total
    return total, shift


@allocating
def scores_in_logs(
    initial: Array, matrices: Array, logs: Array, slopes: tuple[Array, Array, Array]
) -> float:
    """Return one chain's log-likelihood, and write its gradient by each input into `slopes`.

    The gradients are 0 if the log-likelihood is not finite.
    """
    by_initial, by_matrices, by_logs = slopes
    by_initial.fill(0.0)
    by_matrices.fill(0.0)
    by_logs.fill(0.0)
    value, alpha, scale = _filtered(initial, matrices, logs)
    if not np.isfinite(value):
        return value
    n = len(initial)
    beta, ahead, plain = np.ones_like(initial), np.empty_like(initial), np.empty_like(initial)
    beta_scale, ahead_scale = np.zeros(n), np.empty(n)
    for t in range(len(logs) - 1, -1, -1):
        total, shift = _smooth(alpha[t], scale[t], beta, beta_scale, by_logs[t])
        m = min(t, len(matrices) - 1)
        for i in range(n if t < len(logs) - 1 else 0):
            for j in range(n):
                gap = scale[t, i] + ahead_scale[j] - shift
                gap = min(gap, 700.0 if matrices[m, i, j].real > 0.0 else LARGEST_LOG)
                by_matrices[m, i, j] += alpha[t, i] * ahead[j] * np.exp(gap) / total
        for j in range(n):
            ahead[j], ahead_scale[j] = beta[j], beta_scale[j]
        _observe(ahead, ahead_scale, logs[t])
        if t:
            matrix = matrices[min(t, len(matrices)) - 1]
            _times(ahead, ahead_scale, matrix.T, plain, beta, beta_scale)
    digits, shift = _faint_sum(ahead, ahead_scale, initial)
    for j in range(n):
        gap = min(ahead_scale[j] - shift, 700.0 if initial[j].real > 0.0 else LARGEST_LOG)
        by_initial[j] = ahead[j] * np.exp(gap) / digits
    return value


@kernel
def chain_samples(initial: Array, matrices: Array, logs: Array, uniforms: Array) -> tuple[Array]:
    """Draw each chain's path given its observations, by forward filtering and backward sampling.

    `uniforms` and the paths have the shape (chains, T). States are floats, and are -1 for a chain
    whose log-likelihood is not finite.
    """
    paths, weights = np.full(uniforms.shape, -1.0), np.empty(logs.shape[2])
    for b in range(len(logs)):
        moves = of_chain(matrices, b)
        value, _, scale = _filtered(of_chain(initial, b), moves, logs[b])
        state = -1
        for t in range(len(scale) - 1 if np.isfinite(value) else -1, -1, -1):
            for i in range(len(weights)):
                chance = 1.0 if state < 0 else _chance(moves[min(t, len(moves) - 1), i, state])
                weights[i] = scale[t, i] + np.log(chance)
            shift, total = weights.max(), 0.0
            for i in range(len(weights)):
                total += np.exp(weights[i] - shift)
                weights[i] = total
            state = 0
            while weights[state] <= uniforms[b, t] * total and weights[state] < total:
                state += 1
            paths[b, t] = state
    return (paths,)


@kernel
def chain_viterbi(initial: Array, matrices: Array, logs: Array) -> tuple[Array]:
    """Return the likeliest path of each chain, with shape (chains, T).

    States are floats, and are -1 for a chain whose log-likelihood is not finite.
    """
    chains, length, n = logs.shape
    paths, steps = np.full((chains, length), -1.0), np.empty((length, n, n))
    first = np.arange(length) == 0
    for b in range(chains):
        start, moves = of_chain(initial, b), of_chain(matrices, b)
        if not np.isfinite(_filtered(start, moves, logs[b])[0]):
            continue
        for t in range(length):
            for i in range(n):
                for j in range(n):
                    chance = moves[min(t, len(moves)) - 1, i, j] if t else start[j]
                    steps[t, i, j] = np.log(_chance(chance)) + logs[b, t, j]
        path = likeliest_path(steps, first)
        for t in range(length):
            paths[b, t] = path[t]
    return (paths,)
