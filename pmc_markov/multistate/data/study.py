"""A table read against a declaration, and the design of its formulas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design, needed_columns, read_covariates
from pmc_markov.inference.model import Learned
from pmc_markov.multistate.data.clock import Clock
from pmc_markov.multistate.data.declaration import Declaration
from pmc_markov.multistate.data.visits import Visits, read_visits
from pmc_markov.tables.states import Graph
from pmc_markov.tables.types import Table

_AUTOMATIC_STEPS = 40  # across the span of the data: four to each stretch of a default spline


@dataclass(frozen=True)
class Study:
    """The checked rows, and their covariates."""

    declared: Declaration
    frame: pd.DataFrame  # the columns in use, with all of the user's rows
    visits: Visits
    covariates: pd.DataFrame  # a row for each of `visits`
    tilts: Array  # the states whose initial weight is estimated

    @property
    def graph(self) -> Graph:
        """The states and arrows."""
        return self.declared.records.graph

    @property
    def clock(self) -> Clock:
        """How time enters the formulas."""
        return self.declared.clock


def read_study(declared: Declaration, data: Table, initial: Any) -> Study:
    """Sort and check the rows. Those that lack a covariate which they need are set aside."""
    clock = declared.clock
    frame = tables.as_frame(data, "data")
    formulas = [*declared.rates.values(), *declared.errors.values()]
    covariates = read_covariates(formulas, frame, clock.supplied)
    clock.check_columns(frame, covariates)
    kept = tables.only(frame, [*declared.columns.names, *covariates, *clock.advancing])
    for_rates = needed_columns(declared.rates.values())
    for_errors = needed_columns(declared.errors.values())

    def needs(visits: Visits) -> dict[str, Array]:
        return {
            name: (~visits.last & (name in for_rates)) | (visits.noisy & (name in for_errors))
            for name in covariates
        }

    visits = read_visits(frame, declared.records, declared.columns, initial, covariates, needs)
    tilts = _estimated_initial(initial, visits)
    study = Study(declared, kept, visits, _filled(covariates.iloc[visits.row]), tilts)
    clock.check_pace(kept, visits)
    return study


def _estimated_initial(initial: Any, visits: Visits) -> Array:
    """The states that get a coefficient: all that an uncertain first row allows, but one."""
    if not isinstance(initial, str):
        return np.zeros(0, np.int64)
    states = np.flatnonzero(visits.possible[visits.first & ~visits.certain].any(axis=0))
    if not len(states):
        raise ModelError("initial='estimate' needs first rows whose state is uncertain.")
    return states[1:].copy()


def _filled(covariates: pd.DataFrame) -> pd.DataFrame:
    """Covariates with a neighbour's value in the rows that do not need their own."""
    filled = covariates.reset_index(drop=True).ffill().bfill()
    if empty := [name for name in filled if filled[name].isna().any()]:
        raise DataError(f"The column {empty[0]!r} has no values.")
    return filled


def first_step(study: Study, max_step: Any) -> float | None:
    """The length to which intervals are cut, or None where no rate changes within them."""
    visits = study.visits
    if isinstance(max_step, str) and max_step == "auto":
        spans = visits.time[visits.last] - visits.time[visits.first]
        max_step = min(np.ptp(visits.time), 2 * spans.max()) / _AUTOMATIC_STEPS
    elif max_step is not None:
        max_step = real_number("max_step, unless it is 'auto' or None,", max_step, 0, True)
    return max_step if study.declared.varies else None


def build_design(study: Study, split: bool, shared: Any, learned: Learned) -> Design:
    """A predictor for each rate, then each recording error, then each estimated initial weight.

    Terms learn their means and knots from the times at which rates are needed: the start of each
    interval, and its end too if intervals are `split`.
    """
    declared, visits, clock = study.declared, study.visits, study.clock
    formulas = {arrow: clock.with_periods(formula) for arrow, formula in declared.rates.items()}
    formulas |= {a.replace(" -> ", " recorded as "): text for a, text in declared.errors.items()}
    formulas |= {f"initial {study.graph.states[s]}": "1" for s in study.tilts}
    rows = np.flatnonzero(~visits.last)
    time = visits.time[rows]
    if split:
        rows, time = np.r_[rows, rows], np.r_[time, visits.time[rows + 1]]
    table = clock.table(study.covariates.iloc[rows], time, time - visits.time[rows])
    return Design(formulas, table, shared, learned)
