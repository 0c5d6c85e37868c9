"""The parts that all plots share. Matplotlib is imported only when a plot is drawn."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Axes, Panels


def panels(ax: Panels | None, count: int, columns: int = 3, square: bool = True) -> Array:
    """Return a flat array of `count` axes, taken from `ax` or else made in a new figure.

    A new figure has up to `columns` columns, except that four axes are set two by two if `square`.
    """
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) < count:
            raise ModelError(f"This plot needs {count} axes, but {len(given)} were given.")
        return given[:count]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 and square else min(columns, count)
    rows = math.ceil(count / columns)
    size = (6.4, 4.2) if count == 1 else (3.9 * columns, 3.0 * rows)
    _, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.ravel()[count:]:
        spare.remove()
    for axes in grid.ravel()[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def is_single(ax: Panels | None) -> bool:
    """Return whether the user gave exactly one axes, so that everything must be drawn on it."""
    return ax is not None and np.array(ax).size == 1


def drawn(axes: Array) -> Panels:
    """Return what a plot gives the user: the only axes, or the array if there are several."""
    return axes[0] if len(axes) == 1 else axes


def plain(text: Hashable) -> str:
    """Return a user's label so that Matplotlib shows it as it is.

    Dollar signs would mean mathematics, and a leading underscore would hide it from a legend.
    """
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def band(ax: Axes, x: Any, quantity: xr.Dataset, label: str | None = None, **style: Any) -> Any:
    """Draw `quantity` against `x` as a line inside a shaded interval, and return its colour.

    `quantity` has the variables "estimate", "lower" and "upper". `style` is passed to `ax.plot`.
    """
    (line,) = ax.plot(x, quantity["estimate"], label=label and plain(label), **style)
    colour = line.get_color()
    ax.fill_between(x, quantity["lower"], quantity["upper"], color=colour, alpha=0.2, lw=0)
    return colour


def legend(ax: Axes, title: str | None = None) -> None:
    """Add a small, translucent legend that hides little of the plot."""
    ax.legend(
        title=title, fontsize="small", title_fontsize="small", framealpha=0.6, edgecolor="none"
    )
