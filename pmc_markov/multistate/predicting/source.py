"""A multi-state fit as a source for a decision analysis."""

from typing import Any

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Trees
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.people import ORIGIN, cell_log_rates, read_people
from pmc_markov.multistate.predicting.stepping import GRADED
from pmc_markov.projection.course import Course
from pmc_markov.projection.sources import (
    Pathway,
    Source,
    Values,
    changed_columns,
    numeric_columns,
    read_initial,
)


class PanelSource(Source):
    """People with typical covariates, but for those that a strategy sets."""

    continuous = True

    def __init__(self, record: PanelRecord, initial: Any, start: float | None) -> None:
        if initial is None:
            raise ModelError("Say where people start, as in initial={'well': 1}.")
        self.record = self.panel = record
        self.usual = read_people(record.likelihood, None, ORIGIN if start is None else start)
        self.cells = record.study.space.projected
        self.initial = self.cells.entering(
            read_initial(initial, list(self.cells.states), ["all"], None)
        )
        self.parameters, self.covariates = (
            record.design.names,
            list(self.usual.covariates.columns),
        )
        self.typical, self.varies = self.usual.covariates.iloc[0].to_dict(), self.usual.varies

    def pathway(self, covariates: Values, replaced: Trees, until: float, cuts: Array) -> Pathway:
        usual, start = self.usual.covariates, self.usual.start
        given = {name: np.ravel(x)[0] for name, x in changed_columns(usual, covariates).items()}
        people = read_people(self.panel.likelihood, given, start)
        points = people.clock.change_points - start
        if people.steep:
            points = np.r_[points, until * GRADED]
        edges = np.unique(np.r_[0, until, cuts, points[(points > 0) & (points < until)]])
        times = (edges[1:] + edges[:-1]) / 2
        columns = people.columns(start + times)[0]
        known = {
            name: x + 0 * times[:, None] for name, x in numeric_columns(people.covariates).items()
        }
        for name in set(people.clock.advancing) & set(known):
            known[name] = known[name] + times[:, None]
        program, coefficients = self._coefficients(replaced)

        def course(values: Values) -> Course:
            theta = np.atleast_2d(coefficients(values))
            log_rates = cell_log_rates(people.space, people.design, columns, theta)
            rates = np.exp(np.minimum(log_rates, 30)).swapaxes(0, 1)
            return Course(self.cells, self.initial, rates, np.arange(len(times)), np.diff(edges))

        return Pathway(times, known | {"time": times[:, None]}, program, course)
