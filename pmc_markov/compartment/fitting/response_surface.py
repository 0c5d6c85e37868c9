"""Newton's method on a log-likelihood that can only be estimated, by a particle filter.

Each round runs the filter at points about the centre, as far out as the maximum is wide. It fits a
quadratic to what those values leave over from a *baseline*, and steps to the maximum of the sum.
The baseline is the *guide*, a cheap Gaussian approximation, if there is one to trust. Otherwise it
is a quadratic whose curvature is the sum of the squared slopes of each row's term (Berndt, Hall,
Hall and Hausman, 1974), which far fewer points can measure than a Hessian. The fitted curvature is
shrunk towards the baseline's.

Points are in the coordinates of an `Objective`, whose *unit* is a large step. `root` is a square
root of the covariance, so that `centre + root @ z` is z standard errors from the centre. An
*expansion* is a value with its gradient and information.

The filter's gradient is not used. Over a long series it is noisier than these differences, and over
a short one it saves less time than it takes to compile.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.surface import as_expansion, features, mirrored
from pmc_markov.inference.optimise.trust_region import Expansion, bounded_step

_REACH = 0.8  # of the points along each axis, in standard errors: nearer is noisier, further skewed
_WIDEST = 0.7  # units: the width that an axis is given if the likelihood is flat along it
_WIDENING = 1.5  # the most that an axis grows in one round
_CANDIDATES = 3  # points drawn for each one that a guide picks
_MISFIT = 0.1  # the share of a point's fall from the centre that a quadratic may get wrong
# How far the baseline's curvature may be out, as a share: along one axis, and along all alike.
_ENTRY_ERROR, _COMMON_ERROR = 0.3, 0.4
_GUIDE_ERROR = 0.4  # a guide's errors, as a share of those two
_FIRM = 0.3  # a flatter axis is taken as this curved, so that noise cannot send a step far along it
_PULLS = 0.5 * 2.0 ** np.arange(4)  # on a guided step, in turn, as a share of the curvature
_NEAR = 0.1  # a gain in log-likelihood that is not worth another round
_LEAST_REAL = 0.5  # the least share of a slope that is followed, however noisy it is
_PRECISE = 1.2  # the most that noise in the slopes may be expected to cost
_FAR = 3.0  # a gain that a line search must confirm
_LENGTHS = np.array([0, 0.25, 0.5, 1, 2, 4, 8])  # of that search, in Newton steps
_ROUND_SECONDS = 1.0  # as `System.cost` estimates them: a cheaper round is given more points
_GUIDED_SECONDS = 40.0  # the budget for all the rounds, with a guide
_MOST_POINTS, _MOST_ROUNDS = 100, 14


class NoisyMaximum(NamedTuple):
    """An estimate of where the maximum is, and the information matrix there, prior included."""

    centre: Array
    information: Array
    converged: bool = False
    gain: float = 0.0  # the rise that the last round predicted, beyond what noise would explain

    @property
    def root(self) -> Array:
        """A matrix whose columns are the principal axes, each about a standard error long.

        No axis is longer than `_WIDEST`, even where the likelihood is flat.
        """
        curvature, axes = np.linalg.eigh(self.information)
        return axes / np.sqrt(np.maximum(curvature, 0) + _WIDEST**-2)


class SurveyEffort(NamedTuple):
    """How much work a search may do: its particles, its rounds and the points in each."""

    particles: int
    rounds: int  # at most
    settled: int  # rounds in a row that must find nothing to gain
    points: int  # in a round

    @classmethod
    def full(cls, objective: Objective, particles: int, guided: bool) -> "SurveyEffort":
        """Return the effort for finding a fit's estimate, within a budget of time."""
        # Noise adds up over the series, so a round for several may cost somewhat more.
        seconds = _ROUND_SECONDS * np.sqrt(len(objective.parts))
        affordable = seconds / (particles * objective.likelihood.cost)
        points = max(16, 6 * objective.series_size, min(int(affordable), _MOST_POINTS))
        # Where a round is expensive, one that finds nothing to gain must be enough. A guide
        # leaves little to find, so its rounds only average noise, and can stop at a budget.
        budget = _GUIDED_SECONDS / _ROUND_SECONDS * affordable / points if guided else _MOST_ROUNDS
        rounds = int(np.clip(budget, 4, _MOST_ROUNDS))
        return cls(particles, rounds, 2 if affordable > points / 10 else 1, points)

    @classmethod
    def light(cls, objective: Objective, particles: int) -> "SurveyEffort":
        """Return a small effort, as for a point of a profile, where only the value matters."""
        return cls(particles, 8, 1, max(16, 4 * objective.series_size))


def first_maximum(objective: Objective, centre: Array, particles: int) -> NoisyMaximum:
    """Return `centre` with a first estimate of the information there.

    It is measured twice: from points very near the centre, and then from points as widely spread as
    the first measurement suggests.
    """
    if objective.is_grouped:
        maxima = (first_maximum(part, centre[where], particles) for part, where in objective.parts)
        flat = (Expansion(0.0, 0 * maximum.centre, maximum.information) for maximum in maxima)
        return NoisyMaximum(centre, objective.added(flat).information)
    maximum = NoisyMaximum(centre, 1e3 * np.eye(len(centre)))
    for _ in range(2):
        z = mirrored(objective.random, max(12, 3 * len(centre)), len(centre))
        rows = objective.rows(centre + z @ maximum.root.T, particles)
        maximum = NoisyMaximum(centre, _from_rows(z, rows, maximum.root, debiased=False))
    return maximum


def _from_rows(z: Array, rows: Array, root: Array, debiased: bool = True) -> Array:
    """Estimate the information as the sum of the outer products of each data row's slopes.

    `rows` has each row's log-likelihood, shaped (points, rows), at the offsets `z @ root.T`. The
    second half of `z` is minus the first. With `debiased`, the part that noise adds is taken off.
    """
    half = len(z) // 2
    odd = (rows[:half] - rows[half:]) / 2
    # A pair with one foot over a cliff, where the filter fails, says nothing about the maximum.
    size = np.abs(odd).max(axis=1)
    odd *= np.minimum(1, 5 * (np.median(size) + 1) / np.maximum(size, 1e-300))[:, None]
    slopes = z[:half].T @ odd / half
    spare = half - z.shape[1]
    noise = ((odd - z[:half] @ slopes) ** 2).sum() / spare / half if debiased and spare else 0.0
    curvature, axes = np.linalg.eigh(slopes @ slopes.T)
    whitened = axes.T @ np.linalg.inv(root)
    return whitened.T * np.maximum(curvature - noise, 0.1 * curvature) @ whitened


def _fit(
    z: Array, left: Array, fall: Array, baseline: Array, scale: float
) -> tuple[Expansion, Array]:
    """Fit a quadratic to the values `left` over from the baseline at the points `z`.

    Returns the quadratic as an expansion at zero, and the covariance of its gradient.

    It is a Bayesian regression. `baseline` is the baseline's information, and `scale` sets how
    large its error is expected to be. A point counts for less the greater its `fall` in
    log-likelihood from the centre, or the further its value is from the fit.
    """
    size = z.shape[1]
    columns, upper = features(z), np.triu_indices(size)
    common = baseline[upper]
    spread = _ENTRY_ERROR**2 / size * np.diag(1.0 + np.eye(size)[upper])
    prior = np.zeros((columns.shape[1],) * 2)
    prior[1 + size :, 1 + size :] = np.linalg.inv(
        spread + _COMMON_ERROR**2 * np.outer(common, common)
    )
    prior = prior / scale**2 + 1e-9 * np.eye(len(prior))
    left = left - np.median(left)
    residuals, noise = left, 1.5 * np.median(np.abs(left)) + 1e-6
    for _ in range(8):
        variance = noise**2 + (_MISFIT * fall) ** 2
        weights = 1 / np.maximum(variance, residuals**2 / 9)  # an outlier counts as 3 sd away
        covariance = np.linalg.inv((columns.T * weights) @ columns + prior)
        coefficients = covariance @ (columns.T @ (weights * left))
        residuals = left - columns @ coefficients
        leverage = weights * ((columns @ covariance) * columns).sum(axis=1)
        shares = weights / weights.max()
        spare = max(shares @ (1 - leverage), 1.0)
        noise = (
            float(np.sqrt(shares**2 @ residuals**2 / (shares**2).sum() * shares.sum() / spare))
            + 1e-6
        )
    return as_expansion(coefficients, size), covariance[1 : 1 + size, 1 : 1 + size]


class _Survey:
    """Runs the rounds for one series, and keeps the points and values of all rounds so far."""

    def __init__(self, objective: Objective, guide: Guide | None, effort: SurveyEffort) -> None:
        self.objective, self.guide, self.effort = objective, guide, effort
        self.points, self.values = np.zeros((0, objective.size)), np.zeros(0)
        self.guided = np.zeros(0)
        self.from_rows: Array | None = None

    def _baseline(
        self, centre: Array, z: Array, rows: Array, root: Array
    ) -> tuple[Expansion, Array]:
        """Return the baseline's expansion at the centre, and its value at every point so far."""
        if self.guide:
            self.guided = np.r_[self.guided, self.guide(self.points[-len(z) :])]
            return self.guide.expansion(centre), self.guided
        latest = _from_rows(z, rows, root)
        self.from_rows = latest if self.from_rows is None else (self.from_rows + latest) / 2
        offsets = self.points - centre
        values = -((offsets @ self.from_rows) * offsets).sum(axis=1) / 2
        return Expansion(0.0, np.zeros(len(centre)), self.from_rows), values

    def _design(self, centre: Array, root: Array) -> Array:
        """Draw a round's points in opposite pairs, in standard errors: (points, coordinates).

        With a guide, several times too many are drawn, and those where it falls least are kept.
        """
        random, count = self.objective.random, self.effort.points
        if not self.guide:
            return _REACH * mirrored(random, count, len(centre))
        z = _REACH * mirrored(random, _CANDIDATES * count, len(centre))
        pair_sums = self.guide(centre + z @ root.T).reshape(2, -1).sum(axis=0)
        # Judged against their length, or only the short ones would be picked.
        fall = (2 * self.guide(centre[None]) - pair_sums) / (z[: len(pair_sums)] ** 2).sum(axis=1)
        chosen = z[np.argsort(fall)[: count // 2]]
        return np.r_[chosen, -chosen]

    def __call__(self, centre: Array, root: Array) -> tuple[Expansion, Array]:
        """Run a round about `centre`, and fit a quadratic to all the points so far.

        Returns the expansion of the log-likelihood plus the log prior, along the columns of `root`;
        and the Monte Carlo covariance of its gradient.
        """
        objective = self.objective
        z = self._design(centre, root)
        rows = objective.rows(centre + z @ root.T, self.effort.particles)
        self.points = np.r_[self.points, centre + z @ root.T]
        self.values = np.r_[self.values, rows.sum(axis=1)]
        base, baseline = self._baseline(centre, z / _REACH, rows, _REACH * root)
        prior = objective.prior_expansion(centre)
        z = np.linalg.solve(root, (self.points - centre).T).T
        distance = (z**2).sum(axis=1) / 2
        fall = np.maximum(np.quantile(self.values[-len(rows) :], 0.8) - self.values, distance)
        # Beyond this round's points the error of a quadratic grows with the cube of the distance.
        fall *= np.sqrt(np.maximum(distance / distance[-len(rows) :].mean(), 1))
        usable = np.isfinite(baseline) & np.isfinite(base.value)
        if usable.sum() <= len(centre) + 1:  # the guide has overflowed
            self.guide = None
            return self(centre, root)
        curvature, scale = root.T @ base.information @ root, _GUIDE_ERROR if self.guide else 1.0
        left, covariance = _fit(
            z[usable], (self.values - baseline)[usable], fall[usable], curvature, scale
        )
        return base.plus(prior).along(root).plus(left), covariance


class _Surveys:
    """Surveys each series in just its few coordinates, so that work is linear in their number."""

    def __init__(self, objective: Objective, guide: Guide | None, effort: SurveyEffort) -> None:
        self.objective, self.guide, self.effort = objective, guide, effort
        self._each = [
            _Survey(part, guide and guide.on(part), effort) for part, _ in objective.parts
        ]
        self._shared = objective.ensemble.sharing[objective.space.moving] > 1

    def _own_root(self, covariance: Array, shared: Array) -> Array:
        """Return the axes along which to scatter one series' points, from its `covariance`.

        All the series inform the `shared` coordinates, so one alone would hardly feel a step as
        short as their standard errors. Those directions are widened.
        """
        across = covariance[:, shared]
        explained = across @ np.linalg.solve(across[shared], across.T)
        widths, axes = np.linalg.eigh(covariance + (np.sqrt(len(self._each)) - 1) * explained)
        return axes * np.minimum(np.sqrt(widths), _WIDEST)

    def __call__(self, centre: Array, root: Array) -> tuple[Expansion, Array]:
        """Run a round for each series, and return the summed expansion and gradient's covariance.

        Both are along the columns of `root`, and the expansion includes the prior.
        """
        objective, found, noises = self.objective, [], []
        for survey, (_, where) in zip(self._each, objective.parts, strict=True):
            axes = self._own_root(root[where] @ root[where].T, self._shared[where])
            expansion, noise = survey(centre[where], axes)
            back = np.linalg.inv(axes)
            found.append(expansion.along(back))
            noises.append(Expansion(0.0, 0 * where, noise).along(back))
        whole = objective.added(found).plus(objective.prior_expansion(centre))
        return whole.along(root), objective.added(noises).along(root).information


def _step(
    survey: _Survey | _Surveys, centre: Array, root: Array, firm: Expansion, far: bool
) -> Array:
    """Return the next centre: by a line search if it is `far`, by any guide, or by Newton's step.

    `firm` is the objective's expansion along the columns of `root`, with a floor on its curvature.
    """
    objective, size = survey.objective, len(centre)
    curvature, axes = np.linalg.eigh(firm.information)
    slope = firm.gradient @ axes
    if far:
        line = centre + np.outer(_LENGTHS, root @ axes @ bounded_step(curvature, slope, 2 * size))
        values = objective.rows(np.tile(line, (2, 1)), survey.effort.particles).sum(axis=1)
        return line[np.argmax(values.reshape(2, -1).mean(axis=0) + objective.log_prior(line))]
    reach = _REACH * np.sqrt(size)
    if survey.guide:  # which can follow a ridge round a bend
        inverse = np.linalg.inv(root)
        tilt = firm.gradient @ inverse - survey.guide.with_prior(centre).gradient
        # The tilt is known only among the points, and a flat ridge would carry it far beyond them.
        for pull in _PULLS:
            found = survey.guide.maximum(centre, tilt, pull * inverse.T @ inverse)[0]
            if np.linalg.norm(inverse @ (found - centre)) < reach:
                return found
    return centre + root @ axes @ bounded_step(curvature, slope, reach)


def newton_rounds(
    objective: Objective, guide: Guide | None, maximum: NoisyMaximum, effort: SurveyEffort
) -> Iterator[NoisyMaximum]:
    """Climb from `maximum`, and yield the new estimate of the maximum after each round.

    It stops once `effort.settled` rounds in a row find nothing to gain, or after `effort.rounds`.
    """
    survey = (_Surveys if objective.is_grouped else _Survey)(objective, guide, effort)
    settled, root = 0, maximum.root
    for left in reversed(range(effort.rounds)):
        expansion, covariance = survey(maximum.centre, root)
        curvature, axes = np.linalg.eigh(expansion.information)
        firm = expansion._replace(information=axes * np.maximum(curvature, _FIRM) @ axes.T)
        inverse = np.linalg.inv(firm.information)
        gain = expansion.gradient @ inverse @ expansion.gradient / 2
        by_chance = np.trace(inverse @ covariance) / 2
        # Only the share of the slope that is not noise is followed (James and Stein, 1961).
        real = max(1 - by_chance / max(gain, 1e-300), _LEAST_REAL)
        firm = firm._replace(gradient=real * firm.gradient)
        centre = _step(survey, maximum.centre, root, firm, gain - 2 * by_chance > _FAR)
        whitened = axes.T @ np.linalg.inv(root)
        maximum = NoisyMaximum(centre, whitened.T * np.maximum(curvature, 0) @ whitened)
        # The points widen only gradually, since a flat axis may end at a cliff.
        turns, widths, _ = np.linalg.svd(np.linalg.solve(root, maximum.root))
        root = root @ turns * np.minimum(widths, _WIDENING)
        near = gain < min(_NEAR * (1 + objective.size / 5) + 2 * by_chance, _FAR + by_chance)
        steady = bool(survey.guide) or np.abs(np.log(widths)).max() < np.log(2)
        settled = settled + 1 if near and steady and (by_chance < _PRECISE or not left) else 0
        yield maximum._replace(converged=settled >= effort.settled, gain=gain - 2 * by_chance)
        if settled >= effort.settled:
            return
