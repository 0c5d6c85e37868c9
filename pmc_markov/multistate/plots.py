"""Pictures of a multi-state fit's answers. `time` labels the horizontal axis."""

import xarray as xr

from pmc_markov.core.plotting import band, drawn, legend, panels, plain
from pmc_markov.core.types import Panels
from pmc_markov.tables.states import Graph, reachable


def prevalence(
    shares: xr.Dataset, curve: xr.Dataset | None, time: str, ax: Panels | None
) -> Panels:
    """Observed shares as points, or an Aalen-Johansen `curve` as steps, on the expected ones."""
    (panel,) = panels(ax, 1)
    for state in shares["state"].values:
        one = shares.sel(state=state)
        colour = band(panel, one["time"], one, state)
        if curve is None:
            panel.plot(one["time"], one["observed"], "o", color=colour, markersize=3.5)
        else:
            heights = curve["estimate"].sel(state=state)
            panel.step(curve["time"], heights, where="post", color="black", linewidth=0.8)
    seen = "Observed (points)" if curve is None else "Aalen-Johansen (black)"
    panel.set(xlabel=plain(time), ylabel="share", title=f"{seen} and expected prevalence")
    panel.set_ylim(-0.02, 1.02)
    legend(panel, "state")
    return panel


def rates(matrices: xr.Dataset, graph: Graph, time: str, ax: Panels | None) -> Panels:
    """One panel for each arrow."""
    axes = panels(ax, len(graph.ends))
    for panel, arrow, (source, target) in zip(axes, graph.arrows, graph.ends, strict=True):
        one = matrices.isel(source=source, target=target)
        band(panel, one["time"], one)
        top = min(float(one["upper"].max()), 4 * float(one["estimate"].max()))
        panel.set(xlabel=plain(time), ylabel="rate", title=plain(arrow), ylim=(0, 1.05 * top))
    return drawn(axes)


def probabilities(chances: xr.Dataset, graph: Graph, time: str, ax: Panels | None) -> Panels:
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


def occupancy(chances: xr.Dataset, time: str, ax: Panels | None) -> Panels:
    """The chances of the targets, stacked."""
    (panel,) = panels(ax, 1)
    times = chances["time"].values
    labels = [plain(state) for state in chances["target"].values]
    panel.stackplot(times, chances["estimate"].values.T, labels=labels, alpha=0.8)
    panel.set(xlabel=plain(time), ylabel="probability", xlim=(times[0], times[-1]), ylim=(0, 1))
    panel.set_title(f"From {plain(chances['source'].item())}")
    legend(panel, "state")
    return panel
