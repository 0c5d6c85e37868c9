"""Simulate exactly timed histories whose rates depend on the time in the state.

Each move resets that time. The next move comes when the cumulative hazard, which is integrated
numerically, reaches an exponential draw. A *piece* is an interval between two rows, or a part of
one between change points, and a *cell* is one step of the integration.
"""

from collections.abc import Callable

import numpy as np

from pmc_markov.compute.threads import spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.multistate.data.clock import TIME_IN_STATE
from pmc_markov.multistate.data.pieces import cut
from pmc_markov.multistate.data.study import Study
from pmc_markov.tables.codes import positions_within
from pmc_markov.timing.events import Cuts

# The rest of an interval is cut into cells that are even in this root of the time in the state, so
# that a rate which is infinite at entry has a smooth integrand.
_CELLS, _ROOT = 100, 4
_FINENESS = 0.2  # of the stops about a bump: a cell has only its midpoint's rates
_AT_ONCE = 2_000  # subjects that are simulated together
_MOST_MOVES = 10_000  # of one subject


class ResettingPaths:
    """A simulator of paths (a `Drawing`) at the standardised coefficients `x`.

    `effects` maps a seed to the random effects (levels, effects), if the model has any.
    """

    def __init__(
        self, study: Study, design: Design, x: Array, effects: Callable[[int], Array | None]
    ) -> None:
        self._study, self._design, self._effects = study, design, effects
        self._slopes = design.slopes(x * design.unit)[:, : len(study.graph.ends)]
        self._features = study.clock.features(design, study.graph.arrows)
        self.pieces = cut(study.visits, study.clock.change_points, None)

    def _hazards(self, piece: Array, entry: Array, roots: Array) -> Array:
        """Return each rate's integral over each cell, shaped (subjects, cells, arrows).

        Each subject is in a `piece`, and entered its state at the time `entry`. `roots` (subjects,
        cells + 1) holds the cells' edges, as fourth roots of the time in the state.
        """
        study, middle = self._study, (roots[:, 1:] + roots[:, :-1]).ravel() / 2
        cells = roots.shape[1] - 1
        piece, stayed = np.repeat(piece, cells), middle**_ROOT
        row, time = self.pieces.source[piece], np.repeat(entry, cells) + stayed
        covariates, elapsed = study.covariates.iloc[row], time - study.visits.time[row]
        table = study.clock.table(covariates, time, elapsed, self.pieces.period[piece])
        table[TIME_IN_STATE] = study.clock.nudged(stayed)
        rates = np.exp(np.minimum(self._design.columns(table, True) @ self._slopes, 300))
        lengths = _ROOT * middle ** (_ROOT - 1) * np.diff(roots).ravel()
        return (rates * lengths[:, None]).reshape(len(entry), cells, -1)

    def _roots(self, piece: Array, entry: Array, low: Array, high: Array) -> Array:
        """Return each subject's edges of cells from `low` to `high`, as roots of the time in state.

        They are even, with more at the events and the bumps of the rates.
        """
        study, row = self._study, self.pieces.source[piece]
        taken = study.visits.time[row]
        covariates = study.covariates.iloc[row].assign(**{TIME_IN_STATE: taken - entry})
        scan = study.clock.scan(self._features, covariates, taken)
        span = entry + low**_ROOT, entry + high**_ROOT
        cuts = Cuts.joined([scan.events(*span), scan.stops(*span, _FINENESS)])
        order = np.argsort(cuts.row)
        subject, k = positions_within(np.bincount(cuts.row, minlength=len(piece)))
        more = np.tile(high[:, None], k.max(initial=-1) + 1)
        more[subject, k] = (cuts.time[order] - entry[subject]) ** (1 / _ROOT)
        return np.sort(np.c_[np.linspace(low, high, _CELLS + 1, axis=1), more])

    def _next_move(
        self, piece: Array, entry: Array, factors: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the time and the arrow of each subject's next move within its `piece`.

        The time is infinite if there is none. `factors` (subjects, arrows) multiplies the rates,
        and is zero for an arrow that does not leave the subject's state.
        """
        begin = self.pieces.begin[piece]
        stayed = np.maximum([begin - entry, begin + self.pieces.duration[piece] - entry], 0)
        low, high = stayed ** (1 / _ROOT)
        roots = self._roots(piece, entry, low, high)
        hazards, each = self._hazards(piece, entry, roots) * factors[:, None], np.arange(len(piece))
        totals, due = hazards.sum(axis=2).cumsum(axis=1), random.exponential(size=len(piece))
        cell = np.minimum((totals < due[:, None]).sum(axis=1), totals.shape[1] - 1)
        running = hazards[each, cell].cumsum(axis=1)
        short = np.clip((totals[each, cell] - due) / np.maximum(running[:, -1], 1e-300), 0, 1)
        root = roots[each, cell + 1] - short * np.diff(roots)[each, cell]
        arrow = (running[:, :-1] < random.random((len(running), 1)) * running[:, -1:]).sum(axis=1)
        return np.where(totals[:, -1] > due, entry + root**_ROOT, np.inf), arrow

    def draw(self, seed: int) -> tuple[Array, Array, Array]:
        """Simulate a path for each subject.

        Returns each row's recorded state, each row's true state, and an array (moves, 3) of the
        piece, the time within it and the new state of each move. A first row keeps its record.
        """
        study, visits, pieces = self._study, self._study.visits, self.pieces
        random, ends = np.random.default_rng(seed), study.graph.ends
        true = visits.possible.argmax(axis=1)
        state, entry = true[visits.first], visits.entry[visits.first]
        edges = np.searchsorted(visits.subject[pieces.row], np.arange(len(state) + 1))
        piece, factors = edges[:-1].copy(), np.ones((len(state), len(ends)))
        if study.levels and study.declared.effects:
            shifts = np.asarray(self._effects(seed)) @ study.declared.effects.loadings
            factors = np.exp(shifts)[study.levels.of_subject]
        moves = [np.zeros((0, 3))]
        for first, last in spans(len(state), _AT_ONCE):
            who = np.arange(first, last)
            for _ in range(_MOST_MOVES + np.diff(edges).max()):
                open_ = factors[who] * (ends[:, 0] == state[who, None])
                time, arrow = self._next_move(piece[who], entry[who], open_, random)
                moved = np.isfinite(time)
                movers, stayers = who[moved], who[~moved]
                state[movers], entry[movers] = ends[arrow[moved], 1], time[moved]
                delay = np.maximum(time[moved] - pieces.begin[piece[movers]], 0)
                moves.append(np.c_[piece[movers], delay, state[movers]])
                true[pieces.row[piece[stayers]]] = state[stayers]
                piece[stayers] += 1
                if not len(who := who[piece[who] < edges[who + 1]]):
                    break
            else:
                raise ModelError(f"A subject makes over {_MOST_MOVES:,} moves. Check the rates.")
        return np.where(visits.first, visits.record, true), true, np.vstack(moves)
