"""The filter's work at an observation: weighing the particles, and resampling them.

Each particle carries a log weight and its derivatives. At an observation the weight w becomes
w^alpha, times the ratios of the densities at the parameters to those at the reference: of each
scored draw, and of the observation. Resampling uses the reference's density of the observation.
"""

import math
from typing import NamedTuple

import numpy as np

from pmc_markov.core import random_kernels
from pmc_markov.core.jit import allocating, kernel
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
    spare: Array  # (particles, width + 1 + p)
    parent: Array  # (particles,): whom each one was resampled from


@kernel
def new_cloud(particles: int, width: int, p: int) -> Cloud:
    """Particles of equal weight."""
    state = np.zeros((particles, width))
    weight = np.zeros((particles, 1 + p))
    density = np.zeros((particles, 2 + p))
    spare = np.empty((particles, width + 1 + p))
    return Cloud(state, weight, density, spare, np.arange(particles))


@allocating
def _normalised(logs: Array) -> tuple[Array, float]:
    """Weights that sum to one, and the log of their sum before. NaN counts as no weight."""
    top, total, weights = -np.inf, 0.0, np.empty(len(logs))
    for value in logs:
        top = value if value > top else top
    for j in range(len(logs)):
        weights[j] = (
            (1.0 if logs[j] == top else math.exp(logs[j] - top)) if logs[j] > -np.inf else 0.0
        )
        total += weights[j]
    for j in range(len(logs)):
        weights[j] /= max(total, 1.0)
    return weights, top + math.log(total)


@allocating
def _add_mean(weights: Array, values: Array, first: int, sign: float, out: Array) -> None:
    for j in range(len(weights)):
        if weights[j] > 0.0:
            for k in range(len(out)):
                out[k] += sign * weights[j] * values[j, first + k]


@kernel
def observe(cloud: Cloud, alpha: float, seed: int, row: int, out: Array) -> None:
    """Weigh, resample and discount. `out` gets a row of results, with both gradients in turn."""
    state, weight, density, spare, parent = cloud
    count, width, p = len(state), state.shape[1], weight.shape[1] - 1
    before = out[GRADIENT : GRADIENT + p]
    after = out[GRADIENT + p : GRADIENT + 2 * p]
    means = out[GRADIENT + 2 * p :]
    prior, log_prior = _normalised(weight[:, 0])
    chance, log_chance = _normalised(density[:, 0])
    if not np.isfinite(log_chance):  # go on as if the row were missing, so that others still count
        out[BEFORE], out[AFTER] = -np.inf, -np.inf
        _add_mean(prior, state, 0, 1.0, means)
        for j in range(count):
            parent[j] = j
        return
    _add_mean(prior, weight, 1, -1.0, before)
    plain = True
    for j in range(count):
        plain &= weight[j, 0] == 0.0 and density[j, 0] == density[j, 1]
        for k in range(1 + p):
            weight[j, k] += density[j, 1 + k]
    posterior, log_posterior = (chance, log_chance) if plain else _normalised(weight[:, 0])
    for k in range(p):
        after[k] = before[k]
    _add_mean(posterior, weight, 1, 1.0, before)
    _add_mean(posterior, state, 0, 1.0, means)
    squares, stream = 0.0, random_kernels.new_stream()
    random_kernels.restart(stream, seed, -1 - row)
    offset, reached, j = random_kernels.uniform(stream), 0.0, 0
    for source in range(count):
        squares = squares + posterior[source] ** 2
        reached = reached + count * chance[source]
        while j < count and j + offset < reached:
            parent[j], j = source, j + 1
    for rest in range(j, count):  # rounding may leave the last unfilled
        parent[rest] = parent[j - 1]
    for j in range(count):
        for k in range(width):
            spare[j, k] = state[parent[j], k]
        for k in range(1 + p):
            spare[j, width + k] = weight[parent[j], k]
        spare[j, width] -= density[parent[j], 0]
    kept, log_kept = _normalised(spare[:, width])
    _add_mean(kept, spare, width + 1, 1.0, after)
    for j in range(count):
        for k in range(width):
            state[j, k] = spare[j, k]
        for k in range(1 + p):
            weight[j, k] = alpha * spare[j, width + k] if alpha > 0.0 else 0.0
    out[BEFORE], out[ESS] = log_posterior - log_prior, 1 / squares
    out[AFTER] = log_chance - math.log(count) + log_kept - log_prior
