"""An analysis as it was asked for, which can be run at any values of its inputs.

An *input* is a name whose value reaches a cost or an effect, and its *point value* is the one that
it takes when nothing is drawn. A *subgroup* is a row of the argument `at`. A *plan* is a
`Strategy`: one of the user's strategies, prepared for evaluation. Its *pathway* holds its time
steps and gives its *course*, which is the rates or probabilities of all moves in each step. Arrays
of totals have a last axis of two kinds of reward: cost, and then effect.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pmc_markov.compute.threads import in_order, serial_blas, spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit, real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Expression, Label
from pmc_markov.decision.checks import check_tunnels, names_in
from pmc_markov.decision.grids import settled
from pmc_markov.decision.strategies import (
    Rewards,
    Strategy,
    StrategyInputs,
    own_table,
    read_rewards,
    totals,
)
from pmc_markov.decision.subgroups import Subgroups
from pmc_markov.expressions.lookups import Lookup, table_name
from pmc_markov.projection.corrections import cycle_weights, warn_if_idle
from pmc_markov.projection.rewards import KINDS, Horizon
from pmc_markov.projection.sources import Initial, Projectable, Values, read_source
from pmc_markov.timing.settling import Accuracy

_BLOCK = 60_000  # steps times draws in one block, so that its arrays stay in a processor's cache
_LEAST_BLOCK, _MOST_GROUPS = 16, 16  # draws, and subgroups, at a time
TOTALS = Accuracy(floor=1e-9)  # each is judged against itself, unless it is all but zero


@dataclass(frozen=True)
class Request:
    """The arguments of `cost_effectiveness`, except the source and the values of inputs."""

    strategies: dict[str, dict[str, Expression]]
    costs: Rewards
    effects: Rewards
    until: float
    discount: float | Mapping[str, float]
    correction: str | Array
    initial: Initial | None
    group: Label | None
    start: float | None
    already: float | None
    cycle: float | None
    at: pd.DataFrame
    tables: dict[str, pd.Series]  # the lookup tables in `params`

    def horizon(self, continuous: bool) -> Horizon:
        """Check `until`, `discount`, `cycle` and `correction`, and return them as a `Horizon`."""
        given, correction = self.discount, self.correction
        by_kind = given if isinstance(given, Mapping) else dict.fromkeys(KINDS, given)
        if set(by_kind) != set(KINDS):
            raise ModelError("discount must be one number, or like {'costs': 0.06, 'effects': 0}.")
        shares = np.array([real_number("discount", by_kind[kind], 0) for kind in KINDS])
        if shares.max() >= 1:
            raise ModelError(f"discount is a share, such as 0.03 for 3%, not {shares.max():g}.")
        years = 1 if self.cycle is None else real_number("cycle", self.cycle, 0, strict=True)
        rates = years * np.log1p(shares)
        warn_if_idle(correction, continuous)
        if continuous:
            return Horizon(
                real_number("until", self.until, 0, strict=True), rates, np.zeros((2, 0))
            )
        check_limit("cycles", cycles := whole_number("until", self.until))
        states = cycle_weights(correction, cycles)
        # A count of moves needs no correction, but the user's weights serve for both.
        both = np.array([states, np.ones(cycles + 1) if isinstance(correction, str) else states])
        return Horizon(cycles, rates, both)

    def describe(self, continuous: bool) -> str:
        """Return a footnote that gives the horizon, the cycle, the discount and the correction."""
        unit, given = "unit of time" if continuous else "cycle", self.discount
        shares = (
            " and ".join(f"{100 * x:.4g}% for {kind}" for kind, x in given.items())
            if isinstance(given, Mapping)
            else f"{100 * given:.4g}%"
        )
        length = "" if self.cycle is None else f", {1 / self.cycle:.4g} to a year"
        named = repr(self.correction) if isinstance(self.correction, str) else "your own weights"
        return (
            f"Horizon: {self.until:g} {'units of time' if continuous else 'cycles'}{length}. "
            f"Discount: {shares} a {unit if self.cycle is None else 'year'}. "
            f"Correction: {'none is needed' if continuous else named}."
            + f" Averaged over {len(self.at)} subgroups."
            * (len(self.at) > 1)
        )


class Kind(NamedTuple):
    """Subgroups that have the same covariates, and so share their pathways.

    `rows` are their positions in `at`. `changes` and `plans` have an entry for each strategy.
    """

    rows: Array
    changes: list[StrategyInputs]
    plans: list[Strategy]


class Appraisal:
    """A request, checked against its model or fit and ready to give costs and effects.

    `given` is the user's model or fit, and `source` is the form of it that can be projected.
    `points` holds the inputs' point values, which add to or override the model's constants. `kinds`
    has the plans of each set of subgroups.
    """

    def __init__(self, given: Projectable, request: Request, points: Values | None = None) -> None:
        self.given, self.request, self.points = given, request, dict(points or {})
        self.source = source = read_source(given, request.initial, request.group, request.start)
        if request.already is not None:
            source.after(request.already)
        series = request.tables | {
            own_table(strategy, key): x
            for strategy, changes in request.strategies.items()
            for key, x in changes.items()
            if isinstance(x, pd.Series)
        }
        tables = {table_name(name): Lookup.of(name, x) for name, x in series.items()}
        source.constants = {**source.constants, **tables}
        self.horizon = request.horizon(source.continuous)
        self.rewards = read_rewards((request.costs, request.effects), source.cells)
        named = request.strategies
        parts = request.costs, request.effects, *named.values()
        source.supply(names_in(x for part in parts for x in part.values()))
        self.subgroups, self.kinds = Subgroups.read(request.at, source), list[Kind]()
        each = [StrategyInputs.read(name, setting, source) for name, setting in named.items()]
        for rows in self.subgroups.kinds:
            under = partial(self.subgroups.under, rows[0], source=source)
            changes = [change._replace(covariates=under(change.covariates)) for change in each]
            pairs = zip(named, changes, strict=True)
            plans = [Strategy.of(*pair, source, self.rewards, self.horizon) for pair in pairs]
            self.kinds.append(Kind(rows, changes, plans))

    def __reduce__(self) -> tuple[type[Self], tuple[Projectable, Request, Values]]:
        return type(self), (self.given, self.request, self.points)

    @property
    def inputs(self) -> list[str]:
        """The names whose values reach some total."""
        return list(dict.fromkeys(name for plan in self.kinds[0].plans for name in plan.inputs))

    def values(self, row: int) -> dict[str, Any]:
        """Return every name's point value in the subgroup at position `row`."""
        in_row = {name: x[row] for name, x in self.subgroups.values.items()}
        return {**self.source.constants, **self.points, **in_row}

    def check_tunnels(self, varied: Values) -> None:
        """Check that tunnels are long enough at the point values, and at each end of `varied`."""
        points, (_, changes, plans) = self.values(0), self.kinds[0]
        for plan, change in zip(plans, changes, strict=True):
            check_tunnels(plan, change, self.source, points, varied)

    def _block(
        self, plans: list[Strategy], rows: Array, drawn: Values, span: tuple[int, int]
    ) -> Array:
        """Return the totals for some subgroups, and for the draws in the range `span`.

        The shape is (rows, strategies, kinds of reward, draws).
        """
        values = self.values(rows[0])
        if len(rows) > 1:
            values |= {name: x[rows, None, None] for name, x in self.subgroups.values.items()}
        values |= {name: x[slice(*span)] for name, x in drawn.items()}
        return totals(plans, values, span[1] - span[0], len(rows))

    def _in_cycles(self, drawn: Values, result: Array, progress: Progress) -> None:
        """Fill in `result` for `totals`, taking many strategies and subgroups at once."""
        width = max(1, len(self.source.cells.ends) // 8)
        size = max(_LEAST_BLOCK, _BLOCK // ((int(self.horizon.until) + 1) * width))
        blocks = spans(result.shape[1], size)
        for members, _, plans in self.kinds:
            for first, last in spans(len(members), _MOST_GROUPS if self.source.takes_groups else 1):
                rows = members[first:last]
                parts = in_order(partial(self._block, plans, rows, drawn), blocks)
                for span, part in zip(blocks, parts, strict=True):
                    result[rows, slice(*span)] = np.moveaxis(part, 3, 1)
                    progress.advance(len(rows) * (span[1] - span[0]) * len(plans))

    def totals(self, drawn: Values, draws: int) -> Array:
        """Return the costs and effects, shaped (subgroups, draws, strategies, kinds of reward).

        `drawn` has an array (draws,) for some inputs, and the others keep their point values.
        """
        shape = len(self.subgroups.share), draws, len(self.request.strategies), len(KINDS)
        check_limit("values in one result", np.prod(shape, dtype=float))
        result = np.empty(shape)
        with serial_blas(), Progress("Costs and effects, draws", np.prod(shape[:3])) as progress:
            if not self.source.continuous:
                self._in_cycles(drawn, result, progress)
                return result
            for row, k, plan in self.plans():
                values = self.values(row) | dict(drawn)
                result[row, :, k] = settled(_totals_of_one, plan, values, draws, TOTALS)
                progress.advance(draws)
        return result

    def averaged(self, drawn: Values) -> Array:
        """Return the costs and effects at the values in `drawn`, averaged over the subgroups.

        The shape is (draws, strategies, kinds of reward).
        """
        draws = len(next(iter(drawn.values())))
        return np.tensordot(self.subgroups.share, self.totals(drawn, draws), 1)

    def plans(self) -> Iterator[tuple[int, int, Strategy]]:
        """Yield (subgroup's position, strategy's position, plan) for each of those pairs."""
        for rows, _, plans in self.kinds:
            yield from ((row, k, plan) for row in rows for k, plan in enumerate(plans))


def _totals_of_one(plan: Strategy, values: Values, draws: int) -> Array:
    """Return one strategy's totals, shaped (draws, kinds of reward)."""
    return totals([plan], values, draws)[0, 0].T
