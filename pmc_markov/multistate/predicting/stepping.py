"""Steps short enough for rates that change as time passes, and the course that they make."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import ConvergenceWarning, ModelError, check_choice, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.multistate.predicting.people import People, Wanted
from pmc_markov.multistate.predicting.renewal import renewal_plan
from pmc_markov.projection import engine
from pmc_markov.projection.course import Course

# The fourth-order commutator-free Magnus rule of Blanes and Moan (2006): each step is two halves
# of constant rates, which mix the rates at the two Gauss nodes.
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MIX = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
_MOST_STEPS, _MOST_DOUBLINGS = 4096, 12
GRADED = 1.5 ** -np.arange(4, 70)  # of the data's span: edges that close in on a steep start


class _StepGrid:
    """One way of stepping through time. Calling it maps rows of coefficients to answers."""

    def __init__(self, people: People, wanted: Wanted, edges: Array, rule: str) -> None:
        self.people, self.wanted, self.rule = people, wanted, rule
        lengths = np.diff(edges)
        halves = 2 if rule == "gauss" else 1
        fractions = {"gauss": _NODES, "midpoint": [0.5], "start": [0.0]}[rule]
        nodes = np.r_[(edges[:-1, None] + np.outer(lengths, fractions)).ravel(), edges[-1]]
        nodes = nodes if np.isinf(wanted.times[-1]) or len(nodes) == 1 else nodes[:-1]
        check_limit(
            "values in one result", len(nodes) * len(people.share) * len(people.design.names)
        )
        columns, lengths = people.columns(nodes), np.repeat(lengths / halves, halves)
        marks = halves * np.searchsorted(edges, wanted.times)
        self.marks = np.where(np.isinf(wanted.times), engine.ENDLESS, marks)
        size = len(wanted.cells.state) * (1 if wanted.discount is None else 2)
        self.cost = len(nodes) * len(people.share) * size**2
        # A step with the rates and the length of the one before it shares its period.
        fresh = np.ones(len(lengths), bool)
        if rule != "gauss":
            inside = columns[:, : len(lengths)]
            fresh[1:] = (inside[:, 1:] != inside[:, :-1]).any(axis=(0, 2))
            fresh[1:] |= np.abs(np.diff(lengths)) > 1e-14 * np.ptp(edges)
        self.columns = columns[:, np.r_[np.flatnonzero(fresh), -1]]  # the last holds for ever
        self.lengths, self.step = lengths[fresh], np.cumsum(fresh) - 1

    def course(self, theta: Array) -> Course:
        """A cohort from each state, with a batch of (draws, people)."""
        people, cells = self.people, self.wanted.cells
        scale = -np.log(people.span)
        log_rates = people.log_rates(self.columns, theta)
        rates = np.exp(np.clip(log_rates[..., self.wanted.arrows], scale - 60, scale + 20))
        if self.rule == "gauss":
            inside = rates[:, :, :-1]
            pairs = inside.reshape(*inside.shape[:2], -1, 2, inside.shape[-1])
            inside[:] = np.maximum(_MIX @ pairs, 0).reshape(inside.shape)
        initial = people.initial(theta) @ np.eye(len(people.space.state), len(cells.state))
        return Course(cells, initial, np.moveaxis(rates, 2, 0), self.step, self.lengths)

    def _answer(self, theta: Array) -> Array:
        course, discount = self.course(theta), self.wanted.discount
        if discount is None:
            answer = engine.occupancy(course, self.marks)
        else:
            total = engine.entries if self.wanted.entries else engine.time_in_states
            answer = total(course, self.marks, discount)
        return np.einsum("dptij,p->dtij", answer, self.people.share)

    def __call__(self, theta: Array) -> Array:
        chunks = spans(len(theta), max(1, 200_000 // self.cost))
        parts = []
        with Progress("Predicting, draws", len(theta)) as progress:
            for part in in_order(lambda span: self._answer(theta[slice(*span)]), chunks):
                parts.append(part)
                progress.advance(len(part))
        return np.concatenate(parts)


def _subdivided(edges: Array, parts: int) -> Array:
    """The edges, with each gap cut in proportion to its length, and into `parts` on average."""
    if len(edges) == 1:
        return edges
    gaps = np.diff(edges)
    counts = np.ceil(parts * np.maximum(gaps / gaps.sum(), 1 / max(len(gaps), 16))).astype(int)
    cuts = [
        np.linspace(a, b, k, endpoint=False)
        for a, b, k in zip(edges, edges[1:], counts, strict=False)
    ]
    return np.concatenate([*cuts, edges[-1:]])


def _horizons(people: People, wanted: Wanted, edges: Array, theta: Array) -> Array:
    """More edges, at doubling distances, until hardly anyone is left to move."""
    moving = ~wanted.cells.recurrent | bool(wanted.discount)
    for doubling in range(-2, _MOST_DOUBLINGS):
        edges = np.r_[edges, edges[-1] + people.span * 2.0**doubling]
        course = _StepGrid(people, wanted, _subdivided(edges, 64), "midpoint").course(theta)
        *_, (left, _) = engine.walk(course, wanted.discount)
        if left[..., moving].max(initial=0) < 1e-10:
            return edges
    warn(
        "Some rates fade so fast that people may stay for ever, so an unlimited horizon has no "
        "sound answer. Ask for a finite one.",
        ConvergenceWarning,
    )
    return edges


def plan(
    people: People, wanted: Wanted, estimate: Array, step: Any = None, rule: str = "midpoint"
) -> tuple[Callable[[Array], Array], int]:
    """A function from rows of coefficients to answers, and how much to thin the draws for it.

    Without a `step`, steps are halved until the answer at `estimate` settles.
    """
    check_choice("rule", rule, ["midpoint", "start"])
    if people.clock.resets:
        if step is not None:
            raise ModelError("With time_in_state, the steps are chosen for you. Leave out step=.")
        return renewal_plan(people, wanted, estimate)
    finite = wanted.times[np.isfinite(wanted.times)]
    endless = np.isinf(wanted.times[-1])
    edges, points = np.r_[people.start, finite], people.clock.change_points
    edges = np.unique(np.r_[edges, points[(points > people.start) & (points < wanted.times[-1])]])
    if endless and people.varies:
        edges = _horizons(people, wanted, edges, estimate[None])
    if step is None and people.steep:
        graded = people.start + people.span * GRADED
        edges = np.unique(np.r_[edges, graded[graded < edges[-1]]])
    if step is not None:
        check_limit("steps", np.ptp(edges) / real_number("step", step, 0, strict=True))
        edges = np.unique(np.r_[edges, np.arange(people.start, edges[-1] - 1e-9 * step, step)])
    if step is not None or not people.varies:
        fixed = _StepGrid(people, wanted, edges, rule)
        return fixed, fixed.cost // 10_000
    rough: _StepGrid | None = None
    fine = _StepGrid(people, wanted, edges, "gauss")
    parts = 4
    answer, change = fine(estimate[None]), np.inf
    while change > 1e-8 and parts <= _MOST_STEPS and (rough is None or fine.cost < 4e6):
        coarse = fine
        fine = _StepGrid(people, wanted, _subdivided(edges, 2 * parts), "gauss")
        parts *= 2
        if fine.cost == coarse.cost and len(edges) > 1 and parts <= _MOST_STEPS:
            continue
        previous = np.nan_to_num(answer, posinf=0)
        answer = np.nan_to_num(fine(estimate[None]), posinf=0)
        change = np.abs(answer - previous).max() / max(np.abs(answer).max(), 1e-300)
        if rough is None and change < (3e-5 if fine.cost < 50_000 else 2e-3):
            rough = coarse
    if change > 1e-3:
        message = f"The rates change too abruptly: this may be off by {change:.1%}. Give a step=."
        warn(message, ConvergenceWarning)
    for_draws = rough or fine
    return lambda theta: (for_draws if len(theta) > 99 else fine)(theta), for_draws.cost // 10_000
