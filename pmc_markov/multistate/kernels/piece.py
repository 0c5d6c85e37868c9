"""Multiply a vector by exp(Qt) J for one piece, forwards or backwards, with derivatives.

A *piece* is a span of time t with a constant generator Q. J is the identity, or the rates of a move
seen at its end. Each SIMD lane holds a different subject's piece. The arrays are those of
`layout.Pass`, and k is the piece's index in them.

With x the largest exit rate times t, B = Qt + xI has no negative entry, and exp(Qt) = e^-x sum_j
B^j / j! suffers no cancellation. Where x is large, scaling and squaring takes over. Sparse matrices
are n diagonal entries, then one for each arrow. The method is Jensen's (1953) uniformisation, and
`series` sums it.

A *tangent* is a derivative along one direction of the predictors. With `tangent` set, a function
writes `work.tangent` in place of `work.value`; `active` is whichever it writes.
"""

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.calling import call_plain
from pmc_markov.compute.jit import inlined, inner
from pmc_markov.compute.matrix_kernels import exponentiate
from pmc_markov.compute.sparse_kernels import gather
from pmc_markov.core.types import Array, Lanes
from pmc_markov.multistate.kernels.layout import MOST_TERMS, Work

_TAIL = 1e-12  # the last term of a series, relative to the smallest entry that it must reach
NO, YES = np.False_, np.True_  # Numba would compile a function again for each plain literal


@inner
def clear(vector: Lanes) -> None:
    """Set every entry of the vector to zero."""
    for i in range(len(vector)):
        vector[i] = 0.0


@inlined
def _series(work: Work, k: int, backwards: bool, tangent: bool) -> None:
    """Cross piece k by the series: fill in `moved`, or if `backwards` `beta` and `pairs`."""
    value, dot, low = work.value, work.tangent, work.offset[k]
    if backwards:
        vectors = value.ahead[k], value.beta[k], dot.ahead[k], dot.beta[k]
    else:
        vectors = value.alpha[k], value.moved[k], dot.alpha[k], dot.moved[k]
    values = value.matrix[k], vectors[0], value.powers[low], vectors[1], value.pairs[k]
    tangents = dot.matrix[k], vectors[2], dot.powers[low], vectors[3], dot.pairs[k]
    task = backwards, tangent, work.offset[k + 1] - low - 1
    call_plain(work.series, task + values + tangents)


@inner
def series_degree(x: float, depth: int) -> int:
    """Return the degree at which to cut off the series of exp(B), for x expected moves.

    The Poisson tail beyond it is negligible, even for entries that are `depth` moves away.
    """
    if x == 0.0:
        return 0
    degree, term = depth, x / (depth + 1)  # the next one, over that of `depth`
    while degree < x or term > _TAIL:
        degree += 1
        term *= x / (degree + 1)
    return min(degree, MOST_TERMS)


@inner
def _dense(sparse: Array, work: Work, k: int, adjoint: bool, tangent: bool) -> Lanes:
    """Cross piece k by scaling and squaring: fill in `moved`, or if `adjoint` `beta` and `pairs`.

    It exponentiates a *jet*: the matrix Qt with the directions in which its exponential is to be
    differentiated. Those are the outer product of `ahead` and `alpha`, if `adjoint`, and the
    tangents, if `tangent`.
    """
    value, dot, n = work.value, work.tangent, work.jets.shape[2]
    half = 2 if adjoint else 1
    parts = 2 * half if tangent else half
    jet = work.jets[0, :parts]
    for i in range(n):
        for part in range(parts):
            clear(jet[part, i])
        for j in range(n if adjoint else 0):
            jet[1, i, j] = value.ahead[k, i] * value.alpha[k, j]
            if tangent:
                jet[3, i, j] = (
                    dot.ahead[k, i] * value.alpha[k, j] + value.ahead[k, i] * dot.alpha[k, j]
                )
    for m in range(sparse.shape[1]):
        jet[0, sparse[0, m], sparse[1, m]] = value.matrix[k, m]
        if tangent:
            jet[half, sparse[0, m], sparse[1, m]] = dot.matrix[k, m]
    exponentiate(jet, work.jets[1, :parts], work.jets[2, :parts])
    active = dot if tangent else value
    out = active.beta[k] if adjoint else active.moved[k]
    clear(out)
    for i in range(n):
        for j in range(n):
            entry = work.jets[1, 0, i, j]
            if adjoint:
                out[i] += entry * active.ahead[k, j]
            else:
                out[j] += entry * active.alpha[k, i]
            if tangent and adjoint:
                out[i] += work.jets[1, 2, i, j] * value.ahead[k, j]
            elif tangent:
                out[j] += work.jets[1, 1, i, j] * value.alpha[k, i]
    for m in range(sparse.shape[1] if adjoint else 0):
        active.pairs[k, m] = work.jets[1, parts - 1, sparse[1, m], sparse[0, m]]


@inlined
def _jump(
    ways: tuple[Array, Array],
    work: Work,
    k: int,
    vector: Lanes,
    operand: Lanes,
    out: Lanes,
    tangent: bool,
) -> None:
    """Set `out` to `operand` times J, or times its transpose, as `ways` lists J's entries.

    For values, `operand` is `vector`. With `tangent` it is the tangent of `vector`, and `vector`
    times the tangent of J is added.
    """
    if not work.jumps[k]:
        for s in range(len(out)):
            out[s] = operand[s]
        return
    for s in range(len(out)):
        entry = gather(*ways, s, work.value.jump[k], operand, lanes.fill(0.0))
        if tangent:
            entry = gather(*ways, s, work.tangent.jump[k], vector, entry)
        out[s] = entry


@inner
def advance(sparse: Array, work: Work, k: int, tangent: bool) -> None:
    """Fill in `moved` = alpha exp(Qt) and `landed` = moved J for piece k, or their tangents.

    Where the series is used, its factor e^-x is left out.
    """
    value = work.value
    active = work.tangent if tangent else value
    if work.offset[k] == work.offset[k + 1]:
        _dense(sparse, work, k, NO, tangent)
    else:
        _series(work, k, NO, tangent)
    _jump(work.into, work, k, value.moved[k], active.moved[k], active.landed[k], tangent)


@inner
def retreat(sparse: Array, work: Work, k: int, tangent: bool) -> None:
    """Take `seen` backwards through piece k, to fill in three arrays or their tangents.

    They are `ahead` = J seen, `beta` = exp(Qt) ahead, and `pairs`, the derivative of alpha . beta
    by each entry of the matrix. Where the series is used, its factor e^-x is left out.
    """
    value = work.value
    active = work.tangent if tangent else value
    _jump(work.out_of, work, k, value.seen[k], active.seen[k], active.ahead[k], tangent)
    if work.offset[k] == work.offset[k + 1]:
        _dense(sparse, work, k, YES, tangent)
    else:
        _series(work, k, YES, tangent)
