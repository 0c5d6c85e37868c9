"""The particle filter's work at an observation: weighing the particles, and resampling them.

Each particle carries a log weight and its derivatives. Draws are made at a *reference* parameter
point. At an observation the weight w becomes w^alpha, times the ratios of the densities at the
parameters to those at the reference: of each scored draw, and of the observation. Resampling uses
the reference's density of the observation. The method is that of Tan, Hooker and Ionides (2024),
with the scores of the draws added.

Particles come in blocks of `WIDTH`, one in each SIMD lane, so an array of `Lanes` is indexed by
block and then by *slot*, the position among a particle's numbers. A *part* is what is resampled as
one: all the strata together, or else a single stratum.
"""

import math

import numpy as np

from pmc_markov.compartment.kernels.records import Cloud, Slots
from pmc_markov.compute import lanes, random_kernels
from pmc_markov.compute.jit import inner
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

# The columns of a row of results: the log-likelihood as estimated before and after resampling, and
# the effective sample size. From GRADIENT on are three sets with one entry for each parameter: the
# gradients of both estimates, and the variance that this row adds. The states' means come last.
BEFORE, AFTER, ESS, GRADIENT = range(4)
# The rows of the scratch space that `observe` works in, each with a number for every particle.
_CHANCE, _WEIGHTS, _CHILDREN, ROOM = range(4)
APART = 2**32  # between the numbers of two strata's random sequences


@inner
def _normalise(logs: Lanes, slot: int, size: int, weights: Lanes) -> float:
    """Set `weights` to exp(`logs[:, slot]`) over its sum, and return the log of that sum.

    A NaN gets no weight, and nor do the spare lanes beyond the first `size` particles.
    """
    for b in range(len(weights)):
        weights[b] = logs[b, slot]
    last = lanes.as_floats(weights)[len(weights) - 1]
    for lane in range(size - WIDTH * (len(weights) - 1), WIDTH):
        last[lane] = -np.inf
    highest, sums = lanes.fill(-np.inf), lanes.fill(0.0)
    for b in range(len(weights)):
        highest = lanes.maximum(weights[b], highest)
    largest = lanes.largest(highest)
    for b in range(len(weights)):
        relative = lanes.where(weights[b] < largest, lanes.exp(weights[b] - largest), 1.0)
        weights[b] = lanes.where(weights[b] > -np.inf, relative, 0.0)
        sums += weights[b]
    total = lanes.total(sums)
    for b in range(len(weights)):
        weights[b] *= 1 / max(total, 1.0)
    return largest + math.log(total)


@inner
def _mean(weights: Lanes, values: Lanes, slot: int) -> float:
    """Return the weighted mean of one slot over the particles. Those of no weight may hold NaN."""
    sums = lanes.fill(0.0)
    for b in range(len(weights)):
        sums += lanes.where(weights[b], weights[b] * values[b, slot], 0.0)
    return lanes.total(sums)


@inner
def _variance_of_mean(weights: Lanes, values: Lanes, slot: int, mean: float) -> float:
    """Return the Monte Carlo variance of `mean`, the weighted mean of one slot."""
    sums = lanes.fill(0.0)
    for b in range(len(weights)):
        pull = lanes.where(weights[b], weights[b] * (values[b, slot] - mean), 0.0)
        sums += pull * pull
    return lanes.total(sums)


@inner
def _summarise(weights: Lanes, state: Lanes, slots: Slots, part: int, means: Array) -> float:
    """Fill in the states' means in a part's strata, and return the effective sample size."""
    for k in range(len(means)):
        means[k] = _mean(weights, state, (part + k // slots.shown) * slots.width + k % slots.shown)
    squares = lanes.fill(0.0)
    for b in range(len(weights)):
        squares += weights[b] * weights[b]
    return 1 / lanes.total(squares)


@inner
def _choose_parents(chance: Array, size: int, offset: float, parent: Array) -> None:
    """Fill in `parent` by systematic resampling, from the weights `chance` (blocks, WIDTH).

    `offset` is a uniform draw. Each source marks its first child, and a running maximum then fills
    in the others.
    """
    reached = 0.0
    for j in range(len(parent)):
        parent[j] = 0
    for source in range(size):
        share = chance[np.uint64(source) // np.uint64(WIDTH), np.uint64(source) % np.uint64(WIDTH)]
        child = math.ceil(reached - offset)
        if child < size:  # a childless source is overwritten by the next
            parent[np.uint64(child)] = source if share > 0.0 else 0
        reached += size * share
    latest = 0
    for j in range(len(parent)):
        latest = max(latest, parent[j])
        parent[j] = latest


@inner
def _reweigh(
    cloud: Cloud, part: int, state: Lanes, room: Lanes, log_chance: float, out: Array
) -> None:
    """Add a row's log density to the weights, and write both likelihood estimates to `out`.

    Each is the log of a mean weight after the row, less that before it, and comes with its
    gradient. "After" counts each particle once for each of its children, and without the density
    that chose them. `log_chance` is the log of the row's mean density at the reference.
    """
    density, weights = lanes.as_lanes(cloud.density), room[_WEIGHTS]
    slots, parent = cloud.slots, cloud.parent[part]
    first, p, column = part * slots.width + slots.weight, slots.derivatives, part * slots.reports
    before, after, variance = out[GRADIENT:], out[GRADIENT + p :], out[GRADIENT + 2 * p :]
    log_prior = _normalise(state, first, cloud.size, weights)
    for k in range(p):
        before[k] = after[k] = -_mean(weights, state, first + 1 + k)
    for b in range(len(state)):
        for k in range(1 + p):
            state[b, first + k] += density[b, column + 1 + k]
    out[BEFORE] = _normalise(state, first, cloud.size, weights) - log_prior
    out[ESS] = _summarise(weights, state, slots, part, out[GRADIENT + 3 * p :])
    for k in range(p):
        mean = _mean(weights, state, first + 1 + k)
        before[k] += mean
        variance[k] = _variance_of_mean(weights, state, first + 1 + k, mean)

    children = lanes.as_floats(room[_CHILDREN])
    for b in range(len(state)):
        room[_CHILDREN, b] = 0.0
    for j in range(cloud.size):
        children[parent[j] // WIDTH, parent[j] % WIDTH] += 1.0
    for b in range(len(state)):
        state[b, first] -= density[b, column]
        density[b, column] = state[b, first] + lanes.log(room[_CHILDREN, b])
    log_kept = _normalise(density, column, cloud.size, weights)
    out[AFTER] = log_chance + log_kept - log_prior
    for k in range(p):
        after[k] += _mean(weights, state, first + 1 + k)


@inner
def observe(
    cloud: Cloud, part: int, room: Lanes, alpha: float, seed: int, row: int, out: Array
) -> None:
    """Weigh a part's particles by a row, choose their parents, and discount weights by `alpha`.

    `room` is scratch space of shape (ROOM, blocks). The row's results go to `out`, in the columns
    that begin with `BEFORE`. If no particle can explain the row, its log-likelihood is -inf.
    """
    state, density = lanes.as_lanes(cloud.state)[row % 2], lanes.as_lanes(cloud.density)
    slots, parent, chance = cloud.slots, cloud.parent[part], room[_CHANCE]
    first, p, column = part * slots.width + slots.weight, slots.derivatives, part * slots.reports
    log_chance = _normalise(density, column, cloud.size, chance) - math.log(cloud.size)
    if not np.isfinite(log_chance):  # go on as if the row were missing, so that others still count
        out[BEFORE], out[AFTER] = -np.inf, -np.inf
        _normalise(state, first, cloud.size, chance)
        _summarise(chance, state, slots, part, out[GRADIENT + 3 * p :])
        for j in range(len(parent)):
            parent[j] = j
        return
    stream = random_kernels.new_stream()
    random_kernels.restart(stream, seed, -1 - row - APART * part)
    _choose_parents(lanes.as_floats(chance), cloud.size, random_kernels.uniform(stream), parent)
    if p == 0:  # with no derivatives there is no reference, and every weight is one
        out[BEFORE], out[AFTER] = log_chance, log_chance
        out[ESS] = _summarise(chance, state, slots, part, out[GRADIENT:])
        return
    _reweigh(cloud, part, state, room, log_chance, out)
    for b in range(len(state) * (alpha != 1.0)):
        for k in range(first, first + 1 + p):
            state[b, k] = alpha * state[b, k] if alpha > 0.0 else lanes.fill(0.0)
