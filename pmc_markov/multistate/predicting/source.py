"""A multi-state fit as a source for a decision analysis."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.people import ORIGIN, People, read_already, read_people
from pmc_markov.multistate.predicting.renewal import for_people, graded
from pmc_markov.multistate.predicting.stepping import GRADED
from pmc_markov.projection.course import Course
from pmc_markov.projection.engine import walk
from pmc_markov.projection.sources import (
    RATE,
    TIME_IN_STATE,
    Pathway,
    Source,
    Values,
    changed_columns,
    numeric_columns,
    read_initial,
)

# From rates (draws, people, times, moves), their times since the start, and the names' values.
Changed = Callable[[Array, Array, Values], Array]
_POOLED_STEPS = 200  # which keep totals within about a thousandth


class PanelSource(Source):
    """People with typical covariates, but for those that a strategy sets."""

    continuous = changes_arrows = True

    def __init__(self, record: PanelRecord, initial: Any, start: float | None) -> None:
        if initial is None:
            raise ModelError("Say where people start, as in initial={'well': 1}.")
        self.record = self.panel = record
        self.usual = read_people(record, None, ORIGIN if start is None else start)
        self.already = read_already(record.study, ORIGIN)
        self.cells = record.study.space.projected
        self.initial = read_initial(initial, list(self.cells.states), ["all"], None)
        self.parameters, self.covariates = (
            record.design.names,
            list(self.usual.covariates.columns),
        )
        self.typical, self.varies = self.usual.covariates.iloc[0].to_dict(), self.usual.varies
        self.varies &= not self.usual.clock.resets  # `pathway` has its own steps for that

    def after(self, already: float) -> None:
        self.already = read_already(self.panel.study, already)

    def _changed(self, people: People, arrows: Trees, replaced: Trees) -> Changed:
        """What a strategy's expressions for `arrows` make of the fitted rates."""
        if arrows and RATE in (*self.covariates, *replaced):
            raise ModelError(f"In an arrow, {RATE!r} is the fitted one. Rename the other {RATE!r}.")
        program, names = (
            Program(list(arrows.values()), self.definitions, replaced),
            people.space.graph.arrows,
        )
        if TIME_IN_STATE in program.inputs:
            raise ModelError(f"A strategy's arrow cannot use {TIME_IN_STATE}. Use time.")
        moves = [np.flatnonzero(people.space.parent == names.index(arrow)) for arrow in arrows]

        def changed(rates: Array, times: Array, values: Values) -> Array:
            if not arrows:
                return rates
            known = {
                name: np.reshape(x, (-1, 1, 1, 1)) if np.ndim(x) else x
                for name, x in values.items()
                if name in program.inputs
            }
            for name, x in numeric_columns(people.covariates).items():
                known[name] = x[..., None] + times[:, None] * (name in people.clock.advancing)
            known["time"] = times[:, None]
            results = [program({**known, RATE: rates[..., own]})[k] for k, own in enumerate(moves)]
            draws = max(len(rates), *(len(x) for x in results if np.ndim(x) == 4), 1)
            rates = np.array(np.broadcast_to(rates, (draws, *rates.shape[1:])))
            for own, result in zip(moves, results, strict=True):
                rates[..., own] = result
            return rates

        return changed

    def _pooled(
        self, people: People, edges: Array, changed: Changed
    ) -> Callable[[Array, Values], Array]:
        """For rows of coefficients, the rates (steps, draws, moves) of the cohort as a whole.

        They are its moves over its time at risk, so a Markov course with them keeps its shares.
        """
        lengths, source = np.diff(edges), self.cells.ends[:, 0]
        renewal = for_people(people, people.start + edges) if people.clock.resets else None
        times = renewal.times[0] - people.start if renewal else edges[1:] - lengths / 2
        columns = renewal.columns if renewal else people.columns(people.start + times)

        def rates(theta: Array, values: Values) -> Array:
            own = changed(np.exp(np.minimum(people.log_rates(columns, theta), 30)), times, values)
            log_rates = np.log(own)
            if renewal:
                _, spent, moves = (
                    x[..., 0, :] for x in renewal.flow(log_rates, self.cells.ends, self.initial)
                )
            else:
                initial = self.initial @ people.initial(theta)
                course = Course(
                    self.cells, initial, np.moveaxis(own, 2, 0), np.arange(len(lengths)), lengths
                )
                spent = np.stack([time[..., 0, :] for _, time in walk(course, 0.0)][1:], axis=2)
                moves = own * spent[..., source]
            moves, spent = (np.einsum("dpsk,p->sdk", x, people.share) for x in (moves, spent))
            return np.where(np.isnan(moves), np.nan, np.maximum(moves, 0)) / np.maximum(
                spent[..., source], 1e-200
            )

        return rates

    def pathway(self, covariates: Values, replaced: Trees, until: float, cuts: Array) -> Pathway:
        usual, start = self.usual.covariates.iloc[:1], self.usual.start
        given = {name: np.ravel(x)[0] for name, x in changed_columns(usual, covariates).items()}
        people = read_people(self.panel, given, start, self.already)
        points = people.clock.change_points - start
        program, coefficients = self._coefficients(replaced)
        arrows = {key: tree for key, tree in replaced.items() if key in people.space.graph.arrows}
        changed = self._changed(people, arrows, replaced)
        points, pooled = np.r_[points[(points > 0) & (points < until)], until], None
        if people.clock.resets or len(people.share) > 1:
            points = graded(0.0, np.r_[points, self.jumps], min(people.span, until), _POOLED_STEPS)
            pooled = self._pooled(people, points, changed)
        elif people.steep:
            points = np.r_[points, until * GRADED]
        edges = np.unique(np.r_[0, cuts, points])
        times = (edges[1:] + edges[:-1]) / 2
        columns = people.columns(start + times)[:1]
        known = {
            name: x + 0 * times[:, None]
            for name, x in numeric_columns(people.covariates.iloc[:1]).items()
        }
        for name in set(people.clock.advancing) & set(known):
            known[name] = known[name] + times[:, None]
        if arrows:  # so that the analysis knows which names they need
            trees = [*map(ast.Name, self.parameters), *arrows.values()]
            program = Program(trees, self.definitions, {**replaced, RATE: ast.Constant(1.0)})

        def course(values: Values) -> Course:
            theta = np.atleast_2d(coefficients(values))
            if pooled:
                rates = pooled(theta, values)[np.searchsorted(points, times) - 1]
            else:
                fitted = np.exp(np.minimum(people.log_rates(columns, theta), 30))
                rates = changed(fitted, times, values)[:, 0].swapaxes(0, 1)
            initial = self.initial @ people.initial(theta)
            initial = initial if initial.ndim == 2 else np.tensordot(people.share, initial, (0, 1))
            return Course(self.cells, initial, rates, np.arange(len(times)), np.diff(edges))

        return Pathway(times, known | {"time": times[:, None]}, program, course)
