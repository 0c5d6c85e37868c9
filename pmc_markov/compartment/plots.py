"""Plots of a fitted compartment or state-space model.

Each function takes `systems`, the series of data to draw, and a result that has already been
computed for each. A *band* is a Dataset with an estimate and its `lower` and `upper` limits over
time. `strata` has the positions of the strata to draw. `ax` is None for a new figure, one axes to
draw everything on, or an array with an axes for each panel.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compartment.data.system import System
from pmc_markov.core import plotting
from pmc_markov.core.types import Array, Axes, Panels

_ORIGIN_COLOURS = 0, 2  # forecasts from neighbouring origins overlap, so they take these in turn
_CROWDED = 9  # with more panels, there are four in a row


class Place(NamedTuple):
    """What one set of panels is about: a series, and one of its strata."""

    system: System
    stratum: int = 0
    named: bool = True  # False for a quantity that all the strata share

    @property
    def title(self) -> str:
        """The panel's title, which names the group and the stratum if there are any."""
        strata = self.system.strata
        is_named = strata.column and self.named
        stratum = f"{strata.column} {strata.labels[self.stratum]}" if is_named else ""
        return ", ".join(filter(None, [self.system.group, stratum]))

    def of(self, band: xr.Dataset) -> xr.Dataset:
        """Select this stratum from a result for this series."""
        return band.isel(dict.fromkeys(self.system.strata.coords, self.stratum))


def _label(panel: Axes, place: Place, what: str) -> None:
    """Set a panel's title and axis labels, and format its ticks as dates if the times are dates."""
    clock = place.system.calendar.clock
    panel.set(xlabel=plotting.plain(clock.column), ylabel=plotting.plain(what))
    panel.set_title(plotting.plain(place.title), fontsize="medium")
    if clock.origin is not None:
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


class _Subplot(NamedTuple):
    """What one panel shows. `item` is the position of a column or state; None is a diagnostic."""

    series: int
    place: Place
    item: int | None


def _layout(
    systems: Sequence[System],
    strata: Sequence[int],
    common: Sequence[bool],
    extra: bool,
    ax: Panels | None,
) -> list[tuple[Axes, _Subplot]]:
    """Return the panels to draw, each as its axes and what it shows.

    `common` has a flag for each item, such as a column or a state. An item gets a panel in each
    stratum, or just one if it is common to them all. With `extra`, each series ends with a panel
    for a diagnostic. If the user gave a single axes, that serves every item and the diagnostics are
    left out.
    """
    wanted = []
    for k, system in enumerate(systems):
        by_stratum = [j for j, is_common in enumerate(common) if not is_common]
        wanted += [_Subplot(k, Place(system, a), j) for a in strata for j in by_stratum]
        wanted += [_Subplot(k, Place(system, 0, False), j) for j in range(len(common)) if common[j]]
        if extra and not plotting.is_single(ax):
            wanted.append(_Subplot(k, Place(system, 0, False), None))
    if plotting.is_single(ax):
        return [(plotting.panels(ax, 1)[0], panel) for panel in wanted]
    each = len(wanted) // len(systems) if len(strata) == 1 else common.count(False)
    columns = each if len(wanted) > each and 1 < each <= 4 else 3 - (len(wanted) in (2, 4))
    columns += columns == 3 and each != 3 and len(wanted) > _CROWDED
    return list(zip(plotting.panels(ax, len(wanted), columns, square=False), wanted, strict=True))


def _drawn(layout: Sequence[tuple[Axes, _Subplot]]) -> Panels:
    """Return the distinct axes of a layout, in the form that plots hand back to the user."""
    return plotting.drawn(np.array(list(dict.fromkeys(axes for axes, _ in layout)), dtype=object))


def _observed(axes: Axes, place: Place, k: int, colour: str = "k") -> None:
    """Draw the observations of the k-th column as points."""
    values = place.system.observed[:, place.stratum, k]
    axes.plot(place.system.index, values, "o", color=colour, ms=3, label="observed")


def fitted(
    systems: Sequence[System],
    strata: Sequence[int],
    bands: Sequence[xr.Dataset],
    ess: Sequence[Array] | None,
    particles: int,
    ax: Panels | None,
) -> Panels:
    """Draw each observed column against its fitted band, and return the axes.

    If `ess` is given, each series also gets a panel of the filter's effective sample size by row,
    out of `particles`. That panel is left out if `ax` is a single axes.
    """
    layout = _layout(systems, strata, systems[0].common.tolist(), ess is not None, ax)
    for axes, (series, place, k) in layout:
        index, columns = place.system.index, place.system.columns
        if k is not None:
            band = place.of(bands[series]).isel(column=k)
            colour = plotting.band(axes, index, band, f"{columns[k]}, fitted")
            _observed(axes, place, k, colour if plotting.is_single(ax) else "k")
            _label(axes, place, columns[k])
            if place.stratum == strata[0] or not place.named:
                plotting.legend(axes)
        elif ess is not None:
            axes.plot(index, ess[series], ".-")
            axes.set_ylim(0, 1.05 * particles)
            _label(axes, place, "effective sample size")
    return _drawn(layout)


def hidden(
    systems: Sequence[System],
    strata: Sequence[int],
    bands: Sequence[xr.Dataset],
    names: list[str],
    ax: Panels | None,
) -> Panels:
    """Draw the band of each hidden state or defined quantity in `names`, and return the axes."""
    resolved = systems[0].names
    common = [bool(resolved.strata.column) and name not in resolved.by_stratum for name in names]
    layout = _layout(systems, strata, common, False, ax)
    for axes, (series, place, k) in layout:
        name = names[k or 0]
        label = ", ".join(filter(None, [name, place.title]))
        plotting.band(axes, place.system.index, place.of(bands[series]).sel(state=name), label)
        _label(axes, place, name)
    if plotting.is_single(ax) and len(layout) > 1:
        axes.set(ylabel="", title="")
        plotting.legend(axes)
    return _drawn(layout)


def reproduction(
    systems: Sequence[System], bands: Sequence[xr.Dataset], ax: Panels | None
) -> Panels:
    """Draw each series' reproduction number over time, with a line at 1, and return the axes."""
    layout = _layout(systems, [0], [True], False, ax)
    for axes, (series, place, _) in layout:
        plotting.band(axes, place.system.index, bands[series], place.title or None)
        axes.axhline(1, color="k", lw=0.8, ls=":")
        _label(axes, place, "reproduction number")
    if plotting.is_single(ax) and len(layout) > 1:
        axes.set(title="")
        plotting.legend(axes)
    return _drawn(layout)


def forecasts(
    systems: Sequence[System],
    strata: Sequence[int],
    scenarios: Mapping[str, Sequence[xr.Dataset]],
    columns: list[str],
    ax: Panels | None,
) -> Panels:
    """Draw each column's observations and its forecast in each scenario, and return the axes.

    `scenarios` has a band for each series under each scenario's name. `columns` has the name of
    each observed column along the bands' `state` dimension.
    """
    layout = _layout(systems, strata, systems[0].common.tolist(), False, ax)
    for axes, (series, place, item) in layout:
        _observed(axes, place, k := item or 0)
        for name, bands in scenarios.items():
            band = place.of(bands[series]).sel(state=columns[k])
            plotting.band(axes, band["time"], band, name)
        _label(axes, place, place.system.columns[k])
    plotting.legend(layout[0][0])
    return _drawn(layout)


def backtests(
    systems: Sequence[System], strata: Sequence[int], scores: pd.DataFrame, ax: Panels | None
) -> Panels:
    """Draw each column's observations and its forecast from each origin, and return the axes.

    `scores` is a backtest's table, with its index as columns.
    """
    layout = _layout(systems, strata, systems[0].common.tolist(), False, ax)
    for axes, (_, place, item) in layout:
        system, k = place.system, item or 0
        keys = {"column": system.columns[k], "group": system.group}
        if system.strata.column and place.named:
            keys[system.strata.column] = system.strata.labels[place.stratum]
        rows = scores[
            np.all([scores[key] == x for key, x in keys.items() if key in scores], axis=0)
        ]
        _observed(axes, place, k)
        for number, (_, part) in enumerate(rows.groupby("origin")):
            label = None if number else f"95% band, holds {rows['covered'].mean():.0%}"
            time, colour = part["time"].to_numpy(), f"C{_ORIGIN_COLOURS[number % 2]}"
            band = part.rename(columns={"median": "estimate"}).to_xarray()
            plotting.band(axes, time, band, label, color=colour, marker="_")
            axes.vlines(time[-1], band["lower"][-1], band["upper"][-1], colour, alpha=0.5)
        missed = rows[~rows["covered"]]
        axes.plot(missed["time"].to_numpy(), missed["observed"], "o", color="C3", ms=4)
        _label(axes, place, system.columns[k])
        plotting.legend(axes)
    return _drawn(layout)


def one_step_ahead(
    systems: Sequence[System],
    strata: Sequence[int],
    checks: Sequence[xr.Dataset],
    level: float,
    ax: Panels | None,
) -> Panels:
    """Draw each column against its one-step-ahead forecast, and return the axes.

    Observations outside the band are marked. Unless `ax` is a single axes, each series also gets a
    panel of each row's log-likelihood given the rows before it.
    """
    layout = _layout(systems, strata, systems[0].common.tolist(), True, ax)
    for axes, (series, place, k) in layout:
        index, check = place.system.index, checks[series]
        if k is None:
            axes.plot(index, check["conditional_log_likelihood"], ".-")
            _label(axes, place, "conditional log-likelihood")
            continue
        band = place.of(check).isel(column=k)
        plotting.band(axes, index, band, f"{level:.0%} band, holds {float(band['coverage']):.0%}")
        _observed(axes, place, k)
        seen = band["observed"].values
        missed = (seen < band["lower"].values) | (seen > band["upper"].values)
        axes.plot(index[missed], seen[missed], "o", color="C3", ms=5)
        _label(axes, place, place.system.columns[k])
        plotting.legend(axes)
    return _drawn(layout)
