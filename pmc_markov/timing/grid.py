"""`Grid`: the steps by which every projection crosses time.

A grid begins with the times that an answer is wanted for. It gains an edge at each event that a
`Scan` finds, graded edges towards each infinitely steep point, and stops about each bump. So even
its longest steps see all that happens, and halving them shows the error that is left.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.tables.codes import paired_keys, positions_within
from pmc_markov.timing.events import SAME_TIME, Cuts, Scan
from pmc_markov.timing.rules import MAGNUS, MEAN, MIDPOINT, Rule

_STEPS = 12  # for each unit of `Grid._stretched`, so about ten across a grid's scale
# Towards a steep point, steps end at exp(-depth) of the scale. A power of time is smooth in that
# logarithm, and the steps widen in it as their share of the integral dwindles.
_DEPTHS = np.array([2.6, 3.7, 5.0, 6.6, 8.6, 11.0, 14.0, 18.0, 23.0, 30.0, 40.0, 55.0])
_MOST_SHOWN = 64  # wanted times that get an edge under the rule `MEAN`; more are interpolated
_FIRST_CUT = 1e-3  # of a step that touches a steep point: where halving cuts it
_TOO_SHORT = 1e-11  # of its time: such a step's nodes would soon be lost to rounding


def nearest(times: Array, wanted: Array) -> Array:
    """Return the position in sorted `times` nearest to each of `wanted`. Ties go to the later."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted, side="right")


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps of time, and the rule for the rates within them."""

    edges: Array
    scale: float  # the time over which ordinary changes happen, such as the span of the data
    rule: Rule = MIDPOINT
    steep: Array = field(default_factory=lambda: np.zeros(0))  # the edges that are steep points

    @classmethod
    def through(cls, *times: float | Array, scale: float = np.inf) -> Self:
        """Return the grid whose edges are these times. Its scale is at most their range."""
        edges = np.unique(np.hstack(times)).astype(float)
        return cls(edges, min(scale, np.ptp(edges)) or 1.0)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.edges) - 1

    @property
    def is_exact(self) -> bool:
        """Whether rates are constant within each step, so that halving would change nothing."""
        return len(self.rule.fractions) == 1 or not self.steps

    def showing(self, times: Array) -> Self:
        """Return this grid with an edge at each of `times`, where answers are wanted.

        The cost of the rule `MEAN` grows as the square of the steps. So with that rule, very many
        times are left out, and answers are interpolated there.
        """
        if self.rule == MEAN and len(times) > _MOST_SHOWN:
            return self
        return replace(self, edges=np.union1d(self.edges, times))

    def shifted(self, by: float) -> Self:
        """Return this grid at later times."""
        return replace(self, edges=self.edges + by, steep=self.steep + by)

    def cut_at(self, times: Array) -> Self:
        """Return this grid with more edges, but for any outside it or the same as one it has."""
        dust = SAME_TIME * np.abs(self.edges).max()
        times = np.unique(times[(times > self.edges[0]) & (times < self.edges[-1])])
        is_new = np.abs(times - self.edges[nearest(self.edges, times)]) > dust
        is_new &= np.diff(times, append=np.inf) > dust
        return replace(self, edges=np.union1d(self.edges, times[is_new]))

    def _stretched(self) -> Array:
        """Return the edges on a scale where steps are short at first, and grow without end."""
        return _STEPS * np.arcsinh(np.sqrt((self.edges - self.edges[0]) / self.scale))

    def for_changing_rates(self, rule: Rule = MAGNUS) -> Self:
        """Return this grid with no long step, and with `rule` if it has none for changing rates."""
        places = self._stretched()
        counts = np.maximum(np.ceil(np.diff(places) - 1e-6), 1).astype(np.int64)
        step, k = positions_within(counts)
        inside = (places[step] + np.diff(places)[step] * k / counts[step])[k > 0]
        times = self.edges[0] + self.scale * np.sinh(inside / _STEPS) ** 2
        return replace(self.cut_at(times), rule=rule if self.is_exact else self.rule)

    def graded(self, scans: list[Scan], candidates: Array) -> Self:
        """Return this grid with ever shorter steps towards each of `candidates` that is steep."""
        edges, steep = [self.edges], [self.steep]
        for reach in (self.scale, -self.scale):
            times = candidates[candidates != self.edges[-1 if reach > 0 else 0]]
            times = times[np.any([scan.is_steep(times, reach) for scan in scans], axis=0)]
            distances = reach * np.exp(-_DEPTHS)
            graded = times[:, None] + distances
            graded = graded[np.abs(distances) > SAME_TIME * np.abs(times[:, None])]
            edges.append(graded[(graded > self.edges[0]) & (graded < self.edges[-1])])
            steep.append(times)
        return replace(self, edges=np.unique(np.hstack(edges)), steep=np.unique(np.hstack(steep)))

    def heeding(
        self,
        *scans: Scan,
        events: Array | None = None,
        fineness: float = 1,
        longest: float = np.inf,
    ) -> Self:
        """Return this grid with all the edges that some expressions need, in all their rows.

        `events` are their jumps, kinks and poles, if the caller has found those already. `fineness`
        is that of `Scan.stops`. With `longest`, steps of that length are kept wherever they hide
        nothing.
        """
        low, high = self.edges[[0, -1]]
        if not (self.steps and any(scan.features.programs for scan in scans)):
            return self
        if events is None:
            events = Cuts.joined([scan.events(low, high) for scan in scans]).time
        grid = self.cut_at(events)
        if smooth := [scan for scan in scans if scan.features.smooth]:
            candidates = np.unique(np.r_[low, grid.edges[nearest(grid.edges, events)], high])
            stops = Cuts.joined([scan.stops(low, high, fineness, longest) for scan in smooth])
            grid = grid.cut_at(stops.time).graded(smooth, candidates)
            grid = grid.for_changing_rates() if np.isinf(longest) else grid
        check_limit("steps", grid.steps)
        return grid

    def halved(self) -> Self:
        """Return this grid with each step cut in two.

        Near a steep point the cut is at the geometric mean of the distances from it.
        """
        begin, end = self.edges[:-1], self.edges[1:]
        middle = (begin + end) / 2
        if len(self.steep):
            point = self.steep[nearest(self.steep, middle)]
            near, far = np.sort(np.abs([begin - point, end - point]), axis=0)
            distance = np.where(near > 0, np.sqrt(near) * np.sqrt(far), _FIRST_CUT * far)
            middle = point + np.sign(middle - point) * distance
        is_long = end - begin > _TOO_SHORT * np.abs(middle)
        return replace(self, edges=np.union1d(self.edges, middle[is_long]))

    def for_each(self, cuts: Cuts, rows: int) -> tuple[Array, Array]:
        """Return edges (rows, edges) that include each row's `cuts`, and where this grid's lie.

        Rows are padded with steps of no length, so that a shared edge has one position in all.
        """
        inside = (cuts.time > self.edges[0]) & (cuts.time < self.edges[-1])
        keys = np.unique(paired_keys(cuts.row[inside], cuts.time[inside]))
        row, step = keys.real.astype(np.int64), np.searchsorted(self.edges, keys.imag, "right") - 1
        run = row * len(self.edges) + step
        rank = np.arange(len(run)) - np.searchsorted(run, run)
        added = np.zeros(len(self.edges), np.int64)
        np.maximum.at(added, step, rank + 1)
        positions = np.cumsum(1 + added) - (1 + added)
        edges = np.tile(np.repeat(self.edges, 1 + added), (rows, 1))
        edges[row, positions[step] + 1 + rank] = keys.imag
        return np.maximum.accumulate(edges, axis=1), positions
