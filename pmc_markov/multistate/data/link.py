"""From the design's predictors to the kernel's, where states have phases or outcomes.

Both have the kernel's layout, (predictors, slots, WIDTH). The design's are in the order of
`build_design`. The kernel's are the log rates between cells, the logits of errors by cell, and a
*tilt* on each cell, which holds its initial weight and the log density of the row's outcomes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.outcomes import Measured
from pmc_markov.multistate.data.pieces import Blocks, Pieces
from pmc_markov.multistate.data.study import Study

# A log density that the kernel takes for zero; -inf would give NaN slopes. It states its precision,
# because PyTensor tries a plain float in 32 bits, where this one overflows.
_IMPOSSIBLE = np.float64(-1e100)
_TINY = 1e-30  # an imaginary step, which gives a derivative with no cancellation


def tilted_cells(study: Study) -> Array:
    """The cells that have a tilt."""
    space = study.space
    return np.arange(len(space.state)) if study.measured else space.first[study.tilts]


class _LaidOutcome(NamedTuple):
    """An outcome in the kernel's layout."""

    measured: Measured
    rows: Array  # (states, parts): its predictors
    values: Array
    totals: Array
    counts: Array  # 1 where it is present, and else 0
    constant: Array


@dataclass(frozen=True)
class Link:
    """`xp` is NumPy or `pytensor.tensor`."""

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
        """Where the design has its rates, errors, initial weights and stays' parameters."""
        study = self.study
        sizes: list[Any] = [
            study.graph.ends,
            study.visits.records.errors,
            study.tilts,
            study.space.names,
        ]
        ends = np.cumsum([0, *map(len, sizes)]).tolist()
        return [slice(a, b) for a, b in pairwise(ends)]

    @cached_property
    def _outcomes(self) -> list[_LaidOutcome]:
        row, laid = self.pieces.row[self.blocks.piece], []
        for m in self.study.measured:
            rows = np.array([[self.labels.index(part) for part in own] for own in m.parts])
            counts = 1.0 * (m.present[row] & self.blocks.measured)
            laid.append(
                _LaidOutcome(m, rows, m.values[row], m.totals[row], counts, m.constant[row])
            )
        return laid

    @cached_property
    def _ruled_out(self) -> Array:
        """(states, slots, WIDTH): very negative where the records exclude a state, and else 0."""
        possible = self.study.visits.possible[self.pieces.row[self.blocks.piece]]
        return -1e300 * (~np.moveaxis(possible, -1, 0) & self.blocks.measured)

    @cached_property
    def _initial(self) -> Array:
        """(states, tilts): one where a predictor is that state's log initial weight."""
        return np.eye(len(self.study.graph.states))[:, self.study.tilts]

    def log_densities(self, outer: Any, xp: Any = np) -> Any:
        """(states, slots, WIDTH): those of the outcomes."""
        states: list[Any] = [0 * outer[0]] * len(self.study.graph.states)
        for laid in self._outcomes:
            own = dict(zip(laid.measured.states, laid.rows.tolist(), strict=True))
            for state in range(len(states)):
                density: Any = _IMPOSSIBLE
                if state in own:
                    parts = [outer[row] for row in own[state]]
                    density = laid.measured.log_density(laid.values, laid.totals, parts, xp)
                states[state] = states[state] + (density + laid.constant) * laid.counts
        return xp.stack(states)

    def inner(self, outer: Any, xp: Any = np) -> tuple[Any, Any]:
        """The kernel's predictors, and the log density that was taken out of each piece, if any."""
        if self.is_identity:
            return outer, None
        space, (rates, errors, initial, stays) = self.study.space, self._parts
        log_rates = space.log_rates(outer[rates].transpose(1, 2, 0), outer[stays, 0, 0], xp)
        parts = [log_rates.transpose(2, 0, 1)]
        if errors.stop > errors.start:
            parts.append(outer[errors][self.study.visits.records.cell_errors[:, 2]])
        top = None
        if self._outcomes:
            densities = self.log_densities(outer, xp) + self._ruled_out
            top = densities.max(axis=0)  # so that the likeliest state's cannot underflow
            tilts = xp.maximum(densities - top, _IMPOSSIBLE)
            if len(self.study.tilts):
                tilts = tilts + xp.tensordot(self._initial, outer[initial], 1)
            parts.append(tilts[space.state])
        elif len(self.study.tilts):
            parts.append(outer[initial])
        return xp.concatenate(parts), top

    def pull_back(self, outer: Array, scores: Array) -> Array:
        """Derivatives by the design's predictors, from `scores`, those by the kernel's."""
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
            own = np.exp(outer[stay.arrows])
            result[stay.arrows] += by_speed * own / own.sum(axis=0)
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
    """Sums along the first axis, within each group."""
    sums = np.zeros((groups, *values.shape[1:]))
    for own, value in zip(group, values, strict=True):
        sums[own] += value
    return sums
