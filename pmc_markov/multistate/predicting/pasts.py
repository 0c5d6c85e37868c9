"""What some histories tell of their subjects' hidden states and random effects.

A *past* is one person's rows up to a chosen row. A *cell* is a state, or one phase of a state that
has several. Where a random effect is not known, a past is here as several *copies*, one at each
node of a quadrature. Each copy is a subject of an ordinary likelihood, whose effects are given.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.multistate.data.effects import Levels, RandomEffects
from pmc_markov.multistate.data.records import HOLD
from pmc_markov.multistate.data.study import Study, nudged
from pmc_markov.multistate.likelihoods import hidden
from pmc_markov.multistate.likelihoods.base import GivenEffects
from pmc_markov.multistate.likelihoods.marginal import likelihood_given_effects
from pmc_markov.multistate.predicting.effects import NEW, copies_at_nodes
from pmc_markov.multistate.predicting.newcomers import Newcomers
from pmc_markov.multistate.predicting.people import People
from pmc_markov.tables.codes import positions_within
from pmc_markov.timing.settling import TOLERANCE, warn_if_unsettled

# Nodes are moved to their posterior's mean and spread until neither changes by more than this many
# standard deviations (Naylor and Smith, 1982). A round narrows them by at most the given factor.
_PLACED, _MOST_NARROWING, _MOST_ROUNDS = 0.02, 2.0, 30
_MOST_PIECES = 4_000_000  # steps are not halved beyond this


def beginnings(newcomers: Newcomers) -> Array:
    """Return, for each part of a history, the first row that bears on what follows in that part.

    What came before a gap matters only for a random effect that is inferred from it.
    """
    visits, level = newcomers.study.visits, newcomers.level
    is_same = (level == np.roll(level, 1, axis=0)).all(axis=1)
    continues = visits.resumes & is_same & (level == NEW).any(axis=1)
    return np.maximum.accumulate(np.flatnonzero(visits.first) * ~continues)


def _copied(study: Study, begin: Array, end: Array) -> tuple[Study, Array]:
    """Return a study of the rows from each `begin` to its `end`, and each subject's copy.

    Every subject gets a last row that repeats its time and tells nothing. So even a lone row has an
    interval, and thereby a place in the likelihood.
    """
    copy, k = positions_within(end - begin + 1)
    rows = begin[copy] + k
    repeats = 1 + (study.visits.last[rows] | (rows == end[copy]))
    position, is_added = positions_within(repeats)
    rows, copy, is_added = rows[position], copy[position], is_added > 0
    is_first, study = study.visits.first[rows] & ~is_added, study.take(rows)
    visits = replace(
        study.visits,
        labels=copy[is_first],
        code=np.cumsum(is_first) - 1,
        record=np.where(is_added, study.visits.records.missing, study.visits.record),
        kind=np.where(is_added, HOLD, study.visits.kind),
        measured=study.visits.measured & ~is_added,
    )
    measured = [replace(x, present=x.present & ~is_added) for x in study.measured]
    return replace(study, visits=visits, measured=measured), copy[is_first]


class Pasts:
    """The pasts that end at the rows `ends` of some newcomers, with steps of at most `max_step`.

    If it `weighs_entry`, a stay that was survived before the first row tells of the effects too.
    The attribute `past` gives the past of each copy, and `shifts` has the copies' effects.
    """

    def __init__(
        self, newcomers: Newcomers, ends: Array, max_step: float | None, weighs_entry: bool
    ) -> None:
        self._record, self._study, self._max_step = newcomers.record, newcomers.study, max_step
        part = self._study.visits.subject[ends]
        self.past, self._prior, self.shifts = np.arange(len(ends)), np.ones(len(ends)), None
        if effects := newcomers.effects:
            self.past, self._prior, self.shifts = copies_at_nodes(effects, newcomers.level[part])
        self._begin, self._end = beginnings(newcomers)[part][self.past], ends[self.past]
        self._firsts = np.flatnonzero(np.diff(self.past, prepend=-1))  # of each past's copies
        self._weighs_entry = weighs_entry
        self._estimate = Draws.points(self._record.estimate.values)
        self._is_inferred = bool((newcomers.level[part] == NEW).any())
        self._known = self._study.visits.possible[self._end][:, self._study.space.state]
        self._is_hidden = bool((self._known.sum(axis=1) > 1).any())
        if self._is_inferred:
            self._place_nodes()

    @cached_property
    def _copies(self) -> tuple[Study, Array]:
        """The study of all the copies' rows, and the copy to which each of its subjects belongs."""
        study, copy = _copied(self._study, self._begin, self._end)
        if self.shifts:
            loadings = np.array([effect.loading for effect in self.shifts.effects])
            effects = RandomEffects("", [""] * len(loadings), loadings)
            declared = replace(study.declared, effects=effects)
            study = replace(study, declared=declared, levels=Levels([], copy))
        return study if self._max_step is None else nudged(study), copy

    @cached_property
    def _likelihood(self) -> GivenEffects:
        return likelihood_given_effects(self._copies[0], self._record.design, self._max_step)

    @cached_property
    def _entrants(self) -> People | None:
        """The copies at their first rows; or None, if no stay that came before those matters."""
        visits, rows = self._study.visits, self._begin
        already = (visits.time - visits.entry)[rows] * visits.certain[rows]
        if not (self._weighs_entry and self._is_inferred and already.any()):
            return None
        table, each = self._study.covariates.iloc[rows], np.arange(len(rows))
        return People(
            self._record,
            table,
            taken=visits.time[rows],
            rows=np.c_[each, each + 1],
            share=self._prior,
            already=already,
            person=self.past,
            shifts=self.shifts,
        )

    @np.errstate(all="ignore")
    def _log_weights(self, draws: Draws) -> Array:
        """Each copy's part of the likelihood of its past, as logs shaped (draws, copies)."""
        logs, copy = np.tile(np.log(self._prior), (len(draws), 1)), self._copies[1]
        if self.shifts:
            logs += self.shifts.scores(draws)[1]
        if self._entrants:
            state = self._study.visits.possible[self._begin].argmax(axis=1)
            survived = self._entrants.stay_so_far(draws).sum(axis=-1)
            logs += np.log(survived[:, np.arange(len(state)), state])
            logs -= self._totals(logs)[:, self.past]
        for row, (x, effects) in zip(logs, self._each(draws), strict=True):
            row += np.bincount(copy, self._likelihood.terms_given(x, effects))
        return np.where(np.isnan(logs), -np.inf, logs)

    def _each(self, draws: Draws) -> list[tuple[Array, Array | None]]:
        """Each draw's standardised coefficients, and the copies' effects in that draw."""
        effects = self.shifts.values(draws) if self.shifts else [None] * len(draws)
        return list(zip(self._record.coefficients.standardise(draws.values), effects, strict=True))

    def _totals(self, logs: Array) -> Array:
        """Add up weights, given as logs (draws, copies), into a log for each past."""
        return np.logaddexp.reduceat(logs, self._firsts, axis=1)

    def log_likelihoods(self, draws: Draws) -> Array:
        """The log-likelihood of each past given its first row, shaped (draws, pasts)."""
        return self._totals(self._log_weights(draws))

    @np.errstate(invalid="ignore")
    def _shares(self, draws: Draws) -> Array:
        """Each copy's chance among its past's, (draws, copies). An impossible past has NaN."""
        logs = self._log_weights(draws)
        return np.exp(logs - self._totals(logs)[:, self.past])

    def _place_nodes(self) -> None:
        """Move each past's nodes to where its effects are likely, at the fit's estimate."""
        assert self.shifts
        spreads, is_new = self.shifts.spreads(self._estimate)[0], self.shifts.level == NEW
        mean, sd = np.zeros(is_new.shape), np.ones(is_new.shape)  # in units of the spreads
        for _ in range(_MOST_ROUNDS):
            shares, scores = (
                self._shares(self._estimate).T,
                self.shifts.scores(self._estimate)[0][0],
            )
            centre = np.add.reduceat(shares * scores, self._firsts)[self.past]
            variance = np.add.reduceat(shares * (scores - centre) ** 2, self._firsts)[self.past]
            moves = is_new & np.isfinite(centre)
            centre = np.where(moves, centre, 0)
            width = np.where(moves, np.clip(np.sqrt(variance), sd / _MOST_NARROWING, 1), 1)
            if (np.abs([centre - mean, width - sd]) < _PLACED * width).all():
                break
            mean, sd = centre, width
            pull, precision = mean / sd**2 / spreads, (1 / sd**2 - 1) / spreads**2
            self.shifts = self.shifts._replace(pull=pull, precision=precision)
            self._entrants = self._entrants and replace(self._entrants, shifts=self.shifts)

    @np.errstate(invalid="ignore")
    def endings(self, draws: Draws) -> Array:
        """The joint chance of each copy and of each cell at its end, shaped (draws, copies, cells).

        Each past's chances add up to one.
        """
        cells = 1.0 * self._known[None]
        if self._is_hidden:
            intervals, copy = self._likelihood.intervals, self._copies[1]
            last = np.flatnonzero(intervals.visits.last)[np.diff(copy, append=-1) != 0]
            outer = (intervals.predictors(x, effects) for x, effects in self._each(draws))
            cells = np.array([hidden.cell_probabilities(intervals, x)[last] for x in outer])
        if not self._is_inferred:
            return cells
        shares = self._shares(draws)[..., None]
        return np.where(shares == 0, 0, shares * cells)  # a far node may have no chances at all

    @property
    def possible_cells(self) -> Array:
        """The positions of the cells in which some past may end."""
        return np.flatnonzero(self._known.any(axis=0))

    def shorten_steps(self) -> None:
        """Halve the likelihood's steps until the `endings` hold still, at the fit's estimate."""
        if self._max_step is None or not (self._is_hidden or self._is_inferred):
            return
        coarse, change = self.endings(self._estimate), np.inf
        while change > TOLERANCE and self._likelihood.size < _MOST_PIECES:
            assert self._likelihood.halved
            self._likelihood = self._likelihood.halved
            fine = self.endings(self._estimate)
            changes = np.add.reduceat(np.abs(fine - coarse).sum(axis=2), self._firsts, axis=1)
            coarse, change = fine, np.nan_to_num(changes).max()
        warn_if_unsettled("What the rows tell of the hidden states", change * np.isfinite(change))
