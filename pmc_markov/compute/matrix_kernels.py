"""Exponentials and powers of matrices, with derivatives of any order.

A *jet* of shape (2^d, n, n) is a matrix with d infinitesimals, each of which squares to zero;
bit i of the first index says whether a part carries the i-th. So f([A, E]) = [f(A), Df(A)[E]],
and a jet of four parts gives second derivatives. Nothing is diagonalised.
"""

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

_MIDDLING, _LARGE = 16, 40  # states from which BLAS wins: on a few matrices, and on any number


@inner
def multiply(left: Lanes, right: Lanes, out: Lanes) -> None:
    """out = left @ right, for jets of floats or of lanes."""
    parts, n = out.shape[0], out.shape[1]
    for part in range(parts):
        for i in range(n):
            for j in range(n):
                entry = 0.0
                for first in range(part + 1):
                    if first & part == first:
                        for k in range(n):
                            entry += left[first, i, k] * right[part - first, k, j]
                out[part, i, j] = entry


@inner
def exponentiate(jet: Lanes, out: Lanes, scratch: Lanes) -> None:
    """out = exp(jet): a Taylor series on jet / 2^s, squared s times, with s chosen by lane."""
    parts, n = jet.shape[0], jet.shape[1]
    norm = lanes.fill(0.25)
    for i in range(n):
        row = lanes.fill(0.0)
        for j in range(n):
            row += abs(jet[0, i, j])
        norm = lanes.maximum(row, norm)
    # Scaled to a norm below a half, the series has an error under 1e-16 by degree 14.
    squarings = lanes.exponent(lanes.minimum(norm, 1e300)) + 2.0
    scale = lanes.power_of_two(-squarings)
    # The degree grows with n so that entries n jumps away keep their relative accuracy.
    degree = 13 + min(n, 20)
    for order in range(degree, 0, -1):
        if order < degree:
            multiply(jet, out, scratch)
        product = scratch if order < degree else jet
        factor = scale / float(order)
        for part in range(parts):
            for i in range(n):
                for j in range(n):
                    identity = 1.0 if part == 0 and i == j else 0.0
                    out[part, i, j] = identity + factor * product[part, i, j]
    for done in range(int(lanes.largest(squarings))):
        multiply(out, out, scratch)
        wanted = squarings > float(done)
        for part in range(parts):
            for i in range(n):
                for j in range(n):
                    out[part, i, j] = lanes.where(wanted, scratch[part, i, j], out[part, i, j])


@inner
def to_lanes(batch: Array, first: int, block: Lanes) -> None:
    """Load items of shape (parts, rows, columns) from `first` on. The last fills spare lanes."""
    floats = lanes.as_floats(block)
    for lane in range(WIDTH):
        item = batch[min(first + lane, len(batch) - 1)]
        for part in range(item.shape[0]):
            for i in range(item.shape[1]):
                for j in range(item.shape[2]):
                    floats[part, i, j, lane] = item[part, i, j]


@inner
def from_lanes(block: Lanes, first: int, batch: Array) -> None:
    """The reverse of `to_lanes`."""
    floats = lanes.as_floats(block)
    for lane in range(min(WIDTH, len(batch) - first)):
        item = batch[first + lane]
        for part in range(item.shape[0]):
            for i in range(item.shape[1]):
                for j in range(item.shape[2]):
                    item[part, i, j] = floats[part, i, j, lane]


@kernel
def expm_jets(jets: Array) -> tuple[Array]:
    """The exponential of each jet in an array of shape (batch, parts, n, n)."""
    result, work = np.empty_like(jets), lanes.empty((3, *jets.shape[1:]))
    for first in range(0, len(jets), WIDTH):
        to_lanes(jets, first, work[0])
        exponentiate(work[0], work[1], work[2])
        from_lanes(work[1], first, result)
    return (result,)


def _product(left: Array, right: Array) -> Array:
    """`multiply` by BLAS, for arrays of shape (batch, parts, n, n)."""
    out = left[:, :1] @ right
    for part in range(1, out.shape[1]):
        for first in range(1, part + 1):
            if first & part == first:
                out[:, part] += left[:, first] @ right[:, part - first]
    return out


@np.errstate(all="ignore")
def _exponentiate_by_blas(jets: Array) -> Array:
    """The series and squarings of `exponentiate`, which keep tiny entries accurate."""
    n = jets.shape[-1]
    norm = np.abs(jets[:, 0]).sum(axis=2).max(axis=1)
    squarings = np.frexp(np.clip(np.nan_to_num(norm), 0.25, 1e300))[1] + 1
    scaled = np.ldexp(jets, -squarings[:, None, None, None])
    out = np.zeros_like(jets)
    out[:, 0] = identity = np.eye(n)
    for order in range(13 + min(n, 20), 0, -1):
        out = _product(scaled, out) / order
        out[:, 0] += identity
    for done in range(squarings.max(initial=0)):
        wanted = squarings > done
        out[wanted] = _product(out[wanted], out[wanted])
    return out


def exponentials(jets: Array) -> Array:
    """`expm_jets`, by BLAS where that is quicker: the kernel pays even for idle lanes."""
    n = jets.shape[-1]
    if n >= _LARGE or (n >= _MIDDLING and len(jets) <= WIDTH // 4):
        return _exponentiate_by_blas(jets)
    return expm_jets(jets)[0]


def expm(matrices: Array) -> Array:
    """The exponential of each matrix in an array of shape (..., n, n)."""
    jets = np.require(matrices, float, ["C", "W"]).reshape(-1, 1, *matrices.shape[-2:])
    return exponentials(jets).reshape(matrices.shape)
