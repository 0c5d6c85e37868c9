"""The uncertainty of a calibrated simulator, by a bootstrap or by Fisher information.

A *run* is one output of the simulator, and its *score* is its pseudo-log-likelihood for a data set.
Both methods use one table of runs around the maximum. It can be scored against any data, so
refitting to a simulated data set needs no new runs.

Points are in *unit coordinates*, in which each parameter's bounds are 0 and 1; p is the number of
parameters. An ellipsoid's *standard coordinates* z stand for the point centre + root @ z.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.bounds import reflected
from pmc_markov.inference.optimise.surface import Ellipsoid, as_expansion, features, terms
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.simulator.fitting.runner import Loss
from pmc_markov.simulator.fitting.search import step_in_box

# For runs that draw nothing: the first reach, the furthest, a round's runs per term, the rounds.
_NEAR, _FAR, _RUNS_EACH, _ROUNDS = 1e-3, 0.05, 20, 4
_MOST_SCORES = 300_000  # in one stage, if the score needs a call for each data set and run


class Scorer(NamedTuple):
    """The observed data, and the way to score runs against any data set."""

    observed: Array
    pairwise: Callable[[Array, Array], Array]  # gives scores shaped (data sets, runs)
    keep: Callable[[Array], bool] | None  # whether a run may stand in for the data
    quick: bool  # whether `pairwise` works on many pairs at once


class RunTable:
    """The runs that did not fail, and their points. `region` is the ellipsoid about the maximum."""

    def __init__(self, loss: Loss, scorer: Scorer, region: Ellipsoid) -> None:
        self.loss, self.scorer, self.region = loss, scorer, region
        self.points = np.zeros((0, len(region.centre)))
        self.runs = np.zeros((0, *scorer.observed.shape))

    def add(self, region: Ellipsoid, count: int) -> tuple[Array, Array]:
        """Run the simulator at `count` random points of `region`, and add the runs to the table.

        Returns the new points and runs that may stand in for data: those that passed `keep`, among
        the first 4,000 that did not fail.
        """
        runner, keep = self.loss.runner, self.scorer.keep
        points = reflected(region.at(runner.random.normal(size=(count, len(region.centre)))))
        runs = runner(self.loss.box.from_unit(points))
        sound = np.isfinite(runs.reshape(count, -1)[:, 0])
        self.points = np.r_[self.points, points[sound]]
        self.runs = np.r_[self.runs, runs[sound]]
        kept = [k for k in np.flatnonzero(sound)[:4000] if not keep or keep(runs[k])]
        return points[kept], runs[kept]

    def scores(self, data: Array) -> tuple[Array, Array]:
        """Score the table's runs against each of the data sets in `data`.

        Returns the runs' standard coordinates (runs, p), and the scores (data sets, runs). A large
        table is thinned first. A score that is not finite is replaced by that data set's worst.
        """
        affordable = max(_MOST_SCORES // len(data), 10 * terms(len(self.region.centre)))
        most = 20_000 if self.scorer.quick else affordable
        rows = slice(None, None, -(-len(self.runs) // most))
        scores = self.scorer.pairwise(data, self.runs[rows])
        worst = np.where(np.isfinite(scores), scores, np.inf).min(axis=1, keepdims=True)
        z = np.linalg.solve(self.region.root, (self.points[rows] - self.region.centre).T).T
        return z, np.nan_to_num(np.where(np.isfinite(scores), scores, worst), posinf=0)

    def maxima(self, data: Array) -> Array:
        """Return the point that maximises the mean score of each data set, shaped (data sets, p).

        It is found by steps on quadratics that are fitted to the table's scores. With up to four
        parameters, these are refitted about the point as it moves.
        """
        z, scores = self.scores(data)
        columns, p, found = features(z), z.shape[1], []
        whole = np.linalg.lstsq(columns, scores.T, rcond=None)[0].T
        for solution, set_scores in zip(whole, scores, strict=True):
            here = np.zeros(p)
            for radius in (3.0, 2.0, 2.0, 1.0, 1.0, 0.5):
                if p <= 4 and radius < 3:  # with more parameters, no table is dense enough for this
                    weighted = columns.T / (1 + (((z - here) ** 2).sum(axis=1) / (2 * p + 4)) ** 4)
                    moments = weighted @ set_scores
                    solution = np.linalg.lstsq(weighted @ columns, moments, rcond=None)[0]
                _, gradient, information = as_expansion(solution, p)
                expansion = Expansion(0, gradient - information @ here, information)
                about = Ellipsoid(self.region.at(here), self.region.root)
                least = 1e-3 * np.abs(information).max() + 1e-300
                step = step_in_box(expansion, about, radius * np.sqrt(p), least)
                here = here + step
                if step @ step < 1e-4 and radius < 3:
                    break
            found.append(np.clip(self.region.at(here), 0, 1))
        return np.array(found)


def _enough(data: Array, p: int) -> None:
    """Raise a `ModelError` if there are too few simulated data sets for p parameters."""
    if len(data) < 10 + 2 * p:
        raise ModelError(
            f"Only {len(data)} runs near the maximum count as data. Loosen keep, or raise "
            "uncertainty_budget"
        )


def _root(covariance: Array) -> Array:
    """Return the Cholesky factor of `covariance`, after adding a small ridge."""
    ridge = np.diag(1e-18 + 1e-9 * np.diag(covariance))
    return np.linalg.cholesky(covariance + ridge)


def bootstrap(table: RunTable) -> Array:
    """Return bias-corrected draws of the parameters, shaped (draws, p), in unit coordinates.

    Runs at known parameters stand in for data, and are refitted. The bias of a pseudo-likelihood
    changes with the parameters, so the refits are regressed on them. Each residual is then solved
    for the parameters that would have given the maximum of the observed data. Three stages home in
    on those parameters.
    """
    runner = table.loss.runner
    region = table.region
    p = len(table.region.centre)
    sources = region
    around = Ellipsoid(region.centre, 1.5 * region.root)
    total = runner.left
    for share, sets in ((0.25, 100), (0.25, 100), (0.5, 400 if table.scorer.quick else 200)):
        count = int(share * total)
        table.add(around, count - count // 3)
        truths, data = (part[: max(sets, 10 * p)] for part in table.add(sources, count // 3))
        _enough(data, p)
        estimate, *refits = table.maxima(np.r_[[table.scorer.observed], data])
        unit, centre = sources.root, truths.mean(axis=0)
        x = np.linalg.solve(unit, (truths - centre).T).T
        y = np.linalg.solve(unit, (np.array(refits) - centre).T).T
        left, singular, right = np.linalg.svd(np.linalg.lstsq(x, y - y.mean(axis=0), rcond=None)[0])
        slope = left * np.maximum(singular, 0.05) @ right
        residuals = (y - y.mean(axis=0) - x @ slope) * np.sqrt(len(x) / (len(x) - p - 1))
        gap = np.linalg.solve(unit, estimate - centre) - y.mean(axis=0)
        draws = centre + (gap - residuals) @ np.linalg.inv(slope) @ unit.T
        inside = np.clip(draws, 0, 1)
        spread = np.atleast_2d(np.cov(inside.T)) + 0.01 * unit @ unit.T
        sources = Ellipsoid(np.median(inside, axis=0), 1.3 * _root(spread)).capped(0.25)
        reach = np.atleast_2d(np.cov(np.transpose(refits)))
        around = Ellipsoid(estimate, _root(1.5 * reach + 1.5 * region.root @ region.root.T)).capped(
            0.3
        )
    return inside


def fisher(table: RunTable) -> Array:
    """Return the Monte Carlo information of Alaeddini and Klein, (p, p), in unit coordinates.

    It is minus the Hessian of the score, averaged over data sets simulated at the maximum.
    """
    runner = table.loss.runner
    region = table.region
    p = len(table.region.centre)
    data = table.add(Ellipsoid(region.centre, 0 * region.root), min(200, runner.left // 4))[1][:100]
    _enough(data, p)
    table.add(region, runner.left)
    return _curvature(table, data)


def observed_information(table: RunTable) -> Array:
    """Return minus the Hessian of the observed data's score, for runs that draw nothing.

    Each round measures it over about the standard errors of the last, so that rounded runs
    show their trend and not their steps.
    """
    centre, runner = table.region.centre, table.loss.runner
    root, fewest = _NEAR * np.eye(len(centre)), terms(len(centre))
    count = min(runner.left // _ROUNDS, _RUNS_EACH * fewest)
    if count < 2 * fewest:
        raise ModelError(f"It needs an uncertainty_budget of at least {2 * fewest * _ROUNDS}")
    for _ in range(_ROUNDS):
        table = RunTable(table.loss, table.scorer, Ellipsoid(centre, root))
        table.add(table.region, count)
        information = _curvature(table, table.scorer.observed[None])
        curvature, axes = np.linalg.eigh(information)
        root = axes / np.sqrt(np.maximum(np.abs(curvature), _FAR**-2))
    return information


def _curvature(table: RunTable, data: Array) -> Array:
    """Return minus the Hessian of the mean score of some data sets, from a fitted quadratic."""
    z, scores = table.scores(data)
    solution = np.linalg.lstsq(features(z), scores.mean(axis=0), rcond=None)[0]
    inverse = np.linalg.inv(table.region.root)
    return inverse.T @ as_expansion(solution, z.shape[1]).information @ inverse


MEASURES = {"bootstrap": bootstrap, "fisher": fisher}


def measure(method: Callable[[RunTable], Array] | None, table: RunTable) -> Array | None:
    """Return the result of a `method`, such as one in `MEASURES`; or None if there is none.

    If the method fails, this warns and returns None, so that the expensive search is not lost.
    """
    if method is None:
        return None
    try:
        if table.loss.runner.left < 100:
            raise ModelError("It needs an uncertainty_budget of at least 100")
        return method(table)
    except ModelError as error:
        warn(f"There are no standard errors. {str(error).rstrip('.')}.", ConvergenceWarning)
        return None
