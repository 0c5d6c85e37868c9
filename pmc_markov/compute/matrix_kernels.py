"""Exponentials and products of matrices, with derivatives of any order.

A *jet* of shape (2^d, n, n) is a matrix with d infinitesimals, each of which squares to zero. Its
first axis runs over its *parts*, and bit i of that index says whether a part carries the i-th
infinitesimal. So f([A, E]) = [f(A), Df(A)[E]], and a jet of four parts gives second derivatives.
Nothing is diagonalised.

Small matrices are handled `WIDTH` at a time, one in each *lane* of a SIMD vector. Large ones, or a
few, are handled one at a time by BLAS.
"""

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

# The cost in nanoseconds of a product of n by n matrices: first for a call of BLAS, and then for
# each of the n^3 terms by BLAS, by plain loops and in a block of lanes. The last number is the
# largest n for which lanes are used, since they are slower once they outgrow the cache.
_CALL, _BLAS_TERM, _LOOP_TERM, _LANES_TERM, _MOST_IN_LANES = 80.0, 0.1, 2.0, 6.0, 16
_FEWEST_FOR_BLAS = 6  # states; with fewer, its call costs more than plain loops
_BLOCK = 4  # terms of a series that are summed from stored powers


@inner
def multiply(left: Lanes, right: Lanes, out: Lanes) -> None:
    """Set out = left @ right, for jets of floats or of lanes, each shaped (parts, n, n)."""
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
    """Set out = exp(jet), for jets of lanes shaped (parts, n, n). `scratch` is overwritten.

    It sums a Taylor series for jet / 2^s and squares it s times, with s chosen for each lane.
    """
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
    """Copy `WIDTH` items of `batch`, from `first` on, into the lanes of `block`.

    `batch` is shaped (items, parts, rows, columns), and `block` (parts, rows, columns). If the
    batch runs out, its last item fills the spare lanes.
    """
    floats, last = lanes.as_floats(block), len(batch) - 1
    for part in range(batch.shape[1]):
        for i in range(batch.shape[2]):
            for j in range(batch.shape[3]):
                for lane in range(WIDTH):
                    floats[part, i, j, lane] = batch[np.uint64(min(first + lane, last)), part, i, j]


@inner
def from_lanes(block: Lanes, first: int, batch: Array) -> None:
    """Copy the lanes of `block` into the items of `batch` from `first` on, as far as it goes.

    `block` is shaped (parts, rows, columns), and `batch` (items, parts, rows, columns).
    """
    floats, items = lanes.as_floats(block), batch[first : first + WIDTH]
    for part in range(items.shape[1]):
        for i in range(items.shape[2]):
            for j in range(items.shape[3]):
                for lane in range(len(items)):
                    items[lane, part, i, j] = floats[part, i, j, lane]


@inner
def blas_wins(jets: Array) -> bool:
    """Return whether it is quicker to take jets one at a time by BLAS than together in lanes.

    `jets` is shaped (batch, parts, n, n). An idle lane costs as much as a busy one.
    """
    terms, filled = float(jets.shape[2]) ** 3, min(len(jets), WIDTH)
    each = min(_CALL + _BLAS_TERM * terms, _LOOP_TERM * terms)
    return jets.shape[2] > _MOST_IN_LANES or filled * each < _LANES_TERM * terms


@inner
def add_to(factor: float, values: Array, out: Array) -> None:
    """Add factor * values to `out`, for contiguous arrays of floats."""
    for k in range(out.size):
        out.flat[k] += factor * values.flat[k]


@inner
def _add_block(powers: Array, factors: Array, out: Array) -> None:
    """Add the sum of factors[k] * powers[k] over the first `_BLOCK` powers to `out`."""
    for m in range(out.size):
        total = 0.0
        for k in range(_BLOCK):
            total += factors[k] * powers.flat[k * out.size + m]
        out.flat[m] += total


@allocating
def product_by_blas(left: Array, right: Array, out: Array, term: Array) -> None:
    """Set out = left @ right, for jets of floats shaped (parts, n, n).

    `term` (n, n) is scratch space. Small matrices use plain loops rather than BLAS.
    """
    if len(term) < _FEWEST_FOR_BLAS:
        multiply(left, right, out)
        return
    for part in range(len(out)):
        np.dot(left[0], right[part], out[part])
        for first in range(1, part + 1):
            if first & part == first:
                np.dot(left[first], right[part - first], term)
                add_to(1.0, term, out[part])


@allocating
def _exponential_by_blas(jet: Array, result: Array) -> None:
    """Add exp(jet) to `result`, for one jet of floats shaped (parts, n, n).

    It scales and squares a Taylor series, which is summed in blocks to save matrix products
    (Paterson and Stockmeyer, 1973).
    """
    n, norm = jet.shape[1], 0.25
    for i in range(n):
        row = 0.0
        for j in range(n):
            row += abs(jet[0, i, j])
        norm = min(row, 1e300) if row > norm else norm
    squarings, work = int(np.floor(np.log2(norm))) + 2, np.zeros((_BLOCK + 4, *jet.shape))
    powers, out, spare, term = work[: _BLOCK + 1], work[-3], work[-2], work[-1, 0]
    for i in range(n):
        powers[0, 0, i, i] = 1.0
    add_to(0.5**squarings, jet, powers[1])
    for k in range(2, _BLOCK + 1):
        product_by_blas(powers[k - 1], powers[1], powers[k], term)
    highest = (13 + min(n, 20)) // _BLOCK
    for block in range(highest, -1, -1):
        if block < highest:
            product_by_blas(powers[_BLOCK], out, spare, term)
            out, spare = spare, out
        _add_block(powers, lanes.INVERSE_FACTORIAL[block * _BLOCK :], out)
    for _ in range(squarings):
        product_by_blas(out, out, spare, term)
        out, spare = spare, out
    add_to(1.0, out, result)


@kernel
def expm_jets(jets: Array) -> tuple[Array]:
    """Return the exponential of each jet in an array (batch, parts, n, n), in a tuple of one."""
    result = np.zeros_like(jets)
    if blas_wins(jets):
        for k in range(len(jets)):
            _exponential_by_blas(jets[k], result[k])
        return (result,)
    work = lanes.empty((3, *jets.shape[1:]))
    for first in range(0, len(jets), WIDTH):
        to_lanes(jets, first, work[0])
        exponentiate(work[0], work[1], work[2])
        from_lanes(work[1], first, result)
    return (result,)


def expm(matrices: Array) -> Array:
    """Return the exponential of each matrix in an array of shape (..., n, n)."""
    jets = np.require(matrices, float, ["C", "W"]).reshape(-1, 1, *matrices.shape[-2:])
    return expm_jets(jets)[0].reshape(matrices.shape)
