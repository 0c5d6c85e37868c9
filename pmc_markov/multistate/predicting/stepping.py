"""A question's answer, on steps that are short enough for rates that change as time passes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmc_markov.core.errors import ConvergenceWarning, ModelError, check_choice, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.record import Quantity
from pmc_markov.multistate.predicting.itinerary import Itinerary, most_steps, plan_itinerary
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import FollowedMoves, in_blocks, project
from pmc_markov.projection import engine
from pmc_markov.projection.course import Course
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.rules import MIDPOINT, START
from pmc_markov.timing.settling import TOLERANCE, Accuracy, settle, warn_if_unsettled

_MOST_DOUBLINGS, _NOBODY = 13, 1e-10  # of an unlimited horizon, and the share that may be left
_THINNING_COST = 10_000  # one draw is kept in every `cost // _THINNING_COST`
_USUAL_WORK = 5  # of a draw that is settled, in answers on the first grid
_SMALL = 0.1  # a total below this many entries, or this share of the time, is judged as if that
_CLOSELY = TOLERANCE / 100  # for an estimate, where that is cheap
ROUGHLY = 10 * TOLERANCE  # for draws of a clock that resets, if only their interval is returned
_IGNORED = 0.01  # so small a share of the draws can hardly move an interval


@dataclass(frozen=True)
class Wanted:
    """Occupancy, discounted time in states, or entries into them, at `times` from each state."""

    moves: FollowedMoves
    times: Array  # sorted, and the last may be infinite
    discount: float | None = None  # None asks for occupancy
    entries: bool = False  # with a discount, asks for the number of entries instead of the time


class _Answers:
    """What is wanted, on one itinerary. Calling it gives (draws, times, source, target)."""

    def __init__(self, people: People, wanted: Wanted, itinerary: Itinerary) -> None:
        self._people, self._wanted, self._edges = people, wanted, itinerary.grid.edges
        self._project = project(people, itinerary, wanted.moves, bool(np.isinf(wanted.times[-1])))
        size = len(wanted.moves.cells.state) * (1 if wanted.discount is None else 2)
        steps = max(self._project.marks[-1], 1)
        self.cost = max(self._project.cost, steps * len(people.share) * size**2)

    def course(self, draws: Draws) -> tuple[Course, Array]:
        """The course from each state, and the people's weights (draws, people, states)."""
        initial, weights = self._people.at_start(draws)
        widened = initial @ np.eye(initial.shape[-1], len(self._wanted.moves.cells.state))
        return self._project(draws, widened), weights

    def _of_block(self, draws: Draws) -> Array:
        (course, weights), wanted = self.course(draws), self._wanted

        def at_marks(marks: Array) -> Array:
            if wanted.discount is None:
                return engine.occupancy(course, marks)
            total = engine.entries if wanted.entries else engine.time_in_states
            return total(course, marks, wanted.discount)

        answer = engine.at_times(at_marks, self._edges, self._project.marks, wanted.times)
        # No weight may be zero, since an answer may be infinite.
        return np.einsum("pdtij,dpi->dtij", answer, np.maximum(weights, 1e-300))

    def __call__(self, draws: Draws) -> Array:
        return in_blocks(self._of_block, draws, self.cost)


def _to_the_horizon(people: People, wanted: Wanted, times: Array) -> Array:
    """The `times` and one more, by which hardly anyone is left to move at the fit's estimate."""
    cells, estimate = wanted.moves.cells, Draws.points(people.record.estimate.values)
    moving = ~cells.graph.absorbing if wanted.discount else ~cells.recurrent
    for doubling in range(-1, _MOST_DOUBLINGS + 1):
        horizon = times[-1] + people.span * 2.0**doubling
        itinerary = plan_itinerary(people, np.array([horizon]))
        course, weights = _Answers(people, wanted, itinerary).course(estimate)
        *_, (left, _) = course.walk(wanted.discount)
        if np.einsum("pdij,dpi->ij", left, weights)[:, moving].max(initial=0) < _NOBODY:
            return np.r_[times, horizon]
    warn(
        "Some rates fade so fast that people may stay for ever, so an unlimited horizon has no "
        "sound answer. Ask for a finite one.",
        ConvergenceWarning,
    )
    return np.r_[times, horizon]


def _on_given_steps(
    people: People, wanted: Wanted, times: Array, step: float, rule: str
) -> _Answers:
    """The answers on the user's steps, which end only at `times` and change points besides."""
    if people.record.study.clock.resets:
        raise ModelError("With time_in_state, the steps are chosen for you. Leave out step=.")
    check_limit("steps", np.ptp(times) / real_number("step", step, 0, strict=True))
    grid = Grid.through(times, np.arange(people.start, times[-1] - 1e-9 * step, step))
    grid = grid.cut_at(people.record.study.clock.change_points)
    return _Answers(
        people, wanted, Itinerary(replace(grid, rule=START if rule == "start" else MIDPOINT))
    )


def settled_answers(
    people: People,
    on: Callable[[Grid], Quantity],
    grid: Grid,
    with_draws: bool,
    unit: float | None,
    draws: Draws,
) -> Array:
    """Halve a `grid` until the answer `on` it settles for each of the draws, and return those.

    `with_draws` says whether the user will see each draw, and not just their interval. `unit` is
    the usual size of a total, or None for chances.
    """
    is_shown, floor = draws.are_points or with_draws, 1.0 if unit is None else _SMALL * unit
    accuracy = Accuracy(floor, _CLOSELY if draws.are_points else TOLERANCE, most_steps(people))
    if people.record.study.clock.resets and is_shown:
        accuracy = replace(accuracy, aim=TOLERANCE)
    elif people.record.study.clock.resets:
        accuracy = replace(accuracy, floor=unit or 1.0, aim=ROUGHLY)
    found = settle(lambda finer, rows: on(finer)(draws[rows]), grid, len(draws), accuracy)
    error = np.quantile(found.errors, 1 if is_shown else 1 - _IGNORED)
    what = "This answer" if draws.are_points else "A draw"
    warn_if_unsettled(what, error, max(accuracy.aim, TOLERANCE))
    return np.maximum(found.values, 0)


def plan(
    people: People,
    wanted: Wanted,
    with_draws: bool,
    step: float | None = None,
    rule: str = "midpoint",
) -> tuple[Quantity, int]:
    """A function from draws to (draws, times, source, target), and how much to thin the draws.

    Without a `step`, each row's steps are halved until its answer settles. `with_draws` says
    whether the user will see each draw, and not just their interval.
    """
    check_choice("rule", rule, ["midpoint", "start"])
    study, times = (
        people.record.study,
        np.union1d(people.start, wanted.times[wanted.times < np.inf]),
    )
    if np.isinf(wanted.times[-1]):
        times = np.union1d(times, study.clock.change_points[study.clock.change_points > times[0]])
        times = _to_the_horizon(people, wanted, times) if study.declared.varies else times
    if step is not None:
        fixed = _on_given_steps(people, wanted, times, step, rule)
        return fixed, fixed.cost // _THINNING_COST
    itinerary, by_steps = plan_itinerary(people, times), dict[int, _Answers]()
    unit = None if wanted.discount is None else 1.0 if wanted.entries else itinerary.grid.scale

    def on(grid: Grid) -> _Answers:
        if grid.steps not in by_steps:
            by_steps[grid.steps] = _Answers(people, wanted, itinerary._replace(grid=grid))
        return by_steps[grid.steps]

    answers = partial(settled_answers, people, on, itinerary.grid, with_draws, unit)
    work = 1 if itinerary.grid.is_exact else _USUAL_WORK
    return answers, work * on(itinerary.grid).cost // _THINNING_COST
