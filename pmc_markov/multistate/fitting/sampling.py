"""The panel likelihood as the steered sampler needs it."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.restriction import Restriction
from pmc_markov.inference.samplers.hamiltonian import height
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.small_table import Segments
from pmc_markov.multistate.kernels.derivatives import (
    Regression,
    regression_derivatives,
    subject_values,
)
from pmc_markov.multistate.kernels.layout import Layout
from pmc_markov.multistate.kernels.leapfrog import leapfrog
from pmc_markov.multistate.likelihoods.base import Likelihood

_FEWEST_ROWS = 4 * WIDTH
_WORTH_CLUSTERING = 0.5  # the largest share of the whole table that saves enough


class PanelTable(NamedTuple):
    """Segments in the kernel's layout. The slopes of their entries are `offset + basis @ x`."""

    layout: Layout
    regression: Regression
    offset: Array
    basis: Array

    def slope(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        slopes, blocks = self.offset + self.basis @ x, len(self.layout.start)
        value, gradient, _ = regression_derivatives(
            self.layout, self.regression, slopes, 0, blocks, 1
        )
        return value, gradient @ self.basis

    def leapfrog(
        self, quadratic: Quadratic, root: Array, x: Array, momentum: Array, step: float, count: int
    ) -> float:
        """Move x and `momentum` in place. Returns the rise in log-likelihood plus `quadratic`."""
        return leapfrog(
            *self, quadratic.linear, quadratic.information, root, x, momentum, step, count
        )


class SampledPanel:
    """A likelihood with no link, of the free standardised coefficients less their centre."""

    def __init__(self, likelihood: Likelihood, restriction: Restriction) -> None:
        self._likelihood, self._restriction = likelihood, restriction
        offset = np.r_[restriction.whole(restriction.rest.centre), 1][
            likelihood.intervals.coefficient
        ]
        basis = np.vstack([restriction.basis, np.zeros(len(restriction.rest.names))])
        self._whole = PanelTable(
            likelihood.intervals.blocks.layout,
            likelihood.intervals.regression,
            offset,
            basis[likelihood.intervals.coefficient],
        )

    def terms(self, x: Array) -> Array:
        """Each subject's log-likelihood."""
        whole, blocks = self._whole, self._likelihood.intervals.blocks
        slopes = whole.offset + whole.basis @ x
        return subject_values(
            whole.layout, whole.regression, slopes, blocks.lane, blocks.subject, blocks.weight
        )

    def expansion(self, x: Array, order: int = 2) -> Expansion:
        """The value and gradient, and if `order` is 2 the information."""
        restriction = self._restriction
        whole = restriction.whole(x + restriction.rest.centre)
        return restriction.expansion(self._likelihood(whole, order))

    @cached_property
    def _segments(self) -> Segments:
        return Segments(self._likelihood.intervals.blocks, self._likelihood.intervals.regression)

    def tables(self) -> Iterator[PanelTable]:
        """Clustered tables of doubling size, and then the whole."""
        rows = _FEWEST_ROWS
        while rows < _WORTH_CLUSTERING * len(self._segments):
            if rows >= self._segments.kinds:
                layout, regression = self._segments.clustered(rows)
                yield self._whole._replace(layout=layout, regression=regression)
            rows *= 2
        yield self._whole


class SlopeTable(NamedTuple):
    """A `Table` that is a Python function. With none, just the quadratic is left."""

    function: Callable[[Array], Expansion] | None

    def slope(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient."""
        return self.function(x)[:2] if self.function else (0.0, np.zeros(len(x)))

    def leapfrog(
        self, quadratic: Quadratic, root: Array, x: Array, momentum: Array, step: float, count: int
    ) -> float:
        """As `PanelTable.leapfrog`."""
        heights = []
        for k in range(count + 1):
            value, gradient = self.slope(x)
            if not value > -np.inf:
                return -np.inf
            heights.append(value + height(quadratic, x))
            force = gradient + quadratic.linear - quadratic.information @ x
            momentum += force @ root * (step if 0 < k < count else step / 2)
            x += root @ momentum * step * (k < count)
        return heights[-1] - heights[0]


class SampledWhole:
    """Like `SampledPanel`, for a likelihood that has no rows to cluster."""

    def __init__(self, likelihood: Likelihood, restriction: Restriction) -> None:
        self._likelihood, self._restriction = likelihood, restriction

    def _whole(self, x: Array) -> Array:
        return self._restriction.whole(x + self._restriction.rest.centre)

    def terms(self, x: Array) -> Array:
        """Each subject's log-likelihood."""
        return self._likelihood.subject_terms(self._whole(x))

    def expansion(self, x: Array, order: int = 2) -> Expansion:
        """The value and gradient, and if `order` is 2 the information."""
        return self._restriction.expansion(self._likelihood(self._whole(x), order))

    def tables(self) -> Iterator[SlopeTable]:
        """No table at all, and then the whole."""
        yield SlopeTable(None)
        yield SlopeTable(partial(self.expansion, order=1))


def for_sampling(likelihood: Likelihood, restriction: Restriction) -> SampledPanel | SampledWhole:
    """The likelihood as the steered sampler takes it: with small tables, if it can have them."""
    kind = SampledPanel if likelihood.is_sum_of_segments else SampledWhole
    return kind(likelihood, restriction)


def as_observed(visits: Visits, name: str) -> xr.DataArray:
    """The records, labelled as PyMC labels those of an observed variable of this name."""
    records = visits.matrix
    labels = {f"{name}_subject": list(visits.subjects), f"{name}_visit": range(records.shape[1])}
    return xr.DataArray(records, labels, list(labels), name)
