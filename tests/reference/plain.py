"""Textbook numerics on very fine meshes, which are told where every jump and bump is."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

CHANCE = SHARE = 1e-4  # what the manual promises
LOG_LIKELIHOOD = 0.05
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_INSIDE = 1e-9  # of a cell, so that a jump at its edge is not felt


class Comparison(NamedTuple):
    question: str
    got: object
    right: object
    tolerance: object


def chances(question, got, right):
    return Comparison(question, got, right, CHANCE)


def totals(question, got, right, floor=0.0):
    return Comparison(question, got, right, SHARE * np.maximum(np.abs(right), floor))


def pick(random, *options):
    return options[random.integers(len(options))]


def mesh(start, end, landmarks, cells=800):
    """Even cells, which also stop at each landmark and shrink towards the start."""
    tiny = (end - start) * 0.85 ** np.arange(1, 600 if start == 0 else 150)
    points = np.r_[np.linspace(start, end, cells + 1), start + tiny, landmarks]
    return np.unique(points[(points >= start) & (points <= end)])


def integrate(function, low, high):
    """Gauss's rule on each of the cells from `low` to `high`."""
    half = np.asarray(high - low)[..., None] / 2
    points = np.maximum(np.asarray(low)[..., None] + half * (1 + _PLACES), 1e-200)
    return (function(points) * half) @ _WEIGHTS


class Integral:
    """The integral of a function from the first of the `edges`, as a function of its upper end."""

    def __init__(self, function, edges):
        self.function, self.edges = function, edges
        self.sums = np.r_[0, integrate(function, edges[:-1], edges[1:]).cumsum()]

    def __call__(self, upper):
        cell = np.searchsorted(self.edges[1:-1], upper, side="right")
        return self.sums[cell] + integrate(self.function, self.edges[cell], np.asarray(upper))


def _product(matrices):
    while len(matrices) > 1:
        odd = matrices[len(matrices) - len(matrices) % 2 :]
        matrices = np.concatenate([matrices[0:-1:2] @ matrices[1::2], odd])
    return matrices[0]


def propagators(matrix, edges, times):
    """Solve dP/dt = P matrix(t) from the first edge, by Runge and Kutta's rule, at each of `times`.

    `matrix` maps an array of times to an array (times, n, n).
    """
    edges = np.union1d(edges, times)
    speed = np.abs(np.diagonal(matrix((edges[1:] + edges[:-1]) / 2), 0, 1, 2)).max(axis=1)
    parts = np.ceil(np.maximum(speed * np.diff(edges), 1e-9) / 0.05).astype(int)
    counted = np.r_[0, parts.cumsum()]
    edges = np.interp(np.arange(counted[-1] + 1), counted, edges)
    h = np.diff(edges)
    first, middle, last = (
        matrix(edges[:-1] + share * h) * h[:, None, None] for share in (_INSIDE, 0.5, 1 - _INSIDE)
    )
    if edges[0] == 0:  # a rate may be infinite there, in a cell too short to matter
        first[0] = middle[0]
    eye = np.eye(first.shape[-1])
    second = (eye + first / 2) @ middle
    third = (eye + second / 2) @ middle
    steps = eye + (first + 2 * second + 2 * third + (eye + third) @ last) / 6
    found = [eye]
    for low, high in pairwise([0, *np.searchsorted(edges, times)]):
        found.append(found[-1] @ _product(steps[low:high]) if high > low else found[-1])
    return np.array(found[1:])


def generator(rates, size):
    """The matrices (times, size, size) that have these arrays of rates, by (source, target)."""
    matrices = np.zeros((len(next(iter(rates.values()))), size, size))
    for (source, target), rate in rates.items():
        matrices[:, source, target] += rate
        matrices[:, source, source] -= rate
    return matrices


def solve(slope, state, times, landmarks):
    """Solve an ODE from time 0 by SciPy, stopping at each landmark, and return it at `times`."""
    found = {0.0: state}
    for low, high in pairwise(
        np.unique([0, *times, *(x for x in landmarks if 0 < x < max(times))])
    ):
        margin = _INSIDE * (high - low)

        def inside(x, time, low=low + margin, high=high - margin):
            return slope(min(max(time, low), high), x)

        options = {"rtol": 1e-11, "atol": 1e-24, "mxstep": 10**6, "tcrit": [high]}
        found[high] = odeint(inside, found[low], [low, high], **options)[1]
    return np.array([found[time] for time in times])
