"""Adapts a multi-state likelihood to the steered sampler.

That sampler is Hamiltonian Monte Carlo whose trajectories follow a cheap approximation, and are
accepted or rejected by the true likelihood. The approximation is a *table* plus a quadratic. A
table is a set of weighted *segments*: runs of a subject's rows that end where the state is certain.
An *entry* is a pair of a design column and a predictor, and has one slope. Throughout, `x` is the
free standardised coefficients less their centre.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.restriction import Restriction
from pmc_markov.inference.samplers.hamiltonian import Table, height
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.small_table import Segments
from pmc_markov.multistate.kernels.derivatives import Regression, regression_derivatives
from pmc_markov.multistate.kernels.layout import Layout
from pmc_markov.multistate.kernels.leapfrog import leapfrog
from pmc_markov.multistate.likelihoods.base import Likelihood

_FEWEST_ROWS = 4 * WIDTH
_WORTH_CLUSTERING = 0.5  # the largest share of the whole table that saves enough


class PanelTable(NamedTuple):
    """Segments in the kernel's layout. The slopes of their entries are `offset + basis @ x`."""

    layout: Layout
    series: int
    regression: Regression
    offset: Array
    basis: Array

    def slope(self, x: Array) -> tuple[float, Array]:
        """Return the table's log-likelihood at `x`, and its gradient."""
        slopes, blocks = self.offset + self.basis @ x, len(self.layout.start)
        value, gradient, _ = regression_derivatives(
            self.layout, self.series, self.regression, slopes, 0, blocks, 1
        )
        return value, gradient @ self.basis

    def leapfrog(
        self, quadratic: Quadratic, root: Array, x: Array, momentum: Array, step: float, count: int
    ) -> float:
        """Take `count` leapfrog steps of size `step`, moving `x` and `momentum` in place.

        The log density is the table's log-likelihood plus `quadratic`, and its rise is returned.
        `root` is a square root of the inverse mass matrix.
        """
        return leapfrog(
            *self, quadratic.linear, quadratic.information, root, x, momentum, step, count
        )


class SlopeTable(NamedTuple):
    """A table whose log-likelihood is a Python function, or is zero if `function` is None."""

    function: Callable[[Array], Expansion] | None

    def slope(self, x: Array) -> tuple[float, Array]:
        """Return the table's log-likelihood at `x`, and its gradient."""
        return self.function(x)[:2] if self.function else (0.0, np.zeros(len(x)))

    def leapfrog(
        self, quadratic: Quadratic, root: Array, x: Array, momentum: Array, step: float, count: int
    ) -> float:
        """Take `count` leapfrog steps of size `step`, moving `x` and `momentum` in place.

        The log density is the table's log-likelihood plus `quadratic`. Its rise is returned, or
        -inf if the path meets an impossible point. `root` is a square root of the inverse mass
        matrix.
        """
        log_densities = []
        for k in range(count + 1):
            value, gradient = self.slope(x)
            if not value > -np.inf:
                return -np.inf
            log_densities.append(value + height(quadratic, x))
            force = gradient + quadratic.linear - quadratic.information @ x
            momentum += force @ root * (step if 0 < k < count else step / 2)
            x += root @ momentum * step * (k < count)
        return log_densities[-1] - log_densities[0]


class SampledWhole:
    """A likelihood for the sampler, which is evaluated whole."""

    def __init__(self, likelihood: Likelihood, restriction: Restriction) -> None:
        self._likelihood, self._restriction = likelihood, restriction

    def _whole(self, x: Array) -> Array:
        """Return all the standardised coefficients, with the fixed ones filled in."""
        return self._restriction.whole(x + self._restriction.rest.centre)

    def terms(self, x: Array) -> Array:
        """Return each subject's log-likelihood, shaped (subjects,)."""
        return self._likelihood.subject_terms(self._whole(x))

    def expansion(self, x: Array, order: int = 2) -> Expansion:
        """Return the log-likelihood and its gradient, and the information if `order` is 2."""
        return self._restriction.expansion(self._likelihood(self._whole(x), order))

    def tables(self) -> Iterator[Table]:
        """Yield an empty table, which leaves only the quadratic, and then the whole likelihood."""
        yield SlopeTable(None)
        yield SlopeTable(partial(self.expansion, order=1))


class SampledPanel(SampledWhole):
    """A panel likelihood for the sampler, with small tables made by clustering its segments.

    The kernel's predictors must be linear in the coefficients: no phases and no outcomes.
    """

    def tables(self) -> Iterator[Table]:
        """Yield clustered tables of doubling size, and then the table of all the segments."""
        intervals, blocks = self._likelihood.intervals, self._likelihood.intervals.blocks
        offset = intervals.slopes(self._whole(np.zeros(len(self._restriction.rest.names))))
        basis = intervals.tie @ self._restriction.basis
        segments, rows = Segments(blocks, intervals.regression), _FEWEST_ROWS
        while rows < _WORTH_CLUSTERING * len(segments):
            if rows >= segments.kinds:
                layout, regression = segments.clustered(rows)
                yield PanelTable(layout, blocks.series, regression, offset, basis)
            rows *= 2
        yield PanelTable(blocks.layout, blocks.series, intervals.regression, offset, basis)


def for_sampling(likelihood: Likelihood, restriction: Restriction) -> SampledWhole:
    """Wrap a likelihood for the steered sampler, with small tables if it can have them."""
    has_tables = likelihood.is_sum_of_segments and likelihood.intervals.is_linear
    return (SampledPanel if has_tables else SampledWhole)(likelihood, restriction)


def as_observed(visits: Visits, name: str) -> xr.DataArray:
    """Return the records (subjects, visits), labelled as PyMC labels an observed `name`."""
    records = visits.matrix
    labels = {f"{name}_subject": list(visits.subjects), f"{name}_visit": range(records.shape[1])}
    return xr.DataArray(records, labels, list(labels), name)
