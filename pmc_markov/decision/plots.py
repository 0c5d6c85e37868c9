"""Plots of a cost-effectiveness analysis. Each draws on `ax`, or else on a new figure."""

import numpy as np
import pandas as pd

from pmc_markov.core import plotting
from pmc_markov.core.types import Array, Axes, Panels
from pmc_markov.decision.frontier import frontier

_POINTS, _BARS = 1000, 20  # the most draws of a strategy, and the most inputs, that are plotted


def _money(panel: Axes) -> None:
    """Format the x axis for sums of money, with few ticks and commas between thousands."""
    panel.xaxis.set_major_formatter(lambda x, _: f"{x:,.10g}")
    panel.locator_params(axis="x", nbins=6)


def _short(x: float) -> str:
    """Format a number for a label: whole from 100 up, and otherwise to three figures."""
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def plane(names: pd.Index, centre: Array, draws: Array, ax: Panels | None) -> Panels:
    """Draw each strategy's cost and effect less the first's, with the frontier; return the axes.

    `centre` is (strategies, 2) and `draws` is (draws, strategies, 2): cost, and then effect.
    """
    (panel,) = plotting.panels(ax, 1)
    point = centre - centre[0]
    cloud = (draws - draws[:, :1])[:_POINTS]
    panel.axhline(0, color="0.85", lw=1, zorder=0)
    panel.axvline(0, color="0.85", lw=1, zorder=0)
    kept = frontier(*centre.T)[0]
    panel.plot(point[kept, 1], point[kept, 0], color="0.2", lw=1, label="frontier", zorder=3)
    for k, name in enumerate(names):
        style = {"color": f"C{k}", "mec": "k", "zorder": 4, "label": plotting.plain(name)}
        panel.plot(point[k, 1], point[k, 0], "o", **style)
        panel.scatter(cloud[:, k, 1], cloud[:, k, 0], s=5, color=f"C{k}", alpha=0.25, lw=0)
    first = plotting.plain(names[0])
    panel.set(xlabel=f"effect, less that of {first}", ylabel=f"cost, less that of {first}")
    plotting.legend(panel)
    return panel


def acceptability(table: pd.DataFrame, best: Array, ax: Panels | None) -> Panels:
    """Draw each strategy's probability of being the best, and return the axes.

    `table` has a row for each willingness to pay, and a column for each strategy. `best` has the
    position of one strategy for each row, whose curve is drawn thick there.
    """
    (panel,) = plotting.panels(ax, 1)
    for k, (name, chance) in enumerate(table.items()):
        panel.plot(table.index, chance, color=f"C{k}", lw=1.2, label=plotting.plain(name))
        panel.plot(table.index, chance.where(best == k), color=f"C{k}", lw=3.5)
    panel.set(xlabel="willingness to pay for a unit of effect", ylim=(-0.02, 1.02))
    panel.set_ylabel("chance of being the best")
    _money(panel)
    plotting.legend(panel)
    return panel


def tornado(table: pd.DataFrame, ax: Panels | None) -> Panels:
    """Draw a bar for each end of each input's range, the widest first, and return the axes.

    `table` is the result of `CostEffectiveness.tornado`.
    """
    (panel,) = plotting.panels(ax, 1)
    base, shown = table.attrs["base"], table.iloc[:_BARS][::-1]
    gap = "\n" if len(shown) <= _BARS // 2 else ", "
    labels = [
        f"{plotting.plain(name)}{gap}{_short(row.low)} to {_short(row.high)}"
        for name, row in shown.iterrows()
    ]
    for end in ("low", "high"):
        panel.barh(labels, shown[f"at_{end}"] - base, left=base, label=f"{end} value")
    panel.axvline(base, color="0.2", lw=1)
    panel.axvline(0, color="0.2", lw=1, ls=":")
    best, second = (plotting.plain(table.attrs[key]) for key in ("best", "second"))
    panel.set_xlabel(f"net benefit of {best},\nless that of {second}")
    panel.use_sticky_edges = False
    _money(panel)
    plotting.legend(panel)
    return panel


def trace(table: pd.DataFrame, ax: Panels | None) -> Panels:
    """Draw the share in each state over time, in a panel for each strategy; return the axes.

    `table` has the index (strategy, time), and a column for each state.
    """
    names = table.index.unique("strategy")
    axes = plotting.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        for state, shares in table.loc[name].items():
            panel.plot(shares.index, shares, label=plotting.plain(state))
        panel.set(title=plotting.plain(name), xlabel="time", ylabel="share", ylim=(-0.02, 1.02))
    plotting.legend(axes[0], "state")
    return plotting.drawn(axes)


def evppi(table: pd.DataFrame, whole: float, ax: Panels | None) -> Panels:
    """Draw a bar for the value of learning each input, and return the axes.

    `table` has a row for each input, and the columns `evppi` and `se`. Error bars are twice `se`. A
    line marks `whole`, the value of learning every input (the EVPI).
    """
    (panel,) = plotting.panels(ax, 1)
    shown = table.iloc[:_BARS][::-1]
    panel.barh([*map(plotting.plain, shown.index)], shown["evppi"], xerr=2 * np.array(shown["se"]))
    panel.axvline(whole, color="0.2", lw=1, ls=":", label="all inputs (EVPI)")
    panel.set_xlabel("value of knowing an input, for one person")
    panel.set_xlim(0, max(panel.get_xlim()[1], 1.05 * whole))
    _money(panel)
    plotting.legend(panel)
    return panel
