"""The likelihood of an ODE with walks, whose steps are integrated out by Laplace's method.

The steps are divided by their spread, to give *scores* z with standard normal priors. If f(z) is
the log-likelihood less |z|^2 / 2, and H is minus its Hessian at its mode, then the log of the
integral is nearly f - log(det H) / 2 there (Tierney and Kadane, 1986).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pmc_markov.compartment.likelihoods.base import Evaluation, Fault
from pmc_markov.compartment.likelihoods.coordinates import Coordinates
from pmc_markov.compartment.likelihoods.ode import OdeLikelihood, Solver
from pmc_markov.compartment.likelihoods.walking.joint import JointDensity, JointSeries
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.progress import unshown
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import QuasiNewton, maximise

LEAST_SPREAD = 1e-12  # in place of 0
# The gain still to be had at an accepted mode. The determinant's error is about its square root.
_SETTLED = 1e-8
_QUICK_STEPS, _NEWTON_STEPS = 40, 60
_PROBE = 0.02  # posterior standard deviations, for the third derivatives
_DRAWS = 500  # of the parameters, behind a prediction


class StepMode(NamedTuple):
    """The likeliest steps of one series at the parameters `theta`, with the curvature there."""

    theta: Array
    scores: Array
    spreads: Array  # (steps,)
    information: Array  # H
    crossed: Array  # (steps, parameters): how the gradient by the parameters moves with each score

    @property
    def steps(self) -> Array:
        """The steps themselves."""
        return self.scores * self.spreads


def _target(series: JointSeries, theta: Array) -> JointDensity:
    """Return the function f of the scores, at the parameters `theta`."""
    base, own = series.vector(theta), series.steps.own
    unit = np.ones(len(base))
    unit[own] = np.maximum(theta[series.steps.spread], LEAST_SPREAD)
    return JointDensity(series, Coordinates(base, own, series.bounds, unit))


def _guess(target: JointDensity, theta: Array, near: StepMode) -> Array:
    """Return scores close to the mode, by quasi-Newton steps from that at other parameters."""
    spreads, count = target.space.unit[target.space.moving], len(target.space.moving)
    known = min(count, len(near.scores))  # a longer series has more steps
    ratio, eye = spreads[:known] / near.spreads[:known], np.eye(count)
    # The log-likelihood is taken to be the same quadratic in the steps as it was there.
    bend, pull = np.zeros((count, count)), np.zeros(count)
    bend[:known, :known] = (near.information - np.eye(len(near.scores)))[:known, :known]
    pull[:known] = (near.information @ near.scores + near.crossed @ (theta - near.theta))[:known]
    ratio = np.r_[ratio, np.ones(count - known)]
    curvature, axes = np.linalg.eigh(bend * np.outer(ratio, ratio))
    information = (axes * np.maximum(curvature, 0)) @ axes.T + eye
    as_before = np.r_[near.steps[:known], np.zeros(count - known)] / spreads
    tries = np.linalg.solve(information, pull * ratio), as_before
    start = max(tries, key=lambda z: target.slope(z).value)
    return maximise(
        QuasiNewton(target.slope, information), start, _SETTLED / 100, steps=_QUICK_STEPS
    ).x


def _settled(target: JointDensity, theta: Array, z: Array) -> StepMode | None:
    """Return the mode that Newton's method finds from `z`, or None if it finds none."""
    here, crossed = target.expanded(z)
    for is_last in False, True:
        curvature, axes = np.linalg.eigh(here.information)
        gain = ((here.gradient @ axes) ** 2 / curvature).sum() / 2
        is_concave = np.isfinite(here.value) and curvature[0] > 0
        if is_concave and gain < (np.sqrt(_SETTLED) if is_last else _SETTLED):
            spreads = target.space.unit[target.space.moving]
            return StepMode(theta, z, spreads, here.information, crossed[:, : len(theta)])
        if not is_last:
            z = maximise(target, z, np.sqrt(_SETTLED), steps=_NEWTON_STEPS, first=here).x
            z = maximise(QuasiNewton(target.slope, target(z).information), z, _SETTLED / 100).x
            here, crossed = target.expanded(z)
    return None


@np.errstate(all="ignore")
def find_mode(series: JointSeries, theta: Array, near: StepMode | Array | None = None) -> StepMode:
    """Return the likeliest steps at `theta`. It raises `Fault` if there are none.

    The search starts `near` another mode, or at some steps, if those are given and lead anywhere.
    """
    target, theta = _target(series, theta), np.array(theta, float)
    if not (count := len(series.steps.own)):
        return StepMode(
            theta, np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, len(theta)))
        )
    found = None
    with serial_blas(), unshown():
        if isinstance(near, StepMode):
            found = _settled(target, theta, _guess(target, theta, near))
        elif near is not None:
            steps = np.r_[near, np.zeros(count)][:count]
            found = _settled(target, theta, steps / target.space.unit[series.steps.own])
        found = found or _settled(target, theta, series.followed(target.space).x)
    if found is None:
        Solver(series.system).path(series.vector(theta))  # if the model fails, this says why
        cause = "No path of the walks explains the data"
        raise Fault.at(series.system, cause, -1, theta, "Give better parameters.")
    return found


def _correction_gradient(series: JointSeries, mode: StepMode, gradient: Array) -> Array:
    """Return the gradient by the parameters of the prior's term and the determinant's.

    `gradient` is the log-likelihood's, by the joint vector. The determinant needs third
    derivatives, but only their sum along the posterior's axes. Each is a second difference of it.
    """
    places, size = series.steps, len(mode.theta)
    curvature, axes = np.linalg.eigh(mode.information)
    covariance = (axes / curvature) @ axes.T
    ways = _PROBE * (axes / np.sqrt(curvature)).T * mode.spreads
    vectors = np.tile(series.vector(mode.theta, mode.steps), (2 * len(ways), 1))
    vectors[:, places.own] += np.r_[ways, -ways]
    third = (series.totals(vectors)[:, 1:] - gradient).sum(axis=0) / (2 * _PROBE**2)
    # The mode moves with the parameters, and the determinant with the mode.
    lever = covariance @ (third[places.own] * mode.spreads)
    by_spread = (mode.scores**2 - 1 + np.diag(covariance) + 2 * lever * mode.scores) / mode.spreads
    return third[:size] + lever @ mode.crossed + np.bincount(places.spread, by_spread, size)


def _integrated(series: JointSeries, mode: StepMode, has_gradient: bool) -> Array:
    """Return each row's term and then any gradient, shaped (rows, 1 + derivatives).

    A row has its log-likelihood at the mode. The observed rows share the rest of the integral.
    """
    vector, size = series.vector(mode.theta, mode.steps), len(mode.theta) * has_gradient
    run = series.likelihood.evaluate(vector, alpha=1.0)
    rest = np.zeros(1 + size)
    rest[0] = -(mode.scores @ mode.scores + np.linalg.slogdet(mode.information)[1]) / 2
    if has_gradient and len(mode.scores):
        rest[1:] = _correction_gradient(series, mode, run.gradient.sum(axis=0))
    seen = ~np.isnan(series.system.timeline.observed).all(axis=1)
    return np.c_[run.log_likelihood, run.gradient[:, :size]] + np.outer(
        seen / max(seen.sum(), 1), rest
    )


@dataclass(frozen=True)
class WalkingOde(OdeLikelihood):
    """The likelihood of an ODE with walks. Each series has its own steps."""

    is_costly, loo_score = True, "each row, given steps that were fitted to all"
    # By series: where the next search for its mode begins. None makes every search start afresh.
    memory: dict[int, StepMode | Array] | None = None

    @cached_property
    def series(self) -> list[JointSeries]:
        """Each series, with its steps as parameters."""
        return [JointSeries(system) for system in self.ensemble.systems]

    @cached_property
    def is_spread(self) -> Array:
        """True for each parameter that is the spread of a step that the data reach."""
        pairs = zip(self.series, self.ensemble.positions, strict=True)
        found = np.concatenate([positions[series.steps.spread] for series, positions in pairs])
        return np.isin(range(len(self.ensemble.names)), found)

    def remembering(self) -> Self:
        """Return a copy in which each search for the steps starts where the last one ended."""
        return replace(self, memory={}) if self.memory is None else self

    def only(self, series: int) -> Self:
        return replace(super().only(series), memory=None)

    def modes(self, theta: Array) -> list[StepMode]:
        """Return the likeliest steps of each series. It may raise `Fault`."""
        memory, found = {} if self.memory is None else self.memory, []
        for k, (series, places) in enumerate(
            zip(self.series, self.ensemble.positions, strict=True)
        ):
            last = memory.get(k)
            if not (isinstance(last, StepMode) and last.theta.tobytes() == theta[places].tobytes()):
                last = find_mode(series, theta[places], last)
            memory[k] = last
            found.append(last)
        return found

    def evaluate(
        self,
        theta: Array,
        particles: int = 0,
        seed: int = 0,
        alpha: float | None = None,
        reference: Array | None = None,
        after: bool = False,
    ) -> Evaluation:
        """Return each row's term, and its gradient unless `alpha` is None."""
        pairs = zip(self.series, self.modes(np.asarray(theta, float)), strict=True)
        return self.as_evaluation(
            np.concatenate([_integrated(*x, alpha is not None) for x in pairs])
        )

    def state_means(self, theta: Array, run: Evaluation) -> Array:
        """Return the shown states along the likeliest steps, shaped (rows, strata, states)."""
        paths = [
            Solver(series.system).path(series.vector(mode.theta, mode.steps))
            for series, mode in zip(self.series, self.modes(theta), strict=True)
        ]
        return np.concatenate(paths)[..., : len(self.ensemble.first.program.shown)]

    def describe(self) -> tuple[str, list[str]]:
        text, notes = super().describe()
        return text, [*notes, "The steps of its walks are integrated out by Laplace's method."]

    def path_budget(self, particles: int, most: int) -> tuple[int, int]:
        return _DRAWS, super().path_budget(particles, most)[1]

    def compiled(self, gradient: bool) -> None:  # type: ignore[override]
        """Return None, since the search for the steps needs Python."""
        return
