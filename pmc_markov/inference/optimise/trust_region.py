"""Maximisation by a trust region, solving each quadratic model exactly.

SciPy's versions stop on the size of the gradient, which depends on the problem's scale. This one
stops on the gain that Newton's method still expects, and it passes over flat directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array

# The share of the expected gain that a step must achieve: to be taken, to keep the radius, and to
# double it. The method and these values are Nocedal and Wright's (2006, chapter 4).
_TAKEN, _POOR, _GOOD = 1e-4, 0.25, 0.75
_WIDEST = 20.0  # on the standardised scale, where a longer step could overflow a rate


class Expansion(NamedTuple):
    """A function's value, gradient and information (minus its Hessian) at one point."""

    value: float
    gradient: Array
    information: Array

    def plus(self, other: "Expansion") -> "Expansion":
        """The expansion of the sum of two functions."""
        gradient, information = self.gradient + other.gradient, self.information + other.information
        return Expansion(self.value + other.value, gradient, information)

    def along(self, axes: Array) -> "Expansion":
        """This expansion in coordinates whose unit steps are the columns of `axes`."""
        return Expansion(self.value, self.gradient @ axes, axes.T @ self.information @ axes)

    def penalised(self, x: Array, weights: Array) -> "Expansion":
        """The expansion of this function less half of sum(weights * x^2)."""
        pull = weights * x
        information = self.information + np.diag(weights)
        return Expansion(self.value - pull @ x / 2, self.gradient - pull, information)


Differentiable = Callable[[Array], Expansion]


class Maximum(NamedTuple):
    """Where a search ended, the objective's expansion there, and how many calls it took."""

    x: Array
    expansion: Expansion
    converged: bool
    calls: int


def bounded_step(curvature: Array, slope: Array, radius: float) -> Array:
    """The step of length at most `radius` that maximises slope.s - sum(curvature * s^2) / 2.

    In the information's eigenbasis it is slope / (curvature + shift), for the least shift that
    makes every term positive and the step short enough (Moré and Sorensen, 1983).
    """
    floor = 1e-15 * np.abs(curvature).max() + 1e-300
    lowest = curvature.min()
    shifted = curvature - min(lowest, 0.0) + floor
    step = slope / shifted
    length = np.sqrt(step @ step) if np.abs(step).max() < 1e100 else np.inf
    if length <= radius:
        if lowest < -1e-9 * np.abs(curvature).max():  # a saddle: leave along its steepest side
            step[np.argmin(curvature)] += np.sqrt(radius**2 - length**2)
        return step
    shift = max(0.0, (np.abs(slope) / radius - shifted).max())
    for _ in range(50):  # Newton's method on 1 / length, which is nearly linear in the shift
        step = slope / (shifted + shift)
        length = np.sqrt(step @ step)
        if length < 1.01 * radius:
            break
        shift += (length / radius - 1) * length**2 / (step @ (step / (shifted + shift)))
    return step


def bounded_steps(curvature: Array, slope: Array, radius: Array) -> Array:
    """Do `bounded_step` for a first axis of problems, whose curvatures are all above zero."""
    shift = np.maximum((np.abs(slope) / radius[:, None] - curvature).max(axis=1), 0)
    for _ in range(50):
        shifted = curvature + shift[:, None]
        step = slope / shifted
        length = np.linalg.norm(step, axis=1)
        if not (is_long := length >= 1.01 * radius).any():
            break
        change = (length / radius - 1) * length**2 / (step**2 / shifted).sum(axis=1)
        shift = np.where(is_long, shift + change, shift)
    return step


def next_radius(radius: Array | float, length: Array | float, achieved: Array | float) -> Array:
    """The radius after a step of this `length`, which `achieved` a share of its expected gain."""
    wider = np.minimum(2 * radius, _WIDEST)
    kept = np.where((achieved > _GOOD) & (length > 0.9 * radius), wider, radius)
    return np.where(achieved > _POOR, kept, length / 4)


def maximise(
    objective: Differentiable,
    start: Array,
    tolerance: float = 1e-9,
    *,
    relative: float = 1e-14,
    radius: float = 2.0,
    steps: int = 300,
    first: Expansion | None = None,
) -> Maximum:
    """Maximise `objective` from `start`, and return where the search ended.

    It stops when the expected gain is below `tolerance + relative * |value|`, or after `steps`
    steps. `radius` is the first radius of the trust region. `first` is the objective at `start`, if
    that is known already.
    """
    x = start
    here = first or objective(start)
    calls = int(first is None)
    if not np.isfinite(here.value):
        return Maximum(x, here, False, calls)
    with Progress("Fitting, step") as progress:
        moved = True
        for _ in range(steps):
            if moved:
                curvature, axes = np.linalg.eigh(here.information)
                slope = here.gradient @ axes
            step = bounded_step(curvature, slope, radius)
            expected = slope @ step - curvature @ step**2 / 2
            length = float(np.sqrt(step @ step))
            enough = tolerance + relative * abs(here.value)
            if expected <= enough * 1e-4 and (length < 0.9 * radius or radius >= 1e-3):
                return Maximum(x, here, True, calls)
            trial = objective(x + axes @ step)
            calls += 1
            gain = trial.value - here.value if np.isfinite(trial.information).all() else -np.inf
            last = expected <= enough
            if moved := bool(gain > _TAKEN * expected or (last and gain > -enough)):
                x, here = x + axes @ step, trial
            if last:
                # A step that only a collapsed region made small is no sign of a maximum.
                free = bounded_step(np.abs(curvature), slope, 1e-2)
                return Maximum(x, here, bool(slope @ free <= 1e4 * enough), calls)
            radius = float(next_radius(radius, length, gain / expected))
            progress.advance(note=f"objective {here.value:.8g}")
    return Maximum(x, here, False, calls)


class QuasiNewton:
    """An objective whose information is learned from the gradients so far, by the BFGS update."""

    def __init__(self, objective: Differentiable, information: Array) -> None:
        self._objective, self._information = objective, information
        self._last: tuple[Array, Array] | None = None

    def __call__(self, z: Array) -> Expansion:
        """Return the objective's value and gradient at `z`, with the updated information."""
        expansion = self._objective(z)
        if not np.isfinite(expansion.value):
            return expansion
        if self._last is not None:
            step, change = z - self._last[0], self._last[1] - expansion.gradient
            pull = self._information @ step
            if step @ change > 0:
                gained = np.outer(change, change) / (step @ change)
                self._information = (
                    self._information + gained - np.outer(pull, pull) / (step @ pull)
                )
        self._last = z, expansion.gradient
        return expansion._replace(information=self._information)
