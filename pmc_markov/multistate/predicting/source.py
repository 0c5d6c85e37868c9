"""A multi-state fit as a source for a decision analysis."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Expression, Label
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.inference.draws import NO_DRAW, Draws
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import NEW, effects_of
from pmc_markov.multistate.predicting.itinerary import most_steps, plan_itinerary
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import Projection, project
from pmc_markov.multistate.predicting.reading import ORIGIN, read_people
from pmc_markov.projection.course import Course
from pmc_markov.projection.sources import (
    DRAW,
    RATE,
    TIME_IN_STATE,
    Pathway,
    Source,
    Values,
    changed_columns,
    numeric_columns,
    read_initial,
)
from pmc_markov.projection.subgroups import ALREADY
from pmc_markov.timing.events import Advancing, Input
from pmc_markov.timing.grid import Grid


def _changed(
    people: People,
    arrows: list[str],
    program: Program,
    values: Values,
    rates: Array,
    times: Array,
    owner: Array,
) -> Array:
    """The `rates` (draws, ..., moves), with some `arrows` replaced by a strategy's expressions.

    `times` and `owner` give the time and the person of each rate. A negative result becomes NaN.
    """
    study, elapsed = people.record.study, (times - people.start)[..., None]
    known = {
        name: np.reshape(x, (-1, *[1] * (rates.ndim - 1))) if np.ndim(x) else x
        for name, x in values.items()
        if name in program.inputs
    }
    for name, x in numeric_columns(people.covariates).items():
        known[name] = x[people.rows[owner, 0]] + elapsed * (name in study.clock.advancing)
    moves = [study.space.parent == study.graph.arrows.index(arrow) for arrow in arrows]
    results = [
        program({**known, "time": elapsed, RATE: rates[..., chosen]})[k]
        for k, chosen in enumerate(moves)
    ]
    draws = max(len(rates), *(len(x) for x in results if np.ndim(x) == rates.ndim), 1)
    rates = np.array(np.broadcast_to(rates, (draws, *rates.shape[1:])))
    for chosen, result in zip(moves, results, strict=True):
        rates[..., chosen] = np.where(result < 0, np.nan, result)
    return rates


class PanelSource(Source):
    """People with typical covariates, but for those that a strategy or a subgroup sets."""

    continuous = changes_arrows = True
    record: PanelRecord
    already: float = ORIGIN

    def __init__(
        self, record: PanelRecord, initial: Mapping[Label, Expression] | None, start: float | None
    ) -> None:
        if initial is None:
            raise ModelError("Say where people start, as in initial={'well': 1}.")
        self.record, self.cells = record, record.study.space.projected
        self.parameters = record.design.names
        self.usual = read_people(record, None, ORIGIN if start is None else start)
        self.initial = read_initial(initial, list(self.cells.states), ["all"], None)[0]
        self.typical = self.usual.covariates.iloc[0].to_dict()
        grouping = [effect.column for effect in effects_of(record)]
        self.covariates = list(dict.fromkeys([*self.typical, *grouping, ALREADY]))

    def after(self, already: float) -> None:
        self.already = already

    def _read_arrows(self, arrows: Trees, replaced: Trees) -> Program:
        """The program of a strategy's expressions for some arrows' rates."""
        if arrows and RATE in (*self.covariates, *replaced):
            raise ModelError(f"In an arrow, {RATE!r} is the fitted one. Rename the other {RATE!r}.")
        program = Program(list(arrows.values()), self.definitions, replaced)
        if TIME_IN_STATE in program.inputs:
            raise ModelError(f"A strategy's arrow cannot use {TIME_IN_STATE}. Use time.")
        return program

    def pathway(self, covariates: Values, replaced: Trees, until: float) -> Pathway:
        study, start = self.record.study, self.usual.start
        columns = changed_columns(self.usual.covariates, covariates)
        given = {name: np.ravel(x)[0] for name, x in columns.items()}
        people = read_people(self.record, given, start, self.already)
        if shifts := people.shifts:
            new = (shifts.level == NEW).any(axis=0)
            self.averaged_over |= {x.column for x in compress(shifts.effects, new)}
        program, coefficients = self._coefficients(replaced)
        arrows = {key: tree for key, tree in replaced.items() if key in study.graph.arrows}
        change = partial(_changed, people, list(arrows), self._read_arrows(arrows, replaced))
        if arrows:  # so that the analysis knows which names they need
            trees = [*map(ast.Name, self.parameters), *arrows.values()]
            program = Program(trees, self.definitions, {**replaced, RATE: ast.Constant(1.0)})
        itinerary = plan_itinerary(people, np.array([start, start + until]))
        origins, moving = np.flatnonzero(self.initial), dict[str, Input](time=Advancing())
        covariates = {name: x.item() for name, x in numeric_columns(people.covariates).items()}
        for name, x in covariates.items():
            moving[name] = Advancing(x) if name in study.clock.advancing else x

        def course(projection: Projection, values: Values) -> Course:
            theta, labels = np.atleast_2d(coefficients(values)), np.ravel(values.get(DRAW, NO_DRAW))
            count = max(len(theta), len(labels))
            rows = np.broadcast_to(theta, (count, theta.shape[1])), np.resize(labels, count)
            draws = Draws(*rows, len(self.record.draws))
            initial, weights = (x[:, :, origins] for x in people.at_start(draws))
            each = projection(draws, initial, partial(change, values) if arrows else None)
            return replace(each, weights=weights.swapaxes(0, 1) * self.initial[origins])

        def on(grid: Grid) -> Pathway:
            projection = project(people, itinerary._replace(grid=grid.shifted(start)))
            times = grid.rule.nodes(grid.edges)[:, None]
            known = {
                name: x + times * (name in study.clock.advancing) for name, x in covariates.items()
            }
            cost = max(projection.cost, len(times) * len(people.share) * len(self.cells.state) ** 2)
            given = moving, program, partial(course, projection), cost, most_steps(people)
            return Pathway(grid, on, known | {"time": times}, *given)

        # A pathway counts time from the start. Its last edge must be the horizon to the last digit.
        grid = itinerary.grid.shifted(-start)
        return on(replace(grid, edges=np.r_[grid.edges[:-1], until]))
