"""Following a noisy likelihood's ridge as one parameter moves, for profiles and intervals.

The *ridge* is the curve of the other parameters' best values, and a *trail* is the list of points
visited along it. Points are in the coordinates of an `Objective`, whose *unit* is a large step. The
*guide* is a cheap Gaussian approximation to the likelihood. The *root deviance* at a point is the
square root of twice its log-likelihood's fall from the maximum, and is 1.96 at the end of a 95%
interval.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.fitting.response_surface import (
    NoisyMaximum,
    SurveyEffort,
    newton_rounds,
)
from pmc_markov.core.types import Array

_CRITICAL = 1.96  # intervals are checked at the ends of the 95% one
_RUNS, _FEW_RUNS = 8, 3  # runs of the filter at one point: with refitting, and without
_CHECKING_SECONDS = 20.0  # as `System.cost` estimates them, for refitting at all the ends
_CLOSE = 0.15  # an interval that is too short by less than this share is left as it is
_HALVINGS = 3  # of a stride that has overshot the end by far
_LONGEST_STRIDE = 1.0  # units: a longer one could lose a curved ridge
_FLAT_ERROR = 1.0  # units: where the curvature says more, the ends are sought from this
_FURTHEST = 6.0  # units: an interval that is still open so far out is taken to have no end
_LOST = 4.0  # a run whose log-likelihood is further below the median has lost track
_SURE = 1.5  # standard errors by which an end must lie below the maximum
_CLIFF = 4.0  # a fall of so many times what a quadratic says is a sign of a ridge that was lost


class ProfilePoint(NamedTuple):
    """A point on the ridge, its mean log-likelihood `height`, and that mean's Monte Carlo error."""

    point: Array
    height: float
    error: float


@dataclass(frozen=True)
class ProfileTracer:
    """Walks along the ridge from a maximum, and measures the log-likelihood on the way.

    `refits` says whether the other parameters maximise the filter's likelihood at each step. If
    not, they follow the guide; or, with none, a straight line. The log-likelihoods are then lower
    bounds on the profile.
    """

    objective: Objective
    guide: Guide | None
    maximum: NoisyMaximum
    particles: int
    refits: bool
    known_top: ProfilePoint | None = None

    def _measured(self, point: Array, runs: int) -> ProfilePoint:
        """Average the log-likelihood, with any log prior, over `runs` runs of the filter."""
        values = self.objective.repeated(point, self.particles, runs)
        # A filter that has lost track is far too low, and would swamp the others.
        values = np.maximum(values, np.median(values) - _LOST)
        return ProfilePoint(point, float(values.mean()), float(values.std(ddof=1) / np.sqrt(runs)))

    @cached_property
    def top(self) -> ProfilePoint:
        """The log-likelihood at the maximum. It gets more runs, as every fall depends on it."""
        return self.known_top or self._measured(self.maximum.centre, 2 * _RUNS)

    def apart(self) -> Self:
        """Return a copy that has the same `top` and separate random numbers, for another thread."""
        objective = replace(self.objective, random=np.random.default_rng(self.objective.seed()))
        return replace(self, objective=objective, known_top=self.top)

    @cached_property
    def covariance(self) -> Array:
        """The covariance at the maximum, in which a flat direction counts as a few units wide."""
        return np.linalg.inv(
            self.maximum.information + np.eye(self.objective.size) / _FURTHEST**2 * 4
        )

    @cached_property
    def _tilt(self) -> Array:
        """The slope to add to the guide, so that its gradient is zero at the filter's maximum."""
        return -self.guide.expansion(self.maximum.centre).gradient if self.guide else np.zeros(0)

    def _refitted(self, k: int, point: Array) -> Array:
        """The point, with all but its k-th coordinate moved to the ridge."""
        objective, others = self.objective.restricted(k, point), np.delete(point, k)
        guide = self.guide and self.guide.on(objective)
        if guide:
            others = guide.maximum(others, np.delete(self._tilt, k))[0]
        if self.refits and len(others):
            information = np.delete(np.delete(self.maximum.information, k, axis=0), k, axis=1)
            effort = SurveyEffort.light(
                objective, max(self.particles // 2, min(self.particles, 1000))
            )
            *_, maximum = newton_rounds(objective, guide, NoisyMaximum(others, information), effort)
            others = maximum.centre
        return np.insert(others, k, point[k])

    def walk(self, k: int, trail: list[Array], value: float) -> ProfilePoint:
        """Follow the ridge from the end of `trail` until the k-th coordinate is `value`.

        The points on the way are appended to `trail`. Returns the last, with its log-likelihood.
        """
        sd = np.sqrt(self.covariance[k, k])
        while (left := value - trail[-1][k]) != 0:
            here = trail[-1]
            gone = abs(here[k] - self.maximum.centre[k])
            # Strides grow with the distance, so that any value is reached in a few dozen.
            longest = max(min(max(1.01 * _CRITICAL * sd, gone), _LONGEST_STRIDE), gone / 3)
            earlier = [point for point in trail if abs(point[k] - here[k]) > longest / 4]
            heading = here - earlier[-1] if earlier else self.covariance[k]
            point = here + heading / heading[k] * np.clip(left, -longest, longest)
            point[k] = value if abs(left) <= longest else point[k]
            trail.append(self._refitted(k, point))
        return self._measured(trail[-1], _RUNS if self.refits else _FEW_RUNS)

    def _stretch(self, k: int, reach: float) -> float:
        """Return the factor by which an interval's end, `reach` from the centre, must move out.

        It is 1 if the end is far enough out already, and infinite if the interval has no end on
        that side. It is NaN if the likelihood falls so steeply that the ridge may have been lost.
        """
        trail, centre = [self.maximum.centre], self.maximum.centre[k]
        # Factors, each with its root deviance: the last within the end, and the first past it.
        inside, outside = (0.0, 0.0), (np.inf, np.inf)
        factor, halvings = 1.0, 0
        while True:
            onward = [*trail]
            found = self.walk(k, onward, centre + factor * reach)
            fall, error = self.top.height - found.height, np.hypot(self.top.error, found.error)
            root = np.sqrt(2 * max(fall, 0))
            # Noise alone must not pass for a fall, or the narrowest interval would be confirmed.
            if np.sqrt(2 * max(fall + error, 0)) < (1 - _CLOSE) * _CRITICAL or fall < _SURE * error:
                inside, trail = (factor, min(root, (1 - _CLOSE) * _CRITICAL)), onward
            elif not inside[0]:
                steep = fall - 3 * error > _CLIFF * _CRITICAL**2 / 2
                return np.nan if steep and not (self.refits or self.guide) else 1.0
            else:
                outside = factor, root
            if np.isinf(outside[0]):
                if factor * abs(reach) > _FURTHEST:
                    return np.inf
                factor *= float(np.clip(1.1 * _CRITICAL / max(root, 1e-9), 1.25, 2))
            elif outside[1] > (1 + 2 * _CLOSE) * _CRITICAL and halvings < _HALVINGS:
                factor, halvings = (inside[0] + outside[0]) / 2, halvings + 1
            else:
                share = (_CRITICAL - inside[1]) / max(outside[1] - inside[1], 1e-9)
                return inside[0] + (outside[0] - inside[0]) * min(share, 1.25)

    def errors(self, k: int, se: float) -> Array:
        """Check both ends of the k-th coordinate's 95% interval against the profile.

        `se` is the standard error from the curvature. Returns two standard errors, which would give
        the profile's lower end and its upper end. Each may be infinite if there is no end, or NaN
        if the ridge was lost.
        """
        se = min(se, _FLAT_ERROR)
        return se * np.array([self._stretch(k, side * _CRITICAL * se) for side in (-1, 1)])


def can_refit(objective: Objective, particles: int) -> bool:
    """Return whether it is cheap enough to maximise again at both ends of every interval."""
    filters = 2 * objective.size * 3 * SurveyEffort.light(objective, particles).points
    return filters * particles / 2 * objective.likelihood.cost < _CHECKING_SECONDS
