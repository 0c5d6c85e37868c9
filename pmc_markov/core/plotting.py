"""What every plot shares. Matplotlib is imported only when one is drawn."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Axes, Panels


def panels(ax: Panels | None, count: int, columns: int = 3, square: bool = True) -> Array:
    """`count` axes: the user's, or those of a new figure. Four may be set in a `square`."""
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


def is_single(ax: Any) -> bool:
    """Whether the user gave just one axes, so that all must be drawn together."""
    return ax is not None and np.size(ax) == 1


def drawn(axes: Array) -> Panels:
    """What a plot returns: its axes, or an array of them if there are several."""
    return axes[0] if len(axes) == 1 else axes


def plain(text: Any) -> str:
    """A user's label, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def band(ax: Axes, x: Any, quantity: xr.Dataset, label: str | None = None, **style: Any) -> Any:
    """Draw a derived quantity as a line inside its interval, and return the line's colour."""
    (line,) = ax.plot(x, quantity["estimate"], label=label and plain(label), **style)
    colour = line.get_color()
    ax.fill_between(x, quantity["lower"], quantity["upper"], color=colour, alpha=0.2, lw=0)
    return colour


def legend(ax: Axes, title: str | None = None) -> None:
    """A small legend that hides little."""
    ax.legend(
        title=title, fontsize="small", title_fontsize="small", framealpha=0.6, edgecolor="none"
    )
