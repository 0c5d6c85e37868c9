"""What costs and effects say about the choice of a strategy."""

import html
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core import plotting
from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit, read_numbers
from pmc_markov.core.types import Array, Numbers, Panels

_POINTS = 1000  # the most draws of a strategy that are plotted
_DUST = 1e-12  # totals that differ by less than this share are equal


def _frontier(cost: Array, effect: Array) -> tuple[list[int], Array]:
    """The strategies best at some willingness to pay, cheapest first; and the dominated."""
    dearer = cost[:, None] - cost
    better = effect[:, None] - effect
    dearer[np.abs(dearer) <= _DUST * np.abs(cost).max()] = 0
    better[np.abs(better) <= _DUST * np.abs(effect).max()] = 0
    # Of two that are the same, the first stands for both.
    beaten = (dearer > 0) | (better < 0) | np.tri(len(cost), k=-1, dtype=bool)
    dominated = ((dearer >= 0) & (better <= 0) & beaten).any(axis=1)

    def ratio(low: int, high: int) -> float:
        return dearer[high, low] / better[high, low]

    kept: list[int] = []
    for k in sorted(np.flatnonzero(~dominated).tolist(), key=lambda k: cost[k]):
        while len(kept) > 1 and ratio(kept[-2], kept[-1]) > ratio(kept[-1], k):
            kept.pop()
        kept.append(k)
    return kept, dominated


class CostEffectiveness:
    """The result of `cost_effectiveness`; it is not built by hand.

    Attributes
    ----------
    draws : Dataset
        `cost` and `effect`, by `draw` and `strategy`. The same draws serve every strategy.
    """

    def __init__(
        self, names: list[str], point: Array, draws: Array, assumed: dict[str, Any]
    ) -> None:
        self._assumed = assumed
        self._names, self._point, self._draws = pd.Index(names, name="strategy"), point, draws
        dims = ("draw", "strategy")
        self.draws = xr.Dataset(
            {"cost": (dims, draws[..., 0].copy()), "effect": (dims, draws[..., 1].copy())},
            {"draw": np.arange(len(draws)), "strategy": names},
            {"assumed": dict(assumed)},
        )

    def table(self) -> pd.DataFrame:
        """Each strategy at the point values, cheapest first.

        `status` is "frontier"; "dominated", if another costs no more and does no less; or
        "extended", if a mix of two others does. On the frontier, the increments and their ratio
        `icer` are from the next cheaper strategy that is on it too. `attrs["assumed"]` has
        each value that was left out, and filled in.
        """
        cost, effect = self._point.T
        kept, dominated = _frontier(cost, effect)
        steps = np.full_like(self._point, np.nan)
        steps[kept[1:]] = np.diff(self._point[kept], axis=0)
        status = np.where(dominated, "dominated", "extended")
        status[kept] = "frontier"
        columns = {
            "cost": cost,
            "effect": effect,
            "incremental_cost": steps[:, 0],
            "incremental_effect": steps[:, 1],
            "icer": steps[:, 0] / steps[:, 1],
            "status": status,
        }
        table = pd.DataFrame(columns, self._names).iloc[np.lexsort((-effect, cost))]
        table.attrs["assumed"] = dict(self._assumed)
        return table

    def _prices(self, wtp: Numbers | None) -> pd.Index:
        if wtp is None:
            cost, effect = np.ptp(self._point, axis=0)
            reach = np.nan_to_num(self.table()["icer"].max(), nan=cost / (effect or 1) or 1)
            wtp = np.linspace(0, 2 * reach, 101)
        prices = read_numbers(wtp, "wtp")
        if prices.min() < 0:
            raise ModelError("wtp is the price of a unit of effect, and cannot be negative.")
        check_limit("values in one result", len(prices) * len(self._names))
        return pd.Index(prices, name="wtp")

    def _benefit(self, price: float) -> Array:
        """(draws, strategies): the net monetary benefit."""
        return price * self._draws[..., 1] - self._draws[..., 0]

    def acceptability(self, wtp: Numbers | None = None) -> pd.DataFrame:
        """The chance that each strategy has the most net benefit, by willingness to pay.

        By default `wtp` runs from 0 to twice the largest ICER. Strategies that tie share a draw.
        """
        prices, rows = self._prices(wtp), []
        for benefit in map(self._benefit, prices):
            best = benefit == benefit.max(axis=1, keepdims=True)
            rows.append((best / best.sum(axis=1, keepdims=True)).mean(axis=0))
        return pd.DataFrame(rows, prices, self._names)

    def evpi(self, wtp: Numbers | None = None) -> pd.Series:
        """The expected value of perfect information for one person, by willingness to pay."""
        prices = self._prices(wtp)
        losses = [
            (b.max(axis=1, keepdims=True) - b).mean(axis=0).min()
            for b in map(self._benefit, prices)
        ]
        return pd.Series(losses, prices, name="evpi")

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw the cost-effectiveness plane: each strategy less the first, with the frontier."""
        (panel,) = plotting.panels(ax, 1)
        point = self._point - self._point[0]
        cloud = (self._draws - self._draws[:, :1])[:_POINTS]
        panel.axhline(0, color="0.85", lw=1, zorder=0)
        panel.axvline(0, color="0.85", lw=1, zorder=0)
        kept = _frontier(*self._point.T)[0]
        panel.plot(point[kept, 1], point[kept, 0], color="0.2", lw=1, label="frontier", zorder=3)
        for k, name in enumerate(self._names):
            style = {"color": f"C{k}", "mec": "k", "zorder": 4, "label": plotting.plain(name)}
            panel.plot(point[k, 1], point[k, 0], "o", **style)
            panel.scatter(cloud[:, k, 1], cloud[:, k, 0], s=5, color=f"C{k}", alpha=0.25, lw=0)
        first = plotting.plain(self._names[0])
        panel.set(xlabel=f"effect, less that of {first}", ylabel=f"cost, less that of {first}")
        plotting.legend(panel)
        return panel

    def plot_acceptability(self, wtp: Numbers | None = None, ax: Panels | None = None) -> Panels:
        """Draw `acceptability`. A curve is thick where it has the best mean net benefit."""
        (panel,) = plotting.panels(ax, 1)
        table = self.acceptability(wtp).sort_index()
        best = np.array([self._benefit(price).mean(axis=0).argmax() for price in table.index])
        for k, (name, chance) in enumerate(table.items()):
            panel.plot(table.index, chance, color=f"C{k}", lw=1.2, label=plotting.plain(name))
            panel.plot(table.index, chance.where(best == k), color=f"C{k}", lw=3.5)
        panel.set(xlabel="willingness to pay for a unit of effect", ylim=(-0.02, 1.02))
        panel.set_ylabel("chance of being the best")
        panel.xaxis.set_major_formatter(lambda x, _: f"{x:,.10g}")
        panel.locator_params(axis="x", nbins=6)
        plotting.legend(panel)
        return panel

    def _shown(self) -> pd.DataFrame:
        def readable(x: float) -> str:
            return "" if np.isnan(x) else f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.5g}"

        table = self.table()
        return table.assign(**{name: table[name].map(readable) for name in table.columns[:-1]})

    @property
    def _footnote(self) -> str:
        values = (
            f"{name} = {x:.4g}" if isinstance(x, float) else f"{name} = {x}"
            for name, x in self._assumed.items()
        )
        return f"Assumed: {', '.join(values)}" if self._assumed else ""

    def __repr__(self) -> str:
        return f"{self._shown().to_string()}\n{self._footnote}".rstrip()

    def _repr_html_(self) -> str:
        return self._shown().to_html() + f"<p>{html.escape(self._footnote)}</p>" * bool(
            self._assumed
        )
