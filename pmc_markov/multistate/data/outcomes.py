"""Outcomes: measurements whose distribution depends on the hidden state.

Each state that has the outcome gets a few linear predictors, called its *parts*: a mean and a log
sigma, say. `kernels.link` computes the densities.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, check_choice, check_known, listing
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.states import label, respelled

Outcomes = Mapping[str, Mapping[str, str] | str]  # the argument `outcomes`
FAMILIES = ("normal", "lognormal", "poisson", "binomial", "categorical")
_CONTINUOUS = ("normal", "lognormal")
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Outcome:
    """One entry of the argument `outcomes`."""

    column: str
    family: str
    formula: str
    total: str | None


def declare_outcomes(given: Outcomes | None) -> list[Outcome]:
    """Check the argument `outcomes`, and return its entries.

    An entry that is only a family's name has the formula "1", which is a constant in each state.
    """
    if not isinstance(given, Mapping | None):
        raise ModelError("outcomes must be a dict, as in {'fev': {'family': 'normal'}}.")
    outcomes = []
    for column, entry in (given or {}).items():
        entry = {"family": entry} if isinstance(entry, str) else entry
        if not isinstance(entry, Mapping) or "family" not in entry:
            raise ModelError(f"The outcome {column!r} needs a family: one of {list(FAMILIES)}.")
        for key in entry:
            check_known(key, ["family", "formula", "total"], f"The outcome {column!r} has", "key")
        check_choice("family", entry["family"], FAMILIES)
        if ("total" in entry) != (entry["family"] == "binomial"):
            raise ModelError(
                f"The outcome {column!r} needs 'total', a column of sample sizes, if it is "
                "binomial, and only then."
            )
        formula = str(entry.get("formula", "1"))
        outcomes.append(Outcome(label(column), entry["family"], formula, entry.get("total")))
    return outcomes


@dataclass(frozen=True)
class Measured:
    """An outcome's data, with an entry for each row of the visits, and its distribution."""

    outcome: Outcome
    present: Array
    values: Array  # logarithms if lognormal, positions in `levels` if categorical; 0 if missing
    totals: Array
    levels: list[str]
    states: dict[int, str]  # those that have the outcome; in the others it is impossible

    @cached_property
    def parts(self) -> list[list[str]]:
        """For each of `states`, the labels of its predictors."""
        name = self.outcome.column
        if self.outcome.family == "categorical":
            patterns = [(f"{name}[{level}] | ", "") for level in self.levels[1:]]
        else:
            spread = [(f"{name} | ", ": log_sigma")] * (self.outcome.family in _CONTINUOUS)
            patterns = [(f"{name} | ", ""), *spread]
        return [[f"{a}{state}{b}" for a, b in patterns] for state in self.states.values()]

    @property
    def located(self) -> list[str]:
        """The labels of the predictors that take the outcome's formula. The rest are scalars."""
        count = 1 if self.outcome.family in _CONTINUOUS else None
        return [part for parts in self.parts for part in parts[:count]]

    @property
    def unit(self) -> float:
        """The size of a typical change in a `located` predictor."""
        continuous = self.outcome.family in _CONTINUOUS
        return float(self.values[self.present].std()) if continuous else 1.0

    @cached_property
    def constant(self) -> Array:
        """The part of each row's log density that no parameter changes."""
        y, n, family = self.values, self.totals, self.outcome.family
        if family in _CONTINUOUS:
            return -np.log(2 * np.pi) / 2 - y * (family == "lognormal")
        if family == "binomial":
            return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return -special.gammaln(y + 1) * (family == "poisson")

    def take(self, rows: Array) -> Self:
        """Return the data of the rows that a mask or an index selects."""
        return replace(
            self, present=self.present[rows], values=self.values[rows], totals=self.totals[rows]
        )

    def draw(self, n: Array, parts: Array, random: np.random.Generator) -> Array:
        """Draw a value for each total in `n`, from parts of shape (parts, rows)."""
        family = self.outcome.family
        if family in _CONTINUOUS:
            drawn = random.normal(parts[0], np.exp(parts[1]))
            return np.exp(drawn) if family == "lognormal" else drawn
        if family == "poisson":
            return random.poisson(np.exp(parts[0]))
        if family == "binomial":
            return random.binomial(n.astype(np.int64), special.expit(parts[0]))
        utilities = np.vstack([np.zeros(len(n)), parts])
        return np.argmax(utilities + random.gumbel(size=utilities.shape), axis=0)

    def matching(self, rows: Array) -> list[float]:
        """Return rough estimates of a state's parts, supposing that it held just these `rows`."""
        y, n, family = self.values[rows], self.totals[rows], self.outcome.family
        if family in _CONTINUOUS:
            return [y.mean(), np.log(max(y.std(), self.unit / len(self.states)))]
        if family == "poisson":
            return [np.log((y.sum() + 0.5) / len(y))]
        if family == "binomial":
            return [np.log((y.sum() + 0.5) / ((n - y).sum() + 0.5))]
        counts = np.bincount(y.astype(np.int64), minlength=len(self.levels))
        padded = counts + len(y) / 20  # so that no level starts as nearly impossible
        return list(np.log(padded[1:] / padded[0]))


def _values(outcome: Outcome, column: pd.Series, levels: list[str]) -> tuple[Array, list[str]]:
    """Read an outcome's column, and return its values and, if it is categorical, its levels.

    Values are NaN where missing, logarithms if lognormal, and positions in the levels if
    categorical. New data are read with the `levels` that a fit has.
    """
    if levels:
        text = tables.labels(column, missing=True)
        codes = np.r_[pd.Index(levels).get_indexer(respelled(text.categories, levels)), np.nan]
        problem = f", but the fit knows only the levels {listing(levels)}."
        tables.refuse(column, codes[text.codes] < 0, problem)
        return codes[text.codes], levels
    if outcome.family == "categorical":
        factor = tables.covariate(column, factor=True)
        if len(factor.categories) > _MOST_LEVELS:
            raise DataError(
                f"The outcome {outcome.column!r} has {len(factor.categories)} levels, but the "
                f"limit is {_MOST_LEVELS}. Group them, or use another family."
            )
        return np.where(factor.codes < 0, np.nan, factor.codes), list(factor.categories)
    if outcome.family not in _CONTINUOUS:
        return tables.counts(column, missing=True), []
    values = tables.numbers(column, missing=True)
    if outcome.family == "lognormal":
        tables.refuse(column, values <= 0, ", but a lognormal outcome must be positive.")
        return np.log(values), []
    return values, []


def _states(outcome: Outcome, visits: Visits, values: Array) -> dict[int, str]:
    """Return the names of the states that have the outcome, by position.

    A state lacks it only if it is absorbing, is known when entered, and never has a value in the
    data. A continuous outcome that is constant in such a state is refused, as a likely code.
    """
    records, present = visits.records, ~np.isnan(values)
    graph, seen = records.graph, visits.possible & visits.certain[:, None]
    known = graph.absorbing & (records.exact_entry | seen.any(axis=0))
    for state in np.flatnonzero(known) if outcome.family in _CONTINUOUS else ():
        in_state = values[seen[:, state] & present]
        if len(in_state) > 1 and np.ptp(in_state) == 0:
            raise DataError(
                f"{outcome.column!r} has one value in every row of state {graph.states[state]}, "
                "which looks like a code. Make it missing there."
            )
    silent = known & ~seen[present].any(axis=0)
    return {k: state for k, state in enumerate(graph.states) if not silent[k]}


def read_outcome(
    outcome: Outcome, frame: pd.DataFrame, visits: Visits, fitted: Measured | None = None
) -> Measured:
    """Read and check an outcome's column and any totals, and return them for each of `visits`.

    New data take their levels and states from the outcome as it was `fitted`.
    """
    column = tables.column(frame, outcome.column)
    values, levels = _values(outcome, column, fitted.levels if fitted else [])
    totals = np.zeros(len(frame))
    if outcome.total is not None:
        sizes = tables.column(frame, outcome.total)
        totals = tables.counts(sizes, missing=True)
        lacking = np.isnan(totals) & ~np.isnan(values)
        tables.refuse(sizes, lacking, f", where {outcome.column!r} needs its total.")
        tables.refuse(column, values > totals, f", which is more than {sizes.name!r}.")
    values, totals = values[visits.row], np.nan_to_num(totals[visits.row])
    present = ~np.isnan(values)
    if fitted:
        return Measured(outcome, present, np.nan_to_num(values), totals, levels, fitted.states)
    must_vary = outcome.family in (*_CONTINUOUS, "categorical")
    if not present.any() or (must_vary and np.ptp(values[present]) == 0):
        raise DataError(f"The outcome {outcome.column!r} needs at least two different values.")
    states = _states(outcome, visits, values)
    return Measured(outcome, present, np.nan_to_num(values), totals, levels, states)
