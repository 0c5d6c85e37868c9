"""Many groups' problems side by side, one in each SIMD lane, and a search that moves them together.

A *problem* is one group's targets as a function of its own standardised coefficients, `x`. Groups
may differ in their covariates, their start and their targets. A batch runs them all through every
*period* (a set of steps with one matrix) and reads them at every target that any of them has.
"""

from typing import NamedTuple, cast

import numpy as np

from pmc_markov.cohort.data.chain import LinkedChain
from pmc_markov.cohort.data.noise import Noise, Observed
from pmc_markov.cohort.fitting.problem import DIFFERENCE, Problem, RestrictedProblem
from pmc_markov.cohort.kernels import passes
from pmc_markov.compute.lanes import WIDTH, side_by_side
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion, bounded_steps, next_radius
from pmc_markov.tables.codes import first_of_each, positions_within, row_codes

_FEWEST = WIDTH // 4  # problems: with fewer, idle lanes cost more than is gained
_MOST_NUMBERS = 10**5  # in one lane's derivatives: a larger run would not stay in the cache
_MOST_STEPS = 30
_STRAGGLERS = 0.15  # so small a share of the problems are quicker to finish one by one
_ILL_CONDITIONED = 1e10
_CLOSE = 1e-11  # the share of the objective, plus 1, that is left for each problem's own search


class HeadStart(NamedTuple):
    """Where the joint search left a problem, the objective there, and how many runs that took."""

    x: Array
    expansion: Expansion
    calls: int


def suits_batch(problems: list[Problem], width: int) -> bool:
    """Return whether some groups' problems, of `width` coefficients, gain by running together."""
    chain = problems[0].chain
    if len(problems) < _FEWEST or not isinstance(chain, LinkedChain) or chain.diagram.continuous:
        return False
    steps = [len(problem.cohorts[0].step) for problem in problems]
    return min(steps) > 0 and 0 < max(steps) * len(chain.edges) * width <= _MOST_NUMBERS


class Batch:
    """Problems for which `suits_batch` holds. Its arrays have a first axis of problems."""

    def __init__(self, problems: list[Problem]) -> None:
        first, cohorts = problems[0], [problem.cohorts[0] for problem in problems]
        self._chain, self._sums = cast(LinkedChain, first.chain), first.sums
        self._restriction = first.restriction if isinstance(first, RestrictedProblem) else None
        steps = np.zeros((len(cohorts), max(len(cohort.step) for cohort in cohorts)), np.int64)
        for row, cohort in zip(steps, cohorts, strict=True):
            row[: len(cohort.step)] = cohort.step
        # Two steps share a period of the batch only if they do so in every group.
        periods, step = np.unique(steps, axis=1, return_inverse=True)
        self._step = step.ravel()
        self._columns = side_by_side(
            np.array([x.columns[k] for x, k in zip(cohorts, periods, strict=True)])
        )
        self._initial = side_by_side(np.array([cohort.initial for cohort in cohorts]))
        readout = np.vstack([cohort.readout for cohort in cohorts])
        self._row = row_codes(*readout.T)
        self._readout = readout[first_of_each(self._row)]
        self._owner, self._place = positions_within(np.array([len(x.readout) for x in cohorts]))
        parts = [(x.observed.value, x.observed.se, x.observed.total) for x in problems]
        self._observed = Observed(*np.hstack(parts))

    def _evaluate(self, xs: Array) -> tuple[Array, Array]:
        """Return all the problems' targets' means, end to end, and their Jacobian."""
        chain, restriction = self._chain, self._restriction
        whole = restriction.whole(xs) if restriction else xs
        given = side_by_side(np.c_[whole, np.ones((len(xs), int(chain.offset)))])
        matrices = chain.edges, chain.fixed, chain.slots, self._columns, given
        run = chain.ends, self._step, self._initial, self._readout, self._sums
        means, jacobian = passes.read_in_lanes(*matrices, *run)
        block, lane = np.divmod(self._owner, WIDTH)
        jacobian = jacobian[block, self._row, : whole.shape[1], lane]
        jacobian = jacobian @ restriction.basis if restriction else jacobian
        return means[block, self._row, lane], jacobian

    def expansions(self, xs: Array, noises: Array) -> tuple[Array, Array, Array]:
        """Return the parts of each `Problem.expansion`. `noises` has a `Noise` in each row."""
        means, jacobian = self._evaluate(xs)
        noise = Noise(*noises[self._owner].T)
        sd = self._observed.sd(means, noise)
        scaled = np.zeros((len(xs), self._place.max() + 1, 1 + xs.shape[1]))
        scaled[self._owner, self._place] = (
            np.c_[self._observed.value - means, jacobian] / sd[:, None]
        )
        products = scaled.swapaxes(1, 2) @ scaled
        values = np.bincount(self._owner, self._observed.terms(means, noise))
        return (
            np.nan_to_num(values, nan=-np.inf, neginf=-np.inf),
            products[:, 0, 1:],
            products[:, 1:, 1:],
        )

    def observed_information(self, xs: Array, noises: Array) -> Array:
        """Return each `Problem.observed_information`."""
        changes = [
            self.expansions(xs - step, noises)[1] - self.expansions(xs + step, noises)[1]
            for step in DIFFERENCE * np.eye(xs.shape[1])
        ]
        slopes = np.stack(changes, axis=1) / (2 * DIFFERENCE)
        return (slopes + slopes.swapaxes(1, 2)) / 2

    def approach(self, starts: Array, noises: Array) -> list[HeadStart | None]:
        """Take Gauss-Newton steps in every problem at once, as its own search would.

        This only saves time: that search goes on from here, and judges the end. A problem that is
        nearly flat in some direction gives None, since its end would depend on rounding.
        """
        xs, here = starts.copy(), self.expansions(starts, noises)
        radius, calls = np.ones(len(xs)), np.ones(len(xs), np.int64)
        is_sound = np.isfinite(here[0]) & np.isfinite(here[2]).all(axis=(1, 2))
        for _ in range(_MOST_STEPS):
            value, gradient, information = here
            curvature, axes = np.linalg.eigh(np.nan_to_num(information))
            is_sound &= curvature[:, 0] * _ILL_CONDITIONED > curvature[:, -1]
            slope = (gradient[:, None] @ axes)[:, 0]
            step = bounded_steps(curvature, slope, radius)
            expected = (slope * step - curvature * step**2 / 2).sum(axis=1)
            moving = is_sound & (expected > _CLOSE * (1 + np.abs(value)))
            if moving.mean() < _STRAGGLERS:
                break
            tried = np.where(moving[:, None], xs + (axes @ step[..., None])[..., 0], xs)
            there = self.expansions(tried, noises)
            gain = np.where(np.isfinite(there[2]).all(axis=(1, 2)), there[0] - value, -np.inf)
            for old, new in zip((xs, *here), (tried, *there), strict=True):
                old[moving & (gain > 0)] = new[moving & (gain > 0)]
            radius = next_radius(radius, np.linalg.norm(step, axis=1), gain / expected)
            calls += moving
        found = map(HeadStart, xs, map(Expansion, here[0].tolist(), *here[1:]), calls.tolist())
        return [start if sound else None for start, sound in zip(found, is_sound, strict=True)]
