"""A multi-state fit as a source for a decision analysis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Trees
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.people import ORIGIN, People, read_already, read_people
from pmc_markov.multistate.predicting.renewal import for_people, graded
from pmc_markov.multistate.predicting.stepping import GRADED
from pmc_markov.projection.course import Course
from pmc_markov.projection.engine import walk
from pmc_markov.projection.sources import (
    Pathway,
    Source,
    Values,
    changed_columns,
    numeric_columns,
    read_initial,
)

_POOLED_STEPS = 200  # which keep totals within about a thousandth


class PanelSource(Source):
    """People with typical covariates, but for those that a strategy sets."""

    continuous = True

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

    def _pooled(self, people: People, edges: Array) -> Callable[[Array], Array]:
        """For rows of coefficients, the rates (steps, draws, moves) of the cohort as a whole.

        They are its moves over its time at risk, so a Markov course with them keeps its shares.
        """
        lengths, source = np.diff(edges), self.cells.ends[:, 0]
        renewal = for_people(people, people.start + edges) if people.clock.resets else None
        columns = (
            renewal.columns if renewal else people.columns(people.start + edges[1:] - lengths / 2)
        )

        def rates(theta: Array) -> Array:
            log_rates = people.log_rates(columns, theta)
            if renewal:
                _, spent, moves = (
                    x[..., 0, :] for x in renewal.flow(log_rates, self.cells.ends, self.initial)
                )
            else:
                own, initial = (
                    np.exp(np.minimum(log_rates, 30)),
                    self.initial @ people.initial(theta),
                )
                course = Course(
                    self.cells, initial, np.moveaxis(own, 2, 0), np.arange(len(lengths)), lengths
                )
                spent = np.stack([time[..., 0, :] for _, time in walk(course, 0.0)][1:], axis=2)
                moves = own * spent[..., source]
            moves, spent = (np.einsum("dpsk,p->sdk", x, people.share) for x in (moves, spent))
            return np.maximum(moves, 0) / np.maximum(spent[..., source], 1e-200)

        return rates

    def pathway(self, covariates: Values, replaced: Trees, until: float, cuts: Array) -> Pathway:
        usual, start = self.usual.covariates.iloc[:1], self.usual.start
        given = {name: np.ravel(x)[0] for name, x in changed_columns(usual, covariates).items()}
        people = read_people(self.panel, given, start, self.already)
        points = people.clock.change_points - start
        points, pooled = np.r_[points[(points > 0) & (points < until)], until], None
        if people.clock.resets or len(people.share) > 1:
            points = graded(0.0, points, min(people.span, until), _POOLED_STEPS)
            pooled = self._pooled(people, points)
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
        program, coefficients = self._coefficients(replaced)

        def course(values: Values) -> Course:
            theta = np.atleast_2d(coefficients(values))
            if pooled:
                rates = pooled(theta)[np.searchsorted(points, times) - 1]
            else:
                rates = np.exp(np.minimum(people.log_rates(columns, theta)[:, 0], 30)).swapaxes(
                    0, 1
                )
            initial = self.initial @ people.initial(theta)
            initial = initial if initial.ndim == 2 else np.tensordot(people.share, initial, (0, 1))
            return Course(self.cells, initial, rates, np.arange(len(times)), np.diff(edges))

        return Pathway(times, known | {"time": times[:, None]}, program, course)
