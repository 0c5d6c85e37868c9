"""`CostEffectiveness`: an analysis's tables, plots and values of information.

An *input* is a name whose value reaches a cost or an effect, and its *point value* is the one that
it takes when nothing is drawn. *Net benefit* is the effect times `wtp`, the willingness to pay for
a unit of it, less the cost.
"""

import html
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.assumptions import Assumed, recording
from pmc_markov.core.errors import DataError, ModelError, check_choice, check_known
from pmc_markov.core.limits import check_limit, read_numbers, real_number
from pmc_markov.core.types import Array, Label, Labels, Numbers, Panels, Saved
from pmc_markov.decision import audit, plots, sensitivity, workbook
from pmc_markov.decision.appraisal import Appraisal
from pmc_markov.decision.frontier import ranked
from pmc_markov.decision.information import value_of_knowing
from pmc_markov.inference import archive
from pmc_markov.projection.sources import DRAW
from pmc_markov.tables.states import as_list, label
from pmc_markov.tables.types import Table

FAMILY = "decision"  # in a saved file
_Answer = TypeVar("_Answer", pd.DataFrame, xr.Dataset)


class CostEffectiveness:
    """The result of `cost_effectiveness`; it is not built by hand.

    Attributes
    ----------
    draws : Dataset
        `cost` and `effect`, by `draw` and `strategy`. The same draws serve every strategy.
    inputs : DataFrame
        Every uncertain input and fitted parameter, by `draw`.
    fit_draws : ndarray or None
        For each draw, the label of the fit's draw that it used. So the same draws of one of the
        fit's answers are `answer["draws"].sel(draw=analysis.fit_draws)`.
    """

    def __init__(
        self,
        names: list[str],
        point: Array,
        draws: Array,
        assumed: Saved | None = None,
        *,
        appraisal: Appraisal | None = None,
        inputs: pd.DataFrame | None = None,
    ) -> None:
        """Hold the totals at the point values and in each draw.

        `point` is (strategies, 2) and `draws` is (draws, strategies, 2): cost, and then effect.
        Both may have a first axis of subgroups. `assumed` has the values that were filled in.
        """
        self._assumed, self._given = assumed or {}, appraisal
        self._names = pd.Index(names, name="strategy")
        self._by_group = (point, draws) if point.ndim > 2 else (point[None], draws[None])
        share = np.ones(1) if appraisal is None else appraisal.subgroups.share
        self._point, self._draws = (np.tensordot(share, x, 1) for x in self._by_group)
        dims, number = ("draw", "strategy"), pd.RangeIndex(len(self._draws), name="draw")
        self.draws = xr.Dataset(
            {
                "cost": (dims, self._draws[..., 0].copy()),
                "effect": (dims, self._draws[..., 1].copy()),
            },
            {"draw": np.array(number), "strategy": names},
            {"assumed": Assumed(self._assumed)},
        )
        self._drawn = pd.DataFrame(index=number) if inputs is None else inputs.set_axis(number)
        self._inputs = self._drawn.drop(columns=DRAW, errors="ignore")
        self.inputs = self._inputs.copy()
        self.fit_draws = np.array(self._drawn[DRAW]) if DRAW in self._drawn else None

    @property
    def _appraisal(self) -> Appraisal:
        if self._given is None:
            raise ModelError("This needs the model, so use the result of cost_effectiveness().")
        return self._given

    def _noted(self, table: _Answer, more: Saved | None = None) -> _Answer:
        """Return the table with the assumed values, and any `more`, in `attrs["assumed"]`."""
        table.attrs["assumed"] = {**self._assumed, **(more or {})}
        return table

    def table(
        self,
        kind: str = "point",
        wtp: float | None = None,
        by_group: bool = False,
        *,
        versus: Label | None = None,
    ) -> pd.DataFrame:
        """Each strategy's cost and effect, cheapest first.

        `status` is "frontier"; "dominated", if another costs no more and does no less; or
        "extended", if a mix of two others does. On the frontier, the increments and their ratio
        `icer` are from the next cheaper strategy that is on it too. `attrs["assumed"]` has
        each value that was left out, and filled in.

        Parameters
        ----------
        kind : {"point", "mean"}
            At the inputs' point values; or the means of the draws, with their central 95%.
        wtp : float, optional
            The willingness to pay for a unit of effect. It adds `net_benefit`.
        by_group : bool
            Whether to give each row of `at` a separate table, by `group` and `strategy`. The
            columns of `at` follow, with `_input` added to any name that the table already has.
        versus : optional
            A strategy's name. Every row's increments and `icer` are then from that strategy. A
            negative `icer` means that one of the two dominates; the increments show which.

        Returns
        -------
        DataFrame
            Indexed by `strategy`, or by `group` and `strategy`. The columns are `cost`, `effect`,
            `incremental_cost`, `incremental_effect`, `icer`, `status` and, with `wtp`,
            `net_benefit`. `kind="mean"` adds `cost_lower` and `cost_upper`, and such a pair for
            `effect` and for any `net_benefit`.
        """
        check_choice("kind", kind, ["point", "mean"])
        price = None if wtp is None else real_number("wtp", wtp, 0)
        base = None
        if versus is not None:
            check_known(label(versus), self._names, "versus is", "strategy")
            base = self._names.get_loc(label(versus))

        def tabulate(point: Array, draws: Array) -> pd.DataFrame:
            if kind == "point":
                return ranked(self._names, point, None, price, base)
            return ranked(self._names, draws.mean(axis=0), draws, price, base)

        if not by_group:
            return self._noted(tabulate(self._point, self._draws))
        each = [tabulate(*pair) for pair in zip(*self._by_group, strict=True)]
        table = pd.concat(each, keys=self._appraisal.subgroups.labels, names=["group"])
        taken, count = (*table, *table.index.names), len(self._names)
        columns = {
            f"{name}_input" if name in taken else name: x.repeat(count).array
            for name, x in self._appraisal.request.at.items()
        }
        return self._noted(table.assign(**columns))

    def occupancy(self) -> pd.DataFrame:
        """The cohort trace: the share in each state over time, at the point values.

        Returns
        -------
        DataFrame
            Indexed by `strategy` and `time`, with a column for each state.
        """
        return self._noted(audit.occupancy(self._appraisal))

    def breakdown(self, *, by_time: bool = False) -> pd.DataFrame:
        """Each strategy's cost and effect at the point values, split by where they are earned.

        An item is a state, an arrow or an entry into a state. A reward that was not given by
        category has the category "all".

        Parameters
        ----------
        by_time : bool
            Whether to split them by time too. With cycles, a time has its share of each state,
            weighted by the correction, and the moves that are then complete. In continuous time,
            the row for time t has the unit of time from t on.

        Returns
        -------
        DataFrame
            Indexed by `strategy`, `item` and `category`, with the columns `cost` and `effect`.
            `by_time` adds the level `time`, and `undiscounted_cost` and `undiscounted_effect`.
        """
        return self._noted((audit.by_time if by_time else audit.breakdown)(self._appraisal))

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an .xlsx file in which a reviewer can check the results at the point values.

        The sheet `results` is `table()`. `inputs` has each input's point value, the mean and the
        central 95% of any draws, and the settings. `trace` is `occupancy()`, and `rewards` is
        `breakdown(by_time=True)`, which adds up to the results. Labels stay text.
        """
        sheets = {
            "results": self.table(),
            "inputs": workbook.inputs_table(self._appraisal, self._inputs, self._assumed),
            "trace": self.occupancy(),
            "rewards": self.breakdown(by_time=True),
        }
        workbook.write_sheets(path, sheets)

    def _prices(self, wtp: Numbers | None) -> pd.Index:
        """Check the willingness to pay, and return it as an index named `wtp`.

        The default is 101 values from 0 to twice the largest ICER. If there is no ICER, the range
        of the costs over the range of the effects stands in for it.
        """
        if wtp is None:
            cost, effect = np.ptp(self._point, axis=0)
            reach = np.nan_to_num(self.table()["icer"].max(), nan=cost / (effect or 1) or 1)
            wtp = np.linspace(0, 2 * reach, 101)
        prices = read_numbers(wtp, "wtp")
        if prices.min() < 0:
            raise ModelError("wtp is the price of a unit of effect, and cannot be negative.")
        check_limit("values in one result", len(prices) * len(self._names))
        check_limit("values of wtp", len(prices))
        return pd.Index(prices, name="wtp")

    def _benefit(self, price: float) -> Array:
        """Return the net benefit at one willingness to pay, shaped (draws, strategies)."""
        return price * self._draws[..., 1] - self._draws[..., 0]

    def acceptability(self, wtp: Numbers | None = None) -> pd.DataFrame:
        """The chance that each strategy has the most net benefit, by willingness to pay.

        By default `wtp` runs from 0 to twice the largest ICER. Strategies that tie share a draw.

        Returns
        -------
        DataFrame
            Indexed by `wtp`, with a column for each strategy. Each row sums to 1.
        """
        prices, rows = self._prices(wtp), []
        for benefit in map(self._benefit, prices):
            best = benefit == benefit.max(axis=1, keepdims=True)
            rows.append((best / best.sum(axis=1, keepdims=True)).mean(axis=0))
        return pd.DataFrame(rows, prices, self._names)

    def evpi(self, wtp: Numbers | None = None) -> pd.Series:
        """The expected value of perfect information for one person, by willingness to pay.

        Returns
        -------
        Series
            Indexed by `wtp`, which by default runs from 0 to twice the largest ICER.
        """
        prices = self._prices(wtp)
        losses = [
            (b.max(axis=1, keepdims=True) - b).mean(axis=0).min()
            for b in map(self._benefit, prices)
        ]
        return pd.Series(losses, prices, name="evpi")

    def evppi(self, names: Labels, wtp: float) -> float:
        """The expected value of learning some of `inputs` exactly, for one person.

        Net benefit is regressed on smooths of the inputs in `names`. Up to four interact fully, if
        there are draws enough, and otherwise only in pairs.

        Returns
        -------
        float
            The value, in units of cost. Its attribute `se` is its Monte Carlo standard error.
        """
        if not (chosen := list(dict.fromkeys(as_list(names)))):
            raise ModelError("evppi needs the name of an input.")
        for name in chosen:
            check_known(name, self._inputs.columns, "evppi has", "uncertain input")
        benefit = self._benefit(real_number("wtp", wtp, 0))
        return value_of_knowing(self._inputs[chosen].to_numpy(), benefit)

    def evsi(self, summaries: Table | Numbers, wtp: float) -> float:
        """The expected value of the information from a study, for one person.

        Parameters
        ----------
        summaries : array or table
            The study's statistics, such as its counts of events: a row for each row of `inputs`,
            simulated at that row's values.
        wtp : float
            The willingness to pay for a unit of effect.

        Returns
        -------
        float
            The value, in units of cost. Its attribute `se` is its Monte Carlo standard error.
        """
        try:
            rows = pd.DataFrame(dict(summaries)) if isinstance(summaries, Mapping) else summaries
            values = np.asarray(rows, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        row_for_each_draw = values.ndim in (1, 2) and len(values) == len(self._draws)
        if not (row_for_each_draw and np.isfinite(values).all()):
            raise DataError(
                "summaries must be finite numbers, with a row for each of the "
                f"{len(self._draws):,} draws, not an array of shape {values.shape}."
            )
        benefit = self._benefit(real_number("wtp", wtp, 0))
        return value_of_knowing(values.reshape(len(values), -1), benefit)

    def vary(self, values: Mapping[str, Numbers]) -> xr.Dataset:
        """Each strategy's cost and effect at every combination of some inputs' `values`.

        The other inputs keep their point values, as they do in `tornado` and `threshold`.

        Returns
        -------
        Dataset
            `cost` and `effect`, with a dim for each input and then `strategy`. An input that has
            one of those three names gets `_input` added to it.
        """
        with recording() as assumed:
            return self._noted(sensitivity.varied(self._appraisal, values), assumed)

    def tornado(self, wtp: float, ranges: Mapping[str, Numbers] | None = None) -> pd.DataFrame:
        """The best strategy's net benefit less the next best's, as each input alone is varied.

        `ranges` has a low and a high value by name. By default they hold the central 95% of each of
        `inputs`. The two strategies are chosen at the point values.

        By default, a fit's coefficient moves with the log rate at the data's mean held still, and
        an intercept stands for that log rate. So the table does not depend on how a covariate is
        centred. A name in `ranges` moves alone, on its own scale.

        Returns
        -------
        DataFrame
            Indexed by `input`, the widest swing first. `low` and `high` are the ends of the range,
            and `at_low` and `at_high` the difference in net benefit there. `attrs` has the
            strategies `best` and `second`, and `base`, their difference at the point values.
        """
        price = real_number("wtp", wtp, 0)
        benefit = self._point @ np.array([-1, price])
        with recording() as assumed:
            table = sensitivity.tornado(self._appraisal, benefit, price, ranges, self._inputs)
        return self._noted(table, assumed)

    def threshold(self, name: str, between: Numbers, wtp: float) -> float:
        """The value of an input, `between` two others, at which the best strategy changes.

        Returns
        -------
        float
            The value. If there are several it is the lowest, and a warning lists others.
        """
        return sensitivity.threshold(self._appraisal, name, between, real_number("wtp", wtp, 0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `pmm.load` reads. It holds the draws, and the model or its fit."""
        appraisal = self._appraisal
        content: Saved = {
            "family": FAMILY,
            "source": appraisal.source.content(),
            "request": vars(appraisal.request),
        }
        content |= {"points": appraisal.points, "inputs": self._drawn, "assumed": self._assumed}
        content |= {"totals": self._by_group, "groups": [*appraisal.request.at.index]}
        archive.write(path, content)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw the cost-effectiveness plane: each strategy less the first, with the frontier.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        return plots.plane(self._names, self._point, self._draws, ax)

    def plot_acceptability(self, wtp: Numbers | None = None, ax: Panels | None = None) -> Panels:
        """Draw `acceptability`. A curve is thick where it has the best mean net benefit.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        table = self.acceptability(wtp).sort_index()
        best = np.array([self._benefit(price).mean(axis=0).argmax() for price in table.index])
        return plots.acceptability(table, best, ax)

    def plot_tornado(
        self, wtp: float, ranges: Mapping[str, Numbers] | None = None, ax: Panels | None = None
    ) -> Panels:
        """Draw `tornado` for the 20 inputs that matter most. Left of 0 the decision changes.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        return plots.tornado(self.tornado(wtp, ranges), ax)

    def plot_occupancy(self, ax: Panels | None = None) -> Panels:
        """Draw the share in each state over time, in a panel for each strategy.

        Returns
        -------
        Axes or array of Axes
            One for each strategy, in an array if there are several.
        """
        return plots.trace(self.occupancy(), ax)

    def plot_evppi(
        self, wtp: float, names: Labels | None = None, ax: Panels | None = None
    ) -> Panels:
        """Draw the `evppi` of each of some inputs alone; by default of all.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        if not (chosen := as_list(self._inputs.columns if names is None else names)):
            raise ModelError("Nothing is uncertain. Give uncertain=, or a fit.")
        values: list[Any] = [self.evppi([name], wtp) for name in chosen]
        table = pd.DataFrame({"evppi": values, "se": [x.se for x in values]}, chosen)
        return plots.evppi(table.sort_values("evppi", ascending=False), self.evpi(wtp).item(), ax)

    def _shown(self) -> pd.DataFrame:
        """Return the table at the point values, with its numbers formatted for display."""

        def readable(x: float) -> str:
            return "" if np.isnan(x) else f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.5g}"

        table = self.table()
        return table.assign(**{name: table[name].map(readable) for name in table.columns[:-1]})

    @property
    def _footnotes(self) -> list[str]:
        """The lines below the displayed table, which give the settings and any assumed values."""
        values = (
            f"{name} = {x:.4g}" if isinstance(x, float) else f"{name} = {x}"
            for name, x in self._assumed.items()
        )
        given = self._given
        lines = [] if given is None else [given.request.describe(given.source.continuous)]
        return lines + [f"Assumed: {', '.join(values)}"] * bool(self._assumed)

    def __repr__(self) -> str:
        return "\n".join([self._shown().to_string(), *self._footnotes])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(line)}</p>" for line in self._footnotes)
        return self._shown().to_html() + "".join(notes)
