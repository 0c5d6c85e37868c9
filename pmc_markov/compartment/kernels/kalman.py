"""An extended Kalman filter, which runs a different set of parameters in each SIMD lane.

It is the *guide*: a cheap approximation to the particle filter. The model's start, step and
observation are three generated functions, or *stages*. Each gives new means, and their Jacobians J
with respect to the n old states and L with respect to the standardised noises. The covariance goes
from P to J P J' + L L'. For counts this is the linear noise approximation
(Fearnhead, Giagos and Sherlock, 2014).
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compute import lanes
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

START, STEP, MEASURE = range(3)
FARTHEST = 4.0  # standard deviations: a wilder row moves the states no further than this would
LEAST_COUNT = 1e-3  # an outbreak that is pulled below zero could never come back


class Stages(NamedTuple):
    """A model's compiled stages, each a `function(moment, theta, means, out)`.

    `moment` is the time, dt and covariates. `out` is (results, 1 + n + noises): the means, J and L.
    """

    addresses: Array  # of START, STEP and MEASURE
    noises: Array  # how many each stage has
    reset: Array  # (n,): True for the states that are zeroed after a row
    counts: Array  # (n,): True for the states that cannot be negative


class Kept(NamedTuple):
    """Arrays that record the filter's course in the first lane; or, if empty, record nothing.

    A *node* is the point before a step, or at a row before its observations are used.
    """

    path: Array  # (nodes, n): the means
    moments: Array  # (1 + rows, n, 1 + n): the mean and covariance at the start, and after each row


@inner
def _keep_means(means: Array, path: Array, node: int) -> None:
    """Record the first lane's means at a node, unless `path` is empty."""
    for i in range(len(means) if len(path) else 0):
        path[node, i] = means[i, 0]


@inner
def _keep_moments(means: Array, covariance: Array, moments: Array, place: int) -> None:
    """Record the first lane's means and covariance in `moments[place]`, unless that is empty."""
    for i in range(len(means) if len(moments) else 0):
        moments[place, i, 0] = means[i, 0]
        for j in range(len(means)):
            moments[place, i, 1 + j] = covariance[i, j, 0]


@inner
def _propagate(out: Lanes, means: Lanes, covariance: Lanes, half: Lanes) -> None:
    """Update the means and covariance from a stage's results, `out`. `half` is room for J P."""
    n = len(means)
    for i in range(n):
        means[i] = out[i, 0]
        for j in range(n):
            entry = lanes.fill(0.0)
            for k in range(n):
                entry += out[i, 1 + k] * covariance[k, j]
            half[i, j] = entry
    for i in range(n):
        for j in range(i + 1):
            entry = lanes.fill(0.0)
            for k in range(n):
                entry += half[i, k] * out[j, 1 + k]
            for k in range(1 + n, out.shape[1]):
                entry += out[i, k] * out[j, k]
            covariance[i, j], covariance[j, i] = entry, entry


@inner
def _condition(y: float, report: Lanes, means: Lanes, covariance: Lanes, gain: Lanes) -> Lanes:
    """Condition the means and covariance on y, in place, and return y's predictive variance.

    `report` is the observation's row of the stage's results, and `gain` is scratch space.
    """
    n, variance = len(means), lanes.fill(1e-300)
    for i in range(n):
        gain[i] = 0.0
        for k in range(n):
            gain[i] += covariance[i, k] * report[1 + k]
        variance += report[1 + i] * gain[i]
    for k in range(1 + n, len(report)):
        variance += report[k] * report[k]
    reach = FARTHEST * lanes.sqrt(variance)
    pull = lanes.minimum(lanes.maximum(y - report[0], -reach), reach) / variance
    for i in range(n):
        means[i] += gain[i] * pull
        for j in range(n):
            covariance[i, j] -= gain[i] * gain[j] / variance
    return variance


@inner
def _clear(values: Lanes) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] = 0.0


@kernel
def predict(stages: Stages, timeline: Timeline, theta: Array, kept: Kept) -> Array:
    """Return the mean and variance of each observation, given all the observations before it.

    The result is (2, rows, columns, WIDTH), and is zero where an observation is missing. `theta` is
    (parameters, WIDTH).
    """
    n, (rows, columns) = len(stages.reset), timeline.observed.shape
    result = np.zeros((2, rows, columns, WIDTH))
    predicted, work = lanes.as_lanes(result), lanes.empty((2 * n + 2, n))
    start = lanes.empty((n, 1 + n + stages.noises[START]))
    step = lanes.empty((n, 1 + n + stages.noises[STEP]))
    reports = lanes.empty((columns, 1 + n + stages.noises[MEASURE]))
    for values in (work, start, step, reports):
        _clear(values)
    means, gain, covariance, half = work[0], work[1], work[2 : 2 + n], work[2 + n :]
    floats, addresses = lanes.as_floats(means), stages.addresses
    call(addresses[START], (timeline.moments[rows], theta, floats, lanes.as_floats(start)))
    _propagate(start, means, covariance, half)
    _keep_moments(floats, lanes.as_floats(covariance), kept.moments, np.int64(0))
    for row in range(rows):
        for m in range(timeline.first_step[row], timeline.first_step[row + 1]):
            _keep_means(floats, kept.path, m + row)
            call(addresses[STEP], (timeline.steps[m], theta, floats, lanes.as_floats(step)))
            _propagate(step, means, covariance, half)
        _keep_means(floats, kept.path, timeline.first_step[row + 1] + row)
        for c in range(columns):
            y = timeline.observed[row, c]
            if y == y:
                given = timeline.moments[row], theta, floats, lanes.as_floats(reports)
                call(addresses[MEASURE], given)
                predicted[0, row, c] = reports[c, 0]
                predicted[1, row, c] = _condition(y, reports[c], means, covariance, gain)
        _keep_moments(floats, lanes.as_floats(covariance), kept.moments, 1 + row)
        for i in range(n):
            if stages.reset[i]:
                means[i] = 0.0
                for j in range(n):
                    covariance[i, j], covariance[j, i] = 0.0, 0.0
            elif stages.counts[i]:
                means[i] = lanes.where(means[i] < LEAST_COUNT, LEAST_COUNT, means[i])
    return result
