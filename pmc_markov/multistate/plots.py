"""The plots of a multi-state fit.

Each function draws a Dataset of `estimate`, `lower` and `upper` on `ax`, or else on a new figure,
and returns the axes. Its argument `time` is the label of the horizontal axis.
"""

import xarray as xr

from pmc_markov.core.plotting import band, drawn, legend, panels, plain
from pmc_markov.core.types import Array, Panels
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.states import Graph, reachable

_CHANCES, _HISTORY = (0, 0.25, 0.5, 0.75, 1), 1.08  # heights: of ticks, and of a subject's rows


def prevalence(
    shares: xr.Dataset, curve: xr.Dataset | None, time: str, ax: Panels | None
) -> Panels:
    """Draw the expected share in each state with its band, and the observed shares over it.

    The observed shares are points, or steps if an Aalen-Johansen `curve` is given.
    """
    (panel,) = panels(ax, 1)
    for state in shares["state"].values:
        share = shares.sel(state=state)
        colour = band(panel, share["time"], share, state)
        if curve is None:
            panel.plot(share["time"], share["observed"], "o", color=colour, markersize=3.5)
        else:
            observed = curve["estimate"].sel(state=state)
            panel.step(curve["time"], observed, where="post", color="black", linewidth=0.8)
    seen = "Observed (points)" if curve is None else "Aalen-Johansen (black)"
    panel.set(xlabel=plain(time), ylabel="share", title=f"{seen} and expected prevalence")
    panel.set_ylim(-0.02, 1.02)
    legend(panel, "state")
    return panel


def rates(matrices: xr.Dataset, graph: Graph, time: str, ax: Panels | None) -> Panels:
    """Draw each arrow's rate over time with its band, in one panel for each arrow."""
    axes = panels(ax, len(graph.ends))
    for panel, arrow, (source, target) in zip(axes, graph.arrows, graph.ends, strict=True):
        rate = matrices.isel(source=source, target=target)
        band(panel, rate["time"], rate)
        highest = min(float(rate["upper"].max()), 4 * float(rate["estimate"].max()))
        panel.set(xlabel=plain(time), ylabel="rate", title=plain(arrow), ylim=(0, 1.05 * highest))
    return drawn(axes)


def probabilities(chances: xr.Dataset, graph: Graph, time: str, ax: Panels | None) -> Panels:
    """Draw the chance of each reachable target, in one panel for each source that can be left."""
    sources = (~graph.absorbing).nonzero()[0]
    reach = reachable(graph.adjacent)
    axes = panels(ax, len(sources))
    for panel, source in zip(axes, sources, strict=True):
        for target in reach[source].nonzero()[0]:
            chance = chances.isel(source=source, target=target)
            band(panel, chance["time"], chance, graph.states[target], color=f"C{target}")
        panel.set(xlabel=plain(time), ylabel="probability", ylim=(0, 1))
        panel.set_title(f"From {plain(graph.states[source])}")
        legend(panel, "to")
    return drawn(axes)


def prediction(
    chances: xr.Dataset, visits: Visits, seen: Array, time: str, ax: Panels | None
) -> Panels:
    """Draw one subject's chance of each state, under a marker for each of its `visits`.

    `seen` has the visits' places along the axis. A marker has its recorded state's colour, and is
    hollow if the row leaves the state open. Rows that only give covariates have none.
    """
    (panel,) = panels(ax, 1)
    states, is_stated = chances["state"].values, visits.record < len(visits.initial)
    for k, state in enumerate(states):
        band(panel, chances["time"].values, chances.isel(state=k), state, color=f"C{k}")
    is_shown = (visits.record != visits.records.missing) | visits.measured
    for place, record, stated in zip(
        *(x[is_shown] for x in (seen, visits.record, is_stated)), strict=True
    ):
        panel.axvline(place, color="0.85", linewidth=0.6, zorder=0)
        colour = f"C{record}" if stated else "none"
        panel.plot(place, _HISTORY, "o", markerfacecolor=colour, markeredgecolor="0.3")
    panel.set_yticks([*_CHANCES, _HISTORY], [*map("{:g}".format, _CHANCES), "seen"])
    panel.set(xlabel=plain(time), ylabel="probability", ylim=(-0.02, _HISTORY + 0.05))
    panel.set_title(f"Subject {plain(chances['subject'].item())}: history and outlook")
    legend(panel, "state")
    return panel


def occupancy(chances: xr.Dataset, time: str, ax: Panels | None) -> Panels:
    """Draw the chances of the targets from one source, stacked over time."""
    (panel,) = panels(ax, 1)
    times = chances["time"].values
    labels = [plain(state) for state in chances["target"].values]
    panel.stackplot(times, chances["estimate"].values.T, labels=labels, alpha=0.8)
    panel.set(xlabel=plain(time), ylabel="probability", xlim=(times[0], times[-1]), ylim=(0, 1))
    panel.set_title(f"From {plain(chances['source'].item())}")
    legend(panel, "state")
    return panel
