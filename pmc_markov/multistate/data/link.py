"""Map the design's predictors to the kernel's, which differ if states have phases or outcomes.

A *cell* is one phase of a state, and a *piece* is a stretch of time with constant rates. The kernel
works on WIDTH pieces at once, which make up a *slot*, so both sets of predictors have the shape
(predictors, slots, WIDTH).

The design's predictors (`outer`) are in the order of `build_design`: log rates, logits of recording
errors, initial log weights, the stays' parameters and the outcomes' parameters. The kernel's
(`inner`) are the log rates between cells, the logits of errors by cell, and a *tilt* on each cell.
A tilt is a log weight, which holds the cell's initial weight and the log density of the row's
outcomes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.outcomes import Measured
from pmc_markov.multistate.data.phases import Values
from pmc_markov.multistate.data.pieces import Blocks, Pieces
from pmc_markov.multistate.data.study import Study

# A log density that the kernel takes for zero; -inf would give NaN slopes. It states its precision,
# because PyTensor tries a plain float in 32 bits, where this one overflows.
_IMPOSSIBLE = np.float64(-1e100)
_TINY = 1e-30  # an imaginary step, which gives a derivative with no cancellation


def tilted_cells(study: Study) -> Array:
    """Return the cells that have a tilt.

    With outcomes, all do. Otherwise it is the first cell of each state whose initial weight is
    estimated.
    """
    space = study.space
    return np.arange(len(space.state)) if study.measured else space.first[study.tilts]


class _LaidOutcome(NamedTuple):
    """An outcome in the kernel's layout."""

    measured: Measured
    rows: Array  # (states, parts): the positions of its parameters among the design's predictors
    values: Array
    totals: Array
    counts: Array  # 1 where it is present, and else 0
    constant: Array


@dataclass(frozen=True)
class Link:
    """The map from the design's predictors to the kernel's, and its derivative.

    Methods that take `xp` work on arrays or on tensors: it is NumPy or `pytensor.tensor`.
    """

    study: Study
    labels: list[str]  # of the design's predictors
    pieces: Pieces
    blocks: Blocks

    @property
    def is_identity(self) -> bool:
        """Whether the kernel takes the design's predictors as they are."""
        return not (self.study.space.stays or self.study.measured)

    @cached_property
    def _parts(self) -> list[slice]:
        """The slices of the design's predictors for rates, errors, initial weights and stays."""
        study = self.study
        errors, names = study.visits.records.errors, study.space.names
        sizes = [len(study.graph.ends), len(errors), len(study.tilts), len(names)]
        ends = np.cumsum([0, *sizes]).tolist()
        return [slice(a, b) for a, b in pairwise(ends)]

    @cached_property
    def _outcomes(self) -> list[_LaidOutcome]:
        """Each outcome's data, rearranged from rows to the shape (slots, WIDTH)."""
        row, laid = self.pieces.row[self.blocks.piece], []
        for m in self.study.measured:
            rows = np.array([[self.labels.index(part) for part in parts] for parts in m.parts])
            counts = 1.0 * (m.present[row] & self.blocks.measured)
            laid.append(
                _LaidOutcome(m, rows, m.values[row], m.totals[row], counts, m.constant[row])
            )
        return laid

    @cached_property
    def _ruled_out(self) -> Array:
        """A log weight (states, slots, WIDTH): very negative where the records exclude a state."""
        possible = self.study.visits.possible[self.pieces.row[self.blocks.piece]]
        return -1e300 * (~np.moveaxis(possible, -1, 0) & self.blocks.measured)

    @cached_property
    def _initial(self) -> Array:
        """A matrix (states, tilts): one where a predictor is a state's log initial weight."""
        return np.eye(len(self.study.graph.states))[:, self.study.tilts]

    def log_densities(self, outer: Values, xp: ModuleType = np) -> Values:
        """Return the outcomes' joint log density in each state, shaped (states, slots, WIDTH)."""
        states = [0 * outer[0]] * len(self.study.graph.states)
        for laid in self._outcomes:
            rows_by_state = dict(zip(laid.measured.states, laid.rows.tolist(), strict=True))
            for state in range(len(states)):
                density: Values | np.float64 = _IMPOSSIBLE
                if state in rows_by_state:
                    parts = [outer[row] for row in rows_by_state[state]]
                    density = laid.measured.log_density(laid.values, laid.totals, parts, xp)
                states[state] = states[state] + (density + laid.constant) * laid.counts
        return xp.stack(states)

    def inner(self, outer: Values, xp: ModuleType = np) -> tuple[Values, Values | None]:
        """Return the kernel's predictors, and the log density that was taken out of the tilts.

        The second is the largest of the states' log densities in each piece, shaped (slots, WIDTH),
        and must be added back to the log-likelihood. It is None if there are no outcomes.
        """
        if self.is_identity:
            return outer, None
        space, (rates, errors, initial, stays) = self.study.space, self._parts
        log_rates = space.log_rates(outer[rates].transpose(1, 2, 0), outer[stays, 0, 0], xp)
        parts = [log_rates.transpose(2, 0, 1)]
        if errors.stop > errors.start:
            parts.append(outer[errors][self.study.visits.records.cell_errors[:, 2]])
        largest = None
        if self._outcomes:
            densities = self.log_densities(outer, xp) + self._ruled_out
            largest = densities.max(axis=0)  # so that the likeliest state's cannot underflow
            tilts = xp.maximum(densities - largest, _IMPOSSIBLE)
            if len(self.study.tilts):
                tilts = tilts + xp.tensordot(self._initial, outer[initial], 1)
            parts.append(tilts[space.state])
        elif len(self.study.tilts):
            parts.append(outer[initial])
        return xp.concatenate(parts), largest

    def pull_back(self, outer: Array, scores: Array) -> Array:
        """Apply the chain rule through `inner`, and return derivatives shaped like `outer`.

        `scores` holds the log-likelihood's derivatives with respect to the kernel's predictors. The
        result holds those with respect to the design's.
        """
        if self.is_identity:
            return scores
        space, (rates, errors, initial, stays) = self.study.space, self._parts
        error_of = self.study.visits.records.cell_errors[:, 2]
        by_rate, by_error, by_tilt = np.split(scores, np.cumsum([len(space.parent), len(error_of)]))
        result = np.zeros(outer.shape)
        result[errors] = _summed(by_error, error_of, errors.stop - errors.start)
        by_parent = _summed(by_rate, space.parent, rates.stop + len(space.stays))
        result[rates] = by_parent[rates]
        for stay, by_speed in zip(space.stays, by_parent[rates.stop :], strict=True):
            exit_rates = np.exp(outer[stay.arrows])
            result[stay.arrows] += by_speed * exit_rates / exit_rates.sum(axis=0)
        if space.stays:
            nudged = outer[stays, 0, 0] + 1j * _TINY * np.eye(len(space.names))
            result[stays] = np.tensordot(space.offsets(nudged).imag / _TINY, by_rate, 1)
        if not self._outcomes:
            result[initial] = by_tilt
            return result
        by_state = _summed(by_tilt, space.state, len(space.sizes))
        result[initial] = by_state[self.study.tilts]
        for laid in self._outcomes:
            weight = by_state[list(laid.measured.states)] * laid.counts
            slopes = laid.measured.slopes(laid.values, laid.totals, outer[laid.rows.T])
            result[laid.rows.T] = weight * slopes
        return result


def _summed(values: Array, group: Array, groups: int) -> Array:
    """Sum `values` along the first axis within each `group`, giving the shape (groups, ...)."""
    sums = np.zeros((groups, *values.shape[1:]))
    for k, value in zip(group, values, strict=True):
        sums[k] += value
    return sums
