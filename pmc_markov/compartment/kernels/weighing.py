"""The filter's work at an observation: weighing the particles, and resampling them.

Each particle carries a log weight and its derivatives. At an observation the weight w becomes
w^alpha, times the ratios of the densities at the parameters to those at the reference: of each
scored draw, and of the observation. Resampling uses the reference's density of the observation.
"""

import math
from typing import NamedTuple

import numpy as np

from pmc_markov.compute import lanes, random_kernels
from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array

# The columns of a row of results; the gradient and the filtered means follow.
BEFORE, AFTER, ESS, GRADIENT = range(4)


class Timeline(NamedTuple):
    """What generated code reads. A *moment* is (time, dt, covariates...)."""

    first_step: Array  # (rows + 1,)
    steps: Array  # (steps, moment)
    moments: Array  # (rows + 1, moment): each row's, and then the start's
    observed: Array  # (rows, columns), with NaN where missing


class Cloud(NamedTuple):
    """The particles. p is the number of parameters if derivatives are wanted, else 0."""

    state: Array  # (particles, width)
    weight: Array  # (particles, 1 + p): the log weight and its derivatives
    density: Array  # (particles, 2 + p): the observation's, at the reference and at the parameters
    parent: Array  # (particles,): whom each one was resampled from


@kernel
def new_cloud(particles: int, width: int, p: int) -> Cloud:
    """Particles of equal weight."""
    state, weight = np.zeros((particles, width)), np.zeros((particles, 1 + p))
    return Cloud(state, weight, np.zeros((particles, 2 + p)), np.arange(particles))


@allocating
def _normalised(logs: Array, column: int) -> tuple[Array, float]:
    """Weights that sum to one, and the log of their sum before. NaN counts as no weight."""
    blocks = lanes.empty((-(-len(logs) // WIDTH),))
    weights = lanes.as_floats(blocks).ravel()
    for j in range(len(weights)):
        weights[j] = logs[j, column] if j < len(logs) else -np.inf
    highest, sums = lanes.fill(-np.inf), lanes.fill(0.0)
    for b in range(len(blocks)):
        highest = lanes.maximum(blocks[b], highest)
    top = lanes.largest(highest)
    for b in range(len(blocks)):
        relative = lanes.where(blocks[b] < top, lanes.exp(blocks[b] - top), 1.0)
        blocks[b] = relative * (blocks[b] > -np.inf)
        sums += blocks[b]
    total = lanes.total(sums)
    for b in range(len(blocks)):
        blocks[b] *= 1 / max(total, 1.0)
    return weights[: len(logs)], top + math.log(total)


@inner
def _mean(weights: Array, values: Array, column: int) -> float:
    """A value that has no weight may be anything. Two sums halve the wait for each addition."""
    one, other = 0.0, 0.0
    for j in range(np.uint64(len(weights))):
        term = weights[j] * values[j, column]
        one, other = other, one + (term if weights[j] > 0.0 else 0.0)
    return one + other


@inner
def _choose_parents(chance: Array, offset: float, parent: Array) -> None:
    """Systematic resampling: each source marks its first child, and the rest follow."""
    count, reached = len(parent), 0.0
    for j in range(count):
        parent[j] = 0
    for source in range(np.uint64(count)):
        child = math.ceil(reached - offset)
        if child < count:  # a childless source is overwritten by the next
            parent[np.uint64(child)] = source if chance[source] > 0.0 else 0
        reached += count * chance[source]
    latest = 0
    for j in range(count):
        latest = max(latest, parent[j])
        parent[j] = latest


@inner
def _inherit(values: Array, parent: Array, spare: Array) -> None:
    """Give each particle its parent's row."""
    for k in range(values.shape[1]):
        for j in range(len(parent)):
            spare[j] = values[np.uint64(parent[j]), k]
        for j in range(len(parent)):
            values[j, k] = spare[j]


@kernel
def observe(cloud: Cloud, alpha: float, seed: int, row: int, out: Array) -> None:
    """Weigh, resample and discount. `out` gets a row of results, with both gradients in turn."""
    state, weight, density, parent = cloud
    count, p, zero = len(state), weight.shape[1] - 1, np.int64(0)
    before, after, means = out[GRADIENT:], out[GRADIENT + p :], out[GRADIENT + 2 * p :]
    prior, log_prior = _normalised(weight, zero)
    chance, log_chance = _normalised(density, zero)
    if not np.isfinite(log_chance):  # go on as if the row were missing, so that others still count
        out[BEFORE], out[AFTER] = -np.inf, -np.inf
        for k in range(len(means)):
            means[k] = _mean(prior, state, k)
        for j in range(count):
            parent[j] = j
        return
    for k in range(p):
        before[k] = after[k] = -_mean(prior, weight, 1 + k)
    for k in range(1 + p):
        for j in range(count):
            weight[j, k] += density[j, 1 + k]
    posterior, log_posterior = _normalised(weight, zero)
    for k in range(p):
        before[k] += _mean(posterior, weight, 1 + k)
    for k in range(len(means)):
        means[k] = _mean(posterior, state, k)
    out[BEFORE] = log_posterior - log_prior
    out[ESS] = 1 / _mean(posterior, posterior[:, None], zero)

    stream, spare = random_kernels.new_stream(), np.empty(count)
    random_kernels.restart(stream, seed, -1 - row)
    _choose_parents(chance, random_kernels.uniform(stream), parent)
    for j in range(count):
        weight[j, 0] -= density[j, 0]
    _inherit(state, parent, spare)
    _inherit(weight, parent, spare)
    kept, log_kept = _normalised(weight, zero)
    for k in range(p):
        after[k] += _mean(kept, weight, 1 + k)
    out[AFTER] = log_chance - math.log(count) + log_kept - log_prior
    for k in range((1 + p) * (alpha != 1.0)):
        for j in range(count):
            weight[j, k] = alpha * weight[j, k] if alpha > 0.0 else 0.0
