"""The panel likelihood as the steered sampler needs it."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.restriction import Restriction
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.fitting.small_table import Segments
from pmc_markov.multistate.kernels.derivatives import (
    Regression,
    regression_derivatives,
    subject_values,
)
from pmc_markov.multistate.kernels.layout import Layout
from pmc_markov.multistate.kernels.leapfrog import leapfrog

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

    def __init__(self, likelihood: PanelLikelihood, restriction: Restriction) -> None:
        self._likelihood, self._restriction = likelihood, restriction
        offset = np.r_[restriction.whole(restriction.rest.centre), 1][likelihood.coefficient]
        basis = np.vstack([restriction.basis, np.zeros(len(restriction.rest.names))])
        self._whole = PanelTable(
            likelihood.blocks.layout, likelihood.regression, offset, basis[likelihood.coefficient]
        )

    def terms(self, x: Array) -> Array:
        """Each subject's log-likelihood."""
        whole, blocks = self._whole, self._likelihood.blocks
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
        return Segments(self._likelihood.blocks, self._likelihood.regression)

    def tables(self) -> Iterator[PanelTable]:
        """Clustered tables of doubling size, and then the whole."""
        rows = _FEWEST_ROWS
        while rows < _WORTH_CLUSTERING * len(self._segments):
            if rows >= self._segments.kinds:
                layout, regression = self._segments.clustered(rows)
                yield self._whole._replace(layout=layout, regression=regression)
            rows *= 2
        yield self._whole


def as_observed(visits: Visits, name: str) -> xr.DataArray:
    """The records, labelled as PyMC labels those of an observed variable of this name."""
    records = visits.matrix
    labels = {f"{name}_subject": list(visits.subjects), f"{name}_visit": range(records.shape[1])}
    return xr.DataArray(records, labels, list(labels), name)
