"""Answers where a rate depends on the time in the state, by quadrature over the times of entry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import ConvergenceWarning, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.multistate.kernels.renewal import renew
from pmc_markov.multistate.predicting.people import People, Wanted
from pmc_markov.projection import engine
from pmc_markov.tables.codes import positions_within

# Soon after entry a rate may be infinitely steep. There nodes are Gauss's, in a root of the stay.
_SOON, _ROOT = 6, 6
_NODES, _WEIGHTS = leggauss(4)
_FIRST_STEPS, _MOST_STEPS, _MOST_PAIRS = 24, 1536, 2e6
_SETTLED, _ROUGHLY, _NOTABLE = 3e-5, 2e-3, 3e-3  # changes: for an estimate, for draws, to warn of
_MOST_DOUBLINGS, _NOBODY = 14, 1e-8
_CHUNK = 100_000  # nodes times draws


class CohortShares(NamedTuple):
    """Each is (draws, people, steps, cohorts, states or arrows)."""

    shares: Array  # at the end of each step
    spent: Array  # the time in each state
    moves: Array


class Renewal:
    """Steps with these `edges` (people, steps + 1), for people who have stayed `already`.

    `columns` gives the design's at times and times in the state, which are (people, nodes).
    """

    def __init__(
        self, edges: Array, already: Array, columns: Callable[[Array, Array], Array]
    ) -> None:
        self.lengths = np.diff(edges)
        step, cohort = positions_within(np.arange(self.lengths.shape[1]) + 2)
        check_limit("values in one result", 20 * len(step) * len(edges))
        counts = np.where((cohort == 0) | (step - cohort < _SOON), len(_NODES), 1)
        pair, k = positions_within(counts)
        self._first, near, step = np.cumsum(counts) - counts, counts[pair] > 1, step[pair]
        entry = np.c_[edges[:, 0] - already, edges[:, :-1] + self.lengths / 2][:, cohort[pair]]
        low, high = np.maximum(edges[:, step] - entry, 0), np.maximum(edges[:, step + 1] - entry, 0)
        stayed, self._weights = (low + high) / 2, high - low
        low, high, k = low[:, near] ** (1 / _ROOT), high[:, near] ** (1 / _ROOT), k[near]
        root = low + (high - low) * (_NODES[k] + 1) / 2
        stayed[:, near] = root**_ROOT
        self._weights[:, near] = (high - low) * _WEIGHTS[k] / 2 * _ROOT * root ** (_ROOT - 1)
        self.times = entry + stayed
        self.columns = columns(self.times, stayed)

    @property
    def cost(self) -> int:
        """The nodes, for one draw."""
        return int(self._weights.size)

    def flow(self, log_rates: Array, ends: Array, initial: Array) -> CohortShares:
        """From `log_rates` (draws, people, nodes, arrows) at the columns."""
        rates = np.exp(np.minimum(log_rates, 300)) * self._weights[..., None]
        hazards = np.add.reduceat(rates, self._first, axis=2)
        flat = np.ascontiguousarray(hazards.reshape(-1, *hazards.shape[2:]))
        found = renew(
            flat, np.array(ends, order="C"), np.array(initial, order="C"), self.lengths.shape[1]
        )
        shares, means, moves = (x.reshape(*hazards.shape[:2], *x.shape[1:]) for x in found)
        return CohortShares(shares, means * self.lengths[..., None, None], moves)


def graded(start: float, ends: Array, span: float, steps: int) -> Array:
    """About so many steps that stop at `ends`: short at first, and past the `span` ever longer."""
    marks = np.arcsinh(np.sqrt((np.unique(np.r_[start, ends]) - start) / span))
    counts = np.ceil(steps * np.diff(marks) / max(marks[-1], 1e-300)).astype(np.int64)
    part, k = positions_within(counts)
    inside = (marks[part] + np.diff(marks)[part] * k / counts[part])[k > 0]
    return np.unique(np.r_[start, ends, start + span * np.sinh(inside) ** 2])


def for_people(people: People, edges: Array) -> Renewal:
    """One set of steps, which every kind of people shares."""
    each = np.ones(len(people.share))
    return Renewal(np.outer(each, edges), people.already * each, people.columns)


class _RenewalGrid:
    """Calling it maps rows of coefficients to answers."""

    def __init__(self, people: People, wanted: Wanted, ends: Array, steps: int) -> None:
        self.people, self.wanted = people, wanted
        self.edges = graded(people.start, ends, people.span, steps)
        self.renewal = for_people(people, self.edges)
        self.initial = np.eye(len(wanted.cells.state))[: len(people.space.sizes)]

    def flow(self, theta: Array) -> CohortShares:
        """Averaged over the people, with a first step of no length."""
        log_rates = self.people.log_rates(self.renewal.columns, theta)[..., self.wanted.arrows]
        found = self.renewal.flow(log_rates, self.wanted.cells.ends, self.initial)
        pad = (0, 0), (1, 0), (0, 0), (0, 0)
        flow = CohortShares(
            *(np.pad(np.tensordot(self.people.share, x, (0, 1)), pad) for x in found)
        )
        flow.shares[:, 0] = self.initial
        return flow

    def _answer(self, theta: Array) -> Array:
        wanted, cells, (shares, spent, moves) = self.wanted, self.wanted.cells, self.flow(theta)
        marks = np.where(
            np.isinf(wanted.times), engine.ENDLESS, np.searchsorted(self.edges, wanted.times)
        )
        if wanted.discount is None:
            return shares[:, marks]
        elapsed, lengths = self.edges - self.edges[0], np.diff(self.edges, prepend=self.edges[0])
        fall = np.maximum(wanted.discount * lengths, 1e-300)
        weights = np.exp(-wanted.discount * (elapsed - lengths)) * -np.expm1(-fall) / fall
        gained = moves @ np.eye(len(cells.state))[cells.ends[:, 1]] if wanted.entries else spent
        totals = np.cumsum(gained * weights[:, None, None], axis=1)[:, marks]
        if wanted.discount and not wanted.entries:
            rest = shares[:, -1:] * np.exp(-wanted.discount * elapsed[-1]) / wanted.discount
            totals[:, marks == engine.ENDLESS] += rest
        unending = (
            cells.recurrent & ~(cells.graph.absorbing & wanted.entries) & (not wanted.discount)
        )
        return engine.at_marks(cells, self.initial, marks, totals, unending)

    def __call__(self, theta: Array) -> Array:
        chunks = spans(len(theta), max(1, _CHUNK // max(self.renewal.cost, 1)))
        return np.concatenate(
            list(in_order(lambda span: self._answer(theta[slice(*span)]), chunks))
        )


def _horizon(people: People, wanted: Wanted, ends: Array, theta: Array) -> Array:
    """One more end, so late that hardly anyone is left to move."""
    cells, last = wanted.cells, ends.max(initial=people.start)
    moving = ~cells.graph.absorbing if wanted.discount != 0 else ~cells.recurrent
    for doubling in range(-1, _MOST_DOUBLINGS):
        further = np.r_[ends, last + people.span * 2.0**doubling]
        left = _RenewalGrid(people, wanted, further, 2 * _FIRST_STEPS).flow(theta).shares[:, -1]
        weight = np.exp(-(wanted.discount or 0) * (further[-1] - people.start))
        if weight * left[..., moving].max(initial=0) < _NOBODY:
            return np.r_[further, 2 * further[-1] - people.start]  # for draws that leave later
    warn(
        "People may stay, or move, for ever, so an unlimited horizon has no sound answer. Ask for "
        "a finite one.",
        ConvergenceWarning,
    )
    return further


def renewal_plan(
    people: People, wanted: Wanted, estimate: Array
) -> tuple[Callable[[Array], Array], int]:
    """As `stepping.plan`: steps are halved until the answer at `estimate` settles."""
    points = people.clock.change_points
    ends = np.r_[
        wanted.times[np.isfinite(wanted.times)],
        points[(points > people.start) & (points < wanted.times[-1])],
    ]
    if np.isinf(wanted.times[-1]):
        ends = _horizon(people, wanted, ends, estimate[None])
    ends = ends if ends.max() > people.start else np.r_[ends, people.start + 1e-6 * people.span]
    # With many times asked for, fewer steps would just be those times at each halving.
    steps = max(_FIRST_STEPS, min(len(ends), _MOST_STEPS // 4))
    fine, rough = _RenewalGrid(people, wanted, ends, steps), None
    answer, change = np.nan_to_num(fine(estimate[None]), posinf=0), np.inf
    while (
        change > _SETTLED
        and steps < _MOST_STEPS
        and (np.isinf(change) or 4 * fine.renewal.cost < _MOST_PAIRS)
    ):
        coarse, previous, steps = fine, answer, 2 * steps
        fine = _RenewalGrid(people, wanted, ends, steps)
        answer = np.nan_to_num(fine(estimate[None]), posinf=0)
        change = np.abs(answer - previous).max() / max(np.abs(answer).max(), 1e-300)
        rough = rough or (coarse if change < _ROUGHLY else None)
    if change > _NOTABLE:
        warn(f"The rates change too abruptly: this may be off by {change:.1%}.", ConvergenceWarning)
    for_draws = rough or fine
    thin = for_draws.renewal.cost // 1000
    return lambda theta: (for_draws if len(theta) > 99 else fine)(theta), thin
