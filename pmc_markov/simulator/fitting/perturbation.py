"""Minimisers by simultaneous perturbation: PSPO (Alaeddini and Klein), and Spall's SPSA.

Both estimate the slope of a noisy loss by moving all p parameters at once, each up or down at
random. A *round* is one such perturbation, taken both ways. Points are in *unit coordinates*, in
which each parameter's bounds are 0 and 1. Each method is a generator of iterates shaped (p,), which
stops when the budget of calls ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmc_markov.core.types import Array
from pmc_markov.simulator.fitting.runner import Loss, mean, spread

_LONGEST_STEP = 0.2  # of a parameter's range: a noisy slope must not throw the search across it
_WIDEST = 0.08  # the largest perturbation, past which differences are biased by the loss's skew


@dataclass(frozen=True)
class Options:
    """The settings that users may give. `perturbation` and `step` are shares of each range."""

    common_random_numbers: bool = True
    perturbation: float | None = None
    step: float | None = None
    rounds: int | None = None
    tolerance: float | None = None


def sign_vectors(random: np.random.Generator, count: int, p: int) -> Array:
    """Return `count` directions of perturbation, shaped (count, p), with entries of 1 or -1.

    They are rows of randomly signed Hadamard matrices, so each whole block has orthogonal columns.
    """
    size = 1 << (p - 1).bit_length()
    blocks = []
    for _ in range(-(-count // size)):
        columns = linalg.hadamard(size)[:, random.permutation(size)[:p]]
        blocks.append(random.permutation(columns) * random.choice([-1, 1], p))
    return np.vstack(blocks)[:count].astype(float)


def _stencil(loss: Loss, u: Array, offsets: Array, options: Options) -> Array:
    """Return the losses at u + offsets, shaped (groups, members).

    `offsets` is shaped (groups, members, p). With common random numbers, the members of a group
    share a seed. Near a bound, `u` is first moved inwards so that the points fit.
    """
    groups, members, p = offsets.shape
    seeds = np.repeat(loss.runner.seeds(groups), members) if options.common_random_numbers else None
    centre = loss.box.clip(u, min(np.abs(offsets).max(), 0.5))
    return loss((centre + offsets).reshape(-1, p), seeds).reshape(groups, members)


def _slopes(loss: Loss, u: Array, signs: Array, size: float, options: Options) -> Array:
    """Return the loss's slope along each row of `signs`, by central differences of this `size`."""
    values = _stencil(loss, u, size * np.stack([signs, -signs], axis=1), options)
    return (values[:, 0] - values[:, 1]) / (2 * size)


class Pilot(NamedTuple):
    """What a few trial calls at the start showed about the loss."""

    size: float  # a perturbation whose effect stands out of the noise
    noise: float  # the standard deviation of one loss
    slope: float  # the size of a typical slope


def _pilot(loss: Loss, u: Array, options: Options) -> Pilot:
    """Measure the noise and the slope at `u`, and choose the size of perturbation from them."""
    count = int(np.clip(loss.runner.left // 40, 2, 16))
    random = loss.runner.random
    signs = sign_vectors(random, count, len(u))
    slope = np.sqrt(mean(_slopes(loss, u, signs, _WIDEST, options) ** 2))
    # Repeating one small difference shows the noise that common random numbers leave in it.
    repeated = _slopes(loss, u, signs[[0] * count], _WIDEST / 8, options)
    noise = spread(repeated) * _WIDEST / 8 * 2**0.5
    slope = slope if slope > 0 else 1.0
    size = _WIDEST * float(np.clip(np.sqrt(10 * noise / (slope * _WIDEST)), 0.01, 1))
    return Pilot(options.perturbation or size, noise, slope)


def _limited(step: Array, longest: float) -> Array:
    """Scale `step` down so that no entry exceeds `longest` in size. A NaN counts as zero."""
    return np.nan_to_num(step) * longest / max(np.abs(np.nan_to_num(step)).max(), longest)


def pspo(loss: Loss, u: Array, options: Options) -> Iterator[Array]:
    """Yield the iterates of PSPO from `u`, which is a method of conjugate gradients.

    Each gradient g is fitted to the slopes of several parallel rounds. The step along the direction
    d is -g'd / d'Hd, where the curvature d'Hd comes from second differences.
    """
    size, noise, slope = _pilot(loss, u, options)
    p = len(u)
    runner = loss.runner
    block = 1 << (p - 1).bit_length()
    most = max(block, runner.left // 60)
    longest = options.step or _LONGEST_STEP
    previous = np.zeros(p)
    direction = np.zeros(p)
    norm = slope
    for k in range(runner.left):
        error = options.tolerance or norm / 3
        # The paper's bound on the number of rounds that gives the gradient this error.
        needed = np.clip(noise**2 * p / (size * error + 1e-150) ** 2, 1, most)
        rounds = min(options.rounds or block * int(np.ceil(needed / block)), (runner.left - 3) // 3)
        if rounds < 1:
            return
        signs = sign_vectors(runner.random, rounds, p)
        slopes = _slopes(loss, u, signs, size, options)
        gradient = np.linalg.lstsq(signs[slopes == slopes], slopes[slopes == slopes], rcond=None)[0]
        gradient[(loss.box.clip(u - 1e-9 * np.sign(gradient)) == u)] = 0  # held by a bound
        memory = 0.0
        if k % p and previous.any():
            # Polak and Ribière's weight on the last direction, forgotten every p steps.
            memory = float(max(gradient @ (gradient - previous), 0) / (previous @ previous))
        direction = memory * direction - gradient
        direction = direction if direction @ gradient < 0 else -gradient
        previous = gradient
        signal = gradient @ gradient - p * noise**2 / (2 * rounds * size**2)
        norm = float(np.sqrt(max(signal, (norm / 3) ** 2)))
        if direction.any():
            reach = 2 * size * np.sqrt(p) / np.linalg.norm(direction)
            reach = min(reach, 0.25 / np.abs(direction).max())
            line = np.outer([1, 0, -1], reach * direction)
            lines = np.tile(line, (max(1, rounds // 3), 1, 1))
            bends = _stencil(loss, u, lines, options) @ [1, -2, 1]
            # A curvature lost in noise must not give a long step.
            curvature = np.fmax(abs(mean(bends)), 2 * np.sqrt(6 / len(bends)) * noise) / reach**2
            length = -(gradient @ direction) / (curvature + 1e-300)
            u = loss.box.clip(u + _limited(length * direction, longest))
        yield u


def spsa(loss: Loss, u: Array, options: Options, order: int = 1) -> Iterator[Array]:
    """Yield the iterates of SPSA from `u`, which is a stochastic gradient descent.

    It has Spall's gains: at iteration k the step falls as a / (k + A)^0.602, and the perturbation
    as c / k^0.101. Order 2 scales the step by an average of estimates of the Hessian.
    """
    size, _, slope = _pilot(loss, u, options)
    p = len(u)
    runner = loss.runner
    rounds = options.rounds or 1
    first = options.step or 0.1 / np.sqrt(p)
    count = runner.left // (2 * order * rounds)
    delay, hessian = 1 + count / 50, np.zeros((p, p))
    for k in range(count):
        c, pace = size / (k + 1) ** 0.101, (delay / (k + delay)) ** 0.602
        signs, second = runner.random.choice([-1.0, 1.0], (2, rounds, p))
        offsets = np.stack([signs, -signs, signs + second, second - signs][: 2 * order], axis=1)
        values = _stencil(loss, u, c * offsets, options)
        gradient = np.nan_to_num(values[:, 0] - values[:, 1]) @ signs / (2 * c * rounds)
        if order == 2:
            bends = np.nan_to_num(values @ [-1, 1, 1, -1])
            estimate = (signs.T * bends) @ second / (2 * c * c * rounds)
            hessian += ((estimate + estimate.T) / 2 - hessian) * 2 / (k + 2)
            curvature, axes = np.linalg.eigh(hessian)
            floor = max(0.05 * np.abs(curvature).max(), slope / first / (k + 1))
            step = axes @ (gradient @ axes / (np.abs(curvature) + floor)) / p
        else:
            step = first / slope * gradient
        u = loss.box.clip(u - _limited(pace * step, first * pace))
        yield u


def settle(iterates: Array, average: bool) -> Array:
    """Choose the final point, shaped (p,), from a search's `iterates`.

    With `average` it is the mean of their last quarter, unless those are still travelling one way.
    Otherwise it is the last iterate.
    """
    tail = iterates[-max(len(iterates) // 4, 1) :]
    path = np.linalg.norm(np.diff(tail, axis=0), axis=1)
    travelling = np.linalg.norm(tail[-1] - tail[0]) > 1.5 * np.linalg.norm(path)
    return tail.mean(axis=0) if average and not travelling else tail[-1]
