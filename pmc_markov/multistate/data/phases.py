"""Gamma and Weibull stays with a mean of one, approximated by chains of exponential phases.

A stay starts in the first phase. From each phase it either ends or progresses to the next. Each
function maps log shapes (..., 1) to the log rates of ending and of progressing, (..., phases) each.
`xp` is NumPy or `pytensor.tensor`, and complex input gives complex-step derivatives.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.graph.types import Tensor

Values = Array | Tensor  # arrays where `xp` is NumPy, and tensors where it is `pytensor.tensor`

_NEVER = 1e-22  # stands for a rate of zero, whose logarithm would spoil the derivatives
_GAMMA_PHASES = 5
# At a whole shape the last two phases coincide, and a square root below has no derivative.
_JUST_BELOW = 1 - 1e-9

# With s the log shape, phase j ends at the log rate s (a + s (b + s c)) and progresses at d + s e.
# Each row is a, b, c, d, e. They were fitted to Weibull distributions over the range of shapes.
# From 0.5 to 2, survival is then within 0.005 and the sd within 0.3%; at 3, within 0.04 and 9%.
# At s = 0 every phase ends at the same rate, so a shape of one is exactly exponential.
_WEIBULL = np.array(
    [
        [-2.578, -1.583, -1.562, 2.506, 0.536],
        [-0.219, -1.595, -1.582, 0.988, 1.987],
        [1.676, -0.839, -1.516, 0.537, 2.433],
        [2.352, -0.877, -1.575, 0.418, 2.544],
        [1.671, -0.748, -1.438, 0.971, 1.995],
        [1.938, -0.42, -1.184, 1.257, 1.667],
        [2.887, 0.394, -0.429, 0.628, 0.451],
        [3.245, 0.533, -0.263, 0.771, 0.118],
        [3.474, 0.461, -0.286, 0.994, -0.014],
        [3.553, 0.369, -0.304, 0.984, 0.0],
    ]
)


def gamma(log_shape: Values, xp: ModuleType) -> tuple[Values, Values]:
    """Return the log rates of ending and of progressing in the five phases of a gamma stay.

    The first phases form an Erlang distribution, which takes a whole part of the shape. The next
    two match three moments of a gamma distribution with the shape that is left.
    """
    shape = xp.exp(log_shape) * _JUST_BELOW
    whole = sum(xp.where(shape > k, 1.0, 0.0) for k in range(2, _GAMMA_PHASES))
    rest = shape - whole  # at most 2
    half_gap = xp.sqrt((rest + 1) * (2 - rest) / 18)
    short, long = (rest + 1) / 3 - half_gap, (rest + 1) / 3 + half_gap  # the two phases' means
    goes_on = (rest - short) / long
    place = np.arange(_GAMMA_PHASES) - whole  # 0 in the first of the two
    before, after = place < -0.5, place > 0.5
    ending = xp.where(before, _NEVER, xp.where(after, 1 / long, (1 - goes_on) / short))
    progress = xp.where(before, 1.0, xp.where(after, _NEVER, goes_on / short))
    return xp.log(ending * shape), xp.log(progress * shape)


def weibull(log_shape: Values, xp: ModuleType) -> tuple[Values, Values]:
    """Return the log rates of ending and of progressing in the ten phases of a Weibull stay.

    They are smooth in the shape, and are scaled so that the mean stay is one.
    """
    s, (a, b, c, d, e) = log_shape, _WEIBULL.T
    ending, progress = s * (a + s * (b + s * c)), d + s * e
    phases = np.arange(len(_WEIBULL))
    leaving = xp.log(xp.exp(ending) + xp.exp(progress) * (phases < phases[-1]))
    earlier = 1.0 * (phases[:, None] < phases)
    reached = xp.dot(progress - leaving, earlier)
    log_mean = xp.log(xp.exp(reached - leaving).sum(axis=-1, keepdims=True))
    return ending + log_mean, progress + log_mean


class Shaped(NamedTuple):
    """A family of distributions for a stay, with one shape parameter."""

    log_rates: Callable[[Values, ModuleType], tuple[Values, Values]]
    phases: int
    shapes: tuple[float, float]  # the range in which the phases approximate it well


SHAPED = {
    "gamma": Shaped(gamma, _GAMMA_PHASES, (0.3, 5.0)),
    "weibull": Shaped(weibull, len(_WEIBULL), (0.5, 3.0)),
}
