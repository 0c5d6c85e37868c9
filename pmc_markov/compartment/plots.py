"""Pictures of an outbreak. Each takes one derived quantity for each series that it draws."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmc_markov.compartment.data.system import System
from pmc_markov.core import plotting
from pmc_markov.core.types import Array, Axes, Panels

_CROWDED = 9  # with more panels, there are four in a row


class Place(NamedTuple):
    """What one set of panels is about: a series, and one of its strata."""

    system: System
    stratum: int = 0
    named: bool = True  # False for what holds in all the strata

    @property
    def title(self) -> str:
        """Its group and its stratum, as far as it has them."""
        strata = self.system.strata
        own = f"{strata.column} {strata.labels[self.stratum]}" * bool(strata.column and self.named)
        return ", ".join(filter(None, [self.system.group, own]))

    def of(self, band: xr.Dataset) -> xr.Dataset:
        """Its part of an answer for its series."""
        return band.isel(dict.fromkeys(self.system.strata.coords, self.stratum))


def _label(panel: Axes, place: Place, what: str) -> None:
    clock = place.system.calendar.clock
    panel.set(xlabel=plotting.plain(clock.column), ylabel=plotting.plain(what))
    panel.set_title(plotting.plain(place.title), fontsize="medium")
    if clock.origin is not None:
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


class _Subplot(NamedTuple):
    """One thing to draw: a column or a state, or with None the series' own diagnostic."""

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
    """Axes for each item in each stratum, or just once if it is `common` to them all.

    Each series has an `extra` panel at its end. One axes that the user gave serves for all.
    """
    wanted = []
    for k, system in enumerate(systems):
        items = list(enumerate(common))
        wanted += [_Subplot(k, Place(system, a), j) for a in strata for j, one in items if not one]
        wanted += [_Subplot(k, Place(system, 0, False), j) for j, one in items if one]
        wanted += [_Subplot(k, Place(system, 0, False), None)] * (
            extra and not plotting.is_single(ax)
        )
    if plotting.is_single(ax):
        return [(plotting.panels(ax, 1)[0], panel) for panel in wanted]
    each = len(wanted) // len(systems) if len(strata) == 1 else common.count(False)
    columns = each if len(wanted) > each and 1 < each <= 4 else 3 - (len(wanted) in (2, 4))
    columns += columns == 3 and each != 3 and len(wanted) > _CROWDED
    return list(zip(plotting.panels(ax, len(wanted), columns, square=False), wanted, strict=True))


def _drawn(layout: Sequence[tuple[Axes, _Subplot]]) -> Panels:
    return plotting.drawn(np.array(list(dict.fromkeys(axes for axes, _ in layout)), dtype=object))


def _observed(axes: Axes, place: Place, k: int, colour: Any = "k") -> None:
    marks = {"color": colour, "ms": 3, "label": "observed"}
    axes.plot(place.system.index, place.system.observed[:, place.stratum, k], "o", **marks)


def fitted(
    systems: Sequence[System],
    strata: Sequence[int],
    bands: Sequence[xr.Dataset],
    ess: Sequence[Array] | None,
    particles: int,
    ax: Panels | None,
) -> Panels:
    """Each column against its band, and then any effective sample size, unless on one axes."""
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
    """A panel for each of `names`."""
    own = systems[0].names
    common = [bool(own.strata.column) and name not in own.by_stratum for name in names]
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
    """A panel for each series, with a line at 1."""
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
    """Each column's reports so far, and its band in each scenario. `columns` name it there."""
    layout = _layout(systems, strata, systems[0].common.tolist(), False, ax)
    for axes, (series, place, item) in layout:
        _observed(axes, place, k := item or 0)
        for name, bands in scenarios.items():
            band = place.of(bands[series]).sel(state=columns[k])
            plotting.band(axes, band["time"], band, name)
        _label(axes, place, place.system.columns[k])
    plotting.legend(layout[0][0])
    return _drawn(layout)


def one_step_ahead(
    systems: Sequence[System],
    strata: Sequence[int],
    checks: Sequence[xr.Dataset],
    level: float,
    ax: Panels | None,
) -> Panels:
    """Each column against its band, with the misses marked; and each row's log-likelihood."""
    layout = _layout(systems, strata, systems[0].common.tolist(), True, ax)
    for axes, (series, place, k) in layout:
        index, check = place.system.index, checks[series]
        if k is None:
            axes.plot(index, check["conditional_log_likelihood"], ".-")
            _label(axes, place, "conditional log-likelihood")
            continue
        own = place.of(check).isel(column=k)
        plotting.band(axes, index, own, f"{level:.0%} band, holds {float(own['coverage']):.0%}")
        _observed(axes, place, k)
        seen = own["observed"].values
        missed = (seen < own["lower"].values) | (seen > own["upper"].values)
        axes.plot(index[missed], seen[missed], "o", color="C3", ms=5)
        _label(axes, place, place.system.columns[k])
        plotting.legend(axes)
    return _drawn(layout)
