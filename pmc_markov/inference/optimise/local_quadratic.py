"""A quadratic that stands for a noisy log-likelihood near one point.

Estimates of the value and of the gradient are made at points scattered about the centre, each with
a new seed. One weighted regression on all of them gives the slope and the information. Each kind of
estimate is weighted by its precision, so where a gradient is mostly noise the values take over.

The regression has cubic and quartic terms too, shrunk by as much as the estimates allow. Without
them the information would be a mean over the points, and not that at the centre.

The work is done in the coordinates of a `Chart`, whose unit is about a standard error.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.chart import Chart

TRUSTED = 3.0  # in the chart's units: further from its centre, a quadratic is not followed freely
_REWEIGHTINGS = 8
_OUTLYING = 3.0  # a point whose residuals are so many times the usual has less weight
_LEAST_NOISE = 1e-4  # so that a gradient which has no noise at all gets a finite weight
_REPLICATES = 200
_HIGHEST_DEGREE = 4
_MOST_TERMS = 250  # the degree is lowered, as far as 2, to keep to so many
_USUAL_DERIVATIVE = 0.3  # the size expected of a higher derivative, before the estimates are seen


class Estimates(NamedTuple):
    """Independent estimates of a log-likelihood and its gradient, one at each row of `thetas`."""

    thetas: Array  # (points, parameters)
    values: Array  # (points,): -inf where the estimate failed
    gradients: Array  # (points, parameters): NaN where there is none to be had

    def where(self, kept: Array) -> "Estimates":
        """The estimates that a mask picks."""
        return Estimates(*(part[kept] for part in self))


@dataclass(frozen=True)
class LocalQuadratic:
    """The function value + slope @ z - z @ information @ z / 2, in a chart's coordinates z."""

    chart: Chart
    value: float
    slope: Array
    information: Array
    roughness: Array  # (coordinates, coordinates): from the squares of the third derivatives
    misfit: float  # the standard deviation of the estimated values about it
    # Draws of the Monte Carlo error in the slope, and in the information.
    slope_errors: Array  # (replicates, coordinates)
    information_errors: Array  # (replicates, coordinates, coordinates)

    @cached_property
    def _convexity(self) -> float:
        """The strongest upward curvature in any direction, or 0 if the quadratic is concave."""
        return max(0.0, -float(np.linalg.eigvalsh(self.information)[0]))

    def at(self, theta: Array, reach: float | None) -> tuple[float, Array]:
        """Return the value at the parameters `theta`, and the gradient with respect to them.

        The value is -inf outside the bounds. Far from the centre the function bends down, by enough
        to have a maximum. Given a `reach`, it bends so steeply at that distance that a search
        cannot go much further.
        """
        chart, gradient = self.chart, np.zeros(len(theta))
        z = chart.coordinates(theta)
        if (
            not np.isfinite(z).all()
            or ((theta < chart.bounds[:, 0]) | (theta > chart.bounds[:, 1])).any()
        ):
            return -np.inf, gradient
        distance, pull = float(np.linalg.norm(z)), self.information @ z
        edge, stiffness = TRUSTED, 2 * self._convexity
        if reach is not None:
            edge, stiffness = reach, 1 + 2 * stiffness + float(np.linalg.norm(self.slope))
        beyond = max(distance - edge, 0.0)
        slope = self.slope - pull - stiffness * beyond * z / max(distance, edge)
        gradient[chart.moving] = slope @ chart.inverse / chart.stretch(theta)
        return self.value + (self.slope - pull / 2) @ z - stiffness * beyond**2 / 2, gradient

    def doubts(self, covariance: Array) -> tuple[float, float]:
        """Measure what the Monte Carlo error does to a posterior with this covariance.

        Returns the log density that is expected to be lost by misplacing the mode, and the largest
        relative error of a standard error.
        """
        chart = self.chart
        stretch = chart.stretch(chart.centre)
        scaled = covariance[np.ix_(chart.moving, chart.moving)] / np.outer(stretch, stretch)
        across, variances = scaled @ chart.inverse.T, np.maximum(np.diag(scaled), 1e-300)
        lost = ((self.slope_errors @ (chart.inverse @ across)) * self.slope_errors).sum(axis=1) / 2
        changes = ((across @ self.information_errors) * across).sum(axis=2) / (2 * variances)
        return float(lost.mean()), float(changes.std(axis=0).max())


def term_count(size: int, degree: int = 2) -> int:
    """Return the number of terms in a polynomial of this degree in `size` coordinates."""
    return math.comb(size + degree, degree)


def _taylor_terms(z: Array) -> tuple[Array, Array]:
    """Return the terms of a Taylor series at the points `z`, and the degree of each term.

    The first is shaped (points, 1 + coordinates, terms): what a term's coefficient adds to the
    value, and to each slope. The coefficients are the derivatives at zero, lowest first.
    """
    count, size = z.shape
    affordable = [
        d for d in range(_HIGHEST_DEGREE + 1) if d <= 2 or term_count(size, d) <= _MOST_TERMS
    ]
    terms = [t for d in affordable for t in itertools.combinations_with_replacement(range(size), d)]
    check_limit("values in one result", count * (1 + size) * len(terms))
    column = {term: k for k, term in enumerate(terms)}
    features = np.zeros((count, 1 + size, len(terms)))
    features[:, 0, 0] = 1.0
    for k, term in enumerate(terms[1:], 1):
        for place, axis in enumerate(term):  # a term's slope is the term that lacks that factor
            features[:, 1 + axis, k] = features[:, 0, column[term[:place] + term[place + 1 :]]]
        features[:, 0, k] = features[:, 1 + term[0], k] * z[:, term[0]] / term.count(term[0])
    return features, np.array([len(term) for term in terms])


def _regress(features: Array, degrees: Array, responses: Array) -> tuple[Array, Array, Array]:
    """Regress `responses` (points, kinds) on `features` (points, kinds, terms).

    Returns the coefficients, a square root of their covariance, and the standard deviation of the
    noise in each kind of response. The kinds are the value and then each slope.

    Each kind is weighted by its residual variance, and an outlying point less. Terms above the
    second degree have a normal prior, whose spread is learned too.
    """
    count, kinds, size = features.shape
    noise, trust, spread = np.ones(kinds), np.ones(count), np.where(degrees > 2, 1.0, np.inf)
    for _ in range(_REWEIGHTINGS):
        weights = trust[:, None] / noise
        design = (features * weights[..., None]).reshape(-1, size)
        precision = design.T @ design
        precision += np.diag(spread**-2 + 1e-10 * (np.diag(precision) + 1))
        root = linalg.solve_triangular(np.linalg.cholesky(precision), np.eye(size), lower=True).T
        whitened = design @ root
        coefficients = root @ (whitened.T @ (responses * weights).ravel())
        residuals = responses - features @ coefficients
        # Without the leverages, a kind that the coefficients can fit exactly would seem noiseless.
        freedom = count - (whitened**2).sum(axis=1).reshape(count, kinds).sum(axis=0)
        squares = ((residuals * trust[:, None]) ** 2).sum(axis=0)
        noise = np.maximum(np.sqrt(squares / np.maximum(freedom, 1)), _LEAST_NOISE)
        trust = _OUTLYING / np.maximum(np.abs(residuals / noise).max(axis=1), _OUTLYING)
        determined = 1 - (root**2).sum(axis=1) / spread**2  # the share that is not from the prior
        for chosen in (degrees == degree for degree in range(3, degrees.max() + 1)):
            squared = coefficients[chosen] @ coefficients[chosen] + _USUAL_DERIVATIVE**2
            spread[chosen] = np.sqrt(squared / (determined[chosen].sum() + 1))
        # A ridge that curves with a third derivative c has a fourth of 3 c^2 along its tangent.
        # That one is hard to tell from the information, so it must never be shrunk away.
        curving = 3 * (coefficients[degrees == 3] ** 2).max(initial=0)
        spread[degrees == 4] = np.maximum(spread[degrees == 4], curving)
    return coefficients, root, noise


def _unpacked(coefficients: Array, size: int) -> tuple[Array, Array]:
    """The slope and the information, from a Taylor series' coefficients on the last axis."""
    information = np.zeros((*coefficients.shape[:-1], size, size))
    rows, columns = np.triu_indices(size)
    second = coefficients[..., 1 + size : term_count(size)]
    information[..., rows, columns] = information[..., columns, rows] = -second
    return coefficients[..., 1 : 1 + size], information


def _roughness(third: Array, size: int) -> Array:
    """Return a matrix that is large in the directions where a function is far from quadratic.

    Its entry (i, l) is half the sum over j and k of c[i, j, k] c[l, j, k], where c has the third
    derivatives. `third` lists the distinct ones.
    """
    cube = np.zeros((size,) * 3 if len(third) else (size, 1))
    for derivative, term in zip(
        third, itertools.combinations_with_replacement(range(size), 3), strict=False
    ):
        for order in itertools.permutations(term):
            cube[order] = derivative
    return cube.reshape(size, -1) @ cube.reshape(size, -1).T / 2


def fit_quadratic(
    chart: Chart, estimates: Estimates, random: np.random.Generator
) -> LocalQuadratic:
    """Fit the quadratic at a chart's centre to estimates whose values are all finite.

    Their gradients are used too, unless any is missing. `random` draws the replicates of the Monte
    Carlo error.
    """
    size = len(chart.moving)
    features, degrees = _taylor_terms(chart.coordinates(estimates.thetas))
    slopes = (estimates.gradients[:, chart.moving] * chart.stretch(estimates.thetas)) @ chart.root
    responses = np.c_[estimates.values, slopes]
    kinds = 1 + size if np.isfinite(slopes).all() else 1
    coefficients, root, noise = _regress(features[:, :kinds], degrees, responses[:, :kinds])
    errors = random.standard_normal((_REPLICATES, len(root))) @ root.T
    value, (slope, information) = float(coefficients[0]), _unpacked(coefficients, size)
    roughness, misfit = _roughness(coefficients[degrees == 3], size), float(noise[0])
    return LocalQuadratic(
        chart, value, slope, information, roughness, misfit, *_unpacked(errors, size)
    )
