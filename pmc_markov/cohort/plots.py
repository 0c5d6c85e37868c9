"""The plot of a cohort's observed targets against their fitted values."""

import numpy as np
import xarray as xr

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.data.targets import Targets, Term
from pmc_markov.core.plotting import band, drawn, is_single, legend, panels, plain
from pmc_markov.core.types import Panels


def _name(terms: tuple[Term, ...], states: list[str]) -> str:
    """Write a sum of states or arrows as a user would, such as "a + b" or "a -> b"."""
    return " + ".join(" -> ".join(states[s] for s in np.atleast_1d(term)) for term in terms)


def targets(
    curves: list[tuple[str, xr.Dataset]], given: Targets, states: list[str], ax: Panels | None
) -> Panels:
    """Draw the targets with error bars over their fitted bands, and return the axes.

    `curves` has each group's name and its fitted values by `row`. Each group and kind of target
    gets a panel, unless `ax` is a single axes, on which all are then drawn.
    """
    series = []
    for group, fitted in curves:
        rows = fitted["row"].values
        for top, bottom in dict.fromkeys(zip(given.top[rows], given.bottom[rows], strict=True)):
            chosen = rows[(given.top[rows] == top) & (given.bottom[rows] == bottom)]
            title = f"{group}: " * bool(group) + _name(given.sums[top], states)
            title += f" among {_name(given.sums[bottom], states)}" if bottom >= 0 else ""
            series.append((title, fitted.sel(row=chosen[np.argsort(given.time[chosen])])))
    together = is_single(ax)
    kinds = len(series) // len(curves)
    columns = kinds if len(curves) > 1 and 1 < kinds <= 4 else 3  # a row for each group
    axes = panels(ax, 1 if together else len(series), columns)
    for panel, (title, fitted) in zip(np.resize(axes, len(series)), series, strict=True):
        rows = fitted["row"].values
        colour = band(panel, given.time[rows], fitted, title)
        observed = given.observed[rows]
        reach = np.nan_to_num(1.96 * observed.sd(fitted["estimate"].values, Noise()))
        below = np.minimum(reach, observed.value)
        above = np.minimum(reach, 1 - observed.value)
        marks = {"fmt": "o", "color": colour, "ms": 3.5, "lw": 0.5}
        panel.errorbar(given.time[rows], observed.value, [below, above], **marks)
        panel.set(xlabel="time", ylabel="share")
        if together and len(series) > 1:
            legend(panel)
        else:
            panel.set_title(plain(title), fontsize="medium")
    return drawn(axes)
