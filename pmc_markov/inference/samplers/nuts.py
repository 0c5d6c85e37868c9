"""The No-U-Turn sampler in one kernel, for a likelihood that is cheaper than a call from Python.

It is the multinomial form (Betancourt, 2017), with dual averaging of the step (Hoffman and Gelman,
2014). Where the posterior is too sharp for the step, that step is cut finer, as Bou-Rabee,
Carpenter, Kleppe and Liu (2025) do. Parameters have independent priors, which reach it as
splines on their free scale.
"""

import math
from typing import Any, NamedTuple, Self

import numba
import numpy as np

from pmc_markov.compute import random_kernels
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import allocating, inner, kernel
from pmc_markov.compute.versions import address
from pmc_markov.core.types import Array
from pmc_markov.inference.samplers.warps import Warp

STATISTICS = {
    "lp": float,
    "energy": float,
    "acceptance_rate": float,
    "diverging": bool,
    "n_steps": int,
    "tree_depth": int,
    "step_size": float,
}
_DEEPEST = 10
_LEAK, _HALVINGS = 1.0, 7  # a step that changes the energy by more is cut in two, up to so often
_TAKEN, _ONE_WAY, _DIVERGED = range(3)
_JITTER = 0.15  # of the step: on a round posterior one size can keep missing the turn
_SHRINKAGE, _DELAY, _DECAY = 0.05, 10.0, 0.75  # of dual averaging


class CompiledLikelihood(NamedTuple):
    """A kernel of (data, theta, terms, gradient) that fills in the last two; 0 if it can."""

    address: int
    data: Any
    units: int  # how many terms

    @classmethod
    def of(cls, function: Any, data: Any, units: int) -> Self:
        """From the kernel itself."""
        return cls(
            address(function, tuple(map(numba.typeof, (data, *np.zeros((3, 0)))))), data, units
        )


class Splines(NamedTuple):
    """The log prior of each free parameter on its free scale, as cubic pieces."""

    bounds: Array  # (parameters, 2), which give that scale
    knots: Array  # (parameters, knots); the density is zero beyond them
    pieces: Array  # (parameters, knots - 1, 4), highest power first


class Target(NamedTuple):
    """A posterior in coordinates z, where the free scale is `warp` of `centre + root @ z`."""

    likelihood: CompiledLikelihood
    theta: Array  # all the parameters; those that are not `moving` keep these values
    moving: Array
    prior: Splines
    centre: Array
    root: Array
    warp: Warp


class Adaptation(NamedTuple):
    """The state of dual averaging, which a run changes in place."""

    aim: float  # the acceptance rate; 0 holds the step still
    state: Array  # the log step, its average, what that shrinks to, the mean error, and the count

    @classmethod
    def afresh(cls, aim: float, step: float) -> Self:
        """A new start, from a guess of the step."""
        return cls(aim, np.r_[np.log([step, step, 2 * step]), 0.0, 0.0])

    @property
    def step(self) -> float:
        """The best step so far."""
        return math.exp(self.state[1])


@allocating
def _density(target: Target, z: Array, slope: Array, terms: Array, room: Array) -> float:
    """The log posterior. `slope` gets its gradient, and `terms` the likelihood's."""
    prior, size = target.prior, len(z)
    theta, gradient, stretch, pull = room[0], room[1], room[2], room[3]
    knee, bend, width = target.warp
    height = 0.0
    for k in range(size):
        v, knots, (low, high) = target.centre[k], prior.knots[k], prior.bounds[k]
        for j in range(size):
            v += target.root[k, j] * z[j]
        radius = math.sqrt(width[k] ** 2 + v * v)  # as `Warp.forward` and `Warp.slopes`
        u, rise = knee[k] + v + bend[k] * radius, 1 + bend[k] * v / radius
        if not knots[0] < u < knots[-1]:
            return -math.inf
        left, right = 0, len(knots) - 1
        while right - left > 1:
            middle = (left + right) // 2
            left, right = (middle, right) if knots[middle] <= u else (left, middle)
        d, (a, b, c, level) = u - knots[left], prior.pieces[k, left]
        height += ((a * d + b) * d + c) * d + level + math.log(rise)
        pull[k] = ((3 * a * d + 2 * b) * d + c) * rise + bend[k] * width[k] ** 2 / radius**3 / rise
        x, stretch[k] = u, 1.0  # as `parameters.from_free`
        if low > -math.inf and high < math.inf:
            share = 1 / (1 + math.exp(-u))
            x, stretch[k] = low + (high - low) * share, (high - low) * share * (1 - share)
        elif low > -math.inf:
            x, stretch[k] = low + math.exp(u), math.exp(u)
        elif high < math.inf:
            x, stretch[k] = high - math.exp(-u), math.exp(-u)
        theta[target.moving[k]], stretch[k] = x, stretch[k] * rise
    if call(target.likelihood.address, (target.likelihood.data, theta, terms, gradient)):
        return -math.inf
    for j in range(size):
        slope[j] = 0.0
    for k in range(size):
        whole = pull[k] + stretch[k] * gradient[target.moving[k]]
        for j in range(size):
            slope[j] += whole * target.root[k, j]
    for term in terms:
        height += term
    return height


@inner
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@inner
def _mix(out: Array, one: Array, weight: float, other: Array) -> None:
    """out = one + weight * other."""
    for k in range(len(out)):
        out[k] = one[k] + weight * other[k]


@inner
def _copy(out: Array, source: Array) -> None:
    for k in range(len(out)):
        out[k] = source[k]


@inner
def _has_turned(leaf: int, momentum: Array, summed: Array, firsts: Array, befores: Array) -> bool:
    """Whether any balanced tree that ends at this leaf turns back on itself.

    For each height, `firsts` keeps the momentum at which the present tree began, and `befores` the
    sum of all before it. `summed` takes in this leaf.
    """
    for height in range(1, _DEEPEST):
        if leaf % (1 << height) == 0:
            _copy(firsts[height], momentum)
            _copy(befores[height], summed)
    _mix(summed, summed, 1.0, momentum)
    for height in range(1, _DEEPEST):
        if (leaf + 1) % (1 << height) == 0:
            for end in (firsts[height], momentum):
                if _dot(summed, end) <= _dot(befores[height], end):
                    return True
    return False


@allocating
def _leap(
    target: Target, state: Array, momentum: Array, h: float, pieces: int, room: Array
) -> tuple[bool, int]:
    """Leapfrog over h in so many pieces. Returns whether the energy held, and the steps taken."""
    size = len(momentum)
    z, slope, terms = state[:size], state[size : 2 * size], state[2 * size : -1]
    low = high = _dot(momentum, momentum) / 2 - state[-1]
    for piece in range(pieces):
        _mix(momentum, momentum, h / pieces / 2, slope)
        _mix(z, z, h / pieces, momentum)
        state[-1] = _density(target, z, slope, terms, room)
        _mix(momentum, momentum, h / pieces / 2, slope)
        energy = _dot(momentum, momentum) / 2 - state[-1]
        low, high = min(low, energy), max(high, energy)
        if not (np.isfinite(energy) and high - low < _LEAK):
            return False, piece + 1
    return True, pieces


@allocating
def _stride(
    target: Target, state: Array, momentum: Array, h: float, room: Array, spare: tuple[Array, Array]
) -> tuple[int, int]:
    """Move by h, in the fewest pieces that hold the energy. Returns the outcome, and the steps.

    The move is `_ONE_WAY` if fewer pieces would do on the way back, which would not return here.
    """
    (trial, pace), steps = spare, 0
    for halvings in range(_HALVINGS + 1):
        _copy(trial, state)
        _copy(pace, momentum)
        held, taken = _leap(target, trial, pace, h, 1 << halvings, room)
        steps += taken
        if held:
            _copy(state, trial)
            _copy(momentum, pace)
            for fewer in range(halvings):
                _copy(trial, state)
                _copy(pace, momentum)
                held, taken = _leap(target, trial, pace, -h, 1 << fewer, room)
                steps += taken
                if held:
                    return _ONE_WAY, steps
            return _TAKEN, steps
    return _DIVERGED, steps


@allocating
def _transition(
    target: Target, state: Array, step: float, stream: Any, room: Array, out: Array
) -> None:
    """One draw. `state` is z, its gradient, the likelihood's terms, and the log posterior."""
    size = len(target.centre)
    ends, chosen = np.empty((2, len(state))), np.empty(len(state))
    momenta, sums = np.empty((2, size)), np.zeros((2, size))  # of the whole, and of the new half
    firsts, befores = np.empty((_DEEPEST, size)), np.empty((_DEEPEST, size))
    spare, leaves = (np.empty(len(state)), np.empty(size)), 0
    for k in range(size):
        radius = math.sqrt(2 * random_kernels.exponential(stream))
        normal = radius * math.cos(2 * math.pi * random_kernels.uniform(stream))
        momenta[0, k] = momenta[1, k] = sums[0, k] = normal
    _copy(ends[0], state)
    _copy(ends[1], state)
    first = energy = _dot(momenta[0], momenta[0]) / 2 - state[-1]
    weight, accepted, steps, depth, ended, diverged = 1.0, 0.0, 0, 0, False, False
    while depth < _DEEPEST and not ended:
        side = 1 if random_kernels.uniform(stream) < 0.5 else 0
        end, momentum, h = ends[side], momenta[side], step if side else -step
        added, its_energy = 0.0, 0.0
        _mix(sums[1], sums[0], -1.0, sums[0])
        for leaf in range(1 << depth):
            outcome, taken = _stride(target, end, momentum, h, room, spare)
            steps, leaves = steps + taken, leaves + 1
            if outcome != _TAKEN:
                ended, diverged = True, outcome == _DIVERGED
                break
            error = _dot(momentum, momentum) / 2 - end[-1] - first
            own = math.exp(min(-error, 600.0))
            # A step that had to be cut counts as refused, so that tuning keeps such steps rare.
            accepted, added = accepted + min(own, 1.0) * (taken == 1), added + own
            if random_kernels.uniform(stream) * added <= own:
                _copy(chosen, end)
                its_energy = first + error
            ended = _has_turned(leaf, momentum, sums[1], firsts, befores)
            if ended:
                break
        if ended:
            break
        if random_kernels.uniform(stream) * weight < added:  # the new half is favoured
            _copy(state, chosen)
            energy = its_energy
        weight, depth = weight + added, depth + 1
        _mix(sums[0], sums[0], 1.0, sums[1])
        ended = _dot(sums[0], momenta[0]) <= 0 or _dot(sums[0], momenta[1]) <= 0
    out[0], out[1], out[2], out[3] = state[-1], energy, accepted / leaves, diverged
    out[4], out[5], out[6] = steps, depth, step


@kernel
def run(
    target: Target, z: Array, adaptation: Adaptation, seed: int, out: Array, stop: Array
) -> bool:
    """Go on from z. Each row of `out` gets a z, its gradient, its terms, and its `STATISTICS`.

    Returns False if the posterior is zero at z.
    """
    size, units, tuned = len(z), target.likelihood.units, adaptation.state
    state, room = np.zeros(2 * size + units + 1), np.zeros((4, len(target.theta)))
    _copy(room[0], target.theta)
    _copy(state[:size], z)
    state[-1] = _density(target, z, state[size : 2 * size], state[2 * size : -1], room)
    if not np.isfinite(state[-1]):
        return False
    stream = random_kernels.new_stream()
    random_kernels.restart(stream, seed, np.int64(0))
    for row in out:
        if stop[0]:
            break
        jitter = 1 + _JITTER * (2 * random_kernels.uniform(stream) - 1)
        step = math.exp(tuned[0 if adaptation.aim else 1]) * jitter
        statistics = row[len(state) - 1 :]
        _transition(target, state, step, stream, room, statistics)
        _copy(row[: len(state) - 1], state)
        if adaptation.aim:
            tuned[4] += 1
            tuned[3] += (adaptation.aim - statistics[2] - tuned[3]) / (tuned[4] + _DELAY)
            tuned[0] = tuned[2] - math.sqrt(tuned[4]) / _SHRINKAGE * tuned[3]
            tuned[1] += (tuned[0] - tuned[1]) * tuned[4] ** -_DECAY
    return True
