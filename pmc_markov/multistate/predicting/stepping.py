"""A question's answer, on steps that are short enough for rates that change as time passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmc_markov.core.errors import ConvergenceWarning, ModelError, check_choice, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.record import Quantity
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import FollowedMoves, in_blocks, project
from pmc_markov.multistate.predicting.renewal import graded
from pmc_markov.projection import engine
from pmc_markov.projection.course import Course

GRADED = 1.5 ** -np.arange(4, 70)  # of the data's span: edges that close in on a steep start
_MOST_PARTS, _FIRST_RENEWAL, _MOST_RENEWAL = 4096, 24, 1536  # steps
_MOST_DOUBLINGS, _NOBODY = 13, 1e-10  # of an unlimited horizon, and the share that may be left
_ROUGHLY = 2e-3  # the change that an expensive answer's draws may still have
_THINNING_COST = 10_000  # one draw is kept in every `cost // _THINNING_COST`


class _Tolerances(NamedTuple):
    """How much halving the steps may change an answer, as a share of its largest value."""

    estimate: float
    draws: float  # if they are cheap
    warning: float
    most_cost: float  # past this, steps are halved only if the draws need it


_MARKOV, _RENEWAL = _Tolerances(1e-8, 3e-5, 1e-3, 4e6), _Tolerances(3e-5, _ROUGHLY, 3e-3, 5e6)


@dataclass(frozen=True)
class Wanted:
    """Occupancy, discounted time in states, or entries into them, at `times` from each state."""

    moves: FollowedMoves
    times: Array  # sorted, and the last may be infinite
    discount: float | None = None  # None asks for occupancy
    entries: bool = False  # with a discount, asks for the number of entries instead of the time


class _Answers:
    """What is wanted, on one set of edges. Calling it gives (draws, times, source, target)."""

    def __init__(self, people: People, wanted: Wanted, edges: Array, rule: str) -> None:
        self._people, self._wanted = people, wanted
        endless = np.isinf(wanted.times)
        self._project = project(people, edges, wanted.moves, rule, bool(endless[-1]))
        marks = self._project.parts * np.searchsorted(edges, wanted.times)
        self._marks = np.where(endless, engine.ENDLESS, marks)
        size = len(wanted.moves.cells.state) * (1 if wanted.discount is None else 2)
        steps = max(self._project.parts * (len(edges) - 1), 1)
        self.cost = max(self._project.cost, steps * len(people.share) * size**2)

    def course(self, draws: Draws) -> tuple[Course, Array]:
        """The course from each state, and the people's weights (draws, people, states)."""
        initial, weights = self._people.at_start(draws)
        widened = initial @ np.eye(initial.shape[-1], len(self._wanted.moves.cells.state))
        return self._project(draws, widened), weights

    def _of_block(self, draws: Draws) -> Array:
        (course, weights), discount = self.course(draws), self._wanted.discount
        if discount is None:
            answer = engine.occupancy(course, self._marks)
        else:
            total = engine.entries if self._wanted.entries else engine.time_in_states
            answer = total(course, self._marks, discount)
        # No weight may be zero, since an answer may be infinite.
        return np.einsum("pdtij,dpi->dtij", answer, np.maximum(weights, 1e-300))

    def __call__(self, draws: Draws) -> Array:
        return in_blocks(self._of_block, draws, self.cost)


def _subdivided(edges: Array, parts: int) -> Array:
    """The edges, with each gap cut in proportion to its length, and into `parts` on average."""
    if len(edges) == 1:
        return edges
    gaps = np.diff(edges)
    counts = np.ceil(parts * np.maximum(gaps / gaps.sum(), 1 / max(len(gaps), 16))).astype(int)
    spans = zip(edges, edges[1:], counts, strict=False)
    return np.concatenate([*(np.linspace(*span, endpoint=False) for span in spans), edges[-1:]])


def _ever_finer(people: People, edges: Array) -> Iterator[Array]:
    """Sets of edges that include these, each with about twice the steps of the one before."""
    if not people.record.study.clock.resets:
        yield edges
        for power in range(3, _MOST_PARTS.bit_length() + 1):
            yield _subdivided(edges, 2**power)
        return
    ends = edges if len(edges) > 1 else edges + 1e-6 * people.span
    # With many times asked for, fewer steps would just be those times at each halving.
    steps = max(_FIRST_RENEWAL, min(len(ends), _MOST_RENEWAL // 4))
    while steps < 2 * _MOST_RENEWAL:
        yield graded(people.start, ends, people.span, steps)
        steps *= 2


def _to_the_horizon(people: People, wanted: Wanted, edges: Array, estimate: Draws) -> Array:
    """More edges, at doubling distances, until hardly anyone is left to move."""
    cells, resets = wanted.moves.cells, people.record.study.clock.resets
    moving = ~cells.graph.absorbing if wanted.discount else ~cells.recurrent
    for doubling in range(-2, _MOST_DOUBLINGS):
        edges = np.r_[edges, edges[-1] + people.span * 2.0**doubling]
        rough = graded(edges[0], edges, people.span, 48) if resets else _subdivided(edges, 64)
        course, weights = _Answers(people, wanted, rough, "midpoint").course(estimate)
        *_, (left, _) = course.walk(wanted.discount)
        if np.einsum("pdij,dpi->ij", left, weights)[:, moving].max(initial=0) < _NOBODY:
            return edges
    warn(
        "Some rates fade so fast that people may stay for ever, so an unlimited horizon has no "
        "sound answer. Ask for a finite one.",
        ConvergenceWarning,
    )
    return edges


def _settled(people: People, wanted: Wanted, edges: Array, estimate: Draws) -> tuple[Quantity, int]:
    """Halve the steps until the estimate settles. The draws get coarser steps, where those do."""
    tolerance = _RENEWAL if people.record.study.clock.resets else _MARKOV
    grids = _ever_finer(people, edges)
    fine, rough, change = _Answers(people, wanted, next(grids), "gauss"), None, np.inf
    answer = np.nan_to_num(fine(estimate), posinf=0)
    for finer in grids:
        coarse, fine = fine, _Answers(people, wanted, finer, "gauss")
        if fine.cost == coarse.cost and len(edges) > 1:
            change = change if np.isfinite(change) else 0.0  # the times asked for are finer still
            continue
        previous, answer = answer, np.nan_to_num(fine(estimate), posinf=0)
        change = np.abs(answer - previous).max() / max(np.abs(answer).max(), 1e-300)
        if not rough and change < (tolerance.draws if fine.cost < 50_000 else _ROUGHLY):
            rough = coarse
        can_stop = rough or tolerance is _RENEWAL
        if change <= tolerance.estimate or (can_stop and fine.cost > tolerance.most_cost):
            break
    if change > tolerance.warning:
        remedy = "" if tolerance is _RENEWAL else " Give a step=."
        message = f"The rates change too abruptly: this may be off by {change:.1%}.{remedy}"
        warn(message, ConvergenceWarning)
    for_draws = rough or fine
    return lambda draws: (fine if draws.are_points else for_draws)(draws), for_draws.cost


def plan(
    people: People, wanted: Wanted, step: float | None = None, rule: str = "midpoint"
) -> tuple[Quantity, int]:
    """A function from draws to (draws, times, source, target), and how much to thin the draws.

    Without a `step`, the steps are halved until the answer at the fit's estimate settles.
    """
    check_choice("rule", rule, ["midpoint", "start"])
    study, estimate = people.record.study, Draws.points(people.record.estimate.values)
    if study.clock.resets and step is not None:
        raise ModelError("With time_in_state, the steps are chosen for you. Leave out step=.")
    points, finite = study.clock.change_points, wanted.times[np.isfinite(wanted.times)]
    points = points[(points > people.start) & (points < wanted.times[-1])]
    edges = np.unique(np.r_[people.start, finite, points])
    if np.isinf(wanted.times[-1]) and study.declared.varies:
        edges = _to_the_horizon(people, wanted, edges, estimate)
    if step is not None:
        check_limit("steps", np.ptp(edges) / real_number("step", step, 0, strict=True))
        edges = np.union1d(edges, np.arange(people.start, edges[-1] - 1e-9 * step, step))
    elif people.is_steep and not study.clock.resets:
        early = people.start + people.span * GRADED
        edges = np.union1d(edges, early[early < edges[-1]])
    if step is None and study.declared.varies:
        answers, cost = _settled(people, wanted, edges, estimate)
        return answers, cost // _THINNING_COST
    fixed = _Answers(people, wanted, edges, rule)
    return fixed, fixed.cost // _THINNING_COST
