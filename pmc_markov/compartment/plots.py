"""Pictures of an outbreak. Each takes one derived quantity for each series that it draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.compartment.data.system import System
from pmc_markov.core import plotting
from pmc_markov.core.types import Array, Axes, Panels


def _label(panel: Axes, system: System, what: str) -> None:
    clock = system.calendar.clock
    panel.set(xlabel=plotting.plain(clock.column), ylabel=plotting.plain(what))
    if system.group is not None:
        panel.set_title(plotting.plain(system.group), fontsize="medium")
    if clock.origin is not None:
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _grid(ax: Panels | None, systems: Sequence[System], each: int) -> Array:
    """(series, each) axes. One that the user gave serves for all."""
    if plotting.is_single(ax):
        return np.full((len(systems), each), plotting.panels(ax, 1)[0])
    columns = each if len(systems) > 1 and 1 < each <= 4 else 3 - (len(systems) * each in (2, 4))
    return plotting.panels(ax, len(systems) * each, columns, square=False).reshape(-1, each)


def _drawn(grid: Array) -> Panels:
    return plotting.drawn(np.array(list(dict.fromkeys(grid.ravel())), dtype=object))


def _observed(panel: Axes, system: System, k: int, colour: Any = "k") -> None:
    marks = {"color": colour, "ms": 3, "label": "observed"}
    panel.plot(system.index, system.timeline.observed[:, k], "o", **marks)


def fitted(
    systems: Sequence[System],
    bands: Sequence[xr.Dataset],
    ess: Sequence[Array],
    particles: int,
    ax: Panels | None,
) -> Panels:
    """Each column against its band, and then the effective sample size, unless on one axes."""
    together, columns = plotting.is_single(ax), systems[0].columns
    grid = _grid(ax, systems, len(columns) + 1)
    for system, band, sizes, axes in zip(systems, bands, ess, grid, strict=True):
        for k, column in enumerate(columns):
            colour = plotting.band(axes[k], system.index, band.isel(column=k), f"{column}, fitted")
            _observed(axes[k], system, k, colour if together else "k")
            _label(axes[k], system, column)
            plotting.legend(axes[k])
        if not together:
            axes[-1].plot(system.index, sizes, ".-")
            axes[-1].set_ylim(0, 1.05 * particles)
            _label(axes[-1], system, "effective sample size")
    return _drawn(grid)


def hidden(
    systems: Sequence[System], bands: Sequence[xr.Dataset], names: list[str], ax: Panels | None
) -> Panels:
    """A panel for each of `names`."""
    grid = _grid(ax, systems, len(names))
    for system, band, axes in zip(systems, bands, grid, strict=True):
        for name, panel in zip(names, axes, strict=True):
            label = name if system.group is None else f"{name}, {system.group}"
            plotting.band(panel, system.index, band.sel(state=name), label)
            _label(panel, system, name)
    if plotting.is_single(ax) and grid.size > 1:
        grid[0, 0].set(ylabel="", title="")
        plotting.legend(grid[0, 0])
    return _drawn(grid)


def forecasts(
    systems: Sequence[System],
    scenarios: Mapping[str, Sequence[xr.Dataset]],
    columns: list[str],
    ax: Panels | None,
) -> Panels:
    """Each column's reports so far, and its band in each scenario. `columns` name it there."""
    grid = _grid(ax, systems, len(columns))
    for place, (system, axes) in enumerate(zip(systems, grid, strict=True)):
        for k, (column, panel) in enumerate(zip(columns, axes, strict=True)):
            _observed(panel, system, k)
            for name, bands in scenarios.items():
                plotting.band(panel, bands[place]["time"], bands[place].sel(state=column), name)
            _label(panel, system, system.columns[k])
    plotting.legend(grid[0, 0])
    return _drawn(grid)


def one_step_ahead(
    systems: Sequence[System], checks: Sequence[xr.Dataset], level: float, ax: Panels | None
) -> Panels:
    """Each column against its band, with the misses marked; and each row's log-likelihood."""
    together, columns = plotting.is_single(ax), systems[0].columns
    grid = _grid(ax, systems, len(columns) + 1)
    for system, check, axes in zip(systems, checks, grid, strict=True):
        for k, column in enumerate(columns):
            own = check.isel(column=k)
            held = f"{level:.0%} band, holds {float(own['coverage']):.0%}"
            plotting.band(axes[k], system.index, own, held)
            _observed(axes[k], system, k)
            seen = own["observed"].values
            missed = (seen < own["lower"].values) | (seen > own["upper"].values)
            axes[k].plot(system.index[missed], seen[missed], "o", color="C3", ms=5)
            _label(axes[k], system, column)
            plotting.legend(axes[k])
        if not together:
            axes[-1].plot(system.index, check["conditional_log_likelihood"], ".-")
            _label(axes[-1], system, "conditional log-likelihood")
    return _drawn(grid)
