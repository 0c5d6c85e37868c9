"""Pictures of a multi-state fit's answers. `time` labels the horizontal axis."""

import xarray as xr

from pmc_markov.core.plotting import band, drawn, legend, panels, plain
from pmc_markov.core.types import Axes
from pmc_markov.tables.states import Graph, reachable


def prevalence(shares: xr.Dataset, time: str, ax: Axes) -> Axes:
    """Observed shares as points, on expected shares as lines."""
    (ax,) = panels(ax, 1)
    for state in shares["state"].values:
        one = shares.sel(state=state)
        colour = band(ax, one["time"], one, state)
        ax.plot(one["time"], one["observed"], "o", color=colour, markersize=3.5)
    ax.set(xlabel=plain(time), ylabel="share", title="Observed (points) and expected prevalence")
    ax.set_ylim(-0.02, 1.02)
    legend(ax, "state")
    return ax


def rates(matrices: xr.Dataset, graph: Graph, time: str, ax: Axes) -> Axes:
    """One panel for each arrow."""
    axes = panels(ax, len(graph.ends))
    for panel, arrow, (source, target) in zip(axes, graph.arrows, graph.ends, strict=True):
        one = matrices.isel(source=source, target=target)
        band(panel, one["time"], one)
        top = min(float(one["upper"].max()), 4 * float(one["estimate"].max()))
        panel.set(xlabel=plain(time), ylabel="rate", title=plain(arrow), ylim=(0, 1.05 * top))
    return drawn(axes)


def probabilities(chances: xr.Dataset, graph: Graph, time: str, ax: Axes) -> Axes:
    """One panel for each source that can be left."""
    sources = (~graph.absorbing).nonzero()[0]
    reach = reachable(graph.adjacent)
    axes = panels(ax, len(sources))
    for panel, source in zip(axes, sources, strict=True):
        for target in reach[source].nonzero()[0]:
            one = chances.isel(source=source, target=target)
            band(panel, one["time"], one, graph.states[target], color=f"C{target}")
        panel.set(xlabel=plain(time), ylabel="probability", ylim=(0, 1))
        panel.set_title(f"From {plain(graph.states[source])}")
        legend(panel, "to")
    return drawn(axes)


def occupancy(chances: xr.Dataset, time: str, ax: Axes) -> Axes:
    """The chances of the targets, stacked."""
    (ax,) = panels(ax, 1)
    times = chances["time"].values
    labels = [plain(state) for state in chances["target"].values]
    ax.stackplot(times, chances["estimate"].values.T, labels=labels, alpha=0.8)
    ax.set(xlabel=plain(time), ylabel="probability", xlim=(times[0], times[-1]), ylim=(0, 1))
    ax.set_title(f"From {plain(chances['source'].item())}")
    legend(ax, "state")
    return ax
