"""Where people will be, and for how long, under rates that may change as time passes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import ConvergenceWarning, check_choice, warn
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.multistate.data.clock import TimeScales
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.tables.states import Graph, reachable

# The fourth-order commutator-free Magnus rule of Blanes and Moan (2006): each step is two halves
# of constant rates, which mix the rates at the two Gauss nodes.
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MIX = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
_MOST_STEPS, _MOST_DOUBLINGS = 4096, 12
GRADED = 1.5 ** -np.arange(4, 70)  # of the data's span: edges that close in on a steep start


def cell_log_rates(space: CellSpace, design: Design, columns: Array, theta: Array) -> Array:
    """(draws, ..., arrows between cells), from columns (..., columns) and rows of coefficients."""
    spare = (slice(None), *[None] * (columns.ndim - 2))
    predictors = columns @ design.slopes(theta)[..., : len(space.graph.ends)][spare]
    if not space.stays:
        return predictors
    values = theta[:, [design.position(name) for name in space.names]][spare][..., None, :]
    return space.log_rates(np.clip(predictors, -300, 300), np.clip(values, -300, 300))


@dataclass(frozen=True)
class People:
    """Kinds of people, as they are at time `start`."""

    space: CellSpace
    design: Design
    clock: TimeScales
    covariates: pd.DataFrame
    share: Array
    start: float
    varies: bool  # whether rates change between change points
    span: float  # of the data
    steep: bool = False  # whether a rate such as log(t) is

    def columns(self, times: Array) -> Array:
        """The design's columns, with shape (people, times, columns)."""
        count = len(self.share)
        rows = self.covariates.iloc[np.repeat(np.arange(count), len(times))]
        table = self.clock.table(rows, np.tile(times, count), np.tile(times - self.start, count))
        return self.design.columns(table).reshape(count, len(times), -1)


@dataclass(frozen=True)
class Question:
    """Occupancy, discounted time in states, or entries into them, at `times`.

    The graph has the model's cells, and perhaps a copy of them after those. Answers are by state.
    """

    graph: Graph
    arrows: Array  # the model's arrow between cells, for each of the graph's
    times: Array
    discount: float | None = None  # None asks for occupancy
    entries: bool = False  # with a discount, asks for the number of entries instead of the time


class _Schedule:
    """One way of stepping through time. Calling it maps rows of coefficients to answers."""

    def __init__(self, people: People, question: Question, edges: Array, rule: str) -> None:
        self.people, self.question, self.rule = people, question, rule
        lengths = np.diff(edges)
        halves = 2 if rule == "gauss" else 1
        fractions = {"gauss": _NODES, "midpoint": [0.5], "start": [0.0]}[rule]
        nodes = np.r_[(edges[:-1, None] + np.outer(lengths, fractions)).ravel(), edges[-1]]
        self.endless = bool(np.isinf(question.times[-1]))
        nodes = nodes if self.endless or len(nodes) == 1 else nodes[:-1]
        size = len(nodes) * len(people.share) * len(people.design.names)
        check_limit("values in one result", size)
        self.columns = people.columns(nodes)
        self.lengths = np.repeat(lengths / halves, halves)
        self.marks = halves * np.searchsorted(edges, np.minimum(question.times, edges[-1]))
        self.size = len(question.graph.states) * (1 if question.discount is None else 2)
        self.cost = len(nodes) * len(people.share) * self.size**2
        # A step with the rates and the length of the one before it shares its exponential.
        fresh = np.ones(len(self.lengths), bool)
        if rule != "gauss":
            columns = self.columns[:, : len(self.lengths)]
            fresh[1:] = (columns[:, 1:] != columns[:, :-1]).any(axis=(0, 2))
            fresh[1:] |= np.abs(np.diff(self.lengths)) > 1e-14 * np.ptp(edges)
        self.fresh, self.repeats = np.flatnonzero(fresh), np.cumsum(fresh) - 1

    def _rewards(self, rates: Array) -> Array:
        """R: what a unit of time in each cell adds to each total, on about the scale of Q."""
        question = self.question
        if question.entries:
            return question.graph.matrix(rates * ~self.people.space.internal[question.arrows])
        return np.eye(len(question.graph.states)) / self.people.span

    def _matrices(self, rates: Array) -> Array:
        """Q; or, for totals, [[Q - discount, R], [0, 0]], whose exponential holds them."""
        q = self.question.graph.generator(rates)
        discount = self.question.discount
        if discount is None:
            return q
        n = q.shape[-1]
        wide = np.zeros((*q.shape[:-2], self.size, self.size))
        wide[..., :n, :n] = q - discount * np.eye(n)
        wide[..., :n, n:] = self._rewards(rates)
        return wide

    def states(self, theta: Array) -> tuple[Array, Array]:
        """The top rows of the running product at each mark, and the last rates."""
        scale = -np.log(self.people.span)
        columns = self.columns[:, np.r_[self.fresh, -1]]
        log_rates = cell_log_rates(self.people.space, self.people.design, columns, theta)
        rates = np.exp(np.clip(log_rates[..., self.question.arrows], scale - 60, scale + 20))
        inside = rates[:, :, :-1]
        n = len(self.question.graph.states)
        if self.rule == "gauss":
            pairs = inside.reshape(*inside.shape[:2], -1, 2, inside.shape[-1])
            inside = np.maximum(_MIX @ pairs, 0).reshape(inside.shape)
        steps = expm(
            np.moveaxis(self._matrices(inside) * self.lengths[self.fresh, None, None], 2, 0)
        )
        products = [np.broadcast_to(np.eye(n, self.size), (*rates.shape[:2], n, self.size))]
        for step in self.repeats:
            products.append(products[-1] @ steps[step])
        return np.stack([products[mark] for mark in self.marks], axis=2), rates[:, :, -1]

    def _answer(self, theta: Array) -> Array:
        states, rates = self.states(theta)
        question = self.question
        n = len(question.graph.states)
        occupancy = question.discount is None
        unit = 1.0 if question.entries else self.people.span
        answer = states[..., :n] if occupancy else states[..., n:] * unit
        if self.endless:  # from the last edge on, rates are constant
            q = question.graph.generator(rates)
            leak = question.discount or 1e-14 * np.abs(q).max(axis=(-1, -2), keepdims=True)
            rest = states[..., -1, :, :n] @ np.linalg.inv(leak * np.eye(n) - q)
            rest = rest @ self._rewards(rates) if question.entries else rest
            answer[..., -1, :, :] = rest if occupancy else answer[..., -1, :, :] + rest
        answer = np.maximum(answer, 0)
        if occupancy:
            answer /= answer.sum(axis=-1, keepdims=True)
        answer = np.einsum("dptij,p->dtij", answer, self.people.share)
        if self.endless and question.discount == 0:
            graph = question.graph
            for_ever = recurrent(graph) & ~(graph.absorbing & question.entries)
            unending = np.where(for_ever, np.inf, answer[:, -1])
            answer[:, -1] = np.where(reachable(graph.adjacent), unending, 0)
        space = self.people.space
        if not space.stays:
            return answer
        first = (np.arange(0, n, len(space.state))[:, None] + space.first).ravel()
        return np.add.reduceat(answer[..., first, :], first, axis=-1)

    def __call__(self, theta: Array) -> Array:
        chunks = spans(len(theta), max(1, 200_000 // self.cost))
        parts = []
        with Progress("Predicting, draws", len(theta)) as progress:
            for part in in_order(lambda span: self._answer(theta[slice(*span)]), chunks):
                parts.append(part)
                progress.advance(len(part))
        return np.concatenate(parts)


def recurrent(graph: Graph) -> Array:
    """True for each state that is never left for good."""
    reach = reachable(graph.adjacent)
    return (reach & ~reach.T).sum(axis=1) == 0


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


def _horizons(people: People, question: Question, edges: Array, theta: Array) -> Array:
    """More edges, at doubling distances, until hardly anyone is left to move."""
    moving = ~recurrent(question.graph) | bool(question.discount)
    for doubling in range(-2, _MOST_DOUBLINGS):
        edges = np.r_[edges, edges[-1] + people.span * 2.0**doubling]
        left = _Schedule(people, question, _subdivided(edges, 64), "midpoint").states(theta)[0]
        if left[..., -1, :, : len(moving)][..., moving].max(initial=0) < 1e-10:
            return edges
    warn(
        "Some rates fade so fast that people may stay for ever, so an unlimited horizon has no "
        "sound answer. Ask for a finite one.",
        ConvergenceWarning,
    )
    return edges


def plan(
    people: People, question: Question, estimate: Array, step: Any = None, rule: str = "midpoint"
) -> tuple[Callable[[Array], Array], int]:
    """A function from rows of coefficients to answers, and how much to thin the draws for it.

    Without a `step`, steps are halved until the answer at `estimate` settles.
    """
    check_choice("rule", rule, ["midpoint", "start"])
    finite = question.times[np.isfinite(question.times)]
    endless = np.isinf(question.times[-1])
    edges, points = np.r_[people.start, finite], people.clock.change_points
    edges = np.unique(np.r_[edges, points[(points > people.start) & (points < question.times[-1])]])
    if endless and people.varies:
        edges = _horizons(people, question, edges, estimate[None])
    if step is None and people.steep:
        graded = people.start + people.span * GRADED
        edges = np.unique(np.r_[edges, graded[graded < edges[-1]]])
    if step is not None:
        check_limit("steps", np.ptp(edges) / real_number("step", step, 0, strict=True))
        edges = np.unique(np.r_[edges, np.arange(people.start, edges[-1] - 1e-9 * step, step)])
    if step is not None or not people.varies:
        fixed = _Schedule(people, question, edges, rule)
        return fixed, fixed.cost // 10_000
    rough: _Schedule | None = None
    fine = _Schedule(people, question, edges, "gauss")
    parts = 4
    answer, change = fine(estimate[None]), np.inf
    while change > 1e-8 and parts <= _MOST_STEPS and (rough is None or fine.cost < 4e6):
        coarse = fine
        fine = _Schedule(people, question, _subdivided(edges, 2 * parts), "gauss")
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
